"""What happens to qubits while they wait: they relax, and those that are coupled turn each other's phases."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Instruction
from qiskit.utils import apply_prefix

from .._base.arrays import Array
from ..circuits.device import Device
from ..circuits.schedule import Wait, start_times
from ..circuits.variants.steps import VIRTUAL, Step

# A smaller turn about ZZ, in radians, is left out. It is a fault in fewer than four shots of a million, which
# is a thousandth of what a typical wait's decay gives, and would cost the simulation as much as a gate.
_LEAST_JOINT_TURN = 4e-3


class Relaxation(NamedTuple):
    """The rates at which a qubit's Z and its X and Y decay, and the mean of Z that it tends to."""

    longitudinal: float
    transverse: float
    rest: float = 1.0

    def matrix(self, time: float) -> Array:
        """The transfer matrix of a wait."""
        z, xy = math.exp(-self.longitudinal * time), math.exp(-self.transverse * time)
        return np.array([[1, 0, 0, 0], [0, xy, 0, 0], [0, 0, xy, 0], [self.rest * (1 - z), 0, 0, z]])


def length_of(delay: Instruction) -> float:
    """Its ticks if it is written in those, and else its seconds."""
    return float(delay.params[0] if delay.unit == "dt" else apply_prefix(float(delay.params[0]), delay.unit))


class Turn(NamedTuple):
    """The rotation exp(−i ``angle`` Z/2) of one qubit, or that about ZZ of two."""

    angle: float
    qubits: tuple[int, ...]


@dataclass(eq=False)
class _PlacedWait(Wait):
    """A wait between the steps at the places ``opened`` and ``closed``, with X at the ``flip_places``."""

    opened: int = -1
    closed: float = math.inf
    flip_places: list[int] = field(default_factory=list)

    def sign_after(self, place: int) -> int:
        return 1 - 2 * (sum(flip <= place for flip in self.flip_places) % 2)


def zz_turns(steps: Sequence[Step], device: Device) -> dict[int, list[Turn]]:
    """The turns that the device's listed ZZ rates give scheduled steps, by the step that they follow.

    Two coupled qubits that are both 1 gain a phase at their rate. That is followed exactly while both wait,
    through any X pulses. A neighbour that runs gates is 1 for half of the time, and one that has not begun is
    0. What a gate itself suffers is part of its reported error. The place −1 is before all steps.
    """
    turns = defaultdict[int, list[Turn]](list)
    used = {qubit for operation, qubits in steps if operation.name != "barrier" for qubit in qubits}
    pairs = [pair for pair in device.zz if used.issuperset(pair)]
    if not pairs or not device.has_timing or (times := start_times(steps, device)) is None:
        return turns
    waits, lives = _waits(steps, *times, {qubit for pair in pairs for qubit in pair})
    alone = defaultdict[_PlacedWait, float](float)
    for a, b in pairs:
        # The phase of |11⟩ is a turn of each qubit, and the opposite turn of their product.
        half_rate = math.pi * device.zz[a, b] * device.target.dt
        for qubit, other in ((a, b), (b, a)):
            for wait in waits[qubit] if other in lives else ():
                alone[wait] -= half_rate * wait.signed_overlap(lives[other])
        for first, second in _overlapping(waits[a], waits[b]):
            place = max(first.opened, second.opened)
            angle = half_rate * first.signed_overlap(second)
            if abs(angle) >= _LEAST_JOINT_TURN and place < min(first.closed, second.closed):
                turns[place].append(Turn(angle * first.sign_after(place) * second.sign_after(place), (a, b)))
    for wait, angle in alone.items():
        if angle:
            turns[wait.opened].append(Turn(angle, (wait.qubit,)))
    return turns


def _waits(
    steps: Sequence[Step], starts: Sequence[int], lengths: Sequence[int], qubits: set[int]
) -> tuple[dict[int, list[_PlacedWait]], dict[int, Wait]]:
    """These qubits' waits, which run on through phases and X pulses, and the time in which each is in use."""
    waits, lives = defaultdict[int, list[_PlacedWait]](list), dict[int, Wait]()
    latest, pending = dict.fromkeys(qubits, -1), defaultdict[int, list[int]](list)

    def close(qubit: int, place: float) -> None:
        run = pending.pop(qubit, [])
        if any(steps[at][0].name == "delay" for at in run):
            flips = [at for at in run if steps[at][0].name == "x"]
            times = [starts[at] + lengths[at] / 2 for at in flips]
            end = starts[run[-1]] + lengths[run[-1]]
            waits[qubit].append(_PlacedWait(qubit, starts[run[0]], end, times, latest[qubit], place, flips))

    for place, (operation, at) in enumerate(steps):
        if operation.name in VIRTUAL or operation.name == "barrier":
            continue
        for qubit in qubits.intersection(at):
            if qubit not in lives:
                lives[qubit] = Wait(qubit, starts[place], 0)
            if operation.name in ("delay", "x"):
                pending[qubit].append(place)
            else:
                close(qubit, place)
                latest[qubit] = place
    for qubit in list(pending):
        close(qubit, math.inf)
    return waits, lives


def _overlapping(
    firsts: Sequence[_PlacedWait], seconds: Sequence[_PlacedWait]
) -> Iterator[tuple[_PlacedWait, _PlacedWait]]:
    i = j = 0
    while i < len(firsts) and j < len(seconds):
        if max(firsts[i].start, seconds[j].start) < min(firsts[i].end, seconds[j].end):
            yield firsts[i], seconds[j]
        i, j = (i + 1, j) if firsts[i].end < seconds[j].end else (i, j + 1)
