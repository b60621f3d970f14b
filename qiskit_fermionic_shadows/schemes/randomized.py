"""What the schemes that draw a fresh setting for every few shots have in common."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil

from .._base.limits import checked_count
from ..data.ensemble import Ensemble
from .schedules import RandomSchedule, Schedule
from .scheme import RdmRequest, Scheme


@dataclass(frozen=True, kw_only=True)
class RandomizedScheme(Scheme):
    """A scheme whose samples are weighted by inverting the channel of an ensemble."""

    shots_per_setting: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "shots_per_setting", checked_count(self.shots_per_setting, "shots_per_setting")
        )

    def _rdm_schedule(self, ensemble: Ensemble, request: RdmRequest) -> Schedule:
        """A schedule that needs enough draws to hit every product once on average."""
        encoding = request.system.encoding
        rarest = ensemble.eigenvalues(request.wanted_products(), encoding).min(initial=0.5)
        return RandomSchedule(ensemble, encoding, self.shots_per_setting, ceil((1 - 1e-12) / rarest))
