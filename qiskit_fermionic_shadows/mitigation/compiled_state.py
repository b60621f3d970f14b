"""One state's compiled circuit, as the methods that vary it need to see it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..circuits.circuit_sets import CircuitSet, Variant
from ..circuits.programs import Compiled, Task, merged
from ..circuits.variants.folding import obstacle_to_folding
from ..circuits.variants.known_states import KnownState
from ..circuits.variants.references import find_reference
from ..circuits.variants.tasks import Varied
from ..data.target import Target
from ..devices.executor import Executor
from ..driver.request import Request
from .pipeline import Methods
from .stage import Stage

# The faults of a shot for each two-qubit gate, in units of that gate's reported error. It counts the
# one-qubit gates that come with it on IBM's devices, and only the faults that an echo sees (benchmarks.full).
_FAULTS_PER_ERROR = 1.5
# What a device that reports no errors is taken to have. It only steers the plan.
_ASSUMED_GATE_ERROR = 0.003
# The size of an RDM's element, as `tolerance_of` measures an observable's, and about how many shots a result
# takes for each one that a single reading would.
_ELEMENT_SIZE, _SHOTS_PER_READING = 0.25, 10


def expected_faults(program: Compiled, gate_error: float) -> float:
    """The faults in the gates of one shot, for which the measurement adds about one gate a qubit."""
    return _FAULTS_PER_ERROR * gate_error * (program.cost + len(program.qubits))


def tolerance_of(target: Target) -> float:
    """The standard error that is wanted, over the norm of the largest observable's coefficients."""
    sizes = [_ELEMENT_SIZE] * bool(target.order)
    if target.observables:
        sizes.append(float(np.sqrt(target.observables.largest_square)))
    reachable = np.sqrt(_SHOTS_PER_READING / target.shots) if target.shots else 0.0
    return float(max((target.precision or 0.0) / max(*sizes, 1e-300), reachable))


class Staging:
    """Tells the methods what they may know of a circuit, and turns their variants into tasks."""

    def __init__(self, request: Request, program: Compiled, executor: Executor):
        self._request, self._program, self._executor = request, program, executor
        self._varied = Varied(program, request.values, executor.compiler)
        self._references: dict[bool, tuple[Variant, KnownState] | None] = {}

    @cached_property
    def stage(self) -> Stage:
        executor, program = self._executor, self._program
        return Stage(
            faults=expected_faults(program, executor.gate_error(program) or _ASSUMED_GATE_ERROR),
            tolerance=tolerance_of(self._request.target),
            obstacle=self._obstacle(False),
            is_reference_given=self._request.reference is not None,
            reference=self._reference,
        )

    def _obstacle(self, is_merged: bool) -> str | None:
        return obstacle_to_folding(
            self._varied.bound(is_merged).circuit, self._executor.compiler.device.gates
        )

    def _reference(self, is_merged: bool) -> tuple[Variant, KnownState] | None:
        if (given := self._request.reference) is not None:
            return Variant(is_merged=is_merged, values=given.values), given.state
        if is_merged not in self._references:
            part, system = self._varied.bound(is_merged), self._request.target.system
            ending = self._program.ending if is_merged else None
            tail = None if ending is None else self._program.bind(ending.tail, self._request.values)
            found = (
                None if self._obstacle(is_merged) else find_reference(part.circuit, part.qubits, system, tail)
            )
            self._references[is_merged] = found and (Variant(is_merged=is_merged, angles=found[0]), found[1])
        return self._references[is_merged]

    def settled(self, state: Sequence[CircuitSet], methods: Methods) -> list[CircuitSet]:
        """The state's circuits, marked with whether they merge with the ansatz, which all variants follow."""
        plans = [own.plan for own in state]
        return [
            replace(own, variant=Variant(is_merged=plans.count(own.plan) == 1 and self._merges(own, methods)))
            for own in state
        ]

    def _merges(self, circuits: CircuitSet, methods: Methods) -> bool:
        task = Task(self._program, self._request.values, circuits.measurements, circuits.shots)
        if (joined := merged(task, methods.calibrate_gates)) is task or self._obstacle(True):
            return False
        if (given := self._request.reference) is not None:
            its = self._varied.merged(circuits.measurements, given.values)
            return np.array_equal(its.gates, joined.measurements.gates)
        return not methods.run_reference or self._reference(True) is not None

    def release(self) -> None:
        """Let go of the variants' circuits."""
        self._varied = Varied(self._program, self._request.values, self._executor.compiler)

    def task(self, circuits: CircuitSet, variant: Variant) -> Task:
        """The task of circuits that follow a variant."""
        return self._varied.task(variant, circuits.measurements, circuits.shots)
