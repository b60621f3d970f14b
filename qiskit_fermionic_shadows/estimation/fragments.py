"""Estimates of observables that were split into fragments, for one round and for several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from ..measurement.plan import Samples
from ..measurement.readings import fragment_moments
from ..measurement.split import Split
from ..mitigation.calibration import is_mitigated
from ..mitigation.estimates import corrected_split
from ..statistics.allowances import UNSEEN_EVENTS, allowance

# Post-selection can lower the variance, but one round is not trusted to show more of a gain than this.
_LEAST_INFLATION = 0.1


@dataclass(frozen=True, eq=False)
class RoundEstimate:
    """One entry for each observable.

    Attributes:
        values: The estimates, less the observables' constants.
        variances: Their variances, as far as the samples show them.
        unseen: The variance that the largest rare outcome would add, had it come up `UNSEEN_EVENTS` times.
        inflation: The factor by which mitigation raised the variance above that of the raw bits.
    """

    values: Array
    variances: Array
    unseen: Array
    inflation: Array


def combined(rounds: Sequence[RoundEstimate], weights: Array) -> tuple[Array, Array]:
    """The weighted sum of independent rounds, and its variance. ``weights`` has a row for each round."""
    variances = np.sum(weights**2 * [estimate.variances for estimate in rounds], axis=0)
    unseen = np.max(weights**2 * [estimate.unseen for estimate in rounds], axis=0)
    return np.sum(weights * [estimate.values for estimate in rounds], axis=0), variances + allowance(
        variances, unseen
    )


def estimate_split(split: Split, samples: Sequence[Samples]) -> RoundEstimate:
    """The estimate from one round's samples, mitigated if they carry a calibration."""
    raw = _raw_estimate(split, samples)
    if not is_mitigated(samples[0]):
        return raw
    values, stds = corrected_split(split, samples)
    plain = raw.variances + allowance(raw.variances, raw.unseen)
    inflation = np.divide(stds**2, plain, out=np.ones(len(values)), where=plain > 0)
    return RoundEstimate(values, stds**2, np.zeros(len(values)), np.maximum(inflation, _LEAST_INFLATION))


def raw_moments(split: Split, samples: Sequence[Samples]) -> tuple[Array, Array]:
    """Each observable's value, less its constant, and the variance of that value, with no mitigation."""
    return combined([_raw_estimate(split, samples)], np.ones((1, 1)))


def _raw_estimate(split: Split, samples: Sequence[Samples]) -> RoundEstimate:
    means, variances = fragment_moments(samples, split.offsets, split.masks, split.weights)
    shots = np.concatenate([block.shots for block in samples])[:, None]
    unseen = np.clip(split.jumps - variances, 0, 4 * UNSEEN_EVENTS * split.jumps / shots) / shots
    return RoundEstimate(
        means.sum(axis=0), (variances / shots).sum(axis=0), unseen.max(axis=0), np.ones(means.shape[1])
    )
