"""The work behind ``run()`` and ``collect()``, and the one owner of what is kept between calls."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from qiskit.primitives import EstimatorPub, PrimitiveResult

from .._base.arrays import Array
from ..algebra.system import System
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz
from ..estimation.declarations import check_record, check_samples
from ..execution.errors import SamplingError
from ..execution.executor import Call, Executor, Program
from ..measurement.origins import stamped
from ..measurement.record import Record
from ..mitigation.methods import PARITY, ROBUST, Choice, Methods, methods_for
from ..pubs import ObservableGroup
from ..results import Results
from ..schemes.scheme import ObservableRequest, Scheme
from ..shadow import FermionicShadow
from ..statistics.estimate import Estimate
from .declared import DeclarationCheck, DeclaredState
from .observables import Part, estimate_observables, methods_for_plans, plan_observables
from .progress import Progress
from .rdms import collect_record, plan_rdm
from .rounds import Budget, Protocol, Runner, State

# How many compiled circuits, and how many plans, are kept.
_KEPT = 16


@dataclass(frozen=True, eq=False)
class Order:
    """A group of observables, as terms of its system."""

    group: ObservableGroup
    system: System
    terms: Terms


@dataclass(frozen=True, eq=False)
class _Work:
    """An order, with its plans and the state that they are run on."""

    order: Order
    parts: list[Part]
    state: State


class Engine:
    """Plans, runs and estimates, one call at a time."""

    def __init__(
        self, executor: Executor, scheme: Scheme, max_shots: int, one_round: bool, mitigation: Choice = ()
    ):
        self.executor = executor
        self._mitigation = mitigation
        self._scheme = scheme
        self._max_shots = max_shots
        self._one_round = one_round
        self._lock = threading.Lock()
        self._programs: list[Program] = []
        self._plans: dict[Hashable, list[Part]] = {}
        self._declarations = DeclarationCheck()

    def methods(self, system: System) -> Methods:
        """The mitigation methods for this system, or a ``ValueError`` if one that was named is invalid."""
        return methods_for(self._mitigation, system, self.executor.is_noiseless)

    def estimate(self, pubs: Sequence[EstimatorPub], orders: Sequence[Order], call: Call) -> PrimitiveResult:
        """The results of a ``run()``."""
        results = Results(pubs, with_raw=bool(self._mitigation))
        # A circuit with parameters may be in an optimiser's loop, where a bar for each step would be noise.
        with self._running(call, shown=any(not order.group.values.size for order in orders)) as runner:
            works = self._prepare(orders, call)
            declared = [
                DeclaredState(
                    w.order.group.ansatz, w.state.values, w.state.system, w.order.terms, w.state.methods
                )
                for w in works
            ]
            is_checked = dict(zip(works, self._declarations.before_shots(declared), strict=True))
            step = max(1, len(works)) if self.executor.is_remote else 1
            for start in range(0, len(works), step):
                together = works[start : start + step]
                states = [work.state for work in together]
                estimates = runner.run(states, [self._protocol(work, runner) for work in together])
                for work, state, (estimate, raw) in zip(together, states, estimates, strict=True):
                    if is_checked[work]:
                        check_samples(
                            state.system, state.samples, self.executor.is_noiseless, bool(state.methods)
                        )
                    results.add(work.order.group, state, estimate, raw)
                    state.samples.clear()
        return results.finished(call.job_ids)

    def collect(
        self,
        ansatz: Ansatz,
        values: Array,
        system: System,
        order: int,
        shots: int | None,
        precision: float | None,
        call: Call,
    ) -> Record:
        """The samples of a ``collect()``."""
        methods = self.methods(system)
        with self._running(call, shown=True) as runner:
            stream = call.rng.bytes(16)
            program = self._program(ansatz)
            self._declarations.before_shots([DeclaredState(ansatz, values, system, None, methods)])
            gate_error = self.executor.gate_error(program)
            schedule, first = plan_rdm(
                self._scheme, system, order, shots, precision, gate_error, runner.budget, call.rng, methods
            )
            empty = Record(system, (), schedule.ensemble, order)
            protocol = collect_record(
                schedule, empty, first, shots, precision, runner.budget, call.rng, self._one_round, methods
            )
            state, is_simulated = State(program, values, system, methods), not self.executor.is_remote
            try:
                [record] = runner.run([state], [protocol])
            except SamplingError as error:
                if (rescued := _rescued(state, empty, error)) is not None:
                    error.shadow = FermionicShadow(
                        stamped(rescued, stream, simulated=is_simulated, job_ids=call.job_ids)
                    )
                raise
        check_record(record, self.executor.is_noiseless, bool(methods))
        return stamped(record, stream, simulated=is_simulated, job_ids=call.job_ids)

    def _prepare(self, orders: Sequence[Order], call: Call) -> list[_Work]:
        """Compile and plan every order, so that what is refused is refused before any shot."""
        plans = {} if self.executor.is_resumable else self._plans
        ansatzes = dict.fromkeys(order.group.ansatz for order in orders if len(order.terms))
        programs = {ansatz: self._program(ansatz) for ansatz in ansatzes}
        works = []
        for order in orders:
            program = programs.get(order.group.ansatz) or Program(order.group.ansatz)
            parts = self._plan(order, program, plans, call) if len(order.terms) else []
            methods = methods_for_plans(parts, self.methods(order.system), self._mitigation != "auto")
            state = State(program, order.group.values, order.system, methods)
            works.append(_Work(order, parts, state))
        return works

    def _protocol(self, work: _Work, runner: Runner) -> Protocol[tuple[Estimate, Estimate]]:
        return estimate_observables(
            work.order.terms,
            work.parts,
            work.order.group.precision,
            runner.budget,
            runner.call.rng,
            self._one_round,
            bool(work.state.methods),
        )

    @contextmanager
    def _running(self, call: Call, shown: bool) -> Iterator[Runner]:
        with self._lock:
            progress = Progress(shown)
            self.executor.begin(call)
            try:
                yield Runner(self.executor, call, Budget(self._max_shots), progress)
            finally:
                progress.close()
            self.executor.finish(call)

    def _program(self, ansatz: Ansatz) -> Program:
        program = next((known for known in self._programs if known.ansatz.is_same(ansatz)), None)
        program = program or self.executor.prepare(ansatz)
        self._programs = [program, *(known for known in self._programs if known is not program)][:_KEPT]
        return program

    def _plan(
        self, order: Order, program: Program, plans: dict[Hashable, list[Part]], call: Call
    ) -> list[Part]:
        # To spare gates, a scheme turns to Pauli bases, which read no parity. Once the gates' noise is
        # calibrated, verifying the ansatz's errors in every setting leaves less bias.
        is_verified = {PARITY, ROBUST} <= set(self.methods(order.system))
        gate_error = 0.0 if is_verified else self.executor.gate_error(program)
        request = ObservableRequest(order.system, order.terms, gate_error)
        key = (order.system.key, order.terms.key, request.gate_error)
        plans[key] = plans.pop(key) if key in plans else plan_observables(self._scheme, request, call.rng)
        if len(plans) > _KEPT:
            del plans[next(iter(plans))]
        return plans[key]


def _rescued(state: State, empty: Record, error: SamplingError) -> Record | None:
    """The record of all shots that arrived before a job failed."""
    record = replace(empty, blocks=(*state.samples, *state.rescued))
    if not state.rescued:
        return record if record.blocks else None
    if state.methods:
        error.add_note("The round that failed has no complete calibration, so error.shadow is not mitigated.")
    # The settings of the jobs that arrived are no uniform draw, so products are averaged over their shots.
    return replace(record.unmitigated(), ensemble=None)
