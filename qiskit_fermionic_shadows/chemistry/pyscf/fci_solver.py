"""A quantum ansatz in the place of PySCF's FCI solver."""

from __future__ import annotations

import copy
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self
from weakref import ref

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import Eigensolver, MinimumEigensolver
from qiskit_nature.second_q.mappers import JordanWignerMapper, QubitMapper

from ..._base.arrays import Array
from ..._base.limits import checked_count, checked_flag, checked_precision
from ..._base.progress import stage
from ..._base.warning_kinds import InputWarning
from ...correction.corrected import CorrectedEnergy
from ...estimator import FermionicShadowEstimator
from ...shadow import FermionicShadow
from ...statistics.estimate import Estimate
from ..measurement import Measurement
from .active_space import ActiveHamiltonian
from .bootstrap import Bootstrap
from .ci_shadow import CIShadow, NeedsCIVectorError, as_roots, listed, with_possible_occupations
from .convergence import Convergence
from .joint_steps import approach
from .mixins import add_mixin
from .nevpt2 import Correction
from .orbitals import active_hamiltonian
from .replay import Replay
from .replicate import KNOWN, REPLICATE, MeasuredFloat
from .response import SummedRdms
from .sectors import Sector, spin_sector, symmetry_sectors
from .state_average import ClassicalSolver, History, QuantumSolver, solve
from .state_search import StateRequest, StateSearch, num_determinants

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.lib.logger import Logger

_LOG = logging.getLogger(__name__)

Electrons = int | Sequence[int]

# This many pairs of resamples tell a standard error to 9%.
_RESAMPLES = 64

# The options of PySCF's Davidson iteration. They do not say which state is wanted.
_OF_DAVIDSON = frozenset(
    {"tol", "conv_tol", "conv_tol_residual", "lindep", "max_cycle", "max_space", "level_shift"}
    | {"davidson_only", "pspace_size", "threads", "lessio"}
)
# What may be set on the solver: its attributes, and those of fix_spin_ and the state averages.
_ATTRIBUTES = frozenset(
    {"nroots", "nstates", "spin", "orbsym", "wfnsym", "mol", "verbose", "stdout", "max_memory"}
    | {"ss_value", "ss_penalty", "davidson_only", "base", "state", "weights", "e_states"}
)
# Of PySCF's callers, only the solver of ``state_average_mix_`` passes ``orbsym``, and that may be None.
_NOT_GIVEN = object()
# Two sets of integrals are over the same spaces of orbitals if their invariants agree to this many hartree.
_SAME_ORBITALS = 1e-8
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
    NEVPT2, MC-PDFT and nuclear gradients run on the result, and `propagate` gives their errors. Give it to a
    calculation with `attach`.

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
        if getattr(vqe, "corrected", False):
            raise ValueError(
                "PySCF needs the energy that belongs to the RDMs, so the VQE must not have corrected=True. "
                "Call solver.corrected_energy(mc.ci) after the calculation."
            )
        # PySCF wraps a solver by copying its attributes, so all that changes is kept one level down.
        self._search = StateSearch(Measurement(mapper, vqe, estimator, shots, precision, accuracy))
        self._history = History()

    @property
    def energy_std(self) -> Any:
        """The standard error of the last CASCI or CASSCF energy: an array for several roots of a CASCI.

        For a state average it is that of the average. It is in hartree, and holds the noise of the shadows
        and how far a VQE on shots has ended from its minimum. With more than two electrons, only `ShadowVQE`
        tells that, and nothing tells what the ansatz has missed. `propagate` measures both for any VQE.
        """
        return self._history.errors(is_averaged=hasattr(self, "weights")).std

    @property
    def energy_systematic_error(self) -> Any:
        """The bias that the device's noise may have left in that energy. It is NaN if nothing measured it."""
        return self._history.errors(is_averaged=hasattr(self, "weights")).systematic_error

    @property
    def total_shots(self) -> int:
        """The shots of all shadows and checks of symmetry so far, without those of the VQE."""
        return sum(part._search.usage.shots for part in self._parts())

    @property
    def device_seconds(self) -> float:
        """The device time of those shots. On a simulator it is what a usual device of IBM's would bill."""
        return sum(part._search.usage.seconds for part in self._parts())

    @property
    def vqe_shots(self) -> int:
        """The shots of all runs of the VQE so far. Only `ShadowVQE` reports them, and others count as 0."""
        return sum(part._search.vqe_usage.shots for part in self._parts())

    @property
    def vqe_seconds(self) -> float:
        """The device time of those shots."""
        return sum(part._search.vqe_usage.seconds for part in self._parts())

    def attach(self, calculation: Any) -> Any:
        """Become the ``fcisolver`` of a CASCI or CASSCF, and learn of it what PySCF does not tell a solver.

        The calculation gets a mixin, as from ``density_fit()``, and is returned. No other object changes.
        With it, `propagate` follows the orbitals and all stored results, the shots are planned for the
        orbitals and for MC-PDFT, and the gradients of MC-PDFT and of one state of an average work.

        Args:
            calculation: Any of PySCF's. If it has already run on this solver, it keeps its results.
        """
        add_mixin(calculation)
        present = getattr(calculation.fcisolver, "fcisolvers", [calculation.fcisolver])
        if not any(getattr(solver, "_history", None) is self._history for solver in present):
            calculation.fcisolver = self
        self._history.calculations.add(calculation)
        self._history.has_raw_occupations = False
        return calculation

    @stage("Propagating errors")
    def propagate(
        self, function: Callable[[], Any], *, resamples: int = _RESAMPLES, vqe_error: bool | None = None
    ) -> Estimate:
        """Any result of PySCF's calculations on this solver, with its errors.

        The function is run again and again on resampled RDMs. Each time, a CASSCF gets the orbitals that
        those RDMs would have led to, and stored energies such as ``mc.e_tot`` move with them. The
        calculations are left as they were found. As for `FermionicShadow.propagate`, the errors include all
        covariances, and the bias of a function that is not linear is subtracted.

        Args:
            function: Takes no argument, and returns a number, an array or a tuple of those, as
                ``lambda: mc.e_tot + mrpt.NEVPT(mc).kernel()`` does. Its first run measures what is still
                missing, such as the higher RDMs. A number that was computed beforehand and is kept in a
                variable of yours counts as exact.
            resamples: The function is called about 2.5 times this often, and up to 50 times more for the
                VQE's error. The standard error is good to 1 / √(2 resamples) of itself.
            vqe_error: Whether the standard errors include how far each state is from a stationary one. For
                more than two electrons that measures the higher RDMs. None is True for a state that was
                found from noisy energies, and False for one from an exact eigensolver.

        Returns:
            The value, the standard error and the systematic error, each shaped as the function's result.
        """
        if not callable(function):
            raise TypeError(f"propagate() takes a function, such as lambda: mc.e_tot, not {function!r:.60}.")
        if REPLICATE.get() is not None:
            raise RuntimeError("The function of propagate() must not call propagate().")
        resamples = checked_count(resamples, "resamples")
        vqe_error = None if vqe_error is None else checked_flag(vqe_error, "vqe_error")
        served = [calculation for part in self._parts() for calculation in part._history.calculations]
        return Bootstrap(function, served).estimate(resamples, vqe_error)

    def corrected_energy(self, ci: FermionicShadow, *, precision: float | None = None) -> CorrectedEnergy:
        """A state's total energy, with what the ansatz has missed of it within the active space.

        It is `corrected_energy` for the last integrals, so a CASSCF's orbitals stay as they are.

        Args:
            ci: The ``mc.ci`` of a finished calculation on this solver, or one of its roots.
            precision: The standard error to reach. None is the solver's accuracy, or else its precision.
        """
        state = ci.state if isinstance(ci, CIShadow) else None
        if state is None or state.hamiltonian is None or (state.prepared is None and not state.is_exact):
            raise TypeError(
                "corrected_energy() measures the state again, so it takes the mc.ci that this solver has "
                f"found, or one of its roots, and not a {type(ci).__name__} from elsewhere."
            )
        assert isinstance(ci, CIShadow)
        hamiltonian, prepared, measurement = state.hamiltonian, state.prepared, self._search.measurement
        if prepared is None:
            energy, zero = Estimate(hamiltonian.energy(ci.rdms), 0.0, 0.0), Estimate(0.0, 0.0, 0.0)
            return CorrectedEnergy(energy, energy, zero, zero, 0.0, (), 0, 0, 0.0)
        asked = measurement.accuracy or measurement.precision or prepared.estimator.default_precision
        operator = hamiltonian.qubit_operator(self._search.encoding(hamiltonian.num_orbitals))
        assert operator is not None
        operator += SparsePauliOp("I" * operator.num_qubits, hamiltonian.core)
        return prepared.corrected(operator, asked if precision is None else checked_precision(precision))

    @stage("active space")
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
        orbsym: Any = _NOT_GIVEN,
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
        history, guesses = self._history, listed(ci0)
        is_mixed, orbsym = orbsym is not _NOT_GIVEN, None if orbsym is _NOT_GIVEN else orbsym
        self._check_options(davidson)
        hamiltonian = ActiveHamiltonian.of(h1e, eri, norb, ecore)
        if not hamiltonian.is_hermitian:
            raise ValueError("h1e and eri must be Hermitian, with eri in chemists' order, for a VQE to work.")
        request, replay = self._request(hamiltonian, nelec, nroots, orbsym, wfnsym), None
        if (replicate := REPLICATE.get()) is not None:
            replay = replicate.replays.setdefault(history, Replay())
            known = replay.known_roots(replicate, request.key, hamiltonian, guesses, history.roots, verbose)
            if known is not None:
                return _with_energies([root and root.asked_with(hamiltonian) for root in known], hamiltonian)

        solvers = getattr(getattr(history.context.calculation, "fcisolver", None), "fcisolvers", ())
        solvers = solvers if any(solver is self for solver in solvers) else [self]
        if self is next(solver for solver in solvers if isinstance(solver, ShadowFCISolver)):
            run = history.continued(guesses, verbose)
            if history.approached is not None:
                run, history.approached = replace(history.approached, log=verbose), None
            elif run is None:
                asked = self._search.measurement.free_precision()
                run = Convergence(verbose, history.context.optimises_orbitals, asked)
                self._start_from(guesses)
            elif not history.context.is_attached and not run.optimises_orbitals:
                # That the orbitals have turned is the first sign of a CASSCF.
                run.optimises_orbitals = run.has_other_orbitals(hamiltonian)
                if run.optimises_orbitals and is_mixed:
                    raise ValueError(
                        "A CASSCF that mixes several solvers ends when all their states have settled, which "
                        "one solver cannot see. Call solver.attach(mc), and run it again."
                    )
            self._solve_for_all(solvers, request, hamiltonian, run, orbsym)
        if replay is not None:
            replay.note(history.roots)
        return self._handed_out(hamiltonian, verbose)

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
        roots = [None if root is None else self._root(root, norb, nelec) for root in listed(ci0)]
        return _with_energies(roots, ActiveHamiltonian.of(h1e, eri, norb, ecore))

    def make_rdm1(
        self, shadow: FermionicShadow, norb: int, nelec: Electrons, link_index: object = None
    ) -> Array:
        """The spin-summed 1-RDM, of shape (norb, norb). The arguments are those of `make_rdm12`.

        PySCF takes natural orbitals from it, so an occupation that noise has put below 0 or above 2 is moved
        back to that limit. The other methods give the RDMs as they were measured.
        """
        self._history.has_raw_occupations = False
        return with_possible_occupations(self._root(shadow, norb, nelec).rdms.summed()[0])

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
        """The spin-summed 1-RDM and 2-RDM, of shapes (norb,) * 2 and (norb,) * 4. They may be complex.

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

    @property
    def spin_square(self) -> Callable[[FermionicShadow, int, Electrons], tuple[float, float]]:
        """A method that gives ⟨S²⟩ and the multiplicity 2S + 1. Its arguments are those of `make_rdm12`.

        It takes the alpha and beta orbitals to be the same. After a call with others it is missing, which
        also keeps PySCF from printing ⟨S²⟩ from a CI vector. An attached calculation has ``spin_square()``.
        """
        roots = filter(None, self._history.roots)
        if any(root.hamiltonian and not root.hamiltonian.is_restricted for root in roots):
            raise AttributeError("spin_square")
        return self._spin_square

    def _spin_square(self, shadow: FermionicShadow, norb: int, nelec: Electrons) -> tuple[float, float]:
        one, two = self._root(shadow, norb, nelec).rdms.real.summed()
        square = float(3 * np.trace(one) - 2 * np.einsum("ijji", two) - np.einsum("iijj", two)) / 4
        return square, float(np.sqrt(1 + 4 * max(square, 0.0)))

    def dump_flags(self, verbose: int | Logger | None = None) -> Self:
        """Print the solver's options.

        Args:
            verbose: PySCF's logger or level. They are printed from level 4.
        """
        measurement = self._search.measurement
        options = measurement.shots, measurement.precision, measurement.accuracy, self.spin, self.wfnsym
        message = "%r: shots = %s, precision = %s, accuracy = %s, spin = %s, wfnsym = %s"
        self._report(verbose, message, self, *options)
        return self

    def copy(self) -> Self:
        """A solver with the same options and the same VQE, which goes on from here by itself."""
        twin = copy.copy(self)
        twin._search, twin._history = copy.copy(self._search), copy.copy(self._history)
        twin._search.usage = copy.copy(self._search.usage)
        twin._search.vqe_usage = copy.copy(self._search.vqe_usage)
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
        roots = [self._root(root, norb, nelec).rotated(orbitals) for root in listed(ci)]
        if self._history.has_raw_occupations:
            weights = getattr(self, "weights", [1.0] * len(roots))
            dm1 = np.average([root.rdms.summed()[0] for root in roots], 0, weights)
            if with_possible_occupations(dm1) is not dm1:
                # PySCF has mixed an active orbital with the others. None makes it find the states again.
                return None
        return as_roots(roots) if isinstance(ci, list | tuple) else roots[0]

    def _make_dm123(self, shadow: FermionicShadow, norb: int, nelec: Electrons, *_: object) -> list[Any]:
        """PySCF's hook by which NEVPT2 gets its RDMs from a solver that has no CI vector."""
        root = self._root(shadow, norb, nelec)
        root.leave_roots()
        correction = Correction(root)
        # It lives as long as PySCF holds the RDMs.
        self._history.nevpt2 = ref(correction)
        return [correction.excitation_means[order] for order in "123"]

    @stage("NEVPT2")
    def nevpt_intermediate(self, name: str, norb: int, nelec: Electrons, shadow: FermionicShadow) -> Any:
        """PySCF's hook for the two tensors of NEVPT2 that need the 4-RDM. Only its ``NEVPT`` can call it."""
        correction = self._history.nevpt2 and self._history.nevpt2()
        if correction is None:
            raise NeedsCIVectorError.of("nevpt_intermediate, outside of mrpt.NEVPT,")
        return correction.intermediate(name, norb, nelec)

    def trans_rdm12(
        self, bra: object, ket: object, *arguments: object, **options: object
    ) -> tuple[Array, Array]:
        """Refused, as it needs CI vectors. Only PySCF's gradients can call it, with a state's response."""
        if not isinstance(bra, SummedRdms):
            raise NeedsCIVectorError.of("trans_rdm12")
        return bra.one / 2, bra.two / 2

    def _approach(self, calculation: Any, orbitals: Array, ci0: object) -> Array:
        """The orbitals for a CASSCF to start from. Where `approach` cannot serve, they are the given ones."""
        search, history = self._search, self._history
        if (
            not search.can_step_jointly
            or hasattr(self, "weights")
            or hasattr(self, "state")
            or self.nroots != 1
        ):
            return orbitals
        hamiltonian = active_hamiltonian(calculation, orbitals)
        request = self._request(hamiltonian, calculation.nelecas, None, None, None)
        if num_determinants(calculation.ncas, request.electrons) == 1 or not hamiltonian.is_real:
            return orbitals
        self._start_from(listed(ci0))
        run = Convergence(None, optimises_orbitals=True, asked=None)
        orbitals, run.is_approached = approach(calculation, orbitals, search, request, run.budget)
        history.approached = run
        return orbitals

    def _parts(self) -> list[ShadowFCISolver]:
        """Itself, or those of ours that it mixes."""
        return [part for part in getattr(self, "fcisolvers", [self]) if isinstance(part, ShadowFCISolver)]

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
        return state if isinstance(state, CIShadow) else CIShadow.of(state, _electrons(self, nelec, norb))

    def _solve_for_all(
        self,
        solvers: Sequence[Any],
        request: StateRequest,
        hamiltonian: ActiveHamiltonian,
        run: Convergence,
        orbsym: ArrayLike | None,
    ) -> None:
        """Find the states of all the solvers that share the calculation, and leave each of ours its part."""
        context, parts = self._history.context, list[QuantumSolver | ClassicalSolver]()
        for solver in solvers:
            if solver is self:
                parts.append(QuantumSolver(self._search, request))
            elif isinstance(solver, ShadowFCISolver):
                asked = solver._request(hamiltonian, context.calculation.nelecas, None, orbsym, None)
                parts.append(QuantumSolver(solver._search, asked))
            else:
                electrons = _electrons(solver, context.calculation.nelecas, hamiltonian.num_orbitals)
                parts.append(ClassicalSolver(solver, electrons))
        counts = [len(request.wanted) if solver is self else solver.nroots for solver in solvers]
        weights = getattr(context.calculation.fcisolver if len(solvers) > 1 else self, "weights", None)
        is_averaged = weights is not None and (len(solvers) == 1 or run.optimises_orbitals)
        if weights is None or len(weights) != sum(counts):
            weights = list(np.divide(request.wanted, sum(request.wanted)))
        result = solve(parts, list(weights), hamiltonian, run, context)
        for solver, end, count in zip(solvers, np.cumsum(counts), counts, strict=True):
            if isinstance(solver, ShadowFCISolver):
                solver._history.note(result, slice(end - count, end), is_averaged)
        self._history.run = run

    def _handed_out(self, hamiltonian: ActiveHamiltonian, verbose: int | Logger | None) -> tuple[Any, Any]:
        """What ``kernel`` returns, for the states of the last call."""
        history = self._history
        energies, roots, is_attached = history.energies, history.roots, history.context.is_attached
        is_fitted = history.context.optimises_orbitals or bool(history.run and history.run.optimises_orbitals)
        history.has_raw_occupations = is_fitted and not is_attached
        needs_attaching = not is_attached and (
            is_fitted or len(roots) > 1 or _has_fitted_orbitals(hamiltonian)
        )
        # The orbitals of a single exact state have no noise.
        is_alone = is_fitted and len(roots) == 1
        for root, energy, std in zip(roots, energies, history.stds, strict=True):
            if root is not None:
                root.hamiltonian = root.state.hamiltonian = hamiltonian
                root.state.needs_attaching = needs_attaching and not (root.state.is_exact and is_alone)
                if is_fitted and not root.state.is_exact:
                    KNOWN.fitted_states.add(root.state)
                self._report(verbose, "The energy is %.6f +- %.6f, from %d shots.", energy, std, root.shots)
        if len(roots) > 1:
            return energies.copy(), as_roots(roots)
        [energy], [root] = energies, roots
        if is_attached or root is None or REPLICATE.get() is not None:
            return energy, root
        return MeasuredFloat(energy, partial(root.energy_shift, hamiltonian)), root

    def _request(
        self,
        hamiltonian: ActiveHamiltonian,
        nelec: Electrons,
        nroots: int | None,
        orbsym: ArrayLike | None,
        wfnsym: str | int | None,
    ) -> StateRequest:
        count = checked_count(getattr(self, "nstates", self.nroots) if nroots is None else nroots, "nroots")
        electrons = _electrons(self, nelec, hamiltonian.num_orbitals)
        if count > (size := num_determinants(hamiltonian.num_orbitals, electrons)):
            raise ValueError(f"nroots is {count}, but {electrons} electrons have only {size} states here.")
        # state_specific_ has no use for the roots below the one that it names.
        wanted = [getattr(self, "state", root) == root for root in range(count)]
        mapper = self._search.measurement.mapper if size > 1 else JordanWignerMapper()
        return StateRequest(electrons, self._sectors(mapper, hamiltonian, electrons, orbsym, wfnsym), wanted)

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
                InputWarning,
                stacklevel=3,
            )

    def _start_from(self, guesses: Sequence[object]) -> None:
        for guess in guesses:
            if isinstance(guess, CIShadow):
                self._search.parameters, self._search.operators = (
                    guess.state.parameters,
                    guess.state.operators,
                )
            elif guess is not None and not isinstance(guess, bool | np.bool_):
                warnings.warn(
                    f"A VQE cannot start from ci0 (or mc.ci) of type {type(guess).__name__}, and starts from "
                    "its initial_point or its last optimum. Set mc.ci = None, or pass a result of "
                    "ShadowFCISolver.",
                    InputWarning,
                    stacklevel=3,
                )

    def _sectors(
        self,
        mapper: QubitMapper,
        hamiltonian: ActiveHamiltonian,
        electrons: tuple[int, int],
        orbsym: ArrayLike | None,
        wfnsym: str | int | None,
    ) -> list[Sector]:
        context = self._history.context
        sectors = symmetry_sectors(
            mapper,
            hamiltonian,
            electrons,
            self.wfnsym if wfnsym is None else wfnsym,
            labels=(orbsym, context.irreps, self.orbsym),
            group=context.group or getattr(self.mol, "groupname", None),
        )
        if (shift := getattr(self, "ss_penalty", None)) is not None:
            sectors.append(
                spin_sector(mapper, hamiltonian, electrons, getattr(self, "ss_value", None), shift)
            )
        return sectors

    def _report(self, verbose: int | Logger | None, message: str, *values: object) -> None:
        _LOG.info(message, *values)
        if verbose or self.verbose:
            from pyscf.lib import logger

            stream = self._history.context.stdout or getattr(
                self, "stdout", getattr(self.mol, "stdout", sys.stdout)
            )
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


def _has_fitted_orbitals(hamiltonian: ActiveHamiltonian) -> bool:
    """Whether these integrals are over the core and the active space that a CASSCF on shadows has found."""

    def invariants(integrals: ActiveHamiltonian) -> list[complex]:
        return [integrals.num_orbitals, integrals.core, np.einsum("spp->", integrals.one_body)]

    return any(
        np.allclose(invariants(state.hamiltonian), invariants(hamiltonian), rtol=0, atol=_SAME_ORBITALS)
        for state in list(KNOWN.fitted_states)
    )


def _with_energies(roots: Sequence[CIShadow | None], hamiltonian: ActiveHamiltonian) -> tuple[Any, Any]:
    """What ``kernel`` returns, for states that are kept."""
    energies = np.array([hamiltonian.energy(root.rdms) if root else 0.0 for root in roots])
    return (energies, as_roots(roots)) if len(roots) > 1 else (energies[0], roots[0])


def _unordered(one: Array, two: Array) -> Array:
    """⟨a†_p a_q a†_r a_s⟩ from PySCF's dm1 and dm2."""
    result: Array = two + np.einsum("qr,sp->pqrs", np.eye(len(one)), one)
    return result
