"""How the circuits of a submission were packed into jobs, and on which qubits they are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array, offsets_of
from ..fields import ArrayTable, Fields
from .journal import PACKING, Journal


@dataclass(frozen=True, eq=False)
class JobPlan:
    """One job. Each of its ``pubs`` is a task's index, and the setting of each row of ``shots`` shots."""

    shots: int
    pubs: list[tuple[int, Array]]

    @property
    def executions(self) -> int:
        return self.shots * sum(len(rows) for _, rows in self.pubs)


@dataclass(frozen=True, eq=False)
class Wiring:
    """How one task's circuits meet the device.

    Attributes:
        qubits: Bit j of circuit m is read on the device's qubit ``qubits[m, j]``.
        template: If the circuits run as one template: its quarter turns for each, and for each of their bits
            the classical bit that holds it.
        is_padded: Whether its measurement is twirled, by flips that the packing's seed decides.
    """

    qubits: Array
    template: tuple[Array, Array] | None
    is_padded: bool = False


@dataclass(frozen=True, eq=False)
class Packing:
    """The ``jobs`` of a submission, the wiring of each task, and the ``seed`` of all that is random."""

    seed: list[int]
    jobs: Sequence[JobPlan]
    wirings: Sequence[Wiring]


def save_packing(journal: Journal, packing: Packing) -> None:
    """Write the packing of the present submission."""
    table = ArrayTable()
    jobs = [
        {
            "shots": job.shots,
            "tasks": table.add(np.array([task for task, _ in job.pubs]), np.int64),
            "offsets": table.add(offsets_of(np.array([len(rows) for _, rows in job.pubs]))),
            "circuits": table.add(np.concatenate([rows for _, rows in job.pubs]), np.int64),
        }
        for job in packing.jobs
    ]
    tasks = [
        {
            "qubits": table.add(wiring.qubits, np.int64),
            "turns": wiring.template and table.add(wiring.template[0], np.int8),
            "bits": wiring.template and table.add(wiring.template[1], np.int64),
            "padded": wiring.is_padded,
        }
        for wiring in packing.wirings
    ]
    journal.save(PACKING, {"seed": packing.seed, "jobs": jobs, "tasks": tasks}, table)


def read_packing(fields: Fields) -> Packing:
    """The inverse of `save_packing`."""
    wirings = []
    for task in fields.children("tasks"):
        qubits, template = task.array("qubits", np.int64, (None, None)), None
        if task.has("turns"):
            template = (
                task.array("turns", np.int8, (len(qubits), None)),
                task.array("bits", np.int64, qubits.shape),
            )
        wirings.append(Wiring(qubits, template, "padded" in task.names() and task.value("padded", bool)))
    jobs = []
    for job in fields.children("jobs"):
        tasks = job.array("tasks", np.int64, (None,)).tolist()
        offsets = job.offsets("offsets", len(tasks), least_step=1)
        pubs = list(
            zip(tasks, np.split(job.array("circuits", np.int64, (offsets[-1],)), offsets[1:-1]), strict=True)
        )
        fits = all(
            0 <= t < len(wirings) and 0 <= rows.min() <= rows.max() < len(wirings[t].qubits)
            for t, rows in pubs
        )
        job.require(fits, "circuits", "made of the tasks' circuits")
        jobs.append(JobPlan(job.count("shots"), pubs))
    return Packing(fields.value("seed", list), jobs, wirings)
