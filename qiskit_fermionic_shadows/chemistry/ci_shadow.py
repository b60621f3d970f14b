"""The shadow that stands where PySCF keeps its CI vector."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import NoReturn

import numpy as np

from .._base.arrays import Array
from ..shadow import FermionicShadow
from .sectors import spin_operator

_OF_ARRAYS = frozenset({"ravel", "reshape", "flatten", "size", "shape", "conj", "dot", "T"})


class NeedsCIVectorError(NotImplementedError, AttributeError):
    """A refusal. PySCF probes for what a solver can do with ``getattr``, so it is an ``AttributeError``."""

    @classmethod
    def of(cls, what: str) -> NeedsCIVectorError:
        return cls(
            f"{what} needs the CI vector, but ShadowFCISolver gives a shadow, which holds the 1- and 2-RDM "
            "only. So NEVPT2, MC-PDFT gradients, newton(), chk_ci, transition RDMs and the functions of "
            "pyscf.fci do not work on it. Use mc.fcisolver.make_rdm12(mc.ci, ...) or mc.ci.expectation(...)."
        )


class CIShadow(FermionicShadow):
    """A `FermionicShadow` that remembers how its state was found, and refuses to be taken for an array.

    Attributes:
        parameters: The ansatz's parameter values, if it has any.
        real_rdms: Whether PySCF is given real RDMs. None leaves that to the data.
    """

    parameters: Array | None
    real_rdms: bool | None

    @classmethod
    def of(cls, shadow: FermionicShadow, parameters: Array | None, real_rdms: bool | None) -> CIShadow:
        state = object.__new__(cls)
        vars(state).update(vars(shadow), parameters=parameters, real_rdms=real_rdms)
        return state

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise NeedsCIVectorError.of("Using mc.ci as an array")

    def __getitem__(self, index: object) -> NoReturn:
        raise NeedsCIVectorError.of("Indexing mc.ci")

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_ARRAYS:
            raise NeedsCIVectorError.of(f"mc.ci.{name}")
        raise AttributeError(f"A FermionicShadow has no attribute {name!r}.")


def spin_square(shadow: FermionicShadow) -> tuple[float, float]:
    """⟨S²⟩ and the multiplicity 2S + 1, for alpha and beta orbitals that are the same."""
    value = float(shadow.expectation(spin_operator(shadow.num_modes // 2)).value)
    return value, float(np.sqrt(1 + 4 * max(value, 0.0)))


def _teach_pyscf_the_spin_of_a_shadow() -> None:
    """``mcscf.spin_square`` goes past the solver, to two functions of a CI vector that RDMs can answer.

    They get a case for shadows, and stay as they are for every other argument.
    """
    from pyscf.fci import spin_op

    def in_orbitals(
        fcivec: FermionicShadow,
        norb: int,
        nelec: object,
        mo_coeff: object = None,
        ovlp: object = 1,
        fcisolver: object = None,
    ) -> tuple[float, float]:
        if mo_coeff is None:
            return spin_square(fcivec)
        one, two = fcivec.to_pyscf(spin_blocks=True, real=True)
        value, multiplicity = spin_op.spin_square_general(*one, *two, mo_coeff, ovlp)
        return value, multiplicity

    def extended(original: Callable[..., object]) -> Callable[..., object]:
        @wraps(original)
        def function(fcivec: object, *args: object, **options: object) -> object:
            chosen: Callable[..., object] = in_orbitals if isinstance(fcivec, FermionicShadow) else original
            return chosen(fcivec, *args, **options)

        return function

    spin_op.spin_square0, spin_op.spin_square = map(extended, (spin_op.spin_square0, spin_op.spin_square))


if find_spec("pyscf") is not None:
    _teach_pyscf_the_spin_of_a_shadow()
