"""Stand-ins for IBM's service and for other providers. They run in this process, without noise.

``backend = ibm_backend()`` is a real ``IBMBackend``, and its jobs are real ``RuntimeJobV2`` objects. Both of
Runtime's samplers and its ``Session`` and ``Batch`` run unchanged on it. ``backend.service`` shows what was
sent, and can be made to fail. It enforces the limits of IBM's guides, so every test on it checks them.
"""

import json
from collections import Counter
from dataclasses import dataclass
from math import inf
from types import SimpleNamespace

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult, StatevectorSampler
from qiskit.providers import BackendV2, Options
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_ibm_runtime import Batch, IBMBackend, RuntimeEncoder, RuntimeJobV2
from qiskit_ibm_runtime.exceptions import IBMRuntimeError, RuntimeJobMaxTimeoutError, RuntimeJobNotFound
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.models import BackendProperties
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from qiskit_ibm_runtime.results import QuantumProgramItemResult, QuantumProgramResult
from samplomatic.quantum_program import CircuitItem

from tests.devices.doubles import Recorder, assert_isa

MOST_EXECUTIONS, MOST_INSTRUCTIONS, MOST_BYTES, MOST_SECONDS = 10**7, 26_800_000, 64 * 10**6, 3 * 3600
INSTRUCTIONS = {"sx": 2, "x": 2, "rx": 2, "cx": 5, "cz": 5, "ecr": 5, "rzz": 5, "measure": 10, "reset": 17}
BATCH_SECONDS, IDLE_SECONDS = 600, 60


def rows_of(item):
    """The parameter values of an item of the Executor, one row for each run."""
    if isinstance(item, CircuitItem):
        return item.circuit_arguments
    drawn = broadcast_sample(
        item.samplex.finalize(), item.samplex_arguments, item.shape, np.random.default_rng()
    )
    return drawn["parameter_values"].reshape(item.size(), -1).astype(float)


def as_executor_item(result, item):
    arrays = {name: bits.reshape(item.shape).to_bool_array("little") for name, bits in result.data.items()}
    return QuantumProgramItemResult(arrays, metadata={})


@dataclass
class Sent:
    """A job as the service got it: ``pubs`` are circuits with their values, and ``options`` the server-side
    sampler's. ``error`` is raised, and ``result`` returned, when the result is fetched.
    """

    pubs: list
    executions: int
    options: dict
    result: object
    error: Exception | None = None
    upload: int = 0

    @property
    def seconds(self):
        return 1 + self.executions // 1000


class Service:
    """Keeps ``jobs`` by id. ``on_submit`` is called with each new one, and may spoil it.

    Its ``clock`` runs while its jobs do, and a test may move it on.
    If it is given a ``quote``, which makes seconds of a job's executions, its plan allows dry runs.
    """

    is_local, quote, clock = False, None, 0.0

    def __init__(self, backend=None):
        self.backend, self.jobs, self.on_submit = backend, {}, lambda sent: None
        self._sampler = Recorder()

    @property
    def executions(self):
        return sum(sent.executions for sent in self.jobs.values())

    def job(self, job_id):
        if job_id not in self.jobs:
            raise RuntimeJobNotFound(job_id)
        as_it_is = SimpleNamespace(is_applicable=lambda result: False)
        return RuntimeJobV2(self.backend, self, job_id, "sampler", self, result_decoder=as_it_is)

    def backends(self, name, include_mocks=False):
        return [name] if self.quote and include_mocks and name == "mock_manila" else []

    def _run(self, program_id, inputs, options=None, dry_run=False, **ignored):
        if program_id == "sampler":
            pubs = [(pub.circuit, pub.parameter_values.as_array(), pub.shots) for pub in inputs["pubs"]]
        else:
            converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[inputs["schema_version"]]
            program, _ = converter.decoder(converter.model.model_validate(inputs))
            pubs = [(item.circuit, rows_of(item), program.shots) for item in program.items]
        upload = len(json.dumps(inputs, cls=RuntimeEncoder))
        asked = self._checked_executions(pubs, upload)
        if dry_run:
            usage = {"qpu_charge_time_seconds": self.quote(asked), "status": "complete"}
            return SimpleNamespace(
                job_id=lambda: "dry",
                wait_for_final_state=lambda timeout: None,
                metrics=lambda: {"usage": usage},
            )
        result = self._sampler.run(pubs).result()
        executions = sum(bits.size * bits.num_shots for pub in result for bits in pub.data.values())
        if program_id == "executor" and inputs["quantum_program"]["semantic_role"] is None:
            result = QuantumProgramResult(list(map(as_executor_item, result, program.items)))
        job_id = f"job-{len(self.jobs)}"
        sent = Sent([pub[:2] for pub in pubs], executions, inputs["options"], result, upload=upload)
        delay = inputs["options"].get("rep_delay") or self.backend.configuration().default_rep_delay
        seconds = 2 + executions * (delay + 100e-6)
        self.clock += seconds
        if seconds > min((options or {}).get("max_execution_time") or inf, MOST_SECONDS):
            sent.error = RuntimeJobMaxTimeoutError("It ran too long, and is billed.")
        self.jobs[job_id] = sent
        self.on_submit(self.jobs[job_id])
        return self.job(job_id)

    def _checked_executions(self, pubs, upload):
        executions, load = 0, Counter()
        for circuit, values, shots in pubs:
            assert_isa(circuit, self.backend)
            self.backend.check_faulty(circuit)
            rows = values.size // circuit.num_parameters if circuit.num_parameters else 1
            executions += rows * shots
            for step in circuit.data:
                assert step.name != "rzz" or 0 <= float(step.params[0]) <= np.pi / 2 + 1e-10
                for qubit in step.qubits:
                    load[qubit] += rows * INSTRUCTIONS.get(step.name, 1)
        assert len({shots for *_, shots in pubs}) == 1
        assert executions <= MOST_EXECUTIONS
        assert max(load.values()) <= MOST_INSTRUCTIONS
        assert upload <= MOST_BYTES
        return executions

    # What a RuntimeJobV2 asks of its client.

    def job_get(self, job_id, **ignored):
        return {"state": {"status": "Completed"}}

    def job_results(self, job_id):
        if self.jobs[job_id].error is not None:
            raise self.jobs[job_id].error
        return self.jobs[job_id].result

    def job_metadata(self, job_id):
        return {"usage": {"qpu_charge_time_seconds": self.jobs[job_id].seconds, "status": "complete"}}


class FreePlanBatch(Batch):
    """It ends ten minutes after its first job. After an idle minute, its next job has to queue again."""

    def __init__(self, backend, queue_seconds=0):
        super().__init__(backend)
        self._queue_seconds, self._ends_at, self._sleeps_at = queue_seconds, inf, -inf

    def _run(self, **request):
        service = self.service
        if service.clock > self._sleeps_at:
            service.clock += self._queue_seconds
        self._ends_at = min(self._ends_at, service.clock + BATCH_SECONDS)
        if service.clock > self._ends_at:
            raise IBMRuntimeError("Failed to run program: Session has been closed, Error code: 1217.")
        job = super()._run(**request)
        self._sleeps_at = service.clock + IDLE_SECONDS
        return job


def ibm_backend(edit=None, kind=FakeManilaV2):
    """A line of five qubits. ``edit`` may change the dict of its properties."""
    fake, service = kind(), Service()
    properties = fake.properties().to_dict()
    if edit is not None:
        edit(properties)
    service.backend = IBMBackend(fake.configuration(), service, None)
    service.backend._properties = BackendProperties.from_dict(properties)
    return service.backend


class Provider(BackendV2):
    """Another provider's backend, which counts its ``shots`` and keeps the size of each of its ``jobs``.

    ``refuse(shots, circuits)`` gives the message of an error, if any. ``report`` makes a circuit's data of
    its outcomes, and ``spoil`` changes the list of a job's results.
    """

    max_circuits = None

    def __init__(self, report=None, spoil=None, refuse=None):
        super().__init__(name="provider")
        self.shots, self.jobs = 0, []
        self._report, self._spoil, self._refuse = report or full_report, spoil, refuse
        self._sampler = StatevectorSampler(seed=np.random.default_rng(0))
        self._target = Target.from_configuration(["rz", "sx", "x", "cx", "measure"], 12)

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def run(self, circuits, shots=1024, **ignored):
        if self._refuse and (message := self._refuse(shots, len(circuits))):
            raise ValueError(message)
        self.shots += shots * len(circuits)
        self.jobs.append((shots, len(circuits)))
        results = []
        for circuit, pub in zip(circuits, self._sampler.run(circuits, shots=shots).result(), strict=True):
            data = self._report([int(bits, 2) for bits in pub.join_data().get_bitstrings()])
            header = {"name": circuit.name, "memory_slots": circuit.num_clbits}
            results.append({"shots": shots, "success": True, "header": header, "data": data})
        results = self._spoil(results) if self._spoil else results
        return SimpleNamespace(result=lambda: Result.from_dict({"results": results, "success": True}))


def counts_of(outcomes, key=hex):
    return {
        key(int(value)): int(n) for value, n in zip(*np.unique(outcomes, return_counts=True), strict=True)
    }


def full_report(outcomes, key=hex):
    return {"counts": counts_of(outcomes, key), "memory": [key(value) for value in outcomes]}


class Spoiler(StatevectorSampler):
    """A sampler that passes each pub's ``(register name, BitArray)`` through ``spoil``."""

    def __init__(self, spoil):
        super().__init__(seed=np.random.default_rng(0))
        self._spoil, self.shots = spoil, 0

    def run(self, pubs, *, shots=None):
        job, results = super().run(pubs), []
        for result in job.result():
            name, bits = self._spoil(*next(iter(result.data.items())))
            self.shots += bits.size * bits.num_shots if isinstance(bits, BitArray) else 0
            results += [] if name is None else [SamplerPubResult(DataBin(**{name: bits}))]
        job.result = lambda: PrimitiveResult(results)
        return job
