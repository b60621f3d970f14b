"""Sums of each product's readings, kept apart in batches so that errors and covariances can be estimated."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.arrays import Array, offsets_of, runs, spans
from .._base.compiled import in_parallel
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..data.incidence import Incidence
from ..data.plan import Samples
from ..data.settings import Matchings
from .incidences import companion_entries, incidences_of
from .pairs_of_pairs import add_pairs_of_pairs

# A standard error from B batches is good to 1/√(2B), so there are as many as keep a table within this size.
_TABLE_ENTRIES = 2**23
# These give a standard error to 12%.
_FEWEST_BATCHES = 32
# These give it to 2%.
_MOST_BATCHES = 1024
# Among many fixed settings a product's batches come from several, so each is cut into fewer pieces: in all
# this many for each batch. tests/schemes/test_calibration.py checks the errors that result.
_PIECES_PER_BATCH = 16
# A product that only one setting reads has its pieces alone to tell its variance, to 9% with this many.
_FEWEST_PIECES = 64
# Settings are read in runs whose arrays have about this many words, and so stay in the cache.
_WORDS_AT_ONCE = 2**17
# What it takes to list and add one reading of a setting that has a single shot.
_SECONDS_PER_READING = 6e-8
# The bits of a byte, lowest first.
_SINGLE_BITS = 1 << np.arange(8, dtype=np.uint8)


@dataclass(frozen=True, eq=False)
class Tally:
    """``sums[b, t]`` adds up product t's readings in batch b, which has ``shots[b]`` shots.

    ``hits[b, t]`` counts those readings; for a random ensemble it has no rows, as no count is needed.
    Tallies of the same products add up, in any order. ``companions`` are the sums of
    `companion_entries`, kept for the RDMs of fixed settings.
    """

    sums: Array
    hits: Array
    shots: Array
    draws: int
    companions: Tally | None = None

    def __add__(self, other: object) -> Tally:
        if not isinstance(other, Tally):
            return NotImplemented
        companions = self.companions and other.companions and self.companions + other.companions
        sums, hits = (
            np.add(a, b, dtype=np.result_type(a, np.int64))
            for a, b in ((self.sums, other.sums), (self.hits, other.hits))
        )
        return Tally(sums, hits, self.shots + other.shots, self.draws + other.draws, companions)


def num_batches(num_products: int) -> int:
    """The number of batches for this many products: a power of two."""
    return int(np.clip(2 ** np.floor(np.log2(_TABLE_ENTRIES / num_products)), _FEWEST_BATCHES, _MOST_BATCHES))


def tally(blocks: Sequence[Samples], wanted: Array | int, encoding: Encoding, is_random: bool) -> Tally:
    """Sum the ``wanted`` products or, given an order, all products up to it by rank.

    Shots that share a random setting are not independent, so with ``is_random`` they share a batch.
    """
    n = encoding.num_modes
    count = majorana.num_products(n, wanted) if isinstance(wanted, int) else len(wanted)
    batches = num_batches(count)
    sums = np.zeros((batches, count), dtype=np.int32)
    hits = np.zeros((0 if is_random else batches, count), dtype=np.int32)
    shots = np.zeros(batches, dtype=np.int64)
    joint = None
    if isinstance(wanted, int) and wanted >= 2 and not is_random:
        joint = np.zeros((2, batches, 2 * n * n * (2 * n - 1)), dtype=np.int32)
    for block in blocks:
        first, pieces = assign_batches(block, batches, is_random)
        shots += _batch_shots(block.shots, first, pieces, batches)
        is_by_rank = isinstance(wanted, int) and isinstance(block.settings, Matchings)
        if is_by_rank and wanted == 2 and is_random and _are_many_snapshots(block, n, sums.size):
            _add_snapshots(block, first, sums)
        else:
            _add(incidences_of(block.settings, wanted, encoding), block, first, pieces, sums, hits)
        if is_by_rank and joint is not None:
            _add([companion_entries(block.settings.table)], block, first, pieces, *joint)
    draws = sum(len(block.settings) for block in blocks)
    return Tally(sums, hits, shots, draws, None if joint is None else Tally(joint[0], joint[1], shots, draws))


def assign_batches(block: Samples, batches: int, is_random: bool) -> tuple[Array, Array]:
    """Each setting's first batch, and the number of equal runs into which its shots are cut.

    A block's contents say where it starts, so that small blocks spread over the batches, and a sum over
    blocks depends neither on their order nor on which machine holds them.
    """
    start = zlib.crc32(block.settings.table[:16].tobytes() + block.bits[:256].tobytes())
    count = len(block.shots)
    if is_random:
        return (start + np.arange(count) * batches // count) % batches, np.ones(count, dtype=np.int64)
    pieces = np.minimum(
        block.shots, np.clip(_PIECES_PER_BATCH * batches // count, min(_FEWEST_PIECES, batches), batches)
    )
    return (start + offsets_of(pieces)[:-1]) % batches, pieces


def _batch_shots(shots: Array, first: Array, pieces: Array, batches: int) -> Array:
    if pieces.max() > 1:
        piece = runs(np.zeros_like(pieces), pieces)
        shots, first, pieces = (np.repeat(values, pieces) for values in (shots, first, pieces))
        shots, first = shots * (piece + 1) // pieces - shots * piece // pieces, (first + piece) % batches
    return np.bincount(first, weights=shots, minlength=batches).astype(np.int64)


def _are_many_snapshots(block: Samples, num_modes: int, table_size: int) -> bool:
    """Whether each matching has one shot, and there are enough for `add_pairs_of_pairs` to pay.

    It has to be compiled, and every batch has to pass over its whole table.
    """
    readings = len(block.shots) * num_modes * (num_modes + 1) // 2
    return (
        block.total_shots == len(block.shots)
        and 10 * readings > table_size
        and add_pairs_of_pairs.is_due(_SECONDS_PER_READING * readings)
    )


def _add_snapshots(block: Samples, first: Array, sums: Array) -> None:
    table, starts = block.settings.table, np.flatnonzero(np.diff(first, prepend=-1))
    bounds = np.zeros((len(sums), 2), dtype=np.int64)
    bounds[first[starts]] = np.column_stack([starts, np.append(starts[1:], len(first))])
    in_parallel(partial(add_pairs_of_pairs, table, block.bits, bounds, sums), table.size * table.shape[1])


def _add(
    incidences: Iterable[Incidence], block: Samples, first: Array, pieces: Array, sums: Array, hits: Array
) -> None:
    """Add a block's readings to its batches. The incidences are of one run of its settings after another."""
    offsets, done = block.offsets, 0
    for incidence in incidences:
        # Settings with equally many shots are cut alike, and so are read side by side.
        shots, num_entries = block.shots[done : done + len(incidence)], np.diff(incidence.offsets)
        for count in np.unique(shots[num_entries > 0]).tolist():
            [alike] = np.nonzero((shots == count) & (num_entries > 0))
            num_pieces = int(pieces[done + alike[0]])
            ends = count * np.arange(num_pieces + 1) // num_pieces
            lengths = np.diff(ends).astype(np.int32)
            words = (num_entries[alike] + 8 * block.bits.shape[1]) * (num_pieces + count // 64)
            for span in spans(words, _WORDS_AT_ONCE):
                entries, settings = incidence.select(alike[span]), done + alike[span]
                odd = _count_odd(entries, block.bits, offsets[settings], ends)
                rows = (first[settings, None] + np.arange(num_pieces)) % len(sums) * sums.shape[1]
                cells = (rows[entries.owners] + entries.terms[:, None]).ravel()
                readings = entries.signs[:, None].astype(np.int32) * (lengths - 2 * odd)
                np.add.at(sums.reshape(-1), cells, readings.ravel())
                if len(hits):
                    np.add.at(hits.reshape(-1), cells, np.tile(lengths, len(odd)))
        done += len(incidence)


def _count_odd(entries: Incidence, bits: Array, starts: Array, ends: Array) -> Array:
    """For each entry and each piece of its setting, the shots in which the entry's bits have odd parity.

    Piece p of setting s is the rows of ``bits`` from ``starts[s] + ends[p]`` to ``starts[s] + ends[p + 1]``.
    The shots are transposed into one bit vector for each mode, so that one XOR serves up to 64 of them.
    """
    longest, num_pieces = int(np.diff(ends).max()), len(ends) - 1
    word = next((size for size in (8, 16, 32) if longest <= size), 64)
    step = word * max(1, min(-(-longest // word), _WORDS_AT_ONCE // (16 * num_pieces)))
    odd = np.zeros((len(entries.terms), num_pieces), dtype=np.int32)
    for low in range(0, longest, step):
        places = ends[:-1, None] + np.arange(low, low + step)
        is_shot = (places < ends[1:, None]).ravel()
        shots = bits.take(starts[:, None] + places.ravel(), axis=0, mode="clip").transpose(0, 2, 1)
        planes = np.multiply(shots, is_shot, order="C")[:, :, None] & _SINGLE_BITS[:, None]
        vectors = np.packbits(planes).view(f"u{word // 8}").reshape(len(starts), 8 * bits.shape[1], -1)
        counts = np.bitwise_count(_xor_of_members(vectors, entries.owners, entries.masks))
        odd += np.einsum("epw->ep", counts.reshape(*odd.shape, -1), dtype=np.int32)
    return odd


def _xor_of_members(vectors: Array, owners: Array, masks: Array) -> Array:
    """For each mask, the XOR of ``vectors[owner, j]`` over its bits j."""
    num_bits = vectors.shape[1]
    # A last row of zeros serves the masks that have run out of bits.
    rows = np.concatenate([vectors.reshape(-1, vectors.shape[2]), np.zeros_like(vectors[0, :1])])
    result = np.zeros((len(masks), rows.shape[1]), dtype=rows.dtype)
    for index, column in enumerate(masks.view(np.uint64).T):
        left, first_rows = column.copy(), owners * num_bits + 64 * index
        while left.any():
            lowest = left & -left
            result ^= rows.take(np.where(left, first_rows + np.bitwise_count(lowest - 1), -1), axis=0)
            left ^= lowest
    return result
