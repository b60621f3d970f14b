"""Compiling a circuit in the way that has the fewest expected faults, those of its settings included."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import TranspilerError

from ..ansatz import Ansatz, followed
from ..device import Device
from ..flatten import flatten
from ..variants.steps import circuit_of, steps_of
from .candidates import WIDEST_SIMULATED, Candidate, Candidates
from .faults import FaultRates, Load

# Reported errors cannot tell apart expected faults that are within this factor. There the gates decide.
_ALIKE = 1.1
# Each qubit that routing adds to a circuit small enough to simulate must save this share of faults and gates.
_SAVING_PER_QUBIT = 0.05


class _Score(NamedTuple):
    """The expected faults and the two-qubit gates of a shot, its setting included."""

    faults: float
    gates: float


def compile_best(circuit: QuantumCircuit, width: int, device: Device, line: Sequence[int] | None) -> Ansatz:
    """A circuit of gates as an ISA circuit, and the qubits on which its first ``width`` qubits end.

    Those are the qubits of the ``line``, if one is given, in the sense of `place`.
    """
    rates = FaultRates(device)
    candidates = Candidates(circuit, width, rates)
    found = list(candidates.ending_on(line) if line else candidates.anywhere())
    if len(found) == 1 and not candidates.needs_general_methods:
        return _finished(found[0], device)
    # A head has no say in where the settings run.
    setting_gates = [0.0] * (width - 1) if line else candidates.setting_gates
    scores = {each: _score(each, rates, setting_gates, circuit.num_qubits) for each in found}
    ranked = sorted(found, key=scores.__getitem__)
    first = ranked.pop(_preferred([scores[each] for each in ranked]))
    finished = [(_finished(first, device), first.merged_gates)]
    if not candidates.needs_general_methods:
        return finished[0][0]
    # The transpiler still merges some gates, so a close second may yet win.
    if ranked and scores[ranked[0]].faults < _ALIKE * scores[first].faults:
        finished.append((_finished(ranked[0], device), ranked[0].merged_gates))
    if line is None:
        with suppress(TranspilerError):
            options = {"target": device.sound_target, "optimization_level": 3, "seed_transpiler": 0}
            finished.append((followed(transpile(flatten(circuit), **options), range(width)), 0))
    everywhere = range(len(rates.gates))
    finals = [Candidate(steps_of(each.circuit), everywhere, each.qubits, merged) for each, merged in finished]
    return finished[_preferred([_score(each, rates, setting_gates, circuit.num_qubits) for each in finals])][
        0
    ]


def _score(candidate: Candidate, rates: FaultRates, setting_gates: Sequence[float], size: int) -> _Score:
    """That of a candidate for a circuit of ``size`` qubits, with so many gates of a setting on each bond."""
    load, qubits = Load.of(candidate.steps), [candidate.region[wire] for wire in candidate.ends]
    gates, bonds = sum(load.gates.values()), (qubits[:-1], qubits[1:])
    faults = rates.of_load(load, np.array([candidate.region]))[0] * (
        1 - candidate.merged_gates / max(gates, 1)
    )
    faults += rates.readouts[qubits].sum() + rates.routed[bonds] @ np.array(setting_gates)
    gates += rates.routed_gates[bonds] @ np.array(setting_gates) - candidate.merged_gates
    added = max(len({*candidate.ends, *load.waits}) - size, 0) if size <= WIDEST_SIMULATED else 0
    return _Score(*(float(total) * (1 + _SAVING_PER_QUBIT * added) for total in (faults, gates)))


def _preferred(scores: Sequence[_Score]) -> int:
    """The place of the first score with the fewest gates, among those with about the fewest faults."""
    most = _ALIKE * min(score.faults for score in scores)
    return min(range(len(scores)), key=lambda i: (scores[i].faults > most, round(scores[i].gates, 6)))


def _finished(candidate: Candidate, device: Device) -> Ansatz:
    """A candidate in the device's gates."""
    circuit = circuit_of(candidate.steps, QuantumCircuit(len(candidate.region)).qubits)
    options = {"target": device.sound_target, "optimization_level": 2, "seed_transpiler": 0}
    compiled = transpile(circuit, initial_layout=list(candidate.region), routing_method="none", **options)
    return followed(compiled, candidate.ends)
