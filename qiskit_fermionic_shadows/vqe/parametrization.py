"""A bound circuit's angles as parameters, ffsim's gates included."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Instruction, ParameterVector, Qubit
from qiskit.circuit.library import (
    CPhaseGate,
    PauliEvolutionGate,
    PhaseGate,
    StatePreparation,
    UnitaryGate,
    XGate,
    XXPlusYYGate,
)

from .._base.arrays import Array
from .._base.progress import stage
from .givens_angles import brickwork, from_determinant

_UCJ = ("ucj_balanced_jw", "ucj_unbalanced_jw", "ucj_spinless_jw")
_ROTATIONS = ("orb_rot_jw", "orb_rot_spinless_jw")
_DETERMINANTS = ("slater_jw", "slater_spinless_jw")
# With one of these options, ffsim's gates stand for an approximation that has fewer rotations.
_COMPRESSIONS = ("max_givens", "max_layers", "orb_rot_max_givens", "orb_rot_max_layers")


@stage("Parametrizing")
def parametrize(circuit: QuantumCircuit) -> tuple[QuantumCircuit, Array]:
    """An ansatz with a parameter for each of a circuit's angles, and the point at which it is that circuit.

    ffsim's gates get the parameters of their operators, and no more. Both spins of a spin-balanced operator
    share theirs, an orbital rotation shares them with its inverse, and an interaction of zero gets no gate.
    An evolution gate gets one for its time. At the point, the state is the circuit's up to a global phase.

    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.ry(0.3, 0), circuit.cx(0, 1)
    >>> ansatz, point = parametrize(circuit)
    >>> ansatz.num_parameters, point.tolist()
    (1, [0.3])

    Args:
        circuit: A state preparation without parameters. Pass ffsim's gates before they are transpiled, as
            their operators are lost after that.

    Returns:
        The ansatz, with the circuit's qubits and layout, and a value for each of its parameters.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(
            f"circuit must be a QuantumCircuit, not {type(circuit).__name__}. Append an operator of ffsim to "
            "a circuit as its gate, such as ffsim.qiskit.UCJOpSpinBalancedJW(operator)."
        )
    if circuit.num_parameters:
        raise ValueError(
            f"The circuit has parameters already, such as {circuit.parameters[0]}. Assign values to them, "
            "and they become parameters again with all other angles."
        )
    builder = _Builder(circuit)
    for step in circuit.data:
        builder.add(step)
    if not builder.values:
        raise ValueError(
            "The circuit has no angle that could be a parameter. A matrix or a list of amplitudes has none: "
            "transpile it to rotations first."
        )
    return builder.ansatz, np.array(builder.values)


@dataclass(frozen=True, eq=False)
class _Rotation:
    """An orbital rotation of these ``spins``. Each of its ``gates`` is a mode and two parameters."""

    spins: Sequence[Sequence[Qubit]]
    gates: list[tuple[int, Any, Any]]


class _Builder:
    """Writes the ``ansatz`` step by step, and keeps the ``values`` of its parameters."""

    def __init__(self, circuit: QuantumCircuit):
        self.ansatz, self.values = circuit.copy_empty_like(), list[float]()
        self._vector = ParameterVector("θ", 0)
        # The qubits that are still in a basis state.
        self._bits = dict.fromkeys(circuit.qubits, 0)

    def add(self, step: CircuitInstruction, shared: _SharedBySpins | None = None) -> None:
        operation, qubits = step.operation, step.qubits
        is_ffsim = not step.is_standard_gate() and str(type(operation).__module__).startswith("ffsim.")
        is_exact = is_ffsim and all(getattr(operation, name, None) is None for name in _COMPRESSIONS)
        if not qubits and step.is_standard_gate():
            self.ansatz.global_phase += operation.params[0]
        elif step.is_standard_gate() and operation.params:
            angles = shared.angles(self, step) if shared else map(self.parameter, operation.params)
            controls = {"ctrl_state": operation.ctrl_state} if hasattr(operation, "ctrl_state") else {}
            self._append(operation.base_class(*angles, **controls), qubits)
        elif isinstance(operation, PauliEvolutionGate):
            time = self.parameter(operation.time)
            self._append(PauliEvolutionGate(operation.operator, time, synthesis=operation.synthesis), qubits)
        elif is_exact and step.name in _UCJ:
            self._add_ucj(operation.ucj_op, _spins(operation.ucj_op.norb, qubits), step.name)
        elif is_exact and step.name in (*_ROTATIONS, *_DETERMINANTS):
            self._add_orbitals(operation, _spins(operation.norb, qubits))
        elif is_ffsim or (not step.is_standard_gate() and _is_composite(operation)):
            inside = operation.definition
            outer = dict(zip([*inside.qubits, *inside.clbits], [*qubits, *step.clbits], strict=True))
            shared = _SharedBySpins(operation, qubits) if is_ffsim else None
            self.ansatz.global_phase += inside.global_phase
            for inner in inside.data:
                bits = [outer[q] for q in inner.qubits], [outer[c] for c in inner.clbits]
                self.add(inner.replace(qubits=bits[0], clbits=bits[1]), shared)
        else:
            self._append(operation, qubits, step.clbits)

    def parameter(self, value: float) -> Any:
        """A new one, which starts at this value."""
        self.values.append(float(value))
        self._vector.resize(len(self.values))
        return self._vector[-1]

    def _append(self, operation: Any, qubits: Sequence[Qubit], clbits: Sequence[Any] = ()) -> None:
        self.ansatz.append(operation, qubits, clbits)
        if operation.name == "x" and qubits[0] in self._bits:
            self._bits[qubits[0]] ^= 1
        elif operation.name != "barrier":
            for qubit in qubits:
                self._bits.pop(qubit, None)

    def _add_orbitals(self, gate: Any, spins: list[Sequence[Qubit]]) -> None:
        """An orbital rotation, or a determinant in rotated orbitals."""
        names = ["orbital_rotation"] if len(spins) == 1 else ["orbital_rotation_a", "orbital_rotation_b"]
        matrices = [np.asarray(getattr(gate, name)) for name in names]
        if gate.name in _DETERMINANTS:
            filled = [gate.occupied_orbitals] if len(spins) == 1 else gate.occupied_orbitals
            is_plain = all(np.array_equal(matrix, np.eye(gate.norb)) for matrix in matrices)
            for spin, (qubits, chosen) in enumerate(zip(spins, filled, strict=True)):
                for mode in chosen if is_plain else range(len(chosen)):
                    self._append(XGate(), [qubits[mode]])
                matrices[spin] = matrices[spin][:, [*chosen, *sorted({*range(gate.norb)} - {*chosen})]]
            if is_plain:
                return
        are_tied = np.array_equal(matrices[0], matrices[-1])
        for matrix, group in (
            [(matrices[0], spins)] if are_tied else zip(matrices, _apart(spins), strict=True)
        ):
            self._rotate(matrix, group, has_phases=True)

    def _add_ucj(self, operator: Any, spins: list[Sequence[Qubit]], name: str) -> None:
        """Layers U exp(iJ) U†, and perhaps a last rotation.

        With a last one, the rotations between the interactions are independent, and neighbours merge. Without
        it they are not, and each U is its U† backwards.
        """
        groups = _apart(spins) if name == "ucj_unbalanced_jw" else [spins]
        shape = len(groups), operator.norb, operator.norb
        final, pending = operator.final_orbital_rotation, np.eye(operator.norb)
        # An interaction that one layer has is one of the operator's pairs.
        pairs = np.any(operator.diag_coulomb_mats, axis=0)
        for interactions, orbitals in zip(
            operator.diag_coulomb_mats, operator.orbital_rotations, strict=True
        ):
            orbitals = np.reshape(orbitals, shape)
            # Phases pass through the interactions, and so cancel or join the next rotation.
            rotations, phases = zip(
                *(
                    self._rotate(matrix, group, will_be_undone=final is None)
                    for matrix, group in zip(orbitals.conj().swapaxes(1, 2) @ pending, groups, strict=True)
                ),
                strict=True,
            )
            self._interact(interactions, pairs, spins)
            if final is None:
                for rotation in rotations:
                    self._apply(rotation.spins, [(mode, -a, b) for mode, a, b in reversed(rotation.gates)])
            else:
                pending = orbitals * np.exp(1j * np.array(phases))[:, None]
        if final is not None:
            for matrix, group in zip(np.reshape(final, shape) @ pending, groups, strict=True):
                self._rotate(matrix, group, has_phases=True)

    def _rotate(
        self,
        orbitals: Array,
        spins: Sequence[Sequence[Qubit]],
        *,
        has_phases: bool = False,
        will_be_undone: bool = False,
    ) -> tuple[_Rotation, Array]:
        """Add one rotation on all these spins. Gives its gates, and the phases that complete them."""
        if (filled := self._filled(spins)) is None:
            unused, (used, phases) = list[Any](), brickwork(orbitals)
        else:
            unused, used, phases = from_determinant(orbitals, filled)
        idle, gates = (
            [(gate.mode, self.parameter(gate.theta), self.parameter(gate.beta)) for gate in part]
            for part in (unused if will_be_undone else [], used)
        )
        self._apply(spins, gates)
        if has_phases and filled is not None:
            # On a determinant they can as well come first, where they are one global phase.
            for gate in gates:
                self.values[gate[2].index] += phases[gate[0] + 1] - phases[gate[0]]
        elif has_phases:
            for mode, phase in enumerate(map(self.parameter, phases)):
                for qubits in spins:
                    self._append(PhaseGate(phase), [qubits[mode]])
        return _Rotation(spins, idle + gates), phases

    def _filled(self, spins: Sequence[Sequence[Qubit]]) -> int | None:
        """How many modes are filled, if the same first modes of all these spins are, and no others."""
        bits = [[self._bits.get(qubit) for qubit in qubits] for qubits in spins]
        count = bits[0].count(1)
        return count if all(row == [1] * count + [0] * (len(row) - count) for row in bits) else None

    def _apply(self, spins: Sequence[Sequence[Qubit]], gates: list[tuple[int, Any, Any]]) -> None:
        for (mode, theta, beta), qubits in product(gates, spins):
            self._append(XXPlusYYGate(theta, beta), qubits[mode : mode + 2])

    def _interact(self, matrices: Array, pairs: Array, spins: list[Sequence[Qubit]]) -> None:
        """exp(i Σ J n n / 2), for one matrix, those of like and unlike spins, or those of αα, αβ and ββ."""
        size = len(spins[0])
        matrices, pairs = np.reshape(matrices, (-1, size, size)), np.reshape(pairs, (-1, size, size))
        kinds = {1: [[(0, 0)]], 2: [[(0, 0), (1, 1)], [(0, 1), (1, 0)]], 3: [[(0, 0)], [(0, 1)], [(1, 1)]]}
        for matrix, has_pair, blocks in zip(matrices, pairs, kinds[len(matrices)], strict=True):
            is_symmetric = blocks != [(0, 1)]
            modes = range(size)
            for p, q in combinations_with_replacement(modes, 2) if is_symmetric else product(modes, modes):
                if not has_pair[p, q]:
                    continue
                angle = self.parameter(matrix[p, q])
                for first, second in blocks[:1] if p == q and blocks[0] == (0, 1) else blocks:
                    if (first, p) == (second, q):
                        self._append(PhaseGate(angle / 2), [spins[first][p]])
                    else:
                        self._append(CPhaseGate(angle), [spins[first][p], spins[second][q]])


class _SharedBySpins:
    """The parameters within one of ffsim's other gates. Equal gates on the same orbitals share theirs."""

    def __init__(self, gate: Any, qubits: Sequence[Qubit]):
        size = len(qubits) if "spinless" in gate.name else len(qubits) // 2
        self._places = {qubit: divmod(place, size) for place, qubit in enumerate(qubits)}
        self._is_real = hasattr(gate, "givens_ansatz_op") and gate.givens_ansatz_op.phis is None
        self._known, self._hops = dict[Hashable, list[Any]](), Counter[Hashable]()

    def angles(self, builder: _Builder, step: CircuitInstruction) -> list[Any]:
        spins, orbitals = zip(*(self._places[qubit] for qubit in step.qubits), strict=True)
        # Hops do not commute, so only the k-th of each spin on a pair of orbitals are the same.
        self._hops[step.qubits] += step.name == "xx_plus_yy"
        key = step.name, len({*spins}), frozenset(orbitals), self._hops[step.qubits], *step.params
        if key not in self._known:
            count = 1 if self._is_real else len(step.params)
            self._known[key] = [*map(builder.parameter, step.params[:count]), *step.params[count:]]
        return self._known[key]


def _spins(size: int, qubits: Sequence[Qubit]) -> list[Sequence[Qubit]]:
    return [qubits[first : first + size] for first in range(0, len(qubits), size)]


def _apart(spins: list[Sequence[Qubit]]) -> list[list[Sequence[Qubit]]]:
    return [[qubits] for qubits in spins]


def _is_composite(operation: Any) -> bool:
    """Whether its definition is the user's own gates, and not the synthesis of a matrix or of amplitudes."""
    if isinstance(operation, UnitaryGate | StatePreparation) or operation.name == "initialize":
        return False
    is_numbers = isinstance(operation, Gate) and any(np.ndim(value) for value in operation.params)
    return isinstance(operation, Instruction) and not is_numbers and operation.definition is not None
