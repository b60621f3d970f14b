"""An ansatz and its operator, cut down to a bounded number of basis states.

That takes polynomial time at any width. It is exact for a small system, and rough for a large one.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from ..classical.amplitudes import WIDEST_SPARSE, diagonal_elements, flipped_pairs
from .pauli_form import CommutingRotations, PauliForm

#: The most basis states, which keeps a gradient within 0.1 s.
MOST_STATES = 2**12
# The most basis states times layers, for the same reason.
_MOST_WORK = 2**21
# No more states than this are held at once, where that can be helped.
_MOST_POINTS = 256
# The states are chosen as if every parameter's layer moved at least this much of the weight.
_LEAST_MOVED = 0.01
# A circuit is not followed if it would leave this much of its weight outside the states.
_MOST_LOST = 0.03
# Nor is it if this part of what one parameter moves would go there.
_MOST_LEAKED = 0.1
# Rates and weights of this size are zero but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class _Turn:
    """A layer. Each of the ``rows`` gains ``phase`` · sin(angle) times the amplitude of its partner.

    Their angles are ``rates @ [1, *values[parameters]]``.
    """

    parameters: list[int]
    rows: Array
    partners: Array
    rates: Array
    phase: complex

    def angles(self, values: Array) -> Array:
        return np.asarray(self.rates[:, :1] + self.rates[:, 1:] @ values[self.parameters])

    def apply(self, angles: Array, states: Array) -> None:
        states[self.rows] = (
            np.cos(angles) * states[self.rows] + self.phase * np.sin(angles) * states[self.partners]
        )


@dataclass(frozen=True, eq=False)
class Subspace:
    """The ``operator`` on some basis states, of which the first is 0…0, and the ``turns`` among them.

    It ``is_complete`` if the circuit reaches no other state.
    """

    operator: csr_array
    turns: list[_Turn]
    is_complete: bool

    @classmethod
    def of(cls, form: PauliForm, values: Array, is_free: Array, most_states: int) -> Subspace | None:
        """The states that matter where the free parameters are near these values; None if too many do."""
        most = min(most_states, _MOST_WORK // max(len(form.layers), 1))
        if form.num_qubits > WIDEST_SPARSE or not most:
            return None
        states, is_complete = _chosen(form, values, is_free, most)
        if not is_complete and _leaks(form, values, is_free, states):
            return None
        turns = [_turn(layer, states) for layer in form.layers]
        return cls(_operator(form, states), [turn for turn in turns if len(turn.rows)], is_complete)

    def states(self, points: Array) -> Array:
        """A column of amplitudes for each row of parameter values."""
        states = np.zeros((self.operator.shape[0], len(points)), dtype=complex)
        states[0] = 1
        for turn in self.turns:
            turn.apply(turn.angles(points.T), states)
        return states

    def moments(self, points: Array) -> tuple[Array, Array]:
        """The operator's mean and its variance at each point."""
        if len(points) > _MOST_POINTS:
            means, variances = zip(*map(self.moments, np.array_split(points, 2)), strict=True)
            return np.concatenate(means), np.concatenate(variances)
        states = self.states(points)
        images = self.operator @ states
        means = np.sum(states.conj() * images, axis=0).real
        return means, np.sum(np.abs(images - means * states) ** 2, axis=0)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """Its mean at each point, and rows of its gradients, from one pass back through the circuit."""
        states = self.states(points)
        both, gradients = np.hstack([states, self.operator @ states]), np.zeros(points.T.shape)
        means, count = np.sum(states.conj() * both[:, len(points) :], axis=0).real, len(points)
        for turn in reversed(self.turns):
            overlaps = (turn.phase * both[turn.partners, :count] * both[turn.rows, count:].conj()).real
            gradients[turn.parameters] += 2 * turn.rates[:, 1:].T @ overlaps
            angles = -turn.angles(points.T)
            turn.apply(np.hstack([angles, angles]), both)
        return means, gradients.T


def _rates(layer: CommutingRotations, states: Array) -> Array:
    """For each state, the constant and the rates of the angle by which the layer turns it."""
    masks = np.array([pauli.z for pauli in layer.paulis])
    signs = np.array([1 - (pauli.power & 2) for pauli in layer.paulis])
    rates = diagonal_elements(masks, signs[:, None] * np.array(layer.rates), states)
    return np.asarray(np.where(np.abs(rates) > _ROUNDING, rates, 0))


def _chosen(form: PauliForm, values: Array, is_free: Array, most: int) -> tuple[Array, bool]:
    """The sorted states that ever have the most weight, and whether no other has any.

    Weights move through the layers without interference.
    """
    states: Array = np.zeros(1, dtype=np.int64)
    weights: Array = np.ones(1)
    peaks, is_complete = weights, True
    for layer in form.layers:
        if not layer.flips:
            continue
        rates = _rates(layer, states)
        odds = np.sin(rates @ [1, *values[list(layer.parameters)]]) ** 2
        may_move = rates[:, 1:][:, is_free[list(layer.parameters)]].any(axis=1)
        odds = np.where(may_move, np.clip(odds, _LEAST_MOVED, 1 - _LEAST_MOVED), odds)
        moved, [sources] = weights * odds, np.nonzero(odds > _ROUNDING)
        known = len(states)
        states, places = np.unique(np.append(states, states[sources] ^ layer.flips), return_inverse=True)
        weights = np.bincount(places, np.append(weights - moved, moved[sources]))
        peaks = np.maximum(np.bincount(places[:known], peaks, len(states)), weights)
        if len(states) > most:
            kept = np.sort(np.argsort(-peaks, kind="stable")[:most])
            states, weights, peaks, is_complete = states[kept], weights[kept], peaks[kept], False
    return states, is_complete


def _leaks(form: PauliForm, values: Array, is_free: Array, states: Array) -> bool:
    """Whether too much of the state, or of its change with a free parameter, lies outside these states."""
    amplitudes, lost = np.eye(len(states), 1, dtype=complex), 0.0
    for layer in form.layers:
        rates, weights = _rates(layer, states), np.abs(amplitudes[:, 0]) ** 2
        outside = np.ones(len(states), dtype=bool)
        outside[flipped_pairs(states, layer.flips)[0]] = False
        lost += weights @ (outside * np.sin(rates @ [1, *values[list(layer.parameters)]]) ** 2)
        speeds = np.abs(rates[:, 1:][:, is_free[list(layer.parameters)]]).sum(axis=1)
        if lost > _MOST_LOST or weights @ (outside * speeds) > _MOST_LEAKED * speeds.max():
            return True
        turn = _turn(layer, states)
        turn.apply(turn.angles(values[:, None]), amplitudes)
    return False


def _turn(layer: CommutingRotations, states: Array) -> _Turn:
    rows, partners = flipped_pairs(states, layer.flips)
    rates = _rates(layer, states[partners])
    moves = rates.any(axis=1)
    phase = -1j * 1j ** (layer.paulis[0].power & 1)
    return _Turn(list(layer.parameters), rows[moves], partners[moves], rates[moves], phase)


def _operator(form: PauliForm, states: Array) -> csr_array:
    by_flips = defaultdict[int, list[int]](list)
    for place, term in enumerate(form.terms):
        by_flips[term.x].append(place)
    masks = np.array([term.z for term in form.terms], dtype=np.int64)
    sizes = form.coefficients * np.array([1j**term.power for term in form.terms])
    parts: list[tuple[Array, Array, Array]] = [(np.zeros(1, dtype=complex), states[:1], states[:1])]
    for flips, places in by_flips.items():
        rows, partners = flipped_pairs(states, flips)
        parts.append((diagonal_elements(masks[places], sizes[places], states[partners]), rows, partners))
    entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((entries, (rows, columns)), shape=(len(states),) * 2)
