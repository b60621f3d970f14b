"""Measuring a whole RDM, with the shots where they do most for some sums of its elements."""

from __future__ import annotations

from functools import cached_property
from math import ceil

import numpy as np

from .._base.arrays import Array
from .._base.limits import DEFAULT_MAX_SHOTS
from ..algebra import majorana
from ..algebra.terms import Terms
from ..data.budget import FORECAST_SAFETY
from ..data.record import Record, Sources
from ..data.round import MeasuredRound, Purpose, Round
from ..data.target import Target
from ..estimation.pooled import Pool
from ..schemes.auto.tomography.demands import of_rows, of_target
from ..schemes.auto.tomography.fitting import Fit, Fitter
from ..schemes.auto.tomography.search import MOST_COHERENT
from ..schemes.auto.tomography.variances import Demand
from ..schemes.paper.fgu import fgu_shadow_norm
from ..schemes.schedules import Schedule
from ..schemes.scheme import RdmRequest, Scheme
from .planner import Conditions, Forecast, Planner
from .rivals import fitter_for

# The first round covers all products alike, with this many shots for each setting that a cover must have.
_SHOTS_PER_SETTING = 60
# It has at least this many shots, so that every sum's variance rests on some dozens of readings.
_LEAST_SHOTS = 1500
# Weighted shots can be worth this many uniform ones, and variances from few shots can be as far off. So the
# total grows by at most this factor in a round.
_MOST_GROWTH = 12
# A round aims this far beyond what the variances so far ask for, so that another is rarely needed.
_MARGIN = 1.15
# A product whose readings have all agreed is taken to have this variance.
_LEAST_VARIANCE = 0.02
# Products below this part of the mean weight are left to the shots that are there.
_NEGLIGIBLE = 1e-6
# Rotations serve from this order on. The 2-RDMs of a CASSCF are too many, and too cheap, to fit each.
_LOWEST_FITTED = 3
# On fewer modes than this, matchings give the RDMs as cheaply.
_FEWEST_MODES = 6
# A first round of rotations needs this many shots for each. It only has to size the next.
_SHOTS_PER_ROTATION = 20
# Matchings would take this many times a round's shots, which pay for a longer search.
_GAIN_OF_FIT = 4


class FunctionalPlanner(Planner):
    """Covers the RDMs once, and then fits rotations to the functionals, or weighs matchings by them."""

    def __init__(self, scheme: Scheme, target: Target, gate_error: float, conditions: Conditions):
        assert target.order is not None
        self._scheme, self._target, self._order = scheme, target, target.order
        self._gate_error, self._conditions = gate_error, conditions
        self._functionals, self._ample = target.functionals or (), 0.0

    @cached_property
    def cover(self) -> Schedule:
        """The schedule of the first round, which weighs all elements alike."""
        if (fitter := self._fitter) is None:
            return self._schedule(self._cover_shots, None)
        return _fitted(fitter, of_target(self._target, fitter.space), self._cover_shots).schedule

    @cached_property
    def _fitter(self) -> Fitter | None:
        """None where matchings are to serve. Shots of one kind gain most from further ones of that kind."""
        target, conditions = self._target, self._conditions
        if self._order < _LOWEST_FITTED or target.system.num_modes < _FEWEST_MODES:
            return None
        if target.earlier is not None and Sources.ORBITS not in target.earlier.sources:
            return None
        fitter = fitter_for(self._scheme, target, conditions)
        if fitter is None or fitter.space.size > MOST_COHERENT or fitter.from_circuit is None:
            return None
        least = max(_SHOTS_PER_ROTATION, conditions.least_shots) * fitter.fewest_settings
        return fitter if (target.earlier or self._cover_shots >= least) and fitter.can_run else None

    @cached_property
    def _cover_shots(self) -> int:
        target, methods = self._target, self._conditions.methods
        if target.shots is not None and target.earlier is None:
            return methods.without_calibration(target.shots)
        settings = max(fgu_shadow_norm(target.system.num_modes, k) for k in range(1, self._order + 1))
        return int(max(_SHOTS_PER_SETTING * settings, _LEAST_SHOTS) * methods.residuals.inflation)

    @property
    def least_shots(self) -> int:
        return (
            0 if self._target.earlier else self._conditions.methods.with_calibration(self.cover.least_shots)
        )

    def ample_shots(self) -> float:
        return self._conditions.methods.with_calibration(
            ceil(FORECAST_SAFETY * (self._ample or self._cover_shots))
        )

    def next_round(self, record: Record) -> Round | None:
        target, own_rounds = self._target, _counted(record)
        rounds = [*(_counted(target.earlier) if target.earlier else ()), *own_rounds]
        if not rounds:
            return self._round(self.cover, max(self._cover_shots, self.cover.least_shots), 0.0)
        is_one_step = target.shots is not None or any(group.is_rough for group in self._functionals)
        if own_rounds and is_one_step:
            return None
        pool = Pool(record.with_rounds(rounds), self._conditions.reader)
        excesses = self._excesses(pool)
        if excesses.max(initial=0) <= (1 if target.shots is None else 0):
            return None
        done = sum(measured.round.state_shots for measured in rounds)
        if target.shots is None:
            shots, sure = self._further_shots(done, excesses, is_after_cover=len(rounds) == 1)
        else:
            shots = sure = self._conditions.methods.without_calibration(target.shots)
        if self._fitter is not None and all(measured.round.orbits for measured in rounds):
            schedule, enough = self._rotations(self._fitter, shots)
        else:
            schedule, enough = self._matchings(pool, excesses, shots)
        if target.shots is None and shots > done:
            shots = min(shots, int(max(enough, self._cover_shots / 2)))
            sure = min(sure, shots)
        if target.shots is not None and shots < schedule.least_shots:
            return None
        return self._round(schedule, max(shots, schedule.least_shots), sure)

    def _further_shots(self, done: int, excesses: Array, *, is_after_cover: bool) -> tuple[int, float]:
        """The shots of the next round, and those that are sure to be needed from it on."""
        gain = _MOST_GROWTH if is_after_cover else 1
        is_firm = [not group.is_rough for group in self._functionals]
        sure = done * (excesses[is_firm].max(initial=0) / gain - 1)
        total = done * _MARGIN * excesses.max()
        further = min(total - done, max(total / gain, done), _MOST_GROWTH * done)
        return int(max(further, self._cover_shots / 2)), sure

    def _excesses(self, pool: Pool) -> Array:
        """Each group's variance, over what it may be."""
        groups = self._functionals
        if not groups or not len(self._terms):
            return np.zeros(len(groups))
        return np.bincount(self._owners, pool.sums(self._terms)[1]) / [group.variance for group in groups]

    @cached_property
    def _terms(self) -> Terms:
        """The rows of all groups, without the terms that vanish."""
        terms = Terms.stacked([group.terms for group in self._functionals])
        return terms.select(~self._target.system.vanishes(terms.products))

    @cached_property
    def _owners(self) -> Array:
        """The group of each of those rows."""
        sizes = [group.terms.num_observables for group in self._functionals]
        return np.repeat(np.arange(len(sizes)), sizes)

    def _parts(self, pool: Pool) -> Array:
        """For each group and product, what one reading adds to the group's excess, under the sum rules."""
        system, projector = self._target.system, pool.projector(self._order)
        products = majorana.all_products(system.num_modes, self._order)
        parts = np.zeros((len(self._functionals), len(products)))
        for part, group in zip(parts, self._functionals, strict=True):
            rows = np.zeros((group.terms.num_observables, len(products)))
            rows[:, majorana.ranks(group.terms.products, system.num_modes)] = (
                group.terms.coefficients.toarray()
            )
            part[:] = np.sum((rows if projector is None else rows @ projector) ** 2, axis=0) / group.variance
        means = pool.by_rank(self._order).means
        means = means if projector is None else projector @ means
        parts *= 1 + _LEAST_VARIANCE - np.minimum(means**2, 1)
        parts[:, 0] = parts[:, system.vanishes(products)] = 0
        return parts

    def _matchings(self, pool: Pool, excesses: Array, shots: int) -> tuple[Schedule, float]:
        """A schedule for about these shots, and those whose further readings should end every excess."""
        weights = excesses @ (parts := self._parts(pool))
        schedule = self._schedule(shots, np.where(weights < _NEGLIGIBLE * weights.mean(), 0, weights))
        [used] = np.nonzero(parts.any(axis=0))
        rates = schedule.hit_rates(majorana.all_products(pool.record.system.num_modes, self._order)[used])
        parts, counts = parts[:, used], pool.by_rank(self._order).counts[used]
        scales = excesses / np.maximum(parts @ (1 / counts), np.finfo(float).tiny)
        totals = np.geomspace(1, DEFAULT_MAX_SHOTS, 100)
        left = np.array([np.max(scales * (parts @ (1 / (counts + total * rates)))) for total in totals])
        return schedule, float(np.interp(0, -np.log(left + np.finfo(float).tiny), totals))

    def _rotations(self, fitter: Fitter, shots: int) -> tuple[Schedule, float]:
        """The same for rotations, by the variances on the guess."""
        scales = np.array([group.variance for group in self._functionals]) ** -0.5
        demand = of_rows(self._terms, self._owners, scales, self._target.system, fitter.space)
        fit, conditions = _fitted(fitter, demand, _GAIN_OF_FIT * shots), self._conditions
        gain = conditions.methods.residuals.outcome_gain(conditions.preparation.faults + fitter.errors)
        return fit.schedule, _MARGIN * gain * float(fit.variances.max())

    def _schedule(self, shots: int, weights: Array | None) -> Schedule:
        request = RdmRequest(self._target.system, self._order, shots, self._gate_error, weights)
        return self._scheme.for_rdm(request, self._conditions.rng)

    def _round(self, schedule: Schedule, shots: int, sure: float) -> Round:
        methods, self._ample = self._conditions.methods, max(shots, sure)
        whole = methods.with_calibration(ceil(self._ample))
        self.forecast = Forecast(whole, 1 + (sure > shots), int(schedule.num_settings(shots)), whole)
        self._conditions.budget.check(whole)
        return Round(
            plans=tuple(schedule.plans(shots, self._conditions.rng)),
            purpose=Purpose.RDM,
            is_random=schedule.ensemble is not None,
            orbits=schedule.orbits,
            mitigation=methods.names,
        )


def _fitted(fitter: Fitter, demand: Demand, shots: float) -> Fit:
    assert fitter.from_circuit is not None
    return fitter.fit(demand, fitter.from_circuit, shots)


def _counted(record: Record) -> list[MeasuredRound]:
    """Without the probes and lessons of the mitigation, which enter no estimate."""
    return [measured for measured in record.rounds() if measured.round.purpose != Purpose.PILOT]
