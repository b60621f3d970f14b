"""What `kernels.py` sums, in NumPy: first the list of what each setting measures, and then its readings."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, as_words, count_bits, offsets_of, pack, parities, unpack
from ..data.incidence import Incidence

# Parities are worked out about this many at a time.
_ENTRIES = 2**20
# The seconds for each setting, for each entry of each of its pieces, and for each reading.
_SETTING, _PIECE, _READING = 4e-5, 2e-8, 3e-9


def seconds_to_add(entries: float, shots: int, pieces: Array) -> float:
    """About how long `add_entries` takes, for settings with this many entries each."""
    return float(_SETTING * len(pieces) + entries * (_PIECE * pieces.sum() + _READING * shots))


def add_entries(
    incidence: Incidence, bits: Array, offsets: Array, first: Array, pieces: Array, sums: Array, hits: Array
) -> None:
    """Add the readings of each setting's entries, whose terms are distinct, to the batches of its pieces."""
    for m in np.flatnonzero(np.diff(incidence.offsets)):
        own = slice(incidence.offsets[m], incidence.offsets[m + 1])
        words, masks = as_words(bits[offsets[m] : offsets[m + 1]]), incidence.masks[own]
        ends = len(words) * np.arange(pieces[m] + 1) // pieces[m]
        [used] = np.nonzero(np.diff(ends))
        odd, step = np.empty((len(masks), len(used)), dtype=np.int32), max(1, _ENTRIES // max(len(words), 1))
        for start in range(0, len(masks), step):
            part = slice(start, start + step)
            odd[part] = np.add.reduceat(parities(masks[part], words), ends[used], axis=1, dtype=np.int32)
        cells = (first[m] + used) % len(sums), incidence.terms[own, None]
        sums[cells] += incidence.signs[own, None] * (np.diff(ends)[used] - 2 * odd)
        if len(hits):
            hits[cells] += np.diff(ends)[used]


def subset_entries(matchings: Array, masks: Array, table: Array) -> Incidence:
    """The products of these subsets of each matching's pairs, by their ranks in a `majorana.rank_table`."""
    ranks, signs = np.empty((2, len(matchings), len(masks)), dtype=np.int64)
    pairs, sizes = matchings.reshape(len(matchings), -1, 2), count_bits(masks)
    for size in np.unique(sizes):
        [chosen] = np.nonzero(sizes == size)
        members = np.nonzero(unpack(masks[chosen], pairs.shape[1]))[1].reshape(len(chosen), size)
        factors = [pairs[:, column, side] for column in members.T for side in range(2)]
        rank = np.full((len(matchings), len(chosen)), table[0, 2 * size])
        swaps = np.zeros(rank.shape, dtype=bool)
        for i, factor in enumerate(factors):
            place = np.ones(rank.shape, dtype=np.int8)
            for j, other in enumerate(factors):
                place += other < factor
                if j > i:
                    swaps ^= other < factor
            rank += table[place, factor]
        ranks[:, chosen], signs[:, chosen] = rank, 1 - 2 * swaps
    offsets = np.arange(len(matchings) + 1) * len(masks)
    return Incidence(offsets, ranks.ravel(), np.tile(masks, (len(matchings), 1)), signs.ravel())


def companion_entries(matchings: Array) -> Incidence:
    """The entries of `kernels.add_companions`."""
    n = matchings.shape[1] // 2
    low, high = matchings[:, ::2].astype(np.int64), matchings[:, 1::2].astype(np.int64)
    is_mode, single = low >> 1 == high >> 1, pack(np.eye(n, dtype=bool))
    m, i, j = np.nonzero(is_mode[:, :, None] & ~is_mode[:, None])
    places = (high[m, j] * (high[m, j] - 1) // 2 + low[m, j]) * n + (low[m, i] >> 1)
    return Incidence(
        offsets_of(2 * np.bincount(m, minlength=len(matchings))),
        np.column_stack([places, places + n * n * (2 * n - 1)]).ravel(),
        np.stack([single[i] | single[j], single[j]], axis=1).reshape(-1, single.shape[1]),
        np.ones(2 * len(m), dtype=np.int64),
    )
