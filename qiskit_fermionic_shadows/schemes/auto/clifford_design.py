"""The best split of the coefficients, and of the shots, for given covariances: a c-optimal design.

If setting s has the share N_s of the shots and its products have the covariance C_s, the unbiased split of
least variance gives it the weights N_s C_s⁻¹ y, where the *dual* y solves (Σ N_s C_s⁻¹) y = h for the
coefficients h. The variance is h · y, and a further shot of any setting lowers it by its *worth* y · C_s⁻¹ y.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from ..._base.arrays import Array
from .block_diagonal import BlockDiagonal, Blocks
from .candidate_settings import CandidateSettings
from .families import Families

# Moving the shares by this power of the settings' worths converges fast, and does not oscillate.
_STEP = 0.8
# A solution starts from the last one and need not be exact (see `weights`), so this many steps are enough.
_CONJUGATE_GRADIENT_STEPS = 12
# A shot counts as this many more for each gate error that its setting is expected to have, which keeps deep
# settings for the terms that need them.
_COST_OF_ERROR = 10


@dataclass(frozen=True, eq=False)
class CovarianceModel:
    """What a split is optimised for.

    Attributes:
        covariances: Those of each family.
        ridge: The variance added to every product, for outcomes that have not been seen.
    """

    covariances: BlockDiagonal
    ridge: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The ``duals``, shape (observables, products); C⁻¹ y, shape (observables, entries); each setting's
    ``worths``, shape (settings, observables); and each observable's variance for one shot in all."""

    duals: Array
    directions: Array
    worths: Array
    variances: Array


class CliffordDesign:
    """Candidates, with the covariances of what each of them measures.

    ``errors`` is the chance that a gate of each setting fails. That is a bias, which no number of shots
    removes, so such settings are treated as noisier and dearer than they are.
    """

    def __init__(
        self, families: Families, candidates: CandidateSettings, model: CovarianceModel, errors: Array
    ):
        self.families, self.candidates, self.model, self.errors = families, candidates, model, errors
        incidence = candidates.incidence
        runs = Blocks(families.runs(incidence.owners, incidence.terms))
        places = families.blocks.places(runs, incidence.terms)
        self.covariances = BlockDiagonal(runs, model.covariances.data[places]).plus_diagonal(model.ridge)
        self._precisions = self._penalised(self.covariances).inverse()
        self._whole_precisions: BlockDiagonal | None = None
        # Column s holds what one shot of setting s adds to the families' information.
        self._information = csc_array(
            (self._precisions.data, places, runs.row_starts[incidence.offsets]),
            shape=(len(model.covariances.data), len(candidates)),
        )
        self.costs = 1 + _COST_OF_ERROR * errors

    def _penalised(self, covariances: BlockDiagonal) -> BlockDiagonal:
        if not self.errors.any():
            return covariances
        return covariances.plus_diagonal(self.errors[self.candidates.incidence.owners])

    def refine(self, covariances: BlockDiagonal) -> None:
        """From now on use these covariances, with one block for each whole setting."""
        self.covariances = covariances
        self._whole_precisions = self._penalised(covariances).inverse()

    def worths(self, duals: Array) -> tuple[Array, Array]:
        """C⁻¹ y, and each setting's worth."""
        incidence = self.candidates.incidence
        spread = duals[:, incidence.terms]
        directions = (self._whole_precisions or self._precisions).times(spread)
        return directions, np.maximum(
            np.add.reduceat(spread * directions, incidence.offsets[:-1], axis=1).T, 0
        )

    def solve(self, shares: Array, start: Array | None = None) -> Solution:
        """The best split for these shares of the shots."""
        coefficients = self.families.coefficients
        information = BlockDiagonal(self.families.blocks, self._information @ shares)
        if self._whole_precisions is None:
            duals = information.solve(coefficients)
        else:
            duals = self._conjugate_gradients(
                shares, information.inverse(), np.zeros_like(coefficients) if start is None else start
            )
        directions, worths = self.worths(duals)
        return Solution(duals, directions, worths, np.maximum(shares @ worths, np.finfo(float).tiny))

    def _conjugate_gradients(self, shares: Array, inverse: BlockDiagonal, duals: Array) -> Array:
        """Refined covariances tie the families together; the solution for the model is the preconditioner."""
        scale = shares[self.candidates.incidence.owners]
        residual = self.families.coefficients - self._sum_by_product(scale * self.worths(duals)[0])
        direction, previous = np.zeros_like(duals), np.ones((len(duals), 1))
        for _ in range(_CONJUGATE_GRADIENT_STEPS):
            step = inverse.times(residual)
            size = np.sum(residual * step, axis=1, keepdims=True) + np.finfo(float).tiny
            direction, previous = step + size / previous * direction, size
            image = self._sum_by_product(scale * self.worths(direction)[0])
            curvature = np.sum(direction * image, axis=1, keepdims=True)
            length = np.divide(size, curvature, out=np.zeros_like(size), where=curvature > 0)
            duals, residual = duals + length * direction, residual - length * image
        return duals

    def _sum_by_product(self, entries: Array) -> Array:
        terms, count = self.candidates.incidence.terms, len(self.families.products)
        return np.array([np.bincount(terms, weights=row, minlength=count) for row in entries])

    def improve(self, shares: Array, steps: int, load: float = 0.0) -> tuple[Array, Solution]:
        """Move the shares toward those that make the largest variance least.

        ``load`` is the cost of using a setting at all, in shots times the squared precision. It is charged as
        the logarithm of a setting's share, which drives the shares of marginal settings to zero.
        """
        solution = self.solve(shares)
        emphasis = np.ones(len(solution.variances))
        for _ in range(steps):
            worst = solution.variances.max()
            emphasis = np.maximum(emphasis * solution.variances / worst, 1e-9)
            gains = solution.worths @ emphasis / (self.costs + load / (worst * shares))
            shares = shares * (gains / (gains @ shares + np.finfo(float).tiny)) ** _STEP + 1e-12
            shares /= shares.sum()
            solution = self.solve(shares, solution.duals)
        return shares, solution

    def weights(self, shares: Array, solution: Solution) -> tuple[Array, Array]:
        """Each entry's weight, shape (observables, entries), and each fragment's variance.

        Whatever the solver left over is shared out here, so that the weights sum to the coefficients exactly:
        a poor model or solution can cost shots, but never bias.
        """
        incidence = self.candidates.incidence
        scale = shares[incidence.owners]
        weights = scale * solution.directions
        missing = self.families.coefficients - self._sum_by_product(weights)
        weights += (
            missing[:, incidence.terms] * scale / incidence.hits(shares, missing.shape[1])[incidence.terms]
        )
        variances = np.add.reduceat(weights * self.covariances.times(weights), incidence.offsets[:-1], axis=1)
        return weights, np.maximum(variances.T, 0)
