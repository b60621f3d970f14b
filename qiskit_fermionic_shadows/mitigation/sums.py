"""Sums of corrected readings, kept apart in batches as a `Tally` keeps the plain ones."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._base.arrays import Array, offsets_of
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..circuits.circuit_sets import STATE
from ..data.incidence import Incidence
from ..data.plan import Samples
from ..data.settings import Matchings, Settings
from ..estimation.entries import subset_entries
from ..estimation.tally import assign_batches, num_batches, subset_masks
from ..statistics.allowances import error_of_rate
from .calibration import Calibration, Measured
from .kernels import add_many_readings
from .readings import add_readings

#: A block, its calibration, and what its settings measure, for one run of settings after another.
Source: TypeAlias = tuple[Samples, Calibration, Iterable[Incidence]]

# Entries are listed about this many at a time.
_ENTRIES = 2**20
# From this many settings on, a block is summed by the compiled kernel.
_MANY_SETTINGS = 1000
#: A qubit whose two readout errors add up to more than this says little, and is corrected no further.
MOST_MISREAD = 0.9


@dataclass(frozen=True, eq=False)
class Sums:
    """The outputs of `add_readings`. They add up, in any order.

    ``slopes`` has an entry for each readout calibration: the change from one standard error of each rate.
    """

    tables: Array
    totals: Array
    slopes: Mapping[bytes, Array]
    draws: int

    def __add__(self, other: Sums) -> Sums:
        slopes = {**self.slopes, **other.slopes}
        slopes.update(
            {key: self.slopes[key] + other.slopes[key] for key in self.slopes if key in other.slopes}
        )
        return Sums(self.tables + other.tables, self.totals + other.totals, slopes, self.draws + other.draws)

    def pulls(self, table: int) -> Array:
        """The slopes of one table, with a row for each term and a column for each calibrated rate."""
        none = np.zeros((self.tables.shape[2], 0))
        return np.concatenate([none, *(self.slopes[key][table] for key in sorted(self.slopes))], axis=1)


def readout_errors(counts: Array) -> tuple[Array, Array]:
    """The chance that each qubit is misread when it is 0 and when it is 1, and their standard errors."""
    shots, wrong = counts.sum(axis=2), counts[:, [0, 1], [1, 0]]
    rates = wrong / shots
    rates *= MOST_MISREAD / np.maximum(rates.sum(axis=1, keepdims=True), MOST_MISREAD)
    return np.ascontiguousarray(rates), error_of_rate(wrong, shots)


def add_up(sources: Iterable[Source], num_terms: int, is_random: bool) -> dict[str, Sums]:
    """The sums of the state's shots, under `STATE`, and of each variant. All blocks have the same ones."""
    batches, draws = num_batches(num_terms), Counter[str]()
    parts: dict[str, tuple[Array, Array, dict[bytes, Array]]] = {}
    for block, calibration, incidences in sources:
        errors, stds = readout_errors(calibration.counts)
        # The blocks of one round share a calibration, and so its noise.
        key = hashlib.sha256(calibration.qubits.tobytes() + calibration.counts.tobytes()).digest()
        kinds = {STATE: calibration.measured, **calibration.variants}
        parts = parts or {
            name: (np.zeros((3, batches, num_terms + 1)), np.zeros((2, num_terms + 1)), {}) for name in kinds
        }
        slopes = np.zeros((len(kinds), 2, num_terms + 1, errors.size))
        first, pieces = assign_batches(block, batches, is_random)
        # A variant's shots share the batches of the state's, since they share the luck of a random draw.
        cuts = [np.clip(own.shots, 1, pieces if own.prepared is None else batches) for own in kinds.values()]
        checks, start = calibration.checks, 0
        owned = np.searchsorted(checks.settings, np.arange(len(first) + 1))
        inputs = [_inputs(kind, calibration.qubits) for kind in kinds.values()]
        add = add_many_readings if len(first) >= _MANY_SETTINGS else add_readings
        for incidence in incidences:
            span, ends = slice(start, start + len(incidence)), slice(start, start + len(incidence) + 1)
            for kind, (name, (offsets, bits, qubits, prepared)) in enumerate(zip(kinds, inputs, strict=True)):
                add(
                    (incidence.offsets, incidence.terms, incidence.masks, incidence.signs.astype(np.int64)),
                    (calibration.masks[span], calibration.flips[span], calibration.gates[span]),
                    (offsets[ends], bits, qubits[span], prepared[span]),
                    (owned[ends], offsets_of(checks.sizes), checks.targets, checks.masks, checks.flips),
                    errors,
                    (first[span], cuts[kind][span]),
                    parts[name][0],
                    parts[name][1],
                    slopes[kind],
                )
            start = span.stop
        for (_, _, known), own in zip(parts.values(), slopes, strict=True):
            known[key] = known.get(key, 0) + (own * stds.ravel()).astype(np.float32)
        draws.update({name: int(np.count_nonzero(own.shots)) for name, own in kinds.items()})
    return {name: Sums(*own, max(draws[name], 1)) for name, own in parts.items()}


def _inputs(measured: Measured, calibrated: Array) -> tuple[Array, Array, Array, Array]:
    prepared = measured.bits[:0] if measured.prepared is None else measured.prepared
    return offsets_of(measured.shots), measured.bits, np.searchsorted(calibrated, measured.qubits), prepared


def incidences_of(settings: Settings, wanted: Array | int, encoding: Encoding) -> Iterator[Incidence]:
    """What the settings measure of these products, or of all up to this order, a run of them at a time."""
    n = encoding.num_modes
    if isinstance(wanted, int) and isinstance(settings, Matchings):
        masks, table = subset_masks(n, wanted), majorana.rank_table(n, wanted)
        step = max(1, _ENTRIES // len(masks))
        for start in range(0, len(settings), step):
            yield subset_entries(settings.table[start : start + step], masks, table)
        return
    products = majorana.all_products(n, wanted) if isinstance(wanted, int) else wanted
    step = max(1, _ENTRIES // n**2)
    for start in range(0, len(settings), step):
        yield Incidence.of([settings[start : start + step]], products, encoding)
