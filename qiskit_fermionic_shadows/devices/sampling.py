"""Running whole circuits through a sampler: Runtime's, the user's, or Qiskit's own for a plain backend."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.ansatz import Ansatz
from ..circuits.device import Device
from ..circuits.native import NativeCompiler
from ..circuits.placement import check_fits, is_compiled, place
from ..circuits.programs import Compiled, Outcome, Program, Task, calibrates_gates, merged, with_gaussian_tail
from ..data.budget import OverBudgetError
from ..storage.checkpoint.folder import Checkpoint
from ..storage.checkpoint.packing import JobPlan
from .dispatch import Dispatcher
from .errors import SamplingError
from .executor import Call, Executor
from .packing import Limits, TaskSize, pack_jobs_of_least, pack_one_size
from .provider import check_reads_ones, may_invent_zeros
from .resuming import packing_for
from .task_pubs import TaskPubs

# The template has over twice the two-qubit gates, so it is used only past this many circuits in a task.
_MOST_CIRCUITS = 4096
# The shots of the circuit that tests a sampler which gave only zeros. A working qubit reads 1 in some.
_TEST_SHOTS = 32
# A small pilot round is mostly surplus where a provider has a least number of shots, and needs no warning.
_HARMLESS_SURPLUS = 10_000


class SamplerExecutor(Executor):
    """Compiles for a ``device``, and sends each round as few jobs.

    Attributes:
        identity: Describes, as JSON, all that shapes the shots at the time when it is called.
        for_simulator: Rewrites a compiled circuit for the simulator behind the sampler, if that is known.
    """

    identity: Callable[[], dict[str, Any]]
    for_simulator: Callable[[QuantumCircuit], QuantumCircuit] | None = None

    def __init__(
        self,
        dispatcher: Dispatcher,
        device: Device,
        limits: Limits,
        pass_manager: Any,
        checkpoint: Checkpoint | None,
    ):
        self._dispatcher, self._device, self._limits = dispatcher, device, limits
        self._pass_manager, self._checkpoint = pass_manager, checkpoint
        self.compiler = NativeCompiler(device)
        self.is_resumable = self._checkpoint is not None
        self._arrived: list[tuple[Task, Outcome]] = []
        self._calibrates_gates = False
        self._may_invent_zeros = may_invent_zeros(dispatcher.sampler)

    @property
    def least_shots(self) -> int:
        return self._dispatcher.allowance.least_shots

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
            self._device.check_readable(placed.qubits)
            circuit = self.for_simulator(placed.circuit) if self.for_simulator else placed.circuit
            return Compiled(ansatz, circuit, placed.qubits, self._device.gate_error(placed.qubits))

        if self._checkpoint is None or not self._device.couplings:
            return make()
        key = repr((self._pass_manager is None, line)) + ansatz.digest
        if (circuit := self._checkpoint.compiled(key)) is not None:
            notes, circuit.metadata = circuit.metadata, {}
            if self._device.is_isa(circuit) and not self._device.faulty.intersection(notes["qubits"]):
                return Compiled(ansatz, circuit, tuple(notes["qubits"]), notes["gate_error"])
        circuit = (program := make()).circuit.copy()
        circuit.metadata = {"qubits": list(program.qubits), "gate_error": program.gate_error}
        self._checkpoint.save_compiled(key, circuit)
        return program

    def gate_error(self, program: Program) -> float:
        return program.gate_error if isinstance(program, Compiled) else 0.0

    def begin(self, call: Call) -> None:
        self._arrived, self._calibrates_gates = [], False
        if self._checkpoint is not None and call.identity is not None:
            call.journal = self._checkpoint.begin(call.identity, self.identity(), call.rng)
            call.rng = call.journal.first_stream()

    def finish(self, call: Call) -> None:
        self._arrived = []
        if self._checkpoint is not None and call.journal is not None:
            self._checkpoint.finish(call.journal)

    def sample(self, tasks: Iterable[Task], call: Call) -> Iterator[Outcome]:
        task_pubs = self._task_pubs(list(tasks), call.rng)
        jobs = self._jobs([pubs.size for pubs in task_pubs], call)
        billed = sum(job.shots * len(rows) for job in jobs for _, rows in job.pubs)
        # The jobs of a simulator stand for one job of a device.
        charged = len(jobs) if self.is_paid else 1
        if billed > call.room or call.price.seconds(billed, charged) > call.seconds_left:
            raise OverBudgetError(billed, billed - sum(int(pubs.task.shots.sum()) for pubs in task_pubs))
        seed, extra = call.rng.integers(2**63, size=2).tolist(), call.extra_shots
        if call.journal is not None:
            packing = packing_for(call.journal, task_pubs, jobs, seed)
            jobs, seed = list(packing.jobs), packing.seed
        call.planned_jobs += len(jobs) if self.is_paid else 1
        failure = self._dispatcher.run(jobs, task_pubs, seed, call)
        call.extra_shots += sum(pubs_of_task.surplus for pubs_of_task in task_pubs)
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
        outcomes = [outcome for _, outcome in arrived if len(outcome.bits)]
        self._warn_of_surplus(call.extra_shots - extra, sum(len(outcome.bits) for outcome in outcomes))
        self._check_zeros(outcomes, call)
        self._arrived += arrived
        for _, outcome in arrived:
            yield outcome

    def _jobs(self, sizes: list[TaskSize], call: Call) -> list[JobPlan]:
        if call.journal is not None and call.journal.is_replay:
            # Checkpoints of version 1 know their jobs by these sizes.
            return pack_jobs_of_least(
                sizes, replace(self._limits, most_pubs=min(self._limits.most_pubs, 1000)), self.least_shots
            )
        jobs = pack_one_size(sizes, self._limits, call.spare) if self.least_shots == 1 else None
        return pack_jobs_of_least(sizes, self._limits, self.least_shots) if jobs is None else jobs

    def _warn_of_surplus(self, surplus: int, used: int) -> None:
        least = self._dispatcher.allowance.least_shots
        if least > 1 and surplus > max(used, _HARMLESS_SURPLUS):
            warnings.warn(
                f"{self._device.name} runs at least {least:,} shots of a circuit, so a round of {used:,} "
                f"shots was billed {used + surplus:,}. A scheme with fewer settings wastes fewer.",
                stacklevel=2,
            )

    def _check_zeros(self, outcomes: list[Outcome], call: Call) -> None:
        """Test, once, a sampler whose zeros may stand for shots that it could not read."""
        if self._may_invent_zeros and outcomes:
            if not any(outcome.bits.any() for outcome in outcomes):
                shots = max(_TEST_SHOTS, self._dispatcher.allowance.least_shots)
                check_reads_ones(self._dispatcher.sampler, self._device, int(outcomes[0].qubits[0, 0]), shots)
                call.extra_shots += shots
            self._may_invent_zeros = False

    def _task_pubs(self, tasks: list[Task], rng: np.random.Generator) -> list[TaskPubs]:
        self._calibrates_gates |= any(calibrates_gates(task) for task in tasks)
        tasks = [merged(task, self._calibrates_gates) for task in tasks]
        is_many = [len(task.shots) > _MOST_CIRCUITS and not self._calibrates_gates for task in tasks]
        return [
            TaskPubs(t, self._device, self.compiler, many, int(rng.integers(2**63)) if t.is_twirled else 0)
            for t, many in zip(tasks, is_many, strict=True)
        ]
