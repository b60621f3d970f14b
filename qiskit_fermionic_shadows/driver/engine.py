"""The work behind ``run()`` and ``collect()``, and the one owner of what is kept between calls."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..circuits.ansatz import Ansatz
from ..circuits.programs import Program
from ..data.bill import Bill
from ..data.budget import Caps
from ..data.origins import STREAM_BYTES, stamped
from ..data.record import Record
from ..devices.executor import Call, Executor
from ..estimation.declarations import check_record, without_refuted
from ..estimation.estimation import Estimation
from ..mitigation.choices import Choice
from ..schemes.scheme import Scheme
from .noise_warnings import warn_of_bias_ahead, warn_of_bias_left
from .outlay import Outlay
from .planning import CallPlanner
from .progress import Progress
from .request import Request
from .rounds import Runner

# How many compiled circuits are kept.
_KEPT = 16


@dataclass(frozen=True, eq=False)
class Finished:
    """The ``index``-th request of a call, with the estimates of its record and the methods that it had."""

    index: int
    estimation: Estimation
    mitigation: tuple[str, ...]


class Engine:
    """Plans and runs, one call at a time."""

    def __init__(self, executor: Executor, *, scheme: Scheme, mitigation: Choice):
        self.executor, self.planner = executor, CallPlanner(executor, scheme, mitigation)
        self._lock = threading.Lock()
        self._programs: list[Program] = []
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
        # A circuit with parameters may be in an optimiser's loop, where a bar for each step would be noise.
        progress = Progress(any(not own.values.size or own.target.order for own in requests))
        with self._lock:
            self.executor.begin(call)
            stream = _stream_of(call.rng, requests)
            if call.journal is not None:
                call.rng = call.journal.own_stream(call.rng)
            budget = caps.budget(self.executor.tariff.price(), is_paid=self.executor.is_paid)
            programs = self._programs_of(requests)
            experiments = self.planner.experiments(requests, programs, call.rng, budget, caps)
            if not self._has_warned_of_noise and not caps.is_rough:
                self._has_warned_of_noise = any(warn_of_bias_ahead(own) for own in experiments)
            has_warned_of_depth = False

            def marked(record: Record, index: int) -> Record:
                own = stream + str(index or "").encode()
                record = replace(record, bill=experiments[index].bill)
                return stamped(record, own, simulated=not self.executor.is_remote, job_ids=call.job_ids)

            try:
                for index in Runner(self.executor, call, budget, progress, experiments).run():
                    experiment = experiments[index]
                    record, conditions = marked(experiment.record, index), experiment.course.conditions
                    if (unproved := experiment.request.unproved) is not None:
                        is_exact = record.is_noiseless and not experiment.request.has_noise_instructions
                        check_record(record, unproved, is_exact)
                    estimation = Estimation(record, conditions.reader)
                    receive(Finished(index, estimation, conditions.methods.names))
                    has_warned_of_depth = has_warned_of_depth or warn_of_bias_left(experiment, estimation)
                    experiment.release()
            except BaseException as error:
                for index, experiment in enumerate(experiments if rescue else ()):
                    if rescue and (rest := experiment.rescued()) is not None:
                        if experiment.broken and experiment.course.conditions.methods:
                            error.add_note(_NOT_MITIGATED)
                        rescue(error, without_refuted(marked(rest, index), error))
                raise
            finally:
                progress.close()
            self.executor.finish(call)
            return Bill(budget.rounds, budget.seconds)

    def foresee(self, requests: Sequence[Request], caps: Caps) -> Outlay:
        """What measuring these states would cost. Nothing is run, and no later call is changed."""
        with self._lock:
            return self.planner.foresee(requests, self._programs_of(requests), caps)

    def _programs_of(self, requests: Sequence[Request]) -> list[Program]:
        """Each request's ansatz, compiled if it has to run."""
        ansatzes = dict.fromkeys(own.ansatz for own in requests if own.target.order or own.target.observables)
        programs = {ansatz: self._program(ansatz) for ansatz in ansatzes}
        return [programs.get(own.ansatz) or Program(own.ansatz) for own in requests]

    def _program(self, ansatz: Ansatz) -> Program:
        program = next((known for known in self._programs if known.ansatz.is_same(ansatz)), None)
        program = program or self.executor.prepare(ansatz)
        self._programs = [program, *(known for known in self._programs if known is not program)][:_KEPT]
        return program


_NOT_MITIGATED = "The round that failed has no complete calibration, so error.shadow is not mitigated."


def _stream_of(rng: np.random.Generator, requests: Sequence[Request]) -> bytes:
    """The first bytes of a call's random stream, which mark its samples."""
    return (rng if any(request.target.order for request in requests) else copy.deepcopy(rng)).bytes(
        STREAM_BYTES
    )
