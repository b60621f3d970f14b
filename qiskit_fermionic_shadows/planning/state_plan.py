"""From a target to its planners."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from math import inf

import numpy as np

from .._base.limits import check_memory
from ..algebra import majorana, rdm
from ..algebra.system import System
from ..data.budget import FORECAST_SAFETY
from ..data.plan import LOAD_SHOTS
from ..data.record import Record, Series
from ..data.target import Target
from ..mitigation.method import PlanOutline
from ..mitigation.pipeline import Methods
from ..schemes.auto import AutoScheme
from ..schemes.paper.fgu import fgu_shadow_norm
from ..schemes.schedules import Schedule
from ..schemes.scheme import ObservableRequest, RdmRequest, Scheme
from ..schemes.splits import Grouping
from .fragment_planner import FragmentPlanner
from .functional_planner import FunctionalPlanner
from .margins import RoundCost, VarianceCalibration
from .planner import Conditions, Goal, Planner
from .rivals import Rival, fitter_for
from .rotated_planner import RotatedPlanner
from .schedule_planner import RdmPlanner, TermsPlanner

# Where ``shots`` limits both an RDM and observables, the RDM first gets at most this part of them. At one
# precision its elements need ten times the shots of an energy and more, and what the
# observables leave goes back to it.
_RDM_SHARE = 0.75
# The plans of this many sets of observables are kept, which covers the operators of a chemistry solver.
_KEPT_PLANS = 16
# An ideal simulator takes this many shots in about the time of a search,
_FREE_SHOTS = 10**6
# on up to this many modes,
_SMALL_MODES = 12
# for up to this many terms,
_SMALL_TERMS = 32
# of up to this many observables.
_SMALL_OBSERVABLES = 8


@dataclass(frozen=True, eq=False)
class Part:
    """Some of the observables' terms, and the settings that a scheme has chosen for them."""

    request: ObservableRequest
    settings: Schedule | Grouping
    calibration: VarianceCalibration = field(default_factory=VarianceCalibration)

    def copy(self) -> Part:
        """One on which a state can be planned without changing this."""
        return replace(self, settings=self.settings.copy()) if isinstance(self.settings, Grouping) else self


@dataclass(frozen=True, eq=False)
class StatePlan:
    """How one state is to be measured: its ``planners`` in order, and its ``record`` before any shot."""

    planners: list[Planner]
    record: Record
    conditions: Conditions
    #: Whether no planner needs the shots of another, so that their rounds can share a submission.
    are_independent: bool = False


@dataclass(frozen=True, eq=False)
class PlanCache:
    """The plans of the latest observables and RDMs, with all that they have learned."""

    _parts: dict[Hashable, list[Part]] = field(default_factory=dict)
    _of_rdms: dict[tuple[Hashable, ...], VarianceCalibration] = field(default_factory=dict)

    def parts(self, scheme: Scheme, request: ObservableRequest, conditions: Conditions) -> list[Part]:
        """Those of some observables. What was learned under one mitigation does not hold under another."""
        key = (
            repr(scheme),
            request.may_search,
            request.system.key,
            request.terms.key,
            request.gate_error,
            conditions.methods.names,
        )
        known = self._parts
        known[key] = known.pop(key) if key in known else plan_observables(scheme, request, conditions.rng)
        if len(known) > _KEPT_PLANS:
            del known[next(iter(known))]
        return known[key]

    def of_rdm(self, scheme: Scheme, system: System, order: int, methods: Methods) -> VarianceCalibration:
        """What earlier RDMs of this kind have taught."""
        return self._of_rdms.setdefault(
            (repr(scheme), system.key, order, methods.names), VarianceCalibration()
        )

    def of_fits(self, scheme: Scheme, system: System, key: Hashable, methods: Methods) -> VarianceCalibration:
        """What earlier states have taught about rotations that were fitted to the same target."""
        return self._of_rdms.setdefault((repr(scheme), system.key, key, methods.names), VarianceCalibration())

    def has_rdm(self, scheme: Scheme, system: System, order: int) -> bool:
        """Whether an RDM of this kind has been planned before."""
        return any(key[:3] == (repr(scheme), system.key, order) for key in self._of_rdms)

    def copy(self) -> PlanCache:
        """Plans with which a call can be foreseen without changing these."""
        parts = {key: [part.copy() for part in known] for key, known in self._parts.items()}
        return PlanCache(parts, dict(self._of_rdms))


def plan_state(
    scheme: Scheme, target: Target, gate_error: float, plans: PlanCache, conditions: Conditions
) -> StatePlan:
    """The target's planners. The parts of its observables are taken from ``plans``, or added to them."""
    if target.functionals is not None:
        return _plan_functionals(scheme, target, gate_error, conditions)
    cover = cache(partial(plan_rdm, scheme, target, gate_error, conditions))
    plain = cache(partial(_plan_without_fit, scheme, target, gate_error, plans, conditions, cover))
    if target.order:
        _check_rdm_size(target.system.num_modes, target.order, conditions.methods)
    if (fitter := fitter_for(scheme, target, conditions)) is None or not search_pays(target, conditions):
        return plain()

    def settings_of_terms() -> Schedule | Grouping:
        return plans.parts(scheme, _request(target, gate_error, conditions), conditions)[0].settings

    if not (rival := Rival(target, fitter, conditions, settings_of_terms, cover)).is_worth_beating:
        return plain()
    key = (target.order, target.observables.key if target.observables else None)
    calibration = plans.of_fits(scheme, target.system, key, conditions.methods)
    planner = RotatedPlanner(rival, lambda: plain().planners, calibration)
    if not planner.may_win:
        return plain()
    return StatePlan([planner], Record(target.system, (_series(target, []),), None, target.order), conditions)


def _plan_without_fit(
    scheme: Scheme,
    target: Target,
    gate_error: float,
    plans: PlanCache,
    conditions: Conditions,
    make_cover: Callable[[], Schedule],
) -> StatePlan:
    methods, cover, of_rdms, parts = conditions.methods, None, None, []
    if target.order:
        cover = make_cover()
        of_rdms = plans.of_rdm(scheme, target.system, target.order, methods)
    if target.observables:
        request = _request(target, gate_error, conditions)
        if scheme == AutoScheme() and not search_pays(target, conditions):
            request = replace(request, may_search=False)
            conditions = replace(conditions, round_cost=RoundCost.in_classical_time())
        parts = plans.parts(scheme, request, conditions)
    return _plan_parts(target, parts, cover, conditions, of_rdms)


def _request(target: Target, gate_error: float, conditions: Conditions) -> ObservableRequest:
    assert target.observables is not None
    # After a shallow circuit, settings could be far deeper than it, which costs shots under any correction.
    weight = conditions.methods.residuals.gate_weight if target.system.cones_meet is None else 1.0
    return ObservableRequest(target.system, target.observables, weight * gate_error)


def search_pays(target: Target, conditions: Conditions) -> bool:
    """Whether better settings can save more than it takes to find them, or may be needed to fit a cap.

    An ideal simulation of a few qubits gives millions of shots a second, and a search takes some hundredths
    of a second even for a single term.
    """
    terms, precision = target.observables, target.precision
    if not conditions.has_free_shots or conditions.methods or conditions.one_round or target.saves_shots:
        return True
    if not terms or precision is None or target.order or target.shots is not None:
        return True
    if target.system.num_modes > _SMALL_MODES or len(terms) > _SMALL_TERMS:
        return True
    # No state needs more shots than this, with any grouping.
    most = (abs(terms.coefficients.toarray()).sum(axis=1).max() / precision) ** 2
    fits = conditions.budget.allows(FORECAST_SAFETY * most * terms.num_observables * conditions.num_states)
    return terms.num_observables > _SMALL_OBSERVABLES or most > _FREE_SHOTS or not fits


def plan_observables(scheme: Scheme, request: ObservableRequest, rng: np.random.Generator) -> list[Part]:
    """Plan the terms that do not vanish: those that the scheme serves, and the others by ``"auto"``.

    The result does not depend on the state, and keeps what one state teaches for the next.
    """
    terms = request.terms.select(~request.system.vanishes(request.terms.products))
    terms = replace(terms, constants=np.zeros(terms.num_observables))
    served = scheme.serves(terms.products, request.system.encoding)
    parts = []
    for chooser, chosen in ((scheme, served), (AutoScheme(), ~served)):
        if chosen.any():
            of_part = replace(request, terms=terms.select(chosen))
            parts.append(Part(of_part, chooser.for_observables(of_part, rng)))
    return parts


def plan_rdm(scheme: Scheme, target: Target, gate_error: float, conditions: Conditions) -> Schedule:
    """The schedule of the target's RDM."""
    assert target.order is not None
    n, order, methods = target.system.num_modes, target.order, conditions.methods
    guess = inf if target.shots is None else float(max(methods.without_calibration(_rdm_shots(target)), 1))
    if (precision := target.precision) is not None:
        # An element of order k is a sum of 4^k products, each with a coefficient of size 4^−k.
        guess = min(
            guess, max(fgu_shadow_norm(n, k) / 4**k for k in range(1, order + 1)) / precision / precision
        )
    # A scheme takes about one setting for every LOAD_SHOTS, and a setting should get well over the least
    # number.
    guess = max(guess * min(LOAD_SHOTS / (2 * conditions.least_shots), 1), 1)
    return scheme.for_rdm(RdmRequest(target.system, order, int(guess), gate_error), conditions.rng)


def _check_rdm_size(n: int, order: int, methods: Methods) -> None:
    rdm.check_size(n, order)
    if methods:
        # Each product has sums in some dozens of batches, and slopes for each qubit's two readout errors.
        check_memory(
            (4000 + 100 * n) * majorana.num_products(n, order),
            f"The mitigated {order}-RDM of {n} modes",
            "Ask for a lower order or fewer modes, or pass just the operators that you need to run().",
        )


def _plan_functionals(scheme: Scheme, target: Target, gate_error: float, conditions: Conditions) -> StatePlan:
    """The planner of a target that has functionals."""
    assert target.order is not None
    _check_rdm_size(target.system.num_modes, target.order, conditions.methods)
    planner = FunctionalPlanner(scheme, target, gate_error, conditions)
    if target.shots is not None:
        _check_shots(target, [(planner, target.shots)], bool(conditions.methods))
    if target.earlier is None:
        _suited(conditions.methods, target, [], planner.cover)
    ensemble = (target.earlier or planner.cover).ensemble
    return StatePlan([planner], Record(target.system, (Series(),), ensemble, target.order), conditions)


def _rdm_shots(target: Target) -> int:
    assert target.shots is not None
    return int(_RDM_SHARE * target.shots) if target.observables else target.shots


def _plan_parts(
    target: Target,
    parts: Sequence[Part],
    cover: Schedule | None,
    conditions: Conditions,
    of_rdms: VarianceCalibration | None = None,
) -> StatePlan:
    """The planners of a target, given the ``parts`` of its observables and the ``cover`` of its RDM.

    ``of_rdms`` is what earlier RDMs have taught. What cannot work is refused here, before any shot.
    """
    system, total = target.system, inf if target.shots is None else target.shots
    conditions = replace(conditions, methods=_suited(conditions.methods, target, parts, cover))
    first: list[Planner] = []
    last: list[Planner] = []
    taken = 0
    if cover is not None and target.order is not None:
        taken = 0 if target.shots is None else _rdm_shots(target)
        goal = Goal(precision=target.precision, total_shots=total)
        rdm_goal = replace(goal, own_shots=taken or inf)
        first = [RdmPlanner(cover, system, target.order, rdm_goal, conditions, of_rdms)]
        last = [RdmPlanner(cover, system, target.order, goal, conditions)] if parts else []
    planners = list(first)
    limits = [(planner, taken) for planner in first]
    for index, part in enumerate(parts):
        goal = Goal(
            precision=target.precision and target.precision / np.sqrt(len(parts)),
            part=index,
            own_shots=inf if total == inf else (total - taken) // len(parts),
            total_shots=total,
        )
        limit = goal.own_shots
        if isinstance(part.settings, Schedule):
            planners.append(
                TermsPlanner(part.settings, part.request.terms, goal, conditions, part.calibration)
            )
        elif index == 0 and cover is not None and cover.ensemble is None and not conditions.one_round:
            goal = replace(goal, own_shots=limit + taken)
            planners = [
                FragmentPlanner(part.settings, part.request, goal, conditions, part.calibration, first[0])
            ]
        else:
            planners.append(FragmentPlanner(part.settings, part.request, goal, conditions, part.calibration))
        limits.append((planners[-1], int(min(limit, 2**62))))
    if target.shots is not None:
        _check_shots(target, limits, bool(conditions.methods))
    schedules = [each for each in (cover, *(part.settings for part in parts)) if isinstance(each, Schedule)]
    ensemble = next((each.ensemble for each in schedules if each.ensemble is not None), None)
    record = Record(system, (_series(target, parts),), ensemble, target.order)
    if conditions.one_round:
        return StatePlan(planners, record, conditions, True)
    return StatePlan(
        planners + last, record, conditions, cover is None and total == inf and conditions.round_cost.is_dear
    )


def _suited(methods: Methods, target: Target, parts: Sequence[Part], cover: Schedule | None) -> Methods:
    chosen = [(part.settings, majorana.orders_of(part.request.terms.products)) for part in parts]
    chosen += [] if cover is None else [(cover, list(range(1, (target.order or 0) + 1)))]
    for settings, orders in chosen if methods else ():
        hit_rates = settings.hit_rates if isinstance(settings, Schedule) else None
        outline = PlanOutline(lineup=settings.known_settings(), orders=orders, hit_rates=hit_rates)
        methods = methods.suited_to(outline, target.system)
    return methods


def _check_shots(target: Target, limits: Sequence[tuple[Planner, int]], is_mitigated: bool) -> None:
    """Refuse a total whose shares do not give each planner its fewest shots."""
    assert target.shots is not None
    if all(planner.least_shots <= limit for planner, limit in limits):
        return
    wanted = ["the observables"] * bool(target.observables)
    wanted += [f"the {target.order}-RDM of {target.system.num_modes} modes"] * bool(target.order)
    least = sum(planner.least_shots for planner, _ in limits)
    if len(limits) > 1:
        # The smallest share is half of what the RDM leaves.
        least = int(max(planner.least_shots + 1 for planner, _ in limits) * 2 / (1 - _RDM_SHARE))
    raise ValueError(
        f"shots={target.shots:,} is too few to cover {' and '.join(wanted)} with this scheme"
        f"{', and to calibrate' if is_mitigated else ''}. It takes at least {least}."
    )


def _series(target: Target, parts: Sequence[Part]) -> Series:
    """The series of a call before its first round."""
    if target.observables is None:
        return Series()
    terms = target.observables.select(~target.system.vanishes(target.observables.products))
    numbers = np.zeros(len(terms), dtype=np.int64)
    for index, part in enumerate(parts[1:], start=1):
        numbers[terms.places_of(part.request.terms.products)] = index
    return Series((), terms, numbers)
