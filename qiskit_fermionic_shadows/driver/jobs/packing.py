"""Dividing a round among few jobs, when all circuits of a job must have the same number of shots.

A setting runs in several *rows* of that size. IBM charges for each job, so there every setting's shots are
rounded up to rows of one size. Elsewhere they are written as a sum of a few sizes, with a job for each, and
nothing is rounded up unless the provider has a least number of shots, or a little of it saves twirled
circuits a size. Rows with insertions are small, and so may take a size of their own.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from ..._base.arrays import Array
from ...data.bill import Price
from ...data.budget import Headroom
from ...devices.jobs import Limits
from ...storage.checkpoint.job_plans import JobPlan
from .interleaving import Piece, interleaved, is_interleaved, largest_row
from .task_sizes import TaskSize

# Our own limit on the gates of a job's circuits, which keeps its upload below the 64 MB that IBM takes.
_MOST_GATES = 2_000_000
# Shots are written as a sum of at most this many sizes, as each size is a job.
_MOST_SIZES = 4
# Those sizes are apart by a power of two, up to this exponent.
_WIDEST_STEP = 12
# A job counts for this part of a round's shots beyond its own price, since it queues on its own.
_JOB_SHARE = 0.01
# Rounding up by this part of the shots counts as free. So the rows stop growing as the shots do.
_FREE_SURPLUS = 0.01
# One size is given up where its rows and its surplus would multiply the cost of the shots by this.
_MOST_WASTE = 2.1
# Where there is no room to round up, one size means rows of one shot. More of those than this are avoided,
_MOST_SINGLE_SHOTS = 10_000
# if the jobs of further sizes multiply the bill by no more than this.
_MOST_SURCHARGE = 1.1
# The shots of a row with insertions. More would share one draw, and fewer would be billed mostly for loading.
_SHOTS_OF_DRAW = 16
# They are half as many where that leaves no more rows than this,
_FEW_ROWS = 2048
# and more where a setting would have more rows than this,
_MOST_DRAWS = 8192
# or all rows together more gates. Every other gate has an angle, so their tables take about 600 MB.
_MOST_DRAWN_GATES = 2**27
# Nor are they to need more jobs than this, where a job's instructions are limited.
_MOST_DRAWN_JOBS = 2
# All other circuits run in rows of that size too, which saves two jobs, if those are no more than this;
_MOST_JOINING_ROWS = 512
# or than this, where jobs have a price.
_MOST_JOINING_BILLED_ROWS = 4096
# A twirled row counts as one of `Limits.job_cost` for each so many of its gates,
_GATES_OF_ROW = 200
# and building its circuit as this many rows.
_ROWS_OF_PUB = 8
# Twirled shots are rounded up by this part at most, where each size is a job.
_MOST_TWIRLED_SURPLUS = 0.015
# The largest size of twirled rows is looked for among the shots of this many settings.
_SIZING_SETTINGS = 8


def pack(loads: Sequence[TaskSize], limits: Limits, headroom: Headroom) -> list[JobPlan]:
    """Jobs within the limits that give each setting at least its shots."""
    executions = int(min(limits.most_executions, limits.most_seconds / headroom.price.shot_seconds))
    limits = replace(limits, most_executions=executions, most_shots=min(limits.most_shots, executions))
    groups = [(loads, largest_row(loads))]
    if drawn := [load for load in loads if load.has_insertions and load.shots.any()]:
        size = _shots_of_draw(drawn, limits)
        joining = _MOST_JOINING_ROWS if limits.row_seconds is None else _MOST_JOINING_BILLED_ROWS
        if sum(int(load.shots.sum()) for load in loads if not load.has_insertions) <= size * joining:
            groups = [(loads, size)]
        else:
            groups = [
                ([replace(load, shots=load.shots * (load.has_insertions == has)) for load in loads], most)
                for has, most in ((False, largest_row(loads)), (True, size))
            ]
    jobs = []
    for group, most in groups:
        most = 2 ** (most.bit_length() - 1) if limits.is_twirled else most
        smaller = replace(limits, most_shots=min(limits.most_shots, max(most, limits.least_shots)))
        jobs += _pack_group(group, smaller, replace(headroom, spare=headroom.spare / len(groups)))
    return _filled(interleaved(jobs, loads), loads, limits) if is_interleaved(loads) else jobs


def _shots_of_draw(loads: Sequence[TaskSize], limits: Limits) -> int:
    """The size of the rows of tasks with insertions."""
    shots = np.array([load.shots.sum() for load in loads], dtype=float)
    return ceil(
        max(
            _SHOTS_OF_DRAW // 2 if 2 * shots.sum() <= _FEW_ROWS * _SHOTS_OF_DRAW else _SHOTS_OF_DRAW,
            max(load.shots.max() for load in loads) / _MOST_DRAWS,
            shots @ [load.gates for load in loads] / _MOST_DRAWN_GATES,
            shots @ [load.instructions for load in loads] / (_MOST_DRAWN_JOBS * limits.most_instructions),
        )
    )


def _pack_group(loads: Sequence[TaskSize], limits: Limits, headroom: Headroom) -> list[JobPlan]:
    if limits.least_shots == 1 and (jobs := _pack_one_size(loads, limits, headroom)) is not None:
        if jobs[0].shots > 1 or sum(job.executions for job in jobs) <= _MOST_SINGLE_SHOTS:
            return jobs
        exact, price = _pack_in_twirls(loads, limits), headroom.price
        return exact if _seconds(exact, price) <= _MOST_SURCHARGE * _seconds(jobs, price) else jobs
    jobs, least = _pack_in_twirls(loads, limits, headroom.spare), limits.least_shots
    if all(job.shots >= least for job in jobs):
        return jobs
    in_units = [replace(load, shots=-(-load.shots // least)) for load in loads]
    limits = replace(
        limits,
        most_shots=max(1, limits.most_shots // least),
        most_executions=max(1, limits.most_executions // least),
        most_shared=limits.most_shared // least,
    )
    return [JobPlan(job.shots * least, job.pubs) for job in _pack_in_twirls(in_units, limits)]


def _seconds(jobs: Sequence[JobPlan], price: Price) -> float:
    return price.seconds(sum(job.executions for job in jobs), len(jobs))


def _shot_sizes(shots: Array, limits: Limits) -> list[int]:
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
        for step in range(1, _WIDEST_STEP + 1):
            candidates.append(sorted({min(unit << step * i, most) for i in range(levels)}, reverse=True))

    def cost(sizes: list[int]) -> float:
        left, total = counts.copy(), 0.0
        for size in sizes:
            if rows := int(copies @ (left // size)):
                jobs = max(np.ceil(rows * size / limits.most_executions), np.ceil(rows / limits.most_rows))
                total += rows + jobs * limits.job_cost
            left %= size
        return np.inf if left.any() else total

    return min([*candidates, sorted({most, 1}, reverse=True)], key=cost)


def _pack_one_size(loads: Sequence[TaskSize], limits: Limits, headroom: Headroom) -> list[JobPlan] | None:
    """Jobs of one size, and as a rule just one, whose surplus fits the ``headroom``; or else None."""
    total = sum(int(load.shots.sum()) for load in loads)
    if limits.row_seconds is None or not total:
        return None
    row_shots, job_shots = limits.row_seconds / headroom.price.shot_seconds, headroom.price.job_shots
    shots = np.concatenate([load.shots for load in loads]).astype(np.int64)
    twirls = np.concatenate([np.full(len(load.shots), load.twirls) for load in loads])
    # A setting with too few shots for a set of twirls runs in as many as it has rows.
    sets = np.where(shots >= twirls, twirls, 1)
    instructions = np.concatenate([np.full(len(load.shots), load.instructions) for load in loads])
    most = min(limits.most_shots, int(shots.max()))
    if limits.is_twirled:
        sizes = 2 ** np.arange(most.bit_length())
    else:
        exact = np.gcd.reduce(shots) / np.arange(1, 1000)
        exact = exact[(exact % 1 == 0) & (exact <= most)]
        sizes = np.unique(np.concatenate([np.geomspace(1, most, 100).round(), exact]).astype(np.int64))
    best: tuple[float, int] | None = None
    for size in sizes.tolist():
        rows_of_setting = -(-shots // (sets * size)) * sets
        rows = int(rows_of_setting.sum())
        jobs = -(-rows // min(limits.most_executions // size, limits.most_rows))
        jobs = max(jobs, ceil(rows_of_setting @ instructions / limits.most_instructions))
        # A further job is avoided even where it would be slightly cheaper, since it queues on its own.
        cost = (
            max(rows * size, (1 + _FREE_SURPLUS) * total)
            + rows * row_shots
            + jobs * (job_shots + _JOB_SHARE * total)
        )
        if rows * size <= total + headroom.spare and (best is None or cost < best[0]):
            best = cost, size
    if best is None or best[0] > _MOST_WASTE * (total + 2 * job_shots):
        return None
    size, parts = best[1], []
    for load in loads:
        fills_set = load.shots >= load.twirls
        in_sets, others = -(-load.shots // (load.twirls * size)) * size, -(-load.shots // size) * size
        parts.append((in_sets * fills_set, others * ~fills_set))
    return _pack_parts(loads, parts, limits, [size])


def pack_jobs(loads: Sequence[TaskSize], limits: Limits, sizes: Sequence[int] = ()) -> list[JobPlan]:
    """Jobs that give each setting exactly its shots, in each of its twirls, in these or the best sizes."""
    left = [load.shots.astype(np.int64) for load in loads]
    pieces = []
    for size in sizes or _shot_sizes(np.concatenate([np.zeros(0, dtype=np.int64), *left]), limits):
        for index, load in enumerate(loads):
            repeats, left[index] = np.divmod(left[index], size)
            pieces += _pieces(size, index, repeats * load.twirls, load)
    return _filled(pieces, loads, limits)


def _filled(pieces: Iterable[Piece], loads: Sequence[TaskSize], limits: Limits) -> list[JobPlan]:
    """Jobs that run these pieces in their order, each as one pub as far as the limits allow."""
    jobs: list[JobPlan] = []
    # What the last job still has room for: rows, and instructions.
    room, gates = np.zeros(2), 0
    for size, index, rows in pieces:
        load, is_large = loads[index], size > limits.most_shared
        most_rows = min(limits.most_executions // size, limits.most_rows)
        most_rows = 1 if is_large and limits.large_rows_run_alone else most_rows
        need, start = np.array([1, load.instructions]), 0
        while start < len(rows):
            is_full = (room < need * min(load.twirls, len(rows) - start)).any() or jobs[-1].shots != size
            if is_full or gates > _MOST_GATES or len(jobs[-1].pubs) == limits.most_pubs:
                jobs.append(JobPlan(size, []))
                room, gates = np.array([most_rows, limits.most_instructions]), 0
            fitting = max(int((room / need).min()), 1) if load.has_rows and not is_large else 1
            # A pub is cut between sets of twirls, so that it holds each twirl equally often.
            stop = min(len(rows), start + (fitting - fitting % load.twirls or fitting))
            jobs[-1].pubs.append((index, rows[start:stop]))
            room, gates, start = room - (stop - start) * need, gates + load.gates, stop
    return jobs


def _pack_in_twirls(loads: Sequence[TaskSize], limits: Limits, spare: float = 0) -> list[JobPlan]:
    """Jobs whose large rows come in whole sets of twirls. Only those take any ``spare`` shots."""
    if all(load.twirls == 1 for load in loads):
        return pack_jobs(loads, limits)
    counts = [len(load.shots) for load in loads]
    shots = np.concatenate([load.shots for load in loads]).astype(np.int64)
    twirls = np.repeat([load.twirls for load in loads], counts)
    weights = np.repeat([max(1, load.gates / _GATES_OF_ROW) for load in loads], counts)

    def rows_in(sizes: Sequence[int]) -> Iterator[tuple[int, Array]]:
        left = shots.copy()
        for size in sizes:
            # Small rows need no whole set: what they leave of coherent errors is below the shot noise.
            unit = np.where((twirls * size**2 <= shots) | (shots < twirls) | (size == 1), 1, twirls)
            rows = (-(-left // (unit * size)) if size == sizes[-1] else left // (unit * size)) * unit
            left -= rows * size
            yield size, rows

    def cost(sizes: Sequence[int]) -> float:
        total, surplus = 0.0, -shots.sum()
        for size, rows in rows_in(sizes):
            surplus += rows.sum() * size
            jobs = max(ceil(rows.sum() * size / limits.most_executions), ceil(rows.sum() / limits.most_rows))
            total += weights @ (rows + _ROWS_OF_PUB * (rows > 0)) + jobs * limits.job_cost
        return total if surplus <= min(spare, _MOST_TWIRLED_SURPLUS * shots.sum()) else np.inf

    pieces = []
    for size, rows in rows_in(min(_ladders(shots // twirls, weights, limits), key=cost)):
        for index, repeats in enumerate(np.split(rows, np.cumsum(counts)[:-1])):
            pieces += _pieces(size, index, repeats, loads[index])
    return _filled(pieces, loads, limits)


def _ladders(shots: Array, weights: Array, limits: Limits) -> list[tuple[int, ...]]:
    """Sizes that fall by a fixed factor, from those that suit the weightiest of these shots."""
    distinct, inverse = np.unique(shots, return_inverse=True)
    usual = distinct[np.argsort(-np.bincount(inverse, weights) * distinct)[:_SIZING_SETTINGS]].tolist()
    tops = {2**power for power in range(limits.most_shots.bit_length())}
    if not limits.is_twirled:
        tops |= {each // max(parts, ceil(each / limits.most_shots)) for each in usual for parts in (1, 2)}
        tops.add(limits.most_shots)
    return sorted(
        {
            tuple(sorted({*last, *(max(top >> step * level, 1) for level in range(levels))}, reverse=True))
            for top in tops
            for step in range(1, 7)
            for levels in range(1, _MOST_SIZES)
            for last in ((), (1,))
        }
    )


def _pieces(size: int, index: int, repeats: Array, load: TaskSize) -> list[Piece]:
    """One task's rows of one size, of which each setting has its ``repeats``."""
    rows = np.repeat(np.arange(len(repeats)), repeats)
    parts = [rows] if load.is_template else np.split(rows, np.flatnonzero(np.diff(rows)) + 1)
    return [Piece(size, index, part) for part in parts if len(part)]


def _pack_parts(
    loads: Sequence[TaskSize], parts: Sequence[tuple[Array, Array]], limits: Limits, sizes: Sequence[int] = ()
) -> list[JobPlan]:
    """Jobs for two ``parts`` of a task's shots: those of each of its twirls, and those that fill no set."""
    halves = [
        half
        for load, (in_sets, others) in zip(loads, parts, strict=True)
        for half in (replace(load, shots=in_sets), replace(load, shots=others, twirls=1))
    ]
    return [
        JobPlan(job.shots, [(half // 2, rows) for half, rows in job.pubs])
        for job in pack_jobs(halves, limits, sizes)
    ]
