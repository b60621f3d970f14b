"""A noisy circuit as a short list of real matrices, and their action on a state.

A qubit's axis has length 4 while the qubit is in use (see `transfer`), 1 before its first gate and after it
is traced out, and 2 once it is measured. So a state is small near both ends of a circuit, and blocks are put
in an order that keeps it small for as long as possible.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array

#: A matrix, and its qubits from the lowest digit to the highest. Only one-qubit matrices may be oblong.
Channel: TypeAlias = tuple[Array, tuple[int, ...]]

# BLAS is slow on fewer columns than this, so a block that close to the last axis is widened to reach it.
_FEWEST_COLUMNS = 4
# Reading and writing an entry of a large state takes about as long as this many multiplications.
_COST_OF_A_PASS = 8
# On a smaller state than this, Python's own work outweighs what `condensed` saves.
_LEAST_CONDENSED = 4**9


class LinearMap(NamedTuple):
    """A linear map. The ``tensor`` has an output axis for each of the ``qubits``, then an input axis."""

    tensor: Array
    qubits: tuple[int, ...]

    @property
    def outputs(self) -> int:
        return math.prod(self.tensor.shape[: len(self.qubits)])

    @property
    def inputs(self) -> int:
        return math.prod(self.tensor.shape[len(self.qubits) :])

    def transposed(self) -> LinearMap:
        count = len(self.qubits)
        return LinearMap(self.tensor.transpose(*range(count, 2 * count), *range(count)), self.qubits)


@dataclass(frozen=True, eq=False)
class TensorState:
    """A ``tensor`` with an axis for each of the ``qubits``."""

    tensor: Array
    qubits: tuple[int, ...]

    @classmethod
    def blank(cls, qubits: Sequence[int]) -> TensorState:
        """The state before any of these qubits is prepared."""
        return cls(np.ones([1] * len(qubits)), tuple(qubits))

    def ordered(self, qubits: Sequence[int]) -> Array:
        """The entries, with the axes of these qubits in this order. All other axes must have length 1."""
        axes = [self.qubits.index(qubit) for qubit in qubits]
        return np.moveaxis(self.tensor, axes, range(len(axes))).reshape([self.tensor.shape[a] for a in axes])


def fused(channels: Iterable[Channel]) -> list[LinearMap]:
    """The channels, with each run on one pair of qubits multiplied into one block."""
    waiting: dict[int, Array] = {}
    latest: dict[int, int] = {}
    blocks: list[LinearMap] = []
    for matrix, qubits in channels:
        if len(qubits) == 1:
            before = waiting.get(qubits[0])
            waiting[qubits[0]] = matrix if before is None else matrix.dot(before)
            continue
        qubits, inputs = qubits[::-1], [4] * len(qubits)
        for j, qubit in enumerate(qubits):
            if (before := waiting.pop(qubit, None)) is not None:
                matrix, inputs[j] = _after(matrix, before, math.prod(inputs[j + 1 :])), before.shape[1]
        block = LinearMap(matrix.reshape([4] * len(qubits) + inputs), qubits)
        last = latest.get(qubits[0], -1)
        if (
            last >= 0
            and all(latest.get(q) == last for q in qubits)
            and len(blocks[last].qubits) == len(qubits)
        ):
            earlier = blocks[last]
            tensor = _matrix(block, earlier.qubits).dot(earlier.tensor.reshape(len(matrix), -1))
            blocks[last] = LinearMap(tensor.reshape(earlier.tensor.shape), earlier.qubits)
        else:
            latest.update(dict.fromkeys(qubits, len(blocks)))
            blocks.append(block)
    for qubit, matrix in waiting.items():
        if qubit in latest:
            tensor, qubits = blocks[latest[qubit]]
            axis, shape = qubits.index(qubit), tensor.shape
            tensor = matrix @ tensor.reshape(math.prod(shape[:axis]), 4, -1)
            blocks[latest[qubit]] = LinearMap(tensor.reshape(*shape[:axis], -1, *shape[axis + 1 :]), qubits)
        else:
            blocks.append(LinearMap(matrix, (qubit,)))
    return blocks


def _after(matrix: Array, before: Array, lower: int) -> Array:
    """The matrix after a one-qubit one, which acts on the digit that has ``lower`` columns below it."""
    product = matrix.reshape(-1, 4).dot(before) if lower == 1 else before.T @ matrix.reshape(-1, 4, lower)
    return product.reshape(len(matrix), -1)


def _matrix(block: LinearMap, qubits: Sequence[int]) -> Array:
    """The block as a matrix whose digits, from the highest, are those of these qubits."""
    tensor = block.tensor
    if tuple(qubits) != block.qubits:
        axes = [block.qubits.index(qubit) for qubit in qubits]
        tensor = tensor.transpose(*axes, *(len(axes) + axis for axis in axes))
    return tensor.reshape(block.outputs, -1)


def digest(blocks: Sequence[LinearMap]) -> bytes:
    """Equal for equal blocks."""
    summary = hashlib.sha256()
    for tensor, qubits in blocks:
        summary.update(repr((qubits, tensor.shape)).encode() + tensor.tobytes())
    return summary.digest()


def effort(blocks: Sequence[LinearMap], size: int) -> tuple[int, int]:
    """The multiplications that the blocks take on a state of this many entries, and its largest size."""
    cost, largest = 0, size
    for block in blocks:
        inputs = block.inputs
        size = size // inputs * block.outputs
        cost, largest = cost + size * (inputs + _COST_OF_A_PASS), max(largest, size)
    return cost, largest


def shrinking_early(blocks: Sequence[LinearMap]) -> list[LinearMap]:
    """The same map, in an order that again and again finishes the qubit with the least work left."""
    # A block's cone is the set of blocks that must come no later, as the bits of a number.
    cone_of_qubit: dict[int, int] = {}
    goals = []
    for i, block in enumerate(blocks):
        cone = 1 << i
        for qubit in block.qubits:
            cone |= cone_of_qubit.get(qubit, 0)
        cone_of_qubit.update(dict.fromkeys(block.qubits, cone))
        if block.outputs < block.inputs:
            goals.append(cone)
    order, left = [], (1 << len(blocks)) - 1
    while left:
        cone = min((goal & left for goal in goals if goal & left), key=int.bit_count, default=left)
        order += [i for i, bit in enumerate(reversed(f"{cone:b}")) if bit == "1"]
        left &= ~cone
    return [blocks[i] for i in order]


def growing_late(blocks: Sequence[LinearMap]) -> list[LinearMap]:
    """The same map, in an order that brings in each qubit as late as it can."""
    return _backwards(shrinking_early(_backwards(blocks)))


def _backwards(blocks: Sequence[LinearMap]) -> list[LinearMap]:
    return [block.transposed() for block in reversed(blocks)]


def condensed(blocks: Sequence[LinearMap], state: TensorState) -> list[LinearMap]:
    """A measurement's blocks, with those of each group of qubits that meets no other as one, where that pays.

    A rotation of each spin's orbitals has two such groups. One matrix then takes the Pauli coefficients of
    half the qubits to the probabilities of their outcomes, in a single pass over the state.
    """
    if state.tensor.size < _LEAST_CONDENSED:
        return list(blocks)
    group_of = {qubit: frozenset([qubit]) for qubit in state.qubits}
    for block in blocks:
        group = frozenset().union(*(group_of[qubit] for qubit in block.qubits))
        group_of.update(dict.fromkeys(group, group))
    result = []
    for group in dict.fromkeys(group_of.values()):
        inside = shrinking_early([block for block in blocks if block.qubits[0] in group])
        qubits = tuple(qubit for qubit in state.qubits if qubit in group)
        lengths = {
            q: length for block in inside for q, length in zip(block.qubits, block.tensor.shape, strict=False)
        }
        shape = [lengths.get(qubit, 1) for qubit in qubits]
        outcomes, backwards = math.prod(shape), _backwards(inside)
        cost = effort(backwards, outcomes**2)[0] + state.tensor.size * outcomes
        if len(inside) > 1 and cost < effort(inside, state.tensor.size)[0]:
            # The outcomes ride along as one more axis, which no block touches.
            rows = evolved(TensorState(np.eye(outcomes).reshape(*shape, -1), (*qubits, -1)), backwards)
            tensor = rows.ordered((-1, *qubits))
            inside = [LinearMap(tensor.reshape(*shape, *tensor.shape[1:]), qubits)]
        result += inside
    return result


def evolved(
    state: TensorState, blocks: Sequence[LinearMap], check: Callable[[], None] = lambda: None
) -> TensorState:
    """The state after the blocks. ``check`` is called before each, and may raise to stop the work."""
    tensor, order = state.tensor, list(state.qubits)
    largest = effort(blocks, tensor.size)[1]
    # Each step reads one buffer and writes the other. Pages that are never written cost nothing.
    spare, busy = np.empty(largest), np.empty(largest)
    for block in blocks:
        check()
        axes = sorted(map(order.index, block.qubits))
        stop = axes[-1] + 1
        start = stop - len(axes)
        if axes[0] != start:
            moved = [*(a for a in range(stop) if a not in axes), *axes, *range(stop, len(order))]
            tensor, order = tensor.transpose(moved), [order[axis] for axis in moved]
        if not tensor.flags.c_contiguous:
            copy = spare[: tensor.size].reshape(tensor.shape)
            np.copyto(copy, tensor)
            tensor, spare, busy = copy, busy, spare
        qubits, shape = order[start:stop], tensor.shape
        matrix, columns = _matrix(block, qubits), math.prod(shape[stop:])
        out = spare[: tensor.size // matrix.shape[1] * len(matrix)]
        if columns < _FEWEST_COLUMNS:
            matrix = matrix if columns == 1 else np.kron(matrix, np.eye(columns))
            np.matmul(tensor.reshape(-1, matrix.shape[1]), matrix.T, out=out.reshape(-1, len(matrix)))
        else:
            np.matmul(
                np.ascontiguousarray(matrix),
                tensor.reshape(-1, matrix.shape[1], columns),
                out=out.reshape(-1, len(matrix), columns),
            )
        lengths = [block.tensor.shape[block.qubits.index(qubit)] for qubit in qubits]
        tensor, spare, busy = out.reshape(*shape[:start], *lengths, *shape[stop:]), busy, spare
    # A small view would keep its whole buffer alive.
    return TensorState(tensor.copy() if tensor.size < largest else tensor, tuple(order))
