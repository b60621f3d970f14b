"""Whether a pilot comes before the rounds that count, and how large it is."""

from __future__ import annotations

import numpy as np

from ..data.plan import Plan, plans_for
from ..schemes.allocation import LEAST_SHOTS
from ..schemes.splits import PilotValue, Splitter, VarianceSource
from .margins import USUAL_MARGIN, RoundCost

# The first pilot only has to size the second. It has this many shots,
_FIRST_SHOTS = 200
# and this many for each of its settings,
_FIRST_SHOTS_EACH = 50
# but at most this part of what a random state would take.
_MOST_OF_BLIND = 0.25
# Pilots take at most this part of the shots that they predict.
_MOST_SHARE = 0.1
# A further pilot must make the total this many times larger to be worth a round,
_LEAST_GROWTH = 1.5
# and may make it this many times larger, as more would rest on too few shots.
_MOST_GROWTH = 200
# More shots than this improve no model, and only take time.
_MOST_SHOTS = 2**19
# A further pilot is expected to save this part of the shots.
_GAIN = 0.05
# Where rounds are dear, a pilot grows to the shots worth sending, up to this part of a random state's.
_MOST_FILLED = 0.05


def next_pilot(splitter: Splitter, precision: float, blind: float, cost: RoundCost, done: int) -> list[Plan]:
    """The plans of a pilot if one pays, and otherwise none.

    Args:
        splitter: What is to learn from it.
        precision: The standard error to reach.
        blind: The shots that this takes on a random state.
        cost: That of a round.
        done: The pilots so far.
    """
    if done >= cost.most_pilots:
        return []
    if done:
        pays = _GAIN * splitter.expected_shots(precision) > cost.share
    else:
        is_blind = splitter.source is VarianceSource.RANDOM_STATE
        pays = is_blind and cost.pays_to_learn(blind, USUAL_MARGIN, splitter.source)
    if not pays or (value := splitter.pilot_value(precision)) is None:
        return []
    shots = _further_shots(value) if done else _first_shots(value, blind, cost)
    if shots < LEAST_SHOTS * len(value.fractions):
        return []
    each = np.ceil(shots * value.fractions / value.fractions.sum()).astype(np.int64)
    return plans_for(value.lineup, np.maximum(each, LEAST_SHOTS))


def _first_shots(value: PilotValue, blind: float, cost: RoundCost) -> int:
    shots = max(_FIRST_SHOTS, _FIRST_SHOTS_EACH * len(value.fractions), np.sqrt(value.shots))
    return int(max(min(shots, _MOST_OF_BLIND * blind), min(cost.worth_sending, _MOST_FILLED * blind)))


def _further_shots(value: PilotValue) -> int:
    """A pilot of n shots costs n + shots × scale² / n in all, which is least at n = scale × √shots."""
    wanted = min(value.scale * np.sqrt(value.shots), _MOST_SHARE * value.shots) + value.floor
    wanted = min(wanted, _MOST_GROWTH * value.seen, _MOST_SHOTS)
    return int(wanted) - value.seen if wanted > _LEAST_GROWTH * value.seen else 0
