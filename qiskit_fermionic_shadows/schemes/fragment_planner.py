"""Reaching a precision with observables that are split into fragments.

Each round gives a complete estimate, with weights and shots that were fixed before its shots were seen. The
rounds are averaged with weights that were fixed beforehand too, so learning from earlier rounds adds no bias.
Only rounds that prove far noisier than predicted have their weight lowered afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf

import numpy as np

from .._base.arrays import Array
from ..estimation.fragments import RoundEstimate, combined
from ..measurement.plan import Plan, apportion, plans_for
from ..measurement.record import Record
from ..measurement.round import MeasuredRound, Purpose, Round, Weighting
from ..measurement.split import Split
from ..statistics.allowances import allowance, fewest_shots, shots_to_rule_out, unseen_in_means
from .allocation import LEAST_SHOTS, allocate_above
from .borrowing import split_over
from .planner import MOST_ROUNDS, SAFETY, Conditions, Goal, Planner, stop_at_cap, warn_if_missed
from .scheme import ObservableRequest
from .splits import Grouping, Splitter

# The constants of this file trade shots against rounds, and change no error bar. The cost in benchmarks.shots
# and test_rare_outcomes_neither_bias_the_value_nor_break_the_promise chose them.

# Aiming a little below the precision makes it rare that one more round is needed.
_AIM = 0.95
# A round that is not the last needs this many shots a setting, or there is too little to learn from.
_SHOTS_TO_LEARN = 6 * LEAST_SHOTS
# A round that would do this part of the remaining work does all of it.
_LARGEST_SHARE = 0.5
# No setting gets so few shots that outcomes it may have missed take more than this part of the variance.
_MOST_UNSEEN = 0.25
# Whatever earlier rounds have used up, a round is planned for at least this part of the variance.
_LEAST_ROOM = 0.05
# A round that was to use the part s of the remaining variance is too noisy above 2 s + 0.1 of it, or 0.8.
_NOISY_FACTOR, _NOISY_OFFSET, _NOISY_LIMIT = 2, 0.1, 0.8
# After a miss, the rounds so far keep at most this weight. Once this many have not sufficed, the predictions
# are no longer trusted, and they keep less.
_KEPT, _TRUSTED_ROUNDS, _KEPT_LATER = 0.9, 3, 0.7
# Under a limit on the shots, pilots take at most this part of them, and there are none unless the limit is
# this many times the fewest shots.
_MOST_PILOT_SHARE, _SHOTS_FOR_ROUNDS = 0.25, 20
# For the advice in a refusal: a pilot's forecast is taken to be at most this much too low, and an eigenstate
# to need at most this many times `fewest_shots`. Near an eigenstate, a calibration with a thirteenth of the
# shots is the whole variance, which bounds what mitigation can add.
_FORECAST_SAFETY, _EIGENSTATE_SAFETY, _MOST_INFLATION = 8, 30, 20
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class _Standing:
    """Where the weighted rounds so far have led. ``blend`` has a row for each, and a column an observable."""

    estimates: list[RoundEstimate]
    blend: Array

    @property
    def left(self) -> Array:
        """The weight that later rounds have to make up."""
        left = 1 - self.blend.sum(axis=0)
        return np.where(left > _ROUNDING, left, 0)

    @property
    def spent(self) -> Array:
        """The variance that these rounds bring into the finished estimates."""
        variances = np.reshape([estimate.variances for estimate in self.estimates], self.blend.shape)
        return np.asarray(np.sum(self.blend**2 * variances, axis=0))

    @property
    def variances(self) -> Array:
        """The variances of the estimates from these rounds alone."""
        return combined(self.estimates, self.blend / self.blend.sum(axis=0))[1]

    def tempered(self, goal: Array) -> _Standing:
        """With less weight on the last round where it has used far more than its share of the variance."""
        before, weight = _Standing(self.estimates[:-1], self.blend[:-1]), self.blend[-1].copy()
        share = weight / np.maximum(before.left, _ROUNDING)
        used, room = weight**2 * self.estimates[-1].variances, np.maximum(goal - before.spent, 0)
        noisy = (weight > 0) & (used > np.minimum(_NOISY_FACTOR * share + _NOISY_OFFSET, _NOISY_LIMIT) * room)
        weight[noisy] *= np.clip(share[noisy] * room[noisy] / used[noisy], _ROUNDING, 1)
        return replace(self, blend=np.vstack([before.blend, weight]))

    def reopened(self, missed: Array, goal: Array) -> _Standing:
        """After the precision was missed, with weights that leave room for one more round."""
        blend, is_trusted = self.blend, len(self.estimates) <= _TRUSTED_ROUNDS
        if not is_trusted:
            # Each round now counts by the variance that it really had.
            own = np.array([estimate.allowed_variances for estimate in self.estimates])
            inverse = np.divide(1, own, out=np.ones_like(own), where=own > 0)
            blend = np.where(missed, inverse / inverse.sum(axis=0), blend)
        keep = goal / np.maximum(combined(self.estimates, blend)[1], goal)
        keep = np.where(missed, np.minimum(keep, _KEPT if is_trusted else _KEPT_LATER), 1)
        return replace(self, blend=keep * blend)


class FragmentPlanner(Planner):
    """Runs a splitter's pilots, and then its splits until the precision is reached.

    With ``cover``, the planner of an RDM of the same state, it puts that one's first round to use before it
    asks for any shot of its own but the pilots.
    """

    def __init__(
        self,
        grouping: Grouping,
        request: ObservableRequest,
        goal: Goal,
        conditions: Conditions,
        cover: Planner | None = None,
    ):
        self._grouping, self._request, self._goal, self._conditions = grouping, request, goal, conditions
        self._cover = cover
        self._learned, self._has_asked = 0, False
        # The further shots that the latest forecast or split makes all but sure to do.
        self._ample, self._knows_inflation = inf, False

    @cached_property
    def _splitter(self) -> Splitter:
        return self._grouping.splitter_for(self._conditions.preparation)

    @cached_property
    def least_shots(self) -> int:
        split = self._grouping.splitter().split(self._precision_within(self._goal.own_shots, 0.0))
        return self._conditions.methods.with_calibration(LEAST_SHOTS * len(split.variances))

    @cached_property
    def _one_round(self) -> bool:
        limit = self._goal.own_shots
        return self._conditions.one_round or (limit < inf and limit < _SHOTS_FOR_ROUNDS * self.least_shots)

    def _precision_within(self, shots: float, variance: float) -> float:
        """The goal's precision, or a looser one if that takes more shots. A variance of 0 is not known."""
        variance = variance or float(self._request.terms.coefficients.power(2).sum(axis=1).max())
        return max(self._goal.precision or 0.0, float(np.sqrt(variance / max(shots, 1))))

    def _own(self, record: Record) -> list[MeasuredRound]:
        rounds = record.series[0].rounds_of(self._goal.part)
        return [own for own in rounds if own.round.weighting or own.round.purpose == Purpose.PILOT]

    def learn(self, record: Record) -> None:
        for measured in self._own(record)[self._learned :]:
            if not self._has_asked and not self._one_round:
                # The rounds come from a checkpoint. A splitter that is never asked for a pilot expects none.
                self._pilot(self._precision_within(self._goal.own_shots, 0.0))
            weighting = measured.round.weighting if measured.round.purpose == Purpose.OBSERVABLES else None
            self._splitter.learn(measured.samples, weighting.split if weighting else None)
            self._learned += 1

    def _pilot(self, precision: float) -> list[Plan]:
        self._has_asked = True
        return self._splitter.pilot(precision)

    def next_round(self, record: Record) -> Round | None:
        self.learn(record)
        own, goal, conditions = self._own(record), self._goal, self._conditions
        room = goal.room(own, record, conditions.methods)
        all_shots = room + sum(measured.round.state_shots for measured in own)
        precision = self._precision_within(all_shots, self._splitter.forecast(1.0) if room < inf else 0.0)
        weighted = [(measured.round.weighting, measured) for measured in own if measured.round.weighting]
        if weighted:
            return self._after(weighted, precision, room)
        if own and room == inf:
            self._ample = _FORECAST_SAFETY * (forecast := self._splitter.forecast(precision))
            conditions.budget.check(forecast)
        if not self._one_round and (plans := self._pilot(precision)):
            pilot = Round(plans=tuple(plans), purpose=Purpose.PILOT, part=goal.part)
            if all_shots - room + pilot.state_shots <= _MOST_PILOT_SHARE * all_shots or room == inf:
                return pilot
        standing = _Standing([], np.zeros((0, self._request.terms.num_observables)))
        return self._borrowed(record, precision, room) or self._split_round(standing, precision, room)

    def _borrowed(self, record: Record, precision: float, room: float) -> Round | None:
        """The cover's first round, with the weights that make the most of it."""
        if self._cover is None or (cover := self._cover.next_round(record)) is None:
            return None
        self._cover = None
        if (split := split_over(cover.plans, self._splitter, self._request)) is None:
            return cover
        expected = np.maximum(1 / np.concatenate([p.shots for p in cover.plans]) @ split.variances, 1e-300)
        goal = np.full(len(expected), (_AIM * (self._goal.precision or 0.0)) ** 2)
        if room < inf:
            later = self._splitter.forecast(1.0) / max(room - cover.state_shots, 1) or precision**2
            goal = np.maximum(goal, 1 / (1 / expected + 1 / later))
        # With the weight w here, later rounds need shots as (1 − w)² / (goal − w² expected).
        weights = np.minimum(goal / expected, 1)
        return replace(cover, weighting=Weighting(split, weights[None], np.minimum(goal, expected)))

    def _after(
        self, weighted: list[tuple[Weighting, MeasuredRound]], precision: float, room: float
    ) -> Round | None:
        """The round that follows some weighted ones."""
        reader, asked, last = self._conditions.reader, self._goal.precision, weighted[-1][0]
        estimates = [
            reader.round_estimate(weighting.split, own.samples, self._request.system)
            for weighting, own in weighted
        ]
        standing, goal = _Standing(estimates, last.blend), np.maximum((_AIM * (asked or 0)) ** 2, last.aim)
        was_complete = any(not _Standing([], weighting.blend).left.any() for weighting, _ in weighted)
        if standing.left.any():
            return self._split_round(standing.tempered(goal), precision, room, was_complete)
        if asked is None or (variances := standing.variances).max() <= asked**2:
            return None
        if self._conditions.one_round and last.aim.max() <= asked**2:
            warn_if_missed(float(np.sqrt(variances.max())), asked)
        if self._conditions.one_round or last.aim.max() > asked**2:
            return None
        return self._split_round(standing.reopened(variances > asked**2, goal), precision, room, True)

    def _split_round(
        self, standing: _Standing, precision: float, room: float, was_complete: bool = False
    ) -> Round | None:
        """The next round of the splitter's own settings, in at most ``room`` shots."""
        conditions, split = self._conditions, self._splitter.split(precision)
        least, left, spent = LEAST_SHOTS * len(split.variances), standing.left, standing.spent
        # Post-selection takes back a part of what mitigation adds, and only a first round can show how much.
        guess = conditions.methods.inflation ** (1 if self._one_round else 0.5)
        inflation = standing.estimates[-1].inflation if standing.estimates else guess
        aim = np.full(len(left), (_AIM * (self._goal.precision or precision)) ** 2)
        needed = _shots_to_finish(split, left, aim[0], spent, inflation)
        if is_limited := self._goal.precision is None or needed.sum() + least > room:
            if was_complete or (standing.estimates and room < least):
                return None
            if room < least:
                raise ValueError(
                    f"shots is too few for the {least // LEAST_SHOTS} settings that were chosen."
                )
            needed = apportion(needed + _ROUNDING, int(room), LEAST_SHOTS).astype(float)
            aim = spent + left**2 * inflation * (1 / needed @ split.variances) + np.finfo(float).tiny
        self._ample, self._knows_inflation = SAFETY * (needed.sum() + least), bool(standing.estimates)
        whole = conditions.methods.with_calibration(ceil(needed.sum()))
        if was_complete and not conditions.budget.allows(whole + least):
            stop_at_cap(conditions.budget, float(np.sqrt(standing.variances.max())) / precision)
            return None
        conditions.budget.check(whole)
        share = max(split.share, _SHOTS_TO_LEARN * len(needed) / max(needed.sum(), 1))
        share = share if share < _LARGEST_SHARE and not self._one_round else 1.0
        shots = needed if is_limited and share == 1 else np.maximum(np.ceil(share * needed), LEAST_SHOTS)
        return Round(
            plans=tuple(plans_for(split.lineup, shots.astype(np.int64))),
            purpose=Purpose.OBSERVABLES,
            part=self._goal.part,
            weighting=Weighting(split, np.vstack([standing.blend, share * left]), aim),
            mitigation=conditions.methods.names,
        )

    def ample_shots(self) -> float:
        terms, precision, methods = self._request.terms, self._goal.precision, self._conditions.methods
        if precision is None:
            return inf
        # Measuring each term of each observable by itself would take these shots, on the worst state.
        sizes = abs(terms.coefficients).sum(axis=1) / precision
        shots = SAFETY * float(np.sum(sizes**2)) if self._ample == inf else self._ample
        shots += _EIGENSTATE_SAFETY * fewest_shots(terms.coefficients, precision)
        if methods and not self._knows_inflation and not self._one_round:
            shots *= _MOST_INFLATION
        smallest = methods.with_calibration(LEAST_SHOTS * len(terms))
        return methods.with_calibration(ceil(shots)) + MOST_ROUNDS * smallest


def _shots_to_finish(split: Split, left: Array, goal: float, spent: Array, inflation: Array | float) -> Array:
    """Each setting's shots, for one round with the weight ``left`` to bring the variances to the goal."""
    jumps = split.jumps * left**2
    least = shots_to_rule_out(jumps.max(axis=1), _MOST_UNSEEN * goal)
    loads = split.variances * inflation * left**2
    room = np.maximum(goal - spent, _LEAST_ROOM * goal)
    shots = allocate_above(loads, room, least)
    unseen = unseen_in_means(jumps, np.maximum(shots, 2 * LEAST_SHOTS)[:, None]).max(axis=0)
    return allocate_above(loads, np.maximum(room - allowance(goal, unseen), room / 2), least)
