"""Optimising the rotations together with their weights.

The cost of a design is the square of Σ_s σ_s, the sum of its fragments' standard deviations. That sum is
lowered under the condition that the fragments add up to the observable, by an augmented Lagrangian. The
search is in single precision, and its weights miss the observable a little. They have yet to be made exact.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from ...._base.arrays import Array
from .covariance import Covariance
from .frames import Frames

# The paper's molecules chose these. They are in units of the fragments' mean standard deviation.

# Missing the observable costs as much as a fragment whose readings have this variance, beside their noise.
_PENALTY = 1.2
# A *sweep* is this many steps of L-BFGS with the same Lagrange multipliers.
_STEPS = 12
# After each, the multipliers move by this part of the usual update, the penalty times what is missed.
_MULTIPLIER_STEP = 0.6
# The steps in the weights are scaled as if every reading had this variance.
_TYPICAL_VARIANCE = 1.5
# Every angle is taken to have at least this curvature, so that one with no effect makes no huge step.
_LEAST_CURVATURE = 0.3
# A fragment's standard deviation is rounded off at this, so that it has a slope at zero.
_SMOOTHING = 0.08
# Armijo's rule: a step is halved until it gains this part of what its slope promises.
_ARMIJO_FRACTION = 1e-4
# A direction that fails after this many halvings is given up, and L-BFGS starts afresh.
_MOST_HALVINGS = 10
# L-BFGS remembers the steps of one sweep.
_LBFGS_MEMORY = _STEPS


@dataclass(frozen=True, eq=False)
class _Point:
    """Rotations and weights, with the ``images`` C f of their fragments f, and what their sum misses."""

    frames: Frames
    weights: Array
    images: Array
    variances: Array
    norms: Array
    missed: Array


@dataclass(frozen=True, eq=False)
class _Lagrangian:
    """The function that one sweep lowers."""

    ridges: Array
    smoothing: float
    penalty: float
    multipliers: Array

    def deviations(self, point: _Point) -> Array:
        return np.asarray(np.sqrt(point.variances + self.ridges * point.norms + self.smoothing**2))

    def value(self, point: _Point) -> float:
        charges = self.penalty / 2 * point.missed - self.multipliers
        return float(self.deviations(point).sum(dtype=float) + charges @ point.missed)

    def gradient(self, point: _Point) -> Array:
        """For each setting, the slopes in its weights and then those in its angles."""
        deviations = self.deviations(point)
        slopes = point.images / deviations
        slopes += (self.penalty * point.missed - self.multipliers)[:, None]
        by_weights, by_angles = point.frames.gradients(point.weights, slopes)
        return np.hstack([by_weights + (self.ridges / deviations)[:, None] * point.weights, by_angles])


class _InverseHessian:
    """The L-BFGS model of a function's second derivatives, from the latest steps.

    SciPy's forgets that model whenever the function changes, and cannot scale its variables as it goes.
    """

    def __init__(self) -> None:
        self._steps: deque[tuple[Array, Array, float]] = deque(maxlen=_LBFGS_MEMORY)

    def learn(self, step: Array, change: Array) -> None:
        """Take in a step, and the change of the gradient over it."""
        if (product := float(np.vdot(step, change))) > 0:
            self._steps.append((step, change, product))

    def forget(self) -> None:
        self._steps.clear()

    def direction(self, gradient: Array, scales: Array) -> Array:
        """Newton's step. Where no step has been, the inverse curvatures are in proportion to ``scales``."""
        direction, parts = -gradient, []
        for step, change, product in reversed(self._steps):
            parts.append(float(np.vdot(step, direction)) / product)
            direction -= parts[-1] * change
        direction *= scales
        if self._steps:
            _, change, product = self._steps[-1]
            direction *= product / float(np.vdot(change, scales * change))
        for (step, change, product), part in zip(self._steps, reversed(parts), strict=True):
            direction += (part - float(np.vdot(change, direction)) / product) * step
        return direction


class RotationSearch:
    """The state of the search. The first rotation stays as it is."""

    def __init__(self, frames: Frames, weights: Array, observable: Array, covariance: Covariance):
        self._unit, self._covariance = float(np.linalg.norm(observable)), covariance
        self._observable = (observable / self._unit).astype(np.float32)
        self._point = self._at(frames.rough, (weights / self._unit).astype(np.float32))
        self._multipliers: Array = np.zeros_like(self._observable)
        self._inverse_hessian = _InverseHessian()
        #: About the factor by which the variances will rise when the weights are made exact.
        self.shortfall = 1.0

    @property
    def variances(self) -> Array:
        """Each fragment's variance, with no ridge."""
        return np.asarray(self._unit**2 * self._point.variances.astype(float))

    @property
    def norms(self) -> Array:
        """Each fragment's variance on a random state."""
        return np.asarray(self._unit**2 * self._point.norms.astype(float))

    @property
    def weights(self) -> Array:
        """Those of each setting's readings."""
        return np.asarray(self._unit * self._point.weights.astype(float))

    def rotations(self) -> Array:
        """The rotations, made unitary to double precision by Newton's iteration, which keeps their zeros."""
        rotations: Array = self._point.frames.rotations.astype(self._point.frames.space.dtype)
        for _ in range(3):
            rotations = 1.5 * rotations - rotations @ rotations.conj().transpose(0, 2, 1) @ rotations / 2
        return rotations

    def _at(self, frames: Frames, weights: Array) -> _Point:
        fragments = frames.fragments(weights)
        images = self._covariance.times(fragments)
        variances = np.maximum(np.einsum("cs,cs->s", fragments, images), 0)
        missed = fragments @ np.ones(len(frames), dtype=np.float32) - self._observable
        return _Point(frames, weights, images, variances, np.sum(weights**2, axis=1), missed)

    def sweep(self, ridges: Array, penalty_factor: float) -> None:
        """Take some steps, with ``ridges`` added to each setting's variances, and the penalty scaled up."""
        point, ridges = self._point, ridges.astype(np.float32)
        mean = float(np.sqrt(point.variances + ridges * point.norms).mean())
        penalty = penalty_factor * (_PENALTY + float(ridges.mean())) / mean
        lagrangian = _Lagrangian(ridges, _SMOOTHING * mean, penalty, self._multipliers)
        scales = self._scales(penalty + (_TYPICAL_VARIANCE + ridges) / lagrangian.deviations(point), mean)
        gradient = lagrangian.gradient(point)
        for _ in range(_STEPS):
            found = self._step(lagrangian, point, gradient, self._inverse_hessian.direction(gradient, scales))
            if found is None:
                self._inverse_hessian.forget()
                break
            (point, step), before = found, gradient
            gradient = lagrangian.gradient(point)
            self._inverse_hessian.learn(step, gradient - before)
        self.shortfall = max(lagrangian.value(point) / float(lagrangian.deviations(point).sum()), 1) ** 2
        self._point = point
        self._multipliers = self._multipliers - _MULTIPLIER_STEP * penalty * point.missed

    def _scales(self, curvatures: Array, mean: float) -> Array:
        """The inverse curvature in each variable, from that in each setting's fragment."""
        weights = self._point.weights
        turns = curvatures[:, None] * self._point.frames.space.turn_norms(weights) + _LEAST_CURVATURE * mean
        turns[0] = np.inf
        return np.asarray(1 / np.hstack([np.broadcast_to(curvatures[:, None], weights.shape), turns]))

    def _step(
        self, lagrangian: _Lagrangian, start: _Point, gradient: Array, step: Array
    ) -> tuple[_Point, Array] | None:
        """The point that a part of the ``step`` reaches, and that part. None if no part leads downhill."""
        value, count = lagrangian.value(start), start.weights.shape[1]
        for _ in range(_MOST_HALVINGS):
            point = self._at(start.frames.turned(step[:, count:]), start.weights + step[:, :count])
            if lagrangian.value(point) < value + _ARMIJO_FRACTION * min(float(np.vdot(gradient, step)), 0):
                return point, step
            step = step / 2
        return None
