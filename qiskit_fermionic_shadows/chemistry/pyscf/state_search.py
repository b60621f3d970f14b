"""Finding the lowest states of an active space, in the sectors that were asked for."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, StabilizerState
from qiskit_algorithms import VQD, VQE
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import EigenstateResult

from ..._base.arrays import Array
from ..._base.warning_kinds import AccuracyWarning
from ...algebra.encoding import Encoding
from ...estimator import FermionicShadowEstimator
from ...rdms.linear_functions import SIGMAS
from ...shadow import FermionicShadow
from ...vqe.adapt import ShadowAdaptVQE
from ...vqe.operator_pool import evolution, start_and_operators
from ...vqe.solver import ShadowVQE
from ..measurement import Measurement, PreparedState, RunBudget, Usage, finds_several, keeping
from .active_space import ActiveHamiltonian
from .ci_shadow import MeasuredState
from .rdm_estimate import DeterminantRdms, RdmEstimate
from .sectors import Sector, allowed_spins, spin_operator
from .shot_allocation import pilot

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
# Two states whose RDMs differ nowhere by more than this, and their noise, are taken to be the same.
_ALIKE = 0.1
# A state that only steers the orbitals is searched for with this many times the accuracy.
_ROUGHER = 3


@dataclass(frozen=True, eq=False)
class StateRequest:
    """The lowest states with these ``electrons`` in these ``sectors``, and which of them are ``wanted``."""

    electrons: tuple[int, int]
    sectors: Sequence[Sector]
    wanted: Sequence[bool]

    @property
    def key(self) -> Hashable:
        return self.electrons, tuple(sector.name for sector in self.sectors), tuple(self.wanted)


class StateSearch:
    """Runs the VQE or the eigensolver, and takes a first shadow of each state, time after time.

    Attributes:
        measurement: The mapper, the VQE and the options of the shadows.
        parameters: For each state, where the next search starts, which is where the last one ended.
        operators: Those that a `ShadowAdaptVQE` had taken there.
        usage: All shots so far, without those of the VQE.
        vqe_usage: Those of the VQE, as far as its results report them.
    """

    def __init__(self, measurement: Measurement):
        self.measurement = measurement
        self.parameters: Array | None = None
        self.operators: list[int] | None = None
        self.usage, self.vqe_usage = Usage(), Usage()

    def check(self, hamiltonian: ActiveHamiltonian, request: StateRequest) -> None:
        """Refuse a request that cannot be met."""
        if num_determinants(hamiltonian.num_orbitals, request.electrons) > 1:
            self._checked_operator(hamiltonian, request)

    def find(
        self,
        hamiltonian: ActiveHamiltonian,
        request: StateRequest,
        precision: float | None,
        budget: RunBudget,
    ) -> list[MeasuredState | None]:
        """The wanted states. Unless the user has named an accuracy, ``precision`` replaces the user's."""
        if num_determinants(hamiltonian.num_orbitals, request.electrons) == 1:
            return [_only_state(hamiltonian.num_orbitals, request)]
        measurement, sectors, count = self.measurement, request.sectors, len(request.wanted)
        operator, encoding = self._checked_operator(hamiltonian, request)
        for is_retry in (False, True):
            penalties = [sector.penalty for sector in sectors if is_retry or count > 1 or not sector.is_usual]
            penalised = SparsePauliOp.sum([operator, *penalties]).simplify() if penalties else operator
            raw = self._solved(self._solver(count, is_retry), penalised, budget)
            parameters = _optimal_points(raw, count)
            with keeping(raw):
                result = EigenstateResult.from_result(raw)
                prepared = measurement.states(result, encoding.num_modes, self.usage, budget)[:count]
                if len(prepared) < count:
                    raise ValueError(
                        f"nroots is {count}, but {type(measurement.solver).__name__} returned "
                        f"{len(prepared)} states. Ask it for more, as with k=."
                    )
                if not sectors:
                    # No second try will follow, so a run that fails while it measures can go on from here.
                    self.parameters, self.operators = parameters, getattr(raw, "operators", None)
                states = [
                    self._measured(circuit, request.electrons, precision) if is_wanted else None
                    for circuit, is_wanted in zip(prepared, request.wanted, strict=True)
                ]
                checks_spin = bool(penalties) and hamiltonian.is_restricted
                if self._passes(states, request, checks_spin, is_retry):
                    break
        self.parameters, self.operators = parameters, getattr(raw, "operators", None)
        for state in filter(None, states):
            state.parameters, state.operators, state.request = parameters, self.operators, request.key
            state.is_from_noisy_search = measurement.is_noisy(raw)
            state.likely_left = getattr(raw, "likely_left", 0.0)
            _check_electrons(state.low.shadow, request.electrons)
        _check_distinct(states)
        return states

    @property
    def can_step_jointly(self) -> bool:
        """Whether there is an accuracy to aim at, and a search that may use a classical simulation."""
        solver = self.measurement.solver
        return (
            self.measurement.accuracy is not None and isinstance(solver, ShadowVQE) and solver.guess_curvature
        )

    def operator(self, hamiltonian: ActiveHamiltonian, request: StateRequest) -> SparsePauliOp:
        """What a first search for one state minimises."""
        penalties = [sector.penalty for sector in request.sectors if not sector.is_usual]
        return SparsePauliOp.sum([self._checked_operator(hamiltonian, request)[0], *penalties]).simplify()

    def rough_state(
        self, hamiltonian: ActiveHamiltonian, request: StateRequest, budget: RunBudget
    ) -> tuple[QuantumCircuit, Array, PreparedState]:
        """An ansatz, the point that a rough search has found, and the state there.

        A grown ansatz is followed by its whole pool, at angles of zero. Other orbitals may need more of that.
        """
        solver = self._solver(1, False)
        solver.accuracy *= _ROUGHER
        raw = self._solved(solver, self.operator(hamiltonian, request), budget)
        self.parameters, self.operators = _optimal_points(raw, 1), getattr(raw, "operators", None)
        found, modes = EigenstateResult.from_result(raw), 2 * hamiltonian.num_orbitals
        [state] = self.measurement.states(found, modes, self.usage, budget)
        circuit, point = raw.optimal_circuit, raw.optimal_point
        if isinstance(solver, ShadowAdaptVQE):
            start, pool = start_and_operators(solver.ansatz)
            circuit = evolution(start, [*(pool[place] for place in raw.operators), *pool])
            point = np.pad(point, (0, len(pool)))
        return circuit, point, state

    def _solved(self, solver: Any, operator: SparsePauliOp, budget: RunBudget) -> Any:
        raw = self.measurement.solve(solver, operator, budget)
        self.vqe_usage.add(getattr(raw, "total_shots", 0), getattr(raw, "device_seconds", 0.0))
        return raw

    def encoding(self, num_orbitals: int) -> Encoding:
        """The mapper's, for an active space."""
        width = self.measurement.mapped(FermionicOp({"": 1}, num_spin_orbitals=2 * num_orbitals)).num_qubits
        return self.measurement.checked_encoding(width, 2 * num_orbitals, False)

    def _checked_operator(
        self, hamiltonian: ActiveHamiltonian, request: StateRequest
    ) -> tuple[SparsePauliOp, Encoding]:
        measurement, electrons = self.measurement, request.electrons
        if len(request.wanted) > 1 and not finds_several(measurement.solver):
            raise ValueError(
                f"nroots is {len(request.wanted)}, as for state_average_ or state_specific_, but "
                f"{type(measurement.solver).__name__} finds the ground state only. Give the solver an "
                "eigensolver such as VQD."
            )
        encoding = self.encoding(hamiltonian.num_orbitals)
        if (operator := hamiltonian.qubit_operator(encoding)) is None:
            raise ValueError(
                "These integrals break a symmetry that the mapper tapers off. Build the molecule with "
                "symmetry=True, or use a mapper without tapering."
            )
        built_for = getattr(getattr(measurement.solver, "ansatz", None), "num_particles", None)
        if built_for and tuple(built_for) != electrons:
            raise ValueError(
                f"The ansatz has {tuple(built_for)} electrons, but the active space has {electrons}."
            )
        options = measurement.estimator.options
        if options.num_particles not in (None, electrons, (sum(electrons),)):
            raise ValueError(
                f"The estimator declares num_particles={options.num_particles}, but the active space has "
                f"{electrons}."
            )
        if options.real_state and not hamiltonian.is_real:
            raise ValueError("The integrals are complex, so the estimator must not declare real_state=True.")
        return operator, encoding

    def _measured(
        self, state: PreparedState, electrons: tuple[int, int], precision: float | None
    ) -> MeasuredState:
        measurement = self.measurement
        if measurement.accuracy is None:
            low = RdmEstimate(measurement.whole_rdms(state, precision), 2)
        else:
            low = pilot(state, 2)
        return MeasuredState(low, electrons, state, measurement.tolerance)

    def _solver(self, count: int, kick: bool) -> Any:
        """The user's solver, or a copy of it with another initial point and number of states."""
        solver = self.measurement.solver
        if finds_several(solver) and getattr(solver, "k", count) != count:
            solver = copy.copy(solver)
            solver.k = count
        if not isinstance(solver, VQE | ShadowVQE | VQD):
            return solver
        start: Any = self.parameters
        if isinstance(solver, ShadowVQE):
            solver = copy.copy(solver)
            # The shadows give the energy.
            solver._measures_last_energy = False
        if isinstance(solver, ShadowAdaptVQE) and not kick:
            solver._grown = None if self.operators is None else (self.operators, start[0])
            return solver
        if self.operators is not None:
            start = None
        size = solver.ansatz.num_parameters
        # An ansatz that has no width yet has no parameters yet.
        if start is None or len(start) != count or size not in (0, start.shape[1]):
            start = solver.initial_point
        elif count == 1:
            start = start[0]
        if kick and start is None and size and isinstance(solver, ShadowVQE):
            start = np.zeros(size)
        if kick and start is not None:
            start = start + np.random.default_rng(0).normal(scale=_KICK, size=np.shape(start))
        if start is not solver.initial_point:
            solver = copy.copy(solver)
            solver.initial_point = start
        return solver

    def _passes(
        self, states: Sequence[MeasuredState | None], request: StateRequest, checks_spin: bool, is_retry: bool
    ) -> bool:
        """Whether all states are in the sectors. If they are not after a second try, that is an error."""
        for state in filter(None, states):
            assert state.prepared is not None
            flaw, shadow = _missed_sector(state.prepared, request.sectors), state.low.shadow
            if flaw is None and checks_spin:
                tolerance = _STUCK if is_retry else _OTHER_STATE
                flaw = _mixed_spins(shadow, request.electrons, request.sectors, tolerance)
            if flaw is not None and is_retry:
                error = ValueError(
                    f"The VQE missed the state that was asked for, even with a penalty: {flaw}. Use an "
                    "ansatz that can reach it, with an initial state of that symmetry and spin, or give "
                    "fix_spin_ a larger shift. What was found is this exception's `shadow`."
                )
                error.shadow = shadow  # type: ignore[attr-defined]
                raise error
            if flaw is not None:
                return False
        return True


def num_determinants(norb: int, electrons: tuple[int, int]) -> int:
    """The size of an active space."""
    return comb(norb, electrons[0]) * comb(norb, electrons[1])


def _only_state(norb: int, request: StateRequest) -> MeasuredState:
    """The state of a space with one determinant. The electrons decide it, so it takes no VQE and no device.

    The request's sectors are under Jordan-Wigner.
    """
    circuit, shadow = _determinant(norb, request.electrons)
    state = StabilizerState(circuit)
    for sector in request.sectors:
        if abs(sector.stray.coeffs @ list(map(state.expectation_value, sector.stray.paulis))) > _IMPURE:
            raise ValueError(f"The only state of this active space does not have {sector.name}.")
    return MeasuredState(DeterminantRdms(shadow, 2), request.electrons, request=request.key)


@lru_cache(maxsize=4)
def _determinant(norb: int, electrons: tuple[int, int]) -> tuple[QuantumCircuit, FermionicShadow]:
    """Its circuit under Jordan-Wigner, and a simulated shadow, which gives ``mc.ci`` a shadow's methods."""
    circuit = QuantumCircuit(2 * norb)
    for mode in (*range(electrons[0]), *range(norb, norb + electrons[1])):
        circuit.x(mode)
    estimator = FermionicShadowEstimator(num_particles=electrons, real_state=True, mitigation=None, seed=0)
    return circuit, estimator.collect(circuit, order=2)


def _optimal_points(raw: Any, count: int) -> Array | None:
    """A row of parameter values for each state, if the result has any."""
    points = getattr(raw, "optimal_points", [getattr(raw, "optimal_point", None)])
    return None if points is None or points[0] is None else np.array(points[:count], dtype=float)


def _missed_sector(state: PreparedState, sectors: Sequence[Sector]) -> str | None:
    """In words, a sector that the state is not in. A small admixture of others is only warned of."""
    if not sectors:
        return None
    # The estimator takes no zero operator, which is what a tapered symmetry leaves.
    identity = SparsePauliOp("I" * sectors[0].stray.num_qubits)
    values, stds = state.run([sector.stray + 2 * identity for sector in sectors], _IMPURE)
    weights = abs(values - 2)
    if weights.max() > _OTHER_STATE:
        return f"its state does not have {sectors[int(weights.argmax())].name}"
    for sector, weight, std in zip(sectors, weights, stds, strict=True):
        if weight > _IMPURE + SIGMAS * std:
            warnings.warn(
                f"About {weight:.0%} of the measured state does not have {sector.name}. The cause is the "
                "device's noise, or an ansatz that breaks the symmetry.",
                AccuracyWarning,
                stacklevel=2,
            )
    return None


def _check_distinct(states: Sequence[MeasuredState | None]) -> None:
    """Warn if the eigensolver has found one state twice, as VQD does when its penalties are too weak."""
    found = {root: state.low.shadow for root, state in enumerate(states) if state is not None}
    rdms = {root: shadow.rdm(2, packed=True) for root, shadow in found.items() if len(found) > 1}
    for (i, first), (j, second) in combinations(rdms.items(), 2):
        if np.all(abs(first.value - second.value) <= _ALIKE + _SURE * np.hypot(first.std, second.std)):
            warnings.warn(
                f"The roots {i} and {j} have the same RDMs, as far as these shots can tell, so the "
                "eigensolver may have found one state twice. Give VQD larger betas, or an ansatz that "
                "reaches more states.",
                AccuracyWarning,
                stacklevel=2,
            )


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
            AccuracyWarning,
            stacklevel=2,
        )
