"""A guess at a state with particle numbers, and the covariances that it gives the readings of rotations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from ...._base.arrays import Array
from ....algebra.minors import minors, places_in, strings_of, turning_slopes
from ....algebra.rdm_space import RdmSpace
from ....algebra.system import System
from ..rotations.ci_state import CIState

# Rotations are worked on in runs with about this many minors of each species, which bounds the memory.
_MOST_MINORS = 2**20


@dataclass(frozen=True)
class Sector:
    """The determinants with given particle numbers, as a table of alpha strings by beta strings.

    A single species counts as alpha, beside a beta of no orbitals.
    """

    sizes: tuple[int, int]
    counts: tuple[int, int]

    @classmethod
    def of(cls, system: System) -> Sector:
        n, counts = system.num_modes, system.num_particles
        assert counts is not None
        if len(counts) == 1:
            return cls((n, 0), (counts[0], 0))
        return cls((n // 2, n // 2), (counts[0], counts[1]))

    @property
    def strings(self) -> list[Array]:
        return [strings_of(size, count) for size, count in zip(self.sizes, self.counts, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.strings))

    @property
    def modes(self) -> list[slice]:
        """Those of each species."""
        return [slice(0, self.sizes[0]), slice(self.sizes[0], sum(self.sizes))]

    def halves(self, masks: Array) -> list[Array]:
        """The alpha and the beta part of masks of all modes."""
        return [masks & (1 << self.sizes[0]) - 1, masks >> self.sizes[0]]

    def parities(self, halves: Sequence[Array]) -> list[Array]:
        """For each species, the sign of each string under each of its masks."""
        return [
            1.0 - 2 * (np.bitwise_count(strings[:, None] & masks) & 1)
            for strings, masks in zip(self.strings, halves, strict=True)
        ]

    def table(self, determinants: Array, values: Array) -> Array:
        """The sum of the values of each determinant. Those with other particle numbers are left out."""
        alpha, beta = map(places_in, self.strings, self.halves(determinants))
        table, inside = np.zeros(self.shape, dtype=values.dtype), (alpha >= 0) & (beta >= 0)
        np.add.at(table, (alpha[inside], beta[inside]), values[inside])
        return table

    def minors(self, rotations: Array) -> list[Array]:
        """What each rotation does to the strings of each species."""
        return [
            minors(rotations[:, modes, modes], count)
            for modes, count in zip(self.modes, self.counts, strict=True)
        ]


def turned(amplitudes: Array, alpha: Array, beta: Array) -> Array:
    """A table of amplitudes in each of the rotated orbitals that have these `Sector.minors`."""
    rows, columns = np.flatnonzero(amplitudes.any(axis=1)), np.flatnonzero(amplitudes.any(axis=0))
    return np.asarray(alpha[:, rows].conj().mT @ amplitudes[np.ix_(rows, columns)] @ beta[:, columns].conj())


@dataclass(frozen=True, eq=False)
class Guess:
    """A pure state, mixed with single determinants.

    Attributes:
        sector: Its particle numbers.
        amplitudes: Those of the pure part, whose weight is their squared norm.
        odds: The weight of each determinant in the rest.
        ridge: A variance that is added to every reading, for shots with other particle numbers.
    """

    sector: Sector
    amplitudes: Array
    odds: Array
    ridge: float = 0.0

    @classmethod
    def of(cls, sector: Sector, state: CIState) -> Guess | None:
        """None if the state has nothing in the sector."""
        amplitudes = sector.table(state.determinants, state.amplitudes.astype(complex))
        if not amplitudes.any():
            return None
        guess = cls(sector, amplitudes / np.linalg.norm(amplitudes), np.zeros(sector.shape))
        return guess if state.is_coherent else guess.dephased()

    def dephased(self, part: float = 1.0) -> Guess:
        """With this part of the pure state replaced by the mixture of its determinants."""
        odds = self.odds + part * abs(self.amplitudes) ** 2
        return replace(self, amplitudes=np.sqrt(1 - part) * self.amplitudes, odds=odds)

    def blurred(self, part: float, ridge: float) -> Guess:
        """With this part replaced by a random determinant, and with a ridge."""
        odds = (1 - part) * self.odds + part / self.odds.size
        return Guess(self.sector, np.sqrt(1 - part) * self.amplitudes, odds, ridge)

    @property
    def is_real(self) -> bool:
        return not self.amplitudes.imag.any()

    def natural_orbitals(self) -> Array:
        """As the columns of a rotation, with those of each species by falling occupation."""
        sector, result = self.sector, np.zeros((sum(self.sector.sizes),) * 2, dtype=complex)
        tables = (self.amplitudes, self.odds), (self.amplitudes.T, self.odds.T)
        for modes, size, count, (pure, odds) in zip(
            sector.modes, sector.sizes, sector.counts, tables, strict=True
        ):
            if size:
                density = pure.conj() @ pure.T + np.diag(odds.sum(axis=1))
                one_body = turning_slopes(size, count, density[None])[0].T
                result[modes, modes] = np.linalg.eigh(-(one_body.real if self.is_real else one_body))[1]
        return result


@dataclass(frozen=True, eq=False)
class _Parities:
    """The parities of every string under every mask that a reading, or a product of two, has."""

    signs: list[Array]
    of_readings: Array
    of_pairs: Array
    to_cells: csr_array


@lru_cache(maxsize=2)
def _parities(sector: Sector, space: RdmSpace) -> _Parities:
    count, strings = space.num_readings, space.strings
    masks = np.concatenate([strings, (strings[:, None] ^ strings).ravel()])
    (alpha, rows), (beta, columns) = (np.unique(half, return_inverse=True) for half in sector.halves(masks))
    cells = rows * len(beta) + columns
    to_cells = csr_array(
        (np.ones(len(cells)), (cells, np.arange(len(cells)))), shape=(len(alpha) * len(beta), len(cells))
    )
    return _Parities(
        sector.parities([alpha, beta]), cells[:count], cells[count:].reshape(count, count), to_cells
    )


class Moments:
    """The means and the covariances of a space's readings, on a guess, after each of some rotations."""

    def __init__(self, guess: Guess, space: RdmSpace, rotations: Array):
        step = max(_MOST_MINORS // max(guess.sector.shape) ** 2, 1)
        self._runs = runs = [slice(start, start + step) for start in range(0, len(rotations), step)]
        # Only the last run's minors are kept.
        self._of_run = lru_cache(1)(lambda index: _RunMoments(guess, space, rotations[runs[index]]))
        parts = [(run.means, run.covariances) for run in map(self._of_run, range(len(self._runs)))]
        self.means, self.covariances = (np.concatenate(part) for part in zip(*parts, strict=True))

    def turning_slopes(self, slopes: Array) -> Array:
        """As `minors.turning_slopes`, for a function with these symmetric slopes in the covariances."""
        return np.concatenate(
            [self._of_run(i).turning_slopes(slopes[run]) for i, run in enumerate(self._runs)]
        )


class _RunMoments:
    """Those of as many rotations as are worked on at once."""

    def __init__(self, guess: Guess, space: RdmSpace, rotations: Array):
        self._guess, self._parities = guess, _parities(guess.sector, space)
        self._minors = guess.sector.minors(rotations)
        self._amplitudes = turned(guess.amplitudes, *self._minors) if guess.amplitudes.any() else None
        odds = self._transitions[0].mT @ guess.odds @ self._transitions[1]
        odds += 0 if self._amplitudes is None else abs(self._amplitudes) ** 2
        alpha, beta = self._parities.signs
        means = (alpha.T @ odds @ beta).reshape(len(rotations), -1)
        self.means: Array = means[:, self._parities.of_readings]
        self.covariances: Array = (
            means[:, self._parities.of_pairs] - self.means[:, None] * self.means[..., None]
        )
        self.covariances += guess.ridge * np.eye(space.num_readings)

    @cached_property
    def _transitions(self) -> list[Array]:
        return [each.real**2 + each.imag**2 for each in self._minors]

    def turning_slopes(self, slopes: Array) -> Array:
        sector, odds, (alpha, beta) = self._guess.sector, self._guess.odds, self._parities.signs
        by_means = np.hstack([-2 * (self.means[:, None] @ slopes)[:, 0], slopes.reshape(len(slopes), -1)])
        cells = (self._parities.to_cells @ by_means.T).T.reshape(-1, alpha.shape[1], beta.shape[1])
        by_odds = alpha @ np.ascontiguousarray(cells) @ beta.T
        by_transitions = (odds @ self._transitions[1] @ by_odds.mT, odds.T @ self._transitions[0] @ by_odds)
        products = [
            2 * each.mT @ (slope * each.conj())
            for each, slope in zip(self._minors, by_transitions, strict=True)
        ]
        if (pure := self._amplitudes) is not None:
            products[0] += 2 * pure.conj() @ (by_odds * pure).mT
            products[1] += 2 * pure.conj().mT @ (by_odds * pure)
        result = np.zeros((len(slopes), sum(sector.sizes), sum(sector.sizes)), dtype=complex)
        for modes, size, count, product in zip(
            sector.modes, sector.sizes, sector.counts, products, strict=True
        ):
            if count:
                result[:, modes, modes] = turning_slopes(size, count, product)
        return result
