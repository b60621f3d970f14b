"""What a `ShadowVQE` returns."""

from __future__ import annotations

from dataclasses import dataclass
from math import nan

from qiskit_algorithms import VQEResult

from .._base.arrays import Array
from ..correction.corrected import CorrectedEnergy
from ..statistics.estimate import Estimate, in_words


@dataclass(frozen=True, eq=False)
class HistoryEntry:
    """One call of the estimator, and where the search stood then.

    Attributes:
        point: The best parameter values that had been measured.
        energy: Their measured energy.
        std: Its standard error.
        left: A bound on what was left to gain from there, or NaN if the call gave none.
        total_shots: The shots of the run up to the end of this call.
        device_seconds: The device's time up to then.
    """

    point: Array
    energy: float
    std: float
    left: float
    total_shots: int
    device_seconds: float


class ShadowVQEResult(VQEResult):  # type: ignore[misc]
    """A ``VQEResult`` with errors and costs.

    Attributes:
        eigenvalue_std: The standard error of ``eigenvalue``.
        eigenvalue_systematic_error: The bias that the device may have left in it; NaN if nothing measured it.
        likely_left: About how far the state lies above the ansatz's minimum. The errors leave this out.
        converged: Whether the data showed that less than the accuracy is left to gain near ``optimal_point``,
            and the errors of ``eigenvalue`` are not far above the accuracy.
        corrected: With ``corrected=True``, what `corrected_energy` gave for the last energy, and else None.
        operators: For `ShadowAdaptVQE`, the place in the pool of each operator of ``optimal_circuit``.
        message: Why the run ended.
        total_shots: All shots, those of the last energy and of auxiliary operators included.
        rounds: The waits for the device.
        device_seconds: The time that the device bills.
        history: One entry for each call, with ``point``, ``energy``, ``std``, ``left``, ``total_shots`` and
            ``device_seconds``. In a finished run, the last is the final energy.
    """

    def __init__(self) -> None:
        super().__init__()
        self.eigenvalue_std = self.eigenvalue_systematic_error = self.likely_left = nan
        self.converged, self.message = False, ""
        self.total_shots = self.rounds = 0
        self.device_seconds = 0.0
        self.corrected: CorrectedEnergy | None = None
        self.operators: list[int] | None = None
        self.history: list[HistoryEntry] = []

    def __str__(self) -> str:
        energy = Estimate(self.eigenvalue, self.eigenvalue_std, self.eigenvalue_systematic_error)
        return f"{in_words(energy)} from {self.total_shots:,} shots in {self.rounds} rounds. {self.message}"
