"""Where the search's curvatures come from: a classical simulation of the circuit, or the data alone.

Either way, every slope is measured. Lengths are in the radians of `coordinates`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from .._base.arrays import Array
from .coordinates import Box
from .stencil import REACH, Directions, Stencil
from .subspace import Subspace
from .surrogate import Surrogate, local_minimum

# A shift that shows the curvature well above the noise, and leaves the higher orders small.
_USUAL_SHIFT = 0.35
# A simulation picks the cheapest of these shifts for each direction.
_SHIFTS = np.array([0.1, 0.15, 0.22, 0.3, 0.4, 0.55, 0.75])
# Longer shifts than this are for flat directions only, whose higher orders are small too.
_LONGEST_SHIFT = 0.4
# A direction is flat if it has less than this part of the largest curvature.
_FLAT = 0.02
# Even an eigenstate takes shots: as many as for a variance of this part of the typical curvature squared.
_LEAST_VARIANCE = 0.02
# The step of the differences that are taken in the simulation, where there is no noise.
_SIMULATED_STEP = 1e-4
# A direction is redundant if a radian along it moves the state by less than this.
_REDUNDANT = 1e-4
# Along one rotation the energy is a sinusoid of this angular frequency, in the angle of the state.
_FREQUENCY = 2.0
# A difference is taken to show at least this part of a slope, so that its correction stays moderate.
_LEAST_SEEN = 0.6
# The energy is no pure sinusoid, so this part of that correction counts as an error.
_CORRECTION_ERROR = 0.2
# A measured curvature overrules the simulated one where they are this many standard errors apart.
_OVERRULING_SIGMAS = 2.5
# A negative curvature forbids convergence, so it has to show at this many standard errors.
_SADDLE_SIGMAS = 3.5
# A device's noise shrinks all curvatures by a common factor. This is its prior standard deviation around 1.
_SHRINKAGE_STD = 0.3
# That factor is at least this, which keeps the model from vanishing.
_LEAST_SHRINKAGE = 0.1
# The part of a promised gain that may be wrong, where the higher orders are simulated.
_SIMULATION_ERROR = 0.08
# The same for a paraboloid, which lacks them.
_PARABOLOID_ERROR = 0.25
# A lower minimum is also sought from random starts at these distances, since slopes vanish on a saddle.
_NUDGES = (0.05, 0.15, 0.4, 0.4)
# It is sought this far, which is one period of the energy.
_FURTHEST = np.pi
#: Two minima count as equal if they differ by less than this part of the accuracy.
EQUAL_MINIMA = 0.25
# BFGS learns from this many steps. Older ones were taken too far away.
_MEMORY = 12
# It starts from curvatures of at least this part of their mean, so that no step is huge.
_LEAST_CURVATURE = 0.05
# Powell's damping lets one update shrink a curvature to no less than this part, which keeps it positive.
_POWELL_DAMPING = 0.2
# Excitations hardly interact as long as none has turned the state further than this.
_WEAK_ANGLE = 0.3


class HessianModel(ABC):
    """Chooses the directions around one center, and makes a surrogate of what is measured along them."""

    #: The part of its curvatures that a test of convergence relies on, at best.
    trusted_part: ClassVar[float]

    @abstractmethod
    def directions(self) -> Directions:
        """Those of the stencil."""

    @abstractmethod
    def surrogate(self, stencil: Stencil, energies: Array, stds: Array) -> Surrogate:
        """The model that follows from the energies at that stencil's points, and their standard errors."""


@dataclass(eq=False)
class SimulatedHessian(HessianModel):
    """Takes the curvatures and the higher orders from a simulation, corrected where the data differ.

    Attributes:
        subspace: The simulation.
        scales: The change of each parameter that is one radian.
        center: The point to measure around.
        box: The moves that the bounds allow from there.
        is_free: The parameters that the bounds let move, and along which symmetry allows a slope.
        misfit: After `surrogate`, the part by which the measured curvatures differed from the simulated.
    """

    trusted_part = 1.0

    subspace: Subspace
    scales: Array
    center: Array
    box: Box
    is_free: Array
    misfit: float = 0.0

    @cached_property
    def energy(self) -> float:
        """The simulated energy at the center, without the operator's constant."""
        return float(self.subspace.moments((self.center * self.scales)[None])[0][0])

    def change(self, move: Array) -> tuple[float, Array]:
        """The simulated change of the energy by a move from the center, and the gradient there."""
        [energy], [gradient] = self.subspace.slopes(((self.center + move) * self.scales)[None])
        return energy - self.energy, gradient * self.scales

    def directions(self) -> Directions:
        """The Hessian's eigenvectors. Along a soft one the state stays near an eigenstate, and is cheap."""
        vectors, hessian = self._normal_modes()
        moves = _SHIFTS[:, None, None] * vectors.T
        points = (self.center + np.stack([moves, -moves])).reshape(-1, len(self.center))
        variances = self.subspace.moments(points * self.scales)[1].reshape(2, *moves.shape[:2]).mean(axis=0)
        sizes = np.abs(hessian.diagonal())
        is_flat = sizes < _FLAT * sizes.max(initial=0)
        typical = np.median(sizes[~is_flat]) if len(sizes) else 0.0
        costs = variances + _LEAST_VARIANCE * typical**2 + 1e-300
        is_allowed = (_SHIFTS[:, None] <= _LONGEST_SHIFT) | is_flat
        best = np.where(is_allowed, costs / _SHIFTS[:, None] ** 2, np.inf).argmin(axis=0)
        slopes = self.change(np.zeros(len(self.center)))[1] @ vectors
        return Directions(vectors, _SHIFTS[best], slopes, hessian, costs[best, np.arange(len(best))])

    def _normal_modes(self) -> tuple[Array, Array]:
        """Columns that span the moves which change the state, and the Hessian among them.

        A parameter near a bound is a separate column, so that no other column leads across that bound.
        """
        free = np.eye(len(self.center))[:, self.is_free]
        ahead, behind = np.split(self.subspace.slopes(self._neighbours)[1] * self.scales @ free, 2)
        hessian = (ahead - behind + (ahead - behind).T) / (4 * _SIMULATED_STEP)
        margins, units = self.box.margins[self.is_free], np.eye(len(hessian))
        modes = units[:, margins >= _LONGEST_SHIFT]
        near_bounds = [
            place for place in np.argsort(-margins, kind="stable") if margins[place] < _LONGEST_SHIFT
        ]
        if self.subspace.is_complete:
            speeds, axes = np.linalg.eigh(modes.T @ self._metric @ modes)
            modes = modes @ axes[:, speeds > _REDUNDANT**2]
            near_bounds = _not_redundant(near_bounds, modes, self._metric)
        modes = modes @ np.linalg.eigh(modes.T @ hessian @ modes)[1]
        vectors = free @ np.hstack([modes, units[:, near_bounds]])
        # A fixed vector, and not rounding errors, decides each sign.
        vectors *= np.where(np.cos(np.arange(len(vectors))) @ vectors < 0, -1, 1)
        return vectors, vectors[self.is_free].T @ hessian @ vectors[self.is_free]

    @cached_property
    def _neighbours(self) -> Array:
        """Parameter values just ahead of the center along each free parameter, and then just behind."""
        steps = _SIMULATED_STEP * np.eye(len(self.center))[self.is_free]
        return np.asarray((self.center + np.vstack([steps, -steps])) * self.scales)

    @cached_property
    def _metric(self) -> Array:
        """The Fubini-Study metric among the free parameters: a move's squared angle on the state."""
        ahead, behind = np.split(self.subspace.states(self._neighbours), 2, axis=1)
        state = self.subspace.states((self.center * self.scales)[None])
        tangents = (ahead - behind) / (2 * _SIMULATED_STEP)
        tangents -= state @ (state.conj().T @ tangents)
        return np.asarray((tangents.conj().T @ tangents).real)

    def surrogate(self, stencil: Stencil, energies: Array, stds: Array) -> Surrogate:
        """The simulated energy times a factor, plus a paraboloid for what the data add to it."""
        vectors = stencil.directions.vectors
        slopes, curvatures = stencil.derivatives(energies)
        slope_stds, curvature_stds = stencil.derivative_stds(stds)
        simulated = self.subspace.moments(stencil.points * self.scales)[0]
        simulated_slopes, simulated_curvatures = stencil.derivatives(simulated)

        factor = _shrinkage(curvatures, curvature_stds, simulated_curvatures)
        residuals = curvatures - factor * simulated_curvatures
        added_curvatures = np.sign(residuals) * np.maximum(
            np.abs(residuals) - _OVERRULING_SIGMAS * curvature_stds, 0
        )
        self.misfit = float(np.abs(added_curvatures).sum() / (np.abs(curvatures).sum() + 1e-300))

        # A difference shows a sinusoid's slope only in part, and so too what the simulated slope lacks.
        free = vectors[self.is_free]
        speeds = np.sqrt(np.maximum(np.sum(free * (self._metric @ free), axis=0), 0))
        seen = np.maximum(stencil.seen_slopes(_FREQUENCY * speeds), _LEAST_SEEN)
        added_slopes = (slopes - factor * simulated_slopes) / seen
        slope_stds = np.hypot(slope_stds / seen, _CORRECTION_ERROR * (1 - seen) * added_slopes)

        def change(move: Array) -> tuple[float, Array]:
            (value, gradient), along = self.change(move), move @ vectors
            value = factor * value + along @ (added_slopes + added_curvatures * along / 2)
            return value, factor * gradient + vectors @ (added_slopes + added_curvatures * along)

        is_held = (self.box.margins < _LONGEST_SHIFT) & ~vectors.any(axis=1)
        hessian = factor * stencil.directions.hessian + np.diag(added_curvatures)
        return Surrogate(
            change=change,
            directions=vectors,
            slope_stds=slope_stds,
            hessian=hessian,
            least_hessian=(1 - self.misfit) * hessian,
            box=self._moves(np.where(is_held, 0, np.inf)),
            model_error=_SIMULATION_ERROR + self.misfit,
            saddle_gain=_saddle_gain(slopes, curvatures, curvature_stds, self.box.along(vectors)),
        )

    def _moves(self, radius: float | Array) -> Box:
        return self.box.within(np.where(self.is_free, radius, 0))

    def gain_within(self, radius: float, tolerance: float) -> float:
        """What the simulation expects a move of at most this radius to gain."""
        start = np.zeros(len(self.center))
        return -self.change(local_minimum(self.change, start, self._moves(radius), tolerance))[0]

    def lowest_minimum(self, accuracy: float) -> tuple[Array, float]:
        """The move to a simulated minimum, which may be off a saddle or along a bent valley, and its gain.

        Of equal minima it takes the nearest. A further one may have broken a symmetry for nothing, and then
        has more slopes to measure.
        """
        rng, box, size = np.random.default_rng(0), self._moves(_FURTHEST), len(self.center)
        best_move, best_gain = np.zeros(size), 0.0
        for start in [best_move, *(box.reflected(rng.normal(scale=nudge, size=size)) for nudge in _NUDGES)]:
            move = local_minimum(self.change, start, box, accuracy)
            if (gain := -self.change(move)[0]) > best_gain + EQUAL_MINIMA * accuracy:
                best_move, best_gain = move, gain
        return best_move, best_gain


@dataclass(eq=False)
class GradientHistory:
    """The center, the gradient and its standard errors of each stencil so far, and the latest Hessian."""

    gradients: list[tuple[Array, Array, Array]] = field(default_factory=list)
    hessian: Array | None = None


@dataclass(eq=False)
class BfgsHessian(HessianModel):
    """Shifts one parameter at a time, and learns the mixed curvatures from how the slopes change.

    Attributes:
        history: What earlier stencils have shown. This one is added.
        center: The point to measure around.
        box: The moves that the bounds allow from there.
        is_free: The parameters to shift.
        rough_curvature: Serves before the first stencil.
        are_independent: Whether each parameter excites something else. If not, some combination of them
            may be far flatter than any step has shown.
    """

    trusted_part = 0.5

    history: GradientHistory
    center: Array
    box: Box
    is_free: Array
    rough_curvature: float
    are_independent: bool

    def directions(self) -> Directions:
        vectors, hessian = np.eye(len(self.is_free))[:, self.is_free], self.history.hessian
        if hessian is None:
            slopes, hessian = np.zeros(vectors.shape[1]), self.rough_curvature * np.eye(vectors.shape[1])
        else:
            before, slopes, _ = self.history.gradients[-1]
            slopes = slopes + hessian @ (self.center @ vectors - before)
        squares = hessian.diagonal() ** 2
        # The first term is the energy's variance, if the shift mixes two eigenstates.
        costs = squares * np.sin(_FREQUENCY * _USUAL_SHIFT) ** 2 / 16 + _LEAST_VARIANCE * np.median(squares)
        return Directions(vectors, np.full(len(squares), _USUAL_SHIFT), slopes, hessian, costs)

    def surrogate(self, stencil: Stencil, energies: Array, stds: Array) -> Surrogate:
        """A paraboloid."""
        vectors, gradients = stencil.directions.vectors, self.history.gradients
        slopes, curvatures = stencil.derivatives(energies, _FREQUENCY)
        slope_stds, curvature_stds = stencil.derivative_stds(stds, _FREQUENCY)
        gradients.append((self.center @ vectors, slopes, slope_stds))
        # Far from its minimum, a sinusoid is steeper than its curvature says.
        sizes = np.hypot(curvatures, _FREQUENCY * slopes)
        hessian = np.diag(np.maximum(sizes, _LEAST_CURVATURE * sizes.mean()) + curvature_stds)
        for (start, old, old_stds), (end, new, new_stds) in pairwise(gradients[-_MEMORY - 1 :]):
            hessian = _bfgs_update(hessian, end - start, new - old, np.hypot(old_stds, new_stds))
        self.history.hessian = hessian

        def change(move: Array) -> tuple[float, Array]:
            along = move @ vectors
            return along @ (slopes + hessian @ along / 2), vectors @ (slopes + hessian @ along)

        is_weak = self.are_independent and np.abs(self.center).max() < _WEAK_ANGLE
        return Surrogate(
            change=change,
            directions=vectors,
            slope_stds=slope_stds,
            hessian=hessian,
            least_hessian=self.trusted_part * (is_weak or len(slopes) == 1) * hessian,
            box=self.box.within(np.where(self.is_free, np.inf, 0)),
            model_error=_PARABOLOID_ERROR,
            saddle_gain=_saddle_gain(slopes, curvatures, curvature_stds, self.box.along(vectors)),
        )


def _not_redundant(places: list[int], modes: Array, metric: Array) -> list[int]:
    """Those parameters that change the state in a way that neither the modes nor the ones before them do."""
    kept = []
    shared = metric @ modes
    rest = metric - shared @ np.linalg.solve(modes.T @ shared, shared.T)
    for place in places:
        if rest[place, place] > _REDUNDANT**2:
            kept.append(place)
            rest = rest - np.outer(rest[place], rest[place]) / rest[place, place]
    return kept


def _shrinkage(curvatures: Array, stds: Array, simulated: Array) -> float:
    """The factor from the simulated curvatures to the measured ones, by least squares with a prior at 1."""
    weights, prior = 1 / (stds**2 + (_SIMULATION_ERROR * simulated) ** 2), _SHRINKAGE_STD**-2
    factor = (weights @ (simulated * curvatures) + prior) / (weights @ simulated**2 + prior)
    return max(float(factor), _LEAST_SHRINKAGE)


def _saddle_gain(slopes: Array, curvatures: Array, stds: Array, room: Box) -> float:
    """The most that a clearly negative curvature adds within reach. At a bound it may have to work uphill."""
    bends, room = np.maximum(-curvatures - _SADDLE_SIGMAS * stds, 0), room.within(REACH)
    ends = np.array([room.lower, room.upper])
    return float((bends * ends**2 / 2 - np.maximum(slopes * ends, 0)).max(initial=0))


def _bfgs_update(hessian: Array, move: Array, change: Array, stds: Array) -> Array:
    """After a move that changed the slopes by this much. What noise explains of the surprise is left out."""
    expected = hessian @ move
    surprise = (change - expected) / stds
    change = expected + (change - expected) * max(1 - len(move) / (surprise @ surprise + 1e-300), 0)
    before, after = move @ expected, move @ change
    if before <= 0:
        return hessian
    trust = 1.0 if after >= _POWELL_DAMPING * before else (1 - _POWELL_DAMPING) * before / (before - after)
    change = trust * change + (1 - trust) * expected
    return np.asarray(
        hessian + np.outer(change, change) / (move @ change) - np.outer(expected, expected) / before
    )
