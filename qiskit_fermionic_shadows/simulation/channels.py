"""Circuits as the channels that Aer would apply under a noise model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Instruction

from .._base.arrays import Array
from ..circuits.native import Step
from . import transfer
from .contraction import Channel
from .inserted import AddedFaults
from .noise_models import TWIRLED_GATES, Noise
from .waits import Turn, length_of, zz_turns

# The matrices of gates are forgotten when there are this many.
_MOST_GATES = 20_000
# Aer adds no error to a channel that stands in the circuit.
_FREE_OF_ERRORS = ("kraus", "quantum_channel")


class Channels:
    """The transfer matrices of one noise model's gates, on the device's qubits."""

    def __init__(self, noise: Noise):
        self._noise = noise
        self._errors: dict[tuple[str, tuple[int, ...]], Array | None] = {}
        self._gates: dict[tuple[Any, ...], Array] = {}

    def of_circuit(
        self, steps: Sequence[Step], wires: Sequence[int], added: AddedFaults | None, *, is_twirled: bool
    ) -> Iterator[Channel]:
        """The channels of a bound circuit that has no classical bits, and only idles outside the wires."""
        kept = [j for j, (step, at) in enumerate(steps) if (at and at[0] in wires) or step.name == "barrier"]
        dampings = added.dampings if added else {}
        dampings = {j: dampings[k] for j, k in enumerate(kept) if k in dampings}
        return self._of_steps([steps[k] for k in kept], dampings, is_twirled)

    def of_steps(
        self, steps: Sequence[Step], added: AddedFaults | None = None, *, is_twirled: bool
    ) -> Iterator[Channel]:
        """The channels of instructions, each with the error that follows it, and those of ZZ between them."""
        return self._of_steps(steps, added.dampings if added else {}, is_twirled)

    def _of_steps(
        self, steps: Sequence[Step], dampings: Mapping[int, Array], is_twirled: bool
    ) -> Iterator[Channel]:
        return (channel for _, channel in self.placed(steps, dampings, is_twirled=is_twirled))

    def placed(
        self, steps: Sequence[Step], dampings: Mapping[int, Array], *, is_twirled: bool
    ) -> Iterator[tuple[int, Channel]]:
        """The same, each with the place of its step. A step's own channel comes first."""
        if len(self._gates) > _MOST_GATES:
            self._gates.clear()
        turns = zz_turns(steps, self._noise.device) if self._noise.device else {}
        yield from ((-1, _of_turn(turn, is_twirled)) for turn in turns.get(-1, ()))
        for place, (step, qubits) in enumerate(steps):
            name = step.name
            if name in transfer.STANDARD_GATES:
                key = (name, step.label, qubits, is_twirled, *step.params)
                matrix = self._gates.get(key)
                if matrix is None:
                    ideal = transfer.of_standard(name, tuple(map(float, step.params)))
                    matrix = self._gates[key] = self._noisy(ideal, name, step.label, qubits, is_twirled)
                yield place, (matrix, qubits)
            elif name == "delay":
                yield place, (self._delay(step, qubits, is_twirled), qubits)
            elif name != "barrier":
                ideal = transfer.of_instruction(step)
                yield place, (self._noisy(ideal, name, step.label, qubits, is_twirled), qubits)
            if place in dampings:
                yield place, (np.diag(dampings[place][: 4 ** len(qubits)]), qubits)
            if place in turns:
                yield from ((place, _of_turn(turn, is_twirled)) for turn in turns[place])

    def reading(self, qubit: int, *, is_twirled: bool = False) -> Array:
        """The two rows that give the probabilities of recording 0 and 1."""
        error = self._error("measure", (qubit,))
        rows = transfer.MEASURE if error is None else transfer.MEASURE @ error
        rows = self._noise.confusion(qubit).T @ rows
        if is_twirled:
            # Of what tells a recorded 0 from a 1, only the part of Z is left.
            mean, z = (
                (transfer.MEASURE[0] + transfer.MEASURE[1]) / 2,
                (transfer.MEASURE[0] - transfer.MEASURE[1]) / 2,
            )
            rows = mean + np.outer([1, -1], z) * ((rows[0] - rows[1]) @ z / (2 * z @ z))
        return np.asarray(rows)

    def _noisy(
        self, ideal: Array, name: str, label: str | None, qubits: tuple[int, ...], is_twirled: bool
    ) -> Array:
        # Aer finds an error by the label of a gate, and by the name of anything else.
        error = (
            None
            if name in _FREE_OF_ERRORS
            else self._error(name if name == "reset" else label or name, qubits)
        )
        if error is None:
            return ideal
        return np.diag(error)[:, None] * ideal if is_twirled and name in TWIRLED_GATES else error @ ideal

    def _error(self, label: str, qubits: tuple[int, ...]) -> Array | None:
        if (label, qubits) not in self._errors:
            self._errors[label, qubits] = self._noise.error(label, qubits)
        return self._errors[label, qubits]

    def _delay(self, delay: Instruction, qubits: tuple[int, ...], is_twirled: bool) -> Array:
        """The error that the model lists for a delay, and then the relaxation in its time."""
        key = ("delay", delay.label, qubits, is_twirled, delay.unit, *delay.params)
        if (matrix := self._gates.get(key)) is None:
            matrix = self._noise.relaxation(qubits[0], delay.unit).matrix(length_of(delay))
            matrix = np.diag(np.diag(matrix)) if is_twirled else matrix
            error = self._error(delay.label or "delay", qubits)
            matrix = self._gates[key] = matrix if error is None else matrix @ error
        return matrix


def _of_turn(turn: Turn, is_twirled: bool) -> Channel:
    matrix = transfer.of_standard("rz" if len(turn.qubits) == 1 else "rzz", (turn.angle,))
    return np.diag(np.diag(matrix)) if is_twirled else matrix, turn.qubits
