"""Warning of qubits whose calibration shows that there is no signal left to correct."""

from __future__ import annotations

import warnings

import numpy as np

from .._base.arrays import Array, unpack
from .calibration import Measured
from .sums import MOST_MISREAD

# A qubit that mirror circuits flip this often keeps less than half of its signal through one measurement.
_MOST_FLIPPED = 0.4


def warn_of_readout(qubits: Array, counts: Array) -> None:
    """Warn of qubits whose readout hardly depends on their state."""
    misread = (counts[:, [0, 1], [1, 0]] / counts.sum(axis=2)).sum(axis=1)
    _warn("The readout", qubits[misread > MOST_MISREAD])


def warn_of_mirror(mirror: Measured | None) -> None:
    """Warn of qubits that mirror circuits leave nearly random."""
    if mirror is None or mirror.prepared is None or not len(mirror.bits):
        return
    flipped = unpack(mirror.bits ^ np.repeat(mirror.prepared, mirror.shots, axis=0), mirror.qubits.shape[1])
    lost = flipped.mean(axis=0) > _MOST_FLIPPED + 1.5 / np.sqrt(len(flipped))
    _warn("The measurement", mirror.qubits[mirror.shots.argmax()][lost])


def _warn(subject: str, qubits: Array) -> None:
    if len(qubits):
        warnings.warn(
            f"{subject} of the device's qubits {qubits.tolist()} keeps almost nothing of their state, so "
            "mitigation is unreliable and takes many shots. Transpile the circuit for other qubits.",
            stacklevel=3,
        )
