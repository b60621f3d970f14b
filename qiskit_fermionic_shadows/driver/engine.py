"""The work behind ``run()`` and ``collect()``, and the one owner of what is kept between calls."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from .._base.limits import DEFAULT_MAX_SHOTS
from ..algebra.system import System
from ..circuits.ansatz import Ansatz
from ..estimation.declarations import check_record
from ..estimation.estimation import Estimation
from ..execution.executor import Call, Executor, Program
from ..execution.programs import Compiled
from ..measurement.bill import Bill
from ..measurement.budget import Budget, Caps
from ..measurement.origins import STREAM_BYTES, stamped
from ..measurement.record import Record
from ..measurement.target import Target
from ..mitigation.methods import Methods
from ..mitigation.replay_reader import ReplayReader
from ..mitigation.table import Choice
from ..schemes.auto import AutoScheme
from ..schemes.auto.rdm_bounds import RdmBounds
from ..schemes.pacing import Experience, Pace
from ..schemes.planner import MOST_ROUNDS, Conditions
from ..schemes.planning import Course, Part, course_for, plan_observables, plan_rdm
from ..schemes.quick import QuickScheme, is_small
from ..schemes.scheme import ObservableRequest, Scheme
from ..statistics.allowances import fewest_shots
from .declared import DeclarationCheck, DeclaredState
from .experiment import Experiment
from .noise_warnings import warn_of_bias_ahead, warn_of_bias_left, warn_of_obstacle
from .outlay import Outlay, outlay_of
from .preparing import preparation_of
from .progress import Progress
from .request import Request
from .rounds import Runner
from .staging import Staging

# How many compiled circuits, and how many plans, are kept.
_KEPT = 16


@dataclass(frozen=True, eq=False)
class Finished:
    """The ``index``-th request of a call, with the estimates of its record and the methods that it had."""

    index: int
    estimation: Estimation
    mitigation: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Plans:
    """The parts of the latest observables, with all that they have learned."""

    known: dict[Hashable, list[Part]]
    #: Whether they are made as in version 0.1.0, for a call in one of its checkpoints.
    is_replay: bool = False
    #: What earlier RDMs have taught, by their system and order.
    of_rdms: dict[Hashable, Experience] = field(default_factory=dict)

    def parts(self, scheme: Scheme, request: ObservableRequest, rng: np.random.Generator) -> list[Part]:
        key, known = (type(scheme), request.system.key, request.terms.key, request.gate_error), self.known
        request = replace(request, clifford_only=self.is_replay)
        known[key] = known.pop(key) if key in known else plan_observables(scheme, request, rng)
        if len(known) > _KEPT:
            del known[next(iter(known))]
        return known[key]

    def copy(self) -> _Plans:
        """Plans with which a call can be foreseen without changing these."""
        known = {key: [part.copy() for part in parts] for key, parts in self.known.items()}
        return _Plans(known, of_rdms=dict(self.of_rdms))


class Engine:
    """Plans and runs, one call at a time."""

    def __init__(
        self, executor: Executor, *, scheme: Scheme, mitigation: Choice, warns_of_noise: bool = True
    ):
        self.executor = executor
        self._scheme, self._mitigation = scheme, mitigation
        self._lock = threading.Lock()
        self._programs: list[Program] = []
        self._plans = _Plans({})
        self._declarations = DeclarationCheck()
        self._has_warned_of_noise = not warns_of_noise

    def methods(self, system: System) -> Methods:
        """The mitigation methods for this system, or a ``ValueError`` if one that was named is invalid."""
        return Methods.chosen(self._mitigation, system, is_noiseless=self.executor.is_noiseless)

    def check_affordable(self, requests: Sequence[Request], caps: Caps) -> None:
        """Refuse at once a call that would pass a cap on any state."""
        budget, targets = caps.budget(self.executor.tariff.price()), [request.target for request in requests]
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
        if not target.order or not isinstance(self._scheme, AutoScheme):
            return None
        if (system.key, target.order) in self._plans.of_rdms or self.executor.is_resumable:
            return None
        return RdmBounds.of(target, self._scheme.least_hits, self.methods(system))

    def measure(
        self,
        requests: Sequence[Request],
        caps: Caps,
        call: Call,
        receive: Callable[[Finished], None],
        rescue: Callable[[BaseException, Record], None] | None = None,
    ) -> Bill:
        """Measure the states of a call, and give what that has cost.

        Args:
            requests: The states, and what is wanted of each.
            caps: What the call may cost.
            call: The call's randomness and jobs.
            receive: Is given each request as it finishes. Its samples are not kept after that.
            rescue: If the call fails, is given the error and what had arrived of each unfinished request.
        """
        # A circuit with parameters may be in an optimiser's loop, where a bar for each step would be noise.
        progress = Progress(any(not own.values.size or own.target.order for own in requests))
        with self._lock:
            self.executor.begin(call)
            stream = _stream_of(call.rng, requests)
            if call.journal is not None:
                call.rng = call.journal.own_stream(call.rng)
            budget = caps.budget(self.executor.tariff.price())
            experiments = self._prepare(requests, self._plans_for(call), call.rng, budget, caps)
            is_checked = self._declarations.before_shots([_declared(own) for own in experiments])
            if not self._has_warned_of_noise:
                self._has_warned_of_noise = any(warn_of_bias_ahead(own, self.executor) for own in experiments)
            has_warned_of_depth = False

            def marked(record: Record, index: int) -> Record:
                own = stream + str(index or "").encode()
                record = replace(
                    record, is_noiseless=self.executor.is_noiseless, bill=experiments[index].bill
                )
                return stamped(record, own, simulated=not self.executor.is_remote, job_ids=call.job_ids)

            try:
                for index in Runner(self.executor, call, budget, progress, experiments).run():
                    experiment = experiments[index]
                    record, conditions = marked(experiment.record, index), experiment.course.conditions
                    if is_checked[index] or record.order:
                        check_record(record, self.executor.is_noiseless, bool(conditions.methods))
                    estimation = Estimation(record, conditions.reader)
                    receive(Finished(index, estimation, conditions.methods.names))
                    has_warned_of_depth = has_warned_of_depth or warn_of_bias_left(experiment, estimation)
                    experiment.release()
            except BaseException as error:
                for index, experiment in enumerate(experiments if rescue else ()):
                    if rescue and (rest := experiment.rescued()) is not None:
                        if experiment.broken and experiment.course.conditions.methods:
                            error.add_note(_NOT_MITIGATED)
                        rescue(error, marked(rest, index))
                raise
            finally:
                progress.close()
            self.executor.finish(call)
            return Bill(budget.rounds, budget.seconds)

    def foresee(self, requests: Sequence[Request], caps: Caps) -> Outlay:
        """What measuring these states would cost. Nothing is run, and no later call is changed."""
        with self._lock:
            budget, rng = Budget(inf, inf, self.executor.tariff.price()), np.random.default_rng(0)
            experiments = self._prepare(requests, self._plans.copy(), rng, budget, caps, is_run=False)
            for experiment in experiments:
                experiment.next_rounds()
            return outlay_of(experiments)

    def _plans_for(self, call: Call) -> _Plans:
        # A call in a checkpoint of version 1 was planned from its seed alone, with nothing learned before.
        is_replay = call.journal is not None and call.journal.is_replay
        return _Plans({}, is_replay=True) if is_replay else self._plans

    def _prepare(
        self,
        requests: Sequence[Request],
        plans: _Plans,
        rng: np.random.Generator,
        budget: Budget,
        caps: Caps,
        is_run: bool = True,
    ) -> list[Experiment]:
        """Compile and plan every request, so that what is refused is refused before any shot."""
        ansatzes = dict.fromkeys(own.ansatz for own in requests if own.target.order or own.target.observables)
        programs = {ansatz: self._program(ansatz) for ansatz in ansatzes}
        experiments = []
        for request in requests:
            program = programs.get(request.ansatz) or Program(request.ansatz)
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
                pace=Pace(round_shots, len(requests)) if round_shots and not plans.is_replay else None,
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

    def _program(self, ansatz: Ansatz) -> Program:
        program = next((known for known in self._programs if known.ansatz.is_same(ansatz)), None)
        program = program or self.executor.prepare(ansatz)
        self._programs = [program, *(known for known in self._programs if known is not program)][:_KEPT]
        return program

    def _course(self, target: Target, gate_error: float, plans: _Plans, conditions: Conditions) -> Course:
        """The target's planners. The parts of its observables are taken from ``plans``, or added to them."""
        methods, rng = conditions.methods, conditions.rng
        if plans.is_replay:
            conditions = replace(conditions, reader=ReplayReader())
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
            and not (conditions.methods or conditions.one_round or conditions.pace)
            and (conditions.budget.max_shots, conditions.budget.max_seconds) == (DEFAULT_MAX_SHOTS, inf)
            and is_small(target)
        )


_NOT_MITIGATED = "The round that failed has no complete calibration, so error.shadow is not mitigated."


def _declared(experiment: Experiment) -> DeclaredState:
    request, target = experiment.request, experiment.request.target
    terms = None if target.order else target.observables
    # States with the same methods are checked together, however those were sized for each.
    methods = Methods.named(experiment.methods.names)
    return DeclaredState(request.ansatz, request.values, target.system, terms, methods)


def _fewest_shots(target: Target, bounds: RdmBounds | None) -> float:
    if target.precision is None:
        return target.shots or 0
    least = fewest_shots(target.observables.coefficients, target.precision) if target.observables else 0.0
    return min(max(least, bounds.fewest_shots if bounds else 0), target.shots or np.inf)


def _stream_of(rng: np.random.Generator, requests: Sequence[Request]) -> bytes:
    """The first bytes of a call's random stream, which mark its samples.

    Only a call for an RDM uses them up, as checkpoint folders of version 1 expect when they are replayed.
    """
    return (rng if any(request.target.order for request in requests) else copy.deepcopy(rng)).bytes(
        STREAM_BYTES
    )
