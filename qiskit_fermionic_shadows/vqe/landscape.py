"""The energy near a surveyed point: which step gains most, and how much is left after it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .._base.arrays import Array
from .stencil import REACH

#: The bound on what is left holds with this probability.
SURE = 0.95
_DRAWS = 400
# A slope of this many standard errors moves a flat direction by the reach: in a bold and a cautious step.
_CAUTIONS = 2, 8
_MOST_EVALUATIONS, _FIRST_STEP = 150, 0.1


@dataclass(frozen=True, eq=False)
class Stride:
    """A ``move``, the ``gain`` that it promises, and what is ``likely`` left after it or at the ``most``."""

    move: Array
    gain: float
    likely: float
    most: float


@dataclass(frozen=True, eq=False)
class Landscape:
    """A model of the energy whose slopes were measured.

    Attributes:
        change: For a move from the center, the change of the energy and the gradient there.
        directions: The orthonormal columns along which the slopes were measured.
        slope_stds: Their standard errors.
        hessian: Among those directions.
        least_hessian: Curvatures that the true ones surely reach.
        is_free: The parameters that may move.
        doubt: The part of a promised gain that may be wrong, and so be left after the step.
        hidden: What a curvature that was measured to be negative can give within reach.
    """

    change: Callable[[Array], tuple[float, Array]]
    directions: Array
    slope_stds: Array
    hessian: Array
    least_hessian: Array
    is_free: Array
    doubt: float
    hidden: float = 0.0

    def best_step(self, radius: float, accuracy: float) -> Stride:
        """The best move of at most ``radius`` in each parameter, or a shorter one that is enough."""
        bold, cautious = (self._step(radius, caution) for caution in _CAUTIONS)
        return cautious if cautious.most <= min(accuracy, bold.most) else bold

    def _step(self, radius: float, caution: float) -> Stride:
        """It is damped by the slopes' errors, so that noise does not drive it along a flat direction."""
        size, directions = len(self.is_free), self.directions
        dampings = caution * self.slope_stds / REACH
        floor = dampings.min() if len(dampings) else 1.0
        damping = floor * np.eye(size) + (directions * (dampings - floor)) @ directions.T

        def damped(move: Array) -> tuple[float, Array]:
            value, gradient = self.change(move)
            return value + move @ damping @ move / 2, gradient + damping @ move

        move = lowest(damped, np.zeros(size), radius * self.is_free, floor * REACH**2)
        change, gradient = self.change(move)
        noise = np.random.default_rng(0).normal(size=(_DRAWS, len(dampings)))
        slopes = gradient @ directions + noise * self.slope_stds
        unsure = self.doubt * max(-change, 0) + self.hidden
        likely, most = (_gains(slopes, own) + unsure for own in (self.hessian, self.least_hessian))
        return Stride(move, float(-change), float(np.median(likely)), float(np.quantile(most, SURE)))


def lowest(
    function: Callable[[Array], tuple[float, Array]], start: Array, limits: Array, unit: float
) -> Array:
    """A local minimum within ± ``limits``, of a function and its gradient, to well below ``unit``."""
    # The first step is as long as the gradient. A long one would end at the limits, where angles may repeat.
    scale = max(float(np.linalg.norm(function(start)[1])) / _FIRST_STEP, unit)

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = function(point)
        return value / scale, gradient / scale

    options: Any = {"maxfun": _MOST_EVALUATIONS, "maxcor": 40, "ftol": 1e-12, "gtol": 1e-3 * unit / scale}
    bounds = list(zip(-limits, limits, strict=True))
    return np.asarray(minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)


def _gains(slopes: Array, hessian: Array) -> Array:
    """How far the paraboloid with each row of slopes falls within reach.

    By duality, that is the least over all dampings of a bound. A negative curvature counts as none.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    squares, curvatures = (slopes @ axes) ** 2, np.maximum(curvatures, 0)
    dampings = (np.sqrt(squares.sum(axis=1)) / REACH + 1e-300) * 2.0 ** -np.arange(0, 20, 0.5)[:, None]
    bounds = (squares / (curvatures + dampings[..., None])).sum(axis=2) + dampings * REACH**2
    return np.asarray(bounds.min(axis=0) / 2)
