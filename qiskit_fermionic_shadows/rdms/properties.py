"""Functions of the 1- and 2-RDM, with their standard errors."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from .._base.warning_kinds import InputWarning
from ..algebra import rdm
from ..estimation.estimation import Estimation
from ..statistics.estimate import Estimate, rearranged
from .integrals import equal, in_chemists_order, is_hermitian, numbers
from .linear_functions import SIGMAS, is_real, linear_estimates, pick, scaled
from .spin_blocks import check_spin_layout, spin_block_rows, spin_modes, spin_summed_rows

# Noise alone splits two equal occupations by up to about this many standard errors.
_UNRESOLVED = 6


def energy(
    estimation: Estimation,
    one_body: Any,
    two_body: Any,
    constant: complex,
    interleaved: bool,
    index_order: str | None = None,
) -> Estimate:
    """Σ h[p, q] ⟨a†_p a_q⟩ + ½ Σ (pq|rs) ⟨a†_p a†_r a_s a_q⟩ + constant, complex unless it is Hermitian."""
    n, order = estimation.system.num_modes, 1 if two_body is None else 2
    one_body, offset = numbers(one_body, "one_body"), numbers(constant, "constant")
    if offset.size != 1:
        raise ValueError(f"constant must be one number, but has shape {offset.shape}.")
    if over_modes := one_body.shape == (n, n):
        _check_mode_order(estimation, one_body)
        p, q, r, s = np.ix_(*[np.arange(n)] * 4)
        rows = [pick(n, q, p)] + ([pick(n, p, r, q, s)] if order == 2 else [])
    elif n % 2 == 0 and one_body.shape in ((n // 2, n // 2), (2, n // 2, n // 2)):
        check_spin_layout(estimation, interleaved)
        rows = (spin_summed_rows if one_body.ndim == 2 else spin_block_rows)(n, order, interleaved)
    else:
        raise ValueError(
            f"one_body has shape {one_body.shape}, but the shadow has {n} modes. It must be a square "
            "matrix over the spatial orbitals or over the modes, or an (alpha, beta) pair of matrices."
        )
    size = one_body.shape[-1]
    if order == 2 and one_body.ndim == 3 and len(two_body) != 3:
        raise ValueError(
            "With an (alpha, beta) pair as one_body, two_body must be the three blocks (aa, ab, bb)."
        )
    blocks = [] if order == 1 else [two_body] if one_body.ndim == 2 else two_body
    tensors = in_chemists_order(blocks, size, index_order, over_modes=over_modes)
    hermitian = {
        "one_body": equal(one_body, one_body.conj().swapaxes(-1, -2)),
        "two_body": is_hermitian(tensors, over_modes),
        "constant": equal(offset, offset.real),
    }
    if not (real := all(hermitian.values())):
        culprits = " and ".join(name for name, passed in hermitian.items() if not passed)
        warnings.warn(
            f"The Hamiltonian is not Hermitian, because of its {culprits}, so its energy is complex. If that "
            "is not meant, check that each term comes with its conjugate.",
            InputWarning,
            stacklevel=3,
        )
    # The rows read PySCF's dm1, which is the transpose of ⟨a†_p a_q⟩.
    integrals = [matrix.T for matrix in one_body.reshape(-1, size, size)]
    integrals += [factor * tensor for factor, tensor in zip((0.5, 1, 0.5), tensors, strict=False)]
    gradient = sum(block.T @ part.ravel() for block, part in zip(rows, integrals, strict=True))
    found = linear_estimates(estimation, csr_array(np.atleast_2d(gradient)), real=real, use_plans=True)
    total = complex(found.value[0] + offset.item())
    return Estimate(total.real if real else total, float(found.std[0]), float(found.systematic_error[0]))


def _check_mode_order(estimation: Estimation, one_body: Array) -> None:
    """Warn if integrals over spin orbitals lay out the spins in one way, and the state in the other."""
    n = estimation.system.num_modes
    if n % 2 or n == 2:
        return
    halves, alternating = (spin_modes(n, interleaved) for interleaved in (False, True))

    def is_spin_free(alpha: Array, beta: Array) -> bool:
        both = np.concatenate([alpha, beta])
        return equal(one_body[np.ix_(both, both)], np.kron(np.eye(2), one_body[np.ix_(alpha, alpha)]))

    if is_spin_free(*halves) == (interleaved := is_spin_free(*alternating)):
        return
    suggested, other = (alternating, halves) if interleaved else (halves, alternating)
    value, std = estimation.rdm(1)
    seen = np.abs(value) > SIGMAS * std + 1e-9
    if seen[np.ix_(*suggested)].any() and not seen[np.ix_(*other)].any():
        layouts = ["put all alpha modes first", "interleave the spins"]
        warnings.warn(
            f"The integrals seem to {layouts[interleaved]}, and the state to {layouts[not interleaved]}. "
            "Integrals over spin orbitals must be in the order of the shadow's modes: reorder them, or pass "
            "those over the spatial orbitals.",
            InputWarning,
            stacklevel=4,
        )


def natural_orbitals(
    estimation: Estimation, spin_summed: bool, interleaved: bool
) -> tuple[Estimate, Estimate]:
    """The falling eigenvalues of PySCF's dm1, and its eigenvectors as columns."""
    n = estimation.system.num_modes
    if spin_summed:
        check_spin_layout(estimation, interleaved)
        [rows] = spin_summed_rows(n, 1, interleaved)
    else:
        rows = pick(n, np.arange(n), np.arange(n)[:, None])
    size, measured = n // 2 if spin_summed else n, estimation.rdm(1)
    real = is_real(measured)
    matrix = (rows[:, : n**2] @ measured.value.ravel()).reshape(size, size)
    occupations, orbitals = np.linalg.eigh(-(matrix.real if real else matrix))
    occupations = -occupations
    leading = orbitals[np.abs(orbitals).argmax(axis=0), np.arange(size)]
    orbitals = orbitals * (np.abs(leading) / leading)

    def errors(gradients: Array) -> Estimate:
        found = linear_estimates(estimation, csr_array(gradients.reshape(size**2, -1)) @ rows, real)
        return rearranged(found, lambda part: part.reshape(size, size))

    rotated = errors(np.einsum("pi,qj->ijpq", orbitals.conj(), orbitals))
    noise = rotated.std
    stds, gaps = np.diag(noise), occupations - occupations[:, None]
    coupling = noise - np.diag(stds)
    # Noise pushes eigenvalues apart, by Σ noise² / gap at second order. Where they are equal, the gaps
    # seen are that push itself, and it is twice this sum (the semicircle law).
    sides = np.sign(np.arange(size)[:, None] - np.arange(size))
    push = 2 * (sides * coupling**2 / np.maximum(np.maximum(abs(gaps), coupling), 1e-300)).sum(axis=0)
    # Orbital i turns towards j by noise / gap, or by any angle if their occupations cannot be told apart.
    resolved = abs(gaps) > _UNRESOLVED * np.sqrt(coupling**2 + (stds**2 + stds[:, None] ** 2) / 4) + 1e-12
    inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=resolved)
    turned = errors(
        np.einsum("aj,ji,pj,qi->aipq", orbitals, inverse, orbitals.conj(), orbitals, optimize=True)
    )
    mixed = ~resolved & (sides != 0)
    free = abs(orbitals) ** 2 @ mixed + abs(orbitals) ** 2 * mixed.any(axis=0)
    return (
        Estimate(occupations, np.hypot(stds, push), np.diag(rotated.systematic_error).copy()),
        Estimate(orbitals, np.sqrt(turned.std**2 + free / 2), turned.systematic_error),
    )


def cumulant(estimation: Estimation) -> Estimate:
    """The packed D[p, q, r, s] − γ[p, r] γ[q, s] + γ[p, s] γ[q, r]."""
    n = estimation.system.num_modes
    two, (one, noise) = estimation.rdm(2).value, estimation.rdm(1)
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
    linear = linear_estimates(estimation, gradient)
    flat = Estimate(value, np.hypot(linear.std, quadratic), linear.systematic_error)
    return rearranged(flat, lambda part: rdm.to_packed(part, n, 2))
