"""The checks of what a `ShadowVQE` is given, all before any shot."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp

from .._base.arrays import Array
from ..algebra.libraries import is_foreign, is_on_qubits, read_fermionic, read_qubit_operator
from ..algebra.mappers import encoding_of
from ..algebra.qubit_operators import hermitian_observable
from ..circuits.ansatz import final_qubits
from ..estimator import FermionicShadowEstimator
from ..observables import circuit_observables
from ..pubs import parameter_rows
from .pauli_form import PauliForm, pauli_form

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper


@dataclass(frozen=True, eq=False)
class Problem:
    """What one run minimises.

    Attributes:
        ansatz: A private copy.
        operator: On all of its qubits.
        start: Parameter values, which may lie outside the bounds.
        bounds: The least and the greatest value of each parameter, in shape (parameters, 2).
        aux_operators: Those that are not zero, by their keys or places.
    """

    ansatz: QuantumCircuit
    operator: SparsePauliOp
    start: Array
    bounds: Array
    aux_operators: dict[Any, SparsePauliOp]

    @classmethod
    def checked(
        cls,
        ansatz: QuantumCircuit,
        operator: Any,
        start: ArrayLike | None,
        aux_operators: Mapping[str, Any] | Sequence[Any] | None,
        estimator: BaseEstimatorV2,
    ) -> Problem:
        """From the arguments as a user gives them."""
        ansatz = _with_width_of(operator, ansatz, getattr(estimator, "mapper", None))
        if not ansatz.num_parameters:
            raise ValueError("The ansatz has no parameters. Pass it before its values are assigned.")
        values = np.zeros(ansatz.num_parameters) if start is None else parameter_rows(ansatz, start)
        if values.size != ansatz.num_parameters:
            raise ValueError(
                f"initial_point must be one value for each parameter, not of shape {values.shape}."
            )
        others = {
            key: _on_circuit(other, ansatz, estimator, f"The auxiliary operator {key!r}")
            for key, other in keyed(aux_operators).items()
            if other is not None and not (isinstance(other, Number) and not other)
        }
        return cls(
            ansatz.copy(),
            _on_circuit(operator, ansatz, estimator, "The operator"),
            np.array(values, dtype=float).ravel(),
            parameter_bounds(ansatz),
            {key: other for key, other in others.items() if other.coeffs.any()},
        )

    @cached_property
    def form(self) -> PauliForm | None:
        """The ansatz as rotations about Pauli strings, if it can be written so."""
        return pauli_form(self.ansatz, self.operator)

    @property
    def norm(self) -> float:
        """The root of the operator's squared coefficients, without its constant."""
        is_varying = (self.operator.paulis.x | self.operator.paulis.z).any(axis=1)
        return float(np.linalg.norm(self.operator.coeffs[is_varying]))


def keyed(operators: Mapping[str, Any] | Sequence[Any] | None) -> dict[Any, Any]:
    """Auxiliary operators by their keys, or by their places in a list."""
    if operators is None:
        return {}
    return dict(operators if isinstance(operators, Mapping) else enumerate(operators))


def _with_width_of(operator: Any, ansatz: QuantumCircuit, mapper: QubitMapper | None) -> QuantumCircuit:
    """The ansatz, or a copy as wide as the operator if it is a blueprint such as ``TwoLocal``.

    An operator of another library need not act on the last modes, so it only gives a width that is missing.
    """
    if is_foreign(operator) and ansatz.num_qubits:
        return ansatz
    if (width := _width(operator, mapper)) == ansatz.num_qubits:
        return ansatz
    resized = copy.deepcopy(ansatz)
    # Other circuits have a fixed width. That is right if they are transpiled, and else is refused later.
    with suppress(AttributeError):
        resized.num_qubits = width
    return resized


def _width(operator: Any, mapper: QubitMapper | None) -> int:
    if is_on_qubits(operator):
        return int(read_qubit_operator(operator, None).num_qubits)
    if not is_foreign(operator):
        return int(_qubit_operator(operator).num_qubits)
    modes = read_fermionic(operator, None).num_modes
    if mapper is None:
        return modes
    from qiskit_nature.second_q.operators import FermionicOp

    return int(mapper.map(FermionicOp({"+_0 -_0": 1}, num_spin_orbitals=modes)).num_qubits)


def _qubit_operator(operator: Any) -> SparseObservable:
    """One of Qiskit's operators, checked to be Hermitian."""
    is_matrix = isinstance(operator, Operator) or hasattr(operator, "to_operator")
    return hermitian_observable(SparsePauliOp.from_operator(operator) if is_matrix else operator, 0.0)


def _on_circuit(
    operator: Any, ansatz: QuantumCircuit, estimator: BaseEstimatorV2, name: str
) -> SparsePauliOp:
    """Any Hermitian operator on the modes, the logical qubits or all of the circuit's, as the last."""
    if is_foreign(operator):
        if not isinstance(estimator, FermionicShadowEstimator):
            raise TypeError(
                f"{name} is a {type(operator).__name__}, which only a FermionicShadowEstimator maps to "
                "qubits. Pass mapper.map(operator)."
            )
        device = estimator._workspace.executor.compiler.device
        observables = circuit_observables(
            ansatz, operator, 0.0, partial(encoding_of, estimator.mapper), device
        )
        return SparsePauliOp.from_sparse_observable(observables.sparse_observables_array().item())
    observable, logical = _qubit_operator(operator), final_qubits(ansatz)
    if observable.num_qubits not in (len(logical), ansatz.num_qubits):
        raise ValueError(
            f"{name} has {observable.num_qubits} qubits, but the ansatz has {len(logical)}. Build both with "
            "the same mapper."
        )
    if observable.num_qubits == len(logical):
        observable = observable.apply_layout(list(logical), ansatz.num_qubits)
    return SparsePauliOp.from_sparse_observable(observable)


def parameter_bounds(ansatz: QuantumCircuit) -> Array:
    """Its ``parameter_bounds``, as Qiskit's ``VQE`` reads them, with infinity for None."""
    if (given := getattr(ansatz, "parameter_bounds", None)) is None:
        given = [None] * ansatz.num_parameters
    pairs: list[Any] = [(None, None) if pair is None else pair for pair in given]
    if len(pairs) != ansatz.num_parameters or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(
            f"The ansatz's parameter_bounds must be a pair (lower, upper) for each of its "
            f"{ansatz.num_parameters} parameters, with None for no bound."
        )
    bounds = np.array(
        [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in pairs], float
    )
    lower, upper = bounds.T
    if len(empty := np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))):
        raise ValueError(
            f"The parameter_bounds {tuple(pairs[empty[0]])} of {ansatz.parameters[int(empty[0])]} allow no "
            "value. Give the lower bound first."
        )
    return bounds
