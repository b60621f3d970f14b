"""A quantum ansatz in the place of PySCF's FCI solver."""

from __future__ import annotations

import copy
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from math import comb
from typing import TYPE_CHECKING, Any, NoReturn, Self, TextIO
from weakref import ref

import numpy as np
from numpy.typing import ArrayLike
from qiskit_algorithms import Eigensolver, MinimumEigensolver
from qiskit_nature.second_q.mappers import QubitMapper

from ..._base.arrays import Array
from ..._base.limits import checked_count
from ...estimator import FermionicShadowEstimator
from ...shadow import FermionicShadow
from ...statistics.estimate import Estimate
from ..measurement import Measurement
from . import mixins
from .active_space import ActiveHamiltonian
from .bootstrap import propagated_through
from .call_context import Caller, checked_caller, waiting_calculations, waiting_gradients
from .ci_shadow import CIShadow, NeedsCIVectorError, listed, spin_square
from .convergence import Iteration
from .history import History
from .rdm_estimate import RESAMPLE
from .replay import Replay
from .replicate import SERVED
from .response import SummedRdms
from .sectors import Sector, spin_sector, symmetry_sectors
from .state_average import ClassicalMember, Member, answer
from .state_search import Question, StateSearch

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.lib.logger import Logger

if find_spec("pyscf") is not None:
    mixins.install()

_LOG = logging.getLogger(__name__)

Electrons = int | Sequence[int]

# This many pairs of resamples tell a standard error to 9%.
_RESAMPLES = 64

# The options of PySCF's Davidson iteration. They do not say which state is wanted.
_OF_DAVIDSON = frozenset(
    {"tol", "conv_tol", "conv_tol_residual", "lindep", "max_cycle", "max_space", "level_shift"}
    | {"davidson_only", "pspace_size", "threads", "lessio"}
)
# What may be set on the solver: its own attributes, and those of fix_spin_ and the state averages.
_ATTRIBUTES = frozenset(
    {"nroots", "nstates", "spin", "orbsym", "wfnsym", "mol", "verbose", "stdout", "max_memory"}
    | {"ss_value", "ss_penalty", "davidson_only", "base", "state", "weights", "e_states"}
)
_OF_CI_VECTORS = (
    "contract_",
    "absorb_h1e",
    "trans_rdm",
    "transform_ci",
    "make_rdm123",
    "make_rdm3",
    "make_hdiag",
    "large_ci",
)


class ShadowFCISolver:
    """The ``fcisolver`` of PySCF's ``CASCI`` or ``CASSCF``: a VQE, and a shadow for the RDMs.

    The "CI vector", ``mc.ci``, is a `FermionicShadow`, or a list of them for several roots. Each VQE starts
    where the last one ended. A CASSCF gets new states and new shadows at each step until they bring no more
    progress. Then its orbitals settle on the last shadows, and PySCF's own convergence test ends the run.
    NEVPT2, MC-PDFT and nuclear gradients run on the result, and `propagate` gives their errors.

    Args:
        mapper: The qiskit-nature mapper that the ansatz was built with.
        vqe: A minimum eigensolver, such as ``ShadowVQE``, ``VQE`` or ``AdaptVQE``, with an ansatz for the
            active space. For several roots, an eigensolver such as ``VQD``.
        estimator: Gives the backend and options for the shadows. By default they are those of the VQE's own.
        shots: The total shots of each shadow.
        precision: The standard error to reach on each RDM element, and on NEVPT2's correction in hartree.
            Without ``shots``, it defaults to the estimator's, and a CASSCF whose orbitals it cannot fix
            refines it, to 0.002 at most.
        accuracy: In place of ``shots`` and ``precision``: the standard error in hartree to reach on the
            energy of each state, on MC-PDFT's, and on NEVPT2's correction. It takes far fewer shots.

    Attributes:
        spin: The number of alpha less beta electrons, if it is not that of ``nelec``.
        wfnsym: The irrep of the wanted states, by PySCF's name or number.
        orbsym: The irreps of the active orbitals. PySCF sets it.
        mol: The molecule, for the names of irreps where ``kernel`` is called directly.
        nroots: The number of states.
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
        vqe: MinimumEigensolver | Eigensolver,
        *,
        estimator: FermionicShadowEstimator | None = None,
        shots: int | None = None,
        precision: float | None = None,
        accuracy: float | None = None,
    ):
        # PySCF wraps a solver by copying its attributes, so all that changes is kept one level down.
        self._search = StateSearch(Measurement(mapper, vqe, estimator, shots, precision, accuracy))
        self._history = History()

    @property
    def energy_std(self) -> Any:
        """The standard error of the last CASCI or CASSCF energy: an array for several roots of a CASCI.

        For a state average it is that of the average. `propagate` gives the errors of all other energies.
        """
        return self._history.mean_std if hasattr(self, "weights") else self._history.energy_std

    @energy_std.setter
    def energy_std(self, std: Any) -> None:
        self._history.energy_std = std

    @property
    def total_shots(self) -> int:
        """The shots of all shadows and checks of symmetry so far, without those of the VQE."""
        return sum(own._search.ledger.shots for own in self._parts())

    @total_shots.setter
    def total_shots(self, shots: int) -> None:
        self._search.ledger.shots += shots - self.total_shots

    @property
    def device_seconds(self) -> float:
        """The device time of those shots. On a simulator it is what a usual device of IBM's would bill."""
        return sum(own._search.ledger.seconds for own in self._parts())

    @property
    def vqe_shots(self) -> int:
        """The shots of all runs of the VQE so far. Only `ShadowVQE` reports them, and others count as 0."""
        return sum(own._search.vqe_ledger.shots for own in self._parts())

    @property
    def vqe_seconds(self) -> float:
        """The device time of those shots."""
        return sum(own._search.vqe_ledger.seconds for own in self._parts())

    def propagate(self, function: Callable[[], Any], *, resamples: int = _RESAMPLES) -> Estimate:
        """Any result of PySCF's calculations on this solver, with its errors.

        The function is run again and again on resampled RDMs, which takes no new shot. Each time, a CASSCF
        gets the orbitals that those RDMs would have led to, and stored energies such as ``mc.e_tot`` move
        with them. The calculations are left as they were found. As for `FermionicShadow.propagate`, the
        errors include all covariances, and the bias of a function that is not linear is subtracted.

        Args:
            function: Takes no argument, and returns a number, an array or a tuple of those, as
                ``lambda: mc.e_tot + mrpt.NEVPT(mc).kernel()`` does. Its first run measures what is still
                missing, such as the higher RDMs. A number that was computed beforehand and is kept in a
                variable of your own counts as exact.
            resamples: The function is called about 2.5 times this often. The standard error is good to
                1 / √(2 resamples) of itself.
        """
        if not callable(function):
            raise TypeError(f"propagate() takes a function, such as lambda: mc.e_tot, not {function!r:.60}.")
        if RESAMPLE.get() is not None:
            raise RuntimeError("The function of propagate() must not call propagate().")
        parts, resamples = self._parts(), checked_count(resamples, "resamples")
        return propagated_through(
            function, lambda: [own for part in parts for own in part._history.calculations], resamples
        )

    def kernel(
        self,
        h1e: ArrayLike,
        eri: ArrayLike,
        norb: int,
        nelec: Electrons,
        ci0: FermionicShadow | ArrayLike | Sequence[object] | None = None,
        ecore: float = 0.0,
        *,
        nroots: int | None = None,
        orbsym: ArrayLike | None = None,
        wfnsym: str | int | None = None,
        verbose: int | Logger | None = None,
        max_memory: float | None = None,
        **davidson: object,
    ) -> tuple[Any, Any]:
        """The energy and the shadow of the lowest state of these integrals with the wanted spin and symmetry.

        For several roots, they are an array of energies and a list of shadows.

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
        caller, history = checked_caller(), self._history
        self._check_options(davidson)
        hamiltonian = ActiveHamiltonian.of(h1e, eri, norb, ecore)
        if not hamiltonian.is_hermitian:
            raise ValueError("h1e and eri must be Hermitian, with eri in chemists' order, for a VQE to work.")
        question, replay = self._question(hamiltonian, nelec, caller, nroots, orbsym, wfnsym), None
        if (resample := RESAMPLE.get()) is not None:
            replay = resample.replays.setdefault(history, Replay())
            known = replay.answer(resample, question.key, hamiltonian, listed(ci0), history.roots, verbose)
            if known is not None:
                return _with_energies(known, hamiltonian)

        team = getattr(getattr(caller.calculation, "fcisolver", None), "fcisolvers", ())
        team = team if any(own is self for own in team) else [self]
        if self is next(own for own in team if isinstance(own, ShadowFCISolver)):
            iteration = history.continued(listed(ci0), verbose)
            if iteration is None:
                asked = self._search.measurement.free_precision()
                iteration = Iteration(verbose, caller.optimises_orbitals, asked)
                self._start_from(listed(ci0))
            self._lead(team, question, hamiltonian, iteration, caller, orbsym)
        energies, roots = history.energies, history.roots
        if replay is not None:
            replay.note(roots)
        for root, energy, std in zip(roots, energies, history.stds, strict=True):
            if root is not None:
                root.hamiltonian = hamiltonian
                message = "The energy is %.6f +- %.6f, from %d shots."
                self._report(verbose, caller.stdout, message, energy, std, root.shots)
        return (energies.copy(), list(roots)) if len(roots) > 1 else (energies[0], roots[0])

    def approx_kernel(
        self,
        h1e: ArrayLike,
        eri: ArrayLike,
        norb: int,
        nelec: Electrons,
        ci0: FermionicShadow | Sequence[FermionicShadow],
        ecore: float = 0.0,
        **of_kernel: object,
    ) -> tuple[Any, Any]:
        """The same states with other integrals, so that CASSCF's micro-iterations take no shots.

        Args:
            h1e: The one-body integrals, or their ``(alpha, beta)`` blocks.
            eri: (pq|rs), packed or not, or the blocks ``(aa, ab, bb)``.
            norb: The number of spatial orbitals.
            nelec: The electrons that the states were found with.
            ci0: What `kernel` gave.
            ecore: A constant to add to the energy.
            **of_kernel: The options that `kernel` has applied in finding the states.
        """
        roots = [None if own is None else self._root(own, norb, nelec) for own in listed(ci0)]
        return _with_energies(roots, ActiveHamiltonian.of(h1e, eri, norb, ecore))

    def make_rdm1(
        self, shadow: FermionicShadow, norb: int, nelec: Electrons, link_index: object = None
    ) -> Array:
        """The spin-summed 1-RDM. The arguments are those of `make_rdm12`."""
        return self._root(shadow, norb, nelec).rdms.summed()[0]

    def make_rdm1s(
        self, shadow: FermionicShadow, norb: int, nelec: Electrons, link_index: object = None
    ) -> tuple[Array, Array]:
        """The alpha and the beta 1-RDM. The arguments are those of `make_rdm12`."""
        return self._root(shadow, norb, nelec).rdms.grouped()[0]

    def make_rdm2(
        self,
        shadow: FermionicShadow,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> Array:
        """The spin-summed 2-RDM. The arguments are those of `make_rdm12`."""
        return ShadowFCISolver.make_rdm12(self, shadow, norb, nelec, reorder=reorder)[1]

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
        one, two = self._root(shadow, norb, nelec).rdms.summed()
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
        (a, b), (aa, ab, bb) = self._root(shadow, norb, nelec).rdms.grouped()
        return (a, b), (aa, ab, bb) if reorder else (_unordered(a, aa), ab, _unordered(b, bb))

    def spin_square(self, shadow: FermionicShadow, norb: int, nelec: Electrons) -> tuple[float, float]:
        """⟨S²⟩ and the multiplicity 2S + 1. The arguments are those of `make_rdm12`.

        It takes the alpha and beta orbitals to be the same. For others, use ``mcscf.spin_square(mc)``.
        """
        return spin_square(self._root(shadow, norb, nelec))

    def dump_flags(self, verbose: int | Logger | None = None) -> Self:
        """Print the solver's options.

        Args:
            verbose: PySCF's logger or level. They are printed from level 4.
        """
        measurement, stream = self._search.measurement, checked_caller().stdout
        options = measurement.shots, measurement.precision, measurement.accuracy, self.spin, self.wfnsym
        message = "%r: shots = %s, precision = %s, accuracy = %s, spin = %s, wfnsym = %s"
        self._report(verbose, stream, message, self, *options)
        return self

    def copy(self) -> Self:
        """A solver with the same options and the same VQE, which goes on from here on its own."""
        twin = copy.copy(self)
        twin._search, twin._history = copy.copy(self._search), copy.copy(self._history)
        twin._search.ledger = copy.copy(self._search.ledger)
        twin._search.vqe_ledger = copy.copy(self._search.vqe_ledger)
        return twin

    def view(self, cls: type[Any]) -> Any:
        """The same solver as an object of another class, which is how PySCF takes off a state average."""
        twin = object.__new__(cls)
        vars(twin).update(vars(self))
        return twin

    def states_transform_ci_for_orbital_rotation(self, ci: Any, norb: int, nelec: Electrons, u: Array) -> Any:
        """The same states in rotated active orbitals, as for ``natorb``. It takes no shots.

        Args:
            ci: One shadow, or a list of them.
            norb: The number of spatial orbitals.
            nelec: The electrons that the states were found with.
            u: A real orthogonal matrix whose columns are the new orbitals, or one for each spin.
        """
        orbitals = np.real_if_close(np.broadcast_to(u, (2, norb, norb)))
        if np.iscomplexobj(orbitals) or not np.allclose(orbitals.swapaxes(1, 2) @ orbitals, np.eye(norb)):
            raise ValueError("A shadow can follow only a real orthogonal rotation of its active orbitals.")
        roots = [self._root(own, norb, nelec).rotated(orbitals) for own in listed(ci)]
        return roots if isinstance(ci, list | tuple) else roots[0]

    def trans_rdm12(
        self, bra: object, ket: object, *arguments: object, **options: object
    ) -> tuple[Array, Array]:
        """Refused, as it needs CI vectors. Only PySCF's gradients can call it, with a state's response."""
        if not isinstance(bra, SummedRdms):
            raise NeedsCIVectorError.of("trans_rdm12")
        return bra.one / 2, bra.two / 2

    def _parts(self) -> list[ShadowFCISolver]:
        """Itself, or those of ours that it mixes."""
        return [own for own in getattr(self, "fcisolvers", [self]) if isinstance(own, ShadowFCISolver)]

    def _root(self, ci: object, norb: int, nelec: Electrons) -> CIShadow:
        """The one state that PySCF has passed, checked."""
        state = ci[0] if isinstance(ci, list) and len(ci) == 1 else ci
        if not isinstance(state, FermionicShadow):
            raise TypeError(
                f"ShadowFCISolver needs the shadow that it gave as mc.ci, not {type(state).__name__}. "
                "Run the calculation with this solver first, and of several roots pass one."
            )
        if state.num_modes != 2 * norb:
            raise ValueError(f"norb is {norb}, but the shadow has {state.num_modes} spin orbitals.")
        if (resample := RESAMPLE.get()) is None:
            SERVED.methods.update(waiting_gradients())
        elif resample.is_first:
            resample.calculations += map(ref, waiting_calculations())
        return state if isinstance(state, CIShadow) else CIShadow.of(state, _electrons(self, nelec, norb))

    def _lead(
        self,
        team: Sequence[Any],
        question: Question,
        hamiltonian: ActiveHamiltonian,
        iteration: Iteration,
        caller: Caller,
        orbsym: ArrayLike | None,
    ) -> None:
        """Answer for all the solvers that share the calculation, and leave each of ours its part."""
        members: list[Member | ClassicalMember] = []
        for own in team:
            if own is self:
                members.append(Member(self._search, question))
            elif isinstance(own, ShadowFCISolver):
                asked = own._question(hamiltonian, caller.calculation.nelecas, caller, None, orbsym, None)
                members.append(Member(own._search, asked))
            else:
                electrons = _electrons(own, caller.calculation.nelecas, hamiltonian.num_orbitals)
                members.append(ClassicalMember(own, electrons))
        counts = [len(question.wanted) if own is self else own.nroots for own in team]
        weights = getattr(caller.calculation.fcisolver if len(team) > 1 else self, "weights", None)
        is_averaged = weights is not None and (len(team) == 1 or caller.optimises_orbitals)
        if weights is None or len(weights) != sum(counts):
            weights = list(np.divide(question.wanted, sum(question.wanted)))
        found = answer(members, list(weights), hamiltonian, iteration, caller)
        for own, end, count in zip(team, np.cumsum(counts), counts, strict=True):
            if isinstance(own, ShadowFCISolver):
                own._history.note(found, slice(end - count, end), is_averaged, caller)
        self._history.iteration = iteration

    def _question(
        self,
        hamiltonian: ActiveHamiltonian,
        nelec: Electrons,
        caller: Caller,
        nroots: int | None,
        orbsym: ArrayLike | None,
        wfnsym: str | int | None,
    ) -> Question:
        count = checked_count(getattr(self, "nstates", self.nroots) if nroots is None else nroots, "nroots")
        electrons = _electrons(self, nelec, hamiltonian.num_orbitals)
        if count > (
            size := comb(hamiltonian.num_orbitals, electrons[0])
            * comb(hamiltonian.num_orbitals, electrons[1])
        ):
            raise ValueError(f"nroots is {count}, but {electrons} electrons have only {size} states here.")
        # state_specific_ has no use for the roots below its own.
        wanted = [getattr(self, "state", root) == root for root in range(count)]
        return Question(electrons, self._sectors(hamiltonian, electrons, caller, orbsym, wfnsym), wanted)

    def _check_options(self, davidson: dict[str, object]) -> None:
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

    def _start_from(self, guesses: Sequence[object]) -> None:
        for guess in guesses:
            if isinstance(guess, CIShadow):
                self._search.parameters = guess.state.parameters
            elif guess is not None and not isinstance(guess, bool | np.bool_):
                warnings.warn(
                    f"A VQE cannot start from ci0 (or mc.ci) of type {type(guess).__name__}, and starts from "
                    "its initial_point or its last optimum. Set mc.ci = None, or pass a result of "
                    "ShadowFCISolver.",
                    stacklevel=3,
                )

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
        """A copy holds no open file."""
        return {name: value for name, value in vars(self).items() if name != "stdout"}

    def __repr__(self) -> str:
        measurement = self._search.measurement
        names = (type(part).__name__ for part in (measurement.mapper, measurement.solver))
        return f"<ShadowFCISolver: {', '.join(names)}, {self.total_shots:,} shots so far>"


def _electrons(solver: Any, nelec: Electrons, norb: int) -> tuple[int, int]:
    """The alpha and beta electrons that a solver takes ``nelec`` to mean."""
    total = int(np.sum(nelec))
    if solver.spin is not None:
        spin = solver.spin
    else:
        spin = total % 2 if np.ndim(nelec) == 0 else int(np.subtract(*np.asarray(nelec)))
    alpha, beta = (total + spin) // 2, (total - spin) // 2
    if alpha + beta != total or min(alpha, beta) < 0 or max(alpha, beta) > norb:
        raise ValueError(f"nelec={nelec} with spin={spin} does not fit into {norb} orbitals.")
    return alpha, beta


def _with_energies(roots: Sequence[CIShadow | None], hamiltonian: ActiveHamiltonian) -> tuple[Any, Any]:
    """What ``kernel`` returns, for states that are kept."""
    energies = np.array([hamiltonian.energy(root.rdms) if root else 0.0 for root in roots])
    return (energies, list(roots)) if len(roots) > 1 else (energies[0], roots[0])


def _unordered(one: Array, two: Array) -> Array:
    """⟨a†_p a_q a†_r a_s⟩ from PySCF's dm1 and dm2."""
    result: Array = two + np.einsum("qr,sp->pqrs", np.eye(len(one)), one)
    return result
