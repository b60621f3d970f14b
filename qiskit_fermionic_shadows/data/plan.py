"""Settings with their shots, before and after they are run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array, offsets_of, unique_rows
from .settings import Settings

#: Loading a circuit takes as long as this many shots: 0.1 s at 5 kHz in the paper's time model.
LOAD_SHOTS = 500
#: The entry of `Samples.calibration` that counts the shots billed beyond the samples' own.
FURTHER_SHOTS = "shots"


@dataclass(frozen=True, eq=False)
class Plan:
    """Settings, and the number of shots of each. A setting may appear more than once."""

    settings: Settings
    shots: Array

    @cached_property
    def total_shots(self) -> int:
        return int(self.shots.sum())


@dataclass(frozen=True, eq=False)
class Samples(Plan):
    """A plan that was run. ``bits`` has a row of packed bytes for each shot, setting after setting.

    ``calibration`` holds what mitigation needs to correct these bits, as plain arrays; it is empty without.
    """

    bits: Array
    calibration: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def offsets(self) -> Array:
        """The first row of each setting, and the end of the last."""
        return offsets_of(self.shots)

    @property
    def is_mitigated(self) -> bool:
        """Whether there is more calibration than the count of its shots."""
        return any(name != FURTHER_SHOTS for name in self.calibration)

    @property
    def billed_shots(self) -> int:
        """These shots, and those of their calibration."""
        return self.total_shots + int(self.calibration.get(FURTHER_SHOTS, 0))

    def with_further_shots(self, shots: int) -> Samples:
        """The same samples, billed for more shots."""
        further = np.array(self.billed_shots - self.total_shots + shots, dtype=np.int64)
        return replace(self, calibration={**self.calibration, FURTHER_SHOTS: further})

    def unmitigated(self) -> Samples:
        """The same samples, with nothing of their calibration but its cost."""
        return replace(self, calibration={k: v for k, v in self.calibration.items() if k == FURTHER_SHOTS})


def plans_for(lineup: Sequence[Settings], shots: Array) -> list[Plan]:
    """Plans that give the settings of a lineup these shots; zero leaves one out."""
    if len(lineup) == 1 and len(shots) and shots.all():
        return [Plan(lineup[0], shots.copy())]
    parts = np.split(shots, np.cumsum([len(settings) for settings in lineup])[:-1])
    return [
        Plan(settings[part > 0], part[part > 0])
        for settings, part in zip(lineup, parts, strict=True)
        if part.any()
    ]


def count_distinct(lineup: Iterable[Settings]) -> int:
    """The number of different settings in a lineup."""
    tables = defaultdict(list)
    for settings in lineup:
        tables[settings.kind].append(settings.table)
    return sum(len(unique_rows(np.concatenate(parts))[0]) for parts in tables.values())


def apportion(fractions: Array, total: int, least: int = 1) -> Array:
    """Whole numbers of at least ``least`` that sum to ``total``, as nearly in these proportions as can be."""
    descending = np.sort(fractions)[::-1]
    # The largest k shares divide what the others, held at the minimum, leave over.
    scales = (total - least * np.arange(len(fractions))[::-1]) / np.cumsum(descending)
    excess = np.maximum(fractions * scales.min() - least, 0)
    whole = np.floor(excess).astype(np.int64)
    whole[np.argsort(whole - excess, kind="stable")[: total - least * len(whole) - whole.sum()]] += 1
    return np.asarray(whole + least)
