"""The sums for order 2 when each matching has one shot.

A snapshot touches C(n, 2) of the C(2n, 4) products, scattered over far more memory than a cache holds. So the
snapshots are first listed under each of their pairs. One pair at a time, the pairs met with it are counted in
a row that fits the first-level cache, and that row is then added to the sums in contiguous runs. The inner
loop has no sorting, no sign and no multiplication.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import as_word, inlined, kernel, prefetch

# This many snapshots are listed at a time; their positions must fit in 16 bits.
_CHUNK = 32768
# A snapshot's codes are fetched this many entries before they are needed.
_AHEAD = 8


@kernel
def add_pairs_of_pairs(
    matchings: Array, bits: Array, bounds: Array, sums: Array, worker: int, workers: int
) -> None:
    """Add to ``sums[b]``, by rank, the settings from ``bounds[b, 0]`` to ``bounds[b, 1]``, for n ≤ 128."""
    n = matchings.shape[1] // 2
    num_pairs = n * (2 * n - 1)
    # A code is twice a pair's number, plus its bit. The padding counts as a pair that no row looks at.
    codes = np.full((_CHUNK, (n + 7) & ~7), 2 * num_pairs - 2, dtype=np.uint16)
    listed = np.zeros(_CHUNK * n + _AHEAD, dtype=np.uint16)
    ends, depths = np.empty(2 * num_pairs + 1, dtype=np.uint32), np.empty(num_pairs, dtype=np.uint16)
    row = np.zeros(2 * num_pairs, dtype=np.int32)
    for batch in range(worker, len(sums), workers):
        total = sums[batch]
        total[0] += bounds[batch, 1] - bounds[batch, 0]
        for begin in range(bounds[batch, 0], bounds[batch, 1], _CHUNK):
            stop = min(begin + _CHUNK, bounds[batch, 1])
            _list_by_code(matchings[begin:stop], bits[begin:stop], codes, listed, ends, depths)
            start = pair = 0
            for d in range(1, 2 * n):
                for c in range(d):
                    middle, end = as_word(ends[2 * pair]), as_word(ends[2 * pair + 1])
                    total[1 + pair] += (middle - start) - (end - middle)
                    if end > start and c:
                        _count(codes, listed, start, middle, end, (depths[pair] + 7) >> 3, row)
                        _add_row(row, c, d, 2 * n, total, 1 + num_pairs)
                    start, pair = end, pair + 1


@kernel
def _list_by_code(
    matchings: Array, bits: Array, codes: Array, listed: Array, ends: Array, depths: Array
) -> None:
    """A counting sort. ``ends[code]`` ends a code's snapshots; ``depths[pair]`` is a pair's latest place."""
    n = np.uint64(matchings.shape[1] // 2)
    ends[:] = 0
    depths[:] = 0
    for m in range(np.uint64(len(matchings))):
        for j in range(n):
            low, high = as_word(matchings[m, j + j]), as_word(matchings[m, j + j + np.uint64(1)])
            pair = np.uint64((high * (high - 1) >> 1) + low)
            code = pair + pair + ((bits[m, j >> np.uint64(3)] >> (j & np.uint64(7))) & np.uint64(1))
            codes[m, j] = code
            ends[code + np.uint64(1)] += 1
            depths[pair] = max(depths[pair], np.uint16(j))
    for code in range(1, len(ends)):
        ends[code] += ends[code - 1]
    for m in range(np.uint64(len(matchings))):
        for j in range(n):
            listed_code = codes[m, j]
            listed[ends[listed_code]] = m
            ends[listed_code] += 1


@inlined
def _count(codes: Array, listed: Array, start: int, middle: int, end: int, depth: int, row: Array) -> None:
    """Count the first 8 × depth codes of the listed snapshots; from ``middle`` on, with the bit turned.

    Every snapshot is read equally far, so that no branch is mispredicted: pairs that start too late are
    counted in cells that are never looked at.
    """
    words = codes.view(np.uint64)
    for entry in range(start, end):
        prefetch(words, as_word(listed[np.uint64(entry + _AHEAD)]) * words.shape[1])
        m, turn = listed[np.uint64(entry)], np.uint64(0x0001000100010001 if entry >= middle else 0)
        for k in range(depth):
            left, right = words[m, np.uint64(2 * k)] ^ turn, words[m, np.uint64(2 * k + 1)] ^ turn
            for shift in range(0, 64, 16):
                row[np.uint16(left >> np.uint64(shift))] += 1
                row[np.uint16(right >> np.uint64(shift))] += 1


@inlined
def _add_row(row: Array, c: int, d: int, size: int, total: Array, base: int) -> None:
    """Empty the counts of the pairs ab with a < c: Γ_ab Γ_cd is minus the sorted product if c < b < d."""
    for b in range(1, size):
        if b != c and b != d:
            second, fourth = min(b, c), max(b, d)
            third = b + c + d - second - fourth
            rank = base + second * (second - 1) // 2 + third * (third - 1) * (third - 2) // 6
            rank += fourth * (fourth - 1) * (fourth - 2) * (fourth - 3) // 24
            sign, cell = np.int32(-1 if c < b < d else 1), np.uint64(b * (b - 1))
            for a in range(np.uint64(second)):
                total[np.uint64(rank) + a] += sign * (row[cell + a + a] - row[cell + a + a + np.uint64(1)])
    row[:] = 0
