"""Sampling circuits from a wide basis state, where their gates keep to narrow groups of qubits.

An orbital rotation acts on each spin's qubits apart. On a determinant, the two groups stay independent, and
each needs a state vector of only half the qubits. Wider rotations need none at all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from qiskit.quantum_info import Clifford
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array, unpack
from ..circuits.gates import SettingCircuits
from .rotated_determinants import sample_determinant
from .rotated_states import Networks
from .statevector import sample_statevector

# The most qubits of a group that gets a state vector.
_WIDEST_GROUP = 16


def basis_bits(state: Clifford) -> Array:
    """The bits of a stabilizer state all of whose stabilizers are strings of Z."""
    # Destabilizer i flips just the i-th stabilizer, so those of the negative ones take 0…0 to the state.
    return np.asarray(state.stab_phase.astype(int) @ state.destab_x % 2)


def coupled_groups(measurements: SettingCircuits) -> Array:
    """A label for each qubit, which is the same for any two that share a gate."""
    _, first, second = measurements.gates.T
    links = coo_array((np.ones(len(first)), (first, second)), shape=(measurements.num_qubits,) * 2)
    return np.asarray(connected_components(links, directed=False)[1])


def can_sample(measurements: SettingCircuits) -> bool:
    """Whether `sample_basis_state` takes these circuits."""
    return _is_narrow(measurements) or Networks.of(measurements) is not None


def _is_narrow(measurements: SettingCircuits) -> bool:
    return bool(np.bincount(coupled_groups(measurements)).max() <= _WIDEST_GROUP)


def sample_basis_state(
    bits: Array, measurements: SettingCircuits, shots: Array, rng: np.random.Generator
) -> Array:
    """Rows of packed bytes, for the state in which qubit j is ``bits[j]``."""
    if not _is_narrow(measurements) and (networks := Networks.of(measurements)) is not None:
        return sample_determinant(bits, networks, shots, rng)
    labels = coupled_groups(measurements)
    outcomes = np.zeros((shots.sum(), measurements.num_qubits), dtype=np.uint8)
    for label in range(labels.max() + 1):
        [qubits] = np.nonzero(labels == label)
        kept = labels[measurements.gates[:, 1]] == label
        gates = measurements.gates[kept]
        gates[:, 1:] = np.searchsorted(qubits, gates[:, 1:])
        of_group = replace(
            measurements,
            num_qubits=len(qubits),
            gates=gates,
            angles=measurements.angles[kept],
            offsets=np.append(0, np.cumsum(kept))[measurements.offsets],
        )
        state = np.zeros(2 ** len(qubits), dtype=complex)
        state[bits[qubits] @ (1 << np.arange(len(qubits)))] = 1
        outcomes[:, qubits] = unpack(sample_statevector(state, of_group, shots, rng), len(qubits))
    return np.packbits(outcomes, axis=1, bitorder="little")
