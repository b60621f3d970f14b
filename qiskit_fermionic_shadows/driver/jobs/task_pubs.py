"""A task as a sampler's pubs, and its outcome from their results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import ceil

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, Qubit
from qiskit.circuit.library import RZGate

from ..._base.arrays import Array, unpack
from ...circuits.flatten import widen
from ...circuits.native import NativeCircuit, gates_of
from ...circuits.programs import Compiled, Outcome, Task, measured
from ...circuits.template import as_template, template_gates
from ...circuits.variants.steps import Step, steps_of
from ...circuits.variants.twirls import NUM_TWIRLS, Twirler, pad_of
from ...devices.job_executor import JobExecutor, Pub
from ...storage.checkpoint.job_plans import JobPlan, Wiring
from .task_sizes import TaskSize
from .twirled_rows import Place, TwirledRows

# The template has over twice the two-qubit gates, so it is used only past this many circuits in a task.
_MOST_CIRCUITS = 4096
# This many times the gates of the circuits that it stands for are allowed for it.
_TEMPLATE_FACTOR = 3
# A gate of a setting becomes at most about this many native ones,
_NATIVE_GATES = 6
# which give each of its qubits at most about this many low-level instructions, with those of a twirl.
_INSTRUCTIONS_OF_GATE = 12


class TaskPubs:
    """One task on its way through a sampler, as whole circuits."""

    def __init__(self, task: Task, executor: JobExecutor):
        assert isinstance(task.program, Compiled)
        self.task, self._program = task, task.program
        self._device, self._compiler = executor.device, executor.compiler
        self._qubits = task.qubits or task.program.qubits
        self.width = len(self._qubits)
        has_rows = "rz" in self._device.gates
        may_be_template = has_rows and not (task.is_twirled or task.keeps_gates)
        is_template = may_be_template and len(task.shots) > _MOST_CIRCUITS
        self._template = as_template(task.measurements) if is_template else None
        gates = _NATIVE_GATES * task.noise_factor * len(task.measurements.gates) // max(1, len(task.shots))
        gates += self.width + (0 if task.values is None else len(task.program.circuit.data))
        self.size = TaskSize(
            task.shots,
            gates,
            self._template is not None,
            has_rows,
            NUM_TWIRLS if task.is_twirled and task.insertions is None else 1,
            self._instructions(executor.limits.instructions),
            has_insertions=task.insertions is not None,
            is_compared=task.is_twirled or task.values is None,
        )
        self._is_padded = task.is_twirled and bool(pad_of(self._device.gates, self._qubits))
        self._twirlers: dict[int, Twirler] = {}
        self._twirled: TwirledRows | None = None
        self._followed: Wiring | None = None
        self._settings: list[Array] = [np.zeros(0, dtype=np.int32)]
        # For each pub that has arrived: its set of twirls, its rows, and the shots of each.
        self._received: list[tuple[int, int, int]] = []
        self._bits: list[Array] = [np.zeros((0, (len(self._qubits) + 7) // 8), dtype=np.uint8)]

    def _instructions(self, by_gate: Mapping[str, int]) -> int:
        """About the most low-level instructions that a row gives a qubit, if those are limited."""
        if not by_gate:
            return 1
        task, load = self.task, Counter[Qubit]()
        for step in () if task.values is None else self._program.circuit.data:
            # A twirl may put a turn before every pulse.
            count = by_gate.get(step.name, 1) + (task.is_twirled and step.name in by_gate)
            for qubit in step.qubits:
                load[qubit] += count
        # A gate has at most two qubits, and a qubit in the middle of a line has about twice its share.
        gates = 4 * len(task.measurements.gates) / max(len(task.shots), 1) / self.width
        gates *= task.noise_factor * (1 if self._template is None else _TEMPLATE_FACTOR)
        readout = by_gate.get("measure", 1) + by_gate.get("reset", 1)
        return max(load.values(), default=0) + ceil(_INSTRUCTIONS_OF_GATE * gates) + readout

    @cached_property
    def wiring(self) -> Wiring:
        """Where the circuits' bits are read, as they are compiled now."""
        if self._template is not None:
            return Wiring(np.array(self._template_rotation.qubits)[self._template[1]], self._template)
        qubits = [self._rotation(setting).qubits for setting in range(len(self.task.shots))]
        return Wiring(np.reshape(qubits, (-1, self.width)), None, self._is_padded)

    def follow(self, wiring: Wiring) -> None:
        """Send and read the circuits as an earlier attempt did."""
        self._template, self.size = (
            wiring.template,
            replace(self.size, is_template=wiring.template is not None),
        )
        vars(self).pop("wiring", None)
        self._followed, self._is_padded = wiring, wiring.is_padded

    def arrange(self, jobs: Sequence[JobPlan], index: int, seed: Sequence[int]) -> None:
        """Decide the twirls of the rows that it has in these jobs, whose ``index``-th task it is."""
        if self.task.is_twirled and self._template is None:
            planned = {
                (number, position): (int(rows[0]), len(rows), job.shots)
                for number, job in enumerate(jobs)
                for position, (task, rows) in enumerate(job.pubs)
                if task == index
            }
            flipped = self.width if self._is_padded else 0
            self._twirled = TwirledRows(planned, [*seed, index], flipped, self.task.insertions)

    @cached_property
    def _preparation(self) -> QuantumCircuit:
        program, values = self._program, self.task.values
        width = max(program.circuit.num_qubits, max(self._qubits) + 1)
        width = (self._device.couplings and self._device.num_qubits) or width
        return (
            QuantumCircuit(width) if values is None else widen(program.bind(program.circuit, values), width)
        )

    @cached_property
    def _steps(self) -> list[Step]:
        return steps_of(self._preparation)

    @cached_property
    def _template_rotation(self) -> NativeCircuit:
        return self._compiler.rotation(
            template_gates(len(self._qubits)), self._qubits, self.task.noise_factor
        )

    def _rotation(self, setting: int) -> NativeCircuit:
        if self._template is not None:
            return self._template_rotation
        return self._compiler.rotation(
            gates_of(self.task.measurements, setting), self._qubits, self.task.noise_factor
        )

    def pubs(self, rows: Array, shots: int, place: Place) -> list[Pub]:
        """The pubs that run the setting of each row: one, unless the device lacks the gate for repeats."""
        if self._twirled is not None:
            rotation = self._rotation(setting := int(rows[0]))
            circuit, values = self._twirled.rows(place, len(rows), self._twirler(setting))
            circuit = measured(circuit, replace(rotation, steps=[]))
            if values.size and self.size.has_rows and len(rows) > 1:
                return [(circuit, values, shots)]
            if values.size:
                return [(circuit.assign_parameters(row), None, shots) for row in values]
        return [self._pub(part, shots) for part in ([rows] if self.size.has_rows else rows[:, None])]

    def flips(self, count: int, place: Place) -> Array:
        """The measured bits that each of these ``count`` rows flips, as packed bytes."""
        return np.zeros((count, 0), np.uint8) if self._twirled is None else self._twirled.flips(place, count)

    def _twirler(self, setting: int) -> Twirler:
        if setting not in self._twirlers:
            rotation = self._rotation(setting)
            steps, has_rz = [*self._steps, *rotation.steps], self.size.has_rows
            pad = pad_of(self._device.gates, rotation.qubits) if self._is_padded else []
            self._twirlers[setting] = Twirler(
                self._preparation, pad, rotation.qubits, has_rz=has_rz, steps=steps
            )
        return self._twirlers[setting]

    def _pub(self, rows: Array, shots: int) -> Pub:
        rotation, values = self._rotation(rows[0]), None
        if self._template is not None:
            values = self._template[0][rows] * (np.pi / 2)
        elif len(rows) > 1:
            # Rows need a parameter. A phase just before the measurement takes no time and changes nothing.
            idle = (RZGate(Parameter("repeat")), rotation.qubits[:1])
            rotation, values = replace(rotation, steps=[*rotation.steps, idle]), np.zeros((len(rows), 1))
        return measured(self._preparation, rotation), values, shots

    def receive(self, rows: Array, bits: Array, place: Place) -> None:
        """Take the result of a pub, with shape (rows, shots, bytes) and with its flips undone."""
        if self._twirled is not None:
            self._received.append((self._twirled.set_of(place), len(rows), bits.shape[1]))
        bits = bits[:, :, : (self.width + 7) // 8]
        if self._template is not None:
            order = self._template[1][rows]
            ordered = np.take_along_axis(unpack(bits, self.width), order[:, None], axis=2)
            bits = np.packbits(ordered, axis=2, bitorder="little")
        self._settings.append(np.repeat(rows.astype(np.int32), bits.shape[1]))
        self._bits.append(bits.reshape(-1, bits.shape[2]))

    @property
    def surplus(self) -> int:
        """The shots received beyond those of the task, where a provider's least number made them more."""
        shots = np.bincount(np.concatenate(self._settings), minlength=len(self.task.shots))
        return int(np.maximum(shots - self.task.shots, 0).sum())

    def arrived(self, rng: np.random.Generator) -> tuple[Task, Outcome]:
        """What has been received. Each draw's shots are shuffled, as jobs differ and counts are sorted."""
        settings, bits = np.concatenate(self._settings), np.concatenate(self._bits)
        order = rng.permutation(len(settings))
        order = order[np.argsort(settings[order], kind="stable")]
        shots = np.bincount(settings, minlength=len(self.task.shots))
        if (shots > self.task.shots).any():
            rank = np.arange(len(order)) - np.repeat(np.cumsum(shots) - shots, shots)
            order, shots = order[rank < self.task.shots[settings[order]]], np.minimum(shots, self.task.shots)
        draws = None
        if self._twirled is not None and self._received:
            places, draws = self._twirled.in_draws(np.array(self._received), order, shots, rng)
            order = order[places]
        return replace(self.task, shots=shots), Outcome(
            bits[order], (self._followed or self.wiring).qubits, draws
        )
