"""Which products a Clifford setting measures, and from which of its bits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array, offsets_of, pack, runs, unique_rows, unpack
from ..algebra.encoding import Encoding
from ..algebra.majorana import degrees, multiply
from .settings import Settings

# Settings are compared with the products about this many words at a time.
_WORDS = 2**18
# The products are taken at least this many words at a time.
_LEAST_WORDS = 4


@dataclass(frozen=True, eq=False)
class Incidence:
    """Entries ``offsets[s]`` to ``offsets[s + 1]`` list what setting s measures, by increasing term.

    In entry e, product ``terms[e]`` reads ``signs[e]`` times the parity of the bits in ``masks[e]``.
    """

    offsets: Array
    terms: Array
    masks: Array
    signs: Array

    @classmethod
    def of(cls, lineup: Sequence[Settings], products: Array, encoding: Encoding) -> Incidence:
        """The incidence of these products in the settings of a lineup."""
        generators = np.concatenate([settings.generators(encoding) for settings in lineup])
        settings, terms = _commuting(generators, products)
        offsets = np.searchsorted(settings, np.arange(len(generators) + 1))
        return cls(offsets, terms, *readings_of(generators, settings, products[terms]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def owners(self) -> Array:
        """The setting of each entry."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def entries_of(self, settings: Array) -> Array:
        """The positions of these settings' entries."""
        return runs(self.offsets[settings], np.diff(self.offsets)[settings])

    def select(self, settings: Array) -> Incidence:
        """The incidence in only these settings."""
        entries = self.entries_of(settings)
        offsets = offsets_of(np.diff(self.offsets)[settings])
        return Incidence(offsets, self.terms[entries], self.masks[entries], self.signs[entries])

    def hits(self, shots: Array, num_terms: int) -> Array:
        """How many shots measure each product."""
        return np.bincount(self.terms, weights=shots[self.owners], minlength=num_terms)


def _commuting(generators: Array, products: Array) -> tuple[Array, Array]:
    """Each setting and product that commute. n generators commute with nothing outside their own group."""
    n, words = generators.shape[1:]
    rows = generators.reshape(-1, words)
    first, inverse = unique_rows(rows)
    # Two products commute if they share an even number of factors, after complementing one of odd degree.
    duals = unpack(rows[first], 2 * n) ^ (degrees(rows[first]) & 1).astype(np.uint8)[:, None]
    owners, factors = np.nonzero(np.column_stack([duals, np.ones(len(first), dtype=np.uint8)]))
    starts, inverse = np.searchsorted(owners, np.arange(len(first))), inverse.reshape(-1, n)
    width, found = max(_WORDS // max(len(factors), 1), _LEAST_WORDS), [np.zeros(0, dtype=np.int64)]
    for start in range(0, len(products) if len(rows) else 0, 64 * width):
        part = products[start : start + 64 * width]
        # Row μ tells which products have the factor γ[μ]. A last row of zeros serves the identity.
        holders = pack(np.vstack([unpack(part, 2 * n).T, np.zeros(len(part), dtype=np.uint8)]))
        odd, exist = np.bitwise_xor.reduceat(holders[factors], starts), pack(np.ones(len(part)))
        for low in range(0, len(inverse), step := max(_WORDS // (n * len(exist)), 1)):
            free = exist & ~np.bitwise_or.reduce(odd[inverse[low : low + step].T])
            settings, places = np.nonzero(free)
            which, bits = np.nonzero(unpack(free[settings, places, None], 64))
            found.append(((low + settings) * len(products) + start + 64 * places)[which] + bits)
    return np.divmod(np.sort(np.concatenate(found)), max(len(products), 1))


def readings_of(generators: Array, settings: Array, products: Array) -> tuple[Array, Array]:
    """The mask and the sign with which each product is read in its setting, which must measure it."""
    recipes, pivots = _echelon(generators)
    n = generators.shape[1]
    masks = np.zeros((len(products), recipes.shape[2]), dtype=np.int64)
    entries = np.arange(len(products))
    for j in range(n):
        pivot = pivots[settings, j]
        masks ^= recipes[settings, j] & -(products[entries, pivot >> 6] >> (pivot & 63) & 1)[:, None]
    partial, exponents = np.zeros_like(products), np.zeros(len(products), dtype=np.int64)
    for j in range(n):
        [chosen] = np.nonzero(masks[:, j >> 6] >> (j & 63) & 1)
        partial[chosen], added = multiply(partial[chosen], generators[settings[chosen], j])
        exponents[chosen] += added
    if not np.array_equal(partial, products):
        raise RuntimeError("A setting does not measure a product that it should. Please report this.")
    return masks, 1 - (exponents & 2)


def _echelon(generators: Array) -> tuple[Array, Array]:
    """The generators that make up each row of each setting's reduced echelon form, and each row's pivot."""
    count, n, words = generators.shape
    recipes = np.broadcast_to(pack(np.eye(n, dtype=bool)), (count, n, (n + 63) >> 6))
    rows, pivots = np.concatenate([generators, recipes], axis=2), np.empty((count, n), dtype=np.int64)
    settings = np.arange(count)
    for j in range(n):
        pivots[:, j] = pivot = unpack(rows[:, j, :words], 2 * n).argmax(axis=1)
        holds = rows[settings, :, pivot >> 6] >> (pivot & 63)[:, None] & 1
        holds[:, j] = 0
        rows ^= rows[:, j, None] & -holds[:, :, None]
    return rows[:, :, words:], pivots
