"""Branches, loops and classical variables, in the one form that Aer runs rightly.

Aer fails on a variable of type ``Bool`` and on a switch over any variable. Without an error, it moves a store
out of a branch that has no qubit, and it misreads the expressions of a block that has bits of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Bit, Clbit, IfElseOp, Qubit, Store, SwitchCaseOp, WhileLoopOp
from qiskit.circuit.classical import expr, types

from ..circuits.classical_bits import REGISTER
from ..circuits.flatten import IDLE


def with_plain_control_flow(flat: QuantumCircuit) -> QuantumCircuit:
    """A flat circuit with registers in place of variables, whose blocks have a qubit and all its bits."""
    if not (flat.num_vars or flat.has_control_flow_op()):
        return flat
    rewriter = _Rewriter(flat.copy_empty_like(vars_mode="drop"))
    rewriter.declare(flat)
    rewriter.fill(rewriter.top, flat, {bit: bit for bit in (*flat.qubits, *flat.clbits)})
    return rewriter.top


class _Rewriter:
    """Builds the ``top`` circuit. A mapping ``outer`` takes the bits of a block to those of the top."""

    def __init__(self, top: QuantumCircuit):
        self.top = top
        self._homes: dict[expr.Var, expr.Expr] = {}

    def declare(self, circuit: QuantumCircuit) -> None:
        """Give each variable of the circuit and of its blocks a register."""
        for variable in circuit.iter_declared_vars():
            if variable.type.kind not in (types.Bool, types.Uint):
                raise ValueError(
                    f"The variable {variable.name!r} has the type {variable.type}, which Aer cannot "
                    "simulate. Use Bool or Uint."
                )
            is_bool = variable.type.kind is types.Bool
            register = self._register([Clbit() for _ in range(1 if is_bool else variable.type.width)])
            self._homes[variable] = expr.lift(register[0] if is_bool else register)
        for step in circuit.data:
            for block in step.operation.blocks if step.is_control_flow() else ():
                self.declare(block)

    def fill(self, new: QuantumCircuit, old: QuantumCircuit, outer: Mapping[Bit, Bit]) -> None:
        """Append the old circuit's steps to the new."""
        used = [outer[q] for step in old.data if step.name not in IDLE for q in step.qubits]
        for step in old.data:
            operation, qubits = step.operation, [outer[qubit] for qubit in step.qubits]
            clbits = [outer[clbit] for clbit in step.clbits]
            if step.name == "store":
                operation = Store(self._moved(operation.lvalue, outer), self._moved(operation.rvalue, outer))
            elif step.name in ("break_loop", "continue_loop"):
                operation, qubits, clbits = (
                    type(operation)(new.num_qubits, new.num_clbits),
                    new.qubits,
                    new.clbits,
                )
            elif step.is_control_flow():
                bits, qubits = [*qubits, *clbits], qubits or (used or new.qubits)[:1]
                blocks = [self._block(block, qubits, bits) for block in operation.blocks]
                operation, clbits = self._around(blocks, operation, outer), new.clbits
            new.append(operation, qubits, clbits, copy=False)

    def _block(self, block: QuantumCircuit, qubits: Sequence[Qubit], bits: Sequence[Bit]) -> QuantumCircuit:
        new = QuantumCircuit(list(qubits), self.top.clbits, *self.top.cregs)
        self.fill(new, block, dict(zip([*block.qubits, *block.clbits], bits, strict=True)))
        return new

    def _around(self, blocks: list[QuantumCircuit], operation: Any, outer: Mapping[Bit, Bit]) -> Any:
        if isinstance(operation, SwitchCaseOp):
            cases = [values for values, _ in operation.cases_specifier()]
            return SwitchCaseOp(self._moved(operation.target, outer), zip(cases, blocks, strict=True))
        if isinstance(operation, IfElseOp | WhileLoopOp):
            return type(operation)(self._moved(operation.condition, outer), *blocks)
        return type(operation)(*operation.params[:-1], *blocks)

    def _moved(self, node: Any, outer: Mapping[Bit, Bit]) -> Any:
        """A condition, target or expression in terms of the top circuit's bits."""
        if isinstance(node, tuple):
            return self._moved(node[0], outer), node[1]
        if isinstance(node, Clbit):
            return outer.get(node, node)
        if isinstance(node, ClassicalRegister):
            return self._register([outer.get(bit, bit) for bit in node])
        if isinstance(node, expr.Var):
            return self._homes[node] if node.standalone else expr.Var(self._moved(node.var, outer), node.type)
        if isinstance(node, expr.Unary):
            return expr.Unary(node.op, self._moved(node.operand, outer), node.type)
        if isinstance(node, expr.Binary):
            return expr.Binary(
                node.op, self._moved(node.left, outer), self._moved(node.right, outer), node.type
            )
        if isinstance(node, expr.Cast):
            return expr.Cast(self._moved(node.operand, outer), node.type, implicit=node.implicit)
        if isinstance(node, expr.Index):
            return expr.Index(self._moved(node.target, outer), self._moved(node.index, outer), node.type)
        return node

    def _register(self, bits: list[Clbit]) -> ClassicalRegister:
        """The top circuit's register of these bits, which is added if there is none."""
        for register in self.top.cregs:
            if list(register) == bits:
                return register
        self.top.add_register(
            register := ClassicalRegister(name=f"{REGISTER}_{len(self.top.cregs)}", bits=bits)
        )
        return register
