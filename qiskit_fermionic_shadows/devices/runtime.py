"""Running jobs on either of IBM Runtime's samplers, on a device or in local mode."""

from __future__ import annotations

import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from math import ceil, inf
from typing import Any, Self

from qiskit import QuantumCircuit

from .._base.warning_kinds import CostWarning
from ..circuits.ansatz import Ansatz
from ..data.bill import Price
from .aer import MOST_SHOTS_TOGETHER
from .cost_model import CostModel
from .description import describe_backend
from .executor import Connection
from .job_executor import Pub
from .jobs import MOST_JOB_SECONDS, SECONDS, Job, JobUsage, Limits
from .replies import BadReply, Reply
from .runtime_program import as_sampler_result, folded_table, run_with_samplexes
from .sampler import SamplerExecutor, SamplerJob
from .stock_backends import backend_of, has_noise, is_fake, is_ideal_aer, is_runtime

_LOGGER = logging.getLogger(__name__)
_SERVER_SIDE = "qiskit_ibm_runtime.server_side"
_LIMITS = Limits(
    most_pubs=10_000,
    most_seconds=MOST_JOB_SECONDS,
    # These two are from IBM's guide "Job limits".
    most_instructions=26_800_000,
    instructions={"sx": 2, "x": 2, "rx": 2, "cx": 5, "cz": 5, "ecr": 5, "rzz": 5, "measure": 10, "reset": 17},
    # IBM's formula for the bill has no term for a set of parameter values, but each has to be loaded. So one
    # is weighed like a usual shot.
    row_seconds=Price().shot_seconds,
    job_cost=Price().job_shots,
)
# In local mode, each row is a simulation of its own, which takes as long as fifty shots.
_LOCAL_LIMITS = replace(_LIMITS, row_seconds=50 * Price().shot_seconds, job_cost=Limits().job_cost)
# By default, Runtime's own twirling divides the shots of a row among this many randomisations,
_RANDOMIZATIONS = 32
# and gives each at least this many.
_LEAST_SHOTS_OF_RANDOMIZATION = 64
# The most shots of a row under that twirling: the largest power of two within the usual limit.
_MOST_TWIRLED_SHOTS = 2**16
# The pauses before a job is asked again after the service gave no answer. Runtime's client retries as well.
_RETRY_SECONDS = (0.5, 2.0, 8.0)
# The options by which the client-side and the server-side sampler add noise in local mode.
_SIMULATED_NOISE = ("layer_noise_model", "noise_model")
# A dry run waits in no device's queue, so one that takes longer than this is not waited for.
_DRY_RUN_SECONDS = 300
# HTTP statuses that say that a result is gone for good.
_GONE = (404, 410)


class RuntimeJob(SamplerJob):
    """A job that IBM's service holds."""

    is_metered = True

    def read(self) -> Reply:
        from qiskit_ibm_runtime import exceptions
        from qiskit_ibm_runtime.api.exceptions import RequestsApiError

        failed = (
            exceptions.RuntimeJobFailureError,
            exceptions.RuntimeJobMaxTimeoutError,
            exceptions.RuntimeJobNotFound,
        )
        pauses = list(_RETRY_SECONDS)
        while True:
            try:
                return super().read()
            except failed as error:
                raise BadReply(f"The job has no result: {error}") from error
            except RequestsApiError as error:
                if error.status_code in _GONE:
                    raise BadReply(f"The service no longer has the job's result: {error}") from error
                if not pauses:
                    raise
                _LOGGER.warning("Job %s could not be reached, and is asked again: %r", self.id, error)
                time.sleep(pauses.pop(0))

    def _result(self) -> Any:
        return as_sampler_result(self._job.result())

    def metrics(self) -> dict[str, Any]:
        metrics = self._job.metrics() if hasattr(self._job, "metrics") else {}
        usage = dict(metrics.get("usage") or {})
        if usage.get(SECONDS) is None:
            # A bill in resource units has the seconds in its details.
            measures = [detail.get("metric") or {} for detail in usage.get("details") or ()]
            if seconds := [measure["value"] for measure in measures if measure.get("id") == "qpu"]:
                usage[SECONDS] = sum(seconds)
        return {**metrics, "usage": usage}


class RuntimeExecutor(SamplerExecutor):
    """Runs in job, batch or session mode."""

    def __init__(self, sampler: Any, given: Connection):
        if (sampler.options.execution.meas_type or "classified") != "classified":
            raise ValueError(
                'The estimator needs bits: leave the option execution.meas_type at "classified".'
            )
        # The service keeps jobs after this process has gone. That of local mode keeps none.
        self._service: Any = getattr(sampler.mode or sampler.backend(), "service", None)
        self.can_fetch = hasattr(self._service, "job")
        super().__init__(sampler, given)
        self.is_remote = True
        if self._twirling or sampler.options.dynamical_decoupling.enable is True:
            # Runtime then lays the gates out in time itself.
            self.device.has_timing = False
        self._last_job: Any = None
        added_noise = (getattr(sampler.options.simulator, name, None) for name in _SIMULATED_NOISE)
        self.is_noiseless = is_ideal_aer(self._runs_on) and not any(added_noise)
        self.is_noisy = self.is_paid or has_noise(self._runs_on)
        self._is_billed_by_clock = (
            self.is_paid and sampler.mode is not None and not is_runtime(sampler.mode, "Batch")
        )
        if self._is_billed_by_clock:
            warnings.warn(
                "A Session is billed by the clock, also while the next round is being planned. That time "
                "counts towards max_seconds, but is in no prediction. A Batch is billed only for its jobs.",
                CostWarning,
                stacklevel=2,
            )

    @classmethod
    def connect(cls, given: Connection) -> Self | None:
        if given.sampler is not None:
            is_ours = is_runtime(given.sampler, "SamplerV2") or _is_server_side(given.sampler)
            return cls(given.sampler, given) if is_ours else None
        is_local = given.sampler_options is not None or (given.needs_jobs and is_fake(given.backend))
        if is_local or is_runtime(given.backend, "Session", "IBMBackend"):
            return cls(_new_sampler(given.backend, given.sampler_options), given)
        return None

    @property
    def _has_mode_ended(self) -> bool:
        """Whether the user has closed or cancelled the Session or Batch, which no public name tells."""
        return self._sampler.mode is not None and not self._sampler.mode._active

    def check(self, ansatz: Ansatz, *, will_run: bool = True) -> None:
        super().check(ansatz)
        if will_run and self._has_mode_ended:
            kind = type(self._sampler.mode).__name__
            raise ValueError(
                f"The {kind} has been closed or cancelled, so it takes no new call. Make the call inside its "
                "with block, or give a new estimator the backend itself."
            )

    def _has_fixed_seed(self) -> bool:
        return not self.is_paid and super()._has_fixed_seed()

    def _limits(self) -> Limits:
        # IBM's backends still list limits that no longer apply, so those are not read.
        limits = _LIMITS if self.is_paid else _LOCAL_LIMITS
        if (twirling := self._twirling) is not None:
            count, size = _twirling_numbers(twirling)
            most_shots = _MOST_TWIRLED_SHOTS if "auto" in (count, size) else count * size
            limits = replace(limits, is_twirled=True, most_shots=most_shots)
        if self._is_on_aer:
            # Aer runs each randomisation as a circuit of its own.
            limits = replace(limits, most_shared=MOST_SHOTS_TOGETHER * (_RANDOMIZATIONS if twirling else 1))
        # Local mode starts from a fixed seed again for every pub.
        return replace(limits, most_pubs=1) if self._has_fixed_seed() else limits

    def _cost_model(self) -> CostModel:
        return CostModel.of(self._backend, is_remote=True, delay=self._sampler.options.execution.rep_delay)

    def _sampler_settings(self) -> dict[str, Any]:
        return {"backend": describe_backend(self._runs_on, self._noise_of_fake)}

    @property
    def _twirling(self) -> Any:
        """The sampler's twirling options, or None if it does not twirl."""
        twirling = self._sampler.options.twirling
        # In local mode, the server-side sampler ignores these options.
        is_ignored = _is_server_side(self._sampler) and not self.can_fetch
        return twirling if (twirling.enable_gates or twirling.enable_measure) and not is_ignored else None

    def _start(self, pubs: Sequence[Pub], most_seconds: float) -> Job:
        options = self._sampler.options
        time_limit = min(most_seconds if self.is_paid else inf, options.max_execution_time or inf)
        if self._twirling and self.device.has_timing:
            # Twirling was turned on after the circuits were scheduled, and it cannot pass a delay.
            pubs = [(_without_delays(circuit), values, shots) for circuit, values, shots in pubs]
        # Runtime's samplers take these options from nowhere but themselves.
        with (
            _set_for_a_while(self._twirling, **_fitted_twirling(self._twirling, pubs[0][2])),
            _set_for_a_while(
                options, **({"max_execution_time": _whole(time_limit)} if time_limit < inf else {})
            ),
        ):
            job = self._last_job = self._run_in_mode_or_after_it(pubs)
        return (RuntimeJob if self.can_fetch else SamplerJob)(job, pubs)

    def _run_in_mode_or_after_it(self, pubs: Sequence[Pub]) -> Any:
        """Submit a job, in job mode if the user has closed the sampler's Session or Batch.

        One that the service has closed stays an error, as its ``max_time`` may be the user's limit on
        spending.
        """
        from qiskit_ibm_runtime.exceptions import IBMRuntimeError

        sampler = self._sampler
        try:
            return self._run(sampler, pubs)
        except IBMRuntimeError:
            # Cancelling a mode, unlike closing it, cancels the jobs that wait in it.
            if not self._has_mode_ended or (
                self._last_job is not None and self._last_job.status() == "CANCELLED"
            ):
                raise
        _LOGGER.warning("The %s is closed, so this job runs in job mode.", type(sampler.mode).__name__)
        return self._run(self._sampler_in_job_mode(), pubs)

    def _run(self, sampler: Any, pubs: Sequence[Pub], *, dry_run: bool = False) -> Any:
        from qiskit_ibm_runtime import SamplerV2

        # Local mode uploads nothing, and a subclass may do more in its run() than call the Executor.
        may_use_executor = self.can_fetch and type(sampler) is SamplerV2 and self._twirling is None
        if may_use_executor and any(folded_table(values) for _, values, _ in pubs):
            return run_with_samplexes(sampler, pubs, dry_run=dry_run)
        return sampler.run(pubs, dry_run=True) if dry_run else sampler.run(pubs)

    def _sampler_in_job_mode(self) -> Any:
        sampler = self._sampler
        kind = sys.modules[_SERVER_SIDE if _is_server_side(sampler) else "qiskit_ibm_runtime"].SamplerV2
        with warnings.catch_warnings():
            # The user was told of the server-side sampler's deprecation on making theirs.
            warnings.simplefilter("ignore", DeprecationWarning)
            return kind(mode=sampler.backend(), options=sampler.options)

    def quote(self, planned: Iterable[Pub]) -> float | None:
        if not self.is_paid or self._is_billed_by_clock:
            return None
        try:
            # The plans that allow dry runs have a mock of each device, on which those run.
            mock = f"mock_{self._runs_on.name.partition('_')[2]}"
            if not self._service.backends(name=mock, include_mocks=True):
                return None
            pubs = list(planned)
            with _set_for_a_while(self._twirling, **_fitted_twirling(self._twirling, pubs[0][2])):
                job = self._run(self._sampler_in_job_mode(), pubs, dry_run=True)
            job.wait_for_final_state(timeout=_DRY_RUN_SECONDS)
            return JobUsage(job.job_id(), 0, RuntimeJob(job, pubs)).billed_seconds()
        except Exception as error:
            # A job that the service finds invalid is refused for nothing in any case.
            _LOGGER.info("No dry run could be made: %r", error)
            return None

    def fetch(self, job_id: str, pubs: Sequence[Pub]) -> Job | None:
        from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

        try:
            job = self._service.job(job_id)
        except RuntimeJobNotFound:
            return None
        return None if job.status() in ("ERROR", "CANCELLED") else RuntimeJob(job, pubs)

    def clock_seconds(self) -> float:
        try:
            return float(self._sampler.mode.usage() or 0) if self._is_billed_by_clock else 0.0
        except Exception as error:
            # Shots must not be lost for want of their price.
            _LOGGER.info("The usage of the Session could not be read: %r", error)
            return 0.0


def backend_of_mode(mode: Any) -> Any:
    """The backend of a Session or Batch, which itself tells only the name."""
    return backend_of(_new_sampler(mode, None))


def _without_delays(circuit: QuantumCircuit) -> QuantumCircuit:
    plain = circuit.copy_empty_like()
    plain.data = [step for step in circuit.data if step.name != "delay"]
    return plain


def _new_sampler(mode: Any, options: Any) -> Any:
    from qiskit_ibm_runtime import SamplerV2

    try:
        return SamplerV2(
            mode=mode, options=deepcopy(dict(options) if isinstance(options, Mapping) else options)
        )
    except (TypeError, ValueError) as error:
        if options is None:
            raise
        raise ValueError(f"Runtime's SamplerV2 does not accept these sampler_options: {error}") from error


def _is_server_side(sampler: Any) -> bool:
    """Whether this is the older of Runtime's two samplers, whose work is done at IBM."""
    module = sys.modules.get(_SERVER_SIDE)
    return module is not None and isinstance(sampler, module.SamplerV2)


def _whole(seconds: float) -> int:
    """A time limit as Runtime takes it. Rounding it down could cut off a job that just fits."""
    return max(ceil(round(seconds, 3)), 1)


def _twirling_numbers(twirling: Any) -> tuple[Any, Any]:
    """The randomisations and the shots of each. The server-side sampler leaves them ``Unset`` for auto."""
    return twirling.num_randomizations or "auto", twirling.shots_per_randomization or "auto"


def _fitted_twirling(twirling: Any, shots: int) -> dict[str, int]:
    """The options with which the randomisations add up to just ``shots``, where Runtime would round up."""
    if twirling is None:
        return {}
    count, size = _twirling_numbers(twirling)
    if count != "auto":
        size = min(ceil(shots / count), shots if size == "auto" else size)
    elif size == "auto":
        size = max(_LEAST_SHOTS_OF_RANDOMIZATION, ceil(shots / _RANDOMIZATIONS))
    size = next(divisor for divisor in range(min(size, shots), 0, -1) if shots % divisor == 0)
    return {"num_randomizations": shots // size, "shots_per_randomization": size}


@contextmanager
def _set_for_a_while(options: Any, **values: int) -> Iterator[None]:
    before = {name: getattr(options, name) for name in values}
    try:
        for name, value in values.items():
            setattr(options, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(options, name, value)
