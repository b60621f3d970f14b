"""One call's folder in a checkpoint: for each trip to the device, what was planned and what came back."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..archive import Archive, open_archive
from ..fields import ArrayTable, Fields
from .files import archive_bytes, json_bytes, read_arrays, reading, write_file
from .version_1 import OldCall

#: The files of a trip that say what its rounds and circuits are, and how those were packed into jobs.
PLAN, PACKING = "plan", "packing"
# What the file "finished" holds if `max_shots` ended the call short of its precision.
_CUT_SHORT = b"max_shots"


class Journal:
    """Reads and writes the files of one call, a trip at a time.

    Args:
        folder: The call's folder.
        header: The contents of its ``call.json``.
        prepare: Makes the checkpoint ready for a first file, or raises a ``ValueError``.
        old: The same call in a folder of version 1. It is then replayed, and nothing is written until a job
            has to be submitted or waited for.
    """

    def __init__(
        self, folder: Path, header: dict[str, Any], prepare: Callable[[], None], old: OldCall | None
    ):
        self._folder, self._header, self._prepare, self._old = folder, header, prepare, old
        self._end = folder / "finished"
        self._had_ended = self._end.exists()
        #: Whether it needs no further round. One that its cap ended goes on, if a higher cap allows.
        self.is_finished = self._had_ended and self._end.read_bytes() != _CUT_SHORT
        #: Whether the cap has ended this attempt.
        self.is_cut_short = False
        #: Whether the call is planned again from the seed of a folder of version 1.
        self.is_replay = old is not None
        #: Whether some of its shots were read, and not run.
        self.has_reused = False
        self.trip = 0
        self._held: dict[Path, bytes] | None = {}
        if old is None and not self.is_finished:
            self._start_writing()

    @property
    def was_finished(self) -> bool:
        """Whether the call had finished before, in a folder of either version."""
        return self._had_ended or (self._old is not None and self._old.is_finished)

    def first_stream(self) -> np.random.Generator:
        """The random stream of the call's first attempt."""
        return np.random.default_rng(self._header["seed"])

    def own_stream(self, first: np.random.Generator) -> np.random.Generator:
        """The stream of this attempt. The first one's would draw its settings and shots again."""
        attempt = self._header["attempt"]
        return np.random.default_rng([*self._header["seed"], attempt]) if attempt else first

    def finish(self) -> None:
        if self._held is None:
            write_file(self._end, _CUT_SHORT if self.is_cut_short else b"")

    def _start_writing(self) -> None:
        self._prepare()
        for path, data in (self._held or {}).items():
            write_file(path, data)
        # Last, so that a call whose copy from version 1 was cut short is copied again.
        write_file(self._folder / "call.json", json_bytes(self._header))
        self._held = None

    def _path(self, name: str, ahead: int = 0) -> Path:
        return self._folder / f"trip-{self.trip + ahead}" / name

    def _write(self, name: str, data: bytes) -> None:
        if self._held is None:
            write_file(self._path(name), data)
        else:
            self._held[self._path(name)] = data

    def _read(self, name: str) -> bytes | None:
        path = self._path(name)
        if self.is_replay and self._held is not None:
            return self._held.get(path)
        return path.read_bytes() if path.exists() else None

    def has(self, name: str, ahead: int = 0) -> bool:
        """Whether an earlier attempt wrote this file of the present trip, or of a later one."""
        return not self.is_replay and self._path(name, ahead).exists()

    @contextmanager
    def opened(self, name: str, ahead: int = 0) -> Iterator[tuple[Fields, Archive]]:
        """The header and the arrays of what `save` wrote."""
        with opened_fields(self._path(name, ahead)) as both:
            yield both

    def save(self, name: str, fields: Mapping[str, Any], table: ArrayTable) -> None:
        """Write a file of the present trip."""
        if self._had_ended and not self.is_finished:
            self._had_ended = False
            self._end.unlink(missing_ok=True)
        self._write(
            name, archive_bytes({"header": np.frombuffer(json_bytes(fields), np.uint8), **table.arrays})
        )

    def take_over(self, old_keys: Callable[[], Sequence[str]]) -> None:
        """In a replay, copy the jobs of the present trip, whose keys in version 1 are given."""
        if self._held is None:
            return
        if self._old is not None:
            files = self._old.files_of(self.trip, keys := old_keys())
            for name, data in files.items():
                self._write(name, data)
            if not all(f"{index}.npz" in files for index in range(len(keys))):
                self._start_writing()
        elif not self.has_results():
            # The results of a finished call were deleted.
            self._start_writing()

    def has_results(self) -> bool:
        """Whether every job of the present trip has been read before, so that it costs no shot."""
        if not self.has(PACKING):
            return False
        with self.opened(PACKING) as (fields, _):
            return all(self.has(f"{index}.npz") for index in range(len(fields.children("jobs"))))

    def set_aside(self) -> Path:
        """Keep the present trip's jobs under another name, so that its circuits are all run again."""
        trip = self._path(PLAN).parent
        aside = trip.with_name(f"{trip.name}-aside-{self._header['attempt']}")
        aside.mkdir(exist_ok=True)
        # The packing goes last: jobs that were left behind must not pass for those of a new one.
        for path in sorted(trip.iterdir(), key=lambda path: path.name == PACKING):
            if path.name != PLAN:
                path.replace(aside / path.name)
        return aside

    def note_job(self, key: str, job_id: str, shots: int, pubs: Sequence[tuple[int, Array]]) -> None:
        """Record a job that was submitted, with the task and the settings of each of its pubs."""
        plan = [{"task": task, "settings": rows.tolist()} for task, rows in pubs]
        self._write(f"{key}.json", json_bytes({"id": job_id, "shots": shots, "pubs": plan}))

    def job_id(self, key: str) -> str | None:
        """The id under which this job was last submitted."""
        with reading(self._path(name := f"{key}.json")):
            return None if (data := self._read(name)) is None else str(json.loads(data)["id"])

    def save_result(self, key: str, **arrays: Array) -> None:
        self._write(f"{key}.npz", archive_bytes(arrays))

    def result(self, key: str) -> dict[str, Array] | None:
        if (data := self._read(name := f"{key}.npz")) is None:
            return None
        self.has_reused = True
        return read_arrays(self._path(name), data)


@contextmanager
def opened_fields(path: Path) -> Iterator[tuple[Fields, Archive]]:
    """The header and the arrays of a `PLAN` or a `PACKING`."""
    with open_archive(path) as archive:
        text = archive.read("header").tobytes()
        with reading(path):
            header = json.loads(text)
        yield Fields.of(header, archive), archive
