"""What ``"auto"`` needs for an RDM at least and at most, by counting alone.

The search for a large cover takes seconds or minutes, and compiled kernels. A request that no cover could
serve is refused without it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import ceil, comb, factorial, log

import numpy as np

from .._base.arrays import Array
from ..algebra import majorana, rdm
from ..data.budget import FORECAST_SAFETY
from ..data.target import Target
from ..mitigation.pipeline import Methods
from ..schemes.allocation import LEAST_SHOTS
from ..schemes.paper.fgu import fgu_shadow_norm
from .planner import MOST_ROUNDS

# With fewer products than this, the cover itself is found at once, and gives better advice.
_FEWEST_PRODUCTS = 2000
# No element is taken to need more than this many times the shots of a typical one under random matchings.
_UNEVENNESS = 4
# Mitigation is taken to raise that by at most this factor. tests/driver/test_refusals.py tries both.
_MOST_INFLATION = 4
# Rotated orbitals are taken to go at most this far below the counting bound.
_MOST_GAIN = 3
# Beside an RDM, observables get at least one part in this many of a limit on the shots.
_PARTS = 8


@dataclass(frozen=True, eq=False)
class RdmBounds:
    """For a ``target`` with an RDM of this ``order``, whose products are each read ``least_hits`` times."""

    target: Target
    order: int
    least_hits: int
    methods: Methods

    @classmethod
    def of(cls, target: Target, least_hits: int, methods: Methods) -> RdmBounds | None:
        """None if the target has no RDM, or a small one."""
        n, order = target.system.num_modes, target.order
        if order is None or majorana.num_products(n, order) < _FEWEST_PRODUCTS:
            return None
        rdm.check_size(n, order)
        return cls(target, order, least_hits, methods)

    @property
    def _orders(self) -> range:
        return range(1, self.order + 1)

    @cached_property
    def _products(self) -> Array:
        """Those that have to be measured."""
        system = self.target.system
        products = majorana.all_products(system.num_modes, self.order)
        return np.asarray(products[~system.vanishes(products)])

    def _counts(self, products: Array) -> list[int]:
        """For each order k, how many of these have the degree 2k."""
        degrees = majorana.degrees(products)
        return [int(np.count_nonzero(degrees == 2 * k)) for k in self._orders]

    @cached_property
    def _spread(self) -> list[int]:
        """For each order k, how many products on 2k different modes have to be measured."""
        products = self._products
        is_spread = majorana.degrees(majorana.flips(products)) == majorana.degrees(products)
        return self._counts(products[is_spread])

    @cached_property
    def fewest_settings(self) -> int:
        """A matching reads C(n, k) products of degree 2k."""
        n, counts = self.target.system.num_modes, self._counts(self._products)
        return max(ceil(self.least_hits * counts[k - 1] / comb(n, k)) for k in self._orders)

    @property
    def least_variance(self) -> float:
        """That of the worst element for one shot of matchings, on a random state.

        An element on 2k modes is a sum of their products with coefficients of size 4^−k. The mean variance
        of such elements is least if all products are read equally often.
        """
        n = self.target.system.num_modes
        return max(
            (count / 4.0**k) ** 2 / comb(n, k) / max(comb(n, 2 * k), 1)
            for k, count in enumerate(self._spread, start=1)
        )

    @property
    def least_squared_error(self) -> float:
        """The same, summed over the highest tensor. Such a product is in 2^k packed entries or more."""
        n, k = self.target.system.num_modes, self.order
        return factorial(k) ** 2 / 8.0**k * self._spread[-1] ** 2 / comb(n, k)

    @property
    def fewest_shots(self) -> float:
        """The first round of matchings is sized for a random state. Rotations may take fewer."""
        if (precision := self.target.precision) is None:
            return self.fewest_settings
        gain = 1 if self.target.system.num_particles is None else _MOST_GAIN
        return max(self.least_variance / gain / precision / precision, self.fewest_settings)

    @property
    def _ample_settings(self) -> int:
        """So many random matchings leave out less than one product on average, and a search does better."""
        n = self.target.system.num_modes
        norm = max(fgu_shadow_norm(n, k) for k in self._orders)
        return ceil(self.least_hits * norm * log(majorana.num_products(n, self.order)))

    @property
    def ample_shots(self) -> float:
        """Shots with which the RDM is all but sure to reach the target's precision."""
        n, precision, methods = self.target.system.num_modes, self.target.precision, self.methods
        assert precision is not None
        typical = max(fgu_shadow_norm(n, k) / 4**k for k in self._orders) / precision / precision
        shots = (
            FORECAST_SAFETY
            * _UNEVENNESS
            * typical
            * (_MOST_INFLATION * methods.residuals.inflation if methods else 1)
        )
        rounds = MOST_ROUNDS * methods.with_calibration(self._ample_settings)
        return methods.with_calibration(ceil(shots)) + rounds

    def check_shots(self) -> None:
        """Refuse a limit on the shots that is below the settings of any cover."""
        target = self.target
        if target.shots is None or target.shots >= self.fewest_settings:
            return
        enough = self.methods.with_calibration(self._ample_settings)
        if target.observables:
            least = self.methods.with_calibration(LEAST_SHOTS * (len(target.observables) + 1))
            enough = _PARTS * (max(enough, least) + 1)
        raise ValueError(
            f"shots={target.shots:,} is too few to cover the {self.order}-RDM of {target.system.num_modes} "
            f"modes, which takes {self.fewest_settings:,} settings or more. Give at least {enough}."
        )
