"""Majorana products that fall into *clusters*: groups of modes whose light cones do not meet.

Nothing correlates two clusters, so the mean of a product is that of its parts. It vanishes if one part alone
changes a parity that the state has.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, unpack
from . import majorana

# Products are taken apart in runs whose tables have about this many entries, and so stay in the cache.
_ENTRIES = 2**18


def has_odd_cluster(products: Array, cones_meet: Array, groups: Array) -> Array:
    """Whether each product has a cluster that flips an odd number of the modes in some row of ``groups``."""
    n, found = len(cones_meet), np.zeros(len(products), dtype=bool)
    links, members = cones_meet.astype(np.float32), groups.T.astype(np.float32)
    [flipping] = np.nonzero(majorana.flips(products).any(axis=1))
    for rows in np.array_split(flipping, len(flipping) * n // _ENTRIES + 1):
        bits = unpack(products[rows], 2 * n).view(bool)
        held, flipped = bits[:, ::2] | bits[:, 1::2], bits[:, ::2] ^ bits[:, 1::2]
        while len(rows):
            cluster = cones_meet[flipped.argmax(axis=1)] & held
            while not np.array_equal(grown := (cluster @ links > 0) & held, cluster):
                cluster = grown
            found[rows] = ((cluster & flipped) @ members % 2).any(axis=1)
            flipped = flipped & ~cluster
            is_open = flipped.any(axis=1) & ~found[rows]
            rows, held, flipped = rows[is_open], held[is_open], flipped[is_open]
    return found
