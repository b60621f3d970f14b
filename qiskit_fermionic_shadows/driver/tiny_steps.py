"""Noticing an optimiser that takes differences of energies which are pure noise."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .request import Request

# A step is noise if its length, times the observable's norm, is this part of the precision. The first figure
# is for a step in one of several parameters, which is a finite difference. Any other may be an optimiser's
# last, when it has its answer.
_OF_PRECISION, _OF_PRECISION_IN_ANY = 0.1, 1e-4
# Smaller differences are rounding errors, and larger ones can be meant, however coarse the precision is.
_ROUNDING, _LONGEST = 1e-12, 2e-3
# This many earlier states are compared with each.
_KEPT = 4


@dataclass(eq=False)
class StepWatch:
    """Remembers the last few states, and warns once."""

    _recent: deque[Request] = field(default_factory=lambda: deque(maxlen=_KEPT))
    _is_silent: bool = False

    def note(self, requests: Sequence[Request], *, is_gradient: bool) -> None:
        """Warn if one of these states is all but the same as another.

        An optimiser that has a gradient takes no differences. Its tiny steps are those of a line search.
        """
        self._is_silent |= is_gradient
        for request in requests:
            if self._is_silent or not request.values.size:
                continue
            if step := max((_tiny_step(other, request) for other in list(self._recent)), default=0.0):
                self._is_silent = True
                warnings.warn(
                    f"Two energies were asked for at parameter values only {step:.1g} apart. At a precision "
                    f"of {request.target.precision:.2g} their difference is pure noise, so an optimiser that "
                    "takes such differences, as SLSQP and L_BFGS_B do without a gradient, ends at a wrong "
                    "point. Use ShadowVQE in the place of VQE, or give VQE "
                    "gradient=ParamShiftEstimatorGradient(estimator).",
                    stacklevel=3,
                )
            self._recent.append(request)


def _tiny_step(before: Request, after: Request) -> float:
    """The step between two states if it is noise, or else 0."""
    terms, precision = after.target.observables, after.target.precision
    if before.values.shape != after.values.shape or not terms or not precision:
        return 0.0
    steps = np.abs(after.values - before.values)
    if not _ROUNDING < (step := float(steps.max())) < _LONGEST:
        return 0.0
    is_difference = len(steps) > 1 and np.count_nonzero(steps > _ROUNDING) == 1
    norm = np.sqrt(terms.largest_square)
    is_noise = step * norm < (_OF_PRECISION if is_difference else _OF_PRECISION_IN_ANY) * precision
    is_same = is_noise and before.target.observables and before.target.observables.key == terms.key
    return step if is_same and before.ansatz.is_same(after.ansatz) else 0.0
