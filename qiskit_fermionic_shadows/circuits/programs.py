"""A compiled ansatz, and the whole circuits that are made of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from .._base.arrays import Array
from .ansatz import Ansatz
from .circuit_sets import count_two_qubit_gates
from .classical_bits import REGISTER as REGISTER
from .device import Device
from .fermionic.hops import fermionic_swap
from .fermionic.swap_networks import sorting_swaps
from .flatten import flatten
from .gates import SettingCircuits
from .gaussian_tail import is_gaussian, merged_circuits, rotation_of, split_gaussian_tail
from .layout.faults import two_qubit_cost
from .native import NativeCircuit
from .variants.insertions import Insertions
from .variants.steps import Step, circuit_of, steps_of

C = TypeVar("C", bound="Compiled")


@dataclass(frozen=True, eq=False)
class Program:
    """An ansatz, and the form in which one executor runs it. Executors subclass it to hold that form."""

    ansatz: Ansatz


@dataclass(frozen=True, eq=False)
class Task:
    """Run ``shots[m]`` times: the ansatz at these parameter ``values``, then measurement m.

    For calibration, ``values`` is None and the ansatz is left out: the measurements act on the state 0…0,
    on the qubits where the ansatz would have ended, or else on the ``qubits`` of an earlier `Outcome`.

    With ``is_twirled``, each native Clifford pulse, of the ansatz and of the measurement, runs in a random
    Pauli frame that leaves its action as it is. Each pulse of the measurement is folded to ``noise_factor``
    times its noise; the ansatz comes folded. With ``keeps_gates``, Clifford measurements run just as they are
    given: they are neither merged with the end of the ansatz, nor written as one template.

    A twirled task's measurement is twirled too, where the device has the gates of a ``twirls.pad_of``. Only a
    twirled task can have ``insertions``.
    """

    program: Program
    values: Array | None
    measurements: SettingCircuits
    shots: Array
    qubits: tuple[int, ...] | None = None
    is_twirled: bool = False
    noise_factor: int = 1
    keeps_gates: bool = False
    insertions: Insertions | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """A task's measured ``bits``: a row of packed bytes for each shot asked for, circuit after circuit.

    Bit j of circuit m was measured on the device's qubit ``qubits[m, j]``. Where shots share the luck of
    their twirls or insertions, those of circuit m are ``draws[m]`` independent runs of about equal length.
    """

    bits: Array
    qubits: Array
    draws: Array | None = None


@dataclass(frozen=True, eq=False)
class Compiled(Program):
    """An ansatz as it is run: ``circuit`` leaves logical qubit j on the backend's qubit ``qubits[j]``.

    ``gate_error`` is the reported error of each two-qubit gate, and ``wait_error`` that of all its waits.
    """

    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    gate_error: float
    ending: GaussianTail | None = None
    wait_error: float = 0.0

    @cached_property
    def _columns(self) -> dict[str, int]:
        # Compiling may drop a parameter, and a saved circuit has only their names in common with a new one.
        return {parameter.name: i for i, parameter in enumerate(self.ansatz.circuit.parameters)}

    @cached_property
    def steps(self) -> list[Step]:
        """Those of the circuit."""
        return steps_of(self.circuit)

    def with_steps(self, steps: list[Step]) -> Self:
        """The same with another circuit."""
        width = max([self.circuit.num_qubits, *(max(at) + 1 for at in {at for _, at in steps} if at)])
        circuit = QuantumCircuit(width)
        circuit.compose(circuit_of(steps, circuit.qubits), inplace=True, copy=False)
        vars(program := replace(self, circuit=circuit))["steps"] = steps
        return program

    @cached_property
    def cost(self) -> int:
        """About how many two-qubit gates the circuit has."""
        return two_qubit_cost(self.circuit)

    def values_for(self, circuit: QuantumCircuit, values: Array) -> Array:
        """Those of the ansatz's parameter values that a circuit made from it takes."""
        return np.array([values[self._columns[p.name]] for p in circuit.parameters], dtype=float)

    def bind(self, circuit: QuantumCircuit, values: Array) -> QuantumCircuit:
        """A bound copy of such a circuit. Aer's sampler would bind controlled rotations wrongly."""
        if not circuit.num_parameters:
            return circuit.copy()
        return circuit.assign_parameters(self.values_for(circuit, values).tolist())


@dataclass(frozen=True, eq=False)
class GaussianTail:
    """An ansatz as its ``head``, then a ``tail`` of matchgates that costs ``cost`` two-qubit gates.

    The head leaves mode j on the backend's qubit ``head_qubits[j]``. The tail first swaps it to its place.
    """

    head: Compiled
    tail: QuantumCircuit
    cost: int
    head_qubits: tuple[int, ...]


def with_gaussian_tail(program: C, device: Device, compile_head: Callable[[Ansatz], Compiled]) -> C:
    """The program, ready to merge the Gaussian gates that end it, if there are any."""
    ansatz = program.ansatz
    is_plain = ansatz.qubits == tuple(range(ansatz.circuit.num_qubits)) and not ansatz.circuit.clbits
    if ansatz.is_placed or not is_plain or ansatz.circuit.num_vars:
        return program
    if (parts := split_gaussian_tail(flatten(ansatz.circuit, short=False))) is None:
        return program
    line, steps = program.qubits, steps_of(parts[1])
    if not all(device.are_coupled(line[at[0]], line[at[1]]) for _, at in steps if len(at) == 2):
        # Merged gates are many, and would all have to be routed.
        return program
    head = compile_head(Ansatz(parts[0], ansatz.qubits, False))
    swaps = [
        step for q in sorting_swaps(list(map(head.qubits.index, line))) for step in fermionic_swap(q, q + 1)
    ]
    tail = circuit_of(swaps + steps, parts[1].qubits)
    ending = GaussianTail(replace(head, qubits=line), tail, program.cost - head.cost, head.qubits)
    return replace(program, ending=ending)


def merging_gates(program: Compiled, values: Array, measurements: SettingCircuits) -> Array:
    """The two-qubit gates that each setting adds to the ansatz once merged; infinite where it cannot be."""
    ending = program.ending
    rotation = (
        rotation_of(program.bind(ending.tail, values)) if ending and is_gaussian(measurements) else None
    )
    if ending is None or rotation is None:
        return np.full(len(measurements), np.inf)
    return count_two_qubit_gates(merged_circuits(rotation, measurements)) - ending.cost


def merged(task: Task) -> Task:
    """The task with the ansatz's Gaussian tail inside its measurements, if that saves two-qubit gates."""
    program, measurements = task.program, task.measurements
    assert isinstance(program, Compiled)
    if program.ending is None or task.values is None or not is_gaussian(measurements) or not task.shots.any():
        return task
    if task.keeps_gates and measurements.is_clifford:
        return task
    head = program.ending.head
    rotation = rotation_of(program.bind(program.ending.tail, task.values))
    if rotation is None:
        return task
    joined = merged_circuits(rotation, measurements)
    added = count_two_qubit_gates(joined) - count_two_qubit_gates(measurements)
    if np.average(added, weights=task.shots) >= program.ending.cost:
        return task
    values = program.values_for(head.ansatz.circuit, task.values)
    return replace(task, program=head, values=values, measurements=joined)


def measured(
    preparation: QuantumCircuit, rotation: NativeCircuit, index: Mapping[int, int] | None = None
) -> QuantumCircuit:
    """The preparation, then the rotation, then the measurement of the modes."""
    circuit = preparation.copy()
    circuit.compose(rotation.circuit(circuit.qubits, index), inplace=True, copy=False)
    register = ClassicalRegister(len(rotation.qubits), REGISTER)
    circuit.add_register(register)
    circuit.measure([q if index is None else index[q] for q in rotation.qubits], register)
    return circuit
