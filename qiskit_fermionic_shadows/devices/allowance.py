"""How many shots a circuit, and how many circuits a job, a provider takes.

Qiskit has no common way to say so. What a backend states is read at the start, and the rest is learnt from
its refusals, which cost nothing.
"""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

_UNLIMITED = sys.maxsize
_NUMBER = r"(\d{1,3}(?:[,_]\d{3})+(?!\d)|\d+)"
_RANGE = re.compile(
    rf"(?:between|from|range|within|interval|\bin\b)[^\d.]{{0,12}}{_NUMBER}\s*(?:and|to|,|-|\.\.+)\s*{_NUMBER}"
    rf"|{_NUMBER}\s*(?:<=?|≤)\s*\w+\s*(?:<=?|≤)\s*{_NUMBER}"
)
_LOW = r"at least|\bmin|>=|≥"
_HIGH = r"at most|\bmax|exceed|up to|<=|≤"
# These words lead to a bound on either side: "must be less than 9", "5 is less than 9".
_EITHER = r"than|limit|below|above|under|over|[<>]"
_BOUND = re.compile(rf"({_LOW}|{_HIGH}|{_EITHER})[^\d.;]{{0,60}}{_NUMBER}")
_TRAILING_BOUND = re.compile(rf"{_NUMBER} (?:\w+ )?(or more|or fewer|or less|minimum|maximum)")
# An exhausted account is no limit to work around.
_ACCOUNT = re.compile(r"quota|credit|balance|budget|remaining|rate limit|per (?:hour|day|month)")


@dataclass(frozen=True)
class Allowance:
    """The least and the most shots of a circuit, and the most circuits of a job."""

    least_shots: int = 1
    most_shots: int = _UNLIMITED
    most_circuits: int = _UNLIMITED

    def allows(self, shots: int, circuits: int) -> bool:
        """Whether a job of this size is within the limits."""
        return self.least_shots <= shots <= self.most_shots and circuits <= self.most_circuits

    def after_refusal(self, error: Exception, shots: int, circuits: int) -> Allowance:
        """These limits, narrowed by what the error of a job of this size tells."""
        text = str(error).lower().replace("_shots", " shots")
        if _ACCOUNT.search(text):
            return self
        is_of_shots = re.search(r"shot|repetition", text) is not None
        if is_of_shots and "total" not in text:
            least, most = _bounds(text, shots)
            least, most = max(least, self.least_shots), min(most, self.most_shots)
            return replace(self, least_shots=least, most_shots=most) if least <= most else self
        if is_of_shots:
            total = _bounds(text, shots * circuits)[1]
            if self.least_shots <= total < shots:
                return replace(self, most_shots=min(total, self.most_shots), most_circuits=1)
            most = total // shots if total < shots * circuits else _UNLIMITED
        elif re.search(r"circuits|experiments|(?:one|single) circuit", text) and "qubit" not in text:
            most = _bounds(re.sub(r"(?:only )?(?:one|a single) circuit", "at most 1", text), circuits)[1]
        else:
            return self
        return replace(self, most_circuits=min(most, self.most_circuits)) if most else self


def _bounds(text: str, asked: int) -> tuple[int, int]:
    """The least and the most that a message allows, where that rules out the number ``asked``."""
    if match := _RANGE.search(text):
        low, high = (_integer(number) for number in match.groups() if number)
        if low <= high and not low < asked < high:
            # If an end of the range was itself refused, the range is open.
            return low + (asked == low), high - (asked == high)
    found = [*_BOUND.findall(text), *((word, number) for number, word in _TRAILING_BOUND.findall(text))]
    bounds = [(word, _integer(number)) for word, number in found]
    if above := [n for word, n in bounds if n > asked and not re.match(_HIGH, word)]:
        return min(above), _UNLIMITED
    if below := [n for word, n in bounds if 0 < n < asked and not re.match(_LOW, word)]:
        return 1, max(below)
    if re.search(rf"be (?:greater than|more than|above|>) ?{asked}\b", text):
        return asked + 1, _UNLIMITED
    if re.search(rf"be (?:less than|fewer than|below|<) ?{asked}\b", text):
        return 1, asked - 1
    if re.search(r"too (?:few|small|low)|below the min", text):
        return 2 * asked, _UNLIMITED
    if re.search(r"too (?:many|large|high)|exceed", text) and all(n <= asked for _, n in bounds):
        return 1, asked // 2
    return 1, _UNLIMITED


def _integer(text: str) -> int:
    return int(re.sub(r"\D", "", text))


def stated_allowance(*sources: Any) -> Allowance:
    """The narrowest limits that these backends and samplers state, in any of the ways that are in use."""
    least, most, circuits = [1], [_UNLIMITED], [_UNLIMITED]
    for holder in (holder for source in sources for holder in _holders(source)):
        least += _counts(*_values(holder, "min_shots", "minimum_shots", "minShots"))
        most += _counts(*_values(holder, "max_shots", "maximum_shots", "maxShots"))
        circuits += _counts(*_values(holder, "max_circuits", "max_experiments"))
        spans = _values(holder, "shots_range", "shotsRange")
        spans += [v.get("shots") for v in _values(holder, "validator") if isinstance(v, Mapping)]
        for span in spans:
            if isinstance(span, tuple | list) and len(span) == 2:
                least += _counts(span[0])
                most += _counts(span[1])
    # IonQ's simulator states a most of 1, and takes any number.
    most_shots = min(n for n in most if n > 1)
    return Allowance(min(max(least), most_shots), most_shots, min(circuits))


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
    return [int(float(v)) for v in values if isinstance(v, Real) and 1 <= float(v) < _UNLIMITED]
