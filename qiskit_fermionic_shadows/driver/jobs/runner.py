"""Running the tasks of a submission as few jobs, none of which is sent twice."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile

from ..._base.warning_kinds import CheckpointWarning, CostWarning
from ...circuits.programs import REGISTER, Outcome, Task, merged
from ...data.bill import JOB_SECONDS
from ...data.budget import Headroom, OverBudgetError
from ...devices.executor import Call
from ...devices.job_executor import JobExecutor
from ...storage.checkpoint.job_plans import JobPlan, Packing, read_packing, save_packing
from ...storage.checkpoint.journal import PACKING, Journal
from ..sampling_error import SamplingError
from .dispatch import Dispatcher
from .packing import pack
from .task_pubs import TaskPubs
from .twirled_rows import Place

# A quote takes another upload and a wait, so it is asked for only from this many predicted seconds.
_WORTH_A_QUOTE = 60
# The shots of the circuit that tests a sampler which gave only zeros. A working qubit reads 1 in some.
_TEST_SHOTS = 32
# A small pilot round is mostly surplus where a provider has a least number of shots, and needs no warning.
_HARMLESS_SURPLUS = 10_000


class JobRunner:
    """Runs the submissions of one call.

    Attributes:
        extra_shots: Those that the device ran beyond what the tasks asked for.
        planned_jobs: How many jobs the submissions so far were divided into.
    """

    def __init__(self, executor: JobExecutor, call: Call, journal: Journal | None):
        self._executor, self._call, self._journal = executor, call, journal
        self.extra_shots = self.planned_jobs = 0
        self._arrived: list[tuple[Task, Outcome]] = []

    def sample(self, tasks: Sequence[Task], headroom: Headroom) -> list[Outcome]:
        """Each task's outcome, or a `SamplingError` with all that has arrived in the call."""
        executor, call, journal = self._executor, self._call, self._journal
        task_pubs = [TaskPubs(merged(task), executor) for task in tasks]
        packing = self._packing(task_pubs, headroom)
        self.planned_jobs += len(packing.jobs)
        dispatcher = Dispatcher(executor, call, journal, task_pubs, packing.seed, headroom)
        failure = dispatcher.run(packing.jobs)
        surplus = dispatcher.extra_shots + sum(pubs.surplus for pubs in task_pubs)
        self.extra_shots += surplus
        rng = np.random.default_rng(packing.seed)
        arrived = [pubs.arrived(rng) for pubs in task_pubs]
        if failure is not None:
            shots = sum(len(outcome.bits) for _, outcome in (*self._arrived, *arrived))
            message = f"A job failed with {failure!r}. {shots:,} shots did arrive. {self._way_out()}"
            raise SamplingError(message, call.job_ids, self._arrived, arrived) from failure
        outcomes = [outcome for _, outcome in arrived]
        self._warn_of_surplus(surplus, sum(len(outcome.bits) for outcome in outcomes))
        self._check_zeros([outcome for outcome in outcomes if len(outcome.bits)])
        self._arrived += arrived
        return outcomes

    def _packing(self, task_pubs: Sequence[TaskPubs], headroom: Headroom) -> Packing:
        """The jobs that the journal has for this submission, or else new ones, which are written to it."""
        journal, seed = self._journal, self._call.rng.integers(2**63, size=2).tolist()
        if journal is not None and journal.has(PACKING):
            packing = _stored_packing(journal, task_pubs)
            self._check_budget(packing.jobs, task_pubs, headroom)
            _arrange(task_pubs, packing.jobs, packing.seed)
            return packing
        jobs = pack([pubs.size for pubs in task_pubs], self._executor.limits, headroom)
        self._check_budget(jobs, task_pubs, headroom)
        _arrange(task_pubs, jobs, seed)
        self._check_quote(jobs, task_pubs, headroom)
        packing = Packing(seed, jobs, [pubs.wiring for pubs in task_pubs])
        if journal is not None:
            save_packing(journal, packing)
        return packing

    def _check_budget(
        self, jobs: Sequence[JobPlan], task_pubs: Sequence[TaskPubs], headroom: Headroom
    ) -> None:
        billed = sum(job.executions for job in jobs)
        # The jobs of a simulator stand for one job of a device.
        seconds = headroom.price.seconds(billed, len(jobs) if self._executor.is_paid else 1)
        if billed > headroom.shots or seconds > headroom.seconds:
            raise OverBudgetError(billed, billed - sum(int(pubs.task.shots.sum()) for pubs in task_pubs))

    def _check_quote(
        self, jobs: Sequence[JobPlan], task_pubs: Sequence[TaskPubs], headroom: Headroom
    ) -> None:
        """Hold a long submission to the device's own price, by a quote for its largest job."""
        price, billed = headroom.price, sum(job.executions for job in jobs)
        if (seconds := price.seconds(billed, len(jobs))) < _WORTH_A_QUOTE:
            return
        index, job = max(enumerate(jobs), key=lambda item: item[1].executions)
        pubs = (
            pub
            for position, (task, rows) in enumerate(job.pubs)
            for pub in task_pubs[task].pubs(rows, job.shots, Place(index, position))
        )
        if (quoted := self._executor.quote(pubs)) is not None:
            estimated = price.seconds(job.executions)
            self._executor.cost_model.note(estimated * JOB_SECONDS / price.job_seconds, quoted)
            if (seconds := seconds * quoted / estimated) > min(headroom.seconds, headroom.uncapped_seconds):
                raise OverBudgetError(billed, seconds=seconds)

    def _way_out(self) -> str:
        journal = self._journal
        advice = "They are in this error's .samples, and after collect() in its .shadow."
        if journal is None:
            advice += " With checkpoint= set to a folder, repeating a call would finish it."
        elif not journal.lacks_bits:
            advice = (
                f"They are kept in {journal.folder}: repeat the call to finish it, or delete that folder to "
                "start afresh."
            )
        if self._executor.reads_stated_limits:
            advice += (
                " If the job was refused for its size, set min_shots, max_shots or max_circuits on the "
                "backend or the sampler."
            )
        return advice

    def _warn_of_surplus(self, surplus: int, used: int) -> None:
        least = self._executor.limits.least_shots
        if least > 1 and surplus > max(used, _HARMLESS_SURPLUS):
            warnings.warn(
                f"{self._executor.device.name} runs at least {least:,} shots of a circuit, so a round of "
                f"{used:,} shots was billed {used + surplus:,}. A scheme with fewer settings wastes fewer.",
                CostWarning,
                stacklevel=2,
            )

    def _check_zeros(self, outcomes: Sequence[Outcome]) -> None:
        """Test, once, a sampler whose zeros may stand for shots that it could not read."""
        executor = self._executor
        if not (executor.may_invent_zeros and outcomes):
            return
        if not any(outcome.bits.any() for outcome in outcomes):
            qubit, shots = int(outcomes[0].qubits[0, 0]), max(_TEST_SHOTS, executor.limits.least_shots)
            circuit = QuantumCircuit(QuantumRegister(qubit + 1, "q"), ClassicalRegister(1, REGISTER))
            circuit.x(qubit)
            circuit.measure(qubit, 0)
            circuit = transpile(circuit, target=executor.device.target, optimization_level=0)
            reply = executor.submit([(circuit, None, shots)], self._call.rng, np.inf).read()
            self.extra_shots += shots
            if not any(bits.any() for _, bits in reply.blocks):
                raise ValueError(
                    "The sampler gives only zeros, even for a qubit in the state 1. BackendSamplerV2 does so "
                    "when a backend returns counts and no list of shots (memory). Pass the backend itself, "
                    "without sampler=."
                )
        executor.may_invent_zeros = False


def _arrange(task_pubs: Sequence[TaskPubs], jobs: Sequence[JobPlan], seed: Sequence[int]) -> None:
    for index, pubs in enumerate(task_pubs):
        pubs.arrange(jobs, index, seed)


def _stored_packing(journal: Journal, task_pubs: Sequence[TaskPubs]) -> Packing:
    """The packing of an earlier attempt, which the tasks are made to follow."""
    with journal.opened(PACKING) as (fields, _):
        packing = read_packing(fields)
        shapes = [(len(pubs.task.shots), pubs.width) for pubs in task_pubs]
        fields.require(
            [wiring.qubits.shape for wiring in packing.wirings] == shapes, "tasks", "that of the plan"
        )
    for pubs, wiring in zip(task_pubs, packing.wirings, strict=True):
        pubs.follow(wiring)
    # A calibration holds only for the qubits that it was taken on.
    if any(pubs.task.values is None for pubs in task_pubs) and not journal.has_results():
        pairs = zip(task_pubs, packing.wirings, strict=True)
        if not all(np.array_equal(pubs.wiring.qubits, wiring.qubits) for pubs, wiring in pairs):
            warnings.warn(
                "The unfinished round of this call can no longer run on the qubits that its calibration is "
                f"of, so all of it runs again. The jobs that it had are kept in {journal.set_aside()}.",
                CheckpointWarning,
                stacklevel=2,
            )
            packing = replace(packing, wirings=[pubs.wiring for pubs in task_pubs])
            for pubs, wiring in zip(task_pubs, packing.wirings, strict=True):
                pubs.follow(wiring)
            save_packing(journal, packing)
    return packing
