"""What a backend charges for a job, and for a shot of a compiled circuit."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.circuit import Bit, CircuitInstruction, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from ..data.bill import JOB_SECONDS, LEAST_LENGTH, USUAL_DELAY, Price
from .jobs import JobUsage
from .stock_backends import copies_a_device

# The service's figures are rounded, so they correct the estimates only once they outweigh this many seconds.
_TRUSTED_SECONDS = 10.0
# Of the jobs whose figures were not final at first, this many are asked for them again.
_MOST_PENDING = 4
# A loop that waits for an outcome of even odds runs this often on average.
_WHILE_REPEATS = 2


def _repetition_delay(backend: Any, delay: object = None) -> float:
    """The seconds that a device rests between two executions: the ``delay`` that was set, or its own."""
    if not isinstance(delay, Real):
        # Providers deprecate this method, or leave it unimplemented.
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            delay = backend.configuration().default_rep_delay
    return float(delay) if isinstance(delay, Real) and 0 <= float(delay) < np.inf else USUAL_DELAY


@dataclass(eq=False)
class CostModel:
    """One backend's prices.

    Attributes:
        delay: Its repetition delay.
        target: The durations of its gates, if it has any.
        weighs_rounds: As in `Price`.
    """

    delay: float = USUAL_DELAY
    target: Target | None = None
    weighs_rounds: bool = False

    def __post_init__(self) -> None:
        self._lengths: WeakKeyDictionary[Any, float] = WeakKeyDictionary()
        self._estimated = self._charged = _TRUSTED_SECONDS
        self._pending: list[tuple[JobUsage, float]] = []

    @classmethod
    def of(cls, backend: Any, *, is_remote: bool, delay: object = None) -> CostModel:
        """That of a backend, or the usual one for None. ``delay`` is the repetition delay, if one was set.

        A fake backend is planned for as its device would be, so that a call can be rehearsed on it.
        """
        weighs_rounds = is_remote or copies_a_device(backend)
        return cls(_repetition_delay(backend, delay), getattr(backend, "target", None), weighs_rounds)

    @property
    def overrun(self) -> float:
        """The factor by which the service has charged more than was estimated so far, and at least 1."""
        return max(self._charged / self._estimated, 1.0)

    def note(self, estimated: float, charged: float) -> None:
        """Learn from the service's figure for work that was ``estimated`` with no overrun."""
        self._estimated, self._charged = self._estimated + estimated, self._charged + charged

    def learn_from(self, usage: JobUsage, estimated: float) -> float | None:
        """Learn from a job that was ``estimated`` at these seconds with no overrun, and give its bill.

        If its figure is not final yet, that is None, and the job is left to `learn_from_late_bills`.
        """
        if (billed := usage.billed_seconds()) is not None:
            self.note(estimated, billed)
        elif usage.job is not None:
            self._pending = [*self._pending, (usage, estimated)][-_MOST_PENDING:]
        return billed

    def learn_from_late_bills(self) -> None:
        """Ask again for the figures that were not final."""
        pending, self._pending = self._pending, []
        for usage, estimated in pending:
            self.learn_from(usage, estimated)

    def price(self, program: Any = None, stretch: float = 1.0) -> Price:
        """That of a compiled ansatz and a measurement, lengthened by ``stretch``; or else the lowest."""
        length = max(stretch * self._length(program), LEAST_LENGTH)
        return Price(self.overrun * (self.delay + length), self.overrun * JOB_SECONDS, self.weighs_rounds)

    def _length(self, program: Any) -> float:
        if self.target is None or not hasattr(program, "circuit"):
            return 0.0
        if program not in self._lengths:
            # A setting is about one layer of two-qubit gates deep for each qubit.
            layer, readout = self._typical_durations
            self._lengths[program] = len(program.qubits) * layer + readout + self._duration(program.circuit)
        return self._lengths[program]

    def _duration(self, circuit: QuantumCircuit) -> float:
        assert self.target is not None
        if not circuit.has_control_flow_op():
            if not any(self._typical_durations) and "delay" not in circuit.count_ops():
                return 0.0
            # This is far quicker, but fails on a gate without a duration.
            with suppress(QiskitError):
                return float(circuit.estimate_duration(self.target, "s"))
        return self._longest_path(circuit, range(circuit.num_qubits))

    def _longest_path(self, circuit: QuantumCircuit, qubits: Sequence[int]) -> float:
        """The seconds of a circuit on these of the device's qubits, if every branch takes its longest way."""
        place, clock = dict(zip(circuit.qubits, qubits, strict=True)), defaultdict[Bit, float](float)
        for step in circuit.data:
            bits, at = (*step.qubits, *step.clbits), tuple(place[qubit] for qubit in step.qubits)
            end = max((clock[bit] for bit in bits), default=0.0) + self._step_seconds(step, at)
            clock.update(dict.fromkeys(bits, end))
        return max(clock.values(), default=0.0)

    def _step_seconds(self, step: CircuitInstruction, qubits: tuple[int, ...]) -> float:
        assert self.target is not None
        operation = step.operation
        if step.name == "delay":
            return self._in_seconds(operation.duration, operation.unit)
        if step.is_control_flow():
            longest = max(self._longest_path(block, qubits) for block in operation.blocks)
            if step.name == "box":
                return max(longest, self._in_seconds(operation.duration, operation.unit))
            if step.name == "for_loop":
                return longest * len(operation.params[0])
            return longest * (_WHILE_REPEATS if step.name == "while_loop" else 1)
        listed = self.target[step.name].get(qubits) if step.name in self.target else None
        if listed is not None and listed.duration is not None:
            return float(listed.duration)
        layer, readout = self._typical_durations
        return (
            readout
            if step.name in ("measure", "reset")
            else layer * (len(qubits) > 1 and step.name != "barrier")
        )

    def _in_seconds(self, length: Any, unit: str) -> float:
        """A stated length. One that is a parameter or an expression counts as none."""
        assert self.target is not None
        if not isinstance(length, Real):
            return 0.0
        return float(length) * (self.target.dt or 0.0) if unit == "dt" else float(apply_prefix(length, unit))

    @cached_property
    def _typical_durations(self) -> tuple[float, float]:
        """Those of a two-qubit gate and of a measurement."""
        return self._typical("cz", "ecr", "cx"), self._typical("measure")

    def _typical(self, *names: str) -> float:
        assert self.target is not None
        listed = [gate for name in names if name in self.target for gate in self.target[name].values()]
        return float(np.median([gate.duration for gate in listed if gate and gate.duration] or [0.0]))
