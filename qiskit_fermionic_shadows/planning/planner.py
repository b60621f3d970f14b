"""A scheme at work: the record so far goes in, and the next round comes out."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf

import numpy as np

from .._base.warning_kinds import AccuracyWarning
from ..data.bill import Price
from ..data.budget import Budget
from ..data.record import Record
from ..data.round import MeasuredRound, Round
from ..estimation.reader import Reader
from ..mitigation.correcting_reader import CorrectingReader
from ..mitigation.pipeline import Methods
from ..schemes.preparation import PreparationModel
from .margins import RoundCost

# A standard error scatters by some percent, so only one this far above the precision counts as a miss.
_CLEAR_MISS = 1.1
#: For the advice in a refusal, a call is taken to have at most this many rounds.
MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditions:
    """What all planners of one state work under.

    Attributes:
        rng: The call's random stream.
        budget: The call's cap, which all its states share.
        price: What this state's shots and rounds cost.
        methods: The mitigation of every round but the pilots.
        reader: How the samples so far become estimates.
        one_round: Whether all shots have to be sent at once.
        is_rough: Whether that round is to reach the precision only on average.
        least_shots: The fewest shots of a circuit that the device runs and bills.
        round_cost: What a further round costs.
        num_states: How many states share the budget.
        has_free_shots: Whether shots cost only the time of an ideal simulation.
        preparation: The state's circuit, and what the device makes of more gates.
    """

    rng: np.random.Generator
    budget: Budget = field(default_factory=lambda: Budget(inf))
    price: Price = field(default_factory=Price)
    methods: Methods = field(default_factory=Methods)
    reader: Reader = field(default_factory=CorrectingReader)
    one_round: bool = False
    is_rough: bool = False
    least_shots: int = 1
    round_cost: RoundCost = field(default_factory=RoundCost)
    num_states: int = 1
    has_free_shots: bool = False
    preparation: PreparationModel = field(default_factory=PreparationModel)


@dataclass(frozen=True, kw_only=True)
class Goal:
    """One planner's share of a target.

    Attributes:
        precision: The standard error to reach, or None to spend all the shots that are allowed.
        part: The part of the observables that its rounds serve.
        own_shots: The most shots of its own rounds.
        total_shots: The most shots of the whole record.
    """

    precision: float | None
    part: int = 0
    own_shots: float = inf
    total_shots: float = inf

    def room(self, earlier: Sequence[MeasuredRound], record: Record, methods: Methods) -> float:
        """The most state shots of a next round, after its planner's ``earlier`` rounds."""
        left = min(
            self.own_shots - sum(measured.shots for measured in earlier), self.total_shots - record.shots
        )
        return left if left == inf else methods.without_calibration(int(left))


@dataclass(frozen=True)
class Forecast:
    """What a goal is expected to take from its next round on, and the ``least`` shots that it may."""

    shots: float
    rounds: int
    circuits: int
    least: float


class Planner(ABC):
    """Plans the rounds of one goal on one state.

    All that it knows of earlier rounds it takes from the record, which may hold rounds that it did not plan:
    those of other goals, and those read from a checkpoint.
    """

    #: What it expected when it planned its latest round. None for a pilot.
    forecast: Forecast | None = None

    @abstractmethod
    def next_round(self, record: Record) -> Round | None:
        """The round to run next, or None once the goal is reached or cannot be pursued."""

    def learn(self, record: Record) -> None:  # noqa: B027
        """Take from the record whatever helps with later states."""

    @property
    @abstractmethod
    def least_shots(self) -> int:
        """The fewest shots that give an estimate at all, calibration included."""

    @abstractmethod
    def ample_shots(self) -> float:
        """Further shots with which it is all but sure to finish, by what it has seen so far."""


def warn_if_missed(std: float, precision: float) -> None:
    """Say so if a single round fell clearly short of the precision."""
    if std > _CLEAR_MISS * precision:
        warnings.warn(
            f"One round reached a standard error of {std:.3g}, not the {precision:.3g} asked for. The values "
            "and their errors are right. Leave one_round off to have the precision guaranteed.",
            AccuracyWarning,
            stacklevel=2,
        )


def stop_at_cap(budget: Budget, excess: float) -> None:
    """Note and say that the cap ended a call whose shots were too many to be thrown away."""
    budget.has_cut_short = True
    warnings.warn(
        f"The cap on {budget.tighter_cap.removeprefix('max_')} was reached with a standard error of "
        f"{excess:.2f} times the precision asked for. The values and their errors are right. Raise "
        f"{budget.tighter_cap} to reach the precision.",
        AccuracyWarning,
        stacklevel=2,
    )
