"""Every mitigation method, and the check of what a user names."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, TypeAlias

from .._base.limits import folded
from .method import Mitigation
from .methods.extrapolation import Extrapolation
from .methods.parity import Parity
from .methods.particle_number import ParticleNumber
from .methods.readout import Readout
from .methods.reference import Reference
from .methods.robust import Robust
from .methods.symmetry_adjusted import SymmetryAdjusted
from .methods.twirling import Twirling

#: In the order in which they act. Each learns only the noise that those before it have left.
METHODS: dict[str, Mitigation] = {
    method.name: method
    for method in (
        Readout(),
        Parity(),
        ParticleNumber(),
        Robust(),
        SymmetryAdjusted(),
        Twirling(),
        Extrapolation(),
        Reference(),
    )
}

#: The checked form of ``mitigation=``: names in their order, ``"auto"`` or ``"full"``.
Choice: TypeAlias = tuple[str, ...] | Literal["auto", "full"]


def measures_bias(choice: Choice) -> bool:
    """Whether a choice asks for systematic errors."""
    return choice == "full" or (choice != "auto" and any(METHODS[name].measures_bias for name in choice))


def for_steps(choice: Choice) -> Choice:
    """The cheap part of a choice. A bias that is smooth in the parameters hardly moves a minimum."""
    if isinstance(choice, str):
        return "auto"
    return tuple(name for name in choice if not METHODS[name].measures_bias)


def checked_mitigation(mitigation: object, is_declared: bool) -> Choice:
    """What a user passed as ``mitigation=``. ``is_declared`` says whether ``num_particles`` is given."""
    if mitigation is None:
        return ()
    if folded(mitigation) == "auto":
        return "auto"
    if folded(mitigation) == "full":
        return "full"
    given = (
        mitigation
        if isinstance(mitigation, Iterable) and not isinstance(mitigation, str | dict)
        else [mitigation]
    )
    names = set()
    for name in given:
        if (known := folded(name) or "") not in METHODS:
            raise ValueError(
                f'Unknown mitigation method {name!r}. Pass None, "auto" on its own, "full" on its own, or '
                f"one or several of {', '.join(map(repr, METHODS))}."
            )
        if METHODS[known].needs_numbers and not is_declared:
            free = " or ".join(
                f'"{own.name}"' for own in METHODS.values() if own.is_automatic and not own.needs_numbers
            )
            raise ValueError(
                f"mitigation={name!r} needs to know the particle numbers. Declare them with "
                f"num_particles=(alpha, beta), or use {free}, which need no declaration."
            )
        names.add(known)
    return tuple(name for name in METHODS if name in names)
