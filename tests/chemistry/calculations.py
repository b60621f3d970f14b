"""PySCF's calculations with a solver on shadows, whose VQE is perfect."""

from functools import cache

import numpy as np
from pyscf import fci, gto, scf
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms import VQE, VQDResult, VQEResult
from qiskit_algorithms.optimizers import SLSQP
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver
from tests.oracles import assert_agrees, preparation

H2, LIH, H3 = "H 0 0 0; H 0 0 0.9", "Li 0 0 0; H 0 0 1.6", "H 0 0 0; H 0 0 0.9; H 0 0 2"


class Diagonaliser:
    """A perfect VQE: the lowest state with these electrons, of whatever operator it is given."""

    def __init__(self, orbitals, electrons):
        alpha, beta = (fci.cistring.make_strings(range(orbitals), count) for count in electrons)
        self.sector = np.add.outer(alpha, beta << orbitals).ravel()

    def lowest(self, operator, count):
        matrix = operator.to_matrix(sparse=True)[self.sector][:, self.sector].toarray()
        values, vectors = np.linalg.eigh(np.real_if_close(matrix))
        states = np.zeros((count, 2**operator.num_qubits), dtype=complex)
        states[:, self.sector] = vectors.T[:count]
        return values[:count], list(map(preparation, states))

    def compute_minimum_eigenvalue(self, operator):
        result = VQEResult()
        [result.eigenvalue], [result.optimal_circuit] = self.lowest(operator, 1)
        result.optimal_point = []
        return result


class Roots(Diagonaliser):
    """A perfect VQD."""

    k = 1
    compute_minimum_eigenvalue = property()

    def compute_eigenvalues(self, operator):
        values, circuits = self.lowest(operator, self.k)
        result = VQDResult()
        result.eigenvalues, result.optimal_circuits, result.optimal_points = values, circuits, [[]] * self.k
        return result


class Unreached:
    def compute_minimum_eigenvalue(self, operator):
        raise AssertionError("A refusal must come before the VQE's shots.")


@cache
def field(atom=H2, basis="sto-3g", method=scf.RHF, **options):
    return method(gto.M(atom=atom, basis=basis, verbose=0, **options)).run()


def solver(orbitals=2, electrons=(1, 1), vqe=None, seed=0, mapper=None, **options):
    estimator = FermionicShadowEstimator(seed=seed, num_particles=electrons, default_precision=1e-2)
    vqe = vqe or Diagonaliser(orbitals, electrons)
    return ShadowFCISolver(mapper or JordanWignerMapper(), vqe, estimator=estimator, **options)


def ours(calculation, attach=True, **options):
    shadows = solver(**{"orbitals": calculation.ncas, "electrons": calculation.nelecas, **options})
    return shadows.attach(calculation) if attach else calculation.set(fcisolver=shadows)


def with_roots(calculation, **options):
    return ours(calculation, vqe=Roots(calculation.ncas, calculation.nelecas), **options)


def assert_propagates(function, calculation, exact, largest):
    """The function of a calculation on shadows agrees with PySCF's own, and no error exceeds ``largest``."""
    found = calculation.fcisolver.propagate(lambda: function(calculation), resamples=8)
    # So few resamples can put an error at half its size, and PySCF's iterations leave about 1e-5.
    assert_agrees((found.value, 1.5 * found.std + 1e-5), function(exact))
    assert 0 < np.max(found.std) < largest
    return found


def assert_same_energy(calculation, exact):
    assert getattr(calculation, "converged", True)
    assert_agrees((calculation.e_tot, calculation.fcisolver.energy_std + 1e-6), exact.e_tot)


def two_electron_vqe(optimizer=None, general=True):
    """On the reduced parity mapping each spin is one qubit, and this reaches all real states or products."""
    angles, ansatz = ParameterVector("t", 3 if general else 2), QuantumCircuit(2)
    if general:
        ansatz.ry(angles[2], 0)
        ansatz.cx(0, 1)
    ansatz.ry(angles[0], 0)
    ansatz.ry(angles[1], 1)
    ansatz.x(0)
    vqe = VQE(
        StatevectorEstimator(), ansatz, optimizer or SLSQP(ftol=1e-10), initial_point=np.zeros(len(angles))
    )
    return {"vqe": vqe, "mapper": ParityMapper((1, 1))}
