"""What a device's time costs, and what a call has cost.

The figures are those of IBM's guide "Workload usage": a job takes about 2 s to load, and each execution takes
the device's repetition delay and the circuit's own length.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import nan

JOB_SECONDS = 2.0
#: The repetition delay of most of IBM's devices, which also stands in where a backend states none.
USUAL_DELAY = 250e-6
#: IBM's rule of thumb of 0.35 ms an execution leaves this much for the circuit. No circuit counts as shorter.
LEAST_LENGTH = 100e-6


@dataclass(frozen=True)
class Price:
    """The seconds of a job, and of each shot in it.

    ``weighs_rounds`` is false for a simulator that stands for no device. Its rounds cost nothing, so its
    plans take the fewest shots, and its seconds only say what a usual device would charge for those.
    """

    shot_seconds: float = USUAL_DELAY + LEAST_LENGTH
    job_seconds: float = JOB_SECONDS
    weighs_rounds: bool = False

    @property
    def job_shots(self) -> float:
        """The shots that cost as much as a job."""
        return self.job_seconds / self.shot_seconds

    @property
    def round_shots(self) -> float:
        """The shots that are as bad as a further round. Its wait in the queue counts as one more job."""
        return 2 * self.job_shots

    def seconds(self, shots: float, jobs: int = 1) -> float:
        """The time of these shots, sent in this many jobs."""
        return jobs * self.job_seconds + shots * self.shot_seconds


@dataclass(frozen=True)
class Bill:
    """The waits for a device, and its time. The defaults stand for shots whose cost was not recorded."""

    rounds: int = 0
    seconds: float = nan

    def __add__(self, other: Bill) -> Bill:
        return Bill(self.rounds + other.rounds, self.seconds + other.seconds)


@dataclass(frozen=True)
class Cost:
    """What a call is expected to take.

    Attributes:
        shots: All shots, those of pilots and of mitigation included.
        circuits: The different settings, which a result reports as ``num_settings``.
        seconds: The time of the ``device``. Queues are not in it.
        rounds: The waits for the device.
        device: Whose prices the seconds assume.
        systematic_error: The largest that the call is expected to report. It is NaN if there is noise, and no
            method that measures its bias.
    """

    shots: int
    circuits: int
    seconds: float
    rounds: int = field(default=1, compare=False)
    device: str = field(default="", compare=False)
    systematic_error: float = field(default=0.0, compare=False)

    def __repr__(self) -> str:
        counts = f"shots={self.shots:_}, circuits={self.circuits:_}, seconds={self.seconds:_.1f}"
        bias = f"systematic_error={self.systematic_error:.2g}"
        return f"Cost({counts}, rounds={self.rounds}, {bias}, device={self.device!r})"
