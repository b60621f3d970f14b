"""Symmetric block-diagonal matrices, and the compiled linear algebra on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, offsets_of
from ..._base.compiled import float_kernel


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """Block b spans rows ``offsets[b]`` to ``offsets[b + 1]``; ``data`` holds the blocks in turn."""

    offsets: Array
    data: Array

    @classmethod
    def zeros(cls, offsets: Array) -> BlockDiagonal:
        return cls(offsets, np.zeros(np.sum(np.diff(offsets) ** 2)))

    @classmethod
    def of(cls, matrices: Sequence[Array]) -> BlockDiagonal:
        return cls(
            offsets_of(np.array([len(m) for m in matrices])), np.concatenate([m.ravel() for m in matrices])
        )

    @cached_property
    def starts(self) -> Array:
        """Where each block's data start."""
        return offsets_of(np.diff(self.offsets) ** 2)

    def __getitem__(self, block: int) -> Array:
        size = self.offsets[block + 1] - self.offsets[block]
        return self.data[self.starts[block] : self.starts[block + 1]].reshape(size, size)

    def times(self, vectors: Array) -> Array:
        """The product with each row of ``vectors``."""
        return _times(self.offsets, self.starts, self.data, np.ascontiguousarray(vectors))

    def plus_diagonal(self, diagonal: Array) -> BlockDiagonal:
        data = self.data.copy()
        sizes = np.diff(self.offsets)
        within = np.arange(self.offsets[-1]) - np.repeat(self.offsets[:-1], sizes)
        data[np.repeat(self.starts[:-1], sizes) + within * np.repeat(sizes + 1, sizes)] += diagonal
        return BlockDiagonal(self.offsets, data)

    def factor(self) -> BlockDiagonal:
        """The Cholesky factors, for `solve`. Directions in which a block is singular are solved as zero."""
        return BlockDiagonal(self.offsets, _factor(self.offsets, self.starts, self.data))

    def solve(self, vectors: Array) -> Array:
        """For Cholesky factors, the product of the inverse matrix with each row of ``vectors``."""
        return _solve(self.offsets, self.starts, self.data, np.ascontiguousarray(vectors))

    def inverse(self) -> BlockDiagonal:
        return BlockDiagonal(self.offsets, _inverse(self.offsets, self.starts, self.factor().data))

    def gather(self, offsets: Array, rows: Array) -> BlockDiagonal:
        """The submatrices on runs of ``rows``, each run lying within one of these blocks."""
        result = BlockDiagonal.zeros(offsets)
        scales = np.ones(len(offsets) - 1)
        _exchange(*self._places(offsets, rows), self.data, offsets, result.starts, result.data, scales, False)
        return result

    def add(self, parts: BlockDiagonal, rows: Array, scales: Array) -> None:
        """Add each of ``parts``, scaled, where `gather` would have taken it from."""
        _exchange(
            *self._places(parts.offsets, rows),
            self.data,
            parts.offsets,
            parts.starts,
            parts.data,
            scales,
            True,
        )

    def _places(self, offsets: Array, rows: Array) -> tuple[Array, Array, Array, Array]:
        return (
            rows,
            np.searchsorted(self.offsets, rows[offsets[:-1]], side="right") - 1,
            self.offsets,
            self.starts,
        )


@float_kernel
def _dot(left: Array, i: int, right: Array, j: int, count: int) -> float:
    total = 0.0
    for k in range(np.uint64(count)):
        total += left[np.uint64(i) + k] * right[np.uint64(j) + k]
    return total


@float_kernel
def _times(offsets: Array, starts: Array, data: Array, vectors: Array) -> Array:
    result = np.empty_like(vectors)
    for o in range(len(vectors)):
        vector = vectors[o]
        for b in range(len(offsets) - 1):
            size = offsets[b + 1] - offsets[b]
            for i in range(size):
                result[o, offsets[b] + i] = _dot(data, starts[b] + i * size, vector, offsets[b], size)
    return result


@float_kernel
def _factor(offsets: Array, starts: Array, data: Array) -> Array:
    """Lower triangles, with the reciprocals of the pivots on the diagonal."""
    lower = data.copy()
    for b in range(len(offsets) - 1):
        size, start = offsets[b + 1] - offsets[b], starts[b]
        for i in range(size):
            row = start + i * size
            for j in range(i):
                above = start + j * size
                lower[row + j] = (lower[row + j] - _dot(lower, row, lower, above, j)) * lower[above + j]
            pivot = lower[row + i] - _dot(lower, row, lower, row, i)
            lower[row + i] = 1 / np.sqrt(pivot) if pivot > 1e-14 * lower[row + i] else 0.0
    return lower


@float_kernel
def _substitute(lower: Array, start: int, size: int, vector: Array, offset: int) -> None:
    for i in range(size):
        row = start + i * size
        vector[offset + i] = (vector[offset + i] - _dot(lower, row, vector, offset, i)) * lower[row + i]
    for i in range(size - 1, -1, -1):
        row = start + i * size
        value = vector[offset + i] = vector[offset + i] * lower[row + i]
        for k in range(np.uint64(i)):
            vector[np.uint64(offset) + k] -= value * lower[np.uint64(row) + k]


@float_kernel
def _solve(offsets: Array, starts: Array, lower: Array, vectors: Array) -> Array:
    result = vectors.copy()
    for o in range(len(vectors)):
        vector = result[o]
        for b in range(len(offsets) - 1):
            _substitute(lower, starts[b], offsets[b + 1] - offsets[b], vector, offsets[b])
    return result


@float_kernel
def _inverse(offsets: Array, starts: Array, lower: Array) -> Array:
    result = np.zeros_like(lower)
    for b in range(len(offsets) - 1):
        size = offsets[b + 1] - offsets[b]
        for i in range(size):
            result[starts[b] + i * size + i] = 1
            _substitute(lower, starts[b], size, result, starts[b] + i * size)
    return result


@float_kernel
def _exchange(
    rows: Array,
    homes: Array,
    whole_offsets: Array,
    whole_starts: Array,
    whole: Array,
    offsets: Array,
    starts: Array,
    parts: Array,
    scales: Array,
    adding: bool,
) -> None:
    for b in range(len(homes)):
        if scales[b] == 0:
            continue
        first, size = np.uint64(offsets[b]), offsets[b + 1] - offsets[b]
        base, width = whole_offsets[homes[b]], whole_offsets[homes[b] + 1] - whole_offsets[homes[b]]
        for i in range(size):
            row = whole_starts[homes[b]] + (rows[offsets[b] + i] - base) * width - base
            own = np.uint64(starts[b] + i * size)
            for j in range(np.uint64(size)):
                place = np.uint64(row + rows[first + j])
                if adding:
                    whole[place] += scales[b] * parts[own + j]
                else:
                    parts[own + j] = whole[place]
