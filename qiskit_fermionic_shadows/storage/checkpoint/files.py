"""Writing a checkpoint's files so that a killed process leaves each whole or absent, and reading them."""

from __future__ import annotations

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

import numpy as np
from qiskit import qpy

from ..._base.arrays import Array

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
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    os.replace(file.name, path)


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


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        return dict(json.loads(path.read_bytes()))


def archive_bytes(arrays: Mapping[str, Any]) -> bytes:
    """The contents of an ``.npz`` file."""
    data = io.BytesIO()
    np.savez_compressed(data, **arrays)
    return data.getvalue()


def read_arrays(path: Path, data: bytes | None = None) -> dict[str, Array]:
    """The arrays of an ``.npz`` file, or of ``data`` in its place."""
    with reading(path), np.load(io.BytesIO(data or path.read_bytes()), allow_pickle=False) as arrays:
        return dict(arrays)
