"""Sums of each product's readings, kept apart in batches so that errors and covariances can be estimated."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.arrays import Array, offsets_of, pack, runs
from .._base.compiled import in_parallel
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..data.incidence import Incidence
from ..data.plan import Samples
from ..data.settings import Matchings
from . import kernels
from .entries import add_entries, companion_entries, seconds_to_add, subset_entries
from .pairs_of_pairs import add_pairs_of_pairs

# Generators are built for this many words at a time.
_GENERATOR_WORDS = 2**21
# A standard error from B batches is good to 1/√(2B), so there are as many as keep a table within this many
# entries (benchmarks.scale): from 32, which gives 12%, to 1024, which gives 2%.
_TABLE_ENTRIES = 2**23
_FEWEST_BATCHES, _MOST_BATCHES = 32, 1024
# Among many fixed settings a product's batches come from several, so each is cut into fewer pieces: in all
# this many for each batch, and at least this many a setting. tests/schemes/test_calibration.py checks the
# errors that result.
_PIECES_PER_BATCH, _FEWEST_PIECES = 16, 64


@dataclass(frozen=True, eq=False)
class Tally:
    """``sums[b, t]`` adds up product t's readings in batch b, which has ``shots[b]`` shots.

    ``hits[b, t]`` counts those readings; for a random ensemble it has no rows, as no count is needed.
    Tallies of the same products add up, in any order. ``companions`` are the sums of
    `kernels.add_companions`, kept for the RDMs of fixed settings.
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
        if isinstance(wanted, int) and isinstance(block.settings, Matchings):
            _add_matchings(block, wanted, first, pieces, sums, hits)
            if joint is not None:
                _add_companions(block, first, pieces, joint[0], joint[1])
        else:
            products = majorana.all_products(n, wanted) if isinstance(wanted, int) else wanted
            _add_products(block, np.ascontiguousarray(products), encoding, first, pieces, sums, hits)
    draws = sum(len(block.settings) for block in blocks)
    return Tally(sums, hits, shots, draws, None if joint is None else Tally(joint[0], joint[1], shots, draws))


def assign_batches(block: Samples, batches: int, is_random: bool) -> tuple[Array, Array]:
    """Each setting's first batch, and the number of equal runs into which its shots are cut.

    A block's own contents say where it starts, so that small blocks spread over the batches, and a sum over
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


def subset_masks(num_modes: int, order: int) -> Array:
    """The masks of all sets of up to ``order`` of a setting's bits."""
    single = pack(np.eye(num_modes, dtype=bool))
    return np.concatenate(
        [np.bitwise_or.reduce(single[majorana.subsets(num_modes, k)], axis=1) for k in range(order + 1)]
    )


def _add_matchings(block: Samples, order: int, first: Array, pieces: Array, sums: Array, hits: Array) -> None:
    table = block.settings.table
    n = table.shape[1] // 2
    masks = subset_masks(n, order)
    work = len(masks) * (10 * len(table) + block.total_shots // 16)
    layout = (block.bits, block.offsets, first, pieces, sums, hits)
    # Each batch has to fold the whole table of pairs of pairs, which pays only if there is much to add.
    is_tabled = order == 2 and not len(hits) and block.total_shots == len(table) and work > sums.size
    seconds = seconds_to_add(len(masks), block.total_shots, pieces)
    if not (add_pairs_of_pairs if is_tabled else kernels.add_subsets).is_due(seconds):
        add_entries(subset_entries(table, masks, majorana.rank_table(n, order)), *layout)
    elif is_tabled:
        starts = np.flatnonzero(np.diff(first, prepend=-1))
        bounds = np.zeros((len(sums), 2), dtype=np.int64)
        bounds[first[starts]] = np.column_stack([starts, np.append(starts[1:], len(first))])
        in_parallel(partial(add_pairs_of_pairs, table, block.bits, bounds, sums), work)
    else:
        in_parallel(partial(kernels.add_subsets, table, masks, majorana.rank_table(n, order), *layout), work)


def _add_companions(block: Samples, first: Array, pieces: Array, sums: Array, hits: Array) -> None:
    table, layout = block.settings.table, (block.bits, block.offsets, first, pieces, sums, hits)
    n = table.shape[1] // 2
    if kernels.add_companions.is_due(seconds_to_add(n * n / 4, block.total_shots, pieces)):
        in_parallel(partial(kernels.add_companions, table, *layout), n * block.total_shots)
    else:
        add_entries(companion_entries(table), *layout)


def _add_products(
    block: Samples, products: Array, encoding: Encoding, first: Array, pieces: Array, sums: Array, hits: Array
) -> None:
    n = encoding.num_modes
    # A setting measures at most 2^n products, and of a two-body operator about n² / 2.
    seconds = seconds_to_add(min(len(products), 2**n, n * n), block.total_shots, pieces)
    if not kernels.add_products.is_due(seconds + 1e-9 * n * len(products) * len(first)):
        incidence = Incidence.of([block.settings], products, encoding)
        add_entries(incidence, block.bits, block.offsets, first, pieces, sums, hits)
        return
    offsets, step = block.offsets, max(1, _GENERATOR_WORDS // (n * products.shape[1]))
    for start in range(0, len(first), step):
        part = slice(start, start + step)
        generators = np.ascontiguousarray(block.settings[part].generators(encoding))
        layout = (block.bits, offsets[start:], first[part], pieces[part], sums, hits)
        work = len(generators) * (len(products) + n * n) + block.total_shots
        in_parallel(partial(kernels.add_products, generators, products, *layout), work)
