"""Symmetries are proved of the circuits that people run, and whatever is proved is true."""

import ffsim
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import (
    PauliEvolutionGate,
    StatePreparation,
    XXPlusYYGate,
    efficient_su2,
    excitation_preserving,
    get_standard_gate_name_mapping,
    real_amplitudes,
)
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector, random_unitary
from qiskit.synthesis import QDrift, SuzukiTrotter
from qiskit_aer.noise import depolarizing_error
from qiskit_nature.second_q.mappers import (
    BravyiKitaevMapper,
    InterleavedQubitMapper,
    JordanWignerMapper,
    ParityMapper,
)
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.classical.gate_list import GateList, OutOfReachError
from qiskit_fermionic_shadows.classical.pauli_propagation import PropagationLimits, moments
from qiskit_fermionic_shadows.classical.pauli_rotations import PauliRotations
from qiskit_fermionic_shadows.classical.proofs import prove
from tests.chemistry.references import uccsd
from tests.oracles import molecule

GATES = {name: gate for name, gate in get_standard_gate_name_mapping().items() if hasattr(gate, "control")}
del GATES["global_phase"]


def proved(circuit, mapper=None):
    ansatz = Ansatz.of(circuit)
    encoding = encoding_of(mapper, len(ansatz.qubits))
    try:
        system = prove(GateList.of(ansatz.circuit, ansatz.qubits), encoding).system(encoding)
    except OutOfReachError:
        return None, False
    return system.num_particles, system.real_state


def bound(circuit):
    return circuit.assign_parameters(np.random.default_rng(0).normal(size=circuit.num_parameters))


def on_a_line(circuit, level):
    width = circuit.num_qubits + 3
    backend = GenericBackendV2(width, coupling_map=[[i, i + 1] for i in range(width - 1)], seed=1)
    return transpile(circuit, backend, optimization_level=level, seed_transpiler=1)


@pytest.mark.parametrize("tapered", [False, True])
@pytest.mark.parametrize(
    "mapper",
    [
        JordanWignerMapper(),
        BravyiKitaevMapper(),
        ParityMapper((2, 1)),
        InterleavedQubitMapper(JordanWignerMapper()),
    ],
)
def test_uccsd_is_real_and_keeps_both_numbers_under_every_mapper(mapper, tapered):
    mapper = molecule("H3").get_tapered_mapper(mapper) if tapered else mapper
    circuit = uccsd(molecule("H3"), mapper)
    assert proved(circuit, mapper) == proved(bound(circuit), mapper) == ((2, 1), True)


@pytest.mark.parametrize("level", [1, 3])
def test_the_proofs_survive_routing_on_a_device(level):
    circuit = uccsd(molecule("H3"), JordanWignerMapper())
    assert proved(on_a_line(bound(circuit), level)) == ((2, 1), True)
    assert proved(on_a_line(circuit, level))[0] == (2, 1)


def test_spin_flips_leave_only_the_total():
    assert proved(uccsd(molecule("H3"), JordanWignerMapper(), preserve_spin=False)) == ((3,), True)


def test_a_wide_lucj_keeps_both_numbers_before_and_after_transpiling():
    circuit = QuantumCircuit(24)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(12, (6, 5)), circuit.qubits)
    pairs = [(p, p + 1) for p in range(11)], [(11, 11)]
    operator = ffsim.random.random_ucj_op_spin_balanced(12, n_reps=1, interaction_pairs=pairs, seed=1)
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(operator), circuit.qubits)
    assert proved(circuit) == proved(on_a_line(circuit, 2)) == ((6, 5), False)


def test_a_trotter_circuit_of_120_qubits_keeps_its_numbers_at_every_time_step():
    circuit, step = QuantumCircuit(120), Parameter("dt")
    circuit.x([p + 60 * (p % 2) for p in range(60)])
    for _ in range(3):
        for p in range(60):
            circuit.cp(-4 * step, p, p + 60)
        for p in [*range(0, 120, 2), *range(1, 59, 2), *range(61, 119, 2)]:
            circuit.append(XXPlusYYGate(-2 * step), [p, p + 1])
    assert proved(circuit) == proved(bound(circuit)) == ((30, 30), False)


@pytest.mark.parametrize("width", [5, 15])
def test_qiskits_ansatzes_have_the_symmetries_of_their_names(width):
    hopping = QuantumCircuit(width)
    hopping.x([0, 1])
    hopping.compose(excitation_preserving(width, "fsim", "linear", 2), inplace=True)
    assert proved(hopping) == ((2,), False)
    assert proved(real_amplitudes(width)) == proved(bound(real_amplitudes(width))) == (None, True)
    assert proved(efficient_su2(width)) == proved(bound(efficient_su2(width))) == (None, False)


def test_a_trotter_step_of_a_conserving_operator_need_not_conserve():
    def evolved(labels, time, synthesis=None):
        circuit = QuantumCircuit(3)
        circuit.x(0)
        circuit.append(PauliEvolutionGate(SparsePauliOp(labels), time, synthesis=synthesis), range(3))
        return proved(circuit)[0]

    for time in (0.3, Parameter("t")):
        assert evolved(["IXX", "IYY", "XXI", "YYI"], time) == (1,)
        assert evolved(["IXX", "IYY", "XXI", "YYI"], time, SuzukiTrotter(reps=2)) == (1,)
        assert evolved(["IXX", "XXI", "IYY", "YYI"], time) is None
    assert evolved(["IXX", "IYY"], 0.3, QDrift(reps=4, seed=1)) is None


@pytest.mark.parametrize("width", [2, 70])
def test_a_whole_mean_or_a_small_violation_is_no_proof(width):
    balanced, leaking = QuantumCircuit(width), QuantumCircuit(width)
    balanced.h([0, 1])
    assert proved(balanced) == (None, True)
    leaking.rx(1e-5, 0)
    assert proved(leaking) == (None, False)


def test_violations_that_are_each_too_small_to_keep_add_up():
    circuit = QuantumCircuit(70)
    for _ in range(100):
        circuit.rx(9e-8, 0)
    assert proved(circuit) == (None, False)


def test_resets_measurements_branches_noise_and_amplitudes_fool_no_proof():
    def after(change):
        circuit = QuantumCircuit(3, 1)
        circuit.reset(0)
        circuit.x(0)
        circuit.append(XXPlusYYGate(0.7, np.pi / 2), [0, 1])
        change(circuit)
        circuit.z([0, 1, 2])
        return proved(circuit)

    def branch(circuit):
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(2)

    def boxed(circuit):
        with circuit.box():
            circuit.reset(0)

    def looped(circuit):
        with circuit.for_loop(range(3)):
            circuit.x(2)

    assert after(lambda circuit: circuit.measure(0, 0)) == ((1,), True)
    assert after(lambda circuit: circuit.initialize("1", 2)) == after(looped) == ((2,), True)
    assert after(lambda circuit: circuit.reset(0)) == after(boxed) == (None, True)
    assert after(branch) == (None, False)
    assert after(lambda circuit: circuit.append(depolarizing_error(0.01, 1), [0])) == (None, False)
    assert after(lambda circuit: circuit.initialize([0, 1], 2)) == (None, False)
    assert after(lambda circuit: circuit.append(StatePreparation([0, 1]), [2])) == (None, False)


@pytest.mark.parametrize("name", [*GATES, "unitary"])
def test_an_operator_taken_back_through_any_gate_has_the_states_moments(name):
    rng, circuit = np.random.default_rng(0), QuantumCircuit(4)
    for qubit in range(4):
        circuit.u(*rng.normal(size=3), qubit)
    if name == "unitary":
        circuit.unitary(random_unitary(4, seed=1), [2, 0])
    else:
        gate = GATES[name]
        circuit.append(gate.base_class(*rng.normal(size=len(gate.params))), [2, 0, 3, 1][: gate.num_qubits])
    terms = [(int(x), int(z), rng.normal()) for x, z in rng.integers(16, size=(6, 2))]
    strings = [Pauli(tuple(mask >> np.arange(4) & 1 for mask in (z, x))) for x, z, _ in terms]
    state = Statevector(circuit).data
    image = SparsePauliOp(strings, [size for *_, size in terms]).to_matrix() @ state
    found, mean = (
        moments(PauliRotations(GateList.of(circuit, range(4))), terms, PropagationLimits(1000, 1e6, 1e-12)),
        (state.conj() @ image).real,
    )
    assert (found.mean, found.spread) == pytest.approx((mean, np.linalg.norm(image - mean * state)), abs=1e-7)


def determinants(mapper, modes):
    """A column for each determinant, with the phases that the mapper's creation operators give it."""
    raising = [mapper.map(FermionicOp({f"+_{p}": 1}, modes)).to_matrix() for p in range(modes)]
    columns = [np.linalg.eigh(sum(matrix @ matrix.conj().T for matrix in raising))[1][:, 0]]
    for matrix in raising:
        columns += [matrix @ column for column in columns]
    return np.transpose(columns)


ANGLES = ParameterVector("a", 2)
NAMES = [
    "x",
    "x",
    "cx",
    "cz",
    "h",
    "s",
    "ry",
    "rz",
    "cp",
    "swap",
    "rxx",
    "ryy",
    "hop",
    "hop",
    "givens",
    "givens",
]
STEPS = st.tuples(
    st.sampled_from(NAMES),
    st.permutations(range(5)),
    st.sampled_from(
        [*ANGLES, -ANGLES[0], ANGLES[0] * ANGLES[1], ANGLES[1] + np.pi, 0.7, -0.7, np.pi / 2, 1e-4]
    ),
)
MAPPERS = [JordanWignerMapper(), BravyiKitaevMapper(), ParityMapper()]
BASES = [determinants(mapper, 4) for mapper in MAPPERS]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(STEPS, max_size=7), st.integers(0, 2), st.sampled_from([5, 12]))
def test_every_distance_that_is_proved_bounds_the_true_one(steps, which, width):
    """On four modes and an ancilla. Twelve qubits are too many for the dense simulation."""
    circuit = QuantumCircuit(5)
    for name, qubits, angle in steps:
        if name in ("hop", "givens"):
            circuit.append(XXPlusYYGate(angle, np.pi / 2 * (name == "givens")), qubits[:2])
        else:
            gate = GATES[name].base_class(*[angle] * len(GATES[name].params))
            circuit.append(gate, qubits[: gate.num_qubits])
    gates, encoding = GateList.of(circuit, range(5)), encoding_of(MAPPERS[which], 4)
    gates, values = (
        GateList(gates.gates, width, gates.parameters),
        np.array([1.1, -2.3][: circuit.num_parameters]),
    )
    rows = Statevector(circuit.assign_parameters(values)).data.reshape(2, 16) @ BASES[which].conj()
    density, filled = rows.T @ rows.conj(), np.arange(16)[:, None] >> np.arange(4) & 1
    for proof in (prove(gates, encoding), prove(gates.bound(values), encoding)):
        assert np.linalg.norm(density.imag, "nuc") / 2 <= proof.real + 1e-9
        for numbers, distance in proof.numbers.items():
            outside = np.any(filled.reshape(16, len(numbers), -1).sum(axis=2) != numbers, axis=1)
            assert np.linalg.norm(rows[:, outside]) <= distance + 1e-9


@pytest.mark.parametrize("angle", [0.7, Parameter("t")])
def test_real_means_real_in_the_determinants_whatever_the_qubits_amplitudes_are(angle):
    plain = Encoding.jordan_wigner(2)
    # With X and Y exchanged on the first qubit, its 1 is i times the first mode's determinant.
    turned = Encoding(plain.x, plain.z[[1, 0, 2, 3]], np.array([1, -1, 1, 1], dtype=np.int8), 2)
    for gate, encoding in (("ry", plain), ("rx", turned)):
        circuit = QuantumCircuit(2)
        getattr(circuit, gate)(angle, 0)
        gates = GateList.of(circuit, range(2))
        assert [prove(gates, e).system(e).real_state for e in (plain, turned)] == [
            encoding is plain,
            encoding is turned,
        ]
