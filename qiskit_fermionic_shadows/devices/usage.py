"""The device time that a call's jobs were billed."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ..data.bill import Price

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Charge:
    """A job that a call submitted or fetched: its ``executions`` are its rows times their shots.

    ``job`` is Runtime's job if it ran at IBM. Simulators charge nothing, and other providers do not tell.
    """

    job_id: str
    executions: int
    job: Any = None
    price: Price = field(default_factory=Price)

    @property
    def estimated_seconds(self) -> float:
        """The usage by IBM's rule of thumb, for which the service is not asked."""
        return 0.0 if self.job is None else self.price.seconds(self.executions)

    def billed_seconds(self) -> float | None:
        """The service's final figure for the job, or None if there is none to be had now."""
        try:
            usage = {} if self.job is None else self.metrics()["usage"]
        except Exception as error:
            # The shots have arrived, and must not be lost for want of their price.
            _LOGGER.info("The usage of job %s could not be read: %r", self.job_id, error)
            return None
        seconds = usage.get("qpu_charge_time_seconds")
        return float(seconds) if seconds and usage.get("status") not in ("pending", "estimated") else None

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
