"""Errors of functions of the 1- and 2-RDM, from how the batches of shots pull on their elements together.

A function is linearised, and its gradient is estimated as an observable. That is the jackknife over the
batches to first order, and it keeps the allowance for outcomes that never came up, which resampling loses.

A gradient is a sparse row over the *entries*: those of the 1-RDM, then those of the packed 2-RDM, row by row.
"""

from __future__ import annotations

from math import comb

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from .._base.arrays import Array
from ..algebra import majorana, rdm
from ..algebra.terms import Terms
from ..estimation.estimation import Estimation
from ..statistics.estimate import Estimate

# Noise takes no element this many standard errors from its true value, even among millions.
SIGMAS = 7


def rdm_tensor(packed: Estimate, num_modes: int, order: int) -> Estimate:
    """A packed RDM and its errors, with 2k indices."""
    return Estimate(
        rdm.to_tensor(packed.value, num_modes, order),
        rdm.to_tensor(packed.std, num_modes, order, signed=False),
        rdm.to_tensor(packed.systematic_error, num_modes, order, signed=False),
    )


def num_entries(num_modes: int) -> int:
    return num_modes**2 + comb(num_modes, 2) ** 2


def entries(one: Array, two: Array | None = None) -> Array:
    """The vector of a 1-RDM and a packed 2-RDM, which is zero if left out."""
    return np.concatenate([one.ravel(), np.zeros(comb(len(one), 2) ** 2) if two is None else two.ravel()])


def pick(num_modes: int, *indices: Array) -> csr_array:
    """The rows that read ``rdm(1)[p, q]`` or ``rdm(2)[p, q, r, s]``, for index arrays that broadcast."""
    n, flat = num_modes, [index.ravel() for index in np.broadcast_arrays(*indices)]
    if len(flat) == 2:
        columns, signs = flat[0] * n + flat[1], np.ones(len(flat[0]))
    else:
        p, q, r, s = flat
        pair = np.zeros((n, n), dtype=np.int64)
        pair[np.triu_indices(n, 1)] = np.arange(comb(n, 2))
        pair += pair.T
        columns, signs = n**2 + pair[p, q] * comb(n, 2) + pair[r, s], np.sign(q - p) * np.sign(s - r) * 1.0
    rows = np.flatnonzero(signs)
    return csr_array((signs[rows], (rows, columns[rows])), shape=(len(signs), num_entries(n)))


def scaled(factors: Array, rows: csr_array) -> csr_array:
    """Each row times its factor."""
    return csr_array(diags_array(factors.ravel() * 1.0) @ rows)


def entry_matrix(num_modes: int, order: int) -> csr_array:
    """The coefficient of each Majorana product, by rank, in each entry up to an order."""
    parts = []
    for k in range(1, order + 1):
        upper, size = rdm.element_matrix(num_modes, k), comb(num_modes, k)
        shape = (upper.shape[0], majorana.num_products(num_modes, order))
        upper = csr_array((upper.data.astype(complex), upper.indices, upper.indptr), shape=shape, copy=True)
        element = rdm.to_packed(np.arange(shape[0]), num_modes, k) + shape[0] * np.tri(size, k=-1, dtype=int)
        parts.append(csr_array(vstack([upper, upper.conj()], format="csr"))[element.ravel()])
    return csr_array(vstack(parts, format="csr"))


def linear_estimates(
    estimation: Estimation, gradients: csr_array, real: bool = False, *, use_plans: bool = False
) -> Estimate:
    """Linear functions of the entries, or their real parts, with errors that include all covariances.

    With ``use_plans``, rounds that were planned for a function give its value and error. That error does
    not fit a value that is computed from the RDMs.
    """
    n = estimation.system.num_modes
    order = 2 if gradients.indices.max(initial=0) >= n**2 else 1
    rdm.check_size(n, order)
    expansion = entry_matrix(n, order)
    coefficients = csr_array(gradients[:, : expansion.shape[0]] @ expansion)
    if real:
        coefficients.data = coefficients.data.real.astype(complex)
    coefficients.data[abs(coefficients.data) < 1e-14 * abs(coefficients.data).max(initial=0)] = 0
    coefficients.eliminate_zeros()
    used = np.bincount(coefficients.indices, minlength=coefficients.shape[1]) > 0
    used[0] = False
    terms = Terms(majorana.all_products(n, order), coefficients, coefficients[:, [0]].toarray().ravel())
    estimate = (estimation.expectations if use_plans else estimation.contractions)(terms.select(used))
    return estimate._replace(value=estimate.value.real) if real else estimate


def is_real(*estimates: Estimate) -> bool:
    """Whether noise accounts for all the imaginary parts."""
    return all(np.all(np.abs(value.imag) <= SIGMAS * std + 1e-9) for value, std in estimates)
