"""The equation of motion on exact means, where the 4-RDM is needed and where it is not enough."""

import numpy as np
import pytest

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.product_space import ProductSpace
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.algebra.terms import fermionic_terms
from qiskit_fermionic_shadows.chemistry.nature.qeom.equation import EquationOfMotion
from qiskit_fermionic_shadows.chemistry.nature.qeom.excited_states import excitation_terms
from qiskit_fermionic_shadows.chemistry.nature.qeom.relaxation import Relaxation, Rotations
from tests.chemistry.eom_oracle import exact_eom, lowest_state
from tests.oracles import molecule, random_state


def exact_means(space, state):
    x, z, signs = space.system.encoding.to_paulis(space.products)
    flips, phases = (part @ (1 << np.arange(space.system.num_modes)) for part in (x, z))
    filled = np.flatnonzero(state)
    terms = state[filled ^ flips[:, None]].conj() * (-1.0) ** np.bitwise_count(filled & phases[:, None])
    return (signs * 1j ** np.bitwise_count(flips & phases) * (terms @ state[filled])).real


def set_up(name, size, particles, real):
    problem = molecule(name)
    n = problem.num_spin_orbitals
    state = lowest_state(problem) + size * random_state(n, 3, problem.num_particles, real)
    space = ProductSpace(System(Encoding.jordan_wigner(n), particles, real), 4)
    excitations, state = excitation_terms(problem, "sd"), state / np.linalg.norm(state)
    equation = EquationOfMotion(space, fermionic_terms(problem.hamiltonian.second_q_op(), n), excitations)
    return problem, state, equation, excitations, exact_means(space, state)


def gaps(equation, means):
    return equation.solve(means, equation.subspace(means, np.zeros((1, len(means)))))


def test_the_matrices_and_the_slopes_of_a_complex_state_of_four_electrons():
    problem, state, equation, _, means = set_up("H4", 0.1, (2, 2), real=False)
    exact, roots = exact_eom(problem, state), gaps(equation, means)
    assert np.allclose(equation.h.at(means), exact.h)
    assert np.allclose(equation.s.at(means), exact.s)
    assert np.allclose(roots.energies, exact.energies[1:] - exact.energies[0])
    shift = 1e-7 * np.random.default_rng(0).normal(size=len(means))
    changes = equation.energy @ shift + np.append(0, gaps(equation, means + shift).energies - roots.energies)
    assert np.allclose(equation.slopes(roots) @ shift, changes, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("particles", "tolerance"), [((2, 1), 1e-5), (None, 1e-4)])
def test_relaxing_reaches_the_ground_state(particles, tolerance):
    """Without the particle numbers, the commutators have five-body terms, which are dropped."""
    problem, _, equation, excitations, means = set_up("H3", 0.05, particles, real=True)
    rotations, exact = (
        Rotations(equation.space, excitations, means),
        exact_eom(problem, lowest_state(problem)),
    )
    relaxation = Relaxation(rotations, equation.energy, means, np.zeros((1, len(means))))
    before, after = (
        abs(gaps(equation, each).energies - exact.energies[1:] + exact.energies[0]).max()
        for each in (means, relaxation.apply(means))
    )
    assert after < tolerance < 1e-3 < before
    rows = np.random.default_rng(0).normal(size=(2, len(means)))
    assert np.allclose(relaxation.pulled_back(rows) @ means, rows @ relaxation.apply(means))
