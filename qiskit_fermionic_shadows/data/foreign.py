"""Samples that were measured elsewhere, checked and brought into this package's form."""

from __future__ import annotations

from functools import partial
from math import comb, prod
from typing import Any

import numpy as np

from .._base.arrays import Array, unique_rows
from .._base.compiled import as_word, deferred, in_parallel, kernel, lowest_bit
from .._base.limits import check_modes
from .plan import Samples
from .settings import Matchings

# The code of a row whose permutation repeats an index or has one out of range. A good row has the code 0.
_NO_PERMUTATION = 1
# That of a row with an outcome that is neither 0 nor 1.
_NO_BIT = 2
# With this many shots a setting, it pays to build a table that reorders a byte's bits.
_SHOTS_FOR_TABLES = 96
# So many rows are searched for repeats, which takes a millisecond.
_ROWS_COMPARED = 4096


def read_samples(permutations: Any, outcomes: Any) -> Samples:
    """The samples of `FermionicShadow.from_samples`."""
    orders, bits = _integers(permutations, "permutations"), _integers(outcomes, "outcomes")
    if orders.ndim != 2 or orders.size == 0 or orders.shape[1] % 2:
        raise ValueError(
            f"permutations must have shape (M, 2n), with M and n at least 1, not {orders.shape}."
        )
    count, n = len(orders), orders.shape[1] // 2
    check_modes(n)
    if bits.ndim not in (2, 3) or (len(bits), bits.shape[-1]) != (count, n) or bits.size == 0:
        raise ValueError(
            f"For {count} permutations of {2 * n} Majoranas, outcomes must have shape ({count}, {n}) or "
            f"({count}, shots, {n}), not {bits.shape}."
        )
    bits = bits.reshape(count, -1, n)
    table = np.empty((count, 2 * n), dtype=np.int16)
    packed = np.empty((count * bits.shape[1], (n + 7) // 8), dtype=np.uint8)
    faults = np.zeros(count, dtype=np.uint8)
    indices, octets = _narrowed(orders, np.uint16), _narrowed(bits, np.uint8)
    # A wrong convention shows in the first rows, and is refused without waiting for the compiler.
    _normalize(indices[:2], octets[:2], table, packed, faults, 0, 1)
    if not faults[:2].any():
        in_parallel(partial(_normalize, indices, octets, table, packed, faults), orders.size + bits.size)
    if faults.any():
        row = int(np.argmax(faults > 0))
        if faults[row] == _NO_PERMUTATION:
            raise ValueError(
                f"Row {row} of permutations is no permutation of 0 … {2 * n - 1}: {orders[row].tolist()}. "
                "Each index must appear exactly once."
            )
        value = bits[row][(bits[row] != 0) & (bits[row] != 1)][0]
        raise ValueError(
            f"Row {row} of outcomes holds {value}, which is no bit. Write the eigenvalue +1 as 0 and −1 as 1."
        )
    shots = np.full(count, bits.shape[1])
    if (starts := _starts_of_repeated_rows(table)) is not None:
        table, shots = table[starts], np.diff(starts, append=count) * bits.shape[1]
    elif _repeats_draws(table):
        first, inverse = unique_rows(table)
        draw = np.argsort(np.argsort(first))[inverse]
        packed = packed.reshape(count, -1)[np.argsort(draw, kind="stable")].reshape(packed.shape)
        table, shots = table[np.sort(first)], np.bincount(draw) * bits.shape[1]
    return Samples(Matchings(table), shots, packed)


def _starts_of_repeated_rows(table: Array) -> Array | None:
    """Where each run of equal rows starts, if rows follow their equals too often for independent draws."""
    # Comparing two pairs first rules out nearly all rows.
    lead = min(3, table.shape[1] - 1)
    rows = 1 + np.flatnonzero((table[1:, 1] == table[:-1, 1]) & (table[1:, lead] == table[:-1, lead]))
    rows = rows[(table[rows] == table[rows - 1]).all(axis=1)]
    expected = (len(table) - 1) / prod(range(1, table.shape[1], 2))
    return (
        np.delete(np.arange(len(table)), rows) if len(rows) > expected + 6 * np.sqrt(expected) + 4 else None
    )


def _repeats_draws(table: Array) -> bool:
    """Whether rows are equal too often for independent draws, as when a list of draws was run again.

    Taking those for independent would make the errors far too small. To be quick, only the rows that start
    with the same pairs as the first are compared.
    """
    fixed = 0
    while len(table) > _ROWS_COMPARED and 2 * fixed < table.shape[1] - 10:
        table, fixed = table[table[:, 2 * fixed + 1] == table[0, 2 * fixed + 1]], fixed + 1
    counts = np.bincount(unique_rows(table)[1])
    expected = comb(len(table), 2) / prod(range(1, table.shape[1] - 2 * fixed, 2))
    return bool(counts @ (counts - 1) / 2 > expected + 10 * np.sqrt(expected) + 4)


def _integers(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        row = next(
            (i for i, r in enumerate(values) if _shape(r) is None or _shape(r) != _shape(values[0])), 0
        )
        raise ValueError(f"The rows of {name} must all have one shape, but row {row} differs.") from None
    if array.dtype.kind == "f" and array.ndim:
        whole = (np.abs(array) < 2**31) & (array == np.round(array))
        if not whole.all():
            where = tuple(np.argwhere(~whole)[0])
            raise ValueError(f"Row {where[0]} of {name} holds {array[where]}, which is no whole number.")
        array = array.astype(np.int64)
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold integers or booleans, one for each entry, not {array.dtype.name}.")
    array = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("="))
    return array.view(np.uint8) if array.dtype.kind == "b" else array


def _narrowed(array: Array, dtype: type[np.unsignedinteger[Any]]) -> Array:
    """Integers in the one type that the kernel is compiled for. Those out of range stay out of range."""
    if array.dtype == dtype and array.flags.writeable:
        return array
    unsigned = array.view(f"u{array.itemsize}")
    largest = min(np.iinfo(dtype).max, np.iinfo(unsigned.dtype).max)
    return np.asarray(np.minimum(unsigned, largest, out=np.empty(array.shape, dtype), casting="unsafe"))


def _shape(row: Any) -> tuple[int, ...] | None:
    try:
        return tuple(np.shape(row))
    except ValueError:
        return None


@deferred(lambda orders, bits, *_: 3e-6 * orders.size + 1e-6 * bits.size)
def _normalize(
    orders: Array, bits: Array, table: Array, packed: Array, faults: Array, worker: int, workers: int
) -> None:
    """Sort each row's pairs. Their bits move with them, and flip where a pair is turned round."""
    count, shots, n = bits.shape
    words = (2 * n + 63) >> 6
    seen, lows = np.empty(words, dtype=np.int64), np.empty(words, dtype=np.int64)
    pair_of = np.empty(2 * n, dtype=np.int64)
    source, turned = np.empty(n, dtype=np.uint64), np.empty(n, dtype=np.int64)
    for m in range(count * worker // workers, count * (worker + 1) // workers):
        for w in range(words):
            seen[w] = lows[w] = 0
        repeated = 0
        for j in range(n):
            a, b = as_word(orders[m, 2 * j]), as_word(orders[m, 2 * j + 1])
            low, high = min(a, b), max(a, b)
            if high >= 2 * n:
                repeated = 1
                break
            for index in (low, high):
                repeated |= (seen[index >> 6] >> (index & 63)) & 1
                seen[index >> 6] |= np.int64(1) << (index & 63)
            lows[low >> 6] |= np.int64(1) << (low & 63)
            pair_of[low] = j
        if repeated:
            faults[m] = _NO_PERMUTATION
            continue
        place = 0
        for w in range(words):
            word = lows[w]
            while word:
                j = pair_of[64 * w + lowest_bit(word)]
                word &= word - 1
                a, b = as_word(orders[m, 2 * j]), as_word(orders[m, 2 * j + 1])
                table[m, 2 * place], table[m, 2 * place + 1] = min(a, b), max(a, b)
                source[place], turned[place] = j, a > b
                place += 1
        if shots >= _SHOTS_FOR_TABLES and n <= 64:
            stray = _pack_many(bits[m].ravel(), source, turned, packed[m * shots : (m + 1) * shots])
        else:
            stray = 0
            for shot in range(shots):
                for column in range(packed.shape[1]):
                    byte = 0
                    for j in range(np.uint64(8 * column), np.uint64(min(8 * column + 8, n))):
                        bit = as_word(bits[m, shot, source[j]])
                        stray |= bit
                        byte |= (bit ^ turned[j]) << (as_word(j) & 7)
                    packed[m * shots + shot, column] = byte
        if stray & ~1:
            faults[m] = _NO_BIT


@kernel
def _pack_many(bits: Array, source: Array, turned: Array, packed: Array) -> int:
    """Pack one setting's shots as they lie, then move eight bits at a time by a table.

    The result has a bit set above the lowest if an entry is no bit.
    """
    n, columns = len(source), packed.shape[1]
    padded = np.zeros((len(bits) + 23) & ~7, dtype=np.uint8)
    stray = 0
    for k in range(len(bits)):
        padded[k] = bits[k]
    # The multiplication gathers the lowest bits of eight bytes into the top one.
    eights = padded.view(np.int64)
    stream = np.empty(len(eights), dtype=np.uint8)
    for k in range(len(eights)):
        stream[k] = eights[k] * 0x0102040810204080 >> 56
        stray |= eights[k] & ~0x0101010101010101
    images, flips = np.zeros(8 * columns, dtype=np.int64), 0
    for j in range(n):
        images[source[j]] = np.int64(1) << j
        flips |= turned[j] << j
    moves = np.zeros(256 * columns, dtype=np.int64)
    for column in range(columns):
        for byte in range(1, 256):
            rest = moves[256 * column + (byte & (byte - 1))]
            moves[256 * column + byte] = rest | images[8 * column + lowest_bit(byte)]
    words = np.full(len(packed), flips)
    for column in range(columns):
        for shot in range(len(packed)):
            at = shot * n + 8 * column
            both = as_word(stream[np.uint64(at >> 3)]) | as_word(stream[np.uint64((at >> 3) + 1)]) << 8
            words[shot] ^= moves[np.uint64(256 * column + ((both >> (at & 7)) & 255))]
    for column in range(columns):
        for shot in range(len(packed)):
            packed[shot, column] = words[shot] >> (8 * column)
    return stray
