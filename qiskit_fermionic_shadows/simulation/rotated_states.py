"""The outcomes of orbital rotations on a state vector, for all settings at once.

Their circuits keep the number of ones in each chain of qubits that they couple. A molecule's state has one
such number for each spin, so only a small part of its amplitudes has to be followed: a twentieth for NH3.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from ..circuits.gates import CX, RXX, RZ, S, SettingCircuits, X

# The gates of one Givens rotation of the qubits a and a + 1, less a.
_GIVENS = np.array([(RZ, 0, 0), (RXX, 0, 1), (RZ, 0, 0), (RZ, 1, 1), (RXX, 0, 1)])
# An angle or an amplitude is taken to be exact to within this.
_ROUNDING = 1e-12
# Beyond this many amplitudes, the tables of their partners would take too much memory.
_MOST_AMPLITUDES = 2**20
# Up to this many probabilities are kept for a further round.
_MOST_KEPT = 2**23
# Settings are rotated side by side for as long as their amplitudes stay in the cache.
_CACHED_AMPLITUDES = 2**18


@dataclass(frozen=True, eq=False)
class Networks:
    """Circuits that begin with the same gates, the ``prefix``, and then have only Givens rotations.

    The prefix has CX, X and S gates, which take another mapper's qubits to those of Jordan-Wigner.
    Circuit m has the rotations ``offsets[m]`` to ``offsets[m + 1]``. Rotation r is a Z rotation of the qubit
    ``qubits[r]`` by ``phases[r]``, and then turns it toward the next qubit by ``angles[r]``.
    """

    prefix: Array
    offsets: Array
    qubits: Array
    phases: Array
    angles: Array

    @classmethod
    def of(cls, circuits: SettingCircuits) -> Networks | None:
        """None if the circuits are not of that form."""
        if circuits.is_clifford:
            return None
        gates, lengths = circuits.gates, np.diff(circuits.offsets)
        common = int(np.argmax(np.append(gates[: lengths[0], 0], RZ) == RZ))
        counts, spare = np.divmod(lengths - common, len(_GIVENS))
        if spare.any() or counts.min() < 0:
            return None
        first = circuits.offsets[:-1, None] + np.arange(common)
        givens = np.delete(gates, first.ravel(), axis=0).reshape(-1, *_GIVENS.shape)
        angles, qubits = np.delete(circuits.angles, first.ravel()).reshape(-1, len(_GIVENS)), givens[:, 0, 1]
        if (
            np.any(gates[first] != gates[:common])
            or not np.isin(gates[:common, 0], (CX, X, S)).all()
            or np.any(givens - qubits[:, None, None] * [0, 1, 1] != _GIVENS)
            or np.any(np.abs(angles[:, 2] + angles[:, 3] - np.pi) > _ROUNDING)
        ):
            return None
        return cls(gates[:common], np.append(0, np.cumsum(counts)), qubits, angles[:, 0], -angles[:, 3])

    def alike(self, most: int) -> Iterator[tuple[list[int], Array]]:
        """Up to ``most`` circuits at a time that rotate the same qubits, with a column of rotations each."""
        kinds: dict[bytes, list[int]] = {}
        for circuit, qubits in enumerate(np.split(self.qubits, self.offsets[1:-1])):
            kinds.setdefault(qubits.tobytes(), []).append(circuit)
        for circuits in kinds.values():
            steps = np.arange(self.offsets[circuits[0] + 1] - self.offsets[circuits[0]])
            for start in range(0, len(circuits), most):
                yield (run := circuits[start : start + most]), self.offsets[run] + steps[:, None]


class RotatedState:
    """A state under some networks, on just the ``outcomes`` that they can give."""

    def __init__(self, state: Array, networks: Networks):
        state = _permuted(state, networks.prefix)
        self._state, self._networks, self._width = state, networks, len(state).bit_length() - 1
        # A label for each basis state, made of the number of ones in each chain.
        labels, chain, count = np.zeros(1, dtype=np.int32), 0, 1
        for qubit in range(self._width):
            labels, chain = np.concatenate([labels, labels + count]), chain + 1
            if qubit not in networks.qubits:
                chain, count = 0, count * (chain + 1)
        odds = np.bincount(labels, state.real**2 + state.imag**2)
        self.outcomes = np.flatnonzero((odds > _ROUNDING**2 * odds.sum())[labels])

    @property
    def is_small(self) -> bool:
        return len(self.outcomes) <= _MOST_AMPLITUDES

    @cached_property
    def _partners(self) -> dict[int, tuple[Array, Array]]:
        """For each qubit, the places with a one there and a zero on the next, and those with the reverse."""
        return {
            qubit: (
                np.flatnonzero(self.outcomes >> qubit & 3 == 1),
                np.flatnonzero(self.outcomes >> qubit & 3 == 2),
            )
            for qubit in np.unique(self._networks.qubits).tolist()
        }

    def odds(self) -> Iterable[tuple[int, Array]]:
        """Each circuit, in any order, with the probabilities of the ``outcomes``."""
        is_kept = len(self.outcomes) * len(self._networks.offsets) <= _MOST_KEPT
        return self._kept_odds if is_kept else self._odds()

    @cached_property
    def _kept_odds(self) -> list[tuple[int, Array]]:
        return list(self._odds())

    def _odds(self) -> Iterator[tuple[int, Array]]:
        networks, start = self._networks, self._state[self.outcomes]
        for circuits, steps in networks.alike(max(1, _CACHED_AMPLITUDES // len(start))):
            amplitudes = np.repeat(start[:, None], len(circuits), axis=1)
            # Each qubit's phase waits here, since one that two qubits share commutes with their rotation.
            waiting = np.ones((self._width, len(circuits)), dtype=complex)
            angles = networks.angles[steps]
            for a, phase, cos, sin in zip(
                networks.qubits[steps[:, 0]].tolist(),
                np.exp(1j * networks.phases[steps]),
                np.cos(angles) + 0j,
                np.sin(angles),
                strict=True,
            ):
                relative, (here, there) = waiting[a] * phase / waiting[a + 1], self._partners[a]
                one, other = amplitudes.take(here, axis=0), amplitudes.take(there, axis=0)
                amplitudes[here] = cos * one + sin / relative * other
                amplitudes[there] = cos * other - sin * relative * one
                waiting[a] *= -phase
            yield from zip(circuits, (amplitudes.real**2 + amplitudes.imag**2).T, strict=True)


def _permuted(state: Array, gates: Array) -> Array:
    """The state after CX, X and S gates."""
    if not len(gates):
        return state
    [places] = np.nonzero(state)
    amplitudes, result = state[places], np.zeros(len(state), dtype=complex)
    for code, first, second in gates.tolist():
        if code == S:
            amplitudes = amplitudes * np.where(places >> first & 1, 1j, 1)
        else:
            places = places ^ (places >> first & 1 if code == CX else 1) << second
    result[places] = amplitudes
    return result
