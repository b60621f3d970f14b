"""The work behind ``run()`` and ``collect()``: a call from its journal to its finished records."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from .._base.progress import stage
from ..data.bill import Bill
from ..data.budget import Budget, Caps
from ..data.origins import STREAM_BYTES, stamped
from ..data.record import Record
from ..devices.executor import Call, Executor
from ..devices.job_executor import JobExecutor
from ..estimation.declarations import check_record, without_refuted
from ..estimation.estimation import Estimation
from ..mitigation.choices import Choice
from ..schemes.scheme import Scheme
from ..storage.checkpoint.checkpoint import CallIdentity, Checkpoint
from ..storage.checkpoint.journal import PLAN, Journal
from ..storage.checkpoint.plans import has_mitigated_round
from .call_forecast import CallForecast
from .call_identity import describe_request
from .call_planner import CallPlanner, Memory
from .experiment import Experiment
from .loop import RoundLoop
from .noise_warnings import check_can_be_of_use, warn_of_bias_ahead, warn_of_bias_left, warn_of_lost_signal
from .program_cache import ProgramCache
from .request import Request
from .resuming import as_begun, check_raw_call, symmetries_of
from .submission import Submitter

_NOT_MITIGATED = "The round that failed has no complete calibration, so error.shadow is not mitigated."


@dataclass(frozen=True, eq=False)
class Finished:
    """The ``index``-th request of a call, with the estimates of its record and the methods that it had."""

    index: int
    estimation: Estimation
    mitigation: tuple[str, ...]


class Engine:
    """Plans and runs the calls that have one scheme and one mitigation. It must be given one at a time."""

    def __init__(
        self,
        executor: Executor,
        programs: ProgramCache,
        checkpoint: Checkpoint | None,
        memory: Memory,
        *,
        scheme: Scheme,
        mitigation: Choice,
    ):
        self.executor, self._programs, self._checkpoint = executor, programs, checkpoint
        self._scheme, self._mitigation = scheme, mitigation
        may_resume = checkpoint is not None and checkpoint.is_named
        self.planner = CallPlanner(executor, scheme, mitigation, memory, may_resume=may_resume)
        self._has_warned_of_noise = False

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
        self.executor.cost_model.learn_from_late_bills()
        with self._journal(requests, caps, call) as journal:
            submitter = Submitter(self.executor, call, journal)
            call.rng = call.rng if journal is None else journal.first_stream()
            stream = _stream_of(call.rng, requests)
            call.rng = call.rng if journal is None else journal.stream_of_attempt(call.rng)
            budget = caps.budget(self.executor.cost_model.price(), is_paid=self.executor.is_paid)
            experiments = self._experiments(requests, caps, call, budget, journal)
            loop = RoundLoop(self.executor, call, journal, submitter, budget, experiments)
            has_warned_of_depth = False
            try:
                for index in loop.run():
                    experiment = experiments[index]
                    estimation = _estimation(experiment, self._stamped(experiment, index, stream, call))
                    receive(Finished(index, estimation, experiment.methods.names))
                    has_warned_of_depth = has_warned_of_depth or warn_of_bias_left(experiment, estimation)
                    experiment.release()
            except BaseException as error:
                for index, experiment in enumerate(experiments if rescue else ()):
                    if rescue and (rest := experiment.rescued()) is not None:
                        if experiment.broken and experiment.methods:
                            error.add_note(_NOT_MITIGATED)
                        rest = self._stamped(experiment, index, stream, call, rest)
                        rescue(error, without_refuted(rest, error))
                raise
            submitter.finish()
        return Bill(budget.rounds, budget.seconds)

    def _stamped(
        self, experiment: Experiment, index: int, stream: bytes, call: Call, record: Record | None = None
    ) -> Record:
        """The experiment's record, or a part of it, with its bill and the marks of its shots' origin."""
        record = replace(experiment.record if record is None else record, bill=experiment.bill)
        mark = stream + str(index or "").encode()
        return stamped(record, mark, simulated=not self.executor.is_remote, job_ids=call.job_ids)

    def foresee(self, requests: Sequence[Request], caps: Caps) -> CallForecast:
        """What measuring these states would cost. Nothing is run, and no later call is changed."""
        self.executor.cost_model.learn_from_late_bills()
        return self.planner.foresee(requests, self._programs.programs(requests), caps)

    def _journal(
        self, requests: Sequence[Request], caps: Caps, call: Call
    ) -> AbstractContextManager[Journal | None]:
        if self._checkpoint is None or not isinstance(self.executor, JobExecutor):
            return nullcontext()
        request = describe_request(
            requests, scheme=self._scheme, mitigation=self._mitigation, one_round=caps.one_round
        )
        identity = CallIdentity(request, self.executor.description())
        return self._checkpoint.journal(identity, symmetries_of(requests), call.rng)

    @stage("planning")
    def _experiments(
        self, requests: Sequence[Request], caps: Caps, call: Call, budget: Budget, journal: Journal | None
    ) -> list[Experiment]:
        planner, executor = self.planner, self.executor
        if journal is not None:
            requests, planner = as_begun(requests, journal), self._planner_as_begun(journal)
        is_fixed = any(request.target.shots and not request.target.precision for request in requests)
        if is_fixed and executor.least_shots > 1:
            # Each round would fill up its circuits again, and might leave too little for the last one.
            caps = caps if journal and journal.is_version_2 else replace(caps, one_round=True)
        programs = self._programs.programs(requests, journal)
        experiments = planner.experiments(requests, programs, call.rng, budget, caps)
        # A call that has paid for shots is always finished.
        if journal is None or not journal.has(PLAN, ahead=1):
            check_can_be_of_use(experiments)
        if not self._has_warned_of_noise and not caps.is_rough:
            self._has_warned_of_noise = any(map(warn_of_bias_ahead, experiments))
        if not caps.is_rough:
            warn_of_lost_signal(experiments)
        return experiments

    def _planner_as_begun(self, journal: Journal) -> CallPlanner:
        """The planner with the mitigation under which a call was begun, as its rounds must be alike."""
        executor = self.executor
        if self._mitigation and not journal.header["request"]["mitigation"] and not executor.is_noiseless:
            check_raw_call(journal)
            return CallPlanner(executor, self._scheme, (), Memory())
        if executor.is_noiseless and journal.is_version_2 and has_mitigated_round(journal):
            # That version took a simulator for noisy as soon as it had a checkpoint.
            executor = copy.copy(executor)
            executor.is_noiseless, executor.is_noisy = False, True
            return CallPlanner(executor, self._scheme, self._mitigation, Memory())
        return self.planner


def _estimation(experiment: Experiment, record: Record) -> Estimation:
    """The estimates of a finished record, unless its samples refute a declaration."""
    if (unproved := experiment.request.unproved) is not None:
        check_record(record, unproved, record.is_noiseless and not experiment.request.has_noise_instructions)
    return Estimation(record, experiment.plan.conditions.reader)


def _stream_of(rng: np.random.Generator, requests: Sequence[Request]) -> bytes:
    """The first bytes of a call's random stream, which mark its samples."""
    return (rng if any(request.target.order for request in requests) else copy.deepcopy(rng)).bytes(
        STREAM_BYTES
    )
