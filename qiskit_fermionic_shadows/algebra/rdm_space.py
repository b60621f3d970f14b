"""The RDMs of a state with particle numbers as real coordinates, and what rotated orbitals read of them.

The *centred* j-RDM is the part of the j-RDM that is made of products of 2j Majoranas, times (−2)^j. It turns
with the orbitals as the j-RDM does, and its diagonal element for the modes P is the mean parity of their
occupations. Those parities, for all P of up to k modes, are the *readings* of a setting.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from math import comb, prod

import numpy as np
from scipy.sparse import csr_array, vstack

from .._base.arrays import Array, offsets_of
from . import majorana, rdm
from .minors import minors, strings_of
from .system import System

#: The modes of a reading are the bits of one signed word.
MOST_MODES = 62


def num_coordinates(num_modes: int, num_species: int, order: int) -> int:
    """`RdmSpace.size`, without building the space."""
    splits = (split for split in product(range(order + 1), repeat=num_species) if 0 < sum(split) <= order)
    return sum(prod(comb(num_modes // num_species, count) for count in split) ** 2 for split in splits)


def placed_by_rank(products: Array, system: System, order: int) -> csr_array:
    """Each product as a row over those up to an order, by its shortest form; empty if that is longer."""
    shortest, signs = system.shortest_forms(products)
    [rows] = np.nonzero((majorana.degrees(shortest) <= 2 * order) & ~system.vanishes(products))
    cells = rows, majorana.ranks(shortest[rows], system.num_modes) if len(rows) else rows
    return csr_array(
        (signs[rows], cells), shape=(len(products), majorana.num_products(system.num_modes, order))
    )


@lru_cache(maxsize=4)
def rdm_space(num_modes: int, num_species: int, order: int) -> RdmSpace:
    """The space of the RDMs up to an order, where each species keeps its particles."""
    strings = np.concatenate([strings_of(num_modes, j) for j in range(1, order + 1)])
    of_first = np.bitwise_count(strings & (1 << num_modes // num_species) - 1)
    kinds = (order + 1) * np.bitwise_count(strings).astype(np.int64) + of_first
    rows, columns = np.nonzero(kinds[:, None] == kinds)
    return RdmSpace(num_modes, num_species, order, strings, kinds, rows, columns)


@dataclass(frozen=True, eq=False)
class RdmSpace:
    """Coordinate e belongs to the centred element between the readings ``rows[e]`` and ``columns[e]``.

    It is that element on the diagonal, √2 times its real part above, and √2 times its imaginary part below.
    The operators of the coordinates are orthonormal, as Majorana products are.

    Attributes:
        strings: The modes of each reading as a bit mask, by their number and then in lexicographic order.
        kinds: Equal for readings with equally many modes of each species.
    """

    num_modes: int
    num_species: int
    order: int
    strings: Array
    kinds: Array
    rows: Array
    columns: Array

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def num_readings(self) -> int:
        return len(self.strings)

    @cached_property
    def runs(self) -> list[slice]:
        """The readings of one mode, of two, and so on."""
        ends = offsets_of(np.array([comb(self.num_modes, j) for j in range(1, self.order + 1)])).tolist()
        return [slice(*ends[j : j + 2]) for j in range(self.order)]

    @cached_property
    def factors(self) -> Array:
        """Coordinate e is the real part of this times its element."""
        return np.select([self.rows < self.columns, self.rows > self.columns], [2**0.5, -(2**0.5) * 1j], 1)

    @cached_property
    def redundancies(self) -> Array:
        """For each reading, how many times more settings its kind takes than counting says.

        Of the C(m, r) readings of r out of m orbitals, C(m, r − 1) combinations are readings of fewer. So the
        C(m, r)² − C(m, r − 1)² coordinates that are new take C(m, r) + C(m, r − 1) settings.
        """
        size = self.num_modes // self.num_species
        total, first = np.divmod(self.kinds, self.order + 1)
        ranks = np.minimum(counts := np.array([first, total - first]), size - counts)
        return np.asarray(np.prod(1 + ranks / (size - ranks + 1), axis=0))

    @cached_property
    def to_products(self) -> csr_array:
        """The means of the Majorana products, by rank, from the coordinates. The identity gets none."""
        n, parts = self.num_modes, []
        for j, run in enumerate(self.runs, start=1):
            [chosen] = np.nonzero((self.rows >= run.start) & (self.rows < run.stop))
            low, high = np.sort([self.rows[chosen], self.columns[chosen]], axis=0) - run.start
            elements = rdm.element_matrix(n, j)[low * (2 * (run.stop - run.start) - low - 1) // 2 + high]
            entries, is_lower = elements.tocoo(), self.rows[chosen] > self.columns[chosen]
            values = np.where(is_lower[entries.row], entries.data.conj(), entries.data)
            values = (-2.0) ** j * (self.factors[chosen][entries.row] * values).real
            kept = (entries.col >= majorana.num_products(n, j - 1)) & (values != 0)
            cells = entries.row[kept], entries.col[kept]
            parts.append(
                csr_array((values[kept], cells), shape=(len(chosen), majorana.num_products(n, self.order)))
            )
        return csr_array(vstack(parts).T)

    def turns(self, rotations: Array) -> Array:
        """For each rotation, the minors between the modes of any two readings."""
        result = np.zeros((len(rotations), self.num_readings, self.num_readings), dtype=complex)
        for j, run in enumerate(self.runs, start=1):
            result[:, run, run] = minors(rotations, j)
        return result

    def by_kind(self, coordinates: Array) -> list[tuple[Array, Array]]:
        """For each kind, the places among some coordinates that have it, and the readings that show them."""
        kinds = self.kinds[self.rows[coordinates]]
        return [
            (np.flatnonzero(kinds == kind), np.flatnonzero(self.kinds == kind)) for kind in np.unique(kinds)
        ]

    def readings(self, turns: Array, coordinates: Array) -> Array:
        """The means of the readings by some coordinates, with shape (rotations, coordinates, readings)."""
        result = np.zeros((len(turns), len(coordinates), self.num_readings))
        for places, shown in self.by_kind(coordinates):
            chosen, columns = coordinates[places], turns[:, :, shown]
            left = columns[:, self.rows[chosen]] * self.factors[chosen, None].conj()
            right = columns[:, self.columns[chosen]]
            result[:, places[:, None], shown] = left.real * right.real + left.imag * right.imag
        return result

    def charges(self, of_modes: Array) -> Array:
        """Each coordinate's charge in `Orbits` whose ``charges`` are ``of_modes``."""
        members = self.strings[:, None] >> np.arange(self.num_modes) & 1
        of_readings = np.bitwise_xor.reduce(members * of_modes[:-1], axis=1)
        of_parts = (self.rows > self.columns) * of_modes[-1]
        return np.asarray(of_readings[self.rows] ^ of_readings[self.columns] ^ of_parts)
