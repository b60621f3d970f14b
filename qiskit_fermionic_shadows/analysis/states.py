"""Exact moments on a reference state. A state of None is the maximally mixed one."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
from scipy.linalg import hadamard

from .._base.arrays import Array, as_words, offsets_of, pack, parities, unpack
from ..algebra.encoding import Encoding
from ..circuits.compile import compile_settings
from ..circuits.gates import decode
from ..data.plan import Plan, Samples
from ..data.split import Split
from ..simulation.statevector import evolve, sample_statevector


def fragment_variances(split: Split, state: Array | None, encoding: Encoding) -> Array:
    """The one-shot variance of each setting's fragment of each observable, shaped as ``split.variances``."""
    return exact_moments(split, state, encoding)[1]


def exact_moments(split: Split, state: Array | None, encoding: Encoding) -> tuple[Array, Array]:
    """The means and the variances that the sample moments of the fragments tend to."""
    means, variances = np.zeros((2, *split.variances.shape))
    if state is None:
        np.add.at(variances, np.repeat(np.arange(len(variances)), np.diff(split.offsets)), split.weights**2)
        return means, variances
    setting = 0
    for settings in split.lineup:
        measurements = compile_settings(settings, encoding)
        for m in range(len(settings)):
            amplitudes = state.copy()
            evolve(
                amplitudes[None],
                encoding.num_qubits,
                measurements.gates,
                measurements.angles,
                measurements.offsets[m : m + 2],
            )
            entries = slice(*split.offsets[setting : setting + 2])
            members = unpack(split.masks[entries], encoding.num_modes)
            masks = np.bitwise_xor.reduce(members * measurements.masks[m, :, 0], axis=1)
            signs = 1.0 - 2 * (members @ measurements.flips[m] & 1)
            weights = signs[:, None] * split.weights[entries]
            means[setting], variances[setting] = _parity_moments(amplitudes, masks, weights)
            setting += 1
    return means, variances


def simulate(plan: Plan, state: Array | None, encoding: Encoding, rng: np.random.Generator) -> Samples:
    """What running the plan on the state would give."""
    measurements = compile_settings(plan.settings, encoding)
    if state is None:
        measured = rng.integers(256, size=(plan.total_shots, (encoding.num_qubits + 7) // 8), dtype=np.uint8)
    else:
        measured = sample_statevector(state, measurements, plan.shots, rng)
    offsets = offsets_of(plan.shots)
    return Samples(
        plan.settings, plan.shots, decode(as_words(measured), offsets, measurements.masks, measurements.flips)
    )


class ProductMoments:
    """The means of some Majorana products, and of the products of two of them that commute."""

    def __init__(self, products: Array, state: Array, encoding: Encoding):
        x, z, signs = encoding.to_paulis(products)
        self._state = state
        self._x, self._z = (pack(part[:, : encoding.num_qubits])[:, 0] for part in (x, z))
        # Γ = sign · i^(x·z) X^x Z^z.
        self._phases = signs * 1j ** (np.bitwise_count(self._x & self._z) & 3)
        self.means: Array = (self._phases * self._string_means(self._x, self._z)).real

    def commute(self, left: Array, right: Array) -> Array:
        """Whether the products at these positions commute."""
        overlap = self._x[left] & self._z[right] ^ self._z[left] & self._x[right]
        return np.asarray(np.bitwise_count(overlap) & 1 == 0)

    def pair_means(self, left: Array, right: Array) -> Array:
        """⟨Γ_left Γ_right⟩."""
        signs = 1.0 - 2 * (np.bitwise_count(self._z[left] & self._x[right]) & 1)
        strings = self._string_means(self._x[left] ^ self._x[right], self._z[left] ^ self._z[right])
        return np.asarray((signs * self._phases[left] * self._phases[right] * strings).real)

    def _string_means(self, x: Array, z: Array) -> Array:
        keys, inverse = np.unique(x << 32 | z, return_inverse=True)
        flips, starts = np.unique(keys >> 32, return_index=True)
        offsets, support = np.append(starts, len(keys)), np.flatnonzero(self._state)
        return np.asarray(_string_means(self._state, support, flips, offsets, keys & 0xFFFFFFFF)[inverse])


def _walsh_hadamard(values: Array) -> Array:
    """The transform of 2ⁿ values, a few bits at a time: each step moves the top ones to the bottom."""
    done = 1
    while done < len(values):
        size = min(16, len(values) // done)
        values, done = (values.reshape(size, -1).T @ _hadamard(size)).ravel(), done * size
    return values


_hadamard = cache(partial(hadamard, dtype=float))


def _parity_moments(amplitudes: Array, masks: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the variance of each column's weighted sum of parities, on an unnormalised state."""
    odds = amplitudes.real**2 + amplitudes.imag**2
    odds /= odds.sum()
    means, variances = np.zeros((2, weights.shape[1]))
    for o in np.flatnonzero(weights.any(axis=0)):
        readings = _walsh_hadamard(np.bincount(masks, weights[:, o], len(odds)))
        means[o] = odds @ readings
        variances[o] = odds @ (readings - means[o]) ** 2
    return means, variances


def _string_means(state: Array, support: Array, flips: Array, offsets: Array, zs: Array) -> Array:
    """⟨X^x Z^z⟩, where the strings ``offsets[g]`` to ``offsets[g + 1]`` have x = ``flips[g]``."""
    means, is_held = np.zeros(len(zs), dtype=complex), state != 0
    for flip, start, stop in zip(flips, offsets[:-1], offsets[1:], strict=True):
        places = support[is_held[support ^ flip]]
        overlaps = state[places ^ flip].conj() * state[places]
        if len(places) * (stop - start) > 4 * len(state):
            table = np.zeros(len(state), dtype=complex)
            table[places] = overlaps
            means[start:stop] = _walsh_hadamard(table)[zs[start:stop]]
        elif len(places):
            means[start:stop] = (1.0 - 2 * parities(zs[start:stop, None], places[:, None])) @ overlaps
    return means
