"""How a rotation of the orbitals acts on several particles: by the minors of its matrix.

If b†_j = Σ_p U[p, j] a†_p, then b†_J = Σ_P W[P, J] a†_P for increasing tuples, where W[P, J] = det U[P, J].
Tuples are in the order of `majorana.subsets`.
"""

from __future__ import annotations

from functools import lru_cache
from math import comb

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from . import majorana


@lru_cache(maxsize=64)
def tuples_of(size: int, count: int) -> Array:
    """The increasing tuples of ``count`` out of ``size`` orbitals. There is one of none."""
    return majorana.subsets(size, count) if count else np.zeros((1, 0), dtype=np.int64)


@lru_cache(maxsize=64)
def strings_of(size: int, count: int) -> Array:
    """The same tuples as bit masks."""
    return np.asarray(np.sum(1 << tuples_of(size, count).astype(np.int64), axis=1))


def places_in(strings: Array, wanted: Array) -> Array:
    """Where each wanted string stands among distinct ones, or −1."""
    order = np.argsort(strings)
    found = order[np.minimum(np.searchsorted(strings, wanted, sorter=order), len(order) - 1)]
    return np.where(strings[found] == wanted, found, -1)


@lru_cache(maxsize=64)
def _shortened(size: int, count: int) -> Array:
    """The place of each tuple without each of its members, among the shorter tuples."""
    without = strings_of(size, count)[:, None] ^ 1 << tuples_of(size, count).astype(np.int64)
    return places_in(strings_of(size, count - 1), without)


def minors(rotations: Array, count: int) -> Array:
    """W for a stack of rotations, by Laplace's expansion along the first column."""
    size = rotations.shape[1]
    result = np.ones((len(rotations), 1, 1), dtype=complex)
    for length in range(1, count + 1):
        tuples, shorter = tuples_of(size, length), _shortened(size, length)
        first, rest = rotations[:, :, tuples[:, 0]], result[:, :, shorter[:, 0]]
        result = first[:, tuples[:, 0]] * rest[:, shorter[:, 0]]
        for place in range(1, length):
            result += (first[:, tuples[:, place]] * (-1) ** place) * rest[:, shorter[:, place]]
    return result


@lru_cache(maxsize=32)
def _hops(size: int, count: int) -> tuple[Array, Array, csr_array]:
    """The elements ⟨P| a†_p a_q |Q⟩ that are not zero: P, Q, and their signs in the row for (p, q)."""
    strings, bits = strings_of(size, count), 1 << np.arange(size)
    holds = (strings[:, None] & bits) > 0
    source, p, q = np.nonzero(holds[:, None] & (~holds[:, :, None] | np.eye(size, dtype=bool)))
    between = strings[source] ^ bits[q]
    passed = np.bitwise_count(between & (bits[p] - 1)) + np.bitwise_count(between & (bits[q] - 1))
    signs = csr_array((1.0 - 2 * (passed & 1), (p * size + q, np.arange(len(p)))), shape=(size**2, len(p)))
    return places_in(strings, between | bits[p]), source, signs


def turning_slopes(size: int, count: int, products: Array) -> Array:
    """The G with df = Re Σ G[p, q] K[p, q] under U → U (1 + K), for a stack of rotations.

    ``products`` is Wᵀ Z, where df = Re Σ Z[P, J] dW[P, J].
    """
    assert products.shape[1] == comb(size, count)
    targets, sources, signs = _hops(size, count)
    return np.asarray(signs @ products[:, targets, sources].T).T.reshape(-1, size, size)
