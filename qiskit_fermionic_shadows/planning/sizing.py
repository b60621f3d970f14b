"""The shots of a round of fragments: whether it is to be the last, and with what margin."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from ..algebra.system import System
from ..data.readings import fragment_moments
from ..data.round import MeasuredRound
from ..data.settings import are_same_settings
from ..data.split import Split
from ..schemes.allocation import LEAST_SHOTS, allocate_above
from ..schemes.splits import Splitter, VarianceSource
from ..statistics.allowances import (
    PLANNED_SHARE,
    UNSEEN_EVENTS,
    allowance,
    shots_to_rule_out,
    unseen_in_means,
)
from .margins import USUAL_MARGIN, RoundCost, VarianceCalibration, VarianceFactor
from .planner import Conditions
from .running_estimate import RunningEstimate

# Whatever earlier rounds have used up, a round is planned for at least this part of the variance.
_LEAST_ROOM = 0.05
# An adaptation round does this part of the remaining work.
_ADAPTATION_SHARE = 0.3
# It does this part if the circuit was simulated, as the split is then good already. None does more.
_MOST_ADAPTATION_SHARE = 0.35
# Where another is to follow it, it has this many shots for each setting,
_FIRST_SHOTS_EACH = 300
# within these parts of the work.
_FIRST_SHARES = (0.003, 0.05)
# If the circuit was simulated, it does at least this part even then.
_LEAST_SIMULATED_SHARE = 0.12
# With fewer shots for each setting than this, there is too little to learn from.
_SHOTS_TO_LEARN = 6 * LEAST_SHOTS
# A round that would do this part of the remaining work does all of it.
_LARGEST_SHARE = 0.5
# What a second or a third adaptation round may save is uncertain, and counts only this much.
_LATER_ADAPTATIONS = 0.2
# A mitigated variance comes from batches, and so has at least this relative variance of its own.
_BATCH_SCATTER = 2 / 1024
# A measured variance counts as much as the predicted one once it rests on this many rare events.
_EVENTS_OF_PREDICTION = 20
# Faults differ so much in their effect that each is worth only this part of such an event.
_EVENTS_PER_FAULT = 0.05
# Weights that were fitted to some shots have about this many times their variance on fresh ones.
_OPTIMISM = 1.04
# A call is refused for its cost only if it would pass the cap at this many spreads below its forecast.
_SURE = 2.5
# Shots follow the deviations, but even a setting with none gets this part of the mean.
_LEAST_DEVIATION = 0.02
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Size:
    """The remaining work, and the next round's part in it.

    Attributes:
        shots: For each setting, those that finish.
        factor: What the split's variances were multiplied by.
        share: The part of the work that the next round does.
        doubt: The remaining shots may be this many times fewer.
    """

    shots: Array
    factor: Array
    share: float
    doubt: float


@dataclass(eq=False)
class RoundSizer:
    """Sizes the rounds of one goal on one state."""

    cost: RoundCost
    calibration: VarianceCalibration
    conditions: Conditions
    splitter: Splitter
    system: System
    _last: MeasuredRound | None = None
    # The first split, the kind of its prediction, and what was expected of that kind beforehand.
    _first: tuple[Split, Hashable, VarianceFactor] | None = None
    # How many times larger the last round's allowance for unseen outcomes came out than its jumps imply.
    _unseen_gain: Array | float = 1.0

    @property
    def _faults(self) -> float:
        return self.conditions.preparation.faults

    @property
    def _batch_scatter(self) -> float:
        return _BATCH_SCATTER if self.conditions.methods else 0.0

    def learn(self, measured: MeasuredRound) -> None:
        """Take in a round, and keep for later states how well it was predicted."""
        self._last, weighting = measured, measured.round.weighting
        if weighting is None:
            return
        split, shots = weighting.split, _shots_of(measured)
        estimate = self.conditions.reader.round_estimate(split, measured.samples, self.system)
        self.calibration.inflation = estimate.inflation
        self._unseen_gain = estimate.unseen / (
            unseen_in_means(split.jumps, shots[:, None]).max(axis=0) + _TINY
        )
        if self._first is not None and self._first[0] is split:
            _, kind, prior = self._first
            predicted = 1 / shots @ split.variances + _TINY
            events = self._events(split, split.variances * prior.factor, shots)
            # One event more keeps a round in which none came up from predicting none for ever.
            ratios = (estimate.variances / predicted * events + prior.factor) / (events + 1)
            self.calibration.note(kind, prior, ratios, 1 / (1 / events + self._batch_scatter))

    def size(self, split: Split, running: RunningEstimate, goal: float) -> Size:
        """That of the next round of a split, for the finished estimates to have the variance ``goal``."""
        expected, cost, methods = self._variance_factor(split), self.cost, self.conditions.methods
        plain = self._shots_to_finish(split, running, goal, expected.factor)
        scatter = 1 / self._events(split, split.variances * expected.factor, plain) + self._batch_scatter
        factor = expected.factor * cost.margin(np.sqrt(expected.spread**2 + scatter))
        shots = self._shots_to_finish(split, running, goal, factor)
        least, whole = (methods.with_calibration(int(each.sum()) + 1) for each in (plain, shots))
        doubt, is_first = float(np.exp(_SURE * expected.spread.max())), not running.estimates
        if len(running.estimates) < cost.most_adaptations:
            # The scatter of its own variance is there after any smaller round too.
            avoidable = max(float(whole / least / cost.margin(np.sqrt(scatter)).max()), 1)
            worth = least if is_first else _LATER_ADAPTATIONS * least
            can_learn = not expected.is_learned and (is_first or self.splitter.rounds_to_learn > 0)
            pays = can_learn and cost.pays_to_learn(worth, avoidable, self.splitter.source)
            is_too_dear = is_first and not self.conditions.budget.allows(whole)
            if (pays or is_too_dear) and (share := self._adaptation_share(plain, least)) < _LARGEST_SHARE:
                return Size(USUAL_MARGIN * plain, USUAL_MARGIN * expected.factor, share, USUAL_MARGIN * doubt)
        return Size(shots, factor, 1.0, doubt * whole / least)

    def _adaptation_share(self, shots: Array, with_calibration: int) -> float:
        each, is_simulated = len(shots) / max(shots.sum(), 1), self.splitter.source is VarianceSource.CIRCUIT
        if self.splitter.rounds_to_learn > 1:
            share = float(np.clip(_FIRST_SHOTS_EACH * each, *_FIRST_SHARES))
            share = max(share, _LEAST_SIMULATED_SHARE * is_simulated)
        else:
            share = _MOST_ADAPTATION_SHARE if is_simulated else _ADAPTATION_SHARE
        share = min(max(share, self.cost.worth_sending / with_calibration), _MOST_ADAPTATION_SHARE)
        return float(max(share, _SHOTS_TO_LEARN * each))

    def _shots_to_finish(self, split: Split, running: RunningEstimate, goal: float, factor: Array) -> Array:
        """Each setting's shots, for one round with all the weight that is left to reach the goal."""
        # Mitigation makes a rare outcome weigh more, however few of them it lets through.
        gain = np.maximum(self._unseen_gain, self.conditions.methods.residuals.outcome_gain(self._faults))
        jumps, loads = gain * split.jumps * running.left**2, factor * split.variances * running.left**2
        least = shots_to_rule_out(jumps.max(axis=1), PLANNED_SHARE * goal)
        spent, earlier = running.spent, running.unseen
        room = np.maximum(goal - spent - allowance(goal, earlier), _LEAST_ROOM * goal)
        shots = allocate_above(loads, room, least)
        # The allowance is that of the round with the largest one, and not their sum.
        unseen = unseen_in_means(jumps, np.maximum(shots, 2 * LEAST_SHOTS)[:, None]).max(axis=0)
        further = np.maximum(allowance(goal, unseen) - allowance(goal, earlier), 0)
        if further.any():
            shots = allocate_above(loads, np.maximum(room - further, room / 2), least)
        return np.asarray(shots * max(running.least_shots / shots.sum(), 1))

    def _events(self, split: Split, variances: Array, shots: Array) -> Array:
        """How many rare events a round's sample variance rests on. It scatters by one over their root."""
        least = 1 + _EVENTS_PER_FAULT * min(self._faults, 1) * shots.sum()
        shots = np.maximum(shots, LEAST_SHOTS)[:, None]
        parts, event = variances / shots, unseen_in_means(split.norms, shots) / UNSEEN_EVENTS
        total = parts.sum(axis=0)
        typical = np.sum(parts / (total + _TINY) * event, axis=0)
        return np.asarray(least + total / (typical + _TINY + 1e-9 * total))

    def _variance_factor(self, split: Split) -> VarianceFactor:
        conditions, known, source = self.conditions, self.calibration.inflation, self.splitter.source
        faults, is_guessed = self._faults, bool(conditions.methods) and known is None
        part = self.splitter.noise_part() if faults and (is_guessed or self._last is None) else None
        if known is None:
            residuals, misread = conditions.methods.residuals, conditions.preparation.misread
            likely = residuals.likely_inflation(faults, misread, part or 0.0, self.system)
            known = np.full(split.weights.shape[1], likely)
        prior = VarianceFactor.untested(source, known, part, is_inflation_guessed=is_guessed)
        if (last := self._last) is None:
            kind = source, tuple(settings.kind for settings in split.lineup)
            self._first = split, kind, prior
            return self.calibration.factor(kind, prior)
        if not are_same_settings([block.settings for block in last.samples], split.lineup):
            return prior
        # What the last round's shots would have given with these weights is the best prediction.
        measured = fragment_moments(last.samples, split.offsets, split.masks, split.weights).variances
        deviations = np.sqrt(split.variances.max(axis=1))
        ahead = 1 / (deviations + _LEAST_DEVIATION * deviations.mean() + np.sqrt(_TINY))
        ratios = (ahead @ measured + _TINY) / (ahead @ split.variances + _TINY)
        events = self._events(split, np.maximum(measured, split.variances), _shots_of(last))
        trust, before = events / (events + _EVENTS_OF_PREDICTION), last.round.weighting
        is_refitted = before is not None and not np.array_equal(before.split.weights, split.weights)
        # However few the events, a ratio that stands a standard deviation above the prediction refutes it.
        factor = np.maximum(trust * ratios + 1 - trust, ratios / (1 + 1 / np.sqrt(events))) * (
            _OPTIMISM if is_refitted else 1
        )
        # Post-selection leaves fewer rare events for the inflation to rest on.
        scatter = 1 / (events * np.minimum(prior.factor, 1)) + self._batch_scatter
        return VarianceFactor(prior.factor * factor, np.sqrt(prior.spread**2 + scatter))


def _shots_of(measured: MeasuredRound) -> Array:
    return np.concatenate([block.shots for block in measured.samples])
