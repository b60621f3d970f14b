"""The exact state of a bound circuit, from whichever classical simulation reaches it within a few seconds."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from ..circuits.ansatz import active_qubits
from ..circuits.flatten import flatten, restrict
from .amplitudes import SparseState
from .gate_list import GateList, OutOfReachError
from .known_states import GaussianState, State
from .matrix_product import MatrixProductState

# All amplitudes of 20 qubits with fixed numbers of each spin.
_MOST_AMPLITUDES = 2**17
# About two seconds of updating them.
_MOST_EFFORT = 4e7
_KEPT_WHOLE = {*get_standard_gate_name_mapping(), "unitary", "initialize"}


def exact_state(circuit: QuantumCircuit, qubits: Sequence[int]) -> State:
    """The state of these qubits, and after them of the others that are used, or an `OutOfReachError`.

    It reads the amplitudes of an ``initialize``, so it may refute a symmetry but never prove one.
    """
    gates = GateList.of(circuit, qubits, reads_amplitudes=True)
    with suppress(OutOfReachError):
        return SparseState.of(gates, most_amplitudes=_MOST_AMPLITUDES, most_effort=_MOST_EFFORT)
    flat = flatten(circuit, _KEPT_WHOLE)
    with suppress(OutOfReachError):
        return GaussianState.of_matchgates(
            restrict(flat, [*qubits, *sorted(active_qubits(flat) - set(qubits))])
        )
    return MatrixProductState(GateList.of(flat, qubits, reads_amplitudes=True))
