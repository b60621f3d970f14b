"""What a further round costs, and how large a margin the last one therefore needs.

A round that is to finish needs a margin for all that its prediction may have got wrong. A smaller round
first, an *adaptation round*, would measure that instead, and is run only where the shots that it saves cost
more than it does. None of this enters a value or an error bar. The constants were chosen on the paper's
molecules and on LUCJ states of hydrogen chains. benchmarks.bill and benchmarks.shots try them on others.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from math import inf
from statistics import NormalDist

import numpy as np

from .._base.arrays import Array
from ..schemes.splits import VarianceSource

# One standard deviation of the logarithm of a predicted variance, on a device without noise.
_SPREADS = {
    VarianceSource.RANDOM_STATE: 0.25,
    VarianceSource.GROUND_STATE: 0.2,
    VarianceSource.PILOT: 0.2,
    VarianceSource.CIRCUIT: 0.05,
}
# The same for a prediction from shots of the same settings.
_LEAST_SPREAD = 0.02
# Until a round has shown them, faults add this to it in quadrature, times their part of the variance,
_NOISE_SPREAD = 0.22
# and so does their mitigation.
_MITIGATION_SPREAD = 0.17
# No noise is taken to make up less than this part.
_LEAST_NOISE_PART = 0.35
# The standard deviation of that logarithm's change from one state to the next, before any has been seen.
_FIRST_DRIFT = 0.08
# It is never taken to be below this.
_LEAST_DRIFT = 0.04
# Each state moves it by this part of the way to what that state showed.
_DRIFT_RATE = 0.3
# With a larger spread than this, the states of a loop are too unlike for a plan to count as learned.
_MOST_LEARNED_SPREAD = 0.3
# The part of the remaining shots that better weights are expected to save, after one more round.
_GAINS = {
    VarianceSource.RANDOM_STATE: 0.7,
    VarianceSource.GROUND_STATE: 0.2,
    VarianceSource.PILOT: 0.15,
    VarianceSource.CIRCUIT: 0.05,
}
# The same where the weights already come from shots of the same settings.
_LEAST_GAIN = 0.03
# The chance that a call on a device is allowed to need a top-up.
_TOP_UP = 0.025
# The same where rounds are free. It is below a half, as stopping on a lucky error bar biases the value.
_FREE_TOP_UP = 0.3
# The chance that a call which may have only one round misses a precision.
_MISS = 0.11
# A variance is never taken to be more than this many times the predicted one.
_MOST_MARGIN = 1.8
# A pilot or an adaptation round takes at least this part of what its job and its wait cost anyway.
_WORTH_SENDING = 0.25
#: The margin that is left after an adaptation round, as a rule.
USUAL_MARGIN = 1.06


@dataclass(frozen=True, kw_only=True)
class RoundCost:
    """What a further round costs one state.

    Attributes:
        share: The state's share of that, counted in shots.
        miss_chance: How often a round that is meant to be the last may fall short of the precision.
        most_pilots: How many pilots there may be.
        most_adaptations: How many rounds may be run only to learn, and to count.
        uses_prior: Whether a classical simulation is to spare the pilot.
    """

    share: float = 1.0
    miss_chance: float = _FREE_TOP_UP
    most_pilots: int = 8
    most_adaptations: int = 3
    uses_prior: bool = False

    @classmethod
    def on_device(cls, shots: float, states: int) -> RoundCost:
        """Where a round costs as much as these shots, and this many states share it."""
        return cls(share=shots / states, miss_chance=_TOP_UP / states, uses_prior=True)

    @classmethod
    def of_one_round(cls, *, is_rough: bool) -> RoundCost:
        """Where there may be no further round. If the precision ``is_rough``, that one has no margin."""
        chance = 0.5 if is_rough else _MISS
        return cls(share=inf, miss_chance=chance, most_pilots=0, most_adaptations=0, uses_prior=True)

    @classmethod
    def in_classical_time(cls) -> RoundCost:
        """Where planning a round takes longer than simulating all the shots: one pilot, and one round."""
        return cls(miss_chance=_MISS, most_pilots=1, most_adaptations=0)

    @property
    def is_dear(self) -> bool:
        """Whether shots are worth spending in order to save rounds."""
        return self.share > 1

    @property
    def worth_sending(self) -> float:
        """With fewer shots than this, a round would cost little less and teach much less."""
        return _WORTH_SENDING * self.share

    def margin(self, spread: Array) -> Array:
        """The factor on a variance whose logarithm has this spread, for a round that is to be the last."""
        return np.asarray(np.minimum(np.exp(-NormalDist().inv_cdf(self.miss_chance) * spread), _MOST_MARGIN))

    def pays_to_learn(self, shots: float, margin: float, source: VarianceSource) -> bool:
        """Whether a smaller round should come before one of these ``shots``, which lack their ``margin``."""
        return shots * (margin - USUAL_MARGIN + _GAINS.get(source, _LEAST_GAIN)) > self.share


@dataclass(frozen=True, eq=False)
class VarianceFactor:
    """True variances are ``factor`` times the predicted ones, within the ``spread`` of their logarithm."""

    factor: Array
    spread: Array
    is_learned: bool = False

    @classmethod
    def untested(
        cls, source: VarianceSource, inflation: Array, noise_part: float | None, *, is_inflation_guessed: bool
    ) -> VarianceFactor:
        """For a prediction of a kind that no round has tested yet. ``noise_part`` is None without noise."""
        spreads, part = [_SPREADS.get(source, _LEAST_SPREAD)], max(noise_part or 0.0, _LEAST_NOISE_PART)
        is_classical = source in (VarianceSource.GROUND_STATE, VarianceSource.CIRCUIT)
        if source is VarianceSource.LAST_STATE:
            spreads.append(_FIRST_DRIFT)
        elif noise_part is not None and is_classical:
            spreads.append(_NOISE_SPREAD * part)
        if is_inflation_guessed:
            spreads.append(_MITIGATION_SPREAD * (part if is_classical else 1))
        is_learned = source is VarianceSource.LAST_STATE and not is_inflation_guessed
        return cls(inflation, np.full(len(inflation), np.linalg.norm(spreads)), is_learned)


@dataclass(eq=False)
class _KalmanFilter:
    """For the logarithm of the factor: its mean, its variance, and that of its drift."""

    mean: Array
    variance: Array
    drift: Array


@dataclass(eq=False)
class VarianceCalibration:
    """How the first rounds of earlier states compared with their predictions, for each kind of prediction."""

    filters: dict[Hashable, _KalmanFilter] = field(default_factory=dict)
    #: The factor by which mitigation last raised the variances, once there has been a round.
    inflation: Array | None = None

    def factor(self, kind: Hashable, prior: VarianceFactor) -> VarianceFactor:
        """For the next prediction of a kind."""
        if (known := self.filters.get(kind)) is None:
            return prior
        spread = np.sqrt(known.variance + known.drift)
        return VarianceFactor(np.exp(known.mean), spread, bool(spread.max() < _MOST_LEARNED_SPREAD))

    def note(self, kind: Hashable, prior: VarianceFactor, ratios: Array, events: Array) -> None:
        """Take in measured variances over predicted ones, which rest on this many rare events."""
        known = self.filters.get(kind) or _KalmanFilter(
            np.log(prior.factor), prior.spread**2, np.full(1, _FIRST_DRIFT**2)
        )
        surprise, noise, drift = np.log(ratios) - known.mean, 1 / events, known.drift
        if kind in self.filters:
            unexplained = np.maximum(surprise**2 - known.variance - noise, _LEAST_DRIFT**2)
            drift = drift + _DRIFT_RATE * (unexplained - drift)
        doubt = known.variance + drift
        trust = doubt / (doubt + noise)
        self.filters[kind] = _KalmanFilter(known.mean + trust * surprise, (1 - trust) * doubt, drift)
