"""The five tensors in which PySCF holds the 1- and 2-RDM of an active space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from ..._base.arrays import Array
from ...rdms.entries import entry_matrix
from ...rdms.spin_blocks import spin_block_rows

# The spin of each index of each block.
_SPINS = ((0, 0), (1, 1), (0, 0, 0, 0), (0, 0, 1, 1), (1, 1, 1, 1))


@dataclass(frozen=True, eq=False)
class SpinBlocks:
    """The blocks a, b, aa, ab and bb of ``make_rdm12s``, or an operator's coefficient for each entry."""

    tensors: Sequence[Array]

    @classmethod
    def of_products(cls, means: Array, num_orbitals: int) -> SpinBlocks:
        """The RDMs, from the means of the Majorana products by rank."""
        matrix = _expansion(num_orbitals)
        shapes = [(num_orbitals,) * len(spins) for spins in _SPINS]
        parts = np.split(matrix @ means[: matrix.shape[1]], np.cumsum([np.prod(own) for own in shapes])[:-1])
        return cls([part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)])

    @classmethod
    def mean(cls, parts: Sequence[SpinBlocks], weights: Sequence[float]) -> SpinBlocks:
        """The weighted sum."""
        return cls([np.tensordot(weights, own, 1) for own in zip(*(p.tensors for p in parts), strict=True)])

    def __add__(self, other: SpinBlocks) -> SpinBlocks:
        return SpinBlocks.mean([self, other], [1.0, 1.0])

    @property
    def real(self) -> SpinBlocks:
        return SpinBlocks([own.real.copy() for own in self.tensors])

    @property
    def flat(self) -> Array:
        return np.concatenate([own.ravel() for own in self.tensors])

    def grouped(self) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        """As from ``make_rdm12s``."""
        a, b, aa, ab, bb = self.tensors
        return (a, b), (aa, ab, bb)

    def summed(self) -> tuple[Array, Array]:
        """As from ``make_rdm12``."""
        a, b, aa, ab, bb = self.tensors
        return a + b, aa + ab + ab.transpose(2, 3, 0, 1) + bb

    def rotated(self, orbitals: Any) -> SpinBlocks:
        """In the real orbitals in the columns of an alpha and a beta matrix, or as they are for None."""
        if orbitals is None:
            return self
        tensors = list(self.tensors)
        for place, spins in enumerate(_SPINS):
            for spin in spins:
                tensors[place] = np.tensordot(tensors[place], orbitals[spin], (0, 0))
        return SpinBlocks(tensors)

    def product_weights(self) -> Array:
        """For an operator: the weight of each Majorana product, by rank, in its Hermitian part."""
        return np.asarray(self.flat @ _expansion(len(self.tensors[0]))).real


@lru_cache(maxsize=2)
def _expansion(num_orbitals: int) -> csr_array:
    """The coefficient of each Majorana product, by rank, in each entry."""
    n = 2 * num_orbitals
    return csr_array(vstack(spin_block_rows(n, 2, interleaved=False), format="csr") @ entry_matrix(n, 2))
