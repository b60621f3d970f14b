"""The noise that Aer derives from a backend's listed figures, as transfer matrices.

Aer's own model has the same channels, as circuits that take a tenth of a second for each qubit to build.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from qiskit.circuit import Gate, Measure
from qiskit.transpiler import Target
from qiskit_aer.noise.device import basic_device_readout_errors

from .._base.arrays import Array
from .waits import Relaxation


def listed_relaxation(target: Target, qubit: int, in_ticks: bool = False) -> Relaxation:
    """A qubit's rates for each second, or for each tick. T2 is taken to be at most twice T1."""
    listed = target.qubit_properties[qubit] if target.qubit_properties else None
    longitudinal, transverse = (1 / (getattr(listed, name, None) or np.inf) for name in ("t1", "t2"))
    unit = (target.dt or 0.0) if in_ticks else 1.0
    return Relaxation(unit * longitudinal, unit * max(transverse, longitudinal / 2))


def listed_error(target: Target, name: str, qubits: tuple[int, ...]) -> Array | None:
    """What follows an instruction: as much depolarisation as its error needs, then relaxation in its time."""
    listed = target[name].get(qubits) if name in target else None
    if listed is None or isinstance(operation := target.operation_from_name(name), Measure):
        return None
    factors = [listed_relaxation(target, qubit).matrix(listed.duration or 0.0) for qubit in reversed(qubits)]
    matrix: Array = reduce(np.kron, factors)
    size = 2 ** len(qubits)
    fidelity = (np.trace(matrix) / size + 1) / (size + 1)
    excess = min(listed.error or 0.0, size / (size + 1)) - (1 - fidelity)
    if isinstance(operation, Gate) and excess > 0:
        matrix[:, 1:] *= 1 - min(size * excess / (size * fidelity - 1), size**2 / (size**2 - 1))
    return matrix


def listed_confusions(target: Target, properties: Any) -> dict[int, Array]:
    """Each qubit's probability of recording each column's bit, where the row's bit was measured."""
    errors = basic_device_readout_errors(properties, target if properties is None else None)
    return {qubit: np.asarray(error.probabilities) for [qubit], error in errors}
