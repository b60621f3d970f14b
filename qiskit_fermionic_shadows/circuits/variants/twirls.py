"""Pauli twirls of a compiled circuit that change only its angles, and add no pulse.

A half turn about Z costs nothing. The Pauli operator that it leaves, the *frame*, is carried through the
Clifford pulses and flips the sign of the turns that it passes, so the circuit still does what it did. With a
random half turn before every pulse, each pulse runs in a random frame, and its coherent error averages to a
Pauli error. Each measured qubit ends in a *pad*, whose angle makes it the identity or X. So the frame can
leave any chosen flip on it, which is undone in the bits, and a misread 0 is as likely as a misread 1.

The twirls of one *set* are not drawn independently. Each choice is a parity of the twirl's number, picked so
that every error of every pulse meets both signs equally often. What is first order in the errors then cancels
exactly. What is second order differs from set to set.

An inserted Pauli operator is a frame too, which the nearest turns absorb.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from functools import cache, cached_property, reduce
from operator import xor
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford
from scipy.sparse import csr_array

from ..._base.arrays import Array, offsets_of
from ..flatten import IDLE
from .steps import Step, steps_of, with_free_turns

#: The twirls of one set. A two-qubit frame has four bits, so no fewer can give it every value.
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
# Gates and their angles that leave a bit as it is, and that flip it if one angle is a half turn more.
_PADS: tuple[tuple[tuple[str, tuple[float, ...]], ...], ...] = (
    (("sx", ()), ("rz", (np.pi,)), ("sx", ())),
    (("rx", (0.0,)),),
    (("ry", (0.0,)),),
    (("u", (0.0, 0.0, 0.0)),),
    (("u3", (0.0, 0.0, 0.0)),),
    (("h", ()), ("rz", (0.0,)), ("h", ())),
)


def pad_of(gates: Container[str], qubits: Sequence[int]) -> list[Step]:
    """The steps that end a twirled circuit on its measured qubits. None, if a device has no such gates."""
    pad, standard = next((p for p in _PADS if all(name in gates for name, _ in p)), ()), _standard_gates()
    operations = [standard[name].base_class(*angles) for name, angles in pad]
    return [(operation, (q,)) for operation in operations for q in qubits]


_standard_gates = cache(get_standard_gate_name_mapping)


@cache
def _images(name: str) -> list[list[int]]:
    """For each bit of a frame after a gate, X bits first, the bits before the gate whose sum it is."""
    matrix = Clifford(_standard_gates()[name]).symplectic_matrix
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


def _forced_choices(steps: Sequence[Step], width: int, read: Sequence[int]) -> dict[int, list[int]]:
    """The choices that others decide, as the latest ones that can clear the frame, with those others.

    The first ``width`` choices are the flips that are to be left on the qubits, if they are ``read``.
    """
    frame, numbers = _Frame(width), iter(range(width, width + 3 * len(steps)))
    for _ in frame.walk(steps, lambda *_: 1 << next(numbers)):
        pass
    forced: dict[int, int] = {}
    for word in [*frame.blocked, *(frame.x[q] ^ 1 << q for q in read)]:
        while word and (last := word.bit_length() - 1) in forced:
            word ^= forced[last]
        if word:
            forced[last] = word
    return {
        last: [number for number, bit in enumerate(f"{word:b}"[:0:-1]) if bit == "1"]
        for last, word in forced.items()
    }


def _next_partners(steps: Sequence[Step]) -> list[int | None]:
    """For each one-qubit step, the other qubit of its qubit's next two-qubit gate."""
    partner: dict[int, int] = {}
    found: list[int | None] = []
    for operation, qubits in reversed(steps):
        if len(qubits) == 2 and operation.name not in IDLE:
            partner[qubits[0]], partner[qubits[1]] = qubits[::-1]
        found.append(partner.get(qubits[0]) if qubits else None)
    return found[::-1]


def flip_words(noise: bytes) -> list[int]:
    """For each byte of noise, the choice that flips one measured bit. No two near bits flip together."""
    # Multiplying by an odd number permutes the numbers below a power of two.
    step, start = noise[0] // 2 | 1, noise[-1] // 2
    parities = [bits for i in range(NUM_TWIRLS) if (bits := (start + step * i) % NUM_TWIRLS)]
    return [parities[j % len(parities)] + byte % 2 * NUM_TWIRLS for j, byte in enumerate(noise)]


def values_of(words: Array | Sequence[int], twirls: Array) -> Array:
    """The bit that each choice is in each twirl.

    A choice's low bits select the bits of the twirl's number whose parity it is. The next bit is added.
    """
    return np.asarray(np.bitwise_count((NUM_TWIRLS + twirls)[:, None] & np.asarray(words, dtype=int)) % 2)


class Twirler:
    """The twirls of a bound circuit, after which some qubits get a ``pad`` and are ``read``.

    Attributes:
        steps: The circuit's own, to which the positions of insertions refer.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        pad: Sequence[Step],
        read: Sequence[int],
        *,
        has_rz: bool,
        steps: Sequence[Step] = (),
    ):
        """``steps`` are those of the circuit, if they are known, and any gates that follow it."""
        self.steps, self._circuit, self._width = steps or steps_of(circuit), circuit, circuit.num_qubits
        self._steps = with_free_turns([*self.steps, *pad]) if has_rz else [*self.steps, *pad]
        self._forced, self._read = _forced_choices(self._steps, self._width, read), read
        self._partners = _next_partners(self._steps)
        self._places = [
            (position, place)
            for position, (operation, _) in enumerate(self._steps)
            for place, _ in _TURNS.get(operation.name, ())
        ]
        angles = np.array([float(self._steps[position][0].params[place]) for position, place in self._places])
        # A turn's *code* has a bit for a flipped sign, and then one for an added half turn.
        self._angles = np.array([angles, -angles, angles + np.pi, np.pi - angles])

    def balanced_set(self, flips: Sequence[int], rng: np.random.Generator) -> Array:
        """Each twirl's code for each turn. ``flips`` has the `flip_words` of the read qubits, if any."""
        frame, by_qubit = _Frame(self._width), dict(zip(self._read, flips, strict=False))
        choices = [by_qubit.get(q, 0) for q in range(self._width)]
        draws = rng.integers(NUM_TWIRLS * 2**20, size=self._width + len(self._places)).tolist()

        def choose(position: int, q: int, axis: tuple[int, int]) -> int:
            if (others := self._forced.get(len(choices))) is not None:
                choice = reduce(xor, map(choices.__getitem__, others), 0)
            else:
                changed, kept = (frame.z[q], frame.x[q]) if axis == _Z else (frame.x[q], frame.z[q])
                other = self._partners[position]
                x, z = (choices[q], 0) if other is None else (frame.x[other], frame.z[other])
                free = _independent(
                    (kept ^ changed * (axis == _Y)) % NUM_TWIRLS, x % NUM_TWIRLS, z % NUM_TWIRLS
                )
                draw = draws[len(choices)]
                choice = changed ^ free[draw // 2 % len(free)] ^ draw % 2 * NUM_TWIRLS
            choices.append(choice)
            return choice

        turns = np.array(list(frame.walk(self._steps, choose)), dtype=np.int64).reshape(-1, 4)
        signs, half_turns = (values_of(words, np.arange(NUM_TWIRLS)) for words in turns.T[2:])
        return np.asarray(signs + 2 * half_turns)

    def changes(self, insertions: Array, rows: int) -> csr_array:
        """What is added, bit by bit, to each row's codes, for the result of an `Insertions.draw`."""
        row, position, qubit, pauli = np.asarray(insertions, dtype=np.int64).reshape(-1, 4).T
        positions, keys, effects = self._effects
        slots = np.searchsorted(keys, qubit * (len(self._steps) + 1) + positions[position], side="right")
        entries, bits = np.nonzero(pauli[:, None] >> np.arange(2) & 1)
        chosen = csr_array(
            (np.ones(len(bits), dtype=np.int32), (row[entries], 2 * slots[entries] + bits)),
            shape=(rows, effects.shape[0]),
        )
        counts = (chosen @ effects).tocoo()
        is_odd = counts.data % 2 == 1
        row, bit = counts.row[is_odd], counts.col[is_odd]
        if (bit >= 2 * len(self._places)).any():
            raise ValueError("An inserted operator meets a step that it cannot pass.")
        return csr_array(((1 + bit % 2).astype(np.uint8), (row, bit // 2)), shape=(rows, len(self._places)))

    @cached_property
    def _effects(self) -> tuple[Array, Array, csr_array]:
        """Where the circuit's own steps are among all, and the bits of the codes that absorb an operator.

        A *slot* is a qubit just before one of its steps, or at the end. Its key orders it by qubit and
        then by step. It has a row for X and one for Z, in which a column past the codes' is an obstacle.
        """
        steps, turn, limit = self._steps, len(self._places), 2 * len(self._places)
        obstacles = iter(range(limit, 2**62))
        x = [frozenset({next(obstacles)} if q in self._read else ()) for q in range(self._width)]
        z = [frozenset[int]()] * self._width
        slots = {q * (len(steps) + 1) + len(steps): (x[q], z[q]) for q in range(self._width)}

        def cost(bits: frozenset[int]) -> tuple[bool, int]:
            return max(bits, default=-1) >= limit, len(bits)

        for position in reversed(range(len(steps))):
            operation, qubits = steps[position]
            if operation.name in _TURNS:
                [q] = qubits
                for _, axis in reversed(_TURNS[operation.name]):
                    turn -= 1
                    half_turn = reduce(
                        xor, (p[q] for p, on in zip((x, z), axis, strict=True) if on), {2 * turn + 1}
                    )
                    for part, anticommutes in ((x, axis[1]), (z, axis[0])):
                        passed = part[q] ^ {2 * turn} if anticommutes else part[q]
                        part[q] = min(passed, passed ^ half_turn, key=cost)
            elif operation.name in _CLIFFORD:
                before = [frozenset[int]()] * (2 * len(qubits))
                for after, sources in zip(
                    [p[q] for p in (x, z) for q in qubits], _images(operation.name), strict=True
                ):
                    for source in sources:
                        before[source] ^= after
                for place, q in enumerate(qubits):
                    x[q], z[q] = before[place], before[len(qubits) + place]
            elif operation.name not in IDLE:
                for q in qubits:
                    x[q], z[q] = frozenset({next(obstacles)}), frozenset({next(obstacles)})
            slots.update({q * (len(steps) + 1) + position: (x[q], z[q]) for q in qubits})
        keys, positions = sorted(slots), list[int]()
        for position, (operation, _) in enumerate(steps):
            if len(positions) < len(self.steps) and operation is self.steps[len(positions)][0]:
                positions.append(position)
        rows = [bits for key in keys for bits in slots[key]]
        columns = np.array([bit for bits in rows for bit in bits], dtype=np.int64)
        ends = offsets_of(np.array([len(bits) for bits in rows]))
        effects = csr_array(
            (np.ones(len(columns), dtype=np.int32), columns, ends), (len(rows), next(obstacles))
        )
        return np.array(positions, dtype=np.int64), np.array(keys), effects

    def rows(
        self, codes: Array, twirls: Array, changes: csr_array | None = None
    ) -> tuple[QuantumCircuit, Array]:
        """A circuit with parameters, and their values for these twirls of a set, with each row's `changes`.

        Angles that are equal in every row share a parameter.
        """
        turns = np.arange(len(self._places))
        angles, is_own = self._angles[codes, turns], np.zeros(len(turns), dtype=bool)
        if changes is not None:
            entries = changes.tocoo()
            row, turn = entries.row, entries.col
            changed = self._angles[codes[twirls[row], turn] ^ entries.data, turn]
            matters = _rounded(changed) != _rounded(angles[twirls[row], turn])
            row, turn, changed = row[matters], turn[matters], changed[matters]
            is_own[turn] = True
        # Most angles are quarter turns, which can vary with the twirl in only some dozens of ways.
        kinds, known = np.vstack([_rounded(angles), is_own * (turns + 1)]).T.copy(), dict[bytes, int]()
        columns = np.array([known.setdefault(kind.tobytes(), len(known)) for kind in kinds], dtype=np.int64)
        values = angles[:, np.unique(columns, return_index=True)[1]][twirls]
        if changes is not None:
            values[row, columns[turn]] = changed
        return self._with_parameters(columns.tolist(), len(known)), values

    @cached_property
    def _instructions(self) -> list[CircuitInstruction]:
        wires, clbits = self._circuit.qubits, (step.clbits for step in self._circuit.data if step.clbits)
        # A long circuit repeats few steps.
        made: dict[tuple[int, tuple[int, ...]], CircuitInstruction] = {}
        instructions = []
        for operation, qubits in self._steps:
            if (key := (id(operation), qubits)) not in made or operation.num_clbits:
                bits = next(clbits) if operation.num_clbits else ()
                made[key] = CircuitInstruction(operation, [wires[q] for q in qubits], bits)
            instructions.append(made[key])
        return instructions

    def _with_parameters(self, columns: list[int], count: int) -> QuantumCircuit:
        parameters, instructions = list(ParameterVector("twirl", count)), list(self._instructions)
        angles: dict[int, dict[int, int]] = {}
        for (position, place), column in zip(self._places, columns, strict=True):
            angles.setdefault(position, {})[place] = column
        gates: dict[tuple[Any, ...], Any] = {}
        made: dict[tuple[Any, ...], CircuitInstruction] = {}
        for position, own in angles.items():
            operation, qubits = self._steps[position]
            if (key := (operation.name, *own.values())) not in gates:
                gates[key] = operation.base_class(*(parameters[own[place]] for place in range(len(own))))
            if (key, qubits) not in made:
                made[key, qubits] = CircuitInstruction(gates[key], instructions[position].qubits)
            instructions[position] = made[key, qubits]
        template = self._circuit.copy_empty_like()
        if template.num_clbits or template.num_vars or template.num_stretches:
            for instruction in instructions:
                template.append(instruction, copy=False)
        else:
            plain = QuantumCircuit.from_instructions(instructions, qubits=template.qubits)
            template.compose(plain, inplace=True, copy=False)
        return template


@cache
def _independent(*taken: int) -> list[int]:
    """The parities that are no sum of these."""
    sums = {0}
    for bits in taken:
        sums |= {known ^ bits for known in sums}
    return [bits for bits in range(NUM_TWIRLS) if bits not in sums]


def _rounded(angles: Array) -> Array:
    return np.asarray(np.exp(1j * angles).round(_DECIMALS) + 0j)
