"""The checkpoint in a folder that the user names."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..._base.warning_kinds import CheckpointWarning
from . import old_versions
from .checkpoint import CallIdentity, Checkpoint, stored_version, write_mark
from .files import CALL_LOCK, json_bytes, read_json, try_lock
from .journal import FINISHED, HEADER, has_jobs


class NamedCheckpoint(Checkpoint):
    """An estimator's k-th equal call is the k-th of the folder, so that no shot counts twice."""

    is_named = True

    def __init__(self, folder: str | os.PathLike[str]):
        super().__init__()
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._folder = Path(folder).expanduser().absolute()
        if stored_version(self._folder) is None and not old_versions.has_version_1(self._folder):
            try:
                write_mark(self._folder)
                tempfile.TemporaryFile(dir=self._folder).close()
            except OSError as error:
                raise ValueError(f"checkpoint must be a folder that can be written to: {error}.") from error

    @property
    def _way_to_new_shots(self) -> str:
        return "For new shots, use a new folder."

    @contextmanager
    def _locked_folder(self, identity: CallIdentity, repeat: int) -> Iterator[Path]:
        if stored_version(self._folder) is None:
            old_versions.refuse_version_1(self._folder)
        folder = self._folder / identity.place(repeat)
        if not (folder / HEADER).exists():
            folder = old_versions.call_of_version_2(self._folder, identity, repeat) or folder
        if not (folder / HEADER).exists():
            _warn_of_other_devices(folder, identity.device)
            write_mark(self._folder)
            folder.mkdir(parents=True, exist_ok=True)
        if (lock := try_lock(folder / CALL_LOCK)) is None:
            raise RuntimeError(
                f"Another script or thread is making this very call with the checkpoint {self._folder}. No "
                "shot was run. Wait until it has ended, or use another folder for a measurement of your own."
            )
        try:
            yield folder
        finally:
            lock.release()


def _warn_of_other_devices(folder: Path, device: Mapping[str, Any]) -> None:
    """Say so if the same request was left unfinished on what may be meant as the same device."""
    for header in folder.parent.glob(f"*/{HEADER}"):
        other = header.parent
        if not (other / FINISHED).exists() and has_jobs(other):
            warnings.warn(
                f"The checkpoint has this call unfinished in {other}, but for a backend or sampler that "
                f"differs in {_difference(read_json(header).get('device'), device)}. So it starts afresh. "
                "To finish that one, cancel this call and restore the difference.",
                CheckpointWarning,
                stacklevel=2,
            )


def _difference(first: Any, second: Any, place: str = "") -> str:
    """The first place at which two descriptions differ."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        for name in sorted({*first, *second}):
            if json_bytes(first.get(name)) != json_bytes(second.get(name)):
                return _difference(first.get(name), second.get(name), f"{place}.{name}" if place else name)
    return place
