"""An ansatz in the forms that Aer's methods take."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import TranspilerError
from qiskit_aer import AerSimulator

from .._base.arrays import Array
from ..circuits.ansatz import active_qubits
from ..circuits.device import Device
from ..circuits.flatten import IDLE, flatten, restrict, step_names
from ..circuits.programs import Compiled
from ..circuits.variants.pulses import qubits_in_use
from ..circuits.variants.steps import joint_qubits
from ..classical.amplitudes import WIDEST_DENSE, SparseState, dense_state
from ..classical.gate_list import Evolution, GateList, OutOfReachError
from .control_flow import with_plain_control_flow
from .noise_models import TWIRLED_GATES

_CLIFFORD_GATES = ["cx", "cy", "cz", "ecr", "h", "id", "rz", "s", "sdg", "swap", "sx", "sxdg", "x", "y", "z"]
# Each of these is Clifford only if its first angle is a multiple of a right one.
_TURNS = {"rx", "ry", "rz", "p", "rxx", "ryy", "rzz", "rzx", "cp", "crx", "cry", "crz"}

# Aer runs these too, though they are not among its basis gates.
_UNLISTED = {"measure", "reset", "store", "delay", "break_loop", "continue_loop"}
_STANDARD_GATES = {*get_standard_gate_name_mapping(), "barrier"} - {"measure", "reset"}
# Aer's time for a gate, in the updates of one amplitude that `SparseState` counts.
_AER_GATE_EFFORT = 600
# The same for each amplitude under a gate.
_AER_AMPLITUDE_EFFORT = 0.025


@cache
def gates_of_method(method: str) -> frozenset[str]:
    """The names of the instructions that one of Aer's methods runs."""
    return frozenset([*AerSimulator(method=method).configuration().basis_gates, "barrier"])


@cache
def most_qubits(method: str) -> int:
    """The most qubits that one of Aer's methods can hold in this machine's memory."""
    return int(AerSimulator(method=method).configuration().n_qubits)


def for_aer(circuit: QuantumCircuit, *, keep_gates: bool) -> QuantumCircuit:
    """The circuit in instructions that Aer runs, or a ``ValueError`` that names one that it cannot.

    With ``keep_gates`` the circuit is compiled for a noisy device, so its gates stay as they are.
    """
    known = gates_of_method("automatic")
    if not circuit.num_identifiers and all(s.is_standard_gate() and s.name in known for s in circuit.data):
        return circuit
    if not keep_gates or circuit.num_stretches or circuit.has_control_flow_op() or _unknown(circuit):
        circuit = flatten(circuit, None if keep_gates else known)
    if unknown := _unknown(circuit):
        raise ValueError(
            f"The circuit uses {', '.join(map(repr, unknown))}, which cannot be simulated: it has neither a "
            "definition nor a matrix. Define it, or choose a backend that has this instruction."
        )
    return with_plain_control_flow(circuit)


def _unknown(circuit: QuantumCircuit) -> list[str]:
    names = step_names(circuit)
    setters = {name for name in names if name.startswith("set_")}
    return sorted(names - gates_of_method("automatic") - _UNLISTED | setters)


@dataclass(frozen=True, eq=False)
class Simulated(Compiled):
    """A compiled ansatz, with its forms on fewer qubits or in other gates."""

    #: The circuit that does just what the ansatz says. One that was transpiled, or a variant, is another.
    as_written: QuantumCircuit | None = None
    forms: dict[Any, QuantumCircuit | None] = field(default_factory=dict, init=False)
    #: Stands for this program in a cache, which then does not keep its circuits alive.
    token: object = field(default_factory=object, init=False)

    @cached_property
    def active(self) -> list[int]:
        return sorted(active_qubits(self.circuit) if "steps" not in vars(self) else qubits_in_use(self.steps))

    @cached_property
    def joint_qubits(self) -> list[tuple[int, ...]]:
        return joint_qubits(self.steps)

    @cached_property
    def names(self) -> set[str]:
        return step_names(self.circuit)

    @cached_property
    def _excitations(self) -> GateList | None:
        """The ansatz with its evolutions left whole, if it has any and is to run as it was written."""
        circuit = self.ansatz.circuit
        if self.circuit is self.as_written and not all(step.is_standard_gate() for step in circuit.data):
            with suppress(OutOfReachError):
                gates = GateList.of(circuit, self.wires(self.qubits))
                return gates if any(isinstance(gate, Evolution) for gate in gates.gates) else None
        return None

    def state_vector(self, values: Array) -> Array | None:
        """The state of all its wires up to a phase, where that is quicker to compute without Aer.

        An excitation is about a hundred gates, each of which Aer applies to every amplitude. As an evolution
        it is one rotation, of only those amplitudes that are not zero.
        """
        wires = self.wires(self.qubits)
        size = 2 ** len(wires)
        with suppress(OutOfReachError):
            if (gates := self._excitations) is not None and gates.width == len(wires):
                effort = len(self.circuit.data) * (_AER_GATE_EFFORT + _AER_AMPLITUDE_EFFORT * size)
                return SparseState.of(gates.bound(values), most_amplitudes=size, most_effort=effort).dense()
        if len(wires) > WIDEST_DENSE:
            return None
        circuit = self.form(wires, "statevector")
        circuit = self.bind(circuit, values) if circuit.num_parameters else circuit
        if not set(circuit.count_ops()) <= _STANDARD_GATES:
            return None
        return dense_state(GateList.of(circuit, range(len(wires))))

    @cached_property
    def twirled_labels(self) -> frozenset[str]:
        """The labels by which Aer finds the errors of Clifford pulses, here and in a measurement."""
        return TWIRLED_GATES.union(_clifford_labels(self.circuit))

    @property
    def is_dynamic(self) -> bool:
        """Whether shots differ in their classical bits, so that no one simulation stands for all."""
        return bool(self.circuit.clbits or self.circuit.num_vars or self.circuit.has_control_flow_op())

    def wires(self, first: tuple[int, ...]) -> tuple[int, ...]:
        """These qubits, then the others that the ansatz uses."""
        return tuple(dict.fromkeys([*first, *self.active]))

    def form(self, wires: tuple[int, ...], method: str | None = None) -> QuantumCircuit:
        """The circuit on these qubits alone, in gates that a method knows."""
        if (wires, method) not in self.forms:
            circuit = restrict(self.circuit, wires)
            if method is not None and not self.names <= (known := gates_of_method(method)):
                circuit = flatten(circuit, known)
            self.forms[wires, method] = circuit
        return self.forms[wires, method]

    def clifford(self, wires: tuple[int, ...], values: Array | None) -> QuantumCircuit | None:
        """The circuit in the stabilizer method's gates, if it is Clifford at these values; None is at any."""
        if (wires, "clifford") not in self.forms:
            # The transpiler takes a second to start, so it is not asked where the answer is plain.
            circuit = self.form(wires) if self.names <= {*_CLIFFORD_GATES, *IDLE} else None
            if circuit is None and not self.names & {"initialize", "kraus", "quantum_channel"}:
                if not _has_right_angles(self.circuit if values is None else self.bind(self.circuit, values)):
                    return None
                target = Device.of_gates([*_CLIFFORD_GATES, "if_else", "while_loop", "for_loop"], "").target
                try:
                    circuit = transpile(self.form(wires), target=target, optimization_level=0)
                except TranspilerError:
                    circuit = None
            self.forms[wires, "clifford"] = circuit
        circuit = self.forms[wires, "clifford"]
        if circuit is not None and values is not None:
            circuit = self.bind(circuit, values)
        return circuit if circuit is not None and _has_right_angles(circuit) else None


def _clifford_labels(circuit: QuantumCircuit) -> Iterator[str]:
    for step in circuit.data:
        if step.is_control_flow():
            for block in step.operation.blocks:
                yield from _clifford_labels(block)
        elif step.name in TWIRLED_GATES and step.label:
            yield step.label


def _has_right_angles(circuit: QuantumCircuit) -> bool:
    for step in circuit.data:
        if step.name in _TURNS and not step.is_parameterized():
            if abs(np.sin(2 * float(step.params[0]))) > 1e-10:
                return False
        elif step.is_control_flow() and not all(map(_has_right_angles, step.operation.blocks)):
            return False
    return True
