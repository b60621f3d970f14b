"""Keeping one call's submissions within its budget, and booking their usage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import inf

from ..data.bill import JOB_SECONDS, Bill, Price
from ..data.budget import Budget, Headroom
from ..devices.executor import Call, Executor
from ..devices.job_executor import JobExecutor
from .running_round import RunningRound
from .submission import Submitter


class Spending:
    """Stands between the rounds of a call and its ``budget``."""

    def __init__(self, executor: Executor, call: Call, budget: Budget, submitter: Submitter):
        self._executor, self._call, self._budget, self._submitter = executor, call, budget, submitter
        self._clock_at_start = self._clock_seconds()

    def headroom(self, running: Sequence[RunningRound], *, is_paid_for: bool) -> Headroom:
        """How far these rounds may go, or an `OverBudgetError` if they would pass a cap.

        Rounds that a checkpoint holds the results of are ``is_paid_for``, and always admitted.
        """
        budget, total, price = self._budget, sum(each.most_shots for each in running), _mean_price(running)
        shots = seconds = inf
        if not is_paid_for:
            budget.check(total, price.seconds(total, int(self._is_new_wait(running))))
            shots, seconds = budget.max_shots - budget.spent, budget.max_seconds - budget.seconds
        rooms = [shots, (seconds - price.job_seconds) / price.shot_seconds]
        rooms += [each.experiment.shots_left for each in running]
        return Headroom(
            price=price,
            shots=shots,
            seconds=seconds,
            uncapped_seconds=budget.uncapped_seconds,
            spare=max(min(rooms) - total, 0),
        )

    @contextmanager
    def booking(self, running: Sequence[RunningRound], price: Price) -> Iterator[None]:
        """Book the submission that is made meanwhile, even if it fails."""
        had = [each.arrived for each in running]
        extra, first_usage, first_job = (
            self._submitter.extra_shots,
            len(self._call.usages),
            self._planned_jobs,
        )
        try:
            yield
        finally:
            arrived = [each.arrived - before for each, before in zip(running, had, strict=True)]
            shots = sum(arrived) + self._submitter.extra_shots - extra
            usages = self._call.usages[first_usage:]
            # The jobs of a simulator stand for one job of a device.
            jobs = max(self._planned_jobs - first_job, len(usages), 1) if self._executor.is_paid else 1
            seconds = price.seconds(shots, jobs if self._is_new_wait(running) and (shots or usages) else 0)
            for usage in usages:
                without_overrun = usage.estimated_seconds * JOB_SECONDS / price.job_seconds
                if (billed := self._executor.cost_model.learn_from(usage, without_overrun)) is not None:
                    seconds += billed - usage.estimated_seconds
            by_clock = self._clock_seconds() - self._clock_at_start - self._budget.seconds
            self._book(running, arrived, shots, max(seconds, by_clock, 0))

    def _book(
        self, running: Sequence[RunningRound], arrived: Sequence[int], shots: int, seconds: float
    ) -> None:
        """Add a submission to the budget, and share its seconds among the states by their circuits' times."""
        budget = self._budget
        budget.rounds += self._is_new_wait(running)
        budget.spent, budget.seconds = budget.spent + shots, budget.seconds + seconds
        for experiment in {each.experiment for each in running}:
            experiment.bill += Bill(1, 0.0)
        times = [
            count * each.experiment.price.shot_seconds for each, count in zip(running, arrived, strict=True)
        ]
        for each, time in zip(running, times, strict=True):
            each.experiment.bill += Bill(0, seconds * (time / sum(times) if sum(times) else 1 / len(times)))

    @property
    def _planned_jobs(self) -> int:
        return 0 if self._submitter.jobs is None else self._submitter.jobs.planned_jobs

    def _clock_seconds(self) -> float:
        return self._executor.clock_seconds() if isinstance(self._executor, JobExecutor) else 0.0

    def _is_new_wait(self, running: Sequence[RunningRound]) -> bool:
        """A simulator takes the states one by one. A device would have run their first rounds together."""
        return self._executor.is_remote or any(
            each.experiment.bill.rounds >= self._budget.rounds for each in running
        )


def _mean_price(running: Sequence[RunningRound]) -> Price:
    seconds = sum(each.most_shots * each.experiment.price.shot_seconds for each in running)
    return replace(
        running[0].experiment.price, shot_seconds=seconds / sum(each.most_shots for each in running)
    )
