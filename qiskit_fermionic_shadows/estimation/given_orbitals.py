"""Estimates from occupations in orbitals that somebody else chose, by least squares over their settings.

Take the product of 1 − 2n over k of a setting's orbitals, an *entry*. The k × k minors of those orbitals are
a vector v over the k-tuples of modes. The Majorana products of degree 2k that keep the particle number match
the matrices over those tuples, and the entry matches v v†. An operator is determined if its matrix of each
degree is a sum Σ w v v†. Of all such sums, the one with the least Σ w² / shots is taken.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, as_words, pack, parities, unique_rows, unpack
from .._base.limits import check_memory
from ..algebra import majorana, rdm
from ..algebra.terms import Terms
from ..data.occupations import mixes_spins, occupations_in
from ..data.record import Record
from ..statistics.allowances import allowance_of_joint_flips, steadiness
from ..statistics.batches import batch_means
from ..statistics.estimate import Estimate, rearranged
from ..statistics.propagation import Uncertain
from .estimation import Estimation
from .pooled import UnmeasuredError
from .products import ProductEstimates
from .reader import Reader

# This many batches tell a standard error to 4%.
_BATCHES = 256
# A direction that the settings see with less than this part of the best variance is a rounding error.
_LEAST_INFORMATION = 1e-11
# A factorised Hamiltonian is often cut off. So this part of an operator's norm may lie outside the settings,
# and the most that it can add to the mean goes into the error.
_MOST_LEFT = 1e-4
# Parities are worked out about this many at a time.
_PARITIES = 2**22


class GivenOrbitalsEstimation(Estimation):
    """All that follows from a record that holds only counts from elsewhere."""

    def __init__(self, record: Record, reader: Reader):
        super().__init__(record, reader)
        self._entries = cache(self._entries_of)
        self._solver = cache(self._solver_of)

    def rdm(self, order: int) -> Estimate:
        packed = partial(rdm.to_packed, num_modes=self.system.num_modes, order=order)
        return rearranged(self._estimate(self._elements(order), f"the {order}-RDM"), packed)

    def uncertain_rdms(self, order: int) -> Uncertain:
        n, degrees = self.system.num_modes, list(range(1, order + 1))
        elements = [self._elements(k) for k in degrees]
        weights = [self._weights(terms, degrees, f"the {order}-RDM")[0] for terms in elements]

        def packed(means: Array) -> list[Array]:
            parts = zip(degrees, elements, weights, strict=True)
            return [rdm.to_packed(matrix @ means + terms.constants, n, k) for k, terms, matrix in parts]

        return self._stacked(degrees).uncertain(False, packed)

    def contractions(self, terms: Terms) -> Estimate:
        return self.expectations(terms)

    def expectations(self, terms: Terms) -> Estimate:
        return self._estimate(terms, "this operator")

    def _estimate(self, terms: Terms, what: str) -> Estimate:
        orders = majorana.orders_of(terms.products) or [1]
        (weights, left), entries = self._weights(terms, orders, what), self._stacked(orders)
        values, stds = entries.combine(csr_array(weights))
        # One shot can flip all the steady entries of its setting.
        steady = steadiness(entries.variances, entries.ceilings, entries.counts)
        owners = np.concatenate(
            [np.repeat(np.arange(len(self._shots)), comb(self.system.num_modes, k)) for k in orders]
        )
        flips = csr_array((2 * steady / entries.counts, (np.arange(len(owners)), owners)))
        variances = stds**2 + allowance_of_joint_flips(stds**2, (abs(weights) @ flips).max(axis=1))
        return Estimate(values + terms.constants, np.sqrt(variances + left**2), np.where(stds, np.nan, 0))

    def _elements(self, order: int) -> Terms:
        n = self.system.num_modes
        rdm.check_size(n, order)
        matrix = csr_array(
            rdm.element_matrix(n, order).multiply(~self.system.vanishing_elements(order)[:, None])
        )
        matrix = matrix.astype(complex)
        return Terms(majorana.all_products(n, order)[1:], matrix[:, 1:], matrix[:, [0]].toarray()[:, 0])

    @cached_property
    def _settings(self) -> tuple[Array, list[Array]]:
        """The different orbitals, and the shots of each as words."""
        found, n = defaultdict[bytes, list[Array]](list), self.system.num_modes
        for block in self.record.samples:
            for orbitals, bits in occupations_in(block, self.system.encoding):
                found[orbitals.tobytes()].append(bits)
        orbitals = np.frombuffer(b"".join(found), dtype=complex).reshape(-1, n, n)
        return orbitals, [as_words(np.concatenate(parts)) for parts in found.values()]

    @cached_property
    def _shots(self) -> Array:
        return np.array([len(bits) for bits in self._settings[1]])

    def _entries_of(self, order: int) -> ProductEstimates:
        """The entries of each setting in turn."""
        n, starts = self.system.num_modes, np.cumsum(self._shots) - self._shots
        masks = pack(np.eye(n)[majorana.subsets(n, order)].sum(axis=1))
        sums, hits = np.zeros((2, _BATCHES, len(starts), len(masks)))
        step = max(1, _PARITIES // len(masks))
        for setting, bits in enumerate(self._settings[1]):
            for first in range(0, len(bits), step):
                distinct, outcomes = unique_rows(part := bits[first : first + step])
                batches = (starts[setting] + first + np.arange(len(part))) % _BATCHES
                counts = csr_array((np.ones(len(part)), (batches, outcomes)), shape=(_BATCHES, len(distinct)))
                sums[:, setting] += counts @ (1.0 - 2 * parities(part[distinct], masks))
                hits[:, setting] += counts.sum(axis=1)[:, None]
        sums, hits = sums.reshape(_BATCHES, -1), hits.reshape(_BATCHES, -1)
        means, totals, deviations = batch_means(sums, hits, np.zeros(_BATCHES), np.ones(hits.shape[1]))
        return ProductEstimates(means, deviations, 1 / totals, totals, np.zeros(len(means)))

    def _stacked(self, orders: list[int]) -> ProductEstimates:
        parts = [self._entries(order) for order in orders]
        names = [name for name, array in vars(parts[0]).items() if array is not None]
        joined: dict[str, Any] = {name: np.concatenate([vars(p)[name] for p in parts]) for name in names}
        return replace(parts[0], **joined)

    def _weights(self, terms: Terms, orders: list[int], what: str) -> tuple[Array, Array]:
        """Each operator's weights on the entries of these orders, and the most that its mean is off."""
        n, degrees = self.system.num_modes, majorana.degrees(terms.products)
        species, weights = len(self.system.num_particles or ()), []

        def squares(matrix: csr_array) -> Array:
            return np.asarray(abs(matrix).power(2).sum(axis=1))

        left = squares(terms.coefficients[:, degrees % 2 == 1]) * (not species)
        for order in orders:
            cells, solve = self._solver(order)
            part = terms.select(degrees == 2 * order)
            matrices = csr_array(part.coefficients @ _matrices(part.products, n, order))
            check_memory(
                48 * terms.num_observables * max(len(cells), len(self._shots) * comb(n, order)),
                f"Estimating {what} from these orbitals",
                "Ask for fewer operators, or for a lower order.",
            )
            found, missed = solve(matrices[:, cells].toarray())
            # Known numbers set to zero what changes the total, and what moves a particle between spins.
            known = (part.coefficients, matrices, matrices[:, cells])[species]
            left += missed + np.maximum(squares(known) - squares(matrices[:, cells]), 0)
            weights.append(found)
        shares = left / (squares(terms.coefficients) + np.finfo(float).tiny)
        if shares.max() > _MOST_LEFT**2:
            raise UnmeasuredError(
                f"The occupations in these {len(self._shots)} sets of orbitals do not determine {what}: up "
                f"to {np.sqrt(shares.max()):.2%} of the norm lies outside what they measure. Add counts in "
                "other orbitals. A whole RDM needs complex ones, which mix the spins unless num_particles "
                "is (alpha, beta)."
            )
        # The squared means of all products of degree 2k add up to C(n, k) at most.
        return np.hstack(weights), np.sqrt(left * sum(comb(n, order) for order in orders))

    def _solver_of(self, order: int) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """The cells of a matrix that the settings reach, and the weights and squared misses of such rows."""
        n, orbitals = self.system.num_modes, self._settings[0]
        size = comb(n, order)
        check_memory(
            12 * len(orbitals) * size**3,
            f"Combining {len(orbitals)} sets of orbitals for {order}-body terms of {n} modes",
            "Give the operator in the measured orbitals, and pass no orbitals to from_counts.",
        )
        tuples = majorana.subsets(n, order)
        betas = (tuples >= n / 2).sum(axis=1) * (not mixes_spins(orbitals))
        rows, columns = np.nonzero(betas[:, None] == betas)
        scales = np.repeat(np.sqrt(self._shots), size)
        design = np.empty((len(orbitals), size, len(rows)))
        for setting, matrix in enumerate(orbitals):
            vectors = np.linalg.det(matrix[tuples[None, :, :, None], tuples[:, None, None, :]])
            outer = vectors[:, rows] * vectors[:, columns].conj()
            design[setting] = (outer.real + outer.imag) * np.sqrt(self._shots[setting])
        flat = design.reshape(len(scales), -1)
        is_wide = len(flat) <= flat.shape[1]
        inverse = np.linalg.pinv(flat @ flat.T if is_wide else flat.T @ flat, _LEAST_INFORMATION, True)

        def solve(wanted: Array) -> tuple[Array, Array]:
            if np.iscomplexobj(wanted):
                (real, missed), (imaginary, more) = solve(wanted.real.copy()), solve(wanted.imag.copy())
                return real + 1j * imaginary, missed + more
            weights = wanted @ flat.T @ inverse if is_wide else wanted @ inverse @ flat.T
            return weights * scales, np.sum((weights @ flat - wanted) ** 2, axis=1)

        places = _places(tuples)
        return places[rows] * size + places[columns], solve


def _places(tuples: Array) -> Array:
    """The colexicographic rank of each increasing row."""
    binomials = [
        [comb(top, k + 1) for k in range(tuples.shape[1])] for top in range(tuples.max(initial=0) + 1)
    ]
    return np.asarray(np.array(binomials)[tuples, np.arange(tuples.shape[1])].sum(axis=1))


def _matrices(products: Array, n: int, order: int) -> csr_array:
    """The Hermitian matrix of each product of this order, as a row of its real plus its imaginary part."""
    factors = np.nonzero(unpack(products, 2 * n))[1].reshape(len(products), 2 * order)
    size, (modes, kinds) = comb(n, order), np.divmod(factors, 2)
    owners, cells, values = [], [], []
    # γ[2p] = a† + a and γ[2p+1] = i a† − i a. Half of the factors give their a†, which move to the front.
    for raising in map(list, combinations(range(2 * order), order)):
        lowering = [place for place in range(2 * order) if place not in raising]
        [kept] = np.nonzero(np.diff(modes[:, raising]).all(axis=1) & np.diff(modes[:, lowering]).all(axis=1))
        phases = 1j ** (order + kinds[kept][:, raising].sum(axis=1) - kinds[kept][:, lowering].sum(axis=1))
        owners.append(kept)
        cells.append(_places(modes[kept][:, raising]) * size + _places(modes[kept][:, lowering]))
        values.append((-1) ** sum(raising) / 2**order * (phases.real + phases.imag))
    entries = np.concatenate(values), (np.concatenate(owners), np.concatenate(cells))
    return csr_array(entries, shape=(len(products), size**2))
