"""The means of Majorana products, and the errors of their linear combinations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from .._base.compiled import in_parallel
from ..algebra.encoding import Encoding
from ..data.ensemble import Ensemble
from ..statistics.allowances import allowance_of_each_term, allowance_of_terms, unseen_in_terms
from ..statistics.batches import batch_means
from ..statistics.estimate import Estimate
from ..statistics.propagation import Uncertain
from ..statistics.systematics import Systematics
from .control_variates import sharpen
from .tally import Tally

# Rows are combined in runs whose batches have about this many entries.
_ENTRIES = 2**19


@dataclass(frozen=True, eq=False)
class ProductEstimates:
    """Estimates of some products' means.

    Attributes:
        means: The estimates.
        deviations: Each batch's pull on each mean, shape (products, batches). The covariance of two means is
            the dot product of their rows.
        ceilings: The variance that each mean would have if its readings were as random as they can be.
        counts: The number of independent readings behind each mean; 0 where it was never measured.
        biases: The standard error that each mean takes from an inexact channel eigenvalue.
        systematics: What bias of the device's noise may be left in them, or None if nothing measured that.
    """

    means: Array
    deviations: Array
    ceilings: Array
    counts: Array
    biases: Array
    systematics: Systematics | None = None

    @classmethod
    def of(
        cls, tally: Tally, products: Array, ensemble: Ensemble | None, encoding: Encoding
    ) -> ProductEstimates:
        """Invert the ensemble's channel or, with no ensemble, average over the shots that measured each."""
        rates = np.ones(len(products)) if ensemble is None else ensemble.eigenvalues(products, encoding)
        means, totals, deviations = batch_means(tally.sums, tally.hits, tally.shots, rates)
        ceilings = 1 / np.where(totals > 0, totals, np.inf)
        if tally.companions is not None:
            sharpen(tally, tally.companions, encoding.num_modes, means, deviations, totals)
        if ensemble is None:
            return cls(means, deviations, ceilings, totals, np.zeros(len(products)))
        # More shots of one draw average out its outcomes, but not the luck of whether it hits the product.
        counts = rates * tally.draws
        repeats = tally.shots.sum() / tally.draws
        if repeats > 1:
            ceilings *= 1 + (repeats - 1) * np.minimum(1, means**2 + np.exp(-counts / 2))
        biases = np.abs(means) * ensemble.relative_errors(products, encoding)
        return cls(means, deviations, ceilings, counts, biases)

    @property
    def variances(self) -> Array:
        """The variance of each mean, as far as its batches show it."""
        return np.asarray(np.einsum("pb,pb->p", self.deviations, self.deviations))

    def fix(self, known: Array, value: float) -> None:
        """Overwrite the products whose mean is known exactly."""
        self.means[known] = value
        self.deviations[known] = self.ceilings[known] = self.biases[known] = 0
        self.counts[known] = np.inf
        if self.systematics is not None:
            self.systematics.bounds[known] = self.systematics.signed[known] = 0

    def first(self, count: int) -> ProductEstimates:
        """Those of the first products."""
        return replace(
            self, **{name: array[:count] for name, array in vars(self).items() if array is not None}
        )

    def chosen(self, places: Array) -> ProductEstimates:
        """A copy of those of some products."""
        return replace(
            self, **{name: array[places] for name, array in vars(self).items() if array is not None}
        )

    def uncertain(self, is_noiseless: bool, arranged: Callable[[Array], Any]) -> Uncertain:
        """The means as a source of `propagated`."""
        count = len(self.means)
        return Uncertain(
            means=self.means,
            deviations=self.deviations,
            allowances=allowance_of_each_term(self.variances, self.ceilings, self.counts),
            biases=self.biases,
            systematics=Systematics.none(count)
            if is_noiseless
            else self.systematics or Systematics.unknown(count),
            arranged=arranged,
        )

    def systematics_of(self, coefficients: Any) -> Systematics:
        """What bias may be left in each row's linear combination of the products."""
        if self.systematics is None:
            return Systematics.unknown(coefficients.shape[0])
        return self.systematics.mapped(coefficients)

    def mapped(self, matrix: csr_array) -> ProductEstimates:
        """The estimates of these combinations of the products."""
        squares = matrix.power(2)
        ceilings = squares @ self.ceilings
        unseen = squares @ (self.ceilings / self.counts)
        counts = np.divide(ceilings, unseen, out=np.full(len(ceilings), np.inf), where=unseen > 0)
        deviations = matrix.astype(np.float32) @ self.deviations
        biases, systematics = abs(matrix) @ self.biases, self.systematics and self.systematics.mapped(matrix)
        return ProductEstimates(matrix @ self.means, deviations, ceilings, counts, biases, systematics)

    def combine(self, coefficients: csr_array) -> Estimate:
        """Each row's linear combination of the products, as a complex array, with its standard error.

        A matrix with fewer columns combines the first products.
        """
        if coefficients.shape[1] > len(self.means):
            raise ValueError(f"Only {len(self.means)} products were estimated, not {coefficients.shape[1]}.")
        rows = coefficients.shape[0]
        values, variances = np.empty(rows, dtype=complex), np.empty(rows)
        facts = np.column_stack([self.ceilings, *unseen_in_terms(self.ceilings, self.counts)])
        deviations = np.ascontiguousarray(self.deviations)
        step = max(1, _ENTRIES // max(deviations.shape[1], 64))

        def share(worker: int, workers: int) -> None:
            for start in range(worker * step, rows, workers * step):
                part = slice(start, start + step)
                run = coefficients[part] if rows > step else coefficients
                values[part], variances[part] = self._combined(run, facts, deviations)

        in_parallel(share, coefficients.nnz * deviations.shape[1])
        return Estimate(values, np.sqrt(variances))

    def _combined(self, rows: csr_array, facts: Array, deviations: Array) -> tuple[Array, Array]:
        """The values and variances of some rows. ``facts`` has each product's ceiling and allowances."""

        def matrix(entries: Array) -> csr_array:
            return csr_array((entries, rows.indices, rows.indptr), shape=(rows.shape[0], len(self.means)))

        sides = np.array([rows.data.real, rows.data.imag], dtype=float)
        values = matrix(sides[0]) @ self.means + 1j * (matrix(sides[1]) @ self.means)
        # Rows are scaled to their largest coefficient, to keep single precision in range.
        unit = np.maximum(_largest_in_rows(abs(sides).max(axis=0), rows.indptr), 1e-300)
        sides /= np.repeat(unit, np.diff(rows.indptr))
        square, seen = np.sum(sides**2, axis=0), np.zeros(len(unit))
        for side in filter(np.any, sides):
            pulls = matrix(side.astype(np.float32)) @ deviations
            seen += np.einsum("rb,rb->r", pulls, pulls)
        ceiling, unseen, unread = (matrix(square) @ facts).T
        largest = _largest_in_rows(square * facts[rows.indices, 1], rows.indptr)
        allowance = allowance_of_terms(seen, unseen, largest, unread, ceiling)
        bias = matrix(abs(sides).sum(axis=0)) @ self.biases
        return values, unit**2 * (seen + allowance + bias**2)


def joined(sources: Sequence[ProductEstimates], needed: Array) -> ProductEstimates:
    """One estimate from independent ones whose errors covary each in its own way.

    Weights that differed between products would undo the cancellations in each source's sums. So those that
    have all ``needed`` products count by their whole variance. If none has, the first to have each gives it.
    """
    if len(sources) == 1:
        return sources[0]
    has = np.array([source.counts > 0 for source in sources])
    if (is_whole := has[:, needed].all(axis=1)).any():
        each = [s.variances + allowance_of_each_term(s.variances, s.ceilings, s.counts) for s in sources]
        inverses = is_whole / (np.array(each)[:, needed].sum(axis=1) + 1e-100)
        shares = has * inverses[:, None]
    else:
        shares = has * (np.cumsum(has, axis=0) == 1)
    return averaged(sources, shares / np.maximum(shares.sum(axis=0), 1e-300))


def averaged(parts: Sequence[ProductEstimates], shares: Array) -> ProductEstimates:
    """The mean of independent estimates, with a row of ``shares`` for each."""
    weighted = list(zip(shares, parts, strict=True))
    lefts = [(part.systematics or Systematics.unknown(len(share))).scaled(share) for share, part in weighted]
    return ProductEstimates(
        systematics=sum(lefts[1:], lefts[0]) if any(part.systematics for part in parts) else None,
        means=(shares * [part.means for part in parts]).sum(axis=0),
        deviations=np.concatenate([s[:, None] * p.deviations for s, p in weighted], axis=1, dtype=np.float32),
        ceilings=(shares**2 * [part.ceilings for part in parts]).sum(axis=0),
        counts=((shares > 0) * [part.counts for part in parts]).sum(axis=0),
        biases=(shares * [part.biases for part in parts]).sum(axis=0),
    )


def _largest_in_rows(entries: Array, indptr: Array) -> Array:
    """Of entries that are not negative; 0 for an empty row."""
    return np.asarray(np.maximum.reduceat(np.append(entries, 0.0), indptr[:-1]) * (np.diff(indptr) > 0))
