"""The means of Majorana products, and the errors of their linear combinations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from .._base.compiled import float_kernel, in_parallel
from ..algebra.encoding import Encoding
from ..measurement.ensemble import Ensemble
from ..statistics.allowances import allowance_of_terms, unseen_in_terms
from ..statistics.batches import batch_means
from ..statistics.estimate import Estimate
from ..statistics.remainder import Remainder
from .control_variates import sharpen
from .tally import Tally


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
        remainder: What bias of the device's noise may be left in them, or None if nothing measured that.
    """

    means: Array
    deviations: Array
    ceilings: Array
    counts: Array
    biases: Array
    remainder: Remainder | None = None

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

    def fix(self, known: Array, value: float) -> None:
        """Overwrite the products whose mean is known exactly."""
        self.means[known] = value
        self.deviations[known] = self.ceilings[known] = self.biases[known] = 0
        self.counts[known] = np.inf
        if self.remainder is not None:
            self.remainder.bounds[known] = self.remainder.signed[known] = 0

    def first(self, count: int) -> ProductEstimates:
        """Those of the first products."""
        return replace(self, **{name: own[:count] for name, own in vars(self).items() if own is not None})

    def remainder_of(self, coefficients: Any) -> Remainder:
        """What bias may be left in each row's linear combination of the products."""
        if self.remainder is None:
            return Remainder.unknown(coefficients.shape[0])
        return self.remainder.mapped(coefficients)

    def mapped(self, matrix: csr_array) -> ProductEstimates:
        """The estimates of these combinations of the products."""
        squares = matrix.power(2)
        ceilings = squares @ self.ceilings
        unseen = squares @ (self.ceilings / self.counts)
        counts = np.divide(ceilings, unseen, out=np.full(len(ceilings), np.inf), where=unseen > 0)
        deviations = matrix.astype(np.float32) @ self.deviations
        biases, remainder = abs(matrix) @ self.biases, self.remainder and self.remainder.mapped(matrix)
        return ProductEstimates(matrix @ self.means, deviations, ceilings, counts, biases, remainder)

    def combine(self, coefficients: csr_array) -> Estimate:
        """Each row's linear combination of the products, as a complex array, with its standard error."""
        rows = coefficients.shape[0]
        values, variances = np.empty(rows, dtype=complex), np.empty(rows)
        data = coefficients.data if coefficients.dtype == np.complex64 else coefficients.data.astype(complex)
        # One row a product, so that each coefficient costs one cache miss.
        facts = np.column_stack(
            [self.means, self.ceilings, *unseen_in_terms(self.ceilings, self.counts), self.biases]
        )
        matrix = (coefficients.indptr, coefficients.indices, data)
        work = coefficients.nnz * self.deviations.shape[1]
        in_parallel(partial(_combine, *matrix, facts, self.deviations, values, variances), work)
        return Estimate(values, np.sqrt(variances))


@float_kernel
def _combine(
    indptr: Array,
    indices: Array,
    data: Array,
    facts: Array,
    deviations: Array,
    values: Array,
    variances: Array,
    worker: int,
    workers: int,
) -> None:
    batches = np.uint64(deviations.shape[1])
    pulls = np.empty((2, deviations.shape[1]), dtype=np.float32)
    rows = len(values)
    for row in range(rows * worker // workers, rows * (worker + 1) // workers):
        # Rows are scaled to their largest coefficient, to keep single precision in range.
        unit = 1e-300
        for e in range(indptr[row], indptr[row + 1]):
            unit = max(unit, abs(data[e].real), abs(data[e].imag))
        pulls[:] = 0
        value = 0j
        ceiling = unseen = largest = unmeasured = bias = 0.0
        for e in range(indptr[row], indptr[row + 1]):
            t, real, imaginary = np.uint64(indices[e]), data[e].real / unit, data[e].imag / unit
            square = real**2 + imaginary**2
            value += data[e] * facts[t, 0]
            ceiling += square * facts[t, 1]
            unseen += square * facts[t, 2]
            largest = max(largest, square * facts[t, 2])
            unmeasured += square * facts[t, 3]
            bias += (abs(real) + abs(imaginary)) * facts[t, 4]
            if real != 0:
                for b in range(batches):
                    pulls[0, b] += np.float32(real) * deviations[t, b]
            if imaginary != 0:
                for b in range(batches):
                    pulls[1, b] += np.float32(imaginary) * deviations[t, b]
        seen = np.float32(0)
        for b in range(batches):
            seen += pulls[0, b] * pulls[0, b] + pulls[1, b] * pulls[1, b]
        allowance = allowance_of_terms(float(seen), unseen, largest, unmeasured, ceiling)
        values[row] = value
        variances[row] = unit**2 * (seen + allowance + bias**2)
