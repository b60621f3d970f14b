"""Proofs that a circuit's state has particle numbers or real amplitudes.

A proof bounds the distance from a state that has the symmetry. The mean of an operator O then differs from
that state's by at most 2 ‖O‖ times the distance, so the caller can tell whether it matters.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from math import inf

import numpy as np

from .._base.arrays import Array
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..circuits.ansatz import Ansatz
from .amplitudes import WIDEST_DENSE, SparseState
from .gate_list import GateList, OutOfReachError
from .pauli_propagation import PropagationLimits, moments
from .pauli_rotations import PauliRotations, extend_basis, masks

#: No symmetry is assumed of a state that is further from it than this, whatever the precision.
MOST_DISTANCE = 1e-6
# Inside a compiled excitation, a number operator can spread over this many Pauli strings.
_LEAST_TERMS = 4000
# Inside a block of two qubits an occupation spreads over up to 15, and all modes may be inside one at once.
_TERMS_PER_MODE = 30
# Any number operator may take this many updates of a term, which is a fifth of a second.
_LEAST_EFFORT = 200_000
# A long circuit may take this many more for each layer of rotations: several times what UCCSD does.
_EFFORT_PER_LAYER = 300
# Dropping coefficients this much smaller than the largest keeps the error far below the most distance.
_NEGLIGIBLE = 1e-10
# Where the rotations prove nothing, this many amplitudes are followed: all those of 12 qubits.
_MOST_AMPLITUDES = 2**12
# That may take this many updates of an amplitude, which is half a second.
_AMPLITUDE_EFFORT = 1e7
# The most states of the qubits that are not measured, which bounds the rank of a density matrix.
_MOST_RANK = 64


@dataclass(frozen=True, eq=False)
class Proof:
    """The distances from states with ``numbers``, a total or (alpha, beta), and from a ``real`` state."""

    numbers: dict[tuple[int, ...], float] = field(default_factory=dict)
    real: float = inf

    def system(self, encoding: Encoding, tolerance: float = MOST_DISTANCE) -> System:
        """With all symmetries that hold to within this distance."""
        held = [numbers for numbers, distance in self.numbers.items() if distance <= tolerance]
        return System(encoding, max(held, key=len, default=None), self.real <= tolerance)

    def __or__(self, other: Proof) -> Proof:
        """What either proves, of one state."""
        both = self.numbers.keys() | other.numbers.keys()
        numbers = {key: min(self.numbers.get(key, inf), other.numbers.get(key, inf)) for key in both}
        return Proof(numbers, min(self.real, other.real))

    def __and__(self, other: Proof) -> Proof:
        """What holds for both of two states."""
        shared = self.numbers.keys() & other.numbers.keys()
        numbers = {key: max(self.numbers[key], other.numbers[key]) for key in shared}
        return Proof(numbers, max(self.real, other.real))


def prove(circuit: GateList, encoding: Encoding, *, tries_numbers: bool = True) -> Proof:
    """What holds for the circuit's state. If it has parameters, that is at all their values."""
    proof = Proof()
    if circuit.parameters or circuit.width > WIDEST_DENSE:
        with suppress(OutOfReachError):
            rotations = PauliRotations(circuit)
            real = rotations.error if stays_real(rotations, encoding) else inf
            proof = Proof(_conserved_numbers(rotations, encoding) if tries_numbers else {}, real)
    found = proof.system(encoding)
    if not circuit.parameters and not (found.num_particles and found.real_state):
        with suppress(OutOfReachError):
            state = SparseState.of(circuit, most_amplitudes=_MOST_AMPLITUDES, most_effort=_AMPLITUDE_EFFORT)
            proof |= _from_amplitudes(state, encoding)
    return proof


def conserved_numbers(ansatz: Ansatz, encoding: Encoding, spins: bool) -> tuple[int, ...] | None:
    """A bound ansatz's ``(alpha, beta)`` if ``spins`` and both are proved, or else ``(total,)``, or None."""
    with suppress(OutOfReachError):
        numbers = prove(GateList.of(ansatz.circuit, ansatz.qubits), encoding).system(encoding).num_particles
        return numbers if spins or numbers is None else (sum(numbers),)
    return None


def number_operator(encoding: Encoding, members: Array) -> list[tuple[int, int, float]]:
    """The number of particles in these modes, as the terms that `moments` takes."""
    strings = _occupations(encoding)
    terms = [(x, z, -sign / 2) for (x, z, sign), is_member in zip(strings, members, strict=True) if is_member]
    return [(0, 0, len(terms) / 2), *terms]


def _conserved_numbers(circuit: PauliRotations, encoding: Encoding) -> dict[tuple[int, ...], float]:
    """Another whole number is at least 1 away, so the spread of a number operator bounds the distance."""
    n, effort = encoding.num_modes, _LEAST_EFFORT + _EFFORT_PER_LAYER * len(circuit.layers)
    limits = PropagationLimits(_LEAST_TERMS + _TERMS_PER_MODE * n, effort, _NEGLIGIBLE)
    found: dict[tuple[int, ...], float] = {}

    def count(modes: int) -> tuple[int, float]:
        result = moments(circuit, number_operator(encoding, np.arange(n) < modes), limits)
        return round(result.mean), abs(result.mean - round(result.mean)) + result.spread + result.error

    with suppress(OutOfReachError):
        total, distance = count(n)
        found[total,] = distance
        if n % 2 == 0 and distance <= MOST_DISTANCE:
            alpha, further = count(n // 2)
            found[alpha, total - alpha] = distance + further
    return found


def stays_real(circuit: PauliRotations, encoding: Encoding) -> bool:
    """Whether one antiunitary Z^q K commutes with every rotation, and conjugates the modes' amplitudes.

    K conjugates the qubits' amplitudes, so Z^q K leaves 0…0 as it is. It changes the sign of a string
    i^power X^x Z^z if power + q·x is odd. So each demand is one linear equation for the bits of q.
    """
    flips, signs = conjugation(encoding)
    equations = []
    for qubit in range(encoding.num_qubits):
        for x, z, is_odd in ((1 << qubit, 0, signs >> qubit), (0, 1 << qubit, flips >> qubit)):
            image = circuit.before(x, z)
            equations.append(image.x << 1 | (image.power + is_odd) & 1)
    moved: list[int] = []
    for layer in circuit.layers:
        x, power = layer.strings[0].x, layer.strings[0].power
        if x:
            equations.append(x << 1 | (power + 1) & 1)
            extend_basis(moved, x)
        # A diagonal rotation is only a global phase if it commutes with all flips before it.
        elif any((string.z & mask).bit_count() & 1 for string in layer.strings for mask in moved):
            return False
    basis: list[int] = []
    for equation in set(equations):
        extend_basis(basis, equation)
    # The lowest bit is the right-hand side, so this one would say 0 = 1.
    return 1 not in basis


def _from_amplitudes(state: SparseState, encoding: Encoding) -> Proof:
    numbers, real = dict[tuple[int, ...], float](), inf
    with suppress(OutOfReachError):
        weights, halves = np.abs(state.amplitudes) ** 2, numbers_in_halves(state.indices, encoding)
        for counts in [halves.sum(axis=1, keepdims=True), halves][: 2 - encoding.num_modes % 2]:
            likeliest = counts[weights.argmax()]
            outside = weights[(counts != likeliest).any(axis=1)].sum()
            numbers[tuple(likeliest.tolist())] = float(np.sqrt(outside)) + state.error
    with suppress(OutOfReachError):
        real = distance_from_real(state, encoding) + state.error
    return Proof(numbers, real)


def numbers_in_halves(indices: Array, encoding: Encoding) -> Array:
    """For each basis state, the particles in the first and in the second half of the modes."""
    x, z, signs = np.array(_occupations(encoding)).T
    if x.any():
        raise OutOfReachError
    occupied = (np.bitwise_count(indices[:, None] & z) & 1) ^ (signs < 0)
    return np.add.reduceat(occupied.astype(np.int64), [0, len(z) // 2], axis=1) * [len(z) > 1, 1]


def distance_from_real(state: SparseState, encoding: Encoding) -> float:
    """Half the trace distance between the measured qubits' state and its complex conjugate."""
    flips, signs = conjugation(encoding)
    measured = state.indices & (1 << encoding.num_qubits) - 1
    others, columns = np.unique(state.indices >> encoding.num_qubits, return_inverse=True)
    if (rank := len(others)) > _MOST_RANK:
        raise OutOfReachError
    held, rows = np.unique(np.concatenate([measured, measured ^ flips]), return_inverse=True)
    # The density matrix is A A†, and its conjugate B B†. Both are compared within the span of A and B.
    factors = np.zeros((len(held), 2 * rank), dtype=complex)
    conjugates = state.amplitudes.conj() * (1.0 - 2 * (np.bitwise_count(measured & signs) & 1))
    factors[rows, np.concatenate([columns, rank + columns])] = np.concatenate([state.amplitudes, conjugates])
    small = np.asarray(np.linalg.qr(factors, mode="r"))
    difference = (small * np.repeat([1, -1], rank)) @ small.conj().T
    return float(np.abs(np.linalg.eigvalsh(difference)).sum() / 4)


@lru_cache(maxsize=16)
def _occupations(encoding: Encoding) -> list[tuple[int, int, int]]:
    """Each mode's 1 − 2n as ``(x, z, sign)`` on the circuit's qubits."""
    x, z, signs = encoding.to_paulis(majorana.occupation_products(encoding.num_modes))
    if x[:, (width := encoding.num_qubits) :].any():
        # The mapper fixed a symmetry that an occupation does not share, so no number can be read off.
        raise OutOfReachError
    return list(zip(masks(x[:, :width]), masks(z[:, :width]), signs.tolist(), strict=True))


@lru_cache(maxsize=16)
def conjugation(encoding: Encoding) -> tuple[int, int]:
    """The bits of the string Q for which Q K conjugates the amplitudes of the determinants.

    That keeps γ[2p] and changes the sign of γ[2p+1], whereas K changes that of strings with an odd number of
    Y. So Q anticommutes with just the Majoranas on which the two differ.
    """
    differ = ((encoding.x & encoding.z).sum(axis=1) + np.arange(len(encoding.x))) % 2 == 1
    factors = differ ^ (differ.sum() % 2 == 1)
    x, z = (bits[factors].sum(axis=0, keepdims=True) % 2 == 1 for bits in (encoding.x, encoding.z))
    if x[:, (width := encoding.num_qubits) :].any():
        raise OutOfReachError
    return masks(x[:, :width])[0], masks(z[:, :width])[0]
