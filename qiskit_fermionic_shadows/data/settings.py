"""Measurement settings. A *lineup* is a sequence of `Settings`, each of one kind, numbered through.

Every setting gives n bits a shot, one for each mode. In a Clifford setting, bit j is b where the j-th
*generator*, a Majorana product, has the eigenvalue (−1)^b. No setting depends on how it is compiled.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .._base.arrays import Array
from ..algebra import majorana
from ..algebra.encoding import Encoding

# The codes of `PauliBases`: the Z part of a Pauli in the lowest bit, and the X part in the next.
Z, X, Y = 1, 2, 3


@dataclass(frozen=True, eq=False)
class Settings(ABC):
    """Settings of one kind; ``table[m]`` describes the m-th, and equal rows are equal settings."""

    table: Array
    kind: ClassVar[str]

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Array | slice) -> Self:
        return type(self)(np.ascontiguousarray(self.table[index]))

    @abstractmethod
    def generators(self, encoding: Encoding) -> Array:
        """The n commuting, independent products that each setting reads, with shape (M, n, words)."""

    def spans(self, encoding: Encoding) -> Array:
        """For each setting, the steps along the line of modes between the farthest two that it pairs."""
        return np.zeros(len(self), dtype=np.int64)


def are_same_settings(first: Sequence[Settings], second: Sequence[Settings]) -> bool:
    """Whether two lineups are equal."""
    return len(first) == len(second) and all(
        one.kind == other.kind and np.array_equal(one.table, other.table)
        for one, other in zip(first, second, strict=True)
    )


class Matchings(Settings):
    """Gaussian Clifford settings: generator j is −i γ[table[m, 2j]] γ[table[m, 2j+1]].

    Each pair is increasing, and the pairs are sorted by their first Majorana. The type is ``int16``.
    """

    kind = "matchings"

    @classmethod
    def from_permutations(cls, permutations: Array) -> Matchings:
        """The matchings that pair entries 2j and 2j+1 of each row."""
        pairs = np.asarray(permutations, dtype=np.int16).reshape(len(permutations), -1, 2)
        keys = np.sort(pairs.min(axis=2).astype(np.int32) << 16 | pairs.max(axis=2), axis=1)
        return cls(np.stack([keys >> 16, keys & 0xFFFF], axis=2).astype(np.int16).reshape(len(keys), -1))

    @classmethod
    def diagonal(cls, num_modes: int) -> Matchings:
        """The one setting whose bits are the occupation numbers."""
        return cls(np.arange(2 * num_modes, dtype=np.int16)[None])

    def is_diagonal(self) -> Array:
        """Whether each setting reads the occupation numbers."""
        diagonal: Array = (self.table == np.arange(self.table.shape[1], dtype=np.int16)).all(axis=1)
        return diagonal

    def spans(self, encoding: Encoding) -> Array:
        return np.asarray(np.abs(np.diff(np.argsort(encoding.line)[self.table >> 1])[:, ::2]).max(axis=1))

    def generators(self, encoding: Encoding) -> Array:
        n = encoding.num_modes
        singles = majorana.from_indices(np.arange(2 * n)[:, None], n)
        products: Array = singles[self.table[:, ::2]] | singles[self.table[:, 1::2]]
        return products


class PauliBases(Settings):
    """Fermionic swaps that bring mode ``table[m, 0, p]`` to mode p, then each qubit j read along the axis
    ``table[m, 1, j]``, which is `Z`, `X` or `Y`. The type is ``int16``."""

    kind = "pauli-bases"

    @classmethod
    def from_axes(cls, axes: Array, num_modes: int, sources: Array | None = None) -> PauliBases:
        """Settings from the axes of the circuit's qubits; removed qubits are read along Z."""
        table = np.full((len(axes), 2, num_modes), Z, dtype=np.int16)
        table[:, 0] = np.arange(num_modes) if sources is None else sources
        table[:, 1, : axes.shape[1]] = axes
        return cls(table)

    def generators(self, encoding: Encoding) -> Array:
        n = encoding.num_modes
        one, none = np.eye(n, dtype=bool), np.zeros((n, n), dtype=bool)
        by_axis = np.stack([encoding.products_of(x, z) for x in (none, one) for z in (none, one)])
        products: Array = by_axis[self.table[:, 1], np.arange(n)]
        if np.all(self.table[:, 0] == np.arange(n)):
            return products
        images = (2 * self.table[:, 0, :, None] + np.arange(2)).reshape(len(self), 1, 2 * n)
        return majorana.relabel(products, images)


class Stabilizers(Settings):
    """Any n commuting, independent products; the table is the generators themselves."""

    kind = "stabilizers"

    def generators(self, encoding: Encoding) -> Array:
        return self.table


class OrbitalRotations(Settings):
    """Bit j is the occupation of the orbital b†_j = Σ_p table[m, p, j] a†_p, for a unitary ``table[m]``."""

    kind = "orbital-rotations"

    def generators(self, encoding: Encoding) -> Array:
        raise TypeError("An orbital rotation is no Clifford setting: it reads no Majorana product.")
