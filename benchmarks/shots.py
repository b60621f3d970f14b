"""Variance × total shots for one energy without noise, beside other methods.

``python -m benchmarks.shots [molecule ...]`` takes any of `benchmarks.molecules`. With none, it takes those
on which no constant was chosen, and three cases in which the planner's guess is of no use.
"""

from __future__ import annotations

import sys
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import PauliList, SparsePauliOp, random_statevector
from qiskit_aer import AerSimulator

from qiskit_fermionic_shadows import FermionicShadowEstimator, analysis
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.analysis.states import fragment_variances

from .fluid_fragments import fluid_fragments
from .molecules import Molecule, molecule, preparation
from .tables import heading, row

PRECISION, SEEDS = 1.6e-3, 3
# The precision is loosened until sorted insertion would take no more shots than this.
MOST_SHOTS = 10**7
NAMES = (
    "C2H4 (2, 2)",
    "HCN (4, 4)",
    "CH2O (6, 6)",
    "BH (6, 6)",
    "O3 (8, 7)",
    "CH2 triplet (8, 7)",
    "C2H4 (8, 8)",
)


def one_run(hamiltonian: SparsePauliOp, state: np.ndarray, precision: float, seed: int) -> list[float]:
    """A fresh estimator's reported and true variance, and its shots.

    The true variance is that of the weights and shots that the run chose, computed from the state vector.
    """
    job = FermionicShadowEstimator(seed=seed).run([(preparation(state), hamiltonian)], precision=precision)
    [result], rounds = job.result(), list(job.shadows()._record.rounds())
    weighted = [measured.round for measured in rounds if measured.round.weighting]
    encoding, true = Encoding.jordan_wigner(hamiltonian.num_qubits), 0.0
    for planned, [weight] in zip(weighted, weighted[-1].weighting.blend, strict=True):
        shots = np.concatenate([plan.shots for plan in planned.plans])
        true += weight**2 * fragment_variances(planned.weighting.split, state, encoding)[:, 0] @ (1 / shots)
    return [float(result.data.stds) ** 2, true, result.metadata["total_shots"]]


def qiskit_estimator(hamiltonian: SparsePauliOp, state: np.ndarray) -> tuple[float, int]:
    """The true variance × shots of `BackendEstimatorV2`, and the circuits that it runs."""
    backend = AerSimulator(seed_simulator=0)
    with patch.object(backend, "run", wraps=backend.run) as jobs:
        pub = QuantumCircuit(hamiltonian.num_qubits), hamiltonian
        BackendEstimatorV2(backend=backend).run([pub], precision=0.5).result()
    circuits = sum(len(call.args[0]) for call in jobs.call_args_list)
    coefficients = dict(hamiltonian.to_list())
    groups = PauliList(sorted(coefficients)).group_commuting(qubit_wise=True)
    assert len(groups) == circuits, "BackendEstimatorV2 no longer groups as it is taken to here"
    total = 0.0
    for group in groups:
        image = SparsePauliOp(group, [coefficients[p] for p in group.to_labels()]).to_matrix(True) @ state
        total += np.vdot(image, image).real - np.vdot(state, image).real ** 2
    return circuits * total, circuits


def compare(name: str, hamiltonian: SparsePauliOp, state: np.ndarray, fluid: float | None = None) -> None:
    grouped = analysis.variance(hamiltonian, state, scheme="sorted-insertion")
    precision = max(PRECISION, np.sqrt(grouped / MOST_SHOTS))
    reported, true, shots = np.transpose([one_run(hamiltonian, state, precision, s) for s in range(SEEDS)])
    costs = np.mean(true * shots), fluid, grouped, qiskit_estimator(hamiltonian, state)[0]
    cells = ("" if cost is None else f"{cost:.3g}" for cost in costs)
    row(name, *cells, f"{np.sqrt(true.mean() / reported.mean()):.2f}")


def compare_molecule(name: str, case: Molecule) -> None:
    compare(name, case.hamiltonian, case.state, fluid_fragments(case)[0])


def without_a_guess() -> None:
    """The planner is not shown these states, so it guesses the ground state, or has no orbitals to rotate."""
    case = molecule("CH2O (6, 6)")
    flipped = case.state * np.where(np.abs(case.state) > 0.5, 1, -1)
    compare_molecule("CH2O (6, 6), correlation of the wrong sign", replace(case, state=flipped))
    compare("CH2O (6, 6), random state", case.hamiltonian, random_statevector(2**12, seed=0).data)
    terms = [("ZZ", [q, q + 1], -1) for q in range(7)] + [("X", [q], -1) for q in range(8)]
    ising = SparsePauliOp.from_sparse_list(terms, 8)
    compare("Critical Ising chain of 8", ising, np.linalg.eigh(ising.to_matrix())[1][:, 0].copy())


if __name__ == "__main__":
    methods = "Ours", "Fluid fragments", "Sorted insertion", "`BackendEstimatorV2`"
    heading("Variance × shots, Ha²", "State", *methods, "True / reported error")
    for chosen in sys.argv[1:] or NAMES:
        compare_molecule(chosen, molecule(chosen))
    if not sys.argv[1:]:
        without_a_guess()
