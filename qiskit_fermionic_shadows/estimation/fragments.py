"""Estimates of observables that were split into fragments, for one round and for several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from ..statistics.allowances import allowance
from ..statistics.systematics import Systematics


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundEstimate:
    """One entry for each observable.

    Attributes:
        values: The estimates, less the observables' constants.
        variances: Their variances, as far as the samples show them.
        unseen: The variance that a likely rare outcome would add, had it come up `UNSEEN_EVENTS` times.
        event_variances: The part of ``variances`` that one typical outcome of those that came up makes.
        floors: The least variance, which covers the largest change that any outcome can make.
        inflation: The factor by which mitigation raised the variance above that of the raw bits.
        systematics: What bias of the device's noise may be left in the values.
    """

    values: Array
    variances: Array
    unseen: Array
    event_variances: Array
    floors: Array
    inflation: Array
    systematics: Systematics

    @property
    def allowed_variances(self) -> Array:
        """The variances of this round alone, with the allowance for unseen outcomes but not the floor."""
        return np.asarray(self.variances + allowance(self.variances, self.unseen))


def combined(rounds: Sequence[RoundEstimate], blend: Array) -> tuple[Array, Array]:
    """The weighted sum of independent rounds, and its variance. ``blend`` has a row for each round."""
    values = np.sum(blend * [estimate.values for estimate in rounds], axis=0)
    variances = np.sum(blend**2 * [estimate.variances for estimate in rounds], axis=0)
    unseen = np.max(blend**2 * [estimate.unseen for estimate in rounds], axis=0)
    floors = np.max(blend**2 * [estimate.floors for estimate in rounds], axis=0)
    return values, np.maximum(variances + allowance(variances, unseen), floors)


def num_events(rounds: Sequence[RoundEstimate], blend: Array) -> Array:
    """How many outcomes the sample variance of that sum rests on. It scatters by one over their root."""
    tiny = np.finfo(float).tiny
    parts = blend**2 * [estimate.variances for estimate in rounds]
    events = blend**2 * [estimate.event_variances for estimate in rounds]
    total = parts.sum(axis=0)
    return np.asarray(total / (np.sum(parts / (total + tiny) * events, axis=0) + tiny))


def combined_systematics(rounds: Sequence[RoundEstimate], blend: Array) -> Systematics:
    """What bias may be left in that sum."""
    first, *others = (
        estimate.systematics.scaled(weights) for estimate, weights in zip(rounds, blend, strict=True)
    )
    return sum(others, first)
