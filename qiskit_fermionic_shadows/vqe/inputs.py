"""The checks of what a `ShadowVQE` is given, all before any shot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from .._base.arrays import Array
from ..pubs import parameter_rows

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Inputs:
    """A private copy of the ``ansatz``, the ``operator`` on its qubits, and the ``start``.

    ``others`` are the auxiliary operators by their keys or places. One that was given as 0 is None.
    """

    ansatz: QuantumCircuit
    operator: SparsePauliOp
    start: Array
    others: dict[Any, SparsePauliOp | None]

    @classmethod
    def checked(
        cls,
        ansatz: QuantumCircuit,
        operator: Any,
        start: Any,
        others: Mapping[str, Any] | Sequence[Any] | None,
    ) -> Inputs:
        """From the arguments as a user gives them."""
        check_ansatz(ansatz)
        if not ansatz.num_parameters:
            raise ValueError("The ansatz has no parameters. Pass it before its values are assigned.")
        values = np.zeros(ansatz.num_parameters) if start is None else parameter_rows(ansatz, start)
        if values.size != ansatz.num_parameters:
            raise ValueError(
                f"initial_point must be one value for each parameter, not of shape {values.shape}."
            )
        given = others.items() if isinstance(others, Mapping) else enumerate(others or ())
        return cls(
            ansatz.copy(),
            _on_circuit(operator, ansatz, "The operator"),
            np.array(values, dtype=float).ravel(),
            {
                key: None
                if isinstance(own, int | float) and not own
                else _on_circuit(own, ansatz, f"{key!r}")
                for key, own in given
                if own is not None
            },
        )

    @property
    def norm(self) -> float:
        """The size of the operator, without its constant."""
        is_varying = (self.operator.paulis.x | self.operator.paulis.z).any(axis=1)
        return float(np.linalg.norm(self.operator.coeffs[is_varying]))


def check_ansatz(ansatz: object) -> None:
    """Refuse what is no circuit."""
    if not isinstance(ansatz, QuantumCircuit):
        raise TypeError(f"ansatz must be a QuantumCircuit with parameters, not {type(ansatz).__name__}.")


def _on_circuit(operator: Any, circuit: QuantumCircuit, name: str) -> SparsePauliOp:
    """A Hermitian operator on the logical qubits, or on all of the circuit's, as the latter."""
    if isinstance(operator, SparseObservable):
        operator = SparsePauliOp.from_sparse_observable(operator)
    elif hasattr(operator, "dim") and not isinstance(operator, SparsePauliOp | Pauli):
        operator = SparsePauliOp.from_operator(operator)
    if not isinstance(operator, SparsePauliOp | Pauli | str):
        raise TypeError(
            f"{name} must be a qubit operator, as mapper.map() gives, not {type(operator).__name__}."
        )
    operator = SparsePauliOp(operator).simplify(atol=0, rtol=0)
    sizes = np.abs(operator.coeffs)
    if not np.isfinite(sizes).all() or np.abs(operator.coeffs.imag).max() > _ROUNDING * max(sizes.max(), 1):
        raise ValueError(f"{name} must be Hermitian, with finite coefficients.")
    operator = SparsePauliOp(operator.paulis, operator.coeffs.real)
    logical = len(circuit.layout.final_index_layout()) if circuit.layout else circuit.num_qubits
    if operator.num_qubits not in (logical, circuit.num_qubits):
        raise ValueError(
            f"{name} has {operator.num_qubits} qubits, but the ansatz has {logical}. Build both with the "
            "same mapper."
        )
    return (
        operator.apply_layout(circuit.layout)
        if circuit.layout and operator.num_qubits == logical
        else operator
    )
