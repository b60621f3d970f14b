"""How a state's 1- and 2-RDM respond to a small change of its Hamiltonian, from its RDMs up to order 4.

The state may rotate by exp(Σ θ A), where the A are the real spin-free one- and two-body excitations less
their adjoints. The energy's curvatures in θ are double commutators, which have at most four bodies. These
rotations reach every state of two electrons, and in general all that a two-body change couples to in first
order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, combinations_with_replacement, product

import numpy as np

from ..._base.arrays import Array
from ..._base.limits import MAX_ORDER, check_memory
from ...rdms.spin_free import in_orbitals
from .active_space import ActiveHamiltonian, SpinBlocks
from .ci_shadow import CIShadow
from .determinants import Densities, DeterminantSpace, densities_of, space_sizes
from .rdm_estimate import RdmEstimate
from .replicate import is_resampled
from .shot_allocation import VarianceTarget, element_target, higher_rdms, wanted_error

_NAME = "The state's response"
# Many rotations leave the state as it is, and noise alone gives them a curvature. So a curvature is damped
# where it is not this many times its noise. benchmarks.calibration checks the result.
_DOUBT = 2
# That noise is judged from this many replicates. Each of its eigenvalues sums over many entries.
_REPLICATES = 4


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
    """That of one state, which is taken to be an eigenstate of the Hamiltonian.

    Its higher RDMs are measured until their entries have ``slack`` times the error that energies aim at.
    """

    def __init__(self, root: CIShadow, hamiltonian: ActiveHamiltonian, slack: float):
        state, n = root.state, hamiltonian.num_orbitals
        size = np.sum(space_sizes(n, state.electrons) ** 2)
        check_memory(8 * n**4 * size, f"{_NAME} in {n} orbitals", "Take forces by differences of energies.")

        def targets(estimate: RdmEstimate) -> list[VarianceTarget]:
            orders = range(1, estimate.order + 1)
            return [element_target(estimate, order, slack * wanted_error(state)) for order in orders]

        self._root = root = root.measured_by(estimate := higher_rdms(state, _NAME, targets))
        hamiltonian, key = root.in_measured_orbitals(hamiltonian), (_NAME, estimate)
        self._densities = densities_of(root.means, n, state.electrons)
        self._tangents, curvatures = _expansion(self._densities, hamiltonian)
        if not is_resampled():
            rng = np.random.default_rng(0)
            others = (densities_of(estimate.replicate(rng), n, state.electrons) for _ in range(_REPLICATES))
            errors = [_expansion(densities, hamiltonian)[1] - curvatures for densities in others]
            state.noise[key] = sum(error @ error for error in errors) / _REPLICATES
        damped = curvatures @ curvatures + _DOUBT**2 * state.noise[key]
        inverse = np.linalg.solve(
            damped + (1e-12 * np.trace(damped) + 1e-20) * np.eye(len(damped)), curvatures
        )
        self._inverse = (inverse + inverse.T) / 2

    @property
    def pure_rdms(self) -> SpinBlocks | None:
        """Blocks with the spin sums of the nearest pure state, or None if it has too many electrons."""
        if sum(self._root.state.electrons) > MAX_ORDER:
            return None
        return self._root.as_given(_summed(self._densities).blocks)

    def to(self, change: ActiveHamiltonian) -> SummedRdms:
        """The first-order change of the RDMs."""
        change = self._root.in_measured_orbitals(change)
        slopes = sum(np.tensordot(tangents, space.matrix(change)) for space, tangents in self._tangents)
        angles = -self._inverse @ (slopes + np.zeros(len(self._inverse)))
        moved = _summed([(space, np.tensordot(angles, tangents, 1)) for space, tangents in self._tangents])
        if (orbitals := self._root.orbitals) is None:
            return moved
        return SummedRdms(in_orbitals(moved.one, orbitals[0]), in_orbitals(moved.two, orbitals[0]))


@lru_cache(maxsize=16)
def _generators(space: DeterminantSpace) -> Array:
    """The matrices of the A."""
    n = space.n
    excitations = space.excitations.reshape(n, n, len(space), len(space))
    generators = [excitations[p, q] for p, q in combinations(range(n), 2)]
    for (p, q), (r, s) in combinations_with_replacement(product(range(n), repeat=2), 2):
        if [(p, q), (r, s)] < sorted([(q, p), (s, r)]):
            generators.append(excitations[p, q] @ excitations[r, s])
    stacked = np.reshape(generators, (len(generators), len(space), len(space)))
    return np.asarray(stacked - stacked.swapaxes(1, 2))


def _expansion(densities: Densities, hamiltonian: ActiveHamiltonian) -> tuple[Densities, Array]:
    """What each rotation does to the RDMs in each space, and the energy's curvatures."""
    tangents, curvatures = [], []
    for space, density in densities:
        moved = _generators(space) @ density
        tangents.append((space, moved + moved.swapaxes(1, 2)))
        images = space.matrix(hamiltonian) @ _generators(space)
        curvatures.append(2 * np.tensordot(images, tangents[-1][1], ((1, 2), (1, 2))))
    total = np.sum(curvatures, axis=0)
    return tangents, (total + total.T) / 2


def _summed(densities: Densities) -> SummedRdms:
    n = densities[0][0].n
    one: Array = np.zeros(n**2)
    two: Array = np.zeros((n**2, n**2))
    for space, density in densities:
        moved = space.excitations @ density
        one += np.einsum("xii->x", moved)
        two += np.tensordot(space.excitations, moved, ((1, 2), (2, 1)))
    one = one.reshape(n, n)
    return SummedRdms(one, two.reshape((n,) * 4) - np.einsum("qr,ps->pqrs", np.eye(n), one))
