"""Parities of measured bits, and the moments of the fragments that are made of them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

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


# The planner and the estimates ask about the same round in turn. Its first block keeps the latest answer.
_latest: WeakKeyDictionary[Samples, tuple[Array, Array, FragmentMoments]] = WeakKeyDictionary()


def fragment_moments(
    samples: Sequence[Samples], offsets: Array, masks: Array, weights: Array
) -> FragmentMoments:
    """The moments of the fragments of a `Split`, from the samples of its settings."""
    known = _latest.get(samples[0])
    if known is None or known[0] is not masks or known[1] is not weights:
        known = _latest[samples[0]] = masks, weights, _moments(samples, offsets, masks, weights)
    return known[2]


def _moments(samples: Sequence[Samples], offsets: Array, masks: Array, weights: Array) -> FragmentMoments:
    means, variances, jumps = np.zeros((3, len(offsets) - 1, weights.shape[1]))
    runs = (block.bits[start:stop] for block in samples for start, stop in pairwise(block.offsets.tolist()))
    for s, bits in enumerate(runs):
        if not len(bits):
            continue
        shots, entries = as_words(bits), slice(offsets[s], offsets[s + 1])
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
