"""Mixins for PySCF's objects for nuclear gradients, and for their scanners."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.progress import stage
from ...shadow import FermionicShadow
from .active_space import ActiveHamiltonian, SpinBlocks
from .ci_shadow import CIShadow, NeedsCIVectorError, has_shadows, listed
from .orbitals import OrbitalModel, active_hamiltonian, is_on_top
from .replicate import KNOWN, REPLICATE
from .response import Response, SummedRdms

# The modules whose classes define the energies that are served.
_SERVED = {"pyscf.grad.lagrange", "pyscf.grad.sacasscf", "pyscf.grad.mcpdft", "pyscf.df.grad.mcpdft"}
# A response adds to a force only a part of the higher RDMs' error, so those may have this many times the
# wanted.
_SLACK = 5
# The part is larger for MC-PDFT, whose energy lies further from the one that the state minimises.
_ON_TOP_SLACK = 2
# A bond's stiffness changes by about this part of itself in one bohr, as on a Morse curve.
_ANHARMONICITY = 3
# The work of the forces is given up once it is this many standard errors from the measured energy.
_SURE = 4


def with_mixin(method: Any) -> Any:
    """An object for nuclear gradients, which PySCF has just made, with what it needs for shadows."""
    from pyscf import lib

    if isinstance(method, _Gradients):
        return method
    mixin = _LagrangeGradients if hasattr(method, "solve_lagrange") else _Gradients
    return lib.set_class(method, (mixin, type(method)))


class _Gradients:
    """Lets ``propagate`` know of its stored result, and gives its scanner smooth energies."""

    __name_mixin__ = "Shadow"

    @stage("Gradients")
    def kernel(self: Any, *arguments: Any, **options: Any) -> Any:
        if REPLICATE.get() is None:
            KNOWN.gradients.add(self)
        return super().kernel(*arguments, **options)  # type: ignore[misc]

    def as_scanner(self: Any, *arguments: Any, **options: Any) -> Any:
        from pyscf import lib

        scanner = super().as_scanner(*arguments, **options)  # type: ignore[misc]
        return scanner if isinstance(scanner, _Scanner) else lib.set_class(scanner, (_Scanner, type(scanner)))


@dataclass(frozen=True, eq=False)
class _Multipliers:
    """The Lagrange multipliers: the ``orbitals``' as a matrix, and each state's as a change of its RDMs."""

    orbitals: Array
    states: SummedRdms | list[SummedRdms]


class _LagrangeGradients(_Gradients):
    """The gradient of an energy that the orbitals and the states do not minimise.

    That is so for MC-PDFT, and for one state of a state average. The gradient then needs the way in which the
    orbitals and the states would move if a little of that energy were added to the one that they do minimise.
    PySCF solves for that with CI vectors. Here the states' part comes from their RDMs, and the rest of the
    gradient is PySCF's.
    """

    def solve_lagrange(self: Any, *arguments: Any, **options: Any) -> Any:
        if not has_shadows(options.get("ci")):
            return super().solve_lagrange(*arguments, **options)  # type: ignore[misc]
        kinds = [kind for kind in type(self).__mro__ if "get_wfn_response" in vars(kind)]
        if strange := [kind for kind in kinds if kind.__module__ not in _SERVED]:
            raise NeedsCIVectorError.of(f"{strange[0].__module__}.{strange[0].__name__}")
        if not all(isinstance(root, FermionicShadow) for root in listed(options["ci"])):
            raise NotImplementedError(
                "The gradient of one state of a mix needs ShadowFCISolver for all its solvers, or for none."
            )
        roots = [CIShadow.of(root, self.base.nelecas) for root in listed(options["ci"])]
        multipliers, converged = _solved(
            self.base, options["mo"], roots, list(self.weights), options["state"]
        )
        return converged, multipliers, None, None, None

    def unpack_uniq_var(self: Any, multipliers: Any) -> Any:
        if isinstance(multipliers, _Multipliers):
            return multipliers.orbitals, multipliers.states
        return super().unpack_uniq_var(multipliers)  # type: ignore[misc]

    def debug_lagrange(self: Any, multipliers: Any, *arguments: Any, **options: Any) -> None:
        if not isinstance(multipliers, _Multipliers):
            super().debug_lagrange(multipliers, *arguments, **options)  # type: ignore[misc]

    def get_ham_response(self: Any, **options: Any) -> Any:
        return super().get_ham_response(**_with_listed_shadow(options))  # type: ignore[misc]

    def get_LdotJnuc(self: Any, multipliers: Any, **options: Any) -> Any:
        return super().get_LdotJnuc(multipliers, **_with_listed_shadow(options))  # type: ignore[misc]


def _with_listed_shadow(options: dict[str, Any]) -> dict[str, Any]:
    """PySCF puts a single state into a list only if it is an array."""
    return {**options, "ci": listed(options["ci"])} if has_shadows(options.get("ci")) else options


def _solved(
    calculation: Any, orbitals: Array, roots: list[CIShadow], weights: list[float], target: int
) -> tuple[_Multipliers, bool]:
    """The multipliers for the energy of the ``target`` root, and whether their equations have converged."""
    hamiltonian = active_hamiltonian(calculation, orbitals)
    slack = _ON_TOP_SLACK if is_on_top(calculation) else _SLACK
    responses = [Response(root, hamiltonian, slack) for root in roots]
    # A faint orbital's curvature is a divisor here, and the noise of the measured RDMs can rival it.
    rdms = [response.pure_rdms or root.rdms for response, root in zip(responses, roots, strict=True)]
    mean, nothing = SpinBlocks.mean(rdms, weights), hamiltonian * 0.0
    model = OrbitalModel(calculation, orbitals, mean)
    if is_on_top(calculation):
        added, pull = model.on_top_slopes(rdms[target])
    else:
        added, pull = nothing, model.gradient_for(rdms[target])

    def changes(slope: ActiveHamiltonian, added: ActiveHamiltonian) -> list[SummedRdms]:
        return [
            response.to(slope + added * (1 / weights[place]) if place == target else slope)
            for place, response in enumerate(responses)
        ]

    def pull_of(changed: list[SummedRdms]) -> Array:
        parts = [change.blocks for change in changed]
        moved = model.gradient_for(SpinBlocks.mean([mean, *parts], [1.0, *weights]))
        return np.asarray(moved - model.gradient)

    angles, converged = model.solved(
        -pull - pull_of(changes(nothing, added)),
        lambda x: model.hessian_times(x) + pull_of(changes(model.slope(x), nothing)),
    )
    changed = changes(model.slope(angles), added)
    states = changed if len(changed) > 1 else changed[0]
    return _Multipliers(calculation.unpack_uniq_var(angles), states), converged


@dataclass(frozen=True, eq=False)
class _ScannedPoint:
    coordinates: Array
    gradient: Array
    energy: float
    noise: float


class _Scanner:
    """After a short step, the energy is the last one plus the work of the forces.

    An optimiser shortens its steps whenever the energy does not fall as its forces have predicted. Near a
    minimum those falls are far below the energy's noise, so it would stall. The forces tell the change from
    one geometry to the next much better than two measured energies do.
    """

    __name_mixin__ = "Smooth"
    _last_point: _ScannedPoint | None = None

    def __call__(self: Any, *arguments: Any, **options: Any) -> Any:
        energy, gradient = super().__call__(*arguments, **options)  # type: ignore[misc]
        roots = [root for root in listed(self.base.ci) if isinstance(root, CIShadow)]
        stds = [root.mean_of(root.hamiltonian).std for root in roots if root.hamiltonian]
        noise = max([*stds, *(root.state.tolerance.accuracy or 0.0 for root in roots)], default=0.0)
        coordinates, last = self.mol.atom_coords(), self._last_point
        if last is not None and last.coordinates.shape == coordinates.shape == gradient.shape:
            step = coordinates - last.coordinates
            smooth = last.energy + float(np.vdot(last.gradient + gradient, step)) / 2
            # The error of the trapezoid rule is a twelfth of the third derivative along the step.
            error = _ANHARMONICITY * np.linalg.norm(step) * abs(np.vdot(gradient - last.gradient, step)) / 12
            if error < noise and abs(smooth - energy) <= _SURE * np.hypot(noise, last.noise):
                energy = smooth
        self._last_point = _ScannedPoint(coordinates, gradient.copy(), energy, noise)
        return energy, gradient
