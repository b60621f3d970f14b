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
from .gates import FSWAP, RXX, RZ, SDG, S, SettingCircuits, X

_MAJORANAS = np.array([Pauli(label).to_matrix() for label in ("IX", "IY", "XZ", "YZ")])
_PARITY = np.array([1, -1, -1, 1])
# An entry of a rotation below this is zero but for the rounding of some hundred gates.
_TOLERANCE = 1e-9
# R of an RXX.
_EXCHANGE = np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
# The gates of a general matchgate on the qubits 0 and 1. A swap takes only the first half.
_CLEARING = np.array([(RZ, 0, 0), (RZ, 1, 1), (RXX, 0, 1)] * 2)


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
    is_even = abs(parity[:, None] * matrix * parity - matrix).max() <= 1e-12
    return rotation if is_even and abs(rotation @ rotation.T - np.eye(size)).max() <= 1e-13 else None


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


def merged_circuits(rotation: Array, measurements: SettingCircuits) -> SettingCircuits:
    """Circuits whose outcomes are those of ``rotation`` followed by the measurements."""
    # Gates that make the transpose block diagonal equal the whole, up to each qubit's phase and a flip.
    rest, n = _after(rotation, measurements).mT.copy(), len(rotation) // 2
    steps = [(column, q) for column in range(n - 1) for q in range(n - 2, column - 1, -1)]
    angles = np.zeros((len(rest), len(steps), len(_CLEARING)))
    is_used = np.zeros(angles.shape, dtype=bool)
    for step, (column, q) in enumerate(steps):
        rows = rest[:, 2 * q : 2 * q + 4]
        blocks = rows[:, :, 2 * column : 2 * column + 2]
        if len(chosen := np.flatnonzero(abs(blocks[:, 2:]).max(axis=(1, 2)) >= _TOLERANCE)):
            matrices, angles[chosen, step], is_used[chosen, step] = _clearing(blocks[chosen])
            rows[chosen] = matrices @ rows[chosen]
    is_flipped = np.linalg.det(np.einsum("mqaqb->mqab", rest.reshape(-1, n, 2, n, 2))) < 0
    gates = np.concatenate(
        [*(_CLEARING + np.array([0, q, q]) for _, q in steps), [(X, q, q) for q in range(n)]]
    )
    owners, places = np.nonzero(np.hstack([is_used.reshape(len(rest), -1), is_flipped]))
    return replace(
        measurements,
        gates=gates[places].astype(np.int16),
        angles=np.pad(angles.reshape(len(rest), -1), ((0, 0), (0, n)))[owners, places],
        offsets=offsets_of(np.bincount(owners, minlength=len(rest))),
    )


def _after(rotation: Array, measurements: SettingCircuits) -> Array:
    """For each circuit, R of ``rotation`` followed by its gates."""
    codes, low = measurements.gates[:, 0], 2 * measurements.gates[:, 1:].min(axis=1).astype(np.intp)
    angles = np.select([codes == RZ, codes == SDG], [measurements.angles, -np.pi / 2], np.pi / 2)
    # Each gate mixes four rows. Those of the last qubit reach two more, which stay zero.
    matrices = np.where((codes == RXX)[:, None, None], _EXCHANGE, _turns(angles, 0 * angles))
    matrices[codes == FSWAP] = np.eye(4)[[2, 3, 0, 1]]
    totals = np.tile(np.pad(rotation, ((0, 2), (0, 0))), (len(measurements), 1, 1))
    rows, lengths = low[:, None] + np.arange(4), np.diff(measurements.offsets)
    for step in range(lengths.max(initial=0)):
        [chosen] = np.nonzero(lengths > step)
        gates = measurements.offsets[chosen] + step
        at = chosen[:, None], rows[gates]
        totals[at] = matrices[gates] @ totals[at]
    return totals[:, :-2]


def _turns(first: Array, second: Array) -> Array:
    """R of an RZ on each of two qubits."""
    angles, matrices = np.array([first, second]).T, np.zeros((len(first), 16))
    matrices[:, ::10] = matrices[:, 5::10] = np.cos(angles)
    matrices[:, 4::10], matrices[:, 1::10] = np.sin(angles), -np.sin(angles)
    return matrices.reshape(-1, 4, 4)


def _clearing(blocks: Array) -> tuple[Array, Array, Array]:
    """Matchgates that make the lower half of each 4×2 block zero.

    Returns their R, the angles of the gates of `_CLEARING`, and which of those they have.
    """
    spans, sizes, _ = np.linalg.svd(blocks, full_matrices=False)
    for m in np.flatnonzero(sizes[:, 1] < _TOLERANCE):
        # One direction is free to be one that stays where it is.
        x, y = spans[m, :2, 0]
        spans[m, :, 1] = (
            np.array([-y, x, 0, 0]) / size if (size := np.hypot(x, y)) > _TOLERANCE else [1, 0, 0, 0]
        )
    # The cosine-sine decomposition: these two vectors are orthogonal on each qubit, and the second is lower.
    vectors = spans @ np.linalg.svd(spans[:, 2:])[2][:, ::-1].mT
    is_swap = np.maximum(np.hypot(*vectors[:, 2:, 0].T), np.hypot(*vectors[:, :2, 1].T)) < _TOLERANCE
    angles, matrices = np.zeros((len(blocks), 2, 3)), []
    for half, aim in enumerate((np.pi / 2 * ~is_swap, 0)):
        # Each vector's part on its own qubit is turned to that qubit's first or second place.
        angles[:, half, 0] = -np.arctan2(vectors[:, 1, 0], vectors[:, 0, 0])
        angles[:, half, 1] = aim - np.arctan2(vectors[:, 3, 1], vectors[:, 2, 1])
        matrices.append(_EXCHANGE @ _turns(*angles[:, half, :2].T))
        vectors = matrices[-1] @ vectors
    whole = np.where(is_swap[:, None, None], matrices[0], matrices[1] @ matrices[0])
    return whole, angles.reshape(len(blocks), -1), ~is_swap[:, None] | (np.arange(len(_CLEARING)) < 3)
