"""Estimates in which each Majorana product is averaged over all the shots that read it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from ..algebra import majorana, rdm
from ..algebra.sum_rules import sum_rule_projector
from ..algebra.terms import Terms
from ..data.incidence import Incidence
from ..data.record import Record
from ..statistics.allowances import allowance_of_joint_flips, steadiness
from ..statistics.estimate import Estimate, rearranged
from ..statistics.propagation import Uncertain
from ..statistics.systematics import Systematics
from .products import ProductEstimates, joined
from .reader import Reader
from .rotated_rdms import RotatedRdms, rotated_rdms

# What the sum rules fix, such as the particle number, cancels to this part of the largest coefficient.
_CANCELLED = 1e-11


class UnmeasuredError(ValueError):
    """The settings of a shadow do not measure what was asked for."""


@dataclass(frozen=True, eq=False)
class Pool:
    """A record's samples that give single products, taken together whatever they were planned for."""

    record: Record
    reader: Reader
    _by_order: dict[int, ProductEstimates] = field(default_factory=dict, init=False, repr=False)
    _projectors: dict[int, csr_array] = field(default_factory=dict, init=False, repr=False)

    def raw_estimates(self, wanted: Array | int, is_random: bool | None = None) -> ProductEstimates:
        """The means of these products, or of all up to this order, before any is set by a declaration.

        They come from the random rounds if there are any, unless ``is_random`` says otherwise.
        """
        if not self._rotated:
            return self._of_clifford(wanted, is_random)
        system = self.record.system
        products = majorana.all_products(system.num_modes, wanted) if isinstance(wanted, int) else wanted
        sources = [rotated.of(wanted, system) for rotated in self._rotated]
        if self._has_clifford:
            sources.append(self._of_clifford(wanted, is_random))
        return joined(sources, products.any(axis=1) & ~system.vanishes(products))

    @cached_property
    def _rotated(self) -> list[RotatedRdms]:
        system = self.record.system
        return rotated_rdms(self.reader.projections(self.record, system), system.num_modes)

    @cached_property
    def _has_clifford(self) -> bool:
        """A record with no series stands for samples that its reader has."""
        return not self.record.series or any(self.record.poolable(is_random) for is_random in (False, True))

    def _of_clifford(self, wanted: Array | int, is_random: bool | None) -> ProductEstimates:
        record = self.record
        is_random = record.ensemble is not None if is_random is None else is_random
        totals = self.reader.totals(record.poolable(is_random), wanted, record.system, is_random)
        return self.reader.means(totals, wanted, record.system, record.ensemble if is_random else None)

    def rdm(self, order: int) -> Estimate:
        """The packed RDM, under all that was declared."""
        system, estimates = self.record.system, self.constrained(self._widest_order(order))
        values, stds = estimates.combine(elements := rdm.element_matrix(system.num_modes, order))
        errors = np.zeros(len(stds)) if self.record.is_noiseless else np.full(len(stds), np.nan)
        zero = system.vanishing_elements(order)
        values[zero] = stds[zero] = 0
        if estimates.systematics is not None and not self.record.is_noiseless:
            known = estimates.systematics[: elements.shape[1]]
            errors = np.where(zero, 0, known.mapped(elements).errors)
        packed = partial(rdm.to_packed, num_modes=system.num_modes, order=order)
        return rearranged(Estimate(values, stds, errors), packed)

    def uncertain_rdms(self, order: int) -> Uncertain:
        """The products behind the RDMs, which are arranged as a list of the packed ones up to this order."""
        system, n = self.record.system, self.record.system.num_modes
        zeros = [system.vanishing_elements(k) for k in range(1, order + 1)]

        def packed(means: Array, k: int) -> Array:
            if (projector := self.projector(self._widest_order(k))) is not None:
                means = projector @ means[: projector.shape[1]]
            elements = rdm.element_matrix(n, k)
            return rdm.to_packed(np.where(zeros[k - 1], 0, elements @ means[: elements.shape[1]]), n, k)

        return self.by_rank(self._widest_order(order)).uncertain(
            self.record.is_noiseless, lambda means: [packed(means, k) for k in range(1, order + 1)]
        )

    def projector(self, order: int) -> csr_array | None:
        """What makes the means of `by_rank` obey the sum rules, or None if no particle number is declared."""
        if self.record.system.num_particles is not None and order not in self._projectors:
            counts = self.by_rank(order).counts
            hits = np.where(np.isfinite(counts), counts, 0)
            self._projectors[order] = sum_rule_projector(self.record.system, order, hits)
        return self._projectors.get(order)

    def constrained(self, order: int) -> ProductEstimates:
        """The means of all products up to this order, by rank, under all that was declared."""
        projector = self.projector(order)
        return self.by_rank(order) if projector is None else self.by_rank(order).mapped(projector)

    def sums(self, terms: Terms) -> tuple[Array, Array, Systematics]:
        """The complex values less the constants, the variances and the systematics. No term may vanish."""
        values, variances = np.zeros(terms.num_observables, dtype=complex), np.zeros(terms.num_observables)
        record, systematics = self.record, Systematics.none(terms.num_observables)
        drawn = np.full(len(terms), record.ensemble is not None)
        if record.ensemble is not None and record.poolable(is_random=False):
            # Fixed settings stand beside an ensemble's draws for the products that those cannot read.
            drawn = record.ensemble.eigenvalues(terms.products, record.system.encoding) > 0
        for is_random, chosen in ((True, drawn), (False, ~drawn)):
            if chosen.any():
                part = terms if chosen.all() else terms.select(chosen)
                products, estimates, coefficients = self._expanded(part, is_random)
                value, variance = self._combined(products, estimates, coefficients, is_random)
                values += value
                variances += variance
                systematics += estimates.systematics_of(coefficients)
        return values, variances, systematics

    def _combined(
        self, products: Array, estimates: ProductEstimates, coefficients: csr_array, is_random: bool
    ) -> tuple[Array, Array]:
        """The value of each row's sum, and its variance with the allowance for unseen outcomes."""
        if len(self._rotated) == 1 and not self._has_clifford:
            # In rotated orbitals no outcome flips single products, and it is known what one does instead.
            seen = replace(estimates, ceilings=np.zeros_like(estimates.ceilings))
            value, std = seen.combine(coefficients)
            [rotated], is_free = self._rotated, np.isfinite(estimates.counts)
            events = (
                coefficients
                @ (rotated.placed(products, self.record.system) * is_free[:, None])
                @ rotated.events
            )
            return value, std**2 + allowance_of_joint_flips(std**2, 2 * np.linalg.norm(events, axis=1))
        value, std = estimates.combine(coefficients)
        changes = self._joint_flips(products, estimates, coefficients, is_random)
        return value, std**2 + allowance_of_joint_flips(std**2, changes)

    def _joint_flips(
        self, products: Array, estimates: ProductEstimates, coefficients: csr_array, is_random: bool
    ) -> Array:
        """How far one shot that flips all steady terms would move each row's sum, as a root mean square."""
        used = np.unique(coefficients.indices)
        steady = steadiness(estimates.variances[used], estimates.ceilings[used], estimates.counts[used])
        used, steady = used[steady > 0], steady[steady > 0]
        pulls = csr_array(abs(coefficients[:, used]).multiply(2 * steady / estimates.counts[used]))
        # `combine` has allowed for the flip of a single term.
        pulls = csr_array(pulls.multiply((np.diff(pulls.indptr) > 1)[:, None]))
        blocks = self.record.poolable(is_random)
        if is_random or not blocks or not pulls.count_nonzero():
            # A term is steady under random settings only if most of them read it.
            return np.asarray(pulls.sum(axis=1))
        incidence = Incidence.of([b.settings for b in blocks], products[used], self.record.system.encoding)
        reads = csr_array(
            (np.ones(len(incidence.terms)), incidence.terms, incidence.offsets), (len(incidence), len(used))
        )
        # Any setting that reads one of the terms would show such a shot, and each is moved by its own terms.
        changes, shots = pulls @ reads.T, np.concatenate([block.shots for block in blocks])
        return np.asarray(np.sqrt(changes.power(2) @ shots / np.maximum((changes > 0) @ shots, 1)))

    def _expanded(self, terms: Terms, is_random: bool) -> tuple[Array, ProductEstimates, csr_array]:
        """Some products, their means, and the combinations of them that estimate the observables."""
        record, system, degree = self.record, self.record.system, majorana.degrees(terms.products)
        is_in_rdm = record.order and degree.max() <= 2 * record.order and not np.any(degree % 2)
        # The table by rank is sharpened, and so gives what a contraction of the RDMs gives.
        if is_in_rdm and (system.num_particles or record.ensemble is None):
            order = self._widest_order(int(degree.max()) // 2)
            estimates, ranks = self.by_rank(order), majorana.ranks(terms.products, system.num_modes)
            products = majorana.all_products(system.num_modes, order)
            placed = csr_array(
                (np.ones(len(ranks)), (np.arange(len(ranks)), ranks)), (len(ranks), len(estimates.means))
            )
            if (projector := self.projector(order)) is None:
                return products, estimates, terms.coefficients @ placed
            coefficients = terms.coefficients @ (placed @ projector)
            coefficients.data[abs(coefficients.data) < _CANCELLED * abs(terms.coefficients.data).max()] = 0
            return products, estimates, coefficients
        estimates = self.raw_estimates(terms.products, is_random)
        if missing := np.count_nonzero(estimates.counts == 0):
            worst = degree[estimates.counts == 0]
            advice = "" if np.any(worst % 2) else f" or order={worst.max() // 2}"
            raise UnmeasuredError(
                f"No setting of this shadow measures {missing} of the operator's {len(terms)} terms "
                f"(products of up to {worst.max()} Majoranas). Pass the operator to run(), or collect a "
                f"shadow with observables=[operator]{advice}."
            )
        return terms.products, estimates, terms.coefficients

    def _widest_order(self, order: int) -> int:
        """The order up to which sum rules apply: higher RDMs contract to lower ones, and sharpen them."""
        record = self.record
        return order if record.system.num_particles is None else max(order, min(record.order or 0, 2))

    def by_rank(self, order: int) -> ProductEstimates:
        """The means of all products up to this order, with those that vanish, before any sum rule."""
        if order not in self._by_order:
            system, collected = self.record.system, self.record.order
            rdm.check_size(system.num_modes, order)
            estimates = self.raw_estimates(order)
            estimates.fix(system.vanishes(majorana.all_products(system.num_modes, order)), 0.0)
            estimates.fix(np.array([0]), 1.0)
            # Past the order collected, random settings serve only if they hit each product once on average.
            if estimates.counts.min() < (1 if order > (collected or order) else 1e-300):
                purpose = "given observables" if collected is None else f"order {collected}"
                raise UnmeasuredError(
                    f"The settings of this shadow, collected for {purpose}, do not cover the {order}-RDM. "
                    f"Collect it again with order={order}."
                )
            self._by_order[order] = estimates
        return self._by_order[order]
