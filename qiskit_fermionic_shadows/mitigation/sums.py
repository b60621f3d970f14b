"""Sums of corrected readings, kept apart in batches as a `Tally` keeps the plain ones."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._base.arrays import Array
from ..circuits.circuit_sets import STATE
from ..data.incidence import Incidence
from ..data.plan import Samples
from ..estimation.tally import assign_batches, num_batches
from ..statistics.allowances import error_of_rate
from .calibration import Calibration
from .readings import Outputs, add_readings

#: A block, its calibration, and what its settings measure, for one run of settings after another.
Source: TypeAlias = tuple[Samples, Calibration, Iterable[Incidence]]

#: A qubit whose two readout errors add up to more than this says little, and is corrected no further.
MOST_MISREAD = 0.9


@dataclass(frozen=True, eq=False)
class Sums:
    """The `Outputs` of some blocks. They add up, in any order.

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
        start = 0
        for incidence in incidences:
            for (name, measured), kind_cuts, kind_slopes in zip(kinds.items(), cuts, slopes, strict=True):
                outputs = Outputs(*parts[name][:2], kind_slopes)
                add_readings(incidence, start, calibration, measured, errors, (first, kind_cuts), outputs)
            start += len(incidence)
        for (_, _, known), own in zip(parts.values(), slopes, strict=True):
            known[key] = known.get(key, 0) + (own * stds.ravel()).astype(np.float32)
        draws.update({name: int(np.count_nonzero(own.shots)) for name, own in kinds.items()})
    return {name: Sums(*own, max(draws[name], 1)) for name, own in parts.items()}
