"""Reading and locking a checkpoint's files, and writing them so that each is whole or absent."""

from __future__ import annotations

import hashlib
import io
import json
import os
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import locket
import numpy as np
from qiskit import qpy

from ..._base.arrays import Array

#: The file in a call's folder that is locked while the call runs.
CALL_LOCK = "lock"
# A lock is tried for this long, since whoever only looks whether it is free holds it for a moment.
_LOCK_SECONDS = 0.05
_PARSE_ERRORS = (
    ValueError,
    LookupError,
    TypeError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    qpy.QpyError,
    struct.error,
)


def write_file(path: Path, data: bytes) -> None:
    """Write atomically, and make the folders on the way."""
    path.parent.mkdir(parents=True, exist_ok=True)
    handle, part = tempfile.mkstemp(dir=path.parent, suffix=".part")
    try:
        with open(handle, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(handle)
        os.replace(part, path)
    except OSError:
        os.unlink(part)
        raise


def try_lock(path: Path) -> Any:
    """A lock on a file, to be released, or None if a thread or process has it. A process's end frees it."""
    lock = locket.lock_file(str(path), timeout=_LOCK_SECONDS, retry_period=_LOCK_SECONDS / 10)
    try:
        lock.acquire()
    except locket.LockError:
        return None
    return lock


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what a parser raises into an error that names the file."""
    try:
        yield
    except _PARSE_ERRORS as error:
        raise ValueError(
            f"The checkpoint file {path} is damaged ({error}). Restore it from a copy, or delete it to have "
            "its work done again."
        ) from error


def json_bytes(value: object) -> bytes:
    return json.dumps(value, sort_keys=True).encode()


def digest(value: object) -> str:
    """A name for a JSON value."""
    return hashlib.sha256(json_bytes(value)).hexdigest()[:24]


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        return dict(json.loads(path.read_bytes()))


def archive_bytes(arrays: Mapping[str, Any]) -> bytes:
    """The contents of an ``.npz`` file."""
    data = io.BytesIO()
    np.savez_compressed(data, **arrays)
    return data.getvalue()


def read_arrays(path: Path) -> dict[str, Array]:
    """The arrays of an ``.npz`` file."""
    with reading(path), np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:
        return dict(arrays)
