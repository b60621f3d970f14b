"""One run of a `ShadowVQE`: its calls, its last energy, and its account of both."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np
from qiskit.primitives import PubResult
from qiskit_algorithms.optimizers import OptimizerResult

from .._base.arrays import Array
from ..data.budget import CapError
from ..driver.progress import StatusLine
from ..estimator import FermionicShadowEstimator
from ..mitigation.choices import for_steps
from .descent import Descent
from .inputs import Inputs
from .meter import Meter, standard_errors
from .pauli_form import pauli_form
from .result import HistoryEntry, ShadowVQEResult
from .subspace import MOST_STATES

_LOG = logging.getLogger(__name__)

# The last energy's precision is the first of these parts of the accuracy that adds at most the second figure
# to the run's shots. Extrapolation is taken to cost the third times the shots of a step's mitigation.
_FINAL_PRECISIONS, _FINAL_SHARE, _EXTRAPOLATION = (0.5, 0.7, 1.0), 0.5, 20
_MOST_ITERATIONS = 100
# The last energy refutes convergence if it is this many standard errors too high.
_SIGMAS = 4
NOT_MEASURED = "Its energy is that of the point before optimal_point, with an error that allows for the step."

Callback = Callable[[int, Array, float, dict[str, Any]], None]


class Run:
    """One search, from its start to its last energy. The arguments are those of `ShadowVQE`."""

    def __init__(
        self,
        meter: Meter,
        inputs: Inputs,
        accuracy: float,
        callback: Callback | None,
        guess_curvature: bool,
    ):
        self._meter, self._inputs, self._accuracy, self._callback = meter, inputs, accuracy, callback
        self._began, estimator = time.monotonic(), meter.estimator
        ansatz, operator = inputs.ansatz, inputs.operator
        most_states = MOST_STATES if guess_curvature else 0
        self._descent = Descent(
            pauli_form(ansatz, operator), inputs.start, accuracy, inputs.norm, most_states
        )
        options = estimator.options if isinstance(estimator, FermionicShadowEstimator) else None
        self._extrapolates = options is not None and for_steps(options.mitigation) != options.mitigation
        self._systematic_error, self._is_converged = nan, False
        self.history: list[HistoryEntry] = []
        self.message, self.status = "", StatusLine("ShadowVQE")

    def descend(self) -> None:
        """Step until little is left, no progress is made, or a cap is reached."""
        descent, meter, accuracy = self._descent, self._meter, self._accuracy
        self.status.show("call 1")
        meter.keep_back(self._final_pubs(accuracy), must_plan=self._extrapolates)
        while self._inputs.norm and not descent.is_converged:
            if descent.is_stalled or len(self.history) == _MOST_ITERATIONS:
                trend = "no longer falls" if descent.is_stalled else "still falls"
                self.message = (
                    f"After {len(self.history)} calls the energy {trend}, "
                    f"and the data leave room for a gain of {self.history[-1].left:.2g}. Go on from "
                    "optimal_point, ask for a looser accuracy, or use an ansatz with fewer flat directions."
                )
                return
            try:
                advance = descent.advance(meter.survey)
            except CapError as error:
                if not self.history:
                    raise
                self.message = f"It stopped at a cap, with the best point so far. {error}"
                return
            self._note(advance.point, advance.energy, advance.std, advance.left)
        self.message = f"Less than {accuracy:g} is left to gain."

    def _final_pubs(self, precision: float) -> list[Any]:
        inputs, point = self._inputs, self._descent.point
        pubs: list[Any] = [(inputs.ansatz, inputs.operator, point, precision)]
        if others := [own for own in inputs.others.values() if own is not None and own.coeffs.any()]:
            default = getattr(self._meter.estimator, "default_precision", None)
            pubs.append((inputs.ansatz, others, point, default))
        return pubs

    def measure_final(self) -> dict[Any, tuple[float, dict[str, Any]]] | None:
        """Measure the energy of the point, and give the auxiliary operators; None if no shot is left."""
        meter, accuracy = self._meter, self._accuracy
        shots = meter.variance * (_EXTRAPOLATION if self._extrapolates else 1) / accuracy**2
        part = next((own for own in _FINAL_PRECISIONS if shots / own**2 <= _FINAL_SHARE * meter.shots), 1.0)
        try:
            energy, *rest = meter.final(self._final_pubs(part * accuracy))
        except CapError as error:
            if not self.history:
                raise
            self.message = f"{NOT_MEASURED} {error}"
            return None
        value, std = float(energy.data.evs), float(standard_errors(energy)) * bool(self._inputs.norm)
        self._systematic_error = float(getattr(energy.data, "systematic_errors", nan))
        self._is_converged = self._descent.is_converged or not self._inputs.norm
        if self._is_converged and self.history and not self._extrapolates:
            last = self.history[-1]
            if value - last.energy > accuracy + _SIGMAS * np.hypot(std, last.std):
                self._is_converged = False
                self.message = (
                    "Its last energy is above the one before. The device may have drifted: run it again."
                )
        if self._is_converged and std > accuracy and energy.metadata.get("target_precision", 0) > accuracy:
            self._is_converged = False
            self.message = f"A cap left its last energy with a standard error of {std:.2g}. Raise that cap."
        self._note(self._descent.point, value, std, nan)
        return self._others(rest[0] if rest else None)

    def _others(self, result: PubResult | None) -> dict[Any, tuple[float, dict[str, Any]]]:
        found = {key: (0.0, {"std": 0.0}) for key in self._inputs.others}
        if result is not None:
            keys = [key for key, own in self._inputs.others.items() if own is not None and own.coeffs.any()]
            for key, value, std in zip(keys, result.data.evs, result.data.stds, strict=True):
                found[key] = float(value), {**result.metadata, "std": float(std)}
        return found

    def _note(self, point: Array, energy: float, std: float, left: float) -> None:
        meter = self._meter
        self.history.append(
            entry := HistoryEntry(point, float(energy), float(std), left, meter.shots, meter.seconds)
        )
        text = f"call {len(self.history)}: {energy:.6f} ± {std:.6f}, {meter.shots:,} shots"
        text += "" if np.isnan(left) else f", at most {left:.2g} left"
        _LOG.info(text)
        self.status.show(text)
        if self._callback is not None:
            details = {name: value for name, value in vars(entry).items() if name not in ("point", "energy")}
            self._callback(len(self.history), point.copy(), entry.energy, details)

    def result(self) -> ShadowVQEResult:
        """As far as the run has come."""
        result, meter, last, point = ShadowVQEResult(), self._meter, self.history[-1], self._descent.point
        result.eigenvalue = result.optimal_value = last.energy
        # A point that was not measured is one step from the last that was, and so within its bound.
        result.eigenvalue_std = float(np.hypot(last.std, np.nan_to_num(last.left)))
        result.eigenvalue_systematic_error = self._systematic_error
        result.optimal_circuit, result.optimal_point = self._inputs.ansatz, point
        result.optimal_parameters = dict(zip(self._inputs.ansatz.parameters, point.tolist(), strict=True))
        result.converged, result.message, result.history = (
            self._is_converged,
            self.message,
            list(self.history),
        )
        result.total_shots, result.rounds, result.device_seconds = meter.shots, meter.rounds, meter.seconds
        result.cost_function_evals, result.optimizer_time = meter.evaluations, time.monotonic() - self._began
        result.optimizer_result = summary = OptimizerResult()
        summary.x, summary.fun, summary.nfev, summary.nit = (
            point,
            last.energy,
            meter.evaluations,
            len(self.history),
        )
        return result
