"""Compiling a circuit in the way that has the fewest expected faults, those of its settings included."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import TranspilerError

from ..ansatz import Ansatz, active_qubits, followed
from ..device import Device
from ..flatten import flatten
from ..variants.steps import circuit_of, steps_of
from .candidates import WIDEST_SIMULATED, Candidate, Candidates
from .faults import FaultRates, Load, two_qubit_cost

# The transpiler still merges some gates, so the second best candidate is finished too if it is this close.
_CLOSE = 1.1
# Each qubit that routing adds to a circuit that could be simulated has to save this share of the faults.
_SAVING_PER_QUBIT = 0.05


def compile_best(circuit: QuantumCircuit, width: int, device: Device, line: Sequence[int] | None) -> Ansatz:
    """A circuit of gates as an ISA circuit, and the qubits on which its first ``width`` qubits end.

    Those are the qubits of the ``line``, if one is given, in the sense of `place`.
    """
    rates, size = FaultRates(device), int(circuit.num_qubits)
    candidates = Candidates(circuit, width, rates)

    def faults(load: Load, region: Sequence[int], qubits: Sequence[int], merged_gates: int = 0) -> float:
        of_gates = rates.of_load(load, np.array([region]))[0]
        of_gates *= 1 - merged_gates / max(1, sum(load.gates.values()))
        return float(of_gates + (0 if line else rates.of_settings(qubits, candidates.setting_gates)))

    def expected(each: Candidate) -> float:
        return faults(
            Load.of(each.steps), each.region, [each.region[w] for w in each.ends], each.merged_gates
        )

    def final(placed: Ansatz, merged_gates: int = 0) -> float:
        added = len(active_qubits(placed.circuit) | set(placed.qubits)) - size
        total = faults(
            Load.of(steps_of(placed.circuit)), range(len(rates.gates)), placed.qubits, merged_gates
        )
        return total * (1 + _SAVING_PER_QUBIT * max(added, 0) * (size <= WIDEST_SIMULATED))

    found = list(candidates.ending_on(line) if line else candidates.anywhere())
    scores = [expected(each) for each in found] if len(found) > 1 else [0.0]
    first, *others = np.argsort(scores, kind="stable").tolist()
    best, merged_gates = _finished(found[first], device), found[first].merged_gates
    if not candidates.needs_general_methods:
        return best
    rivals = [
        (_finished(found[i], device), found[i].merged_gates)
        for i in others[:1]
        if scores[i] < _CLOSE * scores[first]
    ]
    with suppress(TranspilerError):
        if line is None:
            options = {"target": device.sound_target, "optimization_level": 3, "seed_transpiler": 0}
            rivals.append((followed(transpile(flatten(circuit), **options), range(width)), 0))
    for rival, its_merged_gates in rivals:
        # With as many gates, a rival differs only in its qubits, which were not chosen by each error's reach.
        is_other = two_qubit_cost(rival.circuit) != two_qubit_cost(best.circuit) or not _is_line(best, device)
        if is_other and final(rival, its_merged_gates) < final(best, merged_gates):
            best, merged_gates = rival, its_merged_gates
    return best


def _finished(candidate: Candidate, device: Device) -> Ansatz:
    """A candidate in the device's gates."""
    circuit = circuit_of(candidate.steps, QuantumCircuit(len(candidate.region)).qubits)
    options = {"target": device.sound_target, "optimization_level": 2, "seed_transpiler": 0}
    compiled = transpile(circuit, initial_layout=list(candidate.region), routing_method="none", **options)
    return followed(compiled, candidate.ends)


def _is_line(placed: Ansatz, device: Device) -> bool:
    return all(map(device.are_coupled, placed.qubits, placed.qubits[1:]))
