"""Pauli operators that are inserted into a circuit, so that a signed sum of results is free of its faults.

With U the sum of the unseen faults, each times its rate, and A that of the seen ones, the noise is exp(U + A)
up to a factor. Shots that pass the parity check have had an even number of seen faults, which leaves
exp(U) cosh(A). The inverse of that is

    exp(−U) (1 − A²/2 + 5 A⁴/24 − …).

Its terms are sorted into `Stratum` objects by how many faults they have. Each has one sign, and is a
distribution from which a circuit's insertions are drawn.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import comb, factorial

import numpy as np

from ..._base.arrays import Array
from .pulses import FaultRates, qubits_in_use
from .steps import Step
from .syndromes import Parity, parity_of, seen_faults

# More unseen faults than this are never inserted at once. At a mean of 1.5 that leaves out one shot in 10⁷.
_MOST_UNSEEN = 12
# The terms of 1 / cosh(A) alternate, and each is this many times A² the one before.
_NEXT_TERM = 0.405
# A power of A is a difference of exponentials, whose rates are this far apart.
_RATE_STEP = 0.25


@dataclass(frozen=True)
class Stratum:
    """An odd or an even number of unseen faults, with 0, 2 or 4 ``seen`` ones; but never no fault at all."""

    is_odd: bool
    seen: int

    @property
    def label(self) -> int:
        """Its place in `STRATA`."""
        return self.seen + self.is_odd

    @property
    def order(self) -> int:
        """The number of unseen faults that most of its draws have."""
        return int(self.is_odd) if self.label else 2

    def weight(self, unseen: Array | float, seen: Array | float) -> Array:
        """Its signed weight, where that of the plain circuit is 1, from a shot's mean numbers of faults."""
        of_unseen = -np.sinh(unseen) if self.is_odd else np.cosh(unseen) - (not self.seen)
        # The last term stands for the later ones too, as a few more faults hardly change a result.
        of_seen = (1, -(seen**2) / 2, 5 * seen**4 / 24 / (1 + _NEXT_TERM * seen**2))[self.seen // 2]
        return np.asarray(of_unseen * of_seen)

    def exponentials(self) -> Iterator[tuple[float, float, float]]:
        """The a, b and c with which its distribution is Σ c exp(a U + b A), up to a factor."""
        of_unseen = [(1, 1), (-1, -1 if self.is_odd else 1)] + [(0, -2)] * (not self.label)
        for a, c in of_unseen:
            for k in range(self.seen + 1):
                yield a, (k - self.seen // 2) * _RATE_STEP, c * (-1) ** k * comb(self.seen, k)


STRATA = tuple(Stratum(is_odd, seen) for seen in (0, 2, 4) for is_odd in (False, True))


def left_out(strata: Sequence[Stratum], unseen: float, seen: float) -> float:
    """About the part of the shots whose faults these strata do not cancel."""
    missing = sum(abs(float(each.weight(unseen, seen))) for each in STRATA if each not in strata)
    # The sixth power is right to a third, by standing in for the fourth.
    return missing + _NEXT_TERM * seen**2 * abs(float(STRATA[4].weight(0.0, seen))) / 3


@dataclass(frozen=True, eq=False)
class FaultModel:
    """The faults of some circuits, as far as they are known.

    Attributes:
        rates: Those of the device's pulses.
        checked: For each circuit, a word with the measured bits whose parity is checked.
        seen_part: The part of the seen faults that is left to the check. The rest is cancelled as if unseen.
    """

    rates: FaultRates
    checked: Array
    seen_part: float = 1.0


@dataclass(frozen=True, eq=False)
class Faults:
    """The rates of the ``unseen`` and of the ``seen`` faults after the steps at some ``places``."""

    places: Array
    unseen: Array
    seen: Array


@dataclass(eq=False)
class CircuitFaults:
    """Finds the faults of an ansatz with each of its settings: their native steps, and measured qubits."""

    model: FaultModel
    ansatz: Sequence[Step]
    settings: Sequence[tuple[Sequence[Step], Sequence[int]]]
    _of_ansatz: dict[Parity, tuple[Faults, Parity]] = field(default_factory=dict)
    _of_settings: dict[int, tuple[Faults, Faults, Parity]] = field(default_factory=dict)

    def of(self, setting: int) -> tuple[Faults, Faults, Parity]:
        """Those of the ansatz and those of a setting, and the checked parity before the first gate."""
        if setting not in self._of_settings:
            (steps, qubits), word = self.settings[setting], int(self.model.checked[setting])
            own, parity = self._sorted(steps, parity_of(q for j, q in enumerate(qubits) if word >> j & 1))
            if parity not in self._of_ansatz:
                self._of_ansatz[parity] = self._sorted(self.ansatz, parity)
            shared, first = self._of_ansatz[parity]
            self._of_settings[setting] = shared, own, first
        return self._of_settings[setting]

    @cached_property
    def _qubits(self) -> set[int]:
        circuits = [self.ansatz, *(steps for steps, _ in self.settings)]
        return qubits_in_use(*circuits).union(*(measured for _, measured in self.settings))

    def _sorted(self, steps: Sequence[Step], parity: Parity) -> tuple[Faults, Parity]:
        (places, rates), (is_seen, before) = self.model.rates.of_steps(steps), seen_faults(steps, parity)
        # A user's schedule has waits on all of a device's qubits, though most are never read.
        rates = rates * np.array([steps[place][1][0] in self._qubits for place in places.tolist()])[:, None]
        seen = self.model.seen_part * is_seen[places] * rates
        return Faults(places, rates - seen, seen), before

    def totals(self, setting: int) -> tuple[float, float]:
        """The mean numbers of unseen and of seen faults in a shot."""
        shared, own, _ = self.of(setting)
        return shared.unseen.sum() + own.unseen.sum(), shared.seen.sum() + own.seen.sum()


@dataclass(frozen=True, eq=False)
class Insertions:
    """What a task inserts: the faults of one stratum."""

    faults: CircuitFaults
    stratum: Stratum

    def draw(self, steps: Sequence[Step], setting: int, rows: int, rng: np.random.Generator) -> Array:
        """Those of all rows of one setting, which are a systematic sample in random order.

        ``steps`` are those of the ansatz and then of the setting. Each line of the result has a row, the
        place of a step, a qubit, and the digit of the Pauli operator that follows the step there.
        """
        shared, own, _ = self.faults.of(setting)
        places = np.concatenate([shared.places, len(self.faults.ansatz) + own.places])
        unseen, seen = np.vstack([shared.unseen, own.unseen]), np.vstack([shared.seen, own.seen])
        stratum, numbers = self.stratum, np.arange(_MOST_UNSEEN + 1)
        chances = unseen.sum() ** numbers / [factorial(number) for number in numbers]
        chances *= (numbers % 2 == stratum.is_odd) & (numbers + stratum.seen > 0)
        if not chances.any() or (stratum.seen and not seen.any()):
            return np.zeros((0, 4), dtype=np.int64)
        counts = _systematic(chances, rows, rng)
        # Rows with equally many faults are a sample of their own, so those with one cover the faults evenly.
        owners = [np.flatnonzero(counts == count) for count in np.unique(counts) for _ in range(count)]
        drawn = [_systematic(unseen.ravel(), len(part), rng) for part in owners]
        owners += [np.arange(rows)] * stratum.seen
        drawn += [_systematic(seen.ravel(), rows, rng) for _ in range(stratum.seen)]
        row, (fault, pauli) = np.concatenate(owners), np.divmod(np.concatenate(drawn), 16)
        qubits = np.array([(steps[place][1][0], steps[place][1][-1]) for place in places.tolist()])
        lines = np.vstack(
            [np.column_stack([row, places[fault], qubits[fault, j], pauli >> 2 * j & 3]) for j in range(2)]
        )
        return np.asarray(lines[lines[:, 3] > 0])


def _systematic(chances: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws in random order, in which each outcome comes up as nearly in proportion as it can."""
    ends = np.cumsum(chances)
    marks = (rng.permutation(count) + rng.random()) * (ends[-1] / count)
    return np.asarray(np.searchsorted(ends, marks, "right"))
