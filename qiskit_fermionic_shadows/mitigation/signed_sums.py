"""Adding the sums of further shots to those of the state, each kind with a signed weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .sums import Sums

# A term's mean in a stratum is told apart from its scatter once it has this many readings there.
_LEAST_READINGS = 16


def dealt_to(plain: Sums, stratum: Sums) -> Sums:
    """The sums of a stratum, as if each plain shot had brought its part of them along.

    A stratum has a mean of its own, and other batches than the plain shots. So that mean is dealt to the
    plain shots' batches, and only the scatter about it stays where it came up.
    """
    counts, readings = plain.tables[2].sum(axis=0), stratum.tables[2].sum(axis=0)
    is_dealt = (readings >= _LEAST_READINGS) & (counts > 0)
    moved = plain.tables[2] * (is_dealt / np.maximum(counts, 1))
    moved -= stratum.tables[2] * (is_dealt / np.maximum(readings, 1))
    tables = moved * stratum.tables[:2].sum(axis=1, keepdims=True)
    tables += stratum.tables[:2]
    return replace(stratum, tables=tables)


def with_strata(plain: Sums, factors: Sequence[float], strata: Sequence[Sums]) -> Sums:
    """The sums of the plain shots, plus these multiples of strata that were `dealt_to` them."""
    tables, totals, slopes = plain.tables.copy(), plain.totals.copy(), dict(plain.slopes)
    for factor, stratum in zip(factors, strata, strict=True):
        tables[:2] += factor * stratum.tables
        totals[0] += factor**2 * stratum.totals[0]
        slopes.update({key: slopes[key] + np.float32(factor) * part for key, part in stratum.slopes.items()})
    return replace(plain, tables=tables, totals=totals, slopes=slopes)
