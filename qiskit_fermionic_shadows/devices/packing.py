"""Dividing a round among few jobs, when all circuits of a job must have the same number of shots.

A setting runs in several *rows* of that size. IBM charges for each job, so there every setting's shots are
rounded up to rows of one size. Elsewhere they are written as a sum of a few sizes, with a job for each, and
nothing is rounded up unless the provider has a least number of shots.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from ..data.bill import Price
from ..storage.checkpoint.packing import JobPlan

# Runtime's limit on a job: its shots times its circuits and parameter rows.
MOST_EXECUTIONS = 10_000_000
# Our own limits, which keep a job's upload and the memory that it takes within reason.
_MOST_GATES = 2_000_000
_MOST_ROWS = 100_000
_MOST_SIZES = 4
# A job counts for this part of a round's shots beyond its own price. One size is given up where its rows and
# its surplus would multiply the cost of the shots by the second figure.
_JOB_SHARE, _MOST_WASTE = 0.05, 2.1


@dataclass(frozen=True)
class Limits:
    """What a sampler takes, and what a job costs.

    Attributes:
        job_cost: Another job is as bad as this many more rows.
        most_shots: The most shots of one row.
        most_pubs: The most pubs of one job.
        most_shared: A row of more shots than this gets a pub of its own.
        large_rows_run_alone: And a job of its own, too.
        is_twirled: Whether sizes should be powers of two, which divide into randomisations.
        row_shots: Another row is as bad as this many more shots. None forbids rounding up to save jobs.
    """

    job_cost: float
    most_shots: int = 100_000
    most_pubs: int = 1000
    most_shared: int = MOST_EXECUTIONS
    large_rows_run_alone: bool = False
    is_twirled: bool = False
    row_shots: float | None = None


@dataclass(frozen=True, eq=False)
class TaskSize:
    """A task's ``shots`` by setting, and the ``gates`` of one of its circuits.

    If ``is_template``, one pub holds any settings as its rows; if ``has_rows``, it holds repeats of one.
    A setting's rows come in sets of ``twirls``, as far as its shots fill those.
    """

    shots: Array
    gates: int
    is_template: bool
    has_rows: bool
    twirls: int = 1


def shot_sizes(shots: Array, limits: Limits) -> list[int]:
    """Falling sizes in which all these counts are cheapest to write, taking the largest that fits first."""
    counts, copies = np.unique(shots[shots > 0], return_counts=True)
    if not len(counts):
        return []
    most = limits.most_shots
    candidates = []
    if not limits.is_twirled:
        exact = {*(counts % most).tolist(), *([most] if counts[-1] >= most else [])} - {0}
        candidates.append(sorted(exact, reverse=True))
    unit = int(np.gcd.reduce(counts))
    unit = unit & -unit if limits.is_twirled else unit
    unit = unit if unit <= most else 1
    for levels in range(1, _MOST_SIZES + 1):
        for step in range(1, 13):
            candidates.append(sorted({min(unit << step * i, most) for i in range(levels)}, reverse=True))

    def cost(sizes: list[int]) -> float:
        left, total = counts.copy(), 0.0
        for size in sizes:
            if rows := int(copies @ (left // size)):
                jobs = max(np.ceil(rows * size / MOST_EXECUTIONS), np.ceil(rows / _MOST_ROWS))
                total += rows + jobs * limits.job_cost
            left %= size
        return np.inf if left.any() else total

    return min([*candidates, sorted({most, 1}, reverse=True)], key=cost)


def pack_one_size(loads: Sequence[TaskSize], limits: Limits, spare: float) -> list[JobPlan] | None:
    """Jobs of one size, and as a rule just one, with at most ``spare`` shots too many; or else None."""
    total = sum(int(load.shots.sum()) for load in loads)
    if limits.row_shots is None or not total:
        return None
    shots = np.concatenate([load.shots for load in loads]).astype(np.int64)
    twirls = np.concatenate([np.full(len(load.shots), load.twirls) for load in loads])
    # A setting with too few shots for a set of twirls runs in as many as it has rows.
    sets = np.where(shots >= twirls, twirls, 1)
    most = min(limits.most_shots, int(shots.max()))
    if limits.is_twirled:
        sizes = 2 ** np.arange(most.bit_length())
    else:
        exact = np.gcd.reduce(shots) / np.arange(1, 1000)
        exact = exact[(exact % 1 == 0) & (exact <= most)]
        sizes = np.unique(np.concatenate([np.geomspace(1, most, 100).round(), exact]).astype(np.int64))
    best: tuple[float, int] | None = None
    for size in sizes.tolist():
        rows = int(np.sum(-(-shots // (sets * size)) * sets))
        jobs = -(-rows // min(MOST_EXECUTIONS // size, _MOST_ROWS))
        # A further job is avoided even where it would be slightly cheaper, since it queues on its own.
        cost = rows * (size + limits.row_shots) + jobs * (Price().job_shots + _JOB_SHARE * total)
        if rows * size <= total + spare and (best is None or cost < best[0]):
            best = cost, size
    if best is None or best[0] > _MOST_WASTE * (total + 2 * Price().job_shots):
        return None
    size = best[1]
    parts = np.split(
        -(-shots // (sets * size)) * sets * size, np.cumsum([len(own.shots) for own in loads])[:-1]
    )
    return pack_jobs(
        [replace(own, shots=part, twirls=1) for own, part in zip(loads, parts, strict=True)], limits, [size]
    )


def pack_jobs(loads: Sequence[TaskSize], limits: Limits, sizes: Sequence[int] = ()) -> list[JobPlan]:
    """Jobs that give each setting exactly its shots, in each of its twirls, in these or the best sizes."""
    left = [load.shots.astype(np.int64) for load in loads]
    job_plans: list[JobPlan] = []
    for size in sizes or shot_sizes(np.concatenate([np.zeros(0, dtype=np.int64), *left]), limits):
        is_large = size > limits.most_shared
        capacity = 1 if is_large and limits.large_rows_run_alone else min(MOST_EXECUTIONS // size, _MOST_ROWS)
        room = gates = 0
        for index, load in enumerate(loads):
            repeats, left[index] = np.divmod(left[index], size)
            repeats *= load.twirls
            rows = np.repeat(np.arange(len(repeats)), repeats)
            ends, start = np.cumsum(repeats), 0
            while start < len(rows):
                if not room or gates > _MOST_GATES or len(job_plans[-1].pubs) == limits.most_pubs:
                    job_plans.append(JobPlan(size, []))
                    room, gates = capacity, 0
                stop = len(rows) if load.is_template else int(ends[rows[start]])
                stop = min(stop, start + (room if load.has_rows and not is_large else 1))
                job_plans[-1].pubs.append((index, rows[start:stop]))
                room, gates, start = room - (stop - start), gates + load.gates, stop
    return job_plans


def pack_jobs_of_least(loads: Sequence[TaskSize], limits: Limits, least_shots: int) -> list[JobPlan]:
    """Jobs of ``least_shots`` or more a row. If need be, settings' shots are rounded up to multiples."""
    if all(load.twirls == 1 for load in loads):
        return _packed_with_least(loads, limits, least_shots)
    # What does not fill a set of twirls runs as any other circuit does, in one twirl for each row.
    each = [load.shots // load.twirls * (load.shots >= load.twirls * least_shots) for load in loads]
    parts = [
        part
        for load, shots in zip(loads, each, strict=True)
        for part in (
            replace(load, shots=shots),
            replace(load, shots=load.shots - load.twirls * shots, twirls=1),
        )
    ]
    job_plans = _packed_with_least(parts, limits, least_shots)
    return [JobPlan(plan.shots, [(part // 2, rows) for part, rows in plan.pubs]) for plan in job_plans]


def _packed_with_least(loads: Sequence[TaskSize], limits: Limits, least_shots: int) -> list[JobPlan]:
    job_plans = pack_jobs(loads, limits)
    if all(job_plan.shots >= least_shots for job_plan in job_plans):
        return job_plans
    in_units = [replace(load, shots=-(-load.shots // least_shots)) for load in loads]
    limits = replace(
        limits,
        most_shots=max(1, limits.most_shots // least_shots),
        most_shared=limits.most_shared // least_shots,
    )
    return [JobPlan(plan.shots * least_shots, plan.pubs) for plan in pack_jobs(in_units, limits)]
