"""The classical side of a circuit: which measured bits are read again, and the names of its registers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, Clbit, Instruction, Qubit
from qiskit.circuit.classical import expr
from qiskit.primitives import DataBin

from .vendor_instructions import only_saves, runtime_equivalent

# The classical register of our measurements. A circuit's own registers come before it.
REGISTER = "fermionic_shadow"
# The one quantum register of a circuit that is sent to a device.
DEVICE_REGISTER = "q"


def bits_in(value: object) -> list[Clbit]:
    """The bits that a condition, a switch's target or an expression names, in their order there."""
    if isinstance(value, tuple):
        return bits_in(value[0])
    if isinstance(value, expr.Expr):
        return [bit for variable in expr.iter_vars(value) for bit in bits_in(variable.var)]
    if isinstance(value, ClassicalRegister):
        return list(value)
    return [value] if isinstance(value, Clbit) else []


def bits_named(step: CircuitInstruction) -> list[Clbit]:
    """The bits in a step's condition, target or assignment. They need not be among its ``clbits``."""
    if step.name == "store":
        return bits_in(step.operation.lvalue) + bits_in(step.operation.rvalue)
    if step.name == "switch_case":
        return bits_in(step.operation.target)
    return bits_in(step.operation.condition) if step.name in ("if_else", "while_loop") else []


def without_final_measurements(circuit: QuantumCircuit) -> tuple[QuantumCircuit, bool]:
    """A copy without them, and whether there were any. If no classical bit is then in use, it has none.

    A measurement is final if nothing acts on its qubit afterwards, and nothing reads its bit before that is
    written again. Boxes and composite instructions are looked into; in a branch or a loop, all stay.
    """
    return _stripped(circuit, set(), set())


def _stripped(circuit: QuantumCircuit, busy: set[Qubit], live: set[Clbit]) -> tuple[QuantumCircuit, bool]:
    """``busy`` holds the qubits that later steps act on, and ``live`` the bits whose values they read.

    Both are updated, from the end of the circuit to its start.
    """
    kept, found = [], False
    for step in reversed(circuit.data):
        if step.name == "measure" and busy.isdisjoint(step.qubits) and live.isdisjoint(step.clbits):
            found = True
            continue
        if step.name == "roerror" and live.isdisjoint(step.clbits):
            continue
        if (body := _body(step)) is not None:
            step, inside = _stripped_inside(step, body, busy, live)
            found |= inside
        else:
            if step.name not in ("barrier", "delay") and not only_saves(step):
                busy.update(step.qubits)
            live.difference_update(_overwritten(step))
            live.update(_read(step))
        kept.append(step)
    if any(step.clbits or bits_named(step) for step in kept) or circuit.num_identifiers:
        stripped = circuit.copy_empty_like()
    else:
        stripped = QuantumCircuit(
            circuit.qubits, *circuit.qregs, name=circuit.name, global_phase=circuit.global_phase
        )
    for step in reversed(kept):
        stripped.append(step)
    return stripped, found


def _body(step: CircuitInstruction) -> QuantumCircuit | None:
    """The steps that a box, or a composite instruction with classical bits, runs exactly once."""
    if step.is_control_flow():
        return step.operation.blocks[0] if step.name == "box" else None
    return getattr(step.operation, "definition", None) if step.clbits else None


def _stripped_inside(
    step: CircuitInstruction, body: QuantumCircuit, busy: set[Qubit], live: set[Clbit]
) -> tuple[CircuitInstruction, bool]:
    qubits = dict(zip(body.qubits, step.qubits, strict=True))
    clbits = dict(zip(body.clbits, step.clbits, strict=True))
    inner_busy = {inner for inner, outer in qubits.items() if outer in busy}
    inner_live = {inner for inner, outer in clbits.items() if outer in live}
    body, found = _stripped(body, inner_busy, inner_live)
    busy.update(qubits[inner] for inner in inner_busy)
    live.difference_update(step.clbits)
    live.update(clbits.get(inner, inner) for inner in inner_live)
    if not found:
        return step, False
    if step.is_control_flow():
        operation = step.operation.replace_blocks([body])
    else:
        operation = Instruction(step.name, body.num_qubits, body.num_clbits, step.params, step.label)
        operation.definition = body
    return CircuitInstruction(operation, step.qubits, step.clbits if body.clbits else ()), True


def _overwritten(step: CircuitInstruction) -> list[Clbit]:
    """The bits that a step sets whatever they held."""
    if step.name == "store":
        return bits_in(step.operation.lvalue) if isinstance(step.operation.lvalue, expr.Var) else []
    is_measurement = step.name == "measure" or (step.clbits and runtime_equivalent(step.operation))
    return list(step.clbits) if is_measurement else []


def _read(step: CircuitInstruction) -> Iterator[Clbit]:
    """The bits on which a step's effect may depend."""
    if step.name == "store":
        yield from bits_in(step.operation.rvalue) if _overwritten(step) else bits_named(step)
    elif step.is_control_flow():
        yield from bits_named(step)
        for block in step.operation.blocks:
            outer = dict(zip(block.clbits, step.clbits, strict=True))
            yield from (outer.get(bit, bit) for inner in block.data for bit in _read(inner))
    elif not _overwritten(step):
        yield from step.clbits


def with_free_names(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with other names for the registers whose names we need or a sampler refuses."""
    if not any(map(_is_taken, (*circuit.qregs, *circuit.cregs))):
        return circuit
    names = {register.name for register in (*circuit.qregs, *circuit.cregs)}
    renamed = QuantumCircuit(circuit.qubits, circuit.clbits, name=circuit.name)
    for register in (*circuit.qregs, *circuit.cregs):
        if _is_taken(register):
            name = register.name
            while name in names:
                name += "_"
            names.add(name)
            register = type(register)(name=name, bits=list(register))
        renamed.add_register(register)
    return renamed.compose(circuit, circuit.qubits, circuit.clbits)


def _is_taken(register: Any) -> bool:
    if isinstance(register, QuantumRegister):
        return bool(register.name == REGISTER)
    return register.name in (REGISTER, DEVICE_REGISTER) or hasattr(DataBin, register.name)
