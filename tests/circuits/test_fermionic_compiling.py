"""Compiling with what is known of fermions: the state stays the user's, and it takes fewer gates."""

from itertools import combinations, pairwise

import ffsim
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, XXPlusYYGate, efficient_su2, quantum_volume
from qiskit.providers import QubitProperties
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_nature.second_q.circuit.library import UCC, HartreeFock
from qiskit_nature.second_q.mappers import InterleavedQubitMapper, JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra import majorana
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz, active_qubits
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.flatten import flatten, restrict
from qiskit_fermionic_shadows.circuits.placement import place
from qiskit_fermionic_shadows.circuits.programs import Compiled, with_gaussian_tail
from qiskit_fermionic_shadows.circuits.variants.steps import circuit_of, retuned, steps_of
from qiskit_fermionic_shadows.classical.mean_field import mean_field
from tests.devices.doubles import PlainBackend, Recorder, line_device
from tests.oracles import assert_agrees, exact_rdm

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def backend_of(coupling, **options):
    return PlainBackend(coupling.size(), list(coupling.get_edges()), **options)


BACKENDS = {
    "line": line_device(8, two="ecr"),
    "ring": backend_of(CouplingMap.from_ring(6), two="cx"),
    "square": backend_of(CouplingMap.from_grid(6, 6)),
    "heavy hexagon": backend_of(CouplingMap.from_heavy_hex(5)),
}
DEVICES = {name: Device(backend.target, name) for name, backend in BACKENDS.items()}


def compiled(circuit, device):
    def part(ansatz, line=None):
        placed = place(ansatz, device, None, line)
        assert device.is_isa(placed.circuit)
        return Compiled(ansatz, placed.circuit, placed.qubits, 0.0)

    whole = part(Ansatz.of(circuit))
    return with_gaussian_tail(whole, device, lambda head: part(head, whole.qubits))


def wires_of(program):
    return [*program.qubits, *sorted(active_qubits(program.circuit) - set(program.qubits))]


def assert_same_state(circuit, program, seed=0):
    """The whole circuit prepares the user's state, and so does the head with its tail."""
    values = np.random.default_rng(seed).normal(size=circuit.num_parameters)
    wanted = Statevector(flatten(circuit.assign_parameters(values), short=False)).data
    forms = [restrict(program.bind(program.circuit, values), wires_of(program))]
    if ending := program.ending:
        head = restrict(program.bind(ending.head.circuit, values), wires_of(ending.head))
        forms.append(head.compose(program.bind(ending.tail, values), range(circuit.num_qubits)))
    for form in forms:
        assert abs(np.vdot(wanted, Statevector(form).data[: len(wanted)])) == pytest.approx(1, abs=1e-8)


def level_3(circuit, name):
    runs = (transpile(circuit, BACKENDS[name], optimization_level=3, seed_transpiler=s) for s in range(3))
    return min(run.num_nonlocal_gates() for run in runs)


@st.composite
def hopping_circuits(draw):
    """Hops and interactions at any angles, special ones and parameters, and at times a foreign gate."""
    width, rng = draw(st.integers(2, 6)), np.random.default_rng(draw(st.integers(0, 2**32)))
    share_free, keeps_spin, is_foreign = (
        draw(st.sampled_from([0, 0.2, 1])),
        draw(st.booleans()),
        draw(st.booleans()),
    )
    circuit, parameters = QuantumCircuit(width), [Parameter(f"t{i}") for i in range(4)]

    def angle():
        if rng.random() < share_free:
            return parameters[rng.integers(4)] * rng.choice([1, -0.5])
        return rng.normal() if rng.random() < 0.7 else rng.integers(-2, 5) * np.pi / 2

    for qubit in np.flatnonzero(rng.random(width) < 0.5):
        circuit.x(qubit)
    bonds = [[q, q + 1] for q in range(width - 1) if not (keeps_spin and 2 * q + 2 == width)]
    for _ in range(draw(st.integers(1, 3))):
        for _ in range(rng.integers(3 * len(bonds) + 1)):
            bond, turn = bonds[rng.integers(len(bonds))][:: rng.choice([1, -1])], angle()
            if rng.random() < 0.8:
                circuit.append(XXPlusYYGate(turn, angle()), bond)
            else:
                circuit.rxx(turn, *bond)
                circuit.ryy(turn, *bond[::-1])
            rng.choice([circuit.p, circuit.rz])(angle(), bond[0])
        for _ in range(rng.integers(2 * width)):
            rng.choice([circuit.cp, circuit.rzz, circuit.crz])(angle(), *rng.permutation(width)[:2].tolist())
        if is_foreign:
            rng.choice([circuit.swap, circuit.cx, circuit.iswap, circuit.ch])(
                *rng.permutation(width)[:2].tolist()
            )
    return circuit


@settings(max_examples=50, deadline=None)
@given(hopping_circuits(), st.sampled_from(sorted(DEVICES)))
def test_hops_and_interactions_keep_their_state(circuit, device):
    assert_same_state(circuit, compiled(circuit, DEVICES[device]))


@st.composite
def majorana_circuits(draw):
    """Rotations about products of two and four Majoranas, which need keep no number of particles."""
    width, rng = draw(st.integers(4, 6)), np.random.default_rng(draw(st.integers(0, 2**32)))
    circuit, time = QuantumCircuit(width), draw(st.sampled_from([0.7, Parameter("t")]))
    for qubit in np.flatnonzero(rng.random(width) < 0.5):
        circuit.x(qubit)
    for _ in range(draw(st.integers(1, 12))):
        modes = np.sort(rng.permutation(width)[: rng.choice([2, 4, 4, 4])])
        members = 2 * modes + rng.integers(2, size=(rng.integers(1, 9), len(modes)))
        members = members[members.sum(axis=1) % 2 == members[0].sum() % 2]
        x, z, _ = Encoding.jordan_wigner(width).to_paulis(majorana.from_indices(members, width))
        labels = [
            "".join("IXZY"[a + 2 * b] for a, b in zip(*row, strict=True))[::-1]
            for row in zip(x, z, strict=True)
        ]
        circuit.append(PauliEvolutionGate(SparsePauliOp(labels, rng.normal(size=len(x))), time), range(width))
        circuit.cp(rng.normal(), *rng.permutation(width)[:2].tolist())
    return circuit.decompose(reps=draw(st.integers(0, 3)))


@settings(max_examples=15, deadline=None)
@given(majorana_circuits())
def test_rotations_about_majorana_products_keep_their_state(circuit):
    assert_same_state(circuit, compiled(circuit, DEVICES["line"]))


def ucc(orbitals, electrons, mapper=None, **options):
    shape = orbitals, electrons
    mapper = mapper or JordanWignerMapper()
    return UCC(*shape, "sd", mapper, initial_state=HartreeFock(*shape, mapper), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ucc(3, (2, 1), include_imaginary=True),
        lambda: ucc(3, (1, 1), InterleavedQubitMapper(JordanWignerMapper())),
        lambda: ucc(3, (1, 1), ParityMapper((1, 1))),
        lambda: ucc(2, (1, 1), generalized=True, preserve_spin=False, reps=2),
    ],
)
def test_other_coupled_clusters_keep_their_state(make):
    circuit = make()
    assert_same_state(circuit, compiled(circuit, DEVICES["heavy hexagon"]))


@pytest.mark.parametrize("depth", [0, 4])
def test_uccsd_takes_a_third_of_the_gates_of_level_3_however_it_is_decomposed(depth):
    circuit = ucc(4, (2, 2)).decompose(reps=depth)
    circuit = circuit.assign_parameters(np.linspace(0.02, 0.3, 26)) if depth else circuit
    program = compiled(circuit, DEVICES["heavy hexagon"])
    assert_same_state(circuit, program)
    assert program.cost < level_3(circuit, "heavy hexagon") / 3


def lucj(orbitals, electrons, layers=1, is_local=True):
    same = list(pairwise(range(orbitals))) if is_local else list(combinations(range(orbitals), 2))
    pairs = same, [(p, p) for p in range(orbitals)], same
    operator = ffsim.random.random_ucj_op_spin_unbalanced(
        orbitals, n_reps=layers, interaction_pairs=pairs, seed=0
    )
    operator.diag_coulomb_mats[:] /= 2 * np.pi
    circuit = QuantumCircuit(2 * orbitals)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(orbitals, electrons), circuit.qubits)
    circuit.append(ffsim.qiskit.UCJOpSpinUnbalancedJW(operator), circuit.qubits)
    return circuit


@pytest.mark.parametrize(
    ("shape", "device", "share"),
    [
        ((4, (2, 2)), "heavy hexagon", 0.9),
        ((6, (3, 3)), "heavy hexagon", 0.85),
        ((4, (3, 1), 2), "heavy hexagon", 0.9),
        ((4, (2, 1), 1, False), "heavy hexagon", 0.9),
        ((4, (2, 2)), "square", 1.0),
        ((6, (3, 3)), "square", 1.0),
    ],
)
def test_lucj_takes_fewer_gates_than_under_level_3_and_ends_on_a_line(shape, device, share):
    circuit = lucj(*shape)
    program = compiled(circuit, DEVICES[device])
    assert_same_state(circuit, program)
    assert program.cost <= share * level_3(ffsim.qiskit.PRE_INIT.run(circuit), device)
    assert all(DEVICES[device].are_coupled(*pair) for pair in pairwise(program.qubits))
    assert len(wires_of(program)) == circuit.num_qubits


@pytest.mark.parametrize("device", ["line", "square"])
@pytest.mark.parametrize("strength", [0.3, 2.5])
def test_the_reference_of_a_swap_network_is_the_state_that_its_angles_prepare(device, strength):
    circuit, rng = QuantumCircuit(6), np.random.default_rng(0)
    circuit.x([0, 3, 4])
    for layer in range(2):
        for q in (0, 1, 0, 4, 3, 4):
            circuit.append(XXPlusYYGate(*rng.normal(size=2)), [q, q + 1])
        for pair in () if layer else ((0, 3), (1, 4), (2, 5), (0, 1), (1, 2), (3, 4), (4, 5)):
            circuit.cp(strength, *pair)
    program = compiled(circuit, DEVICES[device])
    steps = steps_of(narrow := restrict(program.circuit, program.qubits))
    angles, state = mean_field(steps, range(6))
    prepared = Statevector(circuit_of(retuned(steps, angles), narrow.qubits))
    paulis = SparsePauliOp(["IIIIXY", "IIIXZX", "ZIIIIZ", "XXIIYY", "IZIIII", "YZXIII"]).paulis
    means = [prepared.expectation_value(pauli).real for pauli in paulis]
    np.testing.assert_allclose(state.pauli_means(paulis.x, paulis.z), means, atol=1e-3)
    assert strength > 1 or abs(prepared.inner(Statevector(circuit))) > 0.95


def test_a_resumed_call_knows_the_order_in_which_the_head_left_the_modes(tmp_path):
    circuit, sampler = lucj(3, (2, 1)), Recorder(failing=[0])
    options = {"sampler": sampler, "checkpoint": tmp_path, "mitigation": None, "seed": 1}
    program = compiled(circuit, DEVICES["line"])
    assert program.ending.head_qubits != program.qubits
    with pytest.raises(Exception, match="fridge"):
        FermionicShadowEstimator(BACKENDS["line"], **options).collect(circuit, order=1, shots=20_000)
    shadow = FermionicShadowEstimator(BACKENDS["line"], **options).collect(circuit, order=1, shots=20_000)
    assert min(sent.num_nonlocal_gates() for sent in sampler.circuits) <= program.cost
    assert_agrees(shadow.rdm(1), exact_rdm(Statevector(circuit.decompose(reps=2)).data, 1), (0.5, 1.5))


def trotter(sites, steps, time=0.3):
    circuit = QuantumCircuit(2 * sites)
    circuit.x([*range(0, sites, 2), *range(sites + 1, 2 * sites, 2)])
    for _ in range(steps):
        circuit.cp(4 * time, range(sites), range(sites, 2 * sites))
        for p in (*range(0, sites - 1, 2), *range(1, sites - 1, 2)):
            for q in (p, sites + p):
                circuit.append(XXPlusYYGate(time), [q, q + 1])
    return circuit


@pytest.mark.parametrize("device", ["square", "heavy hexagon"])
@pytest.mark.parametrize("sites", [4, 14])
def test_a_hubbard_chain_takes_fewer_gates_than_under_level_3(device, sites):
    circuit = trotter(sites, 3, Parameter("t"))
    program = compiled(circuit, DEVICES[device])
    assert program.cost < level_3(circuit, device)
    if sites == 4:
        assert_same_state(circuit, program)


def test_a_wide_chain_that_is_routed_beside_its_ladder_keeps_its_state():
    circuit = trotter(8, 2)
    assert_same_state(circuit, compiled(circuit, DEVICES["heavy hexagon"]))


def test_an_interaction_and_a_hop_with_parameters_take_three_gates():
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.cp(Parameter("a"), 0, 1)
    circuit.append(XXPlusYYGate(Parameter("b"), Parameter("c")), [1, 0])
    program = compiled(circuit, DEVICES["line"])
    assert_same_state(circuit, program)
    assert program.cost == 3


@pytest.mark.parametrize("device", ["square", "heavy hexagon"])
@pytest.mark.parametrize("circuit", [efficient_su2(12, entanglement="circular"), quantum_volume(6, seed=1)])
def test_another_circuit_takes_no_more_gates_than_under_level_3(circuit, device):
    program = compiled(circuit, DEVICES[device])
    peer = transpile(circuit, BACKENDS[device], optimization_level=3, seed_transpiler=0)
    # Ending on a line may be worth a few gates, as it saves the swaps of every setting.
    apart = sum(not DEVICES[device].are_coupled(*pair) for pair in pairwise(peer.layout.final_index_layout()))
    assert program.cost <= peer.num_nonlocal_gates() + 6 * apart
    assert_same_state(circuit, program)


@pytest.mark.parametrize("fragile", [0, 2])
def test_the_qubit_that_waits_is_not_one_that_decays_quickly(fragile):
    edges = [(0, 1), (1, 2)]
    target = PlainBackend(3, edges).target
    for edge in edges:
        target.update_instruction_properties("cz", edge, InstructionProperties(1e-7, 1e-3))
    target.qubit_properties = [QubitProperties(1e-4, 1e-6 if q == fragile else 1e-4) for q in range(3)]
    circuit = QuantumCircuit(3)
    for i, control in enumerate([0, 1, 1, 1, 1]):
        circuit.ry(Parameter(f"t{i}"), control)
        circuit.cx(control, control + 1)
    assert place(Ansatz.of(circuit), Device(target, "device")).qubits[2] == fragile


def test_a_line_is_found_through_nearly_all_of_a_square_lattice():
    coupling, rng = CouplingMap.from_grid(8, 8, bidirectional=False), np.random.default_rng(0)
    backend = backend_of(coupling, errors={edge: rng.uniform(1e-3, 2e-2) for edge in coupling.get_edges()})
    circuit = efficient_su2(60, reps=1, entanglement="linear")
    assert compiled(circuit, Device(backend.target, "device")).cost == 59
