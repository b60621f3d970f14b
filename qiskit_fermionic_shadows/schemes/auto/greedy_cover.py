"""A cover of even products by matchings, each chosen for what the earlier ones left."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import Array, offsets_of, unique_rows
from ..._base.progress import stage
from ...algebra.encoding import Encoding
from ...data.settings import Matchings
from .matching_search import MatchingSearch, as_matchings

# A matching is started from the most valuable products, of which this many are kept at hand.
_SHORTLIST = 2048
# Until all are covered, a product's weight counts only this much beside its being uncovered.
_WEIGHT_WHILE_COVERING = 0.1
# What a pair pays for each step between its modes, as a part of the best product's worth. Without noise it
# only breaks ties in favour of short circuits.
_LEAST_TRAVEL_COST = 1e-4
# Noise adds this many times the error of a gate to that cost.
_TRAVEL_PER_ERROR = 10
# The shares of the shots are improved for as many steps as take this many operations, about a second.
_SHARE_WORK = 2e8
# Even a large cover gets this many steps, as the first ones gain the most.
_LEAST_SHARE_STEPS = 5
# A small one gets no more than this many.
_MOST_SHARE_STEPS = 100
# A matching is improved in this many moves for each mode (benchmarks.speed).
_MOVES_PER_MODE = 5
# Values that differ by less than this part count as tied.
_TIE = 1e-3


@dataclass(frozen=True, eq=False)
class Cover:
    """Matchings, the diagonal one first, and a matrix of ones where a matching measures a product."""

    matchings: Matchings
    measures: csr_array


def best_fractions(measures: csr_array, weights: Array) -> Array:
    """The settings' shares of the shots that make Σ weight / hits over the products least."""
    shares = np.full(measures.shape[0], 1 / measures.shape[0])
    steps = int(np.clip(_SHARE_WORK / (measures.nnz + 1), _LEAST_SHARE_STEPS, _MOST_SHARE_STEPS))
    for _ in range(steps if len(weights) else 0):
        shares = shares * np.sqrt(measures @ (weights / (measures.T @ shares) ** 2))
        shares = shares / shares.sum() + 1e-12
    return shares


@stage("covering the terms")
def greedy_cover(
    products: Array,
    weights: Array,
    encoding: Encoding,
    *,
    least_hits: int = 1,
    least_settings: int = 1,
    gate_error: float = 0.0,
    seed: int = 0,
) -> Cover:
    """Cover every product ``least_hits`` times, and go on until there are ``least_settings`` matchings.

    Once all are covered, a product that was hit N times is worth ``weight / (N (N + 1))``: the fall in its
    variance if it is hit again. A ``gate_error`` favours matchings with few gates.
    """
    n, count = encoding.num_modes, len(products)
    search = MatchingSearch(products, encoding)
    weights = weights / weights.max(initial=np.finfo(float).tiny)
    rng = np.random.default_rng(seed)
    hits = np.zeros(count)
    chosen: list[Array] = []
    measured: list[Array] = []
    shortlist, stale, lacking = np.zeros(0, dtype=np.int64), 0, count

    def values_of(terms: Array) -> Array:
        seen = hits[terms]
        more = weights[terms] / (np.maximum(seen, 0.5) * (seen + 1))
        return np.asarray(np.where(seen < least_hits, 1 / (seen + 1) ** 2, 0) + _WEIGHT_WHILE_COVERING * more)

    search.set_values(np.arange(count), values_of(np.arange(count)))
    partners = np.arange(2 * n) ^ 1
    while True:
        terms = search.measured(partners)
        chosen.append(partners)
        measured.append(terms)
        hits[terms] += 1
        lacking -= int(np.count_nonzero(hits[terms] == least_hits))
        search.set_values(terms, values_of(terms))
        if not count or (not lacking and len(chosen) >= least_settings):
            break
        stale -= 1
        if stale <= 0 or (lacking and hits[shortlist].min() >= least_hits):
            shortlist = _best(search.values, _SHORTLIST, rng)
            stale = count // _SHORTLIST
        else:
            shortlist = shortlist[_best(search.values[shortlist], _SHORTLIST, rng)]
        top = search.values[shortlist[0]]
        travel_cost = _LEAST_TRAVEL_COST + _TRAVEL_PER_ERROR * gate_error
        partners = search.find(shortlist, _MOVES_PER_MODE * n, travel_cost * top)
        if lacking and hits[search.measured(partners)].min(initial=least_hits) >= least_hits:
            # Many covered products outweighed the last uncovered ones.
            partners = search.find(shortlist[np.argsort(hits[shortlist], kind="stable")], 0, 0.0)
    matchings = as_matchings(np.array(chosen))
    indices = np.concatenate(measured)
    layout = (
        np.ones(len(indices), dtype=np.float32),
        indices,
        offsets_of(np.array([len(m) for m in measured])),
    )
    return Cover(matchings, csr_array(layout, shape=(len(chosen), count)))


def distinct(cover: Cover) -> Cover:
    """The cover with each matching once."""
    first = np.sort(unique_rows(cover.matchings.table)[0])
    return Cover(cover.matchings[first], cover.measures[first])


def _best(values: Array, count: int, rng: np.random.Generator) -> Array:
    """The positions of the largest values, largest first, with ties broken at random."""
    keys = -values * (1 + _TIE * rng.random(len(values)))
    top = np.argpartition(keys, count)[:count] if len(values) > count else np.arange(len(values))
    return top[np.argsort(keys[top])]
