"""The coordinates of the search, and their bounds.

Each coordinate is a parameter of the ansatz, scaled to the radians by which it turns the state. So the
lengths of shifts and steps do not depend on the units of the user's parameters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .pauli_form import PauliForm

# Parameter values are rounded to this many decimals, so that a checkpoint knows a call again.
_DECIMALS = 6
# Bounds such as ±3.1416 count as one whole period.
_PERIOD_TOLERANCE = 1e-4
# A period is sought among this many multiples of that of a parameter's slowest rotation.
_MOST_MULTIPLES = 4


@dataclass(frozen=True, eq=False)
class Box:
    """The moves that are allowed from a point: ``lower`` ≤ 0 ≤ ``upper``, each of shape (parameters,)."""

    lower: Array
    upper: Array

    def within(self, radius: float | Array) -> Box:
        """Those that change no coordinate by more than the radius."""
        return Box(np.maximum(self.lower, -radius), np.minimum(self.upper, radius))

    def after(self, move: Array) -> Box:
        """Those that are allowed after this move."""
        return Box(np.minimum(self.lower - move, 0), np.maximum(self.upper - move, 0))

    def reflected(self, move: Array) -> Array:
        """An allowed move, which goes the other way in each coordinate that has more room there."""
        forward, backward = (np.clip(sign * move, self.lower, self.upper) for sign in (1, -1))
        return np.asarray(np.where(np.abs(backward) > np.abs(forward), backward, forward))

    def along(self, directions: Array) -> Box:
        """How far a move may go along each of these columns, on its own."""
        return Box(-self._room(-directions), self._room(directions))

    def _room(self, directions: Array) -> Array:
        walls = np.where(directions > 0, self.upper[:, None], -self.lower[:, None])
        rooms = np.divide(walls, np.abs(directions), out=np.full(walls.shape, np.inf), where=directions != 0)
        return np.asarray(rooms.min(axis=0))

    @property
    def margins(self) -> Array:
        """Each coordinate's distance from its nearer bound."""
        return np.asarray(np.minimum(-self.lower, self.upper))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Converts between coordinates and parameter values. All attributes have shape (parameters,).

    Attributes:
        scales: The change of each parameter that turns the state by about one radian.
        lower: The least parameter values, which may be infinite.
        upper: The greatest.
        periods: Where the bounds hold a whole period, as ±π do for a rotation, that period, and else 0.
            Such bounds exclude no state. The search crosses them, and the values are wrapped.
    """

    scales: Array
    lower: Array
    upper: Array
    periods: Array

    @classmethod
    def of(cls, form: PauliForm | None, bounds: Array) -> Coordinates:
        """Those of an ansatz, with ``bounds`` of shape (parameters, 2)."""
        lower, upper = bounds.T
        if form is None:
            return cls(np.ones(len(bounds)), lower, upper, np.zeros(len(bounds)))
        periods, widths = np.zeros(len(bounds)), upper - lower
        for place in np.flatnonzero(np.isfinite(widths)):
            if (period := _period(form, int(place))) <= widths[place] * (1 + _PERIOD_TOLERANCE):
                periods[place] = period
        return cls(form.scales, lower, upper, periods)

    @property
    def is_fixed(self) -> Array:
        """Whether each parameter's bounds allow one value only."""
        return np.asarray(self.lower == self.upper)

    def nearest(self, values: Array) -> Array:
        """The coordinates of the allowed point that is nearest to these parameter values."""
        return np.asarray(
            np.where(self.periods > 0, values, np.clip(values, self.lower, self.upper)) / self.scales
        )

    def values(self, points: Array) -> Array:
        """The parameter values to measure for a point, or for rows of points. They are within the bounds."""
        values = points * self.scales
        if (wraps := (self.periods > 0) & ((values < self.lower) | (values > self.upper))).any():
            lower, periods = (np.broadcast_to(a, values.shape)[wraps] for a in (self.lower, self.periods))
            values[wraps] = lower + (values[wraps] - lower) % periods
        return np.asarray(np.clip(np.round(values, _DECIMALS), self.lower, self.upper) + 0.0)

    def box(self, point: Array) -> Box:
        """The moves that the bounds allow from a point."""
        is_periodic = self.periods > 0
        lower = np.where(is_periodic, -np.inf, self.lower / self.scales)
        upper = np.where(is_periodic, np.inf, self.upper / self.scales)
        return Box(lower, upper).after(point)


def _period(form: PauliForm, place: int) -> float:
    """A change of one parameter that leaves each of its rotations as it is, up to a sign; or infinity."""
    rates = [
        abs(row[1 + layer.parameters.index(place)])
        for layer in form.layers
        if place in layer.parameters
        for row in layer.rates
    ]
    if slowest := min(filter(None, rates), default=0.0):
        for multiple in range(1, _MOST_MULTIPLES + 1):
            half_turns = multiple * np.array(rates) / slowest
            if np.allclose(half_turns, np.round(half_turns)):
                return float(multiple * np.pi / slowest)
    return np.inf
