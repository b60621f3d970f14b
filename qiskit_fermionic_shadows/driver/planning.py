"""Planning the states of a call, and keeping the plans for later calls."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from .._base.limits import DEFAULT_MAX_SHOTS
from ..algebra.system import System
from ..circuits.programs import Compiled, Program
from ..data.budget import Budget, Caps
from ..data.target import Target
from ..devices.executor import Executor
from ..mitigation.choices import Choice
from ..mitigation.compiled_state import Staging
from ..mitigation.pipeline import Methods
from ..planning.margins import Experience, Pace
from ..planning.planner import MOST_ROUNDS, Conditions
from ..planning.rdm_bounds import RdmBounds
from ..planning.state_plan import Course, Part, course_for, course_for_functionals, plan_observables, plan_rdm
from ..schemes.auto import AutoScheme
from ..schemes.quick import QuickScheme, is_small
from ..schemes.scheme import ObservableRequest, Scheme
from ..statistics.allowances import fewest_shots
from .experiment import Experiment
from .noise_warnings import warn_of_obstacle
from .outlay import Outlay, outlay_of
from .preparing import preparation_of
from .request import Request

# How many plans are kept.
_KEPT = 16


@dataclass(frozen=True, eq=False)
class _Plans:
    """The parts of the latest observables, with all that they have learned."""

    known: dict[Hashable, list[Part]]
    #: What earlier RDMs have taught, by their system and order.
    of_rdms: dict[Hashable, Experience] = field(default_factory=dict)

    def parts(self, scheme: Scheme, request: ObservableRequest, rng: np.random.Generator) -> list[Part]:
        key, known = (type(scheme), request.system.key, request.terms.key, request.gate_error), self.known
        known[key] = known.pop(key) if key in known else plan_observables(scheme, request, rng)
        if len(known) > _KEPT:
            del known[next(iter(known))]
        return known[key]

    def copy(self) -> _Plans:
        """Plans with which a call can be foreseen without changing these."""
        known = {key: [part.copy() for part in parts] for key, parts in self.known.items()}
        return _Plans(known, of_rdms=dict(self.of_rdms))


class CallPlanner:
    """Plans the calls that have one scheme and one mitigation."""

    def __init__(self, executor: Executor, scheme: Scheme, mitigation: Choice):
        self.executor, self._scheme, self._mitigation = executor, scheme, mitigation
        self._plans = _Plans({})

    def methods(self, system: System) -> Methods:
        """The mitigation methods for this system, or a ``ValueError`` if one that was named is invalid."""
        return Methods.chosen(self._mitigation, system, is_noiseless=self.executor.is_noiseless)

    def check_affordable(self, requests: Sequence[Request], caps: Caps) -> None:
        """Refuse at once a call that would pass a cap on any state."""
        budget, targets = (
            caps.budget(self.executor.tariff.price(), is_paid=self.executor.is_paid),
            [request.target for request in requests],
        )
        bounds = [self._rdm_bounds(target) for target in targets]
        for own in filter(None, bounds):
            own.check_shots()
        if budget.allows(least := sum(map(_fewest_shots, targets, bounds))):
            return
        enough, plans = 0.0, _Plans({})
        for target, known in zip(targets, bounds, strict=True):
            if target.precision is None:
                enough += target.shots or 0
            else:
                conditions = Conditions(
                    rng=np.random.default_rng(0),
                    methods=self.methods(target.system),
                    one_round=caps.one_round,
                )
                rest = replace(target, order=None, shots=None) if known else target
                planners = self._course(rest, 0.0, plans, conditions).planners
                ample = sum(planner.ample_shots() for planner in planners)
                enough += min(ample + (known.ample_shots if known else 0), target.shots or np.inf)
        raise budget.refusal(max(enough, least), budget.price.seconds(max(enough, least), MOST_ROUNDS))

    def _rdm_bounds(self, target: Target) -> RdmBounds | None:
        """None also where fewer shots may do: after an earlier RDM of this kind, or with a checkpoint."""
        system = target.system
        if not target.order or target.functionals is not None or not isinstance(self._scheme, AutoScheme):
            return None
        if (system.key, target.order) in self._plans.of_rdms or self.executor.is_resumable:
            return None
        return RdmBounds.of(target, self._scheme.least_hits, self.methods(system))

    def foresee(self, requests: Sequence[Request], programs: Sequence[Program], caps: Caps) -> Outlay:
        """What measuring these states would cost. Nothing is run, and no later call is changed."""
        budget, rng = Budget(inf, inf, self.executor.tariff.price()), np.random.default_rng(0)
        experiments = self._prepare(requests, programs, self._plans.copy(), rng, budget, caps, is_run=False)
        for experiment in experiments:
            experiment.next_rounds()
        return outlay_of(experiments)

    def experiments(
        self,
        requests: Sequence[Request],
        programs: Sequence[Program],
        rng: np.random.Generator,
        budget: Budget,
        caps: Caps,
    ) -> list[Experiment]:
        """Plan every request, so that what is refused is refused before any shot."""
        return self._prepare(requests, programs, self._plans, rng, budget, caps)

    def _prepare(
        self,
        requests: Sequence[Request],
        programs: Sequence[Program],
        plans: _Plans,
        rng: np.random.Generator,
        budget: Budget,
        caps: Caps,
        is_run: bool = True,
    ) -> list[Experiment]:
        experiments = []
        for request, program in zip(requests, programs, strict=True):
            methods, staging = self.methods(request.target.system), None
            if methods.measure_bias and isinstance(program, Compiled):
                staging = Staging(request, program, self.executor)
                methods = methods.on_stage(staging.stage)
                if not methods.measure_bias:
                    warn_of_obstacle(staging.stage.obstacle)
            price = self.executor.tariff.price(program, methods.stretch)
            # Where rounds are free, a forecast is made as if they all but were.
            round_shots = price.round_shots if price.weighs_rounds else float(not is_run)
            conditions = Conditions(
                rng=rng,
                budget=budget,
                price=price,
                pace=Pace(round_shots, len(requests)) if round_shots else None,
                may_pilot=is_run,
                methods=methods,
                one_round=caps.one_round,
                is_rough=caps.is_rough,
                preparation=preparation_of(request, program, self.executor, methods),
            )
            course = self._course(request.target, self.executor.gate_error(program), plans, conditions)
            experiments.append(Experiment(request, program, course, staging))
        budget.price = min(
            (own.price for own in experiments), key=lambda own: own.shot_seconds, default=budget.price
        )
        return experiments

    def _course(self, target: Target, gate_error: float, plans: _Plans, conditions: Conditions) -> Course:
        """The target's planners. The parts of its observables are taken from ``plans``, or added to them."""
        methods, rng = conditions.methods, conditions.rng
        if target.functionals is not None:
            return course_for_functionals(self._scheme, target, gate_error, conditions)
        cover = plan_rdm(self._scheme, target, gate_error, conditions) if target.order else None
        of_rdms = plans.of_rdms.setdefault((target.system.key, target.order), Experience()) if cover else None
        if not target.observables:
            return course_for(target, [], cover, conditions, of_rdms)
        request = ObservableRequest(
            target.system, target.observables, 0.0 if methods.make_gates_harmless else gate_error
        )
        scheme = QuickScheme() if self._is_quick(target, conditions) else self._scheme
        return course_for(target, plans.parts(scheme, request, rng), cover, conditions, of_rdms)

    def _is_quick(self, target: Target, conditions: Conditions) -> bool:
        """Whether time matters more than shots. It does not for a user who has shown an interest in those."""
        return (
            self.executor.has_free_shots
            and self._scheme == AutoScheme()
            and not target.saves_shots
            and not (conditions.methods or conditions.one_round or conditions.pace)
            and (conditions.budget.max_shots, conditions.budget.max_seconds) == (DEFAULT_MAX_SHOTS, inf)
            and is_small(target)
        )


def _fewest_shots(target: Target, bounds: RdmBounds | None) -> float:
    if target.precision is None:
        return target.shots or 0
    least = fewest_shots(target.observables.coefficients, target.precision) if target.observables else 0.0
    return min(max(least, bounds.fewest_shots if bounds else 0), target.shots or np.inf)
