"""The fraction of a schedule's shots that measure two commuting products at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import singledispatch

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from .._base.arrays import Array, spans
from ..algebra.encoding import Encoding
from ..algebra.majorana import degrees
from ..schemes.baselines.pauli_shadow import PauliEnsemble, axes_of
from ..schemes.coverage import measured_terms
from ..schemes.paper.fgu import FguEnsemble
from ..schemes.paper.locality import visibilities
from ..schemes.paper.nc import NcEnsemble
from ..schemes.schedules import FixedSchedule

PairFunction = Callable[[Array, Array], Array]


@singledispatch
def joint_rates(source: object, products: Array, encoding: Encoding) -> PairFunction:
    """The rate as a function of two arrays of positions in ``products``, for an ensemble or a schedule."""
    raise TypeError(f"The variance of a {type(source).__name__} on a given state is not known.")


@joint_rates.register
def _(source: FguEnsemble, products: Array, encoding: Encoding) -> PairFunction:
    # A matching measures both if it pairs within each of four sets: the shared factors, each product's own,
    # and the rest. A set of m has (m − 1)!! matchings. This gives the variance of Wan et al.
    size = 2 * encoding.num_modes
    m = np.arange(size + 1)
    logs = np.where(m % 2, -np.inf, gammaln(m + 1) - gammaln(m / 2 + 1) - m / 2 * np.log(2))
    degree = degrees(products)

    def rates(left: Array, right: Array) -> Array:
        shared = degrees(products[left] & products[right])
        one, other = degree[left] - shared, degree[right] - shared
        rest = size - shared - one - other
        return np.asarray(np.exp(logs[shared] + logs[one] + logs[other] + logs[rest] - logs[size]))

    return rates


@joint_rates.register
def _(source: NcEnsemble, products: Array, encoding: Encoding) -> PairFunction:
    return lambda left, right: visibilities([products[left], products[right]], encoding)[:, 0]


@joint_rates.register
def _(source: PauliEnsemble, products: Array, encoding: Encoding) -> PairFunction:
    axes = np.ascontiguousarray(axes_of(products, encoding).T)

    def rates(left: Array, right: Array) -> Array:
        result = np.ones(len(left))
        for odds, column in zip(source.probabilities(encoding), axes, strict=True):
            both = np.diag(odds)
            both[0] = both[:, 0] = odds
            result *= both[column[left], column[right]]
        return result

    return rates


@joint_rates.register
def _(source: FixedSchedule, products: Array, encoding: Encoding) -> PairFunction:
    shares = np.ones(source.least_shots) if source.fractions is None else source.fractions
    pairs, start = [], 0
    for settings in source.lineup:
        pairs += [(terms, start + owners) for owners, terms in measured_terms(settings, products, encoding)]
        start += len(settings)
    terms, owners = (np.concatenate(column) for column in zip(*pairs, strict=True))
    matrix = csr_array((shares[owners] / shares.sum(), (terms, owners)), shape=(len(products), start))
    matrix.sort_indices()
    return lambda left, right: _shared_sums(matrix, left, right)


def _shared_sums(matrix: csr_array, left: Array, right: Array) -> Array:
    """For each two rows, the sum of the first's entries in the columns where the second has one."""
    sums, pattern, lengths = np.zeros(len(left)), matrix.sign(), np.diff(matrix.indptr)
    for part in spans(1 + lengths[left] + lengths[right], 2**22):
        sums[part] = matrix[left[part]].multiply(pattern[right[part]]).sum(axis=1)
    return sums
