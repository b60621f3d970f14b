"""A circuit as the list of unitary gates that every classical simulation here reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, ParameterExpression
from qiskit.circuit.library import (
    CXGate,
    Initialize,
    Isometry,
    PauliEvolutionGate,
    StatePreparation,
    UnitaryGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import LieTrotter, QDrift

from .._base.arrays import Array
from ..circuits.flatten import IDLE, flatten

Angle: TypeAlias = float | ParameterExpression

# Opening this many gates takes a few seconds, and no device runs so many.
_MOST_GATES = 500_000
# A wider matrix is a list of amplitudes by another name.
_WIDEST_MATRIX = 4
# The most strings of one `Evolution`, which bounds the memory that applying it takes.
_MOST_STRINGS = 64
_STANDARD = get_standard_gate_name_mapping()
_CX = CXGate().to_matrix()


class OutOfReachError(Exception):
    """A classical simulation cannot follow a circuit, or not within its bounds."""


class Gate(NamedTuple):
    """A standard gate, a ``"unitary"``, or an ``"initialize"`` of qubits that are 0, which has one column.

    The first qubit is the lowest bit of the ``matrix``, which is None while an angle has parameters.
    """

    name: str
    qubits: tuple[int, ...]
    angles: Sequence[Angle]
    matrix: Any

    def bound(self, values: Mapping[Parameter, float]) -> Gate:
        if self.matrix is not None:
            return self
        angles = [_value(angle, values) for angle in self.angles]
        return Gate(self.name, self.qubits, angles, _STANDARD[self.name].base_class(*angles).to_matrix())


class Evolution(NamedTuple):
    """exp(−i ``time`` Σ_j ``coefficients[j]`` P_j), for commuting strings, as those of one excitation are.

    P_j = i^(x·z[j]) X^x Z^z[j], where ``x`` and ``z[j]`` have a bit for each qubit.
    """

    x: int
    z: Sequence[int]
    coefficients: Array
    time: Angle

    def bound(self, values: Mapping[Parameter, float]) -> Evolution:
        return self._replace(time=_value(self.time, values))


@dataclass(frozen=True, eq=False)
class GateList:
    """The ``gates`` that prepare a pure state of ``width`` qubits from 0…0, up to its global phase.

    The measured qubits come first. Then come the others that are used, and one for each reset or measurement,
    which keeps the outcome. So the measured qubits are in the same mixed state as in the circuit.
    """

    gates: list[Gate | Evolution]
    width: int
    parameters: Sequence[Parameter]

    @classmethod
    def of(
        cls, circuit: QuantumCircuit, qubits: Sequence[int], *, reads_amplitudes: bool = False
    ) -> GateList:
        """Open all composite gates of a circuit whose measured qubits are ``qubits``.

        Raises:
            OutOfReachError: For a branch, noise or an opaque gate. Unless ``reads_amplitudes``, also for a
                gate that lists a state's amplitudes: no estimate is to gain from what only a simulation has.
        """
        reader = _Reader(qubits, reads_amplitudes)
        reader.read(circuit, range(circuit.num_qubits))
        return cls(reader.gates, len(reader.places), list(circuit.parameters))

    def bound(self, values: Array) -> GateList:
        """At these values, one for each parameter."""
        if not self.parameters:
            return self
        named = dict(zip(self.parameters, values.tolist(), strict=True))
        return replace(self, gates=[gate.bound(named) for gate in self.gates], parameters=[])


def _value(angle: Angle, values: Mapping[Parameter, float]) -> float:
    if isinstance(angle, Parameter):
        return values[angle]
    try:
        if isinstance(angle, ParameterExpression):
            angle = angle.bind_all({parameter: values[parameter] for parameter in angle.parameters})
        value = complex(angle)
    except ZeroDivisionError as error:
        raise OutOfReachError from error
    if value.imag or not np.isfinite(value.real):
        raise OutOfReachError
    return value.real


class _Reader:
    """Gathers the ``gates``, and the ``places`` of the outermost circuit's qubits as they come into use."""

    def __init__(self, qubits: Sequence[int], reads_amplitudes: bool):
        self.gates: list[Gate | Evolution] = []
        self.places = {qubit: place for place, qubit in enumerate(qubits)}
        self._touched: set[int] = set()
        self._reads_amplitudes = reads_amplitudes

    def read(self, circuit: QuantumCircuit, wires: Sequence[int], is_flat: bool = False) -> None:
        outer = dict(zip(circuit.qubits, wires, strict=True))
        if len(self.gates) + len(circuit.data) > _MOST_GATES:
            raise OutOfReachError
        for step in circuit.data:
            on, name = [outer[qubit] for qubit in step.qubits], step.name
            if step.is_standard_gate():
                if on:
                    self.gates.append(Gate(name, self._placed(on), step.params, step.matrix))
            elif name in ("reset", "measure") and len(on) == 1:
                self._collapse(on[0], name)
            elif name not in (*IDLE, "store"):
                self._open(step, on, is_flat)

    def _placed(self, wires: Sequence[int]) -> tuple[int, ...]:
        self._touched.update(wires)
        return tuple([self.places.setdefault(wire, len(self.places)) for wire in wires])

    def _collapse(self, wire: int, name: str) -> None:
        if wire in self._touched:
            # No qubit of the circuit has a negative number.
            pair = self._placed([wire, -len(self.places)])
            self.gates.append(Gate("cx", pair, (), _CX))
            if name == "reset":
                self.gates.append(Gate("cx", pair[::-1], (), _CX))

    def _open(self, step: CircuitInstruction, wires: list[int], is_flat: bool) -> None:
        operation = step.operation
        if _lists_amplitudes(operation):
            is_fresh = self._touched.isdisjoint(wires) and step.name in ("initialize", "state_preparation")
            if not (self._reads_amplitudes and is_fresh):
                raise OutOfReachError
            column = np.array(operation.params, dtype=complex)[:, None]
            self.gates.append(Gate("initialize", self._placed(wires), (), column / np.linalg.norm(column)))
        elif isinstance(operation, UnitaryGate):
            if len(wires) > _WIDEST_MATRIX and not self._reads_amplitudes:
                raise OutOfReachError
            self.gates.append(Gate("unitary", self._placed(wires), (), operation.to_matrix()))
        elif is_flat or step.name in ("kraus", "quantum_channel") or _is_random(operation):
            raise OutOfReachError
        elif _is_trotterised_in_order(operation):
            self.gates += _evolutions(operation, self._placed(wires))
        elif not isinstance(operation, PauliEvolutionGate) and (inside := _definition(step)) is not None:
            self.read(inside, wires)
        else:
            self.read(_flattened(step), wires, is_flat=True)


def _lists_amplitudes(operation: Any) -> bool:
    """A label or a number in place of the amplitudes only names a product state."""
    if isinstance(operation, Initialize | StatePreparation):
        return len(operation.params) == 1 << int(operation.num_qubits)
    return isinstance(operation, Isometry)


def _is_random(operation: Any) -> bool:
    return isinstance(operation, PauliEvolutionGate) and isinstance(operation.synthesis, QDrift)


def _definition(step: CircuitInstruction) -> QuantumCircuit | None:
    return None if step.is_control_flow() else getattr(step.operation, "definition", None)


def _flattened(step: CircuitInstruction) -> QuantumCircuit:
    """A box, a counted loop, an evolution or a gate without a definition, as it is compiled."""
    if step.is_control_flow() and any(
        block.num_identifiers or block.clbits for block in step.operation.blocks
    ):
        raise OutOfReachError
    if step.is_control_flow() and step.name not in ("box", "for_loop"):
        raise OutOfReachError
    alone = QuantumCircuit.from_instructions([step], qubits=step.qubits, clbits=step.clbits)
    # `flatten` takes a qubit that no gate has touched to be 0, and would drop its resets.
    touched = alone.copy_empty_like()
    touched.id(touched.qubits)
    return flatten(touched.compose(alone), {*_STANDARD, "unitary"})


def _is_trotterised_in_order(gate: Any) -> bool:
    return (
        isinstance(gate, PauliEvolutionGate)
        and type(gate.synthesis) is LieTrotter
        and gate.synthesis.atomic_evolution is None
        and gate.synthesis.preserve_order
        and isinstance(gate.operator, SparsePauliOp)
        and gate.operator.coeffs.dtype != object
    )


def _evolutions(gate: PauliEvolutionGate, qubits: tuple[int, ...]) -> list[Evolution]:
    """Its Trotter steps. Neighbouring terms that commute and flip the same qubits come together."""
    bits, repeats = np.array([1 << qubit for qubit in qubits], dtype=object), int(gate.synthesis.reps)
    paulis, coefficients = gate.operator.paulis, gate.operator.coeffs.real / repeats
    x, z = (paulis.x @ bits).tolist(), (paulis.z @ bits).tolist()
    kinds = [(x[j], (x[j] & z[j]).bit_count() % 2, j // _MOST_STRINGS) for j in range(len(x))]
    cuts = [0, *(j for j in range(1, len(x)) if kinds[j] != kinds[j - 1]), len(x)]
    return repeats * [Evolution(x[a], z[a:b], coefficients[a:b], gate.time) for a, b in pairwise(cuts)]
