"""Configuration-interaction (CI) states of a bounded number of determinants, and operators on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ...._base.arrays import Array, pack
from ....algebra.encoding import Encoding

# Signs of products on determinants are worked out this many at a time.
_CHUNK = 2**20


@dataclass(frozen=True, eq=False)
class CIState:
    """Σ amplitudes[d] |determinants[d]⟩ under Jordan-Wigner, where bit p of a determinant is mode p.

    Unless it ``is_coherent``, the phases are unknown, and it stands for the mixture of its determinants.
    """

    determinants: Array
    amplitudes: Array
    is_coherent: bool = True

    def largest(self, count: int) -> CIState:
        """The normalised state of the ``count`` largest amplitudes, in the order of their determinants."""
        kept = np.argsort(-np.abs(self.amplitudes), kind="stable")[:count]
        kept = kept[np.argsort(self.determinants[kept])]
        amplitudes = self.amplitudes[kept]
        return CIState(self.determinants[kept], amplitudes / np.linalg.norm(amplitudes), self.is_coherent)

    def fidelity(self, other: CIState) -> float:
        """With another state; for a mixture, that of the determinants' odds."""
        _, in_self, in_other = np.intersect1d(self.determinants, other.determinants, return_indices=True)
        products = self.amplitudes[in_self].conj() * other.amplitudes[in_other]
        return float(
            abs(np.sum(products if self.is_coherent and other.is_coherent else np.abs(products))) ** 2
        )


class Action:
    """Operators, given as columns of coefficients of Majorana products, as they act on determinants.

    A *move* is the part of one operator that flips one set of modes. Move m belongs to operator
    ``operators[m]``, and flips ``flips[families[m]]``.
    """

    def __init__(self, products: Array, coefficients: csr_array, num_modes: int):
        x, z, signs = Encoding.jordan_wigner(num_modes).to_paulis(products)
        x, self._z = pack(x)[:, 0], pack(z)[:, 0]
        # A product is sign · i^(x·z) X^x Z^z.
        phases = signs * np.array([1, 1j, -1, -1j])[np.bitwise_count(x & self._z) & 3]
        entries, count = coefficients.tocoo(), coefficients.shape[1]
        self.flips, family = np.unique(x[entries.row], return_inverse=True)
        keys, move = np.unique(family * count + entries.col, return_inverse=True)
        (self.families, self.operators), self._num_operators = np.divmod(keys, count), count
        values = entries.data * phases[entries.row]
        values = values if values.imag.any() else values.real
        self._moves = csr_array((values, (move, entries.row)), shape=(len(keys), len(products)))

    def elements(self, determinants: Array) -> tuple[Array, Array, Array]:
        """The matrix elements that are not zero: each one's determinant, move, and value."""
        step = max(1, _CHUNK // len(self._z))
        rounding = 1e-12 * np.abs(self._moves.data).max()
        parts = []
        for start in range(0, len(determinants), step):
            odd = np.bitwise_count(self._z[:, None] & determinants[start : start + step]) & 1
            values = self._moves @ (1.0 - 2 * odd)
            move, source = np.nonzero(np.abs(values) > rounding)
            parts.append((start + source, move, values[move, source]))
        sources, moves, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        return sources, moves, values

    def diagonal(self, determinants: Array) -> Array:
        """The mean of the sum of the operators on each determinant."""
        entries = self._moves[np.flatnonzero(self.flips[self.families] == 0)].tocoo()
        odd = np.bitwise_count(determinants[:, None] & self._z[entries.col]) & 1
        return np.asarray((1.0 - 2 * odd) @ entries.data.real)

    def moments(self, state: CIState) -> tuple[Array, Array]:
        """The mean and the variance of each Hermitian operator. The state's determinants must increase."""
        sources, moves, values = self.elements(state.determinants)
        reached, places = np.unique(self.targets(state.determinants[sources], moves), return_inverse=True)
        cells, shape = (self.operators[moves], places), (self._num_operators, len(reached))
        images = csr_array((values * state.amplitudes[sources], cells), shape=shape)
        found = positions(state.determinants, reached)
        means = (images @ np.where(found >= 0, state.amplitudes[found].conj(), 0)).real
        return means, abs(images).power(2).sum(axis=1) - means**2

    def targets(self, determinants: Array, moves: Array) -> Array:
        """Where each move takes its determinant."""
        return np.asarray(determinants ^ self.flips[self.families[moves]])


def positions(ordered: Array, wanted: Array) -> Array:
    """Where each wanted value stands in an increasing array, or −1."""
    found = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[found] == wanted, found, -1)
