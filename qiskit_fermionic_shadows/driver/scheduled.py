"""Reaching a precision by running more of a schedule."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from .._base.limits import check_memory
from ..measurement.record import Record
from ..mitigation.methods import Methods
from ..schemes.schedules import Schedule
from .calibrating import without_calibration
from .rounds import Budget, Protocol, warn_of_cap

# The next total is this much above what the last errors predict, so that one more round is rarely needed.
MARGIN = 1.1
# Errors from few shots predict badly, so the total grows by at most this factor in a round.
_MOST_GROWTH = 30
# Samples within this factor of the precision are returned, not lost, when the cap is reached.
_NEARLY = 2


def blind_shots(coefficients: csr_array, rates: Array, precision: float) -> float:
    """The shots that every row needs on a random state, where each product is hit at the given rate."""
    inverse = np.divide(1, rates, out=np.zeros(len(rates)), where=rates > 0)
    return (
        float((abs(coefficients).power(2) @ inverse[: coefficients.shape[1]]).max()) / precision / precision
    )


def one_round_margin(schedule: Schedule) -> float:
    """The factor on the blind shots where no second round will make up for a shortfall.

    Products that are read together can covary, and shots that share a random draw are at worst copies.
    """
    return 2 * schedule.least_shots / schedule.num_settings(schedule.least_shots)


def run_schedule(
    schedule: Schedule,
    record: Record,
    first_shots: float,
    excess: Callable[[Record], float] | None,
    budget: Budget,
    rng: np.random.Generator,
    most_shots: int | None = None,
    methods: Methods = (),
) -> Protocol[Record]:
    """Add samples to ``record`` until ``excess``, the worst ratio of an error to the precision, is at most 1.

    Without ``excess`` there is one round. The total, with the calibration of ``methods``, stops at
    ``most_shots`` without complaint.
    """
    total = first_shots
    history: list[tuple[int, float]] = []
    while True:
        shots = max(total - record.state_shots, schedule.least_shots)
        if most_shots is not None:
            shots = min(shots, without_calibration(methods, most_shots - record.shots))
            if shots < schedule.least_shots:
                return record
        budget.check(shots)
        _check_size(schedule, record, shots)
        record = replace(record, blocks=(*record.blocks, *(yield schedule.plans(ceil(shots), rng))))
        if excess is None or (ratio := excess(record)) <= 1:
            return record
        if any(20 * earlier <= record.state_shots and ratio > 0.9 * was for earlier, was in history):
            warnings.warn(
                f"The standard error stays at {ratio:.2f} times the precision however many shots are taken, "
                'as the eigenvalues of this ensemble are known only so well. Use scheme="fgu" or "auto".',
                stacklevel=2,
            )
            return record
        if schedule.ensemble is not None:
            history.append((record.state_shots, ratio))
        total = record.state_shots * min(MARGIN * ratio**2, _MOST_GROWTH)
        further = max(total - record.state_shots, schedule.least_shots)
        if most_shots is None and ratio < _NEARLY and not budget.allows(further):
            warn_of_cap(ratio)
            return record
        if most_shots is None:
            # An error that is mostly the allowance for unseen outcomes falls as 1/N, and any other as 1/√N.
            budget.check(record.shots * (ratio - 1))


def _check_size(schedule: Schedule, record: Record, shots: float) -> None:
    if schedule.ensemble is not None:
        draws = schedule.num_settings(shots)
        check_memory(
            draws * (64 + 24 * record.system.num_modes),
            f"Drawing {draws:,.0f} random settings",
            'Ask for a looser precision or fewer shots, raise shots_per_setting, or use scheme="auto".',
        )
