"""Intervals keep their level where a rare outcome flips many bits, and so moves the value far."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows._base.arrays import pack
from qiskit_fermionic_shadows.data.split import Split
from tests.scores import SIGMAS, assert_covers

QUBITS, PRECISION = 8, 0.05
COUPLINGS = SparsePauliOp.from_sparse_list(
    [("ZZ", [p, q], 1 / (q - p)) for q in range(QUBITS) for p in range(q)], QUBITS
)


def rarely_staggered(probability):
    """All zeros, or else every other qubit flipped."""
    circuit = QuantumCircuit(QUBITS)
    circuit.ry(2 * np.arcsin(probability**0.5), 0)
    circuit.cx(0, range(2, QUBITS, 2))
    return circuit


def exact(circuit):
    return Statevector(circuit).expectation_value(COUPLINGS).real


CHANGE = exact(rarely_staggered(0)) - exact(rarely_staggered(1))


@pytest.mark.parametrize("shift", [1.5, 2.5, 4])
def test_a_run_to_a_precision_covers_and_hardly_favours_missing_the_outcome(shift):
    """The outcome shifts the value by ``shift`` times the precision, and comes up a few times in a run."""
    circuit, runs = rarely_staggered(shift * PRECISION / CHANGE), 150
    estimator = FermionicShadowEstimator(scheme="sorted-insertion", seed=1)
    data = estimator.run([(circuit, COUPLINGS, np.zeros((runs, 0)))], precision=PRECISION).result()[0].data
    errors = data.evs - exact(circuit)
    assert data.stds.max() <= PRECISION
    assert_covers(errors / data.stds)
    assert abs(errors.mean()) < (0.3 + SIGMAS / np.sqrt(runs)) * PRECISION
    assert errors.std() > 0.5 * data.stds.mean()


@pytest.mark.parametrize("scheme", ["auto", "sorted-insertion", "basis-rotation", "lbcs", "swap-network"])
def test_an_error_bar_that_saw_no_rare_outcome_allows_for_the_largest(scheme):
    """These bits could as well be of a state whose rare outcome stayed away by a chance of 10%."""
    shadow = FermionicShadowEstimator(scheme=scheme, seed=1).collect(
        rarely_staggered(1e-8), observables=COUPLINGS, precision=PRECISION
    )
    assert np.log(10) * CHANGE / shadow.shots < 1.96 * shadow.expectation(COUPLINGS).std


def test_a_sum_from_the_shots_of_an_rdm_allows_for_it_too():
    shadow = FermionicShadowEstimator(seed=1).collect(rarely_staggered(1e-8), shots=20_000)
    assert np.log(10) * CHANGE / shadow.shots < 1.96 * shadow.expectation(COUPLINGS).std


def readings_of_all_outcomes(masks, weights):
    outcomes = np.arange(2 ** masks.shape[1])[:, None] >> np.arange(masks.shape[1]) & 1
    return (-1.0) ** (outcomes @ masks.T) @ weights


def extremes(masks, weights):
    split = Split([], np.array([0, len(masks)]), pack(masks), weights, np.zeros(0))
    return np.concatenate(split.extremes)


def test_the_one_outcome_of_a_projector_is_found():
    masks = np.arange(1, 64)[:, None] >> np.arange(6) & 1
    weights = (-1.0) ** (masks @ [[1, 0], [0, 0], [1, 1], [1, 0], [0, 1], [1, 1]])
    np.testing.assert_allclose(extremes(masks, weights), [[-1, -1], [63, 63]])


def test_the_extremes_of_spin_glasses_are_nearly_found():
    single = np.eye(8, dtype=int)
    masks = np.array([single[p] | single[q] for q in range(8) for p in range(q + 1)])
    weights = np.random.default_rng(0).normal(size=(len(masks), 50))
    readings = readings_of_all_outcomes(masks, weights)
    found = np.ptp(extremes(masks, weights), axis=0) / np.ptp(readings, axis=0)
    assert found.max() < 1 + 1e-9
    assert found.mean() > 0.85
