"""Reaching a precision with observables that are split into fragments.

Each round gives a complete estimate, with weights and shots that were fixed before its shots were seen. The
rounds are averaged with weights that were fixed beforehand too, so learning from earlier rounds adds no bias.
Only rounds that prove far noisier than predicted have their weight lowered afterwards.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from ..estimation.fragments import RoundEstimate, combined, estimate_split
from ..measurement.plan import plans_for
from ..measurement.split import Split
from ..schemes.allocation import LEAST_SHOTS, allocate_above
from ..schemes.splits import Splitter
from ..statistics.allowances import UNSEEN_EVENTS, allowance
from ..statistics.estimate import Estimate
from .rounds import Budget, Protocol, warn_of_cap

# Aiming a little below the precision makes it rare that one more round is needed.
_AIM = 0.95
# A round that is not the last needs this many shots a setting, or there is too little to learn from.
_SHOTS_TO_LEARN = 6 * LEAST_SHOTS
# No setting gets so few shots that outcomes it may have missed take more than this part of the variance.
_MOST_UNSEEN = 0.25


def reach_by_splitting(
    splitter: Splitter, precision: float, budget: Budget, one_round: bool
) -> Protocol[Estimate]:
    """The observables, less their constants."""
    while not one_round and (plans := splitter.pilot(precision)):
        splitter.learn((yield plans), None)
        budget.check(splitter.forecast(precision))
    goal = (_AIM * precision) ** 2
    split = splitter.split(precision)
    rounds: list[RoundEstimate] = []
    weights = np.zeros((0, split.weights.shape[1]))
    left = np.ones(weights.shape[1])
    complete: Estimate | None = None
    while True:
        spent = sum(
            (w**2 * past.variances for w, past in zip(weights, rounds, strict=True)), np.zeros(len(left))
        )
        needed = _shots_to_finish(split, left, goal, spent, rounds[-1].inflation if rounds else 1.0)
        if complete is not None and not budget.allows(needed.sum() + LEAST_SHOTS * len(needed)):
            warn_of_cap(complete.std.max() / precision)
            return complete
        budget.check(needed.sum())
        share = 1.0 if one_round else max(split.share, _SHOTS_TO_LEARN * len(needed) / max(needed.sum(), 1))
        share = share if share < 0.5 else 1.0
        samples = yield plans_for(
            split.lineup, np.maximum(np.ceil(share * needed), LEAST_SHOTS).astype(np.int64)
        )
        splitter.learn(samples, split)
        rounds.append(estimate_split(split, samples))
        weight = share * left
        if share < 1:
            used, room = weight**2 * rounds[-1].variances, goal - spent
            too_noisy = (weight > 0) & (used > min(2 * share + 0.1, 0.8) * room)
            weight[too_noisy] *= share * room[too_noisy] / used[too_noisy]
        weights, left = np.vstack([weights, weight]), left - weight
        if share == 1:
            values, variances = combined(rounds, weights)
            complete = Estimate(values, np.sqrt(variances))
            if one_round or variances.max() <= precision**2:
                return complete
            weights, left = _reopened(rounds, weights, variances > precision**2, goal)
        split = splitter.split(precision)


def _shots_to_finish(split: Split, left: Array, goal: float, spent: Array, inflation: Array | float) -> Array:
    """Each setting's shots, for one round with the weight ``left`` to bring the variances to the goal."""
    jumps = split.jumps * left**2
    blind = jumps.max(axis=1) / (_MOST_UNSEEN * goal)
    least = np.minimum(np.sqrt(4 * UNSEEN_EVENTS * blind), blind)
    loads = split.variances * inflation * left**2
    room = np.maximum(goal - spent, 0.05 * goal)
    shots = allocate_above(loads, room, least)
    unseen = (4 * UNSEEN_EVENTS * jumps / np.maximum(shots, 4 * UNSEEN_EVENTS)[:, None] ** 2).max(axis=0)
    return allocate_above(loads, np.maximum(room - allowance(goal, unseen), room / 2), least)


def _reopened(rounds: list[RoundEstimate], weights: Array, missed: Array, goal: float) -> tuple[Array, Array]:
    """After the precision was missed, the weights that leave room for one more round, and that round's."""
    if len(rounds) > 3:
        # The predictions keep failing, so each round now counts by the variance that it really had.
        own = np.array([past.variances + allowance(past.variances, past.unseen) for past in rounds])
        inverse = np.divide(1, own, out=np.ones_like(own), where=own > 0)
        weights = np.where(missed, inverse / inverse.sum(axis=0), weights)
    variances = combined(rounds, weights)[1]
    keep = np.where(
        missed, np.minimum(goal / np.maximum(variances, goal), 0.9 if len(rounds) <= 3 else 0.7), 1
    )
    return keep * weights, 1 - keep
