"""Compiled sums of signed outcomes: ``sums[b, t]`` adds up product t's readings in batch b.

Setting m's shots are cut into ``pieces[m]`` equal runs, which go to the batches from ``first[m]`` on,
cyclically. Each worker owns some of the batches, so that none writes where another does. `entries.py` has the
twins that do small work.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import as_word, inlined, kernel, lowest_bit, popcount
from ..algebra.majorana import multiply_into

# Shots are sliced this many at a time, so that the bit vectors stay in the first-level cache.
_SLICE = 4096


@kernel
def find_measured(generators: Array, products: Array, terms: Array, masks: Array, signs: Array) -> int:
    """Write one setting's entries to the start of ``terms``, ``masks`` and ``signs``, and count them."""
    n, words = generators.shape
    # Two products commute if they share an even number of factors, after complementing one of odd degree.
    duals = generators.copy()
    for j in range(n):
        degree = 0
        for w in range(words):
            degree += popcount(duals[j, w])
        for w in range(words):
            duals[j, w] ^= -(degree & 1)
    recipes, pivots = _echelon(generators)
    count = 0
    partial = np.empty(words, dtype=np.int64)
    for t in range(len(products)):
        odd = 0
        for j in range(n):
            for w in range(words):
                odd ^= popcount(products[t, w] & duals[j, w]) & 1
            if odd:
                break
        if odd:
            continue
        # n generators commute with nothing outside their own group.
        for w in range(masks.shape[1]):
            masks[count, w] = 0
        for j in range(n):
            if (products[t, pivots[j] >> 6] >> (pivots[j] & 63)) & 1:
                for w in range(masks.shape[1]):
                    masks[count, w] ^= recipes[j, w]
        for w in range(words):
            partial[w] = 0
        exponent = 0
        for w in range(masks.shape[1]):
            word = masks[count, w]
            while word:
                exponent += multiply_into(partial, generators[64 * w + lowest_bit(word)])
                word &= word - 1
        terms[count], signs[count] = t, 1 - (exponent & 2)
        count += 1
    return count


@kernel
def _echelon(generators: Array) -> tuple[Array, Array]:
    """The generators that make up each row of the reduced echelon form, and each row's pivot."""
    n, words = generators.shape
    rows = generators.copy()
    recipes = np.zeros((n, (n + 63) >> 6), dtype=np.int64)
    pivots = np.zeros(n, dtype=np.int64)
    for j in range(n):
        recipes[j, j >> 6] = 1 << (j & 63)
    for j in range(n):
        first = 0
        while first < words - 1 and rows[j, first] == 0:
            first += 1
        bit = lowest_bit(rows[j, first]) & 63
        pivots[j] = 64 * first + bit
        for i in range(n):
            if i != j and (rows[i, first] >> bit) & 1:
                for w in range(words):
                    rows[i, w] ^= rows[j, w]
                for w in range(recipes.shape[1]):
                    recipes[i, w] ^= recipes[j, w]
    return recipes, pivots


@kernel
def slice_bits(bits: Array, start: int, stop: int, sliced: Array) -> int:
    """Transpose shots ``start`` to ``stop`` into one bit vector a mode, and return its length in words."""
    words = (stop - start + 63) >> 6
    octets = sliced.view(np.uint8)
    for column in range(np.uint64(bits.shape[1])):
        for octet in range(np.uint64(8 * words)):
            first, block = start + 8 * as_word(octet), 0
            if first + 8 <= stop:
                for k in range(8):
                    block |= as_word(bits[np.uint64(first + k), column]) << (8 * k)
            else:
                for k in range(stop - first):
                    block |= as_word(bits[first + k, column]) << (8 * k)
            # Three exchanges of blocks transpose the 8 × 8 bits of a word.
            for shift, mask in ((7, 0x00AA00AA00AA00AA), (14, 0x0000CCCC0000CCCC), (28, 0x00000000F0F0F0F0)):
                moved = (block ^ (block >> shift)) & mask
                block ^= moved ^ (moved << shift)
            for bit in range(8):
                octets[np.uint64(8 * as_word(column) + bit), octet] = block >> (8 * bit)
    return words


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
