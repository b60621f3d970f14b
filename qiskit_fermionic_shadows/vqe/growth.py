"""Growing an ansatz from a pool. Like `Search`, it says what to measure, and is then told the values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp

import numpy as np

from .._base.arrays import Array
from .operator_pool import OperatorPool
from .pool_model import Extension, PoolModel
from .search import MOST_CALLS, Batch, Iterate, Search
from .stencil import rounded

# The growth has converged when the pool surely offers less than this part of the accuracy. The rest is for
# what lies outside the pool, such as triple excitations.
_OF_POOL = 0.85
# Operators are added until this part of the accuracy is likely to be left.
_ENOUGH = 0.5
# At the end, the slopes' noise may leave the state this part of the accuracy above its minimum.
_LAST_LOSS = 0.1
# Before that, it may cost this part of what is left to gain.
_LOSS_PER_GAIN = 0.01
# Without a simulation, the first slopes expect this part of the operator's norm to be left to gain.
_FIRST_GAIN = 0.1
# A step turns the state by at most this many radians along any operator. Beyond that it is no parabola.
_LONGEST_STEP = 0.45
# After slopes that brought no progress, the next have this part of the loss.
_TIGHTER = 0.6
# The growth gives up after this many such calls in a row.
_PATIENCE = 4
# It is progress if the bound on what is left falls to this part of its least so far.
_CLOSER = 0.8
# Where a search by stencils has to find the angles, it goes to this part of the accuracy,
_SEARCH_ACCURACY = 0.4
# or of what the pool still offers.
_SEARCH_PER_GAIN = 0.2
# Angles are rounded to this many decimals, so that a checkpoint knows a call again.
_DECIMALS = 6
# A mitigation magnifies what it leaves by the exponential of this many times the faults in a shot.
_MAGNIFIED = 2


@dataclass(frozen=True)
class GatePrice:
    """The ``error`` of a two-qubit gate, and the ``energy`` that each fault leaves after mitigation."""

    error: float = 0.0
    energy: float = 0.0

    def after(self, gates: float) -> float:
        """What one more gate costs in a circuit of this many."""
        return self.error * self.energy * exp(min(_MAGNIFIED * self.error * gates, 100))


class Growth:
    """Adds operators and steps all angles, each time from one measurement of the slopes along the pool.

    Args:
        pool: The operators, and the Hamiltonian.
        start: The operators that the circuit begins with, and their angles.
        accuracy: What may be left to gain.
        price: That of a gate.
        may_simulate: Whether a classical simulation may supply curvatures.

    Attributes:
        chosen: The places in the pool of the circuit's operators.
        problem: That of their circuit.
        calls: The updates so far.
        is_converged: Whether the data have shown that the pool offers less than the accuracy.
        obstacle: Why it has ended before that, if there is a reason beside its patience.
    """

    def __init__(
        self,
        pool: OperatorPool,
        start: tuple[Sequence[int], Array],
        accuracy: float,
        price: GatePrice,
        *,
        may_simulate: bool,
    ):
        self._pool, self._accuracy, self._price, self._may_simulate = pool, accuracy, price, may_simulate
        self.chosen, self._point = list(start[0]), np.asarray(start[1], dtype=float)
        self.problem = pool.problem(self.chosen, self._point)
        self.calls, self.is_converged, self.obstacle = 0, False, ""
        self._idle_calls, self._least_left = 0, np.inf
        self._search: Search | None = None
        self._likely_left: float | None = None
        self._look_around()
        if not self._model.steers_angles and not self.is_converged:
            self._search = Search(self.problem, _SEARCH_ACCURACY * accuracy, may_simulate=may_simulate)

    def _look_around(self) -> None:
        self._model = PoolModel.of(self._pool, self.chosen, self._point, may_simulate=self._may_simulate)
        self.is_converged = not self._model.to_error.size

    @property
    def point(self) -> Array:
        """The angles that are believed to be best."""
        return self._point if self._search is None else self._search.point

    @property
    def likely_left(self) -> float:
        """About what the pool still offers at the `point`."""
        return (self._likely_left or 0.0) + (self._search.likely_left if self._search else 0.0)

    @property
    def is_stalled(self) -> bool:
        """Whether further calls are unlikely to help."""
        return self._idle_calls >= _PATIENCE

    @property
    def is_over(self) -> bool:
        """Whether it has converged or given up."""
        return self.is_converged or self.is_stalled or bool(self.obstacle) or self.calls >= MOST_CALLS

    def next_batch(self) -> Batch:
        """The energy and the slopes along the pool, unless a search for the angles is on its way."""
        if self._search is not None:
            return self._search.next_batch()
        model, gain = self._model, self._likely_left
        if gain is None:
            known = model.slopes
            gain = _FIRST_GAIN * self.problem.norm if known is None else np.sum((model.to_error @ known) ** 2)
        loss = max(_LOSS_PER_GAIN * gain, _LAST_LOSS * self._accuracy) * _TIGHTER**self._idle_calls
        return Batch(
            self._point[None],
            rounded(np.array([model.precision(loss)])),
            # With more noise than this, a step would lose what it gains.
            slack=max(float(np.sqrt(gain / (2 * loss))), 1),
            is_rough=True,
            slopes=[self._pool.slopes[place] for place in model.active],
        )

    @property
    def simulated_slopes(self) -> Array:
        """What a rehearsal takes the slopes of `next_batch` to be. Without a simulation they fade away."""
        if (known := self._model.slopes) is not None:
            return known
        typical = self._model.precision(_FIRST_GAIN * self.problem.norm)
        return np.asarray(typical * ~np.isin(self._model.active, self.chosen))

    def update(self, values: Array, stds: Array) -> Iterate:
        """Take in the values of the last batch and their standard errors, and move the `point`."""
        self.calls += 1
        if (search := self._search) is not None:
            iterate = search.update(values, stds)
            if search.is_over:
                self._point, self._search = search.point, None
                self._look_around()
            return Iterate(
                iterate.point, iterate.energy, iterate.std, iterate.left + (self._likely_left or 0)
            )
        accuracy, model, before, gates = self._accuracy, self._model, self._point, self._pool.gates
        price = self._price.after(gates[self.chosen].sum())
        step = model.extension(values[1:], stds[1:], gates, price, _ENOUGH * accuracy)
        has_progressed = step.most_left < _CLOSER * self._least_left or (step.added and step.gain > accuracy)
        self._idle_calls = 0 if has_progressed else self._idle_calls + 1
        self._least_left, self._likely_left = min(self._least_left, step.most_left), step.likely_left
        self._take(step)
        if step.most_left <= _OF_POOL * accuracy and (model.steers_angles or not step.added):
            self.is_converged = not model.curves_down
            self.obstacle = model.curves_down * (
                "Its slopes vanish where the energy curves down, as at an excited state. Start from another "
                "initial state, or from an initial_point that is not zero."
            )
        elif step.is_too_dear and not step.added and step.gain < _ENOUGH * accuracy:
            self.obstacle = (
                f"More gates would cost more than they give on this device, although the pool still offers "
                f"{step.likely_left:.2g}. Pass corrected=True to gain that with no gate."
            )
        else:
            self._look_around()
            if step.added and not self._model.steers_angles:
                aim = max(_SEARCH_ACCURACY * accuracy, _SEARCH_PER_GAIN * step.likely_left)
                search = Search(self.problem, aim, may_simulate=self._may_simulate)
                self._search = None if search.is_over else search
        return Iterate(before, float(values[0]), float(stds[0]), step.gain + step.most_left)

    def _take(self, step: Extension) -> None:
        self.chosen = [*self.chosen, *step.added]
        longest = np.abs(step.move * self._pool.sizes[self.chosen]).max(initial=0)
        move = step.move / max(longest / _LONGEST_STEP, 1)
        self._point = np.round(np.pad(self._point, (0, len(step.added))) + move, _DECIMALS) + 0.0
        if step.added or not self._model.steers_angles:
            self.problem = self._pool.problem(self.chosen, self._point)
