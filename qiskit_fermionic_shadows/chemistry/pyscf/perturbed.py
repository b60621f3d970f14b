"""The orbitals and the energies that a calculation would have, had its shadows come out differently.

The last shadows' noise turns the orbitals. The noise of the shadows before has turned those that the last
states were found in, so the states themselves lag a little behind the true ones. How a state follows its
orbitals takes its RDMs up to order 4, so that lag is modelled for up to two electrons only. There it is
largest, as one weak pair carries all correlation. After a VQE on shots it is part of the VQE's error, and
measured with that.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ...statistics.propagation import Uncertain
from .active_space import ActiveHamiltonian, SpinBlocks
from .ci_shadow import CIShadow, MeasuredState, has_shadows, listed
from .orbitals import OrbitalModel, active_hamiltonian, is_on_top, turns_orbitals
from .stationarity import NewtonStep, StateRotations

#: The attributes in which a calculation stores its energies.
ENERGIES = ("e_tot", "e_cas", "e_mcscf")
#: Those in which it stores any result.
RESULTS = (*ENERGIES, "e_ot", "ci", "mo_coeff", "mo_energy", "mo_occ")
# A CASSCF ends on at least this many earlier shadows that are as fine as its last. Each step about halves
# their noise.
_EARLIER = 3
# The rotations of two electrons take 0.1 GB in this many orbitals, and grow with their sixth power.
_MOST_ORBITALS = 10
# Differences over this part of a change give the orbitals' linear response to it.
_STEP = 1e-4


def perturbed_calculations(needed: Sequence[Any], known: Sequence[Any]) -> list[PerturbedCalculation]:
    """Those of some calculations, after those of any known CASSCF whose orbitals one of them has taken."""
    found = {id(casscf): PerturbedCalculation(casscf) for casscf in needed if turns_orbitals(casscf)}
    for casci in needed:
        if id(casci) not in found:
            source = next((other for other in known if _has_given_orbitals(other, casci)), None)
            if source is not None and id(source) not in found:
                found[id(source)] = PerturbedCalculation(source)
            found[id(casci)] = PerturbedCalculation(casci, found.get(id(source)))
    return list(found.values())


def _has_given_orbitals(casscf: Any, casci: Any) -> bool:
    if not turns_orbitals(casscf) or np.shape(casscf.mo_coeff) != np.shape(casci.mo_coeff):
        return False

    def projectors(calculation: Any) -> Array:
        """Onto its core and active orbitals, and onto its core."""
        ends = calculation.ncore + calculation.ncas, calculation.ncore
        return np.array([calculation.mo_coeff[:, :end] @ calculation.mo_coeff[:, :end].T for end in ends])

    return np.ndim(casci.mo_coeff) == 2 and np.allclose(
        projectors(casscf), projectors(casci), rtol=0, atol=1e-7
    )


class PerturbedCalculation:
    """Changes one calculation to fit a replicate, from the measured result that it has taken note of.

    A CASCI's orbitals follow those of its ``source``, if it has one, which must have been changed before.

    Attributes:
        shadows: Its roots that are shadows, by their places.
    """

    def __init__(self, calculation: Any, source: PerturbedCalculation | None = None):
        self._calculation, self._source, self._orbitals = calculation, source, calculation.mo_coeff
        self._angles: Array = np.zeros(0)
        self._roots = [
            CIShadow.of(root, calculation.nelecas) if has_shadows(root) else root
            for root in listed(calculation.ci)
        ]
        self.shadows = {place: root for place, root in enumerate(self._roots) if isinstance(root, CIShadow)}
        self._hamiltonian = active_hamiltonian(calculation, calculation.mo_coeff)
        self._weights = np.asarray(getattr(calculation.fcisolver, "weights", [1.0] * len(self._roots)))
        self._measured, self._model = self._rdms(), None
        self._lagging: dict[int, NewtonStep] = {}
        self._newton_step: NewtonStep | None = None
        self._stepping: list[CIShadow] = []
        if turns_orbitals(calculation):
            self._model = model = OrbitalModel(calculation.copy(), self._orbitals, self._mean(self._measured))
            self._pulls = np.array([model.gradient_for(rdms) - model.gradient for rdms in self._measured])
            if sum(calculation.nelecas) <= 2 and calculation.ncas <= _MOST_ORBITALS:
                self._lagging = {
                    place: NewtonStep([StateRotations(root.state, root.estimate)])
                    for place, root in self.shadows.items()
                    if root.state.hamiltonian is not None and not root.state.is_exact
                }

    @property
    def earlier_sources(self) -> list[Uncertain]:
        """What stands for the noise of the earlier shadows, whose numbers `add_lags` takes."""
        return [self.shadows[place].estimate.sources[0] for place in self._lagging] * _EARLIER

    def add_lags(self, earlier: Iterator[Array]) -> None:
        """Add to the replicate what the earlier shadows' noise has done to each last state."""
        lags: dict[int, Array] = {}
        for _ in range(_EARLIER if self._lagging else 0):
            assert self._model is not None
            rdms = list(self._measured)
            for place in self._lagging:
                root = self.shadows[place]
                noise = root.estimate.means_from(next(earlier) - root.estimate.sources[0].means)
                noise = noise + lags.get(place, 0.0)
                rdms[place] += root.as_given(SpinBlocks.of_products(noise, root.num_modes // 2))
            change = self._model.slope(self._model.relaxation(self._mean(rdms)))
            for place, step in self._lagging.items():
                [rotations] = step.rotations
                slopes = rotations.slopes(self.shadows[place].in_measured_orbitals(change))
                lags[place] = rotations.shift(step.response(slopes), 2)
        for place, lag in lags.items():
            self.shadows[place].state.shift_replicate(lag)

    def prepare_newton_step(self, rotations: Mapping[MeasuredState, StateRotations]) -> None:
        """Let `make_stationary` move those of its states that have rotations, with the orbitals following."""
        places = [place for place, root in self.shadows.items() if root.state in rotations]
        self._stepping = roots = [self.shadows[place] for place in places]
        columns = []
        for place, root in zip(places, roots, strict=True) if self._model else ():
            assert self._model is not None
            for slope in rotations[root.state].rdm_slopes():
                parts = [self._mean(self._measured), root.as_given(slope)]
                moved = SpinBlocks.mean(parts, [1, _STEP * self._weights[place]])
                change = self._model.slope(self._model.relaxation(moved) / _STEP)
                slopes = [
                    rotations[other.state].slopes(other.in_measured_orbitals(change)) for other in roots
                ]
                columns.append(np.concatenate(slopes))
        if roots:
            coupling = np.transpose(columns) if columns else 0.0
            self._newton_step = NewtonStep([rotations[root.state] for root in roots], coupling)

    def make_stationary(self) -> None:
        """Shift the replicate to where its states and its orbitals are stationary together."""
        if self._newton_step is not None:
            change = self._change_in(self._orbitals_for(self._rdms()))
            self._newton_step.take([root.in_measured_orbitals(change) for root in self._stepping])

    def apply(self, *, is_stationary: bool) -> None:
        """Change the calculation to fit the replicate that is in force."""
        calculation, energy, rdms = self._calculation, self._hamiltonian.energy, self._rdms()
        calculation.mo_coeff = self._orbitals_for(rdms)
        shifts = np.array([energy(new) - energy(old) for new, old in zip(rdms, self._measured, strict=True)])
        if self._model is not None and not is_stationary:
            # The stored energies are already corrected for the fit of the orbitals to noise, so they move in
            # first order only.
            shifts += 2 * self._pulls @ self._angles
        else:
            shifts += list(map(self._change_in(calculation.mo_coeff).energy, rdms))
        for name in ENERGIES:
            if (stored := getattr(calculation, name, None)) is not None:
                setattr(calculation, name, stored + (shifts if np.ndim(stored) else shifts @ self._weights))
        if hasattr(calculation.fcisolver, "weights"):
            calculation.fcisolver.e_states = calculation.fcisolver.e_states + shifts
        if calculation.canonicalization and self._hamiltonian.is_restricted:
            calculation.canonicalize_(
                sort=calculation.sorting_mo_energy, cas_natorb=calculation.natorb, verbose=0
            )
        if is_on_top(calculation):
            calculation.compute_pdft_energy_(dump_chk=False)

    def _orbitals_for(self, rdms: list[SpinBlocks]) -> Any:
        if self._model is not None:
            self._angles = self._model.relaxation(self._mean(rdms))
            return self._model.turned(self._angles)
        return self._orbitals if self._source is None else self._source._carried(self._orbitals)

    def _change_in(self, orbitals: Any) -> ActiveHamiltonian:
        if orbitals is self._orbitals:
            return self._hamiltonian * 0.0
        return active_hamiltonian(self._calculation, orbitals) - self._hamiltonian

    def _carried(self, orbitals: Array) -> Array:
        """Other orbitals of the same molecule, turned as this calculation's last were."""
        from pyscf.lib import tag_array

        assert self._model is not None
        turned = self._model.turned(self._angles) @ np.linalg.lstsq(self._model.orbitals, orbitals)[0]
        result: Array = tag_array(turned, **getattr(orbitals, "__dict__", {}))
        return result

    def _mean(self, rdms: list[SpinBlocks]) -> SpinBlocks:
        return SpinBlocks.mean(rdms, list(self._weights))

    def _rdms(self) -> list[SpinBlocks]:
        calculation = self._calculation
        if len(self.shadows) == len(self._roots):
            return [root.rdms for root in self._roots]
        one, two = calculation.fcisolver.states_make_rdm12s(
            self._roots, calculation.ncas, calculation.nelecas
        )
        return [SpinBlocks(blocks) for blocks in zip(*one, *two, strict=True)]
