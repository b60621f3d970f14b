"""What samples have in common only if they are the same samples, whatever their order or their route."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array, as_words, scrambled
from .plan import Samples
from .record import Record
from .settings import Matchings, Settings

# Settings that were drawn with this many bits of entropy do not come up twice by chance.
_UNIQUE_DRAW_BITS = 64
# Nor do counts of outcomes with this many: among a thousand shadows, two are equal once in 10⁵ times.
_UNIQUE_COUNT_BITS = 36
# So many runs of draws are kept, chosen by their hashes. Two lists of draws that have a tenth of all their
# draws in common then share one in 8 cases of 10; a smaller overlap changes the errors by less than 5%.
_RUNS_KEPT = 16


def first_draws(settings: Settings) -> bytes | None:
    """The first of some random matchings, which a longer run from the same seed has too. None if too few."""
    length = _unique_length(settings)
    return settings.table[: int(length)].astype("<i2").tobytes() if length <= len(settings) else None


def fingerprints(record: Record) -> Iterator[bytes]:
    """Byte strings that independent records do not share."""
    for measured in record.rounds():
        for block in measured.samples:
            settings = _hashes(block.settings.table)
            is_drawn = measured.round.is_random and isinstance(block.settings, Matchings)
            yield from _of_counts(block, settings, _unique_length(block.settings) if is_drawn else math.inf)
            if is_drawn:
                yield from _of_draws(settings, _unique_length(block.settings))


def _unique_length(matchings: Settings) -> float:
    """How many random matchings in a row do not come up twice by chance."""
    entropy = math.log2(math.prod(range(1, matchings.table.shape[1], 2)))
    return math.ceil(_UNIQUE_DRAW_BITS / entropy) if entropy else math.inf


def _hashes(rows: Array) -> Array:
    words = as_words(np.ascontiguousarray(rows).reshape(len(rows), -1).view(np.uint8)).view(np.uint64)
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for column in words.T:
        hashes = scrambled(hashes + column)
    return hashes


def _of_counts(block: Samples, settings: Array, unique_length: float) -> Iterator[bytes]:
    """How often each setting gave each outcome, unless an independent run could well give the same counts.

    Enough different random settings rule that out too. Their order is lost here, which halves their entropy.
    """
    owners = np.repeat(settings, block.shots)
    shots = scrambled(owners + _hashes(block.bits))
    # Two draws of N shots have the same counts n with a chance of about √(4πN) / Π √(4πn), for each setting.
    of_outcomes, of_settings = (np.unique(keys, return_counts=True)[1] for keys in (shots, owners))
    surprise = np.log2(4 * np.pi * of_outcomes).sum() - np.log2(4 * np.pi * of_settings).sum()
    if surprise / 2 >= _UNIQUE_COUNT_BITS or len(of_settings) >= 2 * unique_length:
        yield b"counts" + np.array([shots.sum(), scrambled(shots).sum()], dtype="<u8").tobytes()


def _of_draws(settings: Array, length: float) -> Iterator[bytes]:
    """Some runs of successive draws, which any list that overlaps much with this one picks too."""
    if length <= len(settings):
        runs = np.zeros(len(settings) - int(length) + 1, dtype=np.uint64)
        for place in range(int(length)):
            runs = scrambled(runs + settings[place : place + len(runs)])
        least = np.partition(runs, _RUNS_KEPT)[:_RUNS_KEPT] if len(runs) > _RUNS_KEPT else runs
        yield from (b"draws" + run.to_bytes(8, "little") for run in least.tolist())
