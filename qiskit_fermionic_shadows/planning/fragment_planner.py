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

from ..data.budget import FORECAST_SAFETY
from ..data.plan import apportion, plans_for
from ..data.record import Record
from ..data.round import MeasuredRound, Purpose, Round, Weighting
from ..schemes.allocation import LEAST_SHOTS
from ..schemes.scheme import ObservableRequest
from ..schemes.splits import Grouping, Splitter
from ..statistics.allowances import fewest_shots
from .borrowing import split_over
from .margins import RoundCost, VarianceCalibration
from .pilots import next_pilot
from .planner import MOST_ROUNDS, Conditions, Forecast, Goal, Planner, stop_at_cap, warn_if_missed
from .running_estimate import RunningEstimate
from .sizing import RoundSizer

# The variances have a margin of their own, so this only keeps rounding from causing one more round.
_AIM = 0.999
# Rounds that missed, or that were borrowed, are weighed for this part of the precision, to leave some room.
_REWEIGHED_AIM = 0.95
# Under a limit on the shots, pilots take at most this part of them,
_MOST_PILOT_SHARE = 0.25
# and there is only one round unless the limit is this many times the fewest shots.
_SHOTS_FOR_ROUNDS = 20
# For the advice in a refusal: what a pilot predicts is taken to be at most this much too low,
_PILOT_SAFETY = 8
# an eigenstate to need at most this many times `fewest_shots`,
_EIGENSTATE_SAFETY = 30
# and mitigation to add at most this factor, as near an eigenstate a calibration with a thirteenth of the
# shots is the whole variance.
_MOST_INFLATION = 20
# Once its inflation has been predicted, but not yet measured, it is taken to add at most this.
_INFLATION_SAFETY = 1.5
_ROUNDING = 1e-12


class FragmentPlanner(Planner):
    """Runs pilots for a splitter, and then its splits until the precision is reached.

    With ``cover``, the planner of an RDM of the same state, it puts that one's first round to use before it
    asks for any shot of its own but the pilots.
    """

    def __init__(
        self,
        grouping: Grouping,
        request: ObservableRequest,
        goal: Goal,
        conditions: Conditions,
        calibration: VarianceCalibration | None = None,
        cover: Planner | None = None,
    ):
        self._grouping, self._request, self._goal, self._conditions = grouping, request, goal, conditions
        self._cover, self._calibration = cover, calibration or VarianceCalibration()
        self._learned, self._has_asked_for_pilot = 0, False
        # The further shots that the latest pilot or split makes all but sure to do.
        self._ample, self._inflation_safety = inf, float(_MOST_INFLATION)

    @cached_property
    def least_shots(self) -> int:
        split = self._grouping.splitter().split(self._precision_within(self._goal.own_shots, 0.0))
        return self._conditions.methods.with_calibration(LEAST_SHOTS * len(split.variances))

    @cached_property
    def _cost(self) -> RoundCost:
        limit = self._goal.own_shots
        if limit < inf and not self._conditions.one_round and limit < _SHOTS_FOR_ROUNDS * self.least_shots:
            return RoundCost.of_one_round(is_rough=False)
        return self._conditions.round_cost

    @cached_property
    def _splitter(self) -> Splitter:
        splitter = self._grouping.splitter_for(self._conditions.preparation)
        if self._cost.uses_prior:
            splitter.use_prior(self._precision_within(self._goal.own_shots, 0.0))
        return splitter

    @cached_property
    def _sizer(self) -> RoundSizer:
        return RoundSizer(
            self._cost, self._calibration, self._conditions, self._splitter, self._request.system
        )

    def _precision_within(self, shots: float, variance: float) -> float:
        """The goal's precision, or a looser one if that takes more shots. A variance of 0 is not known."""
        variance = variance or self._request.terms.largest_square
        return max(self._goal.precision or 0.0, float(np.sqrt(variance / max(shots, 1))))

    def _rounds_in(self, record: Record) -> list[MeasuredRound]:
        rounds = record.series[0].rounds_of(self._goal.part)
        return [measured for measured in rounds if measured.round.weighting or _is_pilot(measured)]

    def learn(self, record: Record) -> None:
        for measured in self._rounds_in(record)[self._learned :]:
            if _is_pilot(measured) and not self._has_asked_for_pilot:
                # Another planner asked for it. A splitter that is never asked about a pilot expects none.
                self._splitter.pilot_value(self._precision_within(self._goal.own_shots, 0.0))
                self._has_asked_for_pilot = True
            weighting = measured.round.weighting if measured.round.purpose == Purpose.OBSERVABLES else None
            self._splitter.learn(measured.samples, weighting.split if weighting else None)
            self._sizer.learn(measured)
            self._learned += 1

    def next_round(self, record: Record) -> Round | None:
        self.learn(record)
        rounds, splitter, self.forecast = self._rounds_in(record), self._splitter, None
        room = self._goal.room(rounds, record, self._conditions.methods)
        all_shots = room + sum(measured.round.state_shots for measured in rounds)
        precision = self._precision_within(all_shots, splitter.expected_shots(1.0) if room < inf else 0.0)
        if weighted := [(m.round.weighting, m) for m in rounds if m.round.weighting]:
            return self._after(weighted, precision, room)
        if rounds and room == inf:
            self._ample = _PILOT_SAFETY * (expected := splitter.expected_shots(precision))
            self._conditions.budget.check(expected)
        pilot = self._pilot(precision, len(rounds))
        if pilot and (room == inf or all_shots - room + pilot.state_shots <= _MOST_PILOT_SHARE * all_shots):
            # A call that may be too long to start has to say so before its pilot.
            self.forecast = (
                self._forecast_without_pilot(record) if self._conditions.budget.lacks_cap else None
            )
            return pilot
        nothing = RunningEstimate([], np.zeros((0, self._request.terms.num_observables)))
        return self._borrowed(record, precision, room) or self._split_round(nothing, precision, room)

    def _pilot(self, precision: float, done: int) -> Round | None:
        blind = self._request.terms.largest_square / precision**2
        plans = next_pilot(self._splitter, precision, blind, self._cost, done)
        self._has_asked_for_pilot |= bool(plans)
        return Round(plans=tuple(plans), purpose=Purpose.PILOT, part=self._goal.part) if plans else None

    def _forecast_without_pilot(self, record: Record) -> Forecast | None:
        conditions = replace(
            self._conditions,
            round_cost=replace(self._cost, most_pilots=0),
            preparation=replace(self._conditions.preparation, is_forecast=True),
        )
        twin = FragmentPlanner(
            self._grouping.copy(), self._request, self._goal, conditions, cover=self._cover
        )
        twin.next_round(record)
        return twin.forecast

    def _borrowed(self, record: Record, precision: float, room: float) -> Round | None:
        """The cover's first round, with the weights that make the most of it."""
        if self._cover is None or (cover := self._cover.next_round(record)) is None:
            return None
        self.forecast, self._cover = self._cover.forecast, None
        if (split := split_over(cover.plans, self._splitter, self._request)) is None:
            return cover
        expected = np.maximum(1 / np.concatenate([p.shots for p in cover.plans]) @ split.variances, 1e-300)
        goal = np.full(len(expected), (_REWEIGHED_AIM * (self._goal.precision or 0.0)) ** 2)
        if room < inf:
            later = self._splitter.expected_shots(1.0) / max(room - cover.state_shots, 1) or precision**2
            goal = np.maximum(goal, 1 / (1 / expected + 1 / later))
        # With the weight w here, later rounds need shots as (1 − w)² / (goal − w² expected).
        weights = np.minimum(goal / expected, 1)
        return replace(cover, weighting=Weighting(split, weights[None], np.minimum(goal, expected)))

    def _after(
        self, weighted: list[tuple[Weighting, MeasuredRound]], precision: float, room: float
    ) -> Round | None:
        """The round that follows some weighted ones."""
        conditions, asked, last = self._conditions, self._goal.precision, weighted[-1][0]
        estimates = [
            conditions.reader.round_estimate(weighting.split, measured.samples, self._request.system)
            for weighting, measured in weighted
        ]
        running = RunningEstimate(estimates, last.blend, sum(m.round.state_shots for _, m in weighted))
        goal = np.maximum((_REWEIGHED_AIM * (asked or 0)) ** 2, last.aim)
        if running.left.any():
            was_complete = any(not RunningEstimate([], w.blend).left.any() for w, _ in weighted)
            return self._split_round(running.tempered(goal), precision, room, was_complete)
        if asked is None or (variances := running.variances).max() <= asked**2:
            return None
        if conditions.one_round and not conditions.is_rough and last.aim.max() <= asked**2:
            warn_if_missed(float(np.sqrt(variances.max())), asked)
        if conditions.one_round or last.aim.max() > asked**2:
            return None
        return self._split_round(running.reopened(variances > asked**2, goal), precision, room, True)

    def _split_round(
        self, running: RunningEstimate, precision: float, room: float, was_complete: bool = False
    ) -> Round | None:
        """The next round of the splitter's own settings, in at most ``room`` shots."""
        methods, budget, split = (
            self._conditions.methods,
            self._conditions.budget,
            self._splitter.split(precision),
        )
        least, left = LEAST_SHOTS * len(split.variances), running.left
        aim = np.full(len(left), (_AIM * (self._goal.precision or precision)) ** 2)
        size = self._sizer.size(split, running, aim[0])
        needed, share = size.shots, 1.0 if was_complete else size.share
        if is_limited := self._goal.precision is None or needed.sum() + least > room:
            if was_complete or (running.estimates and room < least):
                return None
            if room < least:
                raise ValueError(f"shots is too few for the {len(needed)} settings that were chosen.")
            needed = apportion(needed + _ROUNDING, int(room), LEAST_SHOTS).astype(float)
            aim = (
                running.spent + left**2 * size.factor * (1 / needed @ split.variances) + np.finfo(float).tiny
            )
        self._ample = FORECAST_SAFETY * (needed.sum() + least)
        self._inflation_safety = 1.0 if running.estimates else _INFLATION_SAFETY
        whole = methods.with_calibration(ceil(needed.sum()))
        if was_complete and not budget.allows(whole + least):
            stop_at_cap(budget, float(np.sqrt(running.variances.max())) / precision)
            return None
        likely = methods.likely_shots(plans_for(split.lineup, np.ceil(needed).astype(np.int64)))
        self.forecast = Forecast(likely, 1 + (share < 1), len(needed), likely / size.doubt)
        budget.check(whole / size.doubt)
        shots = needed if is_limited and share == 1 else np.maximum(np.ceil(share * needed), LEAST_SHOTS)
        return Round(
            plans=tuple(plans_for(split.lineup, shots.astype(np.int64))),
            purpose=Purpose.OBSERVABLES,
            part=self._goal.part,
            weighting=Weighting(split, np.vstack([running.blend, share * left]), aim),
            mitigation=methods.names,
        )

    def ample_shots(self) -> float:
        terms, precision, methods = self._request.terms, self._goal.precision, self._conditions.methods
        if precision is None:
            return inf
        # Measuring each term of each observable by itself would take these shots, on the worst state.
        sizes = abs(terms.coefficients).sum(axis=1) / precision
        shots = FORECAST_SAFETY * float(np.sum(sizes**2)) if self._ample == inf else self._ample
        shots += _EIGENSTATE_SAFETY * fewest_shots(terms.coefficients, precision)
        if methods and self._cost.most_adaptations:
            shots *= self._inflation_safety
        smallest = methods.with_calibration(LEAST_SHOTS * len(terms))
        return methods.with_calibration(ceil(shots)) + MOST_ROUNDS * smallest


def _is_pilot(measured: MeasuredRound) -> bool:
    return measured.round.purpose == Purpose.PILOT
