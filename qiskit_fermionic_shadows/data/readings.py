"""Parities of measured bits, and the moments of the fragments that are made of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, as_words, offsets_of, parities
from .plan import Samples
from .settings import Matchings

# Parities are worked out about this many at a time, which stay in the cache.
_ENTRIES = 2**16


def occupations_of(samples: Sequence[Samples]) -> Array:
    """The bits of all shots of the diagonal setting."""
    rows = [
        block.bits[np.repeat(block.settings.is_diagonal(), block.shots)]
        for block in samples
        if isinstance(block.settings, Matchings)
    ]
    return np.concatenate([samples[0].bits[:0], *rows])


def joined(samples: Sequence[Samples]) -> tuple[Array, Array]:
    """The bits of all samples, and the first row of each setting."""
    shots = np.concatenate([block.shots for block in samples])
    return np.concatenate([block.bits for block in samples]), offsets_of(shots)


class FragmentMoments(NamedTuple):
    """What the shots show of each setting's fragment of each observable, in arrays of that shape.

    Attributes:
        means: The sample means.
        variances: The sample variances of one shot.
        jumps: A quarter of the fourth central moment over the second. Where rare outcomes make up the
            variance, that is the square of half the change that one of them makes.
    """

    means: Array
    variances: Array
    jumps: Array


def fragment_moments(
    samples: Sequence[Samples], offsets: Array, masks: Array, weights: Array
) -> FragmentMoments:
    """The moments of the fragments of a `Split`, from the samples of its settings."""
    bits, shot_offsets = joined(samples)
    means, variances, jumps = np.zeros((3, len(offsets) - 1, weights.shape[1]))
    words = as_words(bits)
    for s in np.flatnonzero(np.diff(shot_offsets)):
        shots, entries = words[shot_offsets[s] : shot_offsets[s + 1]], slice(offsets[s], offsets[s + 1])
        outcomes, counts = _distinct(shots)
        values = _fragments(outcomes, masks[entries], weights[entries])
        # Relative to one of them, equal values have no variance at all.
        shifts = values - values[0]
        shift = counts @ shifts / len(shots)
        squares = (shifts - shift) ** 2
        total = counts @ squares
        means[s], variances[s] = values[0] + shift, total / max(len(shots) - 1, 1)
        jumps[s] = counts @ (squares * (squares / (total + np.finfo(float).tiny))) / 4
    return FragmentMoments(means, variances, jumps)


def _distinct(words: Array) -> tuple[Array, Array]:
    """Each outcome once, and its number of shots."""
    if words.shape[1] > 1:
        return words, np.ones(len(words))
    if words.view(np.uint64).max() < len(words):
        counts = np.bincount(words[:, 0])
        return counts.nonzero()[0][:, None], counts[counts > 0].astype(float)
    outcomes, counts = np.unique(words[:, 0], return_counts=True)
    return outcomes[:, None], counts.astype(float)


def _fragments(outcomes: Array, masks: Array, weights: Array) -> Array:
    """Each outcome's weighted sums of the signs of the masks' parities."""
    step = max(1, _ENTRIES // max(len(masks), 1))
    odd = [parities(outcomes[k : k + step], masks) @ weights for k in range(0, len(outcomes), step)]
    return np.asarray(weights.sum(axis=0) - 2 * np.concatenate(odd))
