"""The outcomes of a Clifford circuit under Pauli noise, without its state.

Such a circuit takes each Pauli string to one other, times a number. So the means of all strings of Z are
found by following each back to the start, which takes 2ⁿ steps for a block where a state takes 4ⁿ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .contraction import LinearMap

# A smaller entry of a transfer matrix is the rounding of a right angle's cosine.
_ROUNDING = 1e-12
_Z = 3


def has_single_paths(blocks: Sequence[LinearMap]) -> bool:
    """Whether every Pauli string after each block comes from at most one before it."""
    return all(
        (abs(block.tensor.reshape(block.outputs, -1)) > _ROUNDING).sum(axis=1).max() <= 1 for block in blocks
    )


def path_distribution(blocks: Sequence[LinearMap], qubits: Sequence[int], readings: Sequence[Array]) -> Array:
    """The probability of each outcome, whose bit j is read on ``qubits[j]`` by the rows ``readings[j]``.

    The blocks start from no state at all, and have `has_single_paths`. No reading depends on X or Y.
    """
    strings = np.arange(2 ** len(qubits))
    digits, means = {qubit: _Z * (strings >> j & 1) for j, qubit in enumerate(qubits)}, np.ones(len(strings))
    for block in reversed(blocks):
        count, matrix = len(block.qubits), block.tensor.reshape(block.outputs, -1)
        rows = np.ravel_multi_index(
            [digits.get(q, 0 * strings) for q in block.qubits], block.tensor.shape[:count]
        )
        sources = abs(matrix).argmax(axis=1)
        means *= matrix[np.arange(len(matrix)), sources][rows]
        digits.update(
            zip(block.qubits, np.unravel_index(sources[rows], block.tensor.shape[count:]), strict=True)
        )
    for j, reading in enumerate(readings):
        means = (reading[:, [0, _Z]] @ means.reshape(-1, 2, 2**j)).ravel()
    return means
