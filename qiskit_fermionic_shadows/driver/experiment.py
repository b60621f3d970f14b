"""One state, from the request to measure it to its finished record."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import inf

from ..circuits.programs import Program
from ..data.bill import Bill, Price
from ..data.record import Record
from ..data.round import MeasuredRound, Purpose, Round
from ..mitigation.compiled_state import Staging
from ..mitigation.pipeline import Methods
from ..planning.planner import Forecast, Planner
from ..planning.state_plan import Course
from .request import Request


@dataclass(eq=False)
class Experiment:
    """A request at work: its compiled ansatz, its planners, and the rounds that have run."""

    request: Request
    program: Program
    course: Course
    #: Makes the variants of its ansatz, if its methods run any.
    staging: Staging | None = None
    rounds: list[MeasuredRound] = field(default_factory=list)
    #: What arrived of rounds in which a job failed.
    broken: list[MeasuredRound] = field(default_factory=list)
    #: Its waits, and its share of the call's seconds.
    bill: Bill = field(default_factory=lambda: Bill(0, 0.0))
    #: Whether a planner was stopped before its goal, because it had had its most rounds.
    has_run_out_of_rounds: bool = False
    # The planners that have not finished.
    _waiting: list[Planner] = field(init=False)

    def __post_init__(self) -> None:
        self._waiting = list(self.course.planners)

    @property
    def methods(self) -> Methods:
        return self.course.conditions.methods

    @property
    def price(self) -> Price:
        return self.course.conditions.price

    @property
    def record(self) -> Record:
        return self.course.record.with_rounds(self.rounds)

    @property
    def forecasts(self) -> list[Forecast]:
        """What the planners that have not finished expect."""
        return [planner.forecast for planner in self._waiting if planner.forecast is not None]

    def next_rounds(self, most_rounds: float = inf) -> list[Round]:
        """The rounds to run next: one, or one of each planner that needs no other. None ends it.

        A planner that has had ``most_rounds`` of one purpose gets no more.
        """
        record, rounds = self.record, list[Round]()
        for planner in list(self._waiting):
            planned = planner.next_round(record)
            if planned is not None and self._count_like(planned) >= most_rounds:
                planned, self.has_run_out_of_rounds = None, True
            if planned is None:
                self._waiting.remove(planner)
                continue
            rounds.append(planned)
            if not self.course.are_independent:
                break
        return rounds

    def _count_like(self, planned: Round) -> int:
        return sum((m.round.part, m.round.purpose) == (planned.part, planned.purpose) for m in self.rounds)

    def add(self, measured: MeasuredRound) -> None:
        """Take in a round that has run."""
        self.rounds.append(measured)

    def learn(self) -> None:
        """Let the planners learn from rounds that none of them was asked for."""
        for planner in self.course.planners:
            planner.learn(self.record)

    def ample_shots(self) -> float:
        """Further shots with which it is all but sure to finish."""
        shots, limit = (
            sum(p.ample_shots() for p in self._waiting),
            self.request.target.shots,
        )
        return shots if limit is None else min(shots, limit - self.record.shots)

    def release(self) -> None:
        """Let go of the samples, and of what the planners have learned from them."""
        self.rounds, self._waiting, self.course = [], [], replace(self.course, planners=[])
        if self.staging is not None:
            self.staging.release()

    def rescued(self) -> Record | None:
        """The record of all shots that arrived before a failure, or None if only pilots did."""
        rounds = [*self.rounds, *self.broken]
        if all(measured.round.purpose == Purpose.PILOT for measured in rounds):
            return None
        if not self.broken:
            return self.record
        # The settings of the jobs that arrived are no uniform draw, so they count as fixed ones.
        fixed = [replace(measured, round=replace(measured.round, is_random=False)) for measured in rounds]
        return replace(self.course.record.with_rounds(fixed).unmitigated(), ensemble=None)
