"""Merging the Gaussian gates that end an ansatz with the measurement.

Matchgates between neighbours rotate the Jordan-Wigner Majoranas of the qubits, whatever the mapper is:
U γ[μ] U† = Σ_ν R[ν, μ] γ[ν]. RZ(θ) on qubit q turns the plane (2q, 2q+1) by θ, and RXX on q and q+1 turns
(2q+1, 2q+2). Up to phases before the measurement, any R takes at most n(n−1) two-qubit gates.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression
from qiskit.quantum_info import Pauli

from .._base.arrays import Array, offsets_of
from .gates import CX, FSWAP, RXX, RZ, SDG, S, SettingCircuits, X
from .native import gates_of
from .routing import Gate

_MAJORANAS = np.array([Pauli(label).to_matrix() for label in ("IX", "IY", "XZ", "YZ")])
_PARITY = np.array([1, -1, -1, 1])
# An entry of a rotation below this is zero but for the rounding of some hundred gates.
_TOLERANCE = 1e-9


def split_gaussian_tail(circuit: QuantumCircuit) -> tuple[QuantumCircuit, QuantumCircuit] | None:
    """A flat circuit as a head, and the longest tail of matchgates. None if that has no two-qubit gate."""
    blocked: set[Any] = set()
    in_tail = []
    # A gate that is Gaussian at angles that nobody chose is so at all angles.
    rng = np.random.default_rng(0)
    for position in reversed(range(len(circuit.data))):
        step = circuit.data[position]
        if len(blocked) == circuit.num_qubits:
            break
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        matrix = step.matrix if step.is_standard_gate() or step.name == "unitary" else None
        if step.is_standard_gate() and step.is_parameterized():
            gate = step.operation.copy()
            gate.params = [_at_random(angle, rng) for angle in gate.params]
            matrix = gate.to_matrix()
        if blocked.isdisjoint(qubits) and matrix is not None and _rotation(matrix, qubits) is not None:
            in_tail.append(position)
        else:
            blocked.update(qubits)
    steps, chosen = list(circuit.data), set(in_tail)
    head, tail = (
        QuantumCircuit.from_instructions(
            [step for i, step in enumerate(steps) if (i in chosen) == wanted], qubits=circuit.qubits
        )
        for wanted in (False, True)
    )
    return (head, tail) if tail.num_nonlocal_gates() else None


def _at_random(angle: Any, rng: np.random.Generator) -> float:
    free = sorted(angle.parameters, key=str) if isinstance(angle, ParameterExpression) else []
    return float(angle.bind({parameter: rng.uniform(1, 2) for parameter in free}) if free else angle)


def _rotation(matrix: Array, qubits: list[int]) -> Array | None:
    """R on the Majoranas of these qubits, or None if the gate is no matchgate between neighbours."""
    if max(qubits) - min(qubits) != len(qubits) - 1 or len(qubits) > 2:
        return None
    if qubits[0] > qubits[-1]:
        matrix = matrix[[0, 2, 1, 3]][:, [0, 2, 1, 3]]
    size = len(matrix)
    majoranas, parity = _MAJORANAS[:size, :size, :size], _PARITY[:size]
    rotation: Array = np.einsum("nij,mji->nm", majoranas, matrix @ majoranas @ matrix.conj().T).real / size
    is_even = np.allclose(parity[:, None] * matrix * parity, matrix, rtol=0, atol=1e-12)
    return (
        rotation if is_even and np.allclose(rotation @ rotation.T, np.eye(size), rtol=0, atol=1e-13) else None
    )


def rotation_of(tail: QuantumCircuit) -> Array | None:
    """R of a circuit without parameters, or None unless all its gates are matchgates."""
    total = np.eye(2 * tail.num_qubits)
    for step in tail.data:
        qubits = [tail.find_bit(qubit).index for qubit in step.qubits]
        if (rotation := _rotation(step.matrix, qubits)) is None:
            return None
        rows = slice(2 * min(qubits), 2 * max(qubits) + 2)
        total[rows] = rotation @ total[rows]
    return total


def is_gaussian(measurements: SettingCircuits) -> bool:
    """Whether all gates are matchgates between neighbours."""
    codes, first, second = measurements.gates.T
    return bool(np.all(np.isin(codes, (S, SDG, RZ, RXX, FSWAP)) & (abs(first - second) <= 1)))


def two_qubit_gates(gates: list[Gate]) -> int:
    """How many native two-qubit gates these take on a line."""
    return sum((code >= CX) + (code == FSWAP) for code, *_ in gates)


def merged_gates(rotation: Array, gates: list[Gate]) -> list[Gate]:
    """Gates whose outcomes are those of ``rotation`` followed by ``gates``."""
    total = rotation.copy()
    for gate in gates:
        _apply(total, gate)
    # Gates that make the transpose block diagonal equal the whole, up to each qubit's phase and a flip.
    rest, merged = total.T.copy(), []
    n = len(total) // 2
    for column in range(n - 1):
        for q in range(n - 2, column - 1, -1):
            for gate in _clearing(rest[2 * q : 2 * q + 4, 2 * column : 2 * column + 2], q):
                merged.append(gate)
                _apply(rest, gate)
    flipped = [q for q in range(n) if np.linalg.det(rest[2 * q : 2 * q + 2, 2 * q : 2 * q + 2]) < 0]
    return merged + [(X, q, q, 0.0) for q in flipped]


def merged_circuits(rotation: Array, measurements: SettingCircuits) -> SettingCircuits:
    """SettingCircuits that begin with ``rotation``, and whose bits mean what they did."""
    merged = [merged_gates(rotation, gates_of(measurements, m)) for m in range(len(measurements))]
    table = np.array([gate for gates in merged for gate in gates]).reshape(-1, 4)
    offsets = offsets_of(np.array([len(gates) for gates in merged]))
    return replace(
        measurements, gates=table[:, :3].astype(np.int16), angles=table[:, 3].copy(), offsets=offsets
    )


def _apply(matrix: Array, gate: Gate) -> None:
    code, first, second, angle = gate
    low = 2 * min(first, second)
    if code == FSWAP:
        matrix[low : low + 4] = matrix[[low + 2, low + 3, low, low + 1]]
        return
    angle = angle if code == RZ else -np.pi / 2 if code == SDG else np.pi / 2
    rows = slice(low + (code == RXX), low + (code == RXX) + 2)
    matrix[rows] = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ matrix[rows]


def _clearing(block: Array, q: int) -> list[Gate]:
    """A matchgate on q and q + 1 that makes the lower half of this 4×2 block zero."""
    if abs(block[2:]).max() < _TOLERANCE:
        return []
    span, sizes, _ = np.linalg.svd(block, full_matrices=False)
    if sizes[1] < _TOLERANCE:
        # One direction is free to be one that stays where it is.
        span[:, 1] = [-span[1, 0], span[0, 0], 0, 0] if np.hypot(*span[:2, 0]) > _TOLERANCE else [1, 0, 0, 0]
        span[:, 1] /= np.linalg.norm(span[:, 1])
    # The cosine-sine decomposition: these two vectors are orthogonal on each qubit, and the second is lower.
    vectors = span @ np.linalg.svd(span[2:])[2][::-1].T
    gates: list[Gate] = []

    def add(code: int, side: int, angle: float = 0.0) -> None:
        gates.append((code, q + side, q + side + (code == RXX), float(angle)))
        _apply(vectors, (code, side, side + (code == RXX), angle))

    def aim(side: int, vector: int, place: int) -> None:
        """Turn a vector's part on one qubit to that qubit's first or second place."""
        x, y = vectors[2 * side : 2 * side + 2, vector]
        add(RZ, side, place * np.pi / 2 - np.arctan2(y, x))

    is_swap = np.hypot(*vectors[2:, 0]) < _TOLERANCE and np.hypot(*vectors[:2, 1]) < _TOLERANCE
    aim(0, 0, 0)
    aim(1, 1, 0 if is_swap else 1)
    add(RXX, 0)
    if not is_swap:
        aim(0, 0, 0)
        aim(1, 1, 0)
        add(RXX, 0)
    return gates
