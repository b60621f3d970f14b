"""The one loop: ask the planners for rounds, run them, and add their samples to the records."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence

from .._base.limits import check_memory
from .._base.progress import Stage, stage
from .._base.warning_kinds import AccuracyWarning
from ..circuits.circuit_sets import CircuitSet
from ..data.budget import Budget, CapError, Headroom, OverBudgetError
from ..data.record import Record
from ..data.round import Round
from ..devices.executor import Call, Executor
from ..planning.planner import MOST_ROUNDS
from ..storage.checkpoint.journal import PLAN, Journal
from ..storage.checkpoint.plans import SubmissionPlan, adds_to_last_submission, read_plan, save_plan
from .call_forecast import forecast_of
from .experiment import Experiment
from .least_shots import within_shots
from .running_round import RunningRound
from .sampling_error import SamplingError
from .spending import Spending
from .submission import Submitter, all_circuits

_LOGGER = logging.getLogger(__name__)
# No planner gets more rounds than this, whatever it asks for. Calls that go well take a third as many.
_MOST_ROUNDS_OF_GOAL = 16
# A shot takes at least this much memory, as it was measured and as it is decoded.
_BYTES_OF_SHOT = 16


class RoundLoop:
    """Runs the experiments of one call."""

    def __init__(
        self,
        executor: Executor,
        call: Call,
        journal: Journal | None,
        submitter: Submitter,
        budget: Budget,
        experiments: Sequence[Experiment],
    ):
        self._executor, self._call, self._journal, self._submitter = executor, call, journal, submitter
        self._budget, self._experiments = budget, experiments
        self._spending = Spending(executor, call, budget, submitter)

    def run(self) -> Iterator[int]:
        """Run all experiments to their ends, and give the place of each as it finishes.

        The rounds that a journal holds come first, as they were planned then. After those, on a remote
        device the experiments go in step, so that they share each wait. On a simulator they go one by one, so
        that each state is prepared once, and learns from the one before.
        """
        waiting, journal = dict(enumerate(self._experiments)), self._journal
        try:
            while journal is not None and journal.has(PLAN, ahead=1):
                journal.submission += 1
                stored = read_plan(journal, self._records)
                self._measure(stored.rounds or (), stored.circuits)
            while waiting:
                rounds: list[tuple[int, Round]] = []
                in_step = list(waiting) if self._executor.is_remote else [next(iter(waiting))]
                for index in in_step:
                    # One lesson serves all states on the same qubits.
                    may_learn = not any(waiting[other].lesson_shots for other, _ in rounds)
                    if (next_rounds := self._next_rounds(waiting[index], may_learn=may_learn)) is None:
                        continue
                    rounds += [(index, planned) for planned in next_rounds]
                    if not next_rounds:
                        del waiting[index]
                        yield index
                if rounds:
                    self._check_forecast([waiting[index] for index in in_step if index in waiting])
                    self._measure(rounds, None)
            if journal is not None:
                journal.is_cut_short = self._budget.has_cut_short
        except OverBudgetError as error:
            raise self._refusal(error, list(waiting.values())) from None

    def _refusal(self, error: OverBudgetError, waiting: Sequence[Experiment]) -> CapError:
        ample = sum(experiment.ample_shots() for experiment in waiting)
        further = max(ample, error.shots) + MOST_ROUNDS * error.surplus
        dearest = max(
            (experiment.price for experiment in self._experiments), key=lambda price: price.shot_seconds
        )
        likely = forecast_of(waiting).seconds if all(experiment.forecasts for experiment in waiting) else None
        seconds = dearest.seconds(further, MOST_ROUNDS)
        if error.seconds:
            # The device's own quote shows by how much the prices are too low.
            likely = max(likely or 0, error.seconds)
            seconds *= max(error.seconds / dearest.seconds(error.shots), 1)
        return self._budget.refusal(further, seconds, likely)

    def _check_forecast(self, experiments: Sequence[Experiment]) -> None:
        """Stop a call that is sure to pass a cap, or is too long to run without one, before a round."""
        forecast, budget = forecast_of(experiments), self._budget
        if not budget.spent:
            budget.check(forecast.least_shots, forecast.least_seconds)
        budget.check_forecast(forecast.seconds)

    @property
    def _records(self) -> list[Record]:
        return [experiment.record for experiment in self._experiments]

    def _next_rounds(self, experiment: Experiment, *, may_learn: bool) -> list[Round] | None:
        # A call that has finished stays as it is, even if this release would have gone on.
        if self._journal is not None and self._journal.is_finished:
            experiment.learn()
            return []
        with stage("planning"):
            rounds = experiment.next_rounds(_MOST_ROUNDS_OF_GOAL, may_learn=may_learn)
        if not rounds and experiment.has_run_out_of_rounds:
            warnings.warn(
                f"The precision was not reached in {_MOST_ROUNDS_OF_GOAL} rounds, so the call ends with "
                "larger standard errors. The device may be drifting, or the circuit too deep for it.",
                AccuracyWarning,
                stacklevel=2,
            )
        return rounds and within_shots(experiment, rounds, self._executor.least_shots)

    def _measure(
        self, rounds: Sequence[tuple[int, Round]], stored: Sequence[tuple[int, CircuitSet]] | None
    ) -> None:
        """Run rounds together, with the circuits that a journal has ``stored`` for them if it has any.

        Each round has a calibration of its own, which keeps them independent, unless its methods share one.
        """
        running = [RunningRound(self._experiments[index], planned) for index, planned in rounds]
        total = sum(each.most_shots for each in running)
        self._call.check()
        is_paid_for = stored is not None and self._journal is not None and self._journal.has_results()
        headroom = self._spending.headroom(running, is_paid_for=is_paid_for)
        check_memory(
            _BYTES_OF_SHOT * total,
            f"A round of {total:,} shots",
            "Ask for a looser precision or fewer shots.",
        )
        _LOGGER.debug("Running a round of at most %d shots on %d states.", total, len(rounds))
        extra = self._submitter.extra_shots
        try:
            with stage(self._name_of(rounds), total, "shots") as progress:
                circuits = stored or self._written_down(rounds, all_circuits(running, self._call))
                self._submit(running, circuits, headroom, progress)
                for each in running:
                    each.borrow(running)
                if further := self._further_circuits(running, rounds):
                    self._submit(running, further, headroom, progress)
        except SamplingError:
            for each in running:
                each.rescue()
            raise
        extra = self._submitter.extra_shots - extra
        with stage("calibrating"):
            for place, each in enumerate(running):
                each.experiment.add(each.measured((extra + place) // len(running)))

    def _name_of(self, rounds: Sequence[tuple[int, Round]]) -> str:
        indices, count = [index for index, _ in rounds], len(self._experiments)
        name = f"round {1 + max((len(self._experiments[index].rounds) for index in indices), default=0)}"
        return f"state {indices[0] + 1} of {count}, {name}" if len(set(indices)) == 1 < count else name

    def _further_circuits(
        self, running: Sequence[RunningRound], rounds: Sequence[tuple[int, Round]]
    ) -> Sequence[tuple[int, CircuitSet]]:
        """The circuits that the outcomes of a submission show to be missing."""
        journal = self._journal
        if journal is not None and journal.has(PLAN, ahead=1):
            if not adds_to_last_submission(journal):
                return ()
            journal.submission += 1
            return read_plan(journal, self._records, rounds).circuits
        further = [
            (place, circuits) for place, each in enumerate(running) for circuits in each.further_circuits()
        ]
        return list(self._written_down(None, further)) if further else ()

    def _written_down(
        self, rounds: Sequence[tuple[int, Round]] | None, circuits: Iterable[tuple[int, CircuitSet]]
    ) -> Iterable[tuple[int, CircuitSet]]:
        """The circuits of a new submission, which a journal is given before any of them is run."""
        if (journal := self._journal) is not None:
            plan = SubmissionPlan(rounds, circuits := list(circuits))
            journal.submission += 1
            save_plan(journal, plan, self._records)
        return circuits

    def _submit(
        self,
        running: Sequence[RunningRound],
        circuits: Iterable[tuple[int, CircuitSet]],
        headroom: Headroom,
        progress: Stage,
    ) -> None:
        work = ((running[place], each) for place, each in circuits)
        with self._spending.booking(running, headroom.price):
            self._submitter.submit(work, headroom, progress)
