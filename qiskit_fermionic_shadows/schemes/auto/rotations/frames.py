"""Between the weights of rotated settings and the coordinates of the operators that they measure."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...._base.arrays import Array
from ....data.settings import OrbitalRotations
from .space import Space

# The coordinates of the readings are kept if they have no more entries than this, as at 16 modes.
_MOST_KEPT = 2**22
# Settings are worked on together for as long as their squares have this many entries, and stay in the cache.
_CACHED = 2**20


class Frames:
    """Rotations, with shape (settings, orbitals, orbitals). The readings of each are orthonormal operators.

    Weights have shape (settings, readings). If X holds the projectors on a setting's orbitals as columns, and
    W its weights of pairs, its fragment's two-body part is X W Xᵀ. So no large matrix is ever needed.

    All arithmetic is in the precision of the rotations. Arguments should have it too.
    """

    def __init__(self, space: Space, rotations: Array):
        self.space, self.rotations = space, rotations
        self._projectors = np.ascontiguousarray(space.outer(rotations, rotations))
        # Products of stacked matrices are much slower with a transposed view.
        self._transposed = np.ascontiguousarray(self._projectors.transpose(0, 2, 1))
        self._count, self._maps = self._projectors.shape[1], space.maps(self._projectors.dtype)

    def __len__(self) -> int:
        return len(self.rotations)

    @cached_property
    def rough(self) -> Frames:
        """The same in single precision, which is twice as fast, for work that needs only a few digits."""
        return Frames(self.space, self.rotations.astype(self.space.number_type(np.float32)))

    def settings(self) -> OrbitalRotations:
        """All but the first, which is the identity, as rotations of the modes."""
        return OrbitalRotations(self.space.whole(self.rotations[1:]))

    @cached_property
    def _side_by_side(self) -> Array:
        return np.ascontiguousarray(self._transposed.reshape(-1, self._count).T)

    def _singles(self, weights: Array) -> Array:
        return np.asarray(weights[:, None, : self.space.num_orbitals] @ self._transposed)[:, 0]

    def fragments(self, weights: Array) -> Array:
        """The coordinates of each setting's fragment, with shape (coordinates, settings)."""
        halves = self.space.matrices(weights) @ self._transposed[:, None]
        result = np.empty((self.space.size, len(self)), dtype=halves.dtype)
        result[: self._count] = self._singles(weights).T
        step = max(_CACHED // (self.space.num_channels * self._count**2), 16)
        for run in (slice(start, start + step) for start in range(0, len(self), step)):
            squares = self._projectors[run, None] @ halves[run]
            result[self._count :, run] = self._maps.from_symmetric @ squares.reshape(len(squares), -1).T
        return result

    def total(self, weights: Array) -> Array:
        """The coordinates of sums of fragments, for weights with shape (sums, settings, readings)."""
        count, k = len(weights), self.space.num_orbitals
        matrices = self.space.matrices(weights.reshape(count * len(self), -1))
        halves = matrices.reshape(count, len(self), -1, k, k).transpose(0, 2, 1, 3, 4) @ self._transposed
        squares = self._side_by_side @ halves.reshape(-1, len(self) * k, self._count)
        singles = weights[:, :, :k].reshape(count, -1) @ self._side_by_side.T
        return np.hstack([singles, (self._maps.from_symmetric @ squares.reshape(count, -1).T).T])

    def overlaps(self, operators: Array) -> Array:
        """The transpose of `total`: the inner product of the operator in each row with every reading."""
        count, k, stacked = self._count, self.space.num_orbitals, self._transposed.reshape(-1, self._count)
        squares = np.ascontiguousarray((self._maps.to_symmetric @ operators[:, count:].T).T)
        halves = (stacked @ squares.reshape(-1, count, count)).reshape(
            len(operators), -1, len(self), k, count
        )
        matrices = (halves @ self._projectors).transpose(0, 2, 1, 3, 4)
        singles = (operators[:, :count] @ self._side_by_side).reshape(-1, k)
        found = self.space.from_matrices(singles, matrices.reshape(len(singles), -1))
        return found.reshape(len(operators), len(self), -1)

    def gradients(self, weights: Array, slopes: Array) -> tuple[Array, Array]:
        """The gradients, in weights and in angles, of a function with these slopes in `fragments`."""
        space, x, count, k = self.space, self._projectors, self._count, self.space.num_orbitals
        singles = np.ascontiguousarray(slopes[:count].T)[:, None]
        squares = np.ascontiguousarray((self._maps.to_symmetric @ slopes[count:]).T)
        halves = self._transposed[:, None] @ squares.reshape(len(self), -1, count, count)
        by_weights = space.from_matrices((singles @ x)[:, 0], halves @ x[:, None])
        by_projectors = 2 * (space.matrices(weights) @ halves).sum(axis=1) + weights[:, :k, None] * singles
        matrices = (by_projectors.reshape(-1, count) @ self._maps.hermitian).reshape(-1, k, k, k)
        columns = np.ascontiguousarray(self.rotations.transpose(0, 2, 1))[..., None]
        by_turns = ((matrices @ columns)[..., 0] @ self.rotations.conj()).transpose(0, 2, 1)
        return by_weights, 2 * (by_turns.reshape(len(self), -1) @ self._maps.generators.conj().T).real

    def turned(self, angles: Array) -> Frames:
        """With each setting's orbitals turned by about these angles, one for each of the generators."""
        one = np.eye(self.space.num_orbitals, dtype=self.rotations.dtype)
        # Cayley's transform, (1 − K/2)⁻¹ (1 + K/2), is unitary for an antihermitian K.
        inverse = np.linalg.inv(one - (angles @ self._maps.generators).reshape(self.rotations.shape) / 2)
        return Frames(self.space, self.rotations @ (2 * inverse - one))

    def readings(self, setting: int) -> Array:
        """The coordinates of one setting's readings, with shape (coordinates, readings)."""
        if len(self) * self.space.size * self.space.num_readings > _MOST_KEPT:
            return self._readings(setting)
        return np.asarray(self.all_readings[setting])

    @cached_property
    def all_readings(self) -> Array:
        """Those of every setting. This is a large array, unless the space is small."""
        return np.array([self._readings(setting) for setting in range(len(self))])

    def _readings(self, setting: int) -> Array:
        space, x, k = self.space, self._projectors[setting], self.space.num_orbitals
        channel, i, j, factor = space.pairs
        result = np.zeros((space.size, space.num_readings), dtype=x.dtype)
        result[: self._count, :k] = x
        # The last channel has the pairs of the first, and perhaps those of an orbital with itself.
        last = channel == space.num_channels - 1
        left, right = x.take(i[last], axis=1) * (2 * factor[last]).astype(x.dtype), x.take(j[last], axis=1)
        outer = (left[:, None] * right).reshape(self._count**2, -1)
        result[self._count :, -outer.shape[1] :] = self._maps.channels[-1] @ outer
        if space.num_channels == 2:
            result[self._count :, k : -outer.shape[1]] = (self._maps.channels[0] @ outer)[:, (i != j)[last]]
        return result
