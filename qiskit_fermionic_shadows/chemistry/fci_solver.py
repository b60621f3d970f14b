"""A quantum ansatz in the place of PySCF's FCI solver."""

from __future__ import annotations

import copy
import logging
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn, Self, TextIO

import numpy as np
from numpy.typing import ArrayLike
from qiskit_algorithms import MinimumEigensolver
from qiskit_nature.second_q.mappers import QubitMapper

from .._base.arrays import Array
from ..estimator import FermionicShadowEstimator
from ..shadow import FermionicShadow
from .active_space import ActiveHamiltonian
from .caller import Caller, checked_caller
from .ci_shadow import CIShadow, NeedsCIVectorError, spin_square
from .ground_state import GroundStateSearch
from .iteration import Iteration, Step
from .measurement import Measurement
from .sectors import Sector, spin_sector, symmetry_sectors

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.lib.logger import Logger

_LOG = logging.getLogger(__name__)

Electrons = int | Sequence[int]

# The options of PySCF's Davidson iteration. They do not say which state is wanted.
_OF_DAVIDSON = frozenset(
    {"tol", "conv_tol", "conv_tol_residual", "lindep", "max_cycle", "max_space", "level_shift"}
    | {"davidson_only", "pspace_size", "threads", "lessio"}
)
# What may be set on the solver: its own attributes, and those of fix_spin_ and state_specific_.
_ATTRIBUTES = frozenset(
    {"nroots", "nstates", "spin", "orbsym", "wfnsym", "mol", "verbose", "stdout", "max_memory", "energy_std"}
    | {"ss_value", "ss_penalty", "davidson_only", "base", "state"}
)
_OF_CI_VECTORS = (
    "contract_",
    "absorb_h1e",
    "trans_rdm",
    "transform_ci",
    "make_rdm123",
    "make_hdiag",
    "large_ci",
)


class ShadowFCISolver:
    """The ``fcisolver`` of PySCF's ``CASCI`` or ``CASSCF``: a VQE, and a shadow for the RDMs.

    The "CI vector", ``mc.ci``, is a `FermionicShadow`. Each VQE starts where the last one ended. A CASSCF
    gets a new state and a new shadow at each step until they bring no more progress. Then its orbitals settle
    on the last shadow, and PySCF's own convergence test ends the run.

    Args:
        mapper: The qiskit-nature mapper that the ansatz was built with.
        vqe: A minimum eigensolver, such as ``VQE`` or ``AdaptVQE``, with an ansatz for the active space.
        estimator: Gives the backend and options for the shadows. By default they are those of the VQE's own.
        shots: The total shots of each shadow.
        precision: The standard error to reach on each RDM element. Without ``shots``, it defaults to the
            estimator's, and a CASSCF whose orbitals it cannot fix refines it, to 0.002 at most.

    Attributes:
        energy_std: The standard error of the last energy.
        spin: The number of alpha less beta electrons, if it is not that of ``nelec``.
        wfnsym: The irrep of the wanted state, by PySCF's name or number.
        orbsym: The irreps of the active orbitals. PySCF sets it.
        mol: The molecule, for the names of irreps where ``kernel`` is called directly.
        nroots: Must be 1.
    """

    nroots: int = 1
    spin: int | None = None
    wfnsym: str | int | None = None
    orbsym: ArrayLike | None = None
    mol: Mole | None = None
    verbose: int = 0

    def __init__(
        self,
        mapper: QubitMapper,
        vqe: MinimumEigensolver,
        *,
        estimator: FermionicShadowEstimator | None = None,
        shots: int | None = None,
        precision: float | None = None,
    ):
        self._search = GroundStateSearch(Measurement(mapper, vqe, estimator, shots, precision))
        self._iteration: Iteration | None = None
        self.energy_std: float | None = None

    @property
    def total_shots(self) -> int:
        """The shots of all shadows and checks of symmetry so far, without those of the VQE."""
        return self._search.total_shots

    @total_shots.setter
    def total_shots(self, shots: int) -> None:
        self._search.total_shots = shots

    def kernel(
        self,
        h1e: ArrayLike,
        eri: ArrayLike,
        norb: int,
        nelec: Electrons,
        ci0: FermionicShadow | ArrayLike | None = None,
        ecore: float = 0.0,
        *,
        nroots: int | None = None,
        orbsym: ArrayLike | None = None,
        wfnsym: str | int | None = None,
        verbose: int | Logger | None = None,
        max_memory: float | None = None,
        **davidson: object,
    ) -> tuple[float, FermionicShadow]:
        """The energy and the shadow of the lowest state of these integrals with the wanted spin and symmetry.

        Args:
            h1e: The one-body integrals, or their ``(alpha, beta)`` blocks. They may be complex.
            eri: (pq|rs), packed or not, or the blocks ``(aa, ab, bb)``.
            norb: The number of spatial orbitals.
            nelec: The number of electrons, or ``(alpha, beta)``.
            ci0: An earlier ``mc.ci`` of this ansatz, whose parameters the VQE starts from. Between its steps,
                CASSCF passes a flag.
            ecore: A constant to add to the energy.
            nroots: In place of the attribute.
            orbsym: In place of the attribute.
            wfnsym: In place of the attribute.
            verbose: PySCF's logger or level. From level 4, each energy is printed with its error.
            max_memory: PySCF's room for CI vectors, of which none is stored.
            **davidson: Options of PySCF's own iteration, such as ``tol``. They are warned of.
        """
        caller = checked_caller()
        self._check_options(nroots, davidson)
        hamiltonian = ActiveHamiltonian.of(h1e, eri, norb, ecore)
        if not hamiltonian.is_hermitian:
            raise ValueError("h1e and eri must be Hermitian, with eri in chemists' order, for a VQE to work.")
        if isinstance(ci0, list) and len(ci0) == 1:  # As state_specific_(0) passes it.
            [ci0] = ci0

        previous = self._iteration
        is_same_run = previous is not None and previous.log is verbose and hasattr(verbose, "info")
        if previous and (
            isinstance(ci0, bool | np.bool_) or (is_same_run and ci0 is previous.steps[-1].shadow)
        ):
            iteration = previous
            if (kept := iteration.kept_energy(hamiltonian)) is not None:
                energy, self.energy_std = kept
                return np.float64(energy), iteration.steps[-1].shadow
        else:
            iteration = Iteration(
                verbose, caller.optimises_orbitals, self._search.measurement.free_precision()
            )
            self._start_from(ci0)

        electrons = self._electrons(nelec, norb)
        sectors = self._sectors(hamiltonian, electrons, caller, orbsym, wfnsym)
        measured = self._search.find(hamiltonian, electrons, sectors, iteration)
        shadow = CIShadow.of(
            measured, self._search.parameters, _wants_real_rdms(hamiltonian, measured, caller)
        )
        estimate = hamiltonian.energy(shadow)
        iteration.add(Step(hamiltonian, shadow, estimate))
        self._iteration = iteration
        # For natorb, PySCF ends a run by asking for the state in other orbitals, and keeps the energy it had.
        self.energy_std = max(estimate.std, (self.energy_std or 0) if is_same_run and ci0 is None else 0)
        self._report(
            verbose, caller.stdout, "Measured the energy %.6f +- %.6f with %d shots.", *estimate, shadow.shots
        )
        return np.float64(estimate.value), shadow

    def approx_kernel(
        self,
        h1e: ArrayLike,
        eri: ArrayLike,
        norb: int,
        nelec: Electrons,
        ci0: FermionicShadow | Sequence[FermionicShadow],
        ecore: float = 0.0,
        **of_kernel: object,
    ) -> tuple[float, FermionicShadow]:
        """The same state with other integrals, so that CASSCF's micro-iterations take no shots.

        Args:
            h1e: The one-body integrals, or their ``(alpha, beta)`` blocks.
            eri: (pq|rs), packed or not, or the blocks ``(aa, ab, bb)``.
            norb: The number of spatial orbitals.
            nelec: The electrons that the state was found with.
            ci0: The shadow that `kernel` gave.
            ecore: A constant to add to the energy.
            **of_kernel: The options that `kernel` has applied in finding the state.
        """
        shadow = _checked_shadow(ci0[0] if isinstance(ci0, list) else ci0, norb)
        return ActiveHamiltonian.of(h1e, eri, norb, ecore).energy(shadow).value, shadow

    def make_rdm1(
        self, shadow: FermionicShadow, norb: int, nelec: Electrons, link_index: object = None
    ) -> Array:
        """The spin-summed 1-RDM. The arguments are those of `make_rdm12`."""
        return self.make_rdm12(shadow, norb, nelec)[0]

    def make_rdm1s(
        self, shadow: FermionicShadow, norb: int, nelec: Electrons, link_index: object = None
    ) -> tuple[Array, Array]:
        """The alpha and the beta 1-RDM. The arguments are those of `make_rdm12`."""
        return self.make_rdm12s(shadow, norb, nelec)[0]

    def make_rdm2(
        self,
        shadow: FermionicShadow,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> Array:
        """The spin-summed 2-RDM. The arguments are those of `make_rdm12`."""
        return self.make_rdm12(shadow, norb, nelec, reorder=reorder)[1]

    def make_rdm12(
        self,
        shadow: FermionicShadow,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> tuple[Array, Array]:
        """The spin-summed 1-RDM and 2-RDM, which are complex if the integrals were.

        Args:
            shadow: The state, ``mc.ci``.
            norb: The number of spatial orbitals.
            nelec: The electrons that the state was found with.
            link_index: PySCF's table for walking through a CI vector, which has no bearing on the result.
            reorder: Give ⟨a†_p a†_r a_s a_q⟩ as ``dm2[p, q, r, s]``, and not ⟨a†_p a_q a†_r a_s⟩.
        """
        one, two = _checked_shadow(shadow, norb).to_pyscf(real=getattr(shadow, "real_rdms", None))
        return one, two if reorder else _unordered(one, two)

    def make_rdm12s(
        self,
        shadow: FermionicShadow,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        """``((a, b), (aa, ab, bb))``. The arguments are those of `make_rdm12`."""
        real = getattr(shadow, "real_rdms", None)
        (a, b), (aa, ab, bb) = _checked_shadow(shadow, norb).to_pyscf(spin_blocks=True, real=real)
        return (a, b), (aa, ab, bb) if reorder else (_unordered(a, aa), ab, _unordered(b, bb))

    def spin_square(self, shadow: FermionicShadow, norb: int, nelec: Electrons) -> tuple[float, float]:
        """⟨S²⟩ and the multiplicity 2S + 1. The arguments are those of `make_rdm12`.

        It takes the alpha and beta orbitals to be the same. For others, use ``mcscf.spin_square(mc)``.
        """
        return spin_square(_checked_shadow(shadow, norb))

    def dump_flags(self, verbose: int | Logger | None = None) -> Self:
        """Print the solver's options.

        Args:
            verbose: PySCF's logger or level. They are printed from level 4.
        """
        measurement, stream = self._search.measurement, checked_caller().stdout
        options = measurement.shots, measurement.precision, self.spin, self.wfnsym
        self._report(
            verbose, stream, "%r: shots = %s, precision = %s, spin = %s, wfnsym = %s", self, *options
        )
        return self

    def copy(self) -> Self:
        """A solver with the same options and the same VQE, which goes on from here on its own."""
        twin = copy.copy(self)
        twin._search = copy.copy(self._search)
        return twin

    def _check_options(self, nroots: int | None, davidson: dict[str, object]) -> None:
        nroots = getattr(self, "nstates", self.nroots) if nroots is None else nroots
        if nroots != 1:
            raise ValueError(f"ShadowFCISolver finds the ground state only, but nroots is {nroots}.")
        if unknown := sorted(set(davidson) - _OF_DAVIDSON):
            raise TypeError(f"ShadowFCISolver.kernel has no option {', '.join(unknown)}.")
        unused = {name for name, value in (vars(self) | davidson).items() if value is not None} - _ATTRIBUTES
        if names := sorted(
            name for name in unused if not name.startswith("_") and not hasattr(type(self), name)
        ):
            warnings.warn(
                f"ShadowFCISolver cannot apply {', '.join(names)}. Its VQE's optimiser decides when a state "
                "is converged, and the solver's constructor takes the precision and the shots.",
                stacklevel=3,
            )

    def _start_from(self, ci0: object) -> None:
        if isinstance(ci0, CIShadow):
            self._search.parameters = ci0.parameters
        elif ci0 is not None and not isinstance(ci0, bool | np.bool_):
            warnings.warn(
                f"A VQE cannot start from ci0 (or mc.ci) of type {type(ci0).__name__}, and starts from its "
                "initial_point or its last optimum. Set mc.ci = None, or pass a result of ShadowFCISolver.",
                stacklevel=3,
            )

    def _electrons(self, nelec: Electrons, norb: int) -> tuple[int, int]:
        total = int(np.sum(nelec))
        if self.spin is not None:
            spin = self.spin
        else:
            spin = total % 2 if np.ndim(nelec) == 0 else int(np.subtract(*np.asarray(nelec)))
        alpha, beta = (total + spin) // 2, (total - spin) // 2
        if alpha + beta != total or min(alpha, beta) < 0 or max(alpha, beta) > norb:
            raise ValueError(f"nelec={nelec} with spin={spin} does not fit into {norb} orbitals.")
        return alpha, beta

    def _sectors(
        self,
        hamiltonian: ActiveHamiltonian,
        electrons: tuple[int, int],
        caller: Caller,
        orbsym: ArrayLike | None,
        wfnsym: str | int | None,
    ) -> list[Sector]:
        mapper = self._search.measurement.mapper
        sectors = symmetry_sectors(
            mapper,
            hamiltonian,
            electrons,
            self.wfnsym if wfnsym is None else wfnsym,
            labels=(orbsym, caller.irreps, self.orbsym),
            group=caller.group or getattr(self.mol, "groupname", None),
        )
        if (shift := getattr(self, "ss_penalty", None)) is not None:
            sectors.append(
                spin_sector(mapper, hamiltonian, electrons, getattr(self, "ss_value", None), shift)
            )
        return sectors

    def _report(
        self, verbose: int | Logger | None, stream: TextIO | None, message: str, *values: object
    ) -> None:
        _LOG.info(message, *values)
        if verbose or self.verbose:
            from pyscf.lib import logger

            stream = stream or getattr(self, "stdout", getattr(self.mol, "stdout", sys.stdout))
            logger.new_logger(logger.Logger(stream, self.verbose), verbose).info(message, *values)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith(_OF_CI_VECTORS):
            raise NeedsCIVectorError.of(name)
        raise AttributeError(f"ShadowFCISolver has no attribute {name!r}.")

    def __getstate__(self) -> dict[str, object]:
        """A copy is in the middle of no run, and holds no open file."""
        return {name: value for name, value in vars(self).items() if name != "stdout"} | {"_iteration": None}

    def __repr__(self) -> str:
        measurement = self._search.measurement
        names = (type(part).__name__ for part in (measurement.mapper, measurement.solver))
        return f"<ShadowFCISolver: {', '.join(names)}, {self.total_shots:,} shots so far>"


def _checked_shadow(state: object, norb: int) -> FermionicShadow:
    if not isinstance(state, FermionicShadow):
        raise TypeError(
            f"ShadowFCISolver needs the shadow that its kernel gave as mc.ci, not {type(state).__name__}. "
            "Run the calculation with this solver first."
        )
    if state.num_modes != 2 * norb:
        raise ValueError(f"norb is {norb}, but the shadow has {state.num_modes} spin orbitals.")
    return state


def _wants_real_rdms(hamiltonian: ActiveHamiltonian, shadow: FermionicShadow, caller: Caller) -> bool | None:
    """PySCF's code for real orbitals takes no complex RDMs. Everywhere else the imaginary parts are kept."""
    if not hamiltonian.is_real:
        return False
    if not caller.is_pyscf:
        return None
    if np.iscomplexobj(shadow.to_pyscf()[1]):
        warnings.warn(
            "The state's RDMs have imaginary parts, but the orbitals are real, so PySCF gets the real parts. "
            "They give the same energy. The complex RDMs are mc.ci.to_pyscf().",
            stacklevel=3,
        )
    return True


def _unordered(one: Array, two: Array) -> Array:
    """⟨a†_p a_q a†_r a_s⟩ from PySCF's dm1 and dm2."""
    result: Array = two + np.einsum("qr,sp->pqrs", np.eye(len(one)), one)
    return result
