"""A run's calls of the estimator: what they may cost, and what they have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, PubResult
from qiskit.quantum_info import SparsePauliOp

from .._base.arrays import Array
from ..data.bill import JOB_SECONDS
from ..data.budget import CapError
from ..estimator import FermionicShadowEstimator
from .stencil import rounded

# This many times the last energy's predicted cost is kept back, but at most this part of a cap.
_RESERVE, _MOST_RESERVED = 1.5, 0.3
# A call is made to fit this part of what is left.
_FIT = 0.85
_MOST_FITTINGS = 6


@dataclass(eq=False)
class Meter:
    """Measures one operator on one ansatz, within the caps of a whole run.

    Attributes:
        estimator: Any estimator. Caps need a `FermionicShadowEstimator`.
        ansatz: The circuit.
        operator: On its qubits.
        max_shots: The most shots of the run.
        max_seconds: Its most device time.
        shots: Those spent so far.
        seconds: Their time.
        rounds: Their waits.
        evaluations: The energies that were measured.
        variance: The variance times the shots of the first energy of the last survey.
    """

    estimator: BaseEstimatorV2
    ansatz: QuantumCircuit
    operator: SparsePauliOp
    max_shots: float = inf
    max_seconds: float = inf
    shots: int = 0
    seconds: float = 0.0
    rounds: int = 0
    evaluations: int = 0
    variance: float = 0.0
    _reserve: tuple[float, float] = (0.0, 0.0)

    @property
    def _is_capped(self) -> bool:
        return min(self.max_shots, self.max_seconds) < inf

    def keep_back(self, pubs: Sequence[Any], *, must_plan: bool) -> None:
        """Leave enough under the caps for this last call.

        With ``must_plan`` it is planned even without a cap, so that whatever would refuse it does so now.
        """
        if self._is_capped or must_plan:
            cost = self.estimator.predict_cost(pubs)
            self._reserve = (
                min(_RESERVE * cost.shots, _MOST_RESERVED * self.max_shots),
                min(_RESERVE * cost.seconds, max(_MOST_RESERVED * self.max_seconds, 3 * JOB_SECONDS)),
            )

    def survey(self, points: Array, precisions: Array, slack: float) -> tuple[Array, Array]:
        """The energies at rows of parameter values and their errors, from one job.

        A cap may make them up to ``slack`` times coarser. Beyond that it raises a `CapError`.
        """
        levels = [np.flatnonzero(precisions == own) for own in dict.fromkeys(precisions.tolist())]
        pubs = [(self.ansatz, self.operator, points[rows], precisions[rows[0]]) for rows in levels]
        results = self._run(pubs, slack, is_step=True)
        order = np.argsort(np.concatenate(levels))
        energies = np.concatenate([np.ravel(own.data.evs) for own in results])[order]
        stds = np.concatenate([np.ravel(standard_errors(own)) for own in results])[order]
        self.evaluations += len(points)
        self.variance = float(stds[0] ** 2 * results[0].metadata.get("total_shots", 0) / len(levels[0]))
        return energies, stds

    def final(self, pubs: Sequence[Any]) -> list[PubResult]:
        """The results of the last call, with all that the estimator was given, and coarser if caps demand."""
        self._reserve, self.evaluations = (0.0, 0.0), self.evaluations + 1
        return self._run(pubs, inf, is_step=False)

    def _run(self, pubs: Sequence[Any], slack: float, *, is_step: bool) -> list[PubResult]:
        estimator = self._view(is_step)
        job = estimator.run(self._fitted(estimator, pubs, slack))
        try:
            result = job.result()
        except CapError as error:
            self._book(error.spent, error.seconds, error.rounds)
            raise
        shots = sum(own.metadata.get("total_shots", 0) for own in result)
        self._book(shots, result.metadata.get("device_seconds", 0.0), result.metadata.get("rounds", 1))
        return list(result)

    def _book(self, shots: int, seconds: float, rounds: int) -> None:
        self.shots, self.seconds, self.rounds = (
            self.shots + shots,
            self.seconds + seconds,
            self.rounds + rounds,
        )

    @property
    def _left(self) -> tuple[float, float]:
        kept_shots, kept_seconds = self._reserve
        return self.max_shots - self.shots - kept_shots, self.max_seconds - self.seconds - kept_seconds

    def _view(self, is_step: bool) -> BaseEstimatorV2:
        if not isinstance(self.estimator, FermionicShadowEstimator):
            return self.estimator
        options, (shots, seconds) = self.estimator.options, self._left
        if shots < 1 or seconds <= JOB_SECONDS:
            raise self._refusal()
        seconds = min(seconds, options.max_seconds or inf)
        shots = min(shots, options.max_shots or inf)
        view = self.estimator.with_options(
            max_shots=None if shots == inf else int(shots), max_seconds=None if seconds == inf else seconds
        )
        return view._for_steps() if is_step else view

    def _fitted(self, estimator: BaseEstimatorV2, pubs: Sequence[Any], most: float) -> Sequence[Any]:
        """The pubs with precisions that the caps allow."""
        if not self._is_capped:
            return pubs
        (shots, seconds), coarsening = self._left, 1.0
        for _ in range(_MOST_FITTINGS):
            fitted = [(*pub[:3], pub[3] * coarsening) for pub in pubs]
            cost = estimator.predict_cost(fitted)
            fixed = JOB_SECONDS * cost.rounds
            excess = (
                max(cost.shots / shots, (cost.seconds - fixed) / max(seconds - fixed, JOB_SECONDS / 10))
                / _FIT
            )
            if excess <= 1:
                return fitted
            coarsening = float(rounded(np.array(1.13 * coarsening * sqrt(excess))))
            if coarsening > most:
                break
        raise self._refusal()

    def _refusal(self) -> CapError:
        by_shots = self.max_shots < inf and self._left[0] / self.max_shots <= np.nan_to_num(
            self._left[1] / self.max_seconds, nan=1
        )
        cap = f"max_shots={self.max_shots:,.0f}" if by_shots else f"max_seconds={self.max_seconds:,g}"
        return CapError(f"The next call of the estimator does not fit under {cap}. Raise that cap.")


def standard_errors(result: PubResult) -> Array:
    """Those that an estimator reports. Where it reports none, its precision stands in."""
    stds = np.asarray(result.data.stds, dtype=float)
    return np.asarray(np.where(stds > 0, stds, result.metadata.get("target_precision", 0.0)))
