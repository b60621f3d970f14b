"""One submission: all circuits that go to the device together, from the rounds of one or several states."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import tee

from .._base.progress import Stage
from ..circuits.circuit_sets import CircuitSet
from ..circuits.programs import Outcome, Task
from ..data.budget import Headroom
from ..devices.executor import Call, Executor
from ..devices.job_executor import JobExecutor
from ..devices.simulator import Simulator
from ..storage.checkpoint.journal import Journal, has_jobs
from .jobs.rehearsal import Rehearsal
from .jobs.runner import JobRunner
from .running_round import RunningRound
from .sampling_error import SamplingError


class Submitter:
    """Takes the submissions of one call to its executor: straight to a simulator, or else in jobs."""

    def __init__(self, executor: Executor, call: Call, journal: Journal | None = None):
        self._executor, self._call = executor, call
        #: None for a simulator.
        self.jobs: JobRunner | None = None
        self._rehearsal: Rehearsal | None = None
        if isinstance(executor, Simulator):
            executor.begin(call)
        elif isinstance(executor, JobExecutor):
            # A call that an earlier version began in jobs goes on in them.
            if isinstance(executor.stand_in, Simulator) and journal and not has_jobs(journal.folder):
                self._rehearsal = Rehearsal(executor.stand_in, call, journal)
            else:
                self.jobs = JobRunner(executor, call, journal)

    @property
    def extra_shots(self) -> int:
        """The shots that were run beyond those asked for."""
        return 0 if self.jobs is None else self.jobs.extra_shots

    def sample(self, tasks: Iterable[Task], headroom: Headroom) -> Iterable[Outcome]:
        """Each task's outcome, in order."""
        if self.jobs is not None:
            return self.jobs.sample(list(tasks), headroom)
        if self._rehearsal is not None:
            return self._rehearsal.sample(tasks)
        assert isinstance(self._executor, Simulator)
        return self._executor.sample(tasks, self._call)

    def submit(
        self, work: Iterable[tuple[RunningRound, CircuitSet]], headroom: Headroom, progress: Stage
    ) -> None:
        """Run circuits, hand each round its outcomes, and count the shots."""
        sent, kept = tee(work)
        try:
            outcomes = self.sample((running.task(circuits) for running, circuits in sent), headroom)
            for outcome, (running, circuits) in zip(outcomes, kept, strict=True):
                running.receive(circuits, outcome)
                progress.done += len(outcome.bits)
        except SamplingError as error:
            for (task, outcome), (running, circuits) in zip(error.partial, kept, strict=False):
                running.receive(replace(circuits, shots=task.shots), outcome)
            raise

    def finish(self) -> None:
        """End a call that has succeeded."""
        if isinstance(self._executor, Simulator):
            self._executor.finish(self._call)
        elif self._rehearsal is not None:
            self._rehearsal.simulator.finish(self._call)


def all_circuits(rounds: Sequence[RunningRound], call: Call) -> Iterator[tuple[int, CircuitSet]]:
    """The circuits of some rounds, each with the place of its round. They are compiled as they are needed.

    Of calibrations that can stand in for each other, only the largest is run.
    """
    shared: dict[Hashable, tuple[int, CircuitSet]] = {}
    for place, running in enumerate(rounds):
        for circuits in running.circuits():
            call.check()
            if (kind := running.shared_kind(circuits)) is None:
                yield place, circuits
            elif kind not in shared or circuits.shots.sum() > shared[kind][1].shots.sum():
                shared[kind] = place, circuits
    yield from shared.values()
