"""What stands in for ``"auto"`` where a search for better settings would take longer than all the shots.

An ideal simulation of a few qubits gives millions of shots a second, and the search takes some hundredths of
a second even for a single term. So a small request gets plain groups of commuting terms, one pilot to measure
their variances, and one round to finish. The estimates and their errors are made as for any other split.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.plan import Plan, Samples, plans_for
from ..data.readings import fragment_moments
from ..data.split import Split
from ..data.target import Target
from ..statistics.allowances import UNSEEN_EVENTS
from .allocation import LEAST_SHOTS, allocate
from .baselines.sorted_insertion import SortedInsertionScheme
from .fixed_groups import FixedGroups
from .scheme import ObservableRequest
from .splits import Grouping, Splitter

# The constants of this file trade shots against classical time: `python -m benchmarks.speed tiny` shows both.

# A request is small up to this many modes, terms and observables, if the sizes of an observable's
# coefficients add up to at most this many times the precision. H2 at 1.6 mHa is beyond that.
_MOST_MODES, _MOST_TERMS, _MOST_OBSERVABLES, _MOST_RANGE = 12, 32, 8, 1000
# The pilot has this many times the root of the shots that a random state would need.
_PILOT_SCALE = 3.0
# A variance that rests on R rare outcomes is taken to be 1 + this / √R times higher, and at most twice.
_MARGIN_SLOPE = 0.45


def is_small(target: Target) -> bool:
    """Whether a target asks only for a few terms on a few modes, to a precision that takes few shots."""
    terms, precision = target.observables, target.precision
    if not terms or target.order or target.shots is not None or precision is None:
        return False
    return (
        target.system.num_modes <= _MOST_MODES
        and len(terms) <= _MOST_TERMS
        and terms.num_observables <= _MOST_OBSERVABLES
        and abs(terms.coefficients.toarray()).sum(axis=1).max() <= _MOST_RANGE * precision
    )


@dataclass(frozen=True)
class QuickScheme(SortedInsertionScheme):
    """The groups of sorted insertion, in as few rounds as will do."""

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Grouping:
        groups = super().for_observables(request, rng)
        assert isinstance(groups, FixedGroups)
        return _QuickGroups(groups)


@dataclass(frozen=True, eq=False)
class _QuickGroups(Grouping):
    groups: FixedGroups

    @cached_property
    def blind(self) -> Split:
        """The split, with the variances of a random state."""
        groups = self.groups
        split = Split(groups.lineup, groups.offsets, groups.masks, groups.weights, np.zeros(0))
        return split.with_variances(split.norms)

    def splitter(self) -> Splitter:
        return _QuickSplitter(self.blind)


class _QuickSplitter(Splitter):
    def __init__(self, blind: Split):
        self._blind = blind
        # Each fragment's sum of squared deviations so far, and its degrees of freedom.
        self._squares, self._seen = np.zeros_like(blind.variances), np.zeros((len(blind.variances), 1))

    def pilot(self, precision: float) -> list[Plan]:
        if self._seen.any():
            return []
        needed = allocate(self._blind.variances, precision**2)
        shots = np.ceil(_PILOT_SCALE * needed / np.sqrt(needed.sum() + 1)).astype(np.int64)
        return plans_for(self._blind.lineup, np.maximum(shots, LEAST_SHOTS))

    def forecast(self, precision: float) -> float:
        return float(allocate(self._squares / np.maximum(self._seen, 1), precision**2).sum())

    def split(self, precision: float) -> Split:
        blind, tiny = self._blind, np.finfo(float).tiny
        variances = (self._squares + UNSEEN_EVENTS * blind.variances) / (self._seen + UNSEEN_EVENTS)
        events = np.sum(self._squares / (4 * blind.jumps + tiny), axis=0)
        return blind.with_variances(variances * np.minimum(1 + _MARGIN_SLOPE / np.sqrt(events + tiny), 2))

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        blind = self._blind
        freedom = np.concatenate([block.shots for block in samples])[:, None] - 1
        self._squares += freedom * fragment_moments(samples, blind.offsets, blind.masks, blind.weights)[1]
        self._seen += freedom
