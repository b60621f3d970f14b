"""How each setting's bits follow from the bits that the device measured."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import kernel, lowest_bit


@kernel
def measured_mask(masks: Array, flips: Array, chosen: Array, result: Array) -> int:
    """Write the measured bits whose parity is that of one setting's ``chosen`` bits; return the offset."""
    flip = 0
    for w in range(len(result)):
        result[w] = 0
    for w in range(len(chosen)):
        members = chosen[w]
        while members:
            j = 64 * w + lowest_bit(members)
            members &= members - 1
            flip ^= int(flips[j])
            for v in range(len(result)):
                result[v] ^= masks[j, v]
    return flip


@kernel
def measured_masks(masks: Array, flips: Array, settings: Array, chosen: Array) -> tuple[Array, Array]:
    """`measured_mask` for rows of chosen bits, each in its own setting."""
    result = np.empty((len(settings), masks.shape[2]), dtype=np.int64)
    offsets = np.empty(len(settings), dtype=np.uint8)
    for row, m in enumerate(settings):
        offsets[row] = measured_mask(masks[m], flips[m], chosen[row], result[row])
    return result, offsets
