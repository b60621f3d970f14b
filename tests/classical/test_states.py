"""Each classical simulation agrees with Qiskit's state vector."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, XXPlusYYGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector, random_clifford, random_statevector

from qiskit_fermionic_shadows.classical.amplitudes import SparseState
from qiskit_fermionic_shadows.classical.exact_states import exact_state
from qiskit_fermionic_shadows.classical.gate_list import GateList, OutOfReachError
from qiskit_fermionic_shadows.classical.known_states import GaussianState, StabilizerState
from qiskit_fermionic_shadows.classical.matrix_product import MatrixProductState


def generic():
    circuit = QuantumCircuit(5)
    circuit.initialize(random_statevector(4, seed=1), [3, 0])
    return circuit.compose(random_circuit(5, 4, max_operands=3, seed=1))


def evolved():
    circuit = generic()
    operator = SparsePauliOp(
        ["XYZI", "YXZI", "XXII", "ZIIZ", "IIZZ", "YIIY"], [0.3, -0.2, 0.5, 0.7, 0.1, 0.4]
    )
    circuit.append(PauliEvolutionGate(operator, 0.9), [4, 1, 0, 2])
    return circuit


def matchgates():
    rng, circuit = np.random.default_rng(0), QuantumCircuit(5)
    circuit.x([0, 2, 4])
    for q in [0, 2, 1, 3] * 3:
        circuit.append(XXPlusYYGate(*rng.normal(size=2)), [q, q + 1])
    circuit.rxx(0.8, 1, 2)
    return circuit


def gates_of(circuit, width=5):
    return GateList.of(circuit, range(width), reads_amplitudes=True)


def amplitudes(width):
    return lambda circuit: SparseState.of(gates_of(circuit, width), most_amplitudes=32, most_effort=1e6)


CLIFFORD = random_clifford(5, seed=1)


@pytest.mark.parametrize(
    ("simulate", "circuit"),
    [
        (amplitudes(5), evolved()),
        (amplitudes(40), evolved()),
        (lambda circuit: MatrixProductState(gates_of(circuit)), generic()),
        (lambda _: StabilizerState(CLIFFORD), CLIFFORD.to_circuit()),
        (GaussianState.of_matchgates, matchgates()),
    ],
)
def test_the_means_are_those_of_the_state(simulate, circuit):
    state = Statevector(circuit.decompose("PauliEvolution"))
    x, z = np.split(np.arange(4**5)[:, None] >> np.arange(10) & 1 > 0, 2, axis=1)
    exact = [state.expectation_value(Pauli(string)).real for string in zip(z, x, strict=True)]
    np.testing.assert_allclose(simulate(circuit).pauli_means(x, z), exact, atol=1e-7)


def test_dropped_amplitudes_count_as_error_until_too_much_is_lost():
    circuit = QuantumCircuit(12)
    circuit.ry(0.2, circuit.qubits)
    gates, limits = gates_of(circuit, 12), {"most_amplitudes": 50, "most_effort": 1e6}
    state, missing = SparseState.of(gates, most_lost=0.05, **limits), Statevector(circuit).data.copy()
    missing[state.indices] -= state.amplitudes
    assert 0 < np.linalg.norm(missing) <= state.error < 0.2
    with pytest.raises(OutOfReachError):
        SparseState.of(gates, **limits)


def test_a_wide_and_entangled_state_is_given_up():
    with pytest.raises(OutOfReachError):
        exact_state(random_circuit(30, 40, max_operands=2, seed=1), range(30))
