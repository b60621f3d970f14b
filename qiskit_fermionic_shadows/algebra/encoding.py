"""Where Majoranas live on qubits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array, pack, unpack
from .majorana import degrees

# Choosing the lightest of a string's equivalent products tries every subset of this many symmetries.
_MAX_SYMMETRIES_TRIED = 10


def _parity_product(left: Array, right: Array) -> Array:
    """A matrix product over GF(2), done in floats for BLAS."""
    product: Array = (left.astype(np.float32) @ right.astype(np.float32)).astype(np.int32) & 1
    return product


@dataclass(frozen=True, eq=False)
class Encoding:
    """The Pauli string ``signs[μ] · P(x[μ], z[μ])`` of each of the 2n Majoranas, on n qubits.

    A mapper that removes qubits is described on all n. The circuit holds the first ``num_qubits``; the others
    are in the state 0 and exist only on paper. A product that flips one of them breaks a symmetry.
    """

    x: Array
    z: Array
    signs: Array
    num_qubits: int

    @classmethod
    def jordan_wigner(cls, num_modes: int) -> Encoding:
        """γ[2p] = Z…Z X_p and γ[2p+1] = Z…Z Y_p."""
        x = np.repeat(np.eye(num_modes, dtype=bool), 2, axis=0)
        z = np.repeat(np.tri(num_modes, k=-1, dtype=bool), 2, axis=0)
        z[1::2] |= x[1::2]
        return cls(x, z, np.ones(2 * num_modes, dtype=np.int8), num_modes)

    @property
    def num_modes(self) -> int:
        return len(self.x) // 2

    @property
    def is_reduced(self) -> bool:
        """Whether the mapper removed qubits."""
        return self.num_qubits < self.num_modes

    @cached_property
    def key(self) -> tuple[int, bytes]:
        """Equal for equal encodings."""
        return self.num_qubits, np.concatenate([self.x, self.z, self.signs[:, None] < 0], axis=1).tobytes()

    @cached_property
    def line(self) -> Array:
        """The modes in the order of their qubits, by the last qubit that each one's occupation depends on."""
        if self.is_reduced:
            return np.arange(self.num_modes)
        support = (self.x[::2] ^ self.x[1::2]) | (self.z[::2] ^ self.z[1::2])
        return np.argsort((support * np.arange(self.num_modes)).max(axis=1), kind="stable")

    def is_fermionic(self) -> bool:
        """Whether the strings anticommute with each other, as Majoranas must."""
        overlaps = _parity_product(self.x, self.z.T)
        return bool(np.array_equal(overlaps ^ overlaps.T, 1 - np.eye(len(self.x))))

    def to_paulis(self, products: Array) -> tuple[Array, Array, Array]:
        """``(x, z, signs)`` on all n qubits, with Γ = sign · P(x, z) for each row of ``products``."""
        factors = unpack(products, len(self.x)).astype(np.float32)
        x, z = _parity_product(factors, self.x), _parity_product(factors, self.z)
        # With P(x, z) = i^(x·z) X^x Z^z, moving every Z to the right costs a sign for each X that it passes.
        passes = np.triu(_parity_product(self.z, self.x.T), k=1)
        phases = (self.x & self.z).sum(axis=1) + 2 * (self.signs < 0)
        degree = degrees(products)
        exponent = (
            (factors @ phases.astype(np.float32)).astype(np.int64)
            + 2 * (_parity_product(factors, passes) * factors).sum(axis=1).astype(np.int64)
            - degree * (degree - 1) // 2
            - (x & z).sum(axis=1)
        )
        return x.astype(bool), z.astype(bool), 1 - (exponent & 2)

    def products_of(self, x: Array, z: Array) -> Array:
        """The product that equals ±P(x, z), for strings on the first ``x.shape[1]`` qubits."""
        width = x.shape[1]
        anticommutes = _parity_product(x, self.z[:, :width].T) ^ _parity_product(z, self.x[:, :width].T)
        # An even product anticommutes with just its factors, and an odd one with just the other Majoranas.
        return pack(anticommutes ^ (anticommutes.sum(axis=1, keepdims=True) & 1))

    def from_paulis(self, x: Array, z: Array) -> tuple[Array, Array]:
        """``(products, signs)`` with P(x, z) = sign · Γ, for strings on the circuit's qubits.

        Where qubits were removed, several products act alike; this picks an even one of least degree.
        """
        products = best = self.products_of(x, z)
        if not self.is_reduced:
            return products, self.to_paulis(products)[2]
        removed = np.eye(self.num_modes, dtype=bool)[self.num_qubits :][:_MAX_SYMMETRIES_TRIED]
        symmetries = self.products_of(np.zeros_like(removed), removed)
        for step in range(1, 2 ** len(symmetries)):
            products = products ^ symmetries[(step & -step).bit_length() - 1]
            new, old = degrees(products), degrees(best)
            lighter = new + len(self.x) * (new % 2) < old + len(self.x) * (old % 2)
            best = np.where(lighter[:, None], products, best)
        return best, self.to_paulis(best)[2]

    def breaks_symmetry(self, products: Array) -> Array:
        """Whether each product changes a quantity that the mapper fixed, so that its mean is zero."""
        broken = np.zeros(len(products), dtype=bool)
        for flippers in pack(self.x[:, self.num_qubits :].T) if self.is_reduced else ():
            broken |= degrees(products & flippers) % 2 == 1
        return broken
