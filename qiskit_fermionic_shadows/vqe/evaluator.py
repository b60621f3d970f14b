"""A run's calls of the estimator, within the caps of the whole run."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, TypeAlias

import numpy as np
from qiskit.primitives import BaseEstimatorV2, PubResult

from .._base.arrays import Array
from ..correction.corrected import CorrectedEnergy, checked_problem, corrected_energy
from ..data.bill import JOB_SECONDS, Cost
from ..data.budget import CapError
from ..estimator import FermionicShadowEstimator
from .inputs import Problem
from .search import Batch
from .stencil import rounded

# This many times the last energy's predicted cost is kept back, since predictions can be low.
_RESERVE_FACTOR = 1.5
# At most this part of a cap is kept back: a precise energy of a poor point is of little use.
_MOST_RESERVED = 0.3
# The last call may take this many jobs, whose time is kept back in any case.
_RESERVED_JOBS = 3
# A call is made to fit this part of what is left, for the same reason.
_FIT = 0.85
# Precisions are rounded, so a coarsening has to overshoot by half a step of their grid.
_OVERSHOOT = 1.13
# Shots go as the inverse square of the precision, so one or two coarsenings fit unless a minimum binds.
_MOST_COARSENINGS = 6
# The last call's first shots may show that it does not fit after all. It is then tried this much coarser,
# which is still far better than the last step's energy, with the bias of its cheap mitigation.
_FINAL_ATTEMPTS = (1, 1.5, 3)
# The last energy's precision is the first of these parts of the accuracy that is cheap beside the search.
_FINAL_PRECISIONS = (0.5, 0.7)
# It is cheap if it takes at most this part of the search's shots.
_CHEAP = 0.5
# Its mitigation is dearer than a step's at this many times the shots. Margins alone stay below that.
_DEARER = 2.5
# It is then taken to cost this many times as much, as extrapolation typically does.
_FULL_OVERHEAD = 20
# A corrected energy is expected to cost this many plain ones (benchmarks.correction).
_CORRECTION_OVERHEAD = 2
# Whether its circuit can be simulated is tried with each parameter this far from the start.
_TYPICAL_ANGLE = 0.02

#: A circuit, its observables, parameter values, and a precision.
Pub: TypeAlias = tuple[Any, Any, Array, Any]


@dataclass(eq=False)
class Evaluator:
    """Measures the energies of one problem, and keeps the account of the run.

    Attributes:
        estimator: Any estimator. Caps and predictions need a `FermionicShadowEstimator`.
        problem: The ansatz and its operators.
        max_shots: The most shots of the run.
        max_seconds: Its most device time.
        shots: Those spent so far.
        seconds: Their device time.
        rounds: Their waits.
        evaluations: The energies that were measured.
        is_corrected: Whether the last energy is to be corrected.
    """

    estimator: BaseEstimatorV2
    problem: Problem
    max_shots: float = inf
    max_seconds: float = inf
    shots: int = 0
    seconds: float = 0.0
    rounds: int = 0
    evaluations: int = 0
    is_corrected: bool = False
    _guess_amplitudes: bool = True
    # The squared standard error times the shots of the last stencil's center, and whether it had no bias.
    _variance: float = 0.0
    _is_noiseless: bool = False
    _reserved_shots: float = 0.0
    _reserved_seconds: float = 0.0

    def measure(self, batch: Batch) -> tuple[Array, Array]:
        """A batch's energies and their standard errors. If no cap leaves room for it, a `CapError`."""
        rows = _rows_by_precision(batch)
        results = self._run(self._batch_pubs(batch), batch.slack, is_rough=batch.is_rough)
        order = slice(None) if batch.slopes else np.argsort(np.concatenate(rows))
        energies = np.concatenate([np.ravel(result.data.evs) for result in results])[order]
        stds = np.concatenate([np.ravel(standard_errors(result)) for result in results])[order]
        self.evaluations += len(batch.points)
        if batch.is_rough:
            self._variance = float(stds[0] ** 2 * results[0].metadata.get("total_shots", 0) / len(rows[0]))
            self._is_noiseless = not np.any(getattr(results[0].data, "systematic_errors", np.nan))
        return energies, stds

    def measure_final(self, point: Array, accuracy: float) -> list[PubResult]:
        """The results for the energy at a point, and for the auxiliary operators if there are any.

        They have all the estimator's mitigation, and are as much coarser as the caps demand.
        """
        self._reserved_shots = self._reserved_seconds = 0.0
        precision = self._final_precision(point, accuracy, self.shots, self._variance)
        for coarsening in _FINAL_ATTEMPTS:
            try:
                results = self._run(self._final_pubs(point, coarsening * precision), inf, is_rough=False)
                break
            except CapError:
                if not self._is_capped or coarsening == _FINAL_ATTEMPTS[-1]:
                    raise
        self.evaluations += 1
        return results

    def end_with_correction(self, accuracy: float, *, guess_amplitudes: bool) -> None:
        """Plan for a corrected last energy. An operator that allows none is refused now."""
        circuit = self.problem.ansatz.assign_parameters(self.problem.start + _TYPICAL_ANGLE)
        checked_problem(
            self._view(is_rough=False), circuit, self.problem.operator, accuracy, guess_amplitudes
        )
        self.is_corrected, self._guess_amplitudes = True, guess_amplitudes

    def measure_corrected(self, point: Array, accuracy: float) -> CorrectedEnergy:
        """The corrected energy at a point, or a `CapError`."""
        self._reserved_shots = self._reserved_seconds = 0.0
        estimator = self._view(is_rough=False, **self._caps_of_call(self._view(is_rough=False)))
        circuit, guess = self.problem.ansatz.assign_parameters(point), self._guess_amplitudes
        try:
            result = corrected_energy(
                estimator, circuit, self.problem.operator, precision=accuracy, guess_amplitudes=guess
            )
        except CapError as error:
            self._book(error.spent, error.seconds, error.rounds)
            if (first := getattr(error, "amplitude_shadow", None)) is not None:
                self._book(first.shots, first.device_seconds, first.rounds)
            raise
        self._book(result.total_shots, result.device_seconds, result.rounds)
        self.evaluations += 1
        return result

    def measure_auxiliary(self, point: Array) -> list[PubResult]:
        """The result for the auxiliary operators alone, if there are any."""
        pubs = self._final_pubs(point, inf)[1:]
        return self._run(pubs, inf, is_rough=False) if pubs else []

    def predict(self, batch: Batch) -> Cost:
        """What `measure` would cost without caps."""
        return self._view(is_rough=batch.is_rough).predict_cost(self._batch_pubs(batch))

    def predict_final(self, point: Array, accuracy: float, search_shots: float) -> Cost:
        """What `measure_final` would cost without caps, after a search of this many shots."""
        step = self.predict(Batch(point[None], np.array([accuracy]), slack=1, is_rough=True))
        precision = self._final_precision(point, accuracy, search_shots, step.shots * accuracy**2)
        return self._final_cost(point, accuracy if self.is_corrected else precision)

    def _final_cost(self, point: Array, precision: float) -> Cost:
        precision /= sqrt(_CORRECTION_OVERHEAD) if self.is_corrected else 1
        return self._view(is_rough=False).predict_cost(self._final_pubs(point, precision))

    def reserve_final(self, point: Array, accuracy: float) -> None:
        """Keep enough back under the caps for the last call. Whatever would refuse that call does so now."""
        if self._is_capped:
            cost = self._final_cost(point, accuracy)
            most_seconds = max(_MOST_RESERVED * self.max_seconds, _RESERVED_JOBS * JOB_SECONDS)
            self._reserved_shots = min(_RESERVE_FACTOR * cost.shots, _MOST_RESERVED * self.max_shots)
            self._reserved_seconds = min(_RESERVE_FACTOR * cost.seconds, most_seconds)

    def _batch_pubs(self, batch: Batch) -> list[Pub]:
        ansatz, operator = self.problem.ansatz, self.problem.operator
        if batch.slopes:
            return [(ansatz, [operator, *batch.slopes], batch.points[0], batch.precisions[0])]
        return [
            (ansatz, operator, batch.points[rows], batch.precisions[rows[0]])
            for rows in _rows_by_precision(batch)
        ]

    def _final_pubs(self, point: Array, precision: float) -> list[Pub]:
        problem = self.problem
        pubs: list[Pub] = [(problem.ansatz, problem.operator, point, precision)]
        if problem.aux_operators:
            default = getattr(self.estimator, "default_precision", None)
            pubs.append((problem.ansatz, list(problem.aux_operators.values()), point, default))
        return pubs

    def _final_precision(self, point: Array, accuracy: float, search_shots: float, variance: float) -> float:
        """The accuracy, or finer where that adds little to the bill.

        Predictions change with a device's calibration, and a resumed run must ask for the same call again. So
        they only tell whether the last energy's mitigation is dearer than that of a step.
        """
        shots = variance / accuracy**2
        if shots and not self._is_noiseless:
            pubs = self._final_pubs(point, accuracy)[:1]
            step, final = (self._view(is_rough=rough).predict_cost(pubs).shots for rough in (True, False))
            shots *= _FULL_OVERHEAD if final > _DEARER * step else 1
        cheap = (part for part in _FINAL_PRECISIONS if shots / part**2 <= _CHEAP * search_shots)
        return next(cheap, 1.0) * accuracy

    def _view(self, *, is_rough: bool, **caps: float | None) -> FermionicShadowEstimator:
        assert isinstance(self.estimator, FermionicShadowEstimator)
        return self.estimator.with_options(**caps)._for_vqe(is_step=is_rough)

    def _run(self, pubs: list[Pub], slack: float, *, is_rough: bool) -> list[PubResult]:
        estimator = self.estimator
        if isinstance(estimator, FermionicShadowEstimator):
            estimator = self._view(is_rough=is_rough, **self._caps_of_call(estimator))
            pubs = self._within_caps(estimator, pubs, slack)
        try:
            result = estimator.run(pubs).result()
        except CapError as error:
            self._book(error.spent, error.seconds, error.rounds)
            raise
        shots = sum(pub_result.metadata.get("total_shots", 0) for pub_result in result)
        self._book(shots, result.metadata.get("device_seconds", 0.0), result.metadata.get("rounds", 1))
        return list(result)

    def _book(self, shots: int, seconds: float, rounds: int) -> None:
        self.shots += shots
        self.seconds += seconds
        self.rounds += rounds

    @property
    def _is_capped(self) -> bool:
        return min(self.max_shots, self.max_seconds) < inf

    @property
    def _shots_left(self) -> float:
        return self.max_shots - self.shots - self._reserved_shots

    @property
    def _seconds_left(self) -> float:
        return self.max_seconds - self.seconds - self._reserved_seconds

    def _caps_of_call(self, estimator: FermionicShadowEstimator) -> dict[str, float | None]:
        """What is left of the run's caps, wherever that is less than the estimator's own."""
        if self._shots_left < 1 or self._seconds_left <= JOB_SECONDS:
            raise self._refusal()
        shots = min(self._shots_left, estimator.options.max_shots or inf)
        seconds = min(self._seconds_left, estimator.options.max_seconds or inf)
        return {
            "max_shots": None if shots == inf else int(shots),
            "max_seconds": None if seconds == inf else seconds,
        }

    def _within_caps(self, estimator: FermionicShadowEstimator, pubs: list[Pub], slack: float) -> list[Pub]:
        """The pubs with precisions that the caps allow, which are at most ``slack`` times coarser."""
        if not self._is_capped:
            return pubs
        coarsening = 1.0
        for _ in range(_MOST_COARSENINGS):
            coarser = [(*pub[:3], pub[3] * coarsening) for pub in pubs]
            cost = estimator.predict_cost(coarser)
            # The jobs' own seconds do not fall with the precision.
            fixed = JOB_SECONDS * cost.rounds
            time_share = (cost.seconds - fixed) / max(self._seconds_left - fixed, JOB_SECONDS / 10)
            if (excess := max(cost.shots / self._shots_left, time_share) / _FIT) <= 1:
                return coarser
            coarsening = float(rounded(np.array(_OVERSHOOT * coarsening * sqrt(excess))))
            if coarsening > slack:
                break
        raise self._refusal()

    def _refusal(self) -> CapError:
        shots_used = (self.shots + self._reserved_shots) / self.max_shots
        seconds_used = (self.seconds + self._reserved_seconds) / self.max_seconds
        is_by_shots = self.max_shots < inf and shots_used >= seconds_used
        cap = f"max_shots={self.max_shots:,.0f}" if is_by_shots else f"max_seconds={self.max_seconds:,g}"
        return CapError(f"The next call of the estimator does not fit under {cap}. Raise that cap.")


def _rows_by_precision(batch: Batch) -> list[Array]:
    """The places of the points that share a precision, and so a pub."""
    return [np.flatnonzero(batch.precisions == level) for level in dict.fromkeys(batch.precisions.tolist())]


def standard_errors(result: PubResult) -> Array:
    """Those that an estimator reports. Where it reports none, its precision stands in."""
    stds = np.asarray(result.data.stds, dtype=float)
    return np.asarray(np.where(stds > 0, stds, result.metadata.get("target_precision", 0.0)))
