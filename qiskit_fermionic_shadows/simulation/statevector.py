"""Sampling measurement circuits from a state vector that Aer has computed.

Aer spends a millisecond on each circuit, and a random ensemble has a new circuit for every shot.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import Array, offsets_of
from .._base.compiled import as_word, deferred, in_parallel, kernel
from ..circuits.gates import CX, CZ, FSWAP, RXX, RZ, SDG, H, S, SettingCircuits
from .rotated_states import Networks, RotatedState

# Circuits are simulated in runs whose final states have this many amplitudes, and so stay in the cache.
_AMPLITUDES_AT_ONCE = 2**15
# Added to the number of any row of such a run, this does not round up to the next.
_BELOW_ONE = 1 - 2**-36
# Up to this many outcomes, comparing a number with all their bounds is quicker than a search.
_FEW_OUTCOMES = 8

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
    width, step = measurements.num_qubits, max(1, _AMPLITUDES_AT_ONCE // len(state))

    def draw(start: int, odds: Array) -> tuple[slice, Array]:
        """The shots of the circuits from ``start`` on, one for each row of odds, and their outcomes."""
        taken = slice(offsets[start], offsets[start + len(odds)])
        return taken, _drawn(odds, shots[start : start + len(odds)], uniforms[taken])

    def share(worker: int, workers: int) -> None:
        for start in range(worker * step, len(shots), workers * step):
            gate_offsets = measurements.offsets[start : start + step + 1]
            finals = np.tile(state, (len(gate_offsets) - 1, 1))
            if gate_offsets[-1] > gate_offsets[0]:
                evolve(finals, width, measurements.gates, measurements.angles, gate_offsets)
            taken, found = draw(start, finals.real**2 + finals.imag**2)
            outcomes[taken] = found

    rotated = kept[measurements] if kept and measurements in kept else _rotated(state, measurements)
    if rotated is None:
        if len(shots) > step:
            evolve.expect(
                _seconds(state[None], width, measurements.gates, measurements.angles, measurements.offsets)
            )
        in_parallel(share, work=len(state) * len(measurements.gates))
    else:
        if kept is not None:
            kept.clear()
            kept[measurements] = rotated
        for m, odds in rotated.odds():
            taken, found = draw(m, odds[None])
            outcomes[taken] = rotated.outcomes[found]
    outcomes &= (1 << width) - 1
    return np.ascontiguousarray(outcomes.view(np.uint8).reshape(-1, 4)[:, : (width + 7) // 8])


def _drawn(odds: Array, shots: Array, uniforms: Array) -> Array:
    """The columns that ``shots[m]`` uniform numbers each pick from row m, whose odds have any norm."""
    cumulative = odds.cumsum(axis=1)
    cumulative /= cumulative[:, -1:].copy()
    if odds.shape[1] <= _FEW_OUTCOMES:
        return np.asarray((cumulative.T[:-1].repeat(shots, axis=1) <= uniforms).sum(axis=0, dtype=np.uint8))
    # Row m is laid out between m and m + 1, so that one search serves all rows.
    rows = np.arange(len(odds)).repeat(shots)
    cumulative += np.arange(len(odds))[:, None]
    return np.asarray(
        cumulative.ravel().searchsorted(rows + uniforms * _BELOW_ONE, "right") - rows * odds.shape[1]
    )


def _rotated(state: Array, measurements: SettingCircuits) -> RotatedState | None:
    """The quick form for orbital rotations, where it applies."""
    if (networks := Networks.of(measurements)) is None:
        return None
    rotated = RotatedState(state, networks)
    return rotated if rotated.is_small else None


def _seconds(states: Array, width: int, gates: Array, angles: Array, offsets: Array) -> float:
    """What `evolve` takes uncompiled. Phase gates cost next to nothing."""
    codes = gates[offsets[0] : offsets[-1], 0]
    return float(2e-6 * len(codes) + 1e-6 * np.count_nonzero((codes == H) | (codes > RZ)) * states.shape[1])


@deferred(_seconds)
def evolve(states: Array, width: int, gates: Array, angles: Array, offsets: Array) -> None:
    """Apply the gates from ``offsets[m]`` to ``offsets[m + 1]`` to row m, up to a norm and phases."""
    for m in range(len(states)):
        _apply(states[m], width, gates[offsets[m] : offsets[m + 1]], angles[offsets[m] : offsets[m + 1]])


@kernel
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


@kernel
def _apply(state: Array, width: int, gates: Array, angles: Array) -> None:
    """Apply gates up to a norm and a diagonal unitary: each qubit's phase gate waits in ``phases``."""
    phases, one, zero = np.empty(width, dtype=np.complex128), 1 + 0j, 0j
    for qubit in range(width):
        phases[qubit] = one
    for g in range(len(gates)):
        code, a, b = as_word(gates[g, 0]), as_word(gates[g, 1]), as_word(gates[g, 2])
        bit_a, bit_b, pa, pb = 1 << a, 1 << b, phases[a], phases[b]
        both, none = bit_a | bit_b, as_word(0)
        if code == S:
            phases[a] *= 1j
        elif code == SDG:
            phases[a] *= -1j
        elif code == RZ:
            phases[a] *= complex(math.cos(angles[g]), math.sin(angles[g]))
        elif code == RXX:
            _mix(state, both, none, both, (one, -1j * pa * pb, -1j * (pa * pb).conjugate(), one))
            _mix(state, both, bit_a, both, (one, -1j * pb * pa.conjugate(), -1j * pa * pb.conjugate(), one))
        elif code == H:
            _mix(state, bit_a, none, bit_a, (one, pa, one, -pa))
            phases[a] = 1
        elif code == CX:
            _mix(state, both, bit_a, bit_b, (zero, pb, pb.conjugate(), zero))
        elif code == CZ or code == FSWAP:  # noqa: SIM109
            _mix(state, both, none, both, (one, zero, zero, -one))
            if code == FSWAP:
                _mix(state, both, bit_a, both, (zero, one, one, zero))
                phases[a], phases[b] = pb, pa
        else:
            _mix(state, bit_a, none, bit_a, (zero, pa, one, zero))
            phases[a] = 1
