"""All that was measured of one state, and the estimates that follow from it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from ..algebra import majorana, rdm
from ..algebra.sum_rules import sum_rule_projector
from ..algebra.system import System
from ..algebra.terms import Terms
from ..estimation.products import ProductEstimates
from ..estimation.tally import Tally, tally
from ..mitigation.calibration import billed_shots, is_mitigated, unmitigated
from ..mitigation.estimates import CorrectedTally, corrected_estimates, corrected_tally
from ..statistics.allowances import UNSEEN_EVENTS, allowance, whole_jumps
from ..statistics.estimate import Estimate
from .ensemble import Ensemble
from .plan import Samples, count_distinct


@dataclass(frozen=True, eq=False)
class Record:
    """Samples, and all that is needed to estimate from them.

    Attributes:
        system: The encoding and the declarations.
        blocks: The samples, of Clifford settings.
        ensemble: The ensemble that the settings were drawn from, if its channel is to be inverted.
        order: The RDM order that the settings were chosen for, if any.
        origins: Marks of where the samples' randomness came from. Records that share one are not independent.
    """

    system: System
    blocks: Sequence[Samples]
    ensemble: Ensemble | None
    order: int | None = None
    origins: Collection[bytes] = frozenset()
    _measured: dict[int, ProductEstimates] = field(default_factory=dict, init=False, repr=False)

    @property
    def shots(self) -> int:
        """All shots, those for calibration included."""
        return sum(map(billed_shots, self.blocks))

    @property
    def state_shots(self) -> int:
        """The shots that measured the state."""
        return sum(block.total_shots for block in self.blocks)

    @property
    def is_mitigated(self) -> bool:
        return any(map(is_mitigated, self.blocks))

    def unmitigated(self) -> Record:
        """The same samples, to be estimated with no mitigation. They have cost the same shots."""
        return replace(self, blocks=tuple(map(unmitigated, self.blocks))) if self.is_mitigated else self

    @cached_property
    def num_settings(self) -> int:
        return count_distinct(block.settings for block in self.blocks)

    def tally(self, wanted: Array | int) -> Tally | CorrectedTally:
        """The sums of these products, or of all up to this order."""
        if self.is_mitigated:
            return corrected_tally(self.blocks, wanted, self.system, self.ensemble is not None)
        return tally(self.blocks, wanted, self.system.encoding, self.ensemble is not None)

    def raw_estimates(self, wanted: Array | int) -> ProductEstimates:
        """The means of these products, or of all up to this order, before any is set by a declaration."""
        return estimates_from(self.tally(wanted), wanted, self.system, self.ensemble)

    def measured(self, order: int) -> ProductEstimates:
        """The means of all products up to this order, by rank, before any sum rule is applied."""
        if order not in self._measured:
            rdm.check_size(self.system.num_modes, order)
            self._measured[order] = with_known_means(self.raw_estimates(order), order, self)
        return self._measured[order]

    def widest_order(self, order: int) -> int:
        """The order up to which sum rules apply: higher RDMs contract to lower ones, and sharpen them."""
        return order if self.system.num_particles is None else max(order, min(self.order or 0, 2))

    def estimates(self, order: int) -> ProductEstimates:
        """The means of the products up to at least this order, by rank, under all that was declared."""
        order = self.widest_order(order)
        return with_sum_rules(self.measured(order), order, self.system)

    def rdm(self, order: int) -> Estimate:
        """The packed RDM."""
        return packed_rdm(self.estimates(order), order, self.system)

    def expectations(self, terms: Terms) -> Estimate:
        """The observables' complex values."""
        terms = terms.select(~self.system.vanishes(terms.products))
        if len(terms) == 0:
            return Estimate(terms.constants.astype(complex), np.zeros(terms.num_observables))
        degree = majorana.degrees(terms.products)
        is_ranked = self.order and degree.max() <= 2 * self.order and not np.any(degree % 2)
        # The table by rank is sharpened, and so gives what a contraction of the RDMs gives.
        if is_ranked and (self.system.num_particles or self.ensemble is None):
            order = self.widest_order(int(degree.max()) // 2)
            estimates = self.measured(order)
            ranks = majorana.ranks(terms.products, self.system.num_modes)
            placed = csr_array(
                (np.ones(len(ranks)), (np.arange(len(ranks)), ranks)), (len(ranks), len(estimates.means))
            )
            if self.system.num_particles:
                placed = placed @ sum_rule_projector(self.system, order, _weights(estimates))
            coefficients = terms.coefficients @ placed
            if self.system.num_particles:
                # What the sum rules fix, such as the particle number, cancels up to rounding.
                coefficients.data[abs(coefficients.data) < 1e-11 * abs(terms.coefficients.data).max()] = 0
        else:
            estimates, coefficients = self.raw_estimates(terms.products), terms.coefficients
            if missing := np.count_nonzero(estimates.counts == 0):
                worst = degree[estimates.counts == 0]
                advice = "" if np.any(worst % 2) else f", or collect a shadow with order={worst.max() // 2}"
                raise ValueError(
                    f"No setting of this shadow measures {missing} of the operator's {len(terms)} terms "
                    f"(products of up to {worst.max()} Majoranas). Pass the operator to run(){advice}."
                )
        values, stds = estimates.combine(coefficients)
        if self.ensemble is None:
            # Fixed settings read many terms on the same shots, where a rare outcome can change them all.
            counts = estimates.counts[coefficients.indices]
            pulls = np.abs(coefficients.data) / np.sqrt(counts * np.maximum(counts / (4 * UNSEEN_EVENTS), 1))
            stds = np.sqrt(
                stds**2
                + allowance(
                    stds**2, whole_jumps(pulls, coefficients.indptr) * (np.diff(coefficients.indptr) > 4)
                )
            )
        return Estimate(values + terms.constants, stds)


def estimates_from(
    sums: Tally | CorrectedTally, wanted: Array | int, system: System, ensemble: Ensemble | None
) -> ProductEstimates:
    """The means of the products of a tally."""
    if isinstance(sums, CorrectedTally):
        return corrected_estimates(sums, wanted, system, ensemble)
    products = majorana.all_products(system.num_modes, wanted) if isinstance(wanted, int) else wanted
    return ProductEstimates.of(sums, products, ensemble, system.encoding)


def with_known_means(estimates: ProductEstimates, order: int, record: Record) -> ProductEstimates:
    """Fill in the identity and the products that vanish. All others must have been measured."""
    estimates.fix(record.system.vanishes(majorana.all_products(record.system.num_modes, order)), 0.0)
    estimates.fix(np.array([0]), 1.0)
    # Past the order collected, random settings serve only if they hit each product once on average.
    if estimates.counts.min() < (1 if order > (record.order or order) else 1e-300):
        raise ValueError(
            f"The settings of this shadow, collected for order {record.order}, do not cover the {order}-RDM. "
            f"Collect it again with order={order}."
        )
    return estimates


def with_sum_rules(estimates: ProductEstimates, order: int, system: System) -> ProductEstimates:
    """The nearest means that agree with the declared particle numbers."""
    if system.num_particles is None:
        return estimates
    return estimates.mapped(sum_rule_projector(system, order, _weights(estimates)))


def packed_rdm(estimates: ProductEstimates, order: int, system: System) -> Estimate:
    """The packed RDM, from the means of the products by rank."""
    n = system.num_modes
    values, stds = estimates.combine(rdm.element_matrix(n, order))
    zero = system.vanishing_elements(order)
    values[zero] = stds[zero] = 0
    return Estimate(rdm.to_packed(values, n, order), rdm.to_packed(stds, n, order))


def _weights(estimates: ProductEstimates) -> Array:
    return np.where(np.isfinite(estimates.counts), estimates.counts, 0)
