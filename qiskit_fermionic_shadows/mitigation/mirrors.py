"""Mirror circuits, which undo and redo a measurement's gates, so that their outcomes are known."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, offsets_of, runs, scrambled, unpack
from ..algebra.system import System
from ..circuits.gates import CX, CZ, FSWAP, RXX, RZ, SDG, H, S, SettingCircuits, X


def known_states(measurements: SettingCircuits, system: System) -> Array:
    """The packed bits for each circuit's mirror to prepare.

    They vary from circuit to circuit, which averages out the difference between 0 and 1. They are not drawn
    at random: the luck of one draw for many shots would be noise that no error bar sees. Where a setting's
    bits are occupations, they have the declared numbers, so that checks act on a mirror as on the state.
    """
    codes = measurements.gates.astype(np.uint64) @ np.array([1 << 32, 1 << 16, 1], dtype=np.uint64)
    totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(scrambled(codes))])
    keys = scrambled(
        np.diff(totals[measurements.offsets])[:, None] + np.arange(system.num_modes, dtype=np.uint64)
    )
    bits = (keys >> 63).astype(np.uint8)
    for members, count in system.species:
        bits[:, members] = np.argsort(keys[:, members], axis=1) < count
    prepared: Array = np.bitwise_xor.reduce(
        measurements.masks * (bits ^ measurements.flips)[:, :, None], axis=1
    )
    return prepared


def mirrors(measurements: SettingCircuits, chosen: Array, prepared: Array) -> SettingCircuits:
    """For each chosen circuit U: prepare the packed bits ``prepared``, and apply U† and then U.

    Without noise the prepared bits come back. With it, every string of Z has met each gate's error twice.
    """
    lengths = np.diff(measurements.offsets)[chosen]
    forward = runs(measurements.offsets[chosen], lengths)
    owners = np.repeat(np.arange(len(chosen)), lengths)
    gates, angles = measurements.gates[forward], measurements.angles[forward]
    if not np.isin(gates[:, 0], (H, S, SDG, X, RZ, CX, CZ, RXX, FSWAP)).all():
        raise RuntimeError("A measurement circuit has a gate with no known inverse. Please report this.")
    # Z RXX(θ) Z = RXX(−θ), with Z = S S on the first qubit.
    source = np.repeat(np.arange(len(gates)), np.where(gates[:, 0] == RXX, 5, 1))[::-1]
    inverse = gates[source]
    inverse[:, 0] = np.select([inverse[:, 0] == S, inverse[:, 0] == SDG], [SDG, S], inverse[:, 0])
    turns = np.flatnonzero(inverse[:, 0] == RXX).reshape(-1, 5)[:, [0, 1, 3, 4]].ravel()
    inverse[turns, 0], inverse[turns, 2] = S, inverse[turns, 1]
    flipped, qubits = np.nonzero(unpack(prepared, measurements.num_qubits))
    flips = np.column_stack([np.full_like(qubits, X), qubits, qubits]).astype(gates.dtype)
    circuit = np.concatenate([flipped, owners[source], owners])
    order = np.argsort(circuit, kind="stable")
    return SettingCircuits(
        measurements.num_qubits,
        np.concatenate([flips, inverse, gates])[order],
        np.concatenate([np.zeros(len(flips)), -angles[source], angles])[order],
        offsets_of(np.bincount(circuit, minlength=len(chosen))),
        measurements.masks[chosen],
        measurements.flips[chosen],
    )
