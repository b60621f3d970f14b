"""The variances that least squares leaves in some functionals, and their slopes in the design.

Orbit b has the share N_b of the shots, and readings with the means A_b x and the covariances C_b. The best
estimate of the coordinates x has the covariance M⁻¹, where M = Σ N_b A_bᵀ C_b⁻¹ A_b has a block for each
charge. A functional h gives the readings of orbit b the weights N_b C_b⁻¹ A_b M⁻¹ h.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...._base.arrays import Array
from ....algebra.minors import turning_slopes
from ....algebra.rdm_space import RdmSpace
from ....estimation.least_squares import factor_of, information_of, solved, whiteners
from .guess import Guess, Moments


@dataclass(frozen=True, eq=False)
class Demand:
    """Real functionals of a space's coordinates, in groups. The variances of each group add up.

    Attributes:
        space: The coordinates.
        rows: One for each functional, scaled so that all groups are to reach the same variance.
        groups: The group of each.
    """

    space: RdmSpace
    rows: csr_array
    groups: Array


@dataclass(frozen=True, eq=False)
class Block:
    """The ``coordinates`` of one charge, and the parts in them of those ``rows`` that have any."""

    coordinates: Array
    parts: csr_array
    groups: Array

    @classmethod
    def all_of(cls, demand: Demand, charges: Array) -> list[Block]:
        """Those that the demand has a part in."""
        blocks, of_coordinates, columns = [], demand.space.charges(charges), demand.rows.tocsc()
        for charge in np.unique(of_coordinates):
            parts = csr_array(columns[:, coordinates := np.flatnonzero(of_coordinates == charge)])
            if len(used := np.flatnonzero(np.diff(parts.indptr))):
                blocks.append(cls(coordinates, parts[used], demand.groups[used]))
        return blocks


class Variances:
    """Those of one design, on a guess, for one shot in all."""

    def __init__(self, demand: Demand, blocks: list[Block], guess: Guess, leaders: Array, shares: Array):
        self._space, self._blocks, self._shares = demand.space, blocks, shares
        self._num_groups = int(demand.groups.max()) + 1
        self.moments, self._turns = Moments(guess, demand.space, leaders), demand.space.turns(leaders)
        self._whiteners = np.sqrt(shares)[:, None, None] * whiteners(self.moments.covariances)

    def _whitened(self, block: Block) -> Array:
        return np.asarray(self._space.readings(self._turns, block.coordinates) @ self._whiteners.mT)

    @cached_property
    def _solutions(self) -> list[tuple[Array, Array | None]]:
        """For each block, M⁻¹ h in columns, and the whitened readings if there is only one block."""
        result = []
        for block in self._blocks:
            factor = factor_of(information_of(whitened := self._whitened(block)))
            result.append((solved(factor, block.parts.T), whitened if len(self._blocks) == 1 else None))
        return result

    @cached_property
    def of_groups(self) -> Array:
        total = np.zeros(self._num_groups)
        for block, (duals, _) in zip(self._blocks, self._solutions, strict=True):
            entries = block.parts.tocoo()
            parts = entries.data * duals[entries.col, entries.row]
            total += np.bincount(block.groups[entries.row], parts, self._num_groups)
        return total

    def with_covariances(self, covariances: Array) -> Array:
        """`of_groups` for the same weights, if the readings have these covariances."""
        whitened = self._whiteners @ covariances @ self._whiteners.mT / self._shares[:, None, None]
        total = np.zeros(self._num_groups)
        for block, (duals, kept) in zip(self._blocks, self._solutions, strict=True):
            # A prediction needs only a few digits.
            pulls, parts = duals.T.astype(np.float32), np.zeros(len(block.groups))
            for readings, own in zip(self._whitened(block) if kept is None else kept, whitened, strict=True):
                weights = pulls @ readings.astype(np.float32)
                parts += np.einsum("fr,fr->f", weights @ own.astype(np.float32), weights)
            total += np.bincount(block.groups, parts, len(total))
        return total

    def slopes(self, emphasis: Array) -> tuple[Array, Array]:
        """Those of Σ emphasis × variance: as `minors.turning_slopes`, and in the logarithms of the shares."""
        space, turns = self._space, self._turns
        squares, by_turns = np.zeros(turns.shape), np.zeros_like(turns)
        for block, (duals, kept) in zip(self._blocks, self._solutions, strict=True):
            whitened = self._whitened(block) if kept is None else kept
            duals = duals * np.sqrt(emphasis[block.groups])
            is_few = 2 * duals.shape[1] < duals.shape[0]
            pulled = duals @ (duals.T @ whitened) if is_few else duals @ duals.T @ whitened
            squares += whitened.mT @ pulled
            self._add_by_turns(by_turns, block.coordinates, -2 * pulled @ self._whiteners)
        by_covariances = self._whiteners.mT @ squares @ self._whiteners / self._shares[:, None, None]
        result = self.moments.turning_slopes(by_covariances)
        for count, run in enumerate(space.runs, start=1):
            result += turning_slopes(space.num_modes, count, turns[:, run, run].mT @ by_turns[:, run, run])
        return result, -np.trace(squares, axis1=1, axis2=2)

    def _add_by_turns(self, by_turns: Array, coordinates: Array, by_readings: Array) -> None:
        """Add the slopes in the minors that follow from those in `RdmSpace.readings`."""
        space = self._space
        for places, shown in space.by_kind(coordinates):
            chosen, size = coordinates[places], len(shown)
            rows, columns = (np.searchsorted(shown, each[chosen]) for each in (space.rows, space.columns))
            conjugates = self._turns[:, shown[:, None], shown].conj().transpose(1, 0, 2).reshape(size, -1)
            slopes = by_readings[:, places[:, None], shown].transpose(1, 0, 2).reshape(len(chosen), -1)
            factors, each = space.factors[chosen], np.arange(len(chosen))
            total = sum(
                csr_array((scale, (one, each)), shape=(size, len(chosen))) @ (slopes * conjugates[other])
                for scale, one, other in ((factors.conj(), rows, columns), (factors, columns, rows))
            )
            by_turns[:, shown[:, None], shown] += np.reshape(total, (size, -1, size)).transpose(1, 0, 2)
