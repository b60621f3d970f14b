"""What a user wants to know of one state."""

from __future__ import annotations

from dataclasses import dataclass

from ..algebra.system import System
from ..algebra.terms import Terms
from .record import Record


@dataclass(frozen=True, eq=False)
class Functionals:
    """Linear functionals of the RDMs, which are to be known together.

    Attributes:
        terms: One row for each.
        variance: What their variances may add up to. Under a fixed number of shots it only weighs them
            against other functionals.
        is_rough: Whether the rows come from measured RDMs, whose noise can make them far too large. A call
            then takes one limited step towards them, after which they can be worked out again.
    """

    terms: Terms
    variance: float
    is_rough: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Target:
    """Linear functionals of one state, and how well they are to be known.

    They are given as observables, as the elements of the RDMs up to an order, or as sums of those elements.

    Attributes:
        system: The encoding and the declarations.
        observables: Hermitian observables, or None.
        order: The highest order of the RDMs that are wanted, or None.
        precision: The standard error to reach on each observable and each element. None spends ``shots``.
        shots: The most shots to spend, those of pilots and calibration included, or None for no limit.
        functionals: Sums that take the place of the RDMs' elements and their ``precision``. Every element is
            still measured, if only roughly.
        earlier: Shots of the same state, which cover the RDMs and count towards the ``functionals``.
        saves_shots: Whether the shots are to be as few as on a device, even where they cost nothing.
    """

    system: System
    observables: Terms | None = None
    order: int | None = None
    precision: float | None = None
    shots: int | None = None
    functionals: tuple[Functionals, ...] | None = None
    earlier: Record | None = None
    saves_shots: bool = False
