"""The operators that an adaptive ansatz is grown from, and the circuits that they make."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from ..algebra.operators import pauli_sum, terms_of
from ..correction.slopes import slope_operators
from .inputs import Problem

# The eight strings of a double excitation, with four flips each, share 15 two-qubit gates.
_GATES_PER_STRING_AND_FLIP = 15 / (8 * 3)
# A single excitation takes this many, and so does each swap past a mode that lies between an operator's.
_HOP_GATES = 2
# A slope of less than this part of the Hamiltonian's size is a rounding error of its coefficients.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class OperatorPool:
    """Circuits are the ``initial_state``, and then exp(−iθG) for some ``operators`` G.

    ``whole`` is the problem of the user's ansatz, which has each of them once.
    """

    whole: Problem
    initial_state: QuantumCircuit
    operators: list[SparsePauliOp]

    @classmethod
    def of(cls, ansatz: QuantumCircuit, whole: Problem) -> OperatorPool:
        return cls(whole, *start_and_operators(ansatz if ansatz.num_qubits else whole.ansatz))

    def problem(self, chosen: Sequence[int], start: Array) -> Problem:
        """That of the circuit with these operators."""
        circuit = evolution(self.initial_state, [self.operators[place] for place in chosen])
        bounds = np.tile([-np.inf, np.inf], (len(chosen), 1))
        return replace(self.whole, ansatz=circuit, start=start, bounds=bounds)

    @cached_property
    def sizes(self) -> Array:
        """For each operator, the most radians by which a unit angle turns a state."""
        return np.array([np.abs(operator.coeffs).sum() for operator in self.operators])

    @cached_property
    def slopes(self) -> list[SparsePauliOp | None]:
        """i [G, H] for each operator, over its size. It is None where that is zero."""
        encoding = Encoding.jordan_wigner(self.initial_state.num_qubits)
        hamiltonian, slopes = terms_of(self.whole.operator, encoding), list[SparsePauliOp | None]()
        for operator, size in zip(self.operators, self.sizes, strict=True):
            terms = slope_operators(hamiltonian, terms_of(operator / size, encoding))
            terms = terms.select(np.sqrt(terms.weights) > _ROUNDING * self.whole.norm)
            slopes.append(
                pauli_sum(terms.products, terms.coefficients.toarray()[0], encoding) if terms else None
            )
        return slopes

    @cached_property
    def gates(self) -> Array:
        """About the two-qubit gates that each operator takes on a line of qubits."""
        counts = []
        for operator in self.operators:
            flipped = operator.paulis.x.any(axis=0)
            touched = np.flatnonzero(flipped | operator.paulis.z.any(axis=0))
            own = _GATES_PER_STRING_AND_FLIP * len(operator) * (flipped.sum() - 1)
            counts.append(max(own, _HOP_GATES) + _HOP_GATES * (np.ptp(touched) + 1 - flipped.sum()))
        return np.array(counts)


def evolution(start: QuantumCircuit, operators: Sequence[SparsePauliOp]) -> QuantumCircuit:
    """A circuit, and then exp(−iθG) with a parameter for each operator G."""
    circuit = start.copy()
    for operator, angle in zip(operators, ParameterVector("t", len(operators)), strict=True):
        circuit.append(PauliEvolutionGate(operator, angle), circuit.qubits)
    return circuit


def start_and_operators(ansatz: QuantumCircuit) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """Those of an evolved-operator ansatz, without repeats and multiples of the identity."""
    start = QuantumCircuit(ansatz.num_qubits)
    if hasattr(ansatz, "operators"):
        given = ansatz.operators
        operators = [given] if isinstance(given, SparsePauliOp) else list(given or ())
        if ansatz.initial_state is not None:
            start.compose(ansatz.initial_state, inplace=True)
    else:
        operators = list(_evolved(ansatz, range(ansatz.num_qubits), start))
    if (
        ansatz.layout is not None
        or start.num_parameters
        or not all(isinstance(o, SparsePauliOp) for o in operators)
    ):
        raise _refusal()
    kept = list[SparsePauliOp]()
    for operator in operators:
        operator = operator.simplify()
        is_varying = (operator.paulis.x | operator.paulis.z).any(axis=1)
        if is_varying.any() and operator[is_varying] not in kept:
            kept.append(operator[is_varying])
    if not kept:
        raise _refusal()
    return start, kept


def _evolved(circuit: QuantumCircuit, places: Sequence[int], start: QuantumCircuit) -> Iterator[Any]:
    """The operators of a circuit's evolutions with parameters. All other gates go to the ``start``."""
    has_evolved = False
    for step in circuit.data:
        qubits, gate = [places[circuit.find_bit(qubit).index] for qubit in step.qubits], step.operation
        if step.name == "barrier":
            continue
        if not step.is_parameterized() and not has_evolved and not step.clbits:
            start.append(gate, qubits)
            continue
        has_evolved = True
        if isinstance(gate, PauliEvolutionGate) and isinstance(gate.operator, SparsePauliOp):
            yield gate.operator.apply_layout(qubits, start.num_qubits)
        elif step.is_parameterized() and not step.is_standard_gate() and gate.definition is not None:
            yield from _evolved(gate.definition, qubits, start)
        else:
            raise _refusal()


def _refusal() -> TypeError:
    return TypeError(
        "ShadowAdaptVQE takes its pool from an evolved-operator ansatz that is not transpiled: "
        "qiskit-nature's UCC, or fixed gates and then PauliEvolutionGates with parameters, as from "
        "evolved_operator_ansatz(..., flatten=False). For any other ansatz, use ShadowVQE."
    )
