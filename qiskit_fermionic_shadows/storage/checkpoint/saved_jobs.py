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
from .checkpoint import MARK, stored_version
from .data_folder import data_folder
from .files import read_arrays, read_json, reading
from .job_plans import JobPlan, read_packing
from .journal import PACKING, id_of_note, job_notes, opened_fields
from .old_versions import beside_version_1, has_version_1

# The name of a job's files in version 1: its submission, its place in that, and a digest of its circuits.
_JOB_OF_VERSION_1 = re.compile(r"(\d+)-(\d+)-[0-9a-f]{24}")


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedJob:
    """One job in a checkpoint folder.

    Attributes:
        call: The folder of the ``run()`` or ``collect()`` that it belongs to.
        trip: Which of that call's submissions it was part of, counted from 1.
        job_id: The provider's id of the job.
        further_job_ids: Those of any jobs that made up for shots that it did not deliver.
        circuits: For each circuit of the job, its task within the submission and its place within that task.
            A circuit that ran several times has a row for each.
        bits: Zeros and ones with shape (circuits, shots, bits), as the device measured them, or None if no
            result had arrived. The flips of a twirled measurement are undone.
            Classical bit j is at place j, and zeros fill the last axis up to a multiple
            of 8. Of a job that delivered only some of its shots, each has a row of its own.
    """

    call: Path
    trip: int
    job_id: str
    further_job_ids: tuple[str, ...]
    circuits: Array
    bits: Array | None


def read_checkpoint(folder: str | PathLike[str] | None = None) -> list[SavedJob]:
    """Every job in a checkpoint folder, with its id and its bits. The folder is not changed.

    To get estimates, repeat the call with ``checkpoint=folder``. This function is for shots that would
    otherwise be out of reach, such as those of a call that an earlier release left unfinished.

    Args:
        folder: What was passed as ``checkpoint=``, to this release or an earlier one. None is the
            user's data folder, which keeps the jobs of paid devices where no folder was named.

    Returns:
        The jobs call by call, each call's in the order in which they were planned.
    """
    if folder is None:
        return [
            job
            for path in sorted(data_folder().glob(f"checkpoints/*/{MARK}"))
            for job in _of_folder(path.parent)
        ]
    given = Path(folder).expanduser().absolute()
    is_marked = stored_version(given) is not None
    if not is_marked and not has_version_1(given):
        raise ValueError(f"{given} is no checkpoint. Pass the folder that the estimator had as checkpoint=.")
    jobs = [job for call in sorted(given.glob("calls/*/")) for job in _of_version_1(call)]
    copied = {(job.job_id, job.trip, job.circuits.tobytes()): place for place, job in enumerate(jobs)}
    for job in _of_folder(given if is_marked else beside_version_1(given)):
        # A call that was resumed from version 1 has a copy of each of its jobs, and their later results.
        place = copied.get((job.job_id, job.trip, job.circuits.tobytes()))
        if place is None:
            jobs.append(job)
        elif jobs[place].bits is None:
            jobs[place] = job
    return jobs


def _of_folder(folder: Path) -> list[SavedJob]:
    """The jobs of version 2 and later."""
    stored_version(folder)
    packings = folder.glob(f"requests/*/*/trip-*/{PACKING}")
    packings_in_order = sorted(packings, key=lambda path: (path.parents[1], _number(path)))
    return [job for path in packings_in_order for job in _of_submission(path)]


def _number(packing: Path) -> int:
    return int(packing.parent.name.split("-")[1])


def _of_version_1(call: Path) -> Iterator[SavedJob]:
    keys = {path.stem: match for path in call.iterdir() if (match := _JOB_OF_VERSION_1.fullmatch(path.stem))}
    for key in sorted(keys, key=lambda key: (int(keys[key][1]), int(keys[key][2]), key)):
        plan, notes = JobPlan(0, []), []
        if (path := call / f"{key}.json").exists():
            fields, notes = read_json(path), [path]
            with reading(path):
                plan = JobPlan(
                    fields["shots"], [(pub["task"], np.array(pub["settings"])) for pub in fields["pubs"]]
                )
        yield _job(call, int(keys[key][1]), call / key, plan, notes)


def _of_submission(path: Path) -> Iterator[SavedJob]:
    with opened_fields(path) as (fields, _):
        packing = read_packing(fields)
    notes = defaultdict(list)
    for note in job_notes(path.parent):
        notes[re.split(r"[-.]", note.name)[0]].append(note)
    for index, plan in enumerate(packing.jobs):
        if notes[key := str(index)] or path.with_name(f"{key}.npz").exists():
            first_note_first = sorted(notes[key], key=lambda note: note.name.split(".")[0] != key)
            yield _job(path.parents[1], _number(path), path.with_name(key), plan, first_note_first)


def _job(call: Path, submission: int, stem: Path, plan: JobPlan, notes: list[Path]) -> SavedJob:
    """The job whose result is ``stem`` with a suffix, and whose attempts have these notes."""
    ids = [id_of_note(note) for note in notes]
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
        call=call, trip=submission, job_id=first, further_job_ids=tuple(others), circuits=circuits, bits=bits
    )
