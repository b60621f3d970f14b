"""The best estimate of a state's RDMs, from a shadow of them and perhaps one that was planned for a sum.

The shots that were planned for an energy tell it far better than the RDMs do, and tell nothing else. So the
RDMs are moved towards that energy, each element as far as its noise is correlated with the energy's. That is
a Kalman update. Every property that resembles the energy then gains from those shots, and the RDMs give the
reported energy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import Array
from ...algebra import majorana
from ...algebra.terms import Terms
from ...estimation.pooled import Pool
from ...shadow import FermionicShadow
from ...statistics.estimate import Estimate
from ...statistics.propagation import Uncertain
from ...statistics.systematics import Systematics
from .determinants import determinant_space
from .replicate import REPLICATE

# Sums that cancel leave rounding errors of this size, relative to their largest weight.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class PlannedSum:
    """A sum of products with these ``weights`` by rank, its ``estimate``, and the ``shadow`` behind that."""

    weights: Array
    estimate: Estimate
    shadow: FermionicShadow


@dataclass(frozen=True, eq=False)
class RdmEstimate:
    """The means of all Majorana products up to an ``order``, from a shadow that covers them."""

    cover: FermionicShadow
    order: int
    planned: PlannedSum | None = None

    @property
    def num_orbitals(self) -> int:
        return self.cover.num_modes // 2

    @property
    def num_products(self) -> int:
        return majorana.num_products(self.cover.num_modes, self.order)

    @property
    def pool(self) -> Pool:
        return self.cover._estimation.pool

    @cached_property
    def shadow(self) -> FermionicShadow:
        """All its shots."""
        return self.cover if self.planned is None else self.cover + self.planned.shadow

    @property
    def means(self) -> Array:
        """By rank. While a function is being propagated, they are those of the replicate."""
        if (replicate := REPLICATE.get()) is None:
            return self.measured_means
        replicate.estimates[self] = None
        return replicate.means.get(self, self.measured_means)

    @cached_property
    def sources(self) -> list[Uncertain]:
        """The independent measurements, whose numbers `means_from` takes."""
        raw = self.pool.by_rank(self.order).uncertain(self.pool.record.is_noiseless, np.asarray)
        if self.planned is None:
            return [raw]
        (value, std), left = self.planned.estimate, self.planned.estimate.systematic_error
        zero, batches = np.zeros(1), raw.deviations.shape[1]
        # With its noise in one batch, every replicate moves it by one standard error.
        deviations = std * np.eye(1, batches, dtype=np.float32)
        systematics = Systematics(np.array([left]), np.zeros((1, 0)))
        return [raw, Uncertain(np.array([value]), deviations, zero, zero, systematics, np.asarray)]

    def means_from(self, raw: Array, planned: Array | None = None) -> Array:
        """The means that follow from the numbers of the `sources`."""
        means = self._constrained(raw)
        if self.planned is None or planned is None:
            return means
        return np.asarray(means + self._gain * (planned - self.planned.weights @ means))

    def replicate(self, rng: np.random.Generator) -> Array:
        """Means that differ from the measured ones by about as much as those do from the true ones."""
        numbers = []
        for source in self.sources:
            signs = rng.choice(np.array([-1, 1], dtype=np.float32), source.deviations.shape[1])
            unseen = np.sqrt(source.allowances) * rng.choice((-1, 1), len(source.means))
            numbers.append(source.means + source.deviations @ signs + unseen)
        return self.means_from(*numbers)

    def padded(self, weights: Array) -> Array:
        """Weights of the products of a lower order, with zeros for the others."""
        return np.pad(weights, (0, self.num_products - len(weights)))

    def sums(self, rows: Array) -> Estimate:
        """The sums with the weights in each row, and their errors."""
        if self.planned is None:
            return self._of_cover(rows)._replace(value=rows @ self.means)
        shares, planned = rows @ self._gain, self.planned.estimate
        rest = self._of_cover(rows - np.outer(shares, self.planned.weights))
        left = rest.systematic_error + abs(shares) * planned.systematic_error
        return Estimate(rows @ self.means, np.hypot(rest.std, shares * planned.std), left)

    def with_planned(self, weights: Array, shadow: FermionicShadow, estimate: Estimate) -> RdmEstimate:
        return replace(self, planned=PlannedSum(weights, estimate, shadow))

    def terms(self, rows: Array) -> Terms:
        """The sums with the weights in each row, as observables."""
        kept = abs(rows) > _ROUNDING * abs(rows[:, 1:]).max(axis=1, keepdims=True)
        kept[:, 0] = False
        used, products = kept.any(axis=0), majorana.all_products(self.cover.num_modes, self.order)
        return Terms(products[used], csr_array((rows * kept)[:, used]), rows[:, 0])

    def _of_cover(self, rows: Array) -> Estimate:
        terms = self.terms(rows)
        if self.pool.record.system.vanishes(terms.products).all():
            return Estimate(terms.constants, np.zeros(len(rows)), np.zeros(len(rows)))
        return self.cover._estimation.contractions(terms)

    def _constrained(self, raw: Array) -> Array:
        projector = self.pool.projector(self.order)
        return raw if projector is None else np.asarray(projector @ raw)

    @cached_property
    def measured_means(self) -> Array:
        return self.means_from(*(source.means for source in self.sources))

    @cached_property
    def _gain(self) -> Array:
        """How far each mean moves, for a unit difference between the planned sum's two estimates."""
        assert self.planned is not None
        raw, projector = self.sources[0], self.pool.projector(self.order)
        weights = self.planned.weights if projector is None else self.planned.weights @ projector
        covariances = raw.deviations @ (weights @ raw.deviations) + raw.allowances * weights
        return self._constrained(covariances / (weights @ covariances + self.planned.estimate.std**2))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cover, self.order, self.planned)


class DeterminantRdms(RdmEstimate):
    """The exact RDMs of an active space that has one determinant. Its cover declares the electrons."""

    @cached_property
    def sources(self) -> list[Uncertain]:
        zero, deviations = np.zeros(1), np.zeros((1, 1), np.float32)
        return [Uncertain(zero, deviations, zero, zero, Systematics.none(1), np.asarray)]

    def means_from(self, raw: Array, planned: Array | None = None) -> Array:
        return self.measured_means

    @cached_property
    def measured_means(self) -> Array:
        space = determinant_space(self.num_orbitals, *self.cover._record.system.num_particles or ())
        return space.product_means(np.ones((1, 1)), self.order)

    def _of_cover(self, rows: Array) -> Estimate:
        return Estimate(rows @ self.means, np.zeros(len(rows)), np.zeros(len(rows)))
