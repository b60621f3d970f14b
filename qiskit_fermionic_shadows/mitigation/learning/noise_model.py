"""What an estimator has learned of its device's Pauli errors, and keeps for later states and calls."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._base.arrays import Array
from ...circuits.circuit_sets import Executed
from ...circuits.variants.pulses import CZ, DELAY, FaultRates, Pulse, flipped_bits, pulse_of
from .fit import Fit, Observation, fitted, table_of, with_twirl_noise

# No error rate of a working pulse is expected to differ from its others by more than this. It is far above
# any that is measured, so it only settles what no sequence can tell apart.
_SPREAD = 0.02
# Every fault keeps this rate, so that a model without any can still be scaled up to later noise.
_LEAST_RATE = 1e-10
# IBM calibrates its devices about once an hour.
_LIFETIME_SECONDS = 3600
# A model has aged once the noise has surely grown or shrunk by this part since its first use.
_MOST_CHANGE = 0.1
# A pair's joint errors may differ by any of these parts of its mean error. The shots decide which.
_JOINT_SPREADS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 12.8)
_ZX, _ZZ = 6, 10
_KEY = "noise model"


@dataclass(frozen=True, eq=False)
class _Lesson:
    """One pulse's ``rates`` and their ``variances``, from rounds of so many ``shots`` since a ``time``."""

    rates: Array
    variances: Array
    shots: int
    time: float

    @property
    def is_recent(self) -> bool:
        return self.time > time.time() - _LIFETIME_SECONDS

    def after(self, earlier: _Lesson | None) -> _Lesson:
        """Joined with an earlier one, if that still holds."""
        if earlier is None or not earlier.is_recent:
            return self
        own = earlier.variances.sum() / (earlier.variances.sum() + self.variances.sum())
        rates = own * self.rates + (1 - own) * earlier.rates
        variances = own**2 * self.variances + (1 - own) ** 2 * earlier.variances
        return _Lesson(rates, variances, self.shots + earlier.shots, earlier.time)


@dataclass(eq=False)
class LearnedNoise:
    """The errors of each pulse that has been learned."""

    _lessons: dict[Pulse, _Lesson] = field(default_factory=dict)
    _first_scales: dict[frozenset[Pulse], tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, memory: dict[str, Any]) -> LearnedNoise:
        """That in the methods' memory."""
        learned: LearnedNoise = memory.setdefault(_KEY, cls())
        return learned

    @property
    def rates(self) -> FaultRates:
        return FaultRates({pulse: lesson.rates for pulse, lesson in self._lessons.items()})

    @property
    def variances(self) -> FaultRates:
        """Those of the rates."""
        return FaultRates({pulse: lesson.variances for pulse, lesson in self._lessons.items()})

    def shots(self, pulses: Iterable[Pulse]) -> int:
        """Those from which the least known of these pulses has been learned lately."""
        lessons = map(self._lessons.get, pulses)
        return min(lesson.shots if lesson and lesson.is_recent else 0 for lesson in lessons)

    def note_scale(self, pulses: Collection[Pulse], scale: float, std: float) -> None:
        """Take in how many times the model's faults a circuit had. If that has changed, the model is due."""
        first, first_std = self._first_scales.setdefault(frozenset(pulses), (scale, std))
        if abs(scale - first) - 2 * np.hypot(std, first_std) > _MOST_CHANGE * first:
            self._first_scales.clear()
            for pulse in self._lessons.keys() & set(pulses):
                self._lessons[pulse] = replace(self._lessons[pulse], time=0)

    def learn(self, executed: Sequence[Executed]) -> None:
        """Fit the outcomes of `sequences`, and add that to what is known of their pulses."""
        rows = np.unique(np.vstack([table_of(ran) for ran in executed]), axis=0).tolist()
        lengths = {pulse_of(*row[:3]): row[3] if row[0] == DELAY else 1 for row in rows if row[0]}
        sizes = [15 if code >= CZ else 3 for code, _, _ in lengths]
        starts = dict(zip(lengths, np.cumsum([0, *sizes]).tolist(), strict=False))
        # After the pulses' rates come, for each layer, those of the readout's flips.
        layers = {int(ran.circuits.notes["layer"]): len(ran.circuits.notes["masks"]) for ran in executed}
        readouts = dict(zip(layers, (sum(sizes) + np.cumsum([0, *layers.values()])).tolist(), strict=False))
        size = sum(sizes) + sum(layers.values())
        spreads = [(np.eye(count) - 1 / count) / _SPREAD**2 for count in sizes]
        fit = fitted(
            with_twirl_noise(
                [_observation(ran, starts, readouts, size) for ran in executed if len(ran.bits)]
            ),
            block_diag(*spreads, np.zeros((size - sum(sizes),) * 2)) + np.eye(size),
        )
        variances, fit = fit.variances, _smoothed(fit, starts)
        shots, variances = (
            sum(len(ran.bits) for ran in executed),
            np.minimum(variances, np.diag(fit.posterior)),
        )
        for (pulse, length), count in zip(lengths.items(), sizes, strict=True):
            own, padding = slice(starts[pulse], starts[pulse] + count), (1, 15 - count)
            rates = np.pad(np.maximum(fit.parameters[own], _LEAST_RATE) / length, padding)
            lesson = _Lesson(rates, np.pad(variances[own] / length**2, padding), shots, time.time())
            self._lessons[pulse] = lesson.after(self._lessons.get(pulse))
        self._first_scales.clear()


def _smoothed(fit: Fit, starts: dict[Pulse, int]) -> Fit:
    """With a prior that draws each pair's joint errors to their mean, as far as all pairs bear that out.

    Decay acts on one qubit, and a wrong angle about the gate's own axis. The other eight errors of a gate are
    often nearly equal, and then need not be learned one by one.
    """
    alike, count = np.zeros_like(fit.prior), 0
    for (code, _, _), start in starts.items():
        if code >= CZ:
            own = slice(start, start + 15)
            joint = [
                start + p - 1 for p in range(16) if p % 4 and p // 4 and p != (_ZZ if code == CZ else _ZX)
            ]
            mean = max(fit.parameters[own].mean(), np.sqrt(fit.variances[own].mean()) / 15, _LEAST_RATE)
            alike[np.ix_(joint, joint)] = (np.eye(len(joint)) - 1 / len(joint)) / mean**2
            count += len(joint) - 1
    fits = {spread: replace(fit, prior=fit.prior + alike / spread**2) for spread in _JOINT_SPREADS}
    return fits[max(fits, key=lambda spread: fits[spread].evidence - count * np.log(spread))]


def _observation(ran: Executed, starts: dict[Pulse, int], readouts: dict[int, int], size: int) -> Observation:
    table, masks = table_of(ran), ran.circuits.notes["masks"]
    noisy, patterns = flipped_bits(table, ran.qubits[0].tolist())
    # The sequences run each cz with its lower qubit first, as its rates are kept.
    first = np.array([starts[code, a, b] for code, a, b, _ in table[noisy].tolist()], dtype=np.int64)
    step, pauli = np.nonzero(np.arange(1, 16) < np.where(table[noisy, :1] >= CZ, 16, 4))
    parameters = readouts[int(ran.circuits.notes["layer"])] + np.arange(len(masks))
    faults = (
        np.concatenate([patterns[step, pauli + 1], masks]),
        np.concatenate([first[step] + pauli, parameters]),
        np.ones(len(step) + len(masks)),
    )
    return Observation.of(ran, masks, faults, size)
