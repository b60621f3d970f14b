"""How far a measured state is from a stationary one: the error that its VQE has left.

A VQE on shots ends beside its minimum, and every property but the energy feels that in first order. The
measured RDMs show it, whatever the eigensolver was. For each single and double excitation A, less its
adjoint, the energy has the slope ⟨[H, A]⟩, which is zero in an eigenstate, and curvatures that are double
commutators. One Newton step exp(Σ θ A) then leads to the nearest stationary state, and what that step does to
a result is the result's error.

The step uses the RDMs up to order 4. What it does to the RDMs up to order 3 is exact. With more than four
electrons, its effect on the 4-RDM lacks the terms of five bodies, which vanish for a determinant.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.sparse import csr_array, vstack

from ..._base.arrays import Array
from ..._base.limits import check_memory
from ..measurement import property_precision
from .active_space import ActiveHamiltonian, SpinBlocks
from .ci_shadow import MeasuredState
from .determinants import Densities, DeterminantSpace, densities_of, excitation_modes, space_sizes
from .rdm_estimate import RdmEstimate
from .shot_allocation import VarianceTarget, element_target, first_higher_rdms, higher_rdms, highest_order

_NAME = "The VQE's error"
_WAY_OUT = "To get error bars that hold only the noise of the shadows, pass vqe_error=False to propagate()."
# The higher RDMs' entries get this part of a property's error. The step's noise is then below the VQE's error
# at the same accuracy, and widens an error bar by about a third (benchmarks.calibration).
_SHARE = 0.25
# An excitation is left out if it acts on less than this weight of the state.
_LEAST_WEIGHT = 0.02
# So is a combination of them that moves the state by less than this squared norm. The slopes and the
# curvatures of both are mostly noise, and a VQE's errors lie along excitations of the main determinants.
_LEAST_NORM = 0.1
# Between degenerate states a rotation is no error, and its curvature is all noise. So curvatures are damped
# below this many hartree, which is ten times a VQE's usual error.
_LEAST_CURVATURE = 0.02
# The noise of the curvatures is judged from this many replicates. Each eigenvalue sums over many entries.
_REPLICATES = 2
# Beyond this many radians the energy is far from a parabola.
_FARTHEST = np.pi / 4
# For two electrons in up to this many orbitals, the step takes well under a second.
_MOST_FREE_ORBITALS = 6


def energy_error(state: MeasuredState) -> float:
    """About how far a search on shots has left the state's energy from a stationary one, with no more shots.

    For up to two electrons the RDMs show it. For more, it is what the search has reported.
    """
    if not state.is_from_noisy_search or state.hamiltonian is None:
        return 0.0
    if (
        highest_order(state) > 2
        or state.low.num_orbitals > _MOST_FREE_ORBITALS
        or not state.hamiltonian.is_real
    ):
        return state.likely_left
    rotations = StateRotations(state, state.low)
    slopes = rotations.slopes(state.hamiltonian)
    return max(abs(float(slopes @ NewtonStep([rotations]).response(slopes))) / 2, state.likely_left)


def measure_for_newton_step(state: MeasuredState) -> RdmEstimate:
    """The state's higher RDMs. For up to two electrons they are those that the calculation has."""
    n, hamiltonian = state.low.num_orbitals, state.hamiltonian
    if hamiltonian is None or not hamiltonian.is_real:
        raise ValueError(
            f"{_NAME} can be found only with the state's integrals, if they are real. {_WAY_OUT}"
        )
    sizes = space_sizes(n, state.electrons)
    check_memory(np.sum(64 * n**2 * sizes**2 + 72 * sizes**3), f"{_NAME} in {n} orbitals", _WAY_OUT)
    if highest_order(state) == 2:
        return state.low
    accuracy = state.tolerance.accuracy
    precision = _SHARE * property_precision(accuracy) if accuracy else state.tolerance.precision or 1e-3

    def targets(estimate: RdmEstimate) -> list[VarianceTarget]:
        return [element_target(estimate, order, precision) for order in range(1, estimate.order + 1)]

    first_higher_rdms(state, _NAME, _WAY_OUT)
    return higher_rdms(state, _NAME, targets)


class StateRotations:
    """The orthonormal directions in which single and double excitations move a state.

    Attributes:
        state: The state.
        estimate: Its RDMs up to the highest order.
        hamiltonian: The integrals that it was last asked for with. Like all here, in the measured orbitals.
        curvatures: Those of its energy, between the directions.
        curvature_noise: The mean square of their error, as a matrix.
    """

    def __init__(self, state: MeasuredState, estimate: RdmEstimate):
        assert state.hamiltonian is not None
        self.state, self.estimate, self.hamiltonian = state, estimate, state.hamiltonian
        self._measured = densities = self._densities(estimate.means)
        generators = [_generators(space) for space, _ in densities]
        weights = sum(
            abs(of_space) @ np.tile(density.diagonal(), len(space))
            for of_space, (space, density) in zip(generators, densities, strict=True)
        )
        self._generators = [of_space[np.flatnonzero(weights > _LEAST_WEIGHT)] for of_space in generators]
        overlaps, curvatures = self._expansion(densities)
        norms, axes = np.linalg.eigh(overlaps)
        self._basis = basis = axes[:, norms > _LEAST_NORM] / np.sqrt(norms[norms > _LEAST_NORM])
        self.curvatures: Array = basis.T @ curvatures @ basis
        rng = np.random.default_rng(0)
        others = (self._expansion(self._densities(estimate.replicate(rng)))[1] for _ in range(_REPLICATES))
        errors = [basis.T @ other @ basis - self.curvatures for other in others]
        self.curvature_noise: Array = np.mean([error @ error for error in errors], axis=0)

    def __len__(self) -> int:
        return len(self.curvatures)

    def slopes(self, operator: ActiveHamiltonian, densities: Densities | None = None) -> Array:
        """Those of an operator's mean along each direction, by default in the measured state."""
        parts = zip(self._generators, densities or self._measured, strict=True)
        total = sum(
            of_space @ (space.matrix(operator) @ density).ravel() for of_space, (space, density) in parts
        )
        return np.asarray(2 * total @ self._basis)

    def shift(self, angles: Array, order: int, densities: Densities | None = None) -> Array:
        """What a rotation adds to the means of the Majorana products up to an order, by rank."""
        amplitudes, shifts = self._basis @ angles, []
        for of_space, (space, density) in zip(self._generators, densities or self._measured, strict=True):
            rotation = expm((amplitudes @ of_space).reshape(density.shape))
            shifts.append(space.product_means(rotation @ density @ rotation.T - density, order))
        return np.asarray(np.sum(shifts, axis=0))

    def rdm_slopes(self) -> list[SpinBlocks]:
        """The slope of the 1- and 2-RDM along each direction."""
        step, n = 1e-5, self.estimate.num_orbitals
        return [
            SpinBlocks.of_products(self.shift(step * axis, 2) / step, n).real for axis in np.eye(len(self))
        ]

    def present_densities(self) -> Densities:
        """Those of the replicate that is in force."""
        return self._densities(self.estimate.means)

    def _densities(self, means: Array) -> Densities:
        return densities_of(means, self.estimate.num_orbitals, self.state.electrons)

    def _expansion(self, densities: Densities) -> tuple[Array, Array]:
        """Between the excitations: ⟨A†B⟩, and the energy's second derivatives."""
        count = self._generators[0].shape[0]
        overlaps, curvatures = np.zeros((2, count, count))
        for generators, (space, density) in zip(self._generators, densities, strict=True):
            shape, stacked = (count, *density.shape), generators.reshape((count * len(space), len(space)))
            moved = (stacked @ density).reshape(shape)
            images = (stacked @ space.matrix(self.hamiltonian)).reshape(shape)
            overlaps += generators @ moved.reshape(count, density.size).T
            curvatures -= 2 * np.tensordot(images, moved + moved.swapaxes(1, 2), ((1, 2), (1, 2)))
        return (overlaps + overlaps.T) / 2, (curvatures + curvatures.T) / 2


class NewtonStep:
    """Takes some states to where their energies are stationary.

    Args:
        rotations: Those of each state.
        coupling: What the orbitals of a CASSCF add to the curvatures, by following the states.
    """

    def __init__(self, rotations: Sequence[StateRotations], coupling: Array | float = 0.0):
        self.rotations = rotations
        curvatures = block_diag(*(of_state.curvatures for of_state in rotations)) + coupling
        noise = block_diag(*(of_state.curvature_noise for of_state in rotations))
        damped = curvatures.T @ curvatures + noise + _LEAST_CURVATURE**2 * np.eye(len(noise))
        self._inverse = np.linalg.solve(damped, curvatures.T)

    def take(self, changes: Sequence[ActiveHamiltonian] | None = None) -> None:
        """Shift the replicate that is in force. The ``changes`` add to the integrals of each state."""
        densities = [of_state.present_densities() for of_state in self.rotations]
        operators = [of_state.hamiltonian for of_state in self.rotations]
        operators = list(map(ActiveHamiltonian.__add__, operators, changes)) if changes else operators
        slopes = list(map(StateRotations.slopes, self.rotations, operators, densities))
        steps = np.split(-self._inverse @ np.concatenate(slopes), np.cumsum(list(map(len, slopes)))[:-1])
        for of_state, angles, start in zip(self.rotations, steps, densities, strict=True):
            limited = angles / max(np.linalg.norm(angles) / _FARTHEST, 1)
            of_state.state.shift_replicate(of_state.shift(limited, of_state.estimate.order, start))

    def response(self, slopes: Array) -> Array:
        """The angles by which the states follow a perturbation with these slopes."""
        return np.asarray(-self._inverse @ slopes)


def _generators(space: DeterminantSpace) -> csr_array:
    """The matrix of each A, as a row."""
    parts = (
        space.ladder_products(created, removed) - space.ladder_products(removed, created)
        for created, removed in excitation_modes(space.n)
    )
    return csr_array(vstack(list(parts), format="csr"))
