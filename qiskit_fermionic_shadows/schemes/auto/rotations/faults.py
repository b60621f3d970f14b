"""What a misread bit, and a failed gate, add to the covariances of a setting's readings."""

from __future__ import annotations

import numpy as np

from ...._base.arrays import Array, count_bits, unpack
from .space import Space


def flip_covariances(space: Space, means: Array) -> Array:
    """For each row of the readings' ``means``, what one flip of a random bit adds to their covariances.

    A flip of bit i changes a fragment by 2 Z_i (a_i + Σ_j b_ij Z_j), where a and b are its weights. The mean
    square of that needs only the means of Z_j and of Z_j Z_k, which are readings themselves.
    """
    masks, parities = space.parities
    n = space.modes.size
    bits = unpack(masks, n).astype(bool)
    # Place n stands for the constant 1, which is the partner of a single bit.
    first = bits.argmax(axis=1)
    second = np.where(bits.sum(axis=1) == 2, n - 1 - bits[:, ::-1].argmax(axis=1), n)
    weights = np.zeros((n + 1, n + 1, space.num_readings))
    weights[first, second] = weights[second, first] = parities.toarray()
    flat = weights[:n].reshape(-1, space.num_readings)
    moments = np.eye(n + 1) + np.moveaxis(weights @ means.T, -1, 0)
    return np.array([4 / n * flat.T @ (own @ weights[:n]).reshape(flat.shape) for own in moments])


def scramble_covariances(space: Space, means: Array) -> Array:
    """For each row of ``means``, the second moments about it of random bits with the same mean filling.

    That is about what a failed gate leaves, as the gates after it spread the error.
    """
    masks, parities = space.parities
    sizes = count_bits(masks)
    level = np.mean((parities @ means[0])[sizes == 1])
    second = parities.T @ (parities.T @ level ** np.bitwise_count(masks[:, :1] ^ masks[:, 0])).T
    centre = parities.T @ level**sizes
    shifts = centre - means
    return np.asarray(second - np.outer(centre, centre) + shifts[:, :, None] * shifts[:, None])
