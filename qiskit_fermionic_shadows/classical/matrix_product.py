"""A matrix product state, for any number of qubits with little entanglement.

Aer's drops small parts of the state without saying so. This one is exact, and gives up where it would have to
approximate, so it never finds fault with a true declaration.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .gate_list import Evolution, GateList, OutOfReachError
from .known_states import State

# In multiplications, of which a core does about 10⁸ a second. It keeps one state within a few seconds.
_MOST_EFFORT = 5e8
# Handing NumPy a gate takes as long as this many multiplications.
_GATE_EFFORT = 3000
# A decomposition at a wider bond takes over a hundredth of the most effort.
_WIDEST_BOND = 64
# The most entries of the sites under one gate: those of four qubits between two of the widest bonds.
_WIDEST_BLOCK = 2**16
# Singular values below this are rounding errors, or those of Qiskit's synthesis.
_NEGLIGIBLE = 1e-8

_PAULIS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


class MatrixProductState(State):
    """The state of a bound circuit without evolution gates, or an `OutOfReachError`.

    Site i holds qubit ``_qubits[i]``, with the axes (left bond, qubit, right bond). The sites on each side of
    ``_centre`` are isometries, so that singular values there are those of the whole state.
    """

    def __init__(self, circuit: GateList):
        self._qubits, self._centre, self._effort = list(range(circuit.width)), 0, 0.0
        self._sites = [np.array([1, 0], dtype=complex).reshape(1, 2, 1) for _ in self._qubits]
        for gate in circuit.gates:
            if isinstance(gate, Evolution):
                raise OutOfReachError
            self._apply(gate.matrix, list(gate.qubits[::-1]))
        self._move_centre(0)

    @property
    def width(self) -> int:
        return len(self._sites)

    def _spend(self, effort: float) -> None:
        self._effort += effort
        if self._effort > _MOST_EFFORT:
            raise OutOfReachError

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
            raise OutOfReachError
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
                raise OutOfReachError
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

    def pauli_means(self, x: Array, z: Array) -> Array:
        if len(x) * sum(site.size * (len(site) + 8) for site in self._sites) > 5 * _MOST_EFFORT:
            raise OutOfReachError
        letters, means = (2 * x + z)[:, self._qubits], []
        for rows in np.array_split(letters, 1 + len(letters) // 256):
            left = np.ones((len(rows), 1, 1), dtype=complex)
            for site, column in zip(self._sites, rows.T, strict=True):
                acted = _PAULIS[column][:, None] @ np.tensordot(left, site, 1)
                left = site.reshape(-1, site.shape[2]).conj().T @ acted.reshape(len(rows), -1, site.shape[2])
            means.append(left.ravel().real)
        return np.concatenate(means)

    def conjugate_overlap(self, x: int, z: int) -> float:
        """|⟨ψ| X^x Z^z |ψ*⟩|, with a bit of ``x`` and of ``z`` for each qubit."""
        left = np.ones((1, 1), dtype=complex)
        for site, qubit in zip(self._sites, self._qubits, strict=True):
            acted = _PAULIS[2 * (x >> qubit & 1) + (z >> qubit & 1)] @ np.tensordot(left, site, 1)
            left = np.tensordot(site, acted, ((0, 1), (0, 1)))
        return float(abs(left.item()))
