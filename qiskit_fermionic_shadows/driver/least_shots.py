"""Keeping within ``shots=`` on a provider that runs, and bills, a least number of shots of every circuit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.plan import Plan
from ..data.round import Purpose, Round
from .experiment import Experiment
from .running_round import RunningRound

# The share of the planned shots that fits is found to one part in 2 to this power.
_BISECTIONS = 8


def within_shots(experiment: Experiment, rounds: Sequence[Round], least: int) -> list[Round]:
    """The rounds, made smaller if filling up their circuits to ``least`` shots would pass the target's total.

    Their size is settled before any of their shots is seen, so the estimates stay unbiased. If they cannot be
    made to fit, there are none, or a ``ValueError`` if the shots so far give no estimate.
    """
    room = experiment.shots_left
    if least == 1 or room == np.inf or _billed(experiment, rounds, least) <= room:
        return list(rounds)
    best = [_scaled(planned, 0.0, least) for planned in rounds]
    if (fewest := _billed(experiment, best, least)) > room:
        if _has_estimate(experiment):
            return []
        shots = experiment.request.target.shots
        raise ValueError(
            f"shots={shots:,} is too few on this backend, which runs at least {least:,} shots of every "
            f"circuit. It takes at least {experiment.record.shots + fewest:,}, or a scheme with fewer "
            "settings."
        )
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        trial = [_scaled(planned, share := (low + high) / 2, least) for planned in rounds]
        if _billed(experiment, trial, least) <= room:
            low, best = share, trial
        else:
            high = share
    return best


def _billed(experiment: Experiment, rounds: Sequence[Round], least: int) -> int:
    """The shots of all circuits of these rounds, each rounded up to a multiple of ``least``."""
    sets = (circuits for planned in rounds for circuits in RunningRound(experiment, planned).circuits())
    return least * sum(int((-(-circuits.shots // least)).sum()) for circuits in sets)


def _scaled(planned: Round, share: float, least: int) -> Round:
    """A round with about this share of its shots."""
    plans = []
    for plan in planned.plans:
        if planned.is_random:
            # Random settings are thinned out, as each is a circuit. Two are the fewest that give an error.
            kept = np.arange(len(plan.shots)) < max(share * len(plan.shots), 2)
            plans.append(Plan(plan.settings[kept], plan.shots[kept]))
        else:
            # Whole multiples waste nothing of what is billed.
            multiples = np.maximum(np.round(share * plan.shots / least), 1).astype(np.int64)
            plans.append(Plan(plan.settings, least * multiples))
    return replace(planned, plans=tuple(plans))


def _has_estimate(experiment: Experiment) -> bool:
    """Whether the rounds so far cover all that is wanted, and leave none of their weight to later ones."""
    counted = [measured.round for measured in experiment.rounds if measured.round.purpose != Purpose.PILOT]
    blends = {planned.part: planned.weighting.blend for planned in counted if planned.weighting}
    target, parts = experiment.request.target, experiment.plan.record.series[0].parts
    served = {
        planned.part for planned in counted if planned.weighting or planned.purpose == Purpose.OBSERVABLES
    }
    return (
        bool(counted)
        and (not target.order or any(planned.purpose == Purpose.RDM for planned in counted))
        and set(parts.tolist()) <= served
        and all(np.allclose(blend.sum(axis=0), 1) for blend in blends.values())
    )
