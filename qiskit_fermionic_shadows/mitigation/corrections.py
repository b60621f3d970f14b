"""From corrected sums to means: dividing by the part of the shots that passed, and by a damping.

Both are ratios. Their errors are carried to first order, as further columns of `ProductEstimates.deviations`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from ..data.ensemble import Ensemble
from ..estimation.products import ProductEstimates
from ..estimation.tally import Tally
from .sums import Sums

# A term's *acceptance* is the part of its shots that pass their checks. It is measured separately if this
# many are expected to pass. With fewer, none might (at 12, once in e¹² times), so such terms share one.
_LEAST_PASSING = 12
# The next two only keep small samples from dividing by nearly nothing. tests/mitigation/test_error_bars.py
# checks the errors that result.
# An acceptance below this part of the overall one is taken for bad luck, and the shared one is used instead.
_LEAST_OF_OVERALL = 0.1
# The shared acceptance is drawn to the overall one, as if by this many times `_LEAST_PASSING` shots.
_PRIOR_STRENGTH = 10
#: No signal is taken to have been damped further than this, which keeps every estimate finite.
LEAST_SIGNAL = 0.02


def post_selected(
    sums: Sums, products: Array, ensemble: Ensemble | None, encoding: Encoding
) -> ProductEstimates:
    """Each term's mean over the shots that passed their checks."""
    readings, weights, hits = sums.tables[:, :, :-1]
    reading, weight, count = sums.tables.sum(axis=1)[:, :-1]
    shots = sums.tables[2, :, -1]
    overall = max(sums.tables[1, :, -1].sum() / shots.sum(), LEAST_SIGNAL)
    is_separate = (count * overall >= _LEAST_PASSING) & (weight > _LEAST_OF_OVERALL * count * overall)
    prior = _PRIOR_STRENGTH * _LEAST_PASSING * max(1, count[~is_separate].sum() / shots.sum())
    shared = max(
        (weight[~is_separate].sum() + prior * overall) / (count[~is_separate].sum() + prior), overall / 2
    )
    acceptance = np.where(is_separate, weight / np.maximum(count, 1), shared)
    ratio = np.divide(reading, weight, out=np.zeros(len(is_separate)), where=is_separate)
    # These add up to reading / acceptance, and vary from batch to batch as that ratio does. The noise of the
    # shared acceptance is left out: it cancels a part of that of the readings, so the errors err upwards.
    linear = (readings - ratio * (weights - acceptance * hits)) / acceptance
    counted = np.ascontiguousarray(hits if ensemble is None else hits[:0], dtype=np.int32)
    tally = Tally(linear, counted, shots.astype(np.int64), sums.draws)
    estimates = ProductEstimates.of(tally, products, ensemble, encoding)
    by_weight = sums.pulls(1)
    shifts = np.where(is_separate[:, None], ratio[:, None] * by_weight[:-1], 0)
    shifts[~is_separate] = np.outer(reading[~is_separate], by_weight[-1] / (overall * shots.sum()))
    exposure = count if ensemble is None else shots.sum() * ensemble.eigenvalues(products, encoding)
    pulls = (sums.pulls(0)[:-1] - shifts) / np.where(exposure > 0, acceptance * exposure, np.inf)[:, None]
    # A corrected reading is larger than 1 in size.
    spread = max(1, sums.totals[0, :-1].sum() / max(count @ acceptance, 1))
    return replace(
        estimates,
        deviations=np.concatenate([estimates.deviations, pulls], axis=1, dtype=np.float32),
        ceilings=estimates.ceilings * spread / acceptance,
    )


def divided(estimates: ProductEstimates, factors: Array) -> ProductEstimates:
    """The estimates, each divided by a number."""
    return replace(
        estimates,
        means=estimates.means / factors,
        deviations=estimates.deviations / factors[:, None].astype(np.float32),
        ceilings=estimates.ceilings / factors**2,
        biases=estimates.biases / factors,
    )
