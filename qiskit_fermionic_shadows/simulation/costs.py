"""Rough costs of the ways to simulate a noisy task, in updates of one amplitude by Aer.

They only choose among ways that give the same distribution.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..circuits.native import NativeCircuit
from ..circuits.programs import Task
from .aer_circuits import Simulated
from .distributions import Distributions, Preparation

# The cost of handing Aer one gate.
_HANDING_OVER = 5000
# The cost of drawing that gate's noise for one shot.
_DRAWING = 500
# A setting's gate is about this many native ones.
_NATIVE_GATES = 6
# A block's multiplications for each entry of a state: 16 for its matrix, and 8 for the pass over memory.
_MULTIPLICATIONS_PER_ENTRY = 24
# A setting that leaves the qubits in separate groups, as the two spins are, costs this many blocks.
_BLOCKS_OF_PARTS = 2
# So many take as long as one update. The best way then changes at about 50 shots.
_MULTIPLICATIONS_PER_UPDATE = 64
#: About the seconds of one update, for ways whose cost is known as a time.
SECONDS_PER_UPDATE = 6e-9


def whole_cost(program: Simulated, width: int, task: Task, *, is_clifford: bool = False) -> float:
    """Aer follows each shot through its whole circuit, on a state vector or else on a stabilizer state."""
    ansatz, count = len(program.circuit.data), len(task.shots)
    gates = ansatz + _NATIVE_GATES * len(task.measurements.gates) / count + width
    size = width if is_clifford else 2.0**width
    return float(gates * (size + _DRAWING) * task.shots.sum() + _HANDING_OVER * ansatz * count)


def density_cost(program: Simulated, width: int, task: Task) -> float:
    """Aer takes a density matrix through the ansatz, and from there through each setting."""
    gates = len(program.circuit.data) + _NATIVE_GATES * len(task.measurements.gates)
    return (gates + 20 * len(task.shots)) * 4.0**width


def transfer_cost(
    exact: Distributions, preparation: Preparation, rotations: Sequence[NativeCircuit]
) -> float:
    """Transfer matrices give those distributions that are not yet known."""
    if preparation.is_clifford and not any(len(at) > 1 for rotation in rotations for _, at in rotation.steps):
        return len(rotations) * len(preparation.blocks) * 2.0 ** len(preparation.region)
    new = [rotation for rotation in rotations if exact.remembered(preparation, rotation) is None]
    return fresh_cost(preparation, new, has_state=not new or exact.has_state(preparation))


def fresh_cost(
    preparation: Preparation, rotations: Sequence[NativeCircuit], *, has_state: bool = False
) -> float:
    """Transfer matrices give all these distributions."""
    width, entries = len(preparation.region), 0.0
    for rotation in rotations:
        # The state shrinks as qubits are finished, so only the first few blocks count.
        pairs = [frozenset(at) for _, at in rotation.steps if len(at) > 1]
        blocks = min(width if len(set(pairs)) >= width - 1 else _BLOCKS_OF_PARTS, len(pairs) / 2)
        entries += blocks * 4.0**width + 4.0 ** len(preparation.kept) + 2.0**width
    ansatz = 0 if has_state else preparation.effort[0]
    return (ansatz + entries * _MULTIPLICATIONS_PER_ENTRY) / _MULTIPLICATIONS_PER_UPDATE
