"""The order of a submission's circuits, in which a drift of the noise meets them all alike.

A setting's rows are cut into pieces, which stand in mirrored pairs about the middle of the submission. So a
steady drift cancels, whether it goes from row to row or from job to job. Each piece of a twirled setting has
its own set of twirls.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from math import ceil
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ...circuits.variants.twirls import NUM_TWIRLS
from ...storage.checkpoint.job_plans import JobPlan
from .task_sizes import TaskSize

# With fewer shots than this, their noise hides any drift.
_LEAST_SHOTS = 10_000
# A submission has about this many sets of twirls, however many its shots. Each is a circuit to upload.
_SETS = 128
# One setting has at most this many, which tell the variance between them to a quarter,
_MOST_SETS = 32
# and beyond its first two, none of fewer shots than this, whose noise exceeds what a set leaves.
_SHOTS_OF_SET = 1024
# A task has about this many pieces at least, which also follow a drift that is not steady.
_PIECES_OF_TASK = 8
# A setting whose share comes to less than this of a piece stays whole: among many, their places average out.
_LEAST_CUT = 1 / 8
# Rows with insertions get a new set of twirls after this many.
_DRAWS_OF_SET = 256
# Rows are small enough for a twirled setting to have this many sets on average,
_SETS_OF_SETTING = 2
# and for an untwirled submission to have this many rows,
_ROWS = 128
# but they are not made smaller than this for it.
_SMALL_ROW = 64
# A size of rows that has less than this share of every task is not worth a second job.
_LEAST_SHARE = 0.05
# Multiples of this fill the unit interval evenly, however many of them are taken.
_GOLDEN = (5**0.5 - 1) / 2


class Piece(NamedTuple):
    """Rows of ``shots`` shots that run together: the setting of each, in one task."""

    shots: int
    task: int
    rows: Array


def is_interleaved(loads: Sequence[TaskSize]) -> bool:
    """Whether drift could bias what is made of these tasks."""
    return any(load.is_compared for load in loads) and _total(loads) >= _LEAST_SHOTS


def _total(loads: Sequence[TaskSize]) -> int:
    return sum(int(load.shots.sum()) for load in loads)


def largest_row(loads: Sequence[TaskSize]) -> int:
    """The most shots of a row that leave the settings enough rows to be cut."""
    if not is_interleaved(loads):
        return 2**62
    twirled = sum(int(np.count_nonzero(load.shots)) for load in loads if load.twirls > 1)
    rows = (
        NUM_TWIRLS * max(min(_SETS, _MOST_SETS * twirled), _SETS_OF_SETTING * twirled) if twirled else _ROWS
    )
    return max(_SMALL_ROW, _total(loads) // rows)


def interleaved(jobs: Sequence[JobPlan], loads: Sequence[TaskSize]) -> list[Piece]:
    """The rows of these jobs, in the order in which they are to run."""
    gathered: dict[tuple[int, int, int], list[Array]] = defaultdict(list)
    for job in jobs:
        for task, rows in job.pubs:
            gathered[job.shots, task, -1 if loads[task].is_template else int(rows[0])].append(rows)
    of_task, numbers = np.array([load.shots.sum() for load in loads]), count(1)
    timed: dict[int, list[tuple[float, Piece]]] = defaultdict(list)
    shots: dict[int, Array] = defaultdict(lambda: np.zeros(len(loads)))
    for (size, task, _), parts in gathered.items():
        rows, load = np.sort(np.concatenate(parts)), loads[task]
        shots[size][task] += len(rows) * size
        shots_of_setting = len(rows) * size
        wanted = shots_of_setting * _PIECES_OF_TASK / of_task[task]
        if load.twirls > 1:
            wanted = max(wanted, shots_of_setting * _SETS / of_task.sum())
            wanted = min(wanted, _MOST_SETS, max(shots_of_setting / _SHOTS_OF_SET, 2))
        wanted = max(wanted, load.has_insertions * len(rows) / _DRAWS_OF_SET)
        pieces = _cut(rows, 1 if wanted < _LEAST_CUT else 2 * ceil(wanted / 2), load)
        phase = (number := next(numbers)) * _GOLDEN % 1
        # Where pieces are unequal, the larger ones are now early and now late.
        for place, part in enumerate(pieces[:: 1 if number % 2 else -1]):
            time = (place + (1 - phase if place % 2 else phase)) / len(pieces)
            timed[size].append((time, Piece(size, task, part)))
    # Each size is a job. The largest stands in the middle, between the halves of the others.
    order: list[Piece] = []
    for size in sorted(timed, key=lambda size: -shots[size].sum()):
        in_time = sorted(timed[size], key=lambda pair: pair[0])
        is_halved = (shots[size] > _LEAST_SHARE * of_task).any()
        early = [piece for time, piece in in_time if is_halved and time < 0.5]
        order = [*early, *order, *(piece for _, piece in in_time[len(early) :])]
    return order


def _cut(rows: Array, wanted: int, load: TaskSize) -> list[Array]:
    """Up to so many pieces of whole sets of twirls. The rows that fill no set go with the first."""
    if load.is_template:
        return [rows[start::wanted] for start in range(min(wanted, len(rows)))]
    unit = NUM_TWIRLS if load.has_insertions else load.twirls
    units, left = divmod(len(rows), unit)
    pieces = max(min(wanted, units), 1)
    return np.split(rows, left + unit * (np.arange(1, pieces) * units // pieces))
