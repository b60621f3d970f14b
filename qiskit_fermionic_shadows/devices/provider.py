"""Running jobs through a backend's own ``run``.

Qiskit's ``BackendSamplerV2`` does that too, but it reads only lists of hexadecimal shots. Where a provider
gives counts alone it returns zeros, and it takes binary strings for hexadecimal, both without an error.
"""

from __future__ import annotations

import inspect
import uuid
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, SamplerPub
from qiskit.providers import JobStatus

from .description import describe_backend
from .executor import Connection
from .job_executor import Pub
from .jobs import Job
from .replies import Reply, read_backend_result
from .sampler import SamplerExecutor
from .stock_backends import has_noise, is_ideal_aer


class ProviderJob(Job):
    """A backend's ``job`` for these circuits. With ``reads_memory``, any lists of shots are used."""

    def __init__(self, job: Any, job_id: str, circuits: Sequence[QuantumCircuit], reads_memory: bool):
        self._job, self.id, self._reads_memory = job, job_id, reads_memory
        self._names = [circuit.name for circuit in circuits]
        self._widths = [(circuit.num_clbits, circuit.cregs[-1].size) for circuit in circuits]

    def read(self) -> Reply:
        return read_backend_result(self._job.result(), self._names, self._widths, self._reads_memory)

    def cancel(self) -> None:
        if not self._job.in_final_state():
            self._job.cancel()


class ProviderExecutor(SamplerExecutor):
    """Runs on any ``BackendV2``, also in place of a plain ``BackendSamplerV2``, whose options it takes."""

    def __init__(self, sampler: BackendSamplerV2, given: Connection):
        super().__init__(sampler, given)
        backend, self._run_options = sampler.backend, dict(sampler.options.run_options or {})
        self.may_invent_zeros = False
        self.is_noiseless |= is_ideal_aer(backend) and self._run_options.keys() <= {
            "memory",
            "seed_simulator",
        }
        self.is_noisy = has_noise(backend) and "noise_model" not in self._run_options
        # Qiskit has no common way to find a job again. This is the one that most providers have chosen.
        self.can_fetch = callable(getattr(backend, "retrieve_job", None))
        self._takes_seed = hasattr(backend.options, "seed_simulator")
        if given.sampler is None and self._takes_seed:
            self.seed = backend.options.seed_simulator

    @classmethod
    def connect(cls, given: Connection) -> Self | None:
        sampler = BackendSamplerV2(backend=given.backend) if given.sampler is None else given.sampler
        return cls(sampler, given) if _is_plain_backend_sampler(sampler) else None

    def _sampler_settings(self) -> dict[str, Any]:
        return {"backend": describe_backend(self._runs_on, self._noise_of_fake)}

    def submit(self, pubs: Sequence[Pub], rng: np.random.Generator, most_seconds: float) -> Job:
        backend, circuits = self._runs_on, _bound_circuits(pubs)
        options: dict[str, Any] = {"memory": True} if hasattr(backend.options, "memory") else {}
        options |= self._sampler.options.run_options or {}
        if self._takes_seed or self._has_fixed_seed():
            options["seed_simulator"] = int(rng.integers(2**62))
        accepted = inspect.signature(backend.run).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
            options = {name: value for name, value in options.items() if name in accepted}
        job = backend.run(circuits, **{**options, "shots": pubs[0][2]})
        # Ids that serve to find nothing need not be unique.
        return self._job(job, str(job.job_id() if self.can_fetch else uuid.uuid4()), circuits)

    def fetch(self, job_id: str, pubs: Sequence[Pub]) -> Job | None:
        job = self._runs_on.retrieve_job(job_id)
        if job is None or job.status() in (JobStatus.ERROR, JobStatus.CANCELLED):
            return None
        return self._job(job, job_id, _bound_circuits(pubs))

    def _job(self, job: Any, job_id: str, circuits: Sequence[QuantumCircuit]) -> ProviderJob:
        return ProviderJob(job, job_id, circuits, self._run_options.get("memory", True))


def _is_plain_backend_sampler(sampler: Any) -> bool:
    """Whether this is a ``BackendSamplerV2`` that does nothing of its own, so that it can be stood in for."""
    return (
        type(sampler) is BackendSamplerV2 and getattr(sampler.run, "__func__", None) is BackendSamplerV2.run
    )


def _bound_circuits(pubs: Sequence[Pub]) -> list[QuantumCircuit]:
    """A circuit for each row, with a name by which its result is found."""
    circuits = []
    for pub in map(SamplerPub.coerce, pubs):
        circuits += np.ravel(pub.parameter_values.bind_all(pub.circuit)).tolist()
    for number, circuit in enumerate(circuits):
        circuit.name = f"shadow_{number}"
    return circuits
