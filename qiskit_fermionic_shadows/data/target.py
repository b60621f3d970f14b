"""What a user wants to know of one state."""

from __future__ import annotations

from dataclasses import dataclass

from ..algebra.system import System
from ..algebra.terms import Terms


@dataclass(frozen=True, eq=False, kw_only=True)
class Target:
    """Observables, an RDM, or both, and how well they are to be known.

    Attributes:
        system: The encoding and the declarations.
        observables: Hermitian observables, or None.
        order: The highest order of the RDMs that are wanted, or None.
        precision: The standard error to reach on each observable and each element. None spends ``shots``.
        shots: The most shots to spend, those of pilots and calibration included, or None for no limit.
    """

    system: System
    observables: Terms | None = None
    order: int | None = None
    precision: float | None = None
    shots: int | None = None
