"""A grouping learns from samples, so its cost is found by running its protocol on simulated ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from ..driver.rounds import Budget
from ..driver.splitting import reach_by_splitting
from ..measurement.plan import Plan, Samples, count_distinct
from ..measurement.split import Split
from ..schemes.splits import Grouping, Splitter
from .states import simulate

# No round is simulated with more shots than this, or than this many for each of its settings.
_MOST_SHOTS = 2**20
_MOST_SHOTS_EACH = 500


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """All shots, the distinct settings, and the split that most shots were spent on."""

    shots: float
    circuits: int
    split: Split


class _Watched(Splitter):
    """Notes the split of the largest round."""

    def __init__(self, splitter: Splitter):
        self._splitter = splitter
        self.rounds: list[tuple[int, Split]] = []

    def pilot(self, precision: float) -> list[Plan]:
        return self._splitter.pilot(precision)

    def split(self, precision: float) -> Split:
        return self._splitter.split(precision)

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        self._splitter.learn(samples, split)
        if split is not None:
            self.rounds.append((sum(block.total_shots for block in samples), split))


def rehearse(
    grouping: Grouping, state: Array | None, encoding: Encoding, precision: float, rng: np.random.Generator
) -> Rehearsal:
    """Reach the precision or, if that takes too many shots, a looser one, from which the shots are scaled."""
    loosened = precision
    while True:
        splitter = _Watched(grouping.splitter())
        protocol = reach_by_splitting(splitter, loosened, Budget(10**300), False)
        run: list[Plan] = []
        try:
            plans = next(protocol)
            while (excess := _excess(plans)) <= 1:
                run += plans
                plans = protocol.send([simulate(plan, state, encoding, rng) for plan in plans])
        except StopIteration:
            _, split = max(splitter.rounds, key=lambda spent: spent[0])
            shots = sum(plan.total_shots for plan in run) * (loosened / precision) ** 2
            return Rehearsal(shots, count_distinct(plan.settings for plan in run), split)
        loosened *= np.sqrt(2 * excess)


def _excess(plans: list[Plan]) -> float:
    allowed = max(_MOST_SHOTS, _MOST_SHOTS_EACH * sum(len(plan.settings) for plan in plans))
    return sum(plan.total_shots for plan in plans) / allowed
