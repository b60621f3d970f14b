"""Finding and measuring the lowest state of an active space, in the sectors that were asked for."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE, MinimumEigensolver
from qiskit_nature.second_q.problems import EigenstateResult

from .._base.arrays import Array
from ..rdms.entries import SIGMAS
from ..shadow import FermionicShadow
from ..vqe.solver import ShadowVQE
from .active_space import ActiveHamiltonian
from .iteration import Iteration
from .measurement import MeasuredState, Measurement, keeping
from .sectors import Sector, allowed_spins, spin_operator

# A state with more than this weight outside a sector is another state. A device's noise stays below it for
# as long as it leaves any signal, as a random parity gives 0.5.
_OTHER_STATE = 0.4
# A weight outside a sector is warned of if it is surely above this, and is measured to this precision.
_IMPURE = 0.01
# A VQE cannot leave a sector in which it starts, as its gradient out of it is zero. So a second try starts
# this many radians away in each parameter, typically (test_a_wanted_symmetry_is_found).
_KICK = 0.5
# From there it may get stuck anywhere, so less weight of another spin than this is asked of its result.
_STUCK = 0.05
# Beyond that, this many standard errors make it sure. With more, a determinant passes on a coarse shadow.
_SURE = 3


class GroundStateSearch:
    """Runs the VQE and measures its state, time after time.

    Attributes:
        measurement: The mapper, the VQE and the options of the shadows.
        parameters: Where the next VQE starts, which is where the last one ended.
        total_shots: All shots so far, without those of the VQE.
    """

    def __init__(self, measurement: Measurement):
        self.measurement = measurement
        self.parameters: Array | None = None
        self.total_shots = 0

    def find(
        self,
        hamiltonian: ActiveHamiltonian,
        electrons: tuple[int, int],
        sectors: Sequence[Sector],
        iteration: Iteration,
    ) -> FermionicShadow:
        """The shadow of the lowest state in the sectors, as precise as the iteration needs it."""
        measurement = self.measurement
        operator = measurement.mapper.map(hamiltonian.operator())
        if operator is None:
            raise ValueError(
                "These integrals break a symmetry that the mapper tapers off. Build the molecule with "
                "symmetry=True, or use a mapper without tapering."
            )
        encoding, options = measurement.prepare(operator.num_qubits, 2 * hamiltonian.num_orbitals, False)
        built_for = getattr(getattr(measurement.solver, "ansatz", None), "num_particles", None)
        if built_for and tuple(built_for) != electrons:
            raise ValueError(
                f"The ansatz has {tuple(built_for)} electrons, but the active space has {electrons}."
            )
        declared = options.get("num_particles")
        if declared is not None and tuple(np.atleast_1d(declared)) not in (electrons, (sum(electrons),)):
            raise ValueError(
                f"The estimator declares num_particles={declared}, but the active space has {electrons}."
            )
        if options.get("real_state") and not hamiltonian.is_real:
            raise ValueError("The integrals are complex, so the estimator must not declare real_state=True.")

        start = self.parameters
        for is_retry in (False, True):
            penalties = [sector.penalty for sector in sectors if is_retry or not sector.is_usual]
            penalised = SparsePauliOp.sum([operator, *penalties]).simplify() if penalties else operator
            raw = self._solver(start, is_retry).compute_minimum_eigenvalue(penalised)
            with keeping(raw):
                found = EigenstateResult.from_result(raw)
                state = measurement.collect(
                    found, encoding, options, spins=True, precision=iteration.precision
                )
                self.total_shots += state.shadow.shots
                flaw = self._missed_sector(state, sectors)
                if flaw is None and penalties and hamiltonian.is_restricted:
                    flaw = _mixed_spins(
                        state.shadow, electrons, sectors, _STUCK if is_retry else _OTHER_STATE
                    )
                if flaw is None:
                    break
                if is_retry:
                    error = ValueError(
                        f"The VQE missed the state that was asked for, even with a penalty: {flaw}. Use an "
                        "ansatz that can reach it, with an initial state of that symmetry and spin, or give "
                        "fix_spin_ a larger shift. What was found is this exception's `shadow`."
                    )
                    error.shadow = state.shadow  # type: ignore[attr-defined]
                    raise error
        self.parameters, shadow = getattr(raw, "optimal_point", None), state.shadow
        _check_electrons(shadow, electrons)
        with keeping(raw):
            while finer := iteration.refine(hamiltonian, shadow):
                shadow = state.estimator.collect(state.circuit, precision=finer, num_modes=shadow.num_modes)
                self.total_shots += shadow.shots
        return shadow

    def _solver(self, start: Any, kick: bool) -> MinimumEigensolver:
        """The user's solver, or a copy of it with another initial point."""
        solver = self.measurement.solver
        if not isinstance(solver, VQE | ShadowVQE):
            return solver
        if start is None or len(start) != solver.ansatz.num_parameters:
            start = solver.initial_point
        if kick and start is None and isinstance(solver, ShadowVQE):
            start = np.zeros(solver.ansatz.num_parameters)
        if kick and start is not None:
            start = start + np.random.default_rng(0).normal(scale=_KICK, size=len(start))
        if start is not solver.initial_point:
            solver = copy.copy(solver)
            solver.initial_point = start
        return solver

    def _missed_sector(self, state: MeasuredState, sectors: Sequence[Sector]) -> str | None:
        """In words, a sector that the state is not in. A small admixture of others is only warned of."""
        if not sectors:
            return None
        # The estimator takes no zero operator, which is what a tapered symmetry leaves.
        identity = SparsePauliOp("I" * sectors[0].stray.num_qubits)
        observables = [state.on_circuit(sector.stray + 2 * identity) for sector in sectors]
        [result] = state.estimator.run([(state.circuit, observables)], precision=_IMPURE).result()
        self.total_shots += result.metadata["total_shots"]
        weights = abs(result.data.evs - 2)
        if weights.max() > _OTHER_STATE:
            return f"its state does not have {sectors[int(weights.argmax())].name}"
        for sector, weight, std in zip(sectors, weights, result.data.stds, strict=True):
            if weight > _IMPURE + SIGMAS * std:
                warnings.warn(
                    f"About {weight:.0%} of the measured state does not have {sector.name}. The cause is the "
                    "device's noise, or an ansatz that breaks the symmetry.",
                    stacklevel=2,
                )
        return None


def _mixed_spins(
    shadow: FermionicShadow, electrons: tuple[int, int], sectors: Sequence[Sector], tolerance: float
) -> str | None:
    """In words, that the state has no definite spin, and so is no eigenstate of a spin-free Hamiltonian.

    That is what an ansatz gives which reaches an open-shell symmetry with one determinant only.
    """
    norb = shadow.num_modes // 2
    value, std = shadow.expectation(spin_operator(norb))
    if abs(value - allowed_spins(electrons, norb)).min() <= 2 * tolerance + _SURE * std:
        return None
    names = " and ".join(dict.fromkeys(sector.name for sector in sectors))
    return f"its state with {names} has ⟨S²⟩ = {value:.2f}, and so is no eigenstate"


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
