"""The shots of mirror circuits, whose outcomes are known, as arrays beside a block's samples."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, as_words
from .calibration import ArrayReader, Calibration, Measured, as_bytes, require
from .method import ExecutedPlan

#: The entry of `CircuitSet.notes` that marks mirrors, and holds the packed bits that each is to give.
PREPARED = "prepared"


def measured_mirrors(plan: ExecutedPlan, owner: str) -> Measured:
    """The shots of a method's mirrors, by the plan's settings."""
    measured = plan.measured
    shots, qubits = np.zeros(len(measured.shots), dtype=np.int64), measured.qubits.copy()
    prepared, bits = np.zeros((len(shots), measured.bits.shape[1]), dtype=np.int64), [measured.bits[:0]]
    for ran in plan.executed:
        circuits = ran.circuits
        if (circuits.purpose, circuits.plan) == (owner, plan.index) and PREPARED in circuits.notes:
            at = circuits.settings
            shots[at], qubits[at], prepared[at] = circuits.shots, ran.qubits, circuits.notes[PREPARED]
            bits.append(as_words(ran.bits))
    return Measured(shots, np.concatenate(bits)[plan.order.rows_for(shots)], qubits, prepared)


def kept_mirrors(mirrors: Measured, prefix: str) -> dict[str, Array]:
    """Their arrays, whose names begin with the prefix."""
    assert mirrors.prepared is not None
    width = mirrors.qubits.shape[1]
    return {
        f"{prefix}_shots": mirrors.shots,
        f"{prefix}_bits": as_bytes(mirrors.bits, width),
        f"{prefix}_qubits": mirrors.qubits.astype(np.int16),
        f"{prefix}_prepared": as_bytes(mirrors.prepared, width),
    }


def restored_mirrors(calibration: Calibration, read: ArrayReader, prefix: str) -> Measured:
    """The inverse of `kept_mirrors`."""
    count, width = calibration.measured.qubits.shape
    shots = read(f"{prefix}_shots", (count,), 2**40)
    mirrors = Measured(
        shots,
        read.words(f"{prefix}_bits", (int(shots.sum()),), width),
        read(f"{prefix}_qubits", (count, width)),
        read.words(f"{prefix}_prepared", (count,), width),
    )
    require(np.isin(mirrors.qubits, calibration.qubits).all(), "a measured qubit was not calibrated")
    return mirrors
