"""Rotations with exact weights, and how they are found for a state."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...._base.arrays import Array
from ....data.settings import Matchings
from ....data.split import Split
from ....statistics.allowances import PLANNED_SHARE, UNSEEN_EVENTS
from ...allocation import allocate, allocate_above
from ...preparation import GATE_FLIPS, GATE_SCRAMBLES, PreparationModel
from .ci_state import CIState
from .covariance import Covariance
from .frames import Frames
from .noise import flip_covariances, scramble_covariances
from .prior import MOST_DETERMINANTS, StatePrior
from .problem import RotationProblem
from .rotation_search import RotationSearch
from .starts import factor_rotations, num_spanning, spanning_rotations
from .weights import exact_weights, rough_weights

# The constants of this file trade shots against classical time. benchmarks.shots chose them.

# To rule out rare outcomes, a setting gets at least this many shots times its weights' norm over the
# precision. Those are its *floor*. No variance, however low, takes the shots below it.
_FLOOR = np.sqrt(4 * UNSEEN_EVENTS / PLANNED_SHARE)
# A design is good enough with this many times its floors. With much less, its error bars would consist
# mostly of the allowance for rare outcomes, and be too wide.
_ENOUGH = 1.2
# Below this many, the ridge is raised, by the second figure at a time.
_AT_FLOORS = 1.06
_RIDGE_STEP = 3
# The floors act like a ridge of (this · precision / Σ σ)² on every reading, which is held between two bounds.
_FLOOR_RIDGE = 4
_RIDGES = (2e-5, 1e-2)
# The most sweeps of a search: from the factors, in a small space and a large one, and from the last state's
# rotations.
_SMALL_SWEEPS, _SWEEPS, _WARM_SWEEPS = 30, 16, 3
# A space is small up to this many coordinates. There, weights and shares are chosen in turn this many times.
_MOST_SMALL, _ALTERNATIONS = 700, 3
# A search has stalled when this many sweeps together have changed the shots by less than this part.
_PATIENCE, _LEAST_GAIN = 5, 0.03
# Once a search's own weights are good enough, it takes this many sweeps to bring their sum nearer to the
# observable, each with this many times the penalty.
_CLOSING_SWEEPS, _PENALTY_GROWTH = 2, 3
# It ends if exact weights then take at most this many times its own shots. If not, it tries them again once
# its sweeps have grown by the second factor.
_CLOSE, _RETRY_GROWTH = 1.15, 1.5
# The last state's rotations are searched further only if they now cost this many times what they did.
_DRIFT = 1.3
# Every setting is planned with this part of an even share, which keeps the equations well conditioned.
_LEAST_SHARE = 0.02
# A shot's first failed gate does this many times the usual harm, and further ones less by the second figure.
_FIRST_FAULT_FACTOR, _SATURATION = 1.2, 1.8


@dataclass(frozen=True, eq=False)
class RotationDesign:
    """Settings whose first is the diagonal one, with weights that add up to the observables exactly.

    Attributes:
        frames: The rotations.
        weights: Shape (observables, settings, readings).
        covariances: Those that each setting's readings are expected to have.
        precision: The precision that it was made for.
    """

    frames: Frames
    weights: Array
    covariances: Array
    precision: float

    @cached_property
    def variances(self) -> Array:
        """Each fragment's variance, with shape (settings, observables)."""
        weights = self.weights.transpose(1, 2, 0)
        return np.asarray(np.maximum(np.sum(weights * (self.covariances @ weights), axis=1), 0))

    @cached_property
    def norms(self) -> Array:
        """Each fragment's variance on a random state."""
        return np.asarray(np.sum(self.weights**2, axis=2).T)

    @cached_property
    def _shots_and_floors(self) -> tuple[float, float]:
        return _shots(self.variances, self.split().jumps, self.precision)

    @property
    def shots(self) -> float:
        return self._shots_and_floors[0]

    @property
    def excess(self) -> float:
        """The shots over the sum of their floors."""
        return self.shots / self._shots_and_floors[1]

    def split(self) -> Split:
        """The observables as fragments of its settings."""
        space, count = self.frames.space, len(self.frames)
        masks, parities = space.parities
        weights = (parities @ self.weights.reshape(-1, space.num_readings).T).reshape(len(masks), -1, count)
        return Split(
            [Matchings.diagonal(space.modes.size), self.frames.settings()],
            len(masks) * np.arange(count + 1),
            np.tile(masks, (count, 1)),
            np.ascontiguousarray(weights.transpose(2, 0, 1)).reshape(count * len(masks), -1),
            self.variances,
        )


@dataclass(frozen=True, eq=False)
class Designer:
    """Makes designs for one state.

    Attributes:
        problem: The observables.
        belief: The state.
        precision: The standard error to reach.
        load_shots: The time to load a circuit, counted in shots.
        errors: For some frames, the chance that a gate of each setting fails.
        preparation: The device's faults, which explain a part of the belief's doubt.
    """

    problem: RotationProblem
    prior: StatePrior
    precision: float
    load_shots: float
    errors: Callable[[Frames], Array]
    preparation: PreparationModel = field(default_factory=PreparationModel)

    @cached_property
    def _covariance(self) -> Covariance:
        return self._covariance_of(self.prior.state)

    def _covariance_of(self, state: CIState) -> Covariance:
        return Covariance.of(state, self.problem.action, self.problem.space.size, MOST_DETERMINANTS)

    @cached_property
    def _extras(self) -> Array:
        """The orbitals of the other observables of one body, such as dipoles. None measure them better."""
        space, others = self.problem.space, np.delete(self.problem.observables, self.problem.main, axis=0)
        return factor_rotations(space, others[~others[:, len(space.hermitian) :].any(axis=1)])[1:]

    def _noise(self, frames: Frames) -> Array:
        """The variance that doubt and failed gates add to each reading of each setting."""
        # One flipped bit changes the sign of two parities in n, and so adds 8 / n times a fragment's norm.
        odds = (self.prior.infidelity + self.errors(frames)) * 8 / self.problem.space.modes.size
        return np.asarray(np.minimum(odds, 1))

    def _ridge(self, variances: Array) -> float:
        deviation = np.sqrt(variances).sum(axis=0).max() + np.finfo(float).eps * self.precision
        return float(np.clip((_FLOOR_RIDGE * self.precision / deviation) ** 2, *_RIDGES))

    def covariances(self, frames: Frames) -> Array:
        """Those of each setting's readings."""
        return self._with_noise(self._covariance, frames)

    def _with_noise(self, covariance: Covariance, frames: Frames) -> Array:
        preparation, space = self.preparation, frames.space
        if not preparation.faults:
            return _among(covariance, frames, self._noise(frames))
        # Shots may have shown fewer faults than were expected. Any further doubt is about the state itself.
        seen = min(self.prior.infidelity / preparation.faults, 1)
        failed = seen * (preparation.faults - preparation.misread) + self.errors(frames)
        failed = failed * _FIRST_FAULT_FACTOR / (1 + _SATURATION * failed)
        flips = seen * preparation.misread + GATE_FLIPS * failed
        scrambled = np.minimum(GATE_SCRAMBLES * failed * 8 / space.modes.size, 1)
        unknown = min(max(self.prior.infidelity - preparation.faults, 0) * 8 / space.modes.size, 1)
        means = frames.overlaps(covariance.means[None])[0]
        return np.asarray(
            _among(covariance, frames, np.full(len(frames), unknown))
            + flips[:, None, None] * flip_covariances(space, means)
            + scrambled[:, None, None] * scramble_covariances(space, means)
        )

    def _to_fit(self, frames: Frames) -> Array:
        """The covariances to fit the weights to. Shots that will be dropped are not to shape them."""
        if self.preparation.residuals.counted < 1:
            return _among(self._covariance, frames, self._noise(frames))
        return self.covariances(frames)

    def noise_part(self, design: RotationDesign) -> float:
        """The part of a design's shots that the guess itself would not need."""
        covariances = _among(self._covariance, design.frames, np.zeros(len(design.frames)))
        clean, noisy = (
            allocate(candidate.variances, 1.0).sum()
            for candidate in (replace(design, covariances=covariances), design)
        )
        return float(1 - clean / noisy) if noisy > clean else 0.0

    def weighted(
        self, frames: Frames, covariances: Array, start: tuple[Array, Array] | None = None
    ) -> RotationDesign | None:
        """The best weights for these settings, found in turn with the shares of the shots.

        ``start`` has the variances and the norms of fragments that are nearly the best.
        """
        one, is_small = np.eye(covariances.shape[1]), self.problem.space.size <= _MOST_SMALL
        ridge, loads, design = _RIDGES[1], np.ones((len(frames), 1)), None
        if start is not None:
            ridge = self._ridge(start[0])
            loads = start[0] + ridge * start[1]
        elif len(self._extras):
            # A share that is too large dies away much faster than one that is too small grows.
            loads[-len(self._extras) :] = len(frames) ** 2
        for _ in range((_ALTERNATIONS if is_small else 1) * (2 if start is None else 1)):
            shares = allocate(loads, 1.0) + np.finfo(float).tiny
            shares = shares / shares.sum() + _LEAST_SHARE / len(shares)
            weights = exact_weights(frames, covariances + ridge * one, shares, self.problem.observables)
            if weights is None:
                break
            design = RotationDesign(frames, weights, covariances, self.precision)
            ridge = self._ridge(design.variances)
            loads = design.variances + ridge * design.norms
        # Once the floors alone set the shots, a larger ridge lowers them, for variance that is to spare.
        while is_small and design is not None and design.excess < _AT_FLOORS and ridge < 1:
            ridge *= _RIDGE_STEP
            weights = exact_weights(frames, covariances + ridge * one, shares, self.problem.observables)
            if weights is None or (trial := replace(design, weights=weights)).excess > _ENOUGH:
                break
            design = trial
        return design

    def best(self, last: RotationDesign | None) -> RotationDesign | None:
        """The design that takes the least time, of those found. ``last`` was made for another state."""
        design, dephasing = self._best(last), self.prior.dephasing
        if design is not None and self.preparation.residuals.counted < 1 and self.preparation.faults:
            design = replace(design, covariances=self.covariances(design.frames))
        if design is None or not dephasing:
            return design
        # Weights fitted to the blur would leave the guess itself too little variance to be measured.
        mixture = self._covariance_of(replace(self.prior.state, is_coherent=False))
        dephased = self._with_noise(mixture, design.frames)
        return replace(design, covariances=(1 - dephasing) * design.covariances + dephasing * dephased)

    def _best(self, last: RotationDesign | None) -> RotationDesign | None:
        space, observables = self.problem.space, self.problem.observables
        if last is not None:
            design = self.weighted(last.frames, self._to_fit(last.frames), (last.variances, last.norms))
            before = last.shots * (last.precision / self.precision) ** 2
            if design is not None and (design.shots < _DRIFT * before or design.excess < _ENOUGH):
                return design
            if design is not None and len(last.frames) == num_spanning(space) + len(self._extras):
                return self._searched(
                    Frames(space, last.frames.rotations[: num_spanning(space)]), design, _WARM_SWEEPS
                )
        factors = factor_rotations(space, observables[[self.problem.main]])
        plain = None
        if 2 * len(factors) <= num_spanning(space):
            # Lattice models and one-body operators have so few factors that these alone may be best.
            frames = Frames(space, np.concatenate([factors, self._extras]))
            plain = self.weighted(frames, self._to_fit(frames))
            least = self._covariance.among(observables.T / self.precision).diagonal().max()
            bound = least + self.load_shots * num_spanning(space)
            if plain is not None and (plain.excess < _ENOUGH or self.time(plain) < _DRIFT * bound):
                return plain
        sweeps = _SMALL_SWEEPS if space.size <= _MOST_SMALL else _SWEEPS
        searched = self._searched(Frames(space, spanning_rotations(space, factors)), None, sweeps)
        return min(filter(None, (plain, searched)), key=self.time, default=None)

    def time(self, design: RotationDesign) -> float:
        """The time that a design takes, counted in shots."""
        return design.shots + self.load_shots * len(design.frames)

    def _searched(self, frames: Frames, best: RotationDesign | None, sweeps: int) -> RotationDesign | None:
        """The best of ``best`` and the designs that a search finds."""
        main = self.problem.observables[self.problem.main]
        weights = (
            rough_weights(frames, main) if best is None else best.weights[self.problem.main, : len(frames)]
        )
        search, noise = RotationSearch(frames, weights, main, self._covariance), self._noise(frames)
        is_alone = np.count_nonzero(self.problem.observables.any(axis=1)) == 1
        history: deque[float] = deque(maxlen=_PATIENCE + 1)
        good = judged = 0

        def moments() -> tuple[Array, Array]:
            return (search.variances + noise * search.norms)[:, None], search.norms[:, None]

        for sweep in range(1, sweeps + 1):
            search.sweep(noise + self._ridge(moments()[0]), _PENALTY_GROWTH ** min(good, _CLOSING_SWEEPS))
            variances, norms = moments()
            shots, floor = _shots(search.shortfall * variances, norms, self.precision)
            history.append(shots)
            good = good + 1 if shots < _ENOUGH * floor else 0
            is_last = sweep == sweeps or (
                sweep > _PATIENCE and max(history) < (1 + _LEAST_GAIN) * min(history)
            )
            is_ready = good > _CLOSING_SWEEPS if is_alone else sweep > 1
            if not is_last and not (is_ready and sweep > _RETRY_GROWTH * judged):
                continue
            found = Frames(frames.space, np.concatenate([search.rotations(), self._extras]))
            earlier = None if best is None else (best.variances, best.norms)
            start = (variances, norms) if is_alone else earlier
            if (design := self.weighted(found, self._to_fit(found), start)) is None:
                is_done = False
            elif is_alone:
                is_done = design.excess < _ENOUGH and design.shots < _CLOSE * shots
            else:
                # The search serves only the main observable, and in the end at the others' cost.
                is_stalled = best is not None and design.shots > (1 - _LEAST_GAIN) * best.shots
                is_done = design.excess < _ENOUGH or is_stalled
            best, judged = (
                min(filter(None, (best, design)), key=lambda candidate: candidate.shots, default=None),
                sweep,
            )
            if is_last or is_done:
                break
        return best


def _among(covariance: Covariance, frames: Frames, ridges: Array) -> Array:
    noiseless = np.array([covariance.among(frames.rough.readings(setting)) for setting in range(len(frames))])
    return np.asarray(noiseless + ridges[:, None, None] * np.eye(noiseless.shape[1]))


def _shots(variances: Array, jumps: Array, precision: float) -> tuple[float, float]:
    """All the shots that fragments need, and the sum of their floors."""
    floors = _FLOOR * np.sqrt(jumps.max(axis=1)) / precision
    return float(allocate_above(variances, np.array(precision**2), floors).sum()), float(floors.sum())
