"""Compiling an ansatz for a device."""

from __future__ import annotations

import warnings
from typing import Any

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.transpiler import PassManager, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import Unroll3qOrMore

from .._base.warning_kinds import InputWarning
from .ansatz import Ansatz, active_qubits, followed
from .device import Device
from .flatten import flatten, restrict, step_names, with_deferred_collapses
from .layout.choice import compile_best
from .layout.faults import FaultRates
from .layout.lines import best_line

_STANDARD = {*get_standard_gate_name_mapping(), "barrier", "unitary"}
# A state vector of this many qubits takes 64 MB, and a sampler computes one for every setting.
_WIDEST_DEFERRED = 22


def check_fits(ansatz: Ansatz, device: Device) -> None:
    """Refuse an ansatz that the device has too few qubits for, or not the instructions."""
    if device.num_qubits is not None and ansatz.circuit.num_qubits > device.num_qubits:
        needed = len(active_qubits(ansatz.circuit) | set(ansatz.qubits))
        if needed > device.num_qubits:
            raise ValueError(
                f"The circuit needs {needed} qubits, but {device.name} has {device.num_qubits}. "
                "Choose a larger backend or a smaller active space."
            )
    steering = {"if_else", "while_loop", "switch_case", "break_loop", "continue_loop"}
    steering &= step_names(ansatz.circuit)
    if missing := sorted(steering - device.gates):
        raise ValueError(
            f"The circuit uses {', '.join(missing)}, which {device.name} cannot run. "
            "Choose a backend with such dynamic circuits, or write the circuit without them."
        )


def for_state_vectors(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit in gates alone, for ``StatevectorSampler``.

    That sampler gives all shots one random outcome of a reset, and takes no measurement before a gate.
    """
    if step_names(circuit) <= _STANDARD - {"measure", "reset"} and not circuit.num_identifiers:
        return circuit
    flat = flatten(circuit, _STANDARD | {"initialize"})
    refused = sorted(step_names(flat) - _STANDARD - {"initialize", "store"})
    if not refused:
        pure = with_deferred_collapses(flat)
        if pure.num_qubits <= max(_WIDEST_DEFERRED, flat.num_qubits):
            return pure
    raise ValueError(
        f"StatevectorSampler cannot run {', '.join(refused) or 'so many resets and measurements'}, which "
        "the circuit uses. Leave sampler= out, to run it on Aer."
    )


def is_compiled(ansatz: Ansatz, device: Device) -> bool:
    """Whether the user compiled the ansatz for this device.

    A narrow circuit without a layout is logical even if it happens to fit the device's first qubits.
    """
    meant = ansatz.is_placed or (
        device.couplings is not None and ansatz.circuit.num_qubits == device.num_qubits
    )
    return meant and device.is_isa(ansatz.circuit)


def run_pass_manager(ansatz: Ansatz, pass_manager: Any) -> Ansatz:
    """The ansatz as the user's own pass manager compiles it."""
    circuit, qubits = ansatz.circuit, ansatz.qubits
    if ansatz.is_placed:
        circuit, qubits = _narrowed(ansatz), tuple(range(len(qubits)))
    try:
        return followed(pass_manager.run(circuit), qubits)
    except TranspilerError:
        # The transpiler knows neither a gate that has only a matrix, nor Runtime's own instructions.
        return followed(pass_manager.run(flatten(circuit, short=False)), qubits)


def place(
    ansatz: Ansatz, device: Device, pass_manager: Any = None, line: tuple[int, ...] | None = None
) -> Ansatz:
    """The ansatz as an ISA circuit, and the device's qubits on which its logical qubits end.

    A ``line`` is for the head before a Gaussian tail, which has to end on those qubits. Its modes may be left
    swapped among them, for the tail to undo: the result says where each is, but the Jordan-Wigner order stays
    that of the line.
    """
    if line is None and is_compiled(ansatz, device):
        return ansatz
    if line is None and ansatz.is_placed and device.couplings:
        # Boxes, loops and Runtime's named measurements may be all that the device lacks.
        opened = Ansatz(flatten(ansatz.circuit, native=device.gates), ansatz.qubits, True)
        if is_compiled(opened, device):
            return opened
    if ansatz.is_placed and device.couplings and ansatz.circuit.num_qubits == device.num_qubits:
        warnings.warn(
            f"The circuit was transpiled, but not to the gates and couplings of {device.name}, so it is "
            "compiled again, onto other qubits. Transpile it for this backend to keep your layout.",
            InputWarning,
            stacklevel=2,
        )
    if pass_manager is not None:
        placed = run_pass_manager(ansatz, pass_manager)
        if device.couplings is None:
            return place(placed, device)
        if not device.is_isa(placed.circuit):
            raise ValueError(
                f"pass_manager gave a circuit that {device.name} cannot run. Make it with "
                "generate_preset_pass_manager(backend=backend), or leave it out."
            )
        return placed
    try:
        if device.couplings is not None:
            return _on_couplings(_narrowed(ansatz), len(ansatz.qubits), device, line)
        if ansatz.circuit.num_qubits > (device.num_qubits or ansatz.circuit.num_qubits):
            ansatz = without_idle_qubits(ansatz)
        known = device.gates if "initialize" in device.gates else None
        circuit = flatten(ansatz.circuit, known, native=device.gates)
        return Ansatz(
            circuit if device.is_isa(circuit) else _translated(circuit, device), ansatz.qubits, True
        )
    except QiskitError as error:
        raise ValueError(f"The circuit cannot be compiled for {device.name}: {error}") from error


def _translated(flat: QuantumCircuit, device: Device) -> QuantumCircuit:
    """The circuit in the gates of a device whose qubits are all coupled.

    An ``id`` gate, or a gate with a label, is there for the noise that a model gives it. The optimiser would
    remove it or merge it, so a barrier holds its place.
    """
    held: dict[str | None, Instruction] = {}
    guarded = flat.copy()
    for index, step in enumerate(flat.data):
        if (step.name == "id" or step.label) and step.name in device.gates and not step.clbits:
            held[label := f"held gate {index}"] = step.operation
            guarded.data[index] = step.replace(operation=Barrier(len(step.qubits), label))
    stages = generate_preset_pass_manager(1, target=device.target, seed_transpiler=0)
    if device.target.dt is None:
        # That stage would refuse delays in ticks beside delays in seconds, which a simulator takes.
        stages.scheduling = None
    translated = stages.run(guarded)
    for index, step in enumerate(translated.data if held else ()):
        if step.label in held:
            translated.data[index] = step.replace(operation=held[step.label])
    return translated


def without_idle_qubits(ansatz: Ansatz) -> Ansatz:
    """The same state, on no more qubits than it uses. The logical ones come first."""
    return Ansatz(_narrowed(ansatz), tuple(range(len(ansatz.qubits))), False)


def _narrowed(ansatz: Ansatz) -> QuantumCircuit:
    """The circuit on the logical qubits, in their order, and then on the others that it uses."""
    others = sorted(active_qubits(ansatz.circuit) - set(ansatz.qubits))
    return restrict(ansatz.circuit, [*ansatz.qubits, *others])


def _on_couplings(
    circuit: QuantumCircuit, width: int, device: Device, line: tuple[int, ...] | None
) -> Ansatz:
    """A narrow circuit, whose first ``width`` qubits are the logical ones, on a device's couplings."""
    if not step_names(circuit) <= _STANDARD or circuit.clbits or circuit.num_identifiers:
        flat = flatten(circuit, short=False, native=device.gates)
        is_special = not step_names(flat).isdisjoint(device.gates - _STANDARD)
        if flat.clbits or flat.num_vars or flat.has_control_flow_op() or is_special:
            return _dynamic(PassManager([Unroll3qOrMore()]).run(flat), width, device)
    return compile_best(circuit, width, device, line)


def _dynamic(flat: QuantumCircuit, width: int, device: Device) -> Ansatz:
    """A circuit that is more than gates, routed by the transpiler within a line of good qubits."""
    # A random setting has about n²/5 two-qubit gates.
    uses = [width / 5 + flat.num_nonlocal_gates() / width] * (width - 1)
    region = best_line(FaultRates(device), uses, spare=flat.num_qubits - width)
    # Both directions of the line are as good, so rounding errors are not left to choose.
    region[:width] = min(region[:width], region[:width][::-1])
    is_routed = flat.num_nonlocal_gates() and flat.num_qubits > 1
    target = device.target_within(region) if is_routed else device.sound_target
    compiled = transpile(flat, target=target, initial_layout=region, optimization_level=2, seed_transpiler=0)
    return followed(compiled, range(width))
