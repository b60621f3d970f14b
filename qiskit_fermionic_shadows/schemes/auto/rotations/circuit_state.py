"""A guess at the state that a circuit prepares, by following a bounded number of its amplitudes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import Initialize, PauliEvolutionGate, StatePreparation
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparsePauliOp

from ...._base.arrays import Array, pack, unpack
from ....algebra import majorana
from ....algebra.encoding import Encoding
from ....circuits.ansatz import Ansatz, active_qubits
from ....circuits.flatten import IDLE
from .determinants import Guess

# The smallest amplitudes are dropped beyond this many, and the look is given up once they add up to this.
_MOST_AMPLITUDES = 2**13
_MOST_LOST = 0.05
_NEGLIGIBLE = 1e-14
# It is also given up after about a second: this many updates of an amplitude, a gate being worth hundreds.
_MOST_WORK = 2e7
_GATE_WORK = 600
_SIGNS_PER_UPDATE = 8
# At most this many Pauli strings are applied together.
_MOST_TERMS = 64
_WIDEST = 62
_WIDEST_MATRIX = 4


class _TooHardError(Exception):
    """The circuit cannot be followed."""


def circuit_state(ansatz: Ansatz, values: Array, encoding: Encoding) -> Guess | None:
    """None for a circuit that spreads over too many amplitudes, is not unitary, or has an opaque gate.

    A gate that lists a whole state vector is opaque: plans are not to gain from what only a simulation has.
    """
    wires = [*ansatz.qubits, *sorted(active_qubits(ansatz.circuit) - set(ansatz.qubits))]
    if max(len(wires), encoding.num_modes) > _WIDEST or len(ansatz.circuit.data) * _GATE_WORK > _MOST_WORK:
        return None
    circuit = ansatz.circuit.assign_parameters(values.tolist()) if len(values) else ansatz.circuit
    places = dict(zip(wires, range(len(wires)), strict=True))
    state = _SparseState()
    try:
        state.run(circuit, [places.get(q, -1) for q in range(circuit.num_qubits)])
    except (_TooHardError, QiskitError):
        return None
    others = state.indices >> len(ansatz.qubits)
    if np.any(others != others[0]):
        return None
    return _in_modes(state.indices & ((1 << len(ansatz.qubits)) - 1), state.amplitudes, encoding)


def listed_state(ansatz: Ansatz, encoding: Encoding) -> Guess | None:
    """The state of a circuit that is one gate with a list of amplitudes. It serves only to refute a guess."""
    steps, width = ansatz.circuit.data, len(ansatz.qubits)
    if len(steps) != 1 or not isinstance(operation := steps[0].operation, Initialize | StatePreparation):
        return None
    qubits = tuple(ansatz.circuit.find_bit(qubit).index for qubit in steps[0].qubits)
    if qubits != ansatz.qubits or len(operation.params) != 2**width or isinstance(operation.params[0], str):
        return None
    listed = Guess(np.arange(2**width), np.array(operation.params, dtype=complex)).largest(_MOST_AMPLITUDES)
    return _in_modes(listed.determinants, listed.amplitudes, encoding)


class _SparseState:
    def __init__(self) -> None:
        self.indices, self.amplitudes = np.zeros(1, dtype=np.int64), np.ones(1, dtype=complex)
        self._work = 0

    def run(self, circuit: QuantumCircuit, wires: Sequence[int]) -> None:
        place = dict(zip(circuit.qubits, wires, strict=True))
        for step in circuit.data:
            if step.name in IDLE or not step.qubits:
                continue
            qubits = [place[qubit] for qubit in step.qubits]
            if step.is_standard_gate() or (step.name == "unitary" and len(qubits) <= _WIDEST_MATRIX):
                self._apply(step.matrix, qubits)
            elif step.name == "reset" and not np.any(self.indices >> qubits[0] & 1):
                continue
            elif isinstance(operation := step.operation, PauliEvolutionGate):
                for x, z, angles in _rotations(operation, qubits):
                    self._turn(x, z, angles)
            elif (
                isinstance(operation, Initialize | StatePreparation)
                or step.name == "unitary"
                or not isinstance(inner := getattr(operation, "definition", None), QuantumCircuit)
                or (inner.clbits and not isinstance(operation, Gate))
            ):
                raise _TooHardError
            else:
                self.run(inner, qubits)

    def _apply(self, matrix: Array, qubits: list[int]) -> None:
        local = sum((self.indices >> qubit & 1) << bit for bit, qubit in enumerate(qubits))
        spread = sum((np.arange(len(matrix)) >> bit & 1) << qubit for bit, qubit in enumerate(qubits))
        assert isinstance(spread, np.ndarray)
        rest = self.indices & ~spread[-1]
        if np.count_nonzero(matrix) == len(matrix):
            rows = np.abs(matrix).argmax(axis=0)[local]
            self._keep(rest | spread[rows], self.amplitudes * matrix[rows, local])
            return
        rest, groups = np.unique(rest, return_inverse=True)
        block = np.zeros((len(rest), len(matrix)), dtype=complex)
        block[groups, local] = self.amplitudes
        self._keep((rest[:, None] | spread).ravel(), (block @ matrix.T).ravel())

    def _turn(self, x: int, z: Array, angles: Array) -> None:
        """Apply exp(−i Σ_j angles[j] P_j) for the Pauli strings P_j = i^(x·z[j]) X^x Z^z[j]."""
        signs = 1.0 - 2 * (np.bitwise_count(self.indices[:, None] & z) & 1)
        # The sum takes each basis state to one other, with this matrix element.
        elements = signs @ (angles * 1j ** np.bitwise_count(x & z).astype(int))
        sizes = np.abs(elements)
        [moving] = np.nonzero(sizes > _NEGLIGIBLE)
        moved = -1j * (np.sin(sizes[moving]) / sizes[moving]) * elements[moving] * self.amplitudes[moving]
        indices, places = np.unique(np.append(self.indices, self.indices[moving] ^ x), return_inverse=True)
        amplitudes = np.zeros(len(indices), dtype=complex)
        amplitudes[places[: len(sizes)]] = np.cos(sizes) * self.amplitudes
        amplitudes[places[len(sizes) :]] += moved
        self._work += signs.size // _SIGNS_PER_UPDATE
        self._keep(indices, amplitudes)

    def _keep(self, indices: Array, amplitudes: Array) -> None:
        odds = amplitudes.real**2 + amplitudes.imag**2
        kept = np.flatnonzero(odds > _NEGLIGIBLE)
        if len(kept) > _MOST_AMPLITUDES:
            kept = np.argpartition(odds, -_MOST_AMPLITUDES)[-_MOST_AMPLITUDES:]
        self.indices, self.amplitudes = indices[kept], amplitudes[kept]
        self._work += len(kept) + _GATE_WORK
        if self._work > _MOST_WORK or odds[kept].sum() < 1 - _MOST_LOST:
            raise _TooHardError


def _rotations(gate: PauliEvolutionGate, qubits: list[int]) -> Iterator[tuple[int, Array, Array]]:
    """One Trotter step, which is the default synthesis, and exact where the terms commute.

    Neighbouring terms that commute and flip the same qubits come together, as all those of an excitation do.
    """
    bits = 1 << np.array(qubits)
    for operator in gate.operator if isinstance(gate.operator, list) else [gate.operator]:
        if not isinstance(operator, SparsePauliOp):
            raise _TooHardError
        x, z, angles = (
            operator.paulis.x @ bits,
            operator.paulis.z @ bits,
            float(gate.time) * operator.coeffs.real,
        )
        [cuts] = np.nonzero(
            np.diff(x) | np.diff(np.bitwise_count(x & z) & 1) | (np.arange(1, len(x)) % _MOST_TERMS == 0)
        )
        for start, stop in pairwise([0, *(cuts + 1), len(x)]):
            yield int(x[start]), z[start:stop], angles[start:stop]


def _in_modes(indices: Array, amplitudes: Array, encoding: Encoding) -> Guess | None:
    """A state of the qubits as determinants, if the encoding takes determinants to basis states."""
    n = encoding.num_modes
    x, z, signs = encoding.to_paulis(majorana.occupation_products(n))
    if x.any():
        return None
    occupied = (np.bitwise_count(indices[:, None] & pack(z)[:, 0]) & 1).astype(bool) ^ (signs < 0)
    # Each determinant is reached from the first by the same product of Majoranas, in either encoding.
    flips = np.zeros((len(indices), 2 * n), dtype=bool)
    flips[:, ::2] = occupied ^ occupied[0]
    determinants = pack(occupied)[:, 0]
    for own, start, power in ((encoding, indices[0], -1), (Encoding.jordan_wigner(n), determinants[0], 1)):
        x, z, signs = own.to_paulis(pack(flips))
        turns = (x & z).sum(axis=1) + 2 * (z @ unpack(np.array([start]), n).astype(int)) + 1 - signs
        amplitudes = amplitudes * np.array([1, 1j, -1, -1j])[power * turns % 4]
    largest = amplitudes[np.abs(amplitudes).argmax()]
    amplitudes = amplitudes * abs(largest) / largest
    is_real = np.abs(amplitudes.imag).max() < np.sqrt(_NEGLIGIBLE)
    return Guess(determinants, amplitudes.real if is_real else amplitudes).largest(len(indices))
