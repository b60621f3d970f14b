"""Measurement circuits in a device's own gates, built without the transpiler."""

from __future__ import annotations

import cmath
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import CXGate, CZGate, ECRGate, RZGate
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler.passes import Optimize1qGatesDecomposition

from .._base.arrays import Array
from .device import Device
from .gates import CX, CZ, FSWAP, RXX, RZ, SDG, H, S, SettingCircuits, X, append_gate
from .routing import Gate, route
from .schedule import scheduled
from .variants.folding import folded
from .variants.steps import Step as Step
from .variants.twirls import pad_of

_I = np.eye(2, dtype=complex)
_X = _I[::-1]
_S = np.diag([1, 1j])
_H = np.array([[1, 1], [1, -1]], dtype=complex) / np.sqrt(2)
_MATRICES = {H: _H, S: _S, SDG: _S.conj(), X: _X}
#: CZ from each native gate: what comes before it on its second qubit, and after it on each.
#: ECR is exp(−iπ/4 Z⊗X) followed by X on the first qubit, and exp(−iπ/4 Z⊗Z) is CZ followed by S on both.
ENTANGLERS = {
    "cz": (CZGate(), _I, _I, _I),
    "cx": (CXGate(), _H, _I, _H),
    "ecr": (ECRGate(), _H, _S.conj() @ _X, _S.conj() @ _H),
}
_EULER_BASES = {"ZSXX": {"rz", "sx", "x"}, "ZSX": {"rz", "sx"}, "U": {"u"}, "U3": {"u3"}, "ZXZ": {"rz", "rx"}}
# The cache of finished circuits is emptied when it holds this many gates.
_MOST_CACHED_GATES = 2_000_000


@dataclass(frozen=True, eq=False)
class NativeCircuit:
    """The native gates of one setting, after which bit j is read on the device's qubit ``qubits[j]``.

    If ``is_padded``, they end in the pads of a twirled measurement.
    """

    steps: list[Step]
    qubits: tuple[int, ...]
    is_padded: bool = False

    def circuit(self, wires: Sequence[Any], index: Mapping[int, int] | None = None) -> QuantumCircuit:
        """The gates on these wires, where the device's qubit q is wire ``index[q]``, or else wire q."""
        wire: Any = wires if index is None else {qubit: wires[i] for qubit, i in index.items()}
        steps = [CircuitInstruction(gate, [wire[q] for q in qubits]) for gate, qubits in self.steps]
        return QuantumCircuit.from_instructions(steps, qubits=wires)


def gates_of(measurements: SettingCircuits, index: int) -> list[Gate]:
    """One setting's gates."""
    span = slice(measurements.offsets[index], measurements.offsets[index + 1])
    rows = zip(measurements.gates[span].tolist(), measurements.angles[span].tolist(), strict=True)
    return [(code, first, second, angle) for (code, first, second), angle in rows]


class NativeCompiler:
    """Routes and translates settings for one device, and remembers the results."""

    def __init__(self, device: Device):
        self.device = device
        self._basis = next((name for name, gates in _EULER_BASES.items() if gates <= device.gates), None)
        self._entanglers: dict[tuple[int, int], tuple[str, int, int] | None] = {}
        self._cache: dict[tuple[tuple[Gate, ...], tuple[int, ...], int], NativeCircuit] = {}
        self._cached_gates = 0
        self._padded: WeakKeyDictionary[NativeCircuit, NativeCircuit] = WeakKeyDictionary()

    def rotation(self, gates: list[Gate], qubits: tuple[int, ...], noise_factor: int = 1) -> NativeCircuit:
        """The gates, for logical qubits that lie on ``qubits``. An angle may be a ``Parameter``.

        They are scheduled to follow an ansatz. Each pulse is folded to have ``noise_factor`` times its noise.
        """
        key = (tuple(gates), qubits, noise_factor)
        if key not in self._cache and noise_factor > 1:
            plain = self.rotation(gates, qubits)
            steps = folded(plain.steps, noise_factor, self.device.gates)
            steps = scheduled(steps, self.device, in_use=qubits, is_last=True)
            self._cache[key] = NativeCircuit(steps, plain.qubits)
            self._cached_gates += len(self._cache[key].steps)
        if key not in self._cache:
            if self._cached_gates > _MOST_CACHED_GATES:
                self._cache, self._cached_gates = {}, 0
            routed, final = route(gates, qubits, self.device)
            direct = self._basis and all(a == b or self._entangler(a, b) for _, a, b, _ in routed)
            steps = list(self._merged(routed)) if direct else self._transpiled(routed)
            steps = scheduled(steps, self.device, in_use=qubits, is_last=True)
            self._cache[key] = NativeCircuit(steps, final)
            self._cached_gates += len(gates) + len(self._cache[key].steps) + 10
        return self._cache[key]

    def padded(self, rotation: NativeCircuit) -> NativeCircuit:
        """A rotation as a twirled task runs it: with a pad on each measured qubit, if the device has one."""
        if rotation not in self._padded:
            pad = pad_of(self.device.gates, rotation.qubits)
            self._padded[rotation] = replace(rotation, steps=[*rotation.steps, *pad], is_padded=bool(pad))
        return self._padded[rotation]

    def _entangler(self, a: int, b: int) -> tuple[str, int, int] | None:
        """A native gate between two qubits, in a direction that the device has."""
        if (a, b) not in self._entanglers:
            device = self.device
            options = [
                (name, *pair)
                for name in ENTANGLERS
                for pair in ((a, b), (b, a))
                if name in device.gates
                and (not device.couplings or device.target.instruction_supported(name, pair))
            ]
            self._entanglers[a, b] = min(
                options, key=lambda o: (device.error(*o), o[0] != device.entangler), default=None
            )
        return self._entanglers[a, b]

    def _merged(self, gates: list[Gate]) -> Iterator[Step]:
        """Each qubit's one-qubit gates wait, multiplied together, for its next two-qubit gate."""
        waiting: dict[int, Array] = {}

        def flush(qubit: int, last: bool = False) -> list[Step]:
            matrix = waiting.pop(qubit, _I).round(13) + 0
            return [(gate, (qubit,)) for gate in _euler(matrix.tobytes(), self._basis, last)]

        for code, a, b, angle in _in_cz(gates):
            if code == CZ:
                name, a, b = self._entangler(a, b) or ("", a, b)
                gate, before, after_a, after_b = ENTANGLERS[name]
                waiting[b] = before @ waiting.get(b, _I)
                yield from (*flush(a), *flush(b), (gate, (a, b)))
                waiting[a], waiting[b] = after_a, after_b
            elif code != RZ:
                waiting[a] = _MATRICES[code] @ waiting.get(a, _I)
            elif isinstance(angle, float):
                waiting[a] = waiting.get(a, _I) * [[1], [cmath.exp(1j * angle)]]
            else:
                yield from (*flush(a), (RZGate(angle), (a,)))
        for qubit in list(waiting):
            yield from flush(qubit, last=True)

    def _transpiled(self, gates: list[Gate]) -> list[Step]:
        """The slow way, for a device of another family."""
        circuit = QuantumCircuit(1 + max((max(a, b) for _, a, b, _ in gates), default=0))
        for gate in gates:
            append_gate(circuit, *gate)
        layout = list(range(circuit.num_qubits)) if self.device.couplings else None
        # Higher levels would cancel the two-qubit gates of a calibration's mirror circuit.
        target = self.device.sound_target
        circuit = transpile(
            circuit, target=target, initial_layout=layout, routing_method="none", optimization_level=0
        )
        circuit = Optimize1qGatesDecomposition(target=target)(circuit)
        return [(s.operation, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in circuit.data]


def _in_cz(gates: list[Gate]) -> Iterator[Gate]:
    for code, a, b, angle in gates:
        if code == RXX:
            parts = [(H, a, a), (H, b, b), (CZ, a, b), (S, a, a), (S, b, b), (H, a, a), (H, b, b)]
        elif code == CX:
            parts = [(H, b, b), (CZ, a, b), (H, b, b)]
        elif code == FSWAP:
            parts = [(H, a, a), (H, b, b), (CZ, a, b)] * 2 + [(H, a, a), (H, b, b)]
        else:
            parts = [(code, a, b)]
        yield from ((*part, angle) for part in parts)


_decomposer = cache(OneQubitEulerDecomposer)


@lru_cache(maxsize=4096)
def _euler(matrix: bytes, basis: str, last: bool) -> tuple[Any, ...]:
    unitary = np.frombuffer(matrix, dtype=complex).reshape(2, 2)
    gates = [step.operation for step in _decomposer(basis)(unitary, atol=1e-10).data]
    # A phase just before the measurement does nothing.
    return tuple(gates[:-1] if last and gates and gates[-1].name == "rz" else gates)
