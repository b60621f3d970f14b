"""A user's observables, checked and placed on the qubits of their circuit."""

from __future__ import annotations

import warnings
from collections.abc import Callable, ValuesView
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import PauliList, SparseObservable

from ._base.arrays import Array
from ._base.warning_kinds import InputWarning
from .algebra.encoding import Encoding
from .algebra.libraries import is_foreign, is_on_qubits, read_qubit_operator
from .algebra.mappers import encoding_of
from .algebra.operators import Operators, mapped_observable
from .algebra.qubit_operators import hermitian_observable
from .algebra.terms import Terms, qubit_terms, support
from .circuits.ansatz import final_qubits
from .circuits.device import Device
from .circuits.roles import check_modes_are_known, mode_qubits

#: Gives the encoding of the estimator's mapper on a number of qubits.
EncodingOn: TypeAlias = Callable[[int], Encoding]


def circuit_observables(
    circuit: QuantumCircuit, observables: Operators, precision: float, encoding_on: EncodingOn, device: Device
) -> ObservablesArray:
    """A pub's observables, in their shape, as Hermitian operators on all of the circuit's qubits.

    Qiskit's operators must come that wide. The others know of no layout, so it is applied here.
    """
    width, given = circuit.num_qubits, operator_array(observables)
    checked = np.empty(given.shape, dtype=object)
    if any(map(is_foreign, given.flat)):
        way_out = "Or map the operator to a SparsePauliOp, and apply the first pass manager's layout to it."
        check_modes_are_known(circuit, device, way_out)
    is_fermionic = any(is_foreign(operator) and not is_on_qubits(operator) for operator in given.flat)
    if is_fermionic:
        modes = mode_qubits(circuit)
        encoding = encoding_on(len(modes))
        if (conflict := _mapper_conflict(circuit, encoding)) is not None:
            raise ValueError(conflict)
    for index, operator in np.ndenumerate(given):
        if is_on_qubits(operator):
            logical = _final_layout(circuit)
            operator = read_qubit_operator(operator, len(logical)).apply_layout(logical, width)
        elif is_foreign(operator):
            operator = mapped_observable(operator, encoding, precision).apply_layout(modes, width)
        checked[index] = hermitian_observable(operator, precision)
        _check_width(circuit, checked[index])
    return ObservablesArray(checked, width, copy=False, validate=False)


def observable_terms(
    circuit: QuantumCircuit, observables: Operators, encoding: Encoding, precision: float
) -> Terms:
    """The checked terms of Hermitian observables, for a shadow of the circuit's state.

    Args:
        circuit: The state preparation, transpiled or not.
        observables: One operator or nested lists of them, which are taken in flat order. A qubit operator is
            read on the logical qubits, as by ``shadow.expectation``, unless only the circuit is that wide.
        encoding: That of all the logical qubits.
        precision: The standard error that is wanted, beside which a tiny imaginary part is rounding.
    """
    logical, checked = _final_layout(circuit), []
    for operator in flattened(observables):
        if is_on_qubits(operator):
            operator = read_qubit_operator(operator, len(logical))
        elif is_foreign(operator):
            operator = mapped_observable(operator, encoding, precision)
        observable = hermitian_observable(operator, precision)
        if observable.num_qubits == len(logical):
            observable = observable.apply_layout(logical, circuit.num_qubits)
        _check_width(circuit, observable)
        if strays := sorted(set(support(observable).tolist()) - set(logical)):
            raise ValueError(
                f"An observable acts on the qubits {strays}, which hold no mode: the circuit's layout puts "
                f"the modes on {logical}. Pass the observable as it is before any layout."
            )
        checked.append(observable)
    if not checked:
        raise ValueError("The list of observables is empty. Pass at least one.")
    return qubit_terms(checked, logical, encoding)


def flattened(observables: Operators) -> list[Any]:
    """The operators of nested lists or of an array, in row-major order."""
    return list(operator_array(observables).flat)


def warn_of_other_mapper(circuit: QuantumCircuit, encoding: Encoding) -> None:
    """Warn if the circuit says that it was built for another encoding."""
    if (conflict := _mapper_conflict(circuit, encoding)) is not None:
        warnings.warn(conflict, InputWarning, stacklevel=3)


def _mapper_conflict(circuit: QuantumCircuit, encoding: Encoding) -> str | None:
    """qiskit-nature's ansatzes remember their mapper, until they are transpiled or bound in a copy."""
    if (mapper := getattr(circuit, "qubit_mapper", None)) is None:
        return None
    try:
        if encoding_of(mapper, encoding.num_qubits).key == encoding.key:
            return None
    except ValueError:
        # A mapper that the estimator would refuse cannot be the one that it has.
        pass
    return (
        f"The circuit was built with a {type(mapper).__name__} that is not the estimator's mapper, so "
        "fermionic operators and RDMs would be wrong. Pass mapper=circuit.qubit_mapper to the estimator."
    )


def operator_array(nested: Any) -> Array:
    """Operators in an array of objects. NumPy alone would look inside them, as many are containers."""
    if isinstance(nested, ObservablesArray):
        return np.asarray(nested.sparse_observables_array(), dtype=object)
    if isinstance(nested, np.ndarray) and nested.dtype.kind in "OU":
        if not nested.size:
            return np.empty(nested.shape, dtype=object)
        return operator_array(nested.tolist())
    if not isinstance(nested, list | tuple | PauliList | ValuesView):
        single = np.empty((), dtype=object)
        single.fill(nested)
        return single
    parts = [operator_array(item) for item in nested]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(
            "The nested lists of observables are ragged. Give them equal lengths, or flatten them."
        )
    return np.stack(parts) if parts else np.empty(0, dtype=object)


def _final_layout(circuit: QuantumCircuit) -> list[int]:
    return list(final_qubits(circuit))


def _check_width(circuit: QuantumCircuit, observable: SparseObservable) -> None:
    if observable.num_qubits != circuit.num_qubits:
        way_out = (
            "Build both with the same mapper, or apply the layout that the circuit was transpiled to."
            if circuit.layout is None
            else "The circuit is transpiled: pass observable.apply_layout(circuit.layout)."
        )
        raise ValueError(
            f"The number of qubits of the circuit ({circuit.num_qubits}) does not match the number of qubits "
            f"of an observable ({observable.num_qubits}). {way_out}"
        )
