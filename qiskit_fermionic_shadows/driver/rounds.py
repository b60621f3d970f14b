"""The one loop: ask the planners for rounds, run them, and add their samples to the records."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .._base.limits import check_memory
from ..execution.errors import SamplingError
from ..execution.executor import Call, Executor
from ..measurement.budget import Budget, OverBudgetError
from .experiment import Experiment
from .progress import Progress
from .trip import RunningRound, all_circuits, run_circuits

# Users' logging configurations know it by this name.
_LOGGER = logging.getLogger("qiskit_fermionic_shadows.protocols.rounds")


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs the experiments of one call."""

    executor: Executor
    call: Call
    budget: Budget
    progress: Progress

    def run(self, experiments: Sequence[Experiment]) -> Iterator[int]:
        """Run all experiments to their ends, and give the place of each as it finishes.

        On a remote device they go in step, so that they share each wait. On a simulator they go one by one,
        so that each state is prepared once, and learns from the one before.
        """
        waiting = dict(enumerate(experiments))
        try:
            while waiting:
                rounds = []
                for index in list(waiting) if self.executor.is_remote else [next(iter(waiting))]:
                    planned = waiting[index].next_rounds()
                    rounds += [RunningRound(waiting[index], own) for own in planned]
                    if not planned:
                        del waiting[index]
                        yield index
                if rounds:
                    self._measure(rounds)
        except OverBudgetError as error:
            enough = self.budget.spent + sum(experiment.ample_shots() for experiment in waiting.values())
            raise self.budget.refusal(max(enough, error.total)) from None

    def _measure(self, rounds: Sequence[RunningRound]) -> None:
        """Run rounds together. Each has a calibration of its own, which keeps them independent."""
        call, total = self.call, sum(running.most_shots for running in rounds)
        call.check()
        self.budget.check(total)
        check_memory(16 * total, f"A round of {total:,} shots", "Ask for a looser precision or fewer shots.")
        _LOGGER.debug("Running a round of at most %d shots on %d states.", total, len(rounds))
        self.progress.expect(total)
        extra = call.extra_shots
        try:
            spent = run_circuits(all_circuits(rounds, call), self.executor, call, self.progress)
            if further := [(running, own) for running in rounds for own in running.further_circuits()]:
                spent += run_circuits(further, self.executor, call, self.progress)
        except SamplingError:
            for running in rounds:
                running.rescue()
            raise
        extra = call.extra_shots - extra
        self.progress.expect(spent - total)
        self.budget.spent += spent + extra
        for index, running in enumerate(rounds):
            running.experiment.rounds.append(running.measured((extra + index) // len(rounds)))
