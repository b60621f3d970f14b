"""Plans that cut given observables into one fragment for each setting, and may learn between rounds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto

from .._base.arrays import Array
from ..data.plan import Plan, Samples
from ..data.settings import Settings
from ..data.split import Split
from .preparation import Preparation


class Grounds(Enum):
    """What the variances of a split are predicted from."""

    #: The state is taken to be completely random.
    NOTHING = auto()
    #: It is taken to be the lowest state of the main observable.
    GUESS = auto()
    #: Its circuit was followed classically.
    CIRCUIT = auto()
    #: Shots of the state before it.
    LAST_STATE = auto()
    #: Its own shots, of other settings than the split's.
    PILOT = auto()
    #: Its own shots, of the split's settings.
    ROUND = auto()


class Splitter(ABC):
    """The plan for one state's observables, round by round. It sees a round's samples only after it has
    split for that round, which keeps every round's estimate unbiased."""

    #: What its next split rests on.
    grounds = Grounds.NOTHING

    def look(self, precision: float) -> None:  # noqa: B027
        """Take in what can be known before any shot, so that a pilot may be left out."""

    def noise_part(self) -> float:
        """The part of its first split's variance that the device's faults are expected to cause."""
        return 0.0

    def imagine(self, occupations: Array) -> None:  # noqa: B027
        """Plan as if the diagonal setting had given these shots, until it has given some."""

    def pilot(self, precision: float) -> list[Plan]:
        """Shots to learn from before the first split. It is asked again until it wants no more."""
        return []

    def forecast(self, precision: float) -> float:
        """The shots that this precision needs by what has been seen, with no allowance for what has not."""
        return 0.0

    def least_forecast(self, precision: float) -> float:
        """A figure that is meant to be below `forecast`, and may take much less time to work out."""
        return self.forecast(precision)

    @abstractmethod
    def split(self, precision: float) -> Split:
        """The best split known for a round that is to reach this precision on its own."""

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

    def splitter_for(self, preparation: Preparation) -> Splitter:
        """The same, if it may look at how the state is prepared."""
        return self.splitter()

    def known_settings(self) -> Sequence[Settings]:
        """The settings, if they are the same for every state."""
        return ()
