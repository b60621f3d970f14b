"""The device time of a whole run, predicted before any shot.

The search is rehearsed on simulated energies, and the estimator prices each call that it would make.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from ..data.budget import FORECAST_SAFETY
from .coordinates import Coordinates
from .evaluator import Evaluator
from .growth import Growth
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


def predicted_seconds(
    evaluator: Evaluator, accuracy: float, new_search: Callable[[], Search | Growth], has_last_energy: bool
) -> tuple[float, float]:
    """The likely seconds of a run, and a cap that will do."""
    searches = [new_search() for _ in range(_REHEARSALS)]
    rehearsals = [_rehearse(search, seed) for seed, search in enumerate(searches)]
    efforts = [sum(np.sum(batch.precisions**-2) for _, batch in calls) for calls in rehearsals]
    median = int(np.argsort(efforts)[_REHEARSALS // 2])
    costs = [replace(evaluator, problem=problem).predict(batch) for problem, batch in rehearsals[median]]
    search, last = sum(cost.seconds for cost in costs), replace(evaluator, problem=searches[median].problem)
    shots = sum(cost.shots for cost in costs)
    final = last.predict_final(searches[median].point, accuracy, shots).seconds if has_last_energy else 0.0
    cap = FORECAST_SAFETY * search * max(efforts) / (efforts[median] or 1) + _FINAL_SAFETY * final
    return search + final, float(min(cap, _MOST_CAP * (search + final)))


def _rehearse(search: Search | Growth, seed: int) -> list[tuple[Problem, Batch]]:
    """Take a search to its end on simulated shot noise, and give its calls."""
    rng, calls, can_simulate = np.random.default_rng(seed), [], True
    while not search.is_over and search.calls < _MOST_CALLS:
        problem, batch = search.problem, search.next_batch()
        calls.append((problem, batch))
        if batch.slopes and isinstance(search, Growth):
            values = np.append(0.0, search.simulated_slopes)
        elif can_simulate and (energies := _simulated_energies(problem, batch.points)) is not None:
            values = energies
        else:
            can_simulate, values = False, _typical_energies(problem, batch.points)
        stds = np.broadcast_to(batch.precisions, values.shape)
        search.update(rng.normal(values, stds), stds)
    return calls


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
