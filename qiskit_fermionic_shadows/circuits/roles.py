"""Whether the qubits of a circuit are the modes that the mapper and the declarations describe.

They describe the user's ansatz. To differentiate it, qiskit-algorithms splits it into single Pauli rotations,
and then shifts one of them, or inserts its generator under the control of an extra qubit. The result keeps
neither the particle numbers nor real amplitudes. And a transpiled circuit that goes through a second pass
manager loses its layout, which said where each mode ends.
"""

from __future__ import annotations

from enum import Enum, auto

from qiskit import QuantumCircuit
from qiskit.circuit import AncillaQubit, Qubit

from .ansatz import active_qubits, final_qubits, has_full_layout
from .device import Device

# qiskit-algorithms' name for the parameters of a gradient's circuit.
_GRADIENT_PARAMETER = "__gθ"
# Its names for the register of that circuit's extra qubit.
_GRADIENT_REGISTERS = ("qr_aux", "aux")
# A circuit that leaves this part of a device idle is no state of all its qubits, not even a determinant.
_MOSTLY_IDLE = 0.75


class Role(Enum):
    """What a circuit prepares, and so what the estimator may assume of it."""

    #: A state of the user's: the mapper and the declarations hold.
    STATE = auto()
    #: A state of the user's whose modes are on unknown qubits: only what ignores their order holds.
    PERMUTED = auto()
    #: A state with one rotation shifted: only the mapper holds.
    SHIFTED = auto()
    #: A state with qubits that hold no mode: neither holds.
    WITH_ANCILLAS = auto()

    @property
    def is_users(self) -> bool:
        """Whether it is a state that the user's options were meant for."""
        return self in (Role.STATE, Role.PERMUTED)


def role_of(circuit: QuantumCircuit, *, is_layout_lost: bool = False) -> Role:
    """The role of a pub's circuit, transpiled or not."""
    if any(isinstance(qubit, AncillaQubit) for qubit, _ in _logical_qubits(circuit)):
        return Role.WITH_ANCILLAS
    if not any(parameter.name.startswith(_GRADIENT_PARAMETER) for parameter in circuit.parameters):
        return Role.PERMUTED if is_layout_lost else Role.STATE
    registers = [*circuit.qregs, *(circuit.layout.initial_layout.get_registers() if circuit.layout else ())]
    is_extended = any(register.name in _GRADIENT_REGISTERS for register in registers)
    return Role.WITH_ANCILLAS if is_extended else Role.SHIFTED


def has_lost_layout(circuit: QuantumCircuit, device: Device) -> bool:
    """Whether a circuit is on a device's physical qubits, and does not say which of them hold modes.

    It is if it was scheduled. It is also if it has just the device's qubits and gates, or names physical
    qubits as OpenQASM 3 does, and leaves some idle.
    """
    if circuit.layout is None:
        if _is_scheduled(circuit):
            return True
        if circuit.num_qubits != device.num_qubits or device.couplings is None or not device.is_isa(circuit):
            return False
    elif has_full_layout(circuit):
        return False
    idle = 1 - len(active_qubits(circuit)) / circuit.num_qubits
    return bool(idle > 0 if circuit.num_nonlocal_gates() else _MOSTLY_IDLE < idle < 1)


def check_modes_are_known(circuit: QuantumCircuit, device: Device, way_out: str) -> None:
    """Refuse a circuit that has lost its layout, with a further way out to suggest."""
    if has_lost_layout(circuit, device):
        raise ValueError(
            f"The circuit is on the {circuit.num_qubits} physical qubits of a device, but has no layout, so "
            "it is not known which qubit holds which mode. A second pass manager drops the layout, and so "
            "does OpenQASM. Put all passes in one pass manager, for example as its scheduling stage, and "
            f"save circuits as QPY. {way_out}"
        )


def _is_scheduled(circuit: QuantumCircuit) -> bool:
    try:
        return circuit.op_start_times is not None
    except AttributeError:
        return False


def mode_qubits(circuit: QuantumCircuit) -> list[int]:
    """Where each logical qubit ends that is not in an ``AncillaRegister``."""
    return [place for qubit, place in _logical_qubits(circuit) if not isinstance(qubit, AncillaQubit)]


def _logical_qubits(circuit: QuantumCircuit) -> list[tuple[Qubit, int]]:
    if (layout := circuit.layout) is None:
        return [(qubit, place) for place, qubit in enumerate(circuit.qubits)]
    before = sorted(layout.input_qubit_mapping, key=layout.input_qubit_mapping.get)
    # The qubits that the transpiler added come last, and have no place in this list.
    return list(zip(before, final_qubits(circuit), strict=False))
