"""Estimating given observables on one state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.terms import Terms
from ..measurement.record import Record
from ..measurement.settings import OrbitalRotations
from ..mitigation.methods import ROBUST, SYMMETRY_ADJUSTED, Methods
from ..mitigation.symmetry import check_adjustable, orders_of
from ..schemes.auto import AutoScheme
from ..schemes.schedules import Schedule
from ..schemes.scheme import ObservableRequest, Scheme
from ..schemes.splits import Grouping
from ..statistics.allowances import UNSEEN_EVENTS
from ..statistics.estimate import Estimate
from .mitigated import MitigatedSplitter
from .rounds import Budget, Protocol, warn_if_missed
from .scheduled import MARGIN, blind_shots, one_round_margin, run_schedule
from .splitting import reach_by_splitting

# A molecule's variance can lie far below that of a random state, so a schedule starts well short of it.
_FIRST_SHARE = 0.02
_FIRST_SHOTS = (200, 100_000)


@dataclass(frozen=True, eq=False)
class Part:
    """Some of the terms, and the plan for them."""

    request: ObservableRequest
    plan: Schedule | Grouping


def plan_observables(scheme: Scheme, request: ObservableRequest, rng: np.random.Generator) -> list[Part]:
    """Plan the terms that do not vanish: those that the scheme serves, and the others by ``"auto"``."""
    terms = request.terms.select(~request.system.vanishes(request.terms.products))
    terms = replace(terms, constants=np.zeros(terms.num_observables))
    served = scheme.serves(terms.products, request.system.encoding)
    parts = []
    for planner, chosen in ((scheme, served), (AutoScheme(), ~served)):
        if chosen.any():
            own = replace(request, terms=terms.select(chosen))
            parts.append(Part(own, planner.for_observables(own, rng)))
    return parts


def fewest_shots(terms: Terms, precision: float) -> float:
    """What even an eigenstate needs, to rule out outcomes that are rare enough to have been missed."""
    if not len(terms):
        return 0.0
    sizes: Any = abs(terms.coefficients) / precision
    # A rare outcome is taken to change at least an observable's largest few terms.
    jumps = np.minimum(np.sqrt(sizes.power(2).sum(axis=1)), 2 * sizes.max(axis=1).toarray().ravel())
    return float(np.sqrt(4 * UNSEEN_EVENTS) * jumps.max())


def methods_for_plans(parts: list[Part], methods: Methods, are_named: bool) -> Methods:
    """The methods that these plans allow. One that was named and is not allowed is refused."""
    for part in parts if SYMMETRY_ADJUSTED in methods else ():
        check_adjustable(part.plan, part.request.system, orders_of(part.request.terms.products))
    lineup = [settings for part in parts for settings in getattr(part.plan, "lineup", ())]
    if ROBUST not in methods or not any(isinstance(settings, OrbitalRotations) for settings in lineup):
        return methods
    if are_named:
        raise ValueError(
            'mitigation="robust" needs Clifford settings, whose noise only damps each term, and this scheme '
            'rotates orbitals by any angle. Use mitigation="auto", or scheme="auto".'
        )
    return tuple(name for name in methods if name != ROBUST)


def estimate_observables(
    terms: Terms,
    parts: list[Part],
    precision: float,
    budget: Budget,
    rng: np.random.Generator,
    one_round: bool,
    is_mitigated: bool = False,
) -> Protocol[tuple[Estimate, Estimate]]:
    """The observables' values, each with a standard error of at most ``precision``, and their raw values."""
    # The first row is the estimate, and the second what the same shots give with no mitigation.
    values = np.tile(terms.constants.astype(float), (2, 1))
    variances = np.zeros(values.shape)
    for part in parts:
        share = precision / np.sqrt(len(parts))
        if isinstance(part.plan, Schedule):
            record, estimate = yield from _reach_by_schedule(
                part.plan, part.request, share, budget, rng, one_round
            )
            raw = record.unmitigated().expectations(part.request.terms) if is_mitigated else estimate
        elif is_mitigated:
            splitter = MitigatedSplitter(part.plan.splitter())
            estimate = yield from reach_by_splitting(splitter, share, budget, one_round)
            raw = splitter.raw_estimate()
        else:
            raw = estimate = yield from reach_by_splitting(part.plan.splitter(), share, budget, one_round)
        values += np.real([estimate.value, raw.value])
        variances += np.square([estimate.std, raw.std])
    stds = np.sqrt(variances)
    if one_round:
        warn_if_missed(stds[0].max(), precision)
    return Estimate(values[0], stds[0]), Estimate(values[1], stds[1])


def _reach_by_schedule(
    schedule: Schedule,
    request: ObservableRequest,
    precision: float,
    budget: Budget,
    rng: np.random.Generator,
    one_round: bool,
) -> Protocol[tuple[Record, Estimate]]:
    terms = request.terms
    blind = blind_shots(terms.coefficients, schedule.hit_rates(terms.products), precision)
    first = min(_FIRST_SHARE * blind, _FIRST_SHOTS[1])
    if one_round:
        first = MARGIN * blind * one_round_margin(schedule)
    latest: list[Estimate] = []

    def excess(record: Record) -> float:
        latest.append(record.expectations(terms))
        return 0.0 if one_round else float(latest[-1].std.max() / precision)

    if schedule.ensemble is not None:
        # Random settings add variance on every state, so a good part of the blind figure is always needed.
        budget.check(_FIRST_SHARE * blind)
    empty = Record(request.system, (), schedule.ensemble)
    record = yield from run_schedule(
        schedule, empty, max(first, _FIRST_SHOTS[0], 2 * schedule.least_shots), excess, budget, rng
    )
    return record, latest[-1]
