"""Planning one state for a device: its mitigation, its price, and what the planners may know of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..circuits.programs import Compiled, Program, merging_gates
from ..data.bill import Price
from ..data.budget import Budget, Caps
from ..data.settings import OrbitalRotations
from ..devices.executor import Executor
from ..mitigation.choices import Choice
from ..mitigation.compiled_state import CompiledState
from ..mitigation.method import PlanOutline
from ..mitigation.pipeline import Methods
from ..planning.likely_moments import likely_moments
from ..planning.margins import RoundCost
from ..planning.planner import Conditions
from ..planning.state_plan import PlanCache, StatePlan, plan_state
from ..schemes.preparation import PreparationModel
from ..schemes.scheme import Scheme
from .request import Request

# What a device that reports no errors is taken to have for each two-qubit gate. It is typical of
# superconducting qubits, and only steers the plan.
_TYPICAL_GATE_ERROR = 0.004
# The same for each readout.
_TYPICAL_READOUT_ERROR = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class CallContext:
    """What the states of one call have in common.

    Attributes:
        executor: Runs them.
        scheme: Chooses their settings.
        mitigation: What the user chose.
        plans: Those of earlier calls, to which this one adds.
        memory: What the mitigation methods keep between calls.
        rng: The call's random stream.
        budget: What is left of its ``caps``.
        caps: What the user allows it.
        num_states: How many states share each of its rounds.
        is_forecast: Whether it is only planned, and never run.
    """

    executor: Executor
    scheme: Scheme
    mitigation: Choice
    plans: PlanCache
    memory: dict[str, Any] = field(default_factory=dict)
    rng: np.random.Generator
    budget: Budget
    caps: Caps
    num_states: int = 1
    is_forecast: bool = False


@dataclass(frozen=True, eq=False)
class StatePlanner:
    """Plans one request. It can do so again, once it is known whether the device has noise."""

    request: Request
    program: Program
    context: CallContext

    @cached_property
    def state(self) -> CompiledState | None:
        """None if there is nothing to measure."""
        request, executor = self.request, self.context.executor
        if not isinstance(self.program, Compiled):
            return None
        return CompiledState(
            program=self.program,
            values=request.values,
            target=request.target,
            compiler=executor.compiler,
            gate_error=executor.gate_error(self.program) or _TYPICAL_GATE_ERROR,
            reference=request.reference,
            moments=None
            if executor.is_noiseless or not self.context.mitigation
            else likely_moments(self.context.scheme, request.target, request.ansatz, request.values),
            memory=self.context.memory,
            may_wait=not self.context.caps.one_round,
            takes_insertions=self._is_for_device or executor.takes_insertions(self.program),
            shares_draws=executor.is_remote or executor.has_dear_rows,
            has_dear_rows=executor.has_dear_rows and not self._is_for_device,
        )

    @property
    def _is_for_device(self) -> bool:
        """A fake backend's forecast is that of its device, whatever a simulation could do."""
        return self.context.is_forecast and self.context.executor.cost_model.weighs_rounds

    @property
    def needs_probe(self) -> bool:
        """Whether the mitigation is to be left out if there proves to be no noise, which is not known yet."""
        executor, is_level = self.context.executor, isinstance(self.context.mitigation, str)
        return is_level and self.state is not None and not (executor.is_noiseless or executor.is_noisy)

    def plan(self, *, is_quiet: bool) -> StatePlan:
        """The state's planners. ``is_quiet`` says that probes have found no noise."""
        context, target, executor = self.context, self.request.target, self.context.executor
        is_noiseless = executor.is_noiseless or is_quiet
        methods = Methods.chosen(context.mitigation, target.system, is_noiseless=is_noiseless)
        if methods and self.state is not None:
            methods = methods.sized_for(self.state)
            if methods.residuals.lost and self.state.program.gate_error:
                target = replace(target, precision=self.state.useful_precision(methods.residuals.lost))
        price = executor.cost_model.price(self.program, methods.residuals.stretch)
        conditions = Conditions(
            rng=context.rng,
            budget=context.budget,
            price=price,
            round_cost=self._round_cost(price),
            num_states=context.num_states,
            methods=methods,
            one_round=context.caps.one_round,
            is_rough=context.caps.is_rough,
            least_shots=executor.least_shots,
            has_free_shots=executor.has_free_shots and not context.is_forecast,
            preparation=self._preparation(methods, is_noiseless),
        )
        gate_error = 0.0 if is_quiet else executor.gate_error(self.program)
        return plan_state(context.scheme, target, gate_error, context.plans, conditions)

    def _round_cost(self, price: Price) -> RoundCost:
        context = self.context
        if context.caps.one_round:
            return RoundCost.of_one_round(is_rough=context.caps.is_rough)
        cost = (
            RoundCost.on_device(price.round_shots, context.num_states) if price.weighs_rounds else RoundCost()
        )
        return replace(cost, most_pilots=0, uses_prior=True) if context.is_forecast else cost

    def _preparation(self, methods: Methods, is_noiseless: bool) -> PreparationModel:
        request, program, executor = self.request, self.program, self.context.executor
        compiled = program if isinstance(program, Compiled) else None
        gate_error, faults, misread, is_assumed = 0.0, 0.0, 0.0, False
        if not is_noiseless:
            is_assumed = not executor.gate_error(program) and executor.is_remote
            gate_error = _TYPICAL_GATE_ERROR if is_assumed else executor.gate_error(program)
            misread = executor.compiler.device.misread(compiled.qubits) if compiled else 0.0
            misread = misread or _TYPICAL_READOUT_ERROR * len(request.ansatz.qubits)
            faults = misread + (gate_error * compiled.cost + compiled.wait_error if compiled else 0)
        n = request.target.system.num_modes
        allows_rotations = methods.allows(
            PlanOutline(lineup=[OrbitalRotations(np.zeros((0, n, n)))]), request.target.system
        )
        return PreparationModel(
            ansatz=request.ansatz,
            values=request.values,
            gate_error=gate_error,
            faults=faults,
            misread=misread,
            is_noise_assumed=is_assumed,
            merged_gates=partial(merging_gates, compiled, request.values)
            if compiled and compiled.ending
            else None,
            residuals=methods.residuals,
            is_forecast=self.context.is_forecast,
            can_run=lambda circuits: (
                allows_rotations
                and (self._is_for_device or executor.can_run(program, request.values, circuits))
            ),
        )
