"""The linear algebra of generalised least squares, which plans and estimates share."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotri, dtrtri
from scipy.sparse import csc_array

from .._base.arrays import Array

# A pivot below this part of its diagonal element is a rounding error of a singular matrix.
_LEAST_PIVOT = 1e-11
# Each update passes over the whole information, and so takes about this many columns at once.
_COLUMNS = 512


def whiteners(covariances: Array) -> Array:
    """For each covariance C, the lower triangular B with Bᵀ B = C⁻¹."""
    return np.array([dtrtri(factor, lower=True)[0] for factor in np.linalg.cholesky(covariances)])


def information_of(whitened: Array) -> Array:
    """The upper triangle of Σ X Xᵀ over a stack of matrices X."""
    information = np.zeros((whitened.shape[1],) * 2, order="F")
    step = max(_COLUMNS // whitened.shape[2], 1)
    for start in range(0, len(whitened), step):
        part = np.concatenate(whitened[start : start + step], axis=1)
        information = dsyrk(1.0, part.T, 1.0, information, trans=1, overwrite_c=True)
    return information


def factor_of(information: Array) -> Array:
    """The Cholesky factor of a matrix, from its upper triangle, which is overwritten."""
    diagonal = information.diagonal().copy()
    factor, failure = dpotrf(information, overwrite_a=True)
    if failure or np.any(factor.diagonal() ** 2 < _LEAST_PIVOT * diagonal):
        raise np.linalg.LinAlgError("These rotations of the orbitals do not determine the RDMs.")
    return np.asarray(factor)


def solved(factor: Array, columns: Array | csc_array) -> Array:
    """M⁻¹ times some columns, for the `factor_of` M."""
    if isinstance(columns, np.ndarray):
        return np.asarray(cho_solve((factor, False), columns, check_finite=False))
    if 3 * columns.shape[1] < len(factor):
        return solved(factor, columns.toarray())
    upper = dpotri(factor)[0]
    return np.asarray(columns.T @ (upper + np.triu(upper, 1).T)).T
