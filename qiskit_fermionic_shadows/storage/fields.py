"""JSON objects whose fields may stand for arrays, as version 2 of the formats has them.

Such a field holds the number n of the archive's array ``array_<n>``. Equal arrays are stored once.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._base.arrays import Array
from .archive import Archive, FileError

T = TypeVar("T")


class ArrayTable:
    """The arrays of a file that is being written."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._numbers: dict[tuple[str, tuple[int, ...], bytes], int] = {}

    def add(self, array: Array, dtype: type | None = None) -> int:
        """The number under which the array will be stored, in this type."""
        array = np.asarray(array, dtype=dtype, order="C")
        key = (array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest())
        number = self._numbers.setdefault(key, len(self._numbers))
        self.arrays.setdefault(f"array_{number}", array)
        return number


class Fields:
    """One object of a header that is being read. Whatever is asked of it is checked."""

    def __init__(self, fields: object, place: str, read: Callable[[str], Array]):
        if not isinstance(fields, dict):
            raise FileError(f"is damaged: {place} is {fields!r:.80}, and no object.")
        self._fields: dict[str, Any] = fields
        self._place, self._read = place, read

    @classmethod
    def of(cls, header: object, archive: Archive) -> Fields:
        """The whole header of an archive."""
        known: dict[str, Array] = {}

        def read(name: str) -> Array:
            return known[name] if name in known else known.setdefault(name, archive.read(name))

        return cls(header, "its header", read)

    def has(self, name: str) -> bool:
        """Whether the field is there, and not null."""
        return self._fields.get(name) is not None

    def names(self) -> list[str]:
        return list(self._fields)

    def require(self, holds: object, name: str, what: str) -> None:
        """Refuse the file unless something holds of a field."""
        if not holds:
            raise FileError(f"is damaged: {name!r} of {self._place} is not {what}.")

    def value(self, name: str, kind: type[T]) -> T:
        """A field of just this JSON type."""
        value = self._fields.get(name)
        self.require(type(value) is kind, name, f"of the type {kind.__name__}")
        assert isinstance(value, kind)
        return value

    def count(self, name: str, below: float = np.inf) -> int:
        """A whole number from 0 to ``below``."""
        self.require(0 <= (value := self.value(name, int)) < below, name, "in range")
        return value

    def child(self, name: str) -> Fields:
        return Fields(self._fields.get(name), f"{name!r} of {self._place}", self._read)

    def children(self, name: str) -> list[Fields]:
        items = enumerate(self.value(name, list))
        return [Fields(item, f"{name}[{index}] of {self._place}", self._read) for index, item in items]

    def array_name(self, name: str) -> str:
        """The archive's name of the array that a field stands for."""
        return f"array_{self.count(name)}"

    def any_array(self, name: str) -> Array:
        return self._read(self.array_name(name))

    def array(self, name: str, dtype: type, shape: tuple[int | None, ...]) -> Array:
        """An array of finite numbers of just this type and shape, where None stands for any length."""
        array = self.any_array(name)
        fits = array.ndim == len(shape) and all(
            w in (None, n) for n, w in zip(array.shape, shape, strict=True)
        )
        wanted = f"{np.dtype(dtype).name} of shape {str(shape).replace('None', 'any')}"
        self.require(array.dtype == dtype and fits, name, wanted)
        self.require(array.dtype.kind in "iu" or np.isfinite(array).all(), name, "finite")
        return array

    def offsets(self, name: str, count: int | None, least_step: int) -> Array:
        """Where each of ``count`` runs starts, and where the last one ends."""
        offsets = self.array(name, np.int64, (None if count is None else count + 1,))
        is_sorted = (
            len(offsets) and offsets.min() == offsets[0] == 0 and np.all(np.diff(offsets) >= least_step)
        )
        self.require(is_sorted, name, "a list of offsets that rise from 0")
        return offsets
