"""Means, and each batch's pull on them."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import in_parallel

# Columns are worked on in blocks of about this many entries, which stay in the cache.
_ENTRIES = 2**16


def batch_means(sums: Array, hits: Array, shots: Array, rates: Array) -> tuple[Array, Array, Array]:
    """Each column's mean, the readings behind it, and its deviations, with shape (columns, batches).

    The covariance of two means is the dot product of their deviations. Where ``hits`` has no rows, a batch
    counts as its ``shots`` times the column's rate.
    """
    means, totals = np.empty((2, sums.shape[1]))
    deviations = np.empty(sums.shape[::-1], dtype=np.float32)
    step = max(1, _ENTRIES // len(sums))

    def share(worker: int, workers: int) -> None:
        for start in range(worker * step, len(means), workers * step):
            part = slice(start, start + step)
            # Each mean is Σ sums / Σ N, where N counts a batch's hits or, for an ensemble, its expected hits.
            exposure = hits[:, part].astype(float) if len(hits) else np.outer(shots, rates[part])
            pulls, total = sums[:, part].astype(float), exposure.sum(axis=0)
            square = np.einsum("bt,bt->t", exposure, exposure)
            totals[part], means[part] = total, pulls.sum(axis=0) / np.where(total > 0, total, np.inf)
            # Bessel's correction, for batches of unequal weight.
            spread = total**2 - square
            exposure *= means[part]
            pulls -= exposure
            pulls *= np.where(spread > 1e-9 * square, spread, np.inf) ** -0.5
            deviations[part] = pulls.T

    in_parallel(share, 4 * deviations.size)
    return means, totals, deviations
