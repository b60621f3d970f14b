"""A variational eigensolver that is made for shots."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from math import inf, nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, PubResult
from qiskit_algorithms import MinimumEigensolver, VariationalAlgorithm
from qiskit_algorithms.optimizers import OptimizerResult

from .._base.arrays import Array
from .._base.limits import checked_count, checked_flag, checked_precision, checked_seconds
from ..driver.progress import StatusLine
from ..estimator import FermionicShadowEstimator
from ..measurement.budget import CapError
from ..mitigation.table import for_steps
from .descent import Descent
from .meter import Meter, standard_errors
from .pauli_form import pauli_form
from .problem import Problem, check_ansatz
from .result import Iteration, ShadowVQEResult
from .subspace import MOST_STATES

_LOG = logging.getLogger(__name__)

# The last energy's precision is the first of these parts of the accuracy that adds at most the second figure
# to the run's shots. Extrapolation is taken to cost the third times the shots of a step's mitigation.
_FINAL_PRECISIONS, _FINAL_SHARE, _EXTRAPOLATION = (0.5, 0.7, 1.0), 0.5, 20
_MOST_ITERATIONS = 100
# The last energy refutes convergence if it is this many standard errors too high.
_SIGMAS = 4
_NOT_MEASURED = (
    "Its energy is that of the point before optimal_point, with an error that allows for the step."
)

Callback = Callable[[int, Array, float, dict[str, Any]], None]


class ShadowVQE(VariationalAlgorithm, MinimumEigensolver):  # type: ignore[misc]
    """Finds the lowest energy of an ansatz in a few calls of the estimator. It takes the place of ``VQE``.

    Each call measures the slopes and curvatures around one point, as precisely as the next step needs them.
    The run stops when the data show that less than ``accuracy`` is left to gain. Like any local method, it
    finds the minimum that its start leads to.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qiskit.quantum_info import SparsePauliOp
    >>> from qiskit_fermionic_shadows import FermionicShadowEstimator
    >>> vqe = ShadowVQE(FermionicShadowEstimator(seed=1), real_amplitudes(2, reps=1), accuracy=0.01)
    >>> result = vqe.compute_minimum_eigenvalue(SparsePauliOp(["ZI", "XX"], [0.6, 0.8]))
    >>> round(result.eigenvalue, 1), result.converged
    (-1.0, True)

    Args:
        estimator: A `FermionicShadowEstimator`. Another ``BaseEstimatorV2`` works too, without caps, costs or
            the promise of a standard error.
        ansatz: A circuit with parameters, logical or transpiled.
        accuracy: How far above the minimum the state may end, and the most standard error of its energy.
        initial_point: The parameter values to start from. None is all zeros, which for UCC is Hartree-Fock.
        callback: Is called after each call with its number, the best measured point, that point's energy,
            and a dict of ``"std"``, ``"left"``, ``"total_shots"`` and ``"device_seconds"``.
        max_shots: The most shots of a whole run. It then returns the best point, and warns.
        max_seconds: The most device time of a whole run, likewise.
        guess_curvature: Whether a classical look at the circuit may supply the energy's curvature, and points
            to try where the slopes vanish. Slopes are always measured. False takes more shots and calls.

    Attributes:
        last_result: The result of the latest run. After an error or an interrupt it has the best point so
            far, and is the exception's ``vqe_result`` too.
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2,
        ansatz: QuantumCircuit,
        *,
        accuracy: float = 1.6e-3,
        initial_point: ArrayLike | None = None,
        callback: Callback | None = None,
        max_shots: int | None = None,
        max_seconds: float | None = None,
        guess_curvature: bool = True,
    ):
        self.estimator, self.ansatz, self.accuracy, self.callback = estimator, ansatz, accuracy, callback
        self.max_shots, self.max_seconds, self.guess_curvature = max_shots, max_seconds, guess_curvature
        self._initial_point = initial_point
        self.last_result: ShadowVQEResult | None = None
        self._check_options()

    @property
    def initial_point(self) -> ArrayLike | None:
        """The parameter values to start from, or None for zeros."""
        return self._initial_point

    @initial_point.setter
    def initial_point(self, value: ArrayLike | None) -> None:
        self._initial_point = value

    @classmethod
    def supports_aux_operators(cls) -> bool:
        """Always: they are measured in the same call as the last energy."""
        return True

    def compute_minimum_eigenvalue(
        self, operator: Any, aux_operators: Mapping[str, Any] | Sequence[Any] | None = None
    ) -> ShadowVQEResult:
        """Find the minimum, and measure its energy afresh.

        Args:
            operator: A Hermitian qubit operator. The ansatz's layout is applied to it, unless it is already
                as wide as the device.
            aux_operators: Others to measure at the minimum, to the estimator's ``default_precision``.

        Returns:
            A ``VQEResult`` that also has ``eigenvalue_std``, ``eigenvalue_systematic_error``, ``converged``,
            ``message``, ``total_shots``, ``rounds``, ``device_seconds`` and ``history``. Each auxiliary
            operator has its value, and a dict with its ``"std"``.
        """
        self._check_options()
        run = _Run(self, Problem.checked(self.ansatz, operator, self.initial_point, aux_operators))
        try:
            run.descend()
            others = run.measure_final()
        except BaseException as error:
            if run.history:
                run.message = f"It was ended by {type(error).__name__}. {_NOT_MEASURED}"
                error.vqe_result = self.last_result = run.result()  # type: ignore[attr-defined]
                error.add_note(
                    "The best point so far is this exception's `vqe_result.optimal_point`, and the solver's "
                    "`last_result`. With the estimator's checkpoint=, the same run resumes for free."
                )
            raise
        finally:
            run.status.close()
        self.last_result = result = run.result()
        if aux_operators is not None and others is not None:
            in_order = [others.get(place) for place in range(len(aux_operators))]
            zero = 0.0, {"std": 0.0}
            is_named = isinstance(aux_operators, Mapping)
            result.aux_operators_evaluated = others if is_named else [own or zero for own in in_order]
        if not result.converged:
            warnings.warn(f"ShadowVQE has not converged. {result.message}", stacklevel=2)
        return result

    def _check_options(self) -> None:
        if not isinstance(self.estimator, BaseEstimatorV2):
            raise TypeError(
                f"estimator must be a FermionicShadowEstimator, not {type(self.estimator).__name__}."
            )
        check_ansatz(self.ansatz)
        self.accuracy = checked_precision(self.accuracy, "accuracy")
        self.max_shots = None if self.max_shots is None else checked_count(self.max_shots, "max_shots")
        self.max_seconds = checked_seconds(self.max_seconds, "max_seconds")
        self.guess_curvature = checked_flag(self.guess_curvature, "guess_curvature")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function or None, not {type(self.callback).__name__}.")
        if (self.max_shots or self.max_seconds) and not isinstance(self.estimator, FermionicShadowEstimator):
            raise TypeError("max_shots and max_seconds need a FermionicShadowEstimator, which counts both.")

    def __repr__(self) -> str:
        return f"<ShadowVQE: {self.ansatz.num_parameters} parameters, accuracy {self.accuracy:g}>"


class _Run:
    """One search, from its start to its last energy."""

    def __init__(self, solver: ShadowVQE, problem: Problem):
        self._solver, self._problem, self._began = solver, problem, time.monotonic()
        ansatz, operator = problem.ansatz, problem.operator
        self._meter = Meter(
            solver.estimator, ansatz, operator, solver.max_shots or inf, solver.max_seconds or inf
        )
        most_states = MOST_STATES if solver.guess_curvature else 0
        self._descent = Descent(
            pauli_form(ansatz, operator), problem.start, solver.accuracy, problem.norm, most_states
        )
        options = solver.estimator.options if isinstance(solver.estimator, FermionicShadowEstimator) else None
        self._extrapolates = options is not None and for_steps(options.mitigation) != options.mitigation
        self._systematic_error, self._is_converged = nan, False
        self.history: list[Iteration] = []
        self.message, self.status = "", StatusLine("ShadowVQE")

    def descend(self) -> None:
        """Step until little is left, no progress is made, or a cap is reached."""
        descent, meter, accuracy = self._descent, self._meter, self._solver.accuracy
        self.status.show("call 1")
        pubs = self._final_pubs(accuracy)
        if self._extrapolates:
            # Whatever would refuse the last call does so now, before any shot.
            meter.estimator.predict_cost(pubs)
        meter.keep_back(pubs)
        while self._problem.norm and not descent.is_converged:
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
        problem, point = self._problem, self._descent.point
        pubs: list[Any] = [(problem.ansatz, problem.operator, point, precision)]
        if others := [own for own in problem.others.values() if own is not None and own.coeffs.any()]:
            default = getattr(self._solver.estimator, "default_precision", None)
            pubs.append((problem.ansatz, others, point, default))
        return pubs

    def measure_final(self) -> dict[Any, tuple[float, dict[str, Any]]] | None:
        """Measure the energy of the point, and give the auxiliary operators; None if no shot is left."""
        meter, accuracy = self._meter, self._solver.accuracy
        shots = meter.variance * (_EXTRAPOLATION if self._extrapolates else 1) / accuracy**2
        part = next((own for own in _FINAL_PRECISIONS if shots / own**2 <= _FINAL_SHARE * meter.shots), 1.0)
        try:
            energy, *rest = meter.final(self._final_pubs(part * accuracy))
        except CapError as error:
            if not self.history:
                raise
            self.message = f"{_NOT_MEASURED} {error}"
            return None
        value, std = float(energy.data.evs), float(standard_errors(energy)) * bool(self._problem.norm)
        self._systematic_error = float(getattr(energy.data, "systematic_errors", nan))
        self._is_converged = self._descent.is_converged or not self._problem.norm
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
        found = {key: (0.0, {"std": 0.0}) for key in self._problem.others}
        if result is not None:
            keys = [key for key, own in self._problem.others.items() if own is not None and own.coeffs.any()]
            for key, value, std in zip(keys, result.data.evs, result.data.stds, strict=True):
                found[key] = float(value), {**result.metadata, "std": float(std)}
        return found

    def _note(self, point: Array, energy: float, std: float, left: float) -> None:
        meter = self._meter
        self.history.append(
            entry := Iteration(point, float(energy), float(std), left, meter.shots, meter.seconds)
        )
        text = f"call {len(self.history)}: {energy:.6f} ± {std:.6f}, {meter.shots:,} shots"
        text += "" if np.isnan(left) else f", at most {left:.2g} left"
        _LOG.info(text)
        self.status.show(text)
        if self._solver.callback is not None:
            details = {name: value for name, value in vars(entry).items() if name not in ("point", "energy")}
            self._solver.callback(len(self.history), point.copy(), entry.energy, details)

    def result(self) -> ShadowVQEResult:
        """As far as the run has come."""
        result, meter, last, point = ShadowVQEResult(), self._meter, self.history[-1], self._descent.point
        result.eigenvalue = result.optimal_value = last.energy
        # A point that was not measured is one step from the last that was, and so within its bound.
        result.eigenvalue_std = float(np.hypot(last.std, np.nan_to_num(last.left)))
        result.eigenvalue_systematic_error = self._systematic_error
        result.optimal_circuit, result.optimal_point = self._problem.ansatz, point
        result.optimal_parameters = dict(zip(self._problem.ansatz.parameters, point.tolist(), strict=True))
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
