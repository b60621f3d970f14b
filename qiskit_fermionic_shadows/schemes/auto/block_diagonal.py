"""Symmetric block-diagonal matrices. Blocks of one size are worked on together."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse import csr_array

from ..._base.arrays import Array, offsets_of, runs

# Diagonals are raised by this part, which keeps a block that is singular but for rounding solvable.
_ROUNDING = 1e-14
# Blocks with this many rows are quicker one by one, as dense matrices.
_LARGE = 64


@dataclass(frozen=True, eq=False)
class Blocks:
    """Block b spans rows ``offsets[b]`` to ``offsets[b + 1]``. A matrix's data hold the blocks in turn."""

    offsets: Array

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def starts(self) -> Array:
        """Where each block's data start."""
        return offsets_of(self.sizes**2)

    @cached_property
    def widths(self) -> Array:
        """The number of entries in each row."""
        return np.repeat(self.sizes, self.sizes)

    @cached_property
    def row_starts(self) -> Array:
        """Where each row's data start."""
        return offsets_of(self.widths).astype(np.int32)

    @cached_property
    def firsts(self) -> Array:
        """The first column of each row."""
        return np.repeat(self.offsets[:-1], self.sizes)

    @cached_property
    def columns(self) -> Array:
        """The column of each entry."""
        return runs(self.firsts, self.widths).astype(np.int32)

    @cached_property
    def diagonal(self) -> Array:
        """Where each row's diagonal entry stands in the data."""
        return np.asarray(self.row_starts[:-1] + np.arange(self.offsets[-1]) - self.firsts)

    @cached_property
    def stacks(self) -> list[tuple[Array, Array]]:
        """For the blocks of each size, their rows and the starts of their data."""
        chosen = [(size, np.flatnonzero(self.sizes == size)) for size in np.unique(self.sizes) if size]
        return [
            (self.offsets[blocks, None] + np.arange(size), self.starts[blocks]) for size, blocks in chosen
        ]

    def places(self, parts: Blocks, rows: Array) -> Array:
        """Where the entries of submatrices stand. Each of ``parts`` is a run of ``rows`` within one block."""
        starts = (self.row_starts[rows] - self.firsts[rows]).astype(np.int32)
        return np.asarray(np.repeat(starts, parts.widths) + rows.astype(np.int32)[parts.columns])


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """A matrix with these ``blocks``."""

    blocks: Blocks
    data: Array

    @classmethod
    def zeros(cls, blocks: Blocks) -> BlockDiagonal:
        return cls(blocks, np.zeros(blocks.starts[-1]))

    def dense(self, start: int, stop: int) -> Array:
        """The rows and columns from ``start`` to ``stop``, which are those of whole blocks."""
        return np.asarray(self._sparse[start:stop, start:stop].toarray())

    def __getitem__(self, block: int) -> Array:
        size, starts = self.blocks.sizes[block], self.blocks.starts
        return self.data[starts[block] : starts[block + 1]].reshape(size, size)

    @cached_property
    def _sparse(self) -> csr_array:
        size = self.blocks.offsets[-1]
        return csr_array((self.data, self.blocks.columns, self.blocks.row_starts), shape=(size, size))

    def times(self, vectors: Array) -> Array:
        """The product with each row of ``vectors``."""
        if len(self.data) < _LARGE**2 * len(self.blocks.sizes):
            return np.asarray((self._sparse @ vectors.T).T)
        parts = np.split(vectors, self.blocks.offsets[1:-1], axis=-1)
        return np.concatenate([part @ self[block].T for block, part in enumerate(parts)], axis=-1)

    def plus_diagonal(self, diagonal: Array | float) -> BlockDiagonal:
        data = self.data.copy()
        data[self.blocks.diagonal] += diagonal
        return BlockDiagonal(self.blocks, data)

    def solve(self, vectors: Array) -> Array:
        """The product of the inverse with each row of ``vectors``. A row of zeros is solved as zero."""
        (data, is_used), result = self._regular(), np.empty(vectors.shape)
        vectors = vectors * is_used
        for rows, starts in self.blocks.stacks:
            stack = _windows(data, rows.shape[1])[starts]
            result.T[rows] = np.linalg.solve(stack, vectors.T[rows])
        return result

    def inverse(self) -> BlockDiagonal:
        """The matrix that `solve` multiplies by."""
        data, is_used = self._regular()
        for rows, starts in self.blocks.stacks:
            windows = _windows(data, rows.shape[1])
            if rows.shape[1] >= _LARGE:
                for start in starts:
                    windows[start] = _inverse(windows[start])
            else:
                windows[starts] = (
                    1 / windows[starts] if rows.shape[1] == 1 else np.linalg.inv(windows[starts])
                )
        data[self.blocks.diagonal[~is_used]] = 0
        return BlockDiagonal(self.blocks, data)

    def _regular(self) -> tuple[Array, Array]:
        """Data that can be inverted, and which rows are not zero."""
        data, diagonal = self.data.copy(), self.data[self.blocks.diagonal]
        is_used = diagonal > 0
        data[self.blocks.diagonal] = np.where(is_used, (1 + _ROUNDING) * diagonal, 1)
        return data, is_used


def _inverse(matrix: Array) -> Array:
    """By a Cholesky factor, which takes a third of the time, unless the matrix is not positive."""
    factor, failure = dpotrf(matrix.T, lower=True)
    if failure:
        return np.linalg.inv(matrix)
    root = dtrtri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(root.T @ root)


def _windows(data: Array, size: int) -> Array:
    """A view whose entry i is the square matrix that starts at ``data[i]``."""
    step = data.itemsize
    return np.ndarray((len(data) - size**2 + 1, size, size), data.dtype, data, 0, (step, size * step, step))
