"""The rounds that come before a state's own: the probe for any noise, and the lessons of the methods."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..circuits.circuit_sets import count_two_qubit_gates, state_circuits
from ..data.plan import Plan, apportion, plans_for
from ..data.round import Purpose, Round
from .compiled_state import CompiledState
from .method import Lesson
from .methods.noise_probe import NoiseEvidence, NoiseProbe, gates_run
from .pipeline import Methods

# The probe takes this part of the shots that the state would need without mitigation.
_SHARE = 0.08
# It has at least this many, which find four qubits that are misread once in a hundred in 49 tries of 50.
_LEAST_SHOTS = 96
# With this many shots over the tolerance, faults that would shift a value by half its precision are missed
# once in twenty times. More are of no use.
_ENOUGH = 12
# A later state is probed again once it calls for this many times the shots of all probes so far.
_GROWTH = 2
# Past this many qubits a sampler is seldom an exact simulator, so a backend that reports errors is believed.
_MOST_DOUBTED = 20
# The setting with the most gates is looked for among this many of each plan.
_SETTINGS_TRIED = 16


def has_noise(memory: dict[str, Any]) -> bool:
    """Whether a probe has found noise."""
    return NoiseEvidence.of(memory).has_noise


def is_quiet(memory: dict[str, Any]) -> bool:
    """Whether there have been probes, and none has found noise."""
    return NoiseEvidence.of(memory).shots > 0 and not has_noise(memory)


def is_noise_likely(state: CompiledState) -> bool:
    """Whether the probe is so likely to find noise that it is not worth a wait of its own."""
    return len(state.program.qubits) > _MOST_DOUBTED and state.program.gate_error > 0


def covers_ansatz(state: CompiledState) -> bool:
    """Whether a probe runs the state's own gates. It has to leave out a circuit that cannot be undone."""
    return state.variants.obstacle() is None


def probe_round(state: CompiledState, planned: Round, raw_shots: float, part: int) -> Round | None:
    """The probe to run before a ``planned`` round, or None if the earlier ones will do.

    Args:
        state: The state that the round measures.
        planned: Its first round that enters a value.
        raw_shots: What the state is expected to take in all without mitigation.
        part: A number that no other round of the state has.
    """
    evidence, encoding = NoiseEvidence.of(state.memory), state.target.system.encoding
    if evidence.has_noise:
        return None
    heads = _heads(planned)
    sets = [
        circuits for index, head in enumerate(heads) for circuits in state_circuits(head, index, encoding)
    ]
    deepest = max(sets, key=lambda circuits: count_two_qubit_gates(circuits.measurements).max())
    place = int(count_two_qubit_gates(deepest.measurements).argmax())
    shots = min(_SHARE * raw_shots, _ENOUGH / state.tolerance if state.tolerance else np.inf)
    shots = max(shots, min(_LEAST_SHOTS, (state.target.shots or np.inf) / 4))
    if shots <= _GROWTH * evidence.shots and gates_run(state, deepest.measurements, place) <= evidence.gates:
        return None
    setting = heads[deepest.plan].settings[deepest.settings[[place]]]
    methods = Methods.named([NoiseProbe.name])
    plan = Plan(setting, np.array([max(methods.without_calibration(int(shots)), 1)]))
    return Round(plans=(plan,), purpose=Purpose.PILOT, part=part, mitigation=methods.names)


def lesson_round(lesson: Lesson, planned: Round, part: int) -> Round:
    """The round of a lesson, with a few shots of the first settings of the round that it prepares for."""
    methods, lineup = Methods.named([lesson.method]), [head.settings for head in _heads(planned)]
    shots = apportion(np.ones(sum(map(len, lineup))), max(methods.without_calibration(lesson.shots), 1), 0)
    return Round(
        plans=tuple(plans_for(lineup, shots)), purpose=Purpose.PILOT, part=part, mitigation=methods.names
    )


def is_lesson(planned: Round) -> bool:
    """Whether a round is one of `lesson_round`."""
    return (
        planned.purpose == Purpose.PILOT
        and bool(planned.mitigation)
        and NoiseProbe.name not in planned.mitigation
    )


def _heads(planned: Round) -> list[Plan]:
    return [Plan(plan.settings[:_SETTINGS_TRIED], plan.shots[:_SETTINGS_TRIED]) for plan in planned.plans]
