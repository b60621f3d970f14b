"""Telling circuits apart: within a process for the caches, and between processes for checkpoints."""

from __future__ import annotations

import hashlib
import pickle
import re
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Bit, CircuitInstruction, Operation, ParameterExpression, Register
from qiskit.circuit.classical import expr
from qiskit.circuit.library import get_standard_gate_name_mapping

from .classical_bits import bits_named
from .flatten import flatten

_DESCRIBED_WHOLE = {*get_standard_gate_name_mapping(), "unitary", "initialize"}
# What a delay, a switch and a store hold beside their parameters.
_DETAILS = ("unit", "target", "lvalue", "rvalue")
_IMMUTABLE = (float, complex, type(None), Number, range, ParameterExpression, Bit, Register, expr.Expr)
# Qiskit numbers the circuits that have no name, and gives each classical variable a random identifier.
_AUTOMATIC_NAME = re.compile(r"circuit-\d+")
_RANDOM_IDENTIFIER = re.compile(r"UUID\('[0-9a-f-]+'\)|\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b")


def contents(value: Any) -> object:
    """A snapshot of all that a circuit holds, to be compared with ``==``. No gate is synthesised.

    Qiskit's own ``==`` synthesises every definition, which can take minutes. It also overlooks labels and
    the data of a user's own gates, and takes matrices for equal that are merely close.
    """
    if isinstance(value, _IMMUTABLE):
        return value
    if isinstance(value, str):
        return _AUTOMATIC_NAME.sub("", value)
    if isinstance(value, list | tuple):
        return [contents(item) for item in value]
    if isinstance(value, dict):
        return [(key, contents(item)) for key, item in value.items()]
    if isinstance(value, QuantumCircuit):
        steps = [
            (step.name, step.params, step.label, step.qubits)
            if step.is_standard_gate()
            else (contents(step.operation), step.qubits, step.clbits)
            for step in value.data
        ]
        return list(value.qubits), list(value.clbits), list(value.parameters), value.global_phase, steps
    if isinstance(value, Operation):
        return type(value), contents(object.__getstate__(value))
    try:
        return hashlib.sha256(pickle.dumps(value)).digest()
    except (pickle.PicklingError, AttributeError, TypeError):
        # Holding the object keeps its address from being used again.
        return id(value), value


def digest(circuit: QuantumCircuit, *context: object) -> str:
    """Equal, in any process, for the same preparation in the same ``context``.

    Checkpoints are filed under it, so a description must never change. What only some circuits need to be
    told apart is added for those alone.
    """
    flat = flatten(circuit, _DESCRIBED_WHOLE, short=False, as_written=True)
    described = [*context, _described(flat)]
    if (columns := _columns(circuit, flat)) != list(range(len(columns))):
        described.append(columns)
    if boxes := list(_timed_boxes(circuit)):
        described.append(boxes)
    return hashlib.sha256(repr(tuple(described)).encode()).hexdigest()


def _columns(circuit: QuantumCircuit, flat: QuantumCircuit) -> list[int]:
    """Where the gates' parameters, in the order of their names, stand in a row of values."""
    flat.global_phase = 0
    columns = {parameter.name: i for i, parameter in enumerate(circuit.parameters)}

    def order(name: str) -> tuple[str, int]:
        element = re.fullmatch(r"(.*)\[(\d+)\]", name)
        return (element[1], int(element[2])) if element else (name, -1)

    return [columns[name] for name in sorted((p.name for p in flat.parameters), key=order) if name in columns]


def _timed_boxes(circuit: QuantumCircuit) -> Iterator[object]:
    """The durations of boxes, which are lost when they are opened."""
    for position, step in enumerate(circuit.data if circuit.has_control_flow_op() else ()):
        if step.name == "box" and step.operation.duration is not None:
            yield position, len(step.operation.body), _described(step.operation.duration), step.operation.unit
        for block in step.operation.blocks if step.is_control_flow() else ():
            yield from ((position, box) for box in _timed_boxes(block))


def _described(value: Any) -> Any:
    """Plain values in place of a circuit or its parts, whose own reprs hold addresses and random names."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, expr.Expr):
        names = [variable.name for variable in expr.iter_identifiers(value) if variable.name]
        return _RANDOM_IDENTIFIER.sub("", str(value)) + "".join(f" {name}" for name in names)
    if not isinstance(value, QuantumCircuit):
        return str(value)
    index = {bit: i for bits in (value.qubits, value.clbits) for i, bit in enumerate(bits)}
    # The name of a bit tells its place only if there is one register.
    are_names_places = [list(register) for register in value.cregs] == [list(value.clbits)]
    steps = []
    for step in value.data:
        details = list(step.params) if step.is_standard_gate() else _details(step, index, are_names_places)
        bits = [index[bit] for bit in (*step.qubits, *step.clbits)]
        steps.append((step.name, bits, [_described(detail) for detail in details]))
    return value.num_qubits, steps


def _details(step: CircuitInstruction, index: dict[Bit, int], are_names_places: bool) -> list[Any]:
    operation, named = step.operation, bits_named(step)
    details = [*operation.params, *(getattr(operation, name, None) for name in _DETAILS)]
    if isinstance(condition := getattr(operation, "condition", None), tuple):
        condition, named = ([index[bit] for bit in named], int(condition[1])), []
    details.append(condition)
    if step.name == "switch_case":
        details += [cases for cases, _ in operation.cases_specifier()]
    elif step.name == "quantum_channel":
        details.append(operation.definition)
    if named and not are_names_places and tuple(dict.fromkeys(named)) != step.clbits:
        details.append([index.get(bit) for bit in named])
    return details
