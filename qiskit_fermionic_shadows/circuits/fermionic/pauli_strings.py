"""Reading a circuit as rotations about Pauli strings, however far its evolutions have been decomposed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import pi
from typing import Any, TypeAlias

from qiskit.circuit import Gate, ParameterExpression

from ..variants.steps import Step, steps_of
from .hops import ZERO

# The string i^k X^x Z^z, as k and two bit masks.
_String: TypeAlias = tuple[int, int, int]

_AXES = {"rx": "X", "ry": "Y", "rz": "Z", "p": "Z"}
# The turns of the gates that evolutions are made of, which saves asking for their definitions.
_TURNS = {
    "h": (("Z", pi), ("Y", pi / 2)),
    "s": (("Z", pi / 2),),
    "sdg": (("Z", -pi / 2),),
    "sx": (("X", pi / 2),),
    "sxdg": (("X", -pi / 2),),
}


def as_pauli_rotations(
    steps: Iterable[Step], width: int
) -> tuple[set[int], list[tuple[int, int, Any]]] | None:
    """The same state as X gates on some qubits, and then rotations exp(−iθP/2), each as ``(x, z, θ)``.

    The bit masks x and z give P, with a Y where both are set. The result is None unless all steps are gates,
    and the Clifford gates among them add up to a Pauli string.
    """
    # What X and Z on each qubit are when taken back through the Clifford gates so far.
    xs, zs = [(0, 1 << q, 0) for q in range(width)], [(0, 0, 1 << q) for q in range(width)]
    rotations: list[tuple[_String, Any]] = []
    for axis, angle, qubits in _turns(steps):
        if axis is None:
            return None
        q = qubits[0]
        if axis == "CX":
            xs[q], zs[qubits[1]] = _times(xs[q], xs[qubits[1]]), _times(zs[q], zs[qubits[1]])
            continue
        string = xs[q] if axis == "X" else zs[q] if axis == "Z" else _times(xs[q], zs[q], 1)
        if (
            isinstance(angle, ParameterExpression)
            or abs((quarters := 2 * angle / pi) - round(quarters)) > ZERO
        ):
            rotations.append((string, angle))
            continue
        for _ in range(round(quarters) % 4):
            xs[q] = xs[q] if axis == "X" else _times(string, xs[q], 1)
            zs[q] = zs[q] if axis == "Z" else _times(string, zs[q], 1)
    if any(xs[q][1:] != (1 << q, 0) or zs[q][1:] != (0, 1 << q) for q in range(width)):
        return None
    # That last Pauli string moves to the front, and reverses the rotations that it does not commute with.
    flipped, phased = (sum(1 << q for q in range(width) if images[q][0]) for images in (zs, xs))
    moved = []
    for (k, x, z), angle in rotations:
        signs = (k - (x & z).bit_count()) // 2 + (z & flipped).bit_count() + (x & phased).bit_count()
        moved.append((x, z, -angle if signs % 2 else angle))
    return {q for q in range(width) if flipped >> q & 1}, moved


def _times(first: _String, second: _String, power: int = 0) -> _String:
    """The product of two strings and of i to this power."""
    power += first[0] + second[0] + 2 * (first[2] & second[1]).bit_count()
    return power % 4, first[1] ^ second[1], first[2] ^ second[2]


def _turns(steps: Iterable[Step]) -> Iterator[tuple[str | None, Any, tuple[int, ...]]]:
    """The gates as CX gates and turns about X, Y or Z, each with its angle. Any other step comes as None."""
    for gate, qubits in steps:
        if (name := gate.name) == "cx":
            yield "CX", None, qubits
        elif name in _AXES:
            yield _AXES[name], gate.params[0], qubits
        elif name in _TURNS or name == "u":
            turns = _TURNS.get(name) or zip("ZYZ", [gate.params[i] for i in (2, 0, 1)], strict=True)
            yield from ((axis, angle, qubits) for axis, angle in turns)
        elif isinstance(gate, Gate) and name != "unitary" and gate.definition is not None:
            inside = steps_of(gate.definition)
            yield from _turns((part, tuple(qubits[q] for q in at)) for part, at in inside)
        else:
            yield None, None, qubits
