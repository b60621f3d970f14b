"""Sampling measurement circuits from a state vector that Aer has computed.

Aer spends a millisecond on each circuit, and a random ensemble has a new circuit for every shot.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, offsets_of
from .._base.compiled import float_kernel, in_parallel
from ..circuits.gates import CX, CZ, FSWAP, RXX, RZ, SDG, H, S, SettingCircuits


def sample_statevector(
    state: Array, measurements: SettingCircuits, shots: Array, rng: np.random.Generator
) -> Array:
    """Rows of packed bytes. The measurements act on the state's lowest qubits; any others are traced out."""
    offsets = offsets_of(shots)
    uniforms = rng.random(offsets[-1])
    outcomes = np.empty(offsets[-1], dtype="<u4")
    arguments = (measurements.gates, measurements.angles, measurements.offsets, offsets, uniforms, outcomes)
    in_parallel(
        lambda worker, workers: _sample(state, measurements.num_qubits, *arguments, worker, workers),
        work=len(state) * len(measurements.gates) + 20 * len(uniforms),
    )
    return np.ascontiguousarray(
        outcomes.view(np.uint8).reshape(-1, 4)[:, : (measurements.num_qubits + 7) // 8]
    )


@float_kernel
def _mix(state: Array, flip: int, first: int, matrix: tuple[complex, complex, complex, complex]) -> None:
    """Apply a 2×2 matrix to amplitudes i and i ^ flip, for each i with ``i & flip == first``."""
    a, b, c, d = matrix
    rest = (len(state) - 1) & ~flip
    base = 0
    while True:
        i = np.uint64(base | first)
        j = np.uint64((base | first) ^ flip)
        state[i], state[j] = a * state[i] + b * state[j], c * state[i] + d * state[j]
        base = (base - rest) & rest
        if base == 0:
            return


@float_kernel
def evolve(state: Array, width: int, gates: Array, angles: Array) -> None:
    """Apply gates up to a norm and a diagonal unitary: each qubit's phase gate waits in ``phases``."""
    phases = np.ones(width, dtype=np.complex128)
    one, zero = 1 + 0j, 0j
    for g in range(len(gates)):
        code, a, b = gates[g, 0], int(np.int64(gates[g, 1])), int(np.int64(gates[g, 2]))
        bit_a, bit_b, pa, pb = 1 << a, 1 << b, phases[a], phases[b]
        if code == S:
            phases[a] *= 1j
        elif code == SDG:
            phases[a] *= -1j
        elif code == RZ:
            phases[a] *= np.exp(1j * angles[g])
        elif code == RXX:
            _mix(state, bit_a | bit_b, 0, (one, -1j * pa * pb, -1j / (pa * pb), one))
            _mix(state, bit_a | bit_b, bit_a, (one, -1j * pb / pa, -1j * pa / pb, one))
        elif code == H:
            _mix(state, bit_a, 0, (one, pa, one, -pa))
            phases[a] = 1
        elif code == CX:
            for i in range(len(state)):
                if i & bit_a and not i & bit_b:
                    state[i], state[i | bit_b] = pb * state[i | bit_b], state[i] / pb
        elif code == CZ or code == FSWAP:  # noqa: SIM109
            _mix(state, bit_a | bit_b, 0, (one, zero, zero, -one))
            if code == FSWAP:
                _mix(state, bit_a | bit_b, bit_a, (zero, one, one, zero))
                phases[a], phases[b] = pb, pa
        else:
            _mix(state, bit_a, 0, (zero, pa, one, zero))
            phases[a] = 1


@float_kernel
def _sample(
    initial: Array,
    width: int,
    gates: Array,
    angles: Array,
    gate_offsets: Array,
    shot_offsets: Array,
    uniforms: Array,
    outcomes: Array,
    worker: int,
    workers: int,
) -> None:
    state = np.empty_like(initial)
    cumulative = np.empty(len(initial))
    for m in range(worker, len(gate_offsets) - 1, workers):
        for i in range(len(state)):
            state[i] = initial[i]
        start, stop = gate_offsets[m], gate_offsets[m + 1]
        evolve(state, width, gates[start:stop], angles[start:stop])
        total = 0.0
        for i in range(len(state)):
            total += state[i].real ** 2 + state[i].imag ** 2
            cumulative[i] = total
        for shot in range(shot_offsets[m], shot_offsets[m + 1]):
            target = uniforms[shot] * total
            index, step = 0, len(state) >> 1
            while step:
                index += step * (cumulative[index + step - 1] <= target)
                step >>= 1
            outcomes[shot] = index & ((1 << width) - 1)
