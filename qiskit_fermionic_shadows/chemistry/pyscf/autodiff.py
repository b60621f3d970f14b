"""An affine function that is written in NumPy, recorded so that it can be run again and differentiated.

PySCF's NEVPT2 is some hundred contractions of the RDMs. A plan needs its slope in each of their elements,
which can be millions, so differences will not do. A `Traced` array notes on a `Tape` how it was made from
others. It knows the few operations that those contractions use, and refuses the others.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._base.arrays import Array

# Takes the slope in a result to the slope in one of the arrays that it was made from.
_Backward = Callable[[Array], Array]
# A contraction of fewer entries than this is quicker than the search for its best order.
_WORTH_OPTIMISING = 2000


@dataclass(frozen=True, eq=False)
class _Operation:
    """How an array follows from its ``parents``, which are places on the tape."""

    parents: Sequence[int]
    forward: Callable[..., Array]
    backwards: Sequence[_Backward]


class Tape:
    """The operations of a function, in order. It keeps none of the values, which may be large."""

    def __init__(self) -> None:
        self._operations: list[_Operation] = []
        self._input_shapes: dict[int, tuple[int, ...]] = {}

    def add_input(self, shape: tuple[int, ...]) -> int:
        """The place of a further argument of the function."""
        self._input_shapes[len(self._operations)] = shape
        return self.add(_Operation((), np.asarray, ()))

    def add(self, operation: _Operation) -> int:
        self._operations.append(operation)
        return len(self._operations) - 1

    def evaluate(self, outputs: Sequence[int], inputs: Sequence[Array]) -> list[Array]:
        """The arrays at some places, for other arguments."""
        last_use = dict.fromkeys(outputs, len(self._operations))
        for place in reversed(range(len(self._operations))):
            for parent in self._operations[place].parents if place in last_use else ():
                last_use.setdefault(parent, place)
        values = dict(zip(self._input_shapes, inputs, strict=True))
        for place in sorted(last_use.keys() - values.keys()):
            operation = self._operations[place]
            values[place] = operation.forward(*(values[parent] for parent in operation.parents))
            for parent in {parent for parent in operation.parents if last_use[parent] == place}:
                del values[parent]
        return [values[place] for place in outputs]

    def gradient(self, weighted: Sequence[tuple[int, Array]]) -> list[Array]:
        """The slopes, in each argument, of a sum of the arrays at some places with a weight on each entry."""
        slopes: dict[int, Array] = {}
        for place, weights in weighted:
            slopes[place] = slopes.get(place, 0) + weights
        for place, operation in reversed(list(enumerate(self._operations))):
            if place in slopes and operation.parents:
                slope = slopes.pop(place)
                for parent, backward in zip(operation.parents, operation.backwards, strict=True):
                    slopes[parent] = slopes.get(parent, 0) + backward(slope)
        return [slopes.get(place, np.zeros(shape)) for place, shape in self._input_shapes.items()]


class Traced:
    """A real array, with its ``value``, and its ``place`` on the ``tape`` of the steps that led to it."""

    # NumPy then leaves ``array + traced`` to this class.
    __array_ufunc__ = None

    def __init__(self, tape: Tape, value: Array, place: int | None = None):
        self.tape, self.value = tape, value
        self.place = tape.add_input(value.shape) if place is None else place

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def _derived(self, forward: Callable[..., Array], *parents: tuple[Traced, _Backward]) -> Self:
        arrays, backwards = zip(*parents, strict=True)
        place = self.tape.add(_Operation([array.place for array in arrays], forward, backwards))
        return type(self)(self.tape, forward(*(array.value for array in arrays)), place)

    def __add__(self, other: Traced | Array | float) -> Self:
        if isinstance(other, Traced):
            total = self._derived(operator.add, (self, np.asarray), (other, np.asarray))
        else:
            total = self._derived(lambda value: value + other, (self, np.asarray))
        if total.shape != self.shape or (isinstance(other, Traced) and other.shape != self.shape):
            raise TypeError("A traced array cannot be broadcast.")
        return total

    def __mul__(self, factor: float) -> Self:
        def scaled(value: Array) -> Array:
            return value * float(factor)

        return self._derived(scaled, (self, scaled))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: Traced | Array | float) -> Self:
        return self + -other

    def __rsub__(self, other: Array | float) -> Self:
        return -self + other

    def transpose(self, *axes: int) -> Self:
        return self._derived(
            lambda value: value.transpose(axes), (self, lambda slope: slope.transpose(np.argsort(axes)))
        )

    def __getitem__(self, index: Any) -> Self:
        shape = self.shape

        def spread(slope: Array) -> Array:
            whole = np.zeros(shape)
            np.add.at(whole, index, slope)
            return whole

        return self._derived(lambda value: value[index], (self, spread))

    def __setitem__(self, index: Any, part: Traced) -> None:
        def replaced(whole: Array, new: Array | float = 0.0) -> Array:
            whole = whole.copy()
            whole[index] = new
            return whole

        result = self._derived(replaced, (self, replaced), (part, lambda slope: slope[index]))
        self.value, self.place = result.value, result.place

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.einsum:
            return NotImplemented
        subscripts, *operands = arguments
        inputs, output = subscripts.replace(" ", "").split("->")
        [place] = (place for place, operand in enumerate(operands) if isinstance(operand, Traced))
        labels, others = inputs.split(","), operands[:place] + operands[place + 1 :]
        traced_labels = labels.pop(place)
        sizes = [self.value.size, *map(np.size, others)]
        optimize = np.prod(sizes, dtype=float) > _WORTH_OPTIMISING * max(sizes)

        def contraction(start: str, end: str) -> _Backward:
            formula = f"{','.join([start, *labels])}->{end}"
            return lambda array: np.einsum(formula, array, *others, optimize=bool(optimize))

        return self._derived(contraction(traced_labels, output), (self, contraction(output, traced_labels)))
