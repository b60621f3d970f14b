"""How the orbitals of a CASSCF respond to a change of the RDMs, from PySCF's own gradient and Hessian.

In PySCF's units a rotation x changes the energy by 2 g·x + x·Hx, at fixed RDMs. The gradient g is linear in
those.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..._base.arrays import Array
from .active_space import ActiveHamiltonian, SpinBlocks

# Central differences over this angle give the integrals' slopes to about 1e-8.
_STEP = 1e-4
# A rotation whose curvature is below this many hartree counts as free, and no finer shadow is bought for it.
_FLAT = 1e-3
# It leaves the energy as it is, as that about the axis of a linear molecule can, if the curvature is below
# this.
_REDUNDANT = 1e-7
# Where the energy is so flat that noise would turn an orbital by more radians than this, the model fails.
_FARTHEST = 0.5


def active_hamiltonian(calculation: Any, orbitals: Any) -> ActiveHamiltonian:
    """That of a CASCI or CASSCF in these orbitals."""
    one_body, core = calculation.get_h1eff(orbitals)
    if np.ndim(orbitals) == 3:
        # The unrestricted get_h2eff does not pick the active orbitals by itself.
        pairs = zip(orbitals, calculation.ncore, strict=True)
        orbitals = [of_spin[:, first : first + calculation.ncas] for of_spin, first in pairs]
    return ActiveHamiltonian.of(one_body, calculation.get_h2eff(orbitals), calculation.ncas, core)


class OrbitalModel:
    """The energy of a CASSCF near some orbitals, for given RDMs.

    Attributes:
        gradient: g, with an entry for each rotation that is not redundant.
        curvatures: About the diagonal of H, and at least that of a flat rotation.
        hessian_times: Gives Hx for x.
    """

    def __init__(self, calculation: Any, orbitals: Any, rdms: SpinBlocks):
        self.calculation, self.orbitals, self._eris = calculation, orbitals, calculation.ao2mo(orbitals)
        self.gradient, _, self.hessian_times, diagonal = self._expanded(rdms)
        self.curvatures = np.maximum(abs(diagonal), _FLAT)

    def gradient_for(self, rdms: SpinBlocks) -> Array:
        """g for other RDMs."""
        return np.asarray(self._expanded(rdms)[0])

    def turned(self, angles: Array) -> Any:
        """The orbitals after a rotation."""
        return self.calculation.rotate_mo(self.orbitals, self.calculation.update_rotate_matrix(angles))

    def slope(self, angles: Array) -> ActiveHamiltonian:
        """What a rotation adds to the active space's Hamiltonian, to first order. Its mean is 2 g·x."""
        step = _STEP / (float(np.linalg.norm(angles)) or 1.0)
        after, before = (active_hamiltonian(self.calculation, self.turned(s * angles)) for s in (step, -step))
        return (after - before) * (0.5 / step)

    def solved(self, right: Array, operator: Callable[[Array], Array] | None = None) -> tuple[Array, bool]:
        """The x with Hx = ``right``, for H or an operator that resembles it, and whether it was found."""
        if not right.any():
            return np.zeros_like(right), True
        shape = (len(right),) * 2
        system = LinearOperator(shape, operator or self.hessian_times, dtype=float)
        scaling = LinearOperator(shape, lambda x: x / self.curvatures, dtype=float)
        angles, failure = gmres(system, right, rtol=1e-6, atol=1e-8, restart=100, maxiter=2, M=scaling)
        return angles, not failure

    def relaxation(self, rdms: SpinBlocks) -> Array:
        """How far the best orbitals for other RDMs lie from those for the model's."""
        values, vectors = self._spectrum
        angles = (self.gradient - self.gradient_for(rdms)) @ vectors / values
        return np.asarray(vectors @ (_FARTHEST * np.tanh(angles / _FARTHEST)))

    def on_top_slopes(self, rdms: SpinBlocks) -> tuple[ActiveHamiltonian, Array]:
        """The slopes of a state's MC-PDFT energy: in its RDMs, as integrals, and in the orbitals, as a g."""
        from pyscf.mcscf import mc1step

        calculation = self.calculation
        integrals, core, eris = on_top_integrals(calculation, self.orbitals, rdms)
        effective = calculation.copy()
        effective.get_hcore = lambda *_: core
        return integrals, mc1step.gen_g_hop(effective, self.orbitals, 1, *rdms.summed(), eris)[0]

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        size = len(self.gradient)
        hessian = np.reshape([self.hessian_times(axis) for axis in np.eye(size)], (size, size))
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return values[abs(values) > _REDUNDANT], vectors[:, abs(values) > _REDUNDANT]

    def _expanded(self, rdms: SpinBlocks) -> Any:
        pair = rdms.real.summed() if np.ndim(self.orbitals) == 2 else rdms.real.grouped()
        return self.calculation.gen_g_hop(self.orbitals, 1, *pair, self._eris)


def turns_orbitals(calculation: Any) -> bool:
    """Whether it is a CASSCF with orbitals to turn."""
    has_others = np.shape(calculation.mo_coeff)[-1] > calculation.ncas
    return hasattr(calculation, "max_cycle_macro") and (has_others or calculation.internal_rotation)


def is_on_top(calculation: object) -> bool:
    """Whether a calculation's energies are those of MC-PDFT."""
    return hasattr(calculation, "get_pdft_veff")


def on_top_integrals(
    calculation: Any, orbitals: Array, rdms: SpinBlocks
) -> tuple[ActiveHamiltonian, Array, Any]:
    """The Hamiltonian whose energy has the slopes of a state's MC-PDFT energy.

    Returns:
        Its part in the active space, its core Hamiltonian, and its two-body part as PySCF's ``eris``.
    """
    functional, active = calculation.otfnal, slice(calculation.ncore, calculation.ncore + calculation.ncas)
    functional.reset(mol=calculation.mol)
    one_body, eris = calculation.get_pdft_veff(
        orbitals,
        casdm1s=np.array(rdms.grouped()[0]),
        casdm2=rdms.summed()[1],
        incl_coul=True,
        paaa_only=True,
        drop_mcwfn=True,
    )
    # A hybrid functional takes a share of the wave function's own repulsion.
    if share := functional._numint.rsh_and_hybrid_coeff(functional.otxc, spin=calculation.mol.spin)[2][0]:
        from pyscf.mcscf.mc_ao2mo import _ERIS

        exact, names = _ERIS(calculation, orbitals), ("vhf_c", "ppaa", "papa", "j_pc", "k_pc")
        eris = SimpleNamespace(**{key: getattr(eris, key) + share * getattr(exact, key)[:] for key in names})
    core = calculation.get_hcore() + one_body
    effective = (orbitals.T @ core @ orbitals + eris.vhf_c)[active, active]
    return ActiveHamiltonian.of(effective, eris.ppaa[active, active], calculation.ncas, 0.0), core, eris
