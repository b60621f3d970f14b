"""Submitting jobs, waiting for them, and keeping what they give."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from ..storage.checkpoint.packing import JobPlan
from .allowance import Allowance
from .delivery import Delivery, Submission
from .executor import Call
from .provider import ProviderJob, is_plain_backend_sampler, run_on_backend
from .replies import BadReply, Reply, read_primitive_result
from .runtime import is_passing, is_runtime_sampler, recovered, run_on_runtime, service_of
from .seeds import SeedHandle
from .task_pubs import TaskPubs
from .usage import Charge

_LOGGER = logging.getLogger(__name__)
# A round is given up after this many passes over its jobs. A limit that an error hints at without a number
# is found by halving or doubling, which takes 17 passes from 100,000 shots to 1.
_MOST_PASSES = 24
# Or after this many passes in which shots were missing, as those cost money.
_MOST_SHORT_PASSES = 6


class Dispatcher:
    """Runs a round's jobs on a sampler. With ``seeds``, each job gets a seed of its own.

    ``allowance`` starts as the limits that the provider ``stated``, and narrows with each refusal.
    """

    def __init__(
        self,
        sampler: Any,
        is_local: bool,
        seeds: SeedHandle | None,
        stated: Allowance,
        *,
        is_resumable: bool,
    ):
        self.sampler, self.seeds = sampler, seeds
        self.allowance = stated
        self.service = service_of(sampler)
        # Jobs queue side by side, unless a killed process would take the results of all of them with it.
        self.together = self.service is not None or not (is_local or seeds or is_resumable)

    def run(
        self, job_plans: Sequence[JobPlan], task_pubs: Sequence[TaskPubs], seed: list[int], call: Call
    ) -> Exception | None:
        """Give the tasks all results that can be had, and return the first failure."""
        return _Trip(self, task_pubs, seed, call).run(job_plans)

    def submit(self, pubs: Sequence[Any], shots: int) -> Any:
        """Start one job, whose pubs all have these shots."""
        if is_plain_backend_sampler(self.sampler):
            return run_on_backend(self.sampler, pubs, shots)
        if is_runtime_sampler(self.sampler):
            return run_on_runtime(self.sampler, pubs, shots)
        return self.sampler.run(pubs)


@dataclass(eq=False)
class _PlannedJob:
    """The ``index``-th job of a trip."""

    index: int
    delivery: Delivery
    result: dict[str, Array] | None = None

    @property
    def key(self) -> str:
        """The name of its files in a checkpoint."""
        return str(self.index)


@dataclass(frozen=True, eq=False)
class _SentJob:
    """A real job that is waited for. If ``is_recovered``, an earlier attempt at the call submitted it."""

    planned: _PlannedJob
    submission: Submission
    job: Any
    is_recovered: bool


class _Trip:
    """One round on its way to the sampler and back."""

    def __init__(self, dispatcher: Dispatcher, task_pubs: Sequence[TaskPubs], seed: list[int], call: Call):
        self._dispatcher, self._task_pubs, self._seed, self._call = dispatcher, task_pubs, seed, call
        self._journal = call.journal
        self._waiting: list[_SentJob] = []
        self._failures: list[Exception] = []
        self._lost: set[str] = set()
        self._shortfall: str | None = None

    def run(self, job_plans: Sequence[JobPlan]) -> Exception | None:
        jobs = [self._opened(index, plan) for index, plan in enumerate(job_plans)]
        shortfalls: list[str] = []
        for _ in range(_MOST_PASSES):
            self._shortfall = None
            for planned in jobs:
                if planned.result is None:
                    self._send(planned)
            self._wait()
            self._call.check()
            shortfalls += [self._shortfall] if self._shortfall else []
            is_done = all(planned.result is not None for planned in jobs)
            if is_done or self._failures or len(shortfalls) == _MOST_SHORT_PASSES:
                break
        for planned in jobs:
            self._hand_over(planned)
        if self._failures:
            return self._failures[0]
        if not is_done:
            return BadReply(shortfalls[0] if shortfalls else "The sampler refused jobs of every size tried")
        if shortfalls:
            warnings.warn(
                f"{shortfalls[0]}, so further jobs made up for the missing ones. If the provider discards "
                "shots by their outcome, the values are those of the shots that it keeps.",
                stacklevel=2,
            )
        return None

    def _opened(self, index: int, plan: JobPlan) -> _PlannedJob:
        """A planned job, with whatever the checkpoint has of it."""
        width = max(self._task_pubs[task].width for task, _ in plan.pubs)
        planned = _PlannedJob(index, Delivery(plan, (width + 7) // 8))
        key = planned.key
        if self._journal is None:
            return planned
        if (saved := self._journal.result(key)) is not None:
            planned.result = saved
            self._call.job_ids += [str(saved["job_id"]), *map(str, saved.get("further_job_ids", ()))]
        elif (saved := self._journal.result(f"{key}-part")) is not None:
            planned.delivery.restore(saved)
            self._call.job_ids += planned.delivery.job_ids
        return planned

    def _send(self, planned: _PlannedJob) -> None:
        seeds, allowance = self._dispatcher.seeds, self._dispatcher.allowance
        for submission in planned.delivery.submissions(allowance):
            if self._failures or self._call.stopped.is_set() or allowance != self._dispatcher.allowance:
                return
            rng = np.random.default_rng([*self._seed, planned.index + 1, *submission.label])
            with nullcontext() if seeds is None else seeds.replaced(rng):
                try:
                    self._submit(planned, submission)
                except Exception as error:
                    self._failed(submission, error)
                if not self._dispatcher.together:
                    self._wait()

    def _submit(self, planned: _PlannedJob, submission: Submission) -> None:
        service, call, shots = self._dispatcher.service, self._call, submission.shots
        key, rows_of = "-".join([planned.key, *map(str, submission.label)]), planned.delivery.pubs(submission)
        known = self._journal.job_id(key) if self._journal and service is not None else None
        job = None if known is None or known in self._lost else recovered(service, known)
        is_recovered = job is not None
        if job is None:
            pubs = [pub for task, rows in rows_of for pub in self._task_pubs[task].pubs(rows, shots)]
            job = self._dispatcher.submit(pubs, shots)
            _LOGGER.info("Submitted job %s: %d pubs of %d shots a row.", job.job_id(), len(pubs), shots)
        self._waiting.append(_SentJob(planned, submission, job, is_recovered))
        call.jobs.append(job)
        call.job_ids.append(job.job_id())
        call.charges.append(
            Charge(job.job_id(), shots * len(submission.slots), None if service is None else job, call.price)
        )
        if self._journal is not None:
            self._journal.note_job(key, job.job_id(), shots, rows_of)
        if call.stopped.is_set():
            call.cancel()

    def _wait(self) -> None:
        for sent in self._waiting:
            try:
                self._receive(sent)
            except Exception as error:
                self._failures.append(error)
            self._call.jobs.remove(sent.job)
        self._waiting.clear()

    def _receive(self, sent: _SentJob) -> None:
        planned, submission, delivery = sent.planned, sent.submission, sent.planned.delivery
        try:
            reply = self._reply(sent)
        except Exception as error:
            reply = Reply(error=error)
        if reply.error is not None and sent.is_recovered and not is_passing(reply.error):
            _LOGGER.warning(
                "Job %s has no result any more (%r), and runs again.", sent.job.job_id(), reply.error
            )
            self._lost.add(sent.job.job_id())
            if not reply.blocks:
                self._call.job_ids.remove(sent.job.job_id())
        elif reply.error is not None:
            self._failed(submission, reply.error)
        if not reply.blocks:
            return
        if (fewest := delivery.add(submission, reply, str(sent.job.job_id()))) is not None:
            self._shortfall = f"The sampler gave {fewest} shots where {submission.shots} were asked for"
        if not delivery.missing.any():
            planned.result = delivery.result(np.random.default_rng([*self._seed, 0, planned.index]))
        if self._journal is not None and planned.result is not None:
            self._journal.save_result(planned.key, **planned.result)
        elif self._journal is not None:
            self._journal.save_result(f"{planned.key}-part", **delivery.state())

    def _reply(self, sent: _SentJob) -> Reply:
        if isinstance(sent.job, ProviderJob):
            return sent.job.reply()
        sizes = [
            (len(part), self._task_pubs[task].width)
            for task, rows in sent.planned.delivery.pubs(sent.submission)
            for part in self._task_pubs[task].parts(rows)
        ]
        return read_primitive_result(sent.job.result(), [s[0] for s in sizes], [s[1] for s in sizes])

    def _failed(self, submission: Submission, error: Exception) -> None:
        """Note a failure, unless it shows a limit of the provider, within which the next pass stays."""
        dispatcher, size = self._dispatcher, (submission.shots, len(submission.slots))
        # A job that is fetched by its id must have the size that a new process would give it.
        if dispatcher.service is None and not isinstance(error, BadReply):
            dispatcher.allowance = dispatcher.allowance.after_refusal(error, *size)
        if dispatcher.allowance.allows(*size):
            self._failures.append(error)

    def _hand_over(self, planned: _PlannedJob) -> None:
        if planned.result is None:
            for task, rows, bits in planned.delivery.pieces(np.random.default_rng(self._seed)):
                self._task_pubs[task].receive(rows, bits)
            return
        self._call.extra_shots += int(planned.result["extra_shots"])
        pubs = planned.delivery.plan.pubs
        ends = np.cumsum([len(rows) for _, rows in pubs])
        for (task, rows), bits in zip(pubs, np.split(planned.result["bits"], ends[:-1]), strict=True):
            self._task_pubs[task].receive(rows, bits)
