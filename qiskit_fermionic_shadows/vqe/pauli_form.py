"""An ansatz and its operator as rotations about Pauli strings, which shows their scales and symmetries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz
from ..circuits.flatten import flatten, needs_values
from ..classical.gate_list import GateList, OutOfReachError
from ..classical.pauli_rotations import PauliRotations, PauliString, extend_basis, masks, reduced

# An angle of this size is zero but for rounding.
_ROUNDING = 1e-9
# A term this much smaller than the largest breaks no symmetry. Converged orbitals leave such terms.
_FAINT = 1e-7


@dataclass(frozen=True, eq=False)
class CommutingRotations:
    """Commuting rotations that flip the same qubits, such as those of one excitation.

    It is exp(−i Σ_k a_k paulis[k]), with a_k = ``rates[k] @ [1, *values[parameters]]``.
    """

    parameters: tuple[int, ...]
    paulis: list[PauliString]
    rates: list[list[float]]

    @property
    def flips(self) -> int:
        """The qubits that it flips."""
        return self.paulis[0].x


@dataclass(frozen=True, eq=False)
class PauliForm:
    """The energy is the mean of Σ ``coefficients`` · ``terms``, after the ``layers`` have acted on 0…0."""

    num_qubits: int
    num_parameters: int
    layers: list[CommutingRotations]
    terms: list[PauliString]
    coefficients: Array

    @cached_property
    def scales(self) -> Array:
        """For each parameter, about the change that turns the state by one radian."""
        squares = np.zeros(self.num_parameters)
        for layer in self.layers:
            squares[list(layer.parameters)] += np.abs(layer.rates).sum(axis=0)[1:] ** 2
        return 1 / np.sqrt(np.where(squares > 0, squares, 1))

    @cached_property
    def are_independent(self) -> bool:
        """Whether no two layers with parameters flip the same qubits, as in UCC."""
        flips = [layer.flips for layer in self.layers if layer.parameters]
        return len(set(flips)) == len(flips)

    def symmetric(self, values: Array) -> Array:
        """Whether each parameter is 0 and would break a symmetry of the state and of the operator.

        The energy then has no slope along it. A symmetry here is a product of Z that commutes with every term
        and with every rotation that is not by 0, as a reflection of a molecule does.
        """
        strong = np.abs(self.coefficients) > _FAINT * np.abs(self.coefficients).max(initial=0)
        flips = {term.x for term, is_strong in zip(self.terms, strong, strict=True) if is_strong}
        for layer in self.layers:
            if np.abs(np.array(layer.rates) @ [1, *values[list(layer.parameters)]]).max() > _ROUNDING:
                flips.add(layer.flips)
        basis: list[int] = []
        for mask in flips:
            extend_basis(basis, mask)
        symmetric = np.ones(self.num_parameters, dtype=bool)
        for layer in self.layers:
            symmetric[list(layer.parameters)] &= bool(reduced(layer.flips, basis))
        return symmetric


def pauli_form(circuit: QuantumCircuit, operator: SparsePauliOp) -> PauliForm | None:
    """None for a circuit with a branch or noise, or with an angle that is not linear in the parameters."""
    places = {parameter: place for place, parameter in enumerate(circuit.parameters)}
    circuit = Ansatz.of(circuit).circuit
    if needs_values(circuit):
        return None
    touched = np.flatnonzero((operator.paulis.x | operator.paulis.z).any(axis=0)).tolist()
    try:
        rotations = PauliRotations(_gates(circuit, touched))
    except OutOfReachError:
        return None
    layers = []
    for layer in rotations.layers:
        if layer.symbol is None:
            layers.append(CommutingRotations((), layer.strings, [[rate / 2] for rate in layer.rates]))
        elif layer.symbol in places:
            layers.append(
                CommutingRotations((places[layer.symbol],), layer.strings, [[0, r / 2] for r in layer.rates])
            )
        else:
            return None
    x, z = operator.paulis.x[:, touched], operator.paulis.z[:, touched]
    is_varying = (x | z).any(axis=1)
    terms = list(map(rotations.before, masks(x[is_varying]), masks(z[is_varying])))
    return PauliForm(rotations.width, len(places), layers, terms, operator.coeffs.real[is_varying])


def _gates(circuit: QuantumCircuit, qubits: list[int]) -> GateList:
    try:
        return GateList.of(circuit, qubits)
    except OutOfReachError:
        # An initial state that is given by its amplitudes has to be synthesised first.
        return GateList.of(flatten(circuit), qubits)
