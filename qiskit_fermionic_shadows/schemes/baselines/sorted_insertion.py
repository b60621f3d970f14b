"""Sorted insertion (Crawford et al.): each term, largest first, joins the first commuting group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array, offsets_of, pack
from ..._base.compiled import deferred, kernel, lowest_bit, popcount
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...data.settings import Stabilizers
from ..coverage import partition_plan, pooled
from ..schedules import Schedule
from ..scheme import ObservableRequest, RdmRequest, Scheme
from ..splits import Grouping


def commuting_groups(products: Array, weights: Array, encoding: Encoding) -> tuple[Stabilizers, Array]:
    """The setting of each group, and the group of each product. Ties keep the order given."""
    n = encoding.num_modes
    # Rounding keeps weights that are equal by symmetry in their order.
    order = np.argsort(-(weights / weights.max()).astype(np.float32), kind="stable")
    ordered = np.ascontiguousarray(products[order])
    everything = pack(np.ones(2 * n, dtype=bool))
    groups = np.empty(len(products), dtype=np.int64)
    groups[order] = _insert(ordered, everything, n)
    diagonal = encoding.products_of(np.zeros((n, n), dtype=bool), np.eye(n, dtype=bool))
    members = np.ascontiguousarray(products[np.argsort(groups, kind="stable")])
    return Stabilizers(_complete(members, offsets_of(np.bincount(groups)), diagonal, everything)), groups


@kernel
def _dual(product: Array, everything: Array) -> Array:
    """A product anticommutes with those that share an odd number of factors with its dual."""
    degree = 0
    for word in product:
        degree += popcount(word)
    dual: Array = product ^ (everything * (degree & 1))
    return dual


@deferred(lambda products, _, n: 1e-6 * products.size * (2 * n + len(products) / n))
def _insert(products: Array, everything: Array, n: int) -> Array:
    # A group is kept as a basis in echelon form, which has at most n rows however many members there are.
    words = products.shape[1]
    bases, sizes = np.zeros((16, n, words), dtype=np.int64), np.zeros(len(products) + 1, dtype=np.int64)
    groups = np.empty(len(products), dtype=np.int64)
    for t in range(len(products)):
        dual = _dual(products[t], everything)
        group = row = 0
        while row < sizes[group]:
            shared = 0
            for w in range(words):
                shared += popcount(dual[w] & bases[group, row, w])
            group, row = (group + 1, 0) if shared & 1 else (group, row + 1)
        if group == len(bases):
            bases = np.concatenate((bases, np.zeros_like(bases)))
        groups[t] = group
        rest = products[t].copy()
        for row in range(sizes[group]):
            first = 0
            while bases[group, row, first] == 0:
                first += 1
            if (rest[first] >> lowest_bit(bases[group, row, first])) & 1:
                for w in range(words):
                    rest[w] ^= bases[group, row, w]
        if rest.any():
            for w in range(words):
                bases[group, sizes[group], w] = rest[w]
            sizes[group] += 1
    return groups


@deferred(lambda members, _, diagonal, __: 1e-6 * len(members) * diagonal.size)
def _complete(members: Array, offsets: Array, diagonal: Array, everything: Array) -> Array:
    """The stabilisers that are left when each group's members are measured, one by one, on the state 0…0."""
    n, words = diagonal.shape
    tables = np.empty((len(offsets) - 1, n, words), dtype=np.int64)
    for group in range(len(tables)):
        table = tables[group]
        for j in range(n):
            for w in range(words):
                table[j, w] = diagonal[j, w]
        for t in range(offsets[group], offsets[group + 1]):
            dual, pivot = _dual(members[t], everything), -1
            for j in range(n):
                shared = 0
                for w in range(words):
                    shared += popcount(dual[w] & table[j, w])
                if shared & 1 and pivot < 0:
                    pivot = j
                elif shared & 1:
                    for w in range(words):
                        table[j, w] ^= table[pivot, w]
            if pivot >= 0:
                for w in range(words):
                    table[pivot, w] = members[t, w]
    return tables


@dataclass(frozen=True)
class SortedInsertionScheme(Scheme):
    """``"sorted-insertion"``: groups of commuting terms, each read by a general Clifford circuit."""

    name = "sorted-insertion"

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        encoding, products = request.system.encoding, request.wanted_products()
        settings, _ = commuting_groups(products, 0.5 ** majorana.degrees(products), encoding)
        return pooled(settings, np.ones(len(settings)), encoding)

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule | Grouping:
        encoding, terms = request.system.encoding, request.terms
        return partition_plan(*commuting_groups(terms.products, terms.weights, encoding), terms, encoding)
