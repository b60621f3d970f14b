"""States that give the mean of any Pauli string, and the two kinds for which that takes polynomial time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, PauliList

from .._base.arrays import Array, unpack
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..circuits.gaussian_tail import rotation_of, split_gaussian_tail
from .gate_list import OutOfReachError

# Means are computed for this many products at a time, which bounds the memory.
_AT_ONCE = 2**13
# A state has its particle numbers if their mean square deviations are below this.
_NUMBER_TOLERANCE = 1e-6


class State(ABC):
    """A state of qubits: first the modes', and then any that routing has used."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of qubits."""

    @abstractmethod
    def pauli_means(self, x: Array, z: Array) -> Array:
        """The mean of each Pauli string, given as rows of X and Z bits on all qubits."""

    def means(self, products: Array, encoding: Encoding) -> Array:
        """The mean of each Majorana product."""
        count, means = encoding.num_qubits, [np.zeros(0)]
        padding = ((0, 0), (0, self.width - count))
        for start in range(0, len(products), _AT_ONCE):
            x, z, signs = encoding.to_paulis(products[start : start + _AT_ONCE])
            found = self.pauli_means(np.pad(x[:, :count], padding), np.pad(z[:, :count], padding))
            means.append(found * signs * ~x[:, count:].any(axis=1))
        return np.concatenate(means)

    def number_deviation(self, system: System) -> float:
        """The mean square of each species' particle number minus the system's, summed over the species."""
        total = 0.0
        for members, count in system.species:
            singles = majorana.occupation_products(system.num_modes)[members]
            first, second = np.triu_indices(len(singles), 1)
            one = self.means(singles, system.encoding).sum()
            two = len(singles) + 2 * self.means(singles[first] | singles[second], system.encoding).sum()
            wanted = len(singles) - 2 * count
            total += (two - 2 * wanted * one + wanted**2) / 4
        return max(total, 0.0)

    def has_numbers_of(self, system: System) -> bool:
        """Whether it has exactly the system's particle numbers, so that post-selection leaves it alone."""
        return self.number_deviation(system) <= _NUMBER_TOLERANCE


class KnownState(State):
    """A Gaussian or a stabilizer state, which can serve as a reference."""

    @property
    @abstractmethod
    def key(self) -> bytes:
        """Equal for states that were found alike."""


@dataclass(frozen=True, eq=False)
class GaussianState(KnownState):
    """``pairs[μ, ν]`` is the mean of −i γ[μ] γ[ν], for the Jordan-Wigner Majoranas of the qubits."""

    pairs: Array

    @classmethod
    def of_density(cls, density: Array) -> GaussianState:
        """The determinant with ``density[p, q]`` = ⟨a†_q a_p⟩."""
        lowering = np.kron(np.eye(len(density)), [[1], [-1j]])
        empty = lowering @ (np.eye(len(density)) - density) @ lowering.conj().T
        return cls((empty + lowering.conj() @ density.T @ lowering.T).imag)

    @classmethod
    def of_matchgates(cls, flat: QuantumCircuit) -> GaussianState:
        """The state of matchgates between neighbours after some X gates, or an `OutOfReachError`."""
        head, tail = split_gaussian_tail(flat) or (flat, None)
        if tail is None or set(head.count_ops()) - {"x"} or (rotation := rotation_of(tail)) is None:
            raise OutOfReachError
        signs = np.ones(flat.num_qubits)
        for step in head.data:
            signs[head.find_bit(step.qubits[0]).index] *= -1
        return cls(rotation @ np.kron(np.diag(signs), [[0, 1], [-1, 0]]) @ rotation.T)

    @property
    def width(self) -> int:
        return len(self.pairs) // 2

    @property
    def key(self) -> bytes:
        return self.pairs.tobytes()

    def pauli_means(self, x: Array, z: Array) -> Array:
        products, signs = Encoding.jordan_wigner(self.width).from_paulis(x, z)
        factors, degrees = unpack(products, 2 * self.width), majorana.degrees(products)
        means = np.zeros(len(products))
        for degree in np.unique(degrees[degrees % 2 == 0]):
            rows = np.flatnonzero(degrees == degree)
            members = np.nonzero(factors[rows])[1].reshape(len(rows), degree)
            # Wick's theorem.
            means[rows] = _pfaffians(self.pairs[members[:, :, None], members[:, None]])
        return np.asarray(signs * means)


def _pfaffians(matrices: Array) -> Array:
    """Of a stack of matrices, by elimination with the largest entry of the first row as each pivot."""
    results, rows = np.ones(len(matrices)), np.arange(len(matrices))
    while size := matrices.shape[1]:
        partners = 1 + abs(matrices[:, 0, 1:]).argmax(axis=1)
        order = np.tile(np.arange(size), (len(rows), 1))
        order[rows, partners], order[:, 1] = 1, partners
        matrices = matrices[rows[:, None, None], order[:, :, None], order[:, None]]
        pivots = matrices[:, 0, 1]
        results *= np.where(partners == 1, pivots, -pivots)
        scaled = matrices[:, 0, None, 2:] / np.where(pivots == 0, 1, pivots)[:, None, None]
        cross = matrices[:, 1, 2:, None] * scaled
        matrices = matrices[:, 2:, 2:] + cross - cross.transpose(0, 2, 1)
    return results


@dataclass(frozen=True, eq=False)
class StabilizerState(KnownState):
    """What a Clifford circuit makes of 0…0."""

    clifford: Clifford

    @property
    def width(self) -> int:
        return int(self.clifford.num_qubits)

    @property
    def key(self) -> bytes:
        return bytes(self.clifford.tableau.tobytes())

    def pauli_means(self, x: Array, z: Array) -> Array:
        # Only a string that commutes with every stabilizer has a mean.
        stabilizers = np.concatenate([self.clifford.stab_z, self.clifford.stab_x], axis=1).astype(np.float32)
        [rows] = np.nonzero(~(np.concatenate([x, z], axis=1) @ stabilizers.T % 2).any(axis=1))
        means = np.zeros(len(x))
        if len(rows):
            means[rows] = 1 - PauliList.from_symplectic(z[rows], x[rows]).evolve(self.clifford).phase
        return means
