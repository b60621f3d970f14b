"""Which of PySCF's calculations is calling the solver.

PySCF passes a solver integrals and nothing else. Its own solvers are built with the molecule, and can do all
that its methods go on to ask. Ours has to know the point group to read ``wfnsym``, and to refuse a method
before the shots that it would waste, so it looks at the methods of PySCF that are waiting for it.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any, TextIO

import numpy as np

from ..._base.arrays import Array
from .ci_shadow import NeedsCIVectorError

# By the module that defines their classes.
_NEED_THE_VECTOR = {
    "pyscf.mcscf.newton_casscf": "CASSCF's newton()",
    "pyscf.mcpdft.lpdft": "L-PDFT",
    "pyscf.mcpdft.mspdft": "Multi-state PDFT",
}


@dataclass(frozen=True)
class Caller:
    """What is known of the calculation. The defaults stand for a direct call of ``kernel``.

    Attributes:
        calculation: The CASCI or CASSCF that is calling.
        orbitals: Those that its integrals are over. A CASSCF stores them only when it ends.
        optimises_orbitals: Whether it is a CASSCF with orbitals to turn.
        group: The name of the molecule's point group, if it was built with symmetry.
        irreps: The irreps of the active orbitals, if they are labelled.
        stdout: Where the calculation prints.
    """

    calculation: Any = None
    orbitals: Any = None
    optimises_orbitals: bool = False
    group: str | None = None
    irreps: Array | None = None
    stdout: TextIO | None = None


def checked_caller() -> Caller:
    """The calculation that is calling. One that cannot be served is refused."""
    scopes = list(_waiting_methods())
    for kind in (kind for scope in scopes for kind in type(scope.get("self")).__mro__):
        if kind.__module__ in _NEED_THE_VECTOR:
            raise NeedsCIVectorError.of(_NEED_THE_VECTOR[kind.__module__])
    scope = next((own for own in scopes if is_calculation(own.get("self"))), None)
    return Caller() if scope is None else _described(scope["self"], scope.get("mo_coeff"))


def waiting_calculations() -> list[Any]:
    """The CASCI and CASSCF objects that PySCF's methods on the stack belong to, or rest on."""
    owners = [scope.get("self") for scope in _waiting_methods()]
    related = (own for owner in owners for own in (owner, *map(vars(owner).get, ("base", "_mc"))))
    return [own for own in related if is_calculation(own)]


def waiting_gradients() -> list[Any]:
    """The objects for nuclear gradients whose methods are on the stack."""
    return [
        scope["self"] for scope in _waiting_methods() if "de" in getattr(scope.get("self"), "__dict__", ())
    ]


def optimises_geometry() -> bool:
    """Whether one of the optimisers of ``pyscf.geomopt`` is waiting."""
    return any(module.startswith("pyscf.geomopt.") for module, _ in _frames())


def is_calculation(candidate: object) -> bool:
    """Whether it is a CASCI or a CASSCF, of any kind."""
    return all(hasattr(type(candidate), name) for name in ("get_h1eff", "get_h2eff", "ncore"))


def turns_orbitals(calculation: Any) -> bool:
    """Whether it is a CASSCF with orbitals to turn."""
    has_others = np.shape(calculation.mo_coeff)[-1] > calculation.ncas
    return hasattr(calculation, "max_cycle_macro") and (has_others or calculation.internal_rotation)


def _described(calculation: Any, orbitals: Any) -> Caller:
    if getattr(calculation, "chk_ci", False):
        raise NeedsCIVectorError.of("chk_ci=True, unlike mc.ci.save(path),")
    irreps = getattr(calculation.mo_coeff, "orbsym", None)
    if irreps is not None:
        irreps = np.asarray(irreps)[calculation.ncore :][: calculation.ncas]
    return Caller(
        calculation=calculation,
        orbitals=calculation.mo_coeff if orbitals is None else orbitals,
        optimises_orbitals=turns_orbitals(calculation),
        group=calculation.mol.groupname if calculation.mol.symmetry else None,
        irreps=irreps,
        stdout=calculation.stdout,
    )


def _waiting_methods() -> Iterator[Mapping[str, Any]]:
    """The local variables of each of PySCF's methods on the stack, the nearest first."""
    for module, frame in _frames():
        if module.startswith("pyscf.") and frame.f_code.co_varnames[:1] == ("self",):
            yield frame.f_locals


def _frames() -> Iterator[tuple[str, FrameType]]:
    """The stack, with the name of each frame's module."""
    frame = inspect.currentframe()
    while frame is not None:
        yield str(frame.f_globals.get("__name__")), frame
        frame = frame.f_back
