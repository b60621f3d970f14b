"""What a backend can run, and how well."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from math import ceil, lcm, log1p
from numbers import Real

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import BreakLoopOp, ContinueLoopOp, Instruction, get_control_flow_name_mapping
from qiskit.circuit.library import Initialize, UnitaryGate, get_standard_gate_name_mapping
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from qiskit.utils import apply_prefix

# Backends report a gate that does not work as having the error 1.
_BROKEN = 0.5
# The two-qubit gates of which measurement circuits are made, where a pair of qubits has one.
_ENTANGLERS = frozenset({"cx", "cz", "ecr"})
_NON_STANDARD = {
    "unitary": UnitaryGate,
    "initialize": Initialize,
    "kraus": Instruction,
    "quantum_channel": Instruction,
    "break_loop": BreakLoopOp,
    "continue_loop": ContinueLoopOp,
}


class Device:
    """A backend's target, read once. Where it has several two-qubit gates, ``entangler`` is preferred.

    ``listed`` has the figures that its properties hold beside the target, by name and in SI units.
    """

    def __init__(
        self, target: Target, name: str, entangler: str = "cx", listed: Mapping[str, float] | None = None
    ):
        self.entangler = entangler
        self.target = target
        self.name = name
        self.num_qubits: int | None = target.num_qubits or None
        self.gates = frozenset(target.operation_names)
        #: Whether circuits are scheduled for it, for which it has to count time in ticks and take delays.
        self.has_timing = bool(target.dt and self.num_qubits) and "delay" in self.gates
        self._listed = listed or {}
        self._ticks: dict[tuple[str, tuple[int, ...]], int | None] = {}
        self._regions: dict[tuple[int, ...], tuple[int, ...]] = {}

    @classmethod
    def of_gates(cls, names: Iterable[str], name: str, entangler: str = "cx") -> Device:
        """A simulator of any size, with all qubits coupled."""
        target = Target(num_qubits=None)
        standard = {**get_standard_gate_name_mapping(), **get_control_flow_name_mapping(), **_NON_STANDARD}
        wanted = {*names, "measure", "reset", "delay"}
        if wanted & {"for_loop", "while_loop"}:
            wanted |= {"break_loop", "continue_loop"}
        for gate in sorted(wanted & set(standard)):
            target.add_instruction(standard[gate], name=gate)
        return cls(target, name, entangler)

    @cached_property
    def couplings(self) -> dict[tuple[int, int], float] | None:
        """The error of each coupled pair, lower qubit first. None if all are coupled.

        It is that of the best gate that would be used there: a healthy ``rzz`` does not mend a dead ``cz``.
        """
        others = self.gates - _ENTANGLERS - self._fractional - {"barrier"}
        return {**self._least_errors(others), **self._least_errors(self.gates & _ENTANGLERS)} or None

    @cached_property
    def neighbours(self) -> dict[int, list[int]]:
        """The qubits that each is coupled to, if not all are."""
        found: dict[int, list[int]] = {}
        for first, second in self.couplings or ():
            found.setdefault(first, []).append(second)
            found.setdefault(second, []).append(first)
        return found

    @cached_property
    def zz(self) -> dict[tuple[int, int], float]:
        """The listed ZZ rates in Hz of the coupled pairs that have one, lower qubit first."""
        rates = {
            (a, b): self._listed.get(f"zz_{a}{b}") or self._listed.get(f"zz_{b}{a}")
            for a, b in sorted(self.couplings or ())
        }
        return {pair: rate for pair, rate in rates.items() if rate}

    @cached_property
    def typical_zz(self) -> float:
        """The median size of a coupled pair's ZZ rate, in whole kHz so that it outlasts a recalibration."""
        return round(float(np.median([abs(self.zz.get(p, 0.0)) for p in self.couplings or ()] or [0.0])), -3)

    def decay_rate(self, qubit: int) -> float:
        """The average infidelity of a second's wait, which is 1/(6 T1) + 1/(3 T2)."""
        known = self.target.qubit_properties or ()
        properties = known[qubit] if qubit < len(known) else None
        times = ((6, getattr(properties, "t1", None)), (3, getattr(properties, "t2", None)))
        return float(sum(1 / (factor * time) for factor, time in times if time))

    @cached_property
    def grid(self) -> int:
        """Every pulse, delay and measurement starts at a multiple of so many ticks."""
        target = self.target
        return lcm(target.granularity, target.pulse_alignment, target.acquire_alignment or 1)

    @cached_property
    def least_ticks(self) -> int:
        """The length of the shortest delay."""
        return max(int(self.target.min_length), 1)

    def ticks(self, operation: Instruction, qubits: tuple[int, ...]) -> int | None:
        """The length of a step, rounded up to the `grid`, or None if it is not known."""
        name = operation.name
        if name == "delay":
            length, unit = operation.params[0], operation.unit
            if not isinstance(length, int | Real):
                return None
            return self._on_grid(
                float(length) * (1 if unit == "dt" else apply_prefix(1, unit) / self.target.dt)
            )
        if (name, qubits) not in self._ticks:
            listed = self.target[name].get(qubits) if name in self.gates else None
            seconds = 0.0 if name == "barrier" else getattr(listed, "duration", None)
            self._ticks[name, qubits] = None if seconds is None else self._on_grid(seconds / self.target.dt)
        return self._ticks[name, qubits]

    def _on_grid(self, ticks: float) -> int:
        return ceil(round(ticks) / self.grid) * self.grid

    @cached_property
    def _fractional(self) -> frozenset[str]:
        """IBM's RZZ, which is never used: it takes only some angles, and an ansatz's are not yet known."""
        return self.gates & {"rzz"} if self.gates & _ENTANGLERS else frozenset()

    def _least_errors(self, names: Iterable[str]) -> dict[tuple[int, int], float]:
        errors: dict[tuple[int, int], float] = {}
        for name in names:
            for qubits, properties in self.target[name].items():
                if qubits is not None and len(qubits) == 2:
                    pair = (min(qubits), max(qubits))
                    errors[pair] = min(errors.get(pair, 1.0), _error_of(properties))
        return errors

    @cached_property
    def faulty(self) -> frozenset[int]:
        """The qubits that the backend has taken out of service, and so offers no measurement of."""
        measured = self.target["measure"] if "measure" in self.gates else {None: None}
        if None in measured:
            return frozenset()
        return frozenset(q for q in range(self.num_qubits or 0) if (q,) not in measured)

    @cached_property
    def broken_qubits(self) -> frozenset[int]:
        """The qubits that are faulty, or whose readout or one-qubit gates are withdrawn or do not work."""
        qubits, broken = range(self.num_qubits or 0), set(self.faulty)
        for name in self.gates & {"measure", "sx", "x", "rz", "r", "u"}:
            if None not in (listed := self.target[name]):
                broken.update(q for q in qubits if (q,) not in listed or self.error(name, q) >= _BROKEN)
        return frozenset(broken)

    def check_readable(self, qubits: Iterable[int]) -> None:
        """Refuse a layout that leaves a mode on a faulty qubit."""
        if faulty := sorted(self.faulty.intersection(qubits)):
            raise ValueError(
                f"The circuit leaves a mode on qubit {faulty[0]}, which is faulty: {self.name} cannot "
                "measure it. Transpile it for the backend as it is now, with a layout that avoids this qubit."
            )

    @cached_property
    def sound_target(self) -> Target:
        """The target without a fractional RZZ, and the broken gates of pairs that a working gate joins."""
        return self._target_without(lambda pair: False)

    def target_within(self, region: Sequence[int]) -> Target:
        """The `sound_target` with only the couplings of a region's `coupling_map`, for routing."""
        kept = {(region[first], region[second]) for first, second in self.coupling_map(region)}
        return self._target_without(lambda pair: pair not in kept)

    def _target_without(self, is_barred: Callable[[tuple[int, ...]], bool]) -> Target:
        def is_unsound(name: str, pair: tuple[int, ...]) -> bool:
            return self.error(name, *pair) >= _BROKEN and self.are_coupled(*pair)

        whole = self.target
        sound = Target(num_qubits=whole.num_qubits, dt=whole.dt, qubit_properties=whole.qubit_properties)
        is_smaller = bool(self._fractional)
        for name in sorted(self.gates - self._fractional):
            kept = {
                at: properties
                for at, properties in whole[name].items()
                if not (at and len(at) == 2 and (is_barred(at) or is_unsound(name, at)))
            }
            is_smaller |= len(kept) < len(whole[name])
            if kept:
                sound.add_instruction(
                    whole.operation_from_name(name), None if None in kept else kept, name=name
                )
        return sound if is_smaller else whole

    def graph(self, broken: bool = False) -> rustworkx.PyGraph[None, float]:
        """The qubits, joined by the couplings that work, or by all. An edge holds −log(1 − error)."""
        graph: rustworkx.PyGraph[None, float] = rustworkx.PyGraph()
        graph.add_nodes_from([None] * (self.num_qubits or 0))
        for (first, second), error in sorted((self.couplings or {}).items()):
            if broken or error < _BROKEN:
                graph.add_edge(first, second, -log1p(-min(error, 0.999)))
        return graph

    def error(self, name: str, *qubits: int) -> float:
        """The error of an instruction, or 0 if it is not known."""
        properties = self.target[name].get(qubits) if name in self.gates else None
        return _error_of(properties)

    def misread(self, qubits: Sequence[int]) -> float:
        """The expected number of wrong bits when these qubits are measured, or 0 if it is not known."""
        return sum(self.error("measure", qubit) for qubit in qubits)

    def are_coupled(self, first: int, second: int) -> bool:
        """Whether a two-qubit gate that works joins these qubits."""
        pair = (min(first, second), max(first, second))
        return self.couplings is None or self.couplings.get(pair, 1.0) < _BROKEN

    def is_isa(self, circuit: QuantumCircuit, qubits: Sequence[int] | None = None) -> bool:
        """Whether the circuit runs as it is."""
        if qubits is None and circuit.num_qubits > (self.num_qubits or circuit.num_qubits):
            return False
        if not self.gates.issuperset(set(circuit.count_ops()) - {"barrier", "store"}):
            return False
        index = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
        used = set()
        for step in circuit.data:
            places = tuple(index[qubit] for qubit in step.qubits)
            if step.is_control_flow():
                if not all(self.is_isa(block, places) for block in step.operation.blocks):
                    return False
            elif step.name not in ("barrier", "store"):
                used.add((step.name, places))
        return self.couplings is None or all(self.target.instruction_supported(*use) for use in used)

    def region(self, qubits: tuple[int, ...]) -> tuple[int, ...]:
        """These qubits, then the others that are needed to connect them."""
        if qubits not in self._regions:
            region = dict.fromkeys(qubits)
            for first, second in pairwise(qubits):
                if not self.are_coupled(first, second):
                    region.update(dict.fromkeys(self._path(first, second, set(region))))
            self._regions[qubits] = tuple(region)
        return self._regions[qubits]

    def _path(self, first: int, second: int, taken: set[int]) -> list[int]:
        # Error rates play no part, so that a resumed call finds the same path after a recalibration.
        for broken in (False, True):
            graph = self.graph(broken)
            for edge, (a, b, _) in graph.edge_index_map().items():
                graph.update_edge_by_index(edge, 1.0 + (a not in taken) + (b not in taken))
            if paths := rustworkx.dijkstra_shortest_paths(graph, first, second, weight_fn=float):
                return list(paths[second])
        raise ValueError(
            f"The circuit leaves modes on qubits {first} and {second}, which no couplings of {self.name} "
            "connect. Transpile it onto connected qubits, or pass it untranspiled."
        )

    def coupling_map(self, region: Sequence[int]) -> CouplingMap:
        """The couplings within a region, in both directions, with its qubits numbered from 0."""
        index = {qubit: i for i, qubit in enumerate(region)}
        pairs = sorted(pair for pair in self.couplings or () if pair[0] in index and pair[1] in index)
        for chosen in ([pair for pair in pairs if self.are_coupled(*pair)], pairs):
            coupling = CouplingMap()
            for i in range(len(region)):
                coupling.add_physical_qubit(i)
            for first, second in chosen:
                coupling.add_edge(index[first], index[second])
                coupling.add_edge(index[second], index[first])
            if coupling.is_connected():
                break
        return coupling

    def gate_error(self, qubits: tuple[int, ...]) -> float:
        """The mean error of the couplings that measuring these qubits uses."""
        region = set(self.region(qubits))
        errors = [error for pair, error in (self.couplings or {}).items() if region.issuperset(pair)]
        return float(np.mean([error for error in errors if error < _BROKEN] or errors or [0.0]))


def _error_of(properties: InstructionProperties | None) -> float:
    return 0.0 if properties is None or properties.error is None else float(properties.error)
