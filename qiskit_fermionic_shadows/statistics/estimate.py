"""A value with its standard error."""

from __future__ import annotations

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """A measured number or array, and its standard error.

    Attributes:
        value: The estimate.
        std: Its standard error, of the same shape. For a complex value it is the root of the sum of the
            variances of the real and the imaginary part.
    """

    value: Any
    std: Any
