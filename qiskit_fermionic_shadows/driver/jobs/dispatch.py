"""Sending the jobs of one submission, waiting for them, and keeping what they give."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ..._base.progress import stage
from ..._base.warning_kinds import AccuracyWarning
from ...data.budget import Headroom
from ...devices.executor import Call
from ...devices.job_executor import JobExecutor
from ...devices.jobs import Job, JobUsage
from ...devices.replies import BadReply, Reply
from ...storage.checkpoint.job_plans import JobPlan
from ...storage.checkpoint.journal import Journal
from .delivery import Delivery, JobRequest
from .task_pubs import TaskPubs
from .twirled_rows import Place

_LOGGER = logging.getLogger(__name__)
# A submission is given up after this many passes that left shots missing, as each costs money.
_MOST_PASSES = 6


@dataclass(eq=False)
class _PlannedJob:
    """The ``index``-th job of a submission."""

    index: int
    delivery: Delivery
    result: dict[str, Array] | None = None


@dataclass(frozen=True, eq=False)
class _SentJob:
    """A real job that is waited for. If ``is_fetched``, an earlier attempt at the call submitted it."""

    planned: _PlannedJob
    request: JobRequest
    job: Job
    is_fetched: bool


class Dispatcher:
    """One submission on its way to the device and back. ``seed`` decides all that is random in that."""

    def __init__(
        self,
        executor: JobExecutor,
        call: Call,
        journal: Journal | None,
        task_pubs: Sequence[TaskPubs],
        seed: list[int],
        headroom: Headroom,
    ):
        self._executor, self._call, self._journal = executor, call, journal
        self._task_pubs, self._seed, self._headroom = task_pubs, seed, headroom
        # Jobs queue side by side, unless a killed process would take the results of all of them with it, and
        # the user has shown by naming a checkpoint that this is worse than waiting.
        is_named = journal is not None and journal.is_named
        self._queues_jobs = executor.can_fetch or (executor.is_paid and not is_named)
        self._waiting: list[_SentJob] = []
        self._failures: list[Exception] = []
        self._shortfalls: list[str] = []
        self._lost: set[str] = set()
        #: The shots that arrived beyond those of the jobs' plans.
        self.extra_shots = 0

    def run(self, job_plans: Sequence[JobPlan]) -> Exception | None:
        """Give the tasks all results that can be had, and return the first failure."""
        jobs = [self._opened(index, plan) for index, plan in enumerate(job_plans)]
        for _ in range(_MOST_PASSES):
            requests = [
                (planned, request)
                for planned in jobs
                if planned.result is None
                for request in planned.delivery.requests(self._executor.limits)
            ]
            if not requests or self._failures:
                break
            self._send_all(requests)
            self._call.check()
        for planned in jobs:
            self._hand_over(planned)
        if self._failures:
            return self._failures[0]
        if any(planned.result is None for planned in jobs):
            return BadReply(self._shortfalls[0])
        if self._shortfalls:
            warnings.warn(
                f"{self._shortfalls[0]}, so further jobs made up for the missing ones. If the provider "
                "discards shots by their outcome, the values are those of the shots that it keeps.",
                AccuracyWarning,
                stacklevel=2,
            )
        return None

    def _opened(self, index: int, plan: JobPlan) -> _PlannedJob:
        """A planned job, with whatever the journal has of it."""
        width = max(self._task_pubs[task].width for task, _ in plan.pubs)
        planned = _PlannedJob(index, Delivery(plan, (width + 7) // 8))
        if self._journal is None:
            return planned
        if (saved := self._journal.result(str(index))) is not None:
            planned.result = saved
            self._call.job_ids += [str(saved["job_id"]), *map(str, saved.get("further_job_ids", ()))]
        elif (saved := self._journal.result(f"{index}-part")) is not None:
            planned.delivery.restore(saved)
            self._call.job_ids += planned.delivery.job_ids
        return planned

    def _send_all(self, requests: Sequence[tuple[_PlannedJob, JobRequest]]) -> None:
        seconds = [self._headroom.price.seconds(request.executions) for _, request in requests]
        for (planned, request), estimated in zip(requests, seconds, strict=True):
            if self._failures or self._call.stopped.is_set():
                break
            try:
                self._send(planned, request, self._headroom.seconds * estimated / sum(seconds))
            except Exception as error:
                self._failures.append(error)
            if not self._queues_jobs:
                self._wait()
        self._wait()

    def _send(self, planned: _PlannedJob, request: JobRequest, most_seconds: float) -> None:
        """Submit a job, or fetch it if it was submitted before."""
        executor, call, journal = self._executor, self._call, self._journal
        key, parts = "-".join(map(str, [planned.index, *request.label])), planned.delivery.pubs(request)
        pubs = [
            pub
            for position, (task, rows) in parts.items()
            for pub in self._task_pubs[task].pubs(
                rows, request.shots, Place(planned.index, position, request.label)
            )
        ]
        known = journal.job_id(key) if journal is not None and executor.can_fetch else None
        job = None if known is None or known in self._lost else executor.fetch(known, pubs)
        is_fetched = job is not None
        if job is None:
            if journal is not None:
                journal.announce_job(key, request.shots, list(parts.values()))
            rng = np.random.default_rng([*self._seed, planned.index + 1, *request.label])
            job = executor.submit(pubs, rng, most_seconds)
            if journal is not None:
                journal.note_job(key, job.id)
            _LOGGER.info("Submitted job %s: %d pubs of %d shots a row.", job.id, len(pubs), request.shots)
        self._waiting.append(_SentJob(planned, request, job, is_fetched))
        call.waiting.append(job)
        call.job_ids.append(job.id)
        estimated = self._headroom.price.seconds(request.executions)
        call.usages.append(
            JobUsage(job.id, request.executions, *((job, estimated) if job.is_metered else ()))
        )
        if call.stopped.is_set():
            call.cancel()

    def _wait(self) -> None:
        for sent in self._waiting:
            try:
                self._receive(sent)
            except Exception as error:
                self._failures.append(error)
            self._call.waiting.remove(sent.job)
        self._waiting.clear()

    def _receive(self, sent: _SentJob) -> None:
        planned, request, delivery = sent.planned, sent.request, sent.planned.delivery
        try:
            with stage(f"waiting for job {sent.job.id}"):
                reply = sent.job.read()
        except Exception as error:
            reply = Reply(error=error)
        if sent.is_fetched and isinstance(reply.error, BadReply):
            _LOGGER.warning("Job %s has no result any more (%r), and runs again.", sent.job.id, reply.error)
            self._lost.add(sent.job.id)
            if not reply.blocks:
                self._call.job_ids.remove(sent.job.id)
        elif reply.error is not None:
            self._failures.append(reply.error)
        if not reply.blocks:
            return
        reply = self._flipped_back(sent, reply)
        if (fewest := delivery.add(request, reply, sent.job.id)) is not None:
            self._shortfalls.append(f"The sampler gave {fewest} shots where {request.shots} were asked for")
        if not delivery.missing.any():
            planned.result = delivery.result(np.random.default_rng([*self._seed, 0, planned.index]))
        if self._journal is not None:
            key = str(planned.index) if planned.result else f"{planned.index}-part"
            arrays = planned.result or delivery.state()
            self._journal.save_result(key, arrays, can_be_fetched=self._executor.can_fetch)

    def _flipped_back(self, sent: _SentJob, reply: Reply) -> Reply:
        """The reply without the flips of twirled measurements, so that nothing that is kept has them."""
        planned, request = sent.planned, sent.request
        parts = [
            self._task_pubs[task].flips(len(rows), Place(planned.index, position, request.label))
            for position, (task, rows) in planned.delivery.pubs(request).items()
        ]
        if not any(part.size for part in parts):
            return reply
        size = max([part.shape[1] for part in parts] + [bits.shape[2] for _, bits in reply.blocks])
        flips = np.concatenate([np.pad(part, ((0, 0), (0, size - part.shape[1]))) for part in parts])
        blocks = [
            (start, bits ^ flips[start : start + len(bits), None, : bits.shape[2]])
            for start, bits in reply.blocks
        ]
        return replace(reply, blocks=blocks)

    def _hand_over(self, planned: _PlannedJob) -> None:
        pubs = planned.delivery.plan.pubs
        if planned.result is None:
            for position, rows, bits in planned.delivery.pieces(np.random.default_rng(self._seed)):
                self._task_pubs[pubs[position][0]].receive(rows, bits, Place(planned.index, position))
            return
        self.extra_shots += int(planned.result["extra_shots"])
        ends = np.cumsum([len(rows) for _, rows in pubs])
        for position, bits in enumerate(np.split(planned.result["bits"], ends[:-1])):
            task, rows = pubs[position]
            self._task_pubs[task].receive(rows, bits, Place(planned.index, position))
