"""Where an ansatz's minimum lies for another operator, given the slopes that were measured at one point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz, final_qubits
from ..correction.leading_determinant import LeadingDeterminant
from ..correction.slopes import amplitudes_on, generators_towards
from ..schemes.auto.rotations.ci_state import CIState
from ..schemes.auto.rotations.circuit_state import circuit_state
from .coordinates import Coordinates
from .inputs import parameter_bounds
from .pauli_form import PauliForm, pauli_form
from .subspace import MOST_STATES, Subspace
from .surrogate import local_minimum

# No parameter turns the state by more radians than this before the next measurement.
_RADIUS = 0.45
# A move is charged this part of the operator's norm for each squared radian, so flat directions stay still.
_DAMPING = 2e-3
# The slopes at the minimum are well below this part of that norm.
_TOLERANCE = 1e-3
# Tangents are differences over this change of a parameter.
_STEP = 1e-3
# A parameter counts as turning the state by at least this many radians, so an idle one gets no generator.
_LEAST_RATE = 0.1


@dataclass(frozen=True, eq=False)
class SimulatedAnsatz:
    """A ``circuit`` around a ``point``, where the simulated slopes exceed the measured ones by ``slopes``.

    Its energies are the simulated ones, less those slopes. Only the parameters that are ``free`` keep the
    symmetries.
    """

    circuit: QuantumCircuit
    point: Array
    slopes: Array
    free: Array

    @classmethod
    def at_minimum(
        cls, circuit: QuantumCircuit, operator: SparsePauliOp, point: Array
    ) -> SimulatedAnsatz | None:
        """Where the measured slopes of an operator on the logical qubits vanish. None if out of reach."""
        if (found := _simulation(circuit, operator, point)) is None:
            return None
        form, subspace = found
        return cls(circuit, point, subspace.slopes(point[None])[1][0], np.flatnonzero(~form.symmetric(point)))

    def state(self, point: Array, encoding: Encoding) -> CIState | None:
        """None if it is out of reach."""
        return circuit_state(*Ansatz.of(self.circuit).for_values(point), encoding)

    def excitations(self, encoding: Encoding) -> tuple[Terms, Array] | None:
        """For each free parameter, the single and double excitations that turn the state as it does.

        They turn it by about a radian, and the parameter by the second result. None if it is out of reach.
        """
        n, points = encoding.num_modes, self.point + _STEP * np.eye(len(self.point))[self.free]
        state, *moved = (self.state(point, encoding) for point in (self.point, *points))
        if state is None or not moved or None in moved:
            return None
        tangents, rates = [], []
        for each in filter(None, moved):
            space = np.union1d(state.determinants, each.determinants)
            before, after = amplitudes_on(space, state), amplitudes_on(space, each)
            tangent = (after / (before.conj() @ after) - before) / _STEP
            rates.append(np.linalg.norm(tangent))
            tangents.append(CIState(space, tangent / max(rates[-1], _LEAST_RATE)))
        is_filled = (state.largest(1).determinants >> np.arange(n) & 1).astype(bool)
        generators = LeadingDeterminant(
            encoding, np.arange(n) // (n // 2), is_filled, 1.0 * is_filled
        ).generators
        if not len(generators):
            return None
        return generators_towards(tangents, generators, state, n), np.maximum(rates, _LEAST_RATE)

    def minimum_for(self, operator: SparsePauliOp, start: Array) -> tuple[Array, float]:
        """The best parameter values nearby, and what is added there to the simulated energy."""
        if not len(self.point) or (found := _simulation(self.circuit, operator, self.point)) is None:
            return self.point, 0.0
        form, subspace = found
        coordinates = Coordinates.of(form, parameter_bounds(self.circuit))
        scales, norm = coordinates.scales, np.linalg.norm(form.coefficients)

        def added(move: Array) -> tuple[float, Array]:
            gradient = 2 * _DAMPING * norm * move - self.slopes * scales
            return float((gradient - _DAMPING * norm * move) @ move), gradient

        def energy(move: Array) -> tuple[float, Array]:
            [mean], [slopes] = subspace.slopes((self.point + scales * move)[None])
            value, gradient = added(move)
            return mean + value, slopes * scales + gradient

        box = coordinates.box(self.point / scales).within(_RADIUS)
        move = local_minimum(energy, (start - self.point) / scales, box, _TOLERANCE * float(norm))
        return coordinates.values(self.point / scales + move), added(move)[0]


def _simulation(
    circuit: QuantumCircuit, operator: SparsePauliOp, point: Array
) -> tuple[PauliForm, Subspace] | None:
    form = pauli_form(circuit, operator.apply_layout(list(final_qubits(circuit)), circuit.num_qubits))
    subspace = None if form is None else Subspace.of(form, point, ~form.symmetric(point), MOST_STATES)
    return None if form is None or subspace is None else (form, subspace)
