"""Whole RDMs from rounds of rotated orbitals, by generalised least squares.

A setting with N shots, whose readings y have the means A x and are taken to have the covariances C, adds
N Aᵀ C⁻¹ y to the *projection* and N Aᵀ C⁻¹ A to the *information*. The estimate of x is the one over the
other. It is linear in the readings and has the right mean for any C, so whatever follows the readings' means
through linear steps follows them here: each batch's pull, and the evidence of bias.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array
from .._base.limits import check_memory
from ..algebra import majorana, rdm
from ..algebra.rdm_space import RdmSpace, placed_by_rank, rdm_space
from ..algebra.system import System
from ..data.orbits import Orbits, signs_of
from ..data.plan import Samples
from ..data.record import Record
from ..data.split import Split
from ..statistics.systematics import Systematics
from .least_squares import factor_of, information_of, solved, whiteners
from .products import ProductEstimates

#: Gives the means of a split's entries, from blocks that each ran all its settings.
EntryReader: TypeAlias = Callable[[Split, Sequence[Samples], System], ProductEstimates]

# Independent pulls are added up, with random signs, into at most this many columns. They tell a standard
# error to 2%.
_MOST_PULLS = 1024
# What completely random readings would do to the estimate is found from this many draws of such readings. It
# only sizes the allowance for unseen outcomes, which needs one digit.
_PROBES = 24
# A rare outcome comes up in one setting. That is taken to matter as much as this many average ones.
_UNEVENNESS = 4
# A call has no more designs than this, while a sum of shadows may have too many to keep.
_KEPT_DESIGNS = 4
_SIGNS = np.array([-1, 1], dtype=np.float32)
# A planner's last look at a record serves the finished call too.
_SOLVED: WeakKeyDictionary[_Projection, RotatedRdms] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Design:
    """Some orbits, their first rotations, and the shots of each orbit."""

    orbits: Orbits
    leaders: Array
    shots: Array

    def whitened(self, space: RdmSpace) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each charge, its coordinates and Aᵀ Bᵀ, where Bᵀ B = N C⁻¹; and B."""
        charges, turns = space.charges(self.orbits.charges), space.turns(self.leaders)
        roots = np.sqrt(self.shots)[:, None, None] * whiteners(self.orbits.covariances)
        for charge in np.unique(charges).tolist():
            coordinates = np.flatnonzero(charges == charge)
            yield charge, coordinates, space.readings(turns, coordinates) @ roots.mT, roots


@dataclass(frozen=True, eq=False)
class _Projection:
    """Each field but the ``designs`` has a row for each coordinate.

    Attributes:
        designs: Those of the rounds.
        means: The projection of the readings' means.
        pulls: That of each batch's pull.
        probes: That of random readings, and then that of one rare outcome in a typical setting.
        bounds: That of the bias of unknown sign, if it shrinks all readings, and then with random signs.
        signed: That of `Systematics.signed`.
    """

    designs: tuple[_Design, ...]
    means: Array
    pulls: Array
    probes: Array
    bounds: Array
    signed: Array

    @property
    def columns(self) -> list[Array]:
        return [self.means, self.pulls, self.probes, self.bounds, self.signed]

    def __add__(self, other: _Projection) -> _Projection:
        sums = []
        for narrow, wide in (
            sorted(pair, key=np.size) for pair in zip(self.columns, other.columns, strict=True)
        ):
            sums.append(wide.copy())
            sums[-1][:, : narrow.shape[1]] += narrow
        return _Projection(self.designs + other.designs, *sums)


@dataclass(frozen=True, eq=False)
class Projections:
    """Those of some rounds, by their space. They add up, in any order."""

    by_space: Mapping[tuple[int, int], _Projection]

    def __add__(self, other: Projections) -> Projections:
        both = {
            key: self.by_space[key] + other.by_space[key] for key in self.by_space.keys() & other.by_space
        }
        return Projections({**self.by_space, **other.by_space, **both})


@dataclass(frozen=True, eq=False)
class RotatedRdms:
    """The ``estimates`` of all products up to an ``order``, by rank.

    ``events`` has a row for each. The squared norm of a combination of those rows is the variance that one
    completely random shot adds to that combination of the products.
    """

    order: int
    estimates: ProductEstimates
    events: Array

    def placed(self, products: Array, system: System) -> csr_array:
        """Some products as rows over those by rank. A row is empty if these RDMs do not give its product."""
        return placed_by_rank(products, system, self.order)

    def of(self, wanted: Array | int, system: System) -> ProductEstimates:
        """The estimates of some products, or of all up to an order. Those that it lacks have no counts."""
        if isinstance(wanted, int):
            if wanted <= self.order:
                return self.estimates.chosen(np.arange(majorana.num_products(system.num_modes, wanted)))
            wanted = majorana.all_products(system.num_modes, wanted)
        matrix = self.placed(wanted, system)
        counts = self.estimates.counts[0] * np.diff(matrix.indptr)
        return replace(self.estimates.mapped(matrix), counts=counts)


class ProjectionCache:
    """Projects the rounds of records. A planner asks after every round, and the finished call again."""

    def __init__(self) -> None:
        # By the first block of some rounds of one design: all their blocks, their system, and the result.
        self._known: dict[Samples, tuple[list[Samples], Hashable, Projections]] = {}

    def of(self, record: Record, system: System, read: EntryReader) -> Projections:
        """Those of a record's rounds. What they leave unmeasured is zero only under the particle numbers."""
        total = Projections({})
        for series in record.series:
            alike: dict[tuple[bytes, ...], list[tuple[Orbits, Samples]]] = defaultdict(list)
            for measured in series.rounds:
                orbits = measured.round.orbits
                if orbits and orbits.num_species <= len(system.num_particles or ()):
                    [block] = measured.samples
                    arrays = block.settings.table, orbits.charges, orbits.covariances
                    alike[tuple(array.tobytes() for array in arrays)].append((orbits, block))
            for rounds in alike.values():
                total += self._of_design(rounds[0][0], [block for _, block in rounds], system, read)
        return total

    def _of_design(
        self, orbits: Orbits, blocks: list[Samples], system: System, read: EntryReader
    ) -> Projections:
        known = self._known.get(blocks[0])
        if known is None or known[:2] != (blocks, system.key):
            found = Projections(
                {(orbits.order, orbits.num_species): _projection(orbits, blocks, system, read)}
            )
            known = self._known[blocks[0]] = blocks, system.key, found
            if len(self._known) > _KEPT_DESIGNS:
                del self._known[next(iter(self._known))]
        return known[2]


def _projection(orbits: Orbits, blocks: Sequence[Samples], system: System, read: EntryReader) -> _Projection:
    rdm.check_size(system.num_modes, orbits.order)
    space, settings = rdm_space(system.num_modes, orbits.num_species, orbits.order), blocks[0].settings
    count, shots = space.num_readings, np.sum([block.shots for block in blocks], axis=0)
    masks, none = np.tile(space.strings, len(settings))[:, None], np.zeros((0, 0))
    entries = read(Split([settings], count * np.arange(len(settings) + 1), masks, none, none), blocks, system)
    # The seed only has to differ between independent rounds, and to be the same wherever they are read.
    rng = np.random.default_rng([zlib.crc32(np.ascontiguousarray(block.bits).data) for block in blocks])
    parts = _columns(entries, np.repeat(shots, count) * max(len(settings) / _UNEVENNESS, 1), rng)
    ends = np.cumsum([part.shape[1] for part in parts])
    design = _Design(orbits, settings.table[:: orbits.size], shots.reshape(-1, orbits.size).sum(axis=1))
    signs = signs_of(np.arange(orbits.size), orbits.size) / orbits.size
    result = np.zeros((space.size, ends[-1]))
    for charge, coordinates, whitened, roots in design.whitened(space):
        of_charge = np.concatenate([_of_charge(part, signs[charge], count) for part in parts], axis=2)
        result[coordinates] = np.tensordot(whitened, roots @ of_charge, ([0, 2], [0, 1]))
    return _Projection((design,), *np.split(result, ends[:-1], axis=1))


def _of_charge(columns: Array, signs: Array, count: int) -> Array:
    """The signed mean over the members of each orbit, with shape (orbits, readings, columns)."""
    orbits, width = len(columns) // (len(signs) * count), columns.shape[1]
    means = signs.astype(columns.dtype) @ columns.reshape(orbits, len(signs), count * width)
    return np.asarray(means).reshape(orbits, count, width)


def _columns(entries: ProductEstimates, rarity: Array, rng: np.random.Generator) -> list[Array]:
    """The fields of a `_Projection`, with a row for each entry."""
    width = entries.deviations.shape[1]
    places, signs = np.arange(width), rng.choice(_SIGNS, width)
    folding = csr_array((signs, (places % _MOST_PULLS, places)))
    draws = rng.choice(_SIGNS, (len(rarity), _PROBES)) / np.float32(_PROBES**0.5)
    sizes = np.sqrt([entries.ceilings, entries.ceilings / rarity]).astype(np.float32)
    left = entries.systematics or Systematics.unknown(len(rarity))
    bounds = left.bounds[:, None]
    if np.isnan(bounds).any():
        bounds = np.full_like(bounds, np.nan)
    elif bounds.any():
        bounds = bounds * np.column_stack([np.sign(entries.means), draws])
    return [
        entries.means[:, None],
        np.ascontiguousarray((folding @ entries.deviations.T).T),
        np.hstack([size[:, None] * draws for size in sizes]),
        bounds,
        left.signed,
    ]


def rotated_rdms(projections: Projections, num_modes: int) -> list[RotatedRdms]:
    """The estimates of each space, with the highest order first.

    What arrived of a failed round may not determine its space, which is then left out.
    """
    found = []
    for order, species in sorted(projections.by_space, reverse=True):
        with suppress(np.linalg.LinAlgError):
            if (projection := projections.by_space[order, species]) not in _SOLVED:
                _SOLVED[projection] = _solved(projection, rdm_space(num_modes, species, order))
            found.append(_SOLVED[projection])
    return found


def _solved(projection: _Projection, space: RdmSpace) -> RotatedRdms:
    columns, labels = np.hstack(projection.columns), _blocks(projection.designs, space)
    sizes = np.bincount(labels)
    check_memory(8 * int(sizes @ sizes), "Least squares for these shadows", "Estimate from fewer of them.")
    blocks = [np.flatnonzero(labels == label) for label in range(len(sizes))]
    informations = [np.zeros((size, size)) for size in sizes]
    for design in _distinct(projection.designs):
        for _, coordinates, whitened, _ in design.whitened(space):
            places = np.searchsorted(blocks[label := labels[coordinates[0]]], coordinates)
            informations[label][np.ix_(places, places)] += information_of(whitened)
    for block, information in zip(blocks, informations, strict=True):
        columns[block] = solved(factor_of(information), columns[block])
    ends = np.cumsum([part.shape[1] for part in projection.columns])
    means, pulls, probes, bounds, signed = (
        space.to_products @ part for part in np.split(columns, ends[:-1], axis=1)
    )
    means[0], events = 1, probes[:, _PROBES:]
    ceilings, rare = (np.sum(part**2, axis=1) for part in (probes[:, :_PROBES], events))
    shrunk, scattered = abs(bounds[:, 0]), np.linalg.norm(bounds[:, 1:], axis=1)
    is_known = not np.isnan(projection.bounds).all() or signed.size > 0
    estimates = ProductEstimates(
        means[:, 0],
        pulls.astype(np.float32),
        ceilings,
        np.full(len(means), ceilings.sum() / rare.sum()),
        np.zeros(len(means)),
        Systematics(np.maximum(shrunk, scattered), signed) if is_known else None,
    )
    return RotatedRdms(space.order, estimates, events)


def _blocks(designs: Sequence[_Design], space: RdmSpace) -> Array:
    """The block of each coordinate. Two share one if any design gives them the same charge."""
    distinct = np.unique([design.orbits.charges for design in designs], axis=0)
    firsts = []
    for charges in map(space.charges, distinct):
        _, first, inverse = np.unique(charges, return_index=True, return_inverse=True)
        firsts.append(first[inverse])
    cells = np.tile(np.arange(space.size), len(firsts)), np.concatenate(firsts)
    links = csr_array((np.ones(len(cells[0])), cells), shape=(space.size, space.size))
    return np.asarray(connected_components(links, directed=False)[1])


def _distinct(designs: Sequence[_Design]) -> list[_Design]:
    """Each once, with the shots of all its copies."""
    found: dict[tuple[bytes, ...], _Design] = {}
    for design in designs:
        key = tuple(a.tobytes() for a in (design.leaders, design.orbits.charges, design.orbits.covariances))
        found[key] = replace(design, shots=design.shots + found[key].shots) if key in found else design
    return list(found.values())
