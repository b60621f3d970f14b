"""One call of ``kernel``: the states of all solvers that share a calculation, and their energies.

``state_average_mix_`` asks several solvers in turn. Whether the orbitals have settled depends on all their
states, so the first of ours answers for all, and the others hand out their parts.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.arrays import Array
from .active_space import ActiveHamiltonian
from .blocks import SpinBlocks
from .call_context import Caller
from .ci_shadow import CIShadow, ClassicalState, FoundState, listed
from .convergence import Iteration, Step
from .macro_targets import finished, sharpened
from .rdm_estimate import Tomogram
from .state_search import Question, StateSearch


@dataclass(frozen=True, eq=False)
class Member:
    """One of our solvers: its ``search``, and the ``question`` that it has been asked."""

    search: StateSearch
    question: Question

    def roots(self, hamiltonian: ActiveHamiltonian, caller: Caller, precision: float | None) -> list[Any]:
        states = self.search.find(hamiltonian, self.question, precision)
        return [
            own and CIShadow(own, hamiltonian, _has_real_rdms(hamiltonian, own, caller)) for own in states
        ]


@dataclass(frozen=True, eq=False)
class ClassicalMember:
    """One of PySCF's own solvers, with its electrons."""

    solver: Any
    electrons: tuple[int, int]

    def roots(self, hamiltonian: ActiveHamiltonian, caller: Caller, precision: float | None) -> list[Any]:
        """Its states, which count only where they steer the orbitals."""
        if not caller.optimises_orbitals:
            return [None] * self.solver.nroots
        shape = hamiltonian.num_orbitals, self.electrons
        integrals = hamiltonian.one_body[0], hamiltonian.two_body[0]
        _, vectors = self.solver.kernel(*integrals, *shape, orbsym=caller.irreps)
        pairs = (self.solver.make_rdm12s(vector, *shape) for vector in listed(vectors))
        return [ClassicalState(SpinBlocks([*one, *two])) for one, two in pairs]


@dataclass(frozen=True, eq=False)
class Answer:
    """The ``step`` whose states PySCF gets, their ``energies`` and ``stds``, and their mean's error."""

    step: Step
    energies: Array
    stds: Array
    mean_std: float

    @classmethod
    def of(cls, step: Step, hamiltonian: ActiveHamiltonian, bias: float = 0.0) -> Answer:
        """With a bias taken out of the energies, and added to their errors."""
        values, stds = step.means_of(hamiltonian)
        mean_std = float(np.hypot(np.linalg.norm(stds * step.weights), bias))
        return cls(step, values + bias, np.hypot(stds, bias), mean_std)


def answer(
    members: Sequence[Member | ClassicalMember],
    weights: Sequence[float],
    hamiltonian: ActiveHamiltonian,
    iteration: Iteration,
    caller: Caller,
) -> Answer:
    """The last states if they will do, and else new ones, measured as finely as the iteration needs them."""
    iteration.is_kept = iteration.keeps(hamiltonian)
    if iteration.is_kept:
        iteration.steps[-1] = finished(iteration.steps[-1], hamiltonian, caller)
        return Answer.of(iteration.steps[-1], hamiltonian, iteration.bias(hamiltonian))
    for member in members[1:]:
        if isinstance(member, Member):
            member.search.check(hamiltonian, member.question)
    roots = [root for member in members for root in member.roots(hamiltonian, caller, iteration.precision)]
    step = Step(hamiltonian, roots, weights)
    try:
        while finer := iteration.refine(step):
            step = replace(step, roots=[_measured_again(root, finer) for root in step.roots])
        step = sharpened(step, caller, was_fine=any(own.is_fine for own in iteration.steps[-1:]))
        if not caller.optimises_orbitals:
            step = finished(step, hamiltonian, caller)
    except BaseException as error:
        error.add_note("The search had finished. Running the calculation again starts it from its result.")
        raise
    iteration.add(step)
    return Answer.of(step, hamiltonian)


def _measured_again(root: Any, precision: float) -> Any:
    if not isinstance(root, CIShadow) or root.state.prepared is None or root.state.goal.precision is None:
        return root
    root.state.low = Tomogram(root.state.prepared.collect(precision=precision), 2)
    return root.measured_by(root.state.low)


def _has_real_rdms(hamiltonian: ActiveHamiltonian, state: FoundState, caller: Caller) -> bool:
    """PySCF's code for real orbitals takes no complex RDMs. Everywhere else the imaginary parts are kept."""
    if not hamiltonian.is_real:
        return False
    is_complex = np.iscomplexobj(state.low.shadow.to_pyscf()[1])
    if is_complex and caller.calculation is not None:
        warnings.warn(
            "The state's RDMs have imaginary parts, but the orbitals are real, so PySCF gets the real parts. "
            "They give the same energy. The complex RDMs are mc.ci.to_pyscf().",
            stacklevel=3,
        )
    return caller.calculation is not None or not is_complex
