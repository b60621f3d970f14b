"""Simulated devices whose noise is known, and circuits to run on them."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from scipy.linalg import null_space

from tests.oracles import ground_state

VERIFIED = ["readout", "parity", "particle-number"]


def noisy_simulator(readout=1.0, gate=0.0, perfect=()):
    """Each qubit has its own, lopsided readout errors, times ``readout``; ``gate`` depolarises every CX.

    ``perfect`` names further gates that the device runs, with no noise.
    """
    model = NoiseModel(basis_gates=["cx", "rz", "sx", "x", *perfect])
    for qubit in range(8 if readout else 0):
        zero, one = readout * (0.01 + 0.01 * qubit), readout * (0.09 - 0.01 * qubit)
        model.add_readout_error(ReadoutError([[1 - zero, zero], [one, 1 - one]]), [qubit])
    if gate:
        model.add_all_qubit_quantum_error(depolarizing_error(gate, 2), "cx")
    return AerSimulator(noise_model=model)


def hydrogen():
    """The three-CNOT circuit of H2's ground state, its Hamiltonian, and its energy."""
    hamiltonian, energy, state = ground_state("H2")
    circuit = QuantumCircuit(4)
    circuit.ry(2 * np.arctan2(state[0b1010].real, state[0b0101].real), 1)
    circuit.cx(1, 2)
    circuit.cx(1, 0)
    circuit.cx(2, 3)
    circuit.x([0, 2])
    return circuit, hamiltonian, energy


def determinant(num_modes, occupied):
    """A circuit with no two-qubit gate, so that all gate noise is the measurement's, and its state."""
    circuit = QuantumCircuit(num_modes)
    circuit.x(occupied)
    return circuit, np.eye(1, 2**num_modes, sum(1 << p for p in occupied), dtype=complex)[0]


def in_one_gate(state):
    """A circuit of any state that meets no noise on a simulator with ``perfect=["unitary"]``."""
    circuit = QuantumCircuit(len(state).bit_length() - 1)
    circuit.unitary(np.column_stack([state, null_space([state.conj()])]), circuit.qubits)
    return circuit
