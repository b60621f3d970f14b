"""RDM elements as sums of Majorana products.

A k-RDM is Hermitian and antisymmetric, so its *elements* are the upper triangle of the packed matrix: entry
(P, Q) with P ≤ Q is ⟨a†_p1 … a†_pk a_qk … a_q1⟩ for increasing tuples, in the order of `numpy.triu_indices`.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import permutations
from math import comb

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from .._base.compiled import deferred
from .._base.limits import check_memory
from . import majorana


def check_size(num_modes: int, order: int, packed: bool = True) -> None:
    """Refuse an RDM that would not fit in memory."""
    what = f"The {order}-RDM of {num_modes} modes"
    summands = comb(num_modes, order) ** 2 // 2 * 4**order
    check_memory(
        24 * summands + 450 * majorana.num_products(num_modes, order),
        what,
        "Ask for a lower order or fewer modes, or pass just the operators that you need to run().",
    )
    if not packed:
        check_memory(40 * num_modes ** (2 * order), f"{what}, unpacked,", "Pass packed=True.")


@deferred(lambda tuples, _: 2e-7 * len(tuples) ** 2 * 4 ** tuples.shape[1] * (1 + 2 * tuples.shape[1]))
def _expand(tuples: Array, table: Array) -> tuple[Array, Array, Array]:
    size, order = tuples.shape
    count = size * (size + 1) // 2
    indptr = np.zeros(count + 1, dtype=np.int32)
    indices = np.empty(count << (2 * order), dtype=np.int32)
    data = np.empty(count << (2 * order), dtype=np.complex64)
    modes, kinds = np.empty(2 * order, dtype=np.int64), np.empty(2 * order, dtype=np.int64)
    phases = np.array([1, 1j, -1, -1j], dtype=np.complex64)
    element = end = 0
    for row in range(size):
        for column in range(row, size):
            # Sort the ladder operators by mode. A kind is −1 for a†, 1 for a, and 0 for a†a on one mode.
            swaps = order * (order - 1) // 2
            i = j = length = 0
            while i < order or j < order:
                if j == order or (i < order and tuples[row, i] < tuples[column, j]):
                    modes[length], kinds[length] = tuples[row, i], -1
                    i += 1
                else:
                    shared = i < order and tuples[row, i] == tuples[column, j]
                    modes[length], kinds[length] = tuples[column, j], 0 if shared else 1
                    i += shared
                    j += 1
                    swaps += order - i
                length += 1
            # a = (γ + iγ')/2, a† = (γ − iγ')/2, a†a = (1 + iγγ')/2, and 2k sorted γ's make i^k Γ.
            scale = np.float32(1 / (1 << length))
            for choice in range(1 << length):
                exponent, degree, rank = 2 * swaps, 0, 0
                for place in range(length):
                    second = (choice >> place) & 1
                    if kinds[place]:
                        degree += 1
                        rank += table[degree, 2 * modes[place] + second]
                        exponent += second * kinds[place]
                    elif second:
                        degree += 2
                        rank += table[degree - 1, 2 * modes[place]] + table[degree, 2 * modes[place] + 1]
                        exponent += 1
                indices[end] = rank + table[0, degree]
                data[end] = phases[(exponent + degree // 2) & 3] * scale
                end += 1
            element += 1
            indptr[element] = end
    return data[:end], indices[:end], indptr


@lru_cache(maxsize=4)
def element_matrix(num_modes: int, order: int) -> csr_array:
    """The coefficient of each product, by rank, in each element."""
    data, indices, indptr = _expand(majorana.subsets(num_modes, order), majorana.rank_table(num_modes, order))
    return csr_array(
        (data, indices, indptr), shape=(len(indptr) - 1, majorana.num_products(num_modes, order))
    )


def to_packed(elements: Array, num_modes: int, order: int) -> Array:
    """The Hermitian matrix with these elements as its upper triangle."""
    size = comb(num_modes, order)
    upper = np.tri(size, dtype=bool).T
    matrix = np.zeros((size, size), dtype=elements.dtype)
    matrix.T[upper] = elements.conj()
    matrix[upper] = elements
    return matrix


def to_tensor(packed: Array, num_modes: int, order: int, signed: bool = True) -> Array:
    """The tensor with 2k indices. Standard errors take ``signed=False``."""
    tuples = majorana.subsets(num_modes, order)
    rows = np.zeros((num_modes,) * order, dtype=np.intp)
    signs = np.zeros((num_modes,) * order, dtype=np.int8)
    for shuffle in permutations(range(order)):
        where = tuple(tuples[:, shuffle].T)
        inversions = sum(a > b for i, a in enumerate(shuffle) for b in shuffle[i + 1 :])
        rows[where] = np.arange(len(tuples))
        signs[where] = (-1) ** inversions if signed else 1
    tensor: Array = packed[np.ix_(rows.ravel(), rows.ravel())]
    tensor *= signs.reshape(-1, 1)
    tensor *= signs.reshape(1, -1)
    return tensor.reshape((num_modes,) * (2 * order))
