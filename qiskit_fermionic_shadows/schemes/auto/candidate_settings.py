"""The settings from which a split is chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from ..._base.arrays import Array, offsets_of, unique_rows
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...data.incidence import Incidence
from ...data.settings import Matchings, PauliBases, Settings, Stabilizers
from ..baselines.sorted_insertion import commuting_groups
from .families import Families
from .greedy_cover import distinct, greedy_cover

# Near a determinant, a diagonal product varies this much less than the others.
_DIAGONAL_WEIGHT = 0.01
# Pairs share their exchanges, so a matching takes this many gates for each step between paired modes.
_GATES_PER_STEP = 0.6
# The pool of candidates has this many times the settings of a plain cover, to leave the selection a choice.
_POOL_FACTOR = 4
# It has at most this many more than the cover, which bounds the planning time (benchmarks.speed).
_MOST_FURTHER = 600
# Where matchings cover all terms, only the largest get Pauli bases too, up to this many. A molecule of 32
# modes would need some ten thousand, each of which takes longer to load than its small terms to measure.
_MOST_BASES = 1000


@dataclass(frozen=True, eq=False)
class CandidateSettings:
    """A lineup of settings, and the products of some families that they measure."""

    lineup: tuple[Settings, ...]
    incidence: Incidence

    @classmethod
    def of(cls, lineup: Sequence[Settings], families: Families, encoding: Encoding) -> CandidateSettings:
        """Those of the settings that measure anything."""
        everything = cls(tuple(lineup), Incidence.of(lineup, families.products, encoding))
        return everything.select(np.diff(everything.incidence.offsets) > 0)

    def __len__(self) -> int:
        return len(self.incidence)

    def select(self, keep: Array) -> CandidateSettings:
        parts = np.split(keep, np.cumsum([len(settings) for settings in self.lineup])[:-1])
        lineup = tuple(
            settings[part] for settings, part in zip(self.lineup, parts, strict=True) if part.any()
        )
        return CandidateSettings(lineup, self.incidence.select(np.flatnonzero(keep)))

    def __add__(self, other: CandidateSettings) -> CandidateSettings:
        lineup = tuple(
            kind(np.concatenate([settings.table for settings in run]))
            for kind, run in groupby((*self.lineup, *other.lineup), type)
        )
        ours, theirs = self.incidence, other.incidence
        offsets = offsets_of(np.concatenate([np.diff(ours.offsets), np.diff(theirs.offsets)]))
        entries = [
            np.concatenate([getattr(ours, name), getattr(theirs, name)])
            for name in ("terms", "masks", "signs")
        ]
        return CandidateSettings(lineup, Incidence(offsets, *entries))

    def gates(self, encoding: Encoding) -> Array:
        """About how many two-qubit gates each setting takes on a line."""
        place = np.argsort(encoding.line)
        counts = []
        for settings in self.lineup:
            if isinstance(settings, Matchings):
                counts.append(
                    _GATES_PER_STEP * np.abs(np.diff(place[settings.table >> 1])[:, ::2]).sum(axis=1)
                )
            else:
                counts.append(
                    np.full(len(settings), encoding.num_qubits**2 / 2 * isinstance(settings, Stabilizers))
                )
        return np.concatenate(counts)

    @cached_property
    def is_matching(self) -> Array:
        return np.concatenate(
            [np.full(len(settings), isinstance(settings, Matchings)) for settings in self.lineup]
        )

    @cached_property
    def is_diagonal(self) -> Array:
        return np.concatenate(
            [
                settings.is_diagonal() if isinstance(settings, Matchings) else np.zeros(len(settings), bool)
                for settings in self.lineup
            ]
        )

    @cached_property
    def matchings(self) -> Matchings:
        return Matchings(
            np.concatenate([settings.table for settings in self.lineup if isinstance(settings, Matchings)])
        )


def first_candidates(families: Families, encoding: Encoding, gate_error: float) -> CandidateSettings:
    """Few settings that cover all terms."""
    lineup = covering(families.products[families.is_term], _sizes(families), encoding, gate_error)
    return CandidateSettings.of(lineup, families, encoding)


def covering(products: Array, sizes: Array, encoding: Encoding, gate_error: float) -> list[Settings]:
    """Matchings that read all even products, and where gates err or products are odd, Pauli bases too."""
    even = majorana.degrees(products) % 2 == 0
    cover = greedy_cover(products[even], sizes[even], encoding, gate_error=gate_error)
    lineup: list[Settings] = [distinct(cover).matchings]
    if gate_error or not _is_two_body(products):
        x, z, _ = encoding.to_paulis(products[np.argsort(-sizes, kind="stable")])
        most = _MOST_BASES if _is_two_body(products) else len(products)
        axes = _qubitwise_groups((2 * x + z)[:, : encoding.num_qubits].astype(np.int16), most)
        lineup.append(PauliBases.from_axes(axes[axes.max(axis=1) > 1], encoding.num_modes))
    return [settings for settings in lineup if len(settings)]


def further_candidates(
    families: Families, encoding: Encoding, gate_error: float, first: CandidateSettings
) -> CandidateSettings:
    """Several times more settings, which overlap, so that each coefficient can be split among many."""
    products, sizes = families.products[families.is_term], _sizes(families)
    even = majorana.degrees(products) % 2 == 0
    count = int(first.is_matching.sum())
    tables = [
        greedy_cover(
            products[even],
            sizes[even] ** power,
            encoding,
            least_settings=min(_POOL_FACTOR * count, count + _MOST_FURTHER),
            gate_error=gate_error,
            seed=seed,
        ).matchings.table
        for seed, power in enumerate((1, 2), start=1)
    ]
    pool = first + new_matchings(np.concatenate(tables), first, families, encoding)
    if _is_two_body(products):
        return pool
    magnitudes = np.linalg.norm(families.coefficients, axis=0)[families.is_term]
    return pool + CandidateSettings.of(
        [commuting_groups(products, magnitudes, encoding)[0]], families, encoding
    )


def _is_two_body(products: Array) -> bool:
    """Matchings suit such operators. Spin operators, and those of reduced mappers, need others too."""
    return bool(np.isin(majorana.degrees(products), (2, 4)).all())


def new_matchings(
    table: Array, known: CandidateSettings, families: Families, encoding: Encoding
) -> CandidateSettings:
    """The matchings of a table that are not yet known, each once."""
    old = known.matchings.table if known.is_matching.any() else table[:0]
    first = np.sort(unique_rows(np.concatenate([old, table]))[0])
    return CandidateSettings.of([Matchings(table[first[first >= len(old)] - len(old)])], families, encoding)


def mutants(parents: Matchings, rng: np.random.Generator) -> Array:
    """A table with a neighbour of each matching: two Majoranas exchanged, or two whole modes."""
    count, size = parents.table.shape
    rows = np.arange(count)
    table = parents.table.copy()
    position = np.argsort(table, axis=1)
    a, b, move = (np.asarray(rng.integers(high, size=count)) for high in (size, size, 3))
    for first, second, chosen in ((a, b, rows), (a ^ 1, b ^ 1, rows[(move > 0) & (a >> 1 != b >> 1)])):
        i, j = position[chosen, first[chosen]], position[chosen, second[chosen]]
        table[chosen, i], table[chosen, j] = second[chosen], first[chosen]
    return Matchings.from_permutations(table).table


def _sizes(families: Families) -> Array:
    sizes = np.linalg.norm(families.coefficients, axis=0) * np.where(
        families.is_diagonal, _DIAGONAL_WEIGHT, 1
    )
    return np.asarray(sizes[families.is_term])


def _qubitwise_groups(strings: Array, most: int) -> Array:
    """Put each Pauli string into the first group whose axes it shares, until one needs over ``most`` groups.

    Free qubits are read along Z.
    """
    groups = np.zeros_like(strings)
    count = 0
    for string in strings:
        [qubits] = np.nonzero(string)
        axes = groups[: count + 1, qubits]
        first = int(((axes == 0) | (axes == string[qubits])).all(axis=1).argmax())
        if first == most:
            break
        groups[first] |= string
        count = max(count, first + 1)
    return np.maximum(groups[:count], 1)
