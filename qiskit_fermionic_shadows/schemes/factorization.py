"""A number-conserving two-body operator, from its Majorana terms, as h + Σ_l λ_l L_l² plus a constant.

Here h and each L_l stand for Σ_pq L[p, q] a†_p a_q with a Hermitian matrix. In an antisymmetrised product,
written [·], ladder operators anticommute exactly; the products of four Majoranas are such a product.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations, permutations, product

import numpy as np

from .._base.arrays import Array, unpack
from .._base.limits import check_memory
from ..algebra import majorana
from ..algebra.system import System

# Mappers drop small coefficients, so symmetries hold only to this part of the largest one.
_TOLERANCE = 1e-6
# Factors below this part of the largest are rounding.
_NEGLIGIBLE = 1e-10


def factorized(products: Array, coefficients: Array, system: System) -> tuple[Array, Array, Array]:
    """``(h, λ, L)``. Raises a ``ValueError`` for an operator of any other kind."""
    n, degree = system.num_modes, majorana.degrees(products)
    tolerance = _TOLERANCE * np.abs(coefficients).max()
    if degree.max() > 4:
        raise _refusal(f"has products of {degree.max()} Majoranas")
    tensors = []
    for order in range(1, degree.max() // 2 + 1):
        check_memory(80 * n ** (2 * order), f"The two-body tensor of {n} modes", 'Use scheme="auto".')
        has_order = degree == 2 * order
        indices = np.nonzero(unpack(products[has_order], 2 * n))[1].reshape(-1, 2 * order)
        values = (-1j) ** order * coefficients[has_order]
        if any(np.abs(_ladder_tensor(indices, values, n, k)).max() > tolerance for k in range(order)):
            raise _refusal("changes the number of particles")
        tensors.append(_ladder_tensor(indices, values, n, order))
    if len(tensors) == 1:
        return tensors[0], np.zeros(0), np.zeros((0, n, n))
    form = _coulomb_form(tensors[1], system, tolerance)
    if system.encoding.is_reduced:
        # On the reduced qubits, no rotation can mix the spins.
        beta = np.arange(n) >= n // 2
        kept = np.logical_and.outer(beta[:, None] == beta, beta[:, None] == beta)
        if np.abs(form[~kept]).max() > tolerance:
            raise _refusal("flips spins, which the reduced qubits do not allow")
        form = form * kept
    strengths, factors = _squares(form)
    # L² = [L²] + tr(L) L, up to a constant.
    one_body = tensors[0] - np.einsum("l,lrr,lpq->pq", strengths, factors, factors)
    return one_body, strengths, factors


def _refusal(fault: str) -> ValueError:
    return ValueError(
        'The scheme "basis-rotation" needs a two-body operator that conserves the number of particles, such '
        f"as a molecular Hamiltonian, but this one {fault}. Pass the mapper that it was built with, or use "
        'scheme="auto".'
    )


def _ladder_tensor(indices: Array, values: Array, n: int, creators: int) -> Array:
    """The antisymmetric tensor of [a† … a† a … a], with this many a†, in Σ value · γ … γ."""
    degree = indices.shape[1]
    tensor = np.zeros((n,) * degree, dtype=complex)
    # γ[2p] = a† + a and γ[2p+1] = i a† − i a.
    phases = np.where(np.arange(degree) < creators, 1j, -1j)
    for shuffle in permutations(range(degree)):
        sign = (-1) ** sum(a > b for a, b in combinations(shuffle, 2))
        moved = indices[:, shuffle]
        np.add.at(tensor, tuple(moved.T >> 1), sign * values * np.where(moved & 1, phases, 1).prod(axis=1))
    return tensor


def _coulomb_form(tensor: Array, system: System, tolerance: float) -> Array:
    """A tensor G with Σ G[p,q,r,s] [a†_p a_q a†_r a_s] = ¼ Σ tensor[p,r,s,q] [a†_p a†_r a_s a_q].

    Only G[p,q,r,s] − G[p,s,r,q] is fixed. In restricted orbitals the alpha-beta block shows the integrals
    (pq|rs) themselves, whose rank is low; in any others, each spin gets separate factors.
    """
    n = system.num_modes
    difference = tensor.transpose(0, 3, 1, 2) / 2
    if n % 2:
        return np.asarray(difference / 2)
    spins = (slice(0, n // 2), slice(n // 2, n))
    mixed = difference[spins[0], spins[0], spins[1], spins[1]]
    restricted = np.zeros_like(difference)
    for one, other in product(spins, repeat=2):
        restricted[one, one, other, other] = (mixed + mixed.transpose(2, 3, 0, 1)) / 2
    wrong = np.argwhere(np.abs(restricted - restricted.transpose(0, 3, 2, 1) - difference) > tolerance)
    # The terms that the known particle numbers force to zero were dropped, and may be put back.
    flipped = np.bitwise_xor.reduce(majorana.from_indices(2 * wrong[:, :, None], n), axis=1)
    if replace(system, real_state=False).vanishes(flipped).all():
        return restricted
    form = difference / 2
    for one, other in permutations(spins):
        form[one, one, other, other] *= 2
        form[one, other, other, one] = 0
    return np.asarray(form)


def _squares(form: Array) -> tuple[Array, Array]:
    """λ and Hermitian L with form[p,q,r,s] = Σ_l λ_l L_l[p,q] L_l[r,s]."""
    n = len(form)
    # M ↦ ((1 + i) M + (1 − i) Mᵀ) / 2 maps the real matrices isometrically onto the Hermitian ones.
    form = ((1 - 1j) * form + (1 + 1j) * form.transpose(1, 0, 2, 3)) / 2
    matrix = (((1 - 1j) * form + (1 + 1j) * form.transpose(0, 1, 3, 2)) / 2).real.reshape(n * n, n * n)
    used = matrix.any(axis=1)
    strengths, vectors = np.linalg.eigh(matrix[np.ix_(used, used)])
    kept = np.abs(strengths) > _NEGLIGIBLE * np.abs(strengths).max(initial=0)
    real = np.zeros((kept.sum(), n * n))
    real[:, used] = vectors[:, kept].T
    square = real.reshape(-1, n, n)
    return strengths[kept], ((1 + 1j) * square + (1 - 1j) * square.transpose(0, 2, 1)) / 2
