"""An order for a circuit's gates in which few qubits are alive at once.

A qubit is *alive* from its first gate until it is measured, which may be right after its last. So a shallow
circuit is swept from one end to the other, with about as many live qubits as it has layers.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from .._base.arrays import Array

#: The kinds of a sweep's moves.
ADD, APPLY, READ = range(3)
#: A block's qubits, the higher digit first. A qubit that meets no other has a negative number as its partner.
Pair: TypeAlias = tuple[int, int]


def blocks_on_pairs(qubits: Iterable[Sequence[int]]) -> tuple[tuple[Pair, ...], list[list[int]]]:
    """The longest runs on one pair, of steps on these one or two qubits: their pairs, and steps' places."""
    pairs: list[Pair] = []
    members: list[list[int]] = []
    latest: dict[int, int] = {}
    waiting: dict[int, list[int]] = {}
    for place, at in enumerate(qubits):
        if len(at) == 1:
            waiting.setdefault(at[0], []).append(place)
            continue
        low, high = at
        if (block := latest.get(low)) is None or latest.get(high) != block:
            latest[low] = latest[high] = block = len(pairs)
            pairs.append((high, low))
            members.append([])
        members[block] += [*waiting.pop(low, ()), *waiting.pop(high, ()), place]
    for qubit, places in waiting.items():
        if qubit in latest:
            members[latest[qubit]] += places
        else:
            pairs.append((-1 - qubit, qubit))
            members.append(places)
    return tuple(pairs), members


@dataclass(frozen=True, eq=False)
class Sweep:
    """The ``moves`` of one shot, the most qubits that are ``alive``, and the amplitudes that it ``updates``.

    A move is a row of its kind, a block or the number of a measured bit (else −1), and the digits of the
    state's index that it acts on. A new qubit is the highest digit, and a block makes its own the lowest.
    """

    moves: Array
    alive: int
    updates: float


@lru_cache(maxsize=256)
def sweep_of(pairs: tuple[Pair, ...], measured: tuple[int, ...]) -> Sweep:
    """The quickest of a few sweeps over some blocks. It leaves out those that reach no measured qubit."""
    # A cone is the set of blocks that must come no later, as the bits of a number. Its span is their qubits.
    cones, spans = dict.fromkeys(measured, 0), {qubit: 1 << j for j, qubit in enumerate(measured)}
    for block, (a, b) in enumerate(pairs):
        for qubit in (a, b):
            spans.setdefault(qubit, 1 << len(spans))
        cones[a] = cones[b] = cones.get(a, 0) | cones.get(b, 0) | 1 << block
        spans[a] = spans[b] = spans[a] | spans[b]
    goals = sorted({(cones[qubit], spans[qubit]) for qubit in measured})
    starts = {min(goals, key=lambda goal: goal[1].bit_count()), goals[0], goals[-1]}
    starts |= {(cones[qubit], spans[qubit]) for qubit in (measured[0], measured[-1])}
    sweeps = [_sweep(pairs, measured, _order(goals, start)) for start in sorted(starts)]
    return min(sweeps, key=lambda sweep: sweep.updates)


def _order(goals: Sequence[tuple[int, int]], goal: tuple[int, int]) -> list[int]:
    """The blocks of one cone after another. The next is that which needs the fewest new qubits."""
    order, done, born, left = [], 0, 0, list(goals)
    while True:
        new = goal[0] & ~done
        while new:
            order.append((new & -new).bit_length() - 1)
            new &= new - 1
        done, born = done | goal[0], born | goal[1]
        if not (left := [each for each in left if each[0] & ~done]):
            return order
        # A cone that touches what has been done keeps the sweep to one front.
        goal = min(
            left, key=lambda g: (not g[1] & born, (g[1] & ~born).bit_count(), (g[0] & ~done).bit_count())
        )


def _sweep(pairs: Sequence[Pair], measured: Sequence[int], order: Sequence[int]) -> Sweep:
    last = {qubit: block for block in order for qubit in pairs[block]}
    bit = {qubit: j for j, qubit in enumerate(measured)}
    moves: list[tuple[int, int, int, int]] = []
    digits: list[int] = []
    alive, updates = 0, 0.0
    for block in order:
        high, low = pairs[block]
        for qubit in (low, high):
            if qubit not in digits:
                digits.append(qubit)
                moves.append((ADD, -1, 0, 0))
        moves.append((APPLY, block, digits.index(high), digits.index(low)))
        digits = [low, high, *(qubit for qubit in digits if qubit not in (low, high))]
        alive, updates = max(alive, len(digits)), updates + 2.0 ** len(digits)
        for qubit in (low, high):
            if last[qubit] == block:
                moves.append((READ, bit.get(qubit, -1), digits.index(qubit), 0))
                updates += 2.0 ** len(digits) / 2
                digits.remove(qubit)
    return Sweep(np.array(moves, dtype=np.int64).reshape(-1, 4), alive, updates)
