"""Rotations and shares of the shots that make the largest variance of a demand small, on a guess."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil
from typing import Any

import numpy as np
import scipy
from scipy.linalg import expm
from scipy.linalg.lapack import dpotrf

from ...._base.arrays import Array
from ....algebra.rdm_space import RdmSpace
from ....data.orbits import orbit_size, whole_orbits
from ....estimation.least_squares import information_of
from .guess import Guess, Sector
from .variances import Block, Demand, Variances

# The constants of this file trade shots against settings and classical time, and change no error bar.
# benchmarks.rdms and benchmarks.lists chose them.

# Orbits have at least this many times the readings that it takes to determine every block,
_LEAST_SURPLUS = 2.2
# and at most this many, past which further ones save little.
_MOST_SURPLUS = 5
# Both allow for this redundancy of the readings, which is that of 8 modes at order 2.
_USUAL_REDUNDANCY = 1.6
# Up to this many coordinates, some blocks are so small that counting is not enough, and each is checked
_MOST_CHECKED = 5000
# to have this much information on every direction, which rounding does not reach.
_LEAST_INFORMATION = 1e-8
# Orbits are made so large that no block has more coordinates than this,
_BLOCK = 200
# unless fewer orbits than this would be left to search.
_FEWEST_ORBITS = 6
#: A pure guess has its own covariances in every setting, if no block then has more coordinates than this.
MOST_COHERENT = 2000
# The rotations are searched for the pure guess itself if that leaves time for this many steps.
_STEPS_IF_COHERENT = 20
# No search takes more steps than this, after which ten gain about 3%.
_MOST_STEPS = 50
# A search may take this many floating-point operations for each shot: a twentieth of a device's time.
_EFFORT_PER_SHOT = 4e5
# It never takes more than this many, which is about 20 s.
_MOST_EFFORT = 5e11
# The array operations on each reading of each coordinate take as long as this many,
_READING_EFFORT = 2500
# and those of each step as long as this many.
_STEP_EFFORT = 5e7
# Rotations start with the filled and the empty orbitals mixed by this angle.
_ANGLE = 0.4
# The largest of the groups' variances is smoothed to their norm of this order.
_NORM = 12
# Every orbit keeps this part of an even share, which keeps all elements determined.
_LEAST_SHARE = 0.1
# A unit step of the search turns the orbitals this much more than it changes the logarithm of a share.
_TURN_SCALE = 0.3
# Each bit of the charges is the best of this many random ones.
_TRIALS = 12


@dataclass(frozen=True, eq=False)
class Design:
    """Orbits of rotations, for a demand and a guess.

    Attributes:
        demand: What is asked.
        guess: What the weights are fitted to.
        charges: As in `Orbits`.
        leaders: The first rotation of each orbit.
        shares: Each orbit's part of the shots.
    """

    demand: Demand
    guess: Guess
    charges: Array
    leaders: Array
    shares: Array

    @cached_property
    def variances(self) -> Variances:
        blocks = Block.all_of(self.demand, self.charges)
        return Variances(self.demand, blocks, self.guess, self.leaders, self.shares)

    @property
    def num_settings(self) -> int:
        return len(self.leaders) * orbit_size(self.charges)

    @cached_property
    def step_effort(self) -> float:
        """About how many floating-point operations a step of the search takes."""
        space, count, sector = self.demand.space, len(self.leaders), self.guess.sector
        effort = _STEP_EFFORT + count * (60 * max(sector.shape) ** 3 + 10 * space.num_readings**3)
        for block in Block.all_of(self.demand, self.charges):
            rows, size = block.parts.shape
            each = size + 2 * min(size, 2 * rows) + 6 * space.num_readings + _READING_EFFORT
            effort += count * space.num_readings * size * each + size**2 * min(3 * size, size / 3 + 2 * rows)
        return float(effort)


def fewest_settings(space: RdmSpace) -> int:
    """About those of the smallest design."""
    charges = _twirl(space)
    return ceil(_LEAST_SURPLUS * _spanning(space, charges)) * orbit_size(charges)


def best_design(demand: Demand, guess: Guess, shots: float, load_shots: float, is_real: bool) -> Design:
    """For about this many shots. ``is_real`` says that the state is known to be."""
    space, effort = demand.space, min(_EFFORT_PER_SHOT * shots, _MOST_EFFORT)
    # With a rotation's conjugate beside it, no imaginary part can enter a real one.
    is_mirrored, is_pure = is_real or guess.is_real, bool(guess.amplitudes.any())
    plain, settings = _charges(space, 0, is_mirrored), shots / load_shots
    is_small = is_pure and np.bincount(space.charges(plain)).max() <= MOST_COHERENT
    if is_small:
        start = _start(demand, guess, plain, settings)
        if effort > _STEPS_IF_COHERENT * start.step_effort or not _twirl(space)[:-1].any():
            return _searched(start, effort)
    charges = _twirl(space)
    twirled = _searched(_start(demand, guess.dephased(), charges, settings), effort / (1 + is_small))
    if not is_small:
        return twirled
    # The imaginary unit has the lowest bit, so conjugates are neighbours.
    leaders = whole_orbits(twirled.leaders, charges)[:: 1 + is_mirrored]
    shares = np.repeat(twirled.shares, len(leaders) // len(twirled.shares))
    return _searched(Design(demand, guess, plain, leaders, shares / shares.sum()), effort / 2)


@lru_cache(maxsize=64)
def _charges(space: RdmSpace, bits: int, is_mirrored: bool) -> Array:
    """Charges with this many bits for the modes, each of which halves the blocks as evenly as was found."""
    n = space.num_modes
    if not bits:
        return np.append(np.zeros(n, dtype=np.int64), int(is_mirrored))
    earlier, rng = _charges(space, bits - 1, is_mirrored), np.random.default_rng(bits)
    trials = [
        np.append(rng.permutation(np.arange(n) % 2), 0) << bits - 1 + is_mirrored for _ in range(_TRIALS)
    ]
    return np.asarray(earlier + trials[np.argmin([_spanning(space, earlier + trial) for trial in trials])])


def _twirl(space: RdmSpace) -> Array:
    """The charges under which a mixture of determinants is searched."""
    bits = 0
    while np.bincount(space.charges(charges := _charges(space, bits, True))).max() > _BLOCK:
        if _LEAST_SURPLUS * _spanning(space, _charges(space, bits + 1, True)) < _FEWEST_ORBITS:
            break
        bits += 1
    return charges


def _spanning(space: RdmSpace, charges: Array) -> float:
    """The orbits that have as many readings of each kind as any block has coordinates of it.

    Readings repeat what fewer modes show. Where that is more than usual, they count for less.
    """
    kinds = space.kinds[space.rows]
    counts = np.bincount(cells := kinds * orbit_size(charges) + space.charges(charges))
    repeats = np.maximum(space.redundancies[space.rows] / _USUAL_REDUNDANCY, 1)
    return float(np.max(repeats * counts[cells] / np.bincount(space.kinds)[kinds]))


@lru_cache(maxsize=64)
def _fewest_orbits(space: RdmSpace, charges: tuple[int, ...]) -> int:
    """Those that determine every block, also the ones that a demand has no part in."""
    count = ceil(_LEAST_SURPLUS * _spanning(space, np.array(charges)))
    size, labels = space.num_modes // space.num_species, space.charges(np.array(charges))
    sector = Sector((size, space.num_modes - size), (size // 2, (space.num_modes - size) // 2))
    for label in np.unique(labels) if space.size <= _MOST_CHECKED else ():
        while True:
            turns = space.turns(random_rotations(sector, count))
            information = information_of(space.readings(turns, np.flatnonzero(labels == label)))
            if not dpotrf(information - _LEAST_INFORMATION * np.eye(len(information)))[1]:
                break
            count += 1 + count // 4
    return count


def _start(demand: Demand, guess: Guess, charges: Array, settings: float) -> Design:
    """Even shares, for about this many settings around the guess's natural orbitals."""
    wanted = min(settings / orbit_size(charges), _MOST_SURPLUS * _spanning(demand.space, charges))
    count = max(ceil(wanted), _fewest_orbits(demand.space, tuple(charges.tolist())))
    leaders = guess.natural_orbitals() @ random_rotations(guess.sector, count)
    return Design(demand, guess, charges, leaders, np.full(count, 1 / count))


def random_rotations(sector: Sector, count: int) -> Array:
    """Random ones among the lowest orbitals and among the others, and by equal angles between the two."""
    n, rng = sum(sector.sizes), np.random.default_rng(0)
    leaders = np.zeros((count, n, n), dtype=complex)
    for modes, size, filled in zip(sector.modes, sector.sizes, sector.counts, strict=True):
        if not size:
            continue
        draws = rng.normal(size=(count, size, size)) + 1j * rng.normal(size=(count, size, size))
        within, mixing = np.zeros_like(draws), np.zeros_like(draws)
        for part in (slice(filled), slice(filled, size)):
            within[:, part, part] = np.linalg.qr(draws[:, part, part])[0]
        left, _, right = np.linalg.svd(draws[:, :filled, filled:], full_matrices=False)
        mixing[:, :filled, filled:] = _ANGLE * left @ right
        leaders[:, modes, modes] = expm(mixing - mixing.conj().mT) @ within
    return leaders


def _searched(start: Design, effort: float) -> Design:
    """By L-BFGS, in the logarithms of the shares and the Cayley transforms of each rotation's change."""
    if (steps := int(min(effort / start.step_effort, _MOST_STEPS))) < 3:
        return start
    demand, count, n = start.demand, len(start.leaders), start.demand.space.num_modes
    blocks, species = Block.all_of(demand, start.charges), np.arange(n) * demand.space.num_species // n
    scales, one = _TURN_SCALE * np.sqrt(count) * (species[:, None] == species), np.eye(n)
    best, least = start, np.inf

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal best, least
        angles = scales * x[count:].reshape(count, n, n)
        inverses = np.linalg.inv(one - (angles - angles.mT + 1j * (angles + angles.mT)) / 4)
        odds = start.shares * np.exp(np.sqrt(count) * (x[:count] - x[:count].max()))
        odds /= odds.sum()
        leaders, shares = (
            start.leaders @ (2 * inverses - one),
            (1 - _LEAST_SHARE) * odds + _LEAST_SHARE / count,
        )
        variances = Variances(demand, blocks, start.guess, leaders, shares)
        ratios = variances.of_groups / (largest := variances.of_groups.max())
        if (value := float(np.log(largest) + np.log(np.sum(ratios**_NORM)) / _NORM)) < least:
            best, least = Design(demand, start.guess, start.charges, leaders, shares), value
        by_turns, by_shares = variances.slopes(ratios ** (_NORM - 1) / (largest * np.sum(ratios**_NORM)))
        by_turns = inverses.conj() @ by_turns @ inverses.mT
        by_angles = scales * (by_turns.real - by_turns.real.mT - by_turns.imag - by_turns.imag.mT) / 2
        by_odds = (1 - _LEAST_SHARE) * odds * by_shares / shares
        return value, np.concatenate([np.sqrt(count) * (by_odds - odds * by_odds.sum()), by_angles.ravel()])

    options: Any = {"maxfun": steps, "maxiter": steps, "maxls": 5, "ftol": 1e-4}
    scipy.optimize.minimize(
        objective, np.zeros(count * (1 + n * n)), jac=True, method="L-BFGS-B", options=options
    )
    return best
