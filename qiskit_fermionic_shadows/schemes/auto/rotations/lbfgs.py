"""The directions of L-BFGS, for a search that SciPy's cannot serve.

That one forgets its curvature whenever the function changes, and cannot scale its variables as it goes.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from ...._base.arrays import Array

_REMEMBERED_STEPS = 12


class Curvature:
    """What the latest steps showed of a function's second derivatives."""

    def __init__(self) -> None:
        self._steps: deque[tuple[Array, Array, float]] = deque(maxlen=_REMEMBERED_STEPS)

    def learn(self, step: Array, change: Array) -> None:
        """Take in a step, and the change of the gradient over it."""
        if (product := float(np.vdot(step, change))) > 0:
            self._steps.append((step, change, product))

    def forget(self) -> None:
        self._steps.clear()

    def direction(self, gradient: Array, scales: Array) -> Array:
        """Newton's step. Where no step has been, the inverse curvatures are in proportion to ``scales``."""
        direction, parts = -gradient, []
        for step, change, product in reversed(self._steps):
            parts.append(float(np.vdot(step, direction)) / product)
            direction -= parts[-1] * change
        direction *= scales
        if self._steps:
            _, change, product = self._steps[-1]
            direction *= product / float(np.vdot(change, scales * change))
        for (step, change, product), part in zip(self._steps, reversed(parts), strict=True):
            direction += (part - float(np.vdot(change, direction)) / product) * step
        return direction
