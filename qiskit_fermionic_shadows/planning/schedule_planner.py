"""Reaching a precision by running more of a schedule.

All rounds are pooled, so the shots of a run that stops early count for a little too much. That bias is
−Cov(value, shots) / mean(shots), or 0.1 standard errors at most if the shots vary by a tenth. Dropping the
first round would remove it, and a third of the shots too.
"""

from __future__ import annotations

import warnings
from abc import abstractmethod
from functools import cached_property
from math import ceil, inf

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from .._base.limits import check_memory
from .._base.warning_kinds import AccuracyWarning
from ..algebra import majorana, rdm
from ..algebra.system import System
from ..algebra.terms import Terms
from ..data.budget import FORECAST_SAFETY
from ..data.record import Record
from ..data.round import MeasuredRound, Purpose, Round
from ..estimation.pooled import Pool, UnmeasuredError
from ..schemes.schedules import Schedule
from ..statistics.allowances import fewest_shots
from .margins import VarianceCalibration, VarianceFactor
from .planner import MOST_ROUNDS, Conditions, Forecast, Goal, Planner, stop_at_cap, warn_if_missed

#: The next total is this much above what the last errors predict. Those scatter by a few percent, so one more
#: round is then rarely needed.
MARGIN = 1.1
# Errors from few shots predict badly, so the total grows by at most this factor in a round.
_MOST_GROWTH = 30
# Samples within this factor of the precision are returned, not lost, when the cap is reached.
_NEARLY = 2
# An error that has kept this part of itself, while the shots grew, is not one of sampling.
_STALLED = 0.9
# They have to have grown by this factor for that.
_STALLED_OVER = 20
# A molecule's variance can be fifty times below that of a random state, so a first round
# for observables is this part of what a random state needs, within these limits.
_FIRST_SHARE = 0.02
_FIRST_SHOTS = (200, 100_000)
# For the advice in a refusal: mitigation is taken to raise the variance of random readings at most this much.
_MOST_INFLATION = 4
# Until a state has shown it, nothing is known of the shots that it needs.
_UNTESTED = VarianceFactor(np.ones(1), np.full(1, 10.0))
# Then they are known about as well as a variance that rests on this many rare events.
_EVENTS = 200


def blind_shots(coefficients: csr_array, rates: Array, precision: float) -> float:
    """The shots that every row needs on a random state, where each product is hit at the given rate."""
    inverse = np.divide(1, rates, out=np.zeros(len(rates)), where=rates > 0)
    return (
        float((abs(coefficients).power(2) @ inverse[: coefficients.shape[1]]).max()) / precision / precision
    )


class SchedulePlanner(Planner):
    """Adds rounds of a schedule, each sized from the errors so far, until those are within the precision."""

    purpose: Purpose
    #: That of every round but the first.
    margin = MARGIN

    def __init__(
        self, schedule: Schedule, goal: Goal, conditions: Conditions, calibration: VarianceCalibration | None
    ):
        self.schedule, self._goal, self._conditions = schedule, goal, conditions
        self._calibration = calibration or VarianceCalibration()
        # The state shots after each round, and the worst ratio of an error to the precision then.
        self._history: list[tuple[int, float]] = []

    @abstractmethod
    def first_shots(self, precision: float) -> float:
        """The size of the first round."""

    @abstractmethod
    def _blind_shots(self, precision: float) -> float:
        """The shots that a random state needs."""

    @abstractmethod
    def _worst_case(self, precision: float) -> float:
        """The shots that an unfavourable state needs."""

    @abstractmethod
    def _errors(self, record: Record) -> Array:
        """The standard errors of what is wanted, or an `UnmeasuredError`."""

    @property
    def least_shots(self) -> int:
        return self._conditions.methods.with_calibration(self.schedule.least_shots)

    @property
    def _repeats(self) -> float:
        """The shots that share a random draw, which are at worst copies of each other."""
        return self.schedule.least_shots / self.schedule.num_settings(self.schedule.least_shots)

    def next_round(self, record: Record) -> Round | None:
        goal, conditions, schedule = self._goal, self._conditions, self.schedule
        rounds = record.series[0].rounds_of(goal.part)
        earlier = [measured for measured in rounds if measured.round.purpose == self.purpose]
        room = goal.room(earlier, record, conditions.methods)
        if goal.precision is None:
            shots = 0.0 if earlier else room
        elif conditions.one_round and earlier:
            limit = min(goal.own_shots, goal.total_shots)
            if not conditions.is_rough and limit > self.first_shots(goal.precision):
                warn_if_missed(self._errors(record).max(), goal.precision)
            return None
        else:
            schedule, shots = self._further(record, rounds, goal.precision, is_capped=room < inf)
        if min(shots, room) < schedule.least_shots:
            return None
        shots = min(shots, room)
        conditions.budget.check(shots)
        likely, rounds_left = self._likely(shots, bool(earlier))
        whole, least = (conditions.methods.with_calibration(ceil(min(s, room))) for s in (likely, shots))
        self.forecast = Forecast(
            whole, rounds_left, int(schedule.num_settings(ceil(min(likely, room)))), least
        )
        self._check_size(record.system, shots)
        return Round(
            plans=tuple(schedule.plans(ceil(shots), conditions.rng)),
            purpose=self.purpose,
            part=goal.part,
            is_random=schedule.ensemble is not None,
            orbits=schedule.orbits,
            mitigation=conditions.methods.names,
        )

    def _likely(self, shots: float, has_begun: bool) -> tuple[float, int]:
        """The shots and the rounds that are expected, from a round of this size on."""
        precision, conditions = self._goal.precision, self._conditions
        if precision is None or has_begun or conditions.one_round or self._learned_shots(precision):
            return shots, 1
        blind = self._blind_shots(precision) * conditions.methods.residuals.inflation
        return (blind, 2) if blind > shots else (shots, 1 + bool(conditions.methods))

    def _learned_shots(self, precision: float) -> float:
        """The shots that will do if this state is like the last ones; 0 if that is not known or no use."""
        cost, learned = self._conditions.round_cost, self._calibration.factor(self.purpose, _UNTESTED)
        if not cost.is_dear or self._conditions.one_round or not learned.is_learned:
            return 0.0
        return float(self._blind_shots(precision) * learned.factor[0] * cost.margin(learned.spread)[0])

    def _first_round(self, precision: float) -> float:
        shots, cost = self.first_shots(precision), self._conditions.round_cost
        if self._conditions.one_round:
            return shots
        # Shots that cost less than the job itself are not worth saving.
        return self._learned_shots(precision) or max(shots, min(self._blind_shots(precision), cost.share / 2))

    def _further(
        self, record: Record, rounds: list[MeasuredRound], precision: float, is_capped: bool
    ) -> tuple[Schedule, float]:
        """The schedule of the next round and its size, which is 0 if there is to be none."""
        schedule, budget, is_random = self.schedule, self._conditions.budget, bool(self.schedule.ensemble)
        # Draws from one ensemble serve all alike, whatever they were drawn for.
        alike = [r for r in rounds if r.round.purpose == self.purpose or (is_random and r.round.is_random)]
        done = sum(measured.round.state_shots for measured in alike)
        try:
            errors = self._errors(record) / precision if rounds else np.array([inf])
        except UnmeasuredError:
            errors = np.array([inf])
        if (excess := float(errors.max())) <= 1:
            if done and excess:
                ratio = done * excess**2 / max(self._blind_shots(precision), 1e-300)
                self._calibration.note(self.purpose, _UNTESTED, np.array([ratio]), np.array([_EVENTS]))
            return schedule, 0
        if not done or excess == inf:
            return schedule, max(self._first_round(precision), schedule.least_shots)
        if is_random and any(
            _STALLED_OVER * at <= done and excess > _STALLED * was for at, was in self._history
        ):
            warnings.warn(
                f"The standard error stays at {excess:.2f} times the precision however many shots are taken, "
                'as the eigenvalues of this ensemble are known only so well. Use scheme="fgu" or "auto".',
                AccuracyWarning,
                stacklevel=2,
            )
            return schedule, 0
        self._history.append((done, excess))
        plans = [plan for measured in alike for plan in measured.round.plans]
        schedule, further = schedule.top_up(plans, self.margin * errors**2)
        further = max(min(further, done * (_MOST_GROWTH - 1)), schedule.least_shots)
        if is_capped:
            return schedule, further
        if excess < _NEARLY and not budget.allows(self._conditions.methods.with_calibration(ceil(further))):
            stop_at_cap(budget, excess)
            return schedule, 0
        # An error that is mostly the allowance for unseen outcomes falls as 1/N, and any other as 1/√N.
        budget.check(sum(measured.shots for measured in alike) * (excess - 1))
        return schedule, further

    def _check_size(self, system: System, shots: float) -> None:
        if self.schedule.ensemble is not None:
            draws = self.schedule.num_settings(shots)
            check_memory(
                draws * (64 + 24 * system.num_modes),
                f"Drawing {draws:,.0f} random settings",
                'Ask for a looser precision or fewer shots, raise shots_per_setting, or use scheme="auto".',
            )

    def ample_shots(self) -> float:
        precision, methods = self._goal.precision, self._conditions.methods
        if precision is None:
            return inf
        if self._history:
            done, excess = self._history[-1]
            shots = FORECAST_SAFETY * done * excess**2
        else:
            shots = max(self._worst_case(precision), self.first_shots(precision))
            shots *= (
                _MOST_INFLATION * methods.residuals.inflation
                if methods and not self._conditions.one_round
                else 1
            )
        return methods.with_calibration(ceil(shots)) + MOST_ROUNDS * self.least_shots


class RdmPlanner(SchedulePlanner):
    """Plans for every element of the RDMs up to an order. Its first round suffices on a random state."""

    purpose = Purpose.RDM

    def __init__(
        self,
        schedule: Schedule,
        system: System,
        order: int,
        goal: Goal,
        conditions: Conditions,
        calibration: VarianceCalibration | None = None,
    ):
        super().__init__(schedule, goal, conditions, calibration)
        self._system, self._order = system, order

    @cached_property
    def _rates(self) -> Array:
        products = majorana.all_products(self._system.num_modes, self._order)
        wanted = ~self._system.vanishes(products)
        wanted[0] = False
        rates = np.zeros(len(products))
        if wanted.any():
            rates[wanted] = self.schedule.hit_rates(products[wanted])
        return rates

    def _blind_shots(self, precision: float) -> float:
        n, orders = self._system.num_modes, range(1, self._order + 1)
        return MARGIN * max(blind_shots(rdm.element_matrix(n, k), self._rates, precision) for k in orders)

    def first_shots(self, precision: float) -> float:
        shots = self._worst_case(precision) if self._conditions.one_round else self._blind_shots(precision)
        return shots * self._conditions.methods.residuals.inflation

    def _worst_case(self, precision: float) -> float:
        # Products that are read together can covary.
        return self._blind_shots(precision) * (FORECAST_SAFETY * self._repeats)

    def _errors(self, record: Record) -> Array:
        pool = Pool(record, self._conditions.reader)
        stds = (pool.rdm(order).std for order in range(1, self._order + 1))
        return np.concatenate([std[np.triu_indices(len(std))] for std in stds])


class TermsPlanner(SchedulePlanner):
    """Plans for observables whose terms are each averaged over the shots that read them."""

    purpose = Purpose.OBSERVABLES

    def __init__(
        self,
        schedule: Schedule,
        terms: Terms,
        goal: Goal,
        conditions: Conditions,
        calibration: VarianceCalibration,
    ):
        super().__init__(schedule, goal, conditions, calibration)
        self._terms = terms

    @cached_property
    def _rates(self) -> Array:
        return self.schedule.hit_rates(self._terms.products)

    def next_round(self, record: Record) -> Round | None:
        precision, is_capped = self._goal.precision, self._goal.total_shots < inf
        if self.schedule.ensemble is not None and precision and not is_capped and not record.shots:
            # Random settings add variance on every state, so this much of the blind figure is always needed.
            self._conditions.budget.check(_FIRST_SHARE * self._blind_shots(precision))
        return super().next_round(record)

    def _blind_shots(self, precision: float) -> float:
        return blind_shots(self._terms.coefficients, self._rates, precision)

    def first_shots(self, precision: float) -> float:
        blind = self._blind_shots(precision)
        sure = self.schedule.sure_share * blind * self._conditions.methods.residuals.inflation
        first = max(min(_FIRST_SHARE * blind, _FIRST_SHOTS[1]), sure)
        if self._conditions.one_round:
            first = (
                MARGIN
                * blind
                * (FORECAST_SAFETY * self._repeats)
                * self._conditions.methods.residuals.inflation
            )
        return max(first, _FIRST_SHOTS[0], 2 * self.schedule.least_shots)

    def _worst_case(self, precision: float) -> float:
        # Standard deviations add at worst.
        spread = float((abs(self._terms.coefficients) @ self._rates**-0.5).max()) / precision
        return FORECAST_SAFETY * MARGIN * self._repeats * spread**2 + fewest_shots(
            self._terms.coefficients, precision
        )

    def _errors(self, record: Record) -> Array:
        of_part = record.with_rounds(record.series[0].rounds_of(self._goal.part))
        return np.sqrt(Pool(of_part, self._conditions.reader).sums(self._terms)[1])
