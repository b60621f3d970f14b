"""Basis-rotation grouping (Huggins et al.): a two-body operator as a sum of squares of one-body operators."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._base.arrays import Array, pack
from ..._base.limits import check_memory
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...data.settings import OrbitalRotations
from ..coverage import is_even
from ..factorization import factorized
from ..fixed_groups import FixedGroups
from ..lifting import check_symmetries, lifted
from ..schedules import Schedule
from ..scheme import ObservableRequest, RdmRequest, Scheme
from ..splits import Grouping


def _diagonalized(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, block by block, so that equal eigenvalues do not mix the spins."""
    _, blocks = connected_components(np.abs(matrix) > 1e-10 * np.abs(matrix).max(), directed=False)
    values, vectors = np.zeros(len(matrix)), np.zeros(matrix.shape, dtype=complex)
    for block in range(blocks.max() + 1):
        [modes] = np.nonzero(blocks == block)
        values[modes], vectors[np.ix_(modes, modes)] = np.linalg.eigh(matrix[np.ix_(modes, modes)])
    return values, vectors


@dataclass(frozen=True)
class BasisRotationScheme(Scheme):
    """``"basis-rotation"``: each factor of the two-body tensor is read as occupations of its orbitals."""

    name = "basis-rotation"

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        raise ValueError(
            'The scheme "basis-rotation" factorises a two-body Hamiltonian, and collect() has none. Pass the '
            'Hamiltonian to run(), or use scheme="auto".'
        )

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Grouping:
        system, terms, n = request.system, request.terms, request.system.num_modes
        check_symmetries(system.encoding)
        first, second = majorana.subsets(n, 2).T
        single = pack(np.eye(n, dtype=bool))
        masks = np.concatenate([single, single[first] | single[second]])
        rotations, fragments, owners = [], [], []
        for owner in range(terms.num_observables):
            row = terms.coefficients[[owner]]
            if not row.nnz:
                continue
            one_body, strengths, factors = factorized(
                *lifted(terms.products[row.indices], row.data, system.encoding), system
            )
            # With n = (1 − Z) / 2, Σ ε n is −Σ ε Z / 2, and its square is
            # Σ_{i<j} ε ε Z Z / 2 − Σ ε · Σ ε Z / 2, up to constants.
            for strength, factor in [(None, one_body), *zip(strengths, factors, strict=True)]:
                if factor.any():
                    values, vectors = _diagonalized(factor)
                    linear, quadratic = (1, 0) if strength is None else (strength * values.sum(), strength)
                    fragments.append(
                        np.append(-linear * values, quadratic * values[first] * values[second]) / 2
                    )
                    rotations.append(vectors)
                    owners.append(owner)
        check_memory(
            8 * len(owners) * len(masks) * terms.num_observables,
            f"Basis rotations for {terms.num_observables} observables",
            'Pass fewer at a time, or use scheme="auto".',
        )
        weights = np.zeros((len(owners), len(masks), terms.num_observables))
        weights[np.arange(len(owners)), :, owners] = fragments
        return FixedGroups(
            [OrbitalRotations(np.array(rotations))],
            len(masks) * np.arange(len(owners) + 1),
            np.tile(masks, (len(owners), 1)),
            weights.reshape(-1, terms.num_observables),
        )

    def serves(self, products: Array, encoding: Encoding) -> Array:
        return is_even(products)
