"""A model of the energy around a measured point: the step that it suggests, and what may be left after it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import minimize

from .._base.arrays import Array
from .coordinates import Box
from .stencil import REACH

#: The bound on what is left to gain holds with this probability.
CONFIDENCE = 0.95
# Draws of the slopes' errors. Twenty of them then lie beyond that bound.
_DRAWS = 400
# Steps are damped so that a slope of this many standard errors moves a flat direction by the reach. At 2,
# noise alone rarely does.
_LIGHT_DAMPING = 2
# A step that is damped this much is preferred if it is enough, because it leaves flat directions alone.
_HEAVY_DAMPING = 8
# The most evaluations of a model in one minimisation, each of which may take 0.1 s.
_MOST_EVALUATIONS = 150
# The first step of a minimisation. A long one would end at the limits, where angles may repeat.
_FIRST_STEP = 0.1
# Sweeps over the multipliers of the bounds. Fewer would only make the bound on the gain looser.
_SWEEPS = 10

#: For a move from the center, the change of the energy and the gradient there.
EnergyChange: TypeAlias = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class Step:
    """A ``move`` from the center, and the ``gain`` that it promises.

    Attributes:
        likely_left: The median of what is left to gain after it.
        most_left: The bound on that, at the `CONFIDENCE`.
    """

    move: Array
    gain: float
    likely_left: float
    most_left: float


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A model of the energy whose slopes were measured.

    Attributes:
        change: The model itself.
        directions: The orthonormal columns along which the slopes were measured.
        slope_stds: Their standard errors.
        hessian: Among those directions.
        least_hessian: Curvatures that the true ones surely reach.
        box: The moves that the bounds allow. It has no width along a parameter that may not move.
        model_error: The part of a promised gain that may be wrong, and so be left after the step.
        saddle_gain: What a curvature that was measured to be negative can give within reach.
    """

    change: EnergyChange
    directions: Array
    slope_stds: Array
    hessian: Array
    least_hessian: Array
    box: Box
    model_error: float
    saddle_gain: float

    def best_step(self, radius: float, accuracy: float) -> Step:
        """The best move of at most ``radius`` in each coordinate, or a shorter one that is enough."""
        long, short = self._step(radius, _LIGHT_DAMPING), self._step(radius, _HEAVY_DAMPING)
        return short if short.most_left <= min(accuracy, long.most_left) else long

    def _step(self, radius: float, strength: float) -> Step:
        """It is damped by the slopes' errors, so that noise does not drive it along a flat direction."""
        size, directions = len(self.directions), self.directions
        dampings = strength * self.slope_stds / REACH
        least = dampings.min() if len(dampings) else 1.0
        damping = least * np.eye(size) + (directions * (dampings - least)) @ directions.T

        def damped(move: Array) -> tuple[float, Array]:
            value, gradient = self.change(move)
            return value + move @ damping @ move / 2, gradient + damping @ move

        move = local_minimum(damped, np.zeros(size), self.box.within(radius), least * REACH**2)
        change, gradient = self.change(move)
        noise = np.random.default_rng(0).normal(size=(_DRAWS, len(dampings)))
        slopes = gradient @ directions + noise * self.slope_stds
        unsure = self.model_error * max(-change, 0) + self.saddle_gain
        likely = np.median(self._gains(move, slopes, self.hessian)) + unsure
        most = np.quantile(self._gains(move, slopes, self.least_hessian), CONFIDENCE) + unsure
        return Step(move, float(-change), float(likely), float(most))

    def _gains(self, move: Array, slopes: Array, hessian: Array) -> Array:
        """How far the paraboloid with each row of slopes falls from a move's end, within reach and bounds.

        A bound may take over any part μ of the slope towards it, for a gain of at most μ times its distance.
        Every choice of these Lagrange multipliers gives an upper bound, and coordinate descent finds a low
        one. Only a direction that is a single coordinate has a bound here: all others are far from theirs.
        """
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, 0)
        gains = _gains_within_reach(slopes @ axes, curvatures)
        room = self.box.after(move).along(self.directions).within(REACH)
        is_coordinate = np.count_nonzero(self.directions, axis=0) == 1
        if not len(bounded := np.flatnonzero(is_coordinate & (room.margins < REACH))):
            return gains
        damping = self.slope_stds.mean() / REACH + 1e-150
        inverse = (axes / (curvatures + damping)) @ axes.T
        # It starts from the multipliers that would be best if the directions did not interact.
        stiffness, multipliers = np.maximum(hessian.diagonal(), 0) + damping, np.zeros(slopes.shape)
        allowed = np.clip(-slopes / stiffness, room.lower, room.upper)
        multipliers[:, bounded] = (slopes + stiffness * allowed)[:, bounded]
        for place in np.tile(bounded, _SWEEPS):
            multipliers[:, place] = 0
            wanted = -(slopes - multipliers) @ inverse[place]
            allowed = np.clip(wanted, room.lower[place], room.upper[place])
            multipliers[:, place] = (allowed - wanted) / inverse[place, place]
        to_bounds = np.maximum(-multipliers * room.lower, -multipliers * room.upper).sum(axis=1)
        rest = _gains_within_reach((slopes - multipliers) @ axes, curvatures)
        return np.asarray(np.minimum(gains, to_bounds + rest))


def local_minimum(function: EnergyChange, start: Array, box: Box, tolerance: float) -> Array:
    """The move within the box at which a function has a local minimum, to well below the tolerance."""
    # L-BFGS-B's first step is as long as the gradient.
    scale = max(float(np.linalg.norm(function(start)[1])) / _FIRST_STEP, tolerance)

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = function(point)
        return value / scale, gradient / scale

    gtol = 1e-3 * tolerance / scale
    options: Any = {"maxfun": _MOST_EVALUATIONS, "maxcor": 40, "ftol": 1e-12, "gtol": gtol}
    bounds = list(zip(box.lower, box.upper, strict=True))
    return np.asarray(minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)


def _gains_within_reach(slopes: Array, curvatures: Array) -> Array:
    """How far a paraboloid falls within reach, for each row of slopes along its axes.

    By duality, that is the least over all dampings λ of (Σ g² / (h + λ) + λ REACH²) / 2.
    """
    squares = slopes**2
    dampings = (np.sqrt(squares.sum(axis=1)) / REACH + 1e-300) * 2.0 ** -np.arange(0, 20, 0.5)[:, None]
    bounds = (squares / (curvatures + dampings[..., None])).sum(axis=2) + dampings * REACH**2
    return np.asarray(bounds.min(axis=0) / 2)
