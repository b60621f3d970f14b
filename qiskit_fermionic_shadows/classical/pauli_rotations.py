"""A circuit as rotations about Pauli strings, followed by one Clifford circuit.

Every Clifford gate is moved past the rotations to the end. A transpiled circuit so becomes about as simple as
the one that it came from, at any width, and its parameters stay symbols.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import groupby, islice
from math import isfinite, pi, remainder
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterExpression, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from .._base.arrays import Array
from .gate_list import Angle, Evolution, Gate, GateList, OutOfReachError

# An angle this near to a quarter turn is taken for one, as after a file has rounded it. That counts as error.
_ROUNDING = 1e-7
# A wider matrix takes thousands of rotations, which no operator comes through.
_WIDEST_SYNTHESISED = 4
# A rotation is merged with one that is at most this many back, which keeps the time linear in the gates.
_MOST_PASSED = 64
# Each gate as rotations exp(−i angle P / 2): the letters of P on its qubits, a factor, and the gate's angle
# that the factor multiplies, or None for a quarter turn. Any other gate is read from its definition.
_ROTATIONS: dict[str, list[tuple[str, float, int | None]]] = {
    "id": [],
    **{name: [(name.upper(), 2, None)] for name in ("x", "y", "z")},
    **{name: [(name[1:].upper(), 1, 0)] for name in ("rx", "ry", "rz", "rxx", "ryy", "rzz", "rzx")},
    "s": [("Z", 1, None)],
    "sdg": [("Z", -1, None)],
    "sx": [("X", 1, None)],
    "sxdg": [("X", -1, None)],
    "p": [("Z", 1, 0)],
    "u": [("Z", 1, 2), ("Y", 1, 0), ("Z", 1, 1)],
    "cp": [("ZI", 0.5, 0), ("IZ", 0.5, 0), ("ZZ", -0.5, 0)],
    "xx_plus_yy": [("ZI", 1, 1), ("XX", 0.5, 0), ("YY", 0.5, 0), ("ZI", -1, 1)],
}

#: An angle as a sum of rates times symbols. A symbol is a parameter, an expression that is not linear in its
#: parameters, or None for 1.
Symbol: TypeAlias = ParameterExpression | None
Linear: TypeAlias = dict[Symbol, float]


class PauliString(NamedTuple):
    """The operator i^power X^x Z^z, with a bit of ``x`` and of ``z`` for each qubit."""

    x: int
    z: int
    power: int = 0

    def times(self, other: PauliString, power: int = 0) -> PauliString:
        """i^power times this string, times the other."""
        power += self.power + other.power + 2 * (self.z & other.x).bit_count()
        return PauliString(self.x ^ other.x, self.z ^ other.z, power % 4)


class _Rotation(NamedTuple):
    axis: PauliString
    symbol: Symbol
    rate: float


@dataclass(frozen=True, eq=False)
class Layer:
    """exp(−i ``symbol`` Σ_k ``rates[k]`` ``strings[k]`` / 2). The strings commute and have one ``x``."""

    symbol: Symbol
    strings: list[PauliString] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)


class PauliRotations:
    """The state C R_m … R_1 |0…0⟩, for the rotations R of the ``layers`` and a Clifford circuit C.

    The circuit's true state is within the distance ``error`` of it.
    """

    def __init__(self, circuit: GateList):
        self.width, self.error = circuit.width, 0.0
        self._rotations: list[_Rotation] = []
        # C† X C and C† Z C for each qubit, with the Clifford gates so far.
        self._x = [PauliString(1 << qubit, 0) for qubit in range(self.width)]
        self._z = [PauliString(0, 1 << qubit) for qubit in range(self.width)]
        for gate in circuit.gates:
            if isinstance(gate, Evolution):
                time = _linear(gate.time)
                for z, coefficient in zip(gate.z, gate.coefficients.tolist(), strict=True):
                    self._rotate(gate.x, z, {symbol: 2 * coefficient * rate for symbol, rate in time.items()})
            elif gate.name in ("unitary", "initialize"):
                parts, error = _synthesised(gate)
                self.error += error
                for part in parts:
                    self._add(part.name, [gate.qubits[q] for q in part.qubits], [*map(_linear, part.angles)])
            else:
                self._add(gate.name, gate.qubits, [*map(_linear, gate.angles)])

    @cached_property
    def layers(self) -> list[Layer]:
        """The rotations in the order in which they act."""
        layers: list[Layer] = []
        # Neighbours that flip the same qubits, with powers of one parity, commute.
        for _, run in groupby(self._rotations, lambda rotation: (rotation.axis.x, rotation.axis.power % 2)):
            by_symbol: dict[Symbol, Layer] = {}
            for axis, symbol, rate in run:
                layer = by_symbol.setdefault(symbol, Layer(symbol))
                layer.strings.append(axis)
                layer.rates.append(rate)
            layers += by_symbol.values()
        return layers

    def before(self, x: int, z: int) -> PauliString:
        """C† P C, for the Hermitian string P with these bits."""
        result = PauliString(0, 0, (x & z).bit_count() % 4)
        for images, bits in ((self._x, x), (self._z, z)):
            for qubit in _bits(bits):
                result = result.times(images[qubit])
        return result

    def _add(self, name: str, qubits: Sequence[int], angles: Sequence[Linear]) -> None:
        x, z, a, b = self._x, self._z, qubits[0], qubits[-1]
        if name == "cx":
            x[a], z[b] = x[a].times(x[b]), z[a].times(z[b])
        elif name == "cz":
            x[a], x[b] = x[a].times(z[b]), x[b].times(z[a])
        elif name == "h":
            x[a], z[a] = z[a], x[a]
        elif name in _ROTATIONS:
            for letters, factor, which in _ROTATIONS[name]:
                flips = signs = 0
                for letter, qubit in zip(letters, qubits, strict=True):
                    flips, signs = flips | (letter in "XY") << qubit, signs | (letter in "YZ") << qubit
                angle = {None: pi / 2} if which is None else angles[which]
                self._rotate(flips, signs, {symbol: factor * rate for symbol, rate in angle.items()})
        else:
            for inner, places, sums in _definition(name):
                self._add(inner, [qubits[q] for q in places], [_substituted(s, angles) for s in sums])

    def _rotate(self, x: int, z: int, angle: Linear) -> None:
        axis, constant = self.before(x, z), angle.get(None, 0.0)
        if abs(remainder(constant, pi / 2)) >= _ROUNDING:
            constant += self._take_earlier(axis)
        if (rest := abs(remainder(constant, pi / 2))) < _ROUNDING:
            self.error += rest / 2
            self._turn(x, z, axis, round(constant / (pi / 2)) % 4)
        else:
            self._rotations.append(_Rotation(axis, None, constant))
        self._rotations += [_Rotation(axis, *part) for part in angle.items() if part[0] is not None]

    def _take_earlier(self, axis: PauliString) -> float:
        """Remove a fixed rotation about this axis that commutes with all later ones, and give its angle.

        A transpiler leaves such pairs, whose angles add up to a Clifford gate.
        """
        latest: Iterator[_Rotation] = islice(reversed(self._rotations), _MOST_PASSED)
        for back, (other, symbol, rate) in enumerate(latest, 1):
            if other.x == axis.x and other.z == axis.z and symbol is None:
                del self._rotations[-back]
                return rate if other.power == axis.power else -rate
            if (other.x & axis.z ^ other.z & axis.x).bit_count() & 1:
                break
        return 0.0

    def _turn(self, x: int, z: int, axis: PauliString, quarters: int) -> None:
        """A quarter turn about A takes a string P that anticommutes with it to i A P."""
        for images, bits in ((self._x, z), (self._z, x)) if quarters else ():
            for qubit in _bits(bits):
                factor = PauliString(0, 0) if quarters == 2 else axis
                images[qubit] = factor.times(images[qubit], quarters)


def masks(bits: Array) -> list[int]:
    """Each row of bits as one number, of any length."""
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(bits, axis=1, bitorder="little")]


def reduced(mask: int, basis: Sequence[int]) -> int:
    """What Gaussian elimination over GF(2) leaves of a mask. It is 0 for a sum of the basis's masks."""
    for held in basis:
        mask = min(mask, mask ^ held)
    return mask


def extend_basis(basis: list[int], mask: int) -> None:
    """Add a mask, unless it is a sum of those that the basis has."""
    if rest := reduced(mask, basis):
        basis.append(rest)


def _bits(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def _linear(angle: Angle) -> Linear:
    if not isinstance(angle, ParameterExpression):
        if not isfinite(angle):
            raise OutOfReachError
        return {None: angle}
    if isinstance(angle, Parameter):
        return {angle: 1.0}
    parameters = sorted(angle.parameters, key=lambda parameter: parameter.name)
    try:
        # A slope that still has a parameter is no number.
        rates: Linear = {parameter: float(angle.gradient(parameter)) for parameter in parameters}
        return {None: float(angle.bind_all(dict.fromkeys(parameters, 0.0))), **rates}
    except (TypeError, RuntimeError, ValueError, ZeroDivisionError):
        return {angle: 1.0}


@lru_cache
def _definition(name: str) -> list[tuple[str, tuple[int, ...], list[Linear]]]:
    """A standard gate in simpler ones, whose angles are sums over the elements of one vector."""
    gate = get_standard_gate_name_mapping()[name]
    if gate.params:
        gate = gate.base_class(*ParameterVector("angles", len(gate.params)))
    parts = GateList.of(gate.definition, range(gate.num_qubits)).gates
    return [(p.name, p.qubits, [*map(_linear, p.angles)]) for p in parts if isinstance(p, Gate)]


def _substituted(inner: Linear, angles: Sequence[Linear]) -> Linear:
    total: Linear = {}
    for element, factor in inner.items():
        for symbol, rate in ({None: 1.0} if element is None else angles[element.index]).items():
            total[symbol] = total.get(symbol, 0.0) + factor * rate
    return total


def _synthesised(gate: Gate) -> tuple[list[Gate], float]:
    """A matrix in standard gates, and the most by which they differ from it."""
    if gate.name == "initialize" or len(gate.qubits) > _WIDEST_SYNTHESISED:
        raise OutOfReachError
    alone = QuantumCircuit(len(gate.qubits))
    alone.unitary(gate.matrix, alone.qubits)
    plain = transpile(alone, basis_gates=["u", "cx"], optimization_level=0)
    parts = [part for part in GateList.of(plain, range(len(gate.qubits))).gates if isinstance(part, Gate)]
    return parts, float(np.linalg.norm(Operator(plain).data - gate.matrix, 2))
