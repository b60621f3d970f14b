"""The circuit that reads each setting, under any encoding."""

from __future__ import annotations

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from .._base.arrays import Array, offsets_of, pack
from ..algebra.encoding import Encoding
from ..data.settings import Matchings, OrbitalRotations, PauliBases, Settings, Y, Z
from . import tableau
from .gates import CX, SDG, H, S, SettingCircuits, X
from .givens import givens_network, pauli_rotation_network
from .networks import matchgate_networks, swap_networks

# Gates with shape (settings, slots, 3), and whether each slot is used.
Layer: TypeAlias = tuple[Array, Array]


def compile_settings(settings: Settings, encoding: Encoding) -> SettingCircuits:
    """Each setting's gates, and how its bits follow from the measured ones.

    The bits are found by following the generators through the gates, so no builder has to track a sign.
    """
    if isinstance(settings, OrbitalRotations):
        return _compile_rotations(settings, encoding)
    x, z, minus = _strings(settings, encoding)
    layers = _layers(settings, encoding, x, z)
    used = np.concatenate([used for _, used in layers], axis=1)
    gates = np.concatenate([gates for gates, _ in layers], axis=1)[used]
    offsets = offsets_of(used.sum(axis=1))
    tableau.conjugate(x, z, minus, gates, offsets)
    if x.any():
        raise RuntimeError("A measurement circuit does not diagonalise its setting. Please report this.")
    return SettingCircuits(
        encoding.num_qubits, gates, np.zeros(len(gates)), offsets, pack(z.transpose(0, 2, 1)), minus
    )


def _compile_rotations(settings: OrbitalRotations, encoding: Encoding) -> SettingCircuits:
    n, line = encoding.num_modes, encoding.line
    decoder = jordan_wigner_decoder(encoding)
    if decoder is None:
        diagonal = compile_settings(Matchings.diagonal(n), encoding)
        masks, flips = diagonal.masks, diagonal.flips
        rows = [
            [pauli_rotation_network(orbitals, encoding), (diagonal.gates, diagonal.angles)]
            for orbitals in settings.table
        ]
    else:
        masks, flips = pack(np.eye(n, dtype=bool))[np.argsort(line)], np.zeros(n, dtype=np.uint8)
        prefix = np.concatenate([decoder, _sign_fixes(decoder, encoding)])
        rows = [
            [(prefix, np.zeros(len(prefix))), givens_network(orbitals[np.ix_(line, line)])]
            for orbitals in settings.table
        ]
    return SettingCircuits(
        encoding.num_qubits,
        np.concatenate([gates for row in rows for gates, _ in row]),
        np.concatenate([angles for row in rows for _, angles in row]),
        offsets_of(np.array([sum(len(gates) for gates, _ in row) for row in rows])),
        np.tile(masks, (len(rows), 1, 1)),
        np.tile(flips, (len(rows), 1)),
    )


def _sign_fixes(decoder: Array, encoding: Encoding) -> Array:
    """The Pauli string of the product of the Majoranas that the decoder leaves negative, which flips them."""
    x, z = (np.array(part.T[None], np.uint8, order="C") for part in (encoding.x, encoding.z))
    minus = (encoding.signs[None] < 0).astype(np.uint8)
    tableau.conjugate(x, z, minus, decoder, np.array([0, len(decoder)]))
    flipped, phased = (np.flatnonzero((part[0] & minus).sum(axis=1) % 2) for part in (x, z))
    gates = [(X, q, q) for q in flipped] + 2 * [(S, q, q) for q in phased]
    return np.array(gates, dtype=np.int16).reshape(-1, 3)


def _strings(settings: Settings, encoding: Encoding) -> tuple[Array, Array, Array]:
    """The generators as a tableau on the circuit's qubits."""
    n, width = encoding.num_modes, encoding.num_qubits
    generators = settings.generators(encoding)
    flat = (-1, generators.shape[2])
    minus = np.zeros((len(settings), n), dtype=np.uint8)
    if encoding.is_reduced:
        flips_removed = encoding.to_paulis(generators.reshape(flat))[0][:, width:].astype(np.uint8)
        generators, minus = tableau.keep_symmetric(generators, flips_removed.reshape(len(settings), n, -1))
    x, z, signs = encoding.to_paulis(generators.reshape(flat))
    x, z = (np.ascontiguousarray(p.reshape(-1, n, n).transpose(0, 2, 1)[:, :width], np.uint8) for p in (x, z))
    return x, z, minus ^ (signs.reshape(-1, n) < 0)


def _layers(settings: Settings, encoding: Encoding, x: Array, z: Array) -> list[Layer]:
    decoder = jordan_wigner_decoder(encoding)
    place = np.argsort(encoding.line)
    if decoder is not None and isinstance(settings, Matchings):
        pairs = (2 * place[settings.table >> 1] + (settings.table & 1)).reshape(len(settings), -1, 2)
        network, used = _counted(*matchgate_networks(pairs))
        if len(decoder) == 0:
            return [(network, used)]
        # A setting near the diagonal one is read in fewer gates than the decoder alone takes.
        direct, direct_used = _counted(*tableau.diagonalize(x, z))
        long = ((direct[:, :, 0] >= CX) & direct_used).sum(axis=1, keepdims=True) > len(decoder)
        return [(direct, direct_used & ~long), _shared(decoder, long), (network, used & long)]
    if decoder is not None and isinstance(settings, PauliBases):
        sources, axes = settings.table[:, 0], settings.table[:, 1]
        swaps = _counted(*swap_networks(np.argsort(place[sources[:, encoding.line]], axis=1)))
        moved = np.asarray(swaps[1].any(axis=1, keepdims=True))
        qubits = np.arange(encoding.num_qubits)
        turns = [
            _shared(np.column_stack([np.full_like(qubits, code), qubits, qubits]), needed)
            for code, needed in ((SDG, axes == Y), (H, axes != Z))
        ]
        return [_shared(decoder, moved), swaps, _shared(decoder[::-1], moved), *turns]
    return [_counted(*tableau.diagonalize(x, z))]


def _counted(gates: Array, lengths: Array) -> Layer:
    slots = int(lengths.max(initial=0))
    return gates[:, :slots], np.arange(slots) < lengths[:, None]


def _shared(gates: Array, used: Array) -> Layer:
    shape = (len(used), len(gates))
    return np.broadcast_to(gates.astype(np.int16), (*shape, 3)), np.broadcast_to(used, shape)


@lru_cache(maxsize=8)
def jordan_wigner_decoder(encoding: Encoding) -> Array | None:
    """CX gates after which the modes lie on ``encoding.line`` as under Jordan-Wigner, up to signs.

    There are none for Jordan-Wigner itself. The answer is None where no such gates exist.
    """
    if encoding.is_reduced:
        return None
    order = np.column_stack([2 * encoding.line, 2 * encoding.line + 1]).ravel()
    x, z = encoding.x[order], encoding.z[order]
    occupations = z[::2] ^ z[1::2]
    gates = [
        (CX, control, target)
        for target in reversed(range(encoding.num_modes))
        for control in np.flatnonzero(occupations[target, :target])
    ]
    for _, control, target in gates:
        x[:, target] ^= x[:, control]
        z[:, control] ^= z[:, target]
    reference = Encoding.jordan_wigner(encoding.num_modes)
    if not (np.array_equal(x, reference.x) and np.array_equal(z, reference.z)):
        return None
    return np.array(gates, dtype=np.int16).reshape(-1, 3)
