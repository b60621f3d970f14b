"""The sizes past which a request is refused, and the checks of the values that users pass."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

#: The tables of an encoding grow as the square of the modes, and its checks as the cube.
MAX_MODES = 512
#: NEVPT2 needs the 4-RDM, and no method needs more.
MAX_ORDER = 4
#: On up to this many qubits, most faults reach most terms. A circuit on more is *wide*.
MOST_NARROW = 12
#: The most memory that one request may take, which a laptop still has.
MAX_BYTES = 8 * 2**30
#: The most Pauli strings or Majorana products that one term may expand to, which takes seconds.
MAX_TERMS = 2**21
#: Without a cap of the user's, a call ends here: that is days on a device, and many minutes on a simulator.
DEFAULT_MAX_SHOTS = 10**9
# Variances are squares, which must neither overflow nor underflow.
MAX_MAGNITUDE = 1e120

Seed: TypeAlias = (
    "int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None"
)


def check_memory(num_bytes: float, what: str, way_out: str) -> None:
    """Refuse work that would need more than `MAX_BYTES`."""
    if num_bytes > MAX_BYTES:
        raise ValueError(
            f"{what} would need {_gigabytes(num_bytes)} GB of memory, above the limit of "
            f"{MAX_BYTES // 2**30} GB. {way_out}"
        )


def _gigabytes(num_bytes: float) -> str:
    size = num_bytes / 2**30
    return f"{size:,.1f}" if size < 1e9 else f"{size:.1e}"


def check_modes(num_modes: int) -> None:
    """Refuse a system with no mode or too many."""
    if not 1 <= num_modes <= MAX_MODES:
        raise ValueError(
            f"There are {num_modes} modes or qubits to measure, but 1 to {MAX_MODES} are supported. "
            "Choose an active space within that range."
        )


def checked_count(value: object, name: str, least: int = 1) -> int:
    """A whole number of at least ``least``. A float such as ``1e6`` counts."""
    number = _number(value)
    if number is None or not (isinstance(number, Integral) or float(number).is_integer()) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(number)


def checked_order(order: object, num_modes: int) -> int:
    """The order of an RDM that exists on this many modes."""
    checked = checked_count(order, "The RDM order")
    if checked > min(MAX_ORDER, num_modes):
        raise ValueError(
            f"The RDM order is {checked}, but it can be at most {MAX_ORDER}, and at most the number of "
            f"modes ({num_modes}). Ask for a lower order."
        )
    return checked


def checked_precision(precision: object, name: str = "precision") -> float:
    """A target standard error."""
    number = _number(precision)
    if number is None or not 0 < float(number) < math.inf:
        raise ValueError(
            f"{name} must be a positive, finite number, not {precision!r}: it is the standard error to "
            "reach by sampling. For exact values use Qiskit's StatevectorEstimator."
        )
    if not 1 / MAX_MAGNITUDE <= float(number) <= MAX_MAGNITUDE:
        raise ValueError(
            f"{name} is {precision}, but it must lie between {1 / MAX_MAGNITUDE:.0e} and "
            f"{MAX_MAGNITUDE:.0e}. Ask for another precision, or give the observables in another unit."
        )
    return float(number)


def checked_seconds(seconds: object, name: str) -> float | None:
    """A positive time, or None."""
    if seconds is None:
        return None
    if (number := _number(seconds)) is None or not float(number) > 0:
        raise ValueError(f"{name} must be a positive number of seconds, or None for no cap, not {seconds!r}.")
    return float(number)


def checked_flag(value: object, name: str) -> bool:
    """True or False, for which 1 and 0 count."""
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def random_stream(seed: Seed) -> np.random.Generator:
    """``numpy.random.default_rng(seed)``, with an error that names the option."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"seed must be an integer of at least 0, a numpy Generator or None, not {seed!r}."
        ) from error


def lower_case(name: object) -> str | None:
    """A name that a user typed, in the lower case of this package's tables. None if it is no string."""
    return name.lower() if isinstance(name, str) else None


def _number(value: Any) -> Any:
    """The real number that a Python or NumPy scalar holds, or None."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return value if isinstance(value, Real) and not isinstance(value, bool) else None
