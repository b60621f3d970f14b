"""Telling the user that noise will spoil, or has spoilt, what was asked for."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._base.warning_kinds import AccuracyWarning
from ..estimation.estimation import Estimation
from ..estimation.pooled import UnmeasuredError
from ..mitigation.compiled_state import expected_faults
from .experiment import Experiment

# The bias that one fault in a shot leaves, as a part of the observables' size. It is at the low end of what
# LUCJ states show, so that a warning is seldom wrong.
_RAW_BIAS = 0.5
# A bias is plainly more than the precision if it is this many times that.
_PLAINLY = 3
# A systematic error of this part of the observables' size is about half of all that noise can hide.
_USELESS_BIAS = 0.45


def check_can_be_of_use(experiments: Sequence[Experiment]) -> None:
    """Refuse a call in which the device's reported errors leave no state a value worth its shots."""
    biases = []
    for experiment in experiments:
        state, left = experiment.state, experiment.methods.residuals
        if state is None or not experiment.is_automatic or not state.program.gate_error:
            return
        # Of a wide circuit's observables, some may be of use where others are not.
        if (left.lost if state.is_wide and left.lost else left.bias) < max(
            _USELESS_BIAS, _PLAINLY * state.tolerance
        ):
            return
        biases.append((experiment.likely_bias, state.faults))
    if biases:
        bias, faults = min(biases)
        raise ValueError(
            f"The circuit is too deep for this device: with about {faults:.1f} faults in every shot, the "
            f"result would have a systematic error of about {bias:.2g}. Use fewer gates or better qubits. To "
            'run it even so, name the methods, as in mitigation=["extrapolation"], or pass None.'
        )


def warn_of_bias_ahead(experiment: Experiment) -> bool:
    """Warn, and say so, if the device's reported errors imply a bias that no method will remove."""
    state, preparation = experiment.state, experiment.plan.conditions.preparation
    if state is None or not state.target.precision or not preparation.faults or preparation.is_noise_assumed:
        return False
    left, device = experiment.methods.residuals, state.compiler.device
    faults = expected_faults(state.program, preparation.gate_error)
    faults += left.readout * device.misread(state.program.qubits)
    if _RAW_BIAS * left.ansatz * min(faults, 1) <= _PLAINLY * state.tolerance:
        return False
    way_out = 'Pass mitigation="full" to remove it and to measure what is left, or ask'
    if (obstacle := state.variants.obstacle()) is not None:
        way_out = (
            f"The circuit has {obstacle!r}, which no gate undoes. Prepare the state by gates alone, or ask"
        )
    warnings.warn(
        "The device's noise is likely to shift the values by far more than the precision of "
        f"{state.target.precision:.3g}, and the standard errors will not include that bias. {way_out} for a "
        "looser precision and save the shots.",
        AccuracyWarning,
        stacklevel=2,
    )
    return True


def warn_of_lost_signal(experiments: Sequence[Experiment]) -> None:
    """Name the states that are too deep to be worth their precision, and so are measured only roughly."""
    rough = {}
    for index, experiment in enumerate(experiments):
        state, lost = experiment.state, experiment.methods.residuals.lost
        if state is None or not lost or not state.program.gate_error:
            continue
        if (precision := state.useful_precision(lost)) != state.target.precision:
            rough[index] = f"{precision:.2g}"
    if rough:
        warnings.warn(
            f"The device's noise is likely to wipe out much of the signal in the states {list(rough)} of "
            "this call. More shots would not bring it back, so they are measured only to a precision of "
            f"{', '.join(rough.values())}. Use fewer gates or better qubits.",
            AccuracyWarning,
            stacklevel=2,
        )


def warn_of_bias_left(experiment: Experiment, estimation: Estimation) -> bool:
    """Warn, and say so, if a systematic error is plainly above both the standard errors and the precision."""
    target = experiment.request.target
    if experiment.methods.residuals.ansatz:
        return False
    estimates = [estimation.expectations(target.observables)] if target.observables else []
    if target.order:
        # A round that adds to another shadow may leave out the products that matter least.
        with suppress(UnmeasuredError):
            estimates.append(estimation.rdm(target.order))
    for estimate in estimates:
        error, std = np.max(estimate.systematic_error), np.max(estimate.std)
        if error > _PLAINLY * max(std, target.precision or 0):
            warnings.warn(
                f"The circuit is too deep for this device at this precision: mitigation leaves a systematic "
                f"error of {error:.3g}, beside a standard error of {std:.3g}. Report both. More shots "
                "will not help; fewer gates or better qubits will.",
                AccuracyWarning,
                stacklevel=2,
            )
            return True
    return False
