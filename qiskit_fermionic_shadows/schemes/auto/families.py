"""The products that a split may use, in families, and their covariances on a mixture of determinants.

Two products are of one *family* if they flip the same modes. Their product is then diagonal, so shots of the
diagonal setting tell its mean. On a mixture of determinants, different families do not covary at all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array, as_words, offsets_of, pack, unique_rows, unpack
from ..._base.compiled import kernel, popcount
from ...algebra import majorana
from ...algebra.system import System
from ...algebra.terms import Terms
from ...measurement.readings import slice_bits, sliced_parities
from .block_diagonal import BlockDiagonal

# Past this many modes, there are too many products to offer them all as ghosts.
_MOST_GHOST_MODES = 32
# The covariances use at most this many of the shots that differ from the commonest outcome.
_MOST_SHOTS = 8192


@dataclass(frozen=True, eq=False)
class Families:
    """Family f is ``products[offsets[f]:offsets[f + 1]]``. Observable o has ``coefficients[o]``.

    Among the products are *ghosts*, with no coefficient. A split may add a ghost to one setting and take it
    from another: that changes no mean, and can cancel much of both settings' noise.
    """

    products: Array
    coefficients: Array
    offsets: Array
    num_modes: int

    @classmethod
    def of(cls, terms: Terms, system: System) -> Families:
        products, coefficients = terms.products, terms.coefficients.toarray()
        if 2 <= system.num_modes <= _MOST_GHOST_MODES:
            offered = np.concatenate([products, majorana.all_products(system.num_modes, 2)[1:]])
            # A real product and an imaginary one of the same family anticommute, so are never read together.
            kinds = unique_rows(np.column_stack([majorana.flips(offered), majorana.is_imaginary(offered)]))[1]
            first = unique_rows(offered)[0]
            extra = first[(first >= len(products)) & np.isin(kinds[first], kinds[: len(products)])]
            products = np.concatenate([products, offered[extra]])
            coefficients = np.pad(coefficients, ((0, 0), (0, len(extra))))
        family = unique_rows(majorana.flips(products))[1]
        order = np.argsort(family, kind="stable")
        return cls(products[order], coefficients[:, order], offsets_of(np.bincount(family)), system.num_modes)

    @property
    def is_term(self) -> Array:
        """Whether each product has a coefficient."""
        return np.asarray(self.coefficients.any(axis=0))

    @property
    def is_diagonal(self) -> Array:
        return np.asarray(~majorana.flips(self.products).any(axis=1))

    def runs(self, owners: Array, terms: Array) -> Array:
        """The offsets of the runs of an incidence's entries that share a setting and a family."""
        family = np.searchsorted(self.offsets, terms, side="right")
        return np.append(
            np.flatnonzero(np.diff(family, prepend=-1) | np.diff(owners, prepend=-1)), len(terms)
        )

    def covariances(self, occupations: Array) -> BlockDiagonal:
        """Each family's covariances, if the state is the mixture of these shots of the diagonal setting.

        With no shots it is the maximally mixed state. Entries of products that anticommute mean nothing.
        """
        blocks = BlockDiagonal.zeros(self.offsets)
        if not len(occupations):
            return blocks.plus_diagonal(np.ones(len(self.products)))
        # Each product is i^e times a string of 1 − 2n times its family's first product, or the identity.
        leaders = (
            self.products[np.repeat(self.offsets[:-1], np.diff(self.offsets))] * ~self.is_diagonal[:, None]
        )
        strings, exponents = majorana.multiply(self.products, leaders)
        strings = pack(unpack(strings, 2 * self.num_modes)[:, ::2])
        first, inverse = unique_rows(occupations)
        commonest = np.argmax(np.bincount(inverse))
        reference = occupations[first[commonest]]
        others = occupations[inverse != commonest] ^ reference
        weight = len(others) / len(occupations) / max(1, min(len(others), _MOST_SHOTS))
        odd = np.bitwise_count((strings & as_words(reference)).view(np.uint64)).sum(axis=1, dtype=np.int64)
        signs = 1 - ((exponents + 2 * odd) & 2)
        others = np.ascontiguousarray(others[-_MOST_SHOTS:])
        _fill(others, weight, strings, signs, self.is_diagonal, self.offsets, blocks.starts, blocks.data)
        return blocks


@kernel
def _fill(
    others: Array,
    weight: float,
    strings: Array,
    signs: Array,
    diagonal: Array,
    offsets: Array,
    starts: Array,
    data: Array,
) -> None:
    """``others`` are the shots that differ from the commonest, relative to it; each has this probability."""
    sliced = np.empty((8 * others.shape[1], (len(others) + 63) >> 6), dtype=np.int64)
    words = slice_bits(others, 0, len(others), sliced)
    for f in range(len(offsets) - 1):
        first, size = offsets[f], offsets[f + 1] - offsets[f]
        parities, means = np.empty((size, words), dtype=np.int64), np.zeros(size)
        sliced_parities(sliced, words, strings[first:], size, parities)
        for a in range(size):
            if diagonal[first]:
                odd = 0
                for word in range(words):
                    odd += popcount(parities[a, word])
                means[a] = 1 - 2 * weight * odd
            for b in range(a + 1):
                odd = 0
                for word in range(words):
                    odd += popcount(parities[a, word] ^ parities[b, word])
                value = signs[first + a] * signs[first + b] * (1 - 2 * weight * odd - means[a] * means[b])
                data[starts[f] + a * size + b] = data[starts[f] + b * size + a] = value
