"""Which products a Clifford setting measures, and from which of its bits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array, offsets_of, runs
from .._base.compiled import kernel, lowest_bit, popcount
from ..algebra.encoding import Encoding
from ..algebra.majorana import multiply_into
from .settings import Settings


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
        return cls(*_list_entries(generators, np.ascontiguousarray(products)))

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


@kernel
def find_measured(generators: Array, products: Array, terms: Array, masks: Array, signs: Array) -> int:
    """Write one setting's entries to the start of ``terms``, ``masks`` and ``signs``, and count them."""
    n, words = generators.shape
    # Two products commute if they share an even number of factors, after complementing one of odd degree.
    duals = generators.copy()
    for j in range(n):
        degree = 0
        for w in range(words):
            degree += popcount(duals[j, w])
        for w in range(words):
            duals[j, w] ^= -(degree & 1)
    recipes, pivots = _echelon(generators)
    count = 0
    partial = np.empty(words, dtype=np.int64)
    for t in range(len(products)):
        odd = 0
        for j in range(n):
            for w in range(words):
                odd ^= popcount(products[t, w] & duals[j, w]) & 1
            if odd:
                break
        if odd:
            continue
        # n generators commute with nothing outside their own group.
        for w in range(masks.shape[1]):
            masks[count, w] = 0
        for j in range(n):
            if (products[t, pivots[j] >> 6] >> (pivots[j] & 63)) & 1:
                for w in range(masks.shape[1]):
                    masks[count, w] ^= recipes[j, w]
        for w in range(words):
            partial[w] = 0
        exponent = 0
        for w in range(masks.shape[1]):
            word = masks[count, w]
            while word:
                exponent += multiply_into(partial, generators[64 * w + lowest_bit(word)])
                word &= word - 1
        terms[count], signs[count] = t, 1 - (exponent & 2)
        count += 1
    return count


@kernel
def _echelon(generators: Array) -> tuple[Array, Array]:
    """The generators that make up each row of the reduced echelon form, and each row's pivot."""
    n, words = generators.shape
    rows = generators.copy()
    recipes = np.zeros((n, (n + 63) >> 6), dtype=np.int64)
    pivots = np.zeros(n, dtype=np.int64)
    for j in range(n):
        recipes[j, j >> 6] = 1 << (j & 63)
    for j in range(n):
        first = 0
        while first < words - 1 and rows[j, first] == 0:
            first += 1
        bit = lowest_bit(rows[j, first]) & 63
        pivots[j] = 64 * first + bit
        for i in range(n):
            if i != j and (rows[i, first] >> bit) & 1:
                for w in range(words):
                    rows[i, w] ^= rows[j, w]
                for w in range(recipes.shape[1]):
                    recipes[i, w] ^= recipes[j, w]
    return recipes, pivots


@kernel
def _list_entries(generators: Array, products: Array) -> tuple[Array, Array, Array, Array]:
    offsets = np.zeros(len(generators) + 1, dtype=np.int64)
    terms = np.empty(2 * len(products), dtype=np.int64)
    masks = np.empty((len(terms), (generators.shape[1] + 63) >> 6), dtype=np.int64)
    signs = np.empty(len(terms), dtype=np.int64)
    end = 0
    for s in range(len(generators)):
        if end + len(products) > len(terms):
            terms = np.concatenate((terms, terms))
            masks = np.concatenate((masks, masks))
            signs = np.concatenate((signs, signs))
        end += find_measured(generators[s], products, terms[end:], masks[end:], signs[end:])
        offsets[s + 1] = end
    return offsets, terms[:end], masks[:end], signs[:end]
