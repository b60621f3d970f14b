"""The pulses that a state runs, and the faults to expect of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..._base.arrays import Array, pack
from ...circuits import gates
from ...circuits.circuit_sets import CircuitSet
from ...circuits.native import gates_of
from ...circuits.variants.insertions import CircuitFaults, FaultModel
from ...circuits.variants.pulses import CZ, DELAY, SX, FaultRates, Pulse, X, noisy_steps, qubits_in_use
from ...circuits.variants.steps import steps_of
from ..compiled_state import CompiledState
from .noise_model import LearnedNoise

# A parity sees this part of the errors of a pair.
_SEEN_OF_PAIR = 8 / 15
# A shot has this many times the faults that `CompiledState.faults` counts, since an echo misses some.
_ALL_FAULTS = 1.25


def pulses_run(state: CompiledState, circuits: Sequence[CircuitSet] = ()) -> dict[Pulse, int]:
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
    is_known = learned.shots(pulses) > 0
    rates = learned.rates if is_known else FaultRates({pulse: _even_rates(pulse) for pulse in pulses})
    encoding = state.target.system.encoding
    x, z, _ = encoding.to_paulis(pack(np.ones((1, 2 * encoding.num_modes), dtype=bool)))
    checked = pack((x | z)[:, : len(line)] * is_checked)[:, 0]
    ansatz = steps_of(state.variants.bound(False).circuit)
    totals = np.array(CircuitFaults(FaultModel(rates, checked), ansatz, [((), line)]).totals(0))
    # The setting adds about one gate a qubit, whose faults are like those of an average pair.
    of_pairs = [rates[pulse].sum() for pulse in pulses if pulse[0] >= CZ] or [0.0]
    seen_part = checked.any() * _SEEN_OF_PAIR
    totals += len(line) * np.mean(of_pairs) * np.array([1 - seen_part, seen_part])
    unseen, seen = (
        totals if is_known or not totals.any() else totals * _ALL_FAULTS * state.faults / totals.sum()
    )
    return float(unseen), float(seen)


def _even_rates(pulse: Pulse) -> Array:
    """Rates in the usual proportions: a one-qubit pulse has a tenth of a pair's errors."""
    if pulse[0] >= CZ:
        return np.pad(np.full(15, 1 / 15), (1, 0))
    return np.pad(np.full(3, (pulse[0] != DELAY) / 30), (1, 12))
