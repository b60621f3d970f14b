"""Measuring RDMs and lists of observables in rotated orbitals, wherever that should take less time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from math import inf

import numpy as np
import scipy
from scipy.special import log_ndtr

from .._base.arrays import Array
from ..data.budget import FORECAST_SAFETY
from ..data.plan import Plan
from ..data.record import Record
from ..data.round import Purpose, Round
from ..data.settings import Matchings
from ..data.target import Target
from ..estimation.pooled import Pool
from ..estimation.tally import num_batches
from ..schemes.auto.tomography.demands import of_target
from ..schemes.auto.tomography.fitting import Fit, Fitter, RotatedSchedule
from ..schemes.auto.tomography.guess import Guess
from .margins import VarianceCalibration
from .planner import Conditions, Forecast, Goal, Planner
from .rivals import SHOTS_PER_SETTING, Rival
from .schedule_planner import MARGIN, SchedulePlanner

# A pilot of n shots wastes about the part scale² / n of the later ones, so it has scale × √shots.
_PILOT_SCALE = 6
# It takes at most this part of the shots, which are lost if it shows that matchings are better,
_MOST_PILOT_SHARE = 0.02
# or else this many, within the next part.
_SMALL_PILOT = 200
_SMALL_PILOT_SHARE = 0.1
# Rotations are expected to save this part of the shots, which has to pay for the round of a pilot.
_USUAL_GAIN = 0.4
# One standard deviation of the logarithm of a predicted variance, on a device without noise.
_SPREAD = 0.05
# The same with noise.
_NOISY_SPREAD = 0.25
# Where a further round costs less than a margin, the first does this part of the predicted work.
_FIRST_SHARE = 0.5
# For the advice in a refusal, a guess is taken to predict at most this much too little.
_GUESS_SAFETY = 4


def pilot_round(num_modes: int, shots: float, conditions: Conditions) -> Round | None:
    """Shots of the diagonal setting, for a guess that is to serve this many; None if they would not pay."""
    cost = conditions.round_cost
    if not cost.most_pilots or _USUAL_GAIN * shots < cost.share:
        return None
    most = max(_MOST_PILOT_SHARE * shots, min(_SMALL_PILOT, _SMALL_PILOT_SHARE * shots))
    count = int(min(max(_PILOT_SCALE * np.sqrt(shots), cost.worth_sending), most))
    return Round(plans=(Plan(Matchings.diagonal(num_modes), np.array([count])),), purpose=Purpose.PILOT)


class RotatedPlanner(Planner):
    """Fits rotations to the circuit's state or to a pilot, and runs them if they beat their ``rival``.

    ``otherwise`` makes the planners that run if they do not.
    """

    def __init__(
        self, rival: Rival, otherwise: Callable[[], Sequence[Planner]], calibration: VarianceCalibration
    ):
        self._target, self._fitter, self._conditions = rival.target, rival.fitter, rival.conditions
        self._rival, self._otherwise, self._calibration = rival, otherwise, calibration
        self._chosen: list[Planner] | None = None

    def _fitted_to(self, guess: Guess | None) -> Fit | None:
        if guess is None:
            return None
        shots = self._rival.shots * (
            self._conditions.methods.residuals.inflation if self._target.precision else 1
        )
        fit = self._fitter.fit(of_target(self._target, self._fitter.space), guess, shots)
        return fit if self._rival.is_beaten_by(fit, guess) else None

    @cached_property
    def _before_any_shot(self) -> Fit | None:
        return self._fitted_to(self._fitter.from_circuit)

    @cached_property
    def _pilot(self) -> Round | None:
        """Observables have pilots of their own, which teach more."""
        if self._fitter.from_circuit is not None or self._target.observables:
            return None
        return pilot_round(self._target.system.num_modes, self._rival.shots, self._conditions)

    @property
    def may_win(self) -> bool:
        """False if it is known already that the rival is to run."""
        return self._pilot is not None or self._before_any_shot is not None

    def _choose(self, record: Record) -> list[Planner] | None:
        """None until the pilot has run. Rounds from a checkpoint are gone on with, whatever their kind."""
        # Probes and lessons are pilots too, but of another part.
        rounds, calibration = record.series[0].rounds_of(0), self._calibration
        counted = [measured.round for measured in rounds if measured.round.purpose != Purpose.PILOT]
        if counted:
            # What was predicted for them is not known, so they teach later states nothing.
            schedule = RotatedSchedule.of_round(counted[0], record.system) if counted[0].orbits else None
            fit, calibration = None if schedule is None else Fit(schedule, np.zeros(1)), VarianceCalibration()
        elif self._pilot is None:
            fit = self._before_any_shot
        elif rounds:
            fit = self._fitted_to(self._fitter.from_shots(rounds[0].samples))
        else:
            return None
        if fit is None:
            return list(self._otherwise())
        return [_FitPlanner(fit, self._target, self._fitter, self._conditions, calibration)]

    def next_round(self, record: Record) -> Round | None:
        if self._chosen is None:
            self._chosen = self._choose(record)
        if self._chosen is None:
            self._forecast_without_pilot()
            return self._pilot
        while self._chosen:
            planned, self.forecast = self._chosen[0].next_round(record), self._chosen[0].forecast
            if planned is not None:
                return planned
            self._chosen.pop(0)
        return None

    def _forecast_without_pilot(self) -> None:
        """A call that may be too long to start has to say so before its pilot."""
        budget, shots = (
            self._conditions.budget,
            self._conditions.methods.with_calibration(int(self._rival.shots)),
        )
        likely = shots if self._target.precision is None else (1 - _USUAL_GAIN) * shots
        least = likely if self._target.precision is None else likely / _GUESS_SAFETY
        budget.check(least)
        self.forecast = Forecast(likely, 2, self._fitter.fewest_settings, least) if budget.lacks_cap else None

    @property
    def least_shots(self) -> int:
        return self._conditions.methods.with_calibration(SHOTS_PER_SETTING * self._fitter.fewest_settings)

    def ample_shots(self) -> float:
        if self._chosen is None:
            return FORECAST_SAFETY * sum(planner.ample_shots() for planner in self._otherwise())
        return sum(planner.ample_shots() for planner in self._chosen)


class _FitPlanner(SchedulePlanner):
    """Runs one fit until every element and every observable has the precision."""

    def __init__(
        self,
        fit: Fit,
        target: Target,
        fitter: Fitter,
        conditions: Conditions,
        calibration: VarianceCalibration,
    ):
        goal = Goal(precision=target.precision, total_shots=inf if target.shots is None else target.shots)
        super().__init__(fit.schedule, goal, conditions, calibration)
        self.purpose = Purpose.RDM if target.order else Purpose.OBSERVABLES
        self._target, self._settings = target, len(fit.schedule.lineup[0])
        residuals, self._faults = conditions.methods.residuals, conditions.preparation.faults + fitter.errors
        self._scatter = np.sqrt(2 / num_batches(fitter.space.num_readings * self._settings))
        gain = residuals.outcome_gain(self._faults) / residuals.inflation
        self.margin = 1 + self._scatter
        self._variance = gain * _likely_largest(fit.variances, self._scatter)

    def _blind_shots(self, precision: float) -> float:
        return self._variance / precision**2

    def first_shots(self, precision: float) -> float:
        cost, likely = self._conditions.round_cost, self._blind_shots(precision)
        likely *= self._conditions.methods.residuals.inflation
        spread = np.hypot(_NOISY_SPREAD if self._faults else _SPREAD, self._scatter / 2)
        margin = float(cost.margin(np.array(spread)))
        is_last = cost.is_dear and (margin - MARGIN) * likely < cost.share
        return max(likely * (margin if is_last else _FIRST_SHARE), SHOTS_PER_SETTING * self._settings)

    def _worst_case(self, precision: float) -> float:
        return _GUESS_SAFETY * self._blind_shots(precision)

    def _errors(self, record: Record) -> Array:
        pool, terms = Pool(record, self._conditions.reader), record.series[0].observables
        errors = [pool.rdm(order).std.max() for order in range(1, (self._target.order or 0) + 1)]
        return np.array([*errors, np.sqrt(pool.sums(terms)[1].max()) if terms else 0.0])


def _likely_largest(variances: Array, scatter: float) -> float:
    """The median of the largest of some variances, once each is measured with this relative error."""
    if not (largest := float(variances.max())):
        return 0.0
    logs = np.log(np.maximum(variances / largest, 1e-9))
    level = scipy.optimize.brentq(
        lambda x: log_ndtr((x - logs) / scatter).sum() + np.log(2), -scatter, 10 * scatter
    )
    return largest * float(np.exp(level))
