"""An orbital rotation as Givens rotations in a fixed pattern, whose angles can then reach any other.

A compiler leaves out the rotations by zero. An ansatz needs those too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import rq

from .._base.arrays import Array

# An entry below this is a rounding error, whose phase means nothing.
_ZERO = 1e-13


class Givens(NamedTuple):
    """``XXPlusYYGate(theta, beta)`` on ``mode`` and the mode after it."""

    mode: int
    theta: float
    beta: float

    @property
    def matrix(self) -> Array:
        """What it does to one particle in the two modes."""
        cos, sin = np.cos(self.theta / 2), -1j * np.sin(self.theta / 2)
        return np.array([[cos, sin * np.exp(-1j * self.beta)], [sin * np.exp(1j * self.beta), cos]])

    @property
    def inverse(self) -> Givens:
        return self._replace(theta=-self.theta)


def brickwork(orbitals: Array) -> tuple[list[Givens], Array]:
    """The m (m − 1) / 2 rotations, in m layers, and then the m phases that make this unitary matrix.

    As in the scheme of Clements et al., diagonals are cleared from the right and from the left in turn.
    """
    rest, size = orbitals.astype(complex), len(orbitals)
    first, last = list[Givens](), list[Givens]()
    for diagonal in range(size - 1):
        for j in range(diagonal + 1):
            if diagonal % 2:
                last.insert(0, _clear(rest, size - 2 - diagonal + j, j).inverse)
            else:
                mode, row = diagonal - j, rest[size - 1 - j]
                # Transposed and read backwards, a rotation is the same, so it clears a row's first entry too.
                first.append(gate := _clearing(mode, row[mode + 1], row[mode]).inverse)
                rest[:, mode : mode + 2] = rest[:, mode : mode + 2] @ gate.inverse.matrix
    phases = np.angle(rest.diagonal())
    return first + _before(phases, last), phases


def from_determinant(orbitals: Array, filled: int) -> tuple[list[Givens], list[Givens], Array]:
    """The same for a state whose first modes are filled, with as many idle rotations as can be.

    Returns:
        The rotations among the filled and among the empty modes, which do nothing to that state; the
        filled × empty others; and the phases.
    """
    size, rest = len(orbitals), orbitals.astype(complex)
    if filled in (0, size):
        gates, phases = brickwork(orbitals)
        return gates, [], phases
    # Mixing the filled orbitals makes a corner of their columns zero, and that saves its rotations.
    both = np.hstack([rest[:, :filled] @ rq(rest[-filled:, :filled])[1].conj().T, rest])
    clearing = [
        _clear(both, mode, column)
        for column in range(filled)
        for mode in reversed(range(column, size - filled + column))
    ]
    rest = both[:, filled:]
    (lower, of_lower), (upper, of_upper) = (
        brickwork(rest[:filled, :filled]),
        brickwork(rest[filled:, filled:]),
    )
    phases = np.concatenate([of_lower, of_upper])
    idle = lower + [gate._replace(mode=gate.mode + filled) for gate in upper]
    return idle, _before(phases, [gate.inverse for gate in reversed(clearing)]), phases


def _clearing(mode: int, kept: complex, cleared: complex) -> Givens:
    """The rotation that takes the column (kept, cleared) to one whose second entry is zero."""
    turn = np.angle(cleared * np.conj(kept)) if min(abs(kept), abs(cleared)) > _ZERO else 0.0
    theta = 2 * float(np.arctan2(abs(cleared), abs(kept))) if abs(cleared) > _ZERO else 0.0
    return Givens(mode, theta, float(turn) - np.pi / 2)


def _clear(matrix: Array, mode: int, column: int) -> Givens:
    """Make the entry below ``matrix[mode, column]`` zero, in place, by a rotation of the two rows."""
    gate = _clearing(mode, *matrix[mode : mode + 2, column])
    matrix[mode : mode + 2] = gate.matrix @ matrix[mode : mode + 2]
    return gate


def _before(phases: Array, gates: list[Givens]) -> list[Givens]:
    """Rotations that follow some phases, as they are if they come first."""
    return [gate._replace(beta=gate.beta + phases[gate.mode] - phases[gate.mode + 1]) for gate in gates]
