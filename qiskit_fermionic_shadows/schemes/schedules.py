"""Plans that estimate every product separately, so that their samples make a shadow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from ..data.ensemble import Ensemble
from ..data.incidence import Incidence
from ..data.orbits import Orbits
from ..data.plan import Plan, apportion, plans_for
from ..data.settings import Settings


class Schedule(ABC):
    """A way to spend any number of shots."""

    #: The ensemble whose channel is inverted, or None to average over the shots that measured a product.
    ensemble: Ensemble | None = None
    #: How its settings give the RDMs, if they are rotations.
    orbits: Orbits | None = None
    #: The part of a random state's shots that any state is sure to need.
    sure_share: float = 0.0

    @property
    @abstractmethod
    def least_shots(self) -> int:
        """The fewest shots that make a plan."""

    @abstractmethod
    def num_settings(self, shots: float) -> float:
        """The settings that this many shots take, counting every random draw."""

    @abstractmethod
    def plans(self, shots: int, rng: np.random.Generator) -> list[Plan]:
        """Plans of at most this many shots in all."""

    @abstractmethod
    def hit_rates(self, products: Array) -> Array:
        """The fraction of the shots that measure each product."""

    @abstractmethod
    def known_settings(self) -> Sequence[Settings]:
        """The settings, or a sample of them."""

    def top_up(self, done: Sequence[Plan], excesses: Array) -> tuple[Schedule, float]:
        """How to go on after some plans, and for how many shots, to divide each variance by its excess.

        The variances are those of the observables, or of the elements of the RDMs.
        """
        return self, sum(plan.total_shots for plan in done) * (float(excesses.max()) - 1)


@dataclass(frozen=True, eq=False)
class FixedSchedule(Schedule):
    """Given settings, which share the shots in given proportions or else equally."""

    lineup: Sequence[Settings]
    encoding: Encoding
    fractions: Array | None = None

    @property
    def least_shots(self) -> int:
        return sum(len(settings) for settings in self.lineup)

    def num_settings(self, shots: float) -> float:
        return self.least_shots

    def _shares(self) -> Array:
        shares = np.ones(self.least_shots) if self.fractions is None else self.fractions
        return np.asarray(shares / shares.sum())

    def plans(self, shots: int, rng: np.random.Generator) -> list[Plan]:
        return plans_for(self.lineup, apportion(self._shares(), shots))

    def hit_rates(self, products: Array) -> Array:
        return Incidence.of(self.lineup, products, self.encoding).hits(self._shares(), len(products))

    def known_settings(self) -> Sequence[Settings]:
        return self.lineup


class RandomSchedule(Schedule):
    """A fresh draw from an ensemble for every ``shots_per_setting`` shots."""

    ensemble: Ensemble

    def __init__(self, ensemble: Ensemble, encoding: Encoding, shots_per_setting: int, least_draws: int = 2):
        self.ensemble = ensemble
        self._encoding = encoding
        self._shots_per_setting = shots_per_setting
        self._least_draws = least_draws

    @property
    def least_shots(self) -> int:
        return self._least_draws * self._shots_per_setting

    def num_settings(self, shots: float) -> float:
        return shots // self._shots_per_setting

    def plans(self, shots: int, rng: np.random.Generator) -> list[Plan]:
        count = shots // self._shots_per_setting
        return [Plan(self.ensemble.draw(count, self._encoding, rng), np.full(count, self._shots_per_setting))]

    def hit_rates(self, products: Array) -> Array:
        return self.ensemble.eigenvalues(products, self._encoding)

    def known_settings(self) -> Sequence[Settings]:
        return [self.ensemble.draw(1, self._encoding, np.random.default_rng(0))]
