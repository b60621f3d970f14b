"""Telling the user that noise will spoil, or has spoilt, the precision that was asked for."""

from __future__ import annotations

import warnings
from contextlib import suppress

import numpy as np

from ..circuits.programs import Compiled
from ..devices.executor import Executor
from ..estimation.estimation import Estimation
from ..estimation.pooled import UnmeasuredError
from ..mitigation.compiled_state import expected_faults, tolerance_of
from .experiment import Experiment

# The bias that one fault in a shot leaves, as a part of the observables' size: as measured, and after
# post-selection. Both are at the low end of what benchmarks.full finds, so that a warning is seldom wrong.
_RAW_BIAS, _SELECTED_BIAS = 0.5, 0.1
# A bias is plainly more than the precision if it is this many times that.
_PLAINLY = 3


def warn_of_bias_ahead(experiment: Experiment, executor: Executor) -> bool:
    """Warn, and say so, if the device's reported errors imply a bias that no method will remove."""
    program, target, methods = experiment.program, experiment.request.target, experiment.methods
    if (
        executor.is_noiseless
        or methods.measure_bias
        or not isinstance(program, Compiled)
        or not target.precision
    ):
        return False
    faults = expected_faults(program, executor.gate_error(program))
    if not methods.correct_readout:
        faults += executor.compiler.device.misread(program.qubits)
    excess = (
        (_SELECTED_BIAS if methods.rest_on_numbers else _RAW_BIAS) * min(faults, 1) / tolerance_of(target)
    )
    if excess > _PLAINLY:
        warnings.warn(
            "The device's noise is likely to shift the values by far more than the precision of "
            f"{target.precision:.3g}, and the standard errors will not include that bias. Pass "
            'mitigation="full" to remove it and to measure what is left, or ask for a looser precision and '
            "save the shots.",
            stacklevel=2,
        )
    return excess > _PLAINLY


def warn_of_obstacle(obstacle: str | None) -> None:
    """Say that ``mitigation="full"`` has had to do without the methods that remove the ansatz's bias."""
    warnings.warn(
        f'The circuit has {obstacle!r}, which no gate undoes, so mitigation="full" can neither amplify its '
        "noise nor find a reference. The bias of its gates remains, and the systematic errors are NaN. "
        "Prepare the state by gates alone.",
        stacklevel=2,
    )


def warn_of_bias_left(experiment: Experiment, estimation: Estimation) -> bool:
    """Warn, and say so, if a systematic error is plainly above both the standard errors and the precision."""
    target = experiment.request.target
    if not experiment.methods.measure_bias:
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
                "will not help; fewer gates, better qubits or a declared num_particles will.",
                stacklevel=2,
            )
            return True
    return False
