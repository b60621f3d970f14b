"""The state vector of a few qubits, for which starting Aer takes far longer than applying the gates."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from qiskit import QuantumCircuit

from .._base.arrays import Array

#: Up to this many qubits, applying a gate in NumPy takes less time than handing it to Aer does.
WIDEST_SMALL = 10


def small_state(circuit: QuantumCircuit) -> Array | None:
    """The state up to its global phase. None if the circuit has other than standard gates."""
    width = circuit.num_qubits
    place = {qubit: j for j, qubit in enumerate(circuit.qubits)}.__getitem__
    state = np.zeros(2**width, dtype=complex)
    state[0] = 1
    for step in circuit.data:
        if step.is_standard_gate():
            rows = _rows(width, tuple(map(place, step.qubits)))
            state[rows] = step.matrix @ state[rows]
        elif step.name != "barrier":
            return None
    return state


@lru_cache(maxsize=1024)
def _rows(width: int, qubits: tuple[int, ...]) -> Array:
    """The places of all amplitudes, with a row for each value of the qubits. The first is the lowest bit."""
    axes = [width - 1 - qubit for qubit in reversed(qubits)]
    places = np.moveaxis(np.arange(2**width).reshape((2,) * width), axes, range(len(axes)))
    return places.reshape(2 ** len(axes), -1)
