"""Giving a trip the jobs that a checkpoint has for it, so that none is submitted twice."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..storage.checkpoint.journal import PACKING, Journal
from ..storage.checkpoint.packing import JobPlan, Packing, read_packing, save_packing
from .task_pubs import TaskPubs


def packing_for(
    journal: Journal, tasks: Sequence[TaskPubs], jobs: Sequence[JobPlan], seed: list[int]
) -> Packing:
    """The packing that the journal has for its present trip, or else this one, which is written to it."""
    packing = _stored(journal, tasks) if journal.has(PACKING) else None
    journal.take_over(lambda: [_old_key(journal.trip, index, job, tasks) for index, job in enumerate(jobs)])
    if packing is None:
        packing = Packing(seed, jobs, [task.wiring for task in tasks])
        save_packing(journal, packing)
    return packing


def _stored(journal: Journal, tasks: Sequence[TaskPubs]) -> Packing:
    with journal.opened(PACKING) as (fields, _):
        packing = read_packing(fields)
        shapes = [(len(pubs.task.shots), pubs.width) for pubs in tasks]
        fields.require([own.qubits.shape for own in packing.wirings] == shapes, "tasks", "that of the plan")
    for pubs, wiring in zip(tasks, packing.wirings, strict=True):
        pubs.follow(wiring)
    # A calibration holds only for the qubits that it was taken on.
    if any(pubs.task.values is None for pubs in tasks) and not journal.has_results():
        pairs = zip(tasks, packing.wirings, strict=True)
        if not all(np.array_equal(pubs.wiring.qubits, wiring.qubits) for pubs, wiring in pairs):
            warnings.warn(
                "The unfinished round of this call can no longer run on the qubits that its calibration is "
                f"of, so all of it runs again. The jobs that it had are kept in {journal.set_aside()}.",
                stacklevel=2,
            )
            packing = replace(packing, wirings=[pubs.wiring for pubs in tasks])
            for pubs, wiring in zip(tasks, packing.wirings, strict=True):
                pubs.follow(wiring)
            save_packing(journal, packing)
    return packing


def _old_key(trip: int, index: int, job: JobPlan, tasks: Sequence[TaskPubs]) -> str:
    """The name of a job's files in a checkpoint folder of version 1."""
    digest = hashlib.sha256(str(job.shots).encode())
    for task, rows in job.pubs:
        digest.update(tasks[task].old_identity + rows.astype("<i8").tobytes())
    return f"{trip}-{index}-{digest.hexdigest()[:24]}"
