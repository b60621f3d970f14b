"""One state, from the request to measure it to its finished record."""

from __future__ import annotations

from dataclasses import replace
from math import inf, nan

from ..data.bill import Bill, Price
from ..data.budget import OverBudgetError
from ..data.record import Record
from ..data.round import MeasuredRound, Purpose, Round
from ..estimation.declarations import check_record, contradiction
from ..mitigation import probing
from ..mitigation.pipeline import Methods
from ..planning.planner import Forecast
from .state_planner import StatePlanner

# A lesson is left out if it would take more than this part of the shots that a target has left.
_MOST_OF_LESSON = 0.5


class Experiment:
    """A request at work: its compiled ansatz, its planners, and the rounds that have run.

    Where it is not known whether the device has noise, a probe comes before the first round that enters a
    value. The state is then planned again, with or without its mitigation. So it is after a lesson, in which
    a method learns the noise.

    Attributes:
        request: What is wanted.
        program: The compiled ansatz.
        state: The same, as the mitigation sees it. None if there is nothing to measure.
        plan: Its planners.
        rounds: Those that have run.
        broken: What arrived of rounds in which a job failed.
        bill: Its waits, and its share of the call's seconds.
        lesson_shots: Those of the lesson that it has asked for, until that has run.
        has_run_out_of_rounds: Whether a planner was stopped before its goal, as it had had its most rounds.
    """

    def __init__(self, planner: StatePlanner):
        self.request, self.program, self.state = planner.request, planner.program, planner.state
        self.rounds: list[MeasuredRound] = []
        self.broken: list[MeasuredRound] = []
        self.bill, self.has_run_out_of_rounds = Bill(0, 0.0), False
        self._planner, self._has_probed = planner, False
        self.lesson_shots, self._has_learned, self._is_outdated = 0, False, False
        self._is_undecided = planner.needs_probe and not planner.context.is_forecast
        self._replan(is_quiet=planner.needs_probe and probing.is_quiet(planner.context.memory))

    def _replan(self, *, is_quiet: bool) -> None:
        self.plan, self._is_quiet = self._planner.plan(is_quiet=is_quiet), is_quiet
        self._waiting, self._is_outdated = list(self.plan.planners), False

    @property
    def methods(self) -> Methods:
        return self.plan.conditions.methods

    @property
    def is_automatic(self) -> bool:
        """Whether the user has left the choice of the mitigation's methods to us."""
        return isinstance(self._planner.context.mitigation, str)

    @property
    def price(self) -> Price:
        return self.plan.conditions.price

    @property
    def record(self) -> Record:
        is_noiseless = self._planner.context.executor.is_noiseless or (
            self._is_quiet and self.state is not None and probing.covers_ansatz(self.state)
        )
        return replace(self.plan.record.with_rounds(self.rounds), is_noiseless=is_noiseless)

    @property
    def shots_left(self) -> float:
        """What the rounds so far have left of the target's ``shots``."""
        limit = self.request.target.shots
        return inf if limit is None else limit - self.record.shots

    @property
    def forecasts(self) -> list[Forecast]:
        """What the planners that have not finished expect."""
        return [planner.forecast for planner in self._waiting if planner.forecast is not None]

    @property
    def likely_bias(self) -> float:
        """The largest systematic error that it is likely to report."""
        if self.state is None or self._planner.context.executor.is_noiseless or self._is_quiet:
            return 0.0
        left = self.methods.residuals
        return nan if left.ansatz else left.bias * self.state.size

    def next_rounds(self, most_rounds: float = inf, *, may_learn: bool = True) -> list[Round] | None:
        """The rounds to run next: one, or one of each planner that needs no other. An empty list ends it.

        A planner that has had ``most_rounds`` of one purpose gets no more. Unless it ``may_learn``, it gives
        None in place of a lesson, and so waits for that of another state.
        """
        self._check_last_round()
        is_quiet = self._is_quiet
        if self._is_undecided:
            is_quiet = probing.is_quiet(self._planner.context.memory)
            self._is_outdated |= self._has_probed or is_quiet != self._is_quiet
            self._is_undecided = not self._has_probed
        if self._is_outdated:
            self._replan(is_quiet=is_quiet)
        rounds = self._rounds_or_probe(most_rounds) if self._is_undecided else self._planned(most_rounds)
        counted = [planned for planned in rounds if planned.purpose != Purpose.PILOT]
        if not counted or self._has_learned:
            return rounds
        expected = sum(forecast.shots for forecast in self.forecasts) or counted[0].state_shots
        lesson = self.methods.lesson(expected)
        if lesson is None or lesson.shots > _MOST_OF_LESSON * self.shots_left:
            return rounds
        self.lesson_shots, self._is_outdated = may_learn * lesson.shots, True
        return [probing.lesson_round(lesson, counted[0], len(self.plan.planners))] if may_learn else None

    def _check_last_round(self) -> None:
        """Under false particle numbers, post-selection would keep only noise, and ask for ever more shots."""
        unproved, last = self.request.unproved, self.rounds[-1:]
        if unproved and last and last[0].round.mitigation and contradiction(unproved, last[0].samples):
            check_record(self.record, unproved, False)

    def _planned(self, most_rounds: float) -> list[Round]:
        record, rounds = self.record, list[Round]()
        for planner in list(self._waiting):
            planned = planner.next_round(record)
            if planned is not None and self._count_like(planned) >= most_rounds:
                planned, self.has_run_out_of_rounds = None, True
            if planned is None:
                self._waiting.remove(planner)
                continue
            rounds.append(planned)
            if not self.plan.are_independent:
                break
        return rounds

    def _count_like(self, planned: Round) -> int:
        return sum((m.round.part, m.round.purpose) == (planned.part, planned.purpose) for m in self.rounds)

    def _rounds_or_probe(self, most_rounds: float) -> list[Round]:
        caps = self._planner.context.caps
        is_single = caps.one_round and not caps.is_rough
        try:
            rounds = self._planned(most_rounds)
        except OverBudgetError as refusal:
            if self._is_quiet or is_single or probing.has_noise(self._planner.context.memory):
                raise
            # The call may still fit under its cap, if there proves to be no noise.
            self._replan(is_quiet=True)
            try:
                rounds = self._planned(most_rounds)
            except OverBudgetError:
                self._replan(is_quiet=False)
                raise refusal from None
        counted = [planned for planned in rounds if planned.purpose != Purpose.PILOT]
        if not counted:
            return rounds
        if (probe := self._probe(counted[0])) is None:
            self._is_undecided = False
            return rounds
        assert self.state is not None
        if not is_single and (self._is_quiet or not probing.is_noise_likely(self.state)):
            return [probe]
        # The probe goes along, for the sake of later calls.
        self._is_undecided = False
        if self._is_quiet:
            self._replan(is_quiet=False)
            rounds = self._planned(most_rounds)
        is_limited = self.request.target.shots or caps.shots or caps.seconds
        return rounds if is_limited else [probe, *rounds]

    def _probe(self, planned: Round) -> Round | None:
        assert self.state is not None
        methods, target, shots = self.methods, self.request.target, planned.state_shots
        overhead = methods.residuals.inflation * methods.with_calibration(shots) / shots
        raw_shots = sum(forecast.shots for forecast in self.forecasts) / overhead
        raw_shots = raw_shots if target.precision or not target.shots else target.shots
        return probing.probe_round(self.state, planned, raw_shots, part=len(self.plan.planners))

    def add(self, measured: MeasuredRound) -> None:
        """Take in a round that has run, or that a checkpoint holds."""
        planned = measured.round
        self._has_learned, self.lesson_shots = probing.is_lesson(planned), 0
        self._is_outdated |= self._has_learned
        if planned.purpose == Purpose.PILOT:
            self._has_probed |= bool(planned.mitigation)
            measured = measured.unmitigated() if planned.mitigation else measured
        elif self._is_undecided:
            self._is_undecided = False
            self._replan(is_quiet=not planned.mitigation)
        self.rounds.append(measured)

    def learn(self) -> None:
        """Let the planners learn from rounds that none of them was asked for."""
        for planner in self.plan.planners:
            planner.learn(self.record)

    def ample_shots(self) -> float:
        """Further shots with which it is all but sure to finish."""
        return min(sum(planner.ample_shots() for planner in self._waiting), self.shots_left)

    def release(self) -> None:
        """Let go of the samples, and of what the planners have learned from them."""
        self.rounds, self._waiting, self.plan = [], [], replace(self.plan, planners=[])
        if self.state is not None:
            self.state.release()

    def rescued(self) -> Record | None:
        """The record of all shots that arrived before a failure, or None if only pilots did."""
        rounds = [*self.rounds, *self.broken]
        if all(measured.round.purpose == Purpose.PILOT for measured in rounds):
            return None
        if not self.broken:
            return self.record
        # The settings of the jobs that arrived are no uniform draw, so they count as fixed ones.
        fixed = [replace(measured, round=replace(measured.round, is_random=False)) for measured in rounds]
        return replace(self.record.with_rounds(fixed).unmitigated(), ensemble=None)
