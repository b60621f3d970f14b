"""The state that a circuit prepares, from a classical simulation that keeps only the largest amplitudes."""

from __future__ import annotations

from collections.abc import Hashable
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.circuit.library import Initialize, StatePreparation

from ...._base.arrays import Array, pack, unpack
from ....algebra import majorana
from ....algebra.encoding import Encoding
from ....circuits.ansatz import Ansatz
from ....classical.amplitudes import WIDEST_SPARSE, SparseState
from ....classical.gate_list import GateList, OutOfReachError
from .ci_state import CIState

# The smallest amplitudes are dropped beyond this many, which is more than a plan is made from.
_MOST_AMPLITUDES = 2**13
# The simulation is given up once the dropped ones add up to this weight.
_MOST_LOST = 0.05
# It is also given up after about a second: this many updates of an amplitude.
_MOST_EFFORT = 2e7
# No affordable number of shots shows an amplitude of this size.
_NEGLIGIBLE = 1e-7
# The mitigation and each kind of setting ask for the same state, so a circuit's latest one is kept.
_LATEST: WeakKeyDictionary[Ansatz, tuple[Hashable, CIState | None]] = WeakKeyDictionary()


def circuit_state(
    ansatz: Ansatz, values: Array, encoding: Encoding, *, effort: int = 1, most_lost: float = _MOST_LOST
) -> CIState | None:
    """None for a circuit that spreads over too many amplitudes, leaves a mixed state, or has an opaque gate.

    A gate that lists a whole state vector is opaque: plans are not to gain from what only a simulation has.
    ``effort`` multiplies the amplitudes and the time that it may take.
    """
    key, latest = (np.asarray(values).tobytes(), encoding.key, effort, most_lost), _LATEST.get(ansatz)
    if latest is None or latest[0] != key:
        latest = _LATEST[ansatz] = key, _simulated(ansatz, values, encoding, effort, most_lost)
    return latest[1]


def _simulated(
    ansatz: Ansatz, values: Array, encoding: Encoding, effort: int, most_lost: float
) -> CIState | None:
    if encoding.num_modes > WIDEST_SPARSE:
        return None
    try:
        gates = GateList.of(ansatz.circuit, ansatz.qubits).bound(values)
        state = SparseState.of(
            gates,
            most_amplitudes=effort * _MOST_AMPLITUDES,
            most_effort=effort * _MOST_EFFORT,
            most_lost=most_lost,
        )
    except OutOfReachError:
        return None
    state.keep(np.abs(state.amplitudes) > _NEGLIGIBLE)
    others = state.indices >> len(ansatz.qubits)
    if np.any(others != others[0]):
        return None
    return _in_modes(state.indices & ((1 << len(ansatz.qubits)) - 1), state.amplitudes, encoding)


def listed_state(ansatz: Ansatz, encoding: Encoding) -> CIState | None:
    """The state of a circuit that is one gate with a list of amplitudes. It serves only to check a prior."""
    steps, width = ansatz.circuit.data, len(ansatz.qubits)
    if len(steps) != 1 or not isinstance(operation := steps[0].operation, Initialize | StatePreparation):
        return None
    qubits = tuple(ansatz.circuit.find_bit(qubit).index for qubit in steps[0].qubits)
    if qubits != ansatz.qubits or len(operation.params) != 2**width or isinstance(operation.params[0], str):
        return None
    listed = CIState(np.arange(2**width), np.array(operation.params, dtype=complex)).largest(_MOST_AMPLITUDES)
    return _in_modes(listed.determinants, listed.amplitudes, encoding)


def _in_modes(indices: Array, amplitudes: Array, encoding: Encoding) -> CIState | None:
    """A state of the qubits as determinants, if the encoding takes determinants to basis states."""
    n = encoding.num_modes
    x, z, signs = encoding.to_paulis(majorana.occupation_products(n))
    if x.any():
        return None
    occupied = (np.bitwise_count(indices[:, None] & pack(z)[:, 0]) & 1).astype(bool) ^ (signs < 0)
    # Each determinant is reached from the first by the same product of Majoranas, in either encoding.
    flips = np.zeros((len(indices), 2 * n), dtype=bool)
    flips[:, ::2] = occupied ^ occupied[0]
    determinants = pack(occupied)[:, 0]
    for mapping, start, power in (
        (encoding, indices[0], -1),
        (Encoding.jordan_wigner(n), determinants[0], 1),
    ):
        x, z, signs = mapping.to_paulis(pack(flips))
        turns = (x & z).sum(axis=1) + 2 * (z @ unpack(np.array([start]), n).astype(int)) + 1 - signs
        amplitudes = amplitudes * np.array([1, 1j, -1, -1j])[power * turns % 4]
    largest = amplitudes[np.abs(amplitudes).argmax()]
    amplitudes = amplitudes * abs(largest) / largest
    is_real = np.abs(amplitudes.imag).max() < _NEGLIGIBLE
    return CIState(determinants, amplitudes.real if is_real else amplitudes).largest(len(indices))
