"""Which of PySCF's calculations is calling the solver.

PySCF passes a solver integrals and nothing else. Its own solvers are built with the molecule, and can do all
that its methods go on to ask. Ours has to know the point group to read ``wfnsym``, and to refuse a method
before the shots that it would waste, so it looks at the methods of PySCF that are waiting for it.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from .._base.arrays import Array
from .ci_shadow import NeedsCIVectorError

# By the module that defines their classes.
_NEED_THE_VECTOR = {
    "pyscf.mrpt.nevpt2": "NEVPT2",
    "pyscf.mcscf.newton_casscf": "CASSCF's newton()",
    "pyscf.grad.mcpdft": "An MC-PDFT gradient",
}


@dataclass(frozen=True)
class Caller:
    """What is known of the calculation. The defaults stand for a direct call of ``kernel``.

    Attributes:
        is_pyscf: Whether a CASCI or CASSCF is calling.
        optimises_orbitals: Whether it is a CASSCF with orbitals to turn.
        group: The name of the molecule's point group, if it was built with symmetry.
        irreps: The irreps of the active orbitals, if they are labelled.
        stdout: Where the calculation prints.
    """

    is_pyscf: bool = False
    optimises_orbitals: bool = False
    group: str | None = None
    irreps: Array | None = None
    stdout: TextIO | None = None


def checked_caller() -> Caller:
    """The calculation that is calling. One that cannot be served is refused."""
    owners = list(_waiting_objects())
    for kind in (kind for owner in owners for kind in type(owner).__mro__):
        if kind.__module__ in _NEED_THE_VECTOR:
            raise NeedsCIVectorError.of(_NEED_THE_VECTOR[kind.__module__])
    calculations = (owner for owner in owners if hasattr(owner, "fcisolver") and hasattr(owner, "mo_coeff"))
    calculation = next(calculations, None)
    return Caller() if calculation is None else _described(calculation)


def _described(calculation: Any) -> Caller:
    if getattr(calculation, "chk_ci", False):
        raise NeedsCIVectorError.of("chk_ci=True, unlike mc.ci.save(path),")
    is_casscf, solver = hasattr(calculation, "max_cycle_macro"), calculation.fcisolver
    # A CASCI that mixes several solvers asks each for its own ground state, and no more.
    if hasattr(solver, "weights") and (is_casscf or not hasattr(solver, "fcisolvers")):
        raise ValueError(
            "ShadowFCISolver finds the ground state only, and cannot serve state_average (nroots above 1), "
            "or state_average_mix in a CASSCF. Run one calculation for each spin or wfnsym."
        )
    irreps = getattr(calculation.mo_coeff, "orbsym", None)
    if irreps is not None:
        irreps = np.asarray(irreps)[calculation.ncore :][: calculation.ncas]
    has_others = np.shape(calculation.mo_coeff)[-1] > calculation.ncas
    return Caller(
        is_pyscf=True,
        optimises_orbitals=is_casscf and (has_others or calculation.internal_rotation),
        group=calculation.mol.groupname if calculation.mol.symmetry else None,
        irreps=irreps,
        stdout=calculation.stdout,
    )


def _waiting_objects() -> Iterator[object]:
    """The ``self`` of each of PySCF's methods on the stack, the nearest first."""
    frame = inspect.currentframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith("pyscf.") and "self" in frame.f_code.co_varnames:
            yield frame.f_locals.get("self")
        frame = frame.f_back
