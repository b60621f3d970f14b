"""Which records can be estimated from together.

Counting a sample twice would shrink the error bars and not the errors. Equal bits do not always show that, as
a determinant always gives the same ones. So each record carries *origins*: marks of where its randomness came
from, and of those of its contents that cannot come up twice by chance. Records that share an origin are not
independent.
"""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, as_words, scrambled
from ..algebra.system import System
from .chain import chained
from .ensemble import Ensemble
from .plan import Samples
from .record import Record, Sources
from .settings import Matchings, Settings

#: The length of a mark, at which two never agree by chance. It is part of the file format.
ORIGIN_BYTES = 16
#: So many bytes of a random stream stand for it.
STREAM_BYTES = ORIGIN_BYTES
# Settings that were drawn with this many bits of entropy do not come up twice by chance.
_UNIQUE_DRAW_BITS = 64
# Nor do counts of outcomes with this many: among a thousand shadows, two are equal once in 10⁵ times.
_UNIQUE_COUNT_BITS = 36
# So many runs of draws are kept, chosen by their hashes. Two lists of draws that have a tenth of all their
# draws in common then share one in 8 cases of 10; a smaller overlap changes the errors by less than 5%.
_RUNS_KEPT = 16


def stamped(
    record: Record, stream: bytes | None = None, *, simulated: bool = False, job_ids: Sequence[str] = ()
) -> Record:
    """A new record, with its origins.

    Args:
        record: Samples that have just been taken.
        stream: The first bytes of the random stream behind them. None stands for uniformly random matchings
            that were drawn elsewhere.
        simulated: Whether that stream decided the outcomes too.
        job_ids: The jobs that gave the samples. A failed call and its resumption share some.
    """
    if stream is None:
        origins = {_digest(_first_draws(record.samples[0].settings) or os.urandom(ORIGIN_BYTES))}
    elif simulated or record.ensemble is not None:
        origins = {_digest(stream)}
    else:
        # A device gives fresh outcomes whatever the seed. Only the results of one job, read twice, are equal.
        origins = {_digest(stream, *(block.bits.tobytes() for block in record.samples))}
        origins.update(_digest(stream, job_id.encode()) for job_id in job_ids)
    return replace(record, origins=frozenset(origins))


def with_contents_marked(record: Record) -> Record:
    """The record with the origins that its samples show themselves, by whatever route they came.

    That takes a pass over the samples, so it is left until a record is added or saved. A sum has them.
    """
    if len(record.series) > 1:
        return record
    return replace(record, origins=frozenset([*record.origins, *map(_digest, _fingerprints(record))]))


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()[:ORIGIN_BYTES]


@dataclass(frozen=True, eq=False)
class Provenance:
    """All of a record but its samples."""

    system: System
    ensemble: Ensemble | None
    order: int | None
    origins: Collection[bytes]
    is_mitigated: bool
    is_noiseless: bool
    orbitals: Array | None
    sources: Sources

    @classmethod
    def of(cls, record: Record) -> Provenance:
        return cls(
            record.system,
            record.ensemble,
            record.order,
            record.origins,
            record.is_mitigated,
            record.is_noiseless,
            record.orbitals,
            record.sources,
        )


def merged(a: Record, b: Record) -> Record:
    """The samples of both. No array is copied or read."""
    both = joined([Provenance.of(a), Provenance.of(b)], ["the first shadow", "the second"])
    record = replace(
        a,
        system=both.system,
        series=chained(a.series, b.series),
        order=both.order,
        origins=both.origins,
        is_noiseless=both.is_noiseless,
        bill=a.bill + b.bill,
    )
    # Finding these again would make a long sum quadratic.
    vars(record).update(sources=both.sources)
    return record


def joined(parts: Sequence[Provenance], names: Sequence[str]) -> Provenance:
    """The provenance of all these records together, or an error that names two that do not go together."""
    origins, system, sources, strongest = parts[0].origins, parts[0].system, parts[0].sources, names[0]
    for part, name in zip(parts[1:], names[1:], strict=True):
        if conflict := _conflict(replace(parts[0], system=system, sources=sources), part):
            raise ValueError(f"Cannot merge {strongest} and {name}: {conflict}")
        if (stronger := _with_symmetries_of_both(system, part.system)).key != system.key:
            system, strongest = stronger, name
        fewer, more = sorted((origins, part.origins), key=len)
        if shared := [origin for origin in fewer if origin in more]:
            holder = next(
                held for held, other in zip(names, parts, strict=True) if shared[0] in other.origins
            )
            raise ValueError(
                f"Cannot merge {holder} and {name}: they hold the same samples, or samples drawn from the "
                "same seed, so the error bars would come out too small. Add each shadow once, and collect "
                "each with a seed of its own, or with none."
            )
        origins, sources = chained(origins, part.origins), sources | part.sources
    orders = [part.order for part in parts if part.order is not None]
    # Draws with no order serve any, and fixed settings with no order were chosen for observables.
    is_open = parts[0].ensemble is not None and len(orders) < len(parts)
    order, is_noiseless = None if is_open else max(orders, default=None), all(p.is_noiseless for p in parts)
    return replace(
        parts[0], system=system, order=order, origins=origins, is_noiseless=is_noiseless, sources=sources
    )


def _with_symmetries_of_both(a: System, b: System) -> System:
    """Both are of one state. Settings do not cover what their symmetries fix, so the sum needs them all."""
    numbers = max(a.num_particles, b.num_particles, key=lambda counts: len(counts or ()))
    cones_meet = b.cones_meet if a.cones_meet is None else a.cones_meet
    return System(a.encoding, numbers, a.real_state or b.real_state, cones_meet)


def _conflict(a: Provenance, b: Provenance) -> str | None:
    ours, theirs = a.system, b.system
    if ours.num_modes != theirs.num_modes:
        return f"they have {ours.num_modes} and {theirs.num_modes} modes, so they are not of one state."
    if ours.encoding.key != theirs.encoding.key:
        return "they were collected with different mappers. Use the same mapper for both."
    fewer, more = sorted((ours.num_particles or (), theirs.num_particles or ()), key=len)
    if fewer not in ((), more, (sum(more),)):
        return (
            f"they have num_particles={ours.num_particles} and {theirs.num_particles}, so they are not of "
            "one state."
        )
    if fewer != more and a.is_mitigated and b.is_mitigated:
        return (
            f"they were mitigated under num_particles={ours.num_particles} and {theirs.num_particles}, and "
            "so by different checks. Average their estimates, or add their unmitigated() samples."
        )
    if not _same_ensemble(a.ensemble, b.ensemble):
        first, second = _describe(a.ensemble), _describe(b.ensemble)
        return (
            f"their samples are weighted differently ({first}, against {second}"
            f"{' with other parameters' * (first == second)}). Use the same scheme for both, or average "
            "their estimates."
        )
    if not np.array_equal(np.asarray(a.orbitals), np.asarray(b.orbitals)):
        return "they are in different orbitals, as after natorb=True. Merge shadows before they are rotated."
    sources = a.sources | b.sources
    if (Sources.ROTATED_COUNTS | Sources.COLLECTED) in sources or (
        Sources.COUNTS | Sources.ORBITS
    ) in sources:
        return (
            "one has counts from elsewhere, which would enter no estimate beside the other's settings. Make "
            "counts of the collected shadow too, as sum(FermionicShadow.from_counts(bits, orbitals, "
            "num_particles) for bits, orbitals in shadow.samples()), or average their estimates."
        )
    if a.is_mitigated != b.is_mitigated:
        return (
            "one is mitigated and the other is not, so the sum would be neither. Call unmitigated() on the "
            "mitigated one, or collect both with mitigation."
        )
    return None


def _same_ensemble(a: Ensemble | None, b: Ensemble | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.name == b.name and np.array_equal(a.parameters, b.parameters)


def _describe(ensemble: Ensemble | None) -> str:
    return "fixed settings" if ensemble is None else f"the random ensemble {ensemble.name!r}"


def _first_draws(settings: Settings) -> bytes | None:
    """The first of some random matchings, which a longer run from the same seed has too. None if too few."""
    length = _unique_length(settings)
    return settings.table[: int(length)].astype("<i2").tobytes() if length <= len(settings) else None


def _fingerprints(record: Record) -> Iterator[bytes]:
    """What samples have in common only if they are the same, whatever their order or their route."""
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
