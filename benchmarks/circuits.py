"""Gates of uniformly random settings under Jordan-Wigner on a line: ``python -m benchmarks.circuits``."""

from __future__ import annotations

import time
from itertools import product

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit_ibm_runtime.fake_provider import FakeKolkataV2, FakeSherbrooke, FakeTorino

from qiskit_fermionic_shadows import MatchgateTemplate
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.gates import RXX, SettingCircuits
from qiskit_fermionic_shadows.circuits.gaussian_tail import merged_gates, rotation_of, two_qubit_gates
from qiskit_fermionic_shadows.circuits.layout.faults import FaultRates
from qiskit_fermionic_shadows.circuits.layout.lines import best_line
from qiskit_fermionic_shadows.circuits.native import NativeCompiler, gates_of
from qiskit_fermionic_shadows.data.settings import Matchings

SETTINGS = 1000
# The transpiler gets only this many of them.
TRANSPILED = 50


def random_readouts(n: int) -> SettingCircuits:
    permutations = np.argsort(np.random.default_rng(n).random((SETTINGS, 2 * n)), axis=1)
    return compile_settings(Matchings.from_permutations(permutations), Encoding.jordan_wigner(n))


def is_pair(step: object) -> bool:
    return len(step.qubits) == 2


def counts() -> None:
    """What is sent to each family of device. The bound is the mean entanglement, summed over all cuts."""
    print(
        "| Modes | Device | Two-qubit gates | Depth | sx and x | Bound | Template | ms to build "
        "| Transpiler: more gates, ms |"
    )
    print("| --- " * 9 + "|")
    for backend in (FakeKolkataV2(), FakeSherbrooke(), FakeTorino()):
        device = Device(backend.target, backend.name)
        for n in (4, 8, 12, 16):
            measurements, line = random_readouts(n), tuple(best_line(FaultRates(device), [n / 5] * (n - 1)))
            compiler, wires = NativeCompiler(device), QuantumCircuit(backend.num_qubits).qubits
            start = time.process_time()
            circuits = [
                compiler.rotation(gates_of(measurements, m), line).circuit(wires) for m in range(SETTINGS)
            ]
            direct = (time.process_time() - start) / SETTINGS
            assert all(map(device.is_isa, circuits))
            gates = [circuit.num_nonlocal_gates() for circuit in circuits]
            pulses = [len(c.get_instructions("sx") + c.get_instructions("x")) for c in circuits]
            start = time.process_time()
            logical = [measurements.circuit(m) for m in range(TRANSPILED)]
            peers = transpile(
                logical, backend, initial_layout=list(line), optimization_level=3, num_processes=1
            )
            peer = (time.process_time() - start) / TRANSPILED
            more = np.mean([c.num_nonlocal_gates() for c in peers]) - np.mean(gates[:TRANSPILED])
            bound = sum(2 * k * (n - k) / (2 * n - 1) for k in range(n))
            print(
                f"| {n} | {backend.name} | {np.mean(gates):.1f} "
                f"| {np.mean([c.depth(is_pair) for c in circuits]):.1f} "
                f"| {np.mean(pulses):.0f} | {bound:.1f} "
                f"| {MatchgateTemplate(n).circuit.num_nonlocal_gates()} "
                f"| {1e3 * direct:.1f} | {more:+.1f}, {1e3 * peer:.0f} |",
                flush=True,
            )


def optimum() -> None:
    """The fewest exchanges, by breadth-first search over the qubits that each pair's ends are on."""
    print("\n| Modes | Fewest exchanges | Ours |\n| --- | --- | --- |")
    for n in (4, 6, 8):
        queue = [_chords([place // 2 for place in range(2 * n)])]
        distance = {queue[0]: 0}
        for chords in queue:
            ends = [qubit for chord in chords for qubit in chord]
            for i, j in product(range(2 * n), repeat=2):
                if ends[j] == ends[i] + 1:
                    moved = list(ends)
                    moved[i], moved[j] = ends[j], ends[i]
                    if (reached := _chords(moved)) not in distance:
                        distance[reached] = distance[chords] + 1
                        queue.append(reached)
        matchings = np.argsort(np.random.default_rng(n).random((20 * SETTINGS, 2 * n)), axis=1)
        fewest = np.mean([distance[_chords(ends)] for ends in (matchings // 2).tolist()])
        gates = compile_settings(Matchings.from_permutations(matchings), Encoding.jordan_wigner(n)).gates
        print(f"| {n} | {fewest:.2f} | {np.count_nonzero(gates[:, 0] == RXX) / len(matchings):.2f} |")


def _chords(ends: list[int]) -> tuple[tuple[int, ...], ...]:
    return tuple(sorted(tuple(sorted(ends[i : i + 2])) for i in range(0, len(ends), 2)))


def merging() -> None:
    """Brick walls of Givens rotations, of which n layers make a general orbital rotation."""
    print("\n| Modes | Layers | Two-qubit gates apart | Merged |\n| --- | --- | --- | --- |")
    rng = np.random.default_rng(0)
    for n, layers in ((8, 4), (8, 8), (8, 16), (12, 12)):
        tail, measurements = QuantumCircuit(n), random_readouts(n)
        for layer in range(layers):
            for q in range(layer % 2, n - 1, 2):
                tail.append(XXPlusYYGate(*rng.normal(size=2)), [q, q + 1])
        settings, rotation = [gates_of(measurements, m) for m in range(TRANSPILED)], rotation_of(tail)
        apart = 2 * len(tail.data) + np.mean([two_qubit_gates(gates) for gates in settings])
        merged = np.mean([two_qubit_gates(merged_gates(rotation, gates)) for gates in settings])
        print(f"| {n} | {layers} | {apart:.0f} | {merged:.0f} |")


if __name__ == "__main__":
    counts()
    optimum()
    merging()
