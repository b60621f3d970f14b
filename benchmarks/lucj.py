"""One LUCJ layer from ffsim, as IBM's tutorials build it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import ffsim
import numpy as np
from pyscf import cc, fci, gto, scf
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.optimize import minimize

from qiskit_fermionic_shadows import parametrize
from qiskit_fermionic_shadows.vqe.pauli_form import pauli_form
from qiskit_fermionic_shadows.vqe.subspace import MOST_STATES, Subspace

from .ansatzes import chain


def _water(bond: float) -> str:
    return f"O 0 0 0; H 0 {0.791 * bond} {0.612 * bond}; H 0 {-0.791 * bond} {0.612 * bond}"


# Geometries in Å, bases, and the active orbitals.
MOLECULES = {
    "H2 6-31G, 0.75 Å": (chain(2, 0.75), "631g", range(4)),
    "H2 6-31G, 1.5 Å": (chain(2, 1.5), "631g", range(4)),
    "H4, 0.9 Å": (chain(4, 0.9), "sto3g", range(4)),
    "H4, 1.4 Å": (chain(4, 1.4), "sto3g", range(4)),
    "H4, 2.0 Å": (chain(4, 2.0), "sto3g", range(4)),
    "H4, nearly square": ("H 0 0 0; H 0 0 1.2; H 0 1.25 0; H 0 1.25 1.2", "sto3g", range(4)),
    "LiH, 1.6 Å": ("Li 0 0 0; H 0 0 1.6", "sto3g", range(1, 6)),
    "LiH, 2.6 Å": ("Li 0 0 0; H 0 0 2.6", "sto3g", range(1, 6)),
    "BeH2, 1.3 Å": ("Be 0 0 0; H 0 0 1.3; H 0 0 -1.3", "sto3g", range(1, 7)),
    "BeH2, 2.0 Å": ("Be 0 0 0; H 0 0 2; H 0 0 -2", "sto3g", range(1, 7)),
    "H2O, 0.96 Å": (_water(0.96), "sto3g", range(1, 7)),
    "H2O, 1.4 Å": (_water(1.4), "sto3g", range(1, 7)),
    "H6, 0.9 Å": (chain(6, 0.9), "sto3g", range(6)),
    "H6, 1.4 Å": (chain(6, 1.4), "sto3g", range(6)),
    "N2, 1.1 Å": ("N 0 0 0; N 0 0 1.1", "sto3g", range(4, 10)),
    "N2, 1.6 Å": ("N 0 0 0; N 0 0 1.6", "sto3g", range(4, 10)),
    "H2O, 14 qubits": (_water(0.96), "sto3g", range(7)),
    "BeH2, 14 qubits": ("Be 0 0 0; H 0 0 1.3; H 0 0 -1.3", "sto3g", range(7)),
    "N2, 16 qubits": ("N 0 0 0; N 0 0 1.1", "sto3g", range(2, 10)),
}


@dataclass(frozen=True, eq=False)
class Layer:
    """The ``circuit`` of ffsim's ``operator``, the molecule's ``data``, and its energies by two methods."""

    circuit: QuantumCircuit
    operator: ffsim.UCJOpSpinBalanced
    data: ffsim.MolecularData
    ccsd: float
    exact: float

    @cached_property
    def hamiltonian(self) -> SparsePauliOp:
        mapped = ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(self.data.hamiltonian), self.data.norb)
        return SparsePauliOp(mapped.paulis, mapped.coeffs.real).simplify(1e-10)

    @cached_property
    def optimised(self) -> QuantumCircuit:
        """The circuit at the minimum that exact gradients lead to. Past 12 qubits it is left as it is."""
        if self.circuit.num_qubits > 12:
            return self.circuit
        ansatz, start = parametrize(self.circuit)
        form = pauli_form(ansatz, self.hamiltonian)
        subspace = Subspace.of(form, start, np.ones(len(start), dtype=bool), MOST_STATES)

        def energy_and_slopes(point):
            return tuple(part[0] for part in subspace.slopes(point[None]))

        # The start is often a saddle, by the molecule's symmetry.
        start = start + np.random.default_rng(0).normal(scale=0.01, size=len(start))
        best = minimize(energy_and_slopes, start, jac=True, method="BFGS", options={"maxiter": 150})
        return ansatz.assign_parameters(best.x)


def _pairs(size: int) -> tuple[list, list]:
    return [(p, p + 1) for p in range(size - 1)], [(p, p) for p in range(size)]


@cache
def layer(name: str) -> Layer:
    """It has interactions between neighbours and within an orbital, and a last orbital rotation."""
    atom, basis, active = MOLECULES[name]
    field = scf.RHF(gto.M(atom=atom, basis=basis, symmetry=True, verbose=0)).run()
    data = ffsim.MolecularData.from_scf(field, active_space=active)
    solved = cc.CCSD(field, frozen=[p for p in range(field.mol.nao) if p not in active]).run()
    operator = ffsim.UCJOpSpinBalanced.from_t_amplitudes(
        solved.t2, t1=solved.t1, n_reps=1, interaction_pairs=_pairs(data.norb)
    )
    circuit = QuantumCircuit(2 * data.norb)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(data.norb, data.nelec), circuit.qubits)
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(operator), circuit.qubits)
    integrals = data.one_body_integrals, data.two_body_integrals
    exact = fci.direct_spin1.kernel(*integrals, data.norb, data.nelec, ecore=data.core_energy)[0]
    return Layer(circuit, operator, data, solved.e_tot, exact)
