"""A schedule for an RDM of which some Majorana products matter far more than others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ..schedules import Schedule
from ..scheme import RdmRequest
from .scheme import AutoScheme


@dataclass(frozen=True, kw_only=True)
class WeightedAutoScheme(AutoScheme):
    """``"auto"``, with the RDM's shots divided to make Σ weight / readings over the products least.

    A checkpoint knows a call by its scheme's attributes. Any weights give the same estimates but for their
    noise, and their last digits differ from run to run, so they are kept out of those.
    """

    __slots__ = ("weights",)

    @classmethod
    def of(cls, scheme: AutoScheme, weights: Array) -> WeightedAutoScheme:
        """With a weight for each product by rank. Those of weight zero need not be measured."""
        weighted = cls(load_shots=scheme.load_shots, least_hits=scheme.least_hits)
        object.__setattr__(weighted, "weights", weights)
        return weighted

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        weights = self.weights  # type: ignore[attr-defined]
        return super().for_rdm(replace(request, weights=weights), rng)
