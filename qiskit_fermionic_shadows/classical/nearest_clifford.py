"""The Clifford circuit nearest to a compiled one: UCC with no amplitudes, or any hardware-efficient circuit.

Each run of one-qubit gates is replaced by a Clifford gate of the same pulses. Its angles cannot be rounded
one by one. Near a pole only the sum of two Euler angles counts, and a compiler is free to move any turn that
commutes with a two-qubit gate from one side of it to the other. So each run is matched as a whole, and the
turn that it leaves over is carried through the gate that follows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford

from .._base.arrays import Array
from ..circuits.variants.blocks import Block, UnsuitableError, blocks_of
from ..circuits.variants.steps import Step, angles_of, circuit_of, retuned, with_free_turns
from .known_states import StabilizerState

# A run with more angles than this was not merged by a compiler, and its angles are rounded one by one.
_MOST_TRIED = 5
# Two-qubit gates that are Clifford at quarter turns. The others are so at half turns, or at none.
_QUARTER_TURNING = frozenset({"rxx", "ryy", "rzz", "rzx"})
_I, _X, _Z = np.eye(2), np.eye(2)[::-1], np.diag([1.0, -1.0])
# For each qubit of a gate: the axis of the turns that pass it, and whether they then turn the same way.
_PASSING = {"cz": ((_Z, 1), (_Z, 1)), "cx": ((_Z, 1), (_X, 1)), "ecr": ((_Z, -1), (_X, 1))}


def nearest_clifford(steps: Sequence[Step], wires: Sequence[int]) -> tuple[Array, StabilizerState]:
    """Angles for `retuned`, and the state that they leave on the wires, in that order."""
    turned, index = with_free_turns(steps), {wire: q for q, wire in enumerate(wires)}
    angles, runs = angles_of(turned), _Runs()
    waiting: dict[int, Block] = {}
    carried = dict.fromkeys(wires, _I)
    for block in blocks_of(turned, join_pairs=False):
        if len(block.qubits) == 1:
            waiting[block.qubits[0]] = block
            continue
        name = block.gates[0][0].name
        for q, (axis, sense) in zip(block.qubits, _PASSING.get(name, ((None, 0),) * 2), strict=True):
            turn = runs.round(waiting.pop(q), angles, carried[q], axis)
            carried[q] = _I if axis is None else np.cos(turn) * _I + 1j * sense * np.sin(turn) * axis
        grid = np.pi / 2 if name in _QUARTER_TURNING else np.pi
        angles[block.places] = grid * (angles[block.places] / grid).round()
    for q, block in waiting.items():
        runs.round(block, angles, carried[q], None)
    gates = [(g, tuple(index[q] for q in at)) for g, at in retuned(steps, angles) if isinstance(g, Gate)]
    try:
        return angles, StabilizerState(Clifford(circuit_of(gates, QuantumCircuit(len(wires)).qubits)))
    except (QiskitError, ValueError) as error:
        raise UnsuitableError from error


class _Runs:
    """Keeps the Clifford gates that each sequence of one-qubit gates can be."""

    def __init__(self) -> None:
        self._tables: dict[tuple[str, ...], tuple[Array, Array]] = {}

    def round(self, run: Block, angles: Array, carried: Array, axis: Array | None) -> float:
        """Put a run's angles on the grid, and give the θ of the exp(iθ axis) after it that is left out."""
        places, wanted = run.places, run.matrix(angles) @ carried
        if len(places) > _MOST_TRIED:
            angles[places] = np.pi / 2 * (angles[places] / (np.pi / 2)).round()
            return 0.0
        if (names := tuple(gate.name for gate, _, _ in run.gates)) not in self._tables:
            options, matrices = np.pi / 2 * np.array(list(product(range(4), repeat=len(places)))), []
            for angles[places] in options:
                matrices.append(run.matrix(angles))
            self._tables[names] = options, np.array(matrices)
        options, cliffords = self._tables[names]
        left = wanted @ cliffords.conj().transpose(0, 2, 1)
        same = np.einsum("kii->k", left)
        along = 0 * same if axis is None else -1j * np.einsum("kij,ji->k", left, axis)
        # Of the gates that leave only a turn about the axis, the one that leaves the least is taken.
        best = np.argmax(abs(same) ** 2 + 0.999 * abs(along) ** 2)
        angles[places] = options[best]
        return float(np.arctan2((along[best] * same[best].conj()).real, abs(same[best]) ** 2))
