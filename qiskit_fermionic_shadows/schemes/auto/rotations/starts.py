"""The rotations that a search starts from."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from ...._base.arrays import Array
from .space import Space

# Factors below this part of the largest are rounding.
_NEGLIGIBLE = 1e-10
# The settings have this many times the readings that it takes to span the space. At 1.4, NH3 costs double.
_SURPLUS = 1.8
# Rotations that share the molecule's symmetry do not span the space, and the search would keep that
# symmetry. So each is turned by random angles of about this size. At 0.1 they barely span it, and
# what the search's weights miss can take half as many shots again.
_PERTURBATION = 0.25


def num_spanning(space: Space) -> int:
    """How many general rotations span the space, with room to choose the weights."""
    # Each species' number of particles, times any one-body operator, is common to many settings.
    species = len(space.modes) * len(np.unique(space.groups))
    independent = space.num_readings - species * (space.num_orbitals - 1)
    return int(np.ceil(_SURPLUS * space.size / max(independent, 1))) + 1


def factor_rotations(space: Space, observables: Array) -> Array:
    """The identity, then the orbitals of each one-body part, then those of each factor of a two-body part."""
    count = len(space.hermitian)
    factors = list(observables[:, :count])
    for observable in observables:
        square = (space.maps(float).channels[-1].T @ observable[count:]).reshape(count, count)
        group = space.groups[np.abs(space.hermitian).sum(axis=2).argmax(axis=1)]
        if group.any():
            # The part between the two species has the integrals themselves, and so the lowest rank.
            square = square * (group[:, None] != group)
        strengths, vectors = np.linalg.eigh(square)
        order = np.argsort(-np.abs(strengths), kind="stable")
        factors += list(vectors.T[order[np.abs(strengths[order]) > _NEGLIGIBLE * np.linalg.norm(observable)]])
    rotations: Array = np.eye(space.num_orbitals, dtype=space.dtype)[None]
    for matrix in np.tensordot(np.reshape(factors, (-1, count)), space.hermitian, 1):
        turned = rotations.conj().transpose(0, 2, 1) @ matrix @ rotations
        off_diagonal = np.abs(np.triu(turned, 1)).max(axis=(1, 2))
        if off_diagonal.min() > _NEGLIGIBLE * np.abs(matrix).max():
            rotations = np.concatenate([rotations, _eigenvectors(matrix, space.groups)[None]])
    return rotations


def spanning_rotations(space: Space, factors: Array) -> Array:
    """The first of `factor_rotations`, turned a little, and random ones after them if they are too few."""
    count, rng = num_spanning(space), np.random.default_rng(0)
    sizes = np.where(np.arange(count) < len(factors), _PERTURBATION, 1.0)
    sizes[0] = 0
    angles = sizes[:, None] * rng.normal(size=(count, len(space.generators)))
    rotations = factors[np.minimum(np.arange(count), len(factors) - 1)]
    return np.asarray(rotations @ expm(np.tensordot(angles, space.generators, 1)))


def _eigenvectors(matrix: Array, groups: Array) -> Array:
    vectors = np.zeros_like(matrix)
    for group in np.unique(groups):
        block = np.ix_(groups == group, groups == group)
        vectors[block] = np.linalg.eigh(matrix[block])[1]
    return vectors
