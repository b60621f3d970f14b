"""The Hamiltonian that PySCF hands to its solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.operators import FermionicOp

from .._base.arrays import Array
from ..rdms.integrals import equal, is_hermitian, numbers, unpacked_integrals
from ..shadow import FermionicShadow
from ..statistics.estimate import Estimate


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

    def energy(self, shadow: FermionicShadow) -> Estimate:
        """The mean of the Hermitian part in a measured state."""
        # In the difference of two Hamiltonians, what is not Hermitian by rounding can be a large share.
        one = (self.one_body + self.one_body.conj().swapaxes(1, 2)) / 2
        two = (self.two_body + self.two_body.conj().transpose(0, 2, 1, 4, 3)) / 2
        if self.is_restricted:
            one, two = one[0], two[0]
        return shadow.energy(one, two, self.core, index_order="chemist")

    def operator(self) -> FermionicOp:
        """The Hamiltonian without the core's energy."""
        if self.is_restricted:
            blocks = [self.one_body[0], self.two_body[0]]
        else:
            (a, b), (aa, ab, bb) = self.one_body, self.two_body
            blocks = [a, aa, b, bb, ab.transpose(2, 3, 0, 1)]
        # (ps|qr) is the coefficient of a†_p a†_q a_r a_s.
        blocks = [block.transpose(0, 2, 3, 1) if block.ndim == 4 else block for block in blocks]
        return ElectronicEnergy.from_raw_integrals(*blocks, auto_index_order=False).second_q_op()
