"""Running the equal settings of a plan as one circuit, and putting the shots back in the plan's order."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._base.arrays import Array, offsets_of, runs, unique_rows
from ..measurement.plan import Plan


class DistinctSettings:
    """Circuit c is the plan's setting ``first[c]``, and setting m runs as circuit ``inverse[m]``."""

    def __init__(self, plan: Plan):
        self.first, self.inverse = unique_rows(plan.settings.table)
        self.shots = np.bincount(self.inverse, weights=plan.shots).astype(np.int64)
        self._plan = plan

    @cached_property
    def rows(self) -> Array:
        """Where each of the plan's shots is among those of the circuits."""
        return self.rows_for(self._plan.shots)

    def rows_for(self, shots: Array) -> Array:
        """The same, if the plan's settings had these shots."""
        # The draws keep their order, which is what makes batches of them independent.
        starts = np.empty(len(shots), dtype=np.int64)
        order = np.argsort(self.inverse, kind="stable")
        starts[order] = offsets_of(shots[order])[:-1]
        return runs(starts, shots)
