"""Finding out whether a sampler has any noise, so that mitigation costs next to nothing where it has none.

The probe runs circuits whose outcomes are certain: the echo of the ansatz and of a setting, twirled and with
its noise amplified, and a few basis states. One wrong bit proves noise, once and for all. Without one,
n shots bound the faults of a shot at about 1 / n, for the gates that were tried.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base.arrays import Array, unpack
from ...algebra.system import System
from ...circuits.circuit_sets import STATE, CircuitSet, Variant
from ...circuits.gates import SettingCircuits
from ...circuits.native import gates_of
from ...circuits.variants.steps import steps_of
from ...data.plan import apportion
from ..compiled_state import CompiledState
from ..method import ExecutedPlan, Mitigation
from .readout import basis_states
from .twirling import Twirling

# For each shot of the state that a probe's round has, the echo gets this many.
_ECHO_SHOTS = 7
# The basis states share this many.
_BASIS_SHOTS = 8
# The echo runs each pulse this many times, so that it meets ten times the faults of a shot.
_NOISE_FACTOR = 5
# A circuit with more two-qubit gates than this shows their noise as it is, and would be slow to simulate.
_MOST_FOLDED_GATES = 50


@dataclass(eq=False)
class NoiseEvidence:
    """What an estimator's probes have shown.

    Attributes:
        has_noise: Whether any bit was wrong.
        shots: How many shots they had.
        gates: The names and the qubits of the gates that they ran.
    """

    has_noise: bool = False
    shots: int = 0
    gates: set[tuple[str, tuple[int, ...]]] = field(default_factory=set)

    @classmethod
    def of(cls, memory: dict[str, Any]) -> NoiseEvidence:
        """That in the methods' memory."""
        evidence: NoiseEvidence = memory.setdefault(NoiseProbe.name, cls())
        return evidence


def gates_run(
    state: CompiledState, measurements: SettingCircuits, place: int
) -> set[tuple[str, tuple[int, ...]]]:
    """The names and the qubits of what the ansatz and one of these settings run."""
    setting = state.compiler.rotation(gates_of(measurements, place), state.program.qubits)
    steps = [*steps_of(state.program.circuit), *setting.steps, *((None, (q,)) for q in setting.qubits)]
    return {("measure" if gate is None else gate.name, qubits) for gate, qubits in steps}


@dataclass(frozen=True, eq=False)
class NoiseProbe(Mitigation):
    """Corrects nothing. Its round is a pilot, and is saved without its calibration."""

    name, code = "noise-probe", 8
    levels, is_listed, runs_variants = (), False, True
    # An over-rotation cancels in an echo, unless it is twirled.
    requires = (Twirling.name,)

    variant: Variant = field(default_factory=lambda: Variant(is_echo=True))

    def sized_for(self, state: CompiledState, earlier: Sequence[Mitigation]) -> Mitigation:
        if state.is_wide:
            # An echo would double the light cone, and with it the qubits that a simulator has to hold.
            return NoiseProbe(Variant(is_mirror=True))
        factor = _NOISE_FACTOR if state.program.cost <= _MOST_FOLDED_GATES else 1
        return NoiseProbe(Variant(is_echo=True, noise_factor=factor))

    def most_shots(self, state_shots: int) -> int:
        return (_ECHO_SHOTS + _BASIS_SHOTS) * state_shots

    def allows_merging(self, state: CompiledState, plain: SettingCircuits, merged: SettingCircuits) -> bool:
        return False

    def variants(self, circuits: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        [setting] = circuits
        return [replace(setting, purpose=self.name, shots=_ECHO_SHOTS * setting.shots, variant=self.variant)]

    def circuits(self, circuits: Sequence[CircuitSet], system: System) -> list[CircuitSet]:
        bits = _patterns(system.encoding.num_qubits)
        shots = apportion(np.ones(len(bits)), _BASIS_SHOTS * int(circuits[0].shots.sum()))
        return [CircuitSet(purpose=self.name, measurements=basis_states(bits), shots=shots)]

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        evidence = NoiseEvidence.of(plan.state.memory)
        for executed in plan.executed:
            circuits, bits = executed.circuits, unpack(executed.bits, executed.qubits.shape[1])
            evidence.shots += len(bits)
            if circuits.purpose == STATE:
                evidence.gates |= gates_run(plan.state, circuits.measurements, 0)
            else:
                expected = 0 if circuits.variant else _patterns(bits.shape[1]).repeat(circuits.shots, axis=0)
                evidence.has_noise |= bool(np.any(bits != expected))
        return {}


def _patterns(num_qubits: int) -> Array:
    """1…1, and the binary digits of the qubits' numbers, so that any two qubits differ in one row."""
    digits = min((num_qubits - 1).bit_length(), _BASIS_SHOTS - 1)
    return np.vstack(
        [np.ones(num_qubits, dtype=np.int64), np.arange(num_qubits) >> np.arange(digits)[:, None] & 1]
    )
