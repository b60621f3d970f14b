"""An ansatz as rotations about Pauli strings, which shows its angles' scales and its symmetries.

Every Clifford gate is moved past the rotations to the end of the circuit, and from there into the operator.
A transpiled circuit so becomes about as simple as the one that it came from.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparsePauliOp

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz, active_qubits
from ..circuits.flatten import IDLE, flatten, needs_values, restrict

# Each of these gates turns a qubit about an axis, by its parameter or by so many quarter turns.
_TURNS = {"rx": "X", "ry": "Y", "rz": "Z", "x": "X", "sx": "X", "s": "Z", "sdg": "Z"}
_QUARTERS = {"x": 2, "sx": 1, "s": 1, "sdg": 3}
_ROUNDING = 1e-9
# A term this much smaller than the largest breaks no symmetry. Converged orbitals leave such terms.
_FAINT = 1e-7


class PauliString(NamedTuple):
    """The operator i^power X^x Z^z, with a bit of ``x`` and of ``z`` for each qubit."""

    x: int
    z: int
    power: int = 0

    def times(self, other: PauliString, power: int = 0) -> PauliString:
        """i^power times this string, times the other."""
        power += self.power + other.power + 2 * (self.z & other.x).bit_count()
        return PauliString(self.x ^ other.x, self.z ^ other.z, power % 4)


@dataclass(frozen=True, eq=False)
class Layer:
    """Commuting rotations that flip the same qubits, such as those of one excitation.

    It is exp(−i Σ_k a_k paulis[k]), with a_k = ``rates[k] @ [1, *values[parameters]]``.
    """

    parameters: tuple[int, ...]
    paulis: list[PauliString] = field(default_factory=list)
    rates: list[list[float]] = field(default_factory=list)

    @property
    def flips(self) -> int:
        """The qubits that it flips."""
        return self.paulis[0].x


@dataclass(frozen=True, eq=False)
class PauliForm:
    """The energy is the mean of Σ ``coefficients`` · ``terms``, after the ``layers`` have acted on 0…0."""

    num_qubits: int
    num_parameters: int
    layers: list[Layer]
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
            if rest := _reduced(mask, basis):
                basis.append(rest)
        symmetric = np.ones(self.num_parameters, dtype=bool)
        for layer in self.layers:
            symmetric[list(layer.parameters)] &= bool(_reduced(layer.flips, basis))
        return symmetric


def _reduced(mask: int, basis: Iterable[int]) -> int:
    """What is left of a mask by Gaussian elimination. It is 0 for a sum of the basis's masks."""
    for own in basis:
        mask = min(mask, mask ^ own)
    return mask


def pauli_form(circuit: QuantumCircuit, operator: SparsePauliOp) -> PauliForm | None:
    """None for a circuit that is not unitary, or has an angle that is not linear in the parameters."""
    places = {parameter: place for place, parameter in enumerate(circuit.parameters)}
    circuit = Ansatz.of(circuit).circuit
    if needs_values(circuit) or circuit.has_control_flow_op():
        return None
    touched = np.flatnonzero((operator.paulis.x | operator.paulis.z).any(axis=0)).tolist()
    wires = sorted(active_qubits(circuit) | set(touched))
    try:
        flat = flatten(restrict(circuit, wires))
        if set(flat.count_ops()) & {"measure", "reset", "kraus", "quantum_channel"}:
            return None
        gates = flat.copy_empty_like()
        for step in flat.data:
            if step.name not in IDLE:
                gates.append(step, copy=False)
        gates = transpile(gates, basis_gates=[*_TURNS, "h", "cx"], optimization_level=0)
    except (QiskitError, ValueError):
        return None
    frame, layers = _CliffordFrame(len(wires)), list[Layer]()
    for pauli, angle in frame.rotations(gates):
        if (linear := _linear(angle, places)) is None:
            return None
        parameters, rates = linear
        last = layers[-1] if layers else None
        is_alike = last and (last.parameters, last.flips) == (parameters, pauli.x)
        if not (last and is_alike and (last.paulis[0].power - pauli.power) % 2 == 0):
            layers.append(Layer(parameters))
        layers[-1].paulis.append(pauli)
        layers[-1].rates.append([rate / 2 for rate in rates])
    rows = zip(operator.paulis.x[:, wires], operator.paulis.z[:, wires], strict=True)
    terms = [frame.before(x, z) for x, z in rows]
    is_varying = np.array([bool(term.x or term.z) for term in terms], dtype=bool)
    terms = [term for term, kept in zip(terms, is_varying, strict=True) if kept]
    return PauliForm(len(wires), len(places), layers, terms, operator.coeffs.real[is_varying])


def _linear(
    angle: ParameterExpression | float, places: dict[Parameter, int]
) -> tuple[tuple[int, ...], list[float]] | None:
    """The places of an angle's parameters; and its constant, followed by its rate in each of them."""
    if not isinstance(angle, ParameterExpression):
        return (), [angle]
    parameters = sorted(angle.parameters, key=places.__getitem__)
    try:
        rates = [complex(angle.gradient(parameter)).real for parameter in parameters]
    except (TypeError, RuntimeError, ValueError):
        return None
    return tuple(places[own] for own in parameters), [_constant(angle), *rates]


def _constant(angle: ParameterExpression | float) -> float:
    """The angle where all parameters are 0, or NaN if it has no value there."""
    if not isinstance(angle, ParameterExpression):
        return float(angle)
    try:
        return complex(angle.bind(dict.fromkeys(angle.parameters, 0.0))).real
    except (ZeroDivisionError, TypeError):
        return np.nan


class _CliffordFrame:
    """The Clifford gates so far, C, as the strings C† X C and C† Z C of each qubit."""

    def __init__(self, num_qubits: int):
        self._x = [PauliString(1 << qubit, 0) for qubit in range(num_qubits)]
        self._z = [PauliString(0, 1 << qubit) for qubit in range(num_qubits)]

    def rotations(self, circuit: QuantumCircuit) -> Iterator[tuple[PauliString, ParameterExpression | float]]:
        """Take in the circuit's Clifford gates, and give the axis and the angle of each other gate."""
        index, x, z = {qubit: q for q, qubit in enumerate(circuit.qubits)}, self._x, self._z
        for step in circuit.data:
            name, q = step.name, index[step.qubits[0]]
            if name == "cx":
                target = index[step.qubits[1]]
                x[q], z[target] = x[q].times(x[target]), z[q].times(z[target])
            elif name == "h":
                x[q], z[q] = z[q], x[q]
            elif name in _QUARTERS:
                self._turn(q, _TURNS[name], _QUARTERS[name])
            else:
                [angle] = step.params
                quarters = _constant(angle) / (np.pi / 2)
                if is_clifford := abs(quarters - np.round(quarters)) < _ROUNDING:
                    self._turn(q, _TURNS[name], round(quarters))
                if isinstance(angle, ParameterExpression) and angle.parameters:
                    rest = angle - _constant(angle) if is_clifford and round(quarters) else angle
                    yield self._axis(q, _TURNS[name]), rest
                elif not is_clifford:
                    yield self._axis(q, _TURNS[name]), _constant(angle)

    def before(self, x: Array, z: Array) -> PauliString:
        """C† P C, for the Hermitian string P with these bits."""
        result = PauliString(0, 0, int(np.count_nonzero(x & z)) % 4)
        for images, bits in ((self._x, x), (self._z, z)):
            for qubit in np.flatnonzero(bits):
                result = result.times(images[qubit])
        return result

    def _axis(self, qubit: int, axis: str) -> PauliString:
        x, z = self._x[qubit], self._z[qubit]
        return x if axis == "X" else z if axis == "Z" else x.times(z, 1)

    def _turn(self, qubit: int, axis: str, quarters: int) -> None:
        """A quarter turn about A takes a string P that anticommutes with it to i A P."""
        own = self._axis(qubit, axis)
        for _ in range(quarters % 4):
            if axis != "X":
                self._x[qubit] = own.times(self._x[qubit], 1)
            if axis != "Z":
                self._z[qubit] = own.times(self._z[qubit], 1)
