"""Optimising the rotations together with their weights.

The cost of a design is the square of Σ_s σ_s, the sum of its fragments' standard deviations. That sum is
lowered under the condition that the fragments add up to the observable, by an augmented Lagrangian. So the
weights that come out miss the observable a little, and have yet to be made exact.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from ...._base.arrays import Array
from .covariance import Covariance
from .frames import Frames

# Missing the observable costs this many times what an average fragment would. At 10 the search can diverge,
# and at 300 it takes three times the steps.
_PENALTY = 30
# In that cost, every coordinate has at least this variance.
_PENALTY_RIDGE = 0.03
# A fragment's standard deviation is rounded off at this part of the mean one, so that it has a slope at zero.
_SMOOTHING = 0.03


class Search:
    """The state of the search. The first rotation stays as it is.

    ``coarse`` is a cheap likeness of the ``covariance``, which only scales the steps.
    """

    def __init__(
        self, frames: Frames, weights: Array, observable: Array, covariance: Covariance, coarse: Covariance
    ):
        self.frames, self.weights = frames, weights
        self._observable, self._covariance, self._coarse = observable, covariance, coarse
        self._multipliers = np.zeros_like(observable)

    def variances(self) -> Array:
        """Each fragment's variance, with no ridge."""
        fragments = self.frames.fragments(self.weights)
        return np.asarray(np.maximum(np.sum(fragments * self._covariance.times(fragments), axis=0), 0))

    def advance(self, steps: int, ridges: Array) -> None:
        """Take steps of L-BFGS, with these variances added to each setting's readings."""
        space, start, count = self.frames.space, self.frames.rotations, len(self.frames)
        deviations = np.sqrt(self.variances() + ridges * np.sum(self.weights**2, axis=1))
        mean = deviations.mean()
        penalty, smoothing = _PENALTY / mean, _SMOOTHING * mean
        whiteners = self._whiteners(np.hypot(deviations, smoothing), mean)
        generators, one = space.generators.reshape(len(space.generators), -1), np.eye(space.num_orbitals)

        def moved(point: Array) -> tuple[Frames, Array, Array]:
            change = (point.reshape(count, 1, -1) @ whiteners)[:, 0] * np.sqrt(mean)
            # Cayley's transform, (1 − K/2)⁻¹ (1 + K/2), is unitary for an antihermitian K.
            inverse = np.linalg.inv(
                one - (change[:, space.num_readings :] @ generators).reshape(start.shape) / 2
            )
            frames = Frames(space, start @ (2 * inverse - one))
            return frames, self.weights + change[:, : space.num_readings], inverse

        def lagrangian(point: Array) -> tuple[float, Array]:
            frames, weights, inverse = moved(point)
            fragments = frames.fragments(weights)
            missed = fragments.sum(axis=1) - self._observable
            images = self._covariance.times(np.column_stack([fragments, missed]))
            pull = penalty * (images[:, -1] + _PENALTY_RIDGE * missed)
            images = images[:, :-1] + ridges * fragments
            deviations = np.sqrt(np.maximum(np.sum(fragments * images, axis=0), 0) + smoothing**2)
            slopes = images / deviations + (pull - self._multipliers)[:, None]
            by_weights, by_rotations = frames.gradients(weights, slopes)
            by_angles = _adjoint(start @ inverse) @ by_rotations @ _adjoint(inverse)
            gradient = np.hstack([by_weights, (by_angles.reshape(count, -1) @ generators.conj().T).real])
            value = deviations.sum() + (pull / 2 - self._multipliers) @ missed
            return value / mean, (whiteners @ gradient[:, :, None]).ravel() / np.sqrt(mean)

        found = minimize(
            lagrangian,
            np.zeros(count * whiteners.shape[1]),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": steps, "maxfun": 2 * steps, "ftol": 0, "gtol": 0},
        )
        self.frames, self.weights, _ = moved(found.x)
        missed = self.frames.total(self.weights) - self._observable
        self._multipliers -= penalty * (self._covariance.times(missed) + _PENALTY_RIDGE * missed)

    def _whiteners(self, deviations: Array, mean: float) -> Array:
        """For each setting, variables in which the Lagrangian is about equally curved in all directions."""
        frames, first_angle = self.frames, self.frames.space.num_readings
        whiteners = []
        for setting, weights in enumerate(self.weights):
            slopes = np.hstack([frames.readings(setting), frames.tangents(setting, weights)])
            hessian = slopes.T @ (self._coarse.times(slopes) + _PENALTY_RIDGE * slopes)
            hessian *= 1 / deviations[setting] + _PENALTY / mean
            angles = np.arange(first_angle, len(hessian))
            # No rotation is trusted to be linear for more than a radian.
            hessian[angles, angles] += mean + 1e-9 * hessian[angles, angles]
            whiteners.append(np.linalg.inv(np.linalg.cholesky(hessian)))
        whiteners[0][:, first_angle:] = 0
        return np.array(whiteners)


def _adjoint(matrices: Array) -> Array:
    return np.asarray(matrices.conj().transpose(0, 2, 1))
