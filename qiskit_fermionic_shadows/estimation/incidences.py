"""What each setting measures of the wanted products, as the entries of an `Incidence`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array, count_bits, offsets_of, pack, unpack
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..data.incidence import Incidence
from ..data.settings import Matchings, Settings

# Entries are listed about this many at a time, which takes some tens of megabytes.
_ENTRIES_AT_ONCE = 2**19


def incidences_of(settings: Settings, wanted: Array | int, encoding: Encoding) -> Iterator[Incidence]:
    """What the settings measure of these products, or of all up to this order, a run of them at a time."""
    n = encoding.num_modes
    if isinstance(wanted, int) and isinstance(settings, Matchings):
        masks, table = _subset_masks(n, wanted), majorana.rank_table(n, wanted)
        step = max(1, _ENTRIES_AT_ONCE // len(masks))
        for start in range(0, len(settings), step):
            yield _subset_entries(settings.table[start : start + step], masks, table)
        return
    products = majorana.all_products(n, wanted) if isinstance(wanted, int) else wanted
    step = max(1, _ENTRIES_AT_ONCE // n**2)
    for start in range(0, len(settings), step):
        yield Incidence.of([settings[start : start + step]], products, encoding)


def _subset_masks(num_modes: int, order: int) -> Array:
    """The masks of all sets of up to ``order`` of a setting's bits."""
    single = pack(np.eye(num_modes, dtype=bool))
    return np.concatenate(
        [np.bitwise_or.reduce(single[majorana.subsets(num_modes, k)], axis=1) for k in range(order + 1)]
    )


def _subset_entries(matchings: Array, masks: Array, table: Array) -> Incidence:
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
    """Γ_ab Z_p, and Γ_ab alone, in the matchings that read both Γ_ab and Z_p = 1 − 2 n_p.

    The term of the first is n times the number of the pair ab, plus p. The terms of the second follow all
    those. The pair is on two different modes.
    """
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
