"""What stands in for a perfect VQE or VQD, so that only the shadows are noisy."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import fci
from qiskit_algorithms import VQDResult
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver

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


def shadow_solver(orbitals: int, electrons: tuple[int, int], seed: Any, **options: Any) -> ShadowFCISolver:
    """One on exact states that declares the electrons, and has these options."""
    estimator = FermionicShadowEstimator(seed=seed, num_particles=electrons)
    eigensolver = ExactEigensolver(orbitals, electrons)
    return ShadowFCISolver(JordanWignerMapper(), eigensolver, estimator=estimator, **options)


def on_shadows(calculation: Any, seed: int, **options: Any) -> Any:
    """A CASCI or CASSCF with such a solver."""
    calculation.fcisolver = shadow_solver(calculation.ncas, tuple(calculation.nelecas), seed, **options)
    return calculation
