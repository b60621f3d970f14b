"""Every form of operator that users pass, as Majorana products or as an observable on qubits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from .._base.arrays import Array
from .encoding import Encoding
from .libraries import is_foreign, is_on_qubits, read_qubit_operator
from .qubit_operators import is_rounding, sparse_observable
from .terms import Terms, fermionic_terms, qubit_terms

if TYPE_CHECKING:
    from qiskit_nature.second_q.hamiltonians import Hamiltonian
    from qiskit_nature.second_q.operators import FermionicOp, MajoranaOp


class LibraryOperator(Protocol):
    """An operator or Hamiltonian of ffsim, OpenFermion or qiskit-fermions, which need not be installed."""


Operator: TypeAlias = (
    "str | Pauli | SparsePauliOp | SparseObservable | Mapping[str, complex] | FermionicOp | MajoranaOp "
    "| Hamiltonian | LibraryOperator"
)
Operators: TypeAlias = "Operator | Iterable[Operators]"


def terms_of(operator: Operator, encoding: Encoding) -> Terms:
    """The terms of a fermionic operator, or of a qubit operator on the logical qubits."""
    if is_on_qubits(operator):
        observable = read_qubit_operator(operator, encoding.num_qubits)
    elif is_foreign(operator):
        return fermionic_terms(operator, encoding.num_modes)
    else:
        observable = sparse_observable(operator)
    if observable.num_qubits != encoding.num_qubits:
        raise ValueError(
            f"The operator acts on {observable.num_qubits} qubits, but the shadow has "
            f"{encoding.num_qubits} logical qubits. Map it with the shadow's mapper, and apply no layout."
        )
    return qubit_terms([observable], range(encoding.num_qubits), encoding)


def pauli_sum(products: Array, weights: Array, encoding: Encoding) -> SparsePauliOp:
    """A sum of Majorana products on the logical qubits. None may break a symmetry of the encoding."""
    x, z, signs = encoding.to_paulis(products)
    paulis = PauliList.from_symplectic(z[:, : encoding.num_qubits], x[:, : encoding.num_qubits])
    return SparsePauliOp(paulis, signs * weights)


def is_hermitian(terms: Terms) -> bool:
    """Whether all coefficients are real, up to rounding."""
    coefficients = [*terms.coefficients.data, *terms.constants]
    return is_rounding(max(abs(c.imag) for c in coefficients), max(map(abs, coefficients)), precision=0)


def mapped_observable(operator: Any, encoding: Encoding, precision: float) -> SparseObservable:
    """A Hermitian fermionic operator on the logical qubits.

    The part that breaks a symmetry of the mapper has the mean zero, and is left out. qiskit-nature's own
    ``map`` gives nonsense or None for it, and drops small coefficients.
    """
    terms = fermionic_terms(operator, encoding.num_modes)
    values = np.append(terms.coefficients.toarray()[0], terms.constants)
    if not is_rounding(imaginary := np.abs(values.imag).max(), np.abs(values).max(), precision):
        raise ValueError(
            f"Non-Hermitian observable: this {type(operator).__name__} is not its own adjoint, so "
            f"mapper.map(operator) would have an imaginary coefficient of size {imaginary:.3g}. Pass "
            "(A + A†)/2 and (A − A†)/2i as two observables, or use collect() and expectation(A)."
        )
    products = np.concatenate([terms.products, np.zeros((1, terms.products.shape[1]), dtype=np.int64)])
    kept = ~encoding.breaks_symmetry(products)
    x, z, signs = encoding.to_paulis(products[kept])
    # The removed qubits are in the state 0. A `BitTerm` has the Z part in its lowest bit, and X in the next.
    letters = (2 * x.astype(np.uint8) + z)[:, : encoding.num_qubits]
    return SparseObservable.from_raw_parts(
        encoding.num_qubits,
        (signs * values.real[kept]).astype(complex),
        letters[letters > 0],
        np.nonzero(letters)[1].astype(np.uint32),
        np.append(0, np.count_nonzero(letters, axis=1).cumsum()).astype(np.uintp),
    )
