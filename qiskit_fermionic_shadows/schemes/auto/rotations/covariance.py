"""The covariances of all operators of a space, on a state of a few hundred determinants."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...._base.arrays import Array
from .ci_state import Action, CIState, positions

# A matrix is kept sparse if less than this part of it is filled.
_SPARSE = 0.04
# Looking for blocks pays only in a matrix with this many entries.
_LEAST_TO_SPLIT = 50_000


@dataclass(frozen=True, eq=False)
class _SymmetryBlock:
    """The covariances of some ``coordinates``, as ``factors`` to apply in turn: Jᵀ J alone, or J and Jᵀ."""

    coordinates: Array | slice
    factors: tuple[Array | csr_array, ...]

    @classmethod
    def of(cls, coordinates: Array | slice, images: Array) -> _SymmetryBlock:
        """In the form that is quicker to apply."""
        is_wide = images.shape[1] > 2 * len(images)
        return cls(coordinates, (images, images.T) if is_wide else (images.T @ images,))


@dataclass(frozen=True, eq=False)
class Covariance:
    """The variance of the operator with coordinates f is |J f|² + f · ``rest`` f, in single precision.

    That is |(F − ⟨F⟩) ψ|². A row of J is the amplitude of one determinant in that vector. Only the largest
    have a row: on the others, what arrives from different determinants of ψ is added up without
    interference, which makes ``rest`` sparse. The operator's mean is ``means`` · f.

    The state's symmetries split Jᵀ J into ``blocks``.
    """

    blocks: list[_SymmetryBlock]
    rest: csr_array
    means: Array

    @classmethod
    def of(cls, state: CIState, action: Action, size: int, most_rows: int) -> Covariance:
        """For the ``action`` of a space with ``size`` coordinates."""
        sources, moves, values = action.elements(state.determinants)
        values = values * state.amplitudes[sources]
        operators, targets = action.operators[moves], action.targets(state.determinants[sources], moves)
        if state.is_coherent:
            reached, rows = np.unique(targets, return_inverse=True)
            sizes = np.bincount(rows, np.abs(values) ** 2)
            kept = np.union1d(state.determinants, reached[np.argsort(-sizes, kind="stable")[:most_rows]])
            rows, occupied_rows = positions(kept, reached)[rows], positions(kept, state.determinants)
        else:
            kept, occupied_rows = state.determinants, np.arange(len(state.determinants))
            rows = np.where(targets == kept[sources], sources, -1)
        inside = rows >= 0
        images = np.zeros((len(kept), size), dtype=values.dtype)
        np.add.at(images.ravel(), rows[inside] * size + operators[inside], values[inside])
        means = (state.amplitudes.conj() @ images[occupied_rows]).real
        images[occupied_rows] -= np.outer(state.amplitudes, means)
        if np.iscomplexobj(images):
            images = np.concatenate([images.real, images.imag])
        paths = sources[~inside] * len(action.flips) + action.families[moves[~inside]]
        shape = (len(state.determinants) * len(action.flips), size)
        apart = csr_array((values[~inside], (paths, operators[~inside])), shape)
        rest = csr_array((apart.conj().T @ apart).real)
        if not state.is_coherent:
            diagonal = csr_array(images)
            return cls([], (rest + diagonal.T @ diagonal).astype(np.float32), means)
        return cls(_blocks(images.astype(np.float32)), rest.astype(np.float32), means)

    @cached_property
    def _used_rest(self) -> tuple[Array, csr_array]:
        used = np.flatnonzero(np.diff(self.rest.indptr))
        return used, self.rest[used]

    def times(self, operators: Array) -> Array:
        """The covariance matrix times columns of coordinates."""
        operators = operators.astype(np.float32, copy=False)
        result: Array = self.rest @ operators if self.rest.nnz else np.zeros_like(operators)
        for block in self.blocks:
            part = operators[block.coordinates]
            for factor in block.factors:
                part = factor @ part
            result[block.coordinates] += part
        return result

    def variances(self, operators: Array) -> Array:
        """Those of the operators in these columns."""
        return np.asarray(np.maximum(np.einsum("cs,cs->s", operators, self.times(operators), dtype=float), 0))

    def among(self, operators: Array) -> Array:
        """The covariances of the operators in these columns."""
        operators = operators.astype(np.float32, copy=False)
        used, rest = self._used_rest
        result: Array = (operators[used].T @ (rest @ operators)).astype(float)
        for block in self.blocks:
            part = operators[block.coordinates]
            images = block.factors[0] @ part
            result += (part if len(block.factors) == 1 else images).T @ images
        return np.asarray((result + result.T) / 2)


def _blocks(images: Array) -> list[_SymmetryBlock]:
    """The blocks of Jᵀ J, for the matrix J of the ``images``."""
    if images.size < _LEAST_TO_SPLIT:
        return [_SymmetryBlock.of(slice(None), images)]
    is_entry = images != 0
    if np.count_nonzero(is_entry) < _SPARSE * images.size:
        sparse = csr_array(images)
        return [_SymmetryBlock(slice(None), (sparse, csr_array(sparse.T)))]
    blocks, left = [], is_entry.any(axis=1)
    while left.any():
        # Symmetries are few, and so are the steps that it takes to gather all the rows of one.
        rows, found = np.zeros_like(left), np.arange(len(left)) == left.argmax()
        while not np.array_equal(rows, found):
            rows, columns = found, is_entry[found].any(axis=0)
            found = (is_entry & columns).any(axis=1)
        blocks.append(_SymmetryBlock.of(np.flatnonzero(columns), images[rows][:, columns]))
        left &= ~rows
    return blocks
