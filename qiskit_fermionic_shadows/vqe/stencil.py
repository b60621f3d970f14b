"""The finite differences of one iteration: where they are measured, and how precisely.

A stencil is a center, and two more points along each of some directions. Lengths are in the radians of
`coordinates`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .coordinates import Box

#: Convergence means that no point within this distance is much lower. Only that limits what a flat direction
#: can gain.
REACH = 0.5
# Precisions are rounded to this many steps for each factor of two, so that points can share their plans.
_STEPS_PER_DOUBLING = 3
# No energy is coarser than this part of its rise above the center, or noise would hide the curvature.
_PRECISION_PER_RISE = 0.15
# The center shows whether the last step went downhill, so it is never coarser than this many times the loss.
_COARSEST_CENTER = 4
# The reach limits the loss along a flat direction, as a curvature of this many times loss / REACH² would.
_FLAT_CURVATURE = 0.4
# A one-sided difference spans this many shifts. A longer one would feel the higher orders.
_ONE_SIDED_SPAN = 1.5
# A point this close to a bound is on it, but for rounding.
_AT_BOUND = 1e-6
# A slope that presses against a bound is measured to at least this many standard errors.
_SIGN_SIGMAS = 2
# Between narrow bounds no energy is finer than this part of the loss. That already tells which end is lower.
_FINEST_BETWEEN_BOUNDS = 0.25


@dataclass(frozen=True, eq=False)
class Directions:
    """The directions of a stencil, and what is expected along them.

    Attributes:
        vectors: Orthonormal columns, of shape (parameters, directions).
        shifts: How far to go to either side along each, where the bounds allow it.
        slopes: The energy's first derivatives along them, or 0 where nothing is known.
        hessian: Its second derivatives among them.
        costs: The relative shots that a shifted point needs for a given precision.
    """

    vectors: Array
    shifts: Array
    slopes: Array
    hessian: Array
    costs: Array


@dataclass(frozen=True, eq=False)
class Stencil:
    """The points of one iteration, and the standard errors to reach at them.

    Attributes:
        center: Shape (parameters,).
        directions: Those of the other points.
        offsets: Where the first and the second point of each direction lie, in shape (2, directions). They
            are opposite, unless a bound is in the way.
        precisions: For the center, then all first points, then all second ones.
    """

    center: Array
    directions: Directions
    offsets: Array
    precisions: Array

    @property
    def points(self) -> Array:
        """A row for each of the precisions."""
        moves = [(self.directions.vectors * offsets).T for offsets in self.offsets]
        return np.asarray(self.center + np.vstack([np.zeros(len(self.center)), *moves]))

    def derivatives(self, energies: Array, frequency: float = 0.0) -> Array:
        """A row of slopes and a row of curvatures, from the energies at the points.

        They are exact for a sinusoid of this angular frequency, which at 0 is a parabola.
        """
        rises = energies[1:].reshape(2, -1) - energies[0]
        return np.asarray(np.sum(_difference_weights(self.offsets, frequency) * rises, axis=1))

    def derivative_stds(self, stds: Array, frequency: float = 0.0) -> Array:
        """The standard errors of those two rows, from those of the energies."""
        weights = _difference_weights(self.offsets, frequency)
        variances = np.sum((weights * stds[1:].reshape(2, -1)) ** 2, axis=1)
        return np.asarray(np.sqrt(variances + (weights.sum(axis=1) * stds[0]) ** 2))

    def seen_slopes(self, frequencies: Array) -> Array:
        """The slope that a parabola finds along each direction, on a sine of slope 1 and that frequency."""
        rises = _sinusoids(self.offsets, frequencies)[0]
        return np.asarray(np.sum(_difference_weights(self.offsets)[0] * rises, axis=0))


def _sinusoids(offsets: Array, frequency: float | Array) -> tuple[Array, Array]:
    """sin(ωt) / ω and (1 − cos ωt) / ω², which have the slope 1 and the curvature 1 at t = 0."""
    half_turns = frequency * offsets / np.pi
    return offsets * np.sinc(half_turns), (offsets * np.sinc(half_turns / 2)) ** 2 / 2


def _difference_weights(offsets: Array, frequency: float = 0.0) -> Array:
    """For the slope and the curvature, the weights of both points' rises, in shape (2, 2, directions)."""
    odd, even = _sinusoids(offsets, frequency)
    return np.asarray(
        np.array([[even[1], -even[0]], [-odd[1], odd[0]]]) / (odd[0] * even[1] - odd[1] * even[0])
    )


def _slope_noise(offsets: Array) -> Array:
    """The standard error of each slope, if both shifted energies have the error 1."""
    return np.asarray(np.linalg.norm(_difference_weights(offsets)[0], axis=0))


def _offsets(shifts: Array, room: Box) -> Array:
    """Central differences. Next to a bound, uneven or one-sided ones, whichever give the surer slope."""
    span = np.where(room.upper >= -room.lower, room.upper, room.lower)
    span = np.clip(span, -_ONE_SIDED_SPAN * shifts, _ONE_SIDED_SPAN * shifts)
    one_sided = np.array([span / 2, span])
    two_sided = np.array([np.minimum(shifts, room.upper), np.maximum(-shifts, room.lower)])
    two_sided = np.where(room.margins > 0, two_sided, one_sided)
    return np.where(_slope_noise(two_sided) <= _slope_noise(one_sided), two_sided, one_sided)


def cheapest_stencil(center: Array, directions: Directions, box: Box, loss: float) -> Stencil:
    """The stencil of fewest shots after which a Newton step ends about ``loss`` above the minimum.

    An error δg of the slopes costs δg H⁻¹ δg / 2, and the shots of a slope go as 1 / δg². So each slope's
    variance is best in proportion to the root of its cost over its element of H⁻¹.
    """
    room = box.along(directions.vectors)
    offsets = _offsets(directions.shifts, room)
    noise = _slope_noise(offsets)
    # A slope that presses against a bound need only show its sign, as if the direction were very stiff.
    is_pressed = np.where(directions.slopes > 0, -room.lower, room.upper) < _AT_BOUND
    pressures = np.abs(directions.slopes) * is_pressed
    stiffness = (pressures / _SIGN_SIGMAS) ** 2 / (2 * loss)
    curvatures, axes = np.linalg.eigh(directions.hessian + np.diag(stiffness))
    inverse_hessian = axes**2 @ (1 / (np.abs(curvatures) + _FLAT_CURVATURE * loss / REACH**2))
    costs = directions.costs * noise**2
    total = max(np.sqrt(costs * inverse_hessian).sum(), 1e-300)
    slope_variances = 2 * loss * np.sqrt(costs / inverse_hessian) / total
    rises = np.abs(directions.hessian.diagonal()) * directions.shifts**2 / 2 + pressures * directions.shifts
    sides = np.minimum(np.sqrt(slope_variances) / noise, np.maximum(_PRECISION_PER_RISE * rises, loss))
    is_narrow = room.upper - room.lower < directions.shifts
    sides = np.where(is_narrow, np.maximum(sides, _FINEST_BETWEEN_BOUNDS * loss), sides)
    # The center has the least variance, and enters every curvature. At a bound it enters the slope too.
    at_center = max(sides.min(initial=_COARSEST_CENTER * loss), loss)
    at_center = sides[room.margins < directions.shifts].min(initial=at_center)
    return Stencil(center, directions, offsets, rounded(np.concatenate([[at_center], sides, sides])))


def rounded(precisions: Array) -> Array:
    """Precisions on a grid, which rounding errors do not move. A checkpoint knows a call by them."""
    return np.asarray(2.0 ** (np.round(_STEPS_PER_DOUBLING * np.log2(precisions)) / _STEPS_PER_DOUBLING))
