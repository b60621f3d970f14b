"""What the learning and the echoes leave open, for the standard and for the systematic error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ...circuits.variants.insertions import CircuitFaults
from ...circuits.variants.pulses import EXCHANGED, FaultRates, Pulse, noisy_steps
from .scale import Scale

# A lesson's noise is common to all rounds that it serves. Each counts it as often as it has room for them,
# so that their mean has it once; but no call has more than about this many rounds that matter.
_MOST_ROUNDS_OF_LESSON = 3
# The mean harm of one pulse's Pauli error differs from that of the others by about this part.
_HARM_SPREAD = 0.3
# The systematic error is the correction times the root of the sum of four squares. They were chosen on small
# molecules under ZZ crosstalk, which the model lacks. The first is this many times the echoes' misfit.
_OF_MISFIT = 0.7
# The second is this part of the difference between their two factors: noise that the model lacks.
_OF_IMBALANCE = 0.25
# The third is this part of the factor's distance from 1: a change of the noise that may not be uniform.
_OF_SCALE = 0.08
# The fourth is what no echo shows, such as whether an error comes before its gate or after it.
_UNLEARNABLE = 0.005
# Each counts only as far as it passes this many of its standard errors.
_SIGNIFICANT = 1.5


@dataclass(frozen=True)
class Doubts:
    """Those of one round, each as a part.

    Attributes:
        unseen: The standard error of the number of unseen faults, joined with that of their mean harm.
        seen: The standard error of the number of seen faults.
        model: The part of the correction that may be wrong.
    """

    unseen: float
    seen: float
    model: float

    @classmethod
    def of(cls, scale: Scale, spread: float, rounds: float, *, has_seen: bool) -> Doubts:
        """``spread`` is the `spread_of` the model, whose lesson was sized for so many such ``rounds``."""
        of_lesson = _HARM_SPREAD * spread * np.sqrt(np.clip(rounds, 1, _MOST_ROUNDS_OF_LESSON))
        return cls(
            float(np.hypot(_part(scale.unseen_std, scale.unseen), of_lesson)),
            _part(scale.seen_std, scale.seen),
            _model_error(scale, spread, has_seen=has_seen),
        )


def _part(error: float, scale: float) -> float:
    return error / max(scale, error, np.finfo(float).tiny)


def spread_of(faults: CircuitFaults, setting: int, variances: FaultRates) -> float:
    """The root of the summed variances of a shot's unseen faults, kind by kind, as a part of their number."""
    shared, own, _ = faults.of(setting)
    loads: dict[Pulse, Array] = {}
    for steps, part in ((faults.ansatz, shared), (faults.settings[setting][0], own)):
        for (_, pulse, _, is_exchanged), rates in zip(noisy_steps(steps), part.unseen, strict=True):
            loads[pulse] = loads.get(pulse, 0) + (rates[EXCHANGED] if is_exchanged else rates)
    rates = faults.model.rates
    variance = sum(
        (load / np.where(load > 0, rates[pulse], 1)) ** 2 @ variances[pulse] for pulse, load in loads.items()
    )
    return _part(float(np.sqrt(variance)), faults.totals(setting)[0])


def _model_error(scale: Scale, spread: float, *, has_seen: bool) -> float:
    """The part of the correction that may be wrong. What the standard error includes does not count."""

    def beyond(difference: float, *stds: float) -> float:
        return float(np.sqrt(max(difference**2 - _SIGNIFICANT**2 * np.sum(np.square(stds)), 0)))

    size, of_lesson = max(scale.unseen, scale.unseen_std), spread * scale.unseen
    parts = (
        _OF_MISFIT * beyond(scale.misfit, _HARM_SPREAD * spread),
        _OF_IMBALANCE
        * has_seen
        * beyond(scale.unseen - scale.seen, scale.unseen_std, scale.seen_std, of_lesson)
        / size,
        _OF_SCALE * beyond(scale.unseen - 1, scale.unseen_std, of_lesson) / size,
        _UNLEARNABLE,
    )
    return float(np.linalg.norm(parts))
