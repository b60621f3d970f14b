"""The array type of every signature, and rows of bits packed into words."""

from __future__ import annotations

from collections.abc import Iterator
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def pack(bits: Array) -> Array:
    """Pack the last axis into words, lowest bit first.

    Words are signed, because numba turns arithmetic that mixes signed and unsigned integers into floats.
    """
    return as_words(np.packbits(np.asarray(bits, dtype=bool), axis=-1, bitorder="little"))


def as_words(packed: Array) -> Array:
    """Widen rows of packed bytes to rows of words."""
    width = packed.shape[-1]
    padded = np.zeros((*packed.shape[:-1], 8 * max(1, -(-width // 8))), dtype=np.uint8)
    padded[..., :width] = packed
    return padded.view("<i8")


def unpack(packed: Array, count: int) -> Array:
    """The first ``count`` bits of each row of words or of bytes, as zeros and ones."""
    return np.unpackbits(np.ascontiguousarray(packed).view(np.uint8), axis=-1, count=count, bitorder="little")


def count_bits(words: Array) -> Array:
    """The number of ones in each row of words."""
    counts: Array = np.bitwise_count(np.ascontiguousarray(words).view(np.uint64)).sum(axis=-1, dtype=np.int64)
    return counts


def parities(rows: Array, masks: Array) -> Array:
    """For each row of words and each mask, the parity of the row's bits within the mask."""
    rows, masks = rows.view(np.uint64), masks.view(np.uint64)
    shared = rows[:, :1] & masks[:, 0]
    for word in range(1, masks.shape[1]):
        shared ^= rows[:, word, None] & masks[:, word]
    return np.asarray(np.bitwise_count(shared) & 1)


def spans(sizes: Array, most: int) -> Iterator[slice]:
    """Runs of items whose sizes add up to at most ``most``, or that are one item."""
    offsets, start = offsets_of(sizes), 0
    while start < len(sizes):
        stop = max(int(np.searchsorted(offsets, offsets[start] + most, side="right")) - 1, start + 1)
        yield slice(start, stop)
        start = stop


def unique_rows(rows: Array) -> tuple[Array, Array]:
    """The position of the first copy of each distinct row, and which of those each row equals."""
    if len(rows) == 1:
        return np.zeros(1, dtype=np.intp), np.zeros(1, dtype=np.intp)
    flat = np.ascontiguousarray(rows).reshape(len(rows), prod(rows.shape[1:])).view(np.uint8)
    keys = as_words(flat)[:, 0] if flat.shape[1] <= 8 else flat.view(f"V{flat.shape[1]}")[:, 0]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def offsets_of(counts: Array) -> Array:
    """Where each run starts when runs of these lengths are laid end to end, and where the last one ends."""
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.asarray(counts).cumsum(out=offsets[1:])
    return offsets


def runs(starts: Array, counts: Array) -> Array:
    """The concatenation of ``range(start, start + count)`` over all runs."""
    offsets = offsets_of(counts)
    indices: Array = np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])
    return indices


def scrambled(words: Array) -> Array:
    """A hash of each word: multiplications by an odd number, with the high half folded down between them."""
    for _ in range(3):
        words = (words ^ (words >> 32)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return words
