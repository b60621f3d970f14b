"""One run of a `ShadowVQE`: the search, the last energy, and the result."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from math import nan
from typing import Any, TypeAlias

import numpy as np
from qiskit_algorithms.optimizers import OptimizerResult

from .._base.arrays import Array
from .._base.progress import Stage, stage
from ..correction.corrected import CorrectedEnergy
from ..data.budget import CapError
from ..statistics.estimate import Estimate
from .evaluator import Evaluator, standard_errors
from .growth import Growth
from .result import HistoryEntry, ShadowVQEResult
from .search import Iterate, Search

_LOG = logging.getLogger(__name__)

# The last energy refutes convergence if it is this many standard errors too high. Chance hardly ever does so.
_DRIFT_SIGMAS = 4
# So does a systematic error of this many accuracies. That error is a cautious figure, often twice the bias.
_MOST_SYSTEMATIC_ERROR = 3
_NOT_MEASURED = (
    "Its energy is that of the point before optimal_point, with an error that allows for the step."
)

Callback: TypeAlias = Callable[[int, Array, float, dict[str, Any]], None]


class Run:
    """Takes a ``search`` to its end with the energies of an ``evaluator``.

    Attributes:
        history: An entry for each call so far.
        aux_values: Once they are measured, the value and the metadata of each auxiliary operator, by its key.
    """

    def __init__(
        self, search: Search | Growth, evaluator: Evaluator, accuracy: float, callback: Callback | None
    ):
        self._search, self._evaluator, self._accuracy, self._callback = search, evaluator, accuracy, callback
        evaluator.problem = search.problem
        self._began, self._status = time.monotonic(), Stage("")
        self._systematic_error, self._is_converged, self._message = nan, False, ""
        self._corrected: CorrectedEnergy | None = None
        self.history: list[HistoryEntry] = []
        self.aux_values: dict[Any, tuple[float, dict[str, Any]]] | None = None

    def complete(self, measures_last_energy: bool) -> None:
        """Search, and measure the last energy. A cap ends either early, unless it allows no call at all."""
        try:
            with stage("") as self._status:
                self._message = self._descend(keeps_reserve=measures_last_energy)
                if measures_last_energy or not self.history:
                    self._measure_final()
                else:
                    self._is_converged = self._search.is_converged
        except BaseException as error:
            self._message = f"It was ended by {type(error).__name__}. {_NOT_MEASURED}"
            raise

    def _descend(self, *, keeps_reserve: bool) -> str:
        """Step until the search is over or a cap is reached, and say which."""
        search, has_grown = self._search, True
        while not search.is_over:
            if has_grown and keeps_reserve:
                self._evaluator.reserve_final(search.point, self._accuracy)
            try:
                energies, stds = self._evaluator.measure(search.next_batch())
            except CapError as error:
                if not self.history:
                    raise
                return f"It stopped at a cap, with the best point so far. {error}"
            iterate = search.update(energies, stds)
            has_grown, self._evaluator.problem = search.problem is not self._evaluator.problem, search.problem
            self._record(iterate)
        if search.is_converged:
            return f"Less than {self._accuracy:g} is left to gain."
        if isinstance(search, Growth) and search.obstacle:
            return search.obstacle
        trend = "no longer falls" if search.is_stalled else "still falls"
        return (
            f"After {search.calls} calls the energy {trend}, and the data leave room for a gain of "
            f"{self.history[-1].left:.2g}. Go on from optimal_point, ask for a looser accuracy, or use an "
            "ansatz with fewer flat directions."
        )

    def _measure_final(self) -> None:
        point, evaluator, refusal = self._search.point, self._evaluator, None
        try:
            if evaluator.is_corrected:
                refusal = self._measure_corrected(point)
            if self._corrected is None:
                result, *others = evaluator.measure_final(point, self._accuracy)
                std = float(standard_errors(result)) if evaluator.problem.norm else 0.0
                bias = float(getattr(result.data, "systematic_errors", nan))
                energy, aim = (
                    Estimate(float(result.data.evs), std, bias),
                    result.metadata.get("target_precision", 0),
                )
            else:
                energy, aim, others = (
                    self._corrected.energy,
                    self._accuracy,
                    evaluator.measure_auxiliary(point),
                )
        except CapError as error:
            if not self.history:
                raise
            if self._corrected is None:
                self._message = f"{_NOT_MEASURED} {error}"
                return
            energy, aim, others = self._corrected.energy, self._accuracy, []
            refusal = f"A cap left no room for the auxiliary operators. {error}"
        self._systematic_error = energy.systematic_error
        if refusal is not None:
            self._message = f"{self._message} {refusal}"
        elif self._search.is_converged:
            objection = self._objection(energy.value, energy.std, aim)
            self._is_converged, self._message = objection is None, objection or self._message
        if others or not evaluator.problem.aux_operators:
            keys = evaluator.problem.aux_operators
            self.aux_values = {
                key: (float(mean), {**result.metadata, "std": float(error)})
                for result in others
                for key, mean, error in zip(keys, result.data.evs, result.data.stds, strict=True)
            }
        self._record(Iterate(point, energy.value, energy.std, nan))

    def _measure_corrected(self, point: Array) -> str | None:
        """If a cap prevents it, say so."""
        try:
            self._corrected = self._evaluator.measure_corrected(point, self._accuracy)
        except CapError as error:
            return f"A cap left no room for the correction, so its energy is the circuit's own. {error}"
        return None

    def _objection(self, value: float, std: float, target_precision: float) -> str | None:
        """Why the last energy cannot be called converged, although the search is."""
        accuracy = self._accuracy
        if std > accuracy and target_precision > accuracy:
            return f"A cap left its last energy with a standard error of {std:.2g}. Raise that cap."
        if self._systematic_error > _MOST_SYSTEMATIC_ERROR * accuracy:
            return (
                f"The device's noise leaves its last energy with a systematic error of "
                f"{self._systematic_error:.2g}. Use an ansatz with fewer gates, or ask for a looser accuracy."
            )
        # Where a bias was measured and removed, the steps still had it, and their energies do not compare.
        if self.history and not self._systematic_error > 0:
            before = self.history[-1]
            if value - before.energy > accuracy + _DRIFT_SIGMAS * np.hypot(std, before.std):
                return "Its last energy is above the one before. The device may have drifted: run it again."
        return None

    def _record(self, iterate: Iterate) -> None:
        """Add a call to the history, and report it."""
        shots, seconds = self._evaluator.shots, self._evaluator.seconds
        energy, std, left = float(iterate.energy), float(iterate.std), float(iterate.left)
        self.history.append(HistoryEntry(iterate.point, energy, std, left, shots, seconds))
        text = f"call {len(self.history)}: {energy:.6f} ± {std:.6f}, {shots:,} shots"
        text += "" if np.isnan(left) else f", at most {left:.2g} left"
        _LOG.info(text)
        self._status.text = f"call {len(self.history)}: {energy:.5f} ± {std:.5f}"
        if self._callback is not None:
            details = {"std": std, "left": left, "total_shots": shots, "device_seconds": seconds}
            self._callback(len(self.history), iterate.point.copy(), energy, details)

    def result(self) -> ShadowVQEResult:
        """As far as the run has come, which must be at least one call."""
        evaluator, last, point = self._evaluator, self.history[-1], self._search.point
        result, ansatz = ShadowVQEResult(), evaluator.problem.ansatz
        result.eigenvalue = result.optimal_value = last.energy
        # A point that was not measured is one step from the last that was, and so within its bound.
        result.eigenvalue_std = float(np.hypot(last.std, np.nan_to_num(last.left)))
        result.eigenvalue_systematic_error = self._systematic_error
        result.likely_left = self._search.likely_left if self._search.calls else 0.0
        result.optimal_circuit, result.optimal_point = ansatz, point
        result.optimal_parameters = dict(zip(ansatz.parameters, point.tolist(), strict=True))
        result.operators = list(self._search.chosen) if isinstance(self._search, Growth) else None
        result.converged, result.message = self._is_converged, self._message
        result.corrected, result.history = self._corrected, list(self.history)
        result.total_shots, result.rounds = evaluator.shots, evaluator.rounds
        result.device_seconds, result.optimizer_time = evaluator.seconds, time.monotonic() - self._began
        result.cost_function_evals = evaluator.evaluations
        result.optimizer_result = summary = OptimizerResult()
        summary.x, summary.fun = point, last.energy
        summary.nfev, summary.nit = evaluator.evaluations, len(self.history)
        return result
