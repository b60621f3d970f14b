"""Between the weights of rotated settings and the coordinates of the operators that they measure."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...._base.arrays import Array
from ....measurement.settings import OrbitalRotations
from .space import Space


class Frames:
    """Rotations, with shape (settings, orbitals, orbitals). The readings of each are orthonormal operators.

    Weights have shape (settings, readings). If X holds the projectors on a setting's orbitals as columns, and
    W its weights of pairs, its fragment's two-body part is X W Xᵀ. So no large matrix is ever needed.
    """

    def __init__(self, space: Space, rotations: Array):
        self.space, self.rotations = space, rotations
        self._projectors = space.outer(rotations, rotations)
        self._count = self._projectors.shape[1]

    def __len__(self) -> int:
        return len(self.rotations)

    def settings(self) -> OrbitalRotations:
        """All but the first, which is the identity, as rotations of the modes."""
        return OrbitalRotations(self.space.whole(self.rotations[1:]))

    @cached_property
    def _side_by_side(self) -> Array:
        return np.ascontiguousarray(self._projectors.transpose(1, 0, 2)).reshape(self._count, -1)

    def _singles(self, weights: Array) -> Array:
        return np.asarray(self._projectors @ weights[:, : self.space.num_orbitals, None])[:, :, 0]

    def fragments(self, weights: Array) -> Array:
        """The coordinates of each setting's fragment, with shape (coordinates, settings)."""
        x = self._projectors[:, None]
        squares = (x @ self.space.matrices(weights) @ x.transpose(0, 1, 3, 2)).reshape(len(self), -1)
        return np.concatenate(
            [self._singles(weights).T, self.space.squares @ np.ascontiguousarray(squares.T)]
        )

    def total(self, weights: Array) -> Array:
        """The coordinates of the sum of the fragments."""
        halves = self.space.matrices(weights) @ self._projectors.transpose(0, 2, 1)[:, None]
        squares = self._side_by_side @ halves.transpose(1, 0, 2, 3).reshape(halves.shape[1], -1, self._count)
        return np.concatenate([self._singles(weights).sum(axis=0), self.space.squares @ squares.ravel()])

    def overlaps(self, operator: Array) -> Array:
        """The transpose of `total`: the inner product of one operator with every reading."""
        squares = (self.space.squares_transposed @ operator[self._count :]).reshape(
            -1, self._count, self._count
        )
        halves = (self._side_by_side.T @ squares).reshape(len(squares), len(self), -1, self._count)
        matrices = halves.transpose(1, 0, 2, 3) @ self._projectors[:, None]
        return self.space.from_matrices(operator[: self._count] @ self._projectors, matrices)

    def gradients(self, weights: Array, slopes: Array) -> tuple[Array, Array]:
        """The gradients, in weights and in rotations, of a function with these slopes in `fragments`."""
        space, x, count = self.space, self._projectors, self._count
        singles = slopes[:count].T
        squares = np.ascontiguousarray((space.squares_transposed @ slopes[count:]).T)
        halves = squares.reshape(len(self), -1, count, count) @ x[:, None]
        by_weights = space.from_matrices((singles[:, None] @ x)[:, 0], x.transpose(0, 2, 1)[:, None] @ halves)
        by_projectors = 2 * (halves @ space.matrices(weights)).sum(axis=1)
        by_projectors += singles[:, :, None] * weights[:, None, : space.num_orbitals]
        k = space.num_orbitals
        matrices = (by_projectors.transpose(0, 2, 1) @ space.hermitian.reshape(count, -1)).reshape(
            -1, k, k, k
        )
        return by_weights, 2 * np.einsum("sjpq,sqj->spj", matrices, self.rotations)

    def readings(self, setting: int) -> Array:
        """The coordinates of one setting's readings, with shape (coordinates, readings)."""
        space, x = self.space, self._projectors[setting]
        channel, i, j, factor = space.pairs
        result = np.zeros((space.size, space.num_readings))
        result[: self._count, : space.num_orbitals] = x
        for own in range(space.num_channels):
            [chosen] = np.nonzero(channel == own)
            left, right = x[:, i[chosen]] * (2 * factor[chosen]), x[:, j[chosen]]
            start = space.num_orbitals + np.sum(channel < own)
            result[self._count :, start : start + len(chosen)] = self._product(own, left, right)
        return result

    def tangents(self, setting: int, weights: Array) -> Array:
        """How one setting's fragment changes with the angle of each of the space's generators."""
        space, rotation = self.space, self.rotations[setting]
        _, i, j = np.nonzero(np.triu(space.generators))
        # Orbital j moves toward orbital i, whose projector changes by the opposite.
        moves = 2 * space.outer(rotation[:, i] * space.generators[np.arange(len(i)), i, j], rotation[:, j])
        halves = self._projectors[setting] @ space.matrices(weights[None])[0]
        squares = sum(self._product(c, moves, 2 * (half[:, j] - half[:, i])) for c, half in enumerate(halves))
        return np.concatenate([moves * (weights[j] - weights[i]), squares])

    def _product(self, channel: int, left: Array, right: Array) -> Array:
        """The coordinates of degree 4 of the product of one-body operators, column by column."""
        table = self.space.channel_squares[channel]
        outer = np.ascontiguousarray(left)[:, None] * np.ascontiguousarray(right)
        return np.asarray(table @ outer.reshape(table.shape[1], -1))
