"""All that was measured of one state. It is what a file holds, and what every estimate is made from."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cached_property, reduce
from operator import or_

import numpy as np

from .._base.arrays import Array
from ..algebra.system import System
from ..algebra.terms import Terms
from .bill import Bill
from .ensemble import Ensemble
from .plan import Samples, count_distinct
from .round import MeasuredRound, Purpose, Round
from .settings import OrbitalRotations


class Sources(Flag):
    """Where the shots of a record are from, as far as that decides which can be estimated from together."""

    COLLECTED = auto()
    #: Collected in rotations that give whole RDMs.
    ORBITS = auto()
    COUNTS = auto()
    #: Counts in other orbitals than the modes.
    ROTATED_COUNTS = auto()

    @classmethod
    def of_round(cls, purpose: str, kind: str, *, has_orbits: bool) -> Sources:
        """Those of a round whose first settings are of this ``kind``."""
        if purpose == Purpose.COUNTS.value:
            return cls.COUNTS | cls.ROTATED_COUNTS if kind == OrbitalRotations.kind else cls.COUNTS
        return cls.COLLECTED | cls.ORBITS if has_orbits else cls.COLLECTED


@dataclass(frozen=True, eq=False)
class Series:
    """The rounds that one call ran on a state.

    Attributes:
        rounds: In the order in which they ran.
        observables: What they were planned for, without the terms that vanish, or None.
        parts: For each product of the observables, the number of the *part* that it belongs to. Each part is
            measured in separate rounds. There is more than one where a scheme cannot serve all products.
    """

    rounds: tuple[MeasuredRound, ...] = ()
    observables: Terms | None = None
    parts: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    def rounds_of(self, part: int) -> list[MeasuredRound]:
        """The rounds that serve one part."""
        return [measured for measured in self.rounds if measured.round.part == part]

    @cached_property
    def is_tailored(self) -> bool:
        """Whether the observables are estimated separately, and not from the pooled shots."""
        return bool(self.parts.any()) or any(measured.round.weighting for measured in self.rounds)


@dataclass(frozen=True, eq=False)
class Record:
    """Rounds and their samples, with all that is needed to estimate from them.

    Attributes:
        system: The encoding and the symmetries.
        series: One for each call whose shots it holds.
        ensemble: What the settings of the random rounds were drawn from, or None if there are none.
        order: The RDM order that the settings were chosen for, if any.
        origins: Marks of where the samples' randomness came from. Records that share one are not independent.
        is_noiseless: Whether all samples are known to come from a simulation without noise.
        bill: Its waits for the device, and its share of the device's time.
        orbitals: A real orthogonal matrix whose columns are the modes that estimates are given in, in terms
            of those that were measured. None is the measured ones.
    """

    system: System
    series: Sequence[Series]
    ensemble: Ensemble | None = None
    order: int | None = None
    origins: Collection[bytes] = frozenset()
    is_noiseless: bool = False
    bill: Bill = field(default_factory=Bill)
    orbitals: Array | None = None

    @classmethod
    def of_samples(
        cls, system: System, blocks: Sequence[Samples], ensemble: Ensemble | None, order: int | None = None
    ) -> Record:
        """The record of samples whose rounds are not known. All are draws from the ensemble, if any."""
        planned = Round(plans=tuple(blocks), purpose=Purpose.RDM, is_random=ensemble is not None)
        return cls(system, (Series((MeasuredRound(planned, tuple(blocks)),)),), ensemble, order)

    def with_rounds(self, rounds: Sequence[MeasuredRound]) -> Record:
        """The record of one call, with these rounds in place of its own."""
        [series] = self.series
        return replace(self, series=(Series(tuple(rounds), series.observables, series.parts),))

    def rounds(self) -> Iterator[MeasuredRound]:
        """The rounds of all series."""
        return (measured for series in self.series for measured in series.rounds)

    @property
    def samples(self) -> list[Samples]:
        """All samples, those of pilots included."""
        return [samples for measured in self.rounds() for samples in measured.samples]

    def poolable(self, is_random: bool) -> list[Samples]:
        """The samples from which single products can be estimated, of the random rounds or of the others."""
        return [
            samples
            for measured in self.rounds()
            if measured.round.is_random == is_random and measured.round.purpose != Purpose.PILOT
            for samples in measured.samples
            if not isinstance(samples.settings, OrbitalRotations)
        ]

    @property
    def shots(self) -> int:
        """All shots, those of pilots and calibration included."""
        return sum(measured.shots for measured in self.rounds())

    @cached_property
    def num_settings(self) -> int:
        return count_distinct(samples.settings for samples in self.samples)

    @cached_property
    def sources(self) -> Sources:
        each = (
            Sources.of_round(m.round.purpose.value, plan.settings.kind, has_orbits=bool(m.round.orbits))
            for m in self.rounds()
            for plan in m.round.plans[:1]
        )
        return reduce(or_, each, Sources(0))

    @property
    def is_mitigated(self) -> bool:
        """Whether the samples carry a calibration."""
        # A sum that mixes the two is refused, so one series speaks for all, and a long sum stays linear.
        rounds = self.series[0].rounds
        return any(samples.is_mitigated for measured in rounds for samples in measured.samples)

    def unmitigated(self) -> Record:
        """The same samples, to be estimated with no mitigation. They have cost the same shots."""
        if not any(samples.is_mitigated for samples in self.samples):
            return self
        plain = [replace(s, rounds=tuple(map(MeasuredRound.unmitigated, s.rounds))) for s in self.series]
        return replace(self, series=tuple(plain))
