"""Planning the states of a call, and keeping the plans for later calls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from ..algebra.system import System
from ..circuits.programs import Program
from ..data.budget import Budget, Caps
from ..data.target import Target
from ..devices.executor import Executor
from ..mitigation.choices import Choice
from ..mitigation.pipeline import Methods
from ..planning.planner import MOST_ROUNDS, Conditions
from ..planning.rdm_bounds import RdmBounds
from ..planning.state_plan import PlanCache, plan_state
from ..schemes.auto import AutoScheme
from ..schemes.scheme import Scheme
from ..statistics.allowances import fewest_shots
from .call_forecast import CallForecast, forecast_of
from .experiment import Experiment
from .request import Request
from .state_planner import CallContext, StatePlanner


@dataclass(frozen=True, eq=False)
class Memory:
    """What an estimator's calls have learned: their ``plans``, and whatever the mitigation methods keep."""

    plans: PlanCache = field(default_factory=PlanCache)
    of_methods: dict[str, Any] = field(default_factory=dict)


class CallPlanner:
    """Plans the calls that have one scheme and one mitigation."""

    def __init__(
        self,
        executor: Executor,
        scheme: Scheme,
        mitigation: Choice,
        memory: Memory,
        *,
        may_resume: bool = False,
    ):
        self.executor, self._scheme, self._mitigation = executor, scheme, mitigation
        self._plans, self._memory, self._may_resume = memory.plans, memory.of_methods, may_resume

    def methods(self, system: System) -> Methods:
        """The mitigation methods for this system, or a ``ValueError`` if one that was named is invalid."""
        return Methods.chosen(self._mitigation, system, is_noiseless=self.executor.is_noiseless)

    def check_affordable(self, requests: Sequence[Request], caps: Caps) -> None:
        """Refuse at once a call that would pass a cap on any state."""
        budget, targets = (
            caps.budget(self.executor.cost_model.price(), is_paid=self.executor.is_paid),
            [request.target for request in requests],
        )
        bounds = [self._rdm_bounds(target) for target in targets]
        for bound in filter(None, bounds):
            bound.check_shots()
        if budget.allows(least := sum(map(_fewest_shots, targets, bounds))):
            return
        enough, plans = 0.0, PlanCache()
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
                planners = plan_state(self._scheme, rest, 0.0, plans, conditions).planners
                ample = sum(planner.ample_shots() for planner in planners)
                enough += min(ample + (known.ample_shots if known else 0), target.shots or np.inf)
        raise budget.refusal(max(enough, least), budget.price.seconds(max(enough, least), MOST_ROUNDS))

    def _rdm_bounds(self, target: Target) -> RdmBounds | None:
        """None also where fewer shots may do: after an earlier RDM of this kind, or with a checkpoint."""
        system = target.system
        if not target.order or target.functionals is not None or not isinstance(self._scheme, AutoScheme):
            return None
        if self._plans.has_rdm(self._scheme, system, target.order) or self._may_resume:
            return None
        return RdmBounds.of(target, self._scheme.least_hits, self.methods(system))

    def foresee(self, requests: Sequence[Request], programs: Sequence[Program], caps: Caps) -> CallForecast:
        """What measuring these states would cost. Nothing is run, and no later call is changed."""
        budget, rng = Budget(inf, inf, self.executor.cost_model.price()), np.random.default_rng(0)
        experiments = self.experiments(requests, programs, rng, budget, caps, is_forecast=True)
        for experiment in experiments:
            experiment.next_rounds(may_learn=not any(other.lesson_shots for other in experiments))
        return forecast_of(experiments)

    def experiments(
        self,
        requests: Sequence[Request],
        programs: Sequence[Program],
        rng: np.random.Generator,
        budget: Budget,
        caps: Caps,
        *,
        is_forecast: bool = False,
    ) -> list[Experiment]:
        """Plan every request, so that what is refused is refused before any shot."""
        context = CallContext(
            executor=self.executor,
            scheme=self._scheme,
            mitigation=self._mitigation,
            plans=self._plans.copy() if is_forecast else self._plans,
            memory=self._memory,
            rng=rng,
            budget=budget,
            caps=caps,
            num_states=len(requests),
            is_forecast=is_forecast,
        )
        pairs = zip(requests, programs, strict=True)
        experiments = [Experiment(StatePlanner(request, program, context)) for request, program in pairs]
        prices = (experiment.price for experiment in experiments)
        budget.price = min(prices, key=lambda price: price.shot_seconds, default=budget.price)
        return experiments


def _fewest_shots(target: Target, bounds: RdmBounds | None) -> float:
    if target.precision is None:
        return target.shots or 0
    least = fewest_shots(target.observables.coefficients, target.precision) if target.observables else 0.0
    return min(max(least, bounds.fewest_shots if bounds else 0), target.shots or np.inf)
