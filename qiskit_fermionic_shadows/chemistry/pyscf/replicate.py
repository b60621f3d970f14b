"""What ``propagate`` has to pass through PySCF's code: the bootstrap replicate that is in force.

PySCF's functions stand between a user's function and the solver, and hand on no argument of ours. So the
replicate is a context variable. It holds only data.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Self
from weakref import WeakSet

import numpy as np

from ..._base.arrays import Array


@dataclass(eq=False)
class Replicate:
    """One run of a propagated function.

    Attributes:
        means: For some `RdmEstimate`, the means that replace the measured ones.
        estimates: Those that the run has read, in order.
        states: Each `MeasuredState` that it has read, and whether it has read more than the stored energy.
        replays: The `Replay` of each solver that the function calls. All its runs share these.
        is_first: Whether it has the measured means, and may measure what is still missing.
    """

    means: dict[Any, Array] = field(default_factory=dict)
    estimates: dict[Any, None] = field(default_factory=dict)
    states: dict[Any, bool] = field(default_factory=dict)
    replays: dict[object, Any] = field(default_factory=dict)
    is_first: bool = False


REPLICATE: ContextVar[Replicate | None] = ContextVar("replicate", default=None)


def is_resampled() -> bool:
    """Whether a function is being run again, so that nothing may be measured."""
    return (replicate := REPLICATE.get()) is not None and not replicate.is_first


class _Known(threading.local):
    """The living objects that a propagated function may read. Each thread has those that it has run."""

    def __init__(self) -> None:
        #: The CASCI and CASSCF objects that a solver is attached to.
        self.calculations: WeakSet[Any] = WeakSet()
        #: Their objects for nuclear gradients.
        self.gradients: WeakSet[Any] = WeakSet()
        #: The states that a CASSCF has fitted its orbitals to.
        self.fitted_states: WeakSet[Any] = WeakSet()


KNOWN = _Known()


class MeasuredFloat(float):
    """A result that PySCF stores on an object which ``propagate`` does not know, and so cannot change.

    It is an ordinary float, except in a propagated function. There ``shift()`` is added to it, so that its
    noise is not lost. Sums and differences keep that property, as PySCF stores those too.
    """

    _shift: Callable[[], float]

    def __new__(cls, value: float, shift: Callable[[], float]) -> Self:
        number = super().__new__(cls, value)
        number._shift = shift
        return number

    def __float__(self) -> float:
        return self.real + (0.0 if REPLICATE.get() is None else float(self._shift()))

    def _summed(self, other: Any, sign: int, other_sign: int) -> Any:
        if REPLICATE.get() is not None or not isinstance(other, int | float):
            return sign * float(self) + other_sign * _plain(other)
        other_shift = other._shift if isinstance(other, MeasuredFloat) else float
        return MeasuredFloat(
            sign * float(self) + other_sign * float(other),
            lambda: sign * self._shift() + other_sign * other_shift(),
        )

    def __add__(self, other: Any) -> Any:
        return self._summed(other, 1, 1) if isinstance(other, int | float | np.ndarray) else NotImplemented

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self._summed(other, 1, -1)

    def __rsub__(self, other: Any) -> Any:
        return self._summed(other, -1, 1)

    def __mul__(self, other: Any) -> Any:
        return operator.mul(float(self), _plain(other))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return float(self) / _plain(other)

    def __rtruediv__(self, other: Any) -> Any:
        return _plain(other) / float(self)

    def __pow__(self, other: Any, modulus: None = None) -> Any:
        return float(self) ** _plain(other)

    def __neg__(self) -> float:
        return -float(self)

    def __abs__(self) -> float:
        return abs(float(self))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __getattr__(self, name: str) -> Any:
        # PySCF's energies are NumPy's floats, which have the methods of an array.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.float64(float(self)), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


def _plain(number: Any) -> Any:
    return float(number) if isinstance(number, MeasuredFloat) else number
