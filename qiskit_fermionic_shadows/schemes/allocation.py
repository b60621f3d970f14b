"""Sharing shots among settings."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array

# The fewest shots that a setting gets in a round: enough for its variance to be estimated.
LEAST_SHOTS = 4
# Every step meets the targets, and after this many the sum of the shots has all but stopped falling.
_STEPS = 30


def allocate(variances: Array, targets: Array | float) -> Array:
    """The shots N, as real numbers of least sum, with Σ_s variances[s, o] / N_s ≤ targets[o] for every o."""
    loads = variances / targets
    if not loads.any():
        return np.zeros(len(loads))
    # At the optimum N_s² = Σ_o μ_o loads[s, o]; the multipliers of slack observables die away.
    multipliers = np.ones(loads.shape[1])
    for _ in range(1 if loads.shape[1] == 1 else _STEPS):
        shots = np.sqrt(loads @ multipliers) + 1e-100
        reached = (1 / shots) @ loads
        multipliers = np.maximum(multipliers * reached / reached.max(), 1e-12)
    needed: Array = shots * reached.max()
    return needed


def allocate_above(variances: Array, targets: Array, least: Array) -> Array:
    """As `allocate`, with a lower bound for each setting. What the bounds add, the other settings save."""
    shots = np.maximum(allocate(variances, targets), 1e-100)
    for _ in range(4 * bool(np.any(shots < least))):
        shots = shots * np.max((1 / np.maximum(shots, least)) @ variances / targets) + 1e-100
    return np.asarray(np.maximum(shots, least))
