"""Newton's method with a trust region, on noisy energies. It stops when little is left to gain.

The search measures nothing itself. It says which energies it wants next, and is then told their values.
The constants trade shots against calls, and were chosen on UCC, LUCJ and hardware-efficient circuits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import chi2

from .._base.arrays import Array
from .coordinates import Coordinates
from .hessians import EQUAL_MINIMA, BfgsHessian, GradientHistory, HessianModel, SimulatedHessian
from .inputs import Problem
from .stencil import REACH, Directions, Stencil, cheapest_stencil, rounded
from .subspace import MOST_STATES, Subspace
from .surrogate import CONFIDENCE, Step, Surrogate

# A stencil's *loss* is how far above the minimum its noise is expected to leave the next step.
# Far from the minimum, it is this part of what is likely left to gain.
_LOSS_PER_GAIN = 0.05
# At the end, noise takes up this part of the accuracy. The rest is for the errors of the model.
_NOISE_PER_ACCURACY = 0.6
# No stencil has more than this many times the loss of the last. Noise could throw it into another basin.
_COARSEST_LOSS = 8
# Without a simulation, the first stencil expects this part of the operator's norm to be left to gain.
_FIRST_GAIN = 0.1
#: Without a simulation, it expects curvatures of this many times the operator's norm, as in small molecules.
ROUGH_CURVATURE = 1.5
# The first trust radius, in radians. A sinusoid is close to a parabola that far.
_FIRST_RADIUS = 0.45
# The least, below which a step would drown in the noise.
_LEAST_RADIUS = 0.05
# The greatest: half a period of the energy.
_MOST_RADIUS = 1.5
# Two energies differ if they are this many standard errors apart.
_SIGMAS = 3
# A simulation whose curvatures are off by this part of themselves is given up.
_MOST_MISFIT = 0.4
# A simulated minimum is tried if it lies this part of the accuracy lower than the data let one expect.
_WORTH_TRYING = 0.5
# It and the present point are measured to this part of their expected difference, which is then 6 errors.
_PRECISION_PER_DIFFERENCE = 0.12
# They are never finer than this many accuracies, at which both together cost half of the last energy.
_FINEST_COMPARISON = 2
# A cap may make them this much coarser. They then still catch a simulation that is grossly wrong.
_COMPARISON_SLACK = 3
# Where that difference is so clear, this many standard errors of it have to show.
_CONFIRMING_SIGMAS = 2
# Without a simulation, parameters that start at 0 are moved by about this much, to get off a saddle.
_JITTER = 0.15
# The search gives up after this many stencils in a row that bring no progress.
_PATIENCE = 6
# It is progress too if the bound on what is left falls to this part of its least so far.
_CLOSER = 0.6
# The slopes count as small once they promise less than this many accuracies.
_NEARLY_THERE = 3
# A stencil without progress then lacked only precision, and each further one lowers the loss by this factor.
_TIGHTER = 0.7
# That goes down to this factor, which limits the shots of one call.
_TIGHTEST = 0.3
#: The most calls of one search, whatever their progress.
MOST_CALLS = 100


@dataclass(frozen=True, eq=False)
class Batch:
    """The energies that the search wants from one call of the estimator.

    Attributes:
        points: Parameter values, in shape (points, parameters).
        precisions: The standard error to reach at each.
        slack: The most by which a cap may multiply those, before the call is of no use.
        is_rough: Whether a bias that changes slowly with the parameters does no harm.
        slopes: Operators to measure beside the energy of the only point. Their values follow that energy.
    """

    points: Array
    precisions: Array
    slack: float
    is_rough: bool
    slopes: Sequence[Any] = ()


@dataclass(frozen=True, eq=False)
class Iterate:
    """The ``energy`` and its ``std`` at the best measured ``point``, and the most that is ``left`` there."""

    point: Array
    energy: float
    std: float
    left: float


@dataclass(frozen=True, eq=False)
class _Iteration:
    """A stencil's ``center``, the ``energy`` and ``std`` there, its ``surrogate``, and the ``step`` taken."""

    center: Array
    energy: float
    std: float
    surrogate: Surrogate
    step: Step


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A simulated minimum that is lower than the point at which the slopes vanish.

    Attributes:
        center: Its coordinates.
        energy: Its simulated energy.
        gain: How much lower that is.
        is_last: Whether the search ends there, if the comparison does not speak against it.
    """

    center: Array
    energy: float
    gain: float
    is_last: bool


class Search:
    """Goes downhill from a problem's start: call `next_batch` and `update` in turn, until it `is_over`.

    Args:
        problem: The ansatz, its operator and its start.
        accuracy: What may be left to gain.
        may_simulate: Whether a classical simulation may supply curvatures, and minima to try.

    Attributes:
        problem: As given.
        calls: The updates so far.
        is_converged: Whether the data have shown that less than the accuracy is left to gain.
    """

    def __init__(self, problem: Problem, accuracy: float, *, may_simulate: bool):
        self.problem = problem
        self._form, self._norm, self._accuracy = problem.form, problem.norm, accuracy
        self._coordinates = Coordinates.of(problem.form, problem.bounds)
        self._center, self._may_simulate = self._coordinates.nearest(problem.start), may_simulate
        self._gradients = GradientHistory()
        # The parameters that BFGS works on. They are chosen once, when the simulation is given up.
        self._bfgs_parameters: Array | None = None
        self._pending: tuple[HessianModel, Stencil] | None = None
        self._candidate: _Candidate | None = None
        # The simulated energy of the last candidate that the search went on from.
        self._visited_minimum, self._has_compared = np.inf, False
        self._start_afresh()
        self.calls, self.is_converged = 0, not self._norm or bool(self._coordinates.is_fixed.all())

    def _start_afresh(self) -> None:
        # The last iteration that did not go uphill.
        self._best: _Iteration | None = None
        # Whether the slopes of that iteration leave less than the accuracy to gain.
        self._is_stationary = False
        self._radius, self._idle_calls = _FIRST_RADIUS, 0
        self._lowest_energy = self._least_left = np.inf

    @property
    def point(self) -> Array:
        """The parameter values that are believed to be best."""
        return self._coordinates.values(self._center)

    @property
    def likely_left(self) -> float:
        """About how far the `point` lies above the minimum."""
        return self._accuracy / 2 if self._best is None else self._best.step.likely_left

    @property
    def is_stalled(self) -> bool:
        """Whether further calls are unlikely to help."""
        return self._idle_calls >= _PATIENCE

    @property
    def is_over(self) -> bool:
        """Whether it has converged or given up."""
        return self.is_converged or (self.is_stalled and self._candidate is None) or self.calls >= MOST_CALLS

    def next_batch(self) -> Batch:
        """What to measure now."""
        if self._candidate is not None:
            return self._comparison(self._candidate)
        model = self._hessian_model()
        directions = model.directions()
        loss, gain = self._loss_and_gain(model, directions)
        if self._is_near_saddle(directions, gain):
            self._candidate = self._lower_minimum(gain + _NEARLY_THERE * self._accuracy)
            if self._candidate is not None:
                return self._comparison(self._candidate)
        stencil = cheapest_stencil(self._center, directions, self._coordinates.box(self._center), loss)
        self._pending = model, stencil
        # With more noise than this, a step would lose what it gains.
        slack = max(float(np.sqrt(gain / (2 * loss))), 1)
        return Batch(self._coordinates.values(stencil.points), stencil.precisions, slack, is_rough=True)

    def _is_near_saddle(self, directions: Directions, gain: float) -> bool:
        """Whether the slopes have become small where the energy curves down. They lead off only slowly."""
        is_slow = self._best is not None and gain < _NEARLY_THERE * self._accuracy
        return is_slow and not self._has_compared and directions.hessian.diagonal().min(initial=0) < 0

    def _comparison(self, candidate: _Candidate) -> Batch:
        points = self._coordinates.values(np.array([self._center, candidate.center]))
        precision = max(_PRECISION_PER_DIFFERENCE * candidate.gain, _FINEST_COMPARISON * self._accuracy)
        return Batch(points, rounded(np.full(2, precision)), _COMPARISON_SLACK, is_rough=False)

    def update(self, energies: Array, stds: Array) -> Iterate:
        """Take in the energies of the last batch and their standard errors, and move the `point`."""
        self.calls += 1
        if self._candidate is not None:
            return self._compare(self._candidate, energies, stds)
        assert self._pending is not None
        return self._step(*self._pending, energies, stds)

    def _simulation(self, *, may_break_symmetry: bool = False) -> SimulatedHessian | None:
        if (form := self._form) is None or not self._may_simulate:
            return None
        coordinates = self._coordinates
        is_free = (~form.symmetric(self.point) | may_break_symmetry) & ~coordinates.is_fixed
        if (subspace := Subspace.of(form, self.point, is_free, MOST_STATES)) is None:
            return None
        box = coordinates.box(self._center)
        return SimulatedHessian(subspace, coordinates.scales, self._center, box, is_free)

    def _hessian_model(self) -> HessianModel:
        if self._bfgs_parameters is None and (simulation := self._simulation()) is not None:
            return simulation
        form, size, coordinates = self._form, len(self._center), self._coordinates
        are_independent = size == 1 or (form is not None and form.are_independent)
        if self._bfgs_parameters is None:
            if not are_independent:
                # Such a start is often a saddle or a plateau, which shifts of single parameters cannot leave.
                jitter = np.random.default_rng(0).normal(scale=_JITTER, size=size) * (self._center == 0)
                self._center = self._center + coordinates.box(self._center).reflected(jitter)
                self._best = None
            is_free = ~coordinates.is_fixed & (~form.symmetric(self.point) if form else True)
            self._bfgs_parameters = is_free if is_free.any() else ~coordinates.is_fixed
        box, curvature = coordinates.box(self._center), ROUGH_CURVATURE * self._norm
        return BfgsHessian(
            self._gradients, self._center, box, self._bfgs_parameters, curvature, are_independent
        )

    def _loss_and_gain(self, model: HessianModel, directions: Directions) -> tuple[float, float]:
        """How far above the minimum the next stencil's noise may leave its step, and what that may gain."""
        # The loss is a sum of squared errors. The last one has to stay below the accuracy with confidence.
        count = max(len(directions.shifts), 1)
        allowed = model.trusted_part * _NOISE_PER_ACCURACY * self._accuracy
        last_loss = allowed * count / float(chi2.ppf(CONFIDENCE, count))
        if self._best is not None:
            gain = self._best.step.likely_left
        elif isinstance(model, SimulatedHessian):
            gain = model.gain_within(self._radius, last_loss)
        else:
            gain = _FIRST_GAIN * self._norm
        if self._idle_calls > 1 and gain < _NEARLY_THERE * self._accuracy:
            return last_loss * max(_TIGHTER ** (self._idle_calls - 1), _TIGHTEST), gain
        return float(np.clip(_LOSS_PER_GAIN * gain, last_loss, _COARSEST_LOSS * last_loss)), max(gain, 0)

    def _step(self, model: HessianModel, stencil: Stencil, energies: Array, stds: Array) -> Iterate:
        """Step from the stencil's center, or anew from the one before if the last step went uphill."""
        center, energy, std = stencil.center, float(energies[0]), float(stds[0])
        surrogate = model.surrogate(stencil, energies, stds)
        if energy + _SIGMAS * std < self._lowest_energy:
            self._lowest_energy, self._idle_calls = energy, 0
        else:
            self._idle_calls += 1
        rise = self._adapt_radius(energy, std)
        step = surrogate.best_step(self._radius, self._accuracy)
        # A rise that the slopes here offer no way back from is the device's drift.
        is_rejected = 0 < rise < 2 * (step.gain + step.likely_left)
        if is_rejected and (best := self._best) is not None:
            center, energy, std, surrogate = best.center, best.energy, best.std, best.surrogate
            step = surrogate.best_step(self._radius, self._accuracy)
        is_misled = isinstance(model, SimulatedHessian) and (
            model.misfit > _MOST_MISFIT or (is_rejected and not model.subspace.is_complete)
        )
        self._may_simulate &= not is_misled
        self._best, self._center = _Iteration(center, energy, std, surrogate, step), center + step.move
        if step.most_left < _CLOSER * self._least_left:
            self._least_left, self._idle_calls = step.most_left, 0
        self._is_stationary = step.most_left <= self._accuracy and not is_rejected and not is_misled
        if self._is_stationary:
            least_gain = min(_WORTH_TRYING * self._accuracy + step.likely_left, self._accuracy)
            self._candidate = self._lower_minimum(least_gain)
            self.is_converged = self._candidate is None
        if (candidate := self._candidate) is not None and self._needs_no_comparison(candidate):
            self._move_to(candidate)
        return Iterate(self._coordinates.values(center), energy, std, step.gain + step.most_left)

    def _adapt_radius(self, energy: float, std: float) -> float:
        """Follow how well the last step kept its promise. If it went uphill, give the rise, and else 0."""
        if self._best is None:
            return 0.0
        step, gain = self._best.step, self._best.energy - energy
        noise = _SIGMAS * np.hypot(std, self._best.std)
        has_risen = gain < -noise - step.likely_left / 2
        # The usual rule of trust regions: shrink below a quarter of the promise, and grow above three.
        if has_risen or gain + noise + step.likely_left < step.gain / 4:
            self._radius = max(np.abs(step.move).max() / 2, _LEAST_RADIUS)
        elif gain + noise > step.gain * 3 / 4:
            self._radius = min(1.5 * self._radius, _MOST_RADIUS)
        return -gain if has_risen else 0.0

    def _lower_minimum(self, least_gain: float) -> _Candidate | None:
        """A point that the simulation puts lower than the present one, by more than this.

        The present one may be a saddle, lie in a bent valley, or be off by bad luck. If the slopes have led
        away from that very minimum before, their bias is the likelier cause, and more of them would not help.
        """
        if (simulation := self._simulation(may_break_symmetry=True) or self._simulation()) is None:
            return None
        move, gain = simulation.lowest_minimum(self._accuracy)
        if gain <= least_gain:
            return None
        energy = simulation.energy - gain
        was_visited = energy > self._visited_minimum - EQUAL_MINIMA * self._accuracy
        if was_visited and not simulation.subspace.is_complete:
            return None
        return _Candidate(self._center + move, energy, gain, is_last=was_visited and self._is_stationary)

    def _needs_no_comparison(self, candidate: _Candidate) -> bool:
        """Whether it is so near that the slopes there will judge it, at far less cost than two energies."""
        is_near = np.linalg.norm(candidate.center - self._center) < REACH
        return bool(is_near and candidate.gain < _NEARLY_THERE * self._accuracy and not candidate.is_last)

    def _compare(self, candidate: _Candidate, energies: Array, stds: Array) -> Iterate:
        """Move to the candidate, unless its energy beside the present one refutes the simulation."""
        noise, self._candidate, self._has_compared = float(np.hypot(*stds)), None, True
        if energies[0] - energies[1] > min(_CONFIRMING_SIGMAS * noise, candidate.gain - _SIGMAS * noise):
            self._move_to(candidate)
            return Iterate(self.point, energies[1], stds[1], np.nan)
        self.is_converged = self._is_stationary
        return Iterate(self.point, energies[0], stds[0], self._accuracy if self.is_converged else np.nan)

    def _move_to(self, candidate: _Candidate) -> None:
        self._center, self._visited_minimum, self._candidate = candidate.center, candidate.energy, None
        self.is_converged = candidate.is_last
        if not candidate.is_last:
            self._start_afresh()
