"""Small circuits of the kinds that users run, at generic angles."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate, XXPlusYYGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap

BASES = {"cz": ["cz", "rz", "sx", "x"], "ecr": ["ecr", "rz", "sx", "x"], "u": ["cx", "u"]}


def lucj(orbitals=2, seed=0, strength=0.4):
    """A complex state with one particle of each spin: a rotation, interactions, and another rotation."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(2 * orbitals)
    circuit.x([0, orbitals])

    def rotate():
        for q in [q for q in range(2 * orbitals - 1) if q != orbitals - 1]:
            circuit.append(XXPlusYYGate(*rng.uniform(0.5, 2, 2)), [q, q + 1])

    rotate()
    for q in range(orbitals):
        circuit.cp(strength * rng.uniform(0.5, 1), q, q + orbitals)
    circuit.cp(strength * rng.uniform(0.5, 1), 0, 1)
    rotate()
    return circuit


def trotter(steps=2):
    """The Hubbard model on three sites, from evolution gates."""
    hops = [(pair, [q, q + 1], 0.5) for q in (0, 1, 3, 4) for pair in ("XX", "YY")]
    hamiltonian = SparsePauliOp.from_sparse_list([*hops, *(("ZZ", [q, q + 3], 0.5) for q in range(3))], 6)
    circuit = QuantumCircuit(6)
    circuit.x([0, 4])
    for _ in range(steps):
        circuit.append(PauliEvolutionGate(hamiltonian, 0.45), range(6))
    return circuit


def ucc(amplitude):
    """A double excitation of a determinant."""
    labels = ["XXXY", "XXYX", "XYXX", "YXXX", "YYYX", "YYXY", "YXYY", "XYYY"]
    generator = SparsePauliOp(labels, np.array([1, -1, 1, -1, -1, 1, -1, 1]) / 8)
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    circuit.append(PauliEvolutionGate(generator, amplitude), range(4))
    return circuit


def hardware_efficient(n=4, seed=0):
    """A state with no particle number."""
    circuit = efficient_su2(n, reps=2, entanglement="linear")
    return circuit.assign_parameters(np.random.default_rng(seed).uniform(-3, 3, circuit.num_parameters))


def compiled(circuit, basis="cz", level=2):
    """The circuit routed on a line, and the qubits on which its own end."""
    line = CouplingMap.from_line(circuit.num_qubits)
    result = transpile(
        circuit, basis_gates=BASES[basis], coupling_map=line, optimization_level=level, seed_transpiler=1
    )
    return result, result.layout.final_index_layout()
