"""Telling the user's states from the circuits that algorithms derive from them.

The mapper and the declarations describe the user's ansatz. To differentiate it, qiskit-algorithms splits it
into single Pauli rotations, and then shifts one of them, or inserts its generator under the control of an
extra qubit. The result keeps neither the particle numbers nor real amplitudes.
"""

from __future__ import annotations

from enum import Enum, auto

from qiskit import QuantumCircuit
from qiskit.circuit import AncillaQubit, Qubit

from .ansatz import final_qubits

# qiskit-algorithms' names for a gradient's own parameters, and for the registers of its extra qubit.
_GRADIENT_PARAMETER = "__gθ"
_GRADIENT_REGISTERS = ("qr_aux", "aux")


class Role(Enum):
    """What a circuit prepares, and so what the estimator may assume of it."""

    #: A state of the user's: the mapper and the declarations hold.
    STATE = auto()
    #: A state with one rotation shifted: only the mapper holds.
    SHIFTED = auto()
    #: A state with qubits that hold no mode: neither holds.
    WITH_ANCILLAS = auto()


def role_of(circuit: QuantumCircuit) -> Role:
    """The role of a pub's circuit, transpiled or not."""
    if any(isinstance(qubit, AncillaQubit) for qubit, _ in _logical_qubits(circuit)):
        return Role.WITH_ANCILLAS
    if not any(parameter.name.startswith(_GRADIENT_PARAMETER) for parameter in circuit.parameters):
        return Role.STATE
    registers = [*circuit.qregs, *(circuit.layout.initial_layout.get_registers() if circuit.layout else ())]
    is_extended = any(register.name in _GRADIENT_REGISTERS for register in registers)
    return Role.WITH_ANCILLAS if is_extended else Role.SHIFTED


def mode_qubits(circuit: QuantumCircuit) -> list[int]:
    """Where each logical qubit ends that is not in an ``AncillaRegister``."""
    return [place for qubit, place in _logical_qubits(circuit) if not isinstance(qubit, AncillaQubit)]


def _logical_qubits(circuit: QuantumCircuit) -> list[tuple[Qubit, int]]:
    if (layout := circuit.layout) is None:
        return [(qubit, place) for place, qubit in enumerate(circuit.qubits)]
    before = sorted(layout.input_qubit_mapping, key=layout.input_qubit_mapping.get)
    # The qubits that the transpiler added come last, and have no place in this list.
    return list(zip(before, final_qubits(circuit), strict=False))
