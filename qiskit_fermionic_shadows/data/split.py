"""Observables, cut into one fragment for each setting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from ..statistics.allowances import whole_jumps
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Split:
    """Observables, less their constants, as sums of fragments that one setting each can measure.

    The settings are those of the ``lineup``. On a shot of setting s, the fragment of
    observable o reads the sum of ``weights[e, o]`` times the parity of the bits in ``masks[e]``, over the
    entries e from ``offsets[s]`` to ``offsets[s + 1]``. ``variances[s, o]`` predicts its variance.

    ``share`` is the part of the remaining work that should be done with this split: less than 1 if its
    samples would lead to a better one.
    """

    lineup: Sequence[Settings]
    offsets: Array
    masks: Array
    weights: Array
    variances: Array
    share: float = 1.0

    def with_variances(self, variances: Array) -> Split:
        """The same fragments, with another prediction."""
        other = replace(self, variances=variances)
        vars(other).update(norms=self.norms, jumps=self.jumps)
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
    def jumps(self) -> Array:
        """The square of half the change that a rare outcome is taken to make in each fragment.

        An outcome unrelated to the usual one gives `norms`, unless the fragment can change as a whole.
        """
        return np.asarray(np.maximum(self.norms, whole_jumps(np.abs(self.weights), self.offsets)))
