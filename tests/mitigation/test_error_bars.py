"""Standard errors match the scatter around the mitigated mean, and the precision stays a promise."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.mitigation.noisy import hydrogen, in_one_gate, noisy_simulator
from tests.oracles import exact_rdm, preparation, random_state
from tests.scores import assert_calibrated, stacked, stacked_rdms, unrelated_observables, upper


def repeated(estimator, pub, precision, count):
    values, stds = stacked(estimator.run([pub] * count, precision=precision).result())
    assert stds.max() <= precision
    return values, stds


def test_errors_include_the_noise_of_the_readout_calibration():
    """The calibration has a tenth of the shots for this state, so it is nine tenths of the variance."""
    circuit = QuantumCircuit(6)
    circuit.x(range(6))
    each_qubit = [SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], 6) for qubit in range(6)]
    estimator = FermionicShadowEstimator(noisy_simulator(), scheme="naive", mitigation="readout", seed=1)
    assert_calibrated(*repeated(estimator, (circuit, each_qubit), 0.015, 70), -np.ones(6), sees=0.15)


def test_errors_include_the_noise_of_the_mirrors():
    """Each pair of qubits is in an eigenstate, so the mirrors, with few shots, are much of the variance."""
    circuit = QuantumCircuit(6)
    circuit.x([0, 2, 4])
    for qubit in (0, 2, 4):
        circuit.unitary(
            np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1, -1, 0], [1, 0, 0, -1]]) / 2**0.5, [qubit, qubit + 1]
        )
    hoppings = [
        SparsePauliOp.from_sparse_list([(pair, [q, q + 1], 0.5) for pair in ("XX", "YY")], 6)
        for q in (0, 2, 4)
    ]
    backend = noisy_simulator(0.1, gate=0.15, perfect=["unitary"])
    estimator = FermionicShadowEstimator(backend, scheme="sorted-insertion", mitigation="robust", seed=5)
    assert_calibrated(*repeated(estimator, (circuit, hoppings), 0.02, 90), np.ones(3), sees=0.2)


def test_errors_of_post_selected_robust_values_match_their_scatter():
    """Noise in the ansatz breaks the symmetries in many shots, and leaves a bias in the others."""
    pub = preparation(random_state(3, 2, 1)), unrelated_observables(3, 8, num_particles=1)
    estimator = FermionicShadowEstimator(
        noisy_simulator(gate=0.03), scheme="sorted-insertion", num_particles=1, mitigation="auto", seed=2
    )
    assert_calibrated(*repeated(estimator, pub, 0.05, 100), sees=0.13)


@pytest.mark.parametrize(
    ("scheme", "methods", "num_particles", "is_exact"),
    [
        ("auto", "readout", None, True),
        ("auto", "auto", 1, False),
        ("fgu", "robust", None, False),
        ("fgu", "symmetry-adjusted", 1, False),
    ],
)
def test_errors_of_an_rdm_match_its_scatter(scheme, methods, num_particles, is_exact):
    state = random_state(3, 3, num_particles)
    backend = noisy_simulator(gate=0 if is_exact else 0.1, perfect=["unitary"])
    estimator = FermionicShadowEstimator(
        backend, scheme=scheme, num_particles=num_particles, mitigation=methods, seed=3
    )
    shadows = [estimator.collect(in_one_gate(state), order=1, shots=5000) for _ in range(60)]
    exact = upper(exact_rdm(state, 1)) if is_exact else None
    assert_calibrated(*stacked_rdms(shadows, [1]), exact, sees=0.2)


def test_collect_reaches_the_precision_on_every_element():
    estimator = FermionicShadowEstimator(
        noisy_simulator(gate=0.03), num_particles=(1, 1), mitigation="auto", seed=4
    )
    shadow = estimator.collect(hydrogen()[0], precision=0.01)
    assert 0.003 < max(shadow.rdm(order).std.max() for order in (1, 2)) <= 0.01
