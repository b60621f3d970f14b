"""What error bars add for outcomes that never came up.

A term that read +1 in all of ten shots has the sample variance 0, and not the variance 0. Near an eigenstate,
which is where a VQE ends, most readings are like that, and plain sample variances give intervals that miss
far too often. A rare outcome changes a shot's reading of a sum by some amount; the square of half that amount
is called its *jump*. Two rules keep the intervals at their level:

- The *allowance*: every variance includes what `UNSEEN_EVENTS` more rare outcomes of a likely size would add.
- The *floor*: no variance is below what one or two outcomes of the largest possible size would give.

Both fall as 1 / shots², so they matter only until the shots have had their chance to show such outcomes.
docs/error-bars.md describes their effect.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array

#: "All of N shots agreed" is taken to mean that this many more would not have: the rule of Agresti and Coull
#: (Am. Stat. 52, 119), which keeps 95% intervals at their level. It gives a ±1 reading the variance 8 / N.
UNSEEN_EVENTS = 2
# The variance of a sum over shots from the unseen events, for a jump of 1: each changes the sum by 2.
_UNSEEN_VARIANCE = 4 * UNSEEN_EVENTS
# The allowance is halved once the sample variance amounts to this many rare events. Fading sooner loses
# coverage, and later makes errors too large.
_ENOUGH_EVENTS = 8
#: A plan keeps the allowance of each jump within this part of the variance that it aims at.
PLANNED_SHARE = 0.25
# Where terms are estimated one by one, a rare outcome is taken to flip this many of a sum's largest terms: a
# double excitation changes four occupations.
_FLIPPED_TOGETHER = 4


def _worst_events(ranges: Array) -> Array:
    """How many outcomes of the largest size the floor of each fragment, a row of ``ranges``, stands for.

    With k of them, an outcome can push the truth out of a 95% interval only if it was expected 1.96 √k times.
    For k = 2 it then stays away in at most 6% of the runs. Fragments share these by their ranges, but each
    keeps one: beside the scatter of other fragments, that misses in at most 8%.
    """
    return np.asarray(np.maximum(UNSEEN_EVENTS * ranges / (ranges.sum(axis=0) + np.finfo(float).tiny), 1))


def variance_floors(means: Array, least: Array, largest: Array, shots: Array) -> Array:
    """The least variance of each fragment's mean, whose readings lie between ``least`` and ``largest``.

    All have a row for each fragment of an observable. The floor is never above the variance of a reading
    that makes its largest change in every other shot.
    """
    ranges = largest - least
    changes = np.minimum(np.maximum(largest - means, means - least), ranges)
    return np.asarray(changes**2 / shots * np.minimum(_worst_events(ranges) / shots, 0.25))


def planned_jumps(norms: Array, ranges: Array) -> Array:
    """The jumps for which a plan keeps to `PLANNED_SHARE`, so as to meet both the allowance and the floor.

    Args:
        norms: The variance of each fragment on a random state, which is its likely jump.
        ranges: Its largest reading less its least.
    """
    return np.asarray(np.maximum(norms, PLANNED_SHARE * _worst_events(ranges) * ranges**2 / _UNSEEN_VARIANCE))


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


def steadiness(seen: Array, ceilings: Array, counts: Array) -> Array:
    """How surely each term reads the same in nearly all shots: 1 if it never changes, and 0 if it is random.

    Only steady terms can all flip at once. A term with half the variance of random readings counts as random,
    and the allowance keeps a term from looking steady by the luck of a few readings.
    """
    variances = seen + unseen_in_terms(ceilings, counts)[0]
    randomness = np.divide(variances, ceilings, out=np.ones(len(seen)), where=ceilings > 0)
    return np.asarray(np.maximum(1 - 2 * randomness, 0))


def allowance_of_joint_flips(variances: Array, changes: Array) -> Array:
    """What to add to the variances of sums of terms, which one shot can move by ``changes``."""
    return allowance(variances, UNSEEN_EVENTS * changes**2)


def error_of_rate(events: Array, shots: Array) -> Array:
    """The standard error of a measured rate, which is not zero even if the event never came up."""
    cautious = (events + UNSEEN_EVENTS / 2) / (shots + UNSEEN_EVENTS)
    return np.asarray(np.sqrt(cautious * (1 - cautious) / shots))
