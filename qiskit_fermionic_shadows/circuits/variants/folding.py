"""Multiplying a circuit's noise, and undoing a circuit, in the gates that it already has."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate, XGate

from ..flatten import IDLE
from .pair_runs import pair_runs
from .steps import VIRTUAL, Step, is_pulse

# Fixed gates whose inverse a device may lack, and the power of each that is the identity.
_ORDERS = {"s": 4, "sdg": 4, "t": 8, "tdg": 8, "sx": 4, "sxdg": 4, "iswap": 4, "dcx": 3, "cs": 4, "csx": 4}


def inverse_of(operation: Any, qubits: tuple[int, ...], native: Container[str]) -> list[Step]:
    """Native steps that undo one gate, with the noise of one gate wherever that is possible."""
    inverse, half_turn = operation.inverse(), (RZGate(math.pi), qubits[:1])
    if operation.name == "rzz" and "x" in native:
        # IBM's devices take no negative angle here. Between two X, the same pulse turns the other way.
        flip = (XGate(), qubits[:1])
        return [flip, (operation, qubits), flip]
    if operation.name == "x" and "rz" in native:
        # So it turns the other way, and an over-rotation does not add up.
        return [half_turn, (operation, qubits), half_turn]
    if inverse.name == operation.name:
        return [(inverse, qubits)]
    if operation.name in ("sx", "sxdg", "iswap") and "rz" in native:
        # Between two Z, these turn the other way. So the very pulse is repeated, and with it its noise.
        return [half_turn, (operation, qubits), half_turn]
    if inverse.name in native:
        return [(inverse, qubits)]
    if operation.name not in _ORDERS:
        raise ValueError(f"The device has no gate that undoes {operation.name!r}.")
    return [(operation, qubits)] * (_ORDERS[operation.name] - 1)


def obstacle_to_folding(circuit: QuantumCircuit, native: Container[str]) -> str | None:
    """The name of a step that no gate can undo, or None. A reset of a qubit that is still 0 is harmless."""
    used: set[Any] = set()
    fine: set[str] = set()
    for step in circuit.data:
        if step.name in IDLE or (step.name == "reset" and used.isdisjoint(step.qubits)):
            continue
        used.update(step.qubits)
        if step.name not in fine:
            if not (step.is_standard_gate() or step.name == "unitary"):
                return str(step.name)
            try:
                inverse_of(step.operation, (0,), native)
            except ValueError:
                return str(step.name)
            fine.add(step.name)
    return None


def folded(steps: Iterable[Step], factor: int, native: Container[str]) -> list[Step]:
    """A circuit with ``factor`` times the noise: the same one if that is odd, and the identity if it is even.

    Each of the `pair_runs` G becomes G G† G … where it stands, so that layout and routing stay as they are,
    and each error is multiplied at the place where it happens. Waits are repeated likewise.
    """
    if factor == 1:
        return list(steps)
    longer: list[Step] = []
    for run in pair_runs(list(steps)):
        operation = run[0][0]
        if len(run) > 1 or is_pulse(operation) or operation.name == "delay":
            longer += [*run, *undone(run, native)] * (factor // 2) + run * (factor % 2)
        elif factor % 2 or operation.name not in (*VIRTUAL, "reset"):
            longer += run
    return longer


def undone(steps: Sequence[Step], native: Container[str]) -> list[Step]:
    """The inverse of a circuit, with its waits."""
    back: list[Step] = []
    for operation, qubits in reversed(steps):
        if is_pulse(operation) or operation.name in VIRTUAL:
            back += inverse_of(operation, qubits, native)
        elif operation.name != "reset":
            back.append((operation, qubits))
    return back


def echoed(steps: Sequence[Step], native: Container[str]) -> list[Step]:
    """The circuit and then its inverse, which without noise leave every qubit 0."""
    return [*steps, *undone(steps, native)]
