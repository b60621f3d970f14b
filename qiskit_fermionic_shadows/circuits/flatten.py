"""Opening up composite gates, and dropping the qubits that nothing uses."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import AnnotatedOperation, CircuitInstruction, Delay, Duration, Gate, Qubit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import Initialize, PauliEvolutionGate, StatePreparation, UnitaryGate
from qiskit.quantum_info import Clifford, Operator
from qiskit.synthesis import SuzukiTrotter
from qiskit.transpiler import TranspilerError
from qiskit.transpiler.passes.synthesis.hls_plugins import PauliEvolutionSynthesisDefault

from .._base.arrays import Array
from .classical_bits import DEVICE_REGISTER, bits_named
from .vendor_instructions import only_saves, runtime_equivalent

# Steps that leave a qubit as it is, noise aside.
IDLE = ("barrier", "delay")
# Steps that are no gates, and cannot be opened.
_ATOMS = (*IDLE, "measure", "reset", "store", "break_loop", "continue_loop", "kraus", "quantum_channel")
# The units and the operations that the length of a delay may be written in.
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_ARITHMETIC = {"ADD": np.add, "SUB": np.subtract, "MUL": np.multiply, "DIV": np.divide}


def flatten(
    circuit: QuantumCircuit,
    known: Container[str] | None = None,
    short: bool = True,
    *,
    native: Container[str] = (),
    as_written: bool = False,
) -> QuantumCircuit:
    """The same preparation in Qiskit's standard gates, of the ``known`` ones where possible, and matrices.

    Resets of qubits that are still 0 are dropped. If ``"initialize"`` is known, it stands for each state
    preparation on such qubits, and for nothing else. With ``short``, evolution gates are synthesised with the
    fewest gates, which suits qubits that are all coupled, in place of their definitions.

    Counted loops are unrolled and Runtime's own instructions become Qiskit's, unless their names are
    ``native``, and delays get plain lengths. ``as_written`` leaves all three alone.
    """
    opener = _Opener(circuit.copy_empty_like(), known, short, native, as_written)
    _extend(opener.flat, list(opener.steps(circuit, circuit.qubits, circuit.clbits, set(circuit.qubits))))
    return opener.flat


def step_names(circuit: QuantumCircuit) -> set[str]:
    """The names of a circuit's steps, with those inside its branches, loops and boxes."""
    names = set(circuit.count_ops())
    for step in circuit.data if circuit.has_control_flow_op() else ():
        if step.is_control_flow():
            names.update(*map(step_names, step.operation.blocks))
    return names


def needs_values(circuit: QuantumCircuit) -> bool:
    """Whether a gate can be synthesised only once its parameters are bound, as a ``HamiltonianGate``."""
    for step in circuit.data if circuit.num_parameters else ():
        if step.name == "delay" and step.is_parameterized():
            # Its length has to be rounded to the device's ticks.
            return True
        if step.is_standard_gate() or step.name in _ATOMS:
            continue
        if step.is_control_flow():
            if any(map(needs_values, step.operation.blocks)):
                return True
        elif step.is_parameterized() and not _is_trotterised(step.operation):
            try:
                inside = _inside(step.operation, None, False)
            except Exception:
                # The definition may be the user's own code. Any other fault shows again once it is bound.
                return True
            if _has_matrix(step.operation) if inside is None else needs_values(inside):
                return True
    return False


def _is_trotterised(operation: Any) -> bool:
    """Whether a gate is an evolution by a fixed product formula, whose gates are the same at all times."""
    return isinstance(operation, PauliEvolutionGate) and isinstance(operation.synthesis, SuzukiTrotter)


def with_deferred_collapses(flat: QuantumCircuit) -> QuantumCircuit:
    """A flat circuit whose resets and measurements are gates on added qubits, which nothing reads.

    Its own qubits end in the same mixed state. It must have no branch or loop; idle steps are left out.
    """
    pure = QuantumCircuit(flat.qubits)
    for step in flat.data:
        if step.name in ("reset", "measure"):
            pure.add_bits([witness := Qubit()])
            pure.cx(step.qubits[0], witness)
            if step.name == "reset":
                pure.cx(witness, step.qubits[0])
        elif step.name not in (*IDLE, "store"):
            pure.append(step, copy=False)
    return pure


def restrict(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    """The circuit on these qubits alone, in this order, without a layout. All others must be idle."""
    kept = [circuit.qubits[q] for q in qubits]
    if kept == list(circuit.qubits) and circuit.layout is None:
        return circuit
    narrow = QuantumCircuit(kept, circuit.clbits, *circuit.cregs)
    for variable in circuit.iter_declared_vars():
        narrow.add_uninitialized_var(variable)
    for stretch in circuit.iter_declared_stretches():
        narrow.add_stretch(stretch)
    inside, steps = set(kept), []
    for step in circuit.data:
        if step.name not in IDLE or inside.issuperset(step.qubits):
            steps.append(step)
        elif part := [qubit for qubit in step.qubits if qubit in inside]:
            steps.append(CircuitInstruction(type(step.operation)(len(part)), part))
    _extend(narrow, steps)
    return narrow


def widen(circuit: QuantumCircuit, width: int, qubits: Sequence[int] | None = None) -> QuantumCircuit:
    """The circuit on these, or the first, qubits of the one register that Runtime's passes expect."""
    register = QuantumRegister(width, DEVICE_REGISTER)
    if qubits is None and circuit.qregs == [register]:
        return circuit
    wide = QuantumCircuit(register, circuit.clbits, *circuit.cregs)
    return wide.compose(circuit, qubits or range(circuit.num_qubits), circuit.clbits)


def _extend(circuit: QuantumCircuit, steps: list[CircuitInstruction]) -> None:
    if circuit.num_identifiers or circuit.clbits:
        for step in steps:
            circuit.append(step, copy=False)
    else:
        whole = QuantumCircuit.from_instructions(steps, qubits=circuit.qubits, clbits=circuit.clbits)
        circuit.compose(whole, inplace=True, copy=False)


@dataclass(frozen=True, eq=False)
class _Opener:
    """The options of `flatten`, and the ``flat`` circuit or block that the steps are meant for."""

    flat: QuantumCircuit
    known: Container[str] | None
    short: bool
    native: Container[str]
    as_written: bool

    def steps(
        self, circuit: QuantumCircuit, qubits: Sequence[Any], clbits: Sequence[Any], fresh: set[Qubit]
    ) -> Iterator[CircuitInstruction]:
        """The circuit's steps on these bits. ``fresh`` keeps track of the qubits that are still 0."""
        known = self.known
        outer = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits], strict=True))
        moved = any(inner != bit for inner, bit in outer.items())
        for step in circuit.data:
            if moved:
                step = step.replace(
                    qubits=[outer[q] for q in step.qubits], clbits=[outer[c] for c in step.clbits]
                )
            name, is_fresh = step.name, bool(fresh) and fresh.issuperset(step.qubits)
            if (not step.qubits and step.is_standard_gate()) or (name == "reset" and is_fresh):
                continue
            if name == "delay" and step.operation.unit == "expr" and not self.as_written:
                yield from (step.replace(operation=delay) for delay in _plain_delays(step.params[0]))
                continue
            if name not in _ATOMS and not (step.is_standard_gate() and (known is None or name in known)):
                operation = step.operation
                if is_fresh and known is not None and "initialize" in known and _has_amplitudes(operation):
                    if not isinstance(operation, Initialize):
                        step = step.replace(operation=Initialize(operation.params, normalize=True))
                elif (bodies := self._bodies(step)) is not None:
                    for body in bodies:
                        yield from self.steps(*self._adopted(body, step), fresh)
                    continue
                elif step.is_control_flow():
                    step = step.replace(operation=operation.replace_blocks(self._blocks(operation.blocks)))
                elif not (step.is_standard_gate() or step.is_parameterized()) and _has_matrix(operation):
                    label = getattr(operation, "label", None)
                    step = step.replace(operation=UnitaryGate(Operator(operation), label, check_input=False))
            if fresh and name not in IDLE:
                fresh.difference_update(step.qubits)
            yield step

    def _bodies(self, step: CircuitInstruction) -> list[QuantumCircuit] | None:
        """The circuits that a step stands for, one after the other, or None if it is to stay whole."""
        operation, is_kept = step.operation, self.as_written or step.name in self.native
        if only_saves(step):
            return []
        if step.name == "box" and step.is_control_flow():
            return list(operation.blocks)
        if step.name == "for_loop" and not is_kept:
            indices, counter, body = operation.params
            if step_names(body).isdisjoint(("break_loop", "continue_loop")):
                is_used = counter is not None and counter in body.parameters
                return [body.assign_parameters({counter: i}) if is_used else body for i in indices]
        if step.is_control_flow():
            return None
        inside = _inside(operation, self.known, self.short)
        if inside is None and not is_kept:
            inside = runtime_equivalent(operation)
        return None if inside is None else [inside]

    def _adopted(
        self, body: QuantumCircuit, step: CircuitInstruction
    ) -> tuple[QuantumCircuit, Sequence[Any], Sequence[Any]]:
        """A body and the bits that it acts on, with its conditions and variables made the flat circuit's."""
        declared = [*body.iter_declared_vars(), *body.iter_declared_stretches()]
        if not declared and not (body.clbits and any(map(bits_named, body.data))):
            return body, step.qubits, step.clbits
        flat = self.flat
        count = flat.num_identifiers
        names = {old.name: f"{old.name}_{count + i}" for i, old in enumerate(declared)}
        host = flat.copy_empty_like()
        host.compose(body, step.qubits, step.clbits, inplace=True, inline_captures=True, var_remap=names)
        for register in host.cregs[len(flat.cregs) :]:
            flat.add_register(register)
        for variable in host.iter_declared_vars():
            if not flat.has_var(variable):
                flat.add_uninitialized_var(variable)
        for stretch in host.iter_declared_stretches():
            if not flat.has_stretch(stretch):
                flat.add_stretch(stretch)
        return host, host.qubits, host.clbits

    def _blocks(self, blocks: Sequence[QuantumCircuit]) -> list[QuantumCircuit]:
        openers = [replace(self, flat=block.copy_empty_like()) for block in blocks]
        for opener, block in zip(openers, blocks, strict=True):
            for step in opener.steps(block, block.qubits, block.clbits, set()):
                opener.flat.append(step, copy=False)
        return [opener.flat for opener in openers]


def _has_amplitudes(operation: Any) -> bool:
    return (
        isinstance(operation, Initialize | StatePreparation)
        and operation.name in ("initialize", "state_preparation")
        and len(operation.params) == 2**operation.num_qubits
    )


def _has_matrix(operation: Any) -> bool:
    return (
        hasattr(operation, "__array__")
        or getattr(type(operation), "to_matrix", Gate.to_matrix) is not Gate.to_matrix
    )


def _inside(operation: Any, known: Container[str] | None, short: bool) -> QuantumCircuit | None:
    """The circuit that an operation stands for, or None if it is to stay whole."""
    if isinstance(operation, UnitaryGate) and (known is None or "unitary" in known):
        return None
    if short and _is_trotterised(operation):
        return PauliEvolutionSynthesisDefault().run(operation, optimization_level=2)
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    if isinstance(operation, AnnotatedOperation):
        return _synthesised(operation)
    return getattr(operation, "definition", None)


def _synthesised(operation: AnnotatedOperation) -> QuantumCircuit:
    alone = QuantumCircuit(operation.num_qubits)
    alone.append(operation, alone.qubits)
    try:
        return transpile(alone, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False)
    except TranspilerError as error:
        if alone.num_parameters or not _has_matrix(operation.base_op):
            raise ValueError(
                f"The annotated gate {operation.base_op.name!r} cannot be synthesised: {error}. "
                "Give it a definition."
            ) from error
    alone.clear()
    alone.unitary(Operator(operation), alone.qubits)
    return alone


def _plain_delays(duration: expr.Expr) -> list[Delay]:
    """Delays that last as long as the expression does when each stretch has its least length, zero."""
    ticks, seconds = _length(duration)
    parts = ((round(ticks), "dt"), (float(seconds), "s"))
    return [Delay(length, unit) for length, unit in parts if length > 0]


def _length(node: expr.Expr) -> Array:
    """A duration as its parts in the device's ticks and in seconds. A number stands in both places."""
    if isinstance(node, expr.Value) and isinstance(node.value, Duration):
        length, unit = node.value.value(), node.value.unit()
        return np.array([length, 0.0] if unit == "dt" else [0.0, length * _SECONDS[unit]])
    if isinstance(node, expr.Value):
        return np.full(2, float(node.value))
    if isinstance(node, expr.Cast):
        return _length(node.operand)
    if isinstance(node, expr.Stretch):
        return np.zeros(2)
    if isinstance(node, expr.Binary) and node.op.name in _ARITHMETIC:
        left, right = _length(node.left), _length(node.right)
        if node.op.name != "DIV" or right.all():
            return np.asarray(_ARITHMETIC[node.op.name](left, right))
    raise ValueError(f"The length of a delay cannot be worked out from {node}. Give it as a number.")
