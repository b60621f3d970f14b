"""The noise of waits, written into a circuit for Aer, whose models neither twirl it nor have ZZ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction
from qiskit.quantum_info import Kraus
from qiskit_aer.noise import pauli_error, thermal_relaxation_error

from ..circuits.native import NativeCircuit
from ..circuits.variants.steps import Step, steps_of
from .noise_models import Noise
from .waits import Relaxation, Turn, length_of, zz_turns


def noisy_circuit(
    circuit: QuantumCircuit, wires: Sequence[int], noise: Noise, *, is_twirled: bool
) -> QuantumCircuit:
    """A bound circuit whose qubit j is the device's ``wires[j]``, with the noise of its waits."""
    steps = [(operation, tuple(wires[j] for j in at)) for operation, at in steps_of(circuit)]
    if not (added := _added(steps, noise, is_twirled)):
        return circuit
    noisy, wire = circuit.copy_empty_like(), dict(zip(wires, circuit.qubits, strict=True))
    for place, step in enumerate((None, *circuit.data), -1):
        if step is not None:
            noisy.data.append(step)
        for error, qubits in added.get(place, ()):
            noisy.data.append(CircuitInstruction(error, [wire[qubit] for qubit in qubits]))
    return noisy


def noisy_rotation(rotation: NativeCircuit, noise: Noise, *, is_twirled: bool) -> NativeCircuit:
    """The same for a setting."""
    added = _added(rotation.steps, noise, is_twirled)
    steps = [each for place, step in enumerate(rotation.steps) for each in (step, *added.get(place, ()))]
    return replace(rotation, steps=[*added.get(-1, ()), *steps])


def _added(steps: Sequence[Step], noise: Noise, is_twirled: bool) -> dict[int, list[Step]]:
    """The errors, by the step that they follow."""
    turns = zz_turns(steps, noise.device) if noise.device else {}
    added = {place: [(_turn(turn, is_twirled), turn.qubits) for turn in turns[place]] for place in turns}
    for place, (operation, qubits) in enumerate(steps):
        if operation.name == "delay" and (rates := noise.relaxation(qubits[0], operation.unit)).transverse:
            added.setdefault(place, []).append((_relaxation(rates, length_of(operation), is_twirled), qubits))
    return added


@lru_cache(maxsize=4096)
def _relaxation(rates: Relaxation, time: float, is_twirled: bool) -> Instruction:
    if is_twirled:
        _, xy, _, z = np.diag(rates.matrix(time))
        flip, phase = (1 - z) / 4, max(1 - 2 * xy + z, 0) / 4
        terms = [("X", flip), ("Y", flip), ("Z", phase), ("I", 1 - 2 * flip - phase)]
        return pauli_error(terms).to_instruction()
    t1 = 1 / rates.longitudinal if rates.longitudinal else np.inf
    excited = float(np.clip((1 - rates.rest) / 2, 0, 1))
    return thermal_relaxation_error(t1, min(1 / rates.transverse, 2 * t1), time, excited).to_instruction()


@lru_cache(maxsize=4096)
def _turn(turn: Turn, is_twirled: bool) -> Instruction:
    size, fault = len(turn.qubits), math.sin(turn.angle / 2) ** 2
    if is_twirled:
        return pauli_error([("Z" * size, fault), ("I" * size, 1 - fault)]).to_instruction()
    signs = np.array([1, -1, -1, 1][: 2**size])
    return Kraus([np.diag(np.exp(-0.5j * turn.angle * signs))]).to_instruction()
