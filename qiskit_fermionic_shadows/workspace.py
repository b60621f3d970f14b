"""What an estimator keeps between its calls, and shares with its views."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ._base import processes
from ._base.limits import random_stream
from .algebra.encoding import Encoding
from .algebra.mappers import encoding_of
from .algebra.terms import Terms
from .devices.backends import make_executor
from .devices.executor import Call
from .driver.call_planner import Memory
from .driver.engine import Engine
from .driver.program_cache import ProgramCache
from .driver.symmetries import Symmetries
from .driver.tiny_steps import StepGuard
from .mitigation.choices import Choice
from .options import Options
from .planning.state_plan import PlanCache
from .schemes.scheme import Scheme
from .storage.checkpoint.checkpoint import Checkpoint
from .storage.checkpoint.data_folder import DefaultCheckpoint
from .storage.checkpoint.named import NamedCheckpoint

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper


class Workspace:
    """The executor, the random stream, the queue of calls, and an engine for each scheme and mitigation.

    It is made from the options that are fixed once an estimator exists.
    """

    def __init__(self, options: Options):
        self._sampler = options.sampler
        self.executor = make_executor(
            options.backend,
            options.sampler,
            pass_manager=options.pass_manager,
            sampler_options=options.sampler_options,
            needs_jobs=options.checkpoint is not None,
        )
        self._programs = ProgramCache(self.executor)
        self._checkpoint: Checkpoint | None = None
        if options.checkpoint is not None:
            self._checkpoint = NamedCheckpoint(options.checkpoint)
        elif self.executor.is_paid:
            self._checkpoint = DefaultCheckpoint()
        self.symmetries, self.steps = Symmetries(), StepGuard()
        #: The terms of the last call's observables, which an optimiser asks for again in every call.
        self.latest_terms: dict[Hashable, Terms] = {}
        self._encodings: dict[Hashable, Encoding] = {}
        #: The device time of all calls that have finished.
        self.device_seconds = 0.0
        self._memory = Memory()
        self._engines: list[tuple[tuple[Scheme, Choice], Engine]] = []
        self._rng = random_stream(self.executor.seed if options.seed is None else options.seed)
        self._process, self.queue = processes.this_process(), processes.JobQueue()
        self._pickled_stream: processes.PickledStream | None = None

    def engine(self, options: Options) -> Engine:
        """The engine of the calls that have these options."""
        with processes.process_lock():
            self._follow_process()
            key = options.scheme, options.mitigation
            engine = next((known for name, known in self._engines if name == key), None)
            if engine is None:
                engine = Engine(
                    self.executor,
                    self._programs,
                    self._checkpoint,
                    self._memory,
                    scheme=options.scheme,
                    mitigation=options.mitigation,
                )
                self._engines.append((key, engine))
            return engine

    def new_call(self) -> Call:
        """The state of a call that has not begun."""
        return Call(self.fresh_stream())

    def encoding(self, mapper: QubitMapper | None, num_qubits: int, num_modes: int | None = None) -> Encoding:
        """That of a mapper on this many qubits."""
        if (key := (mapper, num_qubits, num_modes)) not in self._encodings:
            self._encodings[key] = encoding_of(*key)
        return self._encodings[key]

    def fresh_stream(self) -> np.random.Generator:
        """Random numbers that no other call, copy or process has."""
        with processes.process_lock():
            self._follow_process()
            return np.random.default_rng(self._rng.integers(2**63, size=4))

    def pickled_stream(self) -> processes.PickledStream:
        """The seed of a pickled estimator, which gives another stream each time that it is loaded."""
        with processes.process_lock():
            self._follow_process()
            self._pickled_stream = self._pickled_stream or processes.PickledStream(self.fresh_stream())
            return self._pickled_stream

    def reseed_sampler(self) -> None:
        """A StatevectorSampler draws from the generator that it was given, and every process has its copy."""
        if isinstance(generator := getattr(self._sampler, "seed", None), np.random.Generator):
            bits = generator.bit_generator
            bits.state = type(bits)(self._rng.spawn(1)[0].integers(2**63, size=4)).state

    def _follow_process(self) -> None:
        """The first use in another process replaces what cannot be inherited."""
        if (here := processes.this_process()) != self._process:
            forks = here.forks if here.forks != self._process.forks else None
            self._rng, self._pickled_stream = processes.branched(self._rng, forks), None
            self.reseed_sampler()
            self._process, self.queue, self._engines = here, processes.JobQueue(), []
            self._memory = replace(self._memory, plans=PlanCache())
