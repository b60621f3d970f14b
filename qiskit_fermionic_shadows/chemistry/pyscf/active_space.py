"""The RDMs and the Hamiltonian of an active space, in the form in which PySCF holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse import csr_array, vstack

from ..._base.arrays import Array
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...algebra.operators import pauli_sum
from ...rdms.integrals import equal, is_hermitian, numbers, unpacked_integrals
from ...rdms.linear_functions import entry_matrix
from ...rdms.spin_blocks import spin_block_rows

# The spin of each index of each block.
_SPINS = ((0, 0), (1, 1), (0, 0, 0, 0), (0, 0, 1, 1), (1, 1, 1, 1))
# qiskit-nature's mappers drop terms up to this size, so a tapered symmetry need hold no better.
_DROPPED = 1e-8


@dataclass(frozen=True, eq=False)
class SpinBlocks:
    """The blocks a, b, aa, ab and bb of ``make_rdm12s``, or an operator's coefficient for each entry."""

    tensors: Sequence[Array]

    @classmethod
    def of_products(cls, means: Array, num_orbitals: int) -> SpinBlocks:
        """The RDMs, from the means of the Majorana products by rank."""
        matrix = _expansion(num_orbitals)
        shapes = [(num_orbitals,) * len(spins) for spins in _SPINS]
        parts = np.split(
            matrix @ means[: matrix.shape[1]], np.cumsum([np.prod(shape) for shape in shapes])[:-1]
        )
        return cls([part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)])

    @classmethod
    def mean(cls, parts: Sequence[SpinBlocks], weights: Sequence[float]) -> SpinBlocks:
        """The weighted sum."""
        blocks = zip(*(part.tensors for part in parts), strict=True)
        return cls([np.tensordot(weights, stack, 1) for stack in blocks])

    def __add__(self, other: SpinBlocks) -> SpinBlocks:
        return SpinBlocks.mean([self, other], [1.0, 1.0])

    @property
    def real(self) -> SpinBlocks:
        return SpinBlocks([tensor.real.copy() for tensor in self.tensors])

    @property
    def flat(self) -> Array:
        return np.concatenate([tensor.ravel() for tensor in self.tensors])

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


@dataclass(frozen=True, eq=False)
class ActiveHamiltonian:
    """The integrals of an active space.

    Attributes:
        one_body: h, stacked: one matrix, or those of alpha and beta.
        two_body: (pq|rs), stacked: one tensor, or the blocks aa, ab and bb.
        core: The energy of the nuclei and the core electrons.
    """

    one_body: Array
    two_body: Array
    core: float

    @classmethod
    def of(cls, h1e: ArrayLike, eri: ArrayLike, norb: int, ecore: float) -> ActiveHamiltonian:
        """From the arguments of PySCF's ``kernel``, restricted or unrestricted, packed or not."""
        one_body, core = numbers(h1e, "h1e"), numbers(ecore, "ecore")
        if one_body.shape not in ((norb, norb), (2, norb, norb)):
            raise ValueError(f"h1e has shape {one_body.shape}, but norb is {norb}.")
        blocks = [eri] if one_body.ndim == 2 else list(eri)  # type: ignore[arg-type]
        if one_body.ndim == 3 and len(blocks) != 3:
            raise ValueError("With an (alpha, beta) pair as h1e, eri must be the three blocks (aa, ab, bb).")
        if not equal(core, core.real):
            raise ValueError(f"ecore is {ecore}, but a Hermitian Hamiltonian's is real.")
        two_body = np.array([unpacked_integrals(block, norb) for block in blocks])
        return cls(one_body.reshape(-1, norb, norb), two_body, float(core.real))

    @property
    def num_orbitals(self) -> int:
        return int(self.one_body.shape[-1])

    @property
    def is_restricted(self) -> bool:
        return len(self.one_body) == 1

    @property
    def is_real(self) -> bool:
        return equal(self.one_body, self.one_body.real) and equal(self.two_body, self.two_body.real)

    @property
    def is_hermitian(self) -> bool:
        adjoint = self.one_body.conj().swapaxes(1, 2)
        return equal(self.one_body, adjoint) and is_hermitian(list(self.two_body), over_modes=False)

    @property
    def size(self) -> float:
        """The largest integral, leaving out a shift of all orbitals' energies, which changes no state."""
        shift = np.einsum("spp->s", self.one_body)[:, None, None] / self.num_orbitals
        return float(
            max(abs(self.one_body - shift * np.eye(self.num_orbitals)).max(), abs(self.two_body).max())
        )

    def __sub__(self, other: ActiveHamiltonian) -> ActiveHamiltonian:
        return ActiveHamiltonian(
            self.one_body - other.one_body, self.two_body - other.two_body, self.core - other.core
        )

    def __add__(self, other: ActiveHamiltonian) -> ActiveHamiltonian:
        return self - other * -1.0

    def __mul__(self, factor: float) -> ActiveHamiltonian:
        return ActiveHamiltonian(self.one_body * factor, self.two_body * factor, self.core * factor)

    @cached_property
    def coefficients(self) -> SpinBlocks:
        """What multiplies each entry of the RDMs in the energy."""
        (a, b), (aa, ab, bb) = self.one_body[[0, -1]], self.two_body[[0, len(self.two_body) // 2, -1]]
        if self.is_restricted:
            ab = (ab + ab.transpose(2, 3, 0, 1)) / 2
        return SpinBlocks([a.T, b.T, aa / 2, ab, bb / 2])

    def energy(self, rdms: SpinBlocks) -> float:
        """The mean of the Hermitian part."""
        return float((self.coefficients.flat @ rdms.flat).real + self.core)

    def rotated(self, orbitals: Array) -> ActiveHamiltonian:
        """In the real orbitals in the columns of the alpha and the beta matrix."""
        a, b, aa, ab, bb = self.coefficients.rotated(orbitals).tensors
        count = len(self.one_body), len(self.two_body)
        return ActiveHamiltonian(
            np.array([a.T, b.T][: count[0]]), np.array([2 * aa, ab, 2 * bb][: count[1]]), self.core
        )

    def qubit_operator(self, encoding: Encoding) -> SparsePauliOp | None:
        """The Hamiltonian without the core's energy, or None if it breaks a symmetry that the mapper uses.

        It is what the mapper's own ``map`` gives, which takes longer than measuring a small state does.
        """
        weights, products = self.coefficients.product_weights(), majorana.all_products(encoding.num_modes, 2)
        kept = abs(weights) > _DROPPED
        kept[0] = True
        if encoding.breaks_symmetry(products[kept]).any():
            return None
        return pauli_sum(products[kept], weights[kept], encoding).simplify(atol=0)
