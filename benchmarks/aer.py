"""Time and memory on Aer beside ``BackendEstimatorV2``: ``python -m benchmarks.aer [energy|rdm|noisy]``.

Both sides get the same transpiled UCCSD, and have to reach the same true error, whatever error they report.
Each runs in a fresh process and is timed in CPU seconds; our kernels are in numba's disk cache.
``noisy`` times the simulation of a fake device alone, beside Aer's density matrix of each whole circuit.
"""

from __future__ import annotations

import sys
import time
from itertools import combinations

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from scipy.stats import ortho_group

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.flatten import restrict
from qiskit_fermionic_shadows.circuits.native import NativeCompiler, gates_of
from qiskit_fermionic_shadows.circuits.programs import Task
from qiskit_fermionic_shadows.data.settings import OrbitalRotations
from qiskit_fermionic_shadows.devices.backends import make_executor
from qiskit_fermionic_shadows.devices.executor import Call
from qiskit_fermionic_shadows.simulation.noise_models import Noise

from .measuring import isolated
from .molecules import molecule
from .shots import qiskit_estimator

PEER_PRECISION = 1 / 32
# At 1.6 mHa the peer would take 60 million shots, and minutes for each call.
FINE_ERROR = 5e-3
LATER_CALLS = 24
# A noisy rehearsal: each of these foldings of the ansatz is measured in each setting, in each round.
NOISE_FACTORS, SETTINGS, ROUNDS, TOTAL_SHOTS = (1, 3, 5), 20, 4, 12_000_000


def uccsd(name: str, calls: int) -> tuple[QuantumCircuit, np.ndarray]:
    problem, mapper = molecule(name).problem, JordanWignerMapper()
    sizes = (problem.num_spatial_orbitals, problem.num_particles, mapper)
    circuit = transpile(
        UCCSD(*sizes, initial_state=HartreeFock(*sizes)), AerSimulator(), optimization_level=1
    )
    return circuit, np.random.default_rng(0).normal(scale=0.05, size=(calls, circuit.num_parameters))


def energies(is_peer: bool, precisions: list[float], exact: np.ndarray) -> np.ndarray:
    """A row for each call, each on another state: its seconds, its reported error and its actual one."""
    (circuit, rows), hamiltonian = uccsd("LiH", len(precisions)), molecule("LiH").hamiltonian
    estimator = BackendEstimatorV2(backend=AerSimulator()) if is_peer else FermionicShadowEstimator(seed=0)
    figures = []
    for values, precision, truth in zip(rows, precisions, exact[: len(rows)], strict=True):
        start = time.process_time()
        data = estimator.run([(circuit, hamiltonian, values)], precision=precision).result()[0].data
        figures.append((time.process_time() - start, float(data.stds), float(data.evs - truth)))
    return np.array(figures)


def exact_energies() -> np.ndarray:
    circuit, rows = uccsd("LiH", 1 + LATER_CALLS)
    return EstimatorV2().run([(circuit, molecule("LiH").hamiltonian, rows)]).result()[0].data.evs


def peer_deviations() -> np.ndarray:
    """The peer's true standard error over its precision, on the first two states.

    It runs each of its circuits 1 / precision² times. The error that it reports is only an upper bound.
    """
    circuit, rows = uccsd("LiH", 2)
    states = (Statevector(circuit.assign_parameters(values)).data for values in rows)
    return np.sqrt([np.divide(*qiskit_estimator(molecule("LiH").hamiltonian, state)) for state in states])


def two_rdm(precision: float | None) -> tuple[float, float, float]:
    """The seconds, and the RMS of the reported and of the true errors. Without a precision, of the peer."""
    circuit, [values] = uccsd("H2", 1)
    n, mapper = circuit.num_qubits, JordanWignerMapper()
    pairs = list(combinations(range(n), 2))
    rows, columns = np.triu_indices(len(pairs))
    labels = [
        "+_{} +_{} -_{} -_{}".format(*pairs[i], *pairs[j][::-1]) for i, j in zip(rows, columns, strict=True)
    ]
    elements = [mapper.map(FermionicOp({label: 1}, n)) for label in labels]
    start = time.process_time()
    if precision is None:
        apart = rows != columns
        real = [((e + e.adjoint()) / 2).simplify() for e in elements]
        imaginary = [((e - e.adjoint()) / 2j).simplify() for e, a in zip(elements, apart, strict=True) if a]
        start = time.process_time()
        job = BackendEstimatorV2(backend=AerSimulator()).run(
            [(circuit, real + imaginary, values, PEER_PRECISION)]
        )
        data = job.result()[0].data
        value, variance = data.evs[: len(real)].astype(complex), data.stds[: len(real)] ** 2
        value[apart] += 1j * data.evs[len(real) :]
        variance[apart] += data.stds[len(real) :] ** 2
    else:
        rdm = (
            FermionicShadowEstimator(seed=0).collect(circuit, values, precision=precision).rdm(2, packed=True)
        )
        value, variance = rdm.value[rows, columns], rdm.std[rows, columns] ** 2
    seconds = time.process_time() - start
    state = Statevector(circuit.assign_parameters(values))
    errors = value - [state.expectation_value(element) for element in elements]
    return seconds, float(np.sqrt(variance.mean())), float(np.sqrt(np.mean(abs(errors) ** 2)))


def two_rdms(precision: float) -> list[tuple[float, float, float]]:
    """Two fresh estimators in one process. Only the first pays for starting numba."""
    return [two_rdm(precision) for _ in range(2)]


def report(work: str, ours: float, peer: float, errors: list[float], memory: list[float]) -> None:
    cells = [work, f"{ours:.3g}", f"{peer:.3g}", f"{peer / ours:.0f}"]
    cells += [", ".join(f"{1e3 * own:.1f}" for own in pair) for pair in (errors[:2], errors[2:])]
    print("| " + " | ".join([*cells, ", ".join(f"{own:.0f}" for own in memory)]) + " |", flush=True)


def energy() -> None:
    """At the true error of the peer's default precision, and at a finer one.

    The peer's true error is exact. Ours is the RMS of the actual errors of all calls.
    """
    deviations, exact = (isolated(own)[0] for own in (peer_deviations, exact_energies))
    for error in (deviations[0] / 64, FINE_ERROR):
        peer, peer_memory = isolated(energies, True, list(error / deviations), exact)
        isolated(energies, False, [error] * 2, exact)
        ours, memory = isolated(energies, False, [error] * (1 + LATER_CALLS), exact)
        assert np.all(abs(peer[:, 2]) < 5 * error)
        assert np.all(abs(ours[:, 2]) < 5 * ours[:, 1])
        true = [np.sqrt(np.mean(ours[:, 2] ** 2)), error]
        for work, mine, theirs in (
            (f"LiH energy to {1e3 * error:.1f} mHa, first call", ours[0], peer[0]),
            ("each later call", ours[1:].mean(axis=0), peer[1]),
        ):
            report(work, mine[0], theirs[0], [*true, mine[1], theirs[1]], [memory, peer_memory])


def rdm() -> None:
    """Both true errors are the RMS of the actual ones over all elements."""
    peer, peer_memory = isolated(two_rdm, None)
    # A precision bounds the largest error, so a trial has to find the one that gives the peer's RMS.
    trial = isolated(two_rdm, peer[2])[0]
    both, memory = isolated(two_rdms, peer[2] ** 2 / trial[1])
    for work, ours in zip(
        ("2-RDM of 8 modes, first in a process", "with a new estimator"), both, strict=True
    ):
        report(work, ours[0], peer[0], [ours[2], peer[2], ours[1], peer[1]], [memory, peer_memory])


def lucj(orbitals: int) -> QuantumCircuit:
    """One layer at half filling and random angles. The two spins interact in their first orbital."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(2 * orbitals)

    def rotate() -> None:
        for layer in range(orbitals):
            for p in range(layer % 2, orbitals - 1, 2):
                gate = XXPlusYYGate(*rng.normal(size=2))
                for first in (p, orbitals + p):
                    circuit.append(gate, [first, first + 1])

    circuit.x([spin * orbitals + p for spin in range(2) for p in range(orbitals // 2)])
    rotate()
    for first in [*range(orbitals - 1), *range(orbitals, 2 * orbitals - 1)]:
        circuit.cp(rng.normal(), first, first + 1)
    circuit.cp(rng.normal(), 0, orbitals)
    rotate()
    return circuit


def folded(circuit: QuantumCircuit, factor: int) -> QuantumCircuit:
    """Each noisy gate G as G G† G …, in the gates of a Heron device."""
    result = circuit.copy_empty_like()
    for step in circuit.data:
        for turn in range(1 if step.name == "rz" else factor):
            is_inverse = turn % 2 == 1 and step.name == "sx"
            if is_inverse:
                result.rz(np.pi, step.qubits)
            result.append(step)
            if is_inverse:
                result.rz(np.pi, step.qubits)
    return result


def rehearsal(orbitals: int, is_peer: bool) -> tuple[float, int, int]:
    """The seconds of a noisy rehearsal, and the active qubits and two-qubit gates of its ansatz.

    The peer runs one circuit of the first factor, with noise on the active qubits alone. That time is
    multiplied by the number of distinct circuits, as if folds were free and no round were repeated.
    """
    backend = FakeKingston()
    circuit = transpile(lucj(orbitals), backend, optimization_level=2, seed_transpiler=0)
    spins = ortho_group.rvs(orbitals, SETTINGS, random_state=0)
    settings = OrbitalRotations(np.array([np.kron(np.eye(2), spin) for spin in spins], dtype=complex))
    measurements = compile_settings(settings, Encoding.jordan_wigner(2 * orbitals))
    shots = np.full(SETTINGS, TOTAL_SHOTS // (len(NOISE_FACTORS) * SETTINGS * ROUNDS))
    ansatzes = [Ansatz.of(folded(circuit, factor)) for factor in NOISE_FACTORS]
    start = time.process_time()
    executor, call = make_executor(backend, None), Call(np.random.default_rng(0))
    programs = [executor.prepare(ansatz) for ansatz in ansatzes]
    device, qubits = Device(backend.target, backend.name), programs[0].qubits
    wires = programs[0].wires(device.region(qubits))
    if is_peer:
        rotation = NativeCompiler(device).rotation(gates_of(measurements, 0), qubits)
        whole = restrict(circuit.compose(rotation.circuit(circuit.qubits)), wires)
        whole.measure_all()
        simulator = AerSimulator(method="density_matrix", noise_model=Noise(backend.target).excerpt(wires))
        start = time.process_time()
        simulator.run(whole, shots=int(shots[0])).result()
        seconds = (time.process_time() - start) * len(NOISE_FACTORS) * SETTINGS
    else:
        for _ in range(ROUNDS):
            list(executor.sample([Task(p, np.zeros(0), measurements, shots) for p in programs], call))
        seconds = time.process_time() - start
    return seconds, len(wires), circuit.count_ops()["cz"]


def noisy() -> None:
    print("| Qubits | `cz` | Ours (s) | Aer (s) | Ratio | Peak MB: ours, Aer |")
    print("| --- | --- | --- | --- | --- | --- |")
    for orbitals in (4, 6):
        (ours, qubits, gates), memory = isolated(rehearsal, orbitals, False)
        (peer, _, _), peer_memory = isolated(rehearsal, orbitals, True)
        figures = f"{ours:.3g} | {peer:.0f} | {peer / ours:.0f} | {memory:.0f}, {peer_memory:.0f}"
        print(f"| {qubits} | {gates} | {figures} |", flush=True)


if __name__ == "__main__":
    chosen = sys.argv[1:] or ("energy", "rdm", "noisy")
    if ideal := [name for name in chosen if name != "noisy"]:
        errors = "1000 × true error: ours, peer | 1000 × reported error"
        print(f"| Work | Ours (s) | Peer (s) | Ratio | {errors} | Peak MB |")
        print("| --- | --- | --- | --- | --- | --- | --- |")
    for name in ideal:
        {"energy": energy, "rdm": rdm}[name]()
    if "noisy" in chosen:
        noisy()
