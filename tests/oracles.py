"""The definitions in dense matrices, and states and molecules to test on. Nothing here uses the package."""

from functools import cache, partial, reduce
from itertools import combinations

import numpy as np
from qiskit import QuantumCircuit
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from scipy.sparse import csr_array, identity, kron
from scipy.sparse.linalg import eigsh

GEOMETRIES = {
    "H2": ("H 0 0 0; H 0 0 0.735", "sto3g", 0),
    "H2/6-31G": ("H 0 0 0; H 0 0 0.7462", "631g", 0),
    "H3": ("H 0 0 0; H 0 0 0.9; H 0 0 2.0", "sto3g", 1),
    "H4": ("H 0 0 0; H 0 0 1.0; H 0 0 2.1; H 0 0 3.1", "sto3g", 0),
    "LiH": ("Li 0 0 0; H 0 0 1.548", "sto3g", 0),
}


@cache
def annihilators(num_modes):
    """Sparse a_p in the occupation basis, where bit p of an index is n_p."""
    lower, sign = csr_array([[0, 1], [0, 0]]), csr_array([[1, 0], [0, -1]])
    product = partial(kron, format="csr")
    return [
        csr_array(reduce(product, [identity(2 ** (num_modes - p - 1)), lower, *[sign] * p]), dtype=complex)
        for p in range(num_modes)
    ]


@cache
def majoranas(num_modes):
    return [g.toarray() for a in annihilators(num_modes) for g in (a + a.T, -1j * (a - a.T))]


def majorana_product(indices, num_modes):
    """Γ = (−i)^(d(d−1)/2) γ…γ, with the factors in the order given."""
    degree = len(indices)
    factors = [majoranas(num_modes)[i] for i in indices]
    return (-1j) ** (degree * (degree - 1) // 2) * reduce(np.matmul, factors, np.eye(2**num_modes))


def exact_rdm(state, order, packed=False):
    """⟨a†_p1 … a†_pk a_qk … a_q1⟩ of a state in the occupation basis."""
    n = len(state).bit_length() - 1
    tuples = list(combinations(range(n), order) if packed else np.ndindex((n,) * order))
    lowered = np.array([reduce(lambda v, p: annihilators(n)[p] @ v, modes, state) for modes in tuples])
    matrix = lowered.conj() @ lowered.T
    return matrix if packed else matrix.reshape((n,) * (2 * order))


def random_state(num_modes, seed, num_particles=None, real=False):
    """A random state in the occupation basis; ``num_particles`` is (alpha, beta) or one total."""
    rng = np.random.default_rng(seed)
    state = rng.normal(size=2**num_modes) + (0 if real else 1j) * rng.normal(size=2**num_modes)
    if num_particles is not None:
        state = state * in_sector(num_modes, num_particles)
    return state.astype(complex) / np.linalg.norm(state)


def in_sector(num_modes, num_particles):
    """Whether each occupation basis state has these particle numbers."""
    occupations = (np.arange(2**num_modes)[:, None] >> np.arange(num_modes)) & 1
    counts = np.atleast_1d(num_particles)
    return (occupations.reshape(2**num_modes, len(counts), -1).sum(axis=2) == counts).all(axis=1)


def encoded(state, mapper):
    """An occupation-basis state on the mapper's qubits, by qiskit-nature's own mapping of operators.

    Under a mapper that removes qubits, the state must lie in the mapper's symmetry sector.
    """
    if mapper is None:
        return state
    n = len(state).bit_length() - 1

    def mapped(label):
        return mapper.map(FermionicOp({label: 1}, num_spin_orbitals=n)).to_matrix(sparse=True)

    def occupied(index):
        return [p for p in range(n) if index >> p & 1]

    start = int(np.argmax(np.abs(state)))
    mismatch = sum(mapped(f"-_{p} +_{p}" if start >> p & 1 else f"+_{p} -_{p}").diagonal() for p in range(n))
    reference = (np.abs(mismatch) < 1e-9).astype(complex)
    result = state[start] * reference
    for index in np.flatnonzero(state):
        if index != start:
            gained, lost = occupied(index & ~start), occupied(start & ~index)
            plain = np.eye(1, len(state), start)[0]
            for operator in [annihilators(n)[p] for p in lost] + [annihilators(n)[p].T for p in gained]:
                plain = operator @ plain
            label = " ".join([f"+_{p}" for p in gained[::-1]] + [f"-_{p}" for p in lost[::-1]])
            result = result + state[index] / plain[index] * (mapped(label) @ reference)
    return result


def preparation(state, mapper=None):
    """A circuit that prepares an occupation-basis state under a mapper."""
    vector = encoded(state, mapper)
    circuit = QuantumCircuit(len(vector).bit_length() - 1)
    circuit.initialize(vector)
    return circuit


@cache
def molecule(name):
    """qiskit-nature's problem. It is shared between tests, which must not change it."""
    atom, basis, spin = GEOMETRIES[name]
    return PySCFDriver(atom=atom, basis=basis, spin=spin).run()


@cache
def ground_state(name):
    """The Jordan-Wigner Hamiltonian, the electronic energy, and the ground state in the occupation basis."""
    problem = molecule(name)
    hamiltonian = JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    sector = np.flatnonzero(in_sector(problem.num_spin_orbitals, problem.num_particles))
    block = hamiltonian.to_matrix(sparse=True)[sector][:, sector].real
    [energy], vectors = eigsh(block, k=1, which="SA", v0=np.linspace(1, 2, len(sector)))
    state = np.zeros(2**problem.num_spin_orbitals, dtype=complex)
    state[sector] = vectors[:, 0]
    return hamiltonian, energy, state


def assert_agrees(estimate, exact, spread=None):
    """No value is 6 standard errors off, and an error of zero means an exact value.

    With ``spread=(low, high)``, the root mean square of (value − exact) / std must lie in that range too.
    """
    value, std = (np.asarray(part) for part in estimate)
    assert np.all(np.isfinite(std)), "an infinite error would agree with anything"
    errors = np.abs(value - exact)
    assert np.all(errors <= 6 * std + 1e-9), f"largest z is {np.max(errors / (std + 1e-12)):.1f}"
    if spread is not None:
        rms = np.sqrt(np.mean((errors[std > 1e-9] / std[std > 1e-9]) ** 2))
        assert spread[0] < rms < spread[1], f"the errors are {rms:.2f} times what was reported"
