"""Steps of a CASSCF's orbitals and its ansatz's angles together, before PySCF's own iteration begins.

PySCF turns the orbitals for a fixed state, and then asks for a new state, so each measurement only about
halves the way that is left. Here the state follows the orbitals in a model. That has the measured RDMs and
slopes, and takes from a classical simulation only how both change with the angles. PySCF's optimiser finds
its minimum at no cost, and the next measurement is made there.

Each angle turns the state as some sum of single and double excitations does, so one shadow of the 3-RDM gives
the slopes of both the orbitals and the angles. The VQE runs only once, to get near a minimum. It runs before
each step where the ansatz may have to grow, or where that shadow would be too large.

These shadows are rough, and choose only the point at which PySCF starts. No result rests on them. They are
mitigated in full all the same, as the shape of a nearly empty orbital follows the least bias of its
occupation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import eigh

from ..._base.arrays import Array
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...algebra.terms import Terms
from ...correction.slopes import overlaps, slope_operators
from ...schemes.auto.rotations.ci_state import CIState
from ...vqe.simulated_ansatz import SimulatedAnsatz
from ..measurement import PreparedState, RunBudget
from .active_space import ActiveHamiltonian, SpinBlocks
from .energy_targets import JOINT_LOSS, gradient_operators
from .orbitals import OrbitalModel, active_hamiltonian
from .rdm_estimate import RdmEstimate
from .shot_allocation import VarianceTarget, pilot, refined, sketch
from .state_search import StateRequest, StateSearch

# The steps end with one that gains less than this part of the accuracy. What it leaves is far less again.
_LAST_GAIN = 0.5
# Far from the minimum, the noise of the orbital gradient may cost this part of what a step gains.
_OF_GAIN = 0.03
# A shadow is refined at most this often: once to weigh its products, and once to size it.
_MOST_REFINEMENTS = 2
# PySCF's own iteration takes over after this many steps, whatever they gain. Two or three are usual.
_MOST_STEPS = 6
# All searches of a calculation together cost about this many of its first, which is a rough one.
_SEARCHES = 8
# What is still to come costs at least this many of the steps.
_LAST_STATE = 2
# The model's minimum is found to this part of the accuracy. It is small, as a plateau falls very slowly.
_TOLERANCE = 1e-3
# The search for it ends after this many macro-iterations. The next step goes on from there.
_MOST_CYCLES = 15
# The measured RDMs may take this part of an orbital's simulated distance from empty or full,
_MOST_USED = 0.7
# which counts as this much at least.
_LEAST_ROOM = 1e-6
# Beyond this many modes, the 3-RDM takes far longer to plan than the VQE's own slopes do.
_MOST_MODES = 8
# The curvature along an excitation is typically this many times the norm of the Hamiltonian's coefficients.
_CURVATURE = 4
# About this part of the angles' error is passed on to the orbitals. The last state's search mends the rest.
_PASSED_ON = 0.5


def approach(
    calculation: Any, orbitals: Array, search: StateSearch, request: StateRequest, budget: RunBudget
) -> tuple[Array, bool]:
    """Better orbitals, for which the search then has its start, and whether the steps have converged."""
    accuracy = search.measurement.accuracy
    assert accuracy is not None
    budget.searches = _SEARCHES
    prepared, model = None, None
    for done in range(1, min(_MOST_STEPS, calculation.max_cycle_macro) + 1):
        hamiltonian = active_hamiltonian(calculation, orbitals)
        if model is None or prepared is None or model.slopes is None or search.operators is not None:
            circuit, point, prepared = search.rough_state(hamiltonian, request, budget)
        else:
            prepared = replace(prepared, circuit=circuit.assign_parameters(point))
        if (model := _Model.of(search, request, hamiltonian, circuit, point)) is None:
            return orbitals, False
        best = _measured_minimum(calculation, orbitals, model, prepared, accuracy)
        orbitals, point = best.orbitals, best.point
        search.parameters = point[None, : None if search.operators is None else len(search.operators)]
        budget.check(_LAST_STATE * budget.seconds / done)
        if best.gain < _LAST_GAIN * accuracy:
            return orbitals, True
    return orbitals, False


@dataclass(frozen=True, eq=False)
class _Slopes:
    """The ``operators`` whose means times the ``rates`` are the free angles' slopes, and those ``simulated``.

    A slope g is taken to gain g² / (2 ``curvature``).
    """

    operators: Terms
    rates: Array
    simulated: Array
    curvature: float

    @classmethod
    def of(
        cls, ansatz: SimulatedAnsatz, hamiltonian: Terms, state: CIState, encoding: Encoding
    ) -> _Slopes | None:
        """None where the VQE has to measure them."""
        if encoding.num_modes > _MOST_MODES or (found := ansatz.excitations(encoding)) is None:
            return None
        operators = slope_operators(hamiltonian, found[0])
        simulated = (
            operators.coefficients @ overlaps(state, operators.products, state, encoding.num_modes).real
        )
        return cls(operators, found[1], simulated, _CURVATURE * np.sqrt(hamiltonian.largest_square))


@dataclass(frozen=True, eq=False)
class _Model:
    """How a state that was measured for some integrals would change for others.

    Attributes:
        search: Maps integrals to qubits.
        request: What the state was found for.
        ansatz: Its circuit, around its angles.
        encoding: That of the circuit.
        slopes: Those of the angles, or None if the VQE has made them vanish.
        simulated: The simulation's RDMs there.
        measured: The measured ones.
    """

    search: StateSearch
    request: StateRequest
    ansatz: SimulatedAnsatz
    encoding: Encoding
    slopes: _Slopes | None
    simulated: SpinBlocks
    measured: SpinBlocks

    @classmethod
    def of(
        cls,
        search: StateSearch,
        request: StateRequest,
        hamiltonian: ActiveHamiltonian,
        circuit: QuantumCircuit,
        point: Array,
    ) -> _Model | None:
        """None if the circuit cannot be simulated."""
        encoding = search.encoding(hamiltonian.num_orbitals)
        ansatz = SimulatedAnsatz.at_minimum(circuit, search.operator(hamiltonian, request), point)
        if ansatz is None or (state := ansatz.state(point, encoding)) is None:
            return None
        weights, n = hamiltonian.coefficients.product_weights(), encoding.num_modes
        terms = Terms.gather(np.zeros(len(weights), dtype=int), majorana.all_products(n, 2), weights, 1)
        rdms = _rdms_of(state, n)
        return cls(search, request, ansatz, encoding, _Slopes.of(ansatz, terms, state, encoding), rdms, rdms)

    def with_measured(self, estimate: RdmEstimate) -> _Model:
        """With the RDMs and the slopes of a shadow."""
        ansatz, n = self.ansatz, self.encoding.num_modes
        if (slopes := self.slopes) is not None:
            measured = (
                slopes.operators.coefficients @ estimate.means[majorana.ranks(slopes.operators.products, n)]
            )
            excess = np.zeros(len(ansatz.point))
            excess[ansatz.free] = slopes.rates * (slopes.simulated - measured)
            ansatz = replace(ansatz, slopes=excess)
        rdms = SpinBlocks.of_products(estimate.means, n // 2).real
        part = _possible_part(self.simulated.summed()[0], rdms.summed()[0])
        return replace(
            self, ansatz=ansatz, measured=SpinBlocks.mean([rdms, self.simulated], [part, 1 - part])
        )

    def slope_rows(self, estimate: RdmEstimate) -> Array:
        """Sums whose variances add up to what the noise of the angles' slopes costs the orbitals."""
        if (slopes := self.slopes) is None:
            return np.zeros((0, estimate.num_products))
        sums = sketch(len(slopes.rates)) @ slopes.operators.coefficients
        sums *= np.sqrt(_PASSED_ON / (2 * slopes.curvature))
        rows = np.zeros((len(sums), estimate.num_products))
        rows[:, majorana.ranks(slopes.operators.products, self.encoding.num_modes)] = sums
        return rows

    def state_for(self, hamiltonian: ActiveHamiltonian, start: Array) -> tuple[float, Array, SpinBlocks]:
        """The least energy for these integrals, with its angles and its RDMs."""
        point, pull = self.ansatz.minimum_for(self.search.operator(hamiltonian, self.request), start)
        if (state := self.ansatz.state(point, self.encoding)) is None:
            return hamiltonian.energy(self.measured), self.ansatz.point, self.measured
        rdms = SpinBlocks.mean(
            [self.measured, _rdms_of(state, self.encoding.num_modes), self.simulated], [1, 1, -1]
        )
        return hamiltonian.energy(rdms) + pull, point, rdms


def _possible_part(simulated: Array, measured: Array) -> float:
    """How far a 1-RDM may go towards the measured one, before an orbital is nearly empty or full.

    Noise can fill one beyond two electrons. The model would then gain by making it a core orbital.
    """
    one, change = np.eye(len(simulated)), measured - simulated
    rooms = (simulated, -change), (2 * one - simulated, change)
    used = max(eigh(taken, room + _LEAST_ROOM * one, eigvals_only=True)[-1] for room, taken in rooms)
    return float(_MOST_USED / max(used, _MOST_USED))


def _rdms_of(state: CIState, n: int) -> SpinBlocks:
    return SpinBlocks.of_products(overlaps(state, majorana.all_products(n, 2), state, n).real, n // 2).real


@dataclass(frozen=True, eq=False)
class _Minimum:
    """A model's best ``orbitals``, the ``point`` and the ``rdms`` there, and what the orbitals ``gain``."""

    orbitals: Array
    point: Array
    rdms: SpinBlocks
    gain: float


class _ModelSolver:
    """A model in the place of PySCF's FCI solver. Its CI vector is the RDMs."""

    def __init__(self, model: _Model, point: Array):
        self._model, self.point = model, point

    def kernel(self, h1e: Array, eri: Array, norb: int, *_: object, ecore: float = 0, **__: object) -> Any:
        energy, self.point, rdms = self._model.state_for(
            ActiveHamiltonian.of(h1e, eri, norb, ecore), self.point
        )
        return energy, rdms

    def make_rdm12(self, rdms: SpinBlocks, *_: object) -> tuple[Array, Array]:
        return rdms.summed()


def _measured_minimum(
    calculation: Any, orbitals: Array, model: _Model, prepared: PreparedState, accuracy: float
) -> _Minimum:
    """That of a model, from a shadow that is as fine as the step needs."""
    estimate = pilot(prepared, 2 if model.slopes is None else 3)
    best = _minimum(calculation, orbitals, model.with_measured(estimate), accuracy)
    for _ in range(_MOST_REFINEMENTS):
        # The noise counts as it would at the minimum, where an orbital that is empty now has a curvature.
        operators = gradient_operators(OrbitalModel(calculation, best.orbitals, best.rdms))
        rows = [estimate.padded(operator.coefficients.product_weights()) for operator in operators]
        loss = max(JOINT_LOSS * accuracy, _OF_GAIN * best.gain)
        target = VarianceTarget(np.array([*rows, *model.slope_rows(estimate)]), loss, is_rough=True)
        if (better := refined(prepared, estimate, [target])) is None:
            break
        estimate, best = better, _minimum(calculation, orbitals, model.with_measured(better), accuracy, best)
    return best


def _minimum(
    calculation: Any, orbitals: Array, model: _Model, accuracy: float, start: _Minimum | None = None
) -> _Minimum:
    """That of a model that was measured in these orbitals. The search may ``start`` from an earlier one."""
    from pyscf.mcscf import mc1step

    solver, twin = _ModelSolver(model, start.point if start else model.ansatz.point), calculation.copy()
    vars(twin).update(fcisolver=solver, ci=None, callback=None, canonicalization=False, natorb=False)
    vars(twin).update(max_cycle_macro=_MOST_CYCLES, verbose=0)
    _, energy, _, rdms, best, _ = mc1step.kernel(
        twin, start.orbitals if start else orbitals, tol=_TOLERANCE * accuracy, verbose=0, dump_chk=False
    )
    before = model.state_for(active_hamiltonian(calculation, orbitals), model.ansatz.point)[0]
    return _Minimum(best, solver.point, rdms, before - energy)
