"""Sharper means for the products Γ_ab Z_p, where Z_p = 1 − 2 n_p.

If mode p is nearly always empty or nearly always full, Γ_ab Z_p is nearly ±Γ_ab, which far more shots
measure. So on the shots that read both factors, only Γ_ab (Z_p − β) is averaged, and β ⟨Γ_ab⟩ is added from
all shots. That has the right mean for any β, and the least variance for β = ⟨Z_p⟩.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from ..algebra import majorana
from ..statistics.batches import batch_means
from .tally import Tally

# With fewer readings than this, an average's variance cannot be told well enough, and the plain average
# stays. tests/schemes/auto/test_rdms.py checks the errors on both sides of it.
_LEAST_READINGS = 20


def sharpen(
    tally: Tally, companions: Tally, num_modes: int, means: Array, deviations: Array, counts: Array
) -> None:
    """Update the plain averages of a tally by rank, in place."""
    half = companions.sums.shape[1] // 2
    places = np.flatnonzero(companions.hits[:, :half].sum(axis=0) >= _LEAST_READINGS)
    pair, mode = 1 + places // num_modes, places % num_modes
    pairs, occupations = majorana.all_products(num_modes, 1), majorana.occupation_products(num_modes)
    product = majorana.ranks(pairs[pair] | occupations[mode], num_modes)
    beta = means[majorana.ranks(occupations, num_modes)][mode]

    def averaged(sums: Array, hits: Array) -> tuple[Array, Array, Array]:
        arrays = (np.ascontiguousarray(sums, dtype=float), np.ascontiguousarray(hits, dtype=np.int32))
        return batch_means(*arrays, tally.shots, np.ones(len(places)))

    sums, hits = companions.sums[:, places], companions.hits[:, places]
    joint, joint_count, joint_deviations = averaged(sums - beta * companions.sums[:, half + places], hits)
    # The product's two other pairings read neither factor, and give an independent plain average.
    other, other_count, other_deviations = averaged(
        tally.sums[:, product] - sums, tally.hits[:, product] - hits
    )
    variance = (1 - beta**2 + 4 / joint_count) / joint_count + beta**2 / counts[pair]
    share = 1 / (1 + variance * other_count * (other_count > 1))
    means[product] = share * (joint + beta * means[pair]) + (1 - share) * other
    joint_deviations += beta[:, None] * deviations[pair]
    deviations[product] = share[:, None] * joint_deviations + (1 - share[:, None]) * other_deviations
    # A rare outcome among the joint shots now weighs share / joint_count, in place of 1 / count.
    counts[product] = np.minimum((joint_count / share) ** 2 / counts[product], counts[product])
