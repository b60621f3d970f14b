"""Rotations with exact weights, and how they are found for a state."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ...._base.arrays import Array
from ...._base.progress import stage
from ....data.settings import Matchings
from ....data.split import Split
from ....statistics.allowances import PLANNED_SHARE, UNSEEN_EVENTS
from ...allocation import allocate, allocate_above
from ...preparation import FLIP_VARIANCE, GATE_FLIPS, GATE_SCRAMBLES, SCRAMBLED_MODES, PreparationModel
from .ci_state import CIState
from .covariance import Covariance
from .frames import Frames
from .noise import flip_covariances, scramble_covariances
from .prior import MOST_DETERMINANTS, StatePrior
from .problem import RotationProblem
from .rotation_search import RotationSearch
from .starts import factor_rotations, num_spanning, spanning_rotations
from .weights import exact_weights, rough_weights

# The constants of this file trade shots against classical time. The paper's molecules chose them.


# To rule out rare outcomes, a setting gets at least this many shots times its weights' norm over the
# precision. Those are its *floor*. No variance, however low, takes the shots below it.
_FLOOR = np.sqrt(4 * UNSEEN_EVENTS / PLANNED_SHARE)
# A design is good enough with this many times its floors. With much less, its error bars would consist
# mostly of the allowance for rare outcomes, and be too wide.
_ENOUGH = 1.2
# With fewer than this many times its floors, a design's shots are set by the floors and not by its variances.
_AT_FLOORS = 1.06
# The *ridge* is a variance added to every reading, which favours small weights and so low floors. The floors
# act like a ridge of (this · precision / Σ σ)², where σ is each fragment's standard deviation.
_FLOOR_RIDGE = 4
# The ridge is at least this, so that the covariances of an eigenstate can still be inverted.
_LEAST_RIDGE = 2e-5
# It is at most this, which is also its value before any variance is known.
_MOST_RIDGE = 1e-2
# A design that is at its floors has its ridge raised by this factor at a time, to lower them.
_RIDGE_STEP = 3
# A space is small up to this many coordinates. There, solving for the weights takes little time.
_MOST_SMALL = 700
# The best weights depend on the shares of the shots, and those on the weights. In a small space, the two are
# found in turn this many times.
_ALTERNATIONS = 3
# Every setting is planned with this part of an even share, which keeps the equations well conditioned.
_LEAST_SHARE = 0.02

# A search for rotations takes at most this many sweeps in a small space, where they are cheap.
_SMALL_SWEEPS = 30
# In a large space it takes at most this many.
_SWEEPS = 16
# Past this many coordinates, which is 22 modes of a molecule, a forecast only begins the search,
_MOST_FORESEEN = 3000
# with this many sweeps. The whole search then saves about as many shots as exact weights add.
_FORESEEN_SWEEPS = 4
# It takes the state to have this many determinants.
_FORESEEN_DETERMINANTS = 200
# The last state's rotations are nearly right already, so a search from them takes only this many.
_WARM_SWEEPS = 3
# They are searched further only if they now cost this many times what they did.
_DRIFT = 1.3
# A search's progress is judged over this many sweeps, as a single one may gain nothing.
_PATIENCE = 5
# It has stalled when those have changed the shots by less than this part.
_LEAST_GAIN = 0.03
# A search's weights add up to the observable only roughly. Once their shots are good enough, it takes this
# many more sweeps to close that gap.
_CLOSING_SWEEPS = 2
# Each of those multiplies the penalty on the gap by this.
_PENALTY_GROWTH = 3
# The search ends if exact weights then take at most this many times the shots of its rough ones.
_CLOSE = 1.15
# Exact weights are slow to find, so it tries them again only once its sweeps have grown by this factor.
_RETRY_GROWTH = 1.5
# Exact weights that take this many times the shots of the rough ones show that the rotations barely span.
_BARELY_SPANNING = 2

# A shot with f expected gate faults counts as having a f / (1 + b f). This is a: a first fault adds a little
# more variance than `GATE_FLIPS` and `GATE_SCRAMBLES` say.
_FIRST_FAULT_FACTOR = 1.2
# This is b: further faults add less, as the shot is already spoilt.
_SATURATION = 1.8


@dataclass(frozen=True, eq=False)
class RotationDesign:
    """Settings whose first is the diagonal one, with weights that add up to the observables exactly.

    Attributes:
        frames: The rotations.
        weights: Shape (observables, settings, readings).
        covariances: Those that the readings are expected to have, with shape (settings, readings, readings).
        precision: The standard error that it was made for, in the units of the observables.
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

    def shots_of(self, observable: int) -> float:
        """The shots that one observable would need alone."""
        return _shots(self.variances[:, [observable]], self.norms[:, [observable]], self.precision)[0]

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
        prior: What the state is taken to be.
        precision: The standard error to reach.
        load_shots: The time to load a circuit, counted in shots.
        errors: For some frames, the chance that a gate of each setting fails.
        preparation: The device's faults, which explain a part of the prior's infidelity.
    """

    problem: RotationProblem
    prior: StatePrior
    precision: float
    load_shots: float
    errors: Callable[[Frames], Array]
    preparation: PreparationModel = field(default_factory=PreparationModel)
    _known: WeakKeyDictionary[Frames, Array] = field(default_factory=WeakKeyDictionary, init=False)

    @cached_property
    def _covariance(self) -> Covariance:
        return self._covariance_of(self.prior.state)

    def _covariance_of(self, state: CIState) -> Covariance:
        state = state.largest(_FORESEEN_DETERMINANTS) if self.is_sketchy else state
        return Covariance.of(state, self.problem.action, self.problem.space.size, MOST_DETERMINANTS)

    @cached_property
    def _extras(self) -> Array:
        """The orbitals of the other observables of one body, such as dipoles. None measure them better."""
        space, others = self.problem.space, np.delete(self.problem.observables, self.problem.main, axis=0)
        return factor_rotations(space, others[~others[:, len(space.hermitian) :].any(axis=1)])[1:]

    def _noise(self, frames: Frames) -> Array:
        """The variance that the prior's infidelity and failed gates add to each reading of each setting."""
        odds = (self.prior.infidelity + self.errors(frames)) * FLIP_VARIANCE / self.problem.space.modes.size
        return np.asarray(np.minimum(odds, 1))

    def _ridge(self, variances: Array) -> float:
        deviation = np.sqrt(variances).sum(axis=0).max() + np.finfo(float).eps * self.precision
        return float(np.clip((_FLOOR_RIDGE * self.precision / deviation) ** 2, _LEAST_RIDGE, _MOST_RIDGE))

    def covariances(self, frames: Frames) -> Array:
        """Those of each setting's readings."""
        return self._noiseless(frames) + self._of_noise(self._covariance, frames)

    def _noiseless(self, frames: Frames) -> Array:
        if frames not in self._known:
            self._known[frames] = _among(self._covariance, frames)
        return self._known[frames]

    def _of_noise(self, covariance: Covariance, frames: Frames) -> Array:
        """What noise adds to the covariances of a state's readings."""
        preparation, space = self.preparation, frames.space
        if not preparation.faults:
            return _isotropic(self._noise(frames), frames)
        # Shots may have shown fewer faults than were expected. Any further infidelity is in the prior.
        seen = min(self.prior.infidelity / preparation.faults, 1)
        failed = seen * (preparation.faults - preparation.misread) + self.errors(frames)
        failed = failed * _FIRST_FAULT_FACTOR / (1 + _SATURATION * failed)
        flips = seen * preparation.misread + GATE_FLIPS * failed
        scrambled = np.minimum(GATE_SCRAMBLES * failed * SCRAMBLED_MODES / space.modes.size, 1)
        unknown = min(
            max(self.prior.infidelity - preparation.faults, 0) * FLIP_VARIANCE / space.modes.size, 1
        )
        means = frames.overlaps(covariance.means[None])[0]
        return np.asarray(
            unknown * np.eye(space.num_readings)
            + flips[:, None, None] * flip_covariances(space, means)
            + scrambled[:, None, None] * scramble_covariances(space, means)
        )

    def _to_fit(self, frames: Frames) -> Array:
        """The covariances to fit the weights to. Shots that will be dropped are not to shape them."""
        if self.preparation.residuals.counted < 1:
            return self._noiseless(frames) + _isotropic(self._noise(frames), frames)
        return self.covariances(frames)

    def noise_part(self, design: RotationDesign) -> float:
        """The part of a design's shots that would not be needed without noise."""
        noiseless = _variances(self._covariance, design.frames, design.weights)
        clean, noisy = (allocate(variances, 1.0).sum() for variances in (noiseless, design.variances))
        return float(1 - clean / noisy) if noisy > clean else 0.0

    @stage("solving for weights")
    def weighted(
        self, frames: Frames, covariances: Array, start: tuple[Array, Array] | None = None
    ) -> RotationDesign | None:
        """The best weights for these settings, found in turn with the shares of the shots.

        ``start`` has the variances and the norms of fragments that are nearly the best.
        """
        one, is_small = np.eye(covariances.shape[1]), self.problem.space.size <= _MOST_SMALL
        ridge, loads, design = _MOST_RIDGE, np.ones((len(frames), 1)), None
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
        if self.is_sketchy:
            return self._sketch()
        design = self._best(last)
        if design is not None and self.preparation.residuals.counted < 1 and self.preparation.faults:
            design = replace(design, covariances=self.covariances(design.frames))
        if design is None or not (dephasing := self.prior.dephasing):
            return design
        # Weights fitted to the dephased state would leave the coherent one too little variance to measure.
        dephased = _among(self._mixture, design.frames) + self._of_noise(self._mixture, design.frames)
        return replace(design, covariances=(1 - dephasing) * design.covariances + dephasing * dephased)

    @cached_property
    def _mixture(self) -> Covariance:
        return self._covariance_of(replace(self.prior.state, is_coherent=False))

    @property
    def is_sketchy(self) -> bool:
        """Whether its design is good only for a forecast."""
        is_alone = np.count_nonzero(self.problem.observables.any(axis=1)) == 1
        is_large = self.problem.space.size > _MOST_FORESEEN and not self.problem.is_sparse
        return self.preparation.is_forecast and is_alone and is_large

    def _sketch(self) -> RotationDesign:
        """For a forecast: the start of a search, whose weights miss a little and can never be run.

        Its covariances are right only for those weights.
        """
        space, main = self.problem.space, self.problem.observables[self.problem.main]
        frames = Frames(space, spanning_rotations(space, factor_rotations(space, main[None])))
        search = RotationSearch(frames, rough_weights(frames, main), main, self._covariance)
        noise = self._noise(frames)
        for _ in range(_FORESEEN_SWEEPS):
            search.sweep(noise + self._ridge((search.variances + noise * search.norms)[:, None]), 1)
        frames, weights = Frames(space, search.rotations()), search.weights[None]
        variances = search.variances
        if dephasing := self.prior.dephasing:
            variances += dephasing * (_variances(self._mixture, frames, weights)[:, 0] - variances)
        covariances = _isotropic(variances / search.norms, frames) + self._of_noise(self._covariance, frames)
        is_main = np.any(self.problem.observables[:, None, None], axis=3)
        return RotationDesign(frames, is_main * weights, covariances, self.precision)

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

    @stage("searching for rotations")
    def _searched(self, frames: Frames, best: RotationDesign | None, sweeps: int) -> RotationDesign | None:
        """The best of ``best`` and the designs that a search finds."""
        main = self.problem.observables[self.problem.main]
        weights = (
            rough_weights(frames, main) if best is None else best.weights[self.problem.main, : len(frames)]
        )
        search, noise = RotationSearch(frames, weights, main, self._covariance), self._noise(frames)
        is_alone = np.count_nonzero(self.problem.observables.any(axis=1)) == 1
        history: deque[float] = deque(maxlen=_PATIENCE + 1)
        good_sweeps = last_solved = 0

        def moments() -> tuple[Array, Array]:
            return (search.variances + noise * search.norms)[:, None], search.norms[:, None]

        for sweep in range(1, sweeps + 1):
            search.sweep(
                noise + self._ridge(moments()[0]), _PENALTY_GROWTH ** min(good_sweeps, _CLOSING_SWEEPS)
            )
            variances, norms = moments()
            shots, floor = _shots(search.shortfall * variances, norms, self.precision)
            history.append(shots)
            good_sweeps = good_sweeps + 1 if shots < _ENOUGH * floor else 0
            is_last = sweep == sweeps or (
                sweep > _PATIENCE and max(history) < (1 + _LEAST_GAIN) * min(history)
            )
            is_ready = good_sweeps > _CLOSING_SWEEPS if is_alone else sweep > 1
            if not is_last and not (is_ready and sweep > _RETRY_GROWTH * last_solved):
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
            best, last_solved = (
                min(filter(None, (best, design)), key=lambda candidate: candidate.shots, default=None),
                sweep,
            )
            if is_last or is_done:
                break
        if best is None or best.shots_of(self.problem.main) > _BARELY_SPANNING * shots:
            # The search can end at rotations with the molecule's symmetry. What its weights miss is then
            # nearly outside their span, and is read far more cheaply in those that it started from.
            rotations = search.rotations(), frames.rotations[1:], self._extras
            both = Frames(frames.space, np.concatenate(rotations))
            designs = best, self.weighted(both, self._to_fit(both))
            best = min(filter(None, designs), key=self.time, default=None)
        return best


def _among(covariance: Covariance, frames: Frames) -> Array:
    return np.array([covariance.among(frames.rough.readings(setting)) for setting in range(len(frames))])


def _isotropic(variances: Array, frames: Frames) -> Array:
    return np.asarray(variances[:, None, None] * np.eye(frames.space.num_readings))


def _variances(covariance: Covariance, frames: Frames, weights: Array) -> Array:
    """Those of the fragments, with shape (settings, observables)."""
    return np.column_stack([covariance.variances(frames.fragments(own)) for own in weights])


def _shots(variances: Array, jumps: Array, precision: float) -> tuple[float, float]:
    """All the shots that fragments need, and the sum of their floors."""
    floors = _FLOOR * np.sqrt(jumps.max(axis=1)) / precision
    return float(allocate_above(variances, np.array(precision**2), floors).sum()), float(floors.sum())
