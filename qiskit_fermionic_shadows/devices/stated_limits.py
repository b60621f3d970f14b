"""The limits that a provider states on the shots of a circuit and on the circuits of a job.

Qiskit has no common way to state them, so every name that providers use is tried. Where a provider states
none, the user can set ``min_shots``, ``max_shots`` or ``max_circuits`` on the backend or the sampler.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf
from numbers import Real
from typing import Any

from .jobs import Limits


def with_stated_limits(limits: Limits, *sources: Any) -> Limits:
    """The limits, narrowed by all that these backends and samplers state."""
    least, most, rows = [limits.least_shots], list[int](), [limits.most_rows]
    for holder in (holder for source in sources for holder in _holders(source)):
        least += _counts(*_values(holder, "min_shots", "minimum_shots", "minShots"))
        most += _counts(*_values(holder, "max_shots", "maximum_shots", "maxShots"))
        rows += _counts(*_values(holder, "max_circuits", "max_experiments"))
        spans = _values(holder, "shots_range", "shotsRange")
        spans += [v.get("shots") for v in _values(holder, "validator") if isinstance(v, Mapping)]
        for span in spans:
            if isinstance(span, tuple | list) and len(span) == 2:
                least += _counts(span[0])
                most += _counts(span[1])
    # IonQ's simulator states a most of 1, and takes any number.
    most_shots = min([max(limits.most_shots, *least), *(count for count in most if count > 1)])
    return replace(
        limits, least_shots=min(max(least), most_shots), most_shots=most_shots, most_rows=min(rows)
    )


def _holders(source: Any) -> Iterator[Any]:
    yield source
    yield from _values(source, "options")
    for configuration in _values(source, "configuration"):
        # Providers deprecate this method, or leave it unimplemented.
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            configuration = configuration() if callable(configuration) else configuration
        yield configuration
    # Amazon Braket's backends leave it to the device that they wrap.
    for device in _values(source, "device"):
        for properties in _values(device, "properties"):
            yield from _values(properties, "service")


def _values(holder: Any, *names: str) -> list[Any]:
    """The holder's entries under these names, also in capitals or after an underscore."""
    values = []
    for spelling in (form for name in names for form in (name, name.upper(), f"_{name}", f"_{name.upper()}")):
        with suppress(Exception):
            values.append(holder[spelling] if isinstance(holder, dict) else getattr(holder, spelling))
    return values


def _counts(*values: Any) -> list[int]:
    return [int(float(v)) for v in values if isinstance(v, Real) and 1 <= float(v) < inf]
