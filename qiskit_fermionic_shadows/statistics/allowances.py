"""What error bars add for outcomes that never came up.

A term that read +1 in all of ten shots has the sample variance 0, and not the variance 0. Near an eigenstate,
which is where a VQE ends, most readings are like that, and plain sample variances give intervals that miss
far too often. So every variance includes what `UNSEEN_EVENTS` more rare outcomes would add. A rare outcome
changes a sum by some amount; the square of half that amount is called its *jump*.

All such allowances are here. docs/error-bars.md describes their effect.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array

#: "All of N shots agreed" is taken to mean that this many more would not have: the rule of Agresti and Coull
#: (Am. Stat. 52, 119), which keeps 95% intervals at their level. It gives a ±1 reading the variance 8 / N.
UNSEEN_EVENTS = 2
# The variance of a sum over shots from those events, for a jump of 1: each changes the sum by 2.
_UNSEEN_VARIANCE = 4 * UNSEEN_EVENTS
# The allowance is halved once the sample variance amounts to this many rare events. Fading sooner loses
# coverage, and later makes errors too large: test_rare_outcomes_neither_bias_the_value_nor_break_the_promise
# bounds both.
_ENOUGH_EVENTS = 8
# Where terms are estimated one by one, a rare outcome is taken to flip this many of a sum's largest terms: a
# double excitation changes four occupations. test_intervals_cover_at_least_as_often_near_an_eigenstate
# checks it.
_FLIPPED_TOGETHER = 4
# How much of a sum is taken to flip as a whole, by the likeness of its weights. Equal weights have the
# likeness 1. A projector's stays above the second figure when the terms' shots differ, and the fragments of
# molecules mostly stay below the first. The lower limit is test_a_projector_that_is_too_large_for_a_model_
# is_not_taken_for_zero_too_soon, and the upper one the cost in benchmarks.shots.
_LIKENESS = (0.82, 0.88, 0.97, 0.995)
_PART_FLIPPED = (0.0, 0.5, 0.5, 1.0)


def whole_jumps(sizes: Array, offsets: Array) -> Array:
    """The jump of each sum, if all its terms flip at once. Sum i has the weights in a run of rows.

    A projector, or the magnetisation of a cat state, is constant for thousands of shots and then changes by
    the sum of all its weights, far more than if its terms flipped one by one. Many weights of like size mark
    such a sum. Their likeness is (Σ w²)² / (Σ w · Σ w³), and the jump is a part of (Σ w)² that grows with it.
    """
    tiny = np.finfo(float).tiny
    scale = sizes.max(axis=0, initial=0) + tiny
    runs = csr_array(
        (np.ones(len(sizes)), np.arange(len(sizes)), offsets), shape=(len(offsets) - 1, len(sizes))
    )
    first, second, third = (runs @ (sizes / scale) ** power for power in (1, 2, 3))
    likeness = second**2 / (first * third + tiny)
    return np.asarray(np.interp(likeness, _LIKENESS, _PART_FLIPPED) * (first * scale) ** 2)


def allowance(variances: Array | float, unseen: Array) -> Array:
    """What to add to sample variances: ``unseen`` at first, and less once the sample holds many rare events.

    Rare outcomes average out over settings and rounds, so ``unseen`` is the largest of them, not their sum.
    """
    events = np.divide(UNSEEN_EVENTS * variances, unseen, out=np.zeros_like(unseen), where=unseen > 0)
    added: Array = unseen / (1 + np.minimum(events / _ENOUGH_EVENTS, 1e100) ** 2)
    return added


def unseen_in_means(jumps: Array, shots: Array, seen: Array | float = 0.0) -> Array:
    """The variance that unseen outcomes would add to means over these shots.

    With ``seen``, the sample variance of one shot, it never takes a shot's variance above the jump.
    """
    return np.asarray(np.clip(jumps - seen, 0, _UNSEEN_VARIANCE * jumps / shots) / shots)


def shots_to_rule_out(jumps: Array, variance: Array | float) -> Array:
    """The shots after which `unseen_in_means` is at most this variance. Even an eigenstate needs them."""
    blind = jumps / variance
    return np.asarray(np.minimum(np.sqrt(_UNSEEN_VARIANCE * blind), blind))


def fewest_shots(coefficients: csr_array, precision: float) -> float:
    """The shots that sums of ±1 readings need on any state and with any settings."""
    if not coefficients.nnz:
        return 0.0
    sizes, starts = np.abs(coefficients.data) / precision, np.unique(coefficients.indptr)[:-1]
    largest = np.sqrt(_FLIPPED_TOGETHER) * np.maximum.reduceat(sizes, starts)
    norms = np.sqrt(np.add.reduceat(sizes**2, starts))
    return float(np.sqrt(_UNSEEN_VARIANCE) * np.minimum(norms, largest).max())


def unseen_in_terms(ceilings: Array, counts: Array) -> tuple[Array, Array]:
    """For terms that are estimated one by one, the two variances that their batches cannot show.

    One is from outcomes that never came up. The other is that of a term that was read about once or never,
    and so has no spread at all. ``ceilings`` are the variances of completely random readings.
    """
    counts = np.maximum(counts, 1e-300)
    unseen = ceilings * np.minimum(1, _UNSEEN_VARIANCE / counts)
    return unseen, ceilings * np.exp(np.minimum(0, 1 - counts))


def allowance_of_each_term(seen: Array, ceilings: Array, counts: Array) -> Array:
    """What to add to the variances ``seen`` of single terms, for a function whose weights are not known."""
    return np.asarray(np.minimum(np.add(*unseen_in_terms(ceilings, counts)), np.maximum(ceilings - seen, 0)))


def allowance_of_terms(seen: Array, unseen: Array, largest: Array, unread: Array, ceiling: Array) -> Array:
    """What to add to the variance ``seen`` of a sum of such terms, which never takes it above ``ceiling``.

    ``unseen`` and ``unread`` are the weighted sums of `unseen_in_terms`, and ``largest`` the largest summand
    of the first.
    """
    wanted = np.minimum(unseen, _FLIPPED_TOGETHER * largest) + unread
    return np.asarray(np.minimum(wanted, np.maximum(ceiling - seen, 0.0)))


def allowance_of_whole_sums(variances: Array, coefficients: csr_array, counts: Array) -> Array:
    """What to add for sums of terms that fixed settings read on the same shots, and that may flip as a whole.

    Sums of so few terms that `allowance_of_terms` has them flip together get nothing more.
    """
    counts = counts[coefficients.indices]
    pulls = np.abs(coefficients.data) / np.sqrt(counts * np.maximum(counts / _UNSEEN_VARIANCE, 1))
    is_long = np.diff(coefficients.indptr) > _FLIPPED_TOGETHER
    return allowance(variances, whole_jumps(pulls, coefficients.indptr) * is_long)


def error_of_rate(events: Array, shots: Array) -> Array:
    """The standard error of a measured rate, which is not zero even if the event never came up."""
    cautious = (events + UNSEEN_EVENTS / 2) / (shots + UNSEEN_EVENTS)
    return np.asarray(np.sqrt(cautious * (1 - cautious) / shots))
