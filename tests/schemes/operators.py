"""Operators, and the names of the schemes, for the tests that compare them all."""

from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows.schemes.paper.cover import CoverScheme

FOR_RDMS = {
    "fgu": "fgu",
    "nc": "nc",
    "cover": CoverScheme(r=3),
    "cover over nc": CoverScheme(r=3, ensemble="nc"),
    "clique-cover": "clique-cover",
    "swap-network": "swap-network",
    "sorted-insertion": "sorted-insertion",
    "naive": "naive",
    "pauli-shadow": "pauli-shadow",
}
FOR_OBSERVABLES = {**FOR_RDMS, "lbcs": "lbcs", "basis-rotation": "basis-rotation"}


def two_body(num_modes, seed, keep_spins=True, density=1.0):
    """A random complex Hermitian operator that conserves the particles, by default those of each spin."""
    rng = np.random.default_rng(seed)
    spin = 2 * np.arange(num_modes) // num_modes * keep_spins
    labels = [f"+_{p} -_{q}" for p, q in product(range(num_modes), repeat=2) if spin[p] == spin[q]]
    labels += [
        f"+_{p} +_{q} -_{r} -_{s}"
        for p, q, r, s in product(range(num_modes), repeat=4)
        if p < q and r < s and spin[p] + spin[q] == spin[r] + spin[s] and rng.random() < density
    ]
    values = (rng.normal(size=len(labels)) + 1j * rng.normal(size=len(labels))) / np.sqrt(len(labels))
    operator = FermionicOp(dict(zip(labels, values, strict=True)), num_spin_orbitals=num_modes)
    return operator + operator.adjoint()


def on_qubits(operator, mapper=None):
    return (mapper or JordanWignerMapper()).map(operator)


def mean(operator, vector):
    return np.vdot(vector, operator.to_matrix(sparse=True) @ vector).real


def initialized(vector):
    circuit = QuantumCircuit(len(vector).bit_length() - 1)
    circuit.initialize(vector)
    return circuit
