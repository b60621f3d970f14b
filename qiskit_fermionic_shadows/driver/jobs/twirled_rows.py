"""The twirl, the flips and the insertions of each row of one task, and the draws that its shots make up.

All follow from the packing alone, so a job that is fetched later, in any order, is read as it was sent.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy.sparse import csr_array

from ..._base.arrays import Array
from ...circuits.variants.insertions import Insertions
from ...circuits.variants.twirls import NUM_TWIRLS, Twirler, flip_words, values_of

# With no more shots than this in a set of twirls, their noise is far above what the set leaves of coherent
# errors, and they count as independent.
_MOST_INDEPENDENT = 256


class Place(NamedTuple):
    """A pub's ``position`` in a planned ``job``. A request for missing shots has a ``label``."""

    job: int
    position: int
    label: tuple[int, ...] = ()


class _Planned(NamedTuple):
    """A pub's rows: from ``start`` on among its setting's, and from ``twirl`` on in its set."""

    setting: int
    rows: int
    start: int
    set: int
    twirl: int


class TwirledRows:
    """The rows of a twirled task.

    Args:
        planned: For the job and the position of each of its pubs, in order: the setting, the number of rows,
            and their shots.
        seed: Decides all that is random.
        flipped: The number of measured bits that are flipped at random: all, or none.
        insertions: The task's.
    """

    def __init__(
        self,
        planned: Mapping[tuple[int, int], tuple[int, int, int]],
        seed: Sequence[int],
        flipped: int,
        insertions: Insertions | None,
    ):
        self._seed, self._flipped, self._insertions = list(seed), flipped, insertions
        self._pubs: dict[tuple[int, int], _Planned] = {}
        self._rows = Counter[int]()
        self._changes: dict[int, csr_array] = {}
        # Each pub begins a set, unless the limits have cut one, which then goes on in the pubs that follow.
        unfinished: dict[tuple[int, int], tuple[int, int]] = {}
        for place, (setting, rows, shots) in planned.items():
            number, twirl = len(self._pubs), 0
            if rows < NUM_TWIRLS:
                number, twirl = unfinished.pop((setting, shots), (number, twirl))
                if twirl + rows < NUM_TWIRLS:
                    unfinished[setting, shots] = number, twirl + rows
            self._pubs[place] = _Planned(setting, rows, self._rows[setting], number, twirl)
            self._rows[setting] += rows

    def set_of(self, place: Place) -> int:
        """The number of a pub's set of twirls."""
        return self._pubs[place[:2]].set

    def _twirls(self, place: Place, count: int) -> tuple[list[int], Array, list[int]]:
        """The seed of a pub's set, each row's twirl in it, and the `flip_words` of the measured bits."""
        pub = self._pubs[place[:2]]
        seed = [*self._seed, 0, pub.set, *(place.label and (place.job, place.position, *place.label))]
        # NumPy's streams may change from one release to the next, and a hash does not.
        noise = hashlib.shake_128(",".join(map(str, seed)).encode()).digest(self._flipped)
        # Equal twirls stand together, so that a device can upload each just once.
        return seed, np.sort((pub.twirl + np.arange(count)) % NUM_TWIRLS), flip_words(noise) if noise else []

    def flips(self, place: Place, count: int) -> Array:
        """The measured bits that each row of a pub flips, as packed bytes."""
        _, twirls, words = self._twirls(place, count)
        return np.packbits(values_of(words, twirls), axis=1, bitorder="little")

    def rows(self, place: Place, count: int, twirler: Twirler) -> tuple[QuantumCircuit, Array]:
        """A pub's circuit without its measurements, and its ``count`` rows of values."""
        (seed, twirls, words), pub = self._twirls(place, count), self._pubs[place[:2]]
        rng = np.random.default_rng(seed)
        codes = twirler.balanced_set(words, rng)
        if self._insertions is None:
            return twirler.rows(codes, twirls)
        if place.label or count != pub.rows:
            drawn = self._insertions.draw(twirler.steps, pub.setting, count, rng)
            return twirler.rows(codes, twirls, twirler.changes(drawn, count))
        if pub.setting not in self._changes:
            rng, total = np.random.default_rng([*self._seed, 1, pub.setting]), self._rows[pub.setting]
            drawn = self._insertions.draw(twirler.steps, pub.setting, total, rng)
            self._changes[pub.setting] = twirler.changes(drawn, total)
        return twirler.rows(codes, twirls, self._changes[pub.setting][pub.start : pub.start + count])

    def in_draws(
        self, received: Array, kept: Array, shots: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The order that puts some shots draw after draw, and each setting's number of draws.

        A draw is a set of twirls, or a row of insertions. Lesser ones are dealt out to the others.

        Args:
            received: For each pub that has arrived: its set, its number of rows, and the shots of each.
            kept: The places of the shots among those of all these pubs, setting after setting.
            shots: How many of them each setting has.
            rng: For shuffling.
        """
        of_row, sizes = np.repeat(received[:, 0], received[:, 1]), np.repeat(received[:, 2], received[:, 1])
        if self._insertions is not None:
            of_row = np.argsort(np.lexsort((rng.random(len(of_row)), of_row)))
        labels, draws = np.repeat(of_row, sizes)[kept], shots.copy()
        ends, order = np.cumsum(shots), np.arange(len(kept))
        for setting in np.flatnonzero(shots > (_MOST_INDEPENDENT if self._insertions is None else 1)):
            span = slice(ends[setting] - shots[setting], ends[setting])
            distinct, inverse, lengths = np.unique(labels[span], return_inverse=True, return_counts=True)
            is_main = 3 * lengths > lengths.max()
            if self._insertions is None and (is_main.sum() < 2 or lengths.max() <= _MOST_INDEPENDENT):
                continue
            own, is_dealt = distinct[inverse], ~is_main[inverse]
            own[is_dealt] = np.resize(distinct[is_main], is_dealt.sum())
            order[span], draws[setting] = span.start + np.argsort(own, kind="stable"), is_main.sum()
        return order, draws
