"""PySCF's FCI of a qiskit-nature problem, and VQEs that start at their optimum."""

from typing import NamedTuple

import numpy as np
from pyscf import fci
from qiskit import transpile
from qiskit.quantum_info import Statevector
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import OptimizerResult
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.operators.symmetric_two_body import unfold
from scipy.optimize import minimize

from tests.oracles import assert_agrees


class Solution(NamedTuple):
    energy: float
    spin_square: float
    blocks: tuple


def fci_solution(problem):
    """The lowest state with the problem's numbers, in restricted orbitals, without the energy's constants."""
    integrals, shape = (
        problem.hamiltonian.electronic_integrals.alpha,
        (problem.num_spatial_orbitals, problem.num_particles),
    )
    two_body = np.asarray(unfold(integrals["++--"]))
    energy, vector = fci.direct_spin1.kernel(np.asarray(integrals["+-"]), two_body, *shape, tol=1e-13)
    return Solution(energy, fci.spin_square(vector, *shape)[0], fci.direct_spin1.make_rdm12s(vector, *shape))


def density_blocks(density):
    parts = [
        density.alpha["+-"],
        density.beta["+-"],
        density.alpha["++--"],
        density.beta_alpha["++--"],
        density.beta["++--"],
    ]
    return [np.asarray(part) for part in parts]


def assert_density_agrees(density, std, pyscf_blocks):
    (a, b), (aa, ab, bb) = pyscf_blocks
    exact = [a.T, b.T, aa.transpose(0, 2, 3, 1), ab.transpose(2, 0, 1, 3), bb.transpose(0, 2, 3, 1)]
    for value, error, block in zip(density_blocks(density), density_blocks(std), exact, strict=True):
        # The oracle and the optimised circuits are good to about 1e-5.
        assert_agrees((value, error + 1e-5), block)


def uccsd(problem, mapper, **options):
    shape = problem.num_spatial_orbitals, problem.num_particles
    return UCCSD(*shape, mapper, initial_state=HartreeFock(*shape, mapper), **options)


def exact_energy(ansatz, hamiltonian):
    """The noiseless energy as a function of the parameters."""
    plain, matrix = transpile(ansatz, basis_gates=["u", "cx"], optimization_level=1), hamiltonian.to_matrix()

    def energy(point):
        state = Statevector(plain.assign_parameters(point)).data
        return np.vdot(state, matrix @ state).real

    return energy


def ucc_optimum(ansatz, hamiltonian):
    """The best parameters of a UCC ansatz, from dense matrices."""
    start, matrix = Statevector(ansatz.initial_state).data, hamiltonian.to_matrix()
    spectra = [np.linalg.eigh(operator.to_matrix()) for operator in ansatz.operators] * ansatz.reps

    def energy_and_slopes(point):
        steps = list(zip(point, spectra, strict=True))
        state, moves = start, []
        for angle, (values, vectors) in steps:
            turned = np.exp(-1j * angle * values) * (state.conj() @ vectors).conj()
            state = vectors @ turned
            moves.append(-1j * values * turned)
        image = matrix @ state
        energy, slopes = np.vdot(state, image).real, []
        # H|state> goes back through the steps, and meets each step's derivative in that step's eigenbasis.
        for (angle, (values, vectors)), move in zip(steps[::-1], moves[::-1], strict=True):
            turned = (image.conj() @ vectors).conj()
            slopes.append(2 * np.vdot(turned, move).real)
            image = vectors @ (np.exp(1j * angle * values) * turned)
        return energy, slopes[::-1]

    return minimize(energy_and_slopes, np.zeros(len(spectra)), method="BFGS", jac=True, tol=1e-9).x


def stay(fun, x0, jac=None, bounds=None):
    """An optimiser that evaluates its starting point and stops."""
    result = OptimizerResult()
    result.x, result.fun, result.nfev = x0, fun(x0), 1
    return result


def converged_vqe(estimator, problem, mapper, reps=1, **options):
    ansatz = uccsd(problem, mapper, reps=reps)
    point = ucc_optimum(ansatz, mapper.map(problem.hamiltonian.second_q_op()))
    return VQE(estimator, ansatz, stay, initial_point=point, **options)
