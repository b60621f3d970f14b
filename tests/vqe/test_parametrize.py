"""`parametrize` keeps a circuit's state, and gives it the parameters of its operators."""

import ffsim
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, Statevector, random_unitary
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import parametrize

gates = ffsim.qiskit
SIZE = 4
LOCAL = [(p, p + 1) for p in range(SIZE - 1)], [(p, p) for p in range(SIZE)]
KINDS = {
    "balanced": (ffsim.UCJOpSpinBalanced, gates.UCJOpSpinBalancedJW, LOCAL),
    "unbalanced": (ffsim.UCJOpSpinUnbalanced, gates.UCJOpSpinUnbalancedJW, (*LOCAL, LOCAL[0])),
    "spinless": (ffsim.UCJOpSpinless, gates.UCJOpSpinlessJW, LOCAL[0]),
}


def on_determinant(gate, electrons=(2, 2)):
    circuit = QuantumCircuit(gate.num_qubits)
    if gate.num_qubits == SIZE:
        circuit.append(gates.PrepareHartreeFockSpinlessJW(SIZE, electrons[0]), circuit.qubits)
    else:
        circuit.append(gates.PrepareHartreeFockJW(SIZE, electrons), circuit.qubits)
    circuit.append(gate, circuit.qubits)
    return circuit


def checked(circuit):
    ansatz, point = parametrize(circuit)
    overlap = Statevector(ansatz.assign_parameters(point)).inner(Statevector(circuit))
    assert abs(overlap) == pytest.approx(1, abs=1e-10)
    return ansatz, point


def random_ucj(kind, is_local, has_final, layers=2):
    operator, _, pairs = KINDS[kind]
    options = {"interaction_pairs": pairs if is_local else None, "with_final_orbital_rotation": has_final}
    count = operator.n_params(SIZE, layers, **options)

    def at(values):
        return operator.from_parameters(values, norb=SIZE, n_reps=layers, **options)

    return at, np.random.default_rng(count).normal(size=count)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("has_final", [False, True])
@pytest.mark.parametrize(("is_local", "electrons"), [(True, (2, 2)), (False, (3, 1))])
def test_a_ucj_keeps_its_state_and_gains_no_parameter_or_gate(kind, has_final, is_local, electrons):
    at, values = random_ucj(kind, is_local, has_final)
    circuit = on_determinant(KINDS[kind][1](at(values)), electrons)
    ansatz, point = checked(circuit)
    assert len(point) <= len(values)
    plain = circuit.decompose(["ucj*", "hartree*", "slater*", "orb_rot*", "diag_coulomb*"], reps=3)
    assert ansatz.num_nonlocal_gates() <= plain.num_nonlocal_gates()


def tangents(state_at, point):
    """An orthonormal basis of the state's changes, without its global phase."""
    state = state_at(point)
    changes = np.array(
        [state_at(point + step) - state_at(point - step) for step in 1e-5 * np.eye(len(point))]
    )
    changes = (changes - np.outer(changes @ state.conj(), state)) * state[abs(state).argmax()].conj()
    _, sizes, rows = np.linalg.svd(np.hstack([changes.real, changes.imag]), full_matrices=False)
    return rows[sizes > 1e-6 * sizes[0]]


@pytest.mark.parametrize("has_final", [False, True])
def test_an_lucj_moves_in_just_the_directions_of_its_operator(has_final):
    at, values = random_ucj("balanced", True, has_final, layers=1)
    ansatz, point = parametrize(on_determinant(gates.UCJOpSpinBalancedJW(at(values))))
    start = ffsim.hartree_fock_state(SIZE, (2, 2))

    def theirs(values):
        vector = ffsim.apply_unitary(start, at(values), norb=SIZE, nelec=(2, 2))
        return gates.ffsim_vec_to_qiskit_vec(vector, SIZE, (2, 2))

    ours = tangents(lambda point: Statevector(ansatz.assign_parameters(point)).data, point)
    wanted = tangents(theirs, values)
    assert len(ours) == len(wanted)
    assert np.allclose(np.linalg.svd(ours @ wanted.T, compute_uv=False), 1, atol=1e-6)


def test_a_last_rotation_takes_no_more_gates_than_ffsims_own_merging():
    at, values = random_ucj("balanced", True, True)
    circuit = on_determinant(gates.UCJOpSpinBalancedJW(at(values)))
    merged = gates.PRE_INIT.run(circuit)
    assert parametrize(circuit)[0].num_nonlocal_gates() <= merged.decompose().num_nonlocal_gates()
    assert len(checked(merged)[1]) <= len(values)


@pytest.mark.parametrize("orbitals", [np.eye(SIZE), np.eye(SIZE)[::-1], random_unitary(SIZE, seed=1).data])
def test_a_rotation_has_all_its_parameters_even_if_it_is_sparse(orbitals):
    circuit = QuantumCircuit(2 * SIZE)
    circuit.h(circuit.qubits)
    circuit.append(gates.OrbitalRotationJW(SIZE, orbitals), circuit.qubits)
    assert len(checked(circuit)[1]) == SIZE**2
    circuit.append(gates.OrbitalRotationJW(SIZE, (orbitals, 1j * orbitals)), circuit.qubits)
    assert len(checked(circuit)[1]) == 3 * SIZE**2


def test_a_determinant_has_two_parameters_for_each_single_excitation():
    orbitals, circuit = random_unitary(SIZE, seed=2).data, QuantumCircuit(2 * SIZE)
    circuit.append(gates.PrepareSlaterDeterminantJW(SIZE, ([3, 1], [2]), orbitals), circuit.qubits)
    assert len(checked(circuit)[1]) == 2 * (2 * 2 + 1 * 3)


def test_ffsims_other_gates_share_their_parameters_between_the_spins():
    pairs, angles = [(1, 2), (0, 1), (1, 2)], np.array([0.3, 0.3, 0.3])
    real = ffsim.GivensAnsatzOp(SIZE, pairs, angles, phis=None, phase_angles=None)
    circuit = on_determinant(gates.GivensAnsatzOpJW(real))
    assert len(checked(circuit)[1]) == 3
    operator = ffsim.NumNumAnsatzOpSpinBalanced(SIZE, ([(0, 1)], [(0, 0), (0, 1)]), (angles[:1], angles[1:]))
    circuit.append(gates.NumNumAnsatzOpSpinBalancedJW(operator), circuit.qubits)
    assert len(checked(circuit)[1]) == 6
    matrix = ffsim.random.random_real_symmetric_matrix(SIZE, seed=1)
    circuit.append(gates.DiagCoulombEvolutionJW(SIZE, matrix, 0.4), circuit.qubits)
    assert len(checked(circuit)[1]) == 6 + 2 * 10


def test_a_bound_ucc_gets_one_parameter_for_each_excitation():
    shape = 3, (1, 1), JordanWignerMapper()
    ucc = UCCSD(*shape, initial_state=HartreeFock(*shape))
    values = np.linspace(0, 0.7, ucc.num_parameters)
    ansatz, point = parametrize(ucc.assign_parameters(values))
    assert np.allclose(point, values)
    ours, theirs = (Statevector(c.assign_parameters(1 - values).decompose(reps=3)) for c in (ansatz, ucc))
    assert ours.equiv(theirs)


def test_plain_gates_matrices_and_a_layout_are_kept():
    circuit = QuantumCircuit(3)
    circuit.u(0.1, 0.2, 0.3, 0)
    circuit.cry(0.4, 0, 2, ctrl_state=0)
    circuit.unitary(random_unitary(4, seed=1), [1, 2])
    circuit.cu(0.5, 0.6, 0.7, 0.8, 2, 0)
    ansatz, point = parametrize(circuit)
    assert np.allclose(point, np.arange(1, 9) / 10)
    assert Operator(ansatz.assign_parameters(point)).equiv(Operator(circuit))
    placed = transpile(
        circuit, basis_gates=["rz", "sx", "cz"], coupling_map=[[0, 1], [1, 2]], seed_transpiler=1
    )
    assert checked(placed)[0].layout == placed.layout


def test_what_has_no_bound_angles_is_refused():
    circuit = QuantumCircuit(1)
    circuit.initialize([0.6, 0.8])
    with pytest.raises(ValueError, match="no angle"):
        parametrize(circuit)
    circuit.rx(Parameter("a"), 0)
    with pytest.raises(ValueError, match="parameters already"):
        parametrize(circuit)
    with pytest.raises(TypeError, match="UCJOpSpinBalancedJW"):
        parametrize(ffsim.random.random_ucj_op_spin_balanced(2))


@pytest.mark.parametrize(
    "name", ["FermionicFFTJW", "NumOpSumEvolutionJW", "SimulateTrotterDiagCoulombSplitOpJW"]
)
def test_evolutions_and_the_fourier_transform_keep_their_state(name):
    if not hasattr(gates, name):
        pytest.skip("This release of ffsim lacks the gate.")
    hamiltonian = ffsim.random.random_diagonal_coulomb_hamiltonian(SIZE, seed=1)
    arguments = {"F": [SIZE], "N": [SIZE, np.arange(1.0, SIZE + 1), 0.3], "S": [hamiltonian, 0.3]}[name[0]]
    checked(on_determinant(getattr(gates, name)(*arguments)))
