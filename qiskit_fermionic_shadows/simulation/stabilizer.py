"""Sampling Clifford measurement circuits from a stabilizer state that Aer has computed.

The outcomes are uniform on an affine subspace, which one elimination finds for all shots of a setting.
"""

from __future__ import annotations

import numpy as np
from qiskit.quantum_info import Clifford

from .._base.arrays import Array, offsets_of, pack
from .._base.compiled import deferred, kernel, lowest_bit, popcount
from ..circuits import tableau
from ..circuits.gates import SettingCircuits, decode

# Settings are handled in chunks whose tableaux have about this many entries.
_ENTRIES = 2**22


def sample_stabilizer(
    state: Clifford, measurements: SettingCircuits, shots: Array, rng: np.random.Generator
) -> Array:
    """Rows of packed bytes. The measurements act on the state's lowest qubits; any others are traced out."""
    n, offsets = state.num_qubits, offsets_of(shots)
    words = rng.integers(-(2**63), 2**63, size=(offsets[-1], -(-n // 64)), dtype=np.int64)
    step, width, parts = max(1, _ENTRIES // n**2), measurements.num_qubits, []
    for start in range(0, len(measurements), step):
        count = min(step, len(measurements) - start)
        x, z, minus = (
            np.repeat(np.ascontiguousarray(part, dtype=np.uint8)[None], count, axis=0)
            for part in (state.stab_x.T, state.stab_z.T, state.stab_phase)
        )
        span = slice(start, start + count + 1)
        tableau.conjugate(x, z, minus, measurements.gates, measurements.offsets[span])
        masks = np.repeat(pack(np.eye(n, dtype=bool))[None], count, axis=0)
        flips = np.zeros((count, n), dtype=np.uint8)
        _constrain(pack(x.transpose(0, 2, 1)), pack(z.transpose(0, 2, 1)), minus, masks, flips)
        starts = offsets[span]
        parts.append(
            decode(words[starts[0] : starts[-1]], starts - starts[0], masks[:, :width], flips[:, :width])
        )
    return np.concatenate(parts)


@kernel
def _eliminate(part: Array, x: Array, z: Array, minus: Array, rows: Array) -> Array:
    """Multiply these strings until each has a bit of ``part`` to itself, its pivot, or else has none: −1."""
    pivots = np.full(len(rows), -1)
    for i, row in enumerate(rows):
        word = 0
        while word < part.shape[1] and part[row, word] == 0:
            word += 1
        if word == part.shape[1]:
            continue
        bit = lowest_bit(part[row, word])
        pivots[i] = 64 * word + bit
        for other in rows:
            if other != row and part[other, word] >> bit & 1:
                # With P(x, z) = i^(x·z) X^x Z^z, this is the power of i that the product is short of.
                power = 0
                for w in range(x.shape[1]):
                    power += popcount(x[row, w] & z[row, w]) + popcount(x[other, w] & z[other, w])
                    power += 2 * popcount(z[other, w] & x[row, w])
                    x[other, w] ^= x[row, w]
                    z[other, w] ^= z[row, w]
                    power -= popcount(x[other, w] & z[other, w])
                minus[other] ^= minus[row] ^ (power >> 1 & 1)
    return pivots


@deferred(lambda xs, *_: 2e-6 * xs.size * xs.shape[1])
def _constrain(xs: Array, zs: Array, signs: Array, masks: Array, flips: Array) -> None:
    """Change ``masks`` and ``flips``, which leave random bits as they are, so that they decode to outcomes.

    Each string of Z among the stabilizers fixes the bit of its pivot, given the free ones.
    """
    for m in range(len(xs)):
        x, z, minus = xs[m], zs[m], signs[m]
        diagonal = np.flatnonzero(_eliminate(x, x, z, minus, np.arange(len(x))) < 0)
        pivots = _eliminate(z, x, z, minus, diagonal)
        for i, row in enumerate(diagonal):
            flips[m, pivots[i]] = minus[row]
            for w in range(z.shape[1]):
                masks[m, pivots[i], w] ^= z[row, w]
