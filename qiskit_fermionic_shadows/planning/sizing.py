"""The shots of a round of fragments, and the margin that they need where rounds are dear."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from .._base.arrays import Array
from ..algebra.system import System
from ..data.plan import Plan
from ..data.readings import fragment_moments
from ..data.round import MeasuredRound
from ..data.settings import are_same_settings
from ..data.split import Split
from ..schemes.allocation import LEAST_SHOTS, allocate_above
from ..schemes.splits import Grounds, Splitter
from ..statistics.allowances import UNSEEN_EVENTS, allowance, shots_to_rule_out, unseen_in_means
from .margins import LESSON_SHARE, MOST_LESSONS, USUAL_MARGIN, Correction, Experience, Pace, prior_correction
from .planner import Conditions
from .running_estimate import Standing

# No setting gets so few shots that outcomes it may have missed take more than this part of the variance.
_MOST_UNSEEN = 0.25
# Whatever earlier rounds have used up, a round is planned for at least this part of the variance.
_LEAST_ROOM = 0.05
# A pilot or a first round takes at least this part of what its job and its wait cost anyway. A pilot takes
# at most the second part of a blind plan, and a further one is expected to save the third part of the shots.
_WORTH_SENDING, _MOST_OF_BLIND, _PILOT_GAIN = 0.25, 0.05, 0.05
# If the circuit was followed, a lesson does this part of the work, or the second where the split has much to
# learn. No lesson does more.
_MOST_LESSON_SHARE, _LEAST_LESSON_SHARE = 0.35, 0.12
# What a second or a third lesson may save is uncertain, and counts only this much.
_LATER_LESSONS = 0.2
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


def shots_to_finish(split: Split, left: Array, goal: float, spent: Array, inflation: Array | float) -> Array:
    """Each setting's shots, for one round with the weight ``left`` to bring the variances to the goal."""
    jumps = split.jumps * left**2
    least = shots_to_rule_out(jumps.max(axis=1), _MOST_UNSEEN * goal)
    loads = split.variances * inflation * left**2
    room = np.maximum(goal - spent, _LEAST_ROOM * goal)
    shots = allocate_above(loads, room, least)
    unseen = unseen_in_means(jumps, np.maximum(shots, 2 * LEAST_SHOTS)[:, None]).max(axis=0)
    return allocate_above(loads, np.maximum(room - allowance(goal, unseen), room / 2), least)


def _events(split: Split, variances: Array, shots: Array, faults: float) -> Array:
    """How many rare events a round's sample variance rests on. It scatters by one over the root of that."""
    least = 1 + _EVENTS_PER_FAULT * min(faults, 1) * shots.sum()
    shots = np.maximum(shots, LEAST_SHOTS)[:, None]
    parts, event = variances / shots, unseen_in_means(split.jumps, shots) / UNSEEN_EVENTS
    total = parts.sum(axis=0)
    return np.asarray(
        least + total / (np.sum(parts / (total + _TINY) * event, axis=0) + _TINY + 1e-9 * total)
    )


@dataclass(eq=False)
class Sizer:
    """Decides, for one state, whether each round is to be the last, and with what margin."""

    pace: Pace
    experience: Experience
    conditions: Conditions
    splitter: Splitter
    system: System
    _last: MeasuredRound | None = None
    # The first split, the kind of its prediction, and what was expected of that kind beforehand.
    _first: tuple[Split, Hashable, Correction] | None = None

    @property
    def _faults(self) -> float:
        return self.conditions.preparation.faults

    @property
    def _batch_scatter(self) -> float:
        return _BATCH_SCATTER if self.conditions.methods else 0.0

    def pilot(self, plans: Callable[[], list[Plan]], blind: float, precision: float) -> list[Plan]:
        """The splitter's pilot if it pays, made large enough to be worth a job."""
        grounds, cost = self.splitter.grounds, self.pace.own_shots
        if grounds is Grounds.PILOT:
            return plans() if _PILOT_GAIN * self.splitter.forecast(precision) > cost else []
        if grounds is not Grounds.NOTHING or not self.pace.pays_to_learn(blind, USUAL_MARGIN, grounds):
            return []
        wanted = plans()
        growth = min(_WORTH_SENDING * cost, _MOST_OF_BLIND * blind) / max(
            sum(p.total_shots for p in wanted), 1
        )
        return [replace(plan, shots=plan.shots * max(int(growth), 1)) for plan in wanted]

    def learn(self, measured: MeasuredRound) -> None:
        """Take in a round, and keep for later states how well it was predicted."""
        self._last, weighting = measured, measured.round.weighting
        if weighting is None:
            return
        estimate = self.conditions.reader.round_estimate(weighting.split, measured.samples, self.system)
        self.experience.inflation = estimate.inflation
        if self._first is not None and self._first[0] is weighting.split:
            (split, kind, prior), shots = self._first, _shots_of(measured)
            predicted = 1 / shots @ split.variances + _TINY
            events = _events(split, split.variances * prior.factor, shots, self._faults)
            # One event more keeps a round in which none came up from predicting none for ever.
            ratios = (estimate.variances / predicted * events + prior.factor) / (events + 1)
            self.experience.note(kind, prior, ratios, 1 / (1 / events + self._batch_scatter))

    def size(self, split: Split, standing: Standing, goal: float) -> tuple[Array, float, float]:
        """The factor on a split's variances, its round's share of the work, and the doubt in its shots.

        The shots that are left may be that many times fewer than the factor makes them.
        """
        correction, pace, methods = self._correction(split, standing), self.pace, self.conditions.methods

        def shots_for(factor: Array) -> Array:
            return shots_to_finish(split, standing.left, goal, standing.spent, factor)

        plain = shots_for(correction.factor)
        events = _events(split, split.variances * correction.factor, plain, self._faults)
        scatter = 1 / events + self._batch_scatter
        margin = pace.margin(np.sqrt(correction.spread**2 + scatter))
        least, whole = (
            methods.with_calibration(int(s.sum()) + 1) for s in (plain, shots_for(correction.factor * margin))
        )
        doubt = float(np.exp(_SURE * correction.spread.max()))
        if pace.round_shots < inf and len(standing.estimates) < MOST_LESSONS:
            # The scatter of its own variance is there after any smaller round too.
            avoidable = float(whole / least / pace.margin(np.sqrt(scatter)).max())
            is_first, fits = not standing.estimates, self.conditions.budget.allows(whole)
            worth = least if is_first else _LATER_LESSONS * least
            pays = pace.pays_to_learn(worth, max(avoidable, 1), self.splitter.grounds)
            if (pays and not correction.is_learned and (is_first or split.share < 1)) or (
                is_first and not fits
            ):
                is_followed = self.splitter.grounds is Grounds.CIRCUIT
                if split.share >= LESSON_SHARE:
                    share = _MOST_LESSON_SHARE if is_followed else LESSON_SHARE
                else:
                    share = max(split.share, _LEAST_LESSON_SHARE * is_followed)
                share = min(max(share, _WORTH_SENDING * pace.own_shots / least), _MOST_LESSON_SHARE)
                return correction.factor * USUAL_MARGIN, share, doubt * USUAL_MARGIN
        return correction.factor * margin, 1.0, doubt * whole / least

    def _correction(self, split: Split, standing: Standing) -> Correction:
        methods, known = self.conditions.methods, self.experience.inflation
        grounds, faults = self.splitter.grounds, self._faults
        is_guessed = bool(methods) and known is None
        part = self.splitter.noise_part() if faults and (is_guessed or self._last is None) else None
        likely = methods.residuals.likely_inflation(
            faults, self.conditions.preparation.misread, part or 0.0, self.system
        )
        prior = prior_correction(
            grounds,
            np.full(split.weights.shape[1], likely) if known is None else known,
            part,
            is_inflation_guessed=is_guessed,
        )
        if (last := self._last) is None:
            kind = grounds, tuple(settings.kind for settings in split.lineup)
            self._first = split, kind, prior
            return self.experience.correction(kind, prior)
        if not are_same_settings([block.settings for block in last.samples], split.lineup):
            return prior
        # What the last round's shots would have given with these weights is the best prediction.
        shots = _shots_of(last)
        measured = fragment_moments(last.samples, split.offsets, split.masks, split.weights)[1]
        deviations = np.sqrt(split.variances.max(axis=1))
        ahead = 1 / (deviations + _LEAST_DEVIATION * deviations.mean() + np.sqrt(_TINY))
        ratios = (ahead @ measured + _TINY) / (ahead @ split.variances + _TINY)
        events = _events(split, np.maximum(measured, split.variances), shots, self._faults)
        trust, before = events / (events + _EVENTS_OF_PREDICTION), last.round.weighting
        is_refitted = before is not None and not np.array_equal(before.split.weights, split.weights)
        factor = np.maximum(trust * ratios + 1 - trust, ratios) * (_OPTIMISM if is_refitted else 1)
        # Post-selection leaves fewer rare events for the inflation to rest on.
        scatter = 1 / (events * np.minimum(prior.factor, 1)) + self._batch_scatter
        return Correction(prior.factor * factor, np.sqrt(prior.spread**2 + scatter))


def _shots_of(measured: MeasuredRound) -> Array:
    return np.concatenate([block.shots for block in measured.samples])
