"""The Majorana clique cover of Bonet-Monroig, Babbush and O'Brien, for the 1-RDM and the 2-RDM."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, product, zip_longest
from typing import TypeAlias

import numpy as np

from ..._base.arrays import Array, unique_rows
from ..._base.limits import check_memory
from ...algebra.encoding import Encoding
from ...data.settings import Matchings
from ..coverage import FixedFamilyScheme, equal_shares, two_body_order
from ..schedules import Schedule

# Disjoint pairs of labels, laid end to end. It need not hold every label.
Pairing: TypeAlias = list[int]


def _within(labels: Sequence[int]) -> list[Pairing]:
    """A round-robin tournament: pairings in which every two labels meet once. The first pairs neighbours."""
    rounds = len(labels) - 1 + len(labels) % 2
    # Seat r meets the last seat in round r, and seats r + d and r − d meet each other.
    first = [rounds, 0, *chain.from_iterable((d, rounds - d) for d in range(1, (rounds + 1) // 2))]
    seated = dict(zip(first, labels, strict=False))
    pairings = []
    for r in range(rounds if len(labels) > 1 else 0):
        seats = [seat if seat == rounds else (seat + r) % rounds for seat in first]
        pairs = zip(seats[::2], seats[1::2], strict=True)
        pairings.append([seated[seat] for pair in pairs if set(pair) <= seated.keys() for seat in pair])
    return pairings


def _between(left: Sequence[int], right: Sequence[int]) -> list[Pairing]:
    """Pairings in which every label on the left meets every one on the right."""
    short, long = sorted((left, right), key=len)
    return [
        [label for i, kept in enumerate(short) for label in (kept, long[(i + shift) % len(long)])]
        for shift in range(len(long) if short else 0)
    ]


def _together(sequences: Sequence[Sequence[Pairing]]) -> list[Pairing]:
    """Sequences of pairings on disjoint labels, run side by side."""
    return [list(chain(*parts)) for parts in zip_longest(*sequences, fillvalue=[])]


def _crossed(first: Sequence[Pairing], second: Sequence[Pairing]) -> list[Pairing]:
    return [one + other for one, other in product(first, second)]


def _two_pairs(labels: Sequence[int]) -> Iterator[Pairing]:
    """Pairings in which every four labels make two pairs at least once.

    Halve the labels again and again. Some block either has two of the four in each half, or two in one half
    and one in the other, with the fourth in a half of another block of that level.
    """
    blocks = [labels]
    while max(map(len, blocks)) > 2:
        halves = [(block[: len(block) // 2], block[len(block) // 2 :]) for block in blocks]
        yield from _together([_crossed(_within(left), _within(right)) for left, right in halves])
        for meeting in _within(range(len(blocks))):
            sequences = []
            for one, other in zip(meeting[::2], meeting[1::2], strict=True):
                sequence = []
                for a, b in product((0, 1), repeat=2):
                    inner = _together([_within(halves[one][a]), _within(halves[other][b])])
                    sequence += _crossed(inner, _between(halves[one][1 - a], halves[other][1 - b]))
                sequences.append(sequence)
            yield from _together(sequences)
        blocks = list(chain(*halves))


def covering_orders(labels: Sequence[int], order: int) -> Array:
    """Orderings of the labels such that every 2·order of them fill places (2j, 2j + 1) in one of the rows."""
    check_memory(
        100 * len(labels) ** (order + 1), f"A clique cover of {len(labels)} labels", 'Use scheme="auto".'
    )
    rows = []
    for pairing in _within(labels) if order == 1 else _two_pairs(labels):
        paired = set(pairing)
        rows.append(pairing + [label for label in labels if label not in paired])
    return np.array(rows, dtype=np.int16).reshape(-1, len(labels))


def clique_cover(encoding: Encoding, order: int) -> Matchings:
    """Distinct matchings that measure every product up to this order, with the diagonal one first."""
    labels = np.column_stack([2 * encoding.line, 2 * encoding.line + 1]).ravel().tolist()
    # From 3 modes on, the matchings of order 2 hold every single pair too.
    orders = covering_orders(labels, order if encoding.num_modes > 2 else 1)
    matchings = Matchings.from_permutations(np.concatenate([[labels], orders]))
    return matchings[np.sort(unique_rows(matchings.table)[0])]


@dataclass(frozen=True)
class CliqueCoverScheme(FixedFamilyScheme):
    """``"clique-cover"``: a fixed family of matchings, 2n − 1 for the 1-RDM and O(n²) for the 2-RDM."""

    name = "clique-cover"

    def _schedule(self, products: Array, encoding: Encoding) -> Schedule:
        return equal_shares(clique_cover(encoding, two_body_order(products, self.name)), products, encoding)
