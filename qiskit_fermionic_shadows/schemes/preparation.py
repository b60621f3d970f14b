"""What a plan may know of a state before any shot: its circuit, and what the device makes of more gates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz
from ..circuits.gates import SettingCircuits
from ..mitigation.residuals import Residuals

# A plan predicts what noise adds to a variance from a model with two kinds of error: a flip of one bit, and a
# scramble, after which some modes read at random. The two rates of a failed two-qubit gate include the
# one-qubit gates beside it, and were fitted to the bills of LUCJ states on FakeKingston.
#: The flips that one failed gate counts as.
GATE_FLIPS = 0.8
#: The chance that it causes a scramble.
GATE_SCRAMBLES = 0.5
#: The number of modes that a scramble reaches.
SCRAMBLED_MODES = 8
#: A flip of one of n bits changes a product of two by ±2 with the chance 2 / n. So it adds this over n, times
#: the sum of the squared weights, to a fragment's variance.
FLIP_VARIANCE = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparationModel:
    """One state, as it will be prepared. The defaults are an unknown circuit on a device without noise.

    Attributes:
        ansatz: The circuit, or None.
        values: Those of its parameters.
        gate_error: The device's error for each two-qubit gate.
        faults: About how many errors a shot meets in the ansatz and in the readout.
        misread: Those of the readout alone.
        is_noise_assumed: Whether those figures are only typical ones, for a device that reports none.
        merged_gates: For some settings, the two-qubit gates that each adds if it is merged with the Gaussian
            gates that end the ansatz. None if no gates can be merged.
        residuals: What the mitigation is expected to leave of each kind of error.
        can_run: Whether the backend, and the mitigation that the user named, can take these rotations.
        is_forecast: Whether the plan is only priced, and never run.
    """

    ansatz: Ansatz | None = None
    values: Array = field(default_factory=lambda: np.zeros(0))
    gate_error: float = 0.0
    faults: float = 0.0
    misread: float = 0.0
    is_noise_assumed: bool = False
    merged_gates: Callable[[SettingCircuits], Array] | None = None
    residuals: Residuals = field(default_factory=Residuals)
    can_run: Callable[[SettingCircuits], bool] = field(default=lambda _: True)
    is_forecast: bool = False
