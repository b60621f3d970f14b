"""The state vector of a circuit of excitations, such as UCCSD, without compiling them into gates.

An excitation is about a hundred gates, each of which Aer applies to every amplitude. Here it is one rotation,
of only those amplitudes that are not zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Instruction, Qubit
from qiskit.circuit.library import PauliEvolutionGate, RZGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import LieTrotter, SuzukiTrotter

from .._base.arrays import Array

# Terms cancel, and amplitudes vanish, up to rounding errors of this size.
_ROUNDING = 1e-15
# The seconds of one step, and those more for each amplitude: on Aer, and here. A step here is worth this many
# Pauli strings, beside its own. `python -m benchmarks.speed later` shows the outcome.
_AER_SECONDS, _OWN_SECONDS, _STRINGS_PER_STEP = (2e-5, 8e-10), (4e-5, 4e-9), 8


@dataclass(frozen=True, eq=False)
class _Excitation:
    """The Hermitian operator X^``flips`` Σ_j ``coefficients[j]`` Z^``masks[j]``, whose terms commute."""

    flips: int
    masks: Array
    coefficients: Array


class _NotExcitationsError(Exception):
    """The circuit has a step that is left to Aer."""


@dataclass(frozen=True, eq=False)
class Excitations:
    """A circuit as standard gates and excitations.

    Step s of the ``outline`` is itself, unless s is among the ``excitations``. Then it is a stand-in, whose
    angle is the time of the evolution. Binding the outline is quick.
    """

    outline: QuantumCircuit
    excitations: dict[int, _Excitation]

    @classmethod
    def of(cls, circuit: QuantumCircuit, wires: Sequence[int]) -> Excitations | None:
        """On these of the circuit's qubits. None if it has no excitation, or any other kind of step."""
        if all(step.is_standard_gate() for step in circuit.data):
            return None
        outline, excitations = QuantumCircuit(len(wires)), dict[int, _Excitation]()
        places = {circuit.qubits[wire]: place for place, wire in enumerate(wires)}
        try:
            for step, qubits in _opened(circuit, places):
                if step.is_standard_gate():
                    outline.append(step.operation, qubits, copy=False)
                    continue
                for excitation in _excitations_of(step.operation, qubits):
                    excitations[len(outline.data)] = excitation
                    outline.append(RZGate(step.operation.time), qubits[:1], copy=False)
        except _NotExcitationsError:
            return None
        return cls(outline, excitations) if excitations else None

    def state(self, bound: QuantumCircuit, aer_gates: int) -> Array | None:
        """That of the ``bound`` outline, up to its phase. None once Aer would run its gates sooner."""
        state, place = _State(bound.num_qubits), {qubit: j for j, qubit in enumerate(bound.qubits)}
        allowed = aer_gates * (_AER_SECONDS[0] + _AER_SECONDS[1] * len(state.amplitudes))
        left = len(bound.data)
        strings = _STRINGS_PER_STEP + sum(len(own.masks) for own in self.excitations.values()) / left
        for s, step in enumerate(bound.data):
            if (left - s) * (_OWN_SECONDS[0] + _OWN_SECONDS[1] * strings * len(state.support)) > allowed:
                return None
            if s in self.excitations:
                state.evolve(self.excitations[s], float(step.params[0]))
            else:
                state.apply(step.matrix, [place[qubit] for qubit in step.qubits])
        return state.amplitudes


def _opened(
    circuit: QuantumCircuit, places: dict[Qubit, int]
) -> Iterator[tuple[CircuitInstruction, list[int]]]:
    """The standard gates and evolutions, also inside circuits that were made into gates, and their qubits."""
    for step in circuit.data:
        if step.name == "barrier" or (step.is_standard_gate() and not step.qubits):
            continue
        if not all(qubit in places for qubit in step.qubits):
            raise _NotExcitationsError
        qubits = [places[qubit] for qubit in step.qubits]
        if step.is_standard_gate() or type(step.operation) is PauliEvolutionGate:
            yield step, qubits
        elif type(step.operation) in (Gate, Instruction) and (inner := step.operation.definition) is not None:
            yield from _opened(inner, dict(zip(inner.qubits, qubits, strict=True)))
        else:
            raise _NotExcitationsError


def _excitations_of(gate: PauliEvolutionGate, qubits: list[int]) -> list[_Excitation]:
    """The gate's terms, by the qubits that they flip. All must commute: then a product formula is exact."""
    operator, formula = gate.operator, gate.synthesis
    if type(formula) not in (LieTrotter, SuzukiTrotter) or formula.atomic_evolution is not None:
        raise _NotExcitationsError
    if not isinstance(operator, SparsePauliOp) or operator.coeffs.dtype == object:
        raise _NotExcitationsError
    bits = 1 << np.array(qubits)
    x, z = operator.paulis.x @ bits, operator.paulis.z @ bits
    if any(np.any(np.bitwise_count(x & mask ^ z & flips) & 1) for flips, mask in zip(x, z, strict=True)):
        raise _NotExcitationsError
    coefficients = operator.coeffs.real * np.array([1, 1j, -1, -1j])[np.bitwise_count(x & z) & 3]
    return [_Excitation(flips, z[x == flips], coefficients[x == flips]) for flips in set(x.tolist())]


class _State:
    """All ``amplitudes``, which are zero outside the ``support``."""

    def __init__(self, width: int):
        self.amplitudes, self.support = np.zeros(2**width, dtype=complex), np.zeros(1, dtype=np.int64)
        self._is_held = np.zeros(2**width, dtype=bool)
        self.amplitudes[0] = self._is_held[0] = 1

    def apply(self, matrix: Array, qubits: list[int]) -> None:
        spread = (np.arange(len(matrix))[:, None] >> np.arange(len(qubits)) & 1) @ (1 << np.array(qubits))
        places = np.unique(self.support & ~spread[-1])[:, None] | spread
        block = self.amplitudes[places] @ matrix.T
        self._is_held[places] = is_held = np.abs(block) > _ROUNDING
        self.amplitudes[places], self.support = block * is_held, places[is_held]

    def evolve(self, excitation: _Excitation, time: float) -> None:
        """Apply exp(−i time G). G takes each basis state to one other, by one matrix element."""
        odd = np.bitwise_count(excitation.masks[:, None] & self.support) & 1
        elements = excitation.coefficients @ (1.0 - 2 * odd)
        sizes = np.abs(elements)
        [moving] = np.nonzero(sizes * abs(time) > _ROUNDING * np.abs(time * excitation.coefficients).sum())
        sources, sizes = self.support[moving], sizes[moving]
        targets, before = sources ^ excitation.flips, self.amplitudes[sources]
        self.amplitudes[sources] = np.cos(time * sizes) * before
        self.amplitudes[targets] -= 1j * np.sin(time * sizes) / sizes * elements[moving] * before
        self.support = np.append(self.support, targets[~self._is_held[targets]])
        self._is_held[targets] = True
