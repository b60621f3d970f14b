"""Reaching a precision with observables that are split into fragments.

Each round gives a complete estimate, with weights and shots that were fixed before its shots were seen. The
rounds are averaged with weights that were fixed beforehand too, so learning from earlier rounds adds no bias.
Only rounds that prove far noisier than predicted have their weight lowered afterwards.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from math import ceil, inf

import numpy as np

from ..data.plan import Plan, apportion, plans_for
from ..data.record import Record
from ..data.round import MeasuredRound, Purpose, Round, Weighting
from ..schemes.allocation import LEAST_SHOTS
from ..schemes.scheme import ObservableRequest
from ..schemes.splits import Grouping, Splitter
from ..statistics.allowances import fewest_shots
from .borrowing import split_over
from .margins import Experience, Pace
from .planner import MOST_ROUNDS, SAFETY, Conditions, Forecast, Goal, Planner, stop_at_cap, warn_if_missed
from .running_estimate import Standing
from .sizing import Sizer, shots_to_finish

# The constants of this file trade shots against rounds, and change no error bar. The cost in benchmarks.shots
# and test_rare_outcomes_neither_bias_the_value_nor_break_the_promise chose them.

# Aiming a little below the precision makes it rare that one more round is needed.
_AIM = 0.95
# Where the variances have a margin of their own, this only keeps rounding from causing one.
_AIM_WITH_MARGIN = 0.999
# A round that is not the last needs this many shots a setting, or there is too little to learn from.
_SHOTS_TO_LEARN = 6 * LEAST_SHOTS
# A round that would do this part of the remaining work does all of it.
_LARGEST_SHARE = 0.5
# Under a limit on the shots, pilots take at most this part of them, and there are none unless the limit is
# this many times the fewest shots.
_MOST_PILOT_SHARE, _SHOTS_FOR_ROUNDS = 0.25, 20
# For the advice in a refusal: a pilot's forecast is taken to be at most this much too low, and an eigenstate
# to need at most this many times `fewest_shots`. Near an eigenstate, a calibration with a thirteenth of the
# shots is the whole variance, which bounds what mitigation can add.
_FORECAST_SAFETY, _EIGENSTATE_SAFETY, _MOST_INFLATION = 8, 30, 20
_ROUNDING = 1e-12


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
        experience: Experience | None = None,
        cover: Planner | None = None,
    ):
        self._grouping, self._request, self._goal, self._conditions = grouping, request, goal, conditions
        self._cover, self._experience = cover, experience or Experience()
        self._learned, self._has_asked, self._has_looked = 0, False, False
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

    @cached_property
    def _sizer(self) -> Sizer | None:
        """None where rounds are free."""
        pace = Pace(inf, is_rough=self._conditions.is_rough) if self._one_round else self._conditions.pace
        if pace is None:
            return None
        return Sizer(pace, self._experience, self._conditions, self._splitter, self._request.system)

    def _precision_within(self, shots: float, variance: float) -> float:
        """The goal's precision, or a looser one if that takes more shots. A variance of 0 is not known."""
        variance = variance or self._request.terms.largest_square
        return max(self._goal.precision or 0.0, float(np.sqrt(variance / max(shots, 1))))

    def _own(self, record: Record) -> list[MeasuredRound]:
        rounds = record.series[0].rounds_of(self._goal.part)
        return [own for own in rounds if own.round.weighting or own.round.purpose == Purpose.PILOT]

    def learn(self, record: Record) -> None:
        for measured in self._own(record)[self._learned :]:
            self._begin()
            if not self._has_asked and not self._one_round and (not self._sizer or _is_pilot(measured)):
                # The rounds come from a checkpoint. A splitter that is never asked for a pilot expects none.
                self._pilot(self._precision_within(self._goal.own_shots, 0.0))
            weighting = measured.round.weighting if measured.round.purpose == Purpose.OBSERVABLES else None
            self._splitter.learn(measured.samples, weighting.split if weighting else None)
            if self._sizer:
                self._sizer.learn(measured)
            self._learned += 1

    def _begin(self) -> None:
        if self._sizer and not self._has_looked:
            self._splitter.look(self._precision_within(self._goal.own_shots, 0.0))
            self._has_looked = True

    def _pilot(self, precision: float) -> list[Plan]:
        self._has_asked = True
        return self._splitter.pilot(precision)

    def _wanted_pilot(self, precision: float) -> list[Plan]:
        if self._one_round:
            return []
        if not self._sizer:
            return self._pilot(precision)
        blind = self._request.terms.largest_square / precision**2
        return self._sizer.pilot(lambda: self._pilot(precision), blind, precision)

    def next_round(self, record: Record) -> Round | None:
        self._begin()
        self.learn(record)
        own, goal, conditions = self._own(record), self._goal, self._conditions
        room = goal.room(own, record, conditions.methods)
        all_shots = room + sum(measured.round.state_shots for measured in own)
        precision = self._precision_within(all_shots, self._splitter.forecast(1.0) if room < inf else 0.0)
        weighted, self.forecast = [(m.round.weighting, m) for m in own if m.round.weighting], None
        if weighted:
            return self._after(weighted, precision, room)
        if own and room == inf:
            self._ample = _FORECAST_SAFETY * (forecast := self._splitter.forecast(precision))
            conditions.budget.check(forecast)
        if conditions.may_pilot and (plans := self._wanted_pilot(precision)):
            pilot = Round(plans=tuple(plans), purpose=Purpose.PILOT, part=goal.part)
            if all_shots - room + pilot.state_shots <= _MOST_PILOT_SHARE * all_shots or room == inf:
                return pilot
        standing = Standing([], np.zeros((0, self._request.terms.num_observables)))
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
        shots = sum(measured.round.state_shots for _, measured in weighted)
        standing, goal = (
            Standing(estimates, last.blend, shots),
            np.maximum((_AIM * (asked or 0)) ** 2, last.aim),
        )
        was_complete = any(not Standing([], weighting.blend).left.any() for weighting, _ in weighted)
        if standing.left.any():
            return self._split_round(standing.tempered(goal), precision, room, was_complete)
        if asked is None or (variances := standing.variances).max() <= asked**2:
            return None
        if self._conditions.one_round and not self._conditions.is_rough and last.aim.max() <= asked**2:
            warn_if_missed(float(np.sqrt(variances.max())), asked)
        if self._conditions.one_round or last.aim.max() > asked**2:
            return None
        return self._split_round(standing.reopened(variances > asked**2, goal), precision, room, True)

    def _split_round(
        self, standing: Standing, precision: float, room: float, was_complete: bool = False
    ) -> Round | None:
        """The next round of the splitter's own settings, in at most ``room`` shots."""
        conditions, split = self._conditions, self._splitter.split(precision)
        least, left, spent = LEAST_SHOTS * len(split.variances), standing.left, standing.spent
        # Post-selection takes back a part of what mitigation adds, and only a first round can show how much.
        guess = conditions.methods.residuals.inflation ** (1 if self._one_round else 0.5)
        inflation = standing.estimates[-1].inflation if standing.estimates else guess
        share, doubt = split.share, 1.0
        aim = np.full(len(left), (_AIM * (self._goal.precision or precision)) ** 2)
        if self._sizer:
            aim = np.full(len(left), (_AIM_WITH_MARGIN * (self._goal.precision or precision)) ** 2)
            inflation, share, doubt = self._sizer.size(split, standing, aim[0])
        needed = shots_to_finish(split, left, aim[0], spent, inflation)
        needed = needed * max(standing.least_shots / needed.sum(), 1)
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
        share = max(share, _SHOTS_TO_LEARN * len(needed) / max(needed.sum(), 1))
        share = share if share < _LARGEST_SHARE and not self._one_round else 1.0
        likely = conditions.methods.likely_shots(plans_for(split.lineup, np.ceil(needed).astype(np.int64)))
        self.forecast = Forecast(likely, 1 + (share < 1), len(needed), likely / doubt)
        conditions.budget.check(whole / doubt)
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


def _is_pilot(measured: MeasuredRound) -> bool:
    return measured.round.purpose == Purpose.PILOT
