"""The one loop: ask the planners for rounds, run them, and add their samples to the records."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from .._base.limits import check_memory
from .._base.warning_kinds import AccuracyWarning
from ..circuits.circuit_sets import CircuitSet
from ..data.budget import Budget, OverBudgetError
from ..data.record import Record
from ..data.round import Round
from ..devices.errors import SamplingError
from ..devices.executor import Call, Executor
from ..planning.planner import MOST_ROUNDS
from ..storage.checkpoint.journal import PLAN
from ..storage.checkpoint.plans import TripPlan, adds_to_last_trip, read_plan, save_plan
from .cashier import Cashier
from .experiment import Experiment
from .outlay import outlay_of
from .progress import Progress
from .trip import RunningRound, all_circuits, run_circuits

_LOGGER = logging.getLogger(__name__)
# No planner gets more rounds than this, whatever it asks for. Calls that go well take a third as many.
_MOST_ROUNDS_OF_GOAL = 16


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs the experiments of one call."""

    executor: Executor
    call: Call
    budget: Budget
    progress: Progress
    experiments: Sequence[Experiment]

    def run(self) -> Iterator[int]:
        """Run all experiments to their ends, and give the place of each as it finishes.

        The rounds that a checkpoint holds come first, as they were planned then. After those, on a remote
        device the experiments go in step, so that they share each wait. On a simulator they go one by one, so
        that each state is prepared once, and learns from the one before.
        """
        waiting, journal = dict(enumerate(self.experiments)), self.call.journal
        try:
            while journal is not None and journal.has(PLAN, ahead=1):
                journal.trip += 1
                stored = read_plan(journal, self._records)
                self._measure(stored.rounds or (), stored.circuits)
            while waiting:
                rounds = []
                for index in list(waiting) if self.executor.is_remote else [next(iter(waiting))]:
                    planned = self._next_rounds(waiting[index])
                    rounds += [(index, own) for own in planned]
                    if not planned:
                        del waiting[index]
                        yield index
                if rounds:
                    self._foresee([waiting[index] for index in dict(rounds)])
                    self._measure(rounds, None)
            if journal is not None:
                journal.is_cut_short = self.budget.has_cut_short
        except OverBudgetError as error:
            ample = sum(experiment.ample_shots() for experiment in waiting.values())
            further = max(ample, error.shots) + MOST_ROUNDS * error.surplus
            dearest = max((own.price for own in self.experiments), key=lambda price: price.shot_seconds)
            is_foreseen = all(experiment.forecasts for experiment in waiting.values())
            likely = outlay_of(waiting.values()).seconds if is_foreseen else None
            raise self.budget.refusal(further, dearest.seconds(further, MOST_ROUNDS), likely) from None

    def _foresee(self, experiments: Sequence[Experiment]) -> None:
        """Stop a call that is sure to pass a cap, or is too long to run without one, before its next trip."""
        outlay, budget = outlay_of(experiments), self.budget
        if not budget.spent:
            budget.check(outlay.least_shots, outlay.least_seconds)
        budget.check_forecast(outlay.seconds)

    @property
    def _cashier(self) -> Cashier:
        return Cashier(self.executor, self.call, self.budget)

    @property
    def _records(self) -> list[Record]:
        return [experiment.record for experiment in self.experiments]

    def _next_rounds(self, experiment: Experiment) -> list[Round]:
        # A call that has finished stays as it is, even if this release would have gone on.
        if self.call.journal is not None and self.call.journal.is_finished:
            experiment.learn()
            return []
        rounds = experiment.next_rounds(_MOST_ROUNDS_OF_GOAL)
        if not rounds and experiment.has_run_out_of_rounds:
            warnings.warn(
                f"The precision was not reached in {_MOST_ROUNDS_OF_GOAL} rounds, so the call ends with "
                "larger standard errors. The device may be drifting, or the circuit too deep for it.",
                AccuracyWarning,
                stacklevel=2,
            )
        return rounds

    def _measure(
        self, rounds: Sequence[tuple[int, Round]], stored: Sequence[tuple[int, CircuitSet]] | None
    ) -> None:
        """Run rounds together, with the circuits that a checkpoint has ``stored`` for them if it has any.

        Each round has a calibration of its own, which keeps them independent.
        """
        call, journal = self.call, self.call.journal
        running = [RunningRound(self.experiments[index], planned) for index, planned in rounds]
        total = sum(own.most_shots for own in running)
        call.check()
        self._cashier.admit(
            running, is_paid_for=stored is not None and journal is not None and journal.has_results()
        )
        check_memory(16 * total, f"A round of {total:,} shots", "Ask for a looser precision or fewer shots.")
        _LOGGER.debug("Running a round of at most %d shots on %d states.", total, len(rounds))
        self.progress.expect(total)
        extra = call.extra_shots
        try:
            spent = self._trip(
                running, stored or self._noted(rounds, all_circuits(running, self.executor, call))
            )
            if further := self._further_circuits(running, rounds):
                spent += self._trip(running, further)
        except SamplingError:
            for own in running:
                own.rescue()
            raise
        extra = call.extra_shots - extra
        self.progress.expect(spent - total)
        for place, own in enumerate(running):
            own.experiment.add(own.measured((extra + place) // len(running)))

    def _further_circuits(
        self, running: Sequence[RunningRound], rounds: Sequence[tuple[int, Round]]
    ) -> Sequence[tuple[int, CircuitSet]]:
        """The circuits that the outcomes of a trip show to be missing."""
        journal = self.call.journal
        if journal is not None and journal.has(PLAN, ahead=1):
            if not adds_to_last_trip(journal):
                return ()
            journal.trip += 1
            return read_plan(journal, self._records, rounds).circuits
        further = [
            (place, circuits) for place, own in enumerate(running) for circuits in own.further_circuits()
        ]
        return list(self._noted(None, further)) if further else ()

    def _noted(
        self, rounds: Sequence[tuple[int, Round]] | None, circuits: Iterable[tuple[int, CircuitSet]]
    ) -> Iterable[tuple[int, CircuitSet]]:
        """The circuits of a new trip, which a checkpoint is given before any of them is run."""
        if (journal := self.call.journal) is not None:
            plan = TripPlan(rounds, circuits := list(circuits))
            journal.trip += 1
            save_plan(journal, plan, self._records)
        return circuits

    def _trip(self, running: Sequence[RunningRound], circuits: Iterable[tuple[int, CircuitSet]]) -> int:
        work = ((running[place], own) for place, own in circuits)
        with self._cashier.booking(running):
            return run_circuits(work, self.executor, self.call, self.progress)
