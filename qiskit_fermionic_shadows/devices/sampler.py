"""Running jobs on any ``BaseSamplerV2``."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from .._base.warning_kinds import InputWarning
from ..circuits.ansatz import Ansatz
from ..circuits.placement import for_state_vectors, without_idle_qubits
from ..circuits.programs import Compiled
from ..simulation.aer_circuits import for_aer
from .aer import MOST_SHOTS_TOGETHER
from .cost_model import CostModel
from .description import describe_backend, describe_pass_manager, describe_sampler, held_settings
from .executor import Connection
from .job_executor import JobExecutor, Pub
from .jobs import Job, Limits
from .replies import Reply, read_primitive_result
from .seeds import SeedHandle
from .stated_limits import with_stated_limits
from .stock_backends import backend_of, device_of, is_fake, noise_model_of

# A simulator's jobs cost nothing, so they are kept small enough to stop between.
_LOCAL_LIMITS = Limits(job_cost=0, most_shots=10**6, most_pubs=256, large_rows_run_alone=True)
# A sampler that names no backend is most often a simulator, so a further job is taken to be cheap.
_LIMITS_WITHOUT_BACKEND = Limits(job_cost=50)


class SamplerJob(Job):
    """A sampler's ``job`` for these pubs."""

    def __init__(self, job: Any, pubs: Sequence[Pub]):
        self._job, self.id = job, str(job.job_id())
        self._rows = [1 if values is None else len(values) for _, values, _ in pubs]
        self._widths = [circuit.cregs[-1].size for circuit, _, _ in pubs]

    def read(self) -> Reply:
        return read_primitive_result(self._result(), self._rows, self._widths)

    def _result(self) -> Any:
        return self._job.result()

    def cancel(self) -> None:
        if not self._job.in_final_state():
            self._job.cancel()


class SamplerExecutor(JobExecutor):
    """Runs on a ``sampler``. Circuits are compiled for the backend that was given, or else for its own."""

    def __init__(self, sampler: Any, given: Connection):
        self._sampler, self._runs_on = sampler, backend_of(sampler)
        self._backend = given.backend if isinstance(given.backend, BackendV2) else self._runs_on
        aer = sys.modules.get("qiskit_aer.primitives")
        self._is_on_aer = (
            (aer is not None and isinstance(sampler, aer.SamplerV2))
            or isinstance(self._runs_on, AerSimulator | GenericBackendV2)
            or is_fake(self._runs_on)
        )
        is_ideal = isinstance(sampler, StatevectorSampler) or isinstance(self._runs_on, BasicSimulator)
        self.is_noiseless = is_ideal
        self.is_paid = self.is_remote = not (self._is_on_aer or is_ideal)
        self.may_invent_zeros = isinstance(sampler, BackendSamplerV2) or any(
            isinstance(inner, BackendSamplerV2) for inner in getattr(sampler, "__dict__", {}).values()
        )
        # A fake backend's first run leaves in its options a noise model that says nothing new.
        self._noise_of_fake = noise_model_of(self._runs_on) if is_fake(self._runs_on) else None
        self._seeds = SeedHandle(sampler)
        self.seed = self._seeds.value
        if self._has_fixed_seed():
            _warn_of_seed(self._seeds)
        super().__init__(device_of(self._backend), self._limits(), self._cost_model(), given.pass_manager)

    @classmethod
    def connect(cls, given: Connection) -> Self | None:
        return None if given.sampler is None else cls(given.sampler, given)

    def _has_fixed_seed(self) -> bool:
        """Whether the sampler would draw the same random numbers in every job."""
        return self._seeds.value is not None

    def _limits(self) -> Limits:
        limits = _LIMITS_WITHOUT_BACKEND if self._runs_on is None else Limits()
        limits = limits if self.is_paid else _LOCAL_LIMITS
        if self._is_on_aer:
            limits = replace(limits, most_shared=MOST_SHOTS_TOGETHER)
        # Simulators that copy IBM's backends still list limits that do not apply to them.
        self.reads_stated_limits = not (is_fake(self._runs_on) or type(self._runs_on) is AerSimulator)
        return (
            with_stated_limits(limits, self._sampler, self._runs_on) if self.reads_stated_limits else limits
        )

    def _cost_model(self) -> CostModel:
        return CostModel.of(self._backend, is_remote=self.is_remote)

    def description(self) -> dict[str, Any]:
        return {
            "sampler": {**describe_sampler(self._sampler), **self._sampler_settings()},
            "backend": describe_backend(self._backend, self._noise_of_fake),
            "pass_manager": describe_pass_manager(self.pass_manager),
        }

    def _sampler_settings(self) -> dict[str, Any]:
        """What shapes the sampler's shots beside its class and its options."""
        return self._held_settings

    @cached_property
    def _held_settings(self) -> dict[str, Any]:
        """As they were at the first call. A sampler may change them by running, and they can take seconds."""
        return held_settings(self._sampler)

    def compile(self, ansatz: Ansatz, line: tuple[int, ...] | None = None) -> Compiled:
        program = super().compile(ansatz, line)
        if isinstance(self._sampler, StatevectorSampler):
            if self.device.couplings is None:
                # This sampler would keep amplitudes for the idle qubits of a circuit as wide as a device.
                narrow = without_idle_qubits(Ansatz(program.circuit, program.qubits, True))
                program = replace(program, circuit=narrow.circuit, qubits=narrow.qubits)
            return replace(program, circuit=for_state_vectors(program.circuit))
        if self._is_on_aer and (is_fake(self._runs_on) or not isinstance(self._runs_on, GenericBackendV2)):
            return replace(program, circuit=for_aer(program.circuit, keep_gates=True))
        return program

    def submit(self, pubs: Sequence[Pub], rng: np.random.Generator, most_seconds: float) -> Job:
        if not self._has_fixed_seed():
            return self._start(pubs, most_seconds)
        with self._seeds.replaced(rng):
            job = self._start(pubs, most_seconds)
            # The job may read the seed at any time until it ends. An error is raised again when it is read.
            with suppress(Exception):
                job.read()
        return job

    def _start(self, pubs: Sequence[Pub], most_seconds: float) -> Job:
        return SamplerJob(self._sampler.run(pubs), pubs)


def _warn_of_seed(seeds: SeedHandle) -> None:
    outcome = (
        "Each job gets a seed of its own in its place. Seed the estimator instead to silence this."
        if seeds.can_change
        else "Remove the sampler's seed, unless it draws from one stream that goes on from job to job."
    )
    warnings.warn(
        f"The sampler has the fixed seed {seeds.value}, with which it would repeat its random numbers in "
        f"every job and make the error bars too small. {outcome}",
        InputWarning,
        stacklevel=2,
    )
