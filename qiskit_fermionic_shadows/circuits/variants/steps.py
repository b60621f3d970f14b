"""A compiled circuit as a plain list of gates, and the angles that can be changed without adding a pulse."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate
from qiskit.circuit.library import RZGate, get_standard_gate_name_mapping

from ..._base.arrays import Array

#: An operation, and the places of its qubits.
Step: TypeAlias = tuple[Any, tuple[int, ...]]

#: Turns about Z, which a device does in software: they take no time, and have no error.
VIRTUAL = frozenset({"rz", "p", "u1"})
_STANDARD = frozenset(get_standard_gate_name_mapping())


def steps_of(circuit: QuantumCircuit) -> list[Step]:
    """The steps of a circuit that has no classical bits."""
    index = {qubit: q for q, qubit in enumerate(circuit.qubits)}
    return [(step.operation, tuple(map(index.__getitem__, step.qubits))) for step in circuit.data]


def circuit_of(steps: Iterable[Step], wires: Sequence[Any]) -> QuantumCircuit:
    """The inverse of `steps_of`, on these qubits."""
    # A long circuit repeats few steps. Each key holds on to its gate, so no other can take its identity.
    made: dict[tuple[int, tuple[int, ...]], tuple[Any, CircuitInstruction]] = {}
    instructions = []
    for gate, at in steps:
        if (known := made.get(key := (id(gate), at))) is None:
            known = made[key] = gate, CircuitInstruction(gate, [wires[q] for q in at])
        instructions.append(known[1])
    return QuantumCircuit.from_instructions(instructions, qubits=wires)


def is_pulse(operation: Any) -> bool:
    """Whether a step is a gate that the device really has to run."""
    return isinstance(operation, Gate) and operation.name not in VIRTUAL and operation.num_qubits > 0


def joint_qubits(steps: Iterable[Step]) -> list[tuple[int, ...]]:
    """The qubits of each step that acts on several."""
    return [qubits for operation, qubits in steps if len(qubits) > 1 and operation.name != "barrier"]


def decoupling_places(steps: Iterable[Step]) -> set[int]:
    """The places of the pairs of X pulses that have only a delay between them, and so do nothing."""
    places: set[int] = set()
    # For each qubit, the place of its last X, and whether a delay has followed that.
    opened: dict[int, tuple[int, bool]] = {}
    for place, (operation, qubits) in enumerate(steps):
        for qubit in qubits:
            first, has_waited = opened.pop(qubit, (None, False))
            if operation.name == "delay" and first is not None:
                opened[qubit] = first, True
            elif operation.name == "x" and first is not None and has_waited:
                places.update((first, place))
            elif operation.name == "x":
                opened[qubit] = place, False
    return places


def without_decoupling(steps: Sequence[Step]) -> list[Step]:
    """The steps but for those at their `decoupling_places`."""
    places = decoupling_places(steps)
    return [step for place, step in enumerate(steps) if place not in places]


def with_free_turns(steps: Iterable[Step], skipped: Container[int] = ()) -> list[Step]:
    """The same circuit with a turn about Z, by 0 where it has none, on each side of every pulse.

    The pulses at the ``skipped`` places are passed over, as a delay is.
    """
    turned: list[Step] = []
    has_turn: dict[int, bool] = {}
    zero = RZGate(0.0)
    for place, (operation, qubits) in enumerate(steps):
        if is_pulse(operation) and place not in skipped:
            turned += [(zero, (q,)) for q in qubits if not has_turn.get(q)]
            has_turn.update(dict.fromkeys(qubits, False))
        elif operation.name in VIRTUAL:
            has_turn[qubits[0]] = True
        turned.append((operation, qubits))
    return turned + [(zero, (q,)) for q, has in has_turn.items() if not has]


def angles_in(operation: Any) -> list[float]:
    """The angles of a standard gate. Any other step has none."""
    is_gate = isinstance(operation, Gate) and operation.name in _STANDARD
    return [float(angle) for angle in operation.params] if is_gate else []


def at_angles(operation: Any, angles: Iterable[float]) -> Any:
    """The same kind of standard gate at other angles."""
    return operation.base_class(*map(float, angles))


def angles_of(steps: Iterable[Step]) -> Array:
    """All angles of these steps, in order."""
    return np.array([angle for operation, _ in steps for angle in angles_in(operation)], dtype=float)


def retuned(steps: Sequence[Step], angles: Array) -> list[Step]:
    """The circuit whose `with_free_turns`, `without_decoupling`, has these angles. Turns by 0 are gone."""
    changed, start = [], 0
    for operation, qubits in with_free_turns(steps, decoupling_places(steps)):
        if count := len(angles_in(operation)):
            operation, start = at_angles(operation, angles[start : start + count]), start + count
        if operation.name not in VIRTUAL or operation.params[0]:
            changed.append((operation, qubits))
    if start != len(angles):
        raise ValueError("The reference's angles are those of another compiled circuit.")
    return changed
