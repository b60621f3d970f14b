"""A variational eigensolver that is made for shots."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from math import ceil, inf
from typing import Any, NoReturn

from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit_algorithms import MinimumEigensolver, VariationalAlgorithm

from .._base.limits import checked_count, checked_flag, checked_precision, checked_seconds
from .._base.progress import stage
from .._base.warning_kinds import AccuracyWarning
from ..data.budget import FORECAST_SAFETY, MOST_UNCAPPED_SECONDS, CapError
from ..estimator import FermionicShadowEstimator
from .evaluator import Evaluator
from .forecast import predicted_seconds
from .growth import Growth
from .inputs import Problem, keyed
from .result import ShadowVQEResult
from .run import Callback, Run
from .search import Search


class _AdaptError(TypeError, AttributeError):
    """It is an ``AttributeError`` too, as tools that list an object's attributes expect."""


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
        ansatz: A circuit with parameters, logical or transpiled. No point outside its ``parameter_bounds`` is
            measured. One that can be resized, such as ``TwoLocal``, takes the operator's width, in a copy.
        accuracy: How far above the minimum the state may end, and the most standard error of its energy.
        initial_point: The parameter values to start from. None is all zeros, which for UCC is Hartree-Fock.
            A value outside its bounds is moved onto them.
        callback: Is called after each call with its number, the best measured point, that point's energy,
            and a dict of ``"std"``, ``"left"``, ``"total_shots"`` and ``"device_seconds"``.
        max_shots: The most shots of a whole run. It then returns the best point, and warns.
        max_seconds: The most device time of a whole run, likewise. On a paid device, a run that is likely to
            take over ten minutes is refused, unless it or its estimator has a cap.
        guess_curvature: Whether a classical simulation may supply the energy's curvature, and points to try
            where the slopes vanish. Slopes are always measured. False takes more shots and calls.
        corrected: End with `corrected_energy`. ``eigenvalue`` and its errors are then the corrected ones.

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
        corrected: bool = False,
    ):
        self.estimator, self.ansatz, self.accuracy, self.callback = estimator, ansatz, accuracy, callback
        self.max_shots, self.max_seconds, self.guess_curvature = max_shots, max_seconds, guess_curvature
        self._initial_point, self.corrected = initial_point, corrected
        # False for a caller that measures the energy itself.
        self._measures_last_energy = True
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

    @stage("VQE")
    def compute_minimum_eigenvalue(
        self, operator: Any, aux_operators: Mapping[str, Any] | Sequence[Any] | None = None
    ) -> ShadowVQEResult:
        """Find the minimum, and measure its energy afresh.

        Args:
            operator: A Hermitian operator, in any form that the estimator takes. A fermionic one is mapped
                with the estimator's mapper. The ansatz's layout is applied, unless the operator is already
                as wide as the device.
            aux_operators: Others to measure at the minimum, to the estimator's ``default_precision``.

        Returns:
            A ``VQEResult`` with errors and costs. Each auxiliary operator has its value, and a dict with its
            ``"std"``.
        """
        self._check_options()
        self.last_result = None
        problem = self._problem(operator, aux_operators)
        evaluator = self._evaluator(problem)
        if self._lacks_cap:
            self._refuse_long_run(evaluator)
            evaluator.max_seconds = FORECAST_SAFETY * MOST_UNCAPPED_SECONDS
        run = Run(self._search(problem), evaluator, self.accuracy, self.callback)
        try:
            run.complete(self._measures_last_energy)
        except BaseException as error:
            if run.history:
                error.vqe_result = self.last_result = run.result()  # type: ignore[attr-defined]
                error.add_note(
                    "The best point so far is this exception's `vqe_result.optimal_point`, and the solver's "
                    "`last_result`. With the estimator's checkpoint=, the same run resumes for free."
                )
            raise
        self.last_result = result = run.result()
        if aux_operators is not None and run.aux_values is not None:
            values = {key: run.aux_values.get(key, (0.0, {"std": 0.0})) for key in keyed(aux_operators)}
            is_named = isinstance(aux_operators, Mapping)
            result.aux_operators_evaluated = values if is_named else list(values.values())
        if not result.converged:
            message = f"{type(self).__name__} has not converged. {result.message}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return result

    @property
    def _original_ansatz(self) -> NoReturn:
        """Qiskit's ``AdaptVQE`` asks its solver for this first, and then for more of ``VQE``."""
        raise _AdaptError(
            "Qiskit's AdaptVQE works only on its own VQE. Use ShadowAdaptVQE(estimator, ucc), which ranks "
            "the whole pool from one shadow."
        )

    @property
    def _lacks_cap(self) -> bool:
        """Whether somebody pays for the device, and the user has capped neither the run nor its calls."""
        is_ours = isinstance(self.estimator, FermionicShadowEstimator)
        return is_ours and self.estimator._lacks_cap and not (self.max_shots or self.max_seconds)

    def _predicted_seconds(self, operator: Any) -> float:
        """The device time that a run on this operator is likely to take, for a caller that makes several."""
        problem = self._problem(operator, None)
        return self._forecast(self._evaluator(problem))[0]

    def _forecast(self, evaluator: Evaluator) -> tuple[float, float]:
        new_search = partial(self._search, evaluator.problem)
        return predicted_seconds(evaluator, self.accuracy, new_search, self._measures_last_energy)

    def _problem(self, operator: Any, aux_operators: Any) -> Problem:
        return Problem.checked(self.ansatz, operator, self.initial_point, aux_operators, self.estimator)

    def _search(self, problem: Problem) -> Search | Growth:
        return Search(problem, self.accuracy, may_simulate=self.guess_curvature)

    def _evaluator(self, problem: Problem) -> Evaluator:
        evaluator = Evaluator(self.estimator, problem, self.max_shots or inf, self.max_seconds or inf)
        if self.corrected:
            evaluator.end_with_correction(self.accuracy, guess_amplitudes=self.guess_curvature)
        return evaluator

    def _refuse_long_run(self, evaluator: Evaluator) -> None:
        seconds, cap = self._forecast(evaluator)
        if seconds > MOST_UNCAPPED_SECONDS:
            raise CapError(
                f"This run is likely to take {ceil(seconds):,} seconds of device time, and no cap is set. To "
                f"run it, give {type(self).__name__} max_seconds={ceil(cap)}: it stops as soon as "
                "it has converged. An accuracy twice as loose takes a quarter to a half of the time."
            )

    def _check_options(self) -> None:
        if not isinstance(self.estimator, BaseEstimatorV2):
            raise TypeError(
                f"estimator must be a FermionicShadowEstimator, not {type(self.estimator).__name__}."
            )
        if not isinstance(self.ansatz, QuantumCircuit):
            raise TypeError(
                f"ansatz must be a QuantumCircuit with parameters, not {type(self.ansatz).__name__}."
            )
        self.accuracy = checked_precision(self.accuracy, "accuracy")
        self.max_shots = None if self.max_shots is None else checked_count(self.max_shots, "max_shots")
        self.max_seconds = checked_seconds(self.max_seconds, "max_seconds")
        self.guess_curvature = checked_flag(self.guess_curvature, "guess_curvature")
        self.corrected = checked_flag(self.corrected, "corrected")
        if self.corrected and not isinstance(self.estimator, FermionicShadowEstimator):
            raise TypeError("corrected=True needs a FermionicShadowEstimator.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function or None, not {type(self.callback).__name__}.")
        if (self.max_shots or self.max_seconds) and not isinstance(self.estimator, FermionicShadowEstimator):
            raise TypeError("max_shots and max_seconds need a FermionicShadowEstimator, which counts both.")

    def __repr__(self) -> str:
        size = self.ansatz.num_parameters if self.ansatz.num_qubits else "unknown"
        return f"<ShadowVQE: {size} parameters, accuracy {self.accuracy:g}>"
