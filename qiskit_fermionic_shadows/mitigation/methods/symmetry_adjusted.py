"""``"symmetry-adjusted"``: symmetry-adjusted shadows, after Zhao and Miyake (arXiv:2310.03071).

Random matchings make noise damp all products of one degree alike. Among the products of k factors 1 − 2n is a
combination that the particle numbers fix, so its measured value over its known one is that damping.
"""

from __future__ import annotations

from dataclasses import replace
from math import comb

import numpy as np

from ..._base.arrays import Array, unique_rows
from ...algebra import majorana
from ...algebra.system import System
from ...data.settings import Matchings
from ...estimation.pooled import UnmeasuredError
from ...estimation.products import ProductEstimates
from ..corrections import LEAST_SIGNAL, divided
from ..method import Mitigation, PlanOutline, Summed


class SymmetryAdjusted(Mitigation):
    """Adds no circuits. Circuits of different depths obey its assumption only roughly."""

    name, code = "symmetry-adjusted", 4
    needs_numbers, levels = True, ()

    def objection_to_plan(self, outline: PlanOutline, system: System) -> str | None:
        operators = [symmetry_operator(system, order)[0] for order in outline.orders]
        if (
            outline.hit_rates is not None
            and all(isinstance(settings, Matchings) for settings in outline.lineup)
            and all(np.all(outline.hit_rates(products) > 0) for products in operators)
        ):
            return None
        return (
            'mitigation="symmetry-adjusted" needs matchings that cover all products of a degree alike, and '
            'this scheme plans others for this request. Use scheme="fgu" and even operators, or '
            'mitigation="auto".'
        )

    def further_products(self, products: Array, system: System) -> Array:
        operators = [symmetry_operator(system, order)[0] for order in majorana.orders_of(products)]
        return np.concatenate([products[:0], *operators])

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        if summed.products is None or summed.system is None:
            raise ValueError("Symmetry adjustment cannot correct fragments. Use shadow.unmitigated().")
        return _adjusted(estimates, summed.products, summed.system)


def symmetry_operator(system: System, order: int) -> tuple[Array, Array]:
    """Products of ``order`` factors 1 − 2n, and their means over all determinants with the known numbers.

    With those means as coefficients, the sum has one value on every such state: the sum of their squares.
    """
    n = system.num_modes
    modes = majorana.subsets(n, order)
    means = np.ones(len(modes))
    for members, count in system.species:
        size = int(members.sum())
        krawtchouk = [
            sum((-1) ** j * comb(d, j) * comb(size - d, count - j) for j in range(count + 1))
            for d in range(size + 1)
        ]
        means *= np.array([k / comb(size, count) for k in krawtchouk])[members[modes].sum(axis=1)]
    if not means.any():
        raise ValueError(
            f'mitigation="symmetry-adjusted" cannot correct products of {2 * order} Majoranas with '
            f"num_particles={system.num_particles} in {n} modes: it divides by a known value that is zero "
            'here, as it always is at half filling. Use mitigation="auto", or "robust".'
        )
    products = np.bitwise_or.reduce(majorana.occupation_products(n)[modes[means != 0]], axis=1)
    return products, means[means != 0]


def _adjusted(estimates: ProductEstimates, products: Array, system: System) -> ProductEstimates:
    """Divide each mean by the damping of its degree. The products must include those that tell it."""
    degrees = majorana.degrees(products)
    factors, deviations = np.ones(len(products)), estimates.deviations.copy()
    for order in majorana.orders_of(products):
        members, known = symmetry_operator(system, order)
        terms = np.flatnonzero(degrees == 2 * order)
        first, inverse = unique_rows(np.concatenate([products[terms], members]))
        places = terms[first[inverse[len(terms) :]]]
        if not estimates.counts[places].all():
            raise UnmeasuredError(
                f"This shadow does not measure all products of {order} occupation numbers, which symmetry "
                f"adjustment needs. Collect it again with order={order}, or use shadow.unmitigated()."
            )
        weights = known / (known @ known)
        factor = factors[terms] = max(weights @ estimates.means[places], LEAST_SIGNAL)
        deviations[terms] -= np.outer(estimates.means[terms] / factor, weights @ estimates.deviations[places])
    return divided(replace(estimates, deviations=deviations), factors)
