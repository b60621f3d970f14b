"""What a `ShadowFCISolver` remembers of its calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakSet

import numpy as np

from ..._base.arrays import Array
from .call_context import Caller
from .ci_shadow import CIShadow
from .convergence import Iteration
from .replicate import SERVED
from .state_average import Answer


class History:
    """The last answer, the run that it belongs to, and the calculations that have been served.

    Attributes:
        iteration: The run that this solver leads, if any.
        roots: Its last states, with their ``energies`` and ``stds``.
        energy_std: The standard error of what its last call has reported.
        mean_std: That of the weighted mean of all states that shared the call.
        calculations: PySCF's objects that have called, for as long as they live.
    """

    def __init__(self) -> None:
        self.iteration: Iteration | None = None
        self.roots: list[CIShadow | None] = []
        self.energies: Array = np.zeros(0)
        self.stds: Array = np.zeros(0)
        self.energy_std: Any = None
        self.mean_std: float | None = None
        self.calculations: WeakSet[Any] = WeakSet()

    def note(self, answer: Answer, own: slice, is_averaged: bool, caller: Caller) -> None:
        """Keep this solver's part of an answer."""
        self.roots = [root if isinstance(root, CIShadow) else None for root in answer.step.roots[own]]
        self.energies, self.stds, self.mean_std = answer.energies[own], answer.stds[own], answer.mean_std
        stds = self.stds[[root is not None for root in self.roots]]
        self.energy_std = answer.mean_std if is_averaged else stds if len(stds) > 1 else float(stds[0])
        if caller.calculation is not None:
            self.calculations.add(caller.calculation)
            SERVED.calculations.add(caller.calculation)

    def continued(self, guesses: Sequence[object], log: object) -> Iteration | None:
        """The run that a call with this ``ci0`` and this logger goes on with, or None if it starts one."""
        if self.iteration is None or all(isinstance(own, bool | np.bool_) for own in guesses):
            return self.iteration
        is_last = len(guesses) == len(self.roots) and all(
            own is last for own, last in zip(guesses, self.roots, strict=True)
        )
        return self.iteration if is_last and self.iteration.log is log and hasattr(log, "info") else None

    def __getstate__(self) -> dict[str, Any]:
        """A copy is in the middle of no run, and has served no calculation."""
        return {name: own for name, own in vars(self).items() if name not in ("iteration", "calculations")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, iteration=None, calculations=WeakSet())
