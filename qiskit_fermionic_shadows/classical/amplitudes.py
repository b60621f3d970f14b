"""State vectors: all amplitudes of a few qubits, or those that are not zero of many."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._base.arrays import Array, pack
from .gate_list import Evolution, Gate, GateList, OutOfReachError
from .known_states import State

#: Up to this many qubits, updating all amplitudes takes less time than keeping track of those that are zero.
WIDEST_DENSE = 10
#: A basis state is one signed word.
WIDEST_SPARSE = 62
# Effort is counted in updates of one amplitude. Handing NumPy a gate takes as long as this many.
_GATE_EFFORT = 600
# Angles that cancel leave this part of their sizes.
_CANCELLED = 1e-15
# Amplitudes of this size are rounding errors, which add up over a transpiled circuit.
_ROUNDING = 1e-12
# A compiled excitation spreads each amplitude over this many for a while, as it turns four qubits to X or Y.
_PASSING_SPREAD = 16
# This many signs of Pauli strings are computed in the time of one update.
_SIGNS_PER_UPDATE = 8


@dataclass(eq=False)
class SparseState(State):
    """The ``amplitudes`` of the basis states ``indices``, which are sorted. Qubit j is bit j of an index.

    The true state is within the distance ``error`` of it.
    """

    num_qubits: int
    indices: Array
    amplitudes: Array
    error: float = 0.0

    @classmethod
    def of(
        cls, circuit: GateList, *, most_amplitudes: int, most_effort: float, most_lost: float = 1e-16
    ) -> SparseState:
        """The state of a bound circuit.

        Args:
            circuit: Its gates.
            most_amplitudes: Beyond this many, the smallest amplitudes are dropped.
            most_effort: In updates of one amplitude, of which a core does about 2·10⁷ a second.
            most_lost: The weight that the dropped amplitudes may add up to.

        Raises:
            OutOfReachError: As soon as it is clear that a limit will be passed.
        """
        if circuit.width <= WIDEST_DENSE and 2**circuit.width <= most_amplitudes:
            state = cls(circuit.width, np.arange(2**circuit.width), dense_state(circuit))
            state.keep(np.abs(state.amplitudes) > _ROUNDING)
            return state
        if circuit.width > WIDEST_SPARSE:
            raise OutOfReachError
        state, lost = cls(circuit.width, np.zeros(1, dtype=np.int64), np.ones(1, dtype=complex)), 0.0
        effort = float(_GATE_EFFORT * len(circuit.gates))
        for done, gate in enumerate(circuit.gates):
            size, left = len(state.indices), len(circuit.gates) - done - 1
            if isinstance(gate, Evolution):
                needed, ahead = size * (1 + len(gate.z) / _SIGNS_PER_UPDATE), left * size
            else:
                needed, ahead = size, left * size // _PASSING_SPREAD
            if (effort := effort + needed) + ahead > most_effort:
                raise OutOfReachError
            if isinstance(gate, Evolution):
                state._evolve(gate)
            else:
                state._apply(gate)
            if (excess := len(state.indices) - most_amplitudes) > 0:
                kept = np.ones(len(state.indices), dtype=bool)
                kept[np.argpartition(np.abs(state.amplitudes), excess)[:excess]] = False
                if (lost := lost + state.keep(kept)) > most_lost:
                    raise OutOfReachError
        return state

    @property
    def width(self) -> int:
        return self.num_qubits

    def dense(self) -> Array:
        """All 2^width amplitudes."""
        vector = np.zeros(2**self.width, dtype=complex)
        vector[self.indices] = self.amplitudes
        return vector

    def pauli_means(self, x: Array, z: Array) -> Array:
        flips, signs, means = pack(x)[:, 0], pack(z)[:, 0], np.zeros(len(x), dtype=complex)
        for flip in np.unique(flips):
            rows, partners = flipped_pairs(self.indices, flip)
            overlaps = self.amplitudes[partners].conj() * self.amplitudes[rows]
            means[flips == flip] = diagonal_elements(self.indices[rows], overlaps, signs[flips == flip])
        return np.asarray(means * 1j ** (x & z).sum(axis=1)).real

    def keep(self, kept: Array) -> float:
        """Drop the other amplitudes, and give their weight."""
        dropped = self.amplitudes[~kept]
        weight = float(np.vdot(dropped, dropped).real)
        self.indices, self.amplitudes = self.indices[kept], self.amplitudes[kept]
        self.error += weight**0.5
        return weight

    def _apply(self, gate: Gate) -> None:
        spread, local = _spread(gate.qubits), self.indices >> gate.qubits[0] & 1
        for bit, qubit in enumerate(gate.qubits[1:], 1):
            local |= (self.indices >> qubit & 1) << bit
        rest, matrix = self.indices & ~spread[-1], gate.matrix
        if np.count_nonzero(matrix) == matrix.shape[1]:
            rows = np.abs(matrix).argmax(axis=0)[local]
            self.indices, self.amplitudes = rest | spread[rows], self.amplitudes * matrix[rows, local]
        else:
            rest, groups = np.unique(rest, return_inverse=True)
            block = np.zeros((matrix.shape[1], len(rest)), dtype=complex)
            block[local, groups] = self.amplitudes
            self.indices, self.amplitudes = (spread[:, None] | rest).ravel(), (matrix @ block).ravel()
            self.keep(np.abs(self.amplitudes) > _ROUNDING)
        self._sort()

    def _evolve(self, gate: Evolution) -> None:
        sources, kept, moved = _turned(gate, self.indices)
        targets, before = self.indices[sources] ^ gate.x, self.amplitudes[sources]
        places = np.minimum(np.searchsorted(self.indices, targets), len(self.indices) - 1)
        is_held, moved = self.indices[places] == targets, moved * before
        self.amplitudes[sources] = kept * before
        self.amplitudes[places[is_held]] += moved[is_held]
        if not is_held.all():
            self.indices = np.concatenate([self.indices, targets[~is_held]])
            self.amplitudes = np.concatenate([self.amplitudes, moved[~is_held]])
            self._sort()

    def _sort(self) -> None:
        # The indices are a few sorted runs, which the stable sort merges in linear time.
        order = np.argsort(self.indices, kind="stable")
        self.indices, self.amplitudes = self.indices[order], self.amplitudes[order]


def dense_state(circuit: GateList) -> Array:
    """All 2^width amplitudes of a bound circuit. For a few qubits this is quicker than Qiskit or Aer."""
    state = np.zeros(2**circuit.width, dtype=complex)
    state[0] = 1
    for gate in circuit.gates:
        if isinstance(gate, Evolution):
            sources, kept, moved = _turned(gate, np.arange(len(state)))
            before = state[sources]
            state[sources] = kept * before
            state[sources ^ gate.x] += moved * before
        else:
            rows = _rows(circuit.width, gate.qubits)
            state[rows] = gate.matrix @ state[rows[: gate.matrix.shape[1]]]
    return state


def diagonal_elements(z: Array, coefficients: Array, indices: Array) -> Array:
    """⟨i| Σ_j ``coefficients[j]`` Z^z[j] |i⟩ for each of the ``indices`` i. A sum may be a column."""
    signs = 1.0 - 2 * (np.bitwise_count(indices[:, None] & z) & 1)
    return np.asarray(signs @ coefficients)


def flipped_pairs(indices: Array, flips: int) -> tuple[Array, Array]:
    """The places of the sorted indices whose flipped partner is among them too, and those of the partners."""
    places = np.minimum(np.searchsorted(indices, indices ^ flips), len(indices) - 1)
    [rows] = np.nonzero(indices[places] == indices ^ flips)
    return rows, places[rows]


def _turned(gate: Evolution, indices: Array) -> tuple[Array, Array, Array]:
    """The places of the basis states that it turns, and their amplitudes to stay and to be flipped."""
    z = np.array(gate.z, dtype=np.int64)
    powers = np.bitwise_count(gate.x & z)
    # The strings commute, so their powers of i are all even or all odd.
    coefficients = float(gate.time) * gate.coefficients * (1.0 - (powers & 2))
    angles = diagonal_elements(z, coefficients, indices)
    [sources] = np.nonzero(np.abs(angles) > _CANCELLED * np.abs(coefficients).sum())
    angles = angles[sources]
    return sources, np.cos(angles), (1 if powers[0] & 1 else -1j) * np.sin(angles)


@lru_cache(maxsize=1024)
def _spread(qubits: tuple[int, ...]) -> Array:
    """Each value of these qubits as an index. The first is the lowest bit."""
    bits = np.arange(2 ** len(qubits))[:, None] >> np.arange(len(qubits)) & 1
    return np.asarray(bits @ (1 << np.array(qubits)))


@lru_cache(maxsize=1024)
def _rows(width: int, qubits: tuple[int, ...]) -> Array:
    """All indices, with a row for each value of the qubits."""
    spread = _spread(qubits)
    return np.asarray(spread[:, None] | np.flatnonzero(np.arange(2**width) & spread[-1] == 0))
