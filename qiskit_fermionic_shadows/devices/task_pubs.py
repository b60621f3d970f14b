"""A task as a sampler's pubs, and its outcome from their results."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZGate

from .._base.arrays import Array, unpack
from ..circuits.device import Device
from ..circuits.flatten import widen
from ..circuits.native import NativeCircuit, NativeCompiler, gates_of
from ..circuits.programs import Compiled, Outcome, Task, measured
from ..circuits.template import as_template, template_gates
from ..circuits.variants.twirls import NUM_TWIRLS, twirled
from ..storage.checkpoint.packing import Wiring
from .packing import TaskSize


class TaskPubs:
    """One task on its way through a sampler, as whole circuits. ``twirl_seed`` decides its twirls."""

    def __init__(
        self, task: Task, device: Device, compiler: NativeCompiler, wants_template: bool, twirl_seed: int = 0
    ):
        assert isinstance(task.program, Compiled)
        self.task, self._program, self._device, self._compiler = task, task.program, device, compiler
        self._qubits = task.qubits or task.program.qubits
        self.width = len(self._qubits)
        has_rows = "rz" in device.gates
        self._template = (
            as_template(task.measurements) if wants_template and has_rows and not task.is_twirled else None
        )
        gates = 6 * task.noise_factor * len(task.measurements.gates) // max(1, len(task.shots)) + len(
            self._qubits
        )
        gates += 0 if task.values is None else len(task.program.circuit.data)
        self.size = TaskSize(
            task.shots, gates, self._template is not None, has_rows, NUM_TWIRLS if task.is_twirled else 1
        )
        self._twirl_seed, self._rows_sent = twirl_seed, np.zeros(len(task.shots), dtype=np.int64)
        self._twirled: dict[int, tuple[QuantumCircuit, Array]] = {}
        self._followed: Wiring | None = None
        self._settings: list[Array] = [np.zeros(0, dtype=np.int32)]
        self._bits: list[Array] = [np.zeros((0, (len(self._qubits) + 7) // 8), dtype=np.uint8)]

    @cached_property
    def wiring(self) -> Wiring:
        """Where the circuits' bits are read, as they are compiled now."""
        if self._template is not None:
            return Wiring(np.array(self._template_rotation.qubits)[self._template[1]], self._template)
        qubits = [self._rotation(setting).qubits for setting in range(len(self.task.shots))]
        return Wiring(np.reshape(qubits, (-1, self.width)), None)

    def follow(self, wiring: Wiring) -> None:
        """Send and read the circuits as an earlier attempt did."""
        self._template, self.size = (
            wiring.template,
            replace(self.size, is_template=wiring.template is not None),
        )
        vars(self).pop("wiring", None)
        self._followed = wiring

    @cached_property
    def old_identity(self) -> bytes:
        """All that decides which circuits are sent, as checkpoint folders of version 1 describe it."""
        task, measurements = self.task, self.task.measurements
        ansatz = None if task.values is None else (self._program.ansatz.digest, task.values.tolist())
        words = repr((ansatz, tuple(map(int, self._qubits)), self.size.is_template)).encode()
        # Angles come from linear algebra, whose last digits depend on the machine.
        arrays = (measurements.gates, measurements.angles.round(6) + 0.0, measurements.offsets)
        return hashlib.sha256(words + b"".join(array.tobytes() for array in arrays)).digest()

    @cached_property
    def _preparation(self) -> QuantumCircuit:
        program, values = self._program, self.task.values
        width = max(program.circuit.num_qubits, max(self._qubits) + 1)
        width = (self._device.couplings and self._device.num_qubits) or width
        return (
            QuantumCircuit(width) if values is None else widen(program.bind(program.circuit, values), width)
        )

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

    def parts(self, rows: Array) -> list[Array]:
        """These rows by pub. They share one, unless the device lacks the gate that repeats a circuit."""
        return [rows] if self.size.has_rows else list(rows[:, None])

    def pubs(self, rows: Array, shots: int) -> list[tuple[QuantumCircuit, Array | None, int]]:
        """The pubs that run the setting of each row."""
        return [self._pub(part, shots) for part in self.parts(rows)]

    def _pub(self, rows: Array, shots: int) -> tuple[QuantumCircuit, Array | None, int]:
        if self.task.is_twirled and (pub := self._twirled_pub(int(rows[0]), len(rows), shots)):
            return pub
        rotation, values = self._rotation(rows[0]), None
        if self._template is not None:
            values = self._template[0][rows] * (np.pi / 2)
        elif len(rows) > 1:
            # Rows need a parameter. A phase just before the measurement takes no time and changes nothing.
            idle = (RZGate(Parameter("repeat")), rotation.qubits[:1])
            rotation, values = replace(rotation, steps=[*rotation.steps, idle]), np.zeros((len(rows), 1))
        return measured(self._preparation, rotation), values, shots

    def _twirled_pub(
        self, setting: int, count: int, shots: int
    ) -> tuple[QuantumCircuit, Array | None, int] | None:
        """A setting's next ``count`` twirls, or None if its circuit has no angle to twirl it by."""
        if setting not in self._twirled:
            rotation, rng = self._rotation(setting), np.random.default_rng([self._twirl_seed, setting])
            whole = self._preparation.compose(rotation.circuit(self._preparation.qubits), copy=False)
            circuit, angles = twirled(whole, rng, has_rz=self.size.has_rows)
            self._twirled[setting] = measured(circuit, replace(rotation, steps=[])), angles
        circuit, angles = self._twirled[setting]
        values = angles[(self._rows_sent[setting] + np.arange(count)) % NUM_TWIRLS]
        self._rows_sent[setting] += count
        if not values.size:
            return None
        return (circuit, values, shots) if count > 1 else (circuit.assign_parameters(values[0]), None, shots)

    def receive(self, rows: Array, bits: Array) -> None:
        """Take the result of a pub, with shape (rows, shots, bytes)."""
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
        """What has been received. It is shuffled, as jobs differ from each other and counts are sorted."""
        settings, bits = np.concatenate(self._settings), np.concatenate(self._bits)
        order = rng.permutation(len(settings))
        order = order[np.argsort(settings[order], kind="stable")]
        shots = np.bincount(settings, minlength=len(self.task.shots))
        if (shots > self.task.shots).any():
            rank = np.arange(len(order)) - np.repeat(np.cumsum(shots) - shots, shots)
            order, shots = order[rank < self.task.shots[settings[order]]], np.minimum(shots, self.task.shots)
        return replace(self.task, shots=shots), Outcome(bits[order], (self._followed or self.wiring).qubits)
