"""Adding the sums of further shots to those of the state, each kind with a signed weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .sums import Sums

# A term's mean in a stratum is told apart from its scatter once it has this many readings there.
_LEAST_READINGS = 16


def with_strata(plain: Sums, strata: Sequence[tuple[float, Sums]]) -> Sums:
    """The sums of the plain shots, as if each had brought its part of the strata's along.

    A stratum has a mean of its own, and other batches than the plain shots. So that mean is dealt to the
    plain shots' batches, and only the scatter about it stays where it came up.
    """
    tables, totals, slopes = plain.tables.copy(), plain.totals.copy(), dict(plain.slopes)
    own = plain.tables[2] / np.maximum(plain.tables[2].sum(axis=0), 1)
    for factor, stratum in strata:
        hits, readings = stratum.tables[2], stratum.tables[2].sum(axis=0)
        is_dealt = (readings >= _LEAST_READINGS) & own.any(axis=0)
        moved = (own - hits / np.maximum(readings, 1)) * is_dealt
        tables[:2] += factor * (stratum.tables[:2] + moved * stratum.tables[:2].sum(axis=1, keepdims=True))
        totals[0] += factor**2 * stratum.totals[0]
        slopes.update({key: slopes[key] + np.float32(factor) * part for key, part in stratum.slopes.items()})
    return replace(plain, tables=tables, totals=totals, slopes=slopes)
