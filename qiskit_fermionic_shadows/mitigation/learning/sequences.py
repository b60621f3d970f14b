"""Circuits that repeat one pulse many times on every qubit or pair at once, and so show its errors.

A cz with turns between its repeats takes a Pauli operator round a short cycle, and each cycle decays at its
own rate. Nine bases give all 13 combinations of the 15 errors that can grow with a circuit's depth. The other
two only say whether an error comes before the gate or after it, which cancels from one gate to the next.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import ceil

import numpy as np

from ..._base.arrays import Array
from ...circuits.native import ENTANGLERS
from ...circuits.variants.pulses import CZ, DELAY, NAMES, RZ, SX, Pulse, X

_I, _S = np.eye(2), np.diag([1, 1j])
_H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_SX = _H @ _S @ _H
# What takes 0 to an eigenstate of each Pauli operator.
_BASES = {"X": _H, "Y": _S @ _H, "Z": _I}
# A second sequence has this many repeats. It serves where errors are so much larger than reported that the
# long one has decayed to nothing.
_FEW_REPEATS = 4
# It has this part of the long one's shots.
_SHORT_SHARE = 0.04
# The circuit that only measures has this part.
_EMPTY_SHARE = 0.3
# A pair has five times the rates of one qubit, and larger ones. Its sequences get so many times the shots,
_SHARE_OF_PAIRS = 3.0
# and this many times the repeats.
_REPEATS_OF_PAIRS = 4
# A one-qubit gate needs no others between its repeats, so each of those is this many gates.
_GATES_OF_REPEAT = 8


@dataclass(frozen=True, eq=False)
class RepeatedPulses:
    """One circuit that ends in 0…0.

    Attributes:
        table: Its Clifford table.
        measured: The qubits that are read.
        masks: A word for each parity of the measured bits that stays within one pulse's qubits.
        layer: Circuits with the same number have the same masks, and so the same readout errors.
        share: Its shots, in any unit.
    """

    table: Array
    measured: tuple[int, ...]
    masks: Array
    layer: int
    share: float


def sequences(
    lengths: Mapping[Pulse, int], qubits: Sequence[int], repeats: float, *, is_decoupled: bool
) -> Iterator[RepeatedPulses]:
    """Circuits for these pulses, with each wait at its length. Each reads as many as ``qubits``.

    If the circuit ``is_decoupled``, its long waits are rid of detuning and of crosstalk. Then so are these.
    """
    apart = {pulse[1:] for pulse in lengths if pulse[0] >= CZ and is_decoupled}
    for number, layer in enumerate(_layers(sorted(lengths), len(qubits), apart)):
        used = [qubit for pulse in layer for qubit in dict.fromkeys(pulse[1:])]
        measured, is_pair = tuple(dict.fromkeys([*used, *qubits]))[: len(qubits)], layer[0][0] >= CZ
        masks = np.array(
            [mask << used.index(pulse[1]) for pulse in layer for mask in (1, 2, 3)[: 1 + 2 * is_pair]]
        )
        share = _SHARE_OF_PAIRS if is_pair else 1.0
        yield RepeatedPulses(np.zeros((0, 4), dtype=np.int32), measured, masks, number, _EMPTY_SHARE * share)
        counts = {4 * ceil(repeats / (4 if is_pair else 4 * _REPEATS_OF_PAIRS)): share}
        counts = {_FEW_REPEATS: _SHORT_SHARE * share} | counts
        for bases in product("XZ" if layer[0][0] == SX else "XYZ", repeat=1 + is_pair):
            for count, part in counts.items():
                rows = [
                    row
                    for pulse in layer
                    for row in _sequence(pulse, _repeat(pulse, lengths[pulse], is_decoupled), bases, count)
                ]
                yield RepeatedPulses(np.array(rows, dtype=np.int32), measured, masks, number, part)


def _layers(pulses: Sequence[Pulse], width: int, apart: set[tuple[int, int]]) -> list[list[Pulse]]:
    """Groups of like pulses that share no qubit, and have at most ``width`` in all.

    The pairs of qubits that are ``apart`` do not wait in the same group.
    """
    layers: list[list[Pulse]] = []
    for pulse in pulses:
        for layer in layers:
            taken = [qubit for other in (*layer, pulse) for qubit in set(other[1:])]
            is_near = pulse[0] == DELAY and any(set(taken).issuperset(pair) for pair in apart)
            is_alike = min(layer[0][0], CZ) == min(pulse[0], CZ)
            if is_alike and not is_near and len(set(taken)) == len(taken) <= width:
                layer.append(pulse)
                break
        else:
            layers.append([pulse])
    return layers


def _repeat(pulse: Pulse, length: int, is_decoupled: bool) -> list[tuple[int, ...]]:
    """The rows of a Clifford table that are one repeat of a pulse."""
    if pulse[0] != DELAY:
        return [(*pulse, 0)] * (1 if pulse[0] >= CZ else _GATES_OF_REPEAT)
    return [(*pulse, length), (X, *pulse[1:], 0)] * 2 if is_decoupled else [(*pulse, length)]


def _sequence(
    pulse: Pulse, own: list[tuple[int, ...]], bases: Sequence[str], count: int
) -> list[tuple[int, ...]]:
    """A pulse's ``own`` rows ``count`` times, a multiple of four, between turns into these bases and back."""
    code, first, last = pulse
    qubits, starts = (first, last)[: len(bases)], [_BASES[basis] for basis in bases]
    if code >= CZ:
        _, before, *afters = ENTANGLERS[NAMES[code]]
        # With S between the gates, XX, XY, YX and YY each decay apart, and XZ decays with YI.
        turn = _I if "Z" in bases and "Y" not in bases else _S
        befores, afters = (_I, before), [turn @ after for after in afters]
    else:
        befores, afters = (_I, _I), [_I]

    def turns(matrices: Sequence[Array]) -> list[tuple[int, ...]]:
        return [
            (kind, q, q, amount) for q, u in zip(qubits, matrices, strict=True) for kind, amount in _euler(u)
        ]

    # Pulses between the repeats let each repeat have a twirl of its own.
    between = turns([b @ a for b, a in zip(befores, afters, strict=False)]) if code >= DELAY else []
    return [
        *turns([before @ start for before, start in zip(befores, starts, strict=False)]),
        *[*own, *between] * (count - 1),
        *own,
        *turns([start.conj().T @ after for start, after in zip(starts, afters, strict=True)]),
    ]


def _euler(matrix: Array) -> list[tuple[int, int]]:
    """A one-qubit Clifford gate as two sx with turns about Z: the code and the amount of each step."""
    angles, matrices = _euler_table()
    a, b, c = angles[int(abs(np.einsum("kab,ab->k", matrices.conj(), matrix)).round(6).argmax())]
    return [step for step in ((RZ, a), (SX, 0), (RZ, b), (SX, 0), (RZ, c)) if step != (RZ, 0)]


@cache
def _euler_table() -> tuple[list[tuple[int, ...]], Array]:
    angles, turns = list(product(range(4), repeat=3)), [np.diag([1, 1j**k]) for k in range(4)]
    return angles, np.array([turns[c] @ _SX @ turns[b] @ _SX @ turns[a] for a, b, c in angles])
