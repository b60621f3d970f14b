"""The chance that random Pauli axes read given products after a random even permutation of the modes.

A product's factors are assigned to the modes one mode at a time; one partial assignment is a *deal*. A qubit
that no later mode touches is finished, and pays its factor of 1/3; deals that agree on the other qubits are
merged. Under Jordan-Wigner, Parity and Bravyi-Kitaev few deals stay apart, so the sum is exact at any size.
Where too many do, they are thinned out at random.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from ..._base.arrays import Array, count_bits, pack, unique_rows, unpack
from ...algebra.encoding import Encoding

# The exact sum is given up once this many deals stay apart, which bounds its time and memory.
_MOST_EXACT_DEALS = 2**16
# They are then thinned out to about this many.
_SAMPLED_DEALS = 2**13
# The thinned sum is repeated this many times, and its scatter gives its standard error.
_REPEATS = 16
# The cache of results is emptied when it holds more than this many, so that a long run does not grow.
_MOST_KEPT = 2**14
_KNOWN: dict[Hashable, tuple[float, float]] = {}


def is_odd_permutation(rows: Array) -> Array:
    """Whether each row has an odd number of inversions."""
    odd = np.zeros(len(rows), dtype=bool)
    for place in range(1, rows.shape[1]):
        odd ^= np.logical_xor.reduce(rows[:, :place] > rows[:, place, None], axis=1)
    return odd


def visibilities(products: Sequence[Array], encoding: Encoding) -> Array:
    """For each t, the chance of reading ``products[i][t]`` for all i at once, and its relative error.

    That is a standard error, and 0 where the chance is exact.
    """
    n = encoding.num_modes
    # A mode's kind has two bits for each product: which of the mode's Majoranas are its factors.
    kinds = np.zeros((len(products[0]), n), dtype=np.uint8)
    for i, rows in enumerate(products):
        factors = unpack(rows, 2 * n)
        kinds |= (factors[:, ::2] | factors[:, 1::2] << 1) << 2 * i
    # Even permutations reach every arrangement if two modes are of one kind, and otherwise half of them.
    orbits = np.sort(kinds, axis=1)
    unlike = np.flatnonzero(np.diff(orbits, axis=1).all(axis=1))
    odd = unlike[is_odd_permutation(kinds[unlike])]
    orbits[odd, :2] = orbits[odd, 1::-1]
    first, inverse = unique_rows(orbits)
    if len(_KNOWN) > _MOST_KEPT:
        _KNOWN.clear()
    results = np.empty((len(first), 2))
    for index, orbit in enumerate(orbits[first]):
        key = (encoding.key, orbit.tobytes())
        results[index] = _KNOWN[key] = _KNOWN.get(key) or _visibility(orbit, encoding)
    return np.asarray(results[inverse])


def _visibility(kinds: Array, encoding: Encoding) -> tuple[float, float]:
    n = encoding.num_modes
    touches = np.logical_or.reduce((encoding.x | encoding.z).reshape(n, 2, n), axis=1)
    # Take the direction along the line in which qubits are finished sooner.
    order = min(encoding.line, encoding.line[::-1], key=lambda modes: _unfinished(touches[modes]).sum())
    strings = np.stack([pack(encoding.x), pack(encoding.z)], axis=1).reshape(n, 2, 2, -1)[order]
    mode_strings = np.stack(
        [0 * strings[:, 0], strings[:, 0], strings[:, 1], strings[:, 0] ^ strings[:, 1]], axis=1
    )
    present, counts = np.unique(kinds, return_counts=True)
    factors = mode_strings[:, np.column_stack([present & 3, present >> 2])[:, : 1 + (present[-1] > 3)]]
    parity = int(is_odd_permutation(kinds[order][None])[0]) if len(present) == n > 1 else None
    arguments = (factors, pack(_unfinished(touches[order])), counts, parity)
    if not np.isnan(exact := _deal(*arguments, None)):
        return exact, 0.0
    # The seed is fixed, since a saved shadow must give the same estimates when it is loaded.
    rng = np.random.default_rng(kinds)
    means = np.array([_deal(*arguments, rng) for _ in range(_REPEATS)])
    return float(means.mean()), float(means.std(ddof=1) / np.sqrt(_REPEATS) / (means.mean() or 1))


def _unfinished(touches: Array) -> Array:
    """For each step, the qubits that a later mode touches."""
    later: Array = touches[::-1].cumsum(axis=0)[::-1] > touches
    return later


def _deal(
    factors: Array, unfinished: Array, counts: Array, parity: int | None, rng: np.random.Generator | None
) -> float:
    """The mean over the deals of this parity; or NaN if they are too many, and there is no ``rng``.

    ``factors[step, kind, product]`` holds the X part and the Z part of the string that a mode adds.
    """
    n, unit = len(factors), np.eye(len(counts), dtype=np.int64)
    radices = np.cumprod([2, *(counts[:-1] + 1)])
    left, odd, strings = counts[None], np.zeros(1, dtype=np.int64), np.zeros_like(factors[0, :1])
    weights: Array = np.ones(1)
    for step in range(n):
        deal, kind = np.nonzero(left)
        weights = weights[deal] * left[deal, kind] / (n - step)
        odd = odd[deal] ^ (0 if parity is None else (left.cumsum(axis=1) - left)[deal, kind] & 1)
        left, strings = left[deal] - unit[kind], strings[deal] ^ factors[step, kind]
        done = strings & ~unfinished[step]
        weights *= 3.0 ** -count_bits(np.bitwise_or.reduce(done, axis=(1, 2)))
        clashing = (done[:, 0, 0] & done[:, -1, 1] ^ done[:, 0, 1] & done[:, -1, 0]).any(axis=1)
        weights[clashing] = 0
        strings ^= done
        kept, inverse = unique_rows(np.column_stack([left @ radices + odd, strings.reshape(len(left), -1)]))
        weights = np.bincount(inverse, weights=weights)
        kept, weights = kept[weights > 0], weights[weights > 0]
        if len(kept) == 0:
            return 0.0
        if rng is None and len(kept) > _MOST_EXACT_DEALS:
            return np.nan
        if rng is not None and len(kept) > _SAMPLED_DEALS:
            chances = np.minimum(1, _SAMPLED_DEALS * weights / weights.sum())
            lucky = rng.random(len(kept)) < chances
            kept, weights = kept[lucky], weights[lucky] / chances[lucky]
        left, odd, strings = left[kept], odd[kept], strings[kept]
    return float(weights.sum() if parity is None else 2 * weights[odd == parity].sum())
