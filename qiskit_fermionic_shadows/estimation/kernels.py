"""Compiled sums of signed outcomes: ``sums[b, t]`` adds up product t's readings in batch b.

Setting m's shots are cut into ``pieces[m]`` equal runs, which go to the batches from ``first[m]`` on,
cyclically. Each worker owns some of the batches, so that none writes where another does.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import as_word, inlined, kernel, lowest_bit, popcount
from ..measurement.incidence import find_measured
from ..measurement.readings import slice_bits

# Shots are sliced this many at a time, so that the bit vectors stay in the first-level cache.
_SLICE = 4096


@inlined
def _count_odd(sliced: Array, words: int, masks: Array, e: int) -> int:
    """The number of sliced shots with odd parity on mask e. The last row of ``sliced`` is scratch space."""
    scratch = len(sliced) - 1
    previous = last = -1
    for w in range(masks.shape[1]):
        members = masks[e, w]
        while members:
            if previous >= 0:
                for word in range(np.uint64(words)):
                    sliced[scratch, word] = sliced[previous, word] ^ sliced[last, word]
                last = scratch
            previous, last = last, 64 * w + lowest_bit(members)
            members &= members - 1
    odd = 0
    if previous >= 0:
        for word in range(np.uint64(words)):
            odd += popcount(sliced[np.uint64(previous), word] ^ sliced[np.uint64(last), word])
    elif last >= 0:
        for word in range(np.uint64(words)):
            odd += popcount(sliced[last, word])
    return odd


@kernel
def _add_setting(
    bits: Array,
    start: int,
    stop: int,
    first: int,
    pieces: int,
    entries: tuple[Array, Array, Array, int],
    sliced: Array,
    sums: Array,
    hits: Array,
    worker: int,
    workers: int,
) -> None:
    terms, masks, signs, count = entries
    for piece in range(pieces):
        batch = (first + piece) % len(sums)
        if batch % workers != worker:
            continue
        low, high = start + (stop - start) * piece // pieces, start + (stop - start) * (piece + 1) // pieces
        if len(hits):
            for e in range(count):
                hits[batch, terms[e]] += high - low
        if high - low < 4 and masks.shape[1] == 1:
            for shot in range(low, high):
                word = 0
                for column in range(bits.shape[1]):
                    word |= as_word(bits[shot, column]) << (8 * column)
                for e in range(count):
                    sums[batch, terms[e]] += signs[e] * (1 - 2 * (popcount(word & masks[e, 0]) & 1))
            continue
        for begin in range(low, high, _SLICE):
            end = min(begin + _SLICE, high)
            words = slice_bits(bits, begin, end, sliced)
            for e in range(count):
                odd = _count_odd(sliced, words, masks, e)
                sums[batch, terms[e]] += signs[e] * (end - begin - 2 * odd)


@kernel
def add_products(
    generators: Array,
    products: Array,
    bits: Array,
    offsets: Array,
    first: Array,
    pieces: Array,
    sums: Array,
    hits: Array,
    worker: int,
    workers: int,
) -> None:
    """Sum the given products, for any Clifford settings."""
    terms, signs = np.empty(len(products), dtype=np.int64), np.empty(len(products), dtype=np.int64)
    masks = np.empty((len(products), (generators.shape[1] + 63) >> 6), dtype=np.int64)
    sliced = np.empty((8 * bits.shape[1] + 1, _SLICE >> 6), dtype=np.int64)
    for m in range(len(generators)):
        if pieces[m] > 1 or first[m] % workers == worker:
            entries = (terms, masks, signs, find_measured(generators[m], products, terms, masks, signs))
            start, stop = offsets[m], offsets[m + 1]
            _add_setting(bits, start, stop, first[m], pieces[m], entries, sliced, sums, hits, worker, workers)


@kernel
def rank_subsets(pairs: Array, masks: Array, table: Array, ranks: Array, signs: Array) -> None:
    """For each subset of one matching's pairs, the rank of their product, and the sign that sorts it."""
    factors = np.empty(len(table), dtype=np.int64)
    for e in range(len(masks)):
        degree = swaps = 0
        for w in range(masks.shape[1]):
            members = masks[e, w]
            while members:
                j = 64 * w + lowest_bit(members)
                members &= members - 1
                for side in range(2):
                    place = degree
                    while place and factors[place - 1] > pairs[2 * j + side]:
                        factors[place] = factors[place - 1]
                        place -= 1
                    factors[place] = pairs[2 * j + side]
                    swaps += degree - place
                    degree += 1
        rank = table[0, degree]
        for place in range(degree):
            rank += table[place + 1, factors[place]]
        ranks[e], signs[e] = rank, 1 - 2 * (swaps & 1)


@kernel
def add_subsets(
    matchings: Array,
    masks: Array,
    table: Array,
    bits: Array,
    offsets: Array,
    first: Array,
    pieces: Array,
    sums: Array,
    hits: Array,
    worker: int,
    workers: int,
) -> None:
    """Sum all products up to an order, by rank: a matching measures those of the subsets of its pairs."""
    ranks, signs = np.empty(len(masks), dtype=np.int64), np.empty(len(masks), dtype=np.int64)
    sliced = np.empty((8 * bits.shape[1] + 1, _SLICE >> 6), dtype=np.int64)
    entries = (ranks, masks, signs, len(masks))
    for m in range(len(matchings)):
        if pieces[m] > 1 or first[m] % workers == worker:
            rank_subsets(matchings[m], masks, table, ranks, signs)
            start, stop = offsets[m], offsets[m + 1]
            _add_setting(bits, start, stop, first[m], pieces[m], entries, sliced, sums, hits, worker, workers)


@kernel
def add_companions(
    matchings: Array,
    bits: Array,
    offsets: Array,
    first: Array,
    pieces: Array,
    sums: Array,
    hits: Array,
    worker: int,
    workers: int,
) -> None:
    """Sum Γ_ab Z_p, and after those Γ_ab alone, over the shots that read both Γ_ab and Z_p = 1 − 2 n_p.

    The place of a sum is n times the number of the pair ab, plus p. The pair is on two different modes.
    """
    n = matchings.shape[1] // 2
    places, signs = np.empty(n * n, dtype=np.int64), np.ones(n * n, dtype=np.int64)
    masks = np.empty((n * n, (n + 63) >> 6), dtype=np.int64)
    sliced = np.empty((8 * bits.shape[1] + 1, _SLICE >> 6), dtype=np.int64)
    for m in range(len(matchings)):
        count = 0
        for i in range(n):
            mode = matchings[m, 2 * i] >> 1
            for j in range(n if mode == matchings[m, 2 * i + 1] >> 1 else 0):
                a, b = as_word(matchings[m, 2 * j]), as_word(matchings[m, 2 * j + 1])
                if a >> 1 != b >> 1:
                    masks[count : count + 2] = 0
                    masks[count, j >> 6] = masks[count + 1, j >> 6] = 1 << (j & 63)
                    masks[count, i >> 6] |= 1 << (i & 63)
                    places[count] = ((b * (b - 1) >> 1) + a) * n + mode
                    places[count + 1] = places[count] + sums.shape[1] // 2
                    count += 2
        if count:
            entries, start, stop = (places, masks, signs, count), offsets[m], offsets[m + 1]
            _add_setting(bits, start, stop, first[m], pieces[m], entries, sliced, sums, hits, worker, workers)
