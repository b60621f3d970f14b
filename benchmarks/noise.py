"""Bias and total error on fake IBM devices, with each mitigation method and beside Qiskit's estimators.

Errors are taken against the noiseless value of the same circuit. Run one table with ``python -m
benchmarks.noise bias``, ``rdm`` or ``peers``.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import EstimatorV2, fake_provider
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from scipy.optimize import minimize

from qiskit_fermionic_shadows import FermionicShadowEstimator

from .molecules import molecule

CHOICES: list[Any] = [None, "readout", "parity", "particle-number", "robust", "symmetry-adjusted", "auto"]
# The molecule, the device, the shots of a run, and the number of runs.
PEER_CASES = [
    ("H2/STO-3G", "FakeManilaV2", 5_000, 10),
    ("H2/STO-3G", "FakeManilaV2", 50_000, 5),
    ("H2/STO-3G", "FakeBogotaV2", 50_000, 5),
    ("H2", "FakeBrooklynV2", 50_000, 3),
]


def pair_ansatz(angles: Any) -> QuantumCircuit:
    """One electron of each spin in ``len(angles) + 1`` orbitals, with the lowest two in the line's middle.

    Three CNOTs excite the pair, and a Givens rotation for each spin and further orbital spreads it outwards.
    """
    size = len(angles) + 1
    circuit = QuantumCircuit(2 * size)
    circuit.ry(angles[0], size - 1)
    circuit.cx(size - 1, size)
    circuit.cx(size - 1, size - 2)
    circuit.cx(size, size + 1)
    circuit.x([size - 1, size])
    for step, angle in enumerate(angles[1:], start=1):
        circuit.append(XXPlusYYGate(angle, np.pi / 2), [size - 1 - step, size - 2 - step])
        circuit.append(XXPlusYYGate(-angle, np.pi / 2), [size + step + 1, size + step])
    return circuit


@cache
def hydrogen(name: str) -> tuple[QuantumCircuit, SparsePauliOp, float]:
    """The optimised ansatz, the Hamiltonian with its alpha orbitals in reverse, and the noiseless energy."""
    problem = molecule(name).problem
    size = problem.num_spatial_orbitals
    order = [*reversed(range(size)), *range(size, 2 * size)]
    hamiltonian = JordanWignerMapper().map(problem.hamiltonian.second_q_op().permute_indices(order))

    def energy(angles: Any) -> float:
        return float(Statevector(pair_ansatz(angles)).expectation_value(hamiltonian).real)

    best = minimize(energy, np.full(size - 1, 0.3))
    return pair_ansatz(best.x), hamiltonian, float(best.fun)


def exact_rdm(circuit: QuantumCircuit) -> np.ndarray:
    """The packed 2-RDM of the noiseless state, by qiskit-nature's operators."""
    n, state = circuit.num_qubits, Statevector(circuit).data
    pairs = [FermionicOp({f"-_{q} -_{p}": 1}, num_spin_orbitals=n) for p, q in combinations(range(n), 2)]
    lowered = np.array([JordanWignerMapper().map(pair).to_matrix(sparse=True) @ state for pair in pairs])
    return lowered.conj() @ lowered.T


@cache
def device(name: str) -> Any:
    return getattr(fake_provider, name)()


def ours(backend: Any, mitigation: Any, seed: int, **options: Any) -> FermionicShadowEstimator:
    options.setdefault("num_particles", (1, 1))
    return FermionicShadowEstimator(backend, mitigation=mitigation, seed=seed, **options)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title: str, *cells: object) -> None:
    print(f"\n{title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def cells_of(measure: Callable[[Any], str]) -> list[str]:
    """One cell for each choice; a dash where the method is not valid."""
    cells = []
    for choice in CHOICES:
        try:
            cells.append(measure(choice))
        except ValueError as error:
            if "symmetry-adjusted" not in str(error):
                raise
            cells.append("–")
    return cells


def bias() -> None:
    heading("Bias of the energy in mHa, ± 1 at 4 qubits and ± 3 at 8", "Case", *CHOICES)
    for name, chip in [
        ("H2/STO-3G", "FakeManilaV2"),
        ("H2/STO-3G", "FakeBogotaV2"),
        ("H2", "FakeGuadalupeV2"),
    ]:
        circuit, hamiltonian, energy = hydrogen(name)

        def measure(
            choice: Any, pub: Any = (circuit, hamiltonian), chip: str = chip, energy: float = energy
        ) -> str:
            precision = 1e-3 if pub[0].num_qubits == 4 else 3e-3
            result = ours(device(chip), choice, 1).run([pub], precision=precision).result()[0]
            return f"{1e3 * (result.data.evs - energy):.1f}"

        row(f"{circuit.num_qubits} qubits, {chip}", *cells_of(measure))


def rdm() -> None:
    heading("Frobenius error of the packed 2-RDM, from 500,000 shots", "Case", *CHOICES)
    circuit = pair_ansatz([1.0, 1.3])

    def measure(choice: Any) -> str:
        shadow = ours(device("FakeGuadalupeV2"), choice, 1).collect(circuit, shots=500_000)
        return f"{np.linalg.norm(shadow.rdm(2, packed=True).value - exact_rdm(circuit)):.3f}"

    row("6 modes, FakeGuadalupeV2", *cells_of(measure))


def peers() -> None:
    names = ["BackendEstimatorV2", "Runtime EstimatorV2", "ours, raw", '"auto", undeclared', '"auto"']
    heading("Root mean square error of the energy in mHa (mean error)", "Case", "Shots", "Runs", *names)
    for name, chip, shots, runs in PEER_CASES:
        circuit, hamiltonian, energy = hydrogen(name)
        # Everyone gets the same compiled circuit on the same qubits, which Qiskit's transpiler chooses.
        # On a wide device they are the first ones, for the sake of `_runtime_estimator`.
        layout = list(range(circuit.num_qubits)) if device(chip).num_qubits > 10 else None
        compiled = transpile(
            circuit, device(chip), initial_layout=layout, optimization_level=3, seed_transpiler=0
        )
        pubs = [(compiled, hamiltonian.apply_layout(compiled.layout))] * runs
        groups = len(hamiltonian.group_commuting(qubit_wise=True))
        # This is the noise model of Runtime's local mode, whose readout errors are symmetric.
        simulator = AerSimulator.from_backend(device(chip))
        values = [
            _backend_estimator(simulator, pubs, shots // groups),
            _runtime_estimator(
                device(chip), [_narrowed(compiled, hamiltonian)] * runs, shots // (groups + 1)
            ),
            _at_equal_shots(simulator, pubs, shots, None, None),
            _at_equal_shots(simulator, pubs, shots, "auto", None),
            _at_equal_shots(simulator, pubs, shots, "auto", (1, 1)),
        ]
        errors = [1e3 * (np.array(own) - energy) for own in values]
        cells = [f"{np.sqrt(np.mean(own**2)):.0f} ({own.mean():.0f})" for own in errors]
        row(f"{circuit.num_qubits} qubits, {chip}", f"{shots:,}", runs, *cells)


def _backend_estimator(simulator: Any, pubs: list[Any], shots: int) -> list[float]:
    """It takes 1 / precision² shots for each group of qubit-wise commuting terms."""
    estimator = BackendEstimatorV2(backend=simulator)
    return [float(result.data.evs) for result in estimator.run(pubs, precision=shots**-0.5).result()]


def _narrowed(compiled: QuantumCircuit, hamiltonian: SparsePauliOp) -> tuple[QuantumCircuit, SparsePauliOp]:
    """The pub without the device's last, idle qubits, which Runtime would twirl and Aer then simulate."""
    places = [[compiled.find_bit(qubit).index for qubit in step.qubits] for step in compiled.data]
    narrow = QuantumCircuit(1 + max(map(max, places)))
    for step, qubits in zip(compiled.data, places, strict=True):
        narrow.append(step.operation, qubits)
    return narrow, hamiltonian.apply_layout(compiled.layout.final_index_layout(), narrow.num_qubits)


def _runtime_estimator(backend: Any, pubs: list[Any], shots: int) -> list[float]:
    """Its default mitigation, TREX, takes one more group's shots to calibrate the readout."""
    estimator = EstimatorV2(mode=backend)
    # By default it takes a new twirl for every 64 shots, and each one is simulated from the start.
    estimator.options.twirling.num_randomizations = 8
    # A job for each run, as the pubs of a job would share one calibration.
    return [float(estimator.run([pub], precision=shots**-0.5).result()[0].data.evs) for pub in pubs]


def _at_equal_shots(backend: Any, pubs: list[Any], shots: int, mitigation: Any, declared: Any) -> list[float]:
    """Runs that take at most ``shots`` on average, pilots and calibration included."""

    def run(seed: int) -> Any:
        # A fresh estimator for each run, so that none gains from what an earlier one learned.
        estimator = ours(backend, mitigation, seed, num_particles=declared)
        return estimator.run(pubs[:1], precision=precision).result()[0]

    precision = 1 / shots**0.5
    for attempt in range(30):
        results = [run(seed) for seed in range(len(pubs) if attempt > 1 else 1)]
        ratio = np.mean([result.metadata["total_shots"] for result in results]) / shots
        if attempt > 1 and ratio <= 1:
            return [float(result.data.evs) for result in results]
        precision *= (ratio / 0.85) ** 0.5
    raise RuntimeError(f"No precision was found that takes at most {shots} shots.")


if __name__ == "__main__":
    # The bias that the estimator warns of is what these tables measure.
    warnings.filterwarnings("ignore", "The device's noise is likely")
    tables = {"bias": bias, "rdm": rdm, "peers": peers}
    for table in sys.argv[1:] or tables:
        tables[table]()
