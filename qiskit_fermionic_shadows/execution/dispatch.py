"""Submitting jobs, waiting for them, and keeping what they give."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from .._base.arrays import Array
from .checkpoint import Checkpoint
from .executor import Call
from .packing import JobPlan
from .programs import REGISTER
from .runtime import recovered, service_of, twirling_fitted, twirling_of
from .seeds import SeedHandle
from .task_pubs import TaskPubs

_LOGGER = logging.getLogger(__name__)


class Dispatcher:
    """Runs a round's jobs on a sampler. With ``seeds``, each job gets a seed of its own."""

    def __init__(self, sampler: Any, is_local: bool, seeds: SeedHandle | None, checkpoint: Checkpoint | None):
        self._sampler, self._seeds, self.checkpoint = sampler, seeds, checkpoint
        self._service = service_of(sampler)
        # Jobs queue side by side, unless a killed process would take the results of all of them with it.
        self._together = self._service is not None or not (is_local or seeds or checkpoint)
        self._round = 0

    def begin(self, call: Call) -> None:
        """Start a call."""
        self._round = 0
        if self.checkpoint is not None:
            self.checkpoint.begin(call)

    def run(
        self, job_plans: Sequence[JobPlan], task_pubs: Sequence[TaskPubs], seed: list[int], call: Call
    ) -> Exception | None:
        """Give the task_pubs all results that can be had, and return the first failure."""
        self._round += 1
        failures: list[Exception] = []
        waiting: list[tuple[str, JobPlan, Any]] = []
        results: dict[JobPlan, dict[str, Array]] = {}

        def wait() -> None:
            for key, job_plan, job in waiting:
                try:
                    results[job_plan] = _read(job, job_plan, np.random.default_rng(seed))
                    if self.checkpoint is not None:
                        self.checkpoint.save_result(key, **results[job_plan])
                except Exception as error:
                    failures.append(error)
                call.jobs.remove(job)
            waiting.clear()

        for index, job_plan in enumerate(job_plans):
            key = self._key(index, job_plan, task_pubs)
            if self.checkpoint is not None and (saved := self.checkpoint.result(key)) is not None:
                results[job_plan] = saved
                call.job_ids.append(str(saved["job_id"]))
            elif not failures and not call.stopped.is_set():
                rng = np.random.default_rng([*seed, index + 1])
                with nullcontext() if self._seeds is None else self._seeds.replaced(rng):
                    try:
                        self._submit(key, job_plan, task_pubs, call, waiting)
                    except Exception as error:
                        failures.append(error)
                    if not self._together:
                        wait()
        wait()
        call.check()
        for job_plan in filter(results.__contains__, job_plans):
            call.extra_shots += int(results[job_plan]["extra_shots"])
            ends = np.cumsum([len(rows) for _, rows in job_plan.pubs])
            for (task, rows), bits in zip(
                job_plan.pubs, np.split(results[job_plan]["bits"], ends[:-1]), strict=True
            ):
                task_pubs[task].receive(rows, bits)
        return failures[0] if failures else None

    def _key(self, index: int, job_plan: JobPlan, task_pubs: Sequence[TaskPubs]) -> str:
        if self.checkpoint is None:
            return ""
        digest = hashlib.sha256(str(job_plan.shots).encode())
        for task, rows in job_plan.pubs:
            digest.update(task_pubs[task].identity + rows.astype("<i8").tobytes())
        return f"{self._round}-{index}-{digest.hexdigest()[:24]}"

    def _submit(
        self, key: str, job_plan: JobPlan, task_pubs: Sequence[TaskPubs], call: Call, waiting: list[Any]
    ) -> None:
        known = self.checkpoint.job_id(key) if self.checkpoint and self._service is not None else None
        job = None if known is None else recovered(self._service, known)
        if job is None:
            pubs = [task_pubs[task].pub(rows, job_plan.shots) for task, rows in job_plan.pubs]
            with twirling_fitted(twirling_of(self._sampler), job_plan.shots):
                job = self._sampler.run(pubs)
            _LOGGER.info(
                "Submitted job %s: %d pubs of %d shots a row.", job.job_id(), len(pubs), job_plan.shots
            )
        waiting.append((key, job_plan, job))
        call.jobs.append(job)
        call.job_ids.append(job.job_id())
        if self.checkpoint is not None:
            self.checkpoint.note_job(key, job.job_id(), job_plan.shots, job_plan.pubs)
        if call.stopped.is_set():
            call.cancel()


def _read(job: Any, job_plan: JobPlan, rng: np.random.Generator) -> dict[str, Array]:
    """A job's bits with shape (rows, shots, bytes), lowest byte first, and padded to the widest pub's."""
    results, parts, extra = job.result(), [], 0
    for (_, rows), result in zip(job_plan.pubs, results, strict=True):
        array = result.data[REGISTER].array
        bits = array.reshape(len(rows), -1, array.shape[-1])[:, :, ::-1]
        if bits.shape[1] < job_plan.shots:
            raise RuntimeError(
                f"The sampler gave {bits.shape[1]} shots where {job_plan.shots} were asked for"
            )
        if bits.shape[1] > job_plan.shots:
            extra += len(rows) * (bits.shape[1] - job_plan.shots)
            bits = bits[:, rng.choice(bits.shape[1], job_plan.shots, replace=False)]
        parts.append(bits)
    size = max(bits.shape[2] for bits in parts)
    padded = np.concatenate([np.pad(bits, ((0, 0), (0, 0), (0, size - bits.shape[2]))) for bits in parts])
    return {"bits": padded, "extra_shots": np.array(extra), "job_id": np.array(str(job.job_id()))}
