"""A classical look, of bounded effort, at the state that a bound circuit prepares.

It serves only to warn of false declarations: no estimate uses it. Every kind of look is exact, and gives up
where it would have to approximate, so it never finds fault with a true declaration.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, PauliList, StabilizerState

from .._base.arrays import Array, unpack
from ..algebra.encoding import Encoding
from .gaussian_tail import rotation_of, split_gaussian_tail

# The limits below keep one look within a few seconds. Effort is counted in updates of one amplitude, of which
# a core does about 10⁸ a second; handing NumPy a gate costs as much as `_GATE_EFFORT` of them.
_MOST_EFFORT, _GATE_EFFORT = 5e8, 3000
_WIDEST_VECTOR, _WIDEST_BOND, _WIDEST_BLOCK = 20, 64, 2**16
# Past this width a chain is tried first, as it is far cheaper if the state has little entanglement.
_WIDEST_PLAIN = 14
# Singular values below this are rounding errors, or those of Qiskit's synthesis.
_NEGLIGIBLE = 1e-8
# A wide state's outcomes are drawn, so a part of it that weighs 2% is missed once in 30,000 times.
_DRAWS = 512

_PAULIS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


class TooCostlyError(Exception):
    """A look cannot answer within its bounds."""


class Preview(ABC):
    """The state of a circuit's first ``width`` qubits. Each method may raise `TooCostlyError`."""

    width: int

    @abstractmethod
    def means(self, x: Array, z: Array) -> Array:
        """The mean of each Pauli string, given as rows of X and Z bits."""

    @abstractmethod
    def outcomes(self) -> tuple[Array, Array]:
        """Rows of bits that measuring every qubit can give, and weights that estimate how often."""

    @abstractmethod
    def imaginary_part(self) -> float:
        """The size of the density matrix's imaginary part: 0 for a real state, and about 1 at most."""


def preview(circuit: QuantumCircuit, width: int) -> Preview:
    """A look at a circuit of standard gates and matrices, and of ``initialize`` on qubits that are 0."""
    n = circuit.num_qubits
    fits = n <= _WIDEST_VECTOR and len(circuit.data) * (2**n + _GATE_EFFORT) <= _MOST_EFFORT
    for kind in () if fits and n <= _WIDEST_PLAIN else (_Stabilizer, _Gaussian, _Chain):
        try:
            return kind(circuit, width)
        except TooCostlyError:
            continue
    if not fits:
        raise TooCostlyError
    return _Vector(circuit, width)


def _matrices(circuit: QuantumCircuit) -> Iterator[tuple[Array, list[int]]]:
    """Each gate's matrix and its qubits, the most significant first. A preparation has one column."""
    index = {qubit: q for q, qubit in enumerate(circuit.qubits)}
    for step in circuit.data:
        matrix = np.array(step.params)[:, None] if step.name == "initialize" else step.matrix
        if matrix is None:
            raise TooCostlyError
        yield matrix, [index[qubit] for qubit in reversed(step.qubits)]


class _Vector(Preview):
    """All amplitudes, with a row for each state of the other qubits."""

    def __init__(self, circuit: QuantumCircuit, width: int):
        n = circuit.num_qubits
        state, axes = np.eye(1, 2**n, dtype=complex), list(range(n))
        for matrix, qubits in _matrices(circuit):
            order = [*qubits, *(q for q in axes if q not in qubits)]
            rows = state.reshape((2,) * n).transpose([axes.index(q) for q in order]).reshape(len(matrix), -1)
            state, axes = matrix @ rows[: matrix.shape[1]], order
        ordered = state.reshape((2,) * n).transpose(np.argsort(axes)[::-1]).reshape(-1, 2**width)
        self.width, self._rows = width, ordered[np.linalg.norm(ordered, axis=1) > _NEGLIGIBLE]

    def means(self, x: Array, z: Array) -> Array:
        support = np.flatnonzero(np.abs(self._rows).max(axis=0) > _NEGLIGIBLE)
        if len(x) * len(self._rows) * len(support) > _MOST_EFFORT:
            raise TooCostlyError
        powers, own = 1 << np.arange(self.width), self._rows[:, support]
        flips, means = x @ powers, np.zeros(len(x), dtype=complex)
        bits = (support[:, None] & powers > 0).astype(np.float32)
        for flip in np.unique(flips):
            pairs = (self._rows[:, support ^ flip].conj() * own).sum(axis=0)
            for t in np.flatnonzero(flips == flip):
                means[t] = pairs @ (1 - 2 * (bits @ z[t] % 2))
        return np.asarray(means * 1j ** (x & z).sum(axis=1)).real

    def outcomes(self) -> tuple[Array, Array]:
        weights = (np.abs(self._rows) ** 2).sum(axis=0)
        support = np.flatnonzero(weights > _NEGLIGIBLE**2)
        return support[:, None] >> np.arange(self.width) & 1 > 0, weights[support]

    def imaginary_part(self) -> float:
        rows = self._rows
        if rows.size * min(rows.shape) > 10 * _MOST_EFFORT:
            raise TooCostlyError
        if len(rows) > rows.shape[1]:
            return float(np.sqrt(2) * np.linalg.norm((rows.T @ rows.conj()).imag))
        # 2 |Im ρ|² = tr ρρ − tr ρρ*, and each trace is the norm of a small matrix.
        excess = np.linalg.norm(rows @ rows.conj().T) ** 2 - np.linalg.norm(rows @ rows.T) ** 2
        return float(np.sqrt(abs(excess)))


class _Chain(Preview):
    """A matrix product state, for any number of qubits with little entanglement.

    Site i holds qubit ``_qubits[i]``, with the axes (left bond, qubit, right bond). The sites on each side of
    ``_centre`` are isometries, so that singular values there are those of the whole state.
    """

    def __init__(self, circuit: QuantumCircuit, width: int):
        self.width, self._qubits, self._centre = width, list(range(circuit.num_qubits)), 0
        self._sites = [np.array([1, 0], dtype=complex).reshape(1, 2, 1) for _ in self._qubits]
        self._effort = 0.0
        for matrix, qubits in _matrices(circuit):
            self._apply(matrix, qubits)
        self._move_centre(0)

    def _spend(self, effort: float) -> None:
        self._effort += effort
        if self._effort > _MOST_EFFORT:
            raise TooCostlyError

    def _apply(self, matrix: Array, qubits: list[int]) -> None:
        if len(qubits) == 1:
            place = self._qubits.index(qubits[0])
            self._sites[place] = matrix @ self._sites[place][:, : matrix.shape[1]]
            return self._spend(_GATE_EFFORT / 3)
        places = sorted(map(self._qubits.index, qubits))
        for wanted, place in enumerate(places, places[0]):
            for left in range(place - 1, wanted - 1, -1):
                self._replace(left, np.eye(4), self._qubits[left : left + 2][::-1])
        return self._replace(places[0], matrix, qubits)

    def _replace(self, start: int, matrix: Array, qubits: list[int]) -> None:
        """Apply a matrix to neighbouring sites, which then hold these qubits in this order."""
        span = range(start, start + len(qubits))
        self._move_centre(min(max(self._centre, span[0]), span[-1]))
        left = len(self._sites[start])
        if left * len(matrix) * self._sites[span[-1]].shape[2] > _WIDEST_BLOCK:
            raise TooCostlyError
        block = self._sites[start]
        for place in span[1:]:
            block = np.tensordot(block, self._sites[place], 1)
        axes = [self._qubits.index(qubit) - start + 1 for qubit in qubits]
        block = block.transpose(0, *axes, -1).reshape(left, len(matrix), -1)
        block = matrix @ block[:, : matrix.shape[1]]
        for place in span[:-1]:
            block = block.reshape(2 * len(block), -1)
            self._spend(5 * _GATE_EFFORT + block.size * min(block.shape))
            first, sizes, rest = np.linalg.svd(block, full_matrices=False)
            if (bond := np.count_nonzero(sizes > _NEGLIGIBLE)) > _WIDEST_BOND:
                raise TooCostlyError
            self._sites[place], block = first[:, :bond].reshape(-1, 2, bond), sizes[:bond, None] * rest[:bond]
        self._sites[span[-1]] = block.reshape(len(block), 2, -1)
        self._qubits[start : span.stop], self._centre = qubits, span[-1]

    def _move_centre(self, place: int) -> None:
        sites = self._sites
        while (at := self._centre) != place:
            site = sites[at]
            self._spend(3 * _GATE_EFFORT + site.size * len(site))
            if at < place:
                kept, moved = np.linalg.qr(site.reshape(-1, site.shape[2]))
                sites[at], sites[at + 1] = (
                    kept.reshape(len(site), 2, -1),
                    np.tensordot(moved, sites[at + 1], 1),
                )
            else:
                kept, moved = np.linalg.qr(site.reshape(len(site), -1).T)
                sites[at], sites[at - 1] = kept.T.reshape(-1, 2, site.shape[2]), sites[at - 1] @ moved.T
            self._centre += 1 if at < place else -1

    def means(self, x: Array, z: Array) -> Array:
        if len(x) * sum(site.size * (len(site) + 8) for site in self._sites) > 5 * _MOST_EFFORT:
            raise TooCostlyError
        letters = np.pad(2 * x + z, ((0, 0), (0, len(self._sites) - self.width)))[:, self._qubits]
        means = []
        for rows in np.array_split(letters, 1 + len(letters) // 256):
            left = np.ones((len(rows), 1, 1), dtype=complex)
            for site, column in zip(self._sites, rows.T, strict=True):
                acted = _PAULIS[column][:, None] @ np.tensordot(left, site, 1)
                left = site.reshape(-1, site.shape[2]).conj().T @ acted.reshape(len(rows), -1, site.shape[2])
            means.append(left.ravel().real)
        return np.concatenate(means)

    def _drawn(self) -> tuple[Array, Array]:
        """Outcomes of all the qubits, and the phase factors of their amplitudes."""
        rng, left = np.random.default_rng(0), np.ones((_DRAWS, 1), dtype=complex)
        bits = np.zeros((_DRAWS, len(self._sites)), dtype=bool)
        for site, qubit in zip(self._sites, self._qubits, strict=True):
            both = np.tensordot(left, site, 1)
            bits[:, qubit] = rng.random(_DRAWS) < np.linalg.norm(both[:, 1], axis=1) ** 2
            left = np.where(bits[:, qubit, None], both[:, 1], both[:, 0])
            left /= np.linalg.norm(left, axis=1, keepdims=True)
        return bits, left.ravel()

    def outcomes(self) -> tuple[Array, Array]:
        return self._drawn()[0][:, : self.width], np.full(_DRAWS, 1 / _DRAWS)

    def imaginary_part(self) -> float:
        # Only a pure state is judged: a mixture of complex states can be real.
        others = self._drawn()[0][:, self.width :]
        if np.any(others != others[0]):
            raise TooCostlyError
        left, norm = np.ones((2, 1, 1), dtype=complex)
        for site, qubit in zip(self._sites, self._qubits, strict=True):
            site = site if qubit < self.width else site[:, [int(others[0, qubit - self.width])]]
            left = np.tensordot(site, np.tensordot(left, site, 1), ((0, 1), (0, 1)))
            norm = np.tensordot(site.conj(), np.tensordot(norm, site, 1), ((0, 1), (0, 1)))
        # Σ ψ² has the size of Σ |ψ|² just if all amplitudes have one phase, up to a sign.
        return float(np.sqrt(abs(1 - abs(left.item() / norm.item()) ** 2)))


class _Stabilizer(Preview):
    """The tableau of a Clifford circuit."""

    def __init__(self, circuit: QuantumCircuit, width: int):
        n = circuit.num_qubits
        if "initialize" in circuit.count_ops() or len(circuit.data) * (n + _GATE_EFFORT) > _MOST_EFFORT:
            raise TooCostlyError
        try:
            self.width, self._clifford = width, Clifford(circuit)
        except (QiskitError, ValueError) as error:
            raise TooCostlyError from error

    def means(self, x: Array, z: Array) -> Array:
        n = self._clifford.num_qubits
        if len(x) * n * n > 10 * _MOST_EFFORT:
            raise TooCostlyError
        padding = ((0, 0), (0, n - self.width))
        before = PauliList.from_symplectic(np.pad(z, padding), np.pad(x, padding)).evolve(self._clifford)
        return np.where(before.x.any(axis=1), 0.0, 1.0 - before.phase)

    def outcomes(self) -> tuple[Array, Array]:
        state = StabilizerState(self._clifford)
        state.seed(0)
        one = np.array([bit == "1" for bit in reversed(state.measure()[0])])
        # Every other outcome differs from it by the flips of some stabilizer.
        flips = np.random.default_rng(0).integers(2, size=(_DRAWS, len(one))) @ self._clifford.stab_x % 2 == 1
        return (one ^ flips)[:, : self.width], np.full(_DRAWS, 1 / _DRAWS)

    def imaginary_part(self) -> float:
        x, z = self._clifford.stab_x, self._clifford.stab_z
        if x[:, self.width :].any():
            raise TooCostlyError
        return float(np.any((x & z).sum(axis=1) % 2))


class _Gaussian(Preview):
    """The means of −i γ[μ] γ[ν], for matchgates between neighbours that act on a determinant."""

    def __init__(self, circuit: QuantumCircuit, width: int):
        head, tail = split_gaussian_tail(circuit) or (circuit, None)
        if tail is None or set(head.count_ops()) - {"x"} or (rotation := rotation_of(tail)) is None:
            raise TooCostlyError
        signs = np.ones(circuit.num_qubits)
        for step in head.data:
            signs[head.find_bit(step.qubits[0]).index] *= -1
        kept = rotation[: 2 * width]
        self.width, self._pairs = width, kept @ np.kron(np.diag(signs), [[0, 1], [-1, 0]]) @ kept.T

    def means(self, x: Array, z: Array) -> Array:
        products, signs = Encoding.jordan_wigner(self.width).from_paulis(x, z)
        factors = unpack(products, 2 * self.width).astype(bool)
        if 2 * _GATE_EFFORT * int(factors.sum()) > _MOST_EFFORT:
            raise TooCostlyError
        return np.asarray(signs * [_pfaffian(self._pairs[np.ix_(row, row)]) for row in factors])

    def outcomes(self) -> tuple[Array, Array]:
        draws = int(np.clip(_MOST_EFFORT / (10 * self.width**3), 1, _DRAWS))
        rng, pairs, bits = np.random.default_rng(0), np.tile(self._pairs, (draws, 1, 1)), []
        for _ in range(self.width):
            mean = pairs[:, 0, 1]
            bits.append(rng.random(draws) < (1 - mean) / 2)
            sign = 1 - 2 * bits[-1]
            # Wick's theorem gives the other pairs' means once this qubit is known.
            cross = pairs[:, 1, 2:, None] * pairs[:, 0, None, 2:] * (sign / (1 + sign * mean))[:, None, None]
            pairs = pairs[:, 2:, 2:] + cross - cross.transpose(0, 2, 1)
        return np.transpose(bits), np.full(draws, 1 / draws)

    def imaginary_part(self) -> float:
        return float(max(np.abs(self._pairs[first::2, first::2]).max() for first in (0, 1)))


def _pfaffian(matrix: Array) -> float:
    """By elimination, with the largest entry of the first row as each pivot."""
    result = float(len(matrix) % 2 == 0)
    while result and len(matrix):
        partner = int(np.abs(matrix[0]).argmax())
        if not (pivot := matrix[0, partner]):
            return 0.0
        rest = np.delete(np.arange(len(matrix)), [0, partner])
        cross = np.outer(matrix[partner, rest], matrix[0, rest]) / pivot
        result, matrix = result * pivot * (-1) ** (partner - 1), matrix[np.ix_(rest, rest)] + cross - cross.T
    return result
