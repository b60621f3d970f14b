"""Where a minimum that was measured moves to, if the operator changes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from .._base.arrays import Array
from ..circuits.ansatz import final_qubits
from .coordinates import Coordinates
from .inputs import parameter_bounds
from .pauli_form import PauliForm, pauli_form
from .subspace import MOST_STATES, Subspace
from .surrogate import local_minimum

# No parameter turns the state by more radians than this before the next measurement.
_RADIUS = 0.45
# A move is charged this part of the operator's norm for each squared radian, so flat directions stay still.
_DAMPING = 2e-3
# The minimum is found to this part of that norm.
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class SimulatedAnsatz:
    """A ``circuit``, and a ``point`` where the measured slopes vanish, and the simulated ``slopes`` there.

    Its energies are the simulated ones, less those slopes.
    """

    circuit: QuantumCircuit
    point: Array
    slopes: Array

    @classmethod
    def at_minimum(
        cls, circuit: QuantumCircuit, operator: SparsePauliOp, point: Array
    ) -> SimulatedAnsatz | None:
        """For an operator on the logical qubits. None if the circuit is out of reach."""
        found = _simulation(circuit, operator, point)
        return None if found is None else cls(circuit, point, found[1].slopes(point[None])[1][0])

    def minimum_for(self, operator: SparsePauliOp, start: Array) -> tuple[Array, float]:
        """The best parameter values nearby, and what is added there to the simulated energy."""
        if not len(self.point) or (found := _simulation(self.circuit, operator, self.point)) is None:
            return self.point, 0.0
        form, subspace = found
        coordinates, norm = (
            Coordinates.of(form, parameter_bounds(self.circuit)),
            np.linalg.norm(form.coefficients),
        )
        scales = coordinates.scales

        def added(move: Array) -> tuple[float, Array]:
            gradient = 2 * _DAMPING * norm * move - self.slopes * scales
            return float((gradient - _DAMPING * norm * move) @ move), gradient

        def energy(move: Array) -> tuple[float, Array]:
            ([mean], [slopes]), (value, gradient) = (
                subspace.slopes((self.point + scales * move)[None]),
                added(move),
            )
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
