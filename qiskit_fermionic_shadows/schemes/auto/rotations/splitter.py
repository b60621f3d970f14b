"""Splits of rotated settings, with Clifford settings after them for what rotations cannot measure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....data.plan import Samples
from ....data.split import Split
from ...allocation import allocate
from ...splits import Splitter
from .learning import Learner

# A design's lineup is the diagonal setting, and its rotations.
_OWN_BLOCKS = 2


class RotatedSplitter(Splitter):
    """The ``learner`` of a design, and the splitter of the ``rest`` if there is any."""

    def __init__(self, learner: Learner, rest: Splitter | None):
        self.learner, self._rest = learner, rest

    @property
    def rounds_to_learn(self) -> int:
        return max(self.learner.rounds_to_learn, self._rest.rounds_to_learn if self._rest else 0)

    def expected_shots(self, precision: float) -> float:
        own = float(allocate(self.learner.design.variances, precision**2).sum())
        return max(own, self._rest.expected_shots(precision)) if self._rest else own

    def split(self, precision: float) -> Split:
        first = self.learner.split()
        if self._rest is None:
            return first
        second = self._rest.split(precision)
        return Split(
            [*first.lineup, *second.lineup],
            np.concatenate([first.offsets, first.offsets[-1] + second.offsets[1:]]),
            np.concatenate([first.masks, second.masks]),
            np.concatenate([first.weights, second.weights]),
            np.concatenate([first.variances, second.variances]),
        )

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        """Take in a round that begins with the design's settings."""
        self.learner.learn(samples[:_OWN_BLOCKS])
        if self._rest is None or split is None or len(samples) == _OWN_BLOCKS:
            return
        setting = len(self.learner.design.frames)
        entry = split.offsets[setting]
        later = Split(
            split.lineup[_OWN_BLOCKS:],
            split.offsets[setting:] - entry,
            split.masks[entry:],
            split.weights[entry:],
            split.variances[setting:],
        )
        self._rest.learn(samples[_OWN_BLOCKS:], later)
