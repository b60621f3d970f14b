"""Fitting the rates of faults to the outcomes of circuits that should give 0…0.

Faults come independently, and each flips a known pattern of bits. So the parity of some bits has the mean
exp(−2 Σ rates), where the sum is over the faults that flip it. The fit weighs these means by the covariance
that the model itself gives them, which makes it unbiased however few faults of a kind have come up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.sparse import csr_array

from ..._base.arrays import Array, as_words, parities
from ...circuits.circuit_sets import Executed, Variant

# The weights are renewed this often. The last step then moves the rates by far less than their errors.
_STEPS = 6
# A parity whose mean is within this many standard errors of 0 says nothing of the first guess.
_LEAST_SIGNAL = 3
# Each parity gets the variance of this part of its faults as well, for the patterns that a model lacks.
_UNFORESEEN = 0.01
# No exponent is taken to be larger, which keeps the weights finite.
_MOST_EXPONENT = 20.0


def table_of(ran: Executed) -> Array:
    """The Clifford table that a circuit ran."""
    table = (ran.circuits.variant or Variant()).table
    assert table is not None
    return table


@dataclass(frozen=True, eq=False)
class Observation:
    """One circuit's outcomes, as the ``means`` of some parities over its ``shots``.

    ``odd[m, k]`` says whether pattern k flips parity m, and ``loads[k, i]`` is how much one unit of the
    model's i-th parameter adds to the rate of that pattern. ``scatter`` has the summed squares by which its
    sets of twirls differ, in units of their shots' noise, and the sum that this noise alone would give.
    """

    shots: float
    means: Array
    odd: Array
    loads: csr_array
    scatter: tuple[float, float]

    @classmethod
    def of(cls, ran: Executed, masks: Array, faults: tuple[Array, Array, Array], size: int) -> Observation:
        """From a word for each parity, and the faults' patterns, parameters and loads."""
        patterns, parameters, loads = faults
        distinct, which = np.unique(patterns, return_inverse=True)
        shots = len(ran.bits)
        sets = int(ran.draws[0]) if ran.draws is not None and ran.draws[0] < shots else 1
        seen, outcomes = np.unique(as_words(ran.bits)[:, 0], return_inverse=True)
        counts = csr_array((np.ones(shots), (np.arange(shots) * sets // shots, outcomes)))
        sums = counts @ (1.0 - 2 * parities(seen[:, None], masks[:, None]))
        sizes: Array = counts.sum(axis=1)[:, None]
        means = sums.sum(axis=0) / shots
        squares = np.sum((sums - sizes * means) ** 2 / sizes / (1 - means**2 + 1 / shots))
        return cls(
            shots,
            means,
            parities(masks[:, None], distinct[:, None]).astype(float),
            csr_array((loads, (which, parameters)), shape=(len(distinct), size)),
            (float(squares), (sets - 1.0) * len(masks)),
        )

    @cached_property
    def slopes(self) -> Array:
        """How each parameter adds to each parity's exponent."""
        return np.asarray(2 * (self.loads.T @ self.odd.T).T)

    def misfit(self, parameters: Array) -> tuple[Array, Array]:
        """By how much each exponent is larger than the model's, to first order, and their covariance."""
        shared = np.minimum(4 * (self.odd * (self.loads @ parameters)) @ self.odd.T, _MOST_EXPONENT)
        covariance = np.expm1(shared) + np.diag(_UNFORESEEN * np.expm1(np.diag(shared)) + 4 / self.shots)
        return 1 - self.means * np.exp(np.diag(shared) / 2), covariance / self.shots


def with_twirl_noise(observations: Sequence[Observation]) -> list[Observation]:
    """Each with the independent shots that it is worth. A coherent error differs between sets of twirls."""
    squares, expected = np.sum([each.scatter for each in observations], axis=0)
    return [replace(each, shots=each.shots / max(squares / max(expected, 1), 1)) for each in observations]


@dataclass(frozen=True, eq=False)
class Fit:
    """The likelihood near its peak, whose logarithm is ``pull``·x − x·``information``·x / 2, and a ``prior``.

    The prior is a quadratic form too. It settles what the shots do not.
    """

    information: Array
    pull: Array
    prior: Array

    @cached_property
    def parameters(self) -> Array:
        """Those that fit best, of which none is negative."""
        total = self.information + self.prior
        units = np.diag(total) ** -0.5
        root = cholesky(total * np.outer(units, units))
        pull = solve_triangular(root, self.pull * units, trans="T")
        return np.asarray(scipy.optimize.nnls(root, pull, maxiter=30 * len(pull))[0] * units)

    @cached_property
    def posterior(self) -> Array:
        """The covariance of the true parameters, if the prior is right."""
        return np.linalg.inv(self.information + self.prior)

    @property
    def variances(self) -> Array:
        """Those that the shots' noise gives the parameters."""
        return np.asarray(np.einsum("ij,ji->i", self.posterior @ self.information, self.posterior))

    @property
    def evidence(self) -> float:
        """The logarithm of the shots' chance, but for a constant and for the prior's normalisation."""
        return float(self.pull @ self.posterior @ self.pull + np.linalg.slogdet(self.posterior)[1]) / 2


def fitted(observations: Sequence[Observation], prior: Array) -> Fit:
    """From a first guess by the logarithms of the clear means, in a few steps."""
    size = len(prior)
    information, pull = np.zeros((size, size)), np.zeros(size)
    for each in observations:
        weights = np.maximum(each.means - _LEAST_SIGNAL / np.sqrt(each.shots), 0) ** 2 * each.shots
        information += each.slopes.T @ (weights[:, None] * each.slopes)
        pull += each.slopes.T @ (weights * -np.log(np.maximum(each.means, 1 / each.shots)))
    for _ in range(_STEPS):
        parameters = Fit(information, pull, prior).parameters
        information, pull = np.zeros((size, size)), np.zeros(size)
        for each in observations:
            misfit, covariance = each.misfit(parameters)
            weighted = cho_solve(cho_factor(covariance), each.slopes)
            information += each.slopes.T @ weighted
            pull += weighted.T @ (np.clip(misfit, -1, 1) + each.slopes @ parameters)
    return Fit(information, pull, prior)
