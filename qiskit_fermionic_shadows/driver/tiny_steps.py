"""Refusing finite differences whose step is so small that they are pure shot noise.

SLSQP and its like find slopes from energies that are 10⁻⁸ apart, and on shots end at a wrong point without
notice. The estimator sees only the points. Small steps are also made by scans, by line searches and by
optimisers that have converged, so a step is refused only in a pattern that none of those has:

- One call holds a whole stencil, or only points that all but coincide.
- A tiny step comes out of nowhere. A converging optimiser gets to small steps through larger ones.
- The very same round step recurs from unrelated points. Those of a scan lie on a lattice.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit

from .._base.arrays import Array
from .request import Request

# Steps are measured against the *resolution*: the precision over the observable's norm, which is the step
# that changes a value by about one standard error. A longer step than this can be meant, at any precision.
_COARSEST_RESOLUTION = 1 / 32
# Below this many resolutions, a difference has more noise than a typical slope gives it.
_NOISY = 2
# Below this many, it has so for the steepest slope, and no one compares two values on purpose.
_TINY = 0.2
# Below this many, no one scans either.
_INFINITESIMAL = 1e-3
# Smaller differences are rounding errors. The point is then the same, and may be measured again.
_ROUNDING = 1e-13
# Two steps are the same if they agree to this part. Rounding changes one of 10⁻¹⁰ by less.
_SAME_STEP = 1e-4
# A step comes out of nowhere if no earlier point is this near. A line search leaves several on its way in.
_ISOLATION = 0.1
# For a round step, which a line search makes only by chance, this many of its lengths are enough.
_ISOLATION_OF_ROUND = 1e4
# A scan's next step is within this factor of its last.
_SCAN_GROWTH = 10
# COBYLA may make a step twice by chance, so it takes this many.
_RECURRENCES = 3
# How many points and steps are remembered. That is more than one line search has.
_KEPT_POINTS = 32
# For how many pairs of a circuit and its observables they are remembered.
_KEPT_PATHS = 8


class StepGuard:
    """Follows the points at which each circuit and its observables are asked for."""

    def __init__(self) -> None:
        self._paths: dict[Hashable, _Path] = {}

    def check(self, requests: Sequence[Request]) -> None:
        """Raise a ``ValueError`` if these requests of one call take a difference that is pure noise."""
        groups = defaultdict[Hashable, list[tuple[Request, Array]]](list)
        for request in requests:
            if (terms := request.target.observables) and request.target.precision:
                shape, point = _shape_and_point(request)
                if point.size:
                    groups[shape, terms.key].append((request, point))
        for key, group in groups.items():
            first, points = group[0][0], np.array([point for _, point in group])
            assert first.target.observables is not None
            precision = min(request.target.precision or 0.0 for request, _ in group)
            norm = np.sqrt(first.target.observables.largest_square)
            resolution = precision / max(norm, precision / _COARSEST_RESOLUTION)
            path = self._paths.pop(key, None) or _Path(is_bound=not first.values.size)
            if step := path.noisy_step(points, resolution):
                raise ValueError(
                    f"Values were asked for at parameters only {step:.1g} apart, as for a finite difference. "
                    f"At a precision of {precision:.2g} that difference is pure shot noise, so an optimiser "
                    "such as SLSQP would end at a wrong point. Use ShadowVQE(estimator, ansatz) in the place "
                    "of VQE. Or give VQE gradient=FiniteDiffEstimatorGradient(estimator, epsilon=0.2), and "
                    "the estimator a default_precision no coarser than the energy that you want to resolve."
                )
            self._paths[key] = path
            if len(self._paths) > _KEPT_PATHS:
                del self._paths[next(iter(self._paths))]


@dataclass(eq=False)
class _Path:
    """The latest points of one circuit, and the starts and vectors of its latest small steps.

    If the circuit ``is_bound``, a point is all its gates' angles, and one parameter may change several.
    """

    is_bound: bool
    points: deque[Array] = field(default_factory=lambda: deque(maxlen=_KEPT_POINTS))
    steps: deque[tuple[Array, Array]] = field(default_factory=lambda: deque(maxlen=_KEPT_POINTS))

    def noisy_step(self, points: Array, resolution: float) -> float:
        """Add the rows of one call. Give the step of a noisy difference that they take, or else 0."""
        before = list(self.points)[-1:]
        if len(points) > 1 and (step := _stencil_step(points, resolution)):
            return step
        if len(points) > 1 and before and (step := _stencil_step(np.vstack([*before, points]), resolution)):
            return step
        for start, end in pairwise([*before, *points[-_KEPT_POINTS:]]):
            if self._is_shift(end - start, _NOISY * resolution) and self._recurs(start, end - start):
                return _length(end - start)
        for point in points[-_KEPT_POINTS:]:
            if not self.points or _length(point - self.points[-1]) > _ROUNDING:
                self.points.append(point)
        return self._isolated_step(resolution) if len(points) == 1 else 0.0

    def _is_shift(self, step: Array, longest: float) -> bool:
        """Whether a step is this short, and may be one of a single parameter."""
        changed = int(np.count_nonzero(np.abs(step) > _ROUNDING))
        return _length(step) < longest and (changed == 1 or (changed > 1 and self.is_bound))

    def _recurs(self, start: Array, step: Array) -> bool:
        """Note a step, and say whether it was made often enough from starts that share no lattice."""
        tolerance, place = _SAME_STEP * _length(step), np.abs(step).argmax()
        starts = np.array([old[place] for old, vector in self.steps if _length(vector - step) < tolerance])
        self.steps.append((start, step))
        counts = (start[place] - starts) / step[place]
        is_scan = np.any(np.abs(np.abs(counts[:, None] - [*counts, 0]) - 1) < _SAME_STEP)
        is_elsewhere = np.abs(counts - np.round(counts)) > _SAME_STEP
        return _is_round(step) and not is_scan and int(is_elsewhere.sum()) + 1 >= _RECURRENCES

    def _isolated_step(self, resolution: float) -> float:
        """The last step, if it came out of nowhere; or the one before, if it has not become a scan."""
        points = list(self.points)
        if len(points) > 1 and self._is_isolated(points, _INFINITESIMAL * resolution):
            return _length(points[-1] - points[-2])
        if len(points) > 2 and self._is_isolated(points[:-1], _TINY * resolution):
            step, then = points[-2] - points[-3], points[-1] - points[-2]
            size = _length(step)
            goes_on = _length(then) < _SCAN_GROWTH * size and not then[np.abs(step) <= _ROUNDING].any()
            if not goes_on and _is_round(step):
                return size
        return 0.0

    def _is_isolated(self, points: list[Array], longest: float) -> bool:
        """Whether the last two points are a shift of at most this length, with no earlier point near."""
        *earlier, start, end = points
        radius = _ISOLATION
        if _is_round(end - start):
            radius = min(_ISOLATION_OF_ROUND * _length(end - start), radius)
        is_alone = not any(_ROUNDING < _length(point - start) < radius for point in earlier)
        return is_alone and self._is_shift(end - start, longest)


def _stencil_step(points: Array, resolution: float) -> float:
    """The span of these rows, if they are a forward or central stencil that is pure noise; or else 0."""
    span = float(np.ptp(points, axis=0).max())
    if not _ROUNDING < span < _NOISY * resolution:
        return 0.0
    is_shifted = np.abs(points - np.median(points, axis=0)) > _ROUNDING
    is_stencil = is_shifted.sum(axis=1).max() == 1 and is_shifted.sum(axis=0).max() <= 2
    # Along one parameter, a stencil is also a very short scan.
    longest = _INFINITESIMAL if not is_stencil else _NOISY if is_shifted.any(axis=0).sum() > 1 else _TINY
    return span if span < longest * resolution else 0.0


def _is_round(step: Array) -> bool:
    """Whether its length was chosen, as 0.001 or SciPy's 2⁻²⁶ are, and not computed from noisy values."""
    size = _length(step)
    nearest = float(f"{size:.1e}"), 2.0 ** round(np.log2(size))
    return any(abs(size - candidate) < _SAME_STEP * size for candidate in nearest)


def _length(step: Array) -> float:
    return float(np.abs(step).max())


def _shape_and_point(request: Request) -> tuple[Hashable, Array]:
    """What a request's circuit shares with itself at other parameter values, and those values."""
    circuit = request.ansatz.circuit
    if request.values.size:
        return (len(circuit), *(parameter.name for parameter in circuit.parameters)), request.values
    angles = np.array(list(_angles(circuit)), dtype=float)
    return (len(circuit), len(angles)), angles


def _angles(circuit: QuantumCircuit) -> Iterator[float]:
    """The numbers in a bound circuit's gates. A gate that lists none, as ffsim's do not, is opened."""
    for step in circuit.data:
        if step.params:
            yield from (value for value in step.params if isinstance(value, float | int))
        elif not step.is_standard_gate() and (inner := getattr(step.operation, "definition", None)):
            yield from _angles(inner)
