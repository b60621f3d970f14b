"""The user's circuit, checked and stripped of what must not run."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from .._base.arrays import Array
from .._base.warning_kinds import InputWarning
from .classical_bits import with_free_names, without_final_measurements
from .flatten import IDLE, needs_values
from .identity import contents, digest
from .vendor_instructions import without_simulator_steps


@dataclass(frozen=True, eq=False)
class Ansatz:
    """A state preparation that leaves logical qubit j on the circuit's qubit ``qubits[j]``.

    ``is_placed`` says that the user transpiled it, so that its qubits may be those of a device.
    """

    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    is_placed: bool

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Ansatz:
        """A private copy of the circuit, without final measurements, unused bits and Aer's own steps."""
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"The circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
        if circuit.num_input_vars:
            raise ValueError(
                f"The circuit has the input variable {next(iter(circuit.iter_input_vars())).name!r}, for "
                "which a pub cannot give a value. Declare it with add_var(), or use a Parameter."
            )
        plain = without_simulator_steps(circuit)
        plain, was_measured = without_final_measurements(plain) if plain.clbits else (plain.copy(), False)
        if was_measured:
            warnings.warn(
                "The circuit ends in measurements, which are ignored: the estimator adds its own. "
                "Remove them, for example with circuit.remove_final_measurements(), to silence this.",
                InputWarning,
                stacklevel=3,
            )
        ansatz = cls(with_free_names(plain), final_qubits(circuit), circuit.layout is not None)
        # A copy shares its matrices and operators with the user's circuit, where they may yet be changed.
        _ = ansatz._contents
        return ansatz

    def is_same(self, other: Ansatz) -> bool:
        """Whether both prepare the same states on the same qubits."""
        return (self.qubits, self.is_placed) == (other.qubits, other.is_placed) and (
            self.circuit is other.circuit or self._contents == other._contents
        )

    @cached_property
    def digest(self) -> str:
        """Equal, in any process, for the same preparation of the same qubits."""
        return digest(self.circuit, self.qubits, self.is_placed)

    def on(self, qubits: Iterable[int]) -> Ansatz:
        """The same preparation, with other qubits to be measured."""
        moved = Ansatz(self.circuit, tuple(qubits), self.is_placed)
        vars(moved)["_contents"] = self._contents
        return moved

    def for_values(self, values: Array) -> tuple[Ansatz, Array]:
        """What to compile for these parameter values, and the values that it still takes.

        That is the ansatz itself, unless one of its gates can be synthesised only once it is bound.
        """
        if not self._needs_values:
            return self, values
        bound = self.circuit.assign_parameters(np.ravel(values).tolist())
        return Ansatz(bound, self.qubits, self.is_placed), np.zeros(0)

    @cached_property
    def _contents(self) -> object:
        return contents(self.circuit)

    @cached_property
    def _needs_values(self) -> bool:
        return needs_values(self.circuit)


def followed(transpiled: QuantumCircuit, qubits: Iterable[int]) -> Ansatz:
    """A transpiled circuit, whose logical qubits were these before it was transpiled."""
    final = final_qubits(transpiled)
    return Ansatz(transpiled, tuple(final[qubit] for qubit in qubits), True)


def final_qubits(circuit: QuantumCircuit) -> tuple[int, ...]:
    """The qubit on which each logical qubit ends. Without a layout, each qubit is a logical one."""
    if (layout := circuit.layout) is None:
        return tuple(range(circuit.num_qubits))
    if has_full_layout(circuit):
        return tuple(layout.final_index_layout())
    starts = layout.initial_index_layout()
    if layout.final_layout is None:
        return tuple(starts)
    return tuple(layout.final_layout[circuit.qubits[start]] for start in starts)


def has_full_layout(circuit: QuantumCircuit) -> bool:
    """Whether a layout tells the logical qubits from the others. That of OpenQASM 3's importer does not."""
    try:
        return bool(circuit.layout.final_index_layout())
    except (AttributeError, TypeError):
        return False


def active_qubits(circuit: QuantumCircuit) -> set[int]:
    """The qubits that something other than a barrier or a delay acts on."""
    touched = {qubit for step in circuit.data if step.name not in IDLE for qubit in step.qubits}
    return {circuit.find_bit(qubit).index for qubit in touched}
