"""The job that ``run()`` returns."""

from __future__ import annotations

import uuid
from concurrent.futures import CancelledError, Future
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from .execution.executor import Call


class ShadowJob(BasePrimitiveJob):  # type: ignore[misc]
    """A ``run()`` that works in the background. Its statuses are Qiskit's ``JobStatus``."""

    def __init__(self, future: Future[Any], call: Call | None, job_id: str | None = None):
        super().__init__(job_id or str(uuid.uuid4()))
        self._future = future
        self._call = call

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the results. Interrupting the wait cancels the job."""
        try:
            return self._future.result(timeout)
        except KeyboardInterrupt:
            self.cancel()
            raise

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

    def __reduce__(self) -> tuple[Any, ...]:
        """Copying or pickling waits for the results, as with Qiskit's own jobs.

        A job that failed is copied with its error, which holds the shots that were paid for.
        """
        try:
            return _finished, (self.job_id(), self.result())
        except Exception as error:
            return _finished, (self.job_id(), error)

    def __repr__(self) -> str:
        return f"<ShadowJob {self.job_id()}: {self.status().name}>"


def _finished(job_id: str, result: PrimitiveResult | Exception) -> ShadowJob:
    future: Future[PrimitiveResult] = Future()
    if isinstance(result, Exception):
        future.set_exception(result)
    else:
        future.set_result(result)
    return ShadowJob(future, None, job_id)
