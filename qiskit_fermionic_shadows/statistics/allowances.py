"""Allowances for rare outcomes."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array

# "All of N shots agreed" is taken to mean that this many more would not have: the rule of Agresti and Coull,
# which keeps 95% intervals at their level for rare outcomes. It gives a ±1 reading the variance 8 / N.
UNSEEN_EVENTS = 2
# Once the sample variance amounts to this many of the largest rare events, it needs little help.
_ENOUGH_EVENTS = 8


def allowance(variances: Array | float, unseen: Array) -> Array:
    """What to add to a sample variance, so that intervals hold their level when outcomes are rare.

    Rare outcomes average out over settings and rounds, so ``unseen`` is the largest of them, not their sum.
    """
    events = np.divide(UNSEEN_EVENTS * variances, unseen, out=np.zeros_like(unseen), where=unseen > 0)
    added: Array = unseen / (1 + np.minimum(events / _ENOUGH_EVENTS, 1e100) ** 2)
    return added


def whole_jumps(sizes: Array, offsets: Array) -> Array:
    """For each run of rows, the square of half the jump of a sum with these weights that jumps as a whole.

    Many weights of like size mark such a sum: a projector, or a magnetisation on a cat state. Sums of very
    unlike weights, as molecules have, get zero, and those in between a part.
    """
    tiny = np.finfo(float).tiny
    scale = sizes.max(axis=0, initial=0) + tiny
    runs = csr_array(
        (np.ones(len(sizes)), np.arange(len(sizes)), offsets), shape=(len(offsets) - 1, len(sizes))
    )
    first, second, third = (runs @ (sizes / scale) ** power for power in (1, 2, 3))
    likeness = second**2 / (first * third + tiny)
    return np.asarray(np.interp(likeness, [0.82, 0.88, 0.97, 0.995], [0, 0.5, 0.5, 1]) * (first * scale) ** 2)
