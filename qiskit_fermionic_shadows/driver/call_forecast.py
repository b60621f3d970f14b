"""What the states of a call are expected to cost together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from ..devices.jobs import MOST_EXECUTIONS, MOST_JOB_SECONDS
from .experiment import Experiment


@dataclass(frozen=True)
class CallForecast:
    """The likely cost of the rounds to come, and the least that they may have.

    Attributes:
        shots: The likely shots of all states.
        circuits: Their circuits.
        rounds: The rounds of the state that takes the most, as states share their submissions.
        seconds: The likely device time that is billed, with the overhead of each job.
        least_shots: The fewest shots that may do.
        least_seconds: The device time of those, in one job.
        systematic_error: The largest that is likely to be reported.
    """

    shots: float
    circuits: int
    rounds: int
    seconds: float
    least_shots: float
    least_seconds: float
    systematic_error: float


def forecast_of(experiments: Sequence[Experiment]) -> CallForecast:
    """That of experiments whose next rounds have been planned. Pilots count for nothing."""
    priced = [(forecast, experiment.price) for experiment in experiments for forecast in experiment.forecasts]
    shots, rounds = sum(cost.shots for cost, _ in priced), max((cost.rounds for cost, _ in priced), default=0)
    lessons = [(each.lesson_shots, each.price) for each in experiments if each.lesson_shots]
    shots, rounds = shots + sum(count for count, _ in lessons), rounds + bool(lessons)
    job_seconds = max((price.job_seconds for _, price in priced), default=0.0)
    shot_seconds = sum(cost.shots * price.shot_seconds for cost, price in priced)
    shot_seconds += sum(count * price.shot_seconds for count, price in lessons)
    # Work that is too large or too long for one job is divided, and each part takes the time of a job.
    jobs = rounds + max(ceil(max(shots / MOST_EXECUTIONS, shot_seconds / MOST_JOB_SECONDS)) - 1, 0)
    return CallForecast(
        shots=shots,
        circuits=sum(cost.circuits for cost, _ in priced),
        rounds=rounds,
        seconds=jobs * job_seconds + shot_seconds,
        least_shots=sum(cost.least for cost, _ in priced),
        least_seconds=job_seconds + sum(cost.least * price.shot_seconds for cost, price in priced),
        systematic_error=float(np.max([0.0, *(experiment.likely_bias for experiment in experiments)])),
    )
