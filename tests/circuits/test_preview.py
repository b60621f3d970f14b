"""Each kind of look agrees with Qiskit's state vector."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Pauli, Statevector, partial_trace, random_clifford, random_statevector

from qiskit_fermionic_shadows.circuits.preview import (
    TooCostlyError,
    _Chain,
    _Gaussian,
    _Stabilizer,
    _Vector,
    preview,
)


def generic(seed):
    circuit = QuantumCircuit(5)
    circuit.initialize(random_statevector(4, seed=seed), [3, 0])
    return circuit.compose(random_circuit(5, 4, max_operands=3, seed=seed))


def clifford(seed):
    return random_clifford(5, seed=seed).to_circuit()


def gaussian(seed, n=5, phase=1.0, layers=5):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(n)
    circuit.x(range(0, n, 2))
    for layer in range(layers):
        for q in range(layer % 2, n - 1, 2):
            circuit.append(XXPlusYYGate(rng.uniform(1, 2), np.pi / 2 + phase * rng.normal()), [q, q + 1])
    return circuit


def with_pairing(seed):
    circuit = gaussian(seed)
    circuit.rxx(0.8, 1, 2)
    return circuit


KINDS = [(_Vector, generic), (_Chain, generic), (_Stabilizer, clifford), (_Gaussian, with_pairing)]


@pytest.mark.parametrize(("kind", "make"), KINDS)
@pytest.mark.parametrize("width", [5, 3])
def test_means_and_outcomes_are_those_of_the_state(kind, make, width):
    circuit = make(width)
    look, state = kind(circuit, width), partial_trace(Statevector(circuit), range(width, 5))
    x, z = np.split(np.arange(4**width)[:, None] >> np.arange(2 * width) & 1 > 0, 2, axis=1)
    exact = [state.expectation_value(Pauli(string)).real for string in zip(z, x, strict=True)]
    np.testing.assert_allclose(look.means(x, z), exact, atol=1e-7)
    bits, weights = look.outcomes()
    found, chances = np.bincount(bits @ 2 ** np.arange(width), weights, 2**width), state.probabilities()
    assert np.all(np.abs(found - chances) <= 6 * np.sqrt(np.abs(chances) / 512) + 1e-9)


@pytest.mark.parametrize("kind", [_Vector, _Chain, _Stabilizer])
def test_a_global_phase_and_a_complex_ancilla_leave_a_state_real(kind):
    circuit = QuantumCircuit(3, global_phase=np.pi / 2)
    circuit.h(0)
    circuit.cy(0, 1)
    circuit.x(2)
    circuit.s(2)
    assert kind(circuit, 2).imaginary_part() > 0.5
    circuit.s(1)
    assert kind(circuit, 2).imaginary_part() < 1e-6


def test_a_mixture_of_complex_states_can_be_real():
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.s(0)
    circuit.cz(0, 1)
    assert _Vector(circuit, 1).imaginary_part() < 1e-6
    for kind in (_Chain, _Stabilizer):
        with pytest.raises(TooCostlyError):
            kind(circuit, 1).imaginary_part()


def test_a_wide_slater_determinant_is_seen_whatever_its_entanglement():
    real, turned = (preview(gaussian(0, 30, phase, layers=20), 30) for phase in (0.0, 1.0))
    assert real.imaginary_part() < 1e-9 < 0.05 < turned.imaginary_part()
    assert set(turned.outcomes()[0].sum(axis=1)) == {15}


def test_a_wide_and_entangled_state_is_given_up():
    with pytest.raises(TooCostlyError):
        preview(random_circuit(30, 40, max_operands=2, seed=1), 30)
