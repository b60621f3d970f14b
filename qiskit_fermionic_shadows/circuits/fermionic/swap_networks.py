"""Routing layers of interactions with swaps of modes, which the orbital rotations beside them absorb.

Each chain of modes lies on a line of qubits, and a few *contacts* couple the two lines. The modes that are to
interact are brought to a contact in turn. Nothing brings them back: a rotation with known angles is
synthesised anew for the order that it finds. One with parameters needs its chain in order or reversed, as
reversing a chain with a fixed number of particles changes only a global sign.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from math import comb

import numpy as np
from qiskit.circuit.library import XGate

from ..._base.arrays import Array
from ..variants.steps import Step
from .hops import PHASE, fermionic_swap
from .layers import Layers, count_hops, determinant_steps, orbitals_of, rotation_steps


@dataclass(frozen=True, eq=False)
class Network:
    """Gates that leave mode ``order[q]`` on qubit q, in the Jordan-Wigner order of the qubits.

    The last rotation has ``surplus`` more two-qubit gates than it takes once its angles are known.
    """

    steps: list[Step]
    order: list[int]
    surplus: int


def swap_network(layers: Layers, contacts: Sequence[tuple[int, int]], *, ends_in_order: bool) -> Network:
    """The layers on neighbouring qubits of each chain, and on the ``contacts`` between the chains.

    Without ``ends_in_order``, the modes stay where the last interactions leave them, if no rotation follows.
    """
    width, networks = layers.chains[-1].stop, []
    matrices = [orbitals_of(rotation, width) for rotation in layers.rotations]
    for directions in product((1, -1), repeat=len(layers.chains)):
        builder = _Builder(layers, contacts)
        for level, (rotation, matrix) in enumerate(zip(layers.rotations, matrices, strict=True)):
            is_last = level == len(layers.interactions)
            if level:
                builder.interact(layers.interactions[level - 1])
            if level and is_last and not rotation and not ends_in_order:
                break
            builder.surplus = 0
            for chain, direction in zip(layers.chains, directions, strict=True):
                gates = [step for step in rotation if step[1][0] in chain]
                if level:
                    builder.rotate(chain, gates, matrix, None if is_last else direction)
                else:
                    builder.prepare(chain, gates, matrix, 1 if is_last else direction)
        networks.append(Network(builder.steps, builder.order, builder.surplus if rotation else 0))
    return min(networks, key=lambda network: count_hops(network.steps))


def sorting_swaps(keys: Sequence[int]) -> list[int]:
    """The fewest swaps of places j and j + 1 that sort the keys, in an order that takes few layers."""
    keys, swaps = list(keys), []
    for layer in range(len(keys)):
        for j in range(layer % 2, len(keys) - 1, 2):
            if keys[j] > keys[j + 1]:
                keys[j], keys[j + 1] = keys[j + 1], keys[j]
                swaps.append(j)
    return swaps


class _Builder:
    """The gates so far, and the mode that each qubit holds after them."""

    def __init__(self, layers: Layers, contacts: Sequence[tuple[int, int]]):
        self._layers, self._contacts = layers, contacts
        self.steps: list[Step] = []
        self.order = list(range(layers.chains[-1].stop))
        self.surplus = 0
        self._neighbours: dict[int, list[int]] = {qubit: [] for qubit in self.order}
        for a, b in (*((q, q + 1) for chain in layers.chains for q in chain[:-1]), *contacts):
            self._neighbours[a].append(b)
            self._neighbours[b].append(a)

    def prepare(self, chain: range, gates: list[Step], matrix: Array | None, direction: int) -> None:
        """Add the first rotation of a chain, with the filling of its modes."""
        filled = sorted(self._layers.filled.intersection(chain))
        options = [_along([*((XGate(), (mode,)) for mode in filled), *gates], chain, direction)]
        if matrix is not None:
            options.append(determinant_steps(matrix[chain[::direction]][:, filled], chain.start))
        self.steps += min(options, key=count_hops)
        self.order[chain.start : chain.stop] = chain[::direction]

    def rotate(self, chain: range, gates: list[Step], matrix: Array | None, wanted: int | None) -> None:
        """Add a later rotation. It ends in the ``wanted`` direction if that is free; with None, forwards."""
        order, directions = (
            self.order[chain.start : chain.stop],
            (1,) if wanted is None else (wanted, -wanted),
        )
        restoring = ((sorting_swaps([way * mode for mode in order]), way) for way in directions)
        swaps, way = min(restoring, key=lambda option: len(option[0]))
        steps = [step for j in swaps for step in fermionic_swap(chain[j], chain[j + 1])]
        options = [(steps + _along(gates, chain, way), way)]
        if matrix is not None:
            anew = rotation_steps(matrix[np.ix_(chain[:: directions[0]], order)], chain.start)
            options.insert(way == directions[0], (anew, directions[0]))
        steps, direction = min(options, key=lambda option: count_hops(option[0]))
        self.steps += steps
        self.order[chain.start : chain.stop] = chain[::direction]
        self.surplus += 2 * max(0, count_hops(steps) - comb(len(chain), 2))

    def interact(self, gates: list[Step]) -> None:
        """Add a layer of interactions. One whose modes are swapped waits to merge with that swap."""
        self.steps += [(gate, (self.order.index(at[0]),)) for gate, at in gates if gate.name == PHASE]
        waiting: dict[frozenset[int], list[Step]] = {}
        for gate, modes in gates:
            if gate.name != PHASE:
                waiting.setdefault(frozenset(modes), []).append((gate, modes))
        swaps = self._swaps(set(waiting))
        swapped, order = {pair for _, pair in swaps}, self.order

        def add(a: int, b: int) -> None:
            self.steps += [(gate, (a, b)) for gate, _ in waiting.pop(frozenset((order[a], order[b])), ())]

        def add_beside(qubits: Iterable[int]) -> None:
            for a in qubits:
                for b in self._neighbours[a]:
                    if frozenset((order[a], order[b])) not in swapped:
                        add(a, b)

        add_beside(range(len(order)))
        for q, _ in swaps:
            add(q, q + 1)
            self.steps += fermionic_swap(q, q + 1)
            order[q], order[q + 1] = order[q + 1], order[q]
            add_beside((q, q + 1))

    def _swaps(self, pairs: set[frozenset[int]]) -> list[tuple[int, frozenset[int]]]:
        """Swaps under which all these pairs of modes meet: each one's lower qubit, and its two modes."""
        order, swaps, first = list(self.order), [], self._layers.chains[0]

        def meet(qubits: Iterable[int]) -> None:
            pairs.difference_update(
                frozenset((order[a], order[b])) for a in qubits for b in self._neighbours[a]
            )

        meet(range(len(order)))
        while pairs:
            place = {mode: qubit for qubit, mode in enumerate(order)}
            ends = [sorted(place[mode] for mode in pair) for pair in pairs]
            # Pairs within a chain come last, as most of them meet on the way to the contacts.
            across = [(a, b) for a, b in ends if (a in first) != (b in first)]
            moves = [((a, i), (b, j)) for a, b in across for i, j in self._contacts]
            moves = moves or [((a, b - 1), (b, b)) for a, b in ends]
            for start, end in min(moves, key=lambda move: (sum(abs(a - b) for a, b in move), move)):
                for q in range(start, end) if start < end else range(start - 1, end - 1, -1):
                    swaps.append((q, frozenset(order[q : q + 2])))
                    order[q], order[q + 1] = order[q + 1], order[q]
                    meet((q, q + 1))
        return swaps


def _along(steps: list[Step], chain: range, direction: int) -> list[Step]:
    """A chain's gates, for its modes in this direction."""
    if direction > 0:
        return steps
    return [(gate, tuple(chain.start + chain[-1] - mode for mode in modes)) for gate, modes in steps]
