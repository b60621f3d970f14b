"""What every way of running circuits has in common."""

from __future__ import annotations

import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz
from ..circuits.gates import SettingCircuits
from ..circuits.native import NativeCompiler
from ..circuits.programs import Compiled, Program
from .cost_model import CostModel
from .jobs import Job, JobUsage

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Connection:
    """What the user gave to run on. ``needs_jobs`` rules out a simulation that has no jobs to show."""

    backend: Any = None
    sampler: Any = None
    pass_manager: Any = None
    sampler_options: Mapping[str, Any] | None = None
    needs_jobs: bool = False


@dataclass(eq=False)
class Call:
    """One ``run()`` or ``collect()``: its randomness, its jobs, and its cancellation.

    Attributes:
        rng: Its random stream.
        waiting: The jobs that have been sent and not yet read.
        job_ids: The ids of all jobs whose shots it has or awaits.
        usages: One for each job that it submitted or fetched.
        stopped: Is set once it is cancelled.
    """

    rng: np.random.Generator
    waiting: list[Job] = field(default_factory=list)
    job_ids: list[str] = field(default_factory=list)
    usages: list[JobUsage] = field(default_factory=list)
    stopped: threading.Event = field(default_factory=threading.Event)

    def cancel(self) -> None:
        """Stop the call, and the jobs that it waits for."""
        self.stopped.set()
        for job in list(self.waiting):
            try:
                job.cancel()
            except Exception as error:
                # A job may have ended meanwhile, and the others must still be reached.
                _LOGGER.warning("Job %s could not be cancelled: %r", job.id, error)

    def check(self) -> None:
        """Raise if the call was cancelled."""
        if self.stopped.is_set():
            raise CancelledError("The job was cancelled.")


class Executor(ABC):
    """A device, as far as a plan needs to know it. Only one call uses it at a time.

    It is either the `Simulator`, which gives the bits of a task at once, or a `JobExecutor`.
    """

    #: Whether each wait for it is slow, so that all states of a call should share each round.
    is_remote: bool = True
    #: Whether it is known to be free of noise.
    is_noiseless: bool = False
    #: Whether it is known to have noise. If neither is known, only its shots can tell.
    is_noisy: bool = False
    #: Whether it is an ideal simulation that stands for no device, so that shots cost only classical time.
    has_free_shots: bool = False
    #: Whether somebody may pay for its time. Only a known simulator is free.
    is_paid: bool = False
    #: The seed that the user gave the simulator, if any.
    seed: int | None = None
    #: What turns a measurement into the device's own gates.
    compiler: NativeCompiler
    #: What its time costs, or would cost on the device that it simulates.
    cost_model: CostModel

    @property
    def least_shots(self) -> int:
        """A circuit that is given fewer shots than this is billed for this many."""
        return 1

    @property
    def has_dear_rows(self) -> bool:
        """Whether it is a simulator that starts again for each row of parameter values."""
        return False

    @classmethod
    @abstractmethod
    def connect(cls, given: Connection) -> Self | None:
        """The executor for what the user gave, or None if that is not of this kind."""

    @abstractmethod
    def check(self, ansatz: Ansatz, *, will_run: bool = True) -> None:
        """Refuse quickly an ansatz that does not fit, or that ``will_run`` and cannot be simulated."""

    @abstractmethod
    def prepare(self, ansatz: Ansatz) -> Program:
        """Compile an ansatz. The result is reused for as long as the ansatz stays the same."""

    def gate_error(self, program: Program) -> float:
        """The typical error of a two-qubit gate between the measured qubits, or 0 if it is not known."""
        return program.gate_error if isinstance(program, Compiled) else 0.0

    def can_run(self, program: Program, values: Array, measurements: SettingCircuits) -> bool:
        """Whether settings that are not Clifford can follow the ansatz, and not take far longer for it."""
        return True

    def takes_insertions(self, program: Program) -> bool:
        """Whether it can run tasks of this ansatz that have `Task.insertions`."""
        return True
