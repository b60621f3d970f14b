"""The exact mean over a task's insertions, as if every shot had drawn its own.

A stratum is a signed sum of a few exponentials of its faults. Each of those is a Pauli channel after every
pulse, if one whose probabilities may be negative, and is simulated as noise is.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from ..circuits.variants.insertions import Faults, Insertions
from ..circuits.variants.pulses import ANTICOMMUTE

# A circuit's insertions count X, Z, Y, and a transfer matrix X, Y, Z.
_DIGITS = np.array([0, 1, 3, 2])
_FLIPS = ANTICOMMUTE[:, (4 * _DIGITS[:, None] + _DIGITS).ravel()].astype(float)
# A stratum whose exponentials cancel to this part is rounding noise. Its weight is then as small.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class AddedFaults:
    """Some ``faults``, with the rates of the ``unseen`` and of the ``seen`` ones multiplied by these."""

    faults: Faults
    unseen: float
    seen: float

    @cached_property
    def rates(self) -> Array:
        return self.unseen * self.faults.unseen + self.seen * self.faults.seen

    @cached_property
    def key(self) -> bytes:
        return hashlib.sha256(self.rates.tobytes()).digest()

    @property
    def dampings(self) -> dict[int, Array]:
        """By a step's place, the diagonal of the transfer matrix after it. One qubit has the first four."""
        return dict(zip(self.faults.places.tolist(), np.exp(-2 * self.rates @ _FLIPS), strict=True))


def mean_distributions(
    insertions: Insertions,
    settings: Sequence[int],
    distribution: Callable[[int, AddedFaults | None, AddedFaults | None], Array],
) -> list[Array]:
    """Those of some settings, given the ``distribution`` of one with faults added to the ansatz and to it."""
    terms: list[list[Array]] = [[] for _ in settings]
    # Each exponential has a state of its own, which all settings share.
    for a, b, coefficient in insertions.stratum.exponentials():
        of_ansatz: dict[Faults, AddedFaults] = {}
        for setting, own in zip(settings, terms, strict=True):
            shared, faults, _ = insertions.faults.of(setting)
            added = of_ansatz.setdefault(shared, AddedFaults(shared, a, b)), AddedFaults(faults, a, b)
            size = np.exp(sum(part.rates.sum() for part in added))
            own.append(coefficient * size * distribution(setting, *(added if a or b else (None, None))))
    sums = [np.sum(own, axis=0) for own in terms]
    return [
        total if total.sum() > _ROUNDING else distribution(setting, None, None)
        for setting, total in zip(settings, sums, strict=True)
    ]
