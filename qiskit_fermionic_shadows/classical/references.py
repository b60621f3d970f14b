"""Finding angles at which a compiled circuit prepares a state of known values, with the very same pulses."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford

from .._base.arrays import Array
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..circuits.ansatz import Ansatz, active_qubits
from ..circuits.flatten import IDLE, flatten, restrict, step_names
from ..circuits.gaussian_tail import rotation_of
from ..circuits.variants.blocks import UnsuitableError
from ..circuits.variants.steps import circuit_of, steps_of, without_decoupling
from .exact_states import exact_state
from .gate_list import OutOfReachError
from .known_states import GaussianState, KnownState, StabilizerState, State
from .mean_field import mean_field
from .nearest_clifford import nearest_clifford

# A state is Gaussian if its pairs' means form an orthogonal matrix, to within this.
_PURITY_TOLERANCE = 1e-7


def find_reference(
    circuit: QuantumCircuit, qubits: Sequence[int], system: System, tail: QuantumCircuit | None = None
) -> tuple[Array, KnownState] | None:
    """Angles for `retuned`, and the state at those, or None if none is found that has the system's numbers.

    Args:
        circuit: A compiled circuit of gates, without parameters.
        qubits: Where it leaves the logical qubits.
        system: The encoding and the symmetries.
        tail: Matchgates on the logical qubits that follow it, at the angles that they have.
    """
    steps = without_decoupling(steps_of(circuit))
    wires = [*qubits, *sorted(active_qubits(circuit) - set(qubits))]
    for search in (mean_field, nearest_clifford):
        with suppress(UnsuitableError):
            angles, state = search(steps, wires)
            state = state if tail is None else _continued(state, tail)
            if state.has_numbers_of(system):
                return angles, state
    return None


def _continued(state: KnownState, tail: QuantumCircuit) -> GaussianState:
    gaussian, rotation = _as_gaussian(state, tail.num_qubits), rotation_of(tail)
    if gaussian is None or rotation is None:
        raise UnsuitableError
    return GaussianState(rotation @ gaussian.pairs @ rotation.T)


def _as_gaussian(state: State, count: int) -> GaussianState | None:
    """The state of the first ``count`` qubits if it is pure and Gaussian, from the means of Pauli strings."""
    width = state.width
    members, pairs = majorana.subsets(2 * count, 2), np.zeros((2 * count, 2 * count))
    x, z, signs = Encoding.jordan_wigner(width).to_paulis(majorana.from_indices(members, width))
    pairs[tuple(members.T)] = signs * state.pauli_means(x, z)
    pairs -= pairs.T
    return (
        GaussianState(pairs) if abs(pairs @ pairs.T - np.eye(2 * count)).max() < _PURITY_TOLERANCE else None
    )


def state_at(ansatz: Ansatz, values: Array) -> KnownState | None:
    """The state of an ansatz at these values, if that is a Gaussian or a stabilizer state."""
    bound = flatten(ansatz.circuit.assign_parameters(values.tolist()))
    wires = [*ansatz.qubits, *sorted(active_qubits(bound) - set(ansatz.qubits))]
    narrow = restrict(bound, wires)
    if step_names(narrow) & {"reset", "measure"} or narrow.has_control_flow_op():
        return None
    gates = circuit_of([step for step in steps_of(narrow) if step[0].name not in IDLE], narrow.qubits)
    with suppress(QiskitError, ValueError):
        return StabilizerState(Clifford(gates))
    with suppress(OutOfReachError):
        state = exact_state(gates, range(len(wires)))
        return _as_gaussian(state, len(ansatz.qubits))
    return None
