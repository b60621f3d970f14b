"""Which faults a parity check sees.

The check reads a product of Z at the end of the circuit. Taken backwards through the gates, that operator
stays a product of factors on one or two qubits, as long as the gates conserve a parity. A fault is *seen* if
it anticommutes with the operator at its place, for then it is sure to flip the check. Any other fault counts
as *unseen*, even if it flips the check in some shots.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit.library import RZGate, get_standard_gate_name_mapping

from ..._base.arrays import Array
from .pulses import ANTICOMMUTE, EXCHANGED, heisenberg_matrix
from .steps import Step

#: One or two qubits, and an operator's Pauli coefficients on them.
Factor: TypeAlias = tuple[tuple[int, ...], tuple[float, ...]]
#: An operator as its factors, in order. None once it has spread too far to follow.
Parity: TypeAlias = tuple[Factor, ...] | None

_I, _Z = (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 1.0, 0.0)
# A Pauli coefficient below this is the rounding of a compiler's angles.
_NEGLIGIBLE = 1e-6
# Most factors are Pauli operators, so that few cases come up again and again.
_KEPT_CASES = 2**14
_GATES = get_standard_gate_name_mapping()


def parity_of(qubits: Iterable[int]) -> Parity:
    """That of the bits which are read on these qubits."""
    return tuple(((qubit,), _Z) for qubit in sorted(qubits))


def seen_faults(steps: Sequence[Step], parity: Parity) -> tuple[Array, Parity]:
    """Whether each Pauli operator after each step is seen, shape (steps, 16); and the parity before them."""
    seen = np.zeros((len(steps), 16), dtype=bool)
    if not parity:
        return seen, parity
    factors = {qubit: factor for factor in parity for qubit in factor[0]}
    for place in reversed(range(len(steps))):
        operation, qubits = steps[place]
        if operation.name == "barrier":
            continue
        met = list(dict.fromkeys(factors.get(qubit, ((qubit,), _I)) for qubit in qubits))
        order = tuple(dict.fromkeys([*qubits, *(qubit for at, _ in met for qubit in at)]))
        if len(order) > 2:
            return seen, None
        is_exchanged = len(met[0][0]) == 2 and met[0][0] != order
        seen[place], parts = _through(*_gate(operation), tuple(part for _, part in met), is_exchanged)
        for at, part in zip([order] if len(parts) == 1 else [order[:1], order[1:]], parts, strict=True):
            factors.update(dict.fromkeys(at, (at, part)))
    return seen, tuple(sorted({factor for factor in factors.values() if factor[1] != _I}))


def _gate(operation: Any) -> tuple[str, float]:
    name = operation.name
    return "id" if name == "delay" else name, float(operation.params[0]) if name == "rz" else 0.0


@lru_cache(maxsize=_KEPT_CASES)
def _through(
    name: str, angle: float, parts: tuple[tuple[float, ...], ...], is_exchanged: bool
) -> tuple[Array, tuple[tuple[float, ...], ...]]:
    """The faults that are seen after a gate, and the factors before it. It acts on their first qubits."""
    after = np.array(parts[0]) if len(parts) == 1 else np.kron(parts[1], parts[0])
    after = after[EXCHANGED] if is_exchanged else after
    matrix = _matrix(name, angle)
    seen = ANTICOMMUTE[:, np.flatnonzero(abs(after) > _NEGLIGIBLE)].all(axis=1) & (
        np.arange(16) < len(matrix)
    )
    before = (after.reshape(-1, len(matrix)) @ matrix.T).ravel()
    if len(before) == 16 and len(matrix) == 16:
        high, sizes, low = np.linalg.svd(before.reshape(4, 4))
        if sizes[1] < _NEGLIGIBLE:
            return seen, (_plain(low[0]), _plain(high[:, 0]))
    return seen, (_plain(before),)


@lru_cache(maxsize=_KEPT_CASES)
def _matrix(name: str, angle: float) -> Array:
    return heisenberg_matrix(RZGate(angle) if name == "rz" else _GATES[name])


def _plain(coefficients: Array) -> tuple[float, ...]:
    """Without rounding errors and without a sign, so that equal factors are known as such."""
    kept = np.where(abs(coefficients) > _NEGLIGIBLE, coefficients, 0)
    return tuple(((kept / np.linalg.norm(kept) * np.sign(kept[kept != 0][0])).round(12) + 0.0).tolist())
