"""Pauli transfer matrices of gates, and of the errors in Aer's noise models.

A state ρ is the real vector of Tr(Pρ) over the Pauli strings P, and a channel Λ is the real matrix of
Tr(P Λ(Q)) / 2ⁿ. Each qubit is a digit that counts I, X, Y, Z. As in Qiskit, the first qubit is the lowest.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, Pauli, SuperOp

from .._base.arrays import Array

#: The most qubits of one gate or error. Its matrix has 16ⁿ entries.
WIDEST_GATE = 3
#: The state 0, as a column.
ZERO = np.array([[1.0], [0.0], [0.0], [1.0]])
#: The trace, as a row.
TRACE = np.array([[1.0, 0.0, 0.0, 0.0]])
#: The probabilities of measuring 0 and 1, as rows.
MEASURE = np.array([[0.5, 0.0, 0.0, 0.5], [0.5, 0.0, 0.0, -0.5]])

#: The gates that `of_standard` knows by their names.
STANDARD_GATES = {
    name: gate for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
}


class NoTransferMatrixError(Exception):
    """What Aer does here is not known for certain, so Aer must do it."""


@cache
def pauli_labels(num_qubits: int) -> tuple[str, ...]:
    """The Pauli strings, in the order of a transfer matrix's rows."""
    return tuple(map("".join, product("IXYZ", repeat=num_qubits)))


@cache
def _paulis(num_qubits: int) -> Array:
    return np.array([Pauli(label).to_matrix() for label in pauli_labels(num_qubits)])


def of_kraus(operators: Array) -> Array:
    """The channel ρ → Σ K ρ K†, from its operators K along the first axis."""
    size = operators.shape[-1]
    paulis = _paulis(size.bit_length() - 1)
    images = (operators[:, None] @ paulis @ operators.conj().swapaxes(1, 2)[:, None]).sum(axis=0)
    return np.asarray((paulis.reshape(size**2, -1).conj() @ images.reshape(size**2, -1).T).real / size)


def kraus_of(matrix: Array) -> Array:
    """The operators of a channel along the first axis, the likeliest first: the inverse of `of_kraus`."""
    size = math.isqrt(len(matrix))
    paulis = _paulis(size.bit_length() - 1).reshape(size**2, -1)
    choi = (paulis.T @ matrix @ paulis.conj()).reshape([size] * 4).swapaxes(1, 2).reshape(size**2, -1) / size
    weights, vectors = np.linalg.eigh(choi)
    return np.asarray((vectors * np.sqrt(weights.clip(min=0))).T[::-1].reshape(-1, size, size))


def of_choi_state(density: Array) -> Array:
    """The one-qubit channel that, acting on qubit 0, takes (|00⟩ + |11⟩) / √2 to this density matrix."""
    return np.asarray(np.einsum("pdc,qab,acbd->pq", _paulis(1), _paulis(1), density.reshape(2, 2, 2, 2)).real)


def of_instruction(operation: Instruction) -> Array:
    """An instruction of a circuit, free of the noise that a model adds to it."""
    name, size = operation.name, operation.num_qubits
    if name in STANDARD_GATES or name == "reset":
        return of_standard(name, tuple(map(float, operation.params)))
    if size <= WIDEST_GATE and name in ("unitary", "pauli"):
        return of_kraus(Operator(operation).data[None])
    if size <= WIDEST_GATE and name in ("kraus", "quantum_channel"):
        columns = _paulis(size).swapaxes(1, 2).reshape(4**size, -1).T
        return np.asarray((columns.conj().T @ SuperOp(operation).data @ columns).real / 2**size)
    raise NoTransferMatrixError(name)


@lru_cache(maxsize=4096)
def of_standard(name: str, angles: tuple[float, ...]) -> Array:
    """A reset, or a gate of Qiskit's standard library."""
    if name == "reset":
        return np.asarray(ZERO @ TRACE)
    if name == "rz":
        cos, sin = np.cos(angles[0]), np.sin(angles[0])
        return np.array([[1, 0, 0, 0], [0, cos, -sin, 0], [0, sin, cos, 0], [0, 0, 0, 1]])
    if name not in STANDARD_GATES or not 1 <= STANDARD_GATES[name].num_qubits <= WIDEST_GATE:
        raise NoTransferMatrixError(name)
    gate = STANDARD_GATES[name].base_class(*angles) if angles else STANDARD_GATES[name]
    return of_kraus(gate.to_matrix()[None])


def of_error(error: Mapping[str, Any], num_qubits: int) -> Array:
    """A quantum error of ``NoiseModel.to_dict(serializable=True)``, which is a mixture of short circuits."""
    used = {q for steps in error["instructions"] for step in steps for q in step["qubits"]}
    if max(used, default=0) >= num_qubits:
        raise NoTransferMatrixError("an error that is wider than its gate")
    total = np.zeros((4**num_qubits, 4**num_qubits))
    known: dict[str, Array] = {}
    for probability, steps in zip(error["probabilities"], error["instructions"], strict=True):
        term = probability * np.eye(4**num_qubits)
        for step in steps:
            if (key := repr(step)) not in known:
                known[key] = _widened(_of_step(step), step["qubits"], num_qubits)
            term = known[key] @ term
        total += term
    return total


def _of_step(step: Mapping[str, Any]) -> Array:
    name, parameters = step["name"], step.get("params", ())
    if name in ("kraus", "unitary"):
        matrices = np.array(parameters, dtype=float)
        return of_kraus(matrices @ [1, 1j] if matrices.ndim == 4 else matrices)
    if name == "pauli":
        return _of_pauli(parameters[0])
    if not all(isinstance(angle, int | float) for angle in parameters):
        raise NoTransferMatrixError(name)
    return of_standard(name, tuple(parameters))


@cache
def _of_pauli(label: str) -> Array:
    return of_kraus(Pauli(label).to_matrix()[None])


def _widened(matrix: Array, qubits: Sequence[int], num_qubits: int) -> Array:
    """A channel on some qubits, as one on all."""
    order = [*(q for q in range(num_qubits) if q not in qubits), *reversed(qubits)]
    axes = [order.index(q) for q in reversed(range(num_qubits))]
    wide = np.kron(np.eye(4 ** (num_qubits - len(qubits))), matrix).reshape([4] * (2 * num_qubits))
    return wide.transpose(*axes, *(num_qubits + axis for axis in axes)).reshape(4**num_qubits, -1)


def twirled_error(error: Mapping[str, Any]) -> dict[str, Any]:
    """The Pauli error that is left of an error between random Pauli gates.

    Its transfer matrix is the diagonal of the error's own.
    """
    size = 2 if any(any(step["qubits"]) for steps in error["instructions"] for step in steps) else 1
    labels, qubits = pauli_labels(size), list(range(size))
    signs = np.array([np.diag(_of_pauli(label)) for label in labels])
    probabilities = np.clip(signs @ np.diag(of_error(error, size)) / 4**size, 0, None)
    return {
        **error,
        "instructions": [[{"name": "pauli", "params": [p], "qubits": qubits}] for p in labels],
        "probabilities": (probabilities / probabilities.sum()).tolist(),
    }
