"""A job on a device: how large it may be, how it is read, and what it was billed."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

from .replies import Reply

_LOGGER = logging.getLogger(__name__)
#: Runtime's limit on a job: its shots times its circuits and parameter rows. No other device gets more.
MOST_EXECUTIONS = 10_000_000
#: IBM cancels a job after three hours, and bills it. Half of that allows for a poor estimate.
MOST_JOB_SECONDS = 1.5 * 3600
#: The name under which a job's ``"usage"`` has its billed seconds, as on Runtime's jobs.
SECONDS = "qpu_charge_time_seconds"


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a job may hold, and which jobs are better than others.

    All circuits of a job have the same shots. A *row* is one circuit at one set of parameter values.

    Attributes:
        least_shots: The fewest shots of a row.
        most_shots: The most shots of a row.
        most_rows: The most rows of a job.
        most_pubs: The most pubs of a job.
        most_executions: The most shots of all its rows together.
        most_seconds: The most device time of a job.
        most_instructions: The most low-level instructions that the rows of a job may give any one qubit.
        instructions: How many of those each gate takes, by its name. Any other takes one.
        most_shared: A row of more shots than this needs a pub of its own.
        large_rows_run_alone: And a job of its own, too.
        is_twirled: Whether the shots should be powers of two, which divide into the device's own twirls.
        job_cost: Another job is as bad as this many more rows.
        row_seconds: Another row is as bad as this much device time. None forbids rounding up to save jobs.
    """

    least_shots: int = 1
    most_shots: int = 100_000
    most_rows: int = 100_000
    most_pubs: int = 1000
    most_executions: int = MOST_EXECUTIONS
    most_seconds: float = inf
    most_instructions: float = inf
    instructions: Mapping[str, int] = field(default_factory=dict)
    most_shared: int = MOST_EXECUTIONS
    large_rows_run_alone: bool = False
    is_twirled: bool = False
    job_cost: float = 500
    row_seconds: float | None = None


class Job(ABC):
    """A job that a device has accepted."""

    id: str
    #: Whether the device reports what it has billed for it.
    is_metered: bool = False

    @abstractmethod
    def read(self) -> Reply:
        """Wait for the shots. A `BadReply` says that they will never come. After any other error they may."""

    @abstractmethod
    def cancel(self) -> None:
        """Stop it, unless it has ended."""

    def metrics(self) -> dict[str, Any]:
        """The device's report, in the form of Runtime's. Its ``"usage"`` has `SECONDS` if those are known."""
        return {}


@dataclass(frozen=True, eq=False)
class JobUsage:
    """The device time of one job, whose ``executions`` are its rows times their shots.

    A job that is not metered has no ``job`` here, and counts as 0 seconds: simulators charge nothing, and
    other providers do not tell.
    """

    job_id: str
    executions: int
    job: Job | None = None
    estimated_seconds: float = 0.0

    def billed_seconds(self) -> float | None:
        """The device's final figure, or None if there is none to be had now."""
        try:
            usage = self.metrics()["usage"]
        except Exception as error:
            # The shots have arrived, and must not be lost for want of their price.
            _LOGGER.info("The usage of job %s could not be read: %r", self.job_id, error)
            return None
        seconds = usage.get(SECONDS)
        return float(seconds) if seconds and usage.get("status") not in ("pending", "estimated") else None

    def metrics(self) -> dict[str, Any]:
        """The device's report. Its ``"usage"`` says ``"estimated"`` if the device has no figure."""
        metrics = {} if self.job is None else self.job.metrics()
        usage = dict(metrics.get("usage") or {})
        if usage.get(SECONDS) is None and usage.get("status") != "pending":
            usage |= {SECONDS: self.estimated_seconds, "status": "estimated" if self.job else "complete"}
        return {**metrics, "usage": usage}


def total_usage(usages: Iterable[dict[str, Any]], is_finished: bool) -> dict[str, Any]:
    """The sum of jobs' ``"usage"``, in the same form. It is as provisional as the least settled of them."""
    usages = list(usages)
    statuses = {usage.get("status") for usage in usages} | (set() if is_finished else {"pending"})
    return {
        SECONDS: float(sum(usage.get(SECONDS) or 0 for usage in usages)),
        "value": float(sum(usage.get("value") or 0 for usage in usages)),
        "status": next((status for status in ("pending", "estimated") if status in statuses), "complete"),
    }
