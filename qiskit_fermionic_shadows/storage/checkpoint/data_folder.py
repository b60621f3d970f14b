"""The checkpoints in the user's data folder, which keep the jobs of a paid device if no folder is named.

Nobody has said here which calls belong together. So a call takes over stored shots in just two cases: it was
left unfinished, or it had finished before another call interrupted its script. Whoever takes a call over
becomes its owner, so no two are given the same shots.

A *script* is a process. The folder holds:

- ``checkpoints/<time>-<estimator>/``, an ordinary checkpoint for each estimator, with an ``owner`` for each
  call;
- ``open/<digest>.json`` for each call that has begun and not ended, whether it is running or interrupted;
- ``scripts/<time>-<script>.lock``, which each script keeps locked for as long as it runs.
"""

from __future__ import annotations

import atexit
import os
import shutil
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from platformdirs import user_data_path

from ..._base.processes import process_lock
from ..header import FORMAT
from .checkpoint import CallIdentity, Checkpoint, write_mark
from .files import CALL_LOCK, digest, json_bytes, read_json, try_lock, write_file
from .journal import FINISHED, has_jobs

_DAY = 24 * 3600
# Nothing is kept for longer after its last use. By then a device has changed too much for a call to go on.
_MOST_SECONDS = 30 * _DAY
# Checkpoints that no script would resume only serve read_checkpoint. The latest are kept, up to this many,
_MOST_SPARE_CHECKPOINTS = 100
# and up to this many bytes together.
_MOST_SPARE_BYTES = 100 * 10**6
_OWNER = "owner"


@dataclass(frozen=True)
class _Owner:
    """The script and the estimator that last began a ``call``, which is a path within the data folder."""

    call: str
    script: str
    estimator: str
    time: float


@dataclass(eq=False)
class _Script:
    """This process, as the data folder ``root`` knows it."""

    root: Path
    name: str
    lock: Any
    pid: int = field(default_factory=os.getpid)
    tidied_at: float = 0.0


_script: _Script | None = None


def data_folder() -> Path:
    """The user's data folder for this package, by the environment as it is now."""
    return user_data_path(FORMAT, appauthor=False)


class DefaultCheckpoint(Checkpoint):
    """An estimator's checkpoint in the data folder. Nothing is written before its first call."""

    is_named = False

    def __init__(self) -> None:
        super().__init__()
        self._created = time.time()

    @property
    def _way_to_new_shots(self) -> str:
        return "The script that made it was interrupted, and is being retraced. A repeat takes new shots."

    @contextmanager
    def _locked_folder(self, identity: CallIdentity, repeat: int) -> Iterator[Path]:
        root = data_folder()
        try:
            script = _this_script(root)
            folder, lock = self._stored_call(root, identity) or self._new_call(root, identity, repeat)
        except OSError as error:
            raise _unusable(root, error) from error
        owner = _Owner(folder.relative_to(root).as_posix(), script.name, self._estimator, time.time())
        try:
            for path in (_open_note(root, owner.call), folder / _OWNER):
                write_file(path, json_bytes(asdict(owner)))
        except OSError as error:
            lock.release()
            raise _unusable(root, error) from error
        try:
            if time.time() > script.tidied_at + _DAY:
                script.tidied_at = time.time()
                _tidy(root)
            yield folder
            _open_note(root, owner.call).unlink(missing_ok=True)
        except BaseException as error:
            _note_interruption(script, owner, error)
            raise
        finally:
            lock.release()

    def _new_call(self, root: Path, identity: CallIdentity, repeat: int) -> tuple[Path, Any]:
        started = time.strftime("%Y-%m-%d-%H%M%S", time.localtime(self._created))
        checkpoint = root / "checkpoints" / f"{started}-{self._estimator}"
        write_mark(checkpoint)
        while True:
            # A folder is taken if another estimator has gone on with its call, or a forked twin has made it.
            with suppress(FileExistsError):
                (folder := checkpoint / identity.place(repeat)).mkdir(parents=True)
                return folder, try_lock(folder / CALL_LOCK)
            repeat += 1

    def _stored_call(self, root: Path, identity: CallIdentity) -> tuple[Path, Any] | None:
        """The earliest equal call that is to be taken over, locked."""
        if not (open_calls := _open_calls(root)):
            return None
        is_free = cache(_is_free)
        owners = _read_owners(root.glob(f"checkpoints/*/{identity.place('*')}/{_OWNER}"))
        for owner in sorted(owners, key=lambda owner: owner.time):
            folder, is_open = root / owner.call, any(owner.call == other.call for other in open_calls)
            is_wanted = is_open or self._is_retraced(root, owner, open_calls, is_free)
            if is_wanted and (lock := try_lock(folder / CALL_LOCK)) is not None:
                # It may have been finished or taken over since it was looked at.
                if (
                    _read_owners([folder / _OWNER]) == [owner]
                    and _open_note(root, owner.call).exists() == is_open
                ):
                    return folder, lock
                lock.release()
        return None

    def _is_retraced(
        self, root: Path, owner: _Owner, open_calls: list[_Owner], is_free: Callable[[Path], bool]
    ) -> bool:
        """Whether a finished call was followed by an interruption, and this estimator came only after that.

        A script that lives on has the results of its other estimators, so then only that estimator's calls
        count.
        """
        if owner.estimator == self._estimator or not (root / owner.call / FINISHED).exists():
            return False
        return any(
            (other.estimator == owner.estimator and is_free(root / other.call / CALL_LOCK))
            or is_free(_script_lock(root, other.script))
            for other in open_calls
            if other.script == owner.script and owner.time <= other.time <= self._created
        )


def _unusable(root: Path, error: OSError) -> ValueError:
    return ValueError(
        f"The jobs of a paid device are always written down, but the data folder {root} cannot be written to "
        f"({error}). No shot was run. Make room there, set XDG_DATA_HOME, or name a folder with checkpoint=."
    )


def _this_script(root: Path) -> _Script:
    global _script
    with process_lock():
        if _script is None or (_script.root, _script.pid) != (root, os.getpid()):
            _end_script()
            path = _script_lock(root, name := f"{time.time():.0f}-{uuid.uuid4().hex[:12]}")
            path.parent.mkdir(parents=True, exist_ok=True)
            _script = _Script(root, name, try_lock(path))
        return _script


@atexit.register
def _end_script() -> None:
    global _script
    with process_lock():
        # A forked child must leave its parent's lock alone.
        if _script is not None and _script.pid == os.getpid():
            _script.lock.release()
        _script = None


def _note_interruption(script: _Script, owner: _Owner, error: BaseException) -> None:
    """Record when a call failed, or remove all trace of one that was refused before any job."""
    folder, note = script.root / owner.call, _open_note(script.root, owner.call)
    with suppress(OSError):
        if isinstance(error, ValueError) and not has_jobs(folder):
            note.unlink()
            shutil.rmtree(folder)
        else:
            write_file(note, json_bytes(asdict(replace(owner, time=time.time()))))
    # An exit or an interrupt ends the script, even where its process lives on, as in a notebook.
    if not isinstance(error, Exception):
        _end_script()


def _open_note(root: Path, call: str) -> Path:
    return root / "open" / f"{digest(call)}.json"


def _script_lock(root: Path, script: str) -> Path:
    return root / "scripts" / f"{script}.lock"


def _open_calls(root: Path) -> list[_Owner]:
    """The calls that have not ended, each with the time of its start or of its failure.

    One whose folder the user has deleted is forgotten.
    """
    return [owner for owner in _read_owners(root.glob("open/*.json")) if (root / owner.call).exists()]


def _read_owners(paths: Iterable[Path]) -> list[_Owner]:
    owners = []
    for path in paths:
        # Another script may have just removed the file.
        with suppress(OSError, ValueError, TypeError):
            owners.append(_Owner(**read_json(path)))
    return owners


def _is_free(path: Path) -> bool:
    if not path.exists():
        return True
    if (lock := try_lock(path)) is not None:
        lock.release()
    return lock is not None


def _tidy(root: Path) -> None:
    """Delete the checkpoints that are too old, and those of the spare ones that are too many or too large."""
    owners = defaultdict(list)
    for owner in _read_owners(root.glob(f"checkpoints/*/requests/*/*/{_OWNER}")):
        owners[(root / owner.call).parents[2]].append(owner)
    running = {lock.stem for lock in root.glob("scripts/*.lock") if not _is_free(lock)}
    needed = running | {owner.script for owner in _open_calls(root)}
    count = size = 0
    # Another script may be tidying too, and a failure here must not stop the call.
    with suppress(OSError):
        last_use = {
            checkpoint: max([owner.time for owner in owners[checkpoint]] or [checkpoint.stat().st_mtime])
            for checkpoint in root.glob("checkpoints/*")
        }
        for checkpoint in sorted(last_use, key=lambda checkpoint: -last_use[checkpoint]):
            scripts, age = {owner.script for owner in owners[checkpoint]}, time.time() - last_use[checkpoint]
            is_spare = bool(scripts) and not scripts & needed
            if is_spare:
                count += 1
                size += sum(path.stat().st_size for path in checkpoint.rglob("*") if path.is_file())
            is_surplus = is_spare and (count > _MOST_SPARE_CHECKPOINTS or size > _MOST_SPARE_BYTES)
            if is_surplus or age > (_MOST_SECONDS if scripts else _DAY):
                shutil.rmtree(checkpoint)
        for owner in _read_owners(root.glob("open/*.json")):
            if not (root / owner.call).exists():
                _open_note(root, owner.call).unlink()
        # A lock that is missing counts as free. One of today may be about to be taken.
        for lock in root.glob("scripts/*.lock"):
            if lock.stem not in running and lock.stem < f"{time.time() - _DAY:.0f}":
                lock.unlink()
