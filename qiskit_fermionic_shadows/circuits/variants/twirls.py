"""Pauli twirls of a compiled circuit that change only its angles, and add no pulse.

A half turn about Z costs nothing. The Pauli operator that it leaves, the *frame*, is carried through the
Clifford pulses and flips the sign of the turns that it passes, so the circuit still does what it did. With a
random half turn before every pulse, each pulse runs in a random frame, and its coherent error averages to a
Pauli error. The last half turns are chosen to leave no flip on a measured qubit.

A circuit's twirls are not drawn independently. Each choice is a parity of the twirl's number, picked so
that every error of every pulse meets both signs equally often. What is first order in the errors then cancels
exactly, where independent draws would leave a scatter that no error bar sees.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford

from ..._base.arrays import Array
from ..flatten import IDLE
from .steps import Step, steps_of, with_free_turns

#: The twirls of one circuit. A two-qubit frame has four bits, so no fewer can give it every value.
NUM_TWIRLS = 16
#: The pulses that a frame passes through, and whose errors are twirled.
CLIFFORD_PULSES = frozenset({"sx", "sxdg", "x", "y", "h", "cx", "cy", "cz", "ecr", "swap", "iswap", "dcx"})
_CLIFFORD = CLIFFORD_PULSES | {"id", "z", "s", "sdg"}
# Angles that agree in this many decimals differ only by rounding.
_DECIMALS = 12
_X, _Z, _Y = (1, 0), (0, 1), (1, 1)
# The turns of which a gate is made, in the order in which they act: the place of each angle, and its axis.
_TURNS = {
    **dict.fromkeys(("rz", "p", "u1"), ((0, _Z),)),
    **dict.fromkeys(("u", "u3"), ((2, _Z), (0, _Y), (1, _Z))),
    "rx": ((0, _X),),
    "ry": ((0, _Y),),
}


@cache
def _images(name: str) -> list[list[int]]:
    """For each bit of a frame after a gate, X bits first, the bits before the gate whose sum it is."""
    matrix = Clifford(get_standard_gate_name_mapping()[name]).symplectic_matrix
    return [np.flatnonzero(column).tolist() for column in matrix.T]


class _Frame:
    """A Pauli operator's X and Z bit on each qubit, each as a word that stands for a sum of choices."""

    def __init__(self, width: int):
        self.x, self.z = [0] * width, [0] * width
        #: The bits that have to be zero, as they meet a step that no frame can pass.
        self.blocked: list[int] = []

    def walk(
        self, steps: Sequence[Step], choose: Callable[[int, int, tuple[int, int]], int]
    ) -> Iterator[Any]:
        """Give, for each turn: its step, its angle's place, whether its sign flips, and its half turn."""
        x, z = self.x, self.z
        for position, (operation, qubits) in enumerate(steps):
            if operation.name in _TURNS:
                [q] = qubits
                for place, axis in _TURNS[operation.name]:
                    half_turn = choose(position, q, axis)
                    yield position, place, x[q] * axis[1] ^ z[q] * axis[0], half_turn
                    x[q], z[q] = x[q] ^ half_turn * axis[0], z[q] ^ half_turn * axis[1]
            elif operation.name in _CLIFFORD:
                before = [part[q] for part in (x, z) for q in qubits]
                for bit, sources in enumerate(_images(operation.name)):
                    part, q = (x, z)[bit // len(qubits)], qubits[bit % len(qubits)]
                    part[q] = 0
                    for source in sources:
                        part[q] ^= before[source]
            elif operation.name not in IDLE:
                self.blocked += [part[q] for part in (x, z) for q in qubits]
        self.blocked += x


def _forced_choices(steps: Sequence[Step], width: int) -> dict[int, int]:
    """The choices that others decide, as the latest ones that can clear the frame, with those others."""
    frame, numbers = _Frame(width), iter(range(3 * len(steps)))
    for _ in frame.walk(steps, lambda *_: 1 << next(numbers)):
        pass
    forced: dict[int, int] = {}
    for word in frame.blocked:
        while word and (last := word.bit_length() - 1) in forced:
            word ^= forced[last]
        if word:
            forced[last] = word
    return forced


def _next_partners(steps: Sequence[Step]) -> list[int | None]:
    """For each one-qubit step, the other qubit of its qubit's next two-qubit gate."""
    partner: dict[int, int] = {}
    found: list[int | None] = []
    for operation, qubits in reversed(steps):
        if len(qubits) == 2 and operation.name not in IDLE:
            partner[qubits[0]], partner[qubits[1]] = qubits[::-1]
        found.append(partner.get(qubits[0]) if qubits else None)
    return found[::-1]


def twirl_angles(steps: Sequence[Step], width: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The step and the place in it of each angle, and a row of their values for each twirl."""
    forced, partners, frame = _forced_choices(steps, width), _next_partners(steps), _Frame(width)
    # A choice's low bits select the bits of the twirl's number whose parity it is. The next bit is added.
    choices: list[int] = []
    draws = rng.integers(NUM_TWIRLS * 2**20, size=3 * len(steps)).tolist()

    def choose(position: int, q: int, axis: tuple[int, int]) -> int:
        if (word := forced.get(len(choices))) is not None:
            choice = 0
            for number, bit in enumerate(f"{word:b}"[:0:-1]):
                choice ^= choices[number] * (bit == "1")
        else:
            changed, kept = (frame.z[q], frame.x[q]) if axis == _Z else (frame.x[q], frame.z[q])
            others = [] if (other := partners[position]) is None else [frame.x[other], frame.z[other]]
            taken = {0}
            for bits in (kept ^ changed * (axis == _Y), *others):
                taken |= {known ^ bits % NUM_TWIRLS for known in taken}
            free, draw = [bits for bits in range(NUM_TWIRLS) if bits not in taken], draws[len(choices)]
            choice = changed ^ free[draw // 2 % len(free)] ^ draw % 2 * NUM_TWIRLS
        choices.append(choice)
        return choice

    turns = np.array(list(frame.walk(steps, choose)), dtype=np.int64).reshape(-1, 4)
    angles = np.array([float(steps[position][0].params[place]) for position, place in turns[:, :2].tolist()])
    parities = np.array([word.bit_count() % 2 for word in range(2 * NUM_TWIRLS)])
    flips, half_turns = (parities[(NUM_TWIRLS + np.arange(NUM_TWIRLS))[:, None] & own] for own in turns.T[2:])
    return turns[:, :2], (1 - 2 * flips) * angles + np.pi * half_turns


def twirled(
    circuit: QuantumCircuit, rng: np.random.Generator, *, has_rz: bool
) -> tuple[QuantumCircuit, Array]:
    """A circuit with parameters, and a row of their values for each twirl of this bound one.

    Every row gives the same outcomes as the circuit, once all its qubits are measured. Angles that are equal
    in every twirl share a parameter.
    """
    steps = with_free_turns(steps_of(circuit)) if has_rz else steps_of(circuit)
    places, rows = twirl_angles(steps, circuit.num_qubits, rng)
    # Most angles are quarter turns, which can vary with the twirl in only some dozens of ways.
    _, first, columns = np.unique(
        np.exp(1j * rows).round(_DECIMALS) + 0j, axis=1, return_index=True, return_inverse=True
    )
    parameters = ParameterVector("twirl", len(first))
    angles: dict[int, list[Any]] = {}
    for (position, place), column in zip(places.tolist(), columns.ravel().tolist(), strict=True):
        angles.setdefault(position, list(steps[position][0].params))[place] = parameters[column]
    template, clbits = circuit.copy_empty_like(), (step.clbits for step in circuit.data if step.clbits)
    for position, (operation, qubits) in enumerate(steps):
        gate = operation.base_class(*angles[position]) if position in angles else operation
        template.append(gate, qubits, next(clbits) if operation.num_clbits else (), copy=False)
    return template, rows[:, first]
