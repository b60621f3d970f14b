"""The equation of motion in dense matrices, and solvers that hand over a given state."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms import VQE
from qiskit_nature.second_q.algorithms import GroundStateEigensolver
from qiskit_nature.second_q.circuit.library.ansatzes.utils import generate_fermionic_excitations
from qiskit_nature.second_q.mappers import JordanWignerMapper
from scipy.linalg import eig

from tests.chemistry.references import stay
from tests.oracles import annihilators, in_sector, preparation


class ExactEom(NamedTuple):
    h: np.ndarray
    s: np.ndarray
    energies: np.ndarray
    states: np.ndarray
    strengths: np.ndarray

    def elements(self, operator):
        return self.states.conj() @ (matrix_of(operator) @ self.states.T)


def matrix_of(operator):
    return JordanWignerMapper().map(operator).to_matrix(sparse=True)


def lowest_state(problem):
    sector = np.flatnonzero(in_sector(problem.num_spin_orbitals, problem.num_particles))
    block = matrix_of(problem.hamiltonian.second_q_op())[sector][:, sector].toarray().real
    state = np.zeros(2**problem.num_spin_orbitals, dtype=complex)
    state[sector] = np.linalg.eigh(block)[1][:, 0]
    return state


def raising_operators(problem, ranks):
    a, shape = annihilators(problem.num_spin_orbitals), (problem.num_spatial_orbitals, problem.num_particles)
    listed = [each for rank in ranks for each in generate_fermionic_excitations(rank, *shape)]
    return [
        reduce(lambda x, y: x @ y, [*(a[p].T for p in filled), *(a[p] for p in empty)]).T
        for filled, empty in listed
    ]


def exact_eom(problem, state, ranks=(1, 2)):
    """The total energies, from the ground state up, and the vectors O†|0⟩ in rows."""
    hamiltonian, raising = matrix_of(problem.hamiltonian.second_q_op()), raising_operators(problem, ranks)
    basis = [*raising, *(-each.T for each in raising)]

    def commutators(left):
        """⟨[L_k, C_l]⟩."""
        kets, bras = np.array([c @ state for c in basis]), np.array([c.T @ state for c in basis]).conj()
        return np.array([kets @ (each.conj().T @ state).conj() - bras @ (each @ state) for each in left])

    inner = commutators([c.T @ hamiltonian - hamiltonian @ c.T for c in basis])
    h, s = (inner + inner.conj().T) / 2, commutators([c.T for c in basis])
    gaps, vectors = eig(h, s)
    norms = np.sum(vectors.conj() * (s @ vectors), axis=0).real
    order = [place for place in np.argsort(gaps.real) if norms[place] > 0]
    gaps, vectors = gaps.real[order], vectors[:, order] / np.sqrt(norms[order])
    kets = np.array([c @ state - np.vdot(state, c @ state) * state for c in basis])
    states = np.vstack([state, vectors.T @ kets])
    constant = sum(problem.hamiltonian.constants.values())
    energies = np.vdot(state, hamiltonian @ state).real + constant + np.append(0, gaps)
    dipoles = problem.properties.electronic_dipole_moment.second_q_ops().values()
    squares = sum(abs(states[1:].conj() @ (matrix_of(dipole) @ state)) ** 2 for dipole in dipoles)
    return ExactEom(h, s, energies, states, 2 / 3 * gaps * squares)


def solver_of(state, mapper=None):
    """A ground-state solver whose result is this state, given in the occupation basis."""
    vqe = VQE(StatevectorEstimator(), preparation(state, mapper), stay)
    return GroundStateEigensolver(mapper or JordanWignerMapper(), vqe)
