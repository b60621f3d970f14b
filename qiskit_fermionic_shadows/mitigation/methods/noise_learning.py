"""The round in which ``"cancellation"`` learns the errors of the pulses that a state will run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ...circuits.circuit_sets import CircuitSet
from ...circuits.variants.steps import decoupling_places
from ...data.plan import apportion
from ..compiled_state import CompiledState
from ..learning.noise_model import LearnedNoise
from ..learning.sequences import sequences
from ..learning.state_pulses import pulses_with
from ..method import ExecutedPlan, Mitigation
from ..variants import clifford_circuit
from .twirling import Twirling

# For each shot of the state that its round has, the sequences get this many.
_SHOTS_EACH = 200
# A pair's sequence is to have about this many of its gate's reported errors, and more from the other pulses.
_ERRORS_OF_SEQUENCE = 0.25
# It has at most this many repeats. More would add little, and take long to build.
_MOST_REPEATS = 200
# A round has at least this many shots for each repeat, so that a small one is quick to build too.
_SHOTS_PER_REPEAT = 150


@dataclass(frozen=True, eq=False)
class NoiseLearning(Mitigation):
    """Corrects nothing. Its round is a pilot, and what it shows goes into the methods' memory."""

    name, code = "noise-learning", 21
    levels, is_listed = (), False
    requires = (Twirling.name,)

    state: CompiledState | None = None

    def sized_for(self, state: CompiledState, earlier: Sequence[Mitigation]) -> Mitigation:
        return NoiseLearning(state)

    def most_shots(self, state_shots: int) -> int:
        return _SHOTS_EACH * state_shots

    def variants(self, circuits: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        assert self.state is not None
        total = self.most_shots(sum(int(part.shots.sum()) for part in circuits))
        repeats = min(_ERRORS_OF_SEQUENCE / self.state.gate_error, total / _SHOTS_PER_REPEAT, _MOST_REPEATS)
        program, pulses = self.state.program, pulses_with(self.state, circuits)
        is_decoupled = bool(decoupling_places(program.steps))
        made = list(sequences(pulses, program.qubits, repeats, is_decoupled=is_decoupled))
        shots = apportion(np.array([each.share for each in made]), total, min(1, total // len(made)))
        return [
            clifford_circuit(
                circuits[0],
                self.name,
                each.table,
                each.measured,
                count,
                {"masks": each.masks, "layer": np.array(each.layer)},
            )
            for each, count in zip(made, shots, strict=True)
        ]

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        if not plan.index:
            own = [ran for ran in plan.executed if ran.circuits.purpose == self.name]
            LearnedNoise.of(plan.state.memory).learn(own)
        return {}
