"""Molecules with their exact ground states: those that chose the planner's constants, and others."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators.symmetric_two_body import S1Integrals
from qiskit_nature.second_q.problems import ElectronicStructureProblem

# Geometries in Å, and bases. The paper's are from Hadfield et al. (arXiv:2006.15788).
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

_CH2O = "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.59; H 0 -0.94 -0.59"
_C2H4 = "C 0 0 .667; C 0 0 -.667; H 0 .923 1.238; H 0 -.923 1.238; H 0 .923 -1.238; H 0 -.923 -1.238"
_O3 = "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667"
# These give the headline figures, so no constant may be chosen on them. Each has its geometry, its active
# orbitals in STO-3G, and its unpaired electrons. The name has the active electrons and orbitals.
HELD_OUT = {
    "C2H4 (2, 2)": (_C2H4, range(7, 9), 0),
    "CH2O (4, 3)": (_CH2O, range(6, 9), 0),
    "CH2O (4, 4)": (_CH2O, range(6, 10), 0),
    "C2H4 (4, 4)": (_C2H4, range(6, 10), 0),
    "HCN (4, 4)": ("H 0 0 -1.065; C 0 0 0; N 0 0 1.153", range(5, 9), 0),
    "O3 (6, 4)": (_O3, range(9, 13), 0),
    "C2H4 (6, 5)": (_C2H4, range(5, 10), 0),
    "CH2O (6, 6)": (_CH2O, range(5, 11), 0),
    "BH (6, 6)": ("B 0 0 0; H 0 0 1.232", range(6), 0),
    "O3 (8, 7)": (_O3, range(8, 15), 0),
    "CH2 triplet (8, 7)": ("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", range(7), 2),
    "C2H4 (8, 8)": (_C2H4, range(4, 12), 0),
}


@dataclass(frozen=True)
class Molecule:
    """qiskit-nature's problem, with its Jordan-Wigner Hamiltonian, electronic energy and ground state."""

    problem: Any
    hamiltonian: SparsePauliOp
    energy: float
    state: np.ndarray


def _active_space(atom: str, active: range, spin: int) -> ElectronicStructureProblem:
    field, size = scf.RHF(gto.M(atom=atom, spin=spin, verbose=0)).run(), len(active)
    space = mcscf.CASCI(field, size, field.mol.nelectron - 2 * active.start)
    integrals = space.get_h1eff()[0], S1Integrals(ao2mo.restore(1, space.get_h2eff(), size))
    problem = ElectronicStructureProblem(ElectronicEnergy.from_raw_integrals(*integrals))
    problem.num_particles, problem.num_spatial_orbitals = space.nelecas, size
    return problem


@cache
def molecule(name: str) -> Molecule:
    """One of `MOLECULES` or `HELD_OUT`, solved by PySCF's FCI in restricted Hartree-Fock orbitals."""
    if name in HELD_OUT:
        problem = _active_space(*HELD_OUT[name])
    else:
        problem = PySCFDriver(atom=MOLECULES[name][0], basis=MOLECULES[name][1]).run()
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
