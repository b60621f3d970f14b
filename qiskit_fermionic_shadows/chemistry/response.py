"""How a state's 1- and 2-RDM answer a small change of its Hamiltonian, from its RDMs up to order 4.

The state may turn by exp(Σ θ A), where the A are the real one- and two-body excitations less their adjoints.
The energy's curvatures in θ are double commutators, which have at most four bodies. These turns reach every
state of two electrons, and in general all that a two-body change couples to in first order.

The commutators are taken as matrices, in the states of k electrons, for k up to 4. The mean of any operator
of at most four bodies is a sum of its traces with the k-RDMs, with the signs of inclusion and exclusion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, combinations_with_replacement, product
from math import comb

import numpy as np

from .._base.arrays import Array
from .._base.limits import MAX_ORDER, check_memory
from ..algebra import majorana, rdm
from ..rdms.spin_free import in_orbitals, real_elements
from .active_space import ActiveHamiltonian
from .aiming import Need, element_need
from .blocks import SpinBlocks
from .ci_shadow import CIShadow
from .higher import with_higher_rdms
from .tomogram import Tomogram, is_resampled

_NAME = "The state's response"
# Many turns leave the state as it is, and noise alone gives them a curvature. So a curvature is damped where
# it is not this many times its noise, which is judged from this many resamples. benchmarks.calibration checks
# the result.
_DOUBT, _RESAMPLES = 2, 4
# The response adds to a force about a tenth of the RDMs' error, so their entries may have this many times the
# wanted.
_SLACK = 5


@dataclass(frozen=True, eq=False)
class RdmChange:
    """What a response adds to PySCF's spin-summed ``one`` and ``two``-body RDM."""

    one: Array
    two: Array

    @property
    def blocks(self) -> SpinBlocks:
        """Some spin blocks with these sums."""
        return SpinBlocks([self.one / 2] * 2 + [self.two / 4] * 3)


class Response:
    """That of one state, which is taken to be an eigenstate of the Hamiltonian."""

    def __init__(self, root: CIShadow, hamiltonian: ActiveHamiltonian):
        self._root, state, key = root, root.state, (_NAME, root.tomogram)
        hamiltonian, tomogram = root.in_measured_orbitals(hamiltonian), root.tomogram
        self._turns, curvatures = _expansion(tomogram.means, state.electrons, hamiltonian)
        if not is_resampled():
            rng = np.random.default_rng(0)
            shaken = (
                _expansion(tomogram.shaken(rng), state.electrons, hamiltonian) for _ in range(_RESAMPLES)
            )
            errors = [own - curvatures for _, own in shaken]
            state.noise[key] = sum(error @ error for error in errors) / _RESAMPLES
        damped = curvatures @ curvatures + _DOUBT**2 * state.noise[key]
        inverse = np.linalg.solve(
            damped + (1e-12 * np.trace(damped) + 1e-20) * np.eye(len(damped)), curvatures
        )
        self._inverse = (inverse + inverse.T) / 2

    @classmethod
    def measured(cls, root: CIShadow, hamiltonian: ActiveHamiltonian) -> Response:
        """From the state's higher RDMs, which are measured if they are still missing."""
        n = hamiltonian.num_orbitals
        size = sum(comb(n, a) ** 2 * comb(n, b) ** 2 for a, b, _ in _spaces(root.state.electrons))
        check_memory(8 * n**4 * size, f"{_NAME} in {n} orbitals", "Take forces by differences of energies.")
        return cls(with_higher_rdms(root, _NAME, _needs), hamiltonian)

    def to(self, change: ActiveHamiltonian) -> RdmChange:
        """The first-order change of the RDMs."""
        change, n = self._root.in_measured_orbitals(change), change.num_orbitals
        slopes = sum(np.tensordot(turns, space.matrix(change)) for space, turns in self._turns)
        angles = -self._inverse @ (slopes + np.zeros(len(self._inverse)))
        one: Array = np.zeros(n**2)
        two: Array = np.zeros((n**2, n**2))
        for space, turns in self._turns:
            moved = space.excitations @ np.tensordot(angles, turns, 1)
            one += np.einsum("xii->x", moved)
            two += np.tensordot(space.excitations, moved, ((1, 2), (2, 1)))
        one = one.reshape(n, n)
        two = two.reshape((n,) * 4) - np.einsum("qr,ps->pqrs", np.eye(n), one)
        if (orbitals := self._root.orbitals) is not None:
            one, two = in_orbitals(one, orbitals[0]), in_orbitals(two, orbitals[0])
        return RdmChange(one, two)


def _needs(tomogram: Tomogram, error: float) -> Sequence[Need]:
    return [element_need(tomogram, order, _SLACK * error) for order in range(1, tomogram.order + 1)]


@dataclass(frozen=True, eq=False)
class _Space:
    """The determinants of some electrons: their ``rows`` in a packed RDM, and matrices on them."""

    rows: Array
    excitations: Array
    generators: Array

    def matrix(self, operator: ActiveHamiltonian) -> Array:
        eri, size = operator.two_body[0], len(self.excitations)
        one_body = operator.one_body[0] - np.einsum("prrs->ps", eri) / 2
        second = np.tensordot(eri.reshape(size, size), self.excitations, 1)
        pairs = np.tensordot(self.excitations, second, ((0, 2), (0, 1)))
        return np.asarray(np.tensordot(one_body.ravel(), self.excitations, 1) + pairs / 2)


@lru_cache(maxsize=16)
def _space(n: int, alpha: int, beta: int) -> _Space:
    subsets = majorana.subsets(2 * n, alpha + beta)
    [rows] = np.nonzero((subsets < n).sum(axis=1) == alpha)
    place = {frozenset(own): index for index, own in enumerate(subsets[rows].tolist())}
    excitations = np.zeros((n, n, len(rows), len(rows)))
    for (filled, column), p, q, spin in product(place.items(), range(n), range(n), (0, n)):
        if q + spin in filled and p + spin not in (rest := filled - {q + spin}):
            passed = sum(min(p, q) < own - spin < max(p, q) for own in rest)
            excitations[p, q, place[rest | {p + spin}], column] += (-1) ** passed
    generators = [excitations[p, q] for p, q in combinations(range(n), 2)]
    for (p, q), (r, s) in combinations_with_replacement(product(range(n), repeat=2), 2):
        if [(p, q), (r, s)] < sorted([(q, p), (s, r)]):
            generators.append(excitations[p, q] @ excitations[r, s])
    stacked = np.reshape(generators, (len(generators), len(rows), len(rows)))
    return _Space(rows, excitations.reshape(n**2, len(rows), -1), stacked - stacked.swapaxes(1, 2))


def _spaces(electrons: tuple[int, int]) -> list[tuple[int, int, int]]:
    """The numbers of alpha and beta electrons whose RDMs count, each with its factor."""
    total = sum(electrons)
    if total <= MAX_ORDER:
        return [(*electrons, 1)]
    return [
        (alpha, beta, (-1) ** (MAX_ORDER - k) * comb(total - k - 1, MAX_ORDER - k))
        for alpha, beta in product(*(range(own + 1) for own in electrons))
        if 0 < (k := alpha + beta) <= MAX_ORDER
    ]


def _expansion(
    means: Array, electrons: tuple[int, int], hamiltonian: ActiveHamiltonian
) -> tuple[list[tuple[_Space, Array]], Array]:
    """What each turn does to the RDMs in each space, and the energy's curvatures."""
    n, spaces = hamiltonian.num_orbitals, _spaces(electrons)
    packed = {
        k: rdm.to_packed(real_elements(means, 2 * n, k), 2 * n, k) for k in {a + b for a, b, _ in spaces}
    }
    turns, curvatures = [], []
    for alpha, beta, factor in spaces:
        space = _space(n, alpha, beta)
        moved = space.generators @ (factor * packed[alpha + beta][np.ix_(space.rows, space.rows)])
        turns.append((space, moved + moved.swapaxes(1, 2)))
        curvatures.append(
            2 * np.tensordot(space.matrix(hamiltonian) @ space.generators, turns[-1][1], ((1, 2), (1, 2)))
        )
    total = np.sum(curvatures, axis=0)
    return turns, (total + total.T) / 2
