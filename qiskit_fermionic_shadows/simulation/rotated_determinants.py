"""The outcomes of orbital rotations on one determinant, in a time that is polynomial in the modes.

A rotated determinant is a determinant again. A mode of it is occupied with the chance on the diagonal of its
1-RDM, and reading that mode leaves a determinant of the others, whose 1-RDM is a Schur complement.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from .._base.arrays import Array, offsets_of
from ..circuits.gates import CX, X
from .rotated_states import Networks

# Shots are drawn side by side for as long as their 1-RDMs stay in the cache.
_SHOTS_TOGETHER = 512


def sample_determinant(bits: Array, networks: Networks, shots: Array, rng: np.random.Generator) -> Array:
    """Rows of packed bytes, for the state in which qubit j is ``bits[j]``."""
    bits, offsets = bits.copy(), offsets_of(shots)
    for code, first, second in networks.prefix.tolist():
        bits[second] ^= bits[first] if code == CX else code == X
    # Chains of qubits that no rotation joins are independent.
    ends = np.setdiff1d(np.arange(len(bits)), networks.qubits) + 1
    chains = [slice(start, stop) for start, stop in pairwise([0, *ends])]
    outcomes = np.zeros((offsets[-1], len(bits)), dtype=bool)
    for circuit in np.flatnonzero(shots).tolist():
        orbitals = _rotated(np.eye(len(bits), dtype=complex)[:, bits == 1], networks, circuit)
        for start in range(offsets[circuit], offsets[circuit + 1], _SHOTS_TOGETHER):
            rows = slice(start, min(start + _SHOTS_TOGETHER, offsets[circuit + 1]))
            for chain in chains:
                uniforms = rng.random(outcomes[rows, chain].T.shape)
                outcomes[rows, chain] = _drawn(orbitals[chain] @ orbitals[chain].conj().T, uniforms).T
    return np.packbits(outcomes, axis=1, bitorder="little")


def _rotated(orbitals: Array, networks: Networks, circuit: int) -> Array:
    """The occupied ``orbitals``, in columns, after one circuit's rotations."""
    rows = slice(networks.offsets[circuit], networks.offsets[circuit + 1])
    steps = zip(networks.qubits[rows], np.exp(1j * networks.phases[rows]), networks.angles[rows], strict=True)
    for a, phase, angle in steps:
        cos, sin = np.cos(angle), np.sin(angle)
        orbitals[a : a + 2] = np.array([[-cos * phase, -sin], [-sin * phase, cos]]) @ orbitals[a : a + 2]
    return orbitals


def _drawn(rdm: Array, uniforms: Array) -> Array:
    """Occupations, mode by mode, with a column for each shot."""
    occupied, rdms = np.empty(uniforms.shape, dtype=bool), np.repeat(rdm[..., None], uniforms.shape[1], 2)
    for p, uniform in enumerate(uniforms):
        occupied[p] = uniform < (chance := rdms[p, p].real)
        pulls = rdms[p + 1 :, p].conj() / (chance - ~occupied[p])
        # The matrices are Hermitian, so only their lower halves are kept up.
        for q in range(p + 1, len(rdm)):
            rdms[q, p + 1 : q + 1] -= rdms[q, p] * pulls[: q - p]
    return occupied
