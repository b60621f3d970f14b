"""The operators whose means a shadow can be asked for."""

from __future__ import annotations

from typing import Any

from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from .encoding import Encoding
from .terms import Terms, fermionic_terms, qubit_terms


def terms_of(operator: Any, encoding: Encoding) -> Terms:
    """The terms of a ``FermionicOp``, or of a qubit operator on the logical qubits."""
    if isinstance(operator, str | Pauli | SparsePauliOp | SparseObservable):
        observable = SparseObservable(operator)
        if observable.num_qubits != encoding.num_qubits:
            raise ValueError(
                f"The operator acts on {observable.num_qubits} qubits, but the shadow has "
                f"{encoding.num_qubits} logical qubits. Map it with the shadow's mapper, and apply no layout."
            )
        return qubit_terms([observable], range(encoding.num_qubits), encoding)
    from qiskit_nature.second_q.operators import FermionicOp

    if not isinstance(operator, FermionicOp):
        raise TypeError(
            "The operator must be a FermionicOp, SparsePauliOp, SparseObservable, Pauli or label, not "
            f"{type(operator).__name__}."
        )
    return fermionic_terms(operator, encoding.num_modes)


def is_hermitian(terms: Terms) -> bool:
    """Whether all coefficients are real, up to rounding."""
    coefficients = [*terms.coefficients.data, *terms.constants]
    return bool(max(abs(c.imag) for c in coefficients) <= 1e-8 * max(map(abs, coefficients)))
