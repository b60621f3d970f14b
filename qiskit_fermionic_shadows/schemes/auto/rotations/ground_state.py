"""An approximation of a Hamiltonian's lowest state, by selected configuration interaction."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh

from ...._base.arrays import Array
from .ci_state import Action, CIState, positions

# Each iteration multiplies the number of determinants by at most this, so a few of them fill the list.
_GROWTH = 8
# The list grows to this many times the determinants that are kept, as perturbation theory ranks them roughly.
_SURPLUS = 3
# Up to this many determinants, the matrix is diagonalised whole. Larger ones go to Lanczos' method.
_LARGEST_DENSE = 200
# A determinant whose first-order amplitude is below this adds nothing that the ridge would not hide.
_LEAST_AMPLITUDE = 1e-5


def lowest_state(hamiltonian: Action, start: Array, most: int) -> CIState:
    """Add to ``start`` the determinants that perturbation theory favours, and keep the ``most`` largest."""
    determinants = np.unique(start)
    while True:
        sources, moves, values = hamiltonian.elements(determinants)
        targets = hamiltonian.targets(determinants[sources], moves)
        rows = positions(determinants, targets)
        inside, count = rows >= 0, len(determinants)
        energy, amplitudes = _lowest(
            csr_array((values[inside], (rows[inside], sources[inside])), (count,) * 2)
        )
        others, rows = np.unique(targets[~inside], return_inverse=True)
        couplings = np.abs(
            csr_array((values[~inside], (rows, sources[~inside])), (len(others), count)) @ amplitudes
        )
        room = min(_SURPLUS * most, _GROWTH * count) - count
        likely = np.argsort(-couplings, kind="stable")[: 4 * max(room, 0)]
        gaps = np.abs(hamiltonian.diagonal(others[likely]) - energy)
        sizes = couplings[likely] / (gaps + couplings[likely] + np.finfo(float).tiny)
        added = likely[np.argsort(-sizes, kind="stable")[: min(room, np.sum(sizes > _LEAST_AMPLITUDE))]]
        if not len(added):
            return CIState(determinants, amplitudes).largest(most)
        determinants = np.union1d(determinants, others[added])


def lowest_determinant(hamiltonian: Action, species: Sequence[tuple[Array, int]]) -> int:
    """A determinant that no move of one particle improves, with this many particles on each set of modes."""
    bits = [1 << np.flatnonzero(members) for members, _ in species]
    best = sum(int(modes[:count].sum()) for modes, (_, count) in zip(bits, species, strict=True))
    while True:
        moves = [(modes[modes & best != 0, None] | modes[modes & best == 0]).ravel() for modes in bits]
        trials = best ^ np.concatenate([[0], *moves])
        energies = hamiltonian.diagonal(trials)
        if energies.min() >= energies[0] - 1e-12 * np.abs(energies).max():
            return best
        best = int(trials[energies.argmin()])


def _lowest(matrix: csr_array) -> tuple[float, Array]:
    size = matrix.shape[0]
    if size <= _LARGEST_DENSE:
        values, vectors = np.linalg.eigh(matrix.toarray())
    else:
        start = np.random.default_rng(0).normal(size=size)
        values, vectors = eigsh(matrix, 1, which="SA", v0=start, tol=1e-9)
    return float(values[0]), vectors[:, 0]
