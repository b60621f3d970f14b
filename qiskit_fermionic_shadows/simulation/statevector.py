"""Sampling measurement circuits from a state vector that Aer has computed.

Aer spends a millisecond on each circuit, and a random ensemble has a new circuit for every shot.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._base.arrays import Array, offsets_of
from .._base.compiled import as_word, deferred, in_parallel, kernel, twinned
from ..circuits.gates import CX, CZ, FSWAP, RXX, RZ, SDG, H, S, SettingCircuits
from .rotated_states import Networks, RotatedState

_Matrix = tuple[complex, complex, complex, complex]


def sample_statevector(
    state: Array,
    measurements: SettingCircuits,
    shots: Array,
    rng: np.random.Generator,
    kept: dict[SettingCircuits, RotatedState] | None = None,
) -> Array:
    """Rows of packed bytes. The measurements act on the state's lowest qubits; any others are traced out.

    ``kept`` belongs to the state, and spares its next round the work on the latest rotations.
    """
    offsets = offsets_of(shots)
    uniforms = rng.random(offsets[-1])
    outcomes = np.empty(offsets[-1], dtype="<u4")
    width, gates, angles = measurements.num_qubits, measurements.gates, measurements.angles

    def draw(m: int, odds: Array) -> tuple[slice, Array]:
        cumulative, own = np.cumsum(odds), slice(offsets[m], offsets[m + 1])
        return own, np.searchsorted(cumulative[:-1], uniforms[own] * cumulative[-1], side="right")

    # The three forms differ by rounding, which changes about one outcome in 10¹⁴.
    rotated = kept[measurements] if kept and measurements in kept else _rotated(state, measurements)
    if rotated is not None:
        if kept is not None:
            kept.clear()
            kept[measurements] = rotated
        for m, odds in rotated.odds():
            own, found = draw(m, odds)
            outcomes[own] = rotated.outcomes[found] & ((1 << width) - 1)
    elif _sample.is_due(_seconds(state, width, gates, angles) + len(shots) * (2e-5 + 1e-8 * len(state))):
        arguments = (state, width, gates, angles, measurements.offsets, offsets, uniforms, outcomes)
        in_parallel(partial(_sample, *arguments), work=len(state) * len(gates) + 20 * len(uniforms))
    else:
        for m in range(len(shots)):
            final, own = state.copy(), slice(measurements.offsets[m], measurements.offsets[m + 1])
            evolve.uncompiled()(final, width, gates[own], angles[own])
            own, found = draw(m, final.real**2 + final.imag**2)
            outcomes[own] = found & ((1 << width) - 1)
    return np.ascontiguousarray(
        outcomes.view(np.uint8).reshape(-1, 4)[:, : (measurements.num_qubits + 7) // 8]
    )


def _rotated(state: Array, measurements: SettingCircuits) -> RotatedState | None:
    """The quick form for orbital rotations, where it applies."""
    if (networks := Networks.of(measurements)) is None:
        return None
    rotated = RotatedState(state, networks)
    return rotated if rotated.is_small else None


def _seconds(state: Array, width: int, gates: Array, angles: Array) -> float:
    """What `evolve` takes uncompiled. Phase gates cost next to nothing."""
    mixing = np.count_nonzero((gates[:, 0] == H) | (gates[:, 0] > RZ))
    return float(1e-6 * len(gates) + mixing * (2e-5 + 6e-9 * len(state)))


def _mix_views(state: Array, fixed: int, first: int, flip: int, matrix: _Matrix) -> None:
    a, b, c, d = matrix
    high, low = 1 << (fixed.bit_length() - 1), fixed & -fixed
    cube = state.reshape(-1, 2, max(high // (2 * low), 1), 1 + (high > low), low)
    one, other = (cube[:, int(i >= high), :, int(i & (high - 1) > 0)] for i in (first, first ^ flip))
    one[...], other[...] = a * one + b * other, c * one + d * other


@twinned(_mix_views)
def _mix(state: Array, fixed: int, first: int, flip: int, matrix: _Matrix) -> None:
    """Apply a 2×2 matrix to amplitudes i and i ^ flip, for each i with ``i & fixed == first``.

    ``fixed`` has one or two bits, among them those of ``flip``.
    """
    a, b, c, d = matrix
    rest = (len(state) - 1) & ~fixed
    base = 0
    while True:
        i = np.uint64(base | first)
        j = np.uint64((base | first) ^ flip)
        state[i], state[j] = a * state[i] + b * state[j], c * state[i] + d * state[j]
        base = (base - rest) & rest
        if base == 0:
            return


@deferred(_seconds)
def evolve(state: Array, width: int, gates: Array, angles: Array) -> None:
    """Apply gates up to a norm and a diagonal unitary: each qubit's phase gate waits in ``phases``."""
    phases = np.ones(width, dtype=np.complex128)
    one, zero = 1 + 0j, 0j
    for g in range(len(gates)):
        code, a, b = as_word(gates[g, 0]), as_word(gates[g, 1]), as_word(gates[g, 2])
        bit_a, bit_b, pa, pb = 1 << a, 1 << b, phases[a], phases[b]
        both, none = bit_a | bit_b, as_word(0)
        if code == S:
            phases[a] *= 1j
        elif code == SDG:
            phases[a] *= -1j
        elif code == RZ:
            phases[a] *= np.exp(1j * angles[g])
        elif code == RXX:
            _mix(state, both, none, both, (one, -1j * pa * pb, -1j / (pa * pb), one))
            _mix(state, both, bit_a, both, (one, -1j * pb / pa, -1j * pa / pb, one))
        elif code == H:
            _mix(state, bit_a, none, bit_a, (one, pa, one, -pa))
            phases[a] = 1
        elif code == CX:
            _mix(state, both, bit_a, bit_b, (zero, pb, 1 / pb, zero))
        elif code == CZ or code == FSWAP:  # noqa: SIM109
            _mix(state, both, none, both, (one, zero, zero, -one))
            if code == FSWAP:
                _mix(state, both, bit_a, both, (zero, one, one, zero))
                phases[a], phases[b] = pb, pa
        else:
            _mix(state, bit_a, none, bit_a, (zero, pa, one, zero))
            phases[a] = 1


@kernel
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
