"""Cutting a setting's shots into pieces whose scatter shows the luck of its draws too.

A *draw* is a set of twirls, or a row of insertions. Only pieces that hold whole draws see their variance, but
a few draws tell it poorly. So those are cut further, unless they prove to differ.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, offsets_of, runs
from .._base.limits import MOST_NARROW

# This many draws give a standard error to 18%, and are cut only in a wide circuit. There the largest of some
# hundred such errors is far too large, and a call would take further rounds for it.
_AMPLE_DRAWS = 16
# No draw of up to this many shots is cut. Sets of twirls are larger, or else count as independent shots.
_SMALL_DRAW = 256
# A setting's terms are taken for no more than this many independent ones.
_MOST_INDEPENDENT_TERMS = 8


def cut(shots: Array, draws: Array, pieces: Array, width: int) -> tuple[Array, Array, Array, int]:
    """Up to so many pieces of each copy of a setting that reads ``width`` qubits.

    Returns:
        Each piece's copy, its place in that, the pieces' bounds among the shots of all copies, and
        how many of them make up a draw, or 1 if no draw is cut.
    """
    draws, parts = np.clip(draws, 1, shots), 1
    are_few = draws[0] < _AMPLE_DRAWS or width > MOST_NARROW
    if len(shots) == 1 and are_few and shots[0] > _SMALL_DRAW * draws[0]:
        parts = max(1, int(pieces[0] // draws[0]))
    draws = draws * parts
    pieces = np.minimum(pieces, draws)
    owners, piece = np.repeat(np.arange(len(shots)), pieces), runs(np.zeros_like(pieces), pieces)
    # Draw i of a setting belongs to its piece i · pieces // draws.
    last = -(-(piece + 1) * draws[owners] // pieces[owners])
    ends = offsets_of(shots)[owners] - (-last * shots[owners] // draws[owners])
    return owners, piece, np.append(0, ends), parts


def draws_differ(sums: Array, lengths: Array, parts: int) -> bool:
    """Whether draws scatter clearly more than their ``parts`` pieces explain, by the terms' sums."""
    draws = len(sums) // parts
    means = (sums / lengths[:, None]).reshape(draws, parts, -1)
    within = means.var(axis=1, ddof=1).mean(axis=0)
    varies = within > 1e-20 * (means**2).mean(axis=(0, 1))
    if draws < 2 or not varies.any():
        return draws > 1
    ratio = np.mean(parts * means.mean(axis=1).var(axis=0, ddof=1)[varies] / within[varies])
    return bool(ratio > 1 + 2 * np.sqrt(2 / ((draws - 1) * min(varies.sum(), _MOST_INDEPENDENT_TERMS))))
