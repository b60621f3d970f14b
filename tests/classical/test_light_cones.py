"""What light cones rule out is zero in the dense state, and they rule out what is far apart."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import XXMinusYYGate, XXPlusYYGate
from qiskit.quantum_info import Pauli, Statevector

from qiskit_fermionic_shadows.algebra import majorana
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.classical.gate_list import GateList
from qiskit_fermionic_shadows.classical.light_cones import cones_that_meet
from qiskit_fermionic_shadows.classical.pauli_rotations import PauliRotations

ENCODING = Encoding.jordan_wigner(8)


def meeting(circuit):
    return cones_that_meet(PauliRotations(GateList.of(circuit, range(8))), ENCODING)


def ladder(angle=0.8):
    circuit = QuantumCircuit(8)
    circuit.x([0, 3, 5, 6])
    for p in range(0, 8, 2):
        circuit.append(XXPlusYYGate(angle, 0.3 * p), [p, p + 1])
    circuit.cp(0.9, range(4), range(4, 8))
    return circuit


def random_circuit(seed):
    """Hops, pair creations and interactions, also between distant qubits, and Clifford gates."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(8)
    circuit.x(rng.permutation(8)[:3].tolist())
    for _ in range(5):
        p, step = int(rng.integers(6)), int(rng.choice([1, 1, 2]))
        gate = rng.choice([XXPlusYYGate, XXMinusYYGate])
        circuit.append(gate(rng.choice([np.pi, *rng.normal(size=3)]), rng.normal()), [p, p + step])
        if rng.random() < 0.3:
            circuit.cp(rng.choice([np.pi, 1.0]), *rng.permutation(8)[:2].tolist())
    return circuit


def ruled_out(circuit, numbers=None):
    system, products = System(ENCODING, numbers, cones_meet=meeting(circuit)), majorana.all_products(8, 2)
    x, z, _ = ENCODING.to_paulis(products[system.vanishes(products) & ~system.breaks_symmetry(products)])
    state = Statevector(circuit)
    return np.array([state.expectation_value(Pauli(pair)) for pair in zip(z, x, strict=True)])


def test_all_that_is_ruled_out_is_zero():
    means = np.concatenate([ruled_out(random_circuit(seed)) for seed in range(8)])
    assert len(means) > 2000
    np.testing.assert_allclose(means, 0, atol=1e-12)


def test_a_pair_cannot_hop_between_cones_that_do_not_meet():
    means = ruled_out(ladder(), (2, 2))
    np.testing.assert_allclose(means, 0, atol=1e-12)
    system = System(ENCODING, (2, 2), cones_meet=meeting(ladder()))
    pair_hops = majorana.from_indices(2 * np.array([[0, 1, 4, 5], [1, 2, 5, 6]]), 8)
    assert system.vanishes(pair_hops).tolist() == [False, True]


@pytest.mark.parametrize(
    "circuit",
    [ladder(), ladder(Parameter("t")), transpile(ladder(), None, ["cz", "rz", "sx"], optimization_level=0)],
)
def test_the_cones_are_those_of_the_gates_in_any_form(circuit):
    halves = np.arange(8) % 4 // 2
    np.testing.assert_array_equal(meeting(circuit), halves[:, None] == halves)


def test_a_gate_that_changes_the_parity_leaves_no_cones():
    circuit = ladder()
    circuit.ry(0.4, 2)
    assert meeting(circuit) is None
