"""Majorana products as bit masks.

A product is a row of words whose bit μ says that γ[μ] is a factor. It stands for the Hermitian operator
Γ = (−i)^(d(d−1)/2) γ[μ1] … γ[μd] with increasing μ; for even degree d = 2k the phase is (−i)^k.

The even products are numbered by degree and then colexicographically; that number is a product's *rank*.
Rank 0 is the identity.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from .._base.arrays import Array, count_bits, pack, unpack

#: In one word, the first Majorana of each mode.
EVEN_BITS = 0x5555555555555555


def num_words(num_modes: int) -> int:
    """The length of a product's row."""
    return -(-2 * num_modes // 64)


def num_products(num_modes: int, order: int) -> int:
    """The number of even products of degree up to ``2 * order``, the identity included."""
    return sum(comb(2 * num_modes, 2 * k) for k in range(order + 1))


def degrees(products: Array) -> Array:
    """The number of Majoranas in each product."""
    return count_bits(products)


def orders_of(products: Array) -> list[int]:
    """The orders k of the products of degree 2k among these, but for the identity."""
    return [int(degree) // 2 for degree in np.unique(degrees(products)) if degree and not degree % 2]


def flips(products: Array) -> Array:
    """Which occupations each product changes: bit 2p is set if it holds one of mode p's two Majoranas."""
    flipped: Array = (products ^ (products >> 1)) & EVEN_BITS
    return flipped


def is_imaginary(products: Array) -> Array:
    """Whether each product's matrix in the occupation basis is imaginary. γ[2p+1] is, and γ[2p] is real."""
    degree = degrees(products)
    imaginary: Array = (degree * (degree - 1) // 2 + count_bits(products & ~EVEN_BITS)) % 2 == 1
    return imaginary


def from_indices(indices: Array, num_modes: int) -> Array:
    """The products of the Majoranas listed along the last axis."""
    factors = np.zeros((*indices.shape[:-1], 2 * num_modes), dtype=bool)
    np.put_along_axis(factors, indices.astype(np.intp), True, axis=-1)
    return pack(factors)


def occupation_products(num_modes: int) -> Array:
    """The products −i γ[2p] γ[2p+1] = 1 − 2 n_p."""
    return from_indices(np.arange(2 * num_modes).reshape(num_modes, 2), num_modes)


def subsets(size: int, count: int) -> Array:
    """All increasing ``count``-tuples from ``range(size)``, in lexicographic order."""
    return np.array(list(combinations(range(size), count)), dtype=np.int64).reshape(comb(size, count), count)


def rank_table(num_modes: int, order: int) -> Array:
    """The table for which a product's rank is ``table[0, degree] + Σ table[i + 1, μ_i]``."""
    table = np.zeros((2 * order + 1, max(2 * num_modes, 2 * order + 1)), dtype=np.int64)
    for k in range(1, order + 1):
        table[0, 2 * k] = num_products(num_modes, k - 1)
    for position in range(1, 2 * order + 1):
        table[position] = [comb(index, position) for index in range(table.shape[1])]
    return table


def ranks(products: Array, num_modes: int) -> Array:
    """The rank of each even product."""
    degree = degrees(products)
    table = rank_table(num_modes, int(degree.max(initial=0)) // 2)
    result, position = table[0, degree], np.zeros(len(products), dtype=np.int64)
    for w, words in enumerate(products.view(np.uint64).T):
        [rows] = np.nonzero(words)
        words = words[rows]
        while len(rows):
            position[rows] += 1
            lowest = np.bitwise_count(~words & (words - 1)).astype(np.int64)
            result[rows] += table[position[rows], 64 * w + lowest]
            words &= words - 1
            rows, words = rows[words != 0], words[words != 0]
    return np.asarray(result)


@lru_cache(maxsize=4)
def all_products(num_modes: int, order: int) -> Array:
    """Every even product of degree up to ``2 * order``, by rank."""
    singles = pack(np.eye(2 * num_modes, dtype=bool))
    levels = [np.zeros((1, num_words(num_modes)), dtype=np.int64)]
    for degree in range(1, 2 * order + 1):
        # In colexicographic order, the products whose factors all lie below `top` come first.
        levels.append(
            np.concatenate(
                [levels[-1][: comb(top, degree - 1)] | singles[top] for top in range(2 * num_modes)]
            )
        )
    return np.concatenate(levels[::2])


def multiply(left: Array, right: Array) -> tuple[Array, Array]:
    """Row by row, the products and the exponents e of Γ_left Γ_right = i^e Γ_product."""
    # Bit μ of `below` is the parity of the right product's factors before γ[μ].
    below = right << 1
    for shift in (1, 2, 4, 8, 16, 32):
        below ^= below << shift
    for w in range(1, right.shape[1]):
        below[:, w] ^= (below[:, w - 1] ^ right[:, w - 1]) >> 63
    products = left ^ right
    joint, first, second = (d * (d - 1) // 2 for d in map(degrees, (products, left, right)))
    return products, (joint - first - second + 2 * count_bits(left & below)) & 3


def relabel(products: Array, images: Array) -> Array:
    """Replace each γ[μ] by γ[images[μ]], up to sign. The leading axes of the two arrays broadcast."""
    factors = unpack(products, images.shape[-1])
    factors, sources = np.broadcast_arrays(factors, np.argsort(images, axis=-1))
    return pack(np.take_along_axis(factors, sources, axis=-1))
