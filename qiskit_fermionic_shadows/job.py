"""The job that ``run()`` returns."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError, Future, wait
from copy import deepcopy
from datetime import UTC, datetime
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from ._base.arrays import Array
from ._base.progress import stage
from ._base.warning_kinds import InputWarning
from .devices.executor import Call
from .devices.jobs import SECONDS, total_usage
from .shadow import FermionicShadow

# A job that ends within this many seconds is spared the thread that shows progress.
_SHORT_WAIT = 0.1


class ShadowJob(BasePrimitiveJob):  # type: ignore[misc]
    """A ``run()`` that works in the background. Its statuses are Qiskit's ``JobStatus``."""

    def __init__(
        self,
        future: Future[Any],
        call: Call | None,
        job_id: str | None = None,
        *,
        shadows: Sequence[Array] = (),
        renumbered: Mapping[int, Sequence[int]] | None = None,
    ):
        super().__init__(job_id or str(uuid.uuid4()))
        self._future = future
        self._call = call
        self._shadows, self._renumbered = shadows, renumbered or {}
        self._metrics: dict[str, Any] | None = None
        self._timestamps = timestamps = {"created": _now()}
        future.add_done_callback(lambda _: timestamps.update(finished=_now()))

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the results, for at most ``timeout`` seconds. Interrupting the wait cancels the job."""
        try:
            if timeout is None and wait([self._future], _SHORT_WAIT).done:
                return self._future.result()
            with stage("Measuring"):
                return self._future.result(timeout)
        except KeyboardInterrupt:
            self.cancel()
            raise

    def shadows(self, pub: int = 0) -> FermionicShadow | Array:
        """Wait for the results, and give the shots behind a pub's values, to be saved or added to others.

        Args:
            pub: The pub's place in the list that was run.

        Returns:
            A `FermionicShadow` for a pub with one value, or else an array of them in the shape of
            ``data.evs``. Values that share shots have the very same shadow.
        """
        count = len(self.result())
        if not -count <= pub < count:
            raise IndexError(f"There is no pub {pub}: the job has {count}.")
        if not self._shadows:
            raise ValueError(
                "This job has not kept its shots: it is a copy, or a simulation with hundreds of megabytes "
                "of them. Run fewer pubs at a time, or use collect(circuit, observables=...)."
            )
        if qubits := self._renumbered.get(pub % count):
            warnings.warn(
                f"The modes 0, 1, … of this shadow are the qubits {list(qubits)}, as the circuit has idle "
                "qubits or has lost its layout. For a shadow of all modes, give the estimator a mapper, or "
                "use collect(circuit, observables=...).",
                InputWarning,
                stacklevel=2,
            )
        shadows: FermionicShadow | Array = self._shadows[pub][()]
        return shadows

    def status(self) -> JobStatus:
        if not self._future.done():
            return JobStatus.RUNNING if self._future.running() else JobStatus.QUEUED
        if self._future.cancelled() or isinstance(self._future.exception(), CancelledError):
            return JobStatus.CANCELLED
        return JobStatus.DONE if self._future.exception() is None else JobStatus.ERROR

    def done(self) -> bool:
        return bool(self.status() == JobStatus.DONE)

    def running(self) -> bool:
        return bool(self.status() == JobStatus.RUNNING)

    def cancelled(self) -> bool:
        return bool(self.status() == JobStatus.CANCELLED)

    def in_final_state(self) -> bool:
        return self._future.done()

    def cancel(self) -> bool:
        """Stop the job and the remote jobs that it waits for. Returns whether it was still going."""
        if self._future.done():
            return False
        if not self._future.cancel() and self._call is not None:
            self._call.cancel()
        return True

    def usage(self, partial: bool = False, resource_units: bool = False) -> float:
        """The seconds of device time that IBM billed for all of this job's rounds, as on Runtime's jobs.

        It is 0 on simulators and other providers, and for shots that were read from a checkpoint's folder.

        Args:
            partial: Give the usage so far, where the job or its bill is not final. Otherwise that gives 0.
            resource_units: Give IBM's resource units in place of seconds.
        """
        usage = self.metrics()["usage"]
        if usage["status"] == "pending" and not partial:
            return 0.0
        return float(usage["value" if resource_units else SECONDS])

    def metrics(self) -> dict[str, Any]:
        """The job's ``"timestamps"`` and ``"usage"``, as on Runtime's jobs. This asks the service.

        ``"jobs"`` has the metrics of each job that was submitted or fetched, by id, and ``"executions"`` the
        shots asked of them. The usage's ``"status"`` is ``"pending"``, ``"complete"``, or ``"estimated"`` if
        IBM's rule of thumb stands in for a figure that the service did not give.
        """
        if self._metrics is not None:
            return deepcopy(self._metrics)
        is_finished = self._future.done()
        usages = [] if self._call is None else list(self._call.usages)
        jobs = {usage.job_id: usage.metrics() for usage in usages}
        if is_finished:
            self._timestamps.setdefault("finished", _now())
        starts = [time for job in jobs.values() if (time := job.get("timestamps", {}).get("running"))]
        metrics: dict[str, Any] = {
            "timestamps": {"running": min(starts, default=self._timestamps["created"]), **self._timestamps},
            "usage": total_usage((job["usage"] for job in jobs.values()), is_finished),
            "executions": sum(usage.executions for usage in usages),
            "jobs": jobs,
        }
        if metrics["usage"]["status"] != "pending":
            self._metrics = deepcopy(metrics)
        return metrics

    def __reduce__(self) -> tuple[Any, ...]:
        """Copying or pickling waits for the results, as with Qiskit's jobs.

        A job that failed is copied with its error, which holds the shots that were paid for.
        """
        try:
            result = self.result()
        except Exception as error:
            result = error
        try:
            metrics = self.metrics()
        except Exception:
            # The results can be kept even while the service cannot be reached.
            metrics = {"timestamps": self._timestamps, "usage": total_usage([], False), "jobs": {}}
        return _finished, (self.job_id(), result, metrics)

    def __repr__(self) -> str:
        return f"<ShadowJob {self.job_id()}: {self.status().name}>"


def _now() -> str:
    return datetime.now(UTC).isoformat().replace("+00:00", "Z")


def _finished(
    job_id: str, result: PrimitiveResult | Exception, metrics: dict[str, Any] | None = None
) -> ShadowJob:
    future: Future[PrimitiveResult] = Future()
    if isinstance(result, Exception):
        future.set_exception(result)
    else:
        future.set_result(result)
    job = ShadowJob(future, None, job_id)
    job._metrics = metrics
    return job
