"""The folder that lets a call resume, in JSON, NumPy and QPY files.

A call resumes by replay: from the same random stream and the same samples it makes the same jobs, and finds
those that were done. ``calls/<name>/`` holds its seed, and for each job what was sent and what came back.
``circuits/`` holds compiled ansatzes, as a recalibrated device would lead to another layout and plan.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import struct
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import qpy

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz
from .executor import Call
from .programs import Compiled

_FORMAT = 1


class Checkpoint:
    """One estimator's use of a folder. ``context`` names the backend and the options that shape its shots."""

    def __init__(self, folder: str | os.PathLike[str], context: str):
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self.folder = self._call = Path(folder).expanduser().absolute()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise ValueError(f"checkpoint must be a folder that can be written to: {error}") from error
        self._context = context
        self._finished: Counter[str] = Counter()
        self._is_replay = self._reused = False

    def _name(self, key: str) -> str:
        return hashlib.sha256(repr((_FORMAT, self._context, key)).encode()).hexdigest()[:24]

    def begin(self, call: Call) -> None:
        """This estimator's k-th equal call is the k-th of the folder, so that no shot counts twice."""
        self._call = (
            self.folder / "calls" / f"{self._name(call.fingerprint)}-{self._finished[call.fingerprint]}"
        )
        path = self._call / "call.json"
        seed = call.rng.integers(2**63, size=4).tolist()
        if not path.exists():
            _write(path, json.dumps({"seed": seed}).encode())
        with _reading(path):
            call.rng = np.random.default_rng(json.loads(path.read_bytes())["seed"])
        self._is_replay, self._reused = (self._call / "finished").exists(), False

    def finish(self, call: Call) -> None:
        _write(self._call / "finished", b"")
        self._finished[call.fingerprint] += 1
        if self._is_replay and self._reused:
            warnings.warn(
                f"This call had already finished, and its shots were read again from {self.folder}. The "
                "result is no new measurement: do not pool it with the earlier one. For new shots, use a "
                "new folder.",
                stacklevel=2,
            )

    def compiled(
        self, ansatz: Ansatz, how: str, make: Callable[[], Compiled], runs: Callable[[Any], bool]
    ) -> Compiled:
        """The ansatz as it was compiled the first time, for as long as the backend ``runs`` that circuit."""
        path = self.folder / "circuits" / f"{self._name(how + ansatz.digest)}.qpy"
        if path.exists() and runs((program := _load(path, ansatz)).circuit):
            return program
        program, data = make(), io.BytesIO()
        circuit = program.circuit.copy()
        circuit.metadata = {"qubits": list(program.qubits), "gate_error": program.gate_error}
        qpy.dump(circuit, data)
        _write(path, data.getvalue())
        return program

    def note_job(self, key: str, job_id: str, shots: int, pubs: list[tuple[int, Array]]) -> None:
        """Record a job that was submitted, with its plan."""
        plan = [{"task": task, "settings": rows.tolist()} for task, rows in pubs]
        _write(self._call / f"{key}.json", json.dumps({"id": job_id, "shots": shots, "pubs": plan}).encode())

    def job_id(self, key: str) -> str | None:
        """The id under which this job was last submitted."""
        path = self._call / f"{key}.json"
        with _reading(path):
            return str(json.loads(path.read_bytes())["id"]) if path.exists() else None

    def save_result(self, key: str, **arrays: Any) -> None:
        data = io.BytesIO()
        np.savez(data, **arrays)
        _write(self._call / f"{key}.npz", data.getvalue())

    def result(self, key: str) -> dict[str, Array] | None:
        path = self._call / f"{key}.npz"
        if not path.exists():
            return None
        self._reused = True
        with _reading(path), np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:
            return dict(arrays)


def _load(path: Path, ansatz: Ansatz) -> Compiled:
    with _reading(path):
        [circuit] = qpy.load(io.BytesIO(path.read_bytes()))
        notes, circuit.metadata = circuit.metadata, {}
        return Compiled(ansatz, circuit, tuple(notes["qubits"]), notes["gate_error"])


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        qpy.QpyError,
        struct.error,
    ) as error:
        raise ValueError(
            f"The checkpoint file {path} is damaged ({error}). Delete it, and its work will be done again."
        ) from error


def _write(path: Path, data: bytes) -> None:
    """Whenever the process is killed, the file is either whole or absent."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    os.replace(file.name, path)
