"""The measured means behind an equation of motion, and which eigenvalues stand out of their noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._base.arrays import Array
from ....algebra.product_space import ProductSpace
from ....estimation.estimation import Estimation
from ....statistics.propagation import Uncertain

# This many random sums of the batches tell the size of an element's noise to an eighth.
_PROBES = 32
# The eigenvalues of a matrix of pure noise reach twice the length of its rows. Twice that leaves room for
# rows whose length is itself an estimate, and is four standard errors for a matrix of one element.
_SIGNIFICANT = 4


def uncertain_means(estimation: Estimation, space: ProductSpace) -> Uncertain:
    """The means of a space's products. They are arranged to obey the sum rules of the particle numbers."""
    estimates, projector = estimation.pool.by_rank(space.order), estimation.pool.projector(space.order)
    source = estimates.chosen(space.ranks).uncertain(estimation.record.is_noiseless, np.asarray)
    if projector is None:
        return source
    return replace(source, arranged=projector[space.ranks][:, space.ranks].dot)


def noise_probes(source: Uncertain) -> Array:
    """Shifts of the arranged means, in rows, whose outer products add up to about their covariance."""
    rng = np.random.default_rng(0)
    unseen = np.sqrt(source.allowances + source.biases**2)[:, None]
    shifts = source.deviations @ rng.choice((-1.0, 1.0), (source.deviations.shape[1], _PROBES))
    shifts += unseen * rng.choice((-1, 1), shifts.shape)
    return np.asarray(source.arranged(shifts).T / np.sqrt(_PROBES))


def bias_probes(source: Uncertain) -> Array:
    """The same for what is known of the bias that the device's noise has left."""
    bounds = np.nan_to_num(source.systematics.bounds)[:, None] / np.sqrt(_PROBES)
    unsigned = bounds * np.random.default_rng(1).choice((-1, 1), (len(bounds), _PROBES * bool(bounds.any())))
    return np.asarray(source.arranged(np.hstack([unsigned, source.systematics.signed.real])).T)


def spectrum(matrix: Array, noises: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of a Hermitian matrix, and the size that noise can give each value.

    ``noises`` has the change of the matrix under each probe.
    """
    values, vectors = np.linalg.eigh(matrix)
    lengths = np.sqrt(np.sum(abs(noises @ vectors) ** 2, axis=(0, 1)))
    # What a sum rule fixes has no noise but that of rounding.
    return values, vectors, _SIGNIFICANT * lengths + 1e-9 * abs(values).max(initial=1)
