"""One submission to the device, for one state: what was decided before it, and what came back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum

from .._base.arrays import Array
from .orbits import Orbits
from .plan import Plan, Samples
from .split import Split


class Purpose(StrEnum):
    """Why a round is run. The values stand in saved files."""

    #: Its samples only guide later rounds, and enter no estimate.
    PILOT = "pilot"
    OBSERVABLES = "observables"
    RDM = "rdm"
    #: Occupations that were measured elsewhere, in one setting.
    COUNTS = "counts"


@dataclass(frozen=True, eq=False)
class Weighting:
    """How the rounds so far make up the estimates of the observables.

    Weights that depended on the very shots that they weigh would be biased, so all this is fixed before the
    round is run.

    Attributes:
        split: The observables as fragments of this round's settings. On its own it is a complete estimate.
        blend: The weight of each weighted round so far, this one last, in each observable. What a column
            lacks of 1 is left to later rounds.
        aim: The variance that each finished estimate is expected to have. It weighs this measurement against
            others of the same state.
    """

    split: Split
    blend: Array
    aim: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Round:
    """Settings, their shots, and the weights of their results.

    Attributes:
        plans: The settings and their shots.
        purpose: Why it is run.
        part: The part of the observables that it serves; see `Series`.
        is_random: Whether the settings are independent draws from the record's ensemble.
        weighting: Its weights, or None if each product is simply averaged over the shots that read it.
        orbits: How its one plan of rotations gives the RDMs, if it does.
        mitigation: The names of the methods whose circuits run with it.
    """

    plans: tuple[Plan, ...]
    purpose: Purpose
    part: int = 0
    is_random: bool = False
    weighting: Weighting | None = None
    orbits: Orbits | None = None
    mitigation: tuple[str, ...] = ()

    @property
    def state_shots(self) -> int:
        """The shots that measure the state, and are no calibration."""
        return sum(plan.total_shots for plan in self.plans)


@dataclass(frozen=True, eq=False)
class MeasuredRound:
    """A round, and the samples of each of its plans."""

    round: Round
    samples: tuple[Samples, ...]

    @property
    def shots(self) -> int:
        """All its shots, those for calibration included."""
        return sum(samples.billed_shots for samples in self.samples)

    def unmitigated(self) -> MeasuredRound:
        """The same samples, with nothing of their calibration but its cost."""
        return MeasuredRound(
            replace(self.round, mitigation=()), tuple(samples.unmitigated() for samples in self.samples)
        )
