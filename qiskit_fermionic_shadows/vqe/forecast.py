"""The device time of a whole run, predicted before any shot.

The search is rehearsed on simulated energies, and the estimator prices each call that it would make.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from ..data.budget import FORECAST_SAFETY
from .coordinates import Coordinates
from .evaluator import Evaluator
from .inputs import Problem
from .search import ROUGH_CURVATURE, Batch, Search
from .subspace import MOST_STATES, Subspace

# The median of this many rehearsals is priced, so that one unlucky search does not set the forecast.
_REHEARSALS = 3
# The cap allows for the longest rehearsal, and for this many times the last energy. What mitigation costs
# there shows only in its first shots.
_FINAL_SAFETY = 3
# The cap is at most this many times the likely seconds.
_MOST_CAP = 2.9
# A rehearsal ends after this many calls. Few runs take more, and each costs time to price.
_MOST_CALLS = 20
# What cannot be simulated is taken to start this many radians from its minimum, as UCC typically does.
_TYPICAL_DISTANCE = 0.3


def predicted_seconds(evaluator: Evaluator, accuracy: float, *, may_simulate: bool) -> tuple[float, float]:
    """The likely seconds of a run, and a cap that will do. The arguments are those of `Search`."""
    rehearsals = [_rehearse(evaluator.problem, accuracy, may_simulate, seed) for seed in range(_REHEARSALS)]
    efforts = [sum(np.sum(batch.precisions**-2) for batch in batches) for batches, _ in rehearsals]
    median = int(np.argsort(efforts)[_REHEARSALS // 2])
    batches, point = rehearsals[median]
    costs = [evaluator.predict(batch) for batch in batches]
    search = sum(cost.seconds for cost in costs)
    final = evaluator.predict_final(point, accuracy, sum(cost.shots for cost in costs)).seconds
    cap = FORECAST_SAFETY * search * max(efforts) / (efforts[median] or 1) + _FINAL_SAFETY * final
    return search + final, float(min(cap, _MOST_CAP * (search + final)))


def _rehearse(problem: Problem, accuracy: float, may_simulate: bool, seed: int) -> tuple[list[Batch], Array]:
    """The calls of one search on simulated shot noise, and the point at which it ends."""
    search, rng = Search(problem, accuracy, may_simulate=may_simulate), np.random.default_rng(seed)
    batches, can_simulate = [], True
    while not search.is_over and search.calls < _MOST_CALLS:
        batches.append(batch := search.next_batch())
        energies = _simulated_energies(problem, batch.points) if can_simulate else None
        if energies is None:
            can_simulate, energies = False, _typical_energies(problem, batch.points)
        search.update(rng.normal(energies, batch.precisions), batch.precisions)
    return batches, search.point


def _simulated_energies(problem: Problem, points: Array) -> Array | None:
    """None where the state spreads too far to be followed."""
    if problem.form is None:
        return None
    subspace = Subspace.of(problem.form, points[0], np.ptp(points, axis=0) > 0, MOST_STATES)
    return None if subspace is None else subspace.moments(points)[0]


def _typical_energies(problem: Problem, points: Array) -> Array:
    """A stand-in, with a sinusoid of a typical curvature along each parameter."""
    scales = Coordinates.of(problem.form, problem.bounds).scales
    angles = (points - problem.start) / scales - _TYPICAL_DISTANCE / np.sqrt(len(scales))
    return np.asarray(ROUGH_CURVATURE * problem.norm * np.sum(np.sin(angles) ** 2, axis=1) / 2)
