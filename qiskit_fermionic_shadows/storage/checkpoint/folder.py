"""A checkpoint's folder: finding a call in it, and the ansatzes as they were first compiled."""

from __future__ import annotations

import hashlib
import io
import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qpy

from ..header import FORMAT
from . import version_1
from .files import json_bytes, read_json, reading, write_file
from .journal import Journal

VERSION = 2
_MARK = "checkpoint.json"


@dataclass(frozen=True, kw_only=True)
class CallIdentity:
    """What makes two calls the same one, in any process and any release.

    Attributes:
        request: What was asked for, as JSON.
        old_name: Gives the digest by which version 1 knows the call, or None if it had no such calls.
    """

    request: Mapping[str, Any]
    old_name: Callable[[], str | None]


def writable_twin(folder: Path) -> Path:
    """Where a checkpoint's new files go. A folder of version 1 is never changed, so they go beside it."""
    is_old = version_1.is_version_1(folder) and not (folder / _MARK).exists()
    return folder.with_name(f"{folder.name}.v{VERSION}") if is_old else folder


def check_version(folder: Path) -> None:
    """Refuse a folder that a later release wrote."""
    if (mark := folder / _MARK).exists() and (version := read_json(mark).get("version")) != VERSION:
        raise ValueError(
            f"The checkpoint {folder} comes from a newer release: it is in version {version} of the format, "
            f"and this package reads up to {VERSION}. Upgrade {FORMAT}."
        )


class Checkpoint:
    """One estimator's use of a folder.

    Args:
        folder: What the user gave.
        old_context: How version 1 describes the backend.
        is_simulated: Whether the backend is a simulator, whose noise version 1 did not record.
    """

    def __init__(self, folder: str | os.PathLike[str], old_context: str, *, is_simulated: bool):
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._given = Path(folder).expanduser().absolute()
        self.folder = writable_twin(self._given)
        self._old_context, self._is_simulated = old_context, is_simulated
        self._device = ""
        self._finished: Counter[str] = Counter()
        self._names: tuple[str, ...] = ()
        self._has_told_of_version_1 = False
        check_version(self.folder)
        if self.folder == self._given:
            self._prepare()

    def _prepare(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            beside = "" if self.folder == self._given else " New files go beside a folder of version 1."
            raise ValueError(
                f"checkpoint must be a folder that can be written to: {error}.{beside}"
            ) from error
        if not (self.folder / _MARK).exists():
            write_file(
                self.folder / _MARK, json_bytes({"format": f"{FORMAT} checkpoint", "version": VERSION})
            )

    def begin(self, identity: CallIdentity, device: Mapping[str, Any], rng: np.random.Generator) -> Journal:
        """The journal of a call on a ``device``, which describes all that shapes the shots.

        This estimator's k-th equal call is the k-th of the folder, so that no shot counts twice.
        """
        request, self._device = _digest(identity.request), _digest(device)
        old_name = identity.old_name() if version_1.is_version_1(self._given) else None
        self._names = (f"{request}/{self._device}", old_name or "")
        repeat = self._finished[self._names[0]]
        folder = self.folder / "requests" / f"{request}-{repeat}" / self._device
        seed, old = rng.integers(2**63, size=4).tolist(), None
        if repeat:
            # A seeded script that has since dropped a call would draw the seed of the equal call before.
            seed = np.random.default_rng([*seed, 0, repeat]).integers(2**63, size=4).tolist()
        header = {"request": identity.request, "device": device, "seed": seed, "attempt": 0}
        if (path := folder / "call.json").exists():
            earlier = read_json(path)
            with reading(path):
                header |= {"seed": list(map(int, earlier["seed"])), "attempt": int(earlier["attempt"]) + 1}
        elif (old := self._old_call(old_name)) is not None:
            header["seed"] = old.seed
        else:
            _warn_of_other_devices(folder, device)
        return Journal(folder, header, self._prepare, old)

    def _old_call(self, name: str | None) -> version_1.OldCall | None:
        """The call in version 1, if a job of it was submitted."""
        if name is not None:
            own = f"{version_1.name_of(self._old_context, name)}-{self._finished[name]}"
            if (old := version_1.OldCall(self._given / "calls" / own)).last_trip:
                return old
        if not self._has_told_of_version_1 and version_1.is_version_1(self._given):
            self._has_told_of_version_1 = True
            warnings.warn(
                f"The checkpoint {self._given} holds calls in version 1 of the format, and this call is not "
                f"found among them. It takes new shots, which are kept in {self.folder}. If it should have "
                "resumed one of those calls, cancel it: the version that wrote them (0.1.0) can finish them.",
                stacklevel=2,
            )
        return None

    def finish(self, journal: Journal) -> None:
        """End a call that has succeeded."""
        journal.finish()
        self._finished.update(self._names)
        doubts = []
        if journal.was_finished and journal.has_reused:
            doubts.append(
                f"This call had already finished, and its shots were read again from {self._given}. The "
                "result is no new measurement: do not pool it with the earlier one. For new shots, use a "
                "new folder."
            )
        if journal.is_replay and journal.has_reused and self._is_simulated:
            doubts.append(
                "Version 1 of the checkpoint did not record a simulator's noise model or options. If they "
                "have changed, the result is not that of the present ones, and needs a new folder."
            )
        if doubts:
            warnings.warn(" ".join(doubts), stacklevel=2)

    def compiled(self, key: str) -> QuantumCircuit | None:
        """An ansatz as it was first compiled for the present call's device, with its metadata."""
        old = self._given / "circuits" / f"{version_1.name_of(self._old_context, key)}.qpy"
        for path in filter(Path.exists, (self._compiled_path(key), old)):
            with reading(path):
                [circuit] = qpy.load(io.BytesIO(path.read_bytes()))
                circuit.metadata = {name: circuit.metadata[name] for name in ("qubits", "gate_error")}
                return circuit
        return None

    def save_compiled(self, key: str, circuit: QuantumCircuit) -> None:
        """Keep a compiled ansatz, as a recalibrated device would lead to another layout."""
        qpy.dump(circuit, data := io.BytesIO())
        self._prepare()
        write_file(self._compiled_path(key), data.getvalue())

    def _compiled_path(self, key: str) -> Path:
        return self.folder / "compiled" / f"{_digest([self._device, key])}.qpy"


def _digest(value: object) -> str:
    return hashlib.sha256(json_bytes(value)).hexdigest()[:24]


def _warn_of_other_devices(folder: Path, device: Mapping[str, Any]) -> None:
    """Say so if the same request was left unfinished on what may be meant as the same device."""
    for path in folder.parent.glob("*/call.json"):
        if not path.with_name("finished").exists() and any(path.parent.glob("trip-*/*.json")):
            warnings.warn(
                f"The checkpoint has this call unfinished in {path.parent}, but for a backend or sampler "
                f"that differs in {_difference(read_json(path).get('device'), device)}. So it starts afresh. "
                "To finish that one, cancel this call and restore the difference.",
                stacklevel=2,
            )


def _difference(first: Any, second: Any, place: str = "") -> str:
    """The first place at which two descriptions differ."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        for name in sorted({*first, *second}):
            if json_bytes(first.get(name)) != json_bytes(second.get(name)):
                return _difference(first.get(name), second.get(name), f"{place}.{name}" if place else name)
    return place
