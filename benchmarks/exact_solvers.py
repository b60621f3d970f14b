"""What stands in for a perfect VQE or VQD, so that only the shadows are noisy."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import fci
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQDResult
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver, ShadowVQE

from .molecules import preparation


class ExactEigensolver:
    """The k lowest states with some electrons. Their circuits give a plan no hint of the state."""

    def __init__(self, orbitals: int, electrons: tuple[int, int]):
        strings = [fci.cistring.make_strings(range(orbitals), count) for count in electrons]
        self.sector, self.k = np.add.outer(strings[0], strings[1] << orbitals).ravel(), 1

    def compute_eigenvalues(self, operator: Any) -> VQDResult:
        matrix = operator.to_matrix(sparse=True)[self.sector][:, self.sector].toarray()
        values, vectors = np.linalg.eigh(matrix.real)
        states = np.zeros((self.k, 2**operator.num_qubits))
        states[:, self.sector] = vectors.T[: self.k]
        result = VQDResult()
        result.eigenvalues, result.optimal_points = values[: self.k], [[]] * self.k
        result.optimal_circuits = list(map(preparation, states))
        return result


class PerturbedEigensolver(ExactEigensolver):
    """Stands in for a VQD on shots: each coefficient of the operator gets a random error of 3 mHa."""

    def __init__(self, orbitals: int, electrons: tuple[int, int], seed: Any):
        super().__init__(orbitals, electrons)
        self._rng = np.random.default_rng(seed)

    def compute_eigenvalues(self, operator: Any) -> VQDResult:
        errors = self._rng.normal(scale=3e-3, size=len(operator))
        result = super().compute_eigenvalues(SparsePauliOp(operator.paulis, operator.coeffs + errors))
        result.eigenvalue_std = 3e-3
        return result


def shadow_solver(
    orbitals: int, electrons: tuple[int, int], seed: Any, search: str = "exact", **options: Any
) -> ShadowFCISolver:
    """One that declares the electrons, whose ``search`` is "exact", "perturbed" or "ShadowVQE"."""
    estimator, mapper = FermionicShadowEstimator(seed=seed, num_particles=electrons), JordanWignerMapper()
    if search == "ShadowVQE":
        start = HartreeFock(orbitals, electrons, mapper)
        eigensolver = ShadowVQE(estimator, UCCSD(orbitals, electrons, mapper, initial_state=start))
    elif search == "perturbed":
        eigensolver = PerturbedEigensolver(orbitals, electrons, seed)
    else:
        eigensolver = ExactEigensolver(orbitals, electrons)
    return ShadowFCISolver(mapper, eigensolver, estimator=estimator, **options)


def on_shadows(calculation: Any, seed: int, **options: Any) -> Any:
    """A CASCI or CASSCF with such a solver."""
    return shadow_solver(calculation.ncas, tuple(calculation.nelecas), seed, **options).attach(calculation)
