"""The instructions that Aer and IBM Runtime add to Qiskit's, in terms of Qiskit's own."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Operation, Qubit
from qiskit.circuit.library import Initialize
from qiskit.quantum_info import Clifford
from qiskit_aer.library.save_instructions.save_data import SaveData

from .._base.arrays import Array

# Aer's instructions that set the state.
_SETTERS = ("set_statevector", "set_density_matrix", "set_stabilizer", "set_matrix_product_state")
# A matrix product state is multiplied out, which takes 16 × 2ⁿ bytes.
_WIDEST_PRODUCT_STATE = 22
# Eigenvalues of a density matrix below this are rounding errors.
_LEAST_WEIGHT = 1e-13


def only_saves(step: CircuitInstruction) -> bool:
    """Whether a step is one of Aer's ``save_*``, which leave the state as it is.

    A file holds only their names, so they come back from it as plain instructions without a definition.
    """
    return step.name.startswith("save_") and (
        isinstance(step.operation, SaveData) or getattr(step.operation, "definition", None) is None
    )


def runtime_equivalent(operation: Operation) -> QuantumCircuit | None:
    """What one of Runtime's named measurements and resets, or its slow X, does. None for anything else."""
    name, shape = operation.name, (operation.num_qubits, operation.num_clbits)
    plain = QuantumCircuit(*shape)
    if shape == (1, 1) and name.startswith("measure_"):
        plain.measure(0, 0)
        if name.startswith("measure_reset"):
            plain.reset(0)
    elif shape == (1, 0) and name.startswith("reset_"):
        plain.reset(0)
    elif shape == (1, 0) and name == "xslow":
        plain.x(0)
    return plain if plain.data else None


def without_simulator_steps(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit without Aer's ``save_*``, and with a preparation for each ``set_*`` of a state.

    A mixed state is prepared as part of a pure one, on qubits that are added after the circuit's own.
    """
    if not any(name.startswith("save_") or name in _SETTERS for name in circuit.count_ops()):
        return circuit
    plain = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name == "set_stabilizer":
            plain.reset(step.qubits)
            plain.append(Clifford.from_dict(step.params[0]), step.qubits)
        elif step.name in _SETTERS:
            amplitudes = _amplitudes(step)
            added = [Qubit() for _ in range(len(amplitudes).bit_length() - 1 - len(step.qubits))]
            plain.add_bits(added)
            plain.append(Initialize(amplitudes, normalize=True), [*step.qubits, *added])
        elif not only_saves(step):
            plain.append(step, copy=False)
    return plain


def purified(density: Array) -> Array:
    """A state vector whose lowest qubits have this density matrix."""
    weights, vectors = np.linalg.eigh(density)
    kept = weights > _LEAST_WEIGHT
    state = np.zeros((1 << int(kept.sum() - 1).bit_length(), len(density)), dtype=complex)
    state[: kept.sum()] = (vectors[:, kept] * np.sqrt(weights[kept])).T
    return state.ravel()


def _amplitudes(step: CircuitInstruction) -> Array:
    state = step.params[0]
    if step.name == "set_statevector":
        return np.asarray(state)
    if step.name == "set_density_matrix":
        return purified(np.asarray(state))
    if len(step.qubits) > _WIDEST_PRODUCT_STATE:
        raise ValueError(
            f"set_matrix_product_state is served up to {_WIDEST_PRODUCT_STATE} qubits, and this one has "
            f"{len(step.qubits)}. Pass the gates that prepare the state."
        )
    # Aer gives each qubit a matrix for 0 and one for 1, and each bond between two its singular values.
    sites, bonds = state
    rows = np.ones((1, 1), dtype=complex)
    for matrices, bond in zip(sites, [*bonds, 1.0], strict=True):
        rows = np.concatenate([rows @ np.asarray(matrix) * np.ravel(bond) for matrix in matrices])
    return rows.ravel()
