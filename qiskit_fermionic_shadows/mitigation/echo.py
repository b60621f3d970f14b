"""The echo: a whole circuit and then its inverse. How often 0…0 comes back counts the circuit's faults.

Values at several noise levels cannot tell a circuit with little noise from one whose signal is gone at all of
them, as both are flat. The echo can, on any state and with no symmetry known.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, unpack
from ..circuits.circuit_sets import CircuitSet, Variant, count_two_qubit_gates
from ..statistics.allowances import error_of_rate
from .calibration import ArrayReader, Calibration, require
from .method import ExecutedPlan

# The echo's shots, as a part of the state's. It measures one number, so it needs few.
_SHARE = 0.01
# It has at least this many, which tell 0.2 faults from none.
_LEAST_SHOTS = 256
# It has at most this many. They count the faults to 0.002, which moves no value noticeably.
_MOST_SHOTS = 20_000
# Faults are counted among this many neighbouring modes at most. A wide circuit has many faults in all, of
# which few reach any one term.
_WINDOW = 12


@dataclass(frozen=True)
class Echo:
    """The part of its ``shots`` in which a round's echo came back. A round's blocks share a ``key``."""

    key: bytes
    shots: int
    survival: float


def echo_shots(state_shots: int) -> int:
    """The shots of the echo of a round of this size."""
    return int(np.clip(_SHARE * state_shots, _LEAST_SHOTS, _MOST_SHOTS))


def echo_of(state: Sequence[CircuitSet], owner: str) -> CircuitSet:
    """The echo of the ansatz and of one typical setting: half of the shots have no fewer gates than it."""
    places = [(part, m) for part in state for m in range(len(part.shots))]
    order = np.argsort(np.concatenate([count_two_qubit_gates(part.measurements) for part in state]))
    totals = np.cumsum(np.concatenate([part.shots for part in state])[order])
    circuits, m = places[order[np.searchsorted(totals, totals[-1] / 2)]]
    return CircuitSet(
        purpose=owner,
        measurements=circuits.measurements.single(m),
        shots=np.array([echo_shots(int(totals[-1]))]),
        variant=replace(circuits.variant or Variant(), is_echo=True),
    )


def kept_echo(plan: ExecutedPlan) -> dict[str, Array]:
    """The arrays of a round's echo."""
    [echo] = [ran for ran in plan.executed if ran.circuits.variant and ran.circuits.variant.is_echo]
    return {"echo_bits": echo.bits, "echo_qubits": echo.qubits[0].astype(np.int16)}


def restored_echo(calibration: Calibration, read: ArrayReader) -> Echo:
    """What came back in the worst window, less chance and corrected for readout."""
    width, shots = calibration.width, len(read("echo_bits", (None, None), 256))
    words, qubits = read.words("echo_bits", (shots,), width), read("echo_qubits", (width,))
    require(shots and np.isin(qubits, calibration.qubits).all(), "the echo is empty, or was not calibrated")
    zero, one = calibration.errors.rates[np.searchsorted(calibration.qubits, qubits)].T
    were_zero = (1 - one - unpack(words, width)) / (1 - zero - one)
    size = min(width, _WINDOW)
    back = min(were_zero[:, q : q + size].prod(axis=1).mean() for q in range(width - size + 1))
    key = hashlib.sha256(words.tobytes() + calibration.errors.counts.tobytes()).digest()
    return Echo(key, shots, float((back - 0.5**size) / (1 - 0.5**size)))


@dataclass(frozen=True)
class Faults:
    """The measured number of faults in one shot: its ``mean``, its ``std``, and the ``most`` it may be."""

    mean: float
    std: float
    most: float

    @classmethod
    def of(cls, echoes: Iterable[Echo]) -> Faults:
        """An echo has the circuit twice, so it comes back with the chance exp(−2 × faults)."""
        shots, returns = np.array(sorted((echo.shots, echo.survival) for echo in set(echoes))).T
        total = shots.sum()
        survival = np.clip(shots @ returns / total, 0.5 / total, 1)
        error = float(error_of_rate(survival * total, total))
        most = -np.log(max(survival - 2 * error, 0.5 / total)) / 2
        return cls(float(-np.log(survival) / 2), float(error / (2 * survival)), float(most))
