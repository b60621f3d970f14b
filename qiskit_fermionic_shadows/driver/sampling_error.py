"""The error of a failed job, which carries what was paid for."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from .._base.arrays import Array, offsets_of, unpack
from ..circuits.programs import Outcome, Task


class RawSamples(NamedTuple):
    """The shots of one setting on one state.

    ``circuit`` ran at ``parameter_values``, then ``rotation`` on its logical qubits, and logical qubit j gave
    ``bits[shot, j]``. For a calibration, the first two are None.
    """

    circuit: QuantumCircuit | None
    parameter_values: Array | None
    rotation: QuantumCircuit
    bits: Array


class SamplingError(RuntimeError):
    """A job failed. The error holds all shots of the call that did arrive, and its cause is the job's error.

    Attributes:
        shadow: After ``collect()``, a `FermionicShadow` of those shots, or None if there are too few. It can
            be saved. A repeat of the call that resumes it has these shots too, and cannot be added to it.
        shots: How many shots arrived.
        job_ids: The ids of all jobs of the call.
    """

    def __init__(
        self,
        message: str,
        job_ids: Sequence[str] = (),
        earlier: Sequence[tuple[Task, Outcome]] = (),
        partial: Sequence[tuple[Task, Outcome]] = (),
    ):
        super().__init__(message)
        self.job_ids = list(job_ids)
        # The tasks of the round that failed, with the shots that arrived in place of those asked for.
        self.partial = list(partial)
        self._arrived = [*earlier, *partial]
        self.shots = sum(len(outcome.bits) for _, outcome in self._arrived)
        self.shadow: Any = None

    @cached_property
    def samples(self) -> list[RawSamples]:
        """The measured bits, as ``(circuit, parameter_values, rotation, bits)`` by setting and round."""
        samples = []
        for task, outcome in self._arrived:
            circuit = None if task.values is None else task.program.ansatz.circuit
            bits, offsets = unpack(outcome.bits, task.measurements.num_qubits), offsets_of(task.shots)
            samples += [
                RawSamples(
                    circuit, task.values, task.measurements.circuit(m), bits[offsets[m] : offsets[m + 1]]
                )
                for m in task.shots.nonzero()[0].tolist()
            ]
        return samples
