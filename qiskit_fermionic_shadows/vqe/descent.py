"""The search for a minimum: survey, step, and stop when the data show that little is left to gain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from .._base.arrays import Array
from .guides import MOST_MISFIT, DataGuide, Guide, LookGuide, Slopes
from .landscape import SURE, Landscape, Stride
from .pauli_form import PauliForm
from .stencil import Bearings, Survey, rounded, stencil_for
from .subspace import Subspace

# The constants of this file trade shots against calls. benchmarks.vqe chose them.

# A survey is precise enough for its step to miss this part of what is likely left to gain. The last one's
# noise takes up the second part of the accuracy.
_OF_GAIN, _OF_ACCURACY = 0.05, 0.6
# No survey has more than this many times the loss of the last. Noise could throw it into another basin.
_COARSEST = 8
# Without a look, the first survey expects this part of the operator's norm to be left, and curvatures of
# this many times the norm.
_FIRST_GAIN, _FIRST_CURVATURE = 0.1, 1.5
# The turns by which a step may change a parameter: at least, at first, and at most.
_LEAST_RADIUS, _FIRST_RADIUS, _MOST_RADIUS = 0.05, 0.45, 1.5
# Two energies differ if they are this many standard errors apart.
_SIGMAS = 3
# The floor of a valley is measured if it may lie this part of the accuracy lower.
_WORTH_TRYING = 0.5
# Both ends are then measured to this part of their expected difference, which has to show at this many
# standard errors.
_OF_VALLEY, _SIGMAS_LOWER = 0.12, 2
# Without a look, parameters that start at 0 are moved by about this much, unless each excites something else.
_JITTER = 0.15
# The search gives up after this many surveys in a row that lower neither the energy nor, by the second
# figure, the bound on what is left.
_PATIENCE, _CLOSER = 6, 0.6
# Each of those but the first lowers the loss by this factor, down to the second.
_TIGHTER, _TIGHTEST = 0.7, 0.3
# Parameter values are rounded to this many decimals, so that a checkpoint knows a call again.
_DECIMALS = 6

#: Gives the energies at rows of parameter values, and their standard errors, for these precisions. To keep a
#: cap, it may make them coarser by at most the last argument.
Measure = Callable[[Array, Array, float], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Advance:
    """The ``energy`` and its ``std`` at the best measured ``point``, and the most that is ``left`` there."""

    point: Array
    energy: float
    std: float
    left: float


class Descent:
    """Goes down from a ``start``, one call of ``measure`` for each `advance`.

    Args:
        form: The ansatz, if it could be written so.
        start: Parameter values.
        accuracy: What may be left to gain.
        norm: The size of the operator.
        most_states: Those of the classical look; 0 for none.
    """

    def __init__(
        self,
        form: PauliForm | None,
        start: Array,
        accuracy: float,
        norm: float,
        most_states: int,
    ):
        self._form, self._accuracy, self._norm, self._most_states = form, accuracy, norm, most_states
        self._scales = form.scales if form else np.ones(len(start))
        self._center = start / self._scales
        self._radius, self._slopes = _FIRST_RADIUS, Slopes()
        self._is_free: Array | None = None
        # The last survey whose center was not refuted, its landscape, and the step from there.
        self._best: tuple[Survey, Landscape, Stride] | None = None
        self._valley: tuple[Array, float] | None = None
        self._trusts_valleys, self._lowest, self._idle = True, np.inf, 0
        self._least_left, self.is_converged = np.inf, False

    @property
    def point(self) -> Array:
        """The parameter values that are believed to be best."""
        return self._values(self._center)

    @property
    def is_stalled(self) -> bool:
        """Whether further surveys are unlikely to help."""
        return self._idle >= _PATIENCE

    def _values(self, turns: Array) -> Array:
        return np.asarray(np.round(turns * self._scales, _DECIMALS) + 0.0)

    def advance(self, measure: Measure) -> Advance:
        """Make one call, and move the `point`."""
        if self._valley is not None:
            return self._try_valley(measure, *self._valley)
        guide = self._guide()
        bearings = guide.bearings()
        loss, gain = self._loss_and_gain(guide, bearings)
        stencil = stencil_for(self._center, bearings, loss)
        # With more noise than this, a step would lose what it gains.
        slack = max(float(np.sqrt(gain / (2 * loss))), 1)
        survey = Survey(stencil, *measure(self._values(stencil.points), stencil.precisions, slack))
        landscape = guide.landscape(survey)
        rise = self._judge(survey)
        step = landscape.best_step(self._radius, self._accuracy)
        # A rise that the slopes here offer no way back from is the device's drift.
        is_refuted = 0 < rise < 2 * (step.gain + step.likely)
        if is_refuted and self._best is not None:
            survey, landscape, _ = self._best
            step = landscape.best_step(self._radius, self._accuracy)
        is_misled = isinstance(guide, LookGuide) and (
            guide.misfit > MOST_MISFIT or (is_refuted and not guide.subspace.is_complete)
        )
        self._most_states = 0 if is_misled else self._most_states
        self._best, self._center = (survey, landscape, step), survey.stencil.center + step.move
        if step.most < _CLOSER * self._least_left:
            self._least_left, self._idle = step.most, 0
        if step.most <= self._accuracy and not is_refuted and not is_misled:
            self._finish()
        left = float(step.gain + step.most)
        return Advance(self._values(survey.stencil.center), survey.energies[0], survey.stds[0], left)

    def _look(self, may_break_symmetry: bool = False) -> LookGuide | None:
        if (form := self._form) is None:
            return None
        is_free = ~form.symmetric(self.point) | may_break_symmetry
        subspace = Subspace.of(form, self.point, is_free, self._most_states)
        return LookGuide(subspace, self._scales, self._center, is_free) if subspace else None

    def _guide(self) -> Guide:
        if self._is_free is None and (look := self._look()) is not None:
            return look
        form = self._form
        are_independent = len(self._center) == 1 or (form is not None and form.are_independent)
        if self._is_free is None:
            if not are_independent:
                # Such a start is often a saddle or a plateau, which shifts of single parameters cannot leave.
                jitter = np.random.default_rng(0).normal(scale=_JITTER, size=len(self._center))
                self._center, self._best = self._center + (self._center == 0) * jitter, None
            self._is_free = ~form.symmetric(self.point) if form else np.ones(len(self._center), dtype=bool)
        return DataGuide(
            self._slopes, self._center, self._is_free, _FIRST_CURVATURE * self._norm, are_independent
        )

    def _loss_and_gain(self, guide: Guide, bearings: Bearings) -> tuple[float, float]:
        """How far above the minimum the next survey's noise may leave its step, and what that may gain."""
        count = max(len(bearings.shifts), 1)
        least = guide.relied_on * _OF_ACCURACY * self._accuracy * count / float(chi2.ppf(SURE, count))
        if self._best is not None:
            gain = self._best[2].likely
        elif isinstance(guide, LookGuide):
            gain = guide.within(self._radius, least)
        else:
            gain = _FIRST_GAIN * self._norm
        if self._idle > 1 and gain < 3 * self._accuracy:
            # Only the proof is missing.
            return least * max(_TIGHTER ** (self._idle - 1), _TIGHTEST), gain
        return float(np.clip(_OF_GAIN * gain, least, _COARSEST * least)), max(gain, 0)

    def _judge(self, survey: Survey) -> float:
        """Adapt the radius to how well the last step kept its promise. If it went uphill, give the rise."""
        energy, std = survey.energies[0], survey.stds[0]
        self._idle = 0 if energy + _SIGMAS * std < self._lowest else self._idle + 1
        self._lowest = self._lowest if self._idle else energy
        if self._best is None:
            return 0.0
        before, _, step = self._best
        gain, noise = before.energies[0] - energy, _SIGMAS * np.hypot(std, before.stds[0])
        if gain + noise + step.likely < step.gain / 4 or gain < -noise - step.likely / 2:
            self._radius = max(np.abs(step.move).max() / 2, _LEAST_RADIUS)
        elif gain + noise > step.gain * 3 / 4:
            self._radius = min(1.5 * self._radius, _MOST_RADIUS)
        return float(-gain) if gain < -noise - step.likely / 2 else 0.0

    def _finish(self) -> None:
        """No slope is left. That is the end, unless the look sees a lower point that slopes cannot show."""
        look = (self._look(True) or self._look()) if self._trusts_valleys else None
        move, gain = look.valley(self._accuracy) if look else (self._center, 0.0)
        left = self._best[2].likely if self._best else 0.0
        if gain > min(_WORTH_TRYING * self._accuracy + left, self._accuracy):
            self._valley = self._center + move, gain
        else:
            self.is_converged = True

    def _try_valley(self, measure: Measure, floor: Array, gain: float) -> Advance:
        points, self._valley = np.array([self._center, floor]), None
        energies, stds = measure(self._values(points), rounded(np.full(2, _OF_VALLEY * gain)), 1)
        if is_lower := bool(energies[0] - energies[1] > _SIGMAS_LOWER * np.hypot(*stds)):
            self._center, self._best, self._lowest = floor, None, energies[1]
            self._radius, self._idle, self._least_left = _FIRST_RADIUS, 0, np.inf
        else:
            self._trusts_valleys, self.is_converged = False, True
        place, left = int(is_lower), np.nan if is_lower else self._accuracy
        return Advance(self._values(points[place]), energies[place], stds[place], left)
