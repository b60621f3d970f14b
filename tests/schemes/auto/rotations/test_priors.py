"""What a state is taken to be, from its Hamiltonian, its circuit and a pilot."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.schemes.auto.rotations.ci_state import CIState
from qiskit_fermionic_shadows.schemes.auto.rotations.circuit_state import circuit_state, listed_state
from qiskit_fermionic_shadows.schemes.auto.rotations.ground_state import lowest_state
from qiskit_fermionic_shadows.schemes.auto.rotations.prior import ground_state_of, prior_from_shots
from tests import mapper_cases
from tests.oracles import ground_state, preparation, random_state
from tests.schemes.auto.rotations.cases import hubbard, lowest, lucj, problem_of


def fidelity(guess, state):
    return abs(np.vdot(guess.amplitudes, state[guess.determinants])) ** 2


def look(circuit, values=(), encoding=None):
    ansatz = Ansatz.of(circuit)
    return circuit_state(ansatz, np.array(values), encoding or Encoding.jordan_wigner(len(ansatz.qubits)))


def shots_of(state, count):
    return np.random.default_rng(0).choice(len(state), count, p=abs(state) ** 2 / np.vdot(state, state).real)


@pytest.mark.parametrize(("name", "particles"), [("H3", (2, 1)), ("H3", (3,)), ("LiH", (2, 2))])
def test_the_declared_numbers_lead_to_the_ground_state(name, particles):
    hamiltonian, _, state = ground_state(name)
    system = System(Encoding.jordan_wigner(hamiltonian.num_qubits), particles)
    assert fidelity(ground_state_of(problem_of(hamiltonian), system), state) > 1 - 1e-8


def test_a_total_is_shared_between_interleaved_spins():
    operator = hubbard(4, 4.0)
    guess = ground_state_of(problem_of(operator), System(Encoding.jordan_wigner(8), (4,)))
    assert fidelity(guess, lowest(operator)[1]) > 1 - 1e-8


def test_few_determinants_hold_nearly_all_of_a_ground_state():
    hamiltonian, _, state = ground_state("LiH")
    guess = lowest_state(problem_of(hamiltonian).hamiltonian, np.array([0b11000011]), 12)
    assert len(guess.determinants) == 12
    assert fidelity(guess, state) > np.sort(abs(state) ** 2)[-12:].sum() - 1e-3


def test_a_pilot_confirms_corrects_or_refutes_the_ground_state():
    hamiltonian, _, ground = ground_state("H4")
    problem = problem_of(hamiltonian)
    confirmed = prior_from_shots(problem, None, shots_of(ground, 3000))
    assert confirmed.is_confirmed
    assert fidelity(confirmed.state, ground) > 1 - 1e-8
    exaggerated = ground * np.where(abs(ground) < 0.5, 3, 1)
    exaggerated /= np.linalg.norm(exaggerated)
    corrected = prior_from_shots(problem, None, shots_of(exaggerated, 3000))
    assert not corrected.is_confirmed
    assert fidelity(corrected.state, exaggerated) > 0.99 > abs(np.vdot(ground, exaggerated)) ** 2
    for state in (random_state(8, 0), random_state(8, 0, (2, 2))):
        assert not prior_from_shots(problem, None, shots_of(state, 3000)).state.is_coherent


def test_what_a_circuit_does_not_explain_of_the_pilot_is_taken_for_noise():
    hamiltonian, _, ground = ground_state("H4")
    shots = shots_of(ground, 2000)
    shots[::10] ^= 1
    prior = prior_from_shots(problem_of(hamiltonian), CIState(np.arange(256), ground), shots)
    assert prior.infidelity == pytest.approx(0.1, abs=0.02)


def test_circuits_are_followed_through_evolutions_plain_gates_and_a_layout():
    mapper = JordanWignerMapper()
    ucc = UCCSD(3, (2, 1), mapper, initial_state=HartreeFock(3, (2, 1), mapper))
    for circuit in (ucc, efficient_su2(5, reps=1), lucj(3, (1, 2), 0)):
        values = np.random.default_rng(0).normal(size=circuit.num_parameters)
        state = Statevector(circuit.assign_parameters(values).decompose(reps=3)).data
        assert fidelity(look(circuit, values), state) == pytest.approx(1)
    line = CouplingMap.from_line(9)
    placed = transpile(
        circuit, basis_gates=["cz", "sx", "rz"], coupling_map=line, initial_layout=[7, 2, 3, 5, 4, 6]
    )
    assert fidelity(look(placed), state) == pytest.approx(1)


@pytest.mark.parametrize("name", [n for n in mapper_cases.ALL if n not in ("none", "scrambled")])
def test_amplitudes_become_those_of_determinants_under_every_mapper(name):
    case = mapper_cases.case(name)
    encoding = encoding_of(case.mapper, case.num_qubits)
    guess = listed_state(Ansatz.of(preparation(case.vector)), encoding)
    assert fidelity(guess, case.state) == pytest.approx(1)


def test_no_guess_comes_from_listed_amplitudes_a_measurement_an_entangled_ancilla_or_a_wide_superposition():
    assert look(preparation(random_state(4, 0))) is None
    measuring = QuantumCircuit(2, 1)
    measuring.h(0)
    measuring.measure(0, 0)
    measuring.h(0)
    assert look(measuring) is None
    bell = QuantumCircuit(3)
    bell.h(0)
    bell.cx(0, 2)
    assert circuit_state(Ansatz.of(bell).on([0, 1]), np.zeros(0), Encoding.jordan_wigner(2)) is None
    wide = QuantumCircuit(40)
    wide.h(range(40))
    assert look(wide) is None


def test_terms_of_an_evolution_are_applied_together_only_where_they_commute():
    circuit, rng = QuantumCircuit(4), np.random.default_rng(0)
    circuit.ry(0.7, [0, 2, 3])
    labels = ["XXIZ", "YYZI", "XYII", "YXZZ", "XXII", "ZIZI", "IZZZ", "IIIY", "IIZX"]
    circuit.append(PauliEvolutionGate(SparsePauliOp(labels, rng.normal(size=9)), 0.8), [2, 0, 3, 1])
    assert fidelity(look(circuit), Statevector(circuit.decompose(reps=2)).data) == pytest.approx(1)
