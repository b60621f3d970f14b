"""Where an iteration measures, and how precisely: at a center, and to both sides of it along some directions.

Parameters are counted in *turns* here: radians by which they turn the state.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array

#: What is left to gain is looked for within this many turns. Only that limits what a flat direction can give.
REACH = 0.5
#: A shift that shows the curvature well above the noise, and leaves the higher orders small.
USUAL_SHIFT = 0.35
# Precisions are rounded to this many steps for each factor of two, so that points can share their plans.
_STEPS = 3
# No energy is coarser than this part of its own rise, or its curvature would be lost in the noise.
_OF_RISE = 0.15
# The center is never coarser than this many times the loss.
_OF_LOSS = 4
# A flat direction loses as much as one with a curvature of this many times the loss over the reach squared.
_FLAT_LOSS = 0.4


@dataclass(frozen=True, eq=False)
class Bearings:
    """Orthonormal ``directions``, as columns, and what is expected along them.

    Attributes:
        directions: Shape (parameters, directions).
        shifts: How far to go along each.
        hessian: The energy's second derivatives among them.
        costs: The relative shots that a shifted point needs for a given precision.
    """

    directions: Array
    shifts: Array
    hessian: Array
    costs: Array


@dataclass(frozen=True, eq=False)
class Stencil:
    """The ``center``, all points ahead of it along the ``bearings``, and all behind, with precisions."""

    center: Array
    bearings: Bearings
    precisions: Array

    @property
    def points(self) -> Array:
        moves = (self.bearings.directions * self.bearings.shifts).T
        return np.asarray(self.center + np.vstack([np.zeros(len(self.center)), moves, -moves]))


@dataclass(frozen=True, eq=False)
class Survey:
    """The ``energies`` that were measured on a ``stencil``, and their ``stds``."""

    stencil: Stencil
    energies: Array
    stds: Array

    def differences(self, energies: Array) -> tuple[Array, Array]:
        """The slopes and the curvatures that any energies at these points give."""
        ahead, behind, shifts = *energies[1:].reshape(2, -1), self.stencil.bearings.shifts
        return (ahead - behind) / (2 * shifts), (ahead + behind - 2 * energies[0]) / shifts**2

    @property
    def errors(self) -> tuple[Array, Array]:
        """The standard errors of those differences, for the measured energies."""
        sides, shifts = np.hypot(*self.stds[1:].reshape(2, -1)), self.stencil.bearings.shifts
        return sides / (2 * shifts), np.hypot(sides, 2 * self.stds[0]) / shifts**2


def stencil_for(center: Array, bearings: Bearings, loss: float) -> Stencil:
    """The cheapest precisions after which a step ends about ``loss`` above the minimum.

    An error δg of the slopes costs δg H⁻¹ δg / 2, and the shots of a slope go as 1 / δg². So each variance is
    best in proportion to the root of its cost over its element of H⁻¹.
    """
    curvatures, axes = np.linalg.eigh(bearings.hessian)
    softness = axes**2 @ (1 / (np.abs(curvatures) + _FLAT_LOSS * loss / REACH**2))
    costs = bearings.costs / bearings.shifts**2
    variances = 2 * loss * np.sqrt(costs / softness) / max(np.sqrt(costs * softness).sum(), 1e-300)
    rises = np.abs(bearings.hessian.diagonal()) * bearings.shifts**2 / 2
    sides = np.minimum(np.sqrt(2 * variances) * bearings.shifts, np.maximum(_OF_RISE * rises, loss))
    # The center has the least variance, enters every curvature, and shows whether the last step was good.
    precisions = np.concatenate([[max(sides.min(initial=_OF_LOSS * loss), loss)], sides, sides])
    return Stencil(center, bearings, rounded(precisions))


def rounded(precisions: Array) -> Array:
    """Precisions on a grid, which rounding errors do not move. A checkpoint knows a call by them."""
    return np.asarray(2.0 ** (np.round(_STEPS * np.log2(precisions)) / _STEPS))
