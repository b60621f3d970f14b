"""Observables of every kind that rotated orbitals serve, and dense matrices of what a split measures."""

from functools import cache, reduce

import ffsim
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.algebra.terms import qubit_terms
from qiskit_fermionic_shadows.schemes.auto.rotations.problem import RotationProblem
from tests.oracles import annihilators, ground_state
from tests.schemes.operators import on_qubits, two_body


def hubbard(sites, repulsion):
    """With interleaved spins, at half filling."""
    model = FermiHubbardModel(LineLattice(sites).uniform_parameters(-1, -repulsion / 2), repulsion)
    return on_qubits(model.second_q_op())


def _molecule_like(alpha, beta):
    """One spin-free Hamiltonian of three orbitals, with each spin's orbitals rotated by its own matrix."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(5, 3, 3)) / 3
    a, b = (u.conj().T @ (factors + factors.transpose(0, 2, 1)) @ u for u in (alpha, beta))
    both = np.zeros((5, 6, 6), dtype=complex)
    both[:, :3, :3], both[:, 3:, 3:] = a, b
    one_body = [
        FermionicOp(
            {f"+_{p} -_{q}": m[p, q] for p, q in zip(*np.nonzero(m), strict=True)}, num_spin_orbitals=6
        )
        for m in both
    ]
    return on_qubits(3 * one_body[0] + reduce(FermionicOp.__add__, [f @ f for f in one_body[1:]]))


def _unitary(seed, real):
    return ffsim.random.random_orthogonal(3, seed=seed) if real else ffsim.random.random_unitary(3, seed=seed)


def heisenberg(sites):
    bonds = [(axis * 2, [q, q + 1], 1) for q in range(sites - 1) for axis in "XYZ"]
    return SparsePauliOp.from_sparse_list(bonds, sites)


# Each with the kind of rotations that it needs: their copies, groups, and whether they are real.
KINDS = {
    "restricted": (lambda: ground_state("H3")[0], (2, 1, True)),
    "unrestricted": (lambda: _molecule_like(_unitary(1, True), _unitary(2, True)), (1, 2, True)),
    "complex": (lambda: _molecule_like(_unitary(1, False), _unitary(1, False)), (2, 1, False)),
    "complex unrestricted": (lambda: on_qubits(two_body(6, 0)), (1, 2, False)),
    "interleaved": (lambda: hubbard(3, 2.0), (2, 1, True)),
    "spinless": (lambda: heisenberg(5), (1, 1, True)),
    "spin-mixing": (lambda: on_qubits(two_body(5, 1, keep_spins=False)), (1, 1, False)),
}


@cache
def observable(kind):
    operator = KINDS[kind][0]().simplify()
    return SparsePauliOp(operator.paulis, operator.coeffs.real)


def terms_of(*observables):
    n = observables[0].num_qubits
    return qubit_terms([SparseObservable(own) for own in observables], range(n), Encoding.jordan_wigner(n))


def problem_of(*observables):
    return RotationProblem.of(
        terms_of(*observables), System(Encoding.jordan_wigner(observables[0].num_qubits))
    )


def fragment_matrices(split, column=0):
    """Each fragment of a split of occupations, from the definition of `OrbitalRotations`."""
    n = split.lineup[0].table.shape[1] // 2
    rotations = [np.eye(n), *(table for settings in split.lineup[1:2] for table in settings.table)]
    lower = np.array([a.toarray() for a in annihilators(n)])
    for setting, rotation in enumerate(rotations):
        signs = [np.eye(2**n) - 2 * b.conj().T @ b for b in np.tensordot(rotation.conj().T, lower, 1)]
        entries = range(*split.offsets[setting : setting + 2])
        yield sum(
            split.weights[e, column]
            * reduce(np.matmul, [signs[j] for j in range(n) if split.masks[e, 0] >> j & 1])
            for e in entries
        )


def traceless(operator):
    matrix = operator.to_matrix()
    return matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))


def lowest(operator):
    values, vectors = np.linalg.eigh(operator.to_matrix())
    return values[0], vectors[:, 0].copy()


def lucj(orbitals, particles, seed, size=0.3):
    """One local layer in plain gates: a rotation, controlled phases, and a rotation."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(2 * orbitals)
    circuit.x([*range(particles[0]), *range(orbitals, orbitals + particles[1])])
    rotation = QuantumCircuit(2 * orbitals)
    rotation.append(
        ffsim.qiskit.OrbitalRotationJW(orbitals, ffsim.random.random_orthogonal(orbitals, seed=seed)),
        rotation.qubits,
    )
    rotation = rotation.decompose()
    circuit.compose(rotation.inverse(), inplace=True)
    for q in range(2 * orbitals - 1):
        circuit.cp(size * rng.normal(), q, q + 1)
    return circuit.compose(rotation)
