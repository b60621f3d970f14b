"""From corrected sums to means: dividing by the acceptance, and by what the measurement's gates let through.

Both are ratios. Their errors are carried to first order, as further columns of `ProductEstimates.deviations`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from ..estimation.products import ProductEstimates
from ..estimation.tally import Tally
from ..measurement.ensemble import Ensemble
from .sums import Sums

# A term is divided by its own acceptance if this many of its shots are expected to pass. With fewer, that
# ratio could be empty, so such terms share one acceptance.
_OWN_ACCEPTANCE = 12
# A term's loss in mirror circuits is drawn towards that of its degree, as if by this many shots.
_SHARED_SHOTS = 30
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
    own = (count * overall >= _OWN_ACCEPTANCE) & (weight > count * overall / 10)
    prior = 10 * _OWN_ACCEPTANCE * max(1, count[~own].sum() / shots.sum())
    shared = max((weight[~own].sum() + prior * overall) / (count[~own].sum() + prior), overall / 2)
    acceptance = np.where(own, weight / np.maximum(count, 1), shared)
    ratio = np.divide(reading, weight, out=np.zeros(len(own)), where=own)
    # These add up to reading / acceptance, and vary from batch to batch as that ratio does. The noise of the
    # shared acceptance is left out: it cancels a part of that of the readings, so the errors err upwards.
    linear = (readings - ratio * (weights - acceptance * hits)) / acceptance
    counted = np.ascontiguousarray(hits if ensemble is None else hits[:0], dtype=np.int32)
    tally = Tally(linear, counted, shots.astype(np.int64), sums.draws)
    estimates = ProductEstimates.of(tally, products, ensemble, encoding)
    by_weight = sums.pulls(1)
    shifts = np.where(own[:, None], ratio[:, None] * by_weight[:-1], 0)
    shifts[~own] = np.outer(reading[~own], by_weight[-1] / (overall * shots.sum()))
    exposure = count if ensemble is None else shots.sum() * ensemble.eigenvalues(products, encoding)
    pulls = (sums.pulls(0)[:-1] - shifts) / np.where(exposure > 0, acceptance * exposure, np.inf)[:, None]
    # A corrected reading is larger than 1 in size.
    spread = max(1, sums.totals[0, :-1].sum() / max(count @ acceptance, 1))
    return replace(
        estimates,
        deviations=np.concatenate([estimates.deviations, pulls], axis=1, dtype=np.float32),
        ceilings=estimates.ceilings * spread / acceptance,
    )


def undamped(estimates: ProductEstimates, sums: Sums, mirror: Sums, degrees: Array) -> ProductEstimates:
    """Divide each mean by the root of what its mirror circuits let through.

    The loss is learned for each two-qubit gate, so that a term with few mirror shots can borrow from others.
    """
    losses, exposures, hits = mirror.tables[:, :, :-1]
    loss, exposure = losses.sum(axis=0), exposures.sum(axis=0)
    if not hits.any():
        return estimates
    prior = _SHARED_SHOTS * mirror.totals[1, -1] / mirror.tables[2, :, -1].sum()
    count = sums.tables[2].sum(axis=0)
    gates = np.where(count > 0, sums.totals[1] / np.maximum(count, 1), sums.totals[1, -1] / count[-1])[:-1]
    by_loss, by_exposure = mirror.pulls(0)[:-1], mirror.pulls(1)[:-1]

    def changes(terms: Array, rate: Array | float) -> Array:
        column = np.reshape(rate, (-1, 1))
        sampled = losses[:, terms].T - column * exposures[:, terms].T
        return np.concatenate([by_loss[terms] - column * by_exposure[terms], sampled], axis=1)

    factors = np.ones(len(degrees))
    pulls = np.zeros((len(degrees), by_loss.shape[1] + len(losses)), dtype=np.float32)
    for degree in np.unique(degrees):
        terms = np.flatnonzero(degrees == degree)
        pool = max(exposure[terms].sum(), 0) + prior / _SHARED_SHOTS
        common = loss[terms].sum() / pool
        evidence = np.maximum(exposure[terms], 0) + prior
        rates = (loss[terms] + prior * common) / evidence
        change = changes(terms, rates) + prior * changes(terms, common).sum(axis=0) / pool
        through = np.maximum(1 - rates * gates[terms], LEAST_SIGNAL)
        factors[terms] = np.sqrt(through)
        pulls[terms] = change * (estimates.means[terms] * gates[terms] / (2 * through * evidence))[:, None]
    # The same readout calibration corrected the samples and the mirrors, so those columns are shared.
    deviations = np.concatenate([estimates.deviations, pulls[:, by_loss.shape[1] :]], axis=1)
    width = estimates.deviations.shape[1]
    deviations[:, width - by_loss.shape[1] : width] += pulls[:, : by_loss.shape[1]]
    return divided(replace(estimates, deviations=deviations), factors)


def divided(estimates: ProductEstimates, factors: Array) -> ProductEstimates:
    """The estimates, each divided by a number."""
    return replace(
        estimates,
        means=estimates.means / factors,
        deviations=estimates.deviations / factors[:, None].astype(np.float32),
        ceilings=estimates.ceilings / factors**2,
        biases=estimates.biases / factors,
    )
