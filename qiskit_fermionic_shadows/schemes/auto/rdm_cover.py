"""The schedule of ``"auto"`` for a whole RDM."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import factorial

import numpy as np

from ..._base.arrays import Array
from ...algebra import majorana, rdm
from ...data.plan import LOAD_SHOTS
from ..paper.fgu import fgu_shadow_norm
from ..schedules import FixedSchedule
from ..scheme import RdmRequest
from .greedy_cover import best_fractions, greedy_cover

# Past this many times the counting bound, more settings save no shots to speak of.
_MOST_COVERS = 20
# Nor do they past this many in all, while each still has to be found and loaded.
_MOST_SETTINGS = 4000
# An element that vanishes keeps this much weight, since the sum rules read its products too.
_VANISHING_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class _RankedSchedule(FixedSchedule):
    """Knows each product's hit rate by rank, which spares a search of every setting for every product."""

    rates: Array = field(kw_only=True)

    def hit_rates(self, products: Array) -> Array:
        return np.asarray(self.rates[majorana.ranks(products, self.encoding.num_modes)])


def rdm_schedule(request: RdmRequest, least_hits: int, load_shots: int = LOAD_SHOTS) -> FixedSchedule:
    """Matchings and shares that make the squared Frobenius error of the RDMs least on a random state.

    If the request has weights, they make Σ weight / readings least.
    """
    system, n = request.system, request.system.num_modes
    products = majorana.all_products(n, request.order)
    wanted = np.flatnonzero(~system.vanishes(products))[1:]
    if (weights := request.weights) is None:
        weights = _weights(request)[wanted]
    else:
        wanted = wanted[weights[wanted] > 0]
        weights = weights[wanted]
    affordable = min(
        request.shots / load_shots, _MOST_COVERS * fgu_shadow_norm(n, request.order), _MOST_SETTINGS
    )
    cover = greedy_cover(
        products[wanted],
        weights,
        system.encoding,
        least_hits=least_hits,
        least_settings=int(affordable),
        gate_error=request.gate_error,
    )
    fractions = best_fractions(cover.measures, weights)
    rates = np.zeros(len(products))
    rates[wanted] = cover.measures.T @ fractions
    return _RankedSchedule([cover.matchings], system.encoding, fractions, rates=rates)


def _weights(request: RdmRequest) -> Array:
    """Each product's squared coefficients, summed over the entries of the RDM tensors that can be nonzero."""
    n = request.system.num_modes
    weights = np.zeros(majorana.num_products(n, request.order))
    for order in range(1, request.order + 1):
        matrix = rdm.element_matrix(n, order)
        rows, columns = np.triu_indices(len(majorana.subsets(n, order)))
        copies = factorial(order) ** 2 * np.where(rows == columns, 1.0, 2.0)
        copies[request.system.vanishing_elements(order)] *= _VANISHING_WEIGHT
        squares = np.abs(matrix.data) ** 2 * np.repeat(copies, np.diff(matrix.indptr))
        weights += np.bincount(matrix.indices, weights=squares, minlength=len(weights))
    return weights
