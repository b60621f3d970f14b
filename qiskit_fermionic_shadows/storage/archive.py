"""Writing an ``.npz`` file atomically, and reading one without trusting the sizes that it claims."""

from __future__ import annotations

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

import numpy as np
from numpy.lib import format as npy

from .._base.arrays import Array
from .._base.limits import MAX_BYTES

FilePath: TypeAlias = str | os.PathLike[str]

# Deflate cannot shrink data by more than this factor.
_BEST_COMPRESSION = 1032
# What zipfile and NumPy raise on bytes that make no sense.
_PARSE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class FileError(Exception):
    """What is wrong with a file, worded to follow its name."""


def with_suffix(path: FilePath) -> Path:
    """The absolute path, with ``.npz`` added. A dot as in ``h2_0.74`` starts no suffix."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path must be a string or a Path, not {type(path).__name__}.")
    full = Path(path).expanduser().absolute()
    return full if full.suffix.lower() == ".npz" else full.with_name(full.name + ".npz")


def write_archive(arrays: Mapping[str, Array], path: FilePath) -> None:
    """Whatever happens, the path holds either what it held before or the whole new file."""
    target = with_suffix(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        with scratch.open("xb") as file:
            write_arrays(arrays, file)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_arrays(arrays: Mapping[str, Array], file: BinaryIO) -> None:
    """Write the bytes of an ``.npz`` file. Equal arrays give equal bytes."""
    # A reader takes more than the memory limit only from a file that really is that large.
    is_huge = sum(array.nbytes for array in arrays.values()) > MAX_BYTES // 2
    method = zipfile.ZIP_STORED if is_huge else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


class Archive:
    """The arrays of an open ``.npz`` file, read on demand."""

    def __init__(self, zipped: zipfile.ZipFile, file_size: int):
        self._zipped = zipped
        self._members = {member.filename: member for member in zipped.infolist()}
        self._most_bytes = min(_BEST_COMPRESSION * file_size, max(MAX_BYTES, file_size))
        self._file_size = file_size

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._members

    def check_size(self) -> None:
        """Refuse a file whose directory claims more than it can hold, or than there is memory for."""
        if (total := sum(member.file_size for member in self._members.values())) > self._most_bytes:
            raise FileError(
                f"claims an absurd size: {total:,} bytes of arrays, in a file of {self._file_size:,} bytes."
            )

    def read(self, name: str, most_bytes: float = math.inf) -> Array:
        """An array of numbers, C-contiguous and in this machine's byte order."""
        if name not in self:
            raise FileError(f"is damaged: the array {name!r} is missing.")
        member = self._members[f"{name}.npy"]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FileError(f"is damaged: the array {name!r} is compressed by another method than deflate.")
        try:
            with self._zipped.open(member) as stream:
                if npy.read_magic(stream) != (1, 0):
                    raise FileError(
                        f"is damaged: the array {name!r} is not in version 1.0 of the NPY format."
                    )
                shape, _, dtype = npy.read_array_header_1_0(stream)
                if dtype.kind not in "biufc":
                    raise FileError(f"is damaged: the array {name!r} holds {dtype.name}, and not numbers.")
                claimed, held = math.prod(shape) * dtype.itemsize, member.file_size - stream.tell()
                if claimed != held or held > min(most_bytes, self._most_bytes):
                    raise FileError(
                        f"claims an absurd size: the array {name!r} has the shape {shape}, or {claimed:,} "
                        f"bytes, in a file of {self._file_size:,} bytes."
                    )
                stream.seek(0)
                array = npy.read_array(stream, allow_pickle=False)
        except (*_PARSE_ERRORS, OverflowError) as error:
            raise FileError(f"is damaged: the array {name!r} cannot be read ({error}).") from None
        return np.asarray(array, dtype=dtype.newbyteorder("="), order="C")


@contextmanager
def open_archive(path: FilePath) -> Iterator[Archive]:
    """Open a file, named with or without its suffix. A `FileError` leaves as a ``ValueError``."""
    source, bare = with_suffix(path), Path(path).expanduser()
    if not source.exists() and bare.is_file():
        source = bare
    with source.open("rb") as file, read_archive(file, str(source)) as archive:
        yield archive


@contextmanager
def read_archive(file: BinaryIO, name: str) -> Iterator[Archive]:
    """The arrays in an open file. A `FileError` leaves as a ``ValueError`` that starts with ``name``."""
    try:
        start = file.read(4)
        try:
            zipped = zipfile.ZipFile(file)
        except _PARSE_ERRORS:
            if b"PK\x03\x04".startswith(start):
                raise FileError("is truncated or damaged: its end is missing. Copy it again.") from None
            raise FileError("is not a saved shadow: it is no .npz file.") from None
        with zipped:
            yield Archive(zipped, file.seek(0, os.SEEK_END))
    except FileError as error:
        raise ValueError(f"{name} {error}") from None
