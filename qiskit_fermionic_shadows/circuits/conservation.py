"""Proving from its gates that a circuit prepares a state of definite particle numbers.

The number operator N is taken backwards through the circuit U as a sum of Pauli strings, and the proof is
that U† N U |0⟩ is a multiple of |0⟩. The sum stays short if N is restored every few gates, as after each
excitation of a UCC ansatz, transpiled or not. If it grows long, nothing is proved. No state is computed.
The mean of any other sum that stays short is found in the same way.
"""

from __future__ import annotations

from collections import defaultdict
from math import cos, sin

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import TranspilerError

from .._base.arrays import Array
from ..algebra import majorana
from ..algebra.encoding import Encoding
from .ansatz import Ansatz

_AMPLITUDES = ("initialize", "state_preparation")
_MAX_STRINGS = 5000
# The proof is given up when the sum has had this many strings a gate on average, or this many in all if more.
_STRINGS_PER_GATE, _LEAST_EFFORT = 400, 2_000_000
# Means are given up after this many strings in all, which take a few seconds.
_EFFORT_OF_MEANS = 10_000_000
_ROUNDING, _TOLERANCE = 1e-11, 1e-6

# The coefficient of X^x Z^z for each pair of bit masks (x, z).
PauliSum = dict[tuple[int, int], complex]
Gate = tuple[str, list[int], float]


def conserved_numbers(ansatz: Ansatz, encoding: Encoding, spins: bool) -> tuple[int, ...] | None:
    """The state's ``(alpha, beta)`` if ``spins`` and both are proved, or else ``(total,)``, or None.

    The circuit's parameters are bound. Alpha is the first half of the modes.
    """
    gates, n = _elementary_gates(ansatz.circuit), encoding.num_modes
    if gates is None:
        return None
    if spins and n % 2 == 0:
        # The eigenvalues of N_α + base · N_β tell both numbers.
        base = n // 2 + 1
        both = _eigenvalue(_number_operator(np.repeat([1, base], n // 2), ansatz, encoding), gates)
        if both is not None:
            return both % base, both // base
    total = _eigenvalue(_number_operator(np.ones(n), ansatz, encoding), gates)
    return None if total is None else (total,)


def propagated_means(circuit: QuantumCircuit, x: Array, z: Array, sums: Array) -> list[float]:
    """The means of sums of Pauli strings on the circuit's first qubits, up to the first that grows too long.

    ``x`` and ``z`` have a row of bits for each string, and ``sums`` a row of coefficients for each sum.
    """
    gates, means = _elementary_gates(circuit), list[float]()
    flips, signs = ([sum(1 << q for q in np.flatnonzero(row).tolist()) for row in bits] for bits in (x, z))
    for row in sums if gates is not None else ():
        operator = {
            (flips[t], signs[t]): complex(row[t]) * 1j ** (flips[t] & signs[t]).bit_count()
            for t in np.flatnonzero(row)
        }
        if (start := _taken_back(operator, gates or [], _EFFORT_OF_MEANS // len(sums))) is None:
            break
        means.append(sum(coefficient.real for (flipped, _), coefficient in start.items() if not flipped))
    return means


def _elementary_gates(circuit: QuantumCircuit) -> list[Gate] | None:
    """The circuit as CX, H and RZ, or None if not unitary. Evolution gates are Trotterised."""
    # A wide vector of amplitudes takes minutes to turn into gates, and those would prove nothing.
    if any(step.name in _AMPLITUDES and len(step.qubits) > 6 for step in circuit.data):
        return None
    try:
        plain = transpile(circuit, basis_gates=["cx", "h", "rz"], optimization_level=0)
    except TranspilerError:
        return None
    gates: list[Gate] = []
    touched: set[int] = set()
    for step in plain.data:
        qubits = [plain.find_bit(qubit).index for qubit in step.qubits]
        if step.name in ("cx", "h", "rz"):
            gates.append((step.name, [1 << q for q in qubits], float(step.params[0]) if step.params else 0.0))
            touched.update(qubits)
        elif step.name not in ("barrier", "delay") and (step.name != "reset" or qubits[0] in touched):
            return None
    return gates


def _number_operator(weights: Array, ansatz: Ansatz, encoding: Encoding) -> PauliSum:
    """Σ weights[p] n_p on the circuit's qubits."""
    operator: PauliSum = defaultdict(complex, {(0, 0): complex(weights.sum() / 2)})
    strings = zip(weights, *encoding.to_paulis(majorana.occupation_products(len(weights))), strict=True)
    for weight, x, z, sign in strings:
        if x[encoding.num_qubits :].any():
            # The mapper fixed a symmetry that this occupation does not share, so no number can be read off.
            return {}
        flips, signs = (
            sum(1 << q for q, bit in zip(ansatz.qubits, row, strict=False) if bit) for row in (x, z)
        )
        operator[flips, signs] -= complex(weight * sign / 2) * 1j ** (flips & signs).bit_count()
    return operator


def _taken_back(operator: PauliSum, gates: list[Gate], effort: int) -> PauliSum | None:
    """U† O U, or None if that takes more than ``effort`` updates of a string."""
    for gate in reversed(gates):
        operator = _conjugated(operator, *gate)
        effort -= len(operator)
        if len(operator) > _MAX_STRINGS or effort < 0:
            return None
    return operator


def _eigenvalue(number_operator: PauliSum, gates: list[Gate]) -> int | None:
    operator = _taken_back(number_operator, gates, max(_LEAST_EFFORT, _STRINGS_PER_GATE * len(gates)))
    if not operator:
        return None
    amplitudes: dict[int, complex] = defaultdict(complex)
    for (x, _), coefficient in operator.items():
        amplitudes[x] += coefficient
    number = round(amplitudes[0].real)
    amplitudes[0] -= number
    return number if np.linalg.norm(list(amplitudes.values())) < _TOLERANCE else None


def _conjugated(operator: PauliSum, name: str, bits: list[int], angle: float) -> PauliSum:
    """G† O G."""
    bit, target = bits[0], bits[-1]
    if name == "cx":
        return {
            (x ^ target if x & bit else x, z ^ bit if z & target else z): c for (x, z), c in operator.items()
        }
    if name == "h":
        return {
            (x ^ (x ^ z) & bit, z ^ (x ^ z) & bit): -c if x & z & bit else c for (x, z), c in operator.items()
        }
    # RZ† X RZ = X (cos θ − i sin θ Z).
    kept, turned = cos(angle), -1j * sin(angle)
    result: PauliSum = defaultdict(complex)
    for (x, z), coefficient in operator.items():
        if x & bit:
            result[x, z] += kept * coefficient
            result[x, z ^ bit] += turned * coefficient
        else:
            result[x, z] = coefficient
    return {string: c for string, c in result.items() if abs(c) > _ROUNDING}
