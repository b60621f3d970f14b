"""Running protocols, which ask for plans and are sent the samples, against an executor."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, tee
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._base.arrays import Array, as_words, offsets_of
from .._base.limits import check_memory
from ..algebra.system import System
from ..circuits.compile import compile_settings
from ..circuits.gates import decode
from ..execution.errors import SamplingError
from ..execution.executor import Call, Executor, Outcome, Program, Task
from ..measurement.plan import Plan, Samples, count_distinct
from ..mitigation.calibration import billed_shots, with_further_shots
from ..mitigation.methods import Methods
from .calibrating import Calibrator, Observed, with_calibration
from .distinct import DistinctSettings
from .progress import Progress

T = TypeVar("T")
Protocol: TypeAlias = Generator[list[Plan], list[Samples], T]

_LOGGER = logging.getLogger(__name__)
# Circuits are compiled in chunks whose gate tables have about this many slots.
_GATE_SLOTS = 2**23


@dataclass(eq=False)
class Budget:
    """The cap on the shots of one call."""

    max_shots: int
    spent: int = 0

    def allows(self, further: float) -> bool:
        """Whether this many more shots stay within the cap."""
        return self.spent + further <= self.max_shots

    def check(self, further: float) -> None:
        """Refuse to go on if this many more shots would pass the cap."""
        if not self.allows(further):
            total = self.spent + further
            needed = f"{total:,.0f}" if total < 1e16 else f"{total:.1e}"
            raise ValueError(
                f"This request needs about {needed} shots or more, above the cap of "
                f"{self.max_shots:,}. Ask for a looser precision, or raise max_shots."
            )


def warn_if_missed(std: float, precision: float) -> None:
    """Say so if a single round fell clearly short of the precision."""
    if std > 1.1 * precision:
        warnings.warn(
            f"One round reached a standard error of {std:.3g}, not the {precision:.3g} asked for. The values "
            "and their errors are right. Leave one_round off to have the precision guaranteed.",
            stacklevel=2,
        )


def warn_of_cap(excess: float) -> None:
    """Say that the cap ended a call whose shots were too many to be thrown away."""
    warnings.warn(
        f"The cap on shots was reached with a standard error of {excess:.2f} times the precision asked for. "
        "The values and their errors are right. Raise max_shots to reach the precision.",
        stacklevel=2,
    )


class Pilot(Plan):
    """A plan whose samples only guide later plans, and so need no calibration."""


@dataclass(eq=False)
class State:
    """An ansatz at one set of parameter values, and the samples taken of it so far."""

    program: Program
    values: Array
    system: System
    methods: Methods = ()
    samples: list[Samples] = field(default_factory=list)
    #: What arrived of a round in which a job failed.
    rescued: list[Samples] = field(default_factory=list)

    @property
    def shots(self) -> int:
        return sum(map(billed_shots, self.samples))

    @property
    def num_settings(self) -> int:
        return count_distinct(block.settings for block in self.samples)


@dataclass(eq=False)
class _Request:
    """One plan of a round, and its bits as they arrive."""

    state: State
    plan: Plan
    distinct: DistinctSettings
    bits: list[Array] = field(default_factory=list)
    shots: list[Array] = field(default_factory=list)
    observed: Observed = field(default_factory=Observed)

    def receive(self, is_calibrated: bool, task: Task, outcome: Outcome) -> None:
        masks, flips = task.measurements.masks, task.measurements.flips
        self.bits.append(decode(as_words(outcome.bits), offsets_of(task.shots), masks, flips))
        self.shots.append(task.shots)
        if is_calibrated:
            self.observed.outcomes.append(outcome)

    def samples(self) -> Samples:
        return Samples(self.plan.settings, self.plan.shots, np.concatenate(self.bits)[self.distinct.rows])

    def rescue(self) -> None:
        """Give the state whatever has arrived."""
        if sum(map(len, self.bits)):
            shots = np.concatenate(self.shots)
            settings = self.plan.settings[self.distinct.first[: len(shots)][shots > 0]]
            self.state.rescued.append(Samples(settings, shots[shots > 0], np.concatenate(self.bits)))


# A task, and what takes in its outcome.
_Errand: TypeAlias = tuple[Task, Callable[[Task, Outcome], None]]
# One state's plans in a round, and their calibration.
_Round: TypeAlias = tuple[list[_Request], Calibrator | None]


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs the protocols of one call."""

    executor: Executor
    call: Call
    budget: Budget
    progress: Progress

    def run(self, states: Sequence[State], protocols: Sequence[Protocol[T]]) -> list[T]:
        """Run all protocols in step, so that they share each round trip."""
        results: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(states)))
        while answers:
            requests = {}
            for index, answer in answers.items():
                try:
                    requests[index] = protocols[index].send(answer)
                except StopIteration as finished:
                    results[index] = finished.value
            rounds = self._measure([(states[index], plans) for index, plans in requests.items()])
            answers = dict(zip(requests, rounds, strict=True))
        return [results[index] for index in range(len(states))]

    def _measure(self, asked: Sequence[tuple[State, list[Plan]]]) -> list[list[Samples]]:
        """Run one round of each state. Each has a calibration of its own, which keeps them independent."""
        if not any(plans for _, plans in asked):
            return [[] for _ in asked]
        self.call.check()
        sizes = [sum(plan.total_shots for plan in plans) for _, plans in asked]
        calibrators = [
            Calibrator(state.program, state.system, state.methods, size)
            if state.methods and not all(isinstance(plan, Pilot) for plan in plans)
            else None
            for (state, plans), size in zip(asked, sizes, strict=True)
        ]
        total = sum(
            with_calibration(calibrator.methods, size) if calibrator else size
            for calibrator, size in zip(calibrators, sizes, strict=True)
        )
        self.budget.check(total)
        check_memory(16 * total, f"A round of {total:,} shots", "Ask for a looser precision or fewer shots.")
        _LOGGER.debug("Running a round of at most %d shots on %d states.", total, len(asked))
        requests = [
            [_Request(state, plan, DistinctSettings(plan)) for plan in plans] for state, plans in asked
        ]
        rounds = list(zip(requests, calibrators, strict=True))
        self.progress.expect(total)
        extra = self.call.extra_shots
        try:
            spent = self._sample(rounds)
        except SamplingError:
            for request in chain.from_iterable(requests):
                request.rescue()
            raise
        extra = self.call.extra_shots - extra
        self.progress.expect(spent - total)
        self.budget.spent += spent + extra
        answers = []
        for index, ((state, _), (own, calibrator)) in enumerate(zip(asked, rounds, strict=True)):
            blocks = [request.samples() for request in own]
            if calibrator:
                blocks = calibrator.attach(blocks, [(request.distinct, request.observed) for request in own])
            if blocks and (share := (extra + index) // len(asked)):
                blocks[0] = with_further_shots(blocks[0], share)
            state.samples += blocks
            answers.append(blocks)
        return answers

    def _sample(self, rounds: Sequence[_Round]) -> int:
        """Fill in the requests and calibrators of a round, and count its shots."""
        shots = self._execute(chain.from_iterable(self._errands(*own) for own in rounds))
        # Routing shows only now on which further qubits modes were read.
        further: list[_Errand] = [
            (task, calibrator.learn_readout)
            for own, calibrator in rounds
            if calibrator
            for task in calibrator.further_tasks([request.observed for request in own])
        ]
        return shots + (self._execute(further) if further else 0)

    def _errands(self, requests: Sequence[_Request], calibrator: Calibrator | None) -> Iterator[_Errand]:
        """One state's tasks. Equal settings of a plan run as one circuit."""
        for request in requests:
            state, distinct = request.state, request.distinct
            step = max(1, _GATE_SLOTS // (4 * state.system.num_modes**2))
            for start in range(0, len(distinct.first), step):
                self.call.check()
                settings = request.plan.settings[distinct.first[start : start + step]]
                measurements = compile_settings(settings, state.system.encoding)
                task = Task(state.program, state.values, measurements, distinct.shots[start : start + step])
                yield task, partial(request.receive, calibrator is not None)
                if calibrator:
                    calibrator.note(task, request.observed)
        # Calibration comes last, so that a simulator has to prepare each of the two states only once.
        if calibrator:
            yield from ((task, observed.learn_mirror) for task, observed in calibrator.mirror_tasks())
            yield from ((task, calibrator.learn_readout) for task in calibrator.readout_tasks())

    def _execute(self, errands: Iterable[_Errand]) -> int:
        """Make one round trip, and count its shots."""
        sent, kept = tee(errands)
        shots = 0
        try:
            outcomes = self.executor.sample((task for task, _ in sent), self.call)
            for outcome, (task, receive) in zip(outcomes, kept, strict=True):
                receive(task, outcome)
                shots += len(outcome.bits)
                self.progress.advance(len(outcome.bits))
        except SamplingError as error:
            for (task, outcome), (_, receive) in zip(error.partial, kept, strict=False):
                if task.values is not None:
                    receive(task, outcome)
            raise
        return shots
