"""The first step of every estimate: from measured bits to means."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, Self
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, as_words, parities, unique_rows
from ..algebra import majorana
from ..algebra.system import System
from ..data.ensemble import Ensemble
from ..data.plan import Samples
from ..data.readings import fragment_moments
from ..data.record import Record
from ..data.split import Split
from ..statistics.allowances import unseen_in_means, variance_floors
from ..statistics.batches import batch_means
from ..statistics.systematics import Systematics
from .fragments import RoundEstimate
from .products import ProductEstimates
from .rotated_rdms import ProjectionCache, Projections
from .tally import Tally, assign_batches, num_batches, tally


class Totals(Protocol):
    """A reader's sums over some samples. Those of the same products add up, in any order."""

    def __add__(self, other: Any) -> Self: ...


class Reader:
    """Takes the bits as they were measured. Mitigation has a subclass, which corrects them."""

    def __init__(self) -> None:
        # A planner asks for a round's estimate after every later round.
        self._rounds: WeakKeyDictionary[Split, tuple[Samples, RoundEstimate]] = WeakKeyDictionary()
        self._projections = ProjectionCache()

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()

    def totals(
        self, blocks: Sequence[Samples], wanted: Array | int, system: System, is_random: bool
    ) -> Totals:
        """Sum the ``wanted`` products or, given an order, all products up to it by rank."""
        return tally(blocks, wanted, system.encoding, is_random)

    def means(
        self, totals: Totals, wanted: Array | int, system: System, ensemble: Ensemble | None
    ) -> ProductEstimates:
        """The means of the products of some `totals`."""
        assert isinstance(totals, Tally)
        products = majorana.all_products(system.num_modes, wanted) if isinstance(wanted, int) else wanted
        return ProductEstimates.of(totals, products, ensemble, system.encoding)

    def projections(self, record: Record, system: System) -> Projections:
        """The sums of the rounds whose rotations give whole RDMs."""
        return self._projections.of(record, system, self.entry_means)

    def entry_means(self, split: Split, blocks: Sequence[Samples], system: System) -> ProductEstimates:
        """The mean of each entry of a split, from blocks that each ran all its settings."""
        batches = num_batches(count := len(split.masks))
        sums, hits = np.zeros((2, batches, count), dtype=np.int32)
        for block in blocks:
            firsts, pieces = assign_batches(block, batches, is_random=False)
            for setting, words in enumerate(np.split(as_words(block.bits), block.offsets[1:-1])):
                entries, shots = slice(*split.offsets[setting : setting + 2]), np.arange(len(words))
                distinct, outcomes = unique_rows(words)
                owners = (firsts[setting] + shots * pieces[setting] // len(shots)) % batches
                counts = csr_array((np.ones_like(shots), (owners, outcomes)), (batches, len(distinct)))
                signs = 1 - 2 * parities(words[distinct], split.masks[entries]).astype(np.int32)
                sums[:, entries] += np.asarray(counts @ signs)
                hits[:, entries] += np.bincount(owners, minlength=batches)[:, None]
        means, totals, deviations = batch_means(sums, hits, np.zeros(batches), np.ones(count))
        return ProductEstimates(means, deviations, 1 / totals, totals, np.zeros(count))

    def round_estimate(self, split: Split, samples: Sequence[Samples], system: System) -> RoundEstimate:
        """The observables of a split, from the samples of a round of its settings."""
        if split not in self._rounds or self._rounds[split][0] is not samples[0]:
            self._rounds[split] = samples[0], self._round_estimate(split, samples, system)
        return self._rounds[split][1]

    def _round_estimate(self, split: Split, samples: Sequence[Samples], system: System) -> RoundEstimate:
        means, variances, jumps = fragment_moments(samples, split.offsets, split.masks, split.weights)
        shots = np.concatenate([block.shots for block in samples])[:, None]
        parts = variances / shots
        shares = parts / (parts.sum(axis=0) + np.finfo(float).tiny)
        return RoundEstimate(
            values=means.sum(axis=0),
            variances=parts.sum(axis=0),
            unseen=unseen_in_means(np.maximum(split.norms, jumps), shots, variances).max(axis=0),
            event_variances=np.sum(shares * 4 * jumps / shots**2, axis=0),
            floors=variance_floors(means, *split.extremes, shots).max(axis=0),
            inflation=np.ones(means.shape[1]),
            systematics=Systematics.unknown(means.shape[1]),
        )
