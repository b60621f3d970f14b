"""The covariances of all operators of a space, on a guessed state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ...._base.arrays import Array
from .determinants import Action, Guess, positions


@dataclass(frozen=True, eq=False)
class Covariance:
    """The variance of the operator with coordinates f is |``images`` f|² + f · ``rest`` f.

    That is |(F − ⟨F⟩) ψ|². A row of ``images`` is the amplitude of one determinant in that vector. Only the
    largest have a row: on the others, what arrives from different determinants of ψ is added up without
    interference, which makes ``rest`` sparse. The operator's mean is ``means`` · f.
    """

    images: Array
    rest: csr_array
    means: Array

    @classmethod
    def of(cls, guess: Guess, action: Action, size: int, most_rows: int) -> Covariance:
        """For the ``action`` of a space with ``size`` coordinates."""
        sources, moves, values = action.elements(guess.determinants)
        values = values * guess.amplitudes[sources]
        operators, targets = action.operators[moves], action.targets(guess.determinants[sources], moves)
        if guess.is_coherent:
            reached, rows = np.unique(targets, return_inverse=True)
            sizes = np.bincount(rows, np.abs(values) ** 2)
            kept = np.union1d(guess.determinants, reached[np.argsort(-sizes, kind="stable")[:most_rows]])
            rows, own = positions(kept, reached)[rows], positions(kept, guess.determinants)
        else:
            kept, own = guess.determinants, np.arange(len(guess.determinants))
            rows = np.where(targets == kept[sources], sources, -1)
        inside = rows >= 0
        images = csr_array((values[inside], (rows[inside], operators[inside])), (len(kept), size)).toarray()
        means = (guess.amplitudes.conj() @ images[own]).real
        images[own] -= np.outer(guess.amplitudes, means)
        if np.iscomplexobj(images):
            images = np.concatenate([images.real, images.imag])
        paths = sources[~inside] * len(action.flips) + action.families[moves[~inside]]
        shape = (len(guess.determinants) * len(action.flips), size)
        apart = csr_array((values[~inside], (paths, operators[~inside])), shape)
        rest = csr_array((apart.conj().T @ apart).real)
        if not guess.is_coherent:
            diagonal = csr_array(images)
            return cls(images[:0], rest + diagonal.T @ diagonal, means)
        if len(images) > size:
            images = np.asarray(np.linalg.qr(images, mode="r"))
        return cls(images.astype(np.float32), rest, means)

    def times(self, operators: Array) -> Array:
        """The covariance matrix times columns of coordinates."""
        if not len(self.images):
            return np.asarray(self.rest @ operators)
        coherent = self.images.T @ (self.images @ operators.astype(np.float32))
        return np.asarray(self.rest @ operators + coherent)

    def among(self, operators: Array) -> Array:
        """The covariances of the operators in these columns."""
        images = (self.images @ operators.astype(np.float32)).astype(float)
        return np.asarray(images.T @ images + (operators.T @ (self.rest @ operators) if self.rest.nnz else 0))
