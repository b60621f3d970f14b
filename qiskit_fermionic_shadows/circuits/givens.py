"""Orbital rotations as networks of Givens rotations between neighbouring modes."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._base.arrays import Array
from ..algebra import majorana
from ..algebra.encoding import Encoding
from .gates import CX, RXX, RZ, SDG, H, S

# An entry or an angle below this is a rounding error, and gets no gate.
_ZERO = 1e-13


def givens_network(orbitals: Array) -> tuple[Array, Array]:
    """Gates and angles that move the orbital Σ_p orbitals[p, j] a†_p to qubit j, under Jordan-Wigner.

    There are at most n layers of rotations, each with two two-qubit gates.
    """
    gates: list[tuple[int, int, int]] = []
    angles: list[float] = []
    # Between two RXX(π/2), Z rotations act as those about YX and XY. An added π undoes the first RXX, and
    # leaves a Z on qubit a.
    for a, phase, angle in _rotations(orbitals, left_behind=math.pi):
        b = a + 1
        gates += [(RZ, a, a), (RXX, a, b), (RZ, a, a), (RZ, b, b), (RXX, a, b)]
        angles += [phase, 0, math.pi + angle, -angle, 0]
    return np.array(gates, dtype=np.int16).reshape(-1, 3), np.array(angles, dtype=float)


def pauli_rotation_network(orbitals: Array, encoding: Encoding) -> tuple[Array, Array]:
    """Gates and angles that move each orbital to its mode, under any encoding whose symmetries they keep."""
    pairs, turns = [], []
    for a, phase, angle in _rotations(orbitals, left_behind=0):
        # a†_a a_b − a†_b a_a = (γ[2a] γ[2b] + γ[2a+1] γ[2b+1]) / 2
        pairs += [(2 * a, 2 * a + 1), (2 * a, 2 * a + 2), (2 * a + 1, 2 * a + 3)]
        turns += [phase, -angle, -angle]
    products = majorana.from_indices(np.reshape(pairs, (-1, 2)), encoding.num_modes)
    if encoding.breaks_symmetry(products).any():
        raise RuntimeError("An orbital rotation breaks a symmetry of the mapper. Please report this.")
    gates: list[tuple[int, int, int]] = []
    angles: list[float] = []
    for x, z, sign, turn in zip(*encoding.to_paulis(products), turns, strict=True):
        qubits = np.flatnonzero((x | z)[: encoding.num_qubits]).tolist()
        if not qubits or abs(turn) < _ZERO:
            continue
        there = [(SDG, q, q) for q in qubits if x[q] and z[q]] + [(H, q, q) for q in qubits if x[q]]
        there += [(CX, control, target) for control, target in pairwise(qubits)]
        back = [(S if code == SDG else code, first, second) for code, first, second in reversed(there)]
        gates += [*there, (RZ, qubits[-1], qubits[-1]), *back]
        angles += [0] * len(there) + [sign * turn] + [0] * len(there)
    return np.array(gates, dtype=np.int16).reshape(-1, 3), np.array(angles, dtype=float)


def _rotations(orbitals: Array, left_behind: float) -> Iterator[tuple[int, float, float]]:
    """``(a, φ, θ)``: a phase on mode a, then a rotation of modes a and a + 1 that leaves a phase on a."""
    # Each mode's phase waits here; a phase common to two modes commutes with their rotation.
    waiting = np.zeros(len(orbitals))
    for a, angle, phases in clements_steps(orbitals):
        waiting += phases
        yield a, math.remainder(waiting[a] - waiting[a + 1], math.tau), angle
        waiting[a] = waiting[a + 1] + left_behind


def clements_steps(orbitals: Array) -> list[tuple[int, float, Array]]:
    """Steps ``(a, θ, φ)`` whose product inverts the matrix, up to phases at the end.

    A step is diag(exp(iφ)), then [[cos θ, sin θ], [−sin θ, cos θ]] on modes a and a + 1. As in the scheme of
    Clements et al., the diagonals below the main one are cleared from the right and from the left in turn.
    """
    matrix, n = orbitals.astype(complex), len(orbitals)
    unit = np.eye(n)
    steps, right = [], []
    for diagonal in range(n - 1):
        for j in range(diagonal + 1):
            if diagonal % 2:
                a = n - 2 - diagonal + j
                if abs(matrix[a + 1, j]) > _ZERO:
                    angle, phase = _clearing(matrix[a, j], matrix[a + 1, j])
                    matrix[a] *= cmath.exp(1j * phase)
                    matrix[a : a + 2] = _rotation(angle) @ matrix[a : a + 2]
                    steps.append((a, angle, phase * unit[a]))
            else:
                a, row = diagonal - j, n - 1 - j
                if abs(matrix[row, a]) > _ZERO:
                    angle, phase = _clearing(matrix[row, a + 1], matrix[row, a])
                    matrix[:, a + 1] *= cmath.exp(1j * phase)
                    matrix[:, a : a + 2] = matrix[:, a : a + 2] @ _rotation(angle)
                    right.append((a, angle, phase * unit[a + 1]))
    # Now L U R = D, so the inverse of U is R D† L.
    phases = -np.angle(np.diag(matrix))
    for a, angle, after in reversed(right):
        steps.append((a, angle, phases))
        phases = after
    return steps


def _clearing(kept: complex, cleared: complex) -> tuple[float, float]:
    """The angle that rotates one entry into the other, and the phase that ``kept`` has to gain first."""
    return math.atan2(abs(cleared), abs(kept)), cmath.phase(cleared) - cmath.phase(kept)


def _rotation(angle: float) -> Array:
    return np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
