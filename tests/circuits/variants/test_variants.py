"""Folds, twirls and references keep a circuit's pulses, and do to its state what they claim."""

from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector

from qiskit_fermionic_shadows.algebra import majorana
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.circuits.variants.folding import echoed, folded, obstacle_to_folding
from qiskit_fermionic_shadows.circuits.variants.steps import circuit_of, is_pulse, retuned, steps_of
from qiskit_fermionic_shadows.classical.known_states import GaussianState, StabilizerState
from qiskit_fermionic_shadows.classical.references import find_reference
from tests.circuits.variants.cases import BASES, compiled, hardware_efficient, lucj, trotter, ucc
from tests.oracles import majorana_product


def pulses(steps):
    return [(gate.name, qubits) for gate, qubits in steps if is_pulse(gate)]


def logical_state(steps, qubits):
    """The state vector, with the logical qubits in their order."""
    moved = [(gate, tuple(map(qubits.index, at))) for gate, at in steps]
    return Statevector(circuit_of(moved, QuantumCircuit(len(qubits)).qubits)).data


@pytest.mark.parametrize("basis", BASES)
def test_a_fold_repeats_every_pulse_and_changes_no_state(basis):
    circuit, _ = compiled(lucj(), basis)
    steps = steps_of(circuit)
    longer = folded(steps, 5, BASES[basis])
    assert Counter(pulses(longer)) == Counter(5 * pulses(steps))
    assert {gate.name for gate, _ in longer} <= set(BASES[basis])
    assert Operator(circuit_of(longer, circuit.qubits)).equiv(Operator(circuit_of(steps, circuit.qubits)))
    assert Operator(circuit_of(echoed(steps, BASES[basis]), circuit.qubits)).equiv(np.eye(16))


@pytest.mark.parametrize("basis", BASES)
def test_an_even_fold_has_the_pulses_and_does_nothing(basis):
    circuit, _ = compiled(lucj(), basis)
    steps = steps_of(circuit)
    idle = folded(steps, 2, BASES[basis])
    assert Counter(pulses(idle)) == Counter(2 * pulses(steps))
    assert Operator(circuit_of(idle, circuit.qubits)).equiv(np.eye(16))


def test_a_fold_leaves_room_for_a_twirl_between_the_copies_of_a_gate():
    """Or else their over-rotations would add up."""
    circuit = QuantumCircuit(3)
    for pair in ((0, 1), (1, 2), (0, 1)):
        circuit.sx(pair)
        circuit.cz(*pair)
        circuit.sx(pair)
    latest = {}
    for gate, qubits in folded(steps_of(circuit), 5, {"rz", "sx", "cz"}):
        assert gate.name != "cz" or {latest[q] for q in qubits} == {"sx"}
        latest.update({} if gate.name == "rz" else dict.fromkeys(qubits, gate.name))


def test_gates_whose_inverse_a_device_lacks_are_undone_too():
    circuit = QuantumCircuit(2)
    circuit.reset(0)
    circuit.h(0)
    circuit.t(0)
    circuit.iswap(0, 1)
    circuit.dcx(1, 0)
    native = {"h", "t", "iswap", "dcx", "rz"}
    assert obstacle_to_folding(circuit, native) is None
    there_and_back = echoed(steps_of(circuit)[1:], native)
    assert {gate.name for gate, _ in there_and_back} <= native
    assert Operator(circuit_of(there_and_back, circuit.qubits)).equiv(np.eye(4))
    circuit.reset(0)
    assert obstacle_to_folding(circuit, native) == "reset"


@pytest.mark.parametrize(
    ("circuit", "numbers", "basis", "level", "kind", "overlap"),
    [
        (lucj(3), (1, 1), "cz", 3, GaussianState, 0.95),
        (lucj(3, seed=1), (1, 1), "ecr", 2, GaussianState, 0.95),
        (lucj(2, seed=2, strength=2.5), (1, 1), "u", 2, GaussianState, 0.4),
        (trotter(), (1, 1), "cz", 2, GaussianState, 0.6),
        (ucc(0.2), (1, 1), "cz", 2, StabilizerState, 0.95),
        (ucc(0.2), (1, 1), "ecr", 3, StabilizerState, 0.95),
        (hardware_efficient(), None, "cz", 2, StabilizerState, 0.05),
    ],
)
def test_a_reference_has_the_same_pulses_and_the_values_that_it_claims(
    circuit, numbers, basis, level, kind, overlap
):
    (native, qubits), n = compiled(circuit, basis, level), circuit.num_qubits
    angles, known = find_reference(native, qubits, System(Encoding.jordan_wigner(n), numbers))
    steps = retuned(steps_of(native), angles)
    assert isinstance(known, kind)
    assert pulses(steps) == pulses(steps_of(native))
    state, rng = logical_state(steps, qubits), np.random.default_rng(0)
    assert overlap < abs(np.vdot(state, logical_state(steps_of(native), qubits))) ** 2 < 1 - 1e-4
    chosen = [np.sort(rng.choice(2 * n, degree, replace=False)) for degree in (1, 2, 2, 3, 4, 4, 6) * 12]
    chosen += [np.arange(2 * k) for k in range(1, n + 1)]
    products = np.array([majorana.from_indices(own, n) for own in chosen])
    exact = [np.vdot(state, majorana_product(own, n) @ state).real for own in chosen]
    assert np.allclose(known.means(products, Encoding.jordan_wigner(n)), exact, atol=1e-6)


def test_no_reference_is_found_that_would_fail_the_checks_of_the_state():
    native, qubits = compiled(hardware_efficient())
    assert find_reference(native, qubits, System(Encoding.jordan_wigner(4), (1, 1))) is None
