"""Cutting a circuit into the runs of gates on one pair of qubits, which are folded as a whole.

A twirl can change a qubit's frame only across a one-qubit pulse. If two copies of a two-qubit gate met with
none between them, their coherent errors would add up, and the noise would grow as the square of the noise
factor. So a run also takes the pulse before it and the one after it, on each qubit that can spare one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from .steps import VIRTUAL, Step, is_pulse


@dataclass(eq=False)
class _Run:
    """The ``places`` of a run's steps, and on each qubit those between it and the runs before and after."""

    first: int
    places: list[int]
    before: dict[int, list[int]]
    after: dict[int, list[int]] = field(default_factory=dict)


def pair_runs(steps: Sequence[Step]) -> list[list[Step]]:
    """The steps in groups, in an order in which those can run. A step outside any run is a group itself."""
    runs = _runs_of(steps)
    shared = {id(gap) for run in runs for gap in run.before.values()}
    for run in runs:
        for gap in run.before.values():
            count = _through_first_pulse(steps, reversed(gap))
            run.places += [gap.pop() for _ in range(count)]
        # A gap's only pulse is left to the next run, unless this one would have none.
        usable = [gap for gap in run.after.values() if _through_first_pulse(steps, gap)]
        spare = [
            gap for gap in usable if id(gap) not in shared or sum(is_pulse(steps[p][0]) for p in gap) > 1
        ]
        for gap in spare or usable[:1]:
            run.places += [gap.pop(0) for _ in range(_through_first_pulse(steps, gap))]
    groups = {place: [step] for place, step in enumerate(steps)}
    for run in runs:
        groups[run.first] = [groups.pop(place)[0] for place in sorted(run.places)]
    return [groups[place] for place in sorted(groups)]


def _runs_of(steps: Sequence[Step]) -> list[_Run]:
    runs: list[_Run] = []
    latest: dict[int, _Run | None] = {}
    gaps: dict[int, list[int]] = defaultdict(list)
    for place, (operation, qubits) in enumerate(steps):
        if len(qubits) == 1 and (is_pulse(operation) or operation.name in (*VIRTUAL, "delay")):
            gaps[qubits[0]].append(place)
            continue
        run = None
        if len(qubits) == 2 and is_pulse(operation):
            if (run := latest.get(qubits[0])) is not None and run is latest.get(qubits[1]):
                run.places += [*gaps[qubits[0]], *gaps[qubits[1]], place]
            else:
                runs.append(run := _Run(place, [place], {q: gaps[q] for q in qubits}))
        for q in qubits:
            latest[q], gaps[q] = run, []
            if run is not None:
                run.after[q] = gaps[q]
    return runs


def _through_first_pulse(steps: Sequence[Step], gap: Iterable[int]) -> int:
    """How many of a gap's steps it takes to get a pulse, or 0 if there is none before a wait."""
    for count, place in enumerate(gap, start=1):
        if is_pulse(steps[place][0]):
            return count
        if steps[place][0].name == "delay":
            break
    return 0
