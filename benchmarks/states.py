"""Circuits as users run them on a device, each with its Hamiltonian and its energy without noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import ffsim
import numpy as np
from pyscf import cc, gto, scf
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper
from scipy.optimize import minimize

from .molecules import HELD_OUT, molecule


def _chain(count: int, bond: float) -> str:
    return "; ".join(f"H 0 0 {bond * i}" for i in range(count))


# Geometries in Å, bases, and the active orbitals.
_MOLECULES = {
    "H2/STO-3G": (_chain(2, 0.735), "sto3g", range(2)),
    "H2": (_chain(2, 0.7462), "631g", range(4)),
    "H4": (_chain(4, 1.0), "sto3g", range(4)),
    "H4 stretched": (_chain(4, 1.9), "sto3g", range(4)),
    "H2O": ("O 0 0 0.137; H 0 0.769 -0.546; H 0 -0.769 -0.546", "sto3g", range(3, 7)),
    "LiH, 3 orbitals": ("Li 0 0 0; H 0 0 1.548", "sto3g", [1, 2, 5]),
    "LiH, 5 orbitals": ("Li 0 0 0; H 0 0 1.548", "sto3g", range(1, 6)),
    "H6": (_chain(6, 1.0), "sto3g", range(6)),
    "H8": (_chain(8, 1.0), "sto3g", range(8)),
    **{name: (atom, "sto3g", active) for name, (atom, active, spin) in HELD_OUT.items() if not spin},
}


@dataclass(frozen=True, eq=False)
class State:
    """A bound circuit under Jordan-Wigner, an observable, and the particle numbers if it has any."""

    name: str
    circuit: QuantumCircuit
    hamiltonian: SparsePauliOp
    num_particles: tuple[int, int] | None

    @property
    def energy(self) -> float:
        """The observable's mean without noise."""
        return float(Statevector(self.circuit.decompose()).expectation_value(self.hamiltonian).real)


@cache
def lucj(name: str, layers: int = 1) -> State:
    """LUCJ with interactions of neighbours and of an orbital's two spins, from CCSD and then optimised."""
    atom, basis, active = _MOLECULES[name]
    field = scf.RHF(gto.M(atom=atom, basis=basis, verbose=0)).run()
    data = ffsim.MolecularData.from_scf(field, active_space=active)
    amplitudes = cc.CCSD(field, frozen=[i for i in range(field.mol.nao) if i not in active]).run().t2
    size, numbers = data.norb, data.nelec
    pairs = [(p, p + 1) for p in range(size - 1)], [(p, p) for p in range(size)]
    start = ffsim.UCJOpSpinBalanced.from_t_amplitudes(amplitudes, n_reps=layers, interaction_pairs=pairs)
    matrix, determinant = (
        ffsim.linear_operator(data.hamiltonian, size, numbers),
        ffsim.hartree_fock_state(size, numbers),
    )

    def operator(x: np.ndarray) -> ffsim.UCJOpSpinBalanced:
        return ffsim.UCJOpSpinBalanced.from_parameters(x, norb=size, n_reps=layers, interaction_pairs=pairs)

    def energy(x: np.ndarray) -> float:
        state = ffsim.apply_unitary(determinant, operator(x), size, numbers)
        return float(np.vdot(state, matrix @ state).real)

    best = minimize(
        energy, start.to_parameters(interaction_pairs=pairs), method="L-BFGS-B", options={"maxfun": 500}
    )
    circuit = QuantumCircuit(2 * size)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(size, numbers), circuit.qubits)
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(operator(best.x)), circuit.qubits)
    hamiltonian = ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(data.hamiltonian), size)
    hamiltonian = SparsePauliOp(hamiltonian.paulis, hamiltonian.coeffs.real).simplify(1e-10)
    label = name if layers == 1 else f"{name}, {layers} layers"
    return State(
        label,
        ffsim.qiskit.PRE_INIT.run(circuit).decompose(["slater_jw", "orb_rot_jw", "diag_coulomb_jw"]),
        hamiltonian,
        numbers,
    )


def uccsd(name: str) -> State:
    """UCCSD of a `molecule`, at small random amplitudes."""
    case, mapper = molecule(name), JordanWignerMapper()
    size, numbers = case.problem.num_spatial_orbitals, case.problem.num_particles
    circuit = UCCSD(size, numbers, mapper, initial_state=HartreeFock(size, numbers, mapper))
    values = np.random.default_rng(0).normal(scale=0.1, size=circuit.num_parameters)
    return State(f"{name}, UCCSD", circuit.assign_parameters(values).decompose(), case.hamiltonian, numbers)


def hardware_efficient(name: str) -> State:
    """Random angles, far from any eigenstate and with no particle number, under a molecule's Hamiltonian."""
    hamiltonian = molecule(name).hamiltonian
    circuit = efficient_su2(hamiltonian.num_qubits, reps=4, entanglement="linear")
    values = np.random.default_rng(0).normal(scale=0.4, size=circuit.num_parameters)
    return State(f"{name}, random circuit", circuit.assign_parameters(values), hamiltonian, None)
