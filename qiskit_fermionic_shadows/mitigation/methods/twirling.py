"""``"twirling"``: run every pulse in random Pauli frames, which makes its coherent errors stochastic."""

from __future__ import annotations

from dataclasses import replace

from ...circuits.circuit_sets import count_two_qubit_gates
from ...circuits.programs import Task
from ..method import Mitigation


class Twirling(Mitigation):
    """Adds no circuits and corrects no value. ``circuits/variants/twirls.py`` makes the frames."""

    name, code = "twirling", 5
    levels = ("full",)

    def adapted(self, task: Task) -> Task:
        has_gates = task.values is not None or count_two_qubit_gates(task.measurements).any()
        return replace(task, is_twirled=True) if has_gates else task
