"""The matrices of the equation of motion, and their solutions.

With the excitations T_μ, the basis operators are C = (T, −T†). An excited state is O†|0⟩ with
O† = Σ z_k (C_k − ⟨C_k⟩), where h z = ω s z and z† s z = 1 for h_kl = ⟨[C_k†, H, C_l]⟩ and
s_kl = ⟨[C_k†, C_l]⟩. These are the matrices of qiskit-nature's ``QEOM``, which keeps only their real parts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eig
from scipy.sparse import csr_array

from ...._base.arrays import Array
from ....algebra.product_space import ProductSpace, adjoints, multiplied, stacked
from ....algebra.terms import Terms
from .measured_means import spectrum

# As ω² passes through zero, so does the norm z† s z. No vector is scaled as if its norm were below this part
# of z† |s| z, which keeps the slopes finite that a plan is made from. Errors do not rest on those slopes.
_LEAST_NORM = 0.1
# Below this part, the slopes are more than twice those of an ordinary state.
_STEEP_NORM = 0.5
# Complex solutions have the norm zero, to within rounding. This preference takes one of each conjugate pair.
_PREFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class CommutatorMatrix:
    """A Hermitian matrix over the basis operators, as a linear function of the means.

    It is the Hermitian part of [[A, B], [± B*, ± A*]], with this ``sign``, and ``rows`` gives [A, B].
    """

    rows: csr_array
    size: int
    sign: int

    def at(self, means: Array) -> Array:
        """The matrix, or one for each row of ``means``."""
        top = (self.rows @ means.T).T.reshape(*means.shape[:-1], self.size, 2 * self.size)
        whole = np.concatenate([top, self.sign * np.roll(top, self.size, axis=-1).conj()], axis=-2)
        return np.asarray((whole + whole.swapaxes(-1, -2).conj()) / 2)

    def slopes(self, vectors: Array) -> Array:
        """The row of z† (this matrix) z, for each column z."""
        weights = np.einsum("kn,ln->nkl", vectors.conj(), vectors)
        top = weights[:, : self.size] + self.sign * np.roll(weights[:, self.size :], self.size, axis=2).conj()
        return np.asarray(top.reshape(len(top), self.rows.shape[0]) @ self.rows).real


@dataclass(frozen=True, eq=False)
class ResolvedBasis:
    """The part of the basis that the data determine.

    Attributes:
        basis: Its vectors, in columns.
        num_states: The excited states in it.
        resolution: The largest eigenvalue of the metric that noise may be hiding, or 0 if there is none.
    """

    basis: Array
    num_states: int
    resolution: float


@dataclass(frozen=True, eq=False)
class Roots:
    """Excitation energies by rising real part, and their vectors z in columns.

    An energy ``is_steep`` near the point where it turns complex. Its slopes then hold only for tiny changes.
    """

    energies: Array
    vectors: Array
    is_steep: Array


class EquationOfMotion:
    """That of one Hamiltonian and some excitations, as a function of the means of a space's products."""

    def __init__(self, space: ProductSpace, hamiltonian: Terms, excitations: Terms):
        self.space, self.size, lowering = space, excitations.num_observables, adjoints(excitations)
        negated = Terms(lowering.products, -lowering.coefficients, -lowering.constants)
        self.operators = stacked([excitations, negated])
        inner = multiplied(lowering, hamiltonian, commutator=True)
        self.h = CommutatorMatrix(space.rows_of_pairs(inner, self.operators, commutator=True), self.size, 1)
        self.s = CommutatorMatrix(
            space.rows_of_pairs(lowering, self.operators, commutator=True), self.size, -1
        )
        self.energy = space.rows(hamiltonian).toarray()[0].real

    def subspace(self, means: Array, probes: Array) -> ResolvedBasis:
        """Without the directions in which both matrices are noise, as their ratio would be a false state.

        A direction in which only the metric is noise has no state of its own at a finite energy. It stays, as
        it still couples to the others.
        """
        values, vectors, floors = spectrum(self.s.at(means), self.s.at(probes))
        # The eigenvalues come in pairs of opposite signs, which are kept or dropped together.
        floors = np.maximum(floors, floors[::-1])
        is_weak = np.minimum(abs(values), abs(values[::-1])) <= floors
        weak = vectors[:, is_weak]
        within = (weak.conj().T @ self.h.at(shifts) @ weak for shifts in (means, probes))
        curvatures, directions, least = spectrum(*within)
        basis = np.hstack([vectors[:, ~is_weak], weak @ directions[:, abs(curvatures) > least]])
        return ResolvedBasis(basis, int(np.sum(~is_weak)) // 2, float(floors[is_weak].max(initial=0)))

    def solve(self, means: Array, subspace: ResolvedBasis, like: Roots | None = None) -> Roots:
        """The solutions of positive norm. Their phases are those of ``like``, as far as they resemble it."""
        basis, count = subspace.basis, subspace.num_states
        if not count:
            return Roots(np.zeros(0, dtype=complex), basis[:, :0], np.zeros(0, dtype=bool))
        h, s = (basis.conj().T @ matrix.at(means) @ basis for matrix in (self.h, self.s))
        energies, vectors = eig(h, s, check_finite=False)
        finite = np.argsort(np.nan_to_num(abs(energies), nan=np.inf))[: 2 * count]
        energies, vectors = energies[finite], vectors[:, finite]
        images = s @ vectors
        norms, sizes = np.sum(vectors.conj() * images, axis=0).real, np.linalg.norm(images, axis=0)
        preferred = np.argsort(norms / sizes + _PREFERENCE * np.sign(energies.imag))[count:]
        chosen = preferred[np.argsort(energies[preferred].real)]
        vectors = basis @ (vectors[:, chosen] / np.sqrt(np.maximum(norms, _LEAST_NORM * sizes)[chosen]))
        if like is None:
            leading = vectors[abs(vectors).argmax(axis=0), np.arange(count)]
        else:
            leading = np.sum(like.vectors.conj() * vectors, axis=0)
        is_steep = (norms < _STEEP_NORM * sizes)[chosen]
        return Roots(energies[chosen], vectors * np.exp(-1j * np.angle(leading)), is_steep)

    def slopes(self, solution: Roots) -> Array:
        """The rows of the changes of the total energies, from the ground state up: δE + z† (δh − ω δs) z."""
        gaps = self.h.slopes(solution.vectors) - solution.energies.real[:, None] * self.s.slopes(
            solution.vectors
        )
        return np.asarray(self.energy + np.pad(gaps, ((1, 0), (0, 0))))

    def states(self, means: Array, solution: Roots) -> Array:
        """The operators that make the states, from the ground state up, in columns over (1, C)."""
        states = np.zeros((1 + 2 * self.size, 1 + len(solution.energies)), dtype=complex)
        states[0] = [1, *(-(self._operator_rows @ means) @ solution.vectors)]
        states[1:, 1:] = solution.vectors
        return states

    def sandwich(self, operator: Terms, sides: int) -> Sandwich:
        """The elements of an operator, with an excited state on up to this many sides."""
        one = Terms(operator.products[:0], csr_array((1, 0)), np.ones(1))
        both = stacked([one, self.operators])
        left = multiplied(adjoints(both), operator) if sides == 2 else operator
        right = both if sides else one
        return Sandwich(self.space.rows_of_pairs(left, right), left.num_observables, right.num_observables)

    @cached_property
    def _operator_rows(self) -> csr_array:
        return self.space.rows(self.operators)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """⟨B_k† A B_l⟩ for the first ``height`` and the first ``width`` operators B of (1, C)."""

    rows: csr_array
    height: int
    width: int

    def between(self, states: Array, means: Array) -> Array:
        """⟨i|A|j⟩. Where a side has only the identity, it holds for the ground state alone."""
        matrix = (self.rows @ means).reshape(self.height, self.width)
        return np.asarray(states[: self.height].conj().T @ matrix @ states[: self.width])
