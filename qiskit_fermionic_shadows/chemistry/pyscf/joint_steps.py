"""Steps of a CASSCF's orbitals and its ansatz's angles together, before PySCF's own iteration begins.

PySCF turns the orbitals for a fixed state, and then asks for a new state, so each measurement only about
halves the way that is left. Here the state follows the orbitals in a model. That has the measured RDMs and
slopes, and takes from a classical simulation only how both change with the angles. PySCF's optimiser finds
its minimum at no cost, and the next measurement is made there.

These measurements are rough, and choose only the point at which PySCF starts. No result rests on them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..._base.arrays import Array
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...circuits.ansatz import Ansatz
from ...correction.slopes import overlaps
from ...schemes.auto.rotations.circuit_state import circuit_state
from ...vqe.simulated_ansatz import SimulatedAnsatz
from ..measurement import RunBudget
from .active_space import ActiveHamiltonian, SpinBlocks
from .ci_shadow import CIShadow, MeasuredState
from .energy_targets import JOINT_LOSS, gradient_operators
from .orbitals import OrbitalModel, active_hamiltonian
from .shot_allocation import VarianceTarget, pilot, refined
from .state_search import StateRequest, StateSearch

# The steps end with one that gains less than this part of the accuracy. What it leaves is far less again.
_LAST_GAIN = 0.5
# Far from the minimum, the noise of the orbital gradient may cost this part of what a step gains.
_OF_GAIN = 0.03
# PySCF's own iteration takes over after this many steps, whatever they gain. Two or three are usual.
_MOST_STEPS = 6
# All searches of a calculation together cost about this many of its first, which is a rough one.
_SEARCHES = 8
# What is still to come costs at least this many of the steps.
_LAST_STATE = 2
# The model's minimum is found to this part of the accuracy. It is small, as a plateau falls very slowly.
_TOLERANCE = 1e-4


def approach(
    calculation: Any, orbitals: Array, search: StateSearch, request: StateRequest, budget: RunBudget
) -> tuple[Array, bool]:
    """Better orbitals, for which the search then has its start, and whether the steps have converged."""
    accuracy = search.measurement.accuracy
    assert accuracy is not None
    budget.searches = _SEARCHES
    for done in range(1, min(_MOST_STEPS, calculation.max_cycle_macro) + 1):
        hamiltonian = active_hamiltonian(calculation, orbitals)
        found, prepared = search.rough_state(hamiltonian, request, budget)
        model = _Model.of(search, request, hamiltonian, found.optimal_circuit, found.optimal_point)
        if model is None:
            return orbitals, False
        root = CIShadow(
            MeasuredState(pilot(prepared, 2), request.electrons, prepared), hamiltonian, real_rdms=True
        )
        best = _minimum(calculation, orbitals, replace(model, measured=root.rdms), accuracy)
        # The noise counts as it would at the minimum, where an orbital that is empty now has a curvature.
        at_best = OrbitalModel(calculation, best.orbitals, best.rdms)
        rows = np.array([root.weights_of(operator) for operator in gradient_operators(at_best)])
        target = VarianceTarget(rows, max(JOINT_LOSS * accuracy, _OF_GAIN * best.gain), is_rough=True)
        if (better := refined(prepared, root.estimate, [target])) is not None:
            best = _minimum(
                calculation, orbitals, replace(model, measured=root.measured_by(better).rdms), accuracy
            )
        orbitals, search.parameters = best.orbitals, best.point[None]
        budget.check(_LAST_STATE * budget.seconds / done)
        if best.gain < _LAST_GAIN * accuracy:
            return orbitals, True
    return orbitals, False


@dataclass(frozen=True, eq=False)
class _Model:
    """How a state that was found for some integrals would change for others.

    Attributes:
        search: Maps integrals to qubits.
        request: What the state was found for.
        ansatz: Its circuit, around the angles that were found.
        encoding: That of the circuit.
        simulated: The simulation's RDMs there.
        measured: The measured ones.
    """

    search: StateSearch
    request: StateRequest
    ansatz: SimulatedAnsatz
    encoding: Encoding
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
        rdms = _simulated_rdms(circuit, point, encoding)
        return None if ansatz is None or rdms is None else cls(search, request, ansatz, encoding, rdms, rdms)

    def state_for(self, hamiltonian: ActiveHamiltonian, start: Array) -> tuple[float, Array, SpinBlocks]:
        """The least energy for these integrals, with its angles and its RDMs."""
        point, pull = self.ansatz.minimum_for(self.search.operator(hamiltonian, self.request), start)
        if (rdms := _simulated_rdms(self.ansatz.circuit, point, self.encoding)) is None:
            return hamiltonian.energy(self.measured), self.ansatz.point, self.measured
        rdms = SpinBlocks.mean([self.measured, rdms, self.simulated], [1, 1, -1])
        return hamiltonian.energy(rdms) + pull, point, rdms


def _simulated_rdms(circuit: QuantumCircuit, point: Array, encoding: Encoding) -> SpinBlocks | None:
    if (state := circuit_state(*Ansatz.of(circuit).for_values(point), encoding)) is None:
        return None
    n = encoding.num_modes
    return SpinBlocks.of_products(overlaps(state, majorana.all_products(n, 2), state, n).real, n // 2).real


@dataclass(frozen=True, eq=False)
class _Minimum:
    """A model's best ``orbitals``, the ``point`` and the ``rdms`` there, and the ``gain`` on the way."""

    orbitals: Array
    point: Array
    rdms: SpinBlocks
    gain: float


class _ModelSolver:
    """A model in the place of PySCF's FCI solver. Its CI vector is the RDMs."""

    def __init__(self, model: _Model):
        self._model, self.point = model, model.ansatz.point

    def kernel(self, h1e: Array, eri: Array, norb: int, *_: object, ecore: float = 0, **__: object) -> Any:
        energy, self.point, rdms = self._model.state_for(
            ActiveHamiltonian.of(h1e, eri, norb, ecore), self.point
        )
        return energy, rdms

    def make_rdm12(self, rdms: SpinBlocks, *_: object) -> tuple[Array, Array]:
        return rdms.summed()


def _minimum(calculation: Any, orbitals: Array, model: _Model, accuracy: float) -> _Minimum:
    from pyscf.mcscf import mc1step

    solver, twin = _ModelSolver(model), calculation.copy()
    vars(twin).update(
        fcisolver=solver, ci=None, callback=None, canonicalization=False, natorb=False, verbose=0
    )
    _, energy, _, rdms, best, _ = mc1step.kernel(
        twin, orbitals, tol=_TOLERANCE * accuracy, verbose=0, dump_chk=False
    )
    before = active_hamiltonian(calculation, orbitals).energy(model.measured)
    return _Minimum(best, solver.point, rdms, before - energy)
