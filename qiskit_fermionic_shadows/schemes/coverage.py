"""Plans from given settings: which of them measure which products, and how they share the shots."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from math import comb

import numpy as np

from .._base.arrays import Array, offsets_of, unique_rows
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.terms import Terms
from ..data.incidence import Incidence, readings_of
from ..data.settings import Matchings, Settings
from .fixed_groups import FixedGroups
from .schedules import FixedSchedule, Schedule
from .scheme import ObservableRequest, RdmRequest, Scheme
from .splits import Grouping

# Settings are examined in chunks that list about this many products.
_ENTRIES = 2**21
# Fragments hold a weight for every term and observable, and each shot is evaluated for all of them.
_MOST_OBSERVABLES = 32


def measured_terms(settings: Settings, products: Array, encoding: Encoding) -> Iterator[tuple[Array, Array]]:
    """Chunks of pairs (setting, product that it measures), as positions, by increasing setting."""
    n, degree = encoding.num_modes, majorana.degrees(products)
    orders = [int(d) // 2 for d in np.unique(degree)]
    each = sum(comb(n, k) for k in orders)
    step = max(1, _ENTRIES // max(min(each, len(products)), n * n))
    # Looking a matching's subsets of pairs up by rank beats testing every product, if those are many.
    by_rank = (
        isinstance(settings, Matchings)
        and not np.any(degree % 2)
        and 4 * each < len(products)
        and majorana.num_products(n, max(orders)) < 50 * len(products)
    )
    if by_rank:
        position = np.full(majorana.num_products(n, max(orders)), -1)
        position[majorana.ranks(products, n)] = np.arange(len(products))
        subsets = [majorana.subsets(n, k) for k in orders]
    for start in range(0, len(settings), step):
        chunk = settings[start : start + step]
        if by_rank:
            pairs = chunk.generators(encoding)
            read = np.concatenate([np.bitwise_or.reduce(pairs[:, s], axis=2) for s in subsets], axis=1)
            terms = position[majorana.ranks(read.reshape(-1, read.shape[2]), n)]
            yield start + np.flatnonzero(terms >= 0) // each, terms[terms >= 0]
        else:
            incidence = Incidence.of([chunk], products, encoding)
            yield start + incidence.owners, incidence.terms


class CoverSchedule(FixedSchedule):
    """Settings of one kind, which may be far too many to list what each one measures."""

    def hit_rates(self, products: Array) -> Array:
        [settings] = self.lineup
        shares = np.ones(len(settings)) if self.fractions is None else self.fractions
        rates = np.zeros(len(products))
        for owners, terms in measured_terms(settings, products, self.encoding):
            rates += np.bincount(terms, weights=shares[owners], minlength=len(products))
        return np.asarray(rates / shares.sum())


def equal_shares(settings: Settings, products: Array, encoding: Encoding) -> Schedule:
    """Equal shots for the settings that measure any of the products. Copies of a setting pool theirs."""
    useful = np.zeros(len(settings), dtype=bool)
    for owners, _ in measured_terms(settings, products, encoding):
        useful[owners] = True
    return pooled(settings[useful], np.ones(useful.sum()), encoding)


def pooled(settings: Settings, fractions: Array, encoding: Encoding) -> Schedule:
    """The schedule of these settings in their order, with each one once."""
    first, inverse = unique_rows(settings.table)
    order = np.argsort(first)
    return CoverSchedule([settings[first[order]]], encoding, np.bincount(inverse, weights=fractions)[order])


def partition_plan(
    settings: Settings, groups: Array, terms: Terms, encoding: Encoding
) -> Schedule | Grouping:
    """The plan in which term t is read from setting ``groups[t]``. Every setting has a term."""
    if terms.num_observables > _MOST_OBSERVABLES:
        return pooled(settings, np.sqrt(np.bincount(groups, weights=terms.weights)), encoding)
    order, offsets = np.argsort(groups, kind="stable"), offsets_of(np.bincount(groups))
    generators = np.ascontiguousarray(settings.generators(encoding))
    masks, signs = readings_of(generators, groups[order], terms.products[order])
    return FixedGroups([settings], offsets, masks, signs[:, None] * terms.coefficients.toarray().T[order])


def two_body_order(products: Array, scheme: str) -> int:
    """The RDM order that holds these even products, for a scheme that exists only up to order 2."""
    order = int(majorana.degrees(products).max(initial=2)) // 2
    if order > 2:
        raise ValueError(
            f"The scheme {scheme!r} exists only for the 1-RDM and the 2-RDM, but this request has "
            f'products of {2 * order} Majoranas, which belong to order {order}. Use scheme="auto", "cover" '
            'or "fgu". If the operator is a two-body one, pass the mapper that it was built with.'
        )
    return order


def is_even(products: Array) -> Array:
    """Whether each product has even degree, as those that Gaussian circuits can measure do."""
    even: Array = majorana.degrees(products) % 2 == 0
    return even


class FixedFamilyScheme(Scheme):
    """A scheme that takes its settings from a fixed family, for RDMs and observables alike."""

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        return self._schedule(request.wanted_products(), request.system.encoding)

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule:
        return self._schedule(request.terms.products, request.system.encoding)

    def serves(self, products: Array, encoding: Encoding) -> Array:
        return is_even(products)

    @abstractmethod
    def _schedule(self, products: Array, encoding: Encoding) -> Schedule:
        """The settings that these even products need."""
