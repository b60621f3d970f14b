"""How long trajectories will take, told before they begin."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.compiled import num_workers
from .._base.warning_kinds import CostWarning
from ..circuits.circuit_sets import count_two_qubit_gates
from ..circuits.native import NativeCircuit, NativeCompiler, gates_of
from ..circuits.programs import Task
from ..circuits.variants.steps import joint_qubits
from .aer_circuits import Simulated
from .sweeps import Sweep, blocks_on_pairs, sweep_of
from .trajectories import MOST_ALIVE, shot_seconds

# A task's time is judged on this many of its settings.
_SETTINGS_JUDGED = 4
# About the seconds that it takes to find a setting's sweep and the Kraus operators of its blocks.
_SECONDS_OF_SETTING = 0.015
# The same for the blocks that one shot's insertions alter, of which some are known from other shots.
_SECONDS_OF_INSERTIONS = 4e-4
# A submission that takes more seconds than this is announced.
_LONG_SECONDS = 60.0
# A call of middling precision has about this many shots.
_USUAL_SHOTS = 100_000
# A short first submission is announced too, if those would take more seconds than this.
_LONG_USUAL_SECONDS = 600.0


class Effort(NamedTuple):
    """The most qubits ``alive`` at once in some circuits, and a shot's mean ``seconds`` on a core."""

    alive: int
    seconds: float
    #: The seconds that the circuits take together, besides those of their shots.
    setup: float = 0.0

    def total(self, shots: int) -> float:
        """The seconds of so many shots on one core."""
        return self.setup + self.seconds * shots


def effort_of(program: Simulated, task: Task | None, compiler: NativeCompiler) -> Effort | None:
    """That of a task, or of an ansatz alone. None if a gate has more than two qubits."""
    rotations = [NativeCircuit([], program.qubits)]
    if task is not None and task.shots.any():
        evenly = (np.arange(_SETTINGS_JUDGED) + 0.5) / _SETTINGS_JUDGED * task.shots.sum()
        deepest = np.argmax((count_two_qubit_gates(task.measurements) + 1) * (task.shots > 0))
        rotations = [
            compiler.rotation(gates_of(task.measurements, int(m)), program.qubits, task.noise_factor)
            for m in (*np.searchsorted(np.cumsum(task.shots), evenly), deepest)
        ]
    sweeps: list[Sweep] = []
    for rotation in rotations:
        qubits = [*program.joint_qubits, *joint_qubits(rotation.steps), *((q,) for q in rotation.qubits)]
        if any(len(at) > 2 for at in qubits):
            return None
        sweeps.append(sweep_of(blocks_on_pairs(qubits)[0], rotation.qubits))
    seconds = np.mean([shot_seconds(sweep) for sweep in sweeps[:_SETTINGS_JUDGED]])
    alive = max(sweep.alive for sweep in sweeps)
    if task is None:
        return Effort(alive, float(seconds))
    seconds += _SECONDS_OF_INSERTIONS * (task.insertions is not None)
    return Effort(alive, float(seconds), _SECONDS_OF_SETTING * int(np.count_nonzero(task.shots)))


def too_deep(effort: Effort, *, has_settings: bool) -> ValueError:
    """The error for circuits that need too many live qubits."""
    subject = "With its measurement gates, the circuit" if has_settings else "The circuit"
    ways_out = "observables on nearby modes, " * has_settings + "fewer layers or fewer qubits"
    return ValueError(
        f"{subject} needs {effort.alive} qubits alive at once. The simulator cannot simulate noise on more "
        f"than {MOST_ALIVE}, and a single shot would take over {_in_words(effort.seconds)}. "
        f"Rehearse with {ways_out}, or ask predict_cost for the bill, which runs nothing."
    )


def announce(efforts: Sequence[Effort], shots: Sequence[int]) -> bool:
    """Warn, and say so, if tasks with these efforts and shots will take long."""
    total, seconds = sum(shots), float(np.dot([effort.seconds for effort in efforts], shots)) / num_workers()
    usual = seconds * _USUAL_SHOTS / max(total, 1)
    seconds += sum(effort.setup for effort in efforts)
    if seconds <= _LONG_SECONDS and usual <= _LONG_USUAL_SECONDS:
        return False
    alive = max(effort.alive for effort in efforts)
    warnings.warn(
        f"Simulating the next {total:,} shots with their noise will take about {_in_words(seconds)}, and "
        f"each further {_USUAL_SHOTS:,} about {_in_words(usual)}. Up to {alive} qubits are alive at once, "
        "and each one less halves the time. Rehearse with fewer layers or a looser precision to save it.",
        CostWarning,
        stacklevel=2,
    )
    return True


def _in_words(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length):,g} {unit}"
    return f"{seconds:.0f} seconds" if seconds >= 2 else f"{1000 * seconds:.0f} ms"
