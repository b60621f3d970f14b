"""The gradient of a linear function that is written in NumPy, found by running it on recording arrays.

PySCF's NEVPT2 is some hundred contractions of the RDMs. A plan needs its slope in each of their elements,
which can be millions, so differences will not do. A `Traced` array notes how it was made from others, and
`gradient` walks those notes backwards. It knows the few operations that those contractions use, and refuses
the others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np

from ..._base.arrays import Array

# Takes the slope in a result to the slope in one of the arrays that it was made from.
_Pull = Callable[[Array], Array]
_CLOCK = count()


class _Origin:
    """How an array was made. It outlives the array's values, which may be large."""

    def __init__(self, parents: Sequence[tuple[_Origin, _Pull]]):
        self.parents, self.time = parents, next(_CLOCK)


class Traced:
    """A real array that remembers the linear steps that led to it."""

    # NumPy then leaves ``array + traced`` to this class.
    __array_ufunc__ = None

    def __init__(self, value: Array, *parents: tuple[Traced, _Pull]):
        self.value = value
        self.origin: _Origin = _Origin([(own.origin, pull) for own, pull in parents])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __add__(self, other: Traced | Array | float) -> Traced:
        parts = [own for own in (self, other) if isinstance(own, Traced)]
        total = self.value + _value(other)
        if any(own.shape != total.shape for own in parts):
            raise TypeError("A traced array cannot be broadcast.")
        return Traced(total, *((own, np.asarray) for own in parts))

    def __mul__(self, factor: float) -> Traced:
        return Traced(self.value * float(factor), (self, lambda slope: slope * factor))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Traced:
        return self * -1

    def __sub__(self, other: Traced | Array | float) -> Traced:
        return self + -other

    def __rsub__(self, other: Array | float) -> Traced:
        return -self + other

    def transpose(self, *axes: int) -> Traced:
        return Traced(self.value.transpose(axes), (self, lambda slope: slope.transpose(np.argsort(axes))))

    def __getitem__(self, index: Any) -> Traced:
        shape = self.shape

        def spread(slope: Array) -> Array:
            whole = np.zeros(shape)
            np.add.at(whole, index, slope)
            return whole

        return Traced(self.value[index], (self, spread))

    def __setitem__(self, index: Any, part: Traced) -> None:
        def replaced(whole: Array, new: Array | float) -> Array:
            whole = whole.copy()
            whole[index] = new
            return whole

        kept, placed = (self, lambda slope: replaced(slope, 0.0)), (part, lambda slope: slope[index])
        vars(self).update(vars(Traced(replaced(self.value, part.value), kept, placed)))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.einsum:
            return NotImplemented
        subscripts, *operands = arguments
        inputs, output = subscripts.replace(" ", "").split("->")
        [place] = (place for place, own in enumerate(operands) if isinstance(own, Traced))
        labels, others = inputs.split(","), operands[:place] + operands[place + 1 :]
        backwards = f"{','.join([output, *labels[:place], *labels[place + 1 :]])}->{labels[place]}"
        value = np.einsum(subscripts, *map(_value, operands), optimize=True)
        return Traced(value, (self, lambda slope: np.einsum(backwards, slope, *others, optimize=True)))


def gradient(weighted: Sequence[tuple[Traced, Array]], inputs: Sequence[Traced]) -> list[Array]:
    """The slopes, in each of the inputs, of a sum of results that have a weight on each entry."""
    slopes: dict[_Origin, Array] = {}
    for result, weights in weighted:
        slopes[result.origin] = slopes.get(result.origin, 0) + weights
    found = {}
    while slopes:
        # An array is made after all that it depends on, so the latest has received all of its slope.
        origin = max(slopes, key=lambda own: own.time)
        slope = slopes.pop(origin)
        for parent, pull in origin.parents:
            slopes[parent] = slopes.get(parent, 0) + pull(slope)
        if not origin.parents:
            found[origin] = slope
    return [found.get(own.origin, np.zeros(own.shape)) for own in inputs]


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, Traced) else operand
