"""Parametrised circuits as users give them to a VQE, each with its Hamiltonian and its start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import count

import ffsim
import numpy as np
from pyscf import cc, gto, scf
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import XXPlusYYGate, efficient_su2, real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper, QubitMapper
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer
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


@cache
def problem(atom: str, basis: str = "sto3g", spin: int = 0, active: tuple[int, ...] | None = None):
    """qiskit-nature's problem. ``active`` lists the orbitals of an active space with two electrons."""
    whole = PySCFDriver(atom=atom, basis=basis, spin=spin).run()
    if active is None:
        return whole
    return ActiveSpaceTransformer(2, len(active), active_orbitals=list(active)).transform(whole)


def _case(molecule, circuit: QuantumCircuit, mapper: QubitMapper, conserves: bool, spread: float = 0) -> Case:
    start = np.random.default_rng(0).normal(scale=spread, size=circuit.num_parameters) + 0.0
    hamiltonian = mapper.map(molecule.hamiltonian.second_q_op())
    return Case(circuit, hamiltonian, start, mapper, molecule.num_particles if conserves else None)


def uccsd(molecule, reps: int = 1) -> Case:
    """From Hartree-Fock. With several ``reps``, parameters are redundant there."""
    mapper = JordanWignerMapper()
    shape = molecule.num_spatial_orbitals, molecule.num_particles, mapper
    return _case(molecule, UCCSD(*shape, reps=reps, initial_state=HartreeFock(*shape)), mapper, True)


def paired(molecule) -> Case:
    """Electrons that move in pairs, and then a rotation of the orbitals. At 0 it is Hartree-Fock."""
    size, filled = molecule.num_spatial_orbitals, molecule.num_alpha
    circuit, angles = QuantumCircuit(2 * size), (Parameter(f"t{i:03}") for i in count())
    circuit.x(range(filled))
    for first in reversed(range(filled)):
        for p in range(first, first + size - filled):
            circuit.append(XXPlusYYGate(next(angles), np.pi / 2), [p, p + 1])
    circuit.cx(range(size), range(size, 2 * size))
    for layer in range(size):
        for p, angle in zip(range(layer % 2, size - 1, 2), angles, strict=False):
            for first in (0, size):
                circuit.append(XXPlusYYGate(angle, np.pi / 2), [first + p, first + p + 1])
    return _case(molecule, circuit, JordanWignerMapper(), True)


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


def hardware_efficient(molecule, kind: Callable = real_amplitudes, reps: int = 3, spread: float = 0) -> Case:
    """Layers of rotations and CX gates, under the parity mapping. At 0 it is Hartree-Fock."""
    mapper = ParityMapper(molecule.num_particles)
    reference = HartreeFock(molecule.num_spatial_orbitals, molecule.num_particles, mapper)
    circuit = kind(reference.num_qubits, reps=reps, entanglement="linear").compose(reference)
    return _case(molecule, circuit, mapper, False, spread)


LIH = "Li 0 0 0; H 0 0 1.548"
CASES: dict[str, Callable[[], Case]] = {
    "H4": lambda: uccsd(problem(chain(4, 1.0))),
    "H2": lambda: uccsd(problem(chain(2, 0.7462), "631g")),
    "LiH": lambda: uccsd(problem(LIH)),
    "H4 stretched": lambda: uccsd(problem(chain(4, 1.9))),
    "LUCJ": lambda: lucj(chain(2, 0.7462), "631g"),
    "Hardware-efficient": lambda: hardware_efficient(problem(LIH, active=(1, 2, 5))),
    "H3, open shell": lambda: uccsd(problem(chain(3, 1.5), spin=1)),
    "H4 at 3 Å": lambda: uccsd(problem(chain(4, 3.0))),
    "H4, UCCSD twice": lambda: uccsd(problem(chain(4, 1.0)), reps=2),
    "LUCJ from 0": lambda: lucj(chain(2, 0.7462), "631g", from_ccsd=False),
    "LUCJ, H4": lambda: lucj(chain(4, 1.0)),
    "LUCJ, H4, 2 layers": lambda: lucj(chain(4, 1.9), layers=2),
    "SU(2) from 0": lambda: hardware_efficient(problem(chain(2, 1.5)), efficient_su2, 2),
    "SU(2) at random": lambda: hardware_efficient(problem(LIH, active=(1, 2, 5)), efficient_su2, 2, 1.0),
}
ON_DEVICE: dict[str, Callable[[], Case]] = {
    "LiH, 6 qubits, paired UCC": lambda: paired(problem(LIH, active=(1, 2, 5))),
    "H2 6-31G, 8 qubits, paired UCC": lambda: paired(problem(chain(2, 0.7462), "631g")),
    "LiH, 6 qubits, UCCSD": lambda: uccsd(problem(LIH, active=(1, 2, 5))),
}
