"""``"twirling"``: run every pulse and measurement in random Pauli frames, which leaves them Pauli errors."""

from __future__ import annotations

from dataclasses import replace

from ...circuits.programs import Task
from ..method import Mitigation


class Twirling(Mitigation):
    """Adds no circuits and corrects no value. ``circuits/variants/twirls.py`` makes the frames."""

    name, code = "twirling", 5
    levels = ("full",)

    def adapted(self, task: Task) -> Task:
        return replace(task, is_twirled=True)
