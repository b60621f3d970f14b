"""Means, and each batch's pull on them."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._base.arrays import Array
from .._base.compiled import float_kernel, in_parallel


def batch_means(sums: Array, hits: Array, shots: Array, rates: Array) -> tuple[Array, Array, Array]:
    """Each column's mean, the readings behind it, and its deviations, with shape (columns, batches).

    The covariance of two means is the dot product of their deviations. Where ``hits`` has no rows, a batch
    counts as its ``shots`` times the column's rate.
    """
    means, totals = np.empty((2, sums.shape[1]))
    deviations = np.empty(sums.shape[::-1], dtype=np.float32)
    arguments = (sums, hits, shots.astype(float), rates, means, totals, deviations)
    in_parallel(partial(_deviations, *arguments), 4 * deviations.size)
    return means, totals, deviations


@float_kernel
def _deviations(
    sums: Array,
    hits: Array,
    shots: Array,
    rates: Array,
    means: Array,
    totals: Array,
    deviations: Array,
    worker: int,
    workers: int,
) -> None:
    """Each mean is Σ sums / Σ N, where N counts a batch's hits or, for an ensemble, its expected hits."""
    batches, count = sums.shape
    block = 64
    exposure = np.empty((batches, block))
    total, square, summed, scale = np.empty(block), np.empty(block), np.empty(block), np.empty(block)
    for start in range(block * worker, count, block * workers):
        size, base = np.uint64(min(block, count - start)), np.uint64(start)
        total[:] = square[:] = summed[:] = 0
        for b in range(batches):
            if len(hits):
                for k in range(size):
                    exposure[b, k] = hits[b, base + k]
            else:
                for k in range(size):
                    exposure[b, k] = shots[b] * rates[base + k]
            for k in range(size):
                total[k] += exposure[b, k]
                square[k] += exposure[b, k] ** 2
                summed[k] += sums[b, base + k]
        for k in range(size):
            totals[base + k] = total[k]
            means[base + k] = summed[k] / total[k] if total[k] > 0 else 0.0
            # Bessel's correction, for batches of unequal weight.
            spread = total[k] ** 2 - square[k]
            scale[k] = 1 / np.sqrt(spread) if spread > 1e-9 * square[k] else 0.0
        for b in range(batches):
            for k in range(size):
                exposure[b, k] = (sums[b, base + k] - exposure[b, k] * means[base + k]) * scale[k]
        for k in range(size):
            for b in range(np.uint64(batches)):
                deviations[base + k, b] = exposure[b, k]
