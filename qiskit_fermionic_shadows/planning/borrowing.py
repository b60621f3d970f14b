"""Reading observables from settings that are run anyway, for an RDM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.arrays import Array, offsets_of, runs
from ..data.incidence import Incidence
from ..data.plan import Plan, plans_for
from ..data.split import Split
from ..schemes.allocation import LEAST_SHOTS
from ..schemes.scheme import ObservableRequest
from ..schemes.splits import Splitter


def split_over(plans: Sequence[Plan], splitter: Splitter, request: ObservableRequest) -> Split | None:
    """The observables as fragments of these Clifford settings, or None if they leave a term unread."""
    lineup, shots = [plan.settings for plan in plans], np.concatenate([plan.shots for plan in plans])
    incidence = Incidence.of(lineup, request.terms.products, request.system.encoding)
    used = (shots >= LEAST_SHOTS) & (np.diff(incidence.offsets) > 0)
    incidence = incidence.select(np.flatnonzero(used))
    hits = incidence.hits(shots[used], len(request.terms))
    if not hits.all():
        return None
    useful = plans_for(lineup, shots * used)
    if (split := splitter.split_over(useful)) is None:
        # Each term is averaged over the shots that read it.
        shares = incidence.signs * shots[used][incidence.owners] / hits[incidence.terms]
        weights = shares[:, None] * request.terms.coefficients.toarray().T[incidence.terms]
        split = Split(
            [plan.settings for plan in useful], incidence.offsets, incidence.masks, weights, hits[:0]
        )
        split = replace(split, variances=split.norms)
    return replace(_padded(split, used), lineup=lineup)


def _padded(split: Split, used: Array) -> Split:
    """The split among more settings, of which it has the ``used`` ones. Each other gets an empty fragment."""
    counts = np.ones(len(used), dtype=np.int64)
    counts[used] = np.diff(split.offsets)
    offsets = offsets_of(counts)
    masks, weights, variances = (
        np.zeros((size, array.shape[1]), dtype=array.dtype)
        for size, array in (
            (offsets[-1], split.masks),
            (offsets[-1], split.weights),
            (len(used), split.variances),
        )
    )
    entries = runs(offsets[:-1][used], counts[used])
    masks[entries], weights[entries], variances[used] = split.masks, split.weights, split.variances
    return replace(split, offsets=offsets, masks=masks, weights=weights, variances=variances)
