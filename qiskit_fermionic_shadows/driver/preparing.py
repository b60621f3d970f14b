"""Telling a planner how its state will be prepared."""

from __future__ import annotations

from functools import partial

from ..circuits.programs import Compiled, Program, merging_gates
from ..devices.executor import Executor
from ..mitigation.pipeline import Methods
from ..schemes.preparation import Preparation
from .request import Request

# What a remote device that reports no errors is taken to have, for each two-qubit gate and for each
# readout. Both are typical of superconducting qubits, and only steer the plan.
_ASSUMED_GATE_ERROR = 0.005
_READOUT_ERROR = 0.01


def preparation_of(request: Request, program: Program, executor: Executor, methods: Methods) -> Preparation:
    """What a plan may know of a request's state."""
    gate_error, faults, misread = executor.gate_error(program), 0.0, 0.0
    is_assumed = not gate_error and executor.is_remote and not executor.is_noiseless
    gate_error = _ASSUMED_GATE_ERROR if is_assumed else gate_error
    compiled = program if isinstance(program, Compiled) else None
    if not executor.is_noiseless:
        if compiled:
            misread = executor.compiler.device.misread(compiled.qubits)
        misread = misread or _READOUT_ERROR * len(request.ansatz.qubits)
        faults = misread + gate_error * (compiled.cost if compiled else 0)
    needs_clifford = methods.calibrate_gates and methods.are_named
    return Preparation(
        ansatz=request.ansatz,
        values=request.values,
        gate_error=gate_error,
        faults=faults,
        misread=misread,
        is_noise_assumed=is_assumed,
        merged_gates=partial(merging_gates, compiled, request.values)
        if compiled and compiled.ending
        else None,
        calibrates_gates=methods.calibrate_gates,
        counts_particles=methods.count_particles,
        can_run=lambda circuits: not needs_clifford and executor.can_run(program, request.values, circuits),
    )
