"""The molecules of Hadfield et al. (arXiv:2006.15788), and some harder cases, with exact ground states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from pyscf import fci
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper

# Geometries in Å, and bases.
MOLECULES = {
    "H2/STO-3G": ("H 0 0 0; H 0 0 0.735", "sto3g"),
    "H2": ("H 0 0 0; H 0 0 0.7462", "631g"),
    "LiH": ("Li 0 0 0; H 0 0 1.548", "sto3g"),
    "BeH2": ("Be 0 0 0; H 0 0 1.3038; H 0 0 -1.3038", "sto3g"),
    "H2O": ("O 0 0 0.137; H 0 0.769 -0.546; H 0 -0.769 -0.546", "sto3g"),
    "NH3": ("N 0 0 0.149; H 0 0.947 -0.349; H 0.820 -0.474 -0.349; H -0.820 -0.474 -0.349", "sto3g"),
    "H4 stretched": ("; ".join(f"H 0 0 {1.9 * i}" for i in range(4)), "sto3g"),
    "LiH stretched": ("Li 0 0 0; H 0 0 3.2", "sto3g"),
    "H6": ("; ".join(f"H 0 0 {1.3 * i}" for i in range(6)), "sto3g"),
    "HF": ("F 0 0 0; H 0 0 0.917", "sto3g"),
    "H2O stretched": ("O 0 0 0; H 0 1.42 1.1; H 0 -1.42 1.1", "sto3g"),
    "H8": ("; ".join(f"H 0 0 {i}" for i in range(8)), "sto3g"),
    "CH4": ("C 0 0 0; H .629 .629 .629; H -.629 -.629 .629; H -.629 .629 -.629; H .629 -.629 -.629", "sto3g"),
    "N2": ("N 0 0 0; N 0 0 1.1", "sto3g"),
}
PAPER_MOLECULES = ("H2", "LiH", "BeH2", "H2O", "NH3")


@dataclass(frozen=True)
class Molecule:
    """qiskit-nature's problem, with its Jordan-Wigner Hamiltonian, electronic energy and ground state."""

    problem: Any
    hamiltonian: SparsePauliOp
    energy: float
    state: np.ndarray


@cache
def molecule(name: str) -> Molecule:
    """One of `MOLECULES`, solved by PySCF's FCI in restricted Hartree-Fock orbitals."""
    atom, basis = MOLECULES[name]
    problem = PySCFDriver(atom=atom, basis=basis).run()
    integrals, size = problem.hamiltonian.electronic_integrals.alpha, problem.num_spatial_orbitals
    one_body, two_body = np.asarray(integrals["+-"]), np.asarray(integrals["++--"])
    energy, vector = fci.direct_spin1.kernel(one_body, two_body, size, problem.num_particles, tol=1e-13)
    alpha, beta = (fci.cistring.make_strings(range(size), count) for count in problem.num_particles)
    state = np.zeros(4**size, dtype=complex)
    state[alpha[:, None] | beta << size] = vector
    return Molecule(problem, JordanWignerMapper().map(problem.hamiltonian.second_q_op()), energy, state)


def preparation(state: np.ndarray) -> QuantumCircuit:
    """A circuit that prepares a state vector."""
    circuit = QuantumCircuit(len(state).bit_length() - 1)
    circuit.initialize(state)
    return circuit
