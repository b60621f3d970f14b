"""Twirls and insertions change only angles, and do to the outcomes what exact state vectors say."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RZZGate, XGate, YGate, ZGate
from qiskit.quantum_info import Statevector

from qiskit_fermionic_shadows.circuits.variants.steps import circuit_of, is_pulse, steps_of
from qiskit_fermionic_shadows.circuits.variants.twirls import (
    NUM_TWIRLS,
    Twirler,
    flip_words,
    pad_of,
    values_of,
)
from tests.circuits.variants.cases import BASES, compiled, hardware_efficient, lucj

GATES = {**BASES, "cx": ["cx", "rz", "sx", "x"], "rx": ["cz", "rz", "rx"]}
ALL = np.arange(NUM_TWIRLS)


def pulses(steps):
    return [(gate.name, qubits) for gate, qubits in steps if is_pulse(gate)]


def twirls_of(circuit, gates, read, seed=0):
    """The twirler, one set, and the bits that each of its twirls flips, as a number."""
    rng, pad = np.random.default_rng(seed), pad_of(gates, read)
    twirler, words = Twirler(circuit, pad, read, has_rz="rz" in gates), flip_words(rng.bytes(len(read)))
    words = words if pad else [0] * len(read)
    return twirler, twirler.balanced_set(words, rng), values_of(words, ALL) @ 2 ** np.arange(len(read))


def flipped_back(probabilities, flips):
    return probabilities[np.arange(len(probabilities)) ^ flips]


@pytest.mark.parametrize("basis", [*GATES, "logical", "no pad"])
def test_every_twirl_has_the_same_pulses_and_the_same_outcomes(basis):
    gates, read = GATES.get(basis, ["rz", "sx"] if basis == "logical" else ["rz"]), [2, 0, 3]
    circuit = (
        lucj()
        if basis == "logical"
        else transpile(hardware_efficient(), basis_gates=GATES.get(basis, GATES["cz"]))
    )
    twirler, codes, flips = twirls_of(circuit, gates, read)
    template, rows = twirler.rows(codes, ALL)
    assert pulses(steps_of(template)) == pulses([*steps_of(circuit), *pad_of(gates, read)])
    assert len(np.unique(rows, axis=0)) == NUM_TWIRLS
    for row, flip in zip(rows[::3], flips[::3], strict=True):
        outcomes = Statevector(template.assign_parameters(row)).probabilities(read)
        assert np.allclose(flipped_back(outcomes, flip), Statevector(circuit).probabilities(read), atol=1e-12)


def test_a_set_flips_each_bit_and_each_pair_of_near_bits_in_every_way_equally_often():
    bits = values_of(flip_words(np.random.default_rng(0).bytes(40)), ALL)
    for distance in range(1, 15):
        assert np.all(np.sort(bits[:, distance:] + 2 * bits[:, :-distance], axis=0).T == ALL // 4)


def over_rotated(circuit, angle):
    steps = []
    for gate, qubits in steps_of(circuit):
        error = {"sx": RXGate(angle), "cz": RZZGate(angle)}.get(gate.name)
        steps += [(gate, qubits)] + ([(error, qubits)] if error else [])
    return Statevector(circuit_of(steps, circuit.qubits)).probabilities()


def test_a_set_cancels_the_first_order_of_over_rotations_up_to_the_last_pulse():
    circuit, _ = compiled(lucj())
    twirler, codes, flips = twirls_of(circuit, GATES["cz"], range(4))
    (template, rows), exact = twirler.rows(codes, ALL), Statevector(circuit).probabilities()
    found = [over_rotated(template.assign_parameters(row), 1e-6) for row in rows]
    slopes = (np.array(list(map(flipped_back, found, flips))) - exact) / 1e-6
    # Independent twirls would leave a quarter of one twirl's slope.
    assert np.linalg.norm(slopes.mean(axis=0)) < 1e-3 * np.linalg.norm(slopes, axis=1).mean()


@pytest.mark.parametrize("basis", GATES)
def test_inserted_operators_act_as_gates_would_and_change_few_angles(basis):
    circuit, read = transpile(lucj(), basis_gates=GATES[basis], seed_transpiler=0), [3, 0, 1]
    circuit.barrier()
    circuit.delay(16, 1)
    (twirler, codes, flips), rng = twirls_of(circuit, GATES[basis], read), np.random.default_rng(1)
    steps, count = twirler.steps, 12
    # The first row has none, and the last has one after every kind of last step.
    drawn = np.column_stack(
        [rng.integers(low, high, 30) for low, high in ((1, count), (0, len(steps)), (0, 4), (1, 4))]
    )
    drawn = np.vstack([drawn, [[count - 1, len(steps) - 1 - q, q, 1] for q in range(4)]])
    changes, twirls = twirler.changes(drawn, count), np.sort(rng.integers(NUM_TWIRLS, size=count))
    template, rows = twirler.rows(codes, twirls, changes)
    assert changes.nnz < 8 * len(drawn)
    assert pulses(steps_of(template)) == pulses([*steps, *pad_of(GATES[basis], read)])
    for number, (row, twirl) in enumerate(zip(rows, twirls, strict=True)):
        written = []
        for position, step in enumerate(steps):
            here = drawn[(drawn[:, 0] == number) & (drawn[:, 1] == position), 2:].tolist()
            written += [step, *(([None, XGate, ZGate, YGate][pauli](), (q,)) for q, pauli in here)]
        exact = Statevector(circuit_of(written, circuit.qubits)).probabilities(read)
        outcomes = Statevector(template.assign_parameters(row)).probabilities(read)
        assert np.allclose(flipped_back(outcomes, flips[twirl]), exact, atol=1e-12)


def test_an_operator_that_no_angle_can_absorb_is_refused():
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.rzz(0.3, 0, 1)
    twirler, *_ = twirls_of(circuit, GATES["cz"], [0, 1])
    with pytest.raises(ValueError, match="cannot pass"):
        twirler.changes(np.array([[0, 0, 0, 1]]), 1)
