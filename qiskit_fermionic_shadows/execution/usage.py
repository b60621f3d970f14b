"""The device time that a call's jobs were billed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

# IBM's rule of thumb for a job's usage, which stands in where the service gives no figure.
SECONDS_PER_JOB = 2.0
SECONDS_PER_EXECUTION = 0.00035


@dataclass(frozen=True, eq=False)
class Charge:
    """A job that a call submitted or fetched: its ``executions`` are its rows times their shots.

    ``job`` is Runtime's job if it ran at IBM. Simulators charge nothing, and other providers do not tell.
    """

    job_id: str
    executions: int
    job: Any = None

    @property
    def estimated_seconds(self) -> float:
        """The usage by IBM's rule of thumb, for which the service is not asked."""
        return 0.0 if self.job is None else SECONDS_PER_JOB + SECONDS_PER_EXECUTION * self.executions

    def metrics(self) -> dict[str, Any]:
        """The service's metrics of the job. Its ``"usage"`` says ``"estimated"`` if the service has none."""
        metrics = self.job.metrics() if hasattr(self.job, "metrics") else {}
        usage = dict(metrics.get("usage") or {})
        if usage.get("qpu_charge_time_seconds") is None and usage.get("status") != "pending":
            seconds = self.job.usage() if hasattr(self.job, "usage") else None
            usage["status"] = "estimated" if seconds is None and self.job is not None else "complete"
            usage["qpu_charge_time_seconds"] = self.estimated_seconds if seconds is None else seconds
        return {**metrics, "usage": usage}


def total_usage(usages: Iterable[dict[str, Any]], is_finished: bool) -> dict[str, Any]:
    """The sum of jobs' ``"usage"``, in the same form. It is as provisional as the least settled of them."""
    usages = list(usages)
    statuses = {usage.get("status") for usage in usages} | (set() if is_finished else {"pending"})
    return {
        "qpu_charge_time_seconds": float(sum(usage.get("qpu_charge_time_seconds") or 0 for usage in usages)),
        "value": float(sum(usage.get("value") or 0 for usage in usages)),
        "status": next((status for status in ("pending", "estimated") if status in statuses), "complete"),
    }
