"""The weights of the rounds so far, and how they are lowered where a round proved far too noisy.

A round that saw a rare outcome looks noisier than one that missed it. Weighing them by their variances would
select the rounds that missed it, and bias the value. So while the variance rests on few outcomes, all rounds
lose weight alike, and no later shot counts more than theirs: the estimate is the mean of a longer run.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from ..estimation.fragments import RoundEstimate, combined, num_events
from ..statistics.allowances import allowance

# test_rare_outcomes_neither_bias_the_value_nor_break_the_promise bounds the bias that these constants leave.

# A round that was to use the part s of the remaining variance is too noisy above this many times s,
_NOISY_FACTOR = 1.6
# plus this part,
_NOISY_OFFSET = 0.1
# and in any case above this part.
_NOISY_LIMIT = 0.8
# After a miss, the rounds so far keep at most this weight.
_KEPT = 0.9
# Once this many have not sufficed, the predictions are no longer trusted.
_TRUSTED_ROUNDS = 3
# The rounds then keep at most this weight, and the next has shots in proportion, so that the total grows.
_KEPT_LATER = 0.7
# A variance that rests on this many outcomes is known to a quarter, and hardly depends on the value.
_MANY_EVENTS = 16
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class RunningEstimate:
    """Where the weighted rounds so far have led.

    Attributes:
        estimates: Those of each round.
        blend: The weights, with a row for each round and a column for each observable.
        shots: Those of all these rounds.
        least_shots: Those that the remaining weight needs at least.
    """

    estimates: list[RoundEstimate]
    blend: Array
    shots: int = 0
    least_shots: float = 0.0

    @property
    def left(self) -> Array:
        """The weight that later rounds have to make up."""
        left = 1 - self.blend.sum(axis=0)
        return np.where(left > _ROUNDING, left, 0)

    @property
    def spent(self) -> Array:
        """The variance that these rounds bring into the finished estimates."""
        variances = np.reshape([estimate.variances for estimate in self.estimates], self.blend.shape)
        return np.asarray(np.sum(self.blend**2 * variances, axis=0))

    @property
    def unseen(self) -> Array:
        """The largest variance that unseen outcomes of one of these rounds would bring into them."""
        unseen = np.reshape([estimate.unseen for estimate in self.estimates], self.blend.shape)
        return np.asarray(np.max(self.blend**2 * unseen, axis=0, initial=0))

    @property
    def variances(self) -> Array:
        """The variances of the estimates from these rounds alone."""
        return combined(self.estimates, self.blend / self.blend.sum(axis=0))[1]

    def tempered(self, goal: Array) -> RunningEstimate:
        """With less weight on the last round where it has used far more than its share of the variance."""
        before, weight = RunningEstimate(self.estimates[:-1], self.blend[:-1]), self.blend[-1].copy()
        share = weight / np.maximum(before.left, _ROUNDING)
        variances, unseen = weight**2 * self.estimates[-1].variances, weight**2 * self.estimates[-1].unseen
        used, room = variances + allowance(goal, unseen), np.maximum(goal - before.spent, 0)
        noisy = (weight > 0) & (used > np.minimum(_NOISY_FACTOR * share + _NOISY_OFFSET, _NOISY_LIMIT) * room)
        factors = np.ones(len(weight))
        factors[noisy] = np.clip(share[noisy] * room[noisy] / used[noisy], _ROUNDING, 1)
        is_rare = noisy & (num_events(self.estimates[-1:], self.blend[-1:]) < _MANY_EVENTS)
        return self._lowered(np.vstack([before.blend, weight * factors]), is_rare, goal)

    def reopened(self, missed: Array, goal: Array) -> RunningEstimate:
        """After the precision was missed, with weights that leave room for one more round."""
        blend, is_trusted = self.blend, len(self.estimates) <= _TRUSTED_ROUNDS
        if not is_trusted:
            # Each round now counts by the variance that it really had.
            variances = np.array([estimate.allowed_variances for estimate in self.estimates])
            inverse = np.divide(1, variances, out=np.ones_like(variances), where=variances > 0)
            blend = np.where(missed, inverse / inverse.sum(axis=0), blend)
        keep = goal / np.maximum(combined(self.estimates, blend)[1], goal)
        keep = np.where(missed, np.minimum(keep, _KEPT if is_trusted else _KEPT_LATER), 1)
        is_rare = missed & (num_events(self.estimates, self.blend) < _MANY_EVENTS)
        lowered = self._lowered(keep * blend, is_rare, goal)
        least = 0.0 if is_trusted else self.shots * (1 / _KEPT_LATER - 1)
        return replace(lowered, least_shots=max(lowered.least_shots, least))

    def _lowered(self, blend: Array, is_rare: Array, goal: Array) -> RunningEstimate:
        """With these weights, except where the variance rests on few outcomes: there all are scaled alike."""
        if not is_rare.any():
            return replace(self, blend=blend)
        done, events = self.blend.sum(axis=0), num_events(self.estimates, self.blend)
        # If no more of them come up, the variance falls as 1 / shots². If they keep coming, as 1 / shots.
        power = np.maximum(events / (events + 1), 0.5)
        kept = np.minimum((goal / np.maximum(self.variances, goal)) ** power, _KEPT_LATER * done)
        blend = np.where(is_rare, self.blend * kept / done, blend)
        return replace(self, blend=blend, least_shots=self.shots * float(np.max(1 / kept[is_rare] - 1)))
