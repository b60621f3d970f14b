"""What dividing a submission among jobs needs to know of a task."""

from __future__ import annotations

from dataclasses import dataclass

from ..._base.arrays import Array


@dataclass(frozen=True, eq=False)
class TaskSize:
    """A task's ``shots`` by setting, and the ``gates`` of one of its circuits.

    If ``is_template``, one pub holds any settings as its rows; if ``has_rows``, it holds repeats of one.
    A setting's rows come in sets of ``twirls``, as far as its shots fill those. Each row gives a qubit up to
    ``instructions`` low-level instructions. If it ``has_insertions``, each row is a draw of its own. If it
    ``is_compared``, it has to meet the same noise as the other tasks.
    """

    shots: Array
    gates: int
    is_template: bool
    has_rows: bool
    twirls: int = 1
    instructions: int = 1
    has_insertions: bool = False
    is_compared: bool = False
