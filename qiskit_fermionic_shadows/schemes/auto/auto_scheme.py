"""The options of ``"auto"``, and the choice of its method for each request."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.limits import checked_count
from ...algebra.terms import Terms
from ...data.plan import LOAD_SHOTS
from ..baselines.sorted_insertion import SortedInsertionScheme
from ..schedules import Schedule
from ..scheme import ObservableRequest, RdmRequest, Scheme
from ..splits import Grouping
from .clifford_splitter import CliffordGrouping
from .families import Families
from .rdm_cover import rdm_schedule
from .rotations_or_clifford import ChoosingGrouping
from .selection import Selector
from .shared_schedule import are_deep, band_schedule, observable_schedule

# Each observable gets a separate split, which pays only up to this many. More of them share one schedule.
_MOST_OBSERVABLES = 32
# Each family gets a dense covariance matrix, which pays only up to this many products.
_LARGEST_FAMILY = 900


@dataclass(frozen=True, kw_only=True)
class AutoScheme(Scheme):
    """``"auto"``: settings, weights and shots chosen for the observables or the RDM that are asked for.

    Args:
        load_shots: The time to load a circuit, counted in shots. A lower figure gives more settings and
            fewer shots.
        least_hits: For ``collect()``, the least number of settings that measure each Majorana product.
    """

    load_shots: int = LOAD_SHOTS
    least_hits: int = 1
    name = "auto"

    def __post_init__(self) -> None:
        for option in ("load_shots", "least_hits"):
            object.__setattr__(self, option, checked_count(getattr(self, option), option))

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        is_plain = request.order == 1 and request.weights is None and self.least_hits == 1
        if is_plain and request.system.cones_meet is not None:
            return band_schedule(request)
        return rdm_schedule(request, self.least_hits, self.load_shots)

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule | Grouping:
        def clifford_for(terms: Terms) -> Grouping | None:
            if terms.num_observables > _MOST_OBSERVABLES:
                return None
            families = Families.of(terms, system)
            if np.diff(families.offsets).max() > _LARGEST_FAMILY:
                return None
            selector = Selector(families, system.encoding, request.gate_error, self.load_shots)
            is_deep = are_deep(selector.first.lineup, system.encoding, request.gate_error).any()
            return (
                None
                if is_deep and terms.are_of_wide_lattice(system.num_modes)
                else CliffordGrouping(selector)
            )

        system = request.system
        if not request.may_search:
            return SortedInsertionScheme().for_observables(request, rng)
        # After a circuit that is shallow enough to have light cones, rotations would be deeper than it is.
        if system.cones_meet is not None or (clifford := clifford_for(request.terms)) is None:
            return observable_schedule(request)
        return ChoosingGrouping(request, clifford, clifford_for, self.load_shots)
