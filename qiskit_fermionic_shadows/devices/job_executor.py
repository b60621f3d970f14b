"""The interface of a device that takes whole circuits in jobs. A new kind of device implements it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz
from ..circuits.device import Device
from ..circuits.gates import SettingCircuits
from ..circuits.native import NativeCompiler
from ..circuits.placement import check_fits, is_compiled, place
from ..circuits.programs import Compiled, Program, with_gaussian_tail
from ..circuits.schedule import scheduled_circuit, wait_error
from .cost_model import CostModel
from .executor import Executor
from .jobs import Job, Limits

#: A circuit in the device's gates, its parameter values with shape (rows, parameters) or None, and the shots
#: of each row. The circuit's last classical register holds the modes.
Pub: TypeAlias = tuple[QuantumCircuit, Array | None, int]


class JobExecutor(Executor):
    """Compiles for a ``device``, and submits jobs that are within its ``limits``."""

    is_paid = True
    #: Whether `fetch` finds a job again after the process that submitted it has gone.
    can_fetch: bool = False
    #: Whether its limits are those that the backend or the sampler states, to which the user can add.
    reads_stated_limits: bool = False
    #: Whether a result of only zeros may stand for shots that could not be read.
    may_invent_zeros: bool = False
    #: The direct simulation that runs its tasks, if only a checkpoint has made a noisy simulator take jobs.
    stand_in: Executor | None = None

    def __init__(self, device: Device, limits: Limits, cost_model: CostModel, pass_manager: Any = None):
        self.device, self.limits, self.cost_model = device, limits, cost_model
        self.compiler, self.pass_manager = NativeCompiler(device), pass_manager

    @property
    def least_shots(self) -> int:
        return self.limits.least_shots

    @property
    def has_dear_rows(self) -> bool:
        return not self.is_paid and self.stand_in is None

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """All that shapes the shots at this moment, as JSON that is equal in any process."""

    @abstractmethod
    def submit(self, pubs: Sequence[Pub], rng: np.random.Generator, most_seconds: float) -> Job:
        """Start a job. ``rng`` seeds a simulator, and a device may stop the job after ``most_seconds``."""

    def fetch(self, job_id: str, pubs: Sequence[Pub]) -> Job | None:
        """The job that was submitted with these pubs, or None if it will never give a result."""
        return None

    def quote(self, planned: Iterable[Pub]) -> float | None:
        """The seconds that the device would bill, if it can tell for nothing. Only then are pubs made."""
        return None

    def clock_seconds(self) -> float:
        """The seconds billed so far for a reservation that is paid by the clock, and else 0."""
        return 0.0

    def check(self, ansatz: Ansatz, *, will_run: bool = True) -> None:
        check_fits(ansatz, self.device)
        if self.stand_in is not None:
            self.stand_in.check(ansatz, will_run=will_run)

    def can_run(self, program: Program, values: Array, measurements: SettingCircuits) -> bool:
        return self.stand_in is None or self.stand_in.can_run(program, values, measurements)

    def takes_insertions(self, program: Program) -> bool:
        return self.stand_in is None or self.stand_in.takes_insertions(program)

    def prepare(self, ansatz: Ansatz) -> Compiled:
        program = self.compile(ansatz)
        if not self.may_split(ansatz):
            return program
        return with_gaussian_tail(program, self.device, lambda head: self.compile(head, program.qubits))

    def may_split(self, ansatz: Ansatz) -> bool:
        """Whether the gates that end an ansatz may be split off. They may not if the user chose them."""
        return self.pass_manager is None and not is_compiled(ansatz, self.device)

    def compile(self, ansatz: Ansatz, line: tuple[int, ...] | None = None) -> Compiled:
        """An ansatz in the device's gates, on this ``line`` of qubits or on the best one."""
        placed = place(ansatz, self.device, self.pass_manager, line)
        self.device.check_readable(placed.qubits)
        circuit, error = scheduled_circuit(placed.circuit, self.device), self.device.gate_error(placed.qubits)
        return Compiled(ansatz, circuit, placed.qubits, error, wait_error=wait_error(circuit, self.device))
