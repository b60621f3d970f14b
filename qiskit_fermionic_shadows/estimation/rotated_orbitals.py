"""Estimates from a table of the products' means, in place of bits, by which a shadow changes orbitals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._base.arrays import Array, pack, unpack
from ..algebra import majorana
from ..algebra.mappers import encoding_of
from ..algebra.system import System
from ..data.ensemble import Ensemble
from ..data.occupations import without_wrong_numbers
from ..data.plan import Samples
from ..data.record import Record, Sources
from .estimation import Estimation
from .given_orbitals import GivenOrbitalsEstimation
from .pooled import UnmeasuredError
from .products import ProductEstimates
from .reader import Reader

#: Gives the estimates of all products up to an order, by rank.
Table = Callable[[int], ProductEstimates]


def estimation_of(record: Record, reader: Reader) -> Estimation:
    """All that follows from a record, in the record's orbitals."""
    kind = GivenOrbitalsEstimation if Sources.ROTATED_COUNTS in record.sources else Estimation
    measured = kind(record := without_wrong_numbers(record), reader)
    if record.orbitals is None:
        return measured
    return tabulated(record, lambda order: measured.pool.constrained(max(order, min(record.order or 0, 2))))


def tabulated(record: Record, table: Table) -> Estimation:
    """The estimates in the record's orbitals, from a table in the orbitals that its bits were measured in."""
    system = record.system
    # What a mapper's tapering forces to zero is zero in the table, and need not be in other orbitals.
    plain = System(encoding_of(None, system.num_modes), system.num_particles, system.real_state)
    empty = Record(plain, (), order=record.order, is_noiseless=record.is_noiseless)

    @cache
    def turned(order: int) -> ProductEstimates:
        estimates = table(order).first(majorana.num_products(system.num_modes, order))
        for step in () if record.orbitals is None else _steps(record.orbitals, order):
            estimates = estimates.mapped(step)
        return estimates

    return Estimation(empty, _TableReader(turned))


class _TableReader(Reader):
    def __init__(self, table: Table):
        super().__init__()
        self._table = table

    def totals(self, blocks: Sequence[Samples], wanted: Array | int, system: System, is_random: bool) -> Any:
        return None

    def means(
        self, totals: Any, wanted: Array | int, system: System, ensemble: Ensemble | None
    ) -> ProductEstimates:
        if isinstance(wanted, int):
            return self._table(wanted).chosen(np.arange(majorana.num_products(system.num_modes, wanted)))
        degrees = majorana.degrees(wanted)
        if np.any(degrees % 2):
            raise UnmeasuredError("A shadow whose orbitals were rotated gives only what its RDMs determine.")
        return self._table(int(degrees.max()) // 2).chosen(majorana.ranks(wanted, system.num_modes))


def _steps(orbitals: Array, order: int) -> Iterator[csr_array]:
    """Matrices that, one after the other, take the products by rank to those of real rotated orbitals."""
    n, left = len(orbitals), np.array(orbitals, dtype=float)
    factors = unpack(majorana.all_products(n, order), 2 * n).astype(bool)
    for column in range(n):
        for p in range(n - 2, column - 1, -1):
            if abs(left[p + 1, column]) > 1e-14:
                cos, sin = left[p : p + 2, column] / np.hypot(*left[p : p + 2, column])
                left[p : p + 2] = np.array([[cos, sin], [-sin, cos]]) @ left[p : p + 2]
                yield from (_turn(factors, first, cos, sin) for first in (2 * p, 2 * p + 1))
    flips = factors[:, np.repeat(left.diagonal() < 0, 2)].sum(axis=1)
    yield csr_array(diags_array(1.0 - 2 * (flips % 2)))


def _turn(factors: Array, first: int, cos: float, sin: float) -> csr_array:
    """The products after γ → cos γ + sin γ′ and γ′ → cos γ′ − sin γ, where γ′ is two places after γ."""
    [moved] = np.nonzero(factors[:, first] != factors[:, first + 2])
    partners, kept = factors[moved], np.ones(len(factors))
    signs = np.where(partners[:, first] != partners[:, first + 1], 1, -1)
    partners[:, [first, first + 2]] ^= True
    kept[moved] = cos
    cells = moved, majorana.ranks(pack(partners), factors.shape[1] // 2)
    return csr_array(diags_array(kept) + csr_array((sin * signs, cells), shape=(len(kept),) * 2))
