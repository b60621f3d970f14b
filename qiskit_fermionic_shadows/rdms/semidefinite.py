"""The nearest vector that obeys linear equations and keeps some matrices positive semidefinite.

This is the alternating direction method of multipliers, as a fixed-point iteration with Anderson
acceleration. Each step costs one sparse solve and the eigenvalues of each diagonal block.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._base.arrays import Array, offsets_of
from .._base.progress import stage
from .._base.warning_kinds import AccuracyWarning

# The weight of the constraints against the distance. It changes the number of steps, and not the result.
_PENALTY = 10.0
# An iteration that has not settled by then ends with a warning.
_MAX_STEPS = 3000
# The earlier steps that Anderson acceleration combines. Each is kept in memory twice.
_MEMORY = 12
# The iteration ends when a step is this small, relative to the distance from the target.
_TOLERANCE = 1e-5


class Affine(NamedTuple):
    """The map x ↦ matrix @ x + offset, with real coefficients."""

    matrix: csr_array
    offset: Array

    def at(self, x: Array) -> Array:
        result: Array = self.matrix @ x + self.offset
        return result

    def rows(self, chosen: Array) -> Affine:
        return Affine(self.matrix[chosen], self.offset[chosen])


def stacked(maps: list[Affine]) -> Affine:
    """One map that gives the values of all, end to end."""
    return Affine(
        csr_array(vstack([m.matrix for m in maps], format="csr")), np.concatenate([m.offset for m in maps])
    )


@stage("Finding the nearest physical RDM")
def nearest_feasible(target: Array, equations: Affine, matrices: list[Affine], centre: Array) -> Array:
    """The x nearest to ``target`` where ``equations`` vanish and each flattened Hermitian matrix is ⪰ 0.

    ``centre`` is feasible, and its matrices have only the null vectors that the equations force on all.
    """
    blocks = [block for matrix in matrices for block in _diagonal_blocks(matrix)]
    cone, sizes = stacked(blocks), [isqrt(len(block.offset)) for block in blocks]
    ends, adjoint = offsets_of(np.array(sizes) ** 2), csr_array(_PENALTY * cone.matrix.T)
    # The small corner lets the equations be redundant.
    corner = -1e-11 * eye_array(len(equations.offset))
    normal = eye_array(len(target)) + adjoint @ cone.matrix
    factors = splu(
        block_array([[normal, equations.matrix.T], [equations.matrix, corner]], format="csc"), "MMD_AT_PLUS_A"
    )

    def squares(flat: Array) -> list[Array]:
        return [flat[a:b].reshape(size, size) for a, b, size in zip(ends, ends[1:], sizes, strict=False)]

    def step(point: Array) -> tuple[Array, Array]:
        positive = np.concatenate([_positive_part(square).ravel() for square in squares(point)])
        right = np.concatenate([target + adjoint @ (2 * positive - point - cone.offset), -equations.offset])
        x = factors.solve(right.view(float).reshape(len(right), -1))
        x = np.ascontiguousarray(x).view(target.dtype).ravel()[: len(target)]
        return x, cone.at(x) - positive

    x = _fixed_point(step, cone.at(target), target)
    # What negative eigenvalues are left go away with the least admixture of the centre.
    share = 0.0
    for found, central in zip(squares(cone.at(x)), squares(cone.at(centre)), strict=True):
        spectrum, deficit = np.linalg.eigvalsh(central), -np.linalg.eigvalsh(found)[0]
        if deficit > 0 and spectrum[-1] > 1e-9:
            share = max(share, deficit / (deficit + spectrum[spectrum > 1e-9][0]))
    result: Array = x + share * (centre - x)
    return result


def _diagonal_blocks(matrix: Affine) -> list[Affine]:
    size = isqrt(len(matrix.offset))
    filled = (abs(matrix.matrix).sum(axis=1) + abs(matrix.offset)).reshape(size, size) > 0
    count, labels = connected_components(csr_array(filled), directed=False)
    members = [np.flatnonzero(labels == label) for label in range(count)]
    return [matrix.rows((rows[:, None] * size + rows).ravel()) for rows in members]


def _positive_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = vectors[:, values > 0]
    part: Array = (kept * values[values > 0]) @ kept.conj().T
    return part


def _fixed_point(step: Callable[[Array], tuple[Array, Array]], point: Array, target: Array) -> Array:
    """The x of the point where ``step``, which gives x and the move to make, stands still."""
    x, move = step(point)
    # The last changes of the move, and of where it led, as real vectors.
    changes, arrivals = np.zeros((2, _MEMORY, len(point.view(float))))
    gram = np.zeros((_MEMORY, _MEMORY))
    for count in range(_MAX_STEPS):
        if np.linalg.norm(move) <= _TOLERANCE * np.linalg.norm(x - target) + 1e-10:
            return x
        weights = np.linalg.solve(
            gram + (1e-10 * gram.trace() + 1e-300) * np.eye(_MEMORY), changes @ move.view(float)
        )
        trial = point + move - (weights @ arrivals).view(point.dtype)
        x, next_move = step(trial)
        if np.linalg.norm(next_move) > np.linalg.norm(move):
            # A plain step never lengthens the move.
            trial = point + move
            x, next_move = step(trial)
        slot = count % _MEMORY
        changes[slot] = (next_move - move).view(float)
        arrivals[slot] = (trial + next_move - point - move).view(float)
        gram[slot] = gram[:, slot] = changes @ changes[slot]
        point, move = trial, next_move
    if np.linalg.norm(move) > 100 * _TOLERANCE * np.linalg.norm(x - target):
        warnings.warn(
            "The search for an RDM did not converge. It is physical, but not the nearest.",
            AccuracyWarning,
            stacklevel=2,
        )
    return x
