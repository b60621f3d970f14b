"""Parametrised circuits as users give them to a VQE, each with its Hamiltonian and its start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import ffsim
import numpy as np
from pyscf import cc, gto, scf
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, QubitMapper
from scipy.linalg import expm


@dataclass(frozen=True, eq=False)
class Case:
    """``num_particles`` is None where the circuit does not conserve them."""

    circuit: QuantumCircuit
    hamiltonian: SparsePauliOp
    start: np.ndarray
    mapper: QubitMapper | None = None
    num_particles: tuple[int, int] | None = None


def chain(atoms: int, bond: float) -> str:
    return "; ".join(f"H 0 0 {bond * i}" for i in range(atoms))


def uccsd(atom: str, spin: int = 0) -> Case:
    """From Hartree-Fock, in STO-3G."""
    molecule, mapper = PySCFDriver(atom=atom, spin=spin).run(), JordanWignerMapper()
    shape = molecule.num_spatial_orbitals, molecule.num_particles, mapper
    circuit, hamiltonian = (
        UCCSD(*shape, initial_state=HartreeFock(*shape)),
        molecule.hamiltonian.second_q_op(),
    )
    return Case(
        circuit, mapper.map(hamiltonian), np.zeros(circuit.num_parameters), mapper, molecule.num_particles
    )


def lucj(atom: str, basis: str = "sto3g", layers: int = 1, from_ccsd: bool = True) -> Case:
    """Orbital rotations around interactions of neighbours and of an orbital's two spins.

    Both spins share their angles. They start from CCSD's amplitudes, or at 0: that is Hartree-Fock, where the
    energy has neither slope nor curvature.
    """
    field = scf.RHF(gto.M(atom=atom, basis=basis, verbose=0)).run()
    data = ffsim.MolecularData.from_scf(field)
    size, start = data.norb, []
    pairs = [(p, p + 1) for p in range(size - 1)], [(p, p) for p in range(size)]
    guess = ffsim.UCJOpSpinBalanced.from_t_amplitudes(
        cc.CCSD(field).run().t2, n_reps=layers, interaction_pairs=pairs
    )
    circuit = QuantumCircuit(2 * size)
    circuit.x([spin * size + p for spin, filled in enumerate(data.nelec) for p in range(filled)])

    def angle(value: float) -> Parameter:
        start.append(value * from_ccsd)
        return Parameter(f"t{len(start):03}")

    def rotate(turns: list[tuple]) -> None:
        for theta, beta, i, j in turns:
            for first in (0, size):
                circuit.append(XXPlusYYGate(theta, beta), [first + i, first + j])

    for (same, opposite), rotation in zip(guess.diag_coulomb_mats, guess.orbital_rotations, strict=True):
        # A slight generic turn gives the decomposition all its gates, whatever the molecule's symmetry.
        generic = np.random.default_rng(0).normal(scale=0.02, size=(size, size))
        givens, _ = ffsim.linalg.givens_decomposition(rotation.conj().T @ expm(generic - generic.T))
        turns = [(angle(2 * np.arccos(c)), angle(np.angle(s) - np.pi / 2), i, j) for c, s, i, j in givens]
        rotate(turns)
        for p in range(size):
            circuit.cp(angle(opposite[p, p]), p, p + size)
        for p in range(size - 1):
            circuit.cp(angle(same[p, p + 1]), p, p + 1)
            circuit.cp(circuit.data[-1].params[0], p + size, p + size + 1)
        rotate([(-theta, *rest) for theta, *rest in reversed(turns)])
    hamiltonian = ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(data.hamiltonian), size)
    hamiltonian = SparsePauliOp(hamiltonian.paulis, hamiltonian.coeffs.real).simplify(1e-10)
    return Case(circuit, hamiltonian, np.array(start), None, data.nelec)


CASES: dict[str, Callable[[], Case]] = {
    "H4": lambda: uccsd(chain(4, 1.0)),
    "H4 stretched": lambda: uccsd(chain(4, 1.9)),
    "H3, open shell": lambda: uccsd(chain(3, 1.5), spin=1),
}
