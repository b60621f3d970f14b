"""What a method may know of the compiled circuit when it makes its plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..circuits.circuit_sets import Variant
from ..circuits.variants.known_states import KnownState


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """One state, compiled for a device. It steers the plan, and no value depends on its figures.

    Attributes:
        faults: The number of faults expected in a shot's gates, by what the device reports.
        tolerance: The standard error that is wanted, as a part of the observables' size.
        obstacle: A step of the circuit that no gate undoes, or None.
        is_reference_given: Whether the user has named the reference.
        reference: Given whether the ansatz's Gaussian tail is merged into the measurement, how to prepare the
            reference and what state that gives; or None if there is none.
    """

    faults: float
    tolerance: float
    obstacle: str | None
    is_reference_given: bool
    reference: Callable[[bool], tuple[Variant, KnownState] | None]
