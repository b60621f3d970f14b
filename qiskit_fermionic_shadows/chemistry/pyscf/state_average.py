"""One call of ``kernel``: the states of all solvers that share a calculation, and their energies.

``state_average_mix_`` asks several solvers in turn. Whether the orbitals have settled depends on all their
states, so the first of ours finds the states of all, and the others hand out their parts.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import nan
from typing import Any
from weakref import WeakSet

import numpy as np

from ..._base.arrays import Array
from ..._base.warning_kinds import InputWarning
from ...statistics.estimate import Estimate, rearranged
from .active_space import ActiveHamiltonian, SpinBlocks
from .call_context import CallingCalculation
from .ci_shadow import CIShadow, ClassicalState, MeasuredState, listed
from .convergence import Convergence, MacroIteration
from .energy_targets import finished, sharpened
from .rdm_estimate import RdmEstimate
from .state_search import StateRequest, StateSearch
from .stationarity import energy_error


@dataclass(frozen=True, eq=False)
class QuantumSolver:
    """One of our solvers: its ``search``, and the ``request`` that it has been given."""

    search: StateSearch
    request: StateRequest

    def roots(
        self, hamiltonian: ActiveHamiltonian, context: CallingCalculation, run: Convergence
    ) -> list[Any]:
        states = self.search.find(hamiltonian, self.request, run.precision, run.budget)
        # PySCF's calculations pass a logger, and a direct call of ``kernel`` does not.
        is_direct = not context.is_attached and not hasattr(run.log, "info")
        return [
            state and CIShadow(state, hamiltonian, _has_real_rdms(hamiltonian, state, is_direct))
            for state in states
        ]


@dataclass(frozen=True, eq=False)
class ClassicalSolver:
    """One of PySCF's solvers, with its electrons."""

    solver: Any
    electrons: tuple[int, int]

    def roots(
        self, hamiltonian: ActiveHamiltonian, context: CallingCalculation, run: Convergence
    ) -> list[Any]:
        """Its states, which count only where they steer the orbitals."""
        if not run.optimises_orbitals:
            return [None] * self.solver.nroots
        shape = hamiltonian.num_orbitals, self.electrons
        integrals = hamiltonian.one_body[0], hamiltonian.two_body[0]
        _, vectors = self.solver.kernel(*integrals, *shape, orbsym=context.irreps)
        pairs = (self.solver.make_rdm12s(vector, *shape) for vector in listed(vectors))
        return [ClassicalState(SpinBlocks([*one, *two])) for one, two in pairs]


@dataclass(frozen=True, eq=False)
class SolverResult:
    """The ``step`` whose states PySCF gets for a ``hamiltonian``, and the ``bias`` taken out of them."""

    step: MacroIteration
    hamiltonian: ActiveHamiltonian
    bias: float = 0.0

    @cached_property
    def measured(self) -> Estimate:
        """The energies, with the errors of the shadows alone."""
        energies = self.step.means_of(self.hamiltonian)
        return energies._replace(value=energies.value + self.bias)

    @cached_property
    def excesses(self) -> Array:
        """About how far the fit of the orbitals and the VQE may have left each energy too high."""
        left = [energy_error(root.state) if isinstance(root, CIShadow) else 0.0 for root in self.step.roots]
        return np.add(left, self.bias)

    def mixed(self, weights: Array) -> Estimate:
        """The sums of the energies with the weights in each row, and all their errors."""
        values, stds = self.measured
        std = np.hypot(np.linalg.norm(weights * stds, axis=1), weights @ self.excesses)
        return Estimate(weights @ values, std, weights @ self.measured.systematic_error)


def solve(
    solvers: Sequence[QuantumSolver | ClassicalSolver],
    weights: Sequence[float],
    hamiltonian: ActiveHamiltonian,
    run: Convergence,
    context: CallingCalculation,
) -> SolverResult:
    """The last states if they will do, and else new ones, measured as finely as the run needs them."""
    run.is_kept = run.keeps(hamiltonian)
    if run.is_kept:
        run.steps[-1] = finished(run.steps[-1], hamiltonian, run.optimises_orbitals)
        return SolverResult(run.steps[-1], hamiltonian, run.bias(hamiltonian))
    run.check_cost()
    for solver in solvers[1:]:
        if isinstance(solver, QuantumSolver):
            solver.search.check(hamiltonian, solver.request)
    roots = [root for solver in solvers for root in solver.roots(hamiltonian, context, run)]
    step = MacroIteration(hamiltonian, roots, weights)
    try:
        # Each pass is finer than the last by a fixed factor, down to a fixed precision.
        while finer := run.refine(step):
            step = replace(step, roots=[_measured_again(root, finer) for root in step.roots])
        step = sharpened(step, context, run)
        if not run.optimises_orbitals:
            step = finished(step, hamiltonian, optimises_orbitals=False)
    except BaseException as error:
        error.add_note("The search had finished. Running the calculation again starts it from its result.")
        raise
    run.add(step)
    return SolverResult(step, hamiltonian)


class History:
    """What a solver remembers of its calls. PySCF wraps a solver by copying it, and all copies share this.

    Attributes:
        context: That of the calculation which is running, if the solver is attached to it.
        run: The run that this solver leads, if any.
        approached: A run whose start has been found by `approach`, until its first call.
        roots: Its last states, with their ``energies`` and the ``stds`` that their shadows give those.
        has_raw_occupations: Whether a CASSCF that it is not attached to holds only the raw 1-RDM.
        nevpt2: A weak reference to the `Correction` that PySCF is working on.
        calculations: The attached ones that have called, for as long as they live.
    """

    def __init__(self) -> None:
        self.context = CallingCalculation()
        self.run: Convergence | None = None
        self.approached: Convergence | None = None
        self.roots: list[CIShadow | None] = []
        self.energies: Array = np.zeros(0)
        self.stds: Array = np.zeros(0)
        self._last: tuple[SolverResult, slice, bool] | None = None
        self.has_raw_occupations = False
        self.nevpt2: Any = None
        self.calculations: WeakSet[Any] = WeakSet()

    def note(self, result: SolverResult, part: slice, is_averaged: bool) -> None:
        """Keep this solver's part of a result."""
        self.roots = [root if isinstance(root, CIShadow) else None for root in result.step.roots[part]]
        self.energies, self.stds = (each[part] for each in result.measured)
        self._last = result, part, is_averaged

    def errors(self, *, is_averaged: bool) -> Estimate:
        """What its last call has reported, or the weighted mean of all states that shared that call."""
        if self._last is None:
            return Estimate(None, None, nan)
        result, part, was_averaged = self._last
        weights = np.eye(len(result.step.roots))[part][[root is not None for root in self.roots]]
        found = result.mixed(np.array([result.step.weights]) if is_averaged or was_averaged else weights)
        return found if len(found.value) > 1 else rearranged(found, np.ndarray.item)

    def continued(self, guesses: Sequence[object], log: object) -> Convergence | None:
        """The run that a call with this ``ci0`` and this logger goes on with, or None if it starts one."""
        if self.run is None or all(isinstance(guess, bool | np.bool_) for guess in guesses):
            return self.run
        is_last = len(guesses) == len(self.roots) and all(
            guess is root for guess, root in zip(guesses, self.roots, strict=True)
        )
        return self.run if is_last and self.run.log is log and hasattr(log, "info") else None

    def __getstate__(self) -> dict[str, Any]:
        """A copy is in the middle of no run, and has served no calculation."""
        return {name: value for name, value in vars(self).items() if name not in _OF_A_RUN}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, context=CallingCalculation(), calculations=WeakSet())
        self.run = self.approached = self.nevpt2 = None


_OF_A_RUN = ("context", "run", "approached", "nevpt2", "calculations")


def _measured_again(root: Any, precision: float) -> Any:
    if not isinstance(root, CIShadow) or root.state.prepared is None or not root.state.tolerance.precision:
        return root
    root.state.low = RdmEstimate(root.state.prepared.collect(precision=precision), 2)
    return root.measured_by(root.state.low)


def _has_real_rdms(hamiltonian: ActiveHamiltonian, state: MeasuredState, is_direct: bool) -> bool:
    """PySCF's code for real orbitals takes no complex RDMs. Everywhere else the imaginary parts are kept."""
    if not hamiltonian.is_real:
        return False
    is_complex = np.iscomplexobj(state.low.shadow.to_pyscf()[1])
    if is_complex and not is_direct:
        warnings.warn(
            "The state's RDMs have imaginary parts, but the orbitals are real, so PySCF gets the real parts. "
            "They give the same energy. The complex RDMs are mc.ci.to_pyscf().",
            InputWarning,
            stacklevel=3,
        )
    return not is_direct or not is_complex
