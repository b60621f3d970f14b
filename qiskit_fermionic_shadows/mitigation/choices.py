"""Every mitigation method, and the check of what a user names."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, TypeAlias

from .._base.limits import lower_case
from .method import Mitigation
from .methods.cancellation import Cancellation
from .methods.extrapolation import Extrapolation
from .methods.local_extrapolation import LocalExtrapolation
from .methods.noise_learning import NoiseLearning
from .methods.noise_probe import NoiseProbe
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
        Cancellation(),
        LocalExtrapolation(),
        Extrapolation(),
        Reference(),
        NoiseProbe(),
        NoiseLearning(),
    )
}

#: The checked form of ``mitigation=``: names in their order, or a level.
Choice: TypeAlias = tuple[str, ...] | Literal["auto", "full"]


def for_steps(choice: Choice) -> Choice:
    """The cheap part of a choice. A bias that is smooth in the parameters hardly moves a minimum."""
    if isinstance(choice, str):
        return "auto"
    return tuple(name for name in choice if not METHODS[name].runs_variants)


def check_reference_is_used(choice: Choice) -> None:
    """Refuse ``reference=`` beside a mitigation that would ignore it."""
    if choice != "full" and Reference.name not in choice:
        raise ValueError('reference= is used only by mitigation="full" or "reference". Pass one of them too.')


def checked_mitigation(mitigation: object) -> Choice:
    """What a user passed as ``mitigation=``."""
    if mitigation is None:
        return ()
    if lower_case(mitigation) == "auto":
        return "auto"
    if lower_case(mitigation) == "full":
        return "full"
    is_list = isinstance(mitigation, Iterable) and not isinstance(mitigation, str | dict)
    given = list(mitigation) if isinstance(mitigation, Iterable) and is_list else [mitigation]
    listed = [name for name, method in METHODS.items() if method.is_listed]
    for name in given:
        if lower_case(name) not in listed:
            raise ValueError(
                f'Unknown mitigation method {name!r}. Pass None, "auto" on its own, "full" on its own, or '
                f"one or several of {', '.join(map(repr, listed))}."
            )
    names = tuple(name for name in listed if name in map(lower_case, given))
    for name in names:
        if other := next((other for other in METHODS[name].excludes if other in names), None):
            raise ValueError(
                f"mitigation={name!r} and {other!r} would each remove the same errors. Name only one."
            )
    return names
