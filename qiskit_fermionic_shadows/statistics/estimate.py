"""A value with its standard error, and with the bias that may be left in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np


class _ValueAndStd(NamedTuple):
    value: Any
    std: Any


class Estimate(_ValueAndStd):
    """A measured number or array, and its errors. It unpacks as ``value, std``.

    Attributes:
        value: The estimate.
        std: Its standard error, of the same shape. For a complex value it is the root of the sum of the
            variances of the real and the imaginary part.
        systematic_error: What bias the device's noise may have left, as one standard deviation, of the same
            shape. It is 0 without noise, and NaN where nothing measured it: see ``mitigation="full"``.
    """

    _systematic_error: Any = None

    def __new__(cls, value: Any, std: Any, systematic_error: Any = None) -> Self:
        estimate = super().__new__(cls, value, std)
        estimate._systematic_error = systematic_error
        return estimate

    @property
    def systematic_error(self) -> Any:
        return _unknown_like(self.std) if self._systematic_error is None else self._systematic_error

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), "systematic_error": self._systematic_error, **changes})

    def __repr__(self) -> str:
        error = self._systematic_error
        is_worth_showing = isinstance(error, float | np.ndarray) and np.any(error > 0)
        return super().__repr__()[:-1] + (f", systematic_error={error!r})" if is_worth_showing else ")")


def rearranged(estimate: Estimate, arrange: Callable[[Any], Any]) -> Estimate:
    """The estimate with its value and both its errors laid out anew, in the same way."""
    return Estimate(arrange(estimate.value), arrange(estimate.std), arrange(estimate.systematic_error))


def in_words(estimate: Estimate) -> str:
    """One real value with its standard error, and with its systematic error if it has one."""
    error = estimate.systematic_error
    return f"{estimate.value:.6f} ± {estimate.std:.6f}" + (
        f" ± {error:.6f} (systematic)" if error > 0 else ""
    )


def _unknown_like(std: Any) -> Any:
    if isinstance(std, tuple | list):
        return type(std)(map(_unknown_like, std))
    return np.full(std.shape, np.nan) if isinstance(std, np.ndarray) else np.nan
