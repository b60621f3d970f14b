"""The pulses that a state runs, and the faults to expect of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from ..._base.arrays import Array, pack
from ...circuits import gates
from ...circuits.circuit_sets import CircuitSet
from ...circuits.native import gates_of
from ...circuits.variants.insertions import CircuitFaults, FaultModel
from ...circuits.variants.pulses import CZ, DELAY, NAMES, SX, FaultRates, Pulse, X, noisy_steps, qubits_in_use
from ...circuits.variants.steps import steps_of
from ..compiled_state import CompiledState
from .noise_model import LearnedNoise

# A parity sees this part of the errors of a pair.
_SEEN_OF_PAIR = 8 / 15
# A one-qubit pulse typically has this part of the error of a pair.
_ERROR_OF_SINGLE = 0.08
# Sizing, lessons and every round ask for a state's pulses, and finding them walks its whole circuit.
_PULSES: WeakKeyDictionary[CompiledState, Mapping[Pulse, int]] = WeakKeyDictionary()


def pulses_run(state: CompiledState) -> Mapping[Pulse, int]:
    """The `pulses_with` no setting."""
    if state not in _PULSES:
        _PULSES[state] = pulses_with(state, ())
    return _PULSES[state]


def pulses_with(state: CompiledState, circuits: Sequence[CircuitSet]) -> dict[Pulse, int]:
    """The pulses of the ansatz and of these settings, with a typical length of each.

    Any gate between neighbouring modes counts, as another setting or state may have it. So does each kind
    of one-qubit pulse, on every qubit.
    """
    compiler, line = state.compiler, state.program.qubits
    steps = steps_of(state.variants.bound(False).circuit)
    steps += steps_of(state.variants.bound(True).circuit) if state.program.ending else []
    neighbours = [
        (gates.CZ, j, j + 1, 0.0)
        for j, pair in enumerate(pairwise(line))
        if compiler.device.are_coupled(*pair)
    ]
    steps += compiler.rotation(neighbours, line).steps
    for part in circuits:
        for m in range(len(part.shots)):
            steps += compiler.rotation(gates_of(part.measurements, m), line).steps
    lengths, used = defaultdict[Pulse, list[int]](list), qubits_in_use(steps).union(line)
    for _, pulse, length, _ in noisy_steps(steps):
        lengths[pulse] += [length] * (length > 0 and pulse[1] in used)
    waits = [length for pulse, own in lengths.items() if pulse[0] == DELAY for length in own]
    for code, typical in ((SX, [1]), (X, [1] * ("x" in compiler.device.gates)), (DELAY, waits)):
        lengths.update({(code, q, q): lengths[code, q, q] or typical for q in used})
    # A coherent error grows as the square of a wait. At this length, its rate is that of all waits together.
    return {pulse: _nearest(np.array(own)) for pulse, own in lengths.items() if own}


def _nearest(lengths: Array) -> int:
    """That of the lengths which is nearest to their mean weighted by length. The device allows it."""
    return int(lengths[abs(lengths - np.average(lengths, weights=lengths)).argmin()])


def lesson_shots(state: CompiledState) -> int:
    """The shots from which a state's pulses have been learned lately. 0 says that they have not."""
    return LearnedNoise.of(state.memory).shots(pulses_run(state))


def likely_faults(state: CompiledState, *, is_checked: bool) -> tuple[float, float]:
    """The unseen and the seen faults of a shot: as learned, or else as reported."""
    learned, pulses, line = LearnedNoise.of(state.memory), pulses_run(state), state.program.qubits
    rates = (
        learned.rates
        if learned.shots(pulses)
        else FaultRates({pulse: _reported_rates(pulse, state) for pulse in pulses})
    )
    encoding = state.target.system.encoding
    x, z, _ = encoding.to_paulis(pack(np.ones((1, 2 * encoding.num_modes), dtype=bool)))
    checked = pack((x | z)[:, : len(line)] * is_checked)[:, 0]
    ansatz = steps_of(state.variants.bound(False).circuit)
    totals = np.array(CircuitFaults(FaultModel(rates, checked), ansatz, [((), line)]).totals(0))
    # A setting that is not diagonal adds about one gate a qubit, with the faults of an average pair.
    terms = state.target.observables
    is_diagonal = not state.target.order and terms and not encoding.to_paulis(terms.products)[0].any()
    of_pairs = [rates[pulse].sum() for pulse in pulses if pulse[0] >= CZ and not is_diagonal] or [0.0]
    seen_part = checked.any() * _SEEN_OF_PAIR
    totals += len(line) * np.mean(of_pairs) * np.array([1 - seen_part, seen_part])
    return float(totals[0]), float(totals[1])


def _reported_rates(pulse: Pulse, state: CompiledState) -> Array:
    """Those of a depolarising error that is as large as the device reports, or else as is typical."""
    (code, first, last), device = pulse, state.compiler.device
    size = 4 if code >= CZ else 2
    if code == DELAY:
        error = device.decay_rate(first) * (device.target.dt or 0.0)
    else:
        error = device.error(NAMES[code], *dict.fromkeys((first, last)))
        error = error or state.gate_error * (1 if code >= CZ else _ERROR_OF_SINGLE)
    return np.pad(np.full(size**2 - 1, error * (1 + 1 / size) / (size**2 - 1)), (1, 16 - size**2))
