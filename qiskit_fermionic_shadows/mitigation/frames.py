"""How each setting's bits follow from the bits that the device measured."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array


def measured_masks(masks: Array, flips: Array, settings: Array, chosen: Array) -> tuple[Array, Array]:
    """For rows of chosen bits, each in its own setting: the measured bits of equal parity, and the offset."""
    result = np.zeros((len(settings), masks.shape[2]), dtype=np.int64)
    offsets = np.zeros(len(settings), dtype=np.uint8)
    for j in range(masks.shape[1]):
        [rows] = np.nonzero(chosen[:, j >> 6] >> (j & 63) & 1)
        result[rows] ^= masks[settings[rows], j]
        offsets[rows] ^= flips[settings[rows], j]
    return result, offsets
