"""Searching for the matching that measures the most valuable products.

A start is built by inserting products in order of value. Where all have degree 2 or 4, a tabu search then
exchanges partners, using a table of the value of each pair of pairs.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._base.arrays import Array, unpack
from ..._base.compiled import deferred, kernel
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...data.settings import Matchings

# The tables of pairs of pairs take half a gigabyte at this many modes.
_MOST_TABLED_MODES = 64
# A pair that was broken up may not form again for this many steps.
_TABU_STEPS = 7


class MatchingSearch:
    """Holds a value for each of some even products, and finds matchings of high total value."""

    def __init__(self, products: Array, encoding: Encoding):
        n = encoding.num_modes
        degree = majorana.degrees(products)
        self._products = np.ascontiguousarray(products)
        self._factors = np.full((len(products), max(4, degree.max(initial=0))), -1, dtype=np.int16)
        for start in range(0, len(products), 2**16):
            part = slice(start, start + 2**16)
            slots = np.arange(self._factors.shape[1]) < degree[part, None]
            self._factors[part][slots] = np.nonzero(unpack(products[part], 2 * n))[1]
        self._line = np.column_stack([2 * encoding.line, 2 * encoding.line + 1]).ravel()
        place = np.argsort(self._line) // 2
        high, low = np.tril_indices(2 * n, k=-1)
        self._distances = np.abs(place[high] - place[low]).astype(float)
        size = len(high) if n <= _MOST_TABLED_MODES and degree.max(initial=0) <= 4 else 0
        self._table = np.zeros((size, size), dtype=np.float32)
        self._singles = np.zeros(size, dtype=np.float32)
        self._terms = np.full((size, size), -1, dtype=np.int32)
        self._is_pair = degree == 2
        if size:
            singles = np.full(size, -1, dtype=np.int32)
            self._fill(self._terms, singles, np.arange(len(products)), np.arange(len(products)))
            np.fill_diagonal(self._terms, singles)
        self.values = np.zeros(len(products))

    def set_values(self, terms: Array, values: Array) -> None:
        """Change some products' values, which must be within the range of single precision."""
        self.values[terms] = values
        if len(self._table):
            self._fill(self._table, self._singles, terms, values)

    def _fill(self, table: Array, singles: Array, terms: Array, entries: Array) -> None:
        """Write each term's entry at its three pairings, or in ``singles`` if it is one pair."""
        numbers, is_pair = _pair_numbers(len(self._line)), self._is_pair[terms]
        a, b = self._factors[terms[is_pair], :2].T
        singles[numbers[a, b]] = entries[is_pair]
        factors = self._factors[terms[~is_pair]].T
        p, q = numbers[factors[0], factors[1:]], numbers[factors[[2, 1, 1]], factors[[3, 3, 2]]]
        table[p, q] = table[q, p] = entries[~is_pair]

    def find(self, order: Array, steps: int, travel_cost: float) -> Array:
        """Each Majorana's partner, starting from the products listed in ``order``.

        ``travel_cost`` is the value lost for each qubit between two partners, as that takes gates.
        """
        partners = _insert(self._factors, order, self._line)
        if len(self._table):
            first = np.flatnonzero(partners > np.arange(len(partners)))
            current = _pair_numbers(len(partners))[first, partners[first]]
            gains = (
                self._singles - travel_cost * self._distances + self._table[current].sum(axis=0, dtype=float)
            )
            pairs, free_from = (first, partners[first], current), np.zeros(len(gains), dtype=np.int64)
            _exchange(partners, pairs, self._table, gains, free_from, steps)
        return partners

    def measured(self, partners: Array) -> Array:
        """The products that a matching measures."""
        if len(self._terms):
            [lower] = np.nonzero(partners > np.arange(len(partners)))
            pairs, (i, j) = _pair_numbers(len(partners))[lower, partners[lower]], _triangle(len(lower), 0)
            found = self._terms[pairs[i], pairs[j]]
            return np.asarray(found[found >= 0])
        return _scan(partners, self._factors, self._products)


def as_matchings(partners: Array) -> Matchings:
    """Settings from rows that give each Majorana's partner."""
    lower = partners > np.arange(partners.shape[1])
    pairs = np.column_stack([np.nonzero(lower)[1], partners[lower]])
    return Matchings(pairs.astype(np.int16).reshape(partners.shape))


@kernel
def _pair(a: int, b: int) -> int:
    high = max(a, b)
    return (high * (high - 1) >> 1) + min(a, b)


@cache
def _pair_numbers(size: int) -> Array:
    """`_pair` as a table."""
    high, low = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return np.asarray(high * (high - 1) // 2 + low)


_triangle = cache(np.tril_indices)


@deferred(lambda _, order, line: 3e-6 * (len(order) + len(line)))
def _insert(factors: Array, order: Array, line: Array) -> Array:
    """One matching measures several products just if they cut the Majoranas into cells of even size."""
    size = len(line)
    cell = np.zeros(size, dtype=np.int64)
    members, touched, fresh = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64)
    members[0], cells = size, 1
    for t in order:
        if 2 * cells == size:
            break
        odd = degree = 0
        while degree < factors.shape[1] and factors[t, degree] >= 0:
            c = cell[factors[t, degree]]
            touched[c] += 1
            odd += 2 * (touched[c] & 1) - 1
            degree += 1
        for k in range(degree):
            c = cell[factors[t, k]]
            if touched[c]:
                fresh[c] = c
                if not odd and touched[c] < members[c]:
                    fresh[c], members[cells] = cells, touched[c]
                    members[c] -= touched[c]
                    cells += 1
                touched[c] = 0
            cell[factors[t, k]] = fresh[c]
    # Within a cell, the two Majoranas of a mode pair up first, and then the nearest on the line.
    partners = np.full(size, -1)
    for a in range(0, size, 2):
        if cell[a] == cell[a + 1]:
            partners[a], partners[a + 1] = a + 1, a
    waiting = np.full(cells, -1)
    for a in line:
        if partners[a] < 0:
            b = waiting[cell[a]]
            waiting[cell[a]] = a if b < 0 else -1
            if b >= 0:
                partners[a], partners[b] = b, a
    return partners


@deferred(lambda partners, _, __, gains, ___, steps: steps * 1.5e-6 * (len(partners) ** 2 + len(gains)))
def _exchange(
    partners: Array,
    pairs: tuple[Array, Array, Array],
    table: Array,
    gains: Array,
    free_from: Array,
    steps: int,
) -> None:
    """Replace ``partners`` by the best matching met in this many exchanges of two pairs' partners.

    The caller makes all arrays, since each function of NumPy's that a kernel calls is compiled with it.

    Args:
        partners: Each Majorana's partner.
        pairs: The first and the second Majorana of each of those pairs, and its number.
        table: The value of each pair of pairs.
        gains: The value of each pair, alone and with the current pairs. It is kept up to date.
        free_from: The step from which each pair may form again.
        steps: The number of exchanges.
    """
    first, second, current = pairs
    n = len(first)
    total = record = 0.0
    for step in range(steps):
        best, best_i, best_j, best_turn = -np.inf, -1, -1, 0
        for i in range(n):
            for j in range(i):
                # All three pairings of four Majoranas measure their product.
                base = 2 * table[current[i], current[j]] - (gains[current[i]] + gains[current[j]])
                for turn in range(2):
                    c, d = (first[j], second[j]) if turn else (second[j], first[j])
                    p, q = _pair(first[i], c), _pair(second[i], d)
                    change = base + gains[p] + gains[q]
                    if change > best and (max(free_from[p], free_from[q]) <= step or total + change > record):
                        best, best_i, best_j, best_turn = change, i, j, turn
        if best_i < 0:
            return
        i, j = best_i, best_j
        old_i, old_j = table[current[i]], table[current[j]]
        free_from[current[i]] = free_from[current[j]] = step + _TABU_STEPS
        c, d = (first[j], second[j]) if best_turn else (second[j], first[j])
        first[j], second[j], second[i] = second[i], d, c
        current[i], current[j] = _pair(first[i], second[i]), _pair(first[j], second[j])
        new_i, new_j = table[current[i]], table[current[j]]
        for p in range(len(gains)):
            gains[p] = gains[p] + new_i[p] + new_j[p] - (np.float64(old_i[p]) + old_j[p])
        total += best
        if total > record:
            record = total
            for k in range(n):
                partners[first[k]], partners[second[k]] = second[k], first[k]


@deferred(lambda _, factors, __: 1.5e-6 * len(factors))
def _scan(partners: Array, factors: Array, products: Array) -> Array:
    """The products that hold the partner of each of their factors."""
    found = np.empty(len(products), dtype=np.int32)
    count = 0
    for t in range(len(products)):
        closed = 1
        for k in range(factors.shape[1]):
            if factors[t, k] < 0 or not closed:
                break
            partner = partners[factors[t, k]]
            closed = (products[t, partner >> 6] >> (partner & 63)) & 1
        found[count] = t
        count += closed
    return found[:count].copy()
