"""Observables, cut into one fragment for each setting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array, unpack
from ..statistics.allowances import planned_jumps
from .settings import Settings

# Passes over the bits that polish an extreme outcome. A third seldom gains a percent.
_POLISHING_SWEEPS = 2


@dataclass(frozen=True, eq=False)
class Split:
    """Observables, less their constants, as sums of fragments that one setting each can measure.

    The settings are those of the ``lineup``. On a shot of setting s, the fragment of
    observable o reads the sum of ``weights[e, o]`` times the parity of the bits in ``masks[e]``, over the
    entries e from ``offsets[s]`` to ``offsets[s + 1]``. ``variances[s, o]`` predicts its variance.
    """

    lineup: Sequence[Settings]
    offsets: Array
    masks: Array
    weights: Array
    variances: Array

    def with_variances(self, variances: Array) -> Split:
        """The same fragments, with another prediction."""
        other = replace(self, variances=variances)
        vars(other).update(norms=self.norms, extremes=self.extremes)
        return other

    def of_combinations(self, combinations: Array) -> Split:
        """The split of other observables, each a column's combination of these. It predicts no variance."""
        unknown = np.zeros((len(self.variances), combinations.shape[1]))
        return Split(self.lineup, self.offsets, self.masks, self.weights @ combinations, unknown)

    @cached_property
    def norms(self) -> Array:
        """Each fragment's variance on a random state, where parities have variance 1 and no covariance."""
        norms: Array = np.add.reduceat(self.weights**2, self.offsets[:-1], axis=0)
        return norms

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        """The least and the largest reading of each fragment, as far as a greedy search finds them."""
        shape = len(self.offsets) - 1, self.weights.shape[1]
        entries, observables = np.nonzero(self.weights)
        fragments = (np.searchsorted(self.offsets, entries, side="right") - 1) * shape[1] + observables
        weights, count = self.weights[entries, observables], shape[0] * shape[1]
        negated, largest = _largest_sums(
            np.tile(self.masks[entries], (2, 1)),
            np.concatenate([-weights, weights]),
            np.concatenate([fragments, fragments + count]),
            2 * count,
        ).reshape(2, *shape)
        return -negated, largest

    @cached_property
    def jumps(self) -> Array:
        """The square of half the change by a rare outcome that a plan must rule out, for each fragment."""
        least, largest = self.extremes
        return planned_jumps(self.norms, largest - least)


def _largest_sums(masks: Array, terms: Array, owners: Array, count: int) -> Array:
    """The largest value of each of ``count`` sums of ``terms[e]`` times the parity of bits in ``masks[e]``.

    The true maximum is NP-hard. The bits are chosen one after another, each for the terms that it completes,
    which finds even the one outcome of a projector. Then each bit is flipped wherever that raises the sum.
    ``terms`` is overwritten.
    """
    width = int.from_bytes(np.bitwise_or.reduce(masks).tobytes(), "little").bit_length()
    holders = [np.flatnonzero(column) for column in unpack(masks, width).T]
    last_bits = np.zeros(len(terms), dtype=np.int64)
    for bit, held in enumerate(holders):
        last_bits[held] = bit
    for sweep in range(1 + _POLISHING_SWEEPS):
        has_flipped = False
        for bit, held in enumerate(holders):
            counted = held if sweep else held[last_bits[held] == bit]
            flips = np.bincount(owners[counted], terms[counted], count) < 0
            flipped = held[flips[owners[held]]]
            terms[flipped] *= -1
            has_flipped |= len(flipped) > 0
        if sweep and not has_flipped:
            break
    return np.bincount(owners, terms, count)
