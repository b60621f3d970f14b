"""Nuclear gradients of an energy that the orbitals and the states do not minimise.

That is so for MC-PDFT, and for one state of a state average. The gradient then needs the way in which the
orbitals and the states would move if a little of that energy were added to the one that they do minimise.
PySCF solves for that with CI vectors. Here the states' part comes from their RDMs, and the rest of the
gradient is PySCF's own.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.arrays import Array
from ...shadow import FermionicShadow
from .active_space import ActiveHamiltonian
from .blocks import SpinBlocks
from .ci_shadow import CIShadow, NeedsCIVectorError, listed
from .orbitals import OrbitalModel, active_hamiltonian, is_on_top
from .response import Response, SummedRdms

# The modules whose classes define the energies that are served.
_SERVED = {"pyscf.grad.lagrange", "pyscf.grad.sacasscf", "pyscf.grad.mcpdft", "pyscf.df.grad.mcpdft"}
# A response adds to a force only a part of the higher RDMs' error, so those may have this many times the
# wanted. The part is larger for MC-PDFT, whose energy lies further from the one that the state minimises.
_SLACK, _ON_TOP_SLACK = 5, 2


def run_gradient(method: Any, options: dict[str, Any]) -> Array:
    """``kernel`` of PySCF's Lagrangian gradients, for shadows."""
    from pyscf import lib

    kinds = [kind for kind in type(method).__mro__ if "get_wfn_response" in vars(kind)]
    if strange := [kind for kind in kinds if kind.__module__ not in _SERVED]:
        raise NeedsCIVectorError.of(f"{strange[0].__module__}.{strange[0].__name__}")
    if not all(isinstance(own, FermionicShadow) for own in listed(options["ci"])):
        raise NotImplementedError(
            "The gradient of one state of a mix needs ShadowFCISolver for all of its solvers, or for none."
        )
    calculation, orbitals, target = method.base, options["mo"], options["state"]
    roots = [CIShadow.of(own, calculation.nelecas) for own in listed(options["ci"])]
    weights, hamiltonian = list(method.weights), active_hamiltonian(calculation, orbitals)
    slack = _ON_TOP_SLACK if is_on_top(calculation) else _SLACK
    responses = [Response.measured(root, hamiltonian, slack) for root in roots]
    # A faint orbital's curvature is a divisor here, and the noise of the measured RDMs can rival it.
    rdms = [response.pure_rdms or root.rdms for response, root in zip(responses, roots, strict=True)]
    mean = SpinBlocks.mean(rdms, weights)
    model = OrbitalModel(calculation, orbitals, mean)
    if is_on_top(calculation):
        added, pull = model.on_top_slopes(rdms[target])
    else:
        added, pull = hamiltonian * 0.0, model.gradient_for(rdms[target])

    def changes(slope: ActiveHamiltonian, added: ActiveHamiltonian) -> list[SummedRdms]:
        return [
            response.to(slope + added * (1 / weights[place]) if place == target else slope)
            for place, response in enumerate(responses)
        ]

    def pull_of(changed: list[SummedRdms]) -> Array:
        parts = [own.blocks for own in changed]
        moved = model.gradient_for(SpinBlocks.mean([mean, *parts], [1.0, *weights]))
        return np.asarray(moved - model.gradient)

    nothing = hamiltonian * 0.0
    angles, method.converged = model.solved(
        -pull - pull_of(changes(nothing, added)),
        lambda x: model.hessian_times(x) + pull_of(changes(model.slope(x), nothing)),
    )
    changed = changes(model.slope(angles), added)
    multipliers = calculation.unpack_uniq_var(angles), changed if len(changed) > 1 else changed[0]
    method.atmlst, options = options["atmlst"], {**options, "ci": roots}
    direct = method.get_ham_response(**options)
    with lib.temporary_env(method, unpack_uniq_var=lambda _: multipliers):
        method.de = direct + method.get_LdotJnuc(angles, **options)
    method._finalize()
    return np.asarray(method.de)
