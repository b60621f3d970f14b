"""How much of each kind of error a mitigation is expected to leave. It is all that a plan knows of that."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.system import System

# For each fault in a shot, the logarithm of the variance rises by this much if the faulty shots are dropped.
_LOSS_BY_DROPPING = 1.4
# It rises by this much if their effect is undone instead.
_LOSS_BY_UNDOING = 2.0
# With a larger rise than this, a shot has too many faults for either rule to hold.
_MOST_LOSS = 1.5
# Where circuits are lengthened, pairs of faults pass the checks together. For each fault of a gate that is
# added to a shot, post-selection leaves this much more of the faults' variance.
_PASSING_PAIRS = 0.6


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """The defaults are those of no mitigation. They steer the plan, and no value depends on them.

    Attributes:
        readout: The part of the bias of misread bits that is left.
        ansatz: The part of the bias of the ansatz's gates that is left.
        clifford_gates: The part of the bias of a Clifford setting's gates that is left.
        counted: The bias in a setting that counts the particles, over that in one that does not.
        unverified: The bias in a setting that reads no parity, over that in one that does.
        gate_weight: How much a plan should mind the errors of its settings' gates.
        fault_variance: The part of the faults' variance that is left at half filling, if shots are dropped.
        inflation: The factor by which the variance for each shot of the state is sure to rise.
        calibration_variance: What the calibration's noise adds, in units of the misread bits' variance.
        stretch: The factor by which circuits are longer, on average over the shots.
        bias: The systematic error to expect, over the norm of an observable's coefficients.
        lost: That of the median observable, as far as it comes from a signal that noise has wiped out.
        reach: The part of a shot's faults that count towards the variance, beyond ``inflation``.
    """

    readout: float = 1.0
    ansatz: float = 1.0
    clifford_gates: float = 1.0
    counted: float = 1.0
    unverified: float = 1.0
    gate_weight: float = 1.0
    fault_variance: float | None = None
    inflation: float = 1.0
    calibration_variance: float = 0.0
    stretch: float = 1.0
    bias: float = 0.0
    lost: float = 0.0
    reach: float = 1.0

    def with_gates_corrected(self) -> Residuals:
        """After a method that corrects the settings' gates.

        To spare gates, a scheme turns to Pauli bases, which read no parity. Once the gates' noise is
        corrected, verifying the ansatz's errors in every setting leaves less bias.
        """
        return replace(self, gate_weight=0.0) if self.unverified > 1 else self

    def outcome_gain(self, faults: float) -> float:
        """The factor by which the variance of one rare outcome rises, where a shot meets these faults."""
        is_corrected = self.ansatz < 1 or self.readout < 1
        return self.inflation * float(
            np.exp(min(_LOSS_BY_DROPPING * self.reach * faults * is_corrected, _MOST_LOSS))
        )

    def likely_inflation(self, faults: float, misread: float, noise_part: float, system: System) -> float:
        """The factor on the raw variance to expect.

        Args:
            faults: The errors that a shot meets.
            misread: Those of the readout alone.
            noise_part: The part of the raw variance that they cause.
            system: The state's symmetries.
        """
        if self.fault_variance is None:
            undone = self.reach * faults if self.ansatz < 1 or self.readout < 1 else 0.0
            calibration = self.calibration_variance * noise_part * misread / faults if faults else 0.0
            return self.inflation * float(np.exp(min(_LOSS_BY_UNDOING * undone, _MOST_LOSS))) + calibration
        # Post-selection loses the shots with a fault, and with them most of the variance that those bring. A
        # fault keeps the numbers most often at half filling.
        filling = sum(system.num_particles or ()) / system.num_modes
        kept = self.fault_variance * 4 * filling * (1 - filling)
        kept += _PASSING_PAIRS * (self.stretch - 1) * (faults - misread)
        left = 1 - (1 - min(kept, 1)) * noise_part
        return self.inflation * left * float(np.exp(min(_LOSS_BY_DROPPING * faults, _MOST_LOSS)))
