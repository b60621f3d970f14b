"""Fluid fermionic fragments (Choi, Loaiza and Izmaylov, Quantum 7, 889), with exact covariances.

A low-rank factorisation writes a Hamiltonian as a one-body fragment and squares of one-body operators. Any
multiples of the occupations in a square's own orbitals can move from it into the one-body fragment, which is
still read in one setting. This is the method's full form, with a free weight for each orbital, and its
weights and shares are the best for the true state. Nothing here uses the package.
"""

from __future__ import annotations

import ffsim
import numpy as np
from pyscf import ao2mo
from pyscf.fci import cistring

from .molecules import Molecule

_TURNS = 300


def fluid_fragments(molecule: Molecule) -> tuple[float, int]:
    """Variance × shots, and the number of settings."""
    problem, integrals = molecule.problem, molecule.problem.hamiltonian.electronic_integrals.alpha
    size, electrons = problem.num_spatial_orbitals, problem.num_particles
    alpha, beta = (cistring.make_strings(range(size), count) for count in electrons)
    state = molecule.state[alpha[:, None] | beta << size].real.ravel()
    two_body = ao2mo.restore(1, np.asarray(integrals["++--"]), size)
    one_body = np.asarray(integrals["+-"]) - np.einsum("prrq->pq", two_body) / 2

    def applied(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return ffsim.contract.one_body_linop(matrix, norb=size, nelec=electrons) @ vector

    def centred(images: np.ndarray) -> np.ndarray:
        return (images - np.multiply.outer(images @ state, state)).real

    strengths, vectors = np.linalg.eigh(two_body.reshape(size**2, size**2))
    squares, occupations = [], []
    for strength, vector in zip(strengths, vectors.T, strict=True):
        if strength > 1e-10:
            factor = vector.reshape(size, size)
            squares.append(centred(strength / 2 * applied(factor, applied(factor, state))))
            orbitals = np.linalg.eigh(factor)[1].T
            occupations.append(centred(np.array([applied(np.outer(u, u), state) for u in orbitals])))
    # A fragment's standard deviation is the length of (F − ⟨F⟩) ψ, which is linear in the moved weights.
    own, moved, lone = np.array(squares), np.array(occupations), centred(applied(one_body, state))
    count, flat = len(own), moved.reshape(-1, len(state))
    gram, deviations = flat @ flat.T, np.ones(count + 1)
    same = np.kron(np.eye(count), np.ones((size, size)))
    with_own, with_lone = np.einsum("fis,fs->fi", moved, own).ravel(), flat @ lone
    for _ in range(_TURNS):
        inverse = np.repeat(1 / deviations[1:], size)
        matrix = gram * (inverse[:, None] * same + 1 / deviations[0])
        ridge = 1e-13 * matrix.diagonal().max() * np.eye(len(matrix))
        weights = np.linalg.solve(matrix + ridge, inverse * with_own - with_lone / deviations[0])
        parts = np.einsum("fi,fis->fs", weights.reshape(count, size), moved)
        deviations = np.linalg.norm([lone + parts.sum(axis=0), *(own - parts)], axis=1) + 1e-9
    return float(deviations.sum() ** 2), count + 1
