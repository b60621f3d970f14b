"""The raw contents of a checkpoint folder of any version."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from ..._base.arrays import Array
from . import version_1
from .files import read_arrays, read_json, reading
from .folder import check_version, writable_twin
from .journal import PACKING, opened_fields
from .packing import JobPlan, read_packing


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedJob:
    """One job in a checkpoint folder.

    Attributes:
        call: The folder of the ``run()`` or ``collect()`` that it belongs to.
        trip: Which of that call's trips to the device it was part of, counted from 1.
        job_id: The provider's id of the job.
        further_job_ids: Those of any jobs that made up for shots that it did not deliver.
        circuits: For each circuit of the job, its task within the trip and its place within that task. A
            circuit that ran several times has a row for each.
        bits: Zeros and ones with shape (circuits, shots, bits), as the device measured them, or None if no
            result had arrived. Classical bit j is at place j, and zeros fill the last axis up to a multiple
            of 8. Of a job that delivered only some of its shots, each has a row of its own.
    """

    call: Path
    trip: int
    job_id: str
    further_job_ids: tuple[str, ...]
    circuits: Array
    bits: Array | None


def read_checkpoint(folder: str | PathLike[str]) -> list[SavedJob]:
    """Every job in a checkpoint folder, with its id and its bits. The folder is not changed.

    To get estimates, repeat the call with ``checkpoint=folder``. This function is for shots that would
    otherwise be out of reach, such as those of a call that an earlier release left unfinished.

    Args:
        folder: What was passed as ``checkpoint=``, to this release or an earlier one.

    Returns:
        The jobs call by call, each call's in the order in which they were planned.
    """
    given = Path(folder).expanduser().absolute()
    check_version(twin := writable_twin(given))
    if not version_1.is_version_1(given) and not (twin / "checkpoint.json").exists():
        raise ValueError(f"{given} is no checkpoint. Pass the folder that the estimator had as checkpoint=.")
    jobs = [job for call in sorted(given.glob("calls/*/")) for job in _of_version_1(call)]
    trips = sorted(
        twin.glob(f"requests/*/*/trip-*/{PACKING}"), key=lambda path: (path.parents[1], _number(path))
    )
    copied = {(job.job_id, job.trip, job.circuits.tobytes()): place for place, job in enumerate(jobs)}
    for job in (job for path in trips for job in _of_trip(path)):
        # A call that was resumed from version 1 has a copy of each of its jobs, and their later results.
        place = copied.get((job.job_id, job.trip, job.circuits.tobytes()))
        if place is None:
            jobs.append(job)
        elif jobs[place].bits is None:
            jobs[place] = job
    return jobs


def _number(packing: Path) -> int:
    return int(packing.parent.name.split("-")[1])


def _of_version_1(call: Path) -> Iterator[SavedJob]:
    keys = {path.stem: match for path in call.iterdir() if (match := version_1.JOB_NAME.fullmatch(path.stem))}
    for key in sorted(keys, key=lambda key: (int(keys[key][1]), int(keys[key][2]), key)):
        plan, notes = JobPlan(0, []), []
        if (path := call / f"{key}.json").exists():
            fields, notes = read_json(path), [path]
            with reading(path):
                plan = JobPlan(
                    fields["shots"], [(pub["task"], np.array(pub["settings"])) for pub in fields["pubs"]]
                )
        yield _job(call, int(keys[key][1]), call / key, plan, notes)


def _of_trip(path: Path) -> Iterator[SavedJob]:
    with opened_fields(path) as (fields, _):
        packing = read_packing(fields)
    notes = defaultdict(list)
    for note in sorted(path.parent.glob("*.json")):
        notes[re.split(r"[-.]", note.name)[0]].append(note)
    for index, plan in enumerate(packing.jobs):
        if notes[key := str(index)] or path.with_name(f"{key}.npz").exists():
            own = sorted(notes[key], key=lambda note: note.stem != key)
            yield _job(path.parents[1], _number(path), path.with_name(key), plan, own)


def _job(call: Path, trip: int, stem: Path, plan: JobPlan, notes: list[Path]) -> SavedJob:
    """The job whose result is ``stem`` with a suffix, and whose submissions have these notes."""
    ids = [str(read_json(note).get("id")) for note in notes]
    circuits = np.array([(task, row) for task, rows in plan.pubs for row in rows], dtype=np.int64).reshape(
        -1, 2
    )
    bits, whole, part = None, stem.with_name(f"{stem.name}.npz"), stem.with_name(f"{stem.name}-part.npz")
    if whole.exists():
        arrays = read_arrays(whole)
        with reading(whole):
            ids = [str(arrays["job_id"]), *map(str, arrays.get("further_job_ids", ())), *ids]
            bits = np.unpackbits(arrays["bits"], axis=2, bitorder="little")
    elif part.exists():
        arrays = read_arrays(part)
        with reading(part):
            slots = np.array([(task, row) for task, rows in plan.pubs for row in np.unique(rows)])
            circuits, bits = (
                slots[arrays["slots"]],
                np.unpackbits(arrays["bits"], axis=1, bitorder="little")[:, None],
            )
    first, *others = dict.fromkeys(ids)
    return SavedJob(
        call=call, trip=trip, job_id=first, further_job_ids=tuple(others), circuits=circuits, bits=bits
    )
