"""The orbitals and the energies that a calculation would have, had its shadows come out differently.

The last shadows' noise turns the orbitals. The noise of the shadows before has turned those that the last
states were found in, so the states themselves lag a little behind the true ones. How a state answers its
orbitals takes its RDMs up to order 4, so that lag is followed for up to two electrons only. There it is
largest, as one weak pair carries all correlation. docs/pyscf-method.md says how much it adds.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ...statistics.propagation import Uncertain
from .blocks import SpinBlocks
from .call_context import turns_orbitals
from .ci_shadow import CIShadow, has_shadows, listed
from .orbitals import OrbitalModel, active_hamiltonian, is_on_top
from .rdm_estimate import Resample, Tomogram
from .response import Response

_ENERGIES = ("e_tot", "e_cas", "e_mcscf")
#: The attributes in which a calculation stores its result.
RESULTS = (*_ENERGIES, "e_ot", "ci", "mo_coeff", "mo_energy", "mo_occ")
# A CASSCF ends on at least this many earlier shadows that are as fine as its last. Each step about halves
# their noise.
_EARLIER = 3
# The response of two electrons takes 0.8 GB in this many orbitals.
_MOST_ORBITALS = 10


def movers_of(needed: Sequence[Any], known: Sequence[Any]) -> list[Mover]:
    """Those of some calculations, after those of any known CASSCF whose orbitals one of them has taken."""
    movers = {id(own): Mover(own) for own in needed if turns_orbitals(own)}
    for own in needed:
        if id(own) not in movers:
            source = next((other for other in known if _has_given_orbitals(other, own)), None)
            if source is not None and id(source) not in movers:
                movers[id(source)] = Mover(source)
            movers[id(own)] = Mover(own, movers.get(id(source)))
    return list(movers.values())


def _has_given_orbitals(casscf: Any, casci: Any) -> bool:
    if not turns_orbitals(casscf) or np.shape(casscf.mo_coeff) != np.shape(casci.mo_coeff):
        return False

    def spaces(own: Any) -> Array:
        """Where its active orbitals end and begin."""
        parts = own.mo_coeff[:, : own.ncore + own.ncas], own.mo_coeff[:, : own.ncore]
        return np.array([part @ part.T for part in parts])

    return np.ndim(casci.mo_coeff) == 2 and np.allclose(spaces(casscf), spaces(casci), rtol=0, atol=1e-7)


class Mover:
    """Moves one calculation, whose measured result it has taken note of.

    A CASCI's orbitals follow those of its ``source``, if it has one, which must have been moved before.
    """

    def __init__(self, calculation: Any, source: Mover | None = None):
        self._calculation, self._source = calculation, source
        self._angles: Array = np.zeros(0)
        self._roots = [
            CIShadow.of(own, calculation.nelecas) if has_shadows(own) else own
            for own in listed(calculation.ci)
        ]
        self._shadows = {place: own for place, own in enumerate(self._roots) if isinstance(own, CIShadow)}
        self._hamiltonian = hamiltonian = active_hamiltonian(calculation, calculation.mo_coeff)
        self._weights = np.asarray(getattr(calculation.fcisolver, "weights", [1.0] * len(self._roots)))
        self._measured, self._model, self._responses = self._rdms(), None, {}
        if turns_orbitals(calculation):
            self._model = model = OrbitalModel(
                calculation.copy(), calculation.mo_coeff, self._mean(self._measured)
            )
            self._pulls = np.array([model.gradient_for(own) - model.gradient for own in self._measured])
            is_small = sum(calculation.nelecas) <= 2 and calculation.ncas <= _MOST_ORBITALS
            if hamiltonian.is_restricted and is_small:
                self._responses = {place: Response(own, hamiltonian) for place, own in self._shadows.items()}

    @property
    def tomograms(self) -> list[Tomogram]:
        """Those of its states."""
        return [root.tomogram for root in self._shadows.values()]

    @property
    def earlier_sources(self) -> list[Uncertain]:
        """What stands for the noise of the earlier shadows, whose numbers `move` takes."""
        return [self._shadows[place].tomogram.sources[0] for place in self._responses] * _EARLIER

    def move(self, resample: Resample, earlier: Iterator[Array]) -> None:
        """Change the calculation to fit the resample that is in force."""
        calculation, energy = self._calculation, self._hamiltonian.energy
        for place, lag in self._lags(earlier).items():
            root = self._shadows[place]
            resample.lags[root.state] = (
                lag if root.orbitals is None else lag.rotated(root.orbitals.swapaxes(1, 2))
            )
        rdms = self._rdms()
        # The stored energies are already corrected for the fit of the orbitals, so they move in first order
        # only.
        shifts = np.array([energy(new) - energy(old) for new, old in zip(rdms, self._measured, strict=True)])
        if self._model is not None:
            self._angles = angles = self._model.answer(self._mean(rdms))
            calculation.mo_coeff = self._model.turned(angles)
            shifts += 2 * self._pulls @ angles
        elif self._source is not None:
            calculation.mo_coeff = self._source._carried(calculation.mo_coeff)
            change = active_hamiltonian(calculation, calculation.mo_coeff) - self._hamiltonian
            shifts += [change.energy(own) for own in rdms]
        for name in _ENERGIES:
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

    def _carried(self, orbitals: Array) -> Array:
        """Other orbitals of the same molecule, turned as this calculation's last were."""
        from pyscf.lib import tag_array

        assert self._model is not None
        turned = self._model.turned(self._angles) @ np.linalg.lstsq(self._model.orbitals, orbitals)[0]
        result: Array = tag_array(turned, **getattr(orbitals, "__dict__", {}))
        return result

    def _lags(self, earlier: Iterator[Array]) -> dict[int, SpinBlocks]:
        """What the earlier shadows' noise has added to the true RDMs of each last state."""
        lags: dict[int, SpinBlocks] = {}
        for _ in range(_EARLIER if self._responses else 0):
            assert self._model is not None
            rdms = list(self._measured)
            for place in self._responses:
                tomogram, orbitals = self._shadows[place].tomogram, self._shadows[place].orbitals
                noise = tomogram.means_from(next(earlier) - tomogram.sources[0].means)
                rdms[place] += SpinBlocks.of_products(noise, tomogram.num_orbitals).rotated(orbitals)
                rdms[place] = rdms[place] + lags[place] if place in lags else rdms[place]
            change = self._model.slope(self._model.answer(self._mean(rdms)))
            lags = {place: response.to(change).blocks for place, response in self._responses.items()}
        return lags

    def _mean(self, rdms: list[SpinBlocks]) -> SpinBlocks:
        return SpinBlocks.mean(rdms, list(self._weights))

    def _rdms(self) -> list[SpinBlocks]:
        calculation = self._calculation
        if len(self._shadows) == len(self._roots):
            return [root.rdms for root in self._roots]
        one, two = calculation.fcisolver.states_make_rdm12s(
            self._roots, calculation.ncas, calculation.nelecas
        )
        return [SpinBlocks(own) for own in zip(*one, *two, strict=True)]
