"""Running whole circuits through a sampler: Runtime's, the user's, or Qiskit's own for a plain backend."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..circuits.ansatz import Ansatz
from ..circuits.device import Device
from ..circuits.native import NativeCompiler
from ..circuits.placement import check_fits, is_compiled, place
from .dispatch import Dispatcher
from .errors import SamplingError
from .executor import Call, Executor, Outcome, Program, Task
from .packing import Limits, pack_jobs
from .programs import Compiled, calibrates_gates, merged, with_gaussian_tail
from .task_pubs import TaskPubs

# The template has over twice the two-qubit gates, so it is used only past this many circuits in a task.
_MOST_CIRCUITS = 4096


class SamplerExecutor(Executor):
    """Compiles for a ``device``, and sends each round as few jobs."""

    def __init__(self, dispatcher: Dispatcher, device: Device, limits: Limits, pass_manager: Any):
        self._dispatcher, self._device, self._limits = dispatcher, device, limits
        self._pass_manager = pass_manager
        self._checkpoint = dispatcher.checkpoint
        self._compiler = NativeCompiler(device)
        self.is_resumable = self._checkpoint is not None
        self._arrived: list[tuple[Task, Outcome]] = []
        self._calibrates_gates = False

    def check(self, ansatz: Ansatz) -> None:
        check_fits(ansatz, self._device)

    def prepare(self, ansatz: Ansatz) -> Compiled:
        program = self._compiled(ansatz, None)
        if self._pass_manager is not None or is_compiled(ansatz, self._device):
            return program
        return with_gaussian_tail(program, lambda head: self._compiled(head, program.qubits))

    def _compiled(self, ansatz: Ansatz, line: tuple[int, ...] | None) -> Compiled:
        def make() -> Compiled:
            placed = place(ansatz, self._device, self._pass_manager, line)
            return Compiled(ansatz, placed.circuit, placed.qubits, self._device.gate_error(placed.qubits))

        if self._checkpoint is None or not self._device.couplings:
            return make()
        return self._checkpoint.compiled(
            ansatz, repr((self._pass_manager is None, line)), make, self._device.is_isa
        )

    def gate_error(self, program: Program) -> float:
        return program.gate_error if isinstance(program, Compiled) else 0.0

    def begin(self, call: Call) -> None:
        self._arrived, self._calibrates_gates = [], False
        self._dispatcher.begin(call)

    def finish(self, call: Call) -> None:
        self._arrived = []
        if self._checkpoint is not None:
            self._checkpoint.finish(call)

    def sample(self, tasks: Iterable[Task], call: Call) -> Iterator[Outcome]:
        task_pubs = self._task_pubs(list(tasks))
        # A resumed call skips jobs, so a round takes a fixed amount from the call's random stream.
        seed = call.rng.integers(2**63, size=2).tolist()
        job_plans = pack_jobs([pubs_of_task.size for pubs_of_task in task_pubs], self._limits)
        failure = self._dispatcher.run(job_plans, task_pubs, seed, call)
        rng = np.random.default_rng(seed)
        arrived = [pubs_of_task.arrived(rng) for pubs_of_task in task_pubs]
        if failure is not None:
            shots = sum(len(outcome.bits) for _, outcome in (*self._arrived, *arrived))
            way_out = (
                "They are in this error's .samples, and after collect() in its .shadow. With checkpoint= "
                "set to a folder, repeating a call would finish it."
                if self._checkpoint is None
                else f"They are kept in {self._checkpoint.folder}: repeat the call to finish it."
            )
            message = f"A job failed with {failure!r}. {shots:,} shots did arrive. {way_out}"
            raise SamplingError(message, call.job_ids, self._arrived, arrived) from failure
        self._arrived += arrived
        for _, outcome in arrived:
            yield outcome

    def _task_pubs(self, tasks: list[Task]) -> list[TaskPubs]:
        self._calibrates_gates |= any(calibrates_gates(task) for task in tasks)
        if not self._calibrates_gates:
            tasks = [merged(task) for task in tasks]
        is_many = [len(task.shots) > _MOST_CIRCUITS and not self._calibrates_gates for task in tasks]
        return [
            TaskPubs(t, self._device, self._compiler, many) for t, many in zip(tasks, is_many, strict=True)
        ]
