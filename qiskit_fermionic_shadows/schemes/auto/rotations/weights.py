"""For fixed rotations, the weights of least variance that add up to an observable.

If the readings of setting s have the coordinates A_s and the covariances C_s, and it has the share N_s of the
shots, the best weights are N_s C_s⁻¹ A_sᵀ y, where y solves M y = h for the observable h, with the
*information* M = Σ N_s A_s C_s⁻¹ A_sᵀ. That matrix is too badly conditioned for an iterative method alone.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

from ...._base.arrays import Array
from .frames import Frames

#: Weights are exact if they miss no more than this part of an observable's norm, which is rounding.
EXACT = 1e-12
# What a solution misses is solved for again, at most this many times. Two or three reach rounding.
_REFINEMENTS = 40
_ROUGH_STEPS = 30


def exact_weights(frames: Frames, covariances: Array, shares: Array, observables: Array) -> Array | None:
    """Weights with shape (observables, settings, readings), or None if the settings cannot give all."""
    try:
        return _exact_weights(frames, _roots(covariances, shares), observables)
    except np.linalg.LinAlgError:
        return None


def _exact_weights(frames: Frames, roots: Array, observables: Array) -> Array | None:
    size = frames.space.size
    information = np.zeros((size, size), order="F")
    for setting, root in enumerate(roots):
        information = dsyrk(1.0, (root @ frames.readings(setting).T).T, 1.0, information, overwrite_c=True)
    # A few settings may serve an observable without spanning the space, and M is then singular.
    information[np.diag_indices(size)] += EXACT * information.diagonal().max()
    factors = cho_factor(information, overwrite_a=True, check_finite=False)
    solutions = np.zeros((len(observables), *roots.shape[:2]))
    for observable, weights in zip(observables, solutions, strict=True):
        residual, allowed = observable, EXACT * np.linalg.norm(observable)
        for _ in range(_REFINEMENTS):
            weights += _weights_of(frames, roots, cho_solve(factors, residual, check_finite=False))
            residual = observable - frames.total(weights)
            if np.linalg.norm(residual) <= allowed:
                break
        else:
            return None
    return solutions


def rough_weights(frames: Frames, covariances: Array, shares: Array, observable: Array) -> Array:
    """Weights that come near one observable, as a start for a search: some steps of conjugate gradients."""
    roots = _roots(covariances, shares)
    diagonal = EXACT + sum(np.sum((root @ frames.readings(s).T) ** 2, axis=0) for s, root in enumerate(roots))
    weights, residual = np.zeros(roots.shape[:2]), observable
    direction, previous = np.zeros_like(residual), 1.0
    for _ in range(_ROUGH_STEPS):
        size = float(residual @ (residual / diagonal))
        direction, previous = residual / diagonal + size / previous * direction, size
        change = _weights_of(frames, roots, direction)
        image = frames.total(change)
        length = size / (direction @ image)
        weights, residual = weights + length * change, residual - length * image
        if np.linalg.norm(residual) <= np.sqrt(EXACT) * np.linalg.norm(observable):
            break
    return weights


def _roots(covariances: Array, shares: Array) -> Array:
    """Matrices B_s with B_sᵀ B_s = N_s C_s⁻¹."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariances)) * np.sqrt(shares)[:, None, None])


def _weights_of(frames: Frames, roots: Array, dual: Array) -> Array:
    whitened = roots @ frames.overlaps(dual)[:, :, None]
    return np.asarray(whitened.transpose(0, 2, 1) @ roots)[:, 0]
