"""What a backend charges for a shot of a compiled circuit."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target

from ..data.bill import JOB_SECONDS, LEAST_LENGTH, USUAL_DELAY, Price

# The service's figures are rounded, so they correct the estimates only once they outweigh this many seconds.
_TRUSTED_SECONDS = 10.0


def repetition_delay(backend: Any, delay: object = None) -> float:
    """The seconds that a device rests between two executions: the ``delay`` that was set, or its own."""
    if not isinstance(delay, Real):
        # Providers deprecate this method, or leave it unimplemented.
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            delay = backend.configuration().default_rep_delay
    return float(delay) if isinstance(delay, Real) and 0 <= float(delay) < np.inf else USUAL_DELAY


@dataclass(eq=False)
class Tariff:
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

    @property
    def overrun(self) -> float:
        """The factor by which the service has charged more than was estimated so far, and at least 1."""
        return max(self._charged / self._estimated, 1.0)

    def note(self, estimated: float, charged: float) -> None:
        """Learn from the service's figure for work whose price was ``estimated`` with no overrun."""
        self._estimated, self._charged = self._estimated + estimated, self._charged + charged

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
            length = len(program.qubits) * layer + readout
            # Control flow, and gates without a duration, leave the ansatz's length unknown.
            with suppress(QiskitError):
                length += program.circuit.estimate_duration(self.target, "s")
            self._lengths[program] = length
        return self._lengths[program]

    @cached_property
    def _typical_durations(self) -> tuple[float, float]:
        """Those of a two-qubit gate and of a measurement."""
        return self._typical("cz", "ecr", "cx"), self._typical("measure")

    def _typical(self, *names: str) -> float:
        assert self.target is not None
        listed = [own for name in names if name in self.target for own in self.target[name].values()]
        return float(np.median([own.duration for own in listed if own and own.duration] or [0.0]))
