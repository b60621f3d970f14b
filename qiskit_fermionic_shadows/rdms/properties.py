"""Functions of the 1- and 2-RDM, with their standard errors."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from ..algebra import rdm
from ..measurement.record import Record
from ..statistics.estimate import Estimate
from .entries import is_real, linear_estimates, pick, scaled
from .spin_blocks import check_spin_layout, spin_block_rows, spin_summed_rows

# Noise alone splits two equal occupations by up to about this many standard errors.
_UNRESOLVED = 6


def energy(record: Record, one_body: Any, two_body: Any, constant: float, interleaved: bool) -> Estimate:
    """Σ h[p, q] ⟨a†_p a_q⟩ + ½ Σ (pq|rs) ⟨a†_p a†_r a_s a_q⟩ + constant."""
    n, order = record.system.num_modes, 1 if two_body is None else 2
    one_body = _numbers(one_body, "one_body")
    if one_body.shape == (n, n):
        p, q, r, s = np.ix_(*[np.arange(n)] * 4)
        rows = [pick(n, q, p)] + ([pick(n, p, r, q, s)] if order == 2 else [])
    elif n % 2 == 0 and one_body.shape in ((n // 2, n // 2), (2, n // 2, n // 2)):
        check_spin_layout(record, interleaved)
        rows = (spin_summed_rows if one_body.ndim == 2 else spin_block_rows)(n, order, interleaved)
    else:
        raise ValueError(
            f"one_body has shape {one_body.shape}, but the shadow has {n} modes. It must be a square "
            "matrix over the spatial orbitals or over the modes, or an (alpha, beta) pair of matrices."
        )
    size = one_body.shape[-1]
    # The rows read PySCF's dm1, which is the transpose of ⟨a†_p a_q⟩.
    integrals = [matrix.T for matrix in one_body.reshape(-1, size, size)]
    if order == 2 and one_body.ndim == 2:
        integrals.append(unpacked_integrals(two_body, size) / 2)
    elif order == 2:
        if len(two_body) != 3:
            raise ValueError(
                "With an (alpha, beta) pair as one_body, two_body must be the three blocks (aa, ab, bb)."
            )
        integrals += [
            f * unpacked_integrals(part, size) for f, part in zip((0.5, 1, 0.5), two_body, strict=True)
        ]
    gradient = sum(block.T @ part.ravel() for block, part in zip(rows, integrals, strict=True))
    [value], [std] = linear_estimates(record, csr_array(np.atleast_2d(gradient)), real=True)
    return Estimate(float(value + _numbers(constant, "constant")), float(std))


def unpacked_integrals(two_body: Any, size: int) -> Array:
    """(pq|rs) with four indices, from that or from PySCF's forms with 4-fold and 8-fold symmetry."""
    integrals, pairs = _numbers(two_body, "two_body"), size * (size + 1) // 2
    if integrals.size == size**4:
        return integrals.reshape((size,) * 4)
    if integrals.size == pairs * (pairs + 1) // 2:
        integrals = integrals.ravel()[_triangle_index(pairs)]
    if integrals.size != pairs**2:
        raise ValueError(
            f"two_body has shape {integrals.shape}, which does not fit the {size} orbitals of one_body. Pass "
            "(pq|rs) with four indices, or packed as PySCF's ao2mo gives it."
        )
    index = _triangle_index(size)
    return integrals.reshape(pairs, pairs)[index[:, :, None, None], index]


def _triangle_index(size: int) -> Array:
    low, high = np.sort(np.indices((size, size)), axis=0)
    index: Array = high * (high + 1) // 2 + low
    return index


def _numbers(given: Any, name: str) -> Array:
    if hasattr(given, "second_q_op") or hasattr(given, "second_q_coeffs") or hasattr(given, "second_q_ops"):
        raise TypeError(
            f"{name} must be an array, not {type(given).__name__}. For qiskit-nature's Hamiltonian, use "
            "shadow.expectation(problem.hamiltonian.second_q_op())."
        )
    array = np.asarray(given)
    if array.dtype.kind not in "iufc" or not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must hold finite numbers. Check how it was built.")
    return array


def natural_orbitals(record: Record, spin_summed: bool, interleaved: bool) -> tuple[Estimate, Estimate]:
    """The falling eigenvalues of PySCF's dm1, and its eigenvectors as columns."""
    n = record.system.num_modes
    if spin_summed:
        check_spin_layout(record, interleaved)
        [rows] = spin_summed_rows(n, 1, interleaved)
    else:
        rows = pick(n, np.arange(n), np.arange(n)[:, None])
    size, measured = n // 2 if spin_summed else n, record.rdm(1)
    real = is_real(measured)
    matrix = (rows[:, : n**2] @ measured.value.ravel()).reshape(size, size)
    occupations, orbitals = np.linalg.eigh(-(matrix.real if real else matrix))
    occupations = -occupations
    leading = orbitals[np.abs(orbitals).argmax(axis=0), np.arange(size)]
    orbitals = orbitals * (np.abs(leading) / leading)

    def errors(gradients: Array) -> Array:
        stds: Array = linear_estimates(record, csr_array(gradients.reshape(size**2, -1)) @ rows, real).std
        return stds.reshape(size, size)

    noise = errors(np.einsum("pi,qj->ijpq", orbitals.conj(), orbitals))
    own, gaps = np.diag(noise), occupations - occupations[:, None]
    coupling = noise - np.diag(own)
    # Noise pushes eigenvalues apart, by Σ noise² / gap at second order. Where they are equal, the gaps
    # seen are that push itself, and it is twice this sum (the semicircle law).
    sides = np.sign(np.arange(size)[:, None] - np.arange(size))
    push = 2 * (sides * coupling**2 / np.maximum(np.maximum(abs(gaps), coupling), 1e-300)).sum(axis=0)
    # Orbital i turns towards j by noise / gap, or by any angle if their occupations cannot be told apart.
    resolved = abs(gaps) > _UNRESOLVED * np.sqrt(coupling**2 + (own**2 + own[:, None] ** 2) / 4) + 1e-12
    inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=resolved)
    turned = errors(
        np.einsum("aj,ji,pj,qi->aipq", orbitals, inverse, orbitals.conj(), orbitals, optimize=True)
    )
    mixed = ~resolved & (sides != 0)
    free = abs(orbitals) ** 2 @ mixed + abs(orbitals) ** 2 * mixed.any(axis=0)
    return Estimate(occupations, np.hypot(own, push)), Estimate(orbitals, np.sqrt(turned**2 + free / 2))


def cumulant(record: Record) -> Estimate:
    """The packed D[p, q, r, s] − γ[p, r] γ[q, s] + γ[p, s] γ[q, r]."""
    n = record.system.num_modes
    two, (one, noise) = record.rdm(2).value, record.rdm(1)
    first, second = np.triu_indices(n, 1)
    row, column = np.triu_indices(len(first))
    p, q, r, s = first[row], second[row], first[column], second[column]
    value, gradient, quadratic = two[row, column], pick(n, p, q, r, s), np.zeros(len(row))
    for sign, left, right in ((-1, (p, r), (q, s)), (1, (p, s), (q, r))):
        value = value + sign * one[left] * one[right]
        gradient = (
            gradient + scaled(sign * one[left], pick(n, *right)) + scaled(sign * one[right], pick(n, *left))
        )
        # The product of two errors is all that is left where the gradient vanishes, as on a determinant.
        quadratic += noise[left] * noise[right]
    std = np.hypot(linear_estimates(record, gradient).std, quadratic)
    return Estimate(rdm.to_packed(value, n, 2), rdm.to_packed(std, n, 2))
