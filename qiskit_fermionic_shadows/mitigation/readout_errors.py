"""The rates of readout errors, from the counts of a calibration.

Each qubit is misread on its own, at one rate for a 0 and one for a 1. Then some pairs of neighbours flip
together. A twirled measurement misreads 0 and 1 alike.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np
from scipy.special import gammainc

from .._base.arrays import Array, pack
from ..statistics.allowances import error_of_rate

#: A qubit whose two readout errors add up to more than this says little, and is corrected no further.
MOST_MISREAD = 0.9
#: How many X gates run in the circuit that tells their error from that of reading a 1.
REPEATS = 15
# The largest error of an X gate that so many can tell. Past it, they leave nearly nothing.
_MOST_X_ERROR = 0.05
# Two qubits count as independent unless chance would misread both so often less than this rarely.
_CHANCE = 1e-3
# No pair is taken to flip more often than this, which keeps its inverse finite.
_MOST_PAIR_RATE = 0.4
# The inverse of the pairs' flips undoes this many of them at once at most.
_MOST_PAIRS_AT_ONCE = 3


@dataclass(frozen=True, eq=False)
class ReadoutErrors:
    """Those of a calibration's qubits.

    Attributes:
        counts: ``counts[i, a, b]`` is how often qubit i was prepared as a and read as b. None was prepared as
            1 if the measurement was twirled.
        repeated: How often each was read as b after `REPEATS` X gates, or None.
        pairs: The two qubits of each pair that flips together.
        pair_counts: ``pair_counts[p, a, e, f]`` is how often both were prepared as a, and had errors e and f.
    """

    counts: Array = field(default_factory=lambda: np.zeros((0, 2, 2), dtype=np.int64))
    repeated: Array | None = None
    pairs: Array = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    pair_counts: Array = field(default_factory=lambda: np.zeros((0, 2, 2, 2), dtype=np.int64))

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether each qubit has one rate for both of its values."""
        return not self.counts[:, 1].any()

    @cached_property
    def pair_rates(self) -> Array:
        """The chance of each pair's flip. It damps the mean sign of each qubit, but not their product."""
        signs, shots = np.array([1, -1]), np.maximum(self.pair_counts.sum(axis=(2, 3)), 1)
        apart = (self.pair_counts.sum(axis=3) @ signs) / shots * (self.pair_counts.sum(axis=2) @ signs)
        squares = apart.sum(axis=1) / np.maximum((self.pair_counts @ signs @ signs).sum(axis=1), 1)
        return np.asarray(np.minimum((1 - np.sqrt(np.clip(squares, 0, 1))) / 2, _MOST_PAIR_RATE))

    @cached_property
    def _singles(self) -> tuple[Array, Array]:
        prepared = self.counts[:, [0, 0]] if self.is_symmetric else self.counts
        shots, wrong = prepared.sum(axis=2), prepared[:, [0, 1], [1, 1 if self.is_symmetric else 0]]
        rates, stds = wrong / shots, error_of_rate(wrong, shots)
        if self.repeated is not None:
            rates[:, 1], stds[:, 1] = _without_x_error(rates, stds[:, 1], self.repeated)
        if len(self.pairs):
            damping = np.ones(len(self))
            np.multiply.at(damping, self.pairs, 1 - 2 * self.pair_rates[:, None])
            own = np.maximum(rates - (1 - damping[:, None]) / 2, 0) / damping[:, None]
            # A shot in which a pair flips is no event of one of its qubits, and has the pair's own noise.
            stds *= error_of_rate(np.minimum(own, 1) * shots, shots) / error_of_rate(rates * shots, shots)
            rates = own
        rates *= MOST_MISREAD / np.maximum(rates.sum(axis=1, keepdims=True), MOST_MISREAD)
        return np.ascontiguousarray(rates), stds

    @property
    def rates(self) -> Array:
        """The chance that each qubit on its own is misread when it is 0 and when it is 1."""
        return self._singles[0]

    @property
    def size(self) -> int:
        """The number of rates: two for each qubit, and then one for each pair."""
        return 2 * len(self) + len(self.pairs)

    def changes(self, derivatives: Array) -> Array:
        """The changes from each independent standard error, given derivatives by the rates (last axis)."""
        singles, pairs = np.split(derivatives, [2 * len(self)], axis=-1)
        singles = singles * self._singles[1].ravel()
        singles = singles[..., ::2] + singles[..., 1::2] if self.is_symmetric else singles
        stds = error_of_rate(self.pair_counts[:, :, 1, 1].sum(axis=1), self.pair_counts.sum(axis=(1, 2, 3)))
        return np.concatenate([singles, pairs * stds], axis=-1, dtype=np.float32)

    def of_bits(self, qubits: Array) -> BitErrors:
        """Those of the bits that are read on these of its qubits."""
        members = (self.pairs[:, :, None] == qubits).any(axis=1)
        [pairs] = np.nonzero(members.any(axis=1))
        places = np.append(2 * qubits[:, None] + np.arange(2), 2 * len(self) + pairs)
        return BitErrors(
            self.rates[qubits], members[pairs], self.pair_rates[pairs], places, self.is_symmetric
        )


@dataclass(frozen=True, eq=False)
class BitErrors:
    """The readout errors of one setting's bits.

    Attributes:
        rates: The chance that each is misread on its own, as 0 and as 1.
        members: For each pair, which bits it flips.
        pair_rates: The chance that it does.
        places: Where all these rates, in this order, are among those of the calibration.
        is_symmetric: As in `ReadoutErrors`.
    """

    rates: Array
    members: Array
    pair_rates: Array
    places: Array
    is_symmetric: bool

    def undoing_pairs(self, most: int) -> tuple[Array, Array]:
        """Masks of flips and their signed weights, which undo the pairs' flips: ``most`` at most.

        The first mask is empty, and each pair's own follows, even if those are too many.
        """
        count, masks = len(self.pair_rates), pack(self.members)
        orders = np.cumsum([comb(count, order) for order in range(_MOST_PAIRS_AT_ONCE + 1)])
        flips, weights = [np.zeros_like(masks[:1])], [np.ones(1)]
        for order in range(1, min(count, max(1, int(np.sum(orders[1:] <= most)))) + 1):
            chosen = np.array(list(combinations(range(count), order)))
            flips.append(np.bitwise_xor.reduce(masks[chosen], axis=1))
            weights.append((-self.pair_rates / (1 - self.pair_rates))[chosen].prod(axis=1))
        # Pairs that flip so often that the series fails are at least kept from dividing by nothing.
        total = max(
            np.concatenate(weights).sum(), np.prod((1 - 2 * self.pair_rates) / (1 - self.pair_rates)) / 2
        )
        return np.concatenate(flips), np.concatenate(weights) / total


def are_correlated(pair_counts: Array) -> Array:
    """For counts as in `ReadoutErrors`, whether each pair is misread together more often than by chance."""
    first, second = pair_counts[:, :, 1].sum(axis=2), pair_counts[..., 1].sum(axis=2)
    expected = (first * second / np.maximum(pair_counts.sum(axis=(2, 3)), 1)).sum(axis=1)
    both = pair_counts[:, :, 1, 1].sum(axis=1)
    return np.asarray((both > 0) & (gammainc(np.maximum(both, 1), expected) < _CHANCE))


def _without_x_error(rates: Array, stds: Array, repeated: Array) -> tuple[Array, Array]:
    """The chance that a true 1 is misread, and its standard error, from that after one X gate and after many.

    If a gate keeps the part f of the qubit's sign, the means after 0 and after k gates differ by the
    readout's contrast times 1 + f^k.
    """
    shots = repeated.sum(axis=1)
    once = np.maximum(1 - rates.sum(axis=1), 1 - MOST_MISREAD)
    ratios = (1 - rates[:, 0] - repeated[:, 0] / np.maximum(shots, 1)) / once
    # Noise may well ask for f above 1, and to forbid that would be a bias.
    kept = np.linspace(1 - 2 * _MOST_X_ERROR, 1 + _MOST_X_ERROR / 2, 2001)
    curve = (1 + kept**REPEATS) / (1 + kept)
    found = np.where(shots > 0, np.interp(ratios, curve, kept), 1)
    slope = np.where(shots > 0, 2 * np.interp(found, kept, np.gradient(kept, curve)) / (1 + found) ** 2, 0)
    corrected = rates[:, 1] - once * (1 - found) / (1 + found)
    many = error_of_rate(repeated[:, 0], np.maximum(shots, 1))
    return np.maximum(corrected, 0), np.hypot((2 / (1 + found) + slope * ratios) * stds, slope * many)
