"""Groupings whose fragments are fixed, so that only the shots are left to choose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from ..data.plan import Samples
from ..data.readings import fragment_moments
from ..data.settings import Settings, are_same_settings
from ..data.split import Split
from ..statistics.allowances import UNSEEN_EVENTS
from .allocation import allocate
from .splits import Grouping, PilotValue, Splitter, VarianceSource

# Standard deviations from n shots for each setting waste about the part scale² / n of the later shots. It is
# large because fragments near an eigenstate have their variance from rare outcomes.
_PILOT_SCALE = 4


@dataclass(frozen=True, eq=False)
class FixedGroups(Grouping):
    """The fields of a `Split`, but for the variances. Every setting has at least one entry."""

    lineup: Sequence[Settings]
    offsets: Array
    masks: Array
    weights: Array
    # The variances that the last state had, if there was one.
    _last: list[Array] = field(default_factory=list)

    @cached_property
    def _on_random_state(self) -> Split:
        split = Split(self.lineup, self.offsets, self.masks, self.weights, np.zeros(0))
        return split.with_variances(split.norms)

    def splitter(self) -> Splitter:
        return _FixedSplitter(self._on_random_state, self._last)

    def known_settings(self) -> Sequence[Settings]:
        return self.lineup


class _FixedSplitter(Splitter):
    """Learns each fragment's variance, so that shots can follow the standard deviations."""

    def __init__(self, prior: Split, last: list[Array]):
        self._prior, self._last = prior, last
        # Each fragment's sum of squared deviations so far, and its degrees of freedom.
        self._squares, self._seen = np.zeros_like(prior.variances), np.zeros((len(prior.variances), 1))
        self._has_split = False

    @property
    def rounds_to_learn(self) -> int:
        return int(not self._has_split)

    def use_prior(self, precision: float) -> None:
        if self._last:
            self.source = VarianceSource.LAST_STATE

    def pilot_value(self, precision: float) -> PilotValue:
        needed = allocate(self._variances(), precision**2)
        return PilotValue(
            lineup=self._prior.lineup,
            fractions=needed,
            seen=int(self._seen.sum()),
            shots=float(needed.sum()),
            scale=_PILOT_SCALE * np.sqrt(len(needed)),
        )

    def expected_shots(self, precision: float) -> float:
        return float(allocate(self._squares / np.maximum(self._seen, 1), precision**2).sum())

    def _variances(self) -> Array:
        if self.source is VarianceSource.LAST_STATE:
            return self._last[0]
        squares = self._squares + UNSEEN_EVENTS * self._prior.variances
        return np.asarray(squares / (self._seen + UNSEEN_EVENTS))

    def split(self, precision: float) -> Split:
        return self._prior.with_variances(self._variances())

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        prior = self._prior
        if not are_same_settings([block.settings for block in samples], prior.lineup):
            return
        freedom = np.concatenate([block.shots for block in samples])[:, None] - 1
        self._squares += (
            freedom * fragment_moments(samples, prior.offsets, prior.masks, prior.weights).variances
        )
        self._seen += freedom
        self._has_split, self.source = split is not None, VarianceSource.ROUND
        self._last[:] = [self._variances()]
