"""Readout errors, alone and in pairs, against dense matrices; and the draws that batches have to see."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows._base.arrays import pack
from qiskit_fermionic_shadows.circuits.circuit_sets import STATE
from qiskit_fermionic_shadows.circuits.programs import REGISTER
from qiskit_fermionic_shadows.data.incidence import Incidence
from qiskit_fermionic_shadows.data.plan import Samples
from qiskit_fermionic_shadows.data.settings import Matchings
from qiskit_fermionic_shadows.mitigation import sums
from qiskit_fermionic_shadows.mitigation.calibration import Calibration, Checks, Measured
from qiskit_fermionic_shadows.mitigation.corrections import post_selected
from qiskit_fermionic_shadows.mitigation.pipeline import restored
from qiskit_fermionic_shadows.mitigation.readout_errors import REPEATS, ReadoutErrors
from tests.devices.doubles import Recorder
from tests.oracles import assert_agrees

RATES = np.array([[0.01, 0.04], [0.03, 0.02], [0.02, 0.06], [0.005, 0.03]])
PAIRS, PAIR_RATES = np.array([[0, 1], [1, 2], [2, 3]]), np.array([0.01, 0.02, 0.005])
OUTCOMES = np.arange(16)[:, None] >> np.arange(4) & 1


def confusion(rates, pair_rates=PAIR_RATES):
    """The chance of each row's outcome, given each column's."""
    matrix = reduce(np.kron, [[[1 - p, q], [p, 1 - q]] for p, q in rates[::-1]])
    for (i, j), rate in zip(PAIRS, pair_rates, strict=True):
        matrix = (1 - rate) * matrix + rate * matrix[np.arange(16) ^ (1 << i | 1 << j)]
    return matrix


def exact_errors(rates, pair_rates=PAIR_RATES, shots=10**11):
    """The calibration that has no shot noise."""
    is_twirled = np.array_equal(rates[:, 0], rates[:, 1])
    read = confusion(rates, pair_rates)[:, [0, 15]].T * [[shots], [0 if is_twirled else shots]]
    counts = [[np.bincount(bits, row, 2) for row in read] for bits in OUTCOMES.T]
    joint = [[np.bincount((OUTCOMES[:, pair] ^ a) @ [2, 1], read[a]) for a in (0, 1)] for pair in PAIRS]
    return ReadoutErrors(
        np.rint(counts).astype(int), None, PAIRS, np.rint(joint).astype(int).reshape(-1, 2, 2, 2)
    )


def summed(bits, strings, errors, *, is_checked=False, **measured):
    """The sums of one setting that reads these strings, and that may check an even parity."""
    (shots, width), rows = bits.shape, int(is_checked)
    checks = Checks(
        *np.tile([[0], [1], [0]], rows), pack(np.ones((1, width)))[:rows], np.zeros(rows, np.uint8)
    )
    calibration = Calibration(
        measured=Measured(np.array([shots]), pack(bits), np.arange(width)[None], **measured),
        masks=pack(np.eye(width))[None],
        flips=np.zeros((1, width), np.uint8),
        gates=np.array([3]),
        checks=checks,
        qubits=np.arange(len(errors)),
        errors=errors,
    )
    count, packed = len(strings), np.packbits(bits, axis=1, bitorder="little")
    entries = Incidence(np.array([0, count]), np.arange(count), pack(strings), np.ones(count, dtype=int))
    block = Samples(Matchings.diagonal(width), np.array([shots]), packed)
    return sums.add_up([(block, calibration, [entries])], count, is_random=False)[STATE]


@pytest.mark.parametrize("is_checked", [False, True])
@pytest.mark.parametrize("rates", [RATES, RATES[:, [1, 1]]])
def test_readings_and_their_slopes_are_those_of_the_inverse_matrix(rates, is_checked):
    bits = OUTCOMES[np.random.default_rng(0).integers(12, size=500)]
    signs = (1 - 2 * (OUTCOMES[1:] @ OUTCOMES.T % 2)) * (1 - is_checked * OUTCOMES.sum(axis=1) % 2)

    def dense(rates, pair_rates):
        return signs @ np.linalg.solve(
            confusion(rates, pair_rates), np.bincount(bits @ [1, 2, 4, 8], minlength=16)
        )

    found = summed(bits, OUTCOMES[1:], errors := exact_errors(rates), is_checked=is_checked)
    np.testing.assert_allclose(found.tables[0].sum(axis=0)[:-1], dense(rates, PAIR_RATES), atol=1e-5)
    slopes = [
        (dense(rates + step[:8].reshape(4, 2), PAIR_RATES + step[8:]) - dense(rates, PAIR_RATES)) / 1e-7
        for step in 1e-7 * np.eye(11)
    ]
    expected = errors.changes(np.transpose(slopes))
    assert np.all(abs(found.pulls(0)[:-1] - expected) <= 0.15 * abs(expected).max(axis=0))


@pytest.mark.parametrize("prepared", [None, pack(np.array([[1, 0, 1, 1]]))])
@pytest.mark.parametrize("kind", ["none", "lopsided", "twirled"])
def test_sums_over_a_strings_own_qubits_are_those_over_all(kind, prepared, monkeypatch):
    bits, results = OUTCOMES[np.random.default_rng(0).integers(12, size=3000)], []
    errors = {
        "none": ReadoutErrors(),
        "lopsided": ReadoutErrors(exact_errors(RATES).counts),
        "twirled": exact_errors(RATES[:, [1, 1]]),
    }[kind]
    monkeypatch.setattr("qiskit_fermionic_shadows.mitigation.local_sums._BYTES", 2000)
    for widest in (4, 0):
        monkeypatch.setattr(sums, "_WIDEST_TABLE", widest)
        results.append(summed(bits, OUTCOMES[1:], errors, prepared=prepared, weights=np.array([0.7])))
    whole, local = results
    np.testing.assert_allclose(local.tables, whole.tables, atol=1e-9)
    np.testing.assert_allclose(local.totals, whole.totals)
    assert np.all(abs(local.pulls(0) - whole.pulls(0)) <= 0.15 * abs(whole.pulls(0)).max(axis=0))


@pytest.mark.parametrize(("draws", "spread"), [(200, 0.1), (32, 0.1), (6, 0.1), (2, 0.0)])
def test_the_standard_error_has_the_variance_between_draws(draws, spread):
    rng, shots, stds = np.random.default_rng(0), 9600, []
    for _ in range(60):
        chances = np.repeat(0.5 + spread * rng.normal(size=(draws, 1)), shots // draws, axis=0)
        found = summed(
            rng.random((shots, 1)) < chances, np.ones((1, 1)), ReadoutErrors(), draws=np.array([draws])
        )
        stds.append(post_selected(found, np.zeros((1, 1), int), None, None).variances[0] ** 0.5)
    exact = np.sqrt(4 * spread**2 / draws + 1 / shots)
    assert np.sqrt(np.mean(np.square(stds))) == pytest.approx(exact, rel=0.2 if spread else 0.6)
    # Two draws alone would often give a small part of it.
    assert spread or min(stds) > 0.8 * exact


def test_repeating_the_x_gate_tells_its_error_from_that_of_the_readout():
    def counts(*gates, shots=10**10):
        ones = (1 - 0.98 ** np.array(gates) * (-1) ** np.array(gates)) / 2
        read = ones * (1 - RATES[:, 1:]) + (1 - ones) * RATES[:, :1]
        return np.rint(shots * np.stack([1 - read, read], axis=2)).astype(int)

    np.testing.assert_allclose(ReadoutErrors(counts(0, 1), counts(REPEATS)[:, 0]).rates, RATES, atol=1e-6)


@pytest.mark.parametrize("mitigation", ["readout", ["readout", "twirling"]])
def test_the_error_of_an_x_gate_is_not_taken_for_one_of_the_readout(mitigation):
    model, circuit = NoiseModel(), QuantumCircuit(2)
    model.add_all_qubit_quantum_error(depolarizing_error(0.04, 1), ["x"])
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.05, 0.95]]))
    circuit.x(0)
    circuit.cx(0, 1)
    estimator = FermionicShadowEstimator(AerSimulator(noise_model=model), mitigation=mitigation, seed=1)
    data = estimator.run([(circuit, ["IZ", "ZZ"])], precision=0.003).result()[0].data
    # The circuit's own X gate is for the methods that mitigate gates.
    assert_agrees((data.evs, data.stds), [-0.96, 1])


class Misreading(Recorder):
    """It misreads as `confusion` says, with five times the rates of pairs."""

    def run(self, pubs, *, shots=None):
        job, cumulative = super().run(pubs, shots=shots), confusion(RATES, 5 * PAIR_RATES).cumsum(axis=0).T
        for result in job.result():
            bits: BitArray = result.data[REGISTER]
            uniform = self._rng.random(bits.array.shape)
            bits.array[...] = (cumulative[bits.array[..., 0]] < uniform).sum(axis=-1, keepdims=True)
        return job


@pytest.mark.parametrize("methods", [["readout", "parity"], ["readout", "twirling"]])
def test_pairs_that_flip_together_are_corrected_and_saved(methods, tmp_path):
    circuit, observables = QuantumCircuit(4), ["IIZZ", "IZZI", "ZIIZ", "IIIZ"]
    circuit.x([0, 2])
    estimator = FermionicShadowEstimator(sampler=Misreading(), mitigation=methods, one_round=True, seed=1)
    estimator.collect(circuit, observables=observables, shots=30_000).save(tmp_path / "shadow.npz")
    shadow = FermionicShadow.load(tmp_path / "shadow.npz")
    for estimate in map(shadow.expectation, observables):
        assert_agrees(estimate, -1)
        assert estimate.std < 0.04
    block = shadow._record.samples[-1]
    assert {*map(tuple, PAIRS.tolist())} == {*map(tuple, restored(block)[1].errors.pairs.tolist())}
    assert ("draws" in block.calibration) == ("twirling" in methods)
    with pytest.raises(ValueError, match="readout_pairs"):
        restored(replace(block, calibration={**block.calibration, "readout_pairs": PAIRS + 2}))
