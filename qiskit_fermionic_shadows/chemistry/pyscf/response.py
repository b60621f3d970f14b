"""How a state's 1- and 2-RDM answer a small change of its Hamiltonian, from its RDMs up to order 4.

The state may turn by exp(Σ θ A), where the A are the real one- and two-body excitations less their adjoints.
The energy's curvatures in θ are double commutators, which have at most four bodies. These turns reach every
state of two electrons, and in general all that a two-body change couples to in first order.

The commutators are taken as matrices, in the states of k electrons, for k up to 4. The mean of any operator
of at most four bodies is a sum of its traces with the k-RDMs, with the signs of inclusion and exclusion.

With up to four electrons the highest RDM is the whole state. An eigenstate is pure, so the response is then
that of the pure state nearest to the measured one, which has lost most of the noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, combinations_with_replacement, product
from math import comb, isqrt

import numpy as np

from ..._base.arrays import Array
from ..._base.limits import MAX_ORDER, check_memory
from ...algebra import majorana, rdm
from ...rdms.spin_free import in_orbitals, real_elements
from .active_space import ActiveHamiltonian
from .blocks import SpinBlocks
from .ci_shadow import CIShadow
from .higher import with_higher_rdms
from .rdm_estimate import Tomogram, is_resampled
from .shot_allocation import Need, element_need

_NAME = "The state's response"
# Many turns leave the state as it is, and noise alone gives them a curvature. So a curvature is damped where
# it is not this many times its noise, which is judged from this many resamples. benchmarks.calibration checks
# the result.
_DOUBT, _RESAMPLES = 2, 4
# A measured state stands for a pure one if its largest weight is this many times the next.
_DOMINANT = 2


@dataclass(frozen=True, eq=False)
class SummedRdms:
    """PySCF's spin-summed ``one`` and ``two``-body RDM, or what a response adds to them."""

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
        n, electrons = hamiltonian.num_orbitals, state.electrons
        self._densities = _densities(tomogram.means, n, electrons)
        self._turns, curvatures = _expansion(self._densities, hamiltonian)
        if not is_resampled():
            rng = np.random.default_rng(0)
            shaken = (_densities(tomogram.shaken(rng), n, electrons) for _ in range(_RESAMPLES))
            errors = [_expansion(own, hamiltonian)[1] - curvatures for own in shaken]
            state.noise[key] = sum(error @ error for error in errors) / _RESAMPLES
        damped = curvatures @ curvatures + _DOUBT**2 * state.noise[key]
        inverse = np.linalg.solve(
            damped + (1e-12 * np.trace(damped) + 1e-20) * np.eye(len(damped)), curvatures
        )
        self._inverse = (inverse + inverse.T) / 2

    @classmethod
    def measured(cls, root: CIShadow, hamiltonian: ActiveHamiltonian, slack: float) -> Response:
        """From the higher RDMs, measured until their entries have ``slack`` times the wanted error."""

        def needs(tomogram: Tomogram, error: float) -> Sequence[Need]:
            return [element_need(tomogram, order, slack * error) for order in range(1, tomogram.order + 1)]

        n = hamiltonian.num_orbitals
        size = sum(comb(n, a) ** 2 * comb(n, b) ** 2 for a, b, _ in _spaces(root.state.electrons))
        check_memory(8 * n**4 * size, f"{_NAME} in {n} orbitals", "Take forces by differences of energies.")
        return cls(with_higher_rdms(root, _NAME, needs), hamiltonian)

    @property
    def pure_rdms(self) -> SpinBlocks | None:
        """Blocks with the spin sums of the nearest pure state, or None if it has too many electrons."""
        if sum(self._root.state.electrons) > MAX_ORDER:
            return None
        return self._root.as_given(_summed(self._densities).blocks)

    def to(self, change: ActiveHamiltonian) -> SummedRdms:
        """The first-order change of the RDMs."""
        change = self._root.in_measured_orbitals(change)
        slopes = sum(np.tensordot(turns, space.matrix(change)) for space, turns in self._turns)
        angles = -self._inverse @ (slopes + np.zeros(len(self._inverse)))
        moved = _summed([(space, np.tensordot(angles, turns, 1)) for space, turns in self._turns])
        if (orbitals := self._root.orbitals) is None:
            return moved
        return SummedRdms(in_orbitals(moved.one, orbitals[0]), in_orbitals(moved.two, orbitals[0]))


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


_InSpaces = list[tuple[_Space, Array]]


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


def _densities(means: Array, n: int, electrons: tuple[int, int]) -> _InSpaces:
    """The RDM in each space that counts, times its factor."""
    spaces, densities = _spaces(electrons), []
    packed = {
        k: rdm.to_packed(real_elements(means, 2 * n, k), 2 * n, k) for k in {a + b for a, b, _ in spaces}
    }
    for alpha, beta, factor in spaces:
        space = _space(n, alpha, beta)
        density = packed[alpha + beta][np.ix_(space.rows, space.rows)]
        densities.append((space, _purified(density) if (alpha, beta) == electrons else factor * density))
    return densities


def _purified(density: Array) -> Array:
    """The nearest pure state, unless this is a mixture, as the real part of a complex state is."""
    weights, states = np.linalg.eigh(density)
    is_pure = weights[-1] > _DOMINANT * weights[:-1].max(initial=0)
    return np.outer(states[:, -1], states[:, -1]) if is_pure else density


def _expansion(densities: _InSpaces, hamiltonian: ActiveHamiltonian) -> tuple[_InSpaces, Array]:
    """What each turn does to the RDMs in each space, and the energy's curvatures."""
    turns, curvatures = [], []
    for space, density in densities:
        moved = space.generators @ density
        turns.append((space, moved + moved.swapaxes(1, 2)))
        curvatures.append(
            2 * np.tensordot(space.matrix(hamiltonian) @ space.generators, turns[-1][1], ((1, 2), (1, 2)))
        )
    total = np.sum(curvatures, axis=0)
    return turns, (total + total.T) / 2


def _summed(densities: _InSpaces) -> SummedRdms:
    n = isqrt(len(densities[0][0].excitations))
    one: Array = np.zeros(n**2)
    two: Array = np.zeros((n**2, n**2))
    for space, density in densities:
        moved = space.excitations @ density
        one += np.einsum("xii->x", moved)
        two += np.tensordot(space.excitations, moved, ((1, 2), (2, 1)))
    one = one.reshape(n, n)
    return SummedRdms(one, two.reshape((n,) * 4) - np.einsum("qr,ps->pqrs", np.eye(n), one))
