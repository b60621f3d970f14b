"""One state, from the request to measure it to its finished record."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..circuits.programs import Program
from ..data.bill import Bill, Price
from ..data.record import Record
from ..data.round import MeasuredRound, Purpose, Round
from ..mitigation.methods import Methods
from ..schemes.planner import Forecast, Planner
from ..schemes.planning import Course
from .request import Request
from .staging import Staging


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
    # The planners before this one have finished.
    _stage: int = 0
    _active: list[Planner] = field(default_factory=list)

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
        """What the planners of the next trip expect."""
        return [planner.forecast for planner in self._active if planner.forecast is not None]

    def next_rounds(self) -> list[Round]:
        """The rounds of the next trip: one, or one of each planner that needs no other. None ends it."""
        planners, record = self.course.planners, self.record
        if self.course.are_independent:
            self._active = self._active or planners[self._stage :]
            planned = [(planner, own) for planner in self._active if (own := planner.next_round(record))]
            self._active, self._stage = [planner for planner, _ in planned], 0 if planned else len(planners)
            return [own for _, own in planned]
        while self._stage < len(planners):
            self._active = [planners[self._stage]]
            if own := planners[self._stage].next_round(record):
                return [own]
            self._stage += 1
        return []

    def learn(self) -> None:
        """Let the planners learn from rounds that none of them was asked for."""
        for planner in self.course.planners:
            planner.learn(self.record)

    def ample_shots(self) -> float:
        """Further shots with which it is all but sure to finish."""
        shots, limit = (
            sum(p.ample_shots() for p in self.course.planners[self._stage :]),
            self.request.target.shots,
        )
        return shots if limit is None else min(shots, limit - self.record.shots)

    def release(self) -> None:
        """Let go of the samples, and of what the planners have learned from them."""
        self.rounds, self._active, self.course = [], [], replace(self.course, planners=[])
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
