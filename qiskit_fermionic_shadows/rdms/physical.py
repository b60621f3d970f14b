"""The nearest RDMs that a state of definite particle number could have, as far as D, Q and G can tell."""

from __future__ import annotations

import warnings
from math import comb, isqrt

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array, eye_array, kron

from .._base.arrays import Array
from .._base.limits import check_memory
from .._base.warning_kinds import AccuracyWarning
from ..algebra import majorana
from ..estimation.estimation import Estimation
from ..statistics.estimate import Estimate
from .linear_functions import SIGMAS, entries, entry_matrix, linear_estimates, pick, scaled
from .semidefinite import Affine, nearest_feasible, stacked

# Up to this many modes, a physical 1-RDM is worth the time of the physical 2-RDM that contracts to it.
_MAX_MODES_CONTRACTED = 20

# The modes of one kind of particle, and how many particles they hold.
Species = list[tuple[Array, float]]


def stands_alone(estimation: Estimation) -> bool:
    """Whether the physical 1-RDM is found by itself, and not as the contraction of the physical 2-RDM."""
    return estimation.order == 1 or not 2 <= estimation.system.num_modes <= _MAX_MODES_CONTRACTED


def physical_one_body(estimation: Estimation) -> Estimate:
    """The nearest 1-RDM with occupations between 0 and 1, and the right trace."""
    raw = estimation.rdm(1)
    value = np.zeros_like(raw.value)
    for modes, count in _species(estimation):
        occupations, orbitals = np.linalg.eigh(raw.value[np.ix_(modes, modes)])
        value[np.ix_(modes, modes)] = (orbitals * _capped(occupations, count)) @ orbitals.conj().T
    return _with_errors(value, raw)


def physical_rdms(estimation: Estimation) -> list[Estimate]:
    """The 1-RDM and the packed 2-RDM that together are nearest to the raw ones, in the Frobenius norm."""
    system, n = estimation.system, estimation.system.num_modes
    check_memory(1200 * n**4, f"The physical 2-RDM of {n} modes", "Use an active space, or the raw RDM.")
    one, two = estimation.rdm(1), estimation.rdm(2)
    species = _species(estimation)
    if system.num_particles is None:
        _check_definite_number(estimation, one.value.trace().real)
        species = [(species[0][0], _feasible_number(estimation, species[0][1]))]
    centre, matrices = _uniform_mixture(species, n), _positivity_conditions(n)
    equations = stacked(_contractions(species, n) + [_forced_rows(matrix, centre) for matrix in matrices])
    free = abs(entry_matrix(n, 2)) @ ~system.vanishes(majorana.all_products(n, 2)) > 0
    free &= entries(*(_keeps_numbers(species, n, order) for order in (1, 2))) > 0

    def restricted(affine: Affine) -> Affine:
        return Affine(affine.matrix[:, free], affine.offset)

    target, equations = entries(one.value, two.value), restricted(equations)
    nearest = np.zeros(len(target), dtype=complex)
    if free.any():
        nearest[free] = nearest_feasible(
            target[free] if target.imag.any() else target.real[free],
            equations.rows(np.diff(equations.matrix.indptr) > 0),
            [restricted(matrix) for matrix in matrices],
            centre[free],
        )
    return [
        _with_errors(nearest[: n**2].reshape(n, n), one),
        _with_errors(nearest[n**2 :].reshape(two.value.shape), two),
    ]


def _with_errors(value: Array, raw: Estimate) -> Estimate:
    """The bias is unknown, but the raw value has none, so the distance to it is counted as error."""
    value = (value + value.conj().T) / 2
    value[(raw.value == 0) & (raw.std == 0) & (abs(value) < 1e-9)] = 0
    return Estimate(value, np.hypot(raw.std, abs(value - raw.value)), raw.systematic_error)


def _capped(occupations: Array, total: float) -> Array:
    """The nearest numbers between 0 and 1 with this sum."""
    low, high = occupations.min() - 2, occupations.max() + 1
    shift = brentq(lambda shift: np.clip(occupations - shift, 0, 1).sum() - total, low, high, xtol=1e-14)
    capped: Array = np.clip(occupations - shift, 0, 1)
    return capped


def _species(estimation: Estimation) -> Species:
    n = estimation.system.num_modes
    declared: Species = [(np.flatnonzero(members), count) for members, count in estimation.system.species]
    return declared or [(np.arange(n), float(np.clip(estimation.rdm(1).value.trace().real, 0, n)))]


def _feasible_number(estimation: Estimation, mean: float) -> float:
    """The mean, but rounded where it may be one particle or hole, or fewer: N(N − 1) must not be negative."""
    n = estimation.system.num_modes
    margin = min(0.5, 3 * float(np.linalg.norm(estimation.rdm(1).std.diagonal())) + 1e-6)
    return mean if 1 + margin < mean < n - 1 - margin else round(mean)


def _check_definite_number(estimation: Estimation, mean: float) -> None:
    n = estimation.system.num_modes
    gradient = entries((1 - 2 * mean) * np.eye(n), 2 * np.eye(comb(n, 2)))
    [value], [std] = linear_estimates(estimation, csr_array(gradient[None]), real=True)
    if value + mean**2 > SIGMAS * std + 1e-6:
        warnings.warn(
            f"The particle number of this state is not definite: it has the mean {mean:.3f} and the variance "
            f"{value + mean**2:.3f} ± {std:.3f}. The physical RDMs are those of a state where it is. "
            "That removes an error if noise is the cause, and adds one if not.",
            AccuracyWarning,
            stacklevel=5,
        )


def _keeps_numbers(species: Species, n: int, order: int) -> Array:
    """Whether each packed entry takes as many of each species as it gives, and no more than there are."""
    keeps = np.ones((comb(n, order),) * 2, dtype=bool)
    for modes, count in species:
        moved = np.isin(majorana.subsets(n, order), modes).sum(axis=1)
        keeps &= (moved[:, None] == moved) & (moved < count + 1)
    return keeps


def _uniform_mixture(species: Species, n: int) -> Array:
    """The entries of the equal mixture of all states with these particle numbers."""
    filling = np.zeros(n)
    for modes, count in species:
        filling[modes] = count / len(modes)
    pairs = np.outer(filling, filling)
    for modes, count in species:
        pairs[np.ix_(modes, modes)] = count * (count - 1) / max(1, len(modes) * (len(modes) - 1))
    return entries(np.diag(filling), np.diag(pairs[np.triu_indices(n, 1)]))


def _positivity_conditions(n: int) -> list[Affine]:
    """D = ⟨a†_p a†_q a_s a_r⟩ and Q = ⟨a_s a_r a†_p a†_q⟩, both packed, and G = ⟨a†_p a_q a†_s a_r⟩."""
    first, second = np.triu_indices(n, 1)
    p, q, r, s = np.broadcast_arrays(first[:, None], second[:, None], first, second)
    particles = holes = pick(n, p, q, r, s)
    for sign, same, others in (
        (-1, p == r, (q, s)),
        (-1, q == s, (p, r)),
        (1, p == s, (q, r)),
        (1, q == r, (p, s)),
    ):
        holes = holes + scaled(sign * same, pick(n, *others))
    p, q, r, s = np.indices((n,) * 4)
    mixed = scaled(q == s, pick(n, p, r)) - pick(n, p, s, r, q)
    return [
        Affine(particles, np.zeros(len(first) ** 2)),
        Affine(holes, np.eye(len(first)).ravel()),
        Affine(mixed, np.zeros(n**4)),
    ]


def _contractions(species: Species, n: int) -> list[Affine]:
    """Over each species' q: Σ γ[q, q] = N, and Σ D[p, q, r, q] = (N − [p is of that species]) γ[p, r]."""
    equations = []
    for modes, count in species:
        p, r, q = np.ix_(np.arange(n), np.arange(n), modes)
        summed = kron(eye_array(n**2), np.ones((1, len(modes)))) @ pick(n, p, q, r, q)
        partners = np.repeat(count - np.isin(np.arange(n), modes), n)
        equations.append(Affine(csr_array(summed - scaled(partners, pick(n, p, r))), np.zeros(n**2)))
        equations.append(Affine(csr_array(pick(n, modes, modes).sum(axis=0)[None]), np.array([-count])))
    return equations


def _forced_rows(matrix: Affine, centre: Array) -> Affine:
    """The entries that vanish on every state because their row or column does on the uniform mixture."""
    size = isqrt(len(matrix.offset))
    empty = abs(matrix.at(centre)[:: size + 1]) < 1e-12
    return matrix.rows((empty[:, None] | empty).ravel())
