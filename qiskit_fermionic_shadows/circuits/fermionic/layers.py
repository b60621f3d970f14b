"""A circuit as orbital rotations and layers of interactions in turn, as LUCJ and Trotter steps are."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from qiskit.circuit.library import PhaseGate, XGate, XXPlusYYGate

from ..._base.arrays import Array
from ..givens import clements_steps
from ..variants.steps import Step
from .hops import HOP, INTERACTION, PHASE, ZERO


@dataclass(frozen=True, eq=False)
class Layers:
    """The ``filled`` modes, then ``rotations[0]``, ``interactions[0]``, … and ``rotations[-1]``.

    A rotation is made of phases and of hops between neighbours, and a layer of interactions of ``cp`` gates
    and phases. No hop leaves its chain: the ``chains`` are the modes of each spin, or else all modes.
    """

    chains: tuple[range, ...]
    filled: frozenset[int]
    rotations: list[list[Step]]
    interactions: list[list[Step]]

    @classmethod
    def of(cls, steps: Iterable[Step], width: int) -> Layers | None:
        """The layers of some gates from `as_hops`, or None if there is another gate among them."""
        # Rotations have the even levels, and interactions the odd ones.
        levels, layers = [-1] * width, list[list[Step]]([[]])
        filled, half, is_split = set[int](), width // 2, width % 2 == 0
        for gate, qubits in steps:
            level = max(levels[qubit] for qubit in qubits)
            if gate.name == "x" and level < 0:
                filled ^= {qubits[0]}
                continue
            level = max(level, 0)
            if gate.name == INTERACTION:
                level |= 1
            elif gate.name == HOP and abs(qubits[0] - qubits[1]) == 1:
                level += level % 2
                is_split &= max(qubits) != half
            elif gate.name != PHASE:
                return None
            if level >= len(layers):
                layers += [[], []]
            layers[level].append((gate, qubits))
            for qubit in qubits:
                levels[qubit] = level
        chains = (range(half), range(half, width)) if is_split else (range(width),)
        return cls(chains, frozenset(filled), layers[::2], layers[1::2])

    @property
    def has_dense_rotations(self) -> bool:
        """Whether its rotations have, on average, a quarter or more of the hops of a general one."""
        general = sum(math.comb(len(chain), 2) for chain in self.chains)
        return 4 * sum(map(count_hops, self.rotations)) >= general * len(self.rotations)


def count_hops(steps: Iterable[Step]) -> int:
    """How many of these gates are hops."""
    return sum(gate.name == HOP for gate, _ in steps)


def orbitals_of(steps: Sequence[Step], width: int) -> Array | None:
    """The matrix of a rotation, whose column p is what becomes of mode p. None if it has parameters."""
    orbitals = np.eye(width, dtype=complex)
    for gate, qubits in steps:
        if gate.is_parameterized():
            return None
        rows = list(qubits)
        if gate.name == PHASE:
            orbitals[rows] *= cmath.exp(1j * float(gate.params[0]))
        else:
            orbitals[rows] = _hop_matrix(*map(float, gate.params)) @ orbitals[rows]
    return orbitals


def rotation_steps(orbitals: Array, first: int) -> list[Step]:
    """At most m(m − 1)/2 hops, and phases, that make this m×m rotation on the qubits from ``first``."""
    steps: list[Step] = []
    rest = orbitals.conj().T.copy()
    for a, angle, phases in clements_steps(rest):
        steps += [(PhaseGate(phases[q]), (first + q,)) for q in np.flatnonzero(phases).tolist()]
        steps.append((XXPlusYYGate(2 * angle, -math.pi / 2), (first + a, first + a + 1)))
        rest *= np.exp(1j * phases)[:, None]
        rest[a : a + 2] = _hop_matrix(2 * angle, -math.pi / 2) @ rest[a : a + 2]
    return steps + [(PhaseGate(-cmath.phase(entry)), (first + q,)) for q, entry in enumerate(np.diag(rest))]


def determinant_steps(occupied: Array, first: int) -> list[Step]:
    """X gates and at most N(m − N) hops that fill these N columns' orbitals, on the qubits from ``first``."""
    size, count = occupied.shape
    hops: list[Step] = []
    if count:
        # Mixing the filled orbitals changes only a phase, and clears a corner of the matrix.
        rest = occupied @ scipy.linalg.rq(occupied[size - count :])[1].conj().T
    for column in range(count):
        for row in range(size - count + column, column, -1):
            kept, cleared = rest[row - 1 : row + 1, column]
            if abs(cleared) > ZERO:
                angle = 2 * math.atan2(abs(cleared), abs(kept))
                phase = cmath.phase(cleared) - cmath.phase(kept) + math.pi / 2
                rest[row - 1 : row + 1] = _hop_matrix(-angle, phase) @ rest[row - 1 : row + 1]
                hops.append((XXPlusYYGate(angle, phase), (first + row - 1, first + row)))
    return [*((XGate(), (first + q,)) for q in range(count)), *reversed(hops)]


def _hop_matrix(angle: float, phase: float) -> Array:
    """What ``XXPlusYYGate`` does to one particle on its first or its second qubit."""
    cos, sin = math.cos(angle / 2), -1j * math.sin(angle / 2)
    return np.array([[cos, sin * cmath.exp(-1j * phase)], [sin * cmath.exp(1j * phase), cos]])
