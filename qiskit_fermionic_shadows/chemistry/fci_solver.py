"""A quantum ansatz in the place of PySCF's FCI solver."""

from __future__ import annotations

import copy
import logging
import warnings
from typing import Any

import numpy as np
from qiskit_algorithms import VQE
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.problems import EigenstateResult
from qiskit_nature.second_q.properties import AngularMomentum

from .._base.arrays import Array
from ..estimator import FermionicShadowEstimator
from ..rdms.entries import SIGMAS
from ..rdms.integrals import unpacked_integrals
from ..shadow import FermionicShadow
from .measurement import Measurement, keeping

_LOG = logging.getLogger(__name__)


class ShadowFCISolver:
    """The ``fcisolver`` of PySCF's ``CASCI`` or ``CASSCF``: a VQE, and a shadow for the RDMs.

    The "CI vector", ``mc.ci``, is a `FermionicShadow`. Each VQE starts where the last one ended. In a CASSCF,
    the state is found and measured again only when the orbitals have moved its energy by more than half a
    standard error, so that PySCF's own convergence test ends the run once the rest is noise.

    Args:
        mapper: The qiskit-nature mapper that the ansatz was built with.
        vqe: A minimum eigensolver, such as ``VQE`` or ``AdaptVQE``, with an ansatz for the active space.
        estimator: Gives the backend and options for the shadows. By default they are those of the VQE's own.
        shots: The total shots of each shadow.
        precision: The standard error to reach on each RDM element. Without ``shots``, it defaults to the
            estimator's.

    Attributes:
        energy_std: The standard error of the last energy.
        total_shots: The shots of all shadows so far, without those of the VQE.
    """

    # PySCF reads these, and may set them.
    nroots = 1
    orbsym = wfnsym = None

    def __init__(
        self,
        mapper: Any,
        vqe: Any,
        *,
        estimator: FermionicShadowEstimator | None = None,
        shots: int | None = None,
        precision: float | None = None,
    ):
        self._measurement = Measurement(mapper, vqe, estimator, shots, precision)
        self._last: tuple[FermionicShadow, float] | None = None
        self._point: Array | None = None
        self.energy_std: float | None = None
        self.total_shots = 0

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **ignored: Any
    ) -> tuple[float, FermionicShadow]:
        """The energy and the shadow of the ground state of these integrals."""
        if self.nroots != 1:
            raise ValueError(f"ShadowFCISolver finds the ground state only, but nroots is {self.nroots}.")
        # Between the steps of one CASSCF, and only there, PySCF passes a flag in place of the CI vector.
        if isinstance(ci0, bool | np.bool_) and self._last is not None:
            shadow, before = self._last
            energy, self.energy_std = shadow.energy(h1e, eri, ecore)
            if abs(energy - before) <= self.energy_std / 2:
                return energy, shadow
        shadow = self._find_and_measure(_hamiltonian(h1e, eri, norb), norb, _electrons(nelec))
        energy, self.energy_std = shadow.energy(h1e, eri, ecore)
        self._last = shadow, energy
        _LOG.info("Measured the energy %.6f ± %.6f with %d shots.", energy, self.energy_std, shadow.shots)
        return energy, shadow

    def approx_kernel(
        self,
        h1e: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: FermionicShadow,
        ecore: float = 0.0,
        **ignored: Any,
    ) -> tuple[float, FermionicShadow]:
        """The same state with other integrals, so that CASSCF's micro-iterations take no shots."""
        return ci0.energy(h1e, eri, ecore).value, ci0

    def make_rdm1(self, shadow: FermionicShadow, norb: int, nelec: Any) -> Any:
        """The spin-summed 1-RDM."""
        return self.make_rdm12(shadow, norb, nelec)[0]

    def make_rdm1s(self, shadow: FermionicShadow, norb: int, nelec: Any) -> Any:
        """The alpha and the beta 1-RDM."""
        return self.make_rdm12s(shadow, norb, nelec)[0]

    def make_rdm2(self, shadow: FermionicShadow, norb: int, nelec: Any) -> Any:
        """The spin-summed 2-RDM."""
        return self.make_rdm12(shadow, norb, nelec)[1]

    def make_rdm12(self, shadow: FermionicShadow, norb: int, nelec: Any) -> Any:
        """The spin-summed 1-RDM and 2-RDM."""
        return shadow.to_pyscf(real=True)

    def make_rdm12s(self, shadow: FermionicShadow, norb: int, nelec: Any) -> Any:
        """``((a, b), (aa, ab, bb))``."""
        return shadow.to_pyscf(spin_blocks=True, real=True)

    def spin_square(self, shadow: FermionicShadow, norb: int, nelec: Any) -> tuple[float, float]:
        """⟨S²⟩ and the multiplicity 2S + 1, for alpha and beta orbitals that are the same."""
        [operator] = AngularMomentum(norb).second_q_ops().values()
        value = float(shadow.expectation(operator).value)
        return value, float(np.sqrt(1 + 4 * max(value, 0.0)))

    def _find_and_measure(self, hamiltonian: Any, norb: int, electrons: tuple[int, int]) -> FermionicShadow:
        measurement, solver = self._measurement, self._measurement.solver
        qubit_hamiltonian = measurement.mapper.map(hamiltonian)
        if qubit_hamiltonian is None:
            raise ValueError(
                "These integrals break a symmetry that the mapper tapers off. Build the molecule with "
                "symmetry=True, or use a mapper without tapering."
            )
        encoding, options = measurement.prepare(qubit_hamiltonian.num_qubits, 2 * norb, interleaved=False)
        if isinstance(solver, VQE):
            if (built_for := getattr(solver.ansatz, "num_particles", None)) and tuple(built_for) != electrons:
                raise ValueError(
                    f"The ansatz has {tuple(built_for)} electrons, but the active space has {electrons}."
                )
            if self._point is not None and len(self._point) == solver.ansatz.num_parameters:
                solver = copy.copy(solver)
                solver.initial_point = self._point
        raw = solver.compute_minimum_eigenvalue(qubit_hamiltonian)
        with keeping(raw):
            self._point = getattr(raw, "optimal_point", None)
            shadow = measurement.collect(
                EigenstateResult.from_result(raw), encoding, options, spins=True
            ).shadow
        self.total_shots += shadow.shots
        _check_electrons(shadow, electrons)
        return shadow

    def __repr__(self) -> str:
        names = (type(part).__name__ for part in (self._measurement.mapper, self._measurement.solver))
        return f"<ShadowFCISolver: {', '.join(names)}, {self.total_shots:,} shots so far>"


def _electrons(nelec: Any) -> tuple[int, int]:
    alpha, beta = (nelec - nelec // 2, nelec // 2) if np.ndim(nelec) == 0 else nelec
    return int(alpha), int(beta)


def _hamiltonian(h1e: Any, eri: Any, norb: int) -> Any:
    """The ``FermionicOp`` of restricted integrals, or of the blocks of unrestricted ones."""
    one_body = np.asarray(h1e)
    if one_body.ndim == 2:
        blocks = [one_body, unpacked_integrals(eri, norb)]
    else:
        aa, ab, bb = (unpacked_integrals(block, norb) for block in eri)
        blocks = [one_body[0], aa, one_body[1], bb, ab.transpose(2, 3, 0, 1)]
    # (ps|qr) is the coefficient of a†_p a†_q a_r a_s.
    blocks = [block.transpose(0, 2, 3, 1) if block.ndim == 4 else block for block in blocks]
    return ElectronicEnergy.from_raw_integrals(*blocks, auto_index_order=False).second_q_op()


def _check_electrons(shadow: FermionicShadow, electrons: tuple[int, int]) -> None:
    """Warn if the VQE left the sector that PySCF asked for, as one with a hardware-efficient ansatz can."""
    identity = np.eye(shadow.num_modes // 2)
    found = [shadow.energy([share * identity, (1 - share) * identity]) for share in (1, 0)]
    if any(
        abs(value - count) > SIGMAS * std + 0.05 for (value, std), count in zip(found, electrons, strict=True)
    ):
        warnings.warn(
            f"The active space has {electrons} alpha and beta electrons, but the VQE's state has "
            f"({found[0].value:.2f}, {found[1].value:.2f}). Use an ansatz that conserves them.",
            stacklevel=2,
        )
