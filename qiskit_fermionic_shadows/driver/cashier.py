"""Keeping one call's trips within its caps, and booking what they cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import inf

from ..data.bill import JOB_SECONDS, Bill, Price
from ..data.budget import Budget
from ..devices.executor import Call, Executor
from .trip import RunningRound


@dataclass(frozen=True, eq=False)
class Cashier:
    """Stands between the rounds of a call and its ``budget``."""

    executor: Executor
    call: Call
    budget: Budget

    def admit(self, running: Sequence[RunningRound], *, is_paid_for: bool) -> None:
        """Stop the call if these rounds would pass a cap, and tell the executor how far they may go.

        Rounds that a checkpoint holds results of are ``is_paid_for``, and always admitted.
        """
        call, budget, total = self.call, self.budget, sum(own.most_shots for own in running)
        call.price, call.room, call.seconds_left = _mean_price(running), inf, inf
        if not is_paid_for:
            budget.check(total, call.price.seconds(total, int(self._is_new_wait(running))))
            call.room, call.seconds_left = (
                budget.max_shots - budget.spent,
                budget.max_seconds - budget.seconds,
            )
        rooms = [call.room, (call.seconds_left - call.price.job_seconds) / call.price.shot_seconds]
        for own in running:
            if (limit := own.experiment.request.target.shots) is not None:
                rooms.append(limit - own.experiment.record.shots)
        call.spare = max(min(rooms) - total, 0)

    @contextmanager
    def booking(self, running: Sequence[RunningRound]) -> Iterator[None]:
        """Book the trip that is made meanwhile, even if it fails."""
        call, budget, tariff = self.call, self.budget, self.executor.tariff
        arrived, extra = [own.arrived for own in running], call.extra_shots
        first_charge, first_job = len(call.charges), call.planned_jobs
        try:
            yield
        finally:
            times = [
                (own.arrived - had) * own.experiment.price.shot_seconds
                for own, had in zip(running, arrived, strict=True)
            ]
            shots = sum(own.arrived for own in running) - sum(arrived) + call.extra_shots - extra
            charges = call.charges[first_charge:]
            jobs = max(call.planned_jobs - first_job, len(charges) * self.executor.is_paid, 1)
            seconds = call.price.seconds(shots, jobs if self._is_new_wait(running) else 0)
            for charge in charges:
                if (billed := charge.billed_seconds()) is not None:
                    seconds += billed - charge.estimated_seconds
                    tariff.note(charge.estimated_seconds * JOB_SECONDS / call.price.job_seconds, billed)
            budget.rounds += self._is_new_wait(running)
            budget.spent, budget.seconds = budget.spent + shots, budget.seconds + max(seconds, 0)
            for experiment in {own.experiment for own in running}:
                experiment.bill += Bill(1, 0.0)
            for own, time in zip(running, times, strict=True):
                share = time / sum(times) if sum(times) else 1 / len(times)
                own.experiment.bill += Bill(0, share * max(seconds, 0))

    def _is_new_wait(self, running: Sequence[RunningRound]) -> bool:
        """A simulator takes the states one by one. A device would have run their first rounds together."""
        return self.executor.is_remote or any(
            own.experiment.bill.rounds >= self.budget.rounds for own in running
        )


def _mean_price(running: Sequence[RunningRound]) -> Price:
    seconds = sum(own.most_shots * own.experiment.price.shot_seconds for own in running)
    return replace(running[0].experiment.price, shot_seconds=seconds / sum(own.most_shots for own in running))
