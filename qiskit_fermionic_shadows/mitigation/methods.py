"""The methods by name, and which of them are valid for a request."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal, TypeAlias

from ..algebra.system import System
from .checks import parities_are_fixed

READOUT = "readout"
PARITY = "parity"
PARTICLE_NUMBER = "particle-number"
ROBUST = "robust"
SYMMETRY_ADJUSTED = "symmetry-adjusted"

# In the order in which they act. Each learns only the noise that those before it have left.
METHODS = (READOUT, PARITY, PARTICLE_NUMBER, ROBUST, SYMMETRY_ADJUSTED)
#: The methods that rest on ``num_particles``.
DECLARED = (PARITY, PARTICLE_NUMBER, SYMMETRY_ADJUSTED)

Methods: TypeAlias = tuple[str, ...]
Choice: TypeAlias = Methods | Literal["auto"]


def checked_mitigation(mitigation: Any, is_declared: bool) -> Choice:
    """What a user passed as ``mitigation=``: ``"auto"``, or methods in their order."""
    if mitigation is None:
        return ()
    if isinstance(mitigation, str) and mitigation == "auto":
        return "auto"
    several = isinstance(mitigation, Iterable) and not isinstance(mitigation, str | dict)
    names = list(mitigation) if several else [mitigation]
    for name in names:
        if not isinstance(name, str) or name not in METHODS:
            raise ValueError(
                f'Unknown mitigation method {name!r}. Pass None, "auto" on its own, or one or several of '
                f"{', '.join(map(repr, METHODS))}."
            )
        if name in DECLARED and not is_declared:
            raise ValueError(
                f"mitigation={name!r} needs to know the particle numbers. Declare them with "
                'num_particles=(alpha, beta), or use "readout" or "robust", which need no declaration.'
            )
    return tuple(name for name in METHODS if name in names)


def methods_for(choice: Choice, system: System, is_noiseless: bool) -> Methods:
    """The methods to apply, or a ``ValueError`` if one that was named can do nothing for this system."""
    if choice == "auto":
        if is_noiseless:
            return ()
        if system.num_particles is None:
            return (READOUT, ROBUST)
        parity = () if parities_are_fixed(system) else (PARITY,)
        return (READOUT, *parity, PARTICLE_NUMBER, ROBUST)
    if system.num_particles is None:
        # The declarations do not hold for the circuits of a gradient.
        choice = tuple(name for name in choice if name not in DECLARED)
    if PARITY in choice and parities_are_fixed(system):
        raise ValueError(
            'mitigation="parity" has nothing to verify: the mapper removed the parities\' qubits, '
            'so every shot passes. Leave it out, or use mitigation="auto".'
        )
    # A mirror circuit has the gates twice but the readout once, so the two have to be told apart.
    return tuple(name for name in METHODS if name in choice or (name == READOUT and ROBUST in choice))
