"""The one way from a record to values and standard errors."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._base.arrays import Array
from .._base.progress import stage
from ..algebra.terms import Terms, standard_form
from ..data.record import Record
from ..statistics.estimate import Estimate
from ..statistics.propagation import Uncertain
from ..statistics.systematics import Systematics
from .pooled import Pool, UnmeasuredError
from .reader import Reader
from .tailored import combinations_of, tailored_sums

# By the place of a series: some observables as combinations of its own, and a bound on what those leave over.
_Combinations: TypeAlias = dict[int, tuple[Array, Array]]
# By the places of the series that were planned for them: some observables' rows, and their combinations.
_Groups: TypeAlias = dict[tuple[int, ...], tuple[Array, _Combinations]]


class Estimation:
    """All that follows from a record, with its bits read by ``reader``.

    An observable that rounds were planned for has the weights that those rounds carry. Any other, and every
    RDM, is made of products that are each averaged over the shots that read them.
    """

    def __init__(self, record: Record, reader: Reader):
        self.record, self.system, self.order = record, record.system, record.order
        self._reader, self.pool = reader, Pool(record, reader)

    @stage("estimating")
    def rdm(self, order: int) -> Estimate:
        """The packed RDM."""
        return self.pool.rdm(order)

    @stage("estimating")
    def uncertain_rdms(self, order: int) -> Uncertain:
        """The packed RDMs up to an order, as a source of `propagated`."""
        return self.pool.uncertain_rdms(order)

    @stage("estimating")
    def contractions(self, terms: Terms) -> Estimate:
        """The observables from the shots behind `rdm`, even if some rounds were planned for them."""
        values, variances, systematics = self.pool.sums(self._surviving(terms))
        errors = np.zeros(len(values)) if self.record.is_noiseless else systematics.errors
        return Estimate(values + terms.constants, np.sqrt(variances), errors)

    @stage("estimating")
    def expectations(self, terms: Terms) -> Estimate:
        """The observables' complex values, or an `UnmeasuredError`."""
        terms = self._surviving(terms)
        values, variances = np.zeros(terms.num_observables, dtype=complex), np.zeros(terms.num_observables)
        is_planned = any(series.observables is not None for series in self.record.series)
        terms = standard_form(terms, self.system.encoding) if is_planned else terms
        groups, errors = self._by_series(terms) if len(terms) else {}, np.zeros(terms.num_observables)
        for rows, found in groups.values():
            part = terms if len(groups) == 1 else terms.of_observables(rows)
            values[rows], variances[rows], systematics = (
                self._tailored(part, found) if found else self.pool.sums(part)
            )
            errors[rows] = 0 if self.record.is_noiseless else systematics.errors
        return Estimate(values + terms.constants, np.sqrt(variances), errors)

    def _surviving(self, terms: Terms) -> Terms:
        """The terms that no symmetry sets to zero."""
        return terms.select(~self.system.vanishes(terms.products))

    def _by_series(self, terms: Terms) -> _Groups:
        """The observables in groups, by the series that were planned for them."""
        found = {
            index: combinations_of(self._surviving(series.observables), terms)
            for index, series in enumerate(self.record.series)
            if series.observables is not None and series.is_tailored
        }
        planners: dict[int, list[int]] = defaultdict(list)
        for index, (rows, _, _) in found.items():
            for row in rows.tolist():
                planners[row].append(index)
        members: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for row, indices in planners.items():
            members[tuple(indices)].append(row)
        groups: _Groups = {}
        if len(planners) < terms.num_observables:
            groups[()] = (np.delete(np.arange(terms.num_observables), list(planners)), {})
        for key, served in members.items():
            places = {index: np.searchsorted(found[index][0], served) for index in key}
            groups[key] = (
                np.array(served),
                {i: (found[i][1][:, at], found[i][2][at]) for i, at in places.items()},
            )
        return groups

    def _tailored(self, terms: Terms, found: _Combinations) -> tuple[Array, Array, Systematics]:
        """Values and their errors from the series that were planned for them, and then from all others."""
        record = self.record
        results = [
            tailored_sums(replace(record, series=(record.series[index],)), combinations, self._reader)
            for index, (combinations, _) in found.items()
        ]
        values, variances = np.array([r.values for r in results]), np.array([r.variances for r in results])
        # Weights from the measured variances would favour series that missed rare outcomes, a bias that does
        # not fall as series are added. The expected variances were fixed beforehand.
        weights = _inverse_shares(np.array([result.aims for result in results]))
        value, variance = np.sum(weights * values, axis=0), np.sum(weights**2 * variances, axis=0)
        variance += np.max([left for _, left in found.values()], axis=0) ** 2
        biases = (result.systematics.scaled(weight) for result, weight in zip(results, weights, strict=True))
        systematics = sum(biases, Systematics.none(len(value)))
        if others := tuple(series for index, series in enumerate(record.series) if index not in found):
            with suppress(UnmeasuredError):
                rest, its_variance, its_bias = Pool(replace(record, series=others), self._reader).sums(terms)
                ours, theirs = _inverse_shares(np.array([variance, its_variance]))
                value, variance = ours * value + theirs * rest, ours**2 * variance + theirs**2 * its_variance
                systematics = systematics.scaled(ours) + its_bias.scaled(theirs)
        return value, variance, systematics


def _inverse_shares(variances: Array) -> Array:
    """The weights of independent estimates, one in each row, that make the variance of their sum least."""
    tiny = np.finfo(float).tiny
    inverse = (variances.min(axis=0) + tiny) / (variances + tiny)
    return np.asarray(inverse / inverse.sum(axis=0))
