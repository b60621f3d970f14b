"""Circuits as the channels that Aer would apply under a noise model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveDensityMatrix

from .._base.arrays import Array
from ..circuits.native import Step
from . import transfer
from .contraction import Channel
from .noise_models import TWIRLED_GATES, Noise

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
        self._delays: dict[tuple[Any, ...], Array] = {}

    def of_circuit(
        self, circuit: QuantumCircuit, wires: Sequence[int], *, is_twirled: bool
    ) -> Iterator[Channel]:
        """The channels of a bound circuit that has no classical bits, and only idles outside the wires."""
        index = {qubit: j for j, qubit in enumerate(circuit.qubits)}
        steps = [(step, tuple([index[q] for q in step.qubits])) for step in circuit.data]
        steps = [(step, at) for step, at in steps if at and at[0] in wires]
        self._learn_delays([(step.operation, at) for step, at in steps if step.name == "delay"])
        return self.of_steps(steps, is_twirled=is_twirled)

    def of_steps(self, steps: Iterable[Step], *, is_twirled: bool) -> Iterator[Channel]:
        """The channels of instructions, each with the error that follows it."""
        if len(self._gates) > _MOST_GATES:
            self._gates.clear()
        for step, qubits in steps:
            name = step.name
            if name in transfer.STANDARD_GATES:
                key = (name, step.label, qubits, is_twirled, *step.params)
                matrix = self._gates.get(key)
                if matrix is None:
                    ideal = transfer.of_standard(name, tuple(map(float, step.params)))
                    matrix = self._gates[key] = self._noisy(ideal, name, step.label, qubits, is_twirled)
                yield matrix, qubits
            elif name == "delay":
                yield self._delays[_delay_key(getattr(step, "operation", step), qubits)], qubits
            elif name != "barrier":
                ideal = transfer.of_instruction(getattr(step, "operation", step))
                yield self._noisy(ideal, name, step.label, qubits, is_twirled), qubits

    def reading(self, qubit: int) -> Array:
        """The two rows that give the probabilities of recording 0 and 1."""
        error = self._error("measure", (qubit,))
        rows = transfer.MEASURE if error is None else transfer.MEASURE @ error
        return np.asarray(self._noise.confusion(qubit).T @ rows)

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
            error = self._noise.error(label, qubits)
            self._errors[label, qubits] = None if error is None else transfer.of_error(error, len(qubits))
        return self._errors[label, qubits]

    def _learn_delays(self, delays: Sequence[tuple[Instruction, tuple[int, ...]]]) -> None:
        """Have Aer run each new delay on half of a Bell pair: no public part of a model has its noise."""
        new = {key: delay for delay, at in delays if (key := _delay_key(delay, at)) not in self._delays}
        if not new:
            return
        # This channel takes any state to the Bell pair, and no model adds noise to it.
        pairing = Kraus([np.outer([1, 0, 0, 1], row) / np.sqrt(2) for row in np.eye(4)]).to_instruction()
        circuits = {key[0]: QuantumCircuit(max(key[0] + 1, 2)) for key in new}
        for number, ((qubit, *_), delay) in enumerate(new.items()):
            pair = [qubit, 0 if qubit else 1]
            circuits[qubit].append(pairing, pair)
            circuits[qubit].append(delay, [qubit])
            circuits[qubit].append(SaveDensityMatrix(2, label=str(number)), pair)
        simulator = AerSimulator(method="density_matrix", noise_model=self._noise.model(list(circuits)))
        result = simulator.run(list(circuits.values()), shots=1).result()
        if not result.success:
            raise transfer.NoTransferMatrixError("delay")
        saved = {label: state for i in range(len(circuits)) for label, state in result.data(i).items()}
        for number, key in enumerate(new):
            self._delays[key] = transfer.of_choi_state(np.asarray(saved[str(number)]))


def _delay_key(delay: Instruction, qubits: tuple[int, ...]) -> tuple[Any, ...]:
    return (*qubits, delay.label, delay.unit, *delay.params)
