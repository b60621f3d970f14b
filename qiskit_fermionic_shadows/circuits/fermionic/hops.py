"""Gates that keep the number of particles, and what they save on a basis state and beside each other.

They are written as three gates: a phase ``p``, an interaction ``cp``, and a hop ``xx_plus_yy``. Angles may be
parameters, and a global phase is not kept.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import cos, pi, sin
from typing import Any

from qiskit.circuit.library import CPhaseGate, CXGate, CZGate, PhaseGate, RYGate, RZGate, XGate, XXPlusYYGate

from ..variants.steps import Step

PHASE, INTERACTION, HOP = "p", "cp", "xx_plus_yy"
#: An amplitude below this is a rounding error.
ZERO = 1e-12

_PHASES = {"z": pi, "s": pi / 2, "sdg": -pi / 2, "t": pi / 4, "tdg": -pi / 4}
_INTERACTIONS = {"cz": pi, "cs": pi / 2, "csdg": -pi / 2}


def fermionic_swap(a: int, b: int) -> list[Step]:
    """The swap of two neighbouring modes. It is a hop, and so takes two native gates, not three."""
    return [(XXPlusYYGate(pi, 0.0), (a, b)), (PhaseGate(pi / 2), (a,)), (PhaseGate(pi / 2), (b,))]


def as_hops(steps: Iterable[Step]) -> list[Step]:
    """The same standard gates, written as phases, interactions and hops where they are such."""
    written: list[Step] = []
    latest: dict[int, int] = {}
    for gate, qubits in steps:
        before = {latest.get(qubit, -1) for qubit in qubits}
        if gate.name in ("rxx", "ryy") and len(before) == 1 and (index := before.pop()) >= 0:
            other = written[index][0]
            if {gate.name, other.name} == {"rxx", "ryy"} and gate.params == other.params:
                written[index] = XXPlusYYGate(2 * gate.params[0], 0.0), qubits
                continue
        written += _rewritten(gate, qubits)
        latest.update(dict.fromkeys(qubits, len(written) - 1))
    return written


def _rewritten(gate: Any, qubits: tuple[int, ...]) -> list[Step]:
    name = gate.name
    if name in _PHASES or name in ("rz", "u1"):
        return [(PhaseGate(_PHASES.get(name) or gate.params[0]), qubits)]
    if name in ("u", "u3") and gate.params[0] == 0:
        return [(PhaseGate(gate.params[1] + gate.params[2]), qubits)]
    if name in ("u", "u3") and gate.params == [pi, 0, pi]:
        return [(XGate(), qubits)]
    if name in _INTERACTIONS or name == "cu1":
        return [(CPhaseGate(_INTERACTIONS.get(name) or gate.params[0]), qubits)]
    if name == "crz":
        return [(CPhaseGate(gate.params[0]), qubits), (PhaseGate(-gate.params[0] / 2), qubits[:1])]
    if name == "rzz":
        return [
            (CPhaseGate(-2 * gate.params[0]), qubits),
            *((PhaseGate(gate.params[0]), (q,)) for q in qubits),
        ]
    return [(XXPlusYYGate(-pi, 0.0) if name == "iswap" else gate, qubits)]


def from_basis_state(steps: Iterable[Step], width: int, *, keeps_hops: bool = False) -> list[Step]:
    """The same state, made from 0…0 without the gates that meet only qubits of known bits.

    A hop between a filled and an empty qubit becomes one CX gate, except with ``keeps_hops``.
    """
    bits, kept = dict.fromkeys(range(width), 0), list[Step]()
    for gate, qubits in steps:
        known = [qubit for qubit in qubits if qubit in bits]
        if not known:
            kept.append((gate, qubits))
        elif gate.name == "x":
            bits[qubits[0]] ^= 1
        elif gate.name in (PHASE, INTERACTION):
            if bits[known[0]]:
                kept += [(PhaseGate(gate.params[0]), (q,)) for q in qubits if q not in bits]
        elif gate.name == "swap" and len(known) == 2:
            bits[qubits[0]], bits[qubits[1]] = bits[qubits[1]], bits[qubits[0]]
        elif gate.name == HOP and len(known) == 2 and _leaves_basis_state(gate, *map(bits.get, qubits)):
            if not gate.is_parameterized() and abs(cos(gate.params[0] / 2)) < ZERO:
                bits[qubits[0]], bits[qubits[1]] = bits[qubits[1]], bits[qubits[0]]
        elif gate.name == HOP and len(known) == 2 and not keeps_hops:
            (angle, phase), (filled, empty) = gate.params, qubits
            if bits[empty]:
                filled, empty, phase = empty, filled, -phase
            kept += [(XGate(), (filled,)), (RYGate(angle), (empty,)), (RZGate(phase - pi / 2), (empty,))]
            kept.append((CXGate(), (empty, filled)))
            del bits[filled], bits[empty]
        else:
            kept += [*((XGate(), (qubit,)) for qubit in known if bits.pop(qubit)), (gate, qubits)]
    return kept + [(XGate(), (qubit,)) for qubit, bit in bits.items() if bit]


def _leaves_basis_state(hop: Any, first: int | None, second: int | None) -> bool:
    return first == second or (not hop.is_parameterized() and abs(sin(hop.params[0])) < ZERO)


def with_merged_interactions(steps: Iterable[Step]) -> list[Step]:
    """Each interaction joined to a hop or a swap of the same two qubits, so that both take three gates.

    An interaction commutes with those, and with all phases and interactions on its way there.
    """
    # Each entry is a gate, its qubits, and the angles of the interactions that have joined it.
    entries: list[tuple[Any, tuple[int, ...], list[Any]]] = []
    # For each qubit: its last gate that is not diagonal, and the interactions that it has had since.
    latest: dict[int, int] = {}
    waiting: dict[int, dict[int, int]] = {}
    moved = set()
    for gate, qubits in steps:
        angles = []
        if gate.name == INTERACTION:
            a, b = qubits
            index = latest.get(a, -1)
            if index >= 0 and index == latest.get(b) and entries[index][0].name in (HOP, "swap"):
                entries[index][2].append(gate.params[0])
                continue
            waiting.setdefault(a, {})[b] = waiting.setdefault(b, {})[a] = len(entries)
        elif gate.name != PHASE:
            if gate.name in (HOP, "swap"):
                a, b = qubits
                if (index := waiting.get(a, {}).get(b, -1)) >= 0 and index == waiting.get(b, {}).get(a):
                    angles = [entries[index][0].params[0]]
                    moved.add(index)
            for qubit in qubits:
                latest[qubit], waiting[qubit] = len(entries), {}
        entries.append((gate, qubits, angles))
    return [step for index, entry in enumerate(entries) if index not in moved for step in _joined(*entry)]


def _joined(gate: Any, qubits: tuple[int, ...], angles: list[Any]) -> Iterator[Step]:
    if gate.name == INTERACTION and gate.params[0] == pi:
        gate = CZGate()
    if not angles:
        yield gate, qubits
    elif not (interaction := CPhaseGate(sum(angles))).is_parameterized() and not gate.is_parameterized():
        # Qiskit synthesises such a pair itself, with even fewer gates at special angles.
        yield from ((gate, qubits), (interaction, qubits))
    elif gate.name == "swap":
        hop, *phases = fermionic_swap(*qubits)
        yield from (*_in_three_gates(hop[0], sum(angles) + pi, *qubits), *phases)
    else:
        yield from _in_three_gates(gate, sum(angles), *qubits)


def _in_three_gates(hop: Any, interaction: Any, a: int, b: int) -> list[Step]:
    """A hop and an interaction: up to turns about Z, they are exp(−iθ(XX + YY)/4 + iφ ZZ/4)."""
    angle, phase = hop.params
    return [
        (RZGate(phase), (a,)),
        (RZGate(-pi / 2), (b,)),
        (CXGate(), (b, a)),
        (RZGate(pi / 2 - interaction / 2), (a,)),
        (RYGate(-angle / 2 - pi / 2), (b,)),
        (CXGate(), (a, b)),
        (RYGate(pi / 2 + angle / 2), (b,)),
        (CXGate(), (b, a)),
        (RZGate(pi / 2 - phase + interaction / 2), (a,)),
        (RZGate(interaction / 2), (b,)),
    ]
