"""What mitigation adds to the rounds of a splitter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from ..estimation.fragments import raw_moments
from ..measurement.plan import Plan, Samples
from ..measurement.split import Split
from ..schemes.splits import Splitter
from ..statistics.estimate import Estimate
from .rounds import Pilot


class MitigatedSplitter(Splitter):
    """A splitter whose pilots go uncalibrated, and which keeps each round's raw estimate."""

    def __init__(self, splitter: Splitter):
        self._splitter = splitter
        self._rounds: list[tuple[Array, Array, int]] = []

    def pilot(self, precision: float) -> list[Plan]:
        return [Pilot(plan.settings, plan.shots) for plan in self._splitter.pilot(precision)]

    def forecast(self, precision: float) -> float:
        return self._splitter.forecast(precision)

    def split(self, precision: float) -> Split:
        return self._splitter.split(precision)

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        self._splitter.learn(samples, split)
        if split is not None:
            self._rounds.append((*raw_moments(split, samples), sum(block.total_shots for block in samples)))

    def raw_estimate(self) -> Estimate:
        """The unmitigated observables, less their constants: the rounds, weighted by their shots."""
        values, variances, shots = (np.array(part) for part in zip(*self._rounds, strict=True))
        weights = shots / shots.sum()
        return Estimate(weights @ values, np.sqrt(weights**2 @ variances))
