"""The energies that steer a geometry optimiser.

An optimiser shortens its steps whenever the energy does not fall as its forces have predicted. Near a
minimum those falls are far below the energy's noise, so it would stall. The forces tell the change from one
geometry to the next much better than two measured energies do, so the optimiser is given their work.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from .ci_shadow import CIShadow, listed

# A step is too long for the trapezoid rule if that misses the measured change by this many of its errors.
_SURE = 4


@dataclass(frozen=True, eq=False)
class _Point:
    coordinates: Array
    gradient: Array
    measured: float
    noise: float
    steering: float


def steering_energy(scanner: Any, measured: float, gradient: Array) -> float:
    """What an optimiser gets in place of the energy that a scanner of gradients has just measured."""
    roots = [own for own in listed(scanner.base.ci) if isinstance(own, CIShadow)]
    stds = [own.mean_of(own.hamiltonian).std for own in roots if own.hamiltonian]
    noise = max([*stds, *(own.state.goal.accuracy or 0.0 for own in roots)], default=0.0)
    coordinates, steering = scanner.mol.atom_coords(), measured
    last: _Point | None = vars(scanner).get("_last_point")
    if last is not None and last.coordinates.shape == coordinates.shape == gradient.shape:
        work = float(np.vdot(last.gradient + gradient, coordinates - last.coordinates)) / 2
        change = measured - last.measured
        is_short = abs(work - change) <= _SURE * np.hypot(noise, last.noise)
        steering = last.steering + (work if is_short else change)
    scanner._last_point = _Point(coordinates, gradient.copy(), measured, noise, steering)
    return steering
