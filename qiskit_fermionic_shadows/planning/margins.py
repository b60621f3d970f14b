"""How many rounds to take where each costs a job and a wait, and how large a margin to leave in the last.

A round that is to finish needs a margin for all that its prediction may have got wrong. A smaller round first
would measure that instead, and is run only where the shots that it saves cost more than it does. None of this
enters a value or an error bar. benchmarks.bill chose the constants, and shows what they cost.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from math import inf
from statistics import NormalDist

import numpy as np

from .._base.arrays import Array
from ..schemes.splits import Grounds

# One standard deviation of the logarithm of a predicted variance, on a device without noise. Until a round
# has shown them, faults and their mitigation each add to it in quadrature, by their part of the variance.
_SPREADS = {Grounds.NOTHING: 0.25, Grounds.GUESS: 0.2, Grounds.PILOT: 0.2, Grounds.CIRCUIT: 0.05}
_LEAST_SPREAD, _NOISE_SPREAD, _MITIGATION_SPREAD = 0.02, 0.22, 0.17
# No noise is taken to make up less than this part.
_LEAST_NOISE_PART = 0.35
# The same for the change from one state to the next, at first and at least, and how fast it is learned.
_FIRST_DRIFT, _LEAST_DRIFT, _DRIFT_RATE = 0.08, 0.04, 0.3
# With a larger spread than this, the states of a loop are too unlike for a plan to count as learned.
_MOST_LEARNED_SPREAD = 0.3
# The part of the remaining shots that better weights are expected to save, after one more round.
_GAINS = {Grounds.NOTHING: 0.7, Grounds.GUESS: 0.2, Grounds.PILOT: 0.15, Grounds.CIRCUIT: 0.05}
_LEAST_GAIN = 0.03
# The chance that a call needs a top-up, and that one which may not have any misses a precision.
_TOP_UP, _MISS = 0.025, 0.11
_MOST_MARGIN = 1.8
#: The margin that is left after a smaller round, as a rule, and the least part of the work that this does.
USUAL_MARGIN, LESSON_SHARE = 1.06, 0.2
#: No more rounds than this are run only to learn.
MOST_LESSONS = 3


@dataclass(frozen=True, eq=False)
class Correction:
    """True variances are ``factor`` times the predicted ones, within the ``spread`` of their logarithm."""

    factor: Array
    spread: Array
    is_learned: bool = False


@dataclass(eq=False)
class _Track:
    """A Kalman filter on the logarithm of the factor: its mean, its variance, and that of its drift."""

    mean: Array
    variance: Array
    drift: Array


@dataclass(eq=False)
class Experience:
    """How the first rounds of earlier states compared with their predictions, for each kind of prediction."""

    tracks: dict[Hashable, _Track] = field(default_factory=dict)
    #: The factor by which mitigation last raised the variances, once there has been a round.
    inflation: Array | None = None

    def correction(self, kind: Hashable, prior: Correction) -> Correction:
        """For the next prediction of a kind."""
        if (track := self.tracks.get(kind)) is None:
            return prior
        spread = np.sqrt(track.variance + track.drift)
        return Correction(np.exp(track.mean), spread, bool(spread.max() < _MOST_LEARNED_SPREAD))

    def note(self, kind: Hashable, prior: Correction, ratios: Array, events: Array) -> None:
        """Take in measured variances over predicted ones, which rest on this many rare events."""
        track = self.tracks.get(kind) or _Track(
            np.log(prior.factor), prior.spread**2, np.full(1, _FIRST_DRIFT**2)
        )
        surprise, noise = np.log(ratios) - track.mean, 1 / events
        drift = track.drift
        if kind in self.tracks:
            unexplained = np.maximum(surprise**2 - track.variance - noise, _LEAST_DRIFT**2)
            drift = drift + _DRIFT_RATE * (unexplained - drift)
        doubt = track.variance + drift
        trust = doubt / (doubt + noise)
        self.tracks[kind] = _Track(track.mean + trust * surprise, (1 - trust) * doubt, drift)


def prior_correction(
    grounds: Grounds, inflation: Array, noise_part: float | None, *, is_inflation_guessed: bool
) -> Correction:
    """For a prediction of a kind that no round has tested yet. ``noise_part`` is None without noise."""
    spreads = [_SPREADS.get(grounds, _LEAST_SPREAD)]
    part = max(noise_part or 0.0, _LEAST_NOISE_PART)
    if grounds is Grounds.LAST_STATE:
        spreads.append(_FIRST_DRIFT)
    elif noise_part is not None and grounds in (Grounds.GUESS, Grounds.CIRCUIT):
        spreads.append(_NOISE_SPREAD * part)
    if is_inflation_guessed:
        spreads.append(_MITIGATION_SPREAD * (part if grounds in (Grounds.GUESS, Grounds.CIRCUIT) else 1))
    is_learned = grounds is Grounds.LAST_STATE and not is_inflation_guessed
    return Correction(inflation, np.full(len(inflation), np.linalg.norm(spreads)), is_learned)


@dataclass(frozen=True)
class Pace:
    """What a further round costs a call, counted in shots, and how many ``states`` share it.

    The cost is infinite if there may be only one round. If that ``is_rough``, it has no margin.
    """

    round_shots: float
    states: int = 1
    is_rough: bool = False

    @property
    def own_shots(self) -> float:
        """One state's share of a round's cost."""
        return self.round_shots / self.states

    def margin(self, spread: Array) -> Array:
        """The factor on a variance of this spread, for a round that is to be the last."""
        chance = 0.5 if self.is_rough else _MISS if self.round_shots == inf else _TOP_UP / self.states
        return np.asarray(np.minimum(np.exp(-NormalDist().inv_cdf(chance) * spread), _MOST_MARGIN))

    def pays_to_learn(self, shots: float, margin: float, grounds: Grounds) -> bool:
        """Whether a smaller round should come before one of these ``shots``, which lack their ``margin``."""
        return shots * (margin - USUAL_MARGIN + _GAINS.get(grounds, _LEAST_GAIN)) > self.own_shots
