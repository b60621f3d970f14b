"""Groupings whose fragments are fixed, so that only the shots are left to choose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.arrays import Array
from ..data.plan import Plan, Samples, plans_for
from ..data.readings import fragment_moments
from ..data.settings import Settings, are_same_settings
from ..data.split import Split
from ..statistics.allowances import UNSEEN_EVENTS
from .allocation import LEAST_SHOTS, allocate
from .splits import Grounds, Grouping, Splitter

# Pilots grow until they make up this part of the shots that they predict.
_PILOT_SHARE = 0.03
# The first has this many shots a setting. Each grows by a factor between these two: less is not worth a
# round, and more would rest on too few shots.
_FIRST_PILOT, _LEAST_GROWTH, _MOST_GROWTH = 50, 1.5, 10
# The first round takes this part of the work, and teaches the second. benchmarks.shots shows the cost of all.
_FIRST_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class FixedGroups(Grouping):
    """The fields of a `Split`, but for the variances. Every setting has at least one entry."""

    lineup: Sequence[Settings]
    offsets: Array
    masks: Array
    weights: Array
    # The variances that the last state had, if there was one.
    _last: list[Array] = field(default_factory=list)

    def splitter(self) -> Splitter:
        split = Split(self.lineup, self.offsets, self.masks, self.weights, np.zeros(0))
        return _FixedSplitter(replace(split, variances=split.norms), self._last)

    def known_settings(self) -> Sequence[Settings]:
        return self.lineup


class _FixedSplitter(Splitter):
    """Learns each fragment's variance, so that shots can follow the standard deviations."""

    def __init__(self, prior: Split, last: list[Array]):
        self._prior, self._last = prior, last
        self._squares = np.zeros_like(prior.variances)
        self._seen = np.zeros((len(prior.variances), 1))
        self._has_split = False

    def look(self, precision: float) -> None:
        if self._last:
            self.grounds = Grounds.LAST_STATE

    def pilot(self, precision: float) -> list[Plan]:
        needed = allocate(self.split(precision).variances, precision**2)
        wanted = min(
            _PILOT_SHARE * needed.sum(), max(_MOST_GROWTH * self._seen.sum(), _FIRST_PILOT * len(needed))
        )
        if wanted < max(_LEAST_GROWTH * self._seen.sum(), LEAST_SHOTS * len(needed)):
            return []
        shots = np.ceil(needed * (wanted - self._seen.sum()) / needed.sum()).astype(np.int64)
        return plans_for(self._prior.lineup, np.maximum(shots, LEAST_SHOTS))

    def forecast(self, precision: float) -> float:
        return float(allocate(self._squares / np.maximum(self._seen, 1), precision**2).sum())

    def split(self, precision: float) -> Split:
        if self.grounds is Grounds.LAST_STATE:
            return replace(self._prior, variances=self._last[0], share=_FIRST_SHARE)
        variances = (self._squares + UNSEEN_EVENTS * self._prior.variances) / (self._seen + UNSEEN_EVENTS)
        return replace(self._prior, variances=variances, share=1.0 if self._has_split else _FIRST_SHARE)

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        if not are_same_settings([block.settings for block in samples], self._prior.lineup):
            return
        variances = fragment_moments(samples, self._prior.offsets, self._prior.masks, self._prior.weights)[1]
        freedom = np.concatenate([block.shots for block in samples])[:, None] - 1
        self._squares += freedom * variances
        self._seen += freedom
        self._has_split, self.grounds = split is not None, Grounds.ROUND
        self._last[:] = [self.split(0.0).variances]
