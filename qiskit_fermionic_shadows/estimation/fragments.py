"""Estimates of observables that were split into fragments, for one round and for several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from ..statistics.allowances import allowance
from ..statistics.remainder import Remainder


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundEstimate:
    """One entry for each observable.

    Attributes:
        values: The estimates, less the observables' constants.
        variances: Their variances, as far as the samples show them.
        unseen: The variance that the largest rare outcome would add, had it come up `UNSEEN_EVENTS` times.
        inflation: The factor by which mitigation raised the variance above that of the raw bits.
        remainder: What bias of the device's noise may be left in the values.
    """

    values: Array
    variances: Array
    unseen: Array
    inflation: Array
    remainder: Remainder

    @property
    def allowed_variances(self) -> Array:
        """The variances of this round alone, with the allowance for unseen outcomes."""
        return np.asarray(self.variances + allowance(self.variances, self.unseen))


def combined(rounds: Sequence[RoundEstimate], blend: Array) -> tuple[Array, Array]:
    """The weighted sum of independent rounds, and its variance. ``blend`` has a row for each round."""
    values = np.sum(blend * [estimate.values for estimate in rounds], axis=0)
    variances = np.sum(blend**2 * [estimate.variances for estimate in rounds], axis=0)
    unseen = np.max(blend**2 * [estimate.unseen for estimate in rounds], axis=0)
    return values, variances + allowance(variances, unseen)


def combined_remainder(rounds: Sequence[RoundEstimate], blend: Array) -> Remainder:
    """What bias may be left in that sum."""
    first, *others = (own.remainder.scaled(weights) for own, weights in zip(rounds, blend, strict=True))
    return sum(others, first)
