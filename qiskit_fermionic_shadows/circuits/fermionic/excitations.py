"""The excitations of a unitary coupled cluster under Jordan-Wigner, each as one unit on neighbouring modes.

Swaps of modes gather an excitation's modes, which removes its strings of Z. A single excitation is then one
hop. A double one is eight Pauli rotations, which share 15 two-qubit gates on a line.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from heapq import nsmallest
from math import pi
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit.library import (
    CXGate,
    CYGate,
    CZGate,
    HGate,
    RZGate,
    RZZGate,
    SdgGate,
    SGate,
    SXdgGate,
    SXGate,
    XGate,
    XXPlusYYGate,
)
from qiskit.quantum_info import PauliList

from ..variants.steps import Step, circuit_of
from .hops import fermionic_swap
from .pauli_strings import as_pauli_rotations
from .swap_networks import sorting_swaps

# The search for swaps keeps this many orders of the modes, divided by the number of excitations,
_BEAM_EFFORT = 3000
# and at least this many.
_LEAST_BEAM = 6
# The gates that cancel if two double excitations in a row have two modes on the same end, in swaps of modes.
_SHARED_PAIR = 0.75


@dataclass(frozen=True, eq=False)
class Excitation:
    """Rotations exp(−iθP/2) that commute. ``angles`` has θ by P's label, on the ``modes`` as neighbours.

    Their strings flip all these modes and agree in the parity of their Y, or there is one diagonal string.
    """

    modes: tuple[int, ...]
    angles: dict[str, Any]


def excitations_of(steps: Sequence[Step], width: int) -> tuple[set[int], list[Excitation]] | None:
    """The modes that a circuit fills and the excitations that follow, or None if it does anything else."""
    if (found := as_pauli_rotations(steps, width)) is None:
        return None
    excitations: list[Excitation] = []
    latest: dict[int, Excitation] = {}
    for x, z, angle in found[1]:
        modes = tuple(q for q in range(width) if (x or z) >> q & 1)
        # Under Jordan-Wigner, a Z stands on each other qubit that lies between an odd and an even mode.
        strings = sum((1 << high) - (1 << low) for low, high in zip(modes[::2], modes[1::2], strict=False))
        if len(modes) not in ((2, 4) if x else (1, 2)) or (x and (z ^ strings) & ~x):
            return None
        label = "".join("IXZY"[(x >> q & 1) + 2 * (z >> q & 1)] for q in reversed(modes))
        last = latest.get(modes[0])
        is_open = last is not None and last.modes == modes and all(latest[mode] is last for mode in modes)
        if last is None or not is_open or _kind(label) != _kind(next(iter(last.angles))):
            excitations.append(last := Excitation(modes, {}))
            latest.update(dict.fromkeys(modes, last))
        last.angles[label] = last.angles[label] + angle if label in last.angles else angle
    return found[0], excitations


def _kind(label: str) -> tuple[bool, int]:
    return "Z" in label, label.count("Y") % 2


def excitation_steps(filled: set[int], excitations: Sequence[Excitation], width: int) -> list[Step]:
    """The state of `excitations_of`, from gates between neighbours."""
    orders = _orders(excitations, width)
    # On a basis state the order of the modes is only a sign, so the first one is free.
    steps: list[Step] = [(XGate(), (qubit,)) for qubit, mode in enumerate(orders[0]) if mode in filled]
    for excitation, order, following in zip(excitations, orders, orders[1:], strict=False):
        first = min(map(order.index, excitation.modes))
        unit = _unit(excitation, order[first : first + len(excitation.modes)])
        steps += [(gate, tuple(first + q for q in qubits)) for gate, qubits in unit]
        for q in sorting_swaps([following.index(mode) for mode in order]) if following != order else ():
            steps += fermionic_swap(q, q + 1)
    return steps


def _orders(excitations: Sequence[Excitation], width: int) -> list[tuple[int, ...]]:
    """The order of the modes at each excitation and at the end, by a beam search backwards from the end."""
    beam = max(_LEAST_BEAM, _BEAM_EFFORT // max(1, len(excitations)))
    # A path has its cost in swaps, its order, the end pairs of its latest unit, and the path it extends.
    paths: list[tuple[float, tuple[int, ...], frozenset[Any], Any]]
    paths = [(0.0, tuple(range(width)), frozenset(), None)]
    for excitation in reversed(excitations):
        found: dict[tuple[int, ...], Any] = {}
        size = len(excitation.modes)
        for path in paths:
            places = sorted(map(path[1].index, excitation.modes))
            block = tuple(path[1][place] for place in places)
            others = tuple(mode for mode in path[1] if mode not in block)
            for start in range(places[0], places[-1] - size + 2):
                ends = frozenset({(start, block[:2]), (start, block[2:], "high")} if size == 4 else ())
                swaps = sum(abs(place - start - i) for i, place in enumerate(places))
                cost = path[0] + swaps - _SHARED_PAIR * len(ends & path[2])
                order = others[:start] + block + others[start:]
                if order not in found or cost < found[order][0]:
                    found[order] = cost, order, ends, path
        paths = nsmallest(beam, found.values(), key=lambda path: path[:2])
    orders, best = [], paths[0]
    while best is not None:
        orders.append(best[1])
        best = best[3]
    return orders


def _unit(excitation: Excitation, order: tuple[int, ...]) -> list[Step]:
    """An excitation whose modes lie in this order on the first qubits."""
    swaps = tuple(sorting_swaps([order.index(mode) for mode in excitation.modes]))
    labels, angles = _swapped(tuple(excitation.angles), swaps), list(excitation.angles.values())
    if "Z" in labels[0]:
        return [((RZGate if len(order) == 1 else RZZGate)(angles[0]), tuple(range(len(order))))]
    if len(order) == 2:
        signed = {label[-2:]: -a if label[0] == "-" else a for label, a in zip(labels, angles, strict=True)}
        for first, second, sign, phase in (("XX", "YY", 1, 0.0), ("YX", "XY", -1, pi / 2)):
            if first in signed and signed[first] == sign * signed.get(second, 0.0):
                return [(XXPlusYYGate(2 * signed[first], phase), (0, 1))]
    return [
        (RZGate(gate[1] * angles[gate[0]]) if isinstance(gate, tuple) else gate, qubits)
        for gate, qubits in _network(labels, len(order))
    ]


@lru_cache(maxsize=256)
def _swapped(labels: tuple[str, ...], swaps: tuple[int, ...]) -> tuple[str, ...]:
    """Pauli strings after these swaps of modes."""
    circuit = QuantumCircuit(len(labels[0]))
    for q in swaps:
        circuit.swap(q, q + 1)
        circuit.cz(q, q + 1)
    return tuple(PauliList(labels).evolve(circuit, frame="s").to_labels())


@lru_cache(maxsize=256)
def _network(labels: tuple[str, ...], size: int) -> list[Step]:
    """The gates of an excitation, with ``(j, sign)`` in place of the turn about Z that is string j.

    Two CX gates on the middle qubits serve both XX and YY there. On four qubits, a CX gate on each end leaves
    those two times 1 or Z on each outer qubit, and CZ gates go through the four cases.
    """
    a, b, is_odd = size // 2 - 1, size // 2, labels[0].count("Y") % 2
    there: list[Step] = [(SXGate(), (a,)), (SXGate(), (b,)), (CXGate(), (a, b)), (HGate(), (a,))]
    back: list[Step] = [(HGate(), (a,)), (CXGate(), (a, b)), (SXdgGate(), (a,)), (SXdgGate(), (b,))]
    start: list[Step] = [(SGate(), (a,))] * is_odd
    stages: list[list[Step]] = [[(SdgGate(), (a,))] * is_odd]
    if size == 4:
        start = [(CXGate(), (1, 0)), (CXGate(), (2, 3)), *start]
        # The last CZ gate and the CX gate that follows it are one CY gate, up to a phase on the control.
        end = [*stages[0], (CXGate(), (1, 0)), (CYGate(), (2, 3)), (SdgGate(), (2,))]
        stages = [[(CZGate(), (0, 1))], [(CZGate(), (2, 3))], [(CZGate(), (0, 1))], end]
    steps, frame, wires = list(start), list(start), QuantumCircuit(size).qubits
    for following in stages:
        turned = PauliList(labels).evolve(circuit_of(frame + there, wires), frame="s")
        turns = [
            ((j, 1 - int(p.phase)), (int(p.z.argmax()),)) for j, p in enumerate(turned) if p.z.sum() == 1
        ]
        steps += [*there, *turns, *back, *following] if turns else following
        frame += following
    return steps
