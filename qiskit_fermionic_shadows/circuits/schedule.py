"""Scheduling a compiled circuit as late as possible, with its waits written out and the long ones decoupled.

Time is counted in the device's ticks. Reported error rates play no part, so that a call which is resumed
after a recalibration sends the same steps.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Delay
from qiskit.circuit.library import XGate

from .ansatz import active_qubits
from .device import Device
from .variants.steps import VIRTUAL, Step, decoupling_places, steps_of

# How far a qubit's frequency typically is from its calibrated one, in Hz. No backend reports it.
_DETUNING = 1e4
# The faults of two X pulses on IBM's devices, less the decay that the qubit would meet in their time anyway.
_FAULTS_OF_PAIR = 5e-4
# The first of a wait's two pulses may come after these shares of its free time. The second follows half of
# that time later, which cancels a detuning wherever the first one stands.
_OFFSETS = (1 / 4, 1 / 2, 0, 1 / 8, 3 / 8)
# After these, a qubit that was 0 still is.
_KEEPING_ZERO = VIRTUAL | {"barrier", "delay", "reset"}
# After these, a qubit that was 0 or 1 still is. It then has no phase for decoupling to protect.
_KEEPING_BITS = _KEEPING_ZERO | {"x", "cz", "id"}


@dataclass(eq=False)
class Wait:
    """A ``qubit`` idles from ``start`` to ``end``, but for the X pulses whose middles are at ``flips``."""

    qubit: int
    start: float
    end: float
    flips: Sequence[float] = ()

    def signed_overlap(self, other: Wait) -> float:
        """The time in which both wait, with a sign that each flip of either reverses."""
        start, end = max(self.start, other.start), min(self.end, other.end)
        if start >= end:
            return 0.0
        total, sign = 0.0, 1
        for flip in (*sorted((*self.flips, *other.flips)), end):
            time = min(max(flip, start), end)
            total, start, sign = total + sign * (time - start), time, -sign
        return total


def start_times(steps: Sequence[Step], device: Device) -> tuple[list[int], list[int]] | None:
    """The latest start of each step if all end by time 0, and its length. None if one has no known length."""
    lengths = [device.ticks(*step) for step in steps]
    starts, clock = [], defaultdict[int, int](int)
    for (_, qubits), length in zip(reversed(steps), reversed(lengths), strict=True):
        if length is None:
            return None
        start = (clock[qubits[0]] if len(qubits) == 1 else min([0, *map(clock.__getitem__, qubits)])) - length
        starts.append(start)
        for qubit in qubits:
            clock[qubit] = start
    return starts[::-1], [length or 0 for length in lengths]


def scheduled(
    steps: Sequence[Step], device: Device, *, in_use: Collection[int] = (), is_last: bool = False
) -> list[Step]:
    """The steps in the order of their latest starts, with each wait as a delay, so that all end together.

    A wait that is long enough to gain by it is split by two X pulses, which are staggered against those of
    its neighbours. Delays and pulses that are already there stay as they are. Nothing changes on a device
    that has no delays, or no duration for one of the steps.

    Args:
        steps: Native steps on the device's qubits.
        device: The device.
        in_use: The qubits that already hold a state. Any other is 0, and waits only after its first pulse.
        is_last: Whether a measurement follows, before which phases do not matter.
    """
    places = _scheduled(steps, device, in_use, is_last)
    return list(steps) if places is None else [steps[at] if isinstance(at, int) else at for at in places]


def scheduled_circuit(circuit: QuantumCircuit, device: Device) -> QuantumCircuit:
    """The same for an ISA circuit, which may have parameters and classical bits."""
    if not device.has_timing or circuit.num_identifiers:
        return circuit
    if (places := _scheduled(steps_of(circuit), device, (), False)) is None:
        return circuit
    timed, data, wires = circuit.copy_empty_like(), list(circuit.data), circuit.qubits
    for at in places:
        step = data[at] if isinstance(at, int) else CircuitInstruction(at[0], [wires[at[1][0]]])
        timed.data.append(step)
    return timed


def _scheduled(
    steps: Sequence[Step], device: Device, in_use: Collection[int], is_last: bool
) -> list[int | Step] | None:
    """The places of the given steps, with the new steps between them."""
    if not device.has_timing or (times := start_times(steps, device)) is None:
        return None
    starts, lengths = times
    order = sorted(range(len(steps)), key=starts.__getitem__)
    free = dict.fromkeys(in_use, min(starts, default=0))
    found: list[int | Wait] = []
    superposed, inner = set(in_use), list[Wait]()
    for place in order:
        (operation, qubits), start = steps[place], starts[place]
        for qubit in qubits:
            if qubit in free or operation.name not in _KEEPING_ZERO:
                if free.get(qubit, start) < start:
                    found.append(wait := Wait(qubit, free[qubit], start))
                    inner += [wait] * (qubit in superposed)
                free[qubit] = start + lengths[place]
        if operation.name not in _KEEPING_BITS:
            superposed.update(qubits)
        found.append(place)
    last = [Wait(qubit, start, 0) for qubit, start in free.items() if start < 0]
    delays = _decoupled(inner + [wait for wait in last if wait.qubit in superposed and not is_last], device)
    places: list[int | Step] = []
    for each in (*found, *last):
        if isinstance(each, int):
            places.append(each)
            continue
        for number, length in enumerate(delays.get(each) or [int(each.end - each.start)]):
            places += [(XGate(), (each.qubit,))] if number else []
            places += [(_delay(length), (each.qubit,))] if length >= device.least_ticks else []
    return places


def _decoupled(waits: Sequence[Wait], device: Device) -> dict[Wait, list[int]]:
    """For each wait that gains by two pulses, the delays before, between and after them."""
    shortest = least_decoupled(device)
    long = [(wait.end - wait.start, wait) for wait in waits if wait.end - wait.start >= shortest]
    of_qubit, delays = defaultdict[int, list[Wait]](list), dict[Wait, list[int]]()
    for wait in waits if long else ():
        of_qubit[wait.qubit].append(wait)
    grid, least = device.grid, device.least_ticks
    for length, wait in sorted(long, key=itemgetter(0), reverse=True):
        pulse = device.ticks(XGate(), (wait.qubit,))
        if not pulse or (free := int(length) - 2 * pulse) < 2 * (least + grid):
            continue
        beside = [
            other
            for qubit in device.neighbours.get(wait.qubit, ())
            for other in of_qubit[qubit]
            # A long wait that is still to come will be staggered against this one.
            if other.start < wait.end and wait.start < other.end
            if other.flips or other.end - other.start < shortest
        ]
        between, options = free // (2 * grid) * grid, []
        for offset in _OFFSETS:
            before = int(free * offset) // grid * grid
            parts = [before, between, free - before - between]
            if not any(0 < part < least for part in parts):
                first = wait.start + before + pulse / 2
                wait.flips = (first, first + pulse + between)
                left = sum(wait.signed_overlap(other) ** 2 for other in beside)
                options.append((left, wait.flips, parts))
        _, wait.flips, delays[wait] = min(options, key=itemgetter(0))
    return delays


def least_decoupled(device: Device) -> float:
    """The ticks of the shortest wait whose phases cause more faults than two X pulses do.

    A frequency f that acts for a time t gives the fault Z the probability (π f t)². A rate ζ between two
    qubits is half that frequency on each of them and on their product.
    """
    if "x" not in device.gates:
        return math.inf
    frequency = math.hypot(_DETUNING, math.sqrt(3 / 4) * device.typical_zz)
    return float(math.sqrt(_FAULTS_OF_PAIR) / (math.pi * frequency) / device.target.dt)


@lru_cache(maxsize=4096)
def _delay(ticks: int) -> Delay:
    return Delay(ticks, "dt")


def wait_error(circuit: QuantumCircuit, device: Device) -> float:
    """The sum of the average infidelities of a circuit's delays and decoupling, as they are reported."""
    if not device.has_timing:
        return 0.0
    steps, active = steps_of(circuit), active_qubits(circuit)
    delays = [step for step in steps if step[0].name == "delay" and step[1][0] in active]
    decay = sum(device.decay_rate(at[0]) * (device.ticks(delay, at) or 0) for delay, at in delays)
    pulses = sum(device.error("x", *steps[place][1]) for place in decoupling_places(steps))
    return float(device.target.dt * decay + pulses)
