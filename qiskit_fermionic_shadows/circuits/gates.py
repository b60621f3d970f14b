"""Measurement circuits as arrays, so that millions can be built, checked and simulated.

A gate is a row ``(code, first qubit, second qubit)``; a one-qubit gate repeats its qubit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from .._base.arrays import Array
from .._base.compiled import kernel

# RXX is RXX(π/2), which swaps two Majoranas on neighbouring qubits. FSWAP swaps two whole modes.
# RZ alone takes an angle.
H, S, SDG, X, RZ, CX, CZ, RXX, FSWAP = range(9)
# Shots are decoded about this many bits at a time, which stay in the cache.
_ENTRIES = 2**15
# With this many shots for each possible outcome, it pays to decode the outcomes and to look the shots up.
_SHOTS_PER_OUTCOME = 4


@dataclass(frozen=True, eq=False)
class SettingCircuits:
    """The circuits of some settings, on the ``num_qubits`` logical qubits.

    Setting m applies gates ``offsets[m]`` to ``offsets[m + 1]`` and measures every qubit. Its bit j is then
    ``flips[m, j]`` plus the parity of the measured bits in ``masks[m, j]``.
    """

    num_qubits: int
    gates: Array
    angles: Array
    offsets: Array
    masks: Array
    flips: Array

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def is_clifford(self) -> bool:
        """Whether no gate takes an angle."""
        return not np.any(self.gates[:, 0] == RZ)

    def single(self, index: int) -> SettingCircuits:
        """One setting's circuit alone."""
        span, row = slice(self.offsets[index], self.offsets[index + 1]), slice(index, index + 1)
        offsets = np.array([0, span.stop - span.start])
        parts = self.gates[span], self.angles[span], offsets, self.masks[row], self.flips[row]
        return SettingCircuits(self.num_qubits, *parts)

    def without_gates(self) -> SettingCircuits:
        """As many circuits, which only measure."""
        return replace(self, gates=self.gates[:0], angles=self.angles[:0], offsets=0 * self.offsets)

    def circuit(self, index: int) -> QuantumCircuit:
        """One setting's gates, without the measurements, in gates that every simulator knows."""
        circuit = QuantumCircuit(self.num_qubits)
        span = slice(self.offsets[index], self.offsets[index + 1])
        for (code, first, second), angle in zip(self.gates[span].tolist(), self.angles[span], strict=True):
            append_gate(circuit, code, first, second, angle)
        return circuit


def append_gate(circuit: QuantumCircuit, code: int, first: int, second: int, angle: float = 0.0) -> None:
    """Append one gate, up to a global phase."""
    if code == RXX:
        circuit.h(first)
        circuit.s(first)
        circuit.cx(first, second)
        circuit.sx(second)
        circuit.h(first)
    elif code == FSWAP:
        circuit.h(first)
        circuit.cx(first, second)
        circuit.cx(second, first)
        circuit.h(second)
    elif code in (CX, CZ):
        (circuit.cx if code == CX else circuit.cz)(first, second)
    elif code == RZ:
        circuit.rz(angle, first)
    else:
        (circuit.h, circuit.s, circuit.sdg, circuit.x)[code](first)


@kernel
def put(gates: Array, count: int, code: int, first: int, second: int) -> int:
    """Write a gate after the first ``count``, and return the new count."""
    gates[count, 0], gates[count, 1], gates[count, 2] = code, first, second
    return count + 1


def decode(measured: Array, offsets: Array, masks: Array, flips: Array) -> Array:
    """Turn rows of measured words into the settings' own bits, as packed bytes."""
    outcomes = 2 ** int(masks.max(initial=0)).bit_length()
    if (
        masks.shape[2] > 1
        or masks.min(initial=0) < 0
        or _SHOTS_PER_OUTCOME * outcomes * len(masks) > len(measured)
    ):
        return _decode_each(measured, offsets, masks, flips)
    every = np.tile(np.arange(outcomes), len(masks))[:, None]
    table = _decode_each(every, outcomes * np.arange(len(masks) + 1), masks, flips)
    rows = np.repeat(outcomes * np.arange(len(masks)), np.diff(offsets)) + (measured[:, 0] & outcomes - 1)
    return np.asarray(table.take(rows, axis=0))


def _decode_each(measured: Array, offsets: Array, masks: Array, flips: Array) -> Array:
    bits = np.empty((len(measured), (masks.shape[1] + 7) >> 3), dtype=np.uint8)
    owners, step = np.repeat(np.arange(len(masks)), np.diff(offsets)), max(1, _ENTRIES // masks.shape[1])
    for start in range(0, len(measured), step):
        part = slice(start, start + step)
        shared = masks[owners[part]]
        shared &= measured[part, None, : masks.shape[2]]
        words = np.bitwise_xor.reduce(shared, axis=2) if masks.shape[2] > 1 else shared[:, :, 0]
        odd = np.zeros((len(words), 8 * bits.shape[1]), dtype=np.uint8)
        odd[:, : masks.shape[1]] = np.bitwise_count(words.view(np.uint64)) & 1
        bits[part] = np.packbits(odd, bitorder="little").reshape(len(odd), -1)
    bits ^= np.packbits(flips, axis=1, bitorder="little")[owners]
    return bits
