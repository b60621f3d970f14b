"""One call's folder in a checkpoint: for each submission, what was planned and what came back."""

from __future__ import annotations

import io
import json
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from qiskit import QuantumCircuit, qpy

from ..._base.arrays import Array
from ..._base.warning_kinds import CheckpointWarning
from ..archive import Archive, open_archive
from ..fields import ArrayTable, Fields
from .files import archive_bytes, digest, json_bytes, read_arrays, read_json, reading, write_file

#: The file that says which call a folder is of.
HEADER = "call.json"
#: The file that says that the call has ended.
FINISHED = "finished"
#: The file of a submission that says what its rounds and circuits are.
PLAN = "plan"
#: The file that says how those were packed into jobs.
PACKING = "packing"
#: The result that holds all outcomes of a submission that was simulated directly, and so has no jobs.
SIMULATED = "simulated"
#: What stands between a job's key and its id, in the name of a note that a full disk kept from being written.
ID_IN_NAME = ".id-"
# What the file FINISHED holds if a cap ended the call short of its precision.
_CUT_SHORT = b"max_shots"


class Journal:
    """Reads and writes the files of one call, a submission at a time.

    No job is sent before it is written down, and nothing that is written after a job was sent can fail the
    call.

    Args:
        folder: The call's folder. If a job of it has been sent, the call is resumed.
        header: The header of a call that is new.
        is_named: Whether the user chose the checkpoint's folder.

    Attributes:
        header: The stored header, if there is one.
        submission: The number of the present submission, counted from 1.
        was_finished: Whether it had ended before.
        is_finished: Whether it needs no further round. One that its cap ended goes on, if a higher cap
            allows.
        is_cut_short: Whether the cap has ended this attempt.
        has_reused: Whether some of its shots were read, and not run.
        lacks_bits: Whether the bits of a job could not be written.
    """

    def __init__(self, folder: Path, header: dict[str, Any], *, is_named: bool):
        self.is_named = is_named
        self.folder, self.header = folder, header
        _drop_unsent_submission(folder)
        if (folder / HEADER).exists() and any(folder.glob("trip-*")):
            self.header = stored = read_json(folder / HEADER)
            with reading(folder / HEADER):
                stored.update(seed=list(map(int, stored["seed"])), attempt=int(stored["attempt"]) + 1)
        self.was_finished = (folder / FINISHED).exists()
        self.is_finished = self.was_finished and (folder / FINISHED).read_bytes() != _CUT_SHORT
        self.is_cut_short = self.has_reused = self.lacks_bits = self._is_given_up = False
        self.submission = 0
        if not self.is_finished:
            self._write(folder / HEADER, json_bytes(self.header))

    @property
    def is_version_2(self) -> bool:
        """Whether the call was begun in version 2 of the format."""
        return "systems" not in self.header

    def first_stream(self) -> np.random.Generator:
        """The random stream of the call's first attempt."""
        return np.random.default_rng(self.header["seed"])

    def stream_of_attempt(self, first: np.random.Generator) -> np.random.Generator:
        """The stream of this attempt. The first one's would draw its settings and shots again."""
        attempt = self.header["attempt"]
        return np.random.default_rng([*self.header["seed"], attempt]) if attempt else first

    def finish(self) -> None:
        """Mark the call as ended. One that cannot be marked is found to be complete when it is resumed."""
        if not self.is_finished:
            with suppress(OSError):
                self._write(self.folder / FINISHED, _CUT_SHORT if self.is_cut_short else b"")

    def _path(self, name: str, ahead: int = 0) -> Path:
        return self.folder / f"trip-{self.submission + ahead}" / name

    def _write(self, path: Path, data: bytes) -> None:
        try:
            if not self._is_given_up:
                write_file(path, data)
        except OSError as error:
            raise OSError(
                f"{path} cannot be written ({error}). No job is sent that could not be found again. Make "
                "room and repeat the call, which pays for no job twice."
            ) from error

    def has(self, name: str, ahead: int = 0) -> bool:
        """Whether this file of the present submission, or of a later one, has been written."""
        return self._path(name, ahead).exists()

    @contextmanager
    def opened(self, name: str, ahead: int = 0) -> Iterator[tuple[Fields, Archive]]:
        """The header and the arrays of what `save` wrote."""
        with opened_fields(self._path(name, ahead)) as both:
            yield both

    def save(self, name: str, fields: Mapping[str, Any], table: ArrayTable) -> None:
        """Write a file of the present submission."""
        if self.was_finished and not self.is_finished:
            self.was_finished = False
            (self.folder / FINISHED).unlink(missing_ok=True)
        header = np.frombuffer(json_bytes(fields), np.uint8)
        self._write(self._path(name), archive_bytes({"header": header, **table.arrays}))

    def has_results(self) -> bool:
        """Whether every job of the present submission has been read before, so that it costs no shot."""
        if not self.has(PACKING):
            return self.has(f"{SIMULATED}.npz")
        with self.opened(PACKING) as (fields, _):
            return all(self.has(f"{index}.npz") for index in range(len(fields.children("jobs"))))

    def set_aside(self) -> Path:
        """Keep the present submission's jobs under another name, so that its circuits are all run again."""
        present = self._path(PLAN).parent
        aside = present.with_name(f"{present.name}-aside-{self.header['attempt']}")
        aside.mkdir(exist_ok=True)
        # The packing goes last: jobs that were left behind must not pass for those of a new one.
        for path in sorted(present.iterdir(), key=lambda path: path.name == PACKING):
            if path.name != PLAN:
                path.replace(aside / path.name)
        return aside

    def announce_job(self, key: str, shots: int, pubs: Sequence[tuple[int, Array]]) -> None:
        """Write down a job that is about to be sent, with the task and the settings of each of its pubs."""
        plan = [{"task": task, "settings": rows.tolist()} for task, rows in pubs]
        self._write(self._path(f"{key}.sending"), json_bytes({"shots": shots, "pubs": plan}))

    def note_job(self, key: str, job_id: str) -> None:
        """Give its id to the job that was announced."""
        if self._is_given_up:
            return
        # Renaming needs no room on the disk, so the id is first put into the file's name.
        note = self._path(f"{key}{ID_IN_NAME}{quote(job_id, safe='')}")
        with suppress(OSError):
            for stale in note.parent.glob(f"{key}{ID_IN_NAME}*"):
                stale.unlink()
            self._path(f"{key}.sending").replace(note)
        try:
            fields = read_json(note if note.exists() else self._path(f"{key}.sending"))
            write_file(self._path(f"{key}.json"), json_bytes({**fields, "id": job_id}))
            note.unlink(missing_ok=True)
        except OSError as error:
            if not note.exists():
                warnings.warn(
                    f"The id of job {job_id} could not be kept ({error}). Repeating the call may run it "
                    "again.",
                    CheckpointWarning,
                    stacklevel=2,
                )

    def job_id(self, key: str) -> str | None:
        """The id under which this job was last submitted."""
        note = self._path(f"{key}.json")
        note = next(note.parent.glob(f"{key}{ID_IN_NAME}*"), note)
        return id_of_note(note) if note.exists() else None

    def save_result(self, key: str, arrays: Mapping[str, Array], *, can_be_fetched: bool) -> None:
        """Keep a job's bits.

        If that fails and they cannot be fetched again, then only finishing the call saves them. So it goes on
        without the journal.
        """
        try:
            self._write(self._path(f"{key}.npz"), archive_bytes(arrays))
        except OSError as error:
            self.lacks_bits, self._is_given_up = True, not can_be_fetched
            outcome = (
                "They can be fetched again" if can_be_fetched else "The call goes on without keeping any"
            )
            warnings.warn(
                f"The bits of a job could not be kept in {self.folder} ({error.__cause__}). {outcome}.",
                CheckpointWarning,
                stacklevel=2,
            )

    def result(self, key: str) -> dict[str, Array] | None:
        """The arrays that `save_result` kept, if any."""
        if not self.has(f"{key}.npz"):
            return None
        self.has_reused = True
        return read_arrays(self._path(f"{key}.npz"))

    @property
    def compiled_folder(self) -> Path:
        """Where the ansatzes are as they were compiled for the estimator that began the call."""
        return self.folder.parents[2] / "compiled" / str(self.header.get("estimator", ""))

    def _compiled_path(self, key: str) -> Path:
        return self.compiled_folder / f"{digest([self.folder.name, key])}.qpy"

    def compiled(self, key: str) -> QuantumCircuit | None:
        """An ansatz as it was first compiled, with its ``qubits`` and its ``gate_error`` in the metadata."""
        if not (path := self._compiled_path(key)).exists():
            return None
        with reading(path):
            [circuit] = qpy.load(io.BytesIO(path.read_bytes()))
            circuit.metadata = {name: circuit.metadata[name] for name in ("qubits", "gate_error")}
        return circuit

    def save_compiled(self, key: str, circuit: QuantumCircuit) -> None:
        """Keep a compiled ansatz, as a recalibrated device would lead to another layout."""
        qpy.dump(circuit, data := io.BytesIO())
        self._write(self._compiled_path(key), data.getvalue())


def _drop_unsent_submission(call: Path) -> None:
    """Have the last submission planned afresh if none of its jobs was sent, as the limits may be new."""
    count = sum(path.name.count("-") == 1 for path in call.glob("trip-*"))
    if (last := call / f"trip-{count}").exists() and not job_notes(last) and not any(last.glob("*.npz")):
        shutil.rmtree(last)


def job_notes(submission: Path) -> list[Path]:
    """The notes of the jobs that were sent, in a submission's folder."""
    return sorted([*submission.glob("*.json"), *submission.glob(f"*{ID_IN_NAME}*")])


def has_jobs(call: Path) -> bool:
    """Whether any job was sent, in a call's folder."""
    return any(map(job_notes, call.glob("trip-*")))


def id_of_note(note: Path) -> str:
    """The id of the job that a note is of."""
    if ID_IN_NAME in note.name:
        return unquote(note.name.partition(ID_IN_NAME)[2])
    fields = read_json(note)
    with reading(note):
        return str(fields["id"])


@contextmanager
def opened_fields(path: Path) -> Iterator[tuple[Fields, Archive]]:
    """The header and the arrays of a `PLAN` or a `PACKING`."""
    with open_archive(path) as archive:
        text = archive.read("header").tobytes()
        with reading(path):
            header = json.loads(text)
        yield Fields.of(header, archive), archive
