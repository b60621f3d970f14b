"""The determinant that a compiled circuit prepares once each interaction is replaced by its mean field.

An LUCJ or a Trotter circuit is made of two-qubit gates that keep the number of particles: hops between
neighbouring modes, interactions exp(iφ n n), and the swaps of routing. Compiling hides that, by merging their
one-qubit gates. But the modes end in the computational basis, and each gate carries the number operator of
its two qubits back to a sum of two one-qubit operators. So a pass from the end finds the basis in which every
wire holds an occupation, and the mode that it holds. A pass from the start then changes the angles of each
block until it has no interaction left.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from .._base.arrays import Array
from ..circuits.variants.blocks import Block, UnsuitableError, blocks_of
from ..circuits.variants.steps import Step, angles_of, with_free_turns
from .known_states import GaussianState

# Qiskit's synthesis is exact to about 3e-5 in a matrix element. A block that is further than this from a
# Gaussian gate is not one; that keeps the reference's energy right to about 1e-4 of the Hamiltonian's size.
_TOLERANCE = 1e-4
# Errors in the bases add up along a wire, so this much may show before a circuit counts as unsuitable.
_BASIS_TOLERANCE = 2e-3
# An interaction is taken away in steps of at most this angle, from each of which the fit is sure to converge.
_LARGEST_STEP = 0.6
# A fit that is stuck, as where a compiler has left an angle at a pole, starts again this often, further away.
_ATTEMPTS = 6

_FIRST, _SECOND = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])
_SWAPPED = [0, 2, 1, 3]


@dataclass(frozen=True, eq=False)
class _Pair:
    """A two-qubit block on the ``modes`` that enter it, and the bases of occupations before and after it."""

    block: Block
    modes: list[int]
    before: Array
    after: Array

    def gate(self, angles: Array) -> Array:
        """What the block does to its modes."""
        return np.asarray(self.after.conj().T @ self.block.matrix(angles) @ self.before)


def mean_field(steps: Sequence[Step], wires: Sequence[int]) -> tuple[Array, GaussianState]:
    """Angles for `retuned`, and the state that they leave on the wires, in that order."""
    turned = with_free_turns(steps)
    angles, blocks = angles_of(turned), blocks_of(turned, join_pairs=True)
    # A swap of qubits is a hop with an interaction of π, so between neighbours a strong one may be either.
    with suppress(UnsuitableError):
        return _determinant(blocks, angles.copy(), wires, strongest=np.pi / 2)
    return _determinant(blocks, angles, wires, strongest=np.inf)


def _determinant(
    blocks: list[Block], angles: Array, wires: Sequence[int], strongest: float
) -> tuple[Array, GaussianState]:
    """The result of `mean_field`, if a hop with more than the ``strongest`` interaction counts as a swap."""
    bases = {wire: np.eye(2, dtype=complex) for wire in wires}
    modes = {wire: mode for mode, wire in enumerate(wires)}
    starts, later = _first_states(blocks, angles, wires)
    pairs = [_traced_back(block, angles, bases, modes, strongest) for block in reversed(later)]
    density = np.zeros((len(wires), len(wires)), dtype=complex)
    for qubits, state in starts.items():
        basis = reduce(np.kron, [bases[qubit] for qubit in reversed(qubits)])
        places = [modes[qubit] for qubit in qubits]
        density[np.ix_(places, places)] = _density_of(basis.conj().T @ state, places)
    for pair in reversed(pairs):
        orbitals = _made_gaussian(pair, angles, density[np.ix_(pair.modes, pair.modes)])
        density[pair.modes] = orbitals @ density[pair.modes]
        density[:, pair.modes] = density[:, pair.modes] @ orbitals.conj().T
    return angles, GaussianState.of_density(density)


def _first_states(
    blocks: list[Block], angles: Array, wires: Sequence[int]
) -> tuple[dict[tuple[int, ...], Array], list[Block]]:
    """The states that single wires and pairs of wires start in, and the two-qubit blocks that follow.

    A block that is the first on both its wires only has to make the right state, whatever gate it is.
    """
    starts: dict[tuple[int, ...], Array] = {(wire,): np.array([1.0, 0.0]) for wire in wires}
    used, later = set[int](), []
    for block in blocks:
        if used.isdisjoint(block.qubits):
            before = reduce(np.kron, [starts.pop((qubit,)) for qubit in reversed(block.qubits)])
            starts[block.qubits] = block.matrix(angles) @ before
        else:
            later.append(block)
        used.update(block.qubits if len(block.qubits) == 2 else ())
    return starts, later


def _density_of(state: Array, modes: list[int]) -> Array:
    """The 1-RDM of a state of one or two modes, which must have a fixed number of particles."""
    largest = int(abs(state).argmax())
    if np.delete(abs(state), largest).max() < _TOLERANCE:
        return np.diag([largest >> j & 1 for j in range(len(modes))])
    if abs(modes[0] - modes[-1]) != 1 or abs(state[[0, 3]]).max() > _TOLERANCE:
        raise UnsuitableError
    orbital = state[1:3] / np.linalg.norm(state[1:3])
    return np.outer(orbital, orbital.conj())


def _interaction(gate: Array) -> float:
    return float(np.angle(gate[0, 0] * gate[3, 3] * np.linalg.det(gate[1:3, 1:3]).conj()))


def _traced_back(
    block: Block, angles: Array, bases: dict[int, Array], modes: dict[int, int], strongest: float
) -> _Pair:
    """Take the wires' bases and modes from the end of a block to its start."""
    (a, b), matrix = block.qubits, block.matrix(angles)
    after = np.kron(bases[b], bases[a])
    carried = matrix.conj().T @ after
    number = ((carried * (_FIRST + _SECOND)) @ carried.conj().T).reshape(2, 2, 2, 2)
    bases[a] = np.linalg.eigh(np.einsum("ijik->jk", number))[1]
    bases[b] = np.linalg.eigh(np.einsum("jiki->jk", number))[1]
    before = np.kron(bases[b], bases[a])
    gate = carried.conj().T @ before
    if abs(gate[(_FIRST + _SECOND)[:, None] != _FIRST + _SECOND]).max() > _BASIS_TOLERANCE:
        raise UnsuitableError
    # Only neighbours in the Jordan-Wigner order can hop.
    if abs(gate[1, 2]) < _TOLERANCE:
        is_swap = False
    elif abs(modes[a] - modes[b]) == 1:
        is_swap = abs(_interaction(gate)) > strongest
    elif not (is_swap := abs(gate[1, 1]) < _TOLERANCE):
        raise UnsuitableError
    if is_swap:
        modes[a], modes[b], after = modes[b], modes[a], after[:, _SWAPPED]
    return _Pair(block, [modes[a], modes[b]], before, after)


def _made_gaussian(pair: _Pair, angles: Array, density: Array) -> Array:
    """Retune a block, given the 1-RDM with which its modes enter, and say how it turns their orbitals."""
    gate = pair.gate(angles)
    if abs(strength := _interaction(gate)) > 1e-9:
        # The interaction commutes with a hop. It is taken to come last, where the block has free turns.
        occupations = np.diag(gate[1:3, 1:3] @ density @ gate[1:3, 1:3].conj().T).real
        change = strength * (_FIRST * occupations[1] + _SECOND * occupations[0] - _FIRST * _SECOND)
        original, count = angles[pair.block.places], int(np.ceil(abs(strength) / _LARGEST_STEP))
        # Where the pulses cannot give the mean field's phases, any phases will do.
        numbers = [(pair.after * bits) @ pair.after.conj().T for bits in (_FIRST, _SECOND)]
        for free, attempt in product(((), numbers), range(_ATTEMPTS)):
            scatter = np.random.default_rng(attempt).normal(scale=0.15 * attempt, size=len(original))
            angles[pair.block.places] = original + scatter
            for part in np.arange(1, count + 1) / count:
                wanted = pair.after @ (np.exp(1j * part * change)[:, None] * gate) @ pair.before.conj().T
                distance = pair.block.fit(angles, wanted, free)
            if distance < _TOLERANCE / 10:
                break
        gate = pair.gate(angles)
    block = gate[1:3, 1:3] / gate[0, 0]
    left, _, right = np.linalg.svd(block if abs(np.diff(pair.modes)) == 1 else np.diag(np.diag(block)))
    orbitals: Array = left @ right
    exact = np.diag([1, 0, 0, np.linalg.det(orbitals)])
    exact[1:3, 1:3] = orbitals
    if abs(gate / gate[0, 0] - exact).max() > _TOLERANCE:
        raise UnsuitableError
    return orbitals
