"""The products that a split may use, in families, and their covariances on a mixture of determinants.

Two products are of one *family* if they flip the same modes. Their product is then diagonal, so shots of the
diagonal setting tell its mean. On a mixture of determinants, different families do not covary at all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, as_words, count_bits, offsets_of, pack, unique_rows, unpack
from ...algebra import majorana
from ...algebra.system import System
from ...algebra.terms import Terms
from .block_diagonal import BlockDiagonal, Blocks

# Past this many modes, there are too many products to offer them all as ghosts.
_MOST_GHOST_MODES = 32
# The covariances use at most this many of the shots that differ from the commonest outcome.
_MOST_SHOTS = 8192
# Parities are compared about this many words at a time, which stay in the cache.
_WORDS = 2**16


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

    @cached_property
    def blocks(self) -> Blocks:
        """One for each family."""
        return Blocks(self.offsets)

    @cached_property
    def is_term(self) -> Array:
        """Whether each product has a coefficient."""
        return np.asarray(self.coefficients.any(axis=0))

    @cached_property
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
        if not len(occupations):
            return BlockDiagonal.zeros(self.blocks).plus_diagonal(1.0)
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
        odd = count_bits(strings & as_words(reference))
        signs = 1 - ((exponents + 2 * odd) & 2)
        # Only the shots that differ from the commonest, relative to it, can make a parity odd.
        sliced, blocks = _sliced_parities(others[-_MOST_SHOTS:], strings, self.num_modes), self.blocks
        means = self.is_diagonal * (1 - 2 * weight * count_bits(sliced))
        rows, columns = np.repeat(np.arange(len(strings)), blocks.widths), blocks.columns
        step = max(1, _WORDS // sliced.shape[1])
        parts = (slice(start, start + step) for start in range(0, len(rows), step))
        odd = np.concatenate([count_bits(sliced[rows[part]] ^ sliced[columns[part]]) for part in parts])
        data = signs[rows] * signs[columns] * (1 - 2 * weight * odd - means[rows] * means[columns])
        return BlockDiagonal(blocks, data)


def _sliced_parities(shots: Array, strings: Array, num_modes: int) -> Array:
    """For each string, its parity in each of the shots, packed 64 shots a word."""
    modes, members = pack(unpack(shots, num_modes).T), unpack(strings, num_modes).view(bool)
    result = np.zeros((len(strings), modes.shape[1]), dtype=np.int64)
    for mode in range(num_modes):
        result[members[:, mode]] ^= modes[mode]
    return result
