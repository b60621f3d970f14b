"""What every way of running circuits has in common."""

from __future__ import annotations

import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz
from ..circuits.gates import SettingCircuits
from ..circuits.native import NativeCompiler
from ..circuits.programs import Outcome, Program, Task
from ..data.bill import Price
from ..storage.checkpoint.folder import CallIdentity
from ..storage.checkpoint.journal import Journal
from .pricing import Tariff
from .usage import Charge

_LOGGER = logging.getLogger(__name__)


@dataclass(eq=False)
class Call:
    """The state of one ``run()`` or ``collect()``: its randomness, its remote jobs, and its cancellation.

    With a checkpoint, its ``identity`` finds its ``journal`` there. ``extra_shots`` counts those that a
    sampler ran beyond what it was asked for, and ``charges`` lists the jobs that it paid for. Its next trip
    has the ``price``, may be billed for ``room`` shots and ``seconds_left`` seconds, and may waste ``spare``
    shots in order to save jobs. ``planned_jobs`` counts the jobs that its trips were divided into.
    """

    rng: np.random.Generator
    identity: CallIdentity | None = None
    journal: Journal | None = None
    jobs: list[Any] = field(default_factory=list)
    job_ids: list[str] = field(default_factory=list)
    stopped: threading.Event = field(default_factory=threading.Event)
    extra_shots: int = 0
    price: Price = field(default_factory=Price)
    room: float = np.inf
    seconds_left: float = np.inf
    spare: float = 0
    planned_jobs: int = 0
    charges: list[Charge] = field(default_factory=list)

    def cancel(self) -> None:
        """Stop the call, and the remote jobs that it waits for."""
        self.stopped.set()
        for job in list(self.jobs):
            try:
                if not job.in_final_state():
                    job.cancel()
            except Exception as error:
                # A job may end between the two requests, and the others must still be reached.
                _LOGGER.warning("Job %s could not be cancelled: %r", job.job_id(), error)

    def check(self) -> None:
        """Raise if the call was cancelled."""
        if self.stopped.is_set():
            raise CancelledError("The job was cancelled.")


class Executor(ABC):
    """Runs measurement circuits after an ansatz. Only one call uses it at a time."""

    #: Whether a round trip is slow, so that all states of a call should share each round.
    is_remote: bool = True
    #: Whether it is known to be free of noise.
    is_noiseless: bool = False
    #: Whether it is known to have noise.
    is_noisy: bool = False
    #: Whether it is an ideal simulation that stands for no device, so that shots cost only classical time.
    has_free_shots: bool = False
    #: Whether it keeps a checkpoint, from which calls can be resumed.
    is_resumable: bool = False
    #: The seed that the user gave the simulator, if any.
    seed: int | None = None
    #: What turns a measurement into the device's own gates.
    compiler: NativeCompiler
    #: What its time costs, or would cost on the device that it simulates.
    tariff: Tariff
    #: Whether somebody pays for that time.
    is_paid: bool = False

    @property
    def least_shots(self) -> int:
        """A setting that is given fewer shots than this is billed for this many."""
        return 1

    def check(self, ansatz: Ansatz) -> None:  # noqa: B027
        """Refuse quickly an ansatz that cannot run here."""

    @abstractmethod
    def prepare(self, ansatz: Ansatz) -> Program:
        """Compile an ansatz. The result is reused for as long as the ansatz stays the same."""

    def gate_error(self, program: Program) -> float:
        """The typical error of a two-qubit gate between the measured qubits, or 0 if it is not known."""
        return 0.0

    def can_run(self, program: Program, values: Array, measurements: SettingCircuits) -> bool:
        """Whether settings that are not Clifford can follow the ansatz, and not take far longer for it."""
        return True

    def begin(self, call: Call) -> None:  # noqa: B027
        """Start a call, before it draws anything. With a checkpoint, this opens ``call.journal``."""

    @abstractmethod
    def sample(self, tasks: Iterable[Task], call: Call) -> Iterator[Outcome]:
        """Run one round, and give each task's outcome in order."""

    def finish(self, call: Call) -> None:  # noqa: B027
        """End a call that has succeeded."""
