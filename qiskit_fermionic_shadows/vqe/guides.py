"""Where the curvature of a landscape comes from: a classical look at the circuit, or the data alone.

Either way, every slope is measured. All parameters are in turns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .landscape import Landscape, lowest
from .stencil import REACH, USUAL_SHIFT, Bearings, Survey
from .subspace import Subspace

_SHIFTS = np.array([0.1, 0.15, 0.22, 0.3, 0.4, 0.55, 0.75])
# The longest shift along a direction that is not flat, and the part of the largest curvature that is flat.
_LONGEST_SHIFT, _FLAT = 0.4, 0.02
# Any state takes as many shots as an energy with a variance of this part of the typical curvature squared.
_LEAST_VARIANCE = 0.02
_DIFFERENCE = 1e-4
# A direction is redundant if a turn along it moves the state by less than this.
_REDUNDANT = 1e-4
# A difference is taken to show at least this part of a slope. The second part of the rest is in doubt.
_LEAST_SHOWN, _OF_SHORTFALL = 0.6, 0.2
# A measured curvature counts where it is this many standard errors from the expected one.
_SIGMAS = 2.5
# A device's noise may shrink all curvatures by about this part, and by at most the second.
_SHRINKING, _MOST_SHRINKING = 0.3, 0.9
#: A look whose curvatures are off by this part of themselves is given up.
MOST_MISFIT = 0.4
# The part of a promised gain that is doubted, with a look and without.
_LOOK_DOUBT, _DATA_DOUBT = 0.08, 0.25
# A valley is looked for from these distances beside a point, and this far along. It counts if it is lower by
# this part of the accuracy.
_NUDGES, _FURTHEST, _CLEARLY = (0.05, 0.15, 0.4, 0.4), np.pi, 0.25
# Without a look: the steps that are remembered, and the least curvature relative to the mean.
_MEMORY, _LEAST_CURVATURE = 12, 0.05
# Excitations hardly interact as long as none has turned the state further than this. Then the second part of
# the curvatures is relied on.
_WEAK, _RELIED_ON = 0.3, 0.5


class Guide(ABC):
    """Chooses the directions around one center, and makes a landscape of what is measured there."""

    @property
    def relied_on(self) -> float:
        """The part of its curvatures that a proof of convergence relies on, at best."""
        return 1.0

    @abstractmethod
    def bearings(self) -> Bearings:
        """The directions to survey."""

    @abstractmethod
    def landscape(self, survey: Survey) -> Landscape:
        """The model that follows from the survey along those bearings."""


@dataclass(eq=False)
class LookGuide(Guide):
    """Takes the curvatures and the higher orders from a ``subspace``, corrected where the data differ.

    Attributes:
        subspace: The look.
        scales: The change of each parameter that is one turn.
        center: The point to survey.
        is_free: The parameters along which symmetry allows a slope.
        misfit: After a survey, the part by which its curvatures differed from the look's.
    """

    subspace: Subspace
    scales: Array
    center: Array
    is_free: Array
    misfit: float = 0.0

    def change(self, move: Array) -> tuple[float, Array]:
        """The look's own change of the energy by a move from the center, and its gradient there."""
        [energy], [gradient] = self.subspace.slopes(((self.center + move) * self.scales)[None])
        return energy - self._energy, gradient * self.scales

    @cached_property
    def _energy(self) -> float:
        return float(self.subspace.moments((self.center * self.scales)[None])[0][0])

    def bearings(self) -> Bearings:
        """The axes of the Hessian. Along a soft one the state stays near an eigenstate, and is cheap."""
        basis = np.eye(len(self.center))[:, self.is_free]
        ahead, behind = np.split(self.subspace.slopes(self._sides)[1] * self.scales @ basis, 2)
        hessian = (ahead - behind) / (2 * _DIFFERENCE)
        if self.subspace.is_complete:
            speeds, moving = np.linalg.eigh(self._metric)
            moving = moving[:, speeds > _REDUNDANT**2]
            basis, hessian = basis @ moving, moving.T @ hessian @ moving
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        directions = basis @ axes
        # A fixed vector, and not rounding errors, decides each sign.
        directions *= np.where(np.cos(np.arange(len(directions))) @ directions < 0, -1, 1)
        moves = _SHIFTS[:, None, None] * directions.T
        points = (self.center + np.stack([moves, -moves])).reshape(-1, len(self.center))
        variances = self.subspace.moments(points * self.scales)[1].reshape(2, *moves.shape[:2]).mean(axis=0)
        sizes = np.abs(curvatures)
        typical = np.median(sizes[sizes >= _FLAT * sizes.max()]) if len(sizes) else 0.0
        costs = variances + _LEAST_VARIANCE * typical**2 + 1e-300
        is_allowed = (_SHIFTS[:, None] <= _LONGEST_SHIFT) | (sizes < _FLAT * sizes.max(initial=0))
        best = np.where(is_allowed, costs / _SHIFTS[:, None] ** 2, np.inf).argmin(axis=0)
        return Bearings(directions, _SHIFTS[best], np.diag(curvatures), costs[best, np.arange(len(best))])

    @cached_property
    def _sides(self) -> Array:
        """Parameter values just ahead of the center along each free parameter, and then just behind."""
        steps = _DIFFERENCE * np.eye(len(self.center))[self.is_free]
        return np.asarray((self.center + np.vstack([steps, -steps])) * self.scales)

    @cached_property
    def _metric(self) -> Array:
        """Among the free parameters, the squared angle by which a move turns the state, phase aside."""
        ahead, behind = np.split(self.subspace.states(self._sides), 2, axis=1)
        state = self.subspace.states((self.center * self.scales)[None])
        tangents = (ahead - behind) / (2 * _DIFFERENCE)
        tangents -= state @ (state.conj().T @ tangents)
        return np.asarray((tangents.conj().T @ tangents).real)

    def landscape(self, survey: Survey) -> Landscape:
        bearings, (slope_stds, curvature_stds) = survey.stencil.bearings, survey.errors
        slopes, curvatures = survey.differences(survey.energies)
        own_slopes, own = survey.differences(self.subspace.moments(survey.stencil.points * self.scales)[0])
        weights = 1 / (curvature_stds**2 + (_LOOK_DOUBT * own) ** 2)
        factor = (weights @ (own * curvatures) + _SHRINKING**-2) / (weights @ own**2 + _SHRINKING**-2)
        factor = max(factor, 1 - _MOST_SHRINKING)
        off = curvatures - factor * own
        off = np.sign(off) * np.maximum(np.abs(off) - _SIGMAS * curvature_stds, 0)
        self.misfit = float(np.abs(off).sum() / (np.abs(curvatures).sum() + 1e-300))
        # A difference shows a sinusoid's slope only in part, and so too what the look's slope lacks.
        free = bearings.directions[self.is_free]
        turned = bearings.shifts * np.sqrt(np.maximum(np.sum(free * (self._metric @ free), axis=0), 0))
        shown = np.maximum(np.sinc(2 * turned / np.pi), _LEAST_SHOWN)
        tilts = (slopes - factor * own_slopes) / shown
        slope_stds = np.hypot(slope_stds / shown, _OF_SHORTFALL * (1 - shown) * tilts)

        def change(move: Array) -> tuple[float, Array]:
            (value, gradient), along = self.change(move), move @ bearings.directions
            value = factor * value + along @ (tilts + off * along / 2)
            return value, factor * gradient + bearings.directions @ (tilts + off * along)

        hessian = factor * bearings.hessian + np.diag(off)
        doubt, hidden = _LOOK_DOUBT + self.misfit, _hidden(curvatures, curvature_stds)
        least = (1 - self.misfit) * hessian
        return Landscape(change, bearings.directions, slope_stds, hessian, least, self.is_free, doubt, hidden)

    def within(self, radius: float, unit: float) -> float:
        """What the look expects a move of at most this radius to gain."""
        return -self.change(lowest(self.change, 0 * self.center, radius * self.is_free, unit))[0]

    def valley(self, unit: float) -> tuple[Array, float]:
        """A move that no slope need reveal, off a saddle or along a bent valley, and what it may gain."""
        rng, best = np.random.default_rng(0), (0 * self.center, 0.0)
        for size in _NUDGES:
            nudge = rng.normal(scale=size, size=len(self.center)) * self.is_free
            move = lowest(self.change, nudge, _FURTHEST * self.is_free, unit)
            # A further one has to be clearly lower than a nearer one.
            if (gain := -self.change(move)[0]) > best[1] + _CLEARLY * unit:
                best = move, gain
        return best


@dataclass(eq=False)
class Slopes:
    """The centers of the surveys so far, the gradients there and their errors, and the last Hessian."""

    seen: list[tuple[Array, Array, Array]] = field(default_factory=list)
    hessian: Array | None = None


@dataclass(eq=False)
class DataGuide(Guide):
    """Shifts one parameter at a time, and learns the other curvatures from how the slopes change (BFGS).

    Attributes:
        slopes: What earlier surveys have shown. This one is added.
        center: The point to survey.
        is_free: The parameters to shift.
        rough_curvature: Serves before the first survey.
        are_independent: Whether each parameter excites something else. If not, some combination of them
            may be far flatter than any step has shown.
    """

    slopes: Slopes
    center: Array
    is_free: Array
    rough_curvature: float
    are_independent: bool

    @property
    def relied_on(self) -> float:
        return _RELIED_ON

    def bearings(self) -> Bearings:
        directions, hessian = np.eye(len(self.is_free))[:, self.is_free], self.slopes.hessian
        if hessian is None:
            hessian = self.rough_curvature * np.eye(directions.shape[1])
        sizes = hessian.diagonal() ** 2
        costs = sizes * np.sin(2 * USUAL_SHIFT) ** 2 / 16 + _LEAST_VARIANCE * np.median(sizes)
        return Bearings(directions, np.full(len(sizes), USUAL_SHIFT), hessian, costs)

    def landscape(self, survey: Survey) -> Landscape:
        directions, seen = survey.stencil.bearings.directions, self.slopes.seen
        # Along one parameter the energy is a sinusoid, or nearly.
        factors = 2 * USUAL_SHIFT / np.sin(2 * USUAL_SHIFT), (USUAL_SHIFT / np.sin(USUAL_SHIFT)) ** 2
        (slopes, curvatures), (stds, curvature_stds) = (
            np.array(factors)[:, None] * own for own in (survey.differences(survey.energies), survey.errors)
        )
        seen.append((self.center @ directions, slopes, stds))
        # Far from its minimum, a sinusoid is steeper than its curvature says.
        sizes = np.hypot(curvatures, 2 * slopes)
        hessian = np.diag(np.maximum(sizes, _LEAST_CURVATURE * sizes.mean()) + curvature_stds)
        for before, after in zip(seen[-_MEMORY - 1 : -1], seen[-_MEMORY - 1 :][1:], strict=True):
            hessian = _updated(
                hessian, after[0] - before[0], after[1] - before[1], np.hypot(before[2], after[2])
            )
        self.slopes.hessian = hessian

        def change(move: Array) -> tuple[float, Array]:
            along = move @ directions
            return along @ (slopes + hessian @ along / 2), directions @ (slopes + hessian @ along)

        is_weak = self.are_independent and np.abs(self.center).max() < _WEAK
        least = _RELIED_ON * (is_weak or len(slopes) == 1) * hessian
        hidden = _hidden(curvatures, curvature_stds)
        return Landscape(change, directions, stds, hessian, least, self.is_free, _DATA_DOUBT, hidden)


def _hidden(curvatures: Array, stds: Array) -> float:
    return float(np.maximum(-curvatures - (_SIGMAS + 1) * stds, 0).max(initial=0) * REACH**2 / 2)


def _updated(hessian: Array, move: Array, change: Array, stds: Array) -> Array:
    """After a move that changed the slopes by this much. What noise explains of the surprise is left out."""
    expected = hessian @ move
    surprise = (change - expected) / stds
    change = expected + (change - expected) * max(1 - len(move) / (surprise @ surprise + 1e-300), 0)
    before, after = move @ expected, move @ change
    if before <= 0:
        return hessian
    # Powell's damping keeps the matrix positive.
    trust = 1.0 if after >= 0.2 * before else 0.8 * before / (before - after)
    change = trust * change + (1 - trust) * expected
    return np.asarray(
        hessian + np.outer(change, change) / (move @ change) - np.outer(expected, expected) / before
    )
