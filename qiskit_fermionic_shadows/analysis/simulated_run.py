"""A grouping learns from samples, so its cost is found by running its planner on simulated ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from ..data.record import Record, Series
from ..data.round import MeasuredRound, Round
from ..data.split import Split
from ..planning.fragment_planner import FragmentPlanner
from ..planning.planner import Conditions, Goal
from ..schemes.scheme import ObservableRequest
from ..schemes.splits import Grouping
from .states import simulate

# Simulating a round of more shots than this takes long, so a looser precision is run and scaled up.
_MOST_SHOTS = 2**20
# A round with very many settings may still have this many for each, so that their variances can be learned.
_MOST_SHOTS_EACH = 500


@dataclass(frozen=True, eq=False)
class SimulatedRun:
    """All shots, the distinct settings, the rounds, and the split that most shots were spent on."""

    shots: float
    circuits: int
    rounds: int
    split: Split


def simulate_run(
    grouping: Grouping,
    request: ObservableRequest,
    state: Array | None,
    precision: float,
    rng: np.random.Generator,
) -> SimulatedRun:
    """Reach the precision or, if that takes too many shots, a looser one, from which the shots are scaled."""
    loosened, encoding = precision, request.system.encoding
    while True:
        planner = FragmentPlanner(grouping, request, Goal(precision=loosened), Conditions(rng=rng))
        record = Record(request.system, (Series(),))
        while (planned := planner.next_round(record)) and (excess := _excess(planned)) <= 1:
            samples = tuple(simulate(plan, state, encoding, rng) for plan in planned.plans)
            record = record.with_rounds([*record.rounds(), MeasuredRound(planned, samples)])
        if planned is None:
            weighted = [
                (measured.shots, measured.round.weighting.split)
                for measured in record.rounds()
                if measured.round.weighting
            ]
            _, split = max(weighted, key=lambda spent: spent[0])
            shots = record.shots * (loosened / precision) ** 2
            return SimulatedRun(shots, record.num_settings, len(list(record.rounds())), split)
        loosened *= np.sqrt(2 * excess)


def _excess(planned: Round) -> float:
    allowed = max(_MOST_SHOTS, _MOST_SHOTS_EACH * sum(len(plan.settings) for plan in planned.plans))
    return planned.state_shots / allowed
