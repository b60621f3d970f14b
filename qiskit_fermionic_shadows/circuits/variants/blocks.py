"""Runs of gates on one or two qubits, and finding the angles at which one has a wanted matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.circuit import Gate

from ..._base.arrays import Array
from .steps import Step, angles_in, at_angles

# A fit that has not converged in this many steps is taken to have no solution.
_MOST_STEPS = 40
# It has converged once no entry of the two matrices, or no angle in a step, differs by this much.
_CLOSE = 1e-9
# The change of an angle from which a gate's derivative is taken.
_NUDGE = 1e-6
# The order of a two-qubit gate's basis states if its qubits are exchanged.
_SWAPPED = [0, 2, 1, 3]


class UnsuitableError(Exception):
    """A circuit has no reference of the kind that is looked for."""


@dataclass(eq=False)
class Block:
    """Consecutive gates on some ``qubits``, the least significant first.

    Each gate comes with its qubits, and with the places of its angles among those of the whole circuit.
    """

    qubits: tuple[int, ...]
    gates: list[tuple[Any, tuple[int, ...], slice]] = field(default_factory=list)

    @property
    def places(self) -> Array:
        """Where its angles are."""
        return np.array([i for *_, span in self.gates for i in range(span.start, span.stop)], dtype=np.int64)

    def matrix(self, angles: Array) -> Array:
        """Its matrix, if the circuit has these angles."""
        total = np.eye(2 ** len(self.qubits), dtype=complex)
        for gate, qubits, span in self.gates:
            total = self._factor(gate, qubits, angles[span]) @ total
        return total

    def _factor(self, gate: Any, qubits: tuple[int, ...], angles: Array) -> Array:
        if gate.name == "rz":
            bits = np.arange(2 ** len(self.qubits)) >> self.qubits.index(qubits[0]) & 1
            return np.diag(np.exp(1j * angles[0] * (bits - 0.5)))
        matrix: Array = (at_angles(gate, angles) if len(angles) else gate).to_matrix()
        if qubits == self.qubits:
            return matrix
        if len(qubits) == 2:
            return matrix[_SWAPPED][:, _SWAPPED]
        wide = np.zeros((4, 4), dtype=complex)
        if qubits[0] == self.qubits[0]:
            wide[:2, :2] = wide[2:, 2:] = matrix
        else:
            wide[::2, ::2] = wide[1::2, 1::2] = matrix
        return wide

    def _linearised(self, angles: Array) -> tuple[Array, Array]:
        """Its matrix U, and U† times the derivative of U by each of its angles."""
        total, slopes = np.eye(2 ** len(self.qubits), dtype=complex), []
        for gate, qubits, span in self.gates:
            gate_angles = angles[span]
            after = self._factor(gate, qubits, gate_angles) @ total
            for nudge in _NUDGE * np.eye(len(gate_angles)):
                change = after.conj().T @ self._factor(gate, qubits, gate_angles + nudge) @ total
                slopes.append((change - change.conj().T) / (2 * _NUDGE))
            total = after
        return total, np.array(slopes).reshape(-1, *total.shape)

    def fit(self, angles: Array, wanted: Array, free: Sequence[Array] = ()) -> float:
        """Move its angles until its matrix is the wanted one, and say how far it remains from that.

        A global phase may remain, and so may turns after it that the Hermitian matrices ``free`` generate.
        """
        places, unit = self.places, np.eye(len(wanted))
        for _ in range(_MOST_STEPS):
            matrix, slopes = self._linearised(angles)
            missing = matrix.conj().T @ wanted
            missing = missing * np.exp(-1j * np.angle(np.trace(missing))) - unit
            if (distance := float(abs(missing).max())) < _CLOSE:
                break
            turns = [1j * matrix.conj().T @ generator @ matrix for generator in (*free, unit)]
            columns = np.concatenate([slopes, turns]).reshape(-1, missing.size).view(float)
            # Levenberg's damping, as most angles are redundant and some have no effect where they stand.
            damping = (0.3 * distance**2 + 1e-12) * np.eye(len(columns))
            step = np.linalg.solve(columns @ columns.T + damping, columns @ missing.ravel().view(float))
            angles[places] += step[: len(places)]
            for generator, angle in zip(free, step[len(places) :], strict=False):
                sizes, axes = np.linalg.eigh(generator)
                wanted = (axes * np.exp(-1j * angle * sizes)) @ axes.conj().T @ wanted
            if abs(step).max() < _CLOSE:
                break
        return distance


def blocks_of(steps: Sequence[Step], *, join_pairs: bool) -> list[Block]:
    """The gates in blocks, in an order in which they can run.

    With ``join_pairs``, a block is a longest run on two qubits, with the one-qubit gates that follow it. What
    comes before a qubit's first two-qubit gate is a block too. Without, only one-qubit gates are joined.
    """
    blocks: list[Block] = []
    latest: dict[int, Block] = {}
    start = 0
    for operation, qubits in steps:
        if not isinstance(operation, Gate) or not qubits:
            continue
        if len(qubits) > 2:
            raise UnsuitableError
        span = slice(start, start := start + len(angles_in(operation)))
        block = latest.get(qubits[0])
        is_open = block is not None and latest.get(qubits[-1]) is block
        if block is None or not is_open or not (join_pairs or len(block.qubits) == len(qubits) == 1):
            blocks.append(block := Block(qubits))
            latest.update(dict.fromkeys(qubits, block))
        block.gates.append((operation, qubits, span))
    return blocks
