"""For fixed rotations, the weights of least variance that add up to an observable.

If the readings of setting s have the coordinates A_s and the covariances C_s, and it has the share N_s of the
shots, the best weights are N_s C_s⁻¹ A_sᵀ y, where y solves M y = h for the observable h, with the
*information* M = Σ N_s A_s C_s⁻¹ A_sᵀ. A solver only has to come near: what its weights miss of the
observable is worked out in double precision and solved for again, until it is rounding.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve, get_blas_funcs
from scipy.linalg.lapack import dpotrf, dtrtri

from ...._base.arrays import Array, offsets_of
from ..block_diagonal import BlockDiagonal, Blocks
from .frames import Frames

#: Weights are exact if they miss no more than this part of an observable's norm, which is rounding.
EXACT = 1e-12
# Past this many coordinates, each further digit takes seconds,
_MOST_EXACT = 10_000
# and they may miss this part. Qiskit drops more than that from an observable with so many terms.
_NEARLY_EXACT = 2e-8
# What a solution misses is solved for again, at most this many times. Two to five reach rounding.
_REFINEMENTS = 40
# From this many coordinates, M is factorised in single precision, which is twice as fast.
_LEAST_FOR_SINGLE = 300
# Its diagonal is then raised by this part, so that rounding leaves it positive.
_SINGLE_ROUNDING = 3e-7
# Iterating is faster than factorising from this many coordinates, times the cube root of the observables.
_LEAST_FOR_ITERATING = 3000
#: M takes 1.2 GB at this many coordinates, which is 30 modes of a restricted molecule. It is never larger.
MOST_FACTORISED = 12_000
# Conjugate gradients stop at this part of the residual, below which rounding would spoil them.
_REDUCTION = 1e-4
# They also stop after this many steps, in case the settings cannot give the observable.
_MOST_STEPS = 2500
# The start of a search need not be exact, and takes only this many.
_ROUGH_STEPS = 30
# In that start, the diagonal setting counts for this many times all the others, since it has the largest
# terms and the least noise.
_DIAGONAL_SHARE = 20
# A preconditioner is estimated from this many random fragments of each setting. More save no steps.
_SKETCHES = 12

# For operators in rows, weights whose fragments add up to nearly those.
_Solver = Callable[[Array], Array]


def exact_weights(frames: Frames, covariances: Array, shares: Array, observables: Array) -> Array | None:
    """Weights with shape (observables, settings, readings), or None if the settings cannot give all."""
    if (roots := _roots(covariances, shares)) is None:
        return None
    for solver in _solvers(frames, roots, int(observables.any(axis=1).sum())):
        with suppress(np.linalg.LinAlgError):
            if (weights := _refined(frames, solver(), observables)) is not None:
                return weights
    return None


def _solvers(frames: Frames, roots: Array, count: int) -> Iterator[Callable[[], _Solver]]:
    """The quickest first, and the surest last."""
    size, rough = frames.space.size, roots.astype(np.float32)
    if size >= _LEAST_FOR_SINGLE and len(frames) * frames.space.num_readings > 1.5 * size:
        if size > min(_LEAST_FOR_ITERATING * np.cbrt(count), MOST_FACTORISED):
            yield partial(_iterating, frames.rough, rough)
        if size <= MOST_FACTORISED:
            yield partial(_factorising, frames.rough, rough)
    if size <= MOST_FACTORISED:
        yield partial(_factorising, frames, roots)


def _refined(frames: Frames, solver: _Solver, observables: Array) -> Array | None:
    weights = np.zeros((len(observables), len(frames), frames.space.num_readings))
    part = EXACT if frames.space.size <= _MOST_EXACT else _NEARLY_EXACT
    residuals, allowed = observables.copy(), part * np.linalg.norm(observables, axis=1)
    before = np.full(len(observables), np.inf)
    for _ in range(_REFINEMENTS):
        sizes = np.linalg.norm(residuals, axis=1)
        [left] = np.nonzero(~(sizes <= allowed))
        if not len(left):
            return weights
        if not np.all(sizes[left] < before[left]):
            break
        weights[left] += sizes[left, None, None] * solver(residuals[left] / sizes[left, None])
        residuals[left], before = observables[left] - frames.total(weights[left]), sizes
    return None


def _factorising(frames: Frames, roots: Array) -> _Solver:
    """By a Cholesky factor of M, in the precision of the ``roots``."""
    size, add_square = frames.space.size, get_blas_funcs("syrk", dtype=roots.dtype)
    information = np.zeros((size, size), dtype=roots.dtype, order="F")
    for setting, root in enumerate(roots):
        columns = (root @ frames.readings(setting).T).T
        information = add_square(1.0, columns, 1.0, information, overwrite_c=True)
    diagonal = information.diagonal()
    # A few settings may serve an observable without spanning the space, and M is then singular.
    raised = EXACT * diagonal.max() if roots.dtype == float else _SINGLE_ROUNDING * diagonal
    information[np.diag_indices(size)] += raised
    factors = cho_factor(information, overwrite_a=True, check_finite=False)

    def solve(operators: Array) -> Array:
        duals = cho_solve(factors, operators.T.astype(roots.dtype), check_finite=False).T
        whitened = roots @ frames.overlaps(duals).transpose(1, 2, 0)
        return np.asarray(whitened.transpose(0, 2, 1) @ roots).transpose(1, 0, 2)

    return solve


def _iterating(frames: Frames, roots: Array) -> _Solver:
    """By conjugate gradients, which never hold M. Its blocks within each family speed them up tenfold."""
    families = frames.space.families
    order, blocks = np.argsort(families, kind="stable"), Blocks(offsets_of(np.bincount(families)))
    data, back = np.zeros(blocks.starts[-1]), np.argsort(order)
    for columns in _sketches(frames, roots):
        for rows, starts in blocks.stacks:
            part = columns[order[rows]].astype(float)
            data[starts[:, None] + np.arange(rows.shape[1] ** 2)] += (part @ part.mT).reshape(len(rows), -1)
    inverse, precisions = BlockDiagonal(blocks, data).inverse(), roots.mT @ roots

    def solve(operator: Array) -> Array:
        return _conjugate_gradients(
            frames,
            lambda overlaps: (overlaps[:, None] @ precisions)[:, 0],
            lambda residual: inverse.times(residual[order])[back],
            operator,
            _MOST_STEPS,
        )

    return lambda operators: np.array([solve(operator) for operator in operators])


def _sketches(frames: Frames, roots: Array) -> Iterator[Array]:
    """Matrices K whose K Kᵀ add up to about M. The diagonal setting's part, the largest, is exact."""
    yield frames.readings(0) @ roots[0].T
    shape = (_SKETCHES, len(frames), 1, roots.shape[1])
    for signs in np.random.default_rng(0).choice(np.array([-1, 1], roots.dtype), shape):
        signs[0] = 0
        yield frames.fragments((signs @ roots)[:, 0] / _SKETCHES**0.5)


def rough_weights(frames: Frames, observable: Array) -> Array:
    """Small weights that come near one observable, as a start for a search."""
    frames, unit = frames.rough, np.linalg.norm(observable)
    shares = np.ones((len(frames), 1), dtype=np.float32)
    shares[0] = _DIAGONAL_SHARE * len(frames)
    if frames.space.size > _LEAST_FOR_ITERATING:
        parts = _sketches(
            frames, np.sqrt(shares)[:, None] * np.eye(frames.space.num_readings, dtype=np.float32)
        )
        diagonal = EXACT + sum(np.einsum("cr,cr->c", part, part) for part in parts)
    else:
        diagonal = EXACT + sum(
            share * np.einsum("cr,cr->c", readings := frames.readings(setting), readings)
            for setting, share in enumerate(shares)
        )
    weights = _conjugate_gradients(
        frames,
        lambda overlaps: shares * overlaps,
        lambda residual: residual / diagonal,
        observable / unit,
        _ROUGH_STEPS,
    )
    return np.asarray(unit * weights)


def _conjugate_gradients(
    frames: Frames,
    precisions: Callable[[Array], Array],
    preconditioner: Callable[[Array], Array],
    operator: Array,
    steps: int,
) -> Array:
    """Weights for an operator of norm 1, in single precision. ``precisions`` multiplies by N_s C_s⁻¹."""
    weights, residual = np.zeros((len(frames), frames.space.num_readings)), operator
    direction, previous = np.zeros_like(operator), 1.0
    for _ in range(steps):
        scaled = preconditioner(residual)
        size = float(residual @ scaled)
        direction, previous = scaled + size / previous * direction, size
        change = precisions(frames.overlaps(direction[None].astype(np.float32))[0])
        image = frames.total(change[None])[0].astype(float)
        if not (curvature := float(direction @ image)) > 0:
            break
        weights += size / curvature * change
        residual = residual - size / curvature * image
        if np.linalg.norm(residual) <= _REDUCTION:
            break
    return weights


def _roots(covariances: Array, shares: Array) -> Array | None:
    """Matrices B_s with B_sᵀ B_s = N_s C_s⁻¹, or None if a C_s is not positive."""
    roots = np.empty_like(covariances)
    for root, covariance, share in zip(roots, covariances, shares, strict=True):
        factor, failure = dpotrf(covariance, lower=True)
        if failure:
            return None
        root[:] = np.sqrt(share) * dtrtri(factor, lower=True)[0]
    return roots
