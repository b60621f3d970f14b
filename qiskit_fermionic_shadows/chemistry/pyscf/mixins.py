"""What `ShadowFCISolver.attach` adds to one CASCI or CASSCF object.

It is a mixin, as PySCF's ``density_fit()`` adds one, so no other object changes. With any other solver in
``fcisolver``, each method does what PySCF's does.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import inf
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.progress import stage
from .call_context import CallingCalculation
from .ci_shadow import CIShadow, NeedsCIVectorError, has_shadows, listed, with_possible_occupations
from .gradients import with_mixin
from .orbitals import active_hamiltonian, turns_orbitals
from .perturbed import ENERGIES
from .replicate import KNOWN, REPLICATE, MeasuredFloat
from .state_average import History

# By the module that defines their classes.
_NEED_THE_VECTOR = {
    "pyscf.mcscf.newton_casscf": "CASSCF's newton()",
    "pyscf.mcpdft.lpdft": "L-PDFT",
    "pyscf.mcpdft.mspdft": "Multi-state PDFT",
}


def add_mixin(calculation: Any) -> None:
    """Give a calculation the mixin for its kind, ahead of those that it has."""
    from pyscf.mcscf.casci import CASBase

    if not isinstance(calculation, CASBase):
        raise TypeError(f"attach() takes a CASCI or a CASSCF of PySCF, not {type(calculation).__name__}.")
    calculation.__class__ = _mixed_class(type(calculation))
    KNOWN.calculations.add(calculation)
    # From now on ``propagate`` changes them on the calculation.
    for name in ENERGIES:
        if isinstance(stored := getattr(calculation, name, None), MeasuredFloat):
            setattr(calculation, name, np.float64(float(stored)))


def _mixed_class(kind: type) -> Any:
    from pyscf import lib
    from pyscf.mcscf.addons import StateAverageMCSCF

    mixin = _ShadowCASSCF if hasattr(kind, "max_cycle_macro") else _ShadowCASCI
    if kind.__bases__[0] is StateAverageMCSCF:
        # A state average looks for the plain calculation among its direct bases, so it stays on top.
        return lib.make_class((StateAverageMCSCF, _mixed_class(kind.__bases__[1])))
    if kind.__bases__[0] is mixin:
        return kind
    try:
        plain = lib.drop_class(kind, mixin) if issubclass(kind, mixin) else kind
    except TypeError:
        return kind
    return lib.make_class((mixin, plain))


def _unpickled(plain: type) -> Any:
    kind = _mixed_class(plain)
    return kind.__new__(kind)


class _ShadowCAS:
    """What CASCI and CASSCF share."""

    __name_mixin__ = "Shadow"

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """A copy holds the same results, so ``propagate`` has to know it too."""
        calculation = super().__new__(cls)
        KNOWN.calculations.add(calculation)
        return calculation

    def __reduce_ex__(self, protocol: Any) -> Any:
        """The class has no name that pickle could look up, but that of the plain calculation has."""
        mixin, *plain = type(self).__bases__
        if mixin in (_ShadowCASCI, _ShadowCASSCF):
            return _unpickled, tuple(plain), self.__getstate__()
        return super().__reduce_ex__(protocol)

    def _histories(self: Any) -> list[History]:
        solvers = getattr(self.fcisolver, "fcisolvers", [self.fcisolver])
        histories = (getattr(solver, "_history", None) for solver in solvers)
        return [history for history in histories if isinstance(history, History)]

    @contextmanager
    def _as_caller(self: Any, trial_orbitals: Any = None) -> Iterator[None]:
        """Tell the solvers which calculation is calling. One that cannot be served is refused."""
        with ExitStack() as stack:
            for history in self._histories():
                for kind in type(self).__mro__:
                    if kind.__module__ in _NEED_THE_VECTOR:
                        raise NeedsCIVectorError.of(_NEED_THE_VECTOR[kind.__module__])
                if getattr(self, "chk_ci", False):
                    raise NeedsCIVectorError.of("chk_ci=True, unlike mc.ci.save(path),")
                stack.callback(setattr, history, "context", history.context)
                history.context = CallingCalculation(self, trial_orbitals)
                history.calculations.add(self)
                KNOWN.calculations.add(self)
            yield

    def dump_flags(self: Any, *arguments: Any, **options: Any) -> Any:
        with self._as_caller():
            return super().dump_flags(*arguments, **options)  # type: ignore[misc]

    def density_fit(self: Any, *arguments: Any, **options: Any) -> Any:
        fitted = super().density_fit(*arguments, **options)  # type: ignore[misc]
        add_mixin(fitted)
        return fitted

    def nuc_grad_method(self: Any, *arguments: Any, **options: Any) -> Any:
        return with_mixin(super().nuc_grad_method(*arguments, **options))  # type: ignore[misc]

    Gradients = nuc_grad_method

    def spin_square(self: Any, *arguments: Any, **options: Any) -> Any:
        """⟨S²⟩ and the multiplicity, as from ``mcscf.spin_square``, which needs a CI vector."""
        from pyscf import fci, mcscf

        if not has_shadows(self.ci):
            return getattr(super(), "spin_square", lambda: mcscf.spin_square(self))(*arguments, **options)
        if np.ndim(self.mo_coeff) == 2:
            return self.fcisolver.spin_square(self.ci, self.ncas, self.nelecas)
        pairs, overlap = list(zip(self.mo_coeff, self.ncore, strict=True)), self._scf.get_ovlp()
        active = [orbitals[:, first : first + self.ncas] for orbitals, first in pairs]
        one, two = self.fcisolver.make_rdm12s(self.ci, self.ncas, self.nelecas)
        square = fci.spin_op.spin_square_general(*one, *two, active, overlap)[0]
        square += self._scf.spin_square([orbitals[:, :first] for orbitals, first in pairs], overlap)[0]
        return square, float(np.sqrt(1 + 4 * max(square, 0.0)))

    def cas_natorb(
        self: Any,
        mo_coeff: Any = None,
        ci: Any = None,
        eris: Any = None,
        sort: bool = False,
        casdm1: Array | None = None,
        *arguments: Any,
        **options: Any,
    ) -> Any:
        """Keeps an orbital in the active space even if noise has made its occupation negative."""
        calculation = self
        if has_shadows(ci := self.ci if ci is None else ci):
            if casdm1 is None:
                casdm1 = self.fcisolver.make_rdm1(ci, self.ncas, self.nelecas)
            casdm1 = with_possible_occupations(casdm1)
            if hasattr(self.fcisolver, "fcisolvers"):
                calculation = self.copy().set(fcisolver=_RotationOfMix(self.fcisolver))
        plain = super(_ShadowCAS, calculation)
        return plain.cas_natorb(mo_coeff, ci, eris, sort, casdm1, *arguments, **options)  # type: ignore[attr-defined]

    def cas_natorb_(self: Any, *arguments: Any, **options: Any) -> Any:
        self.mo_coeff, self.ci, self.mo_occ = result = self.cas_natorb(*arguments, **options)
        return result

    def canonicalize(
        self: Any,
        mo_coeff: Any = None,
        ci: Any = None,
        eris: Any = None,
        sort: bool = False,
        cas_natorb: bool = False,
        casdm1: Array | None = None,
        *arguments: Any,
        **options: Any,
    ) -> Any:
        """NEVPT2 starts with this, for one root, and gets a shadow that holds the integrals it will need."""
        is_for_nevpt2 = cas_natorb and casdm1 is None and has_shadows(ci) and not isinstance(ci, list)
        if is_for_nevpt2 and isinstance(self.ci, list):
            # NEVPT2 shares this list, and is about to put the rotated state into it.
            self.ci = list(self.ci)
        if is_for_nevpt2 and REPLICATE.get() is not None:
            # An NEVPT2 object that was built beforehand holds the orbitals from before the replicate.
            state = CIShadow.of(ci, self.nelecas).state
            for root in filter(has_shadows, listed(self.ci)):
                if CIShadow.of(root, self.nelecas).state is state:
                    mo_coeff, ci = self.mo_coeff, root
        result = super().canonicalize(mo_coeff, ci, eris, sort, cas_natorb, casdm1, *arguments, **options)  # type: ignore[misc]
        if is_for_nevpt2:
            result[1].hamiltonian, result[1].unrotated = active_hamiltonian(self, result[0]), None
        return result


class _ShadowCASCI(_ShadowCAS):
    __name_mixin__ = "Shadow"

    def kernel(self: Any, *arguments: Any, **options: Any) -> Any:
        with self._as_caller():
            return super().kernel(*arguments, **options)  # type: ignore[misc]


class _ShadowCASSCF(_ShadowCAS):
    __name_mixin__ = "Shadow"

    @stage("CASSCF")
    def kernel(self: Any, mo_coeff: Any = None, ci0: Any = None, *arguments: Any, **options: Any) -> Any:
        """Orbitals and angles are first stepped together, where that can be done."""
        orbitals = self.mo_coeff if mo_coeff is None else mo_coeff
        is_plain = np.ndim(orbitals) == 2 and not hasattr(self, "with_solvent") and REPLICATE.get() is None
        if (
            is_plain
            and hasattr(self.fcisolver, "_approach")
            and self.max_cycle_macro
            and turns_orbitals(self)
        ):
            self.mo_coeff = orbitals
            if self.mol.symmetry and hasattr(self, "label_symmetry_"):
                self.mo_coeff = self.label_symmetry_(orbitals)
            with self._as_caller(self.mo_coeff):
                mo_coeff = self.fcisolver._approach(self, self.mo_coeff, self.ci if ci0 is None else ci0)
        try:
            return super().kernel(mo_coeff, ci0, *arguments, **options)  # type: ignore[misc]
        finally:
            for history in self._histories():
                history.approached = None

    def casci(self: Any, mo_coeff: Any, *arguments: Any, **options: Any) -> Any:
        with self._as_caller(mo_coeff):
            return super().casci(mo_coeff, *arguments, **options)  # type: ignore[misc]

    def max_stepsize_scheduler(self: Any, envs: dict[str, Any]) -> Any:
        """PySCF cuts its steps whenever the energy fails to fall, so noise would soon stall it."""
        if any(history.run and history.run.explains(envs["de"]) for history in self._histories()[:1]):
            envs = {**envs, "de": -inf}
        return super().max_stepsize_scheduler(envs)  # type: ignore[misc]

    def newton(self: Any) -> Any:
        if self._histories():
            raise NeedsCIVectorError.of(_NEED_THE_VECTOR["pyscf.mcscf.newton_casscf"])
        return super().newton()  # type: ignore[misc]

    def _state_average_nuc_grad_method(self: Any, *arguments: Any, **options: Any) -> Any:
        """PySCF's hook for the gradients of a state average."""
        return with_mixin(super()._state_average_nuc_grad_method(*arguments, **options))  # type: ignore[misc]


class _RotationOfMix:
    """Stands for the solver of ``state_average_mix_``, and lets each of its solvers rotate its states."""

    def __init__(self, mix: Any):
        self._mix = mix

    def states_transform_ci_for_orbital_rotation(self, ci: list[Any], norb: int, nelec: Any, u: Array) -> Any:
        from pyscf.fci.addons import transform_ci

        solvers = [solver for solver in self._mix.fcisolvers for _ in range(solver.nroots)]
        return [
            CIShadow.of(root, nelec).rotated(np.array([u, u]))
            if has_shadows(root)
            else transform_ci(root, self._mix._get_nelec(solver, nelec), u)
            for solver, root in zip(solvers, ci, strict=True)
        ]
