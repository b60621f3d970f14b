"""Settings that cut given observables into one fragment each, with a model of the state that can learn."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from .._base.arrays import Array
from ..data.plan import Plan, Samples
from ..data.settings import Settings
from ..data.split import Split
from .preparation import PreparationModel


class VarianceSource(Enum):
    """What the variances of a split are predicted from."""

    #: The state is taken to be completely random.
    RANDOM_STATE = auto()
    #: It is taken to be the lowest state of the main observable.
    GROUND_STATE = auto()
    #: Its circuit was simulated classically.
    CIRCUIT = auto()
    #: Shots of the state before it.
    LAST_STATE = auto()
    #: Shots of this state, in other settings than the split's.
    PILOT = auto()
    #: Shots of this state, in the split's settings.
    ROUND = auto()


@dataclass(frozen=True, eq=False, kw_only=True)
class PilotValue:
    """What a splitter could learn from a pilot. The planner decides whether there is one, and its size.

    Attributes:
        lineup: The settings that it learns from.
        fractions: How their shots are best divided.
        seen: The shots that it has learned from so far.
        shots: Those that the precision is expected to take, or 0 if nothing is known.
        scale: A model from n shots wastes about the part scale² / n of the later ones.
        floor: The pilot's shots that it needs beyond those, even on an eigenstate.
    """

    lineup: Sequence[Settings]
    fractions: Array
    seen: int
    shots: float
    scale: float
    floor: float = 0.0


class Splitter(ABC):
    """The settings and weights for one state's observables, round by round.

    It sees a round's samples only after it has split for that round, which keeps every estimate unbiased.
    """

    #: What its next split rests on.
    source = VarianceSource.RANDOM_STATE

    @property
    def rounds_to_learn(self) -> int:
        """How many rounds, from that of its latest split on, would each lead to a better split."""
        return 0

    def use_prior(self, precision: float) -> None:  # noqa: B027
        """Take in what can be known before any shot, so that a pilot may be left out."""

    def noise_part(self) -> float:
        """The part of its first split's variance that the device's faults are expected to cause."""
        return 0.0

    def assume(self, occupations: Array) -> None:  # noqa: B027
        """Go on as if the diagonal setting had given these shots, until it has given some."""

    def pilot_value(self, precision: float) -> PilotValue | None:
        """None if a pilot, or a further one, would not improve its split."""
        return None

    def expected_shots(self, precision: float) -> float:
        """The shots that this precision needs by what has been seen, with no allowance for what has not."""
        return 0.0

    def least_expected_shots(self, precision: float) -> float:
        """A figure that is meant to be below `expected_shots`, and may take much less time to work out."""
        return self.expected_shots(precision)

    @abstractmethod
    def split(self, precision: float) -> Split:
        """The best split known for a round that is to reach this precision. Its variances have no margin."""

    @abstractmethod
    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        """Take in the samples of all the settings of a split, or with None those of a pilot or of an RDM.

        They may come from a checkpoint, and so have settings that this object would not have chosen.
        """

    def split_over(self, plans: Sequence[Plan]) -> Split | None:
        """The best split among given Clifford settings, each of which reads some term and all every term.

        None leaves each term to be averaged over the shots that read it.
        """
        return None


class Grouping(ABC):
    """Settings chosen for given observables. It outlives the states that it is used on."""

    def copy(self) -> Grouping:
        """One with all that this has learned, on which a state can be planned without changing this."""
        return self

    @abstractmethod
    def splitter(self) -> Splitter:
        """A splitter for one more state."""

    def splitter_for(self, preparation: PreparationModel) -> Splitter:
        """The same, if it may use how the state is prepared."""
        return self.splitter()

    def known_settings(self) -> Sequence[Settings]:
        """The settings, if they are the same for every state."""
        return ()
