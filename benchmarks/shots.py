"""Variance × total shots for one energy, and for a whole 2-RDM, beside Qiskit's and the paper's estimators.

``python -m benchmarks.shots [energies] [others] [rdms] [covers]`` runs the parts named, or else all.
"""

from __future__ import annotations

import sys
from math import comb
from unittest.mock import patch

import ffsim
import numpy as np
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import PauliList, SparsePauliOp, Statevector, random_statevector
from qiskit_aer import AerSimulator
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice, SquareLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper
from scipy.sparse.linalg import eigsh

from qiskit_fermionic_shadows import AutoScheme, FermionicShadowEstimator, analysis
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.analysis.states import fragment_variances

from .molecules import PAPER_MOLECULES, molecule, preparation

PRECISION = 1.6e-3
SEEDS = {"H2": 200, "LiH": 100, "BeH2": 30, "H2O": 20, "NH3": 6}
RDM_SEEDS = {"H2": 12, "LiH": 4}


def print_table(corner: str, columns: dict[str, dict[str, str]]) -> None:
    print(f"\n| {corner} | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for row in next(iter(columns.values())):
        print(f"| {row} | {' | '.join(column[row] for column in columns.values())} |", flush=True)


def one_run(hamiltonian: SparsePauliOp, state: np.ndarray, precision: float, seed: int) -> list[float]:
    """A fresh estimator's value, reported and true variance, shots, settings and circuits loaded.

    The true variance is that of the weights and shots that the run chose, computed from the state vector.
    """
    job = FermionicShadowEstimator(seed=seed).run([(preparation(state), hamiltonian)], precision=precision)
    [result], rounds = job.result(), list(job.shadows()._record.rounds())
    weighted = [measured.round for measured in rounds if measured.round.weighting]
    encoding, true = Encoding.jordan_wigner(hamiltonian.num_qubits), 0.0
    for planned, [weight] in zip(weighted, weighted[-1].weighting.blend, strict=True):
        shots = np.concatenate([plan.shots for plan in planned.plans])
        true += weight**2 * fragment_variances(planned.weighting.split, state, encoding)[:, 0] @ (1 / shots)
    loads = sum(len(plan.shots) for measured in rounds for plan in measured.round.plans)
    counts = result.metadata["total_shots"], result.metadata["num_settings"], loads
    return [float(result.data.evs), float(result.data.stds) ** 2, true, *counts]


def qiskit_estimator(hamiltonian: SparsePauliOp, state: np.ndarray) -> tuple[float, int]:
    """The true variance × shots of `BackendEstimatorV2`, and the circuits that it runs."""
    backend = AerSimulator(seed_simulator=0)
    with patch.object(backend, "run", wraps=backend.run) as jobs:
        BackendEstimatorV2(backend=backend).run([(preparation(state), hamiltonian)], precision=0.5).result()
    circuits = sum(len(call.args[0]) for call in jobs.call_args_list)
    coefficients = dict(hamiltonian.to_list())
    groups = PauliList(sorted(coefficients)).group_commuting(qubit_wise=True)
    assert len(groups) == circuits, "BackendEstimatorV2 no longer groups as it is taken to here"
    total = 0.0
    for group in groups:
        image = SparsePauliOp(group, [coefficients[p] for p in group.to_labels()]).to_matrix(True) @ state
        total += np.vdot(image, image).real - np.vdot(state, image).real ** 2
    return circuits * total, circuits


def energies() -> None:
    columns = {}
    for name in PAPER_MOLECULES:
        m = molecule(name)
        runs = np.array([one_run(m.hamiltonian, m.state, PRECISION, seed) for seed in range(SEEDS[name])])
        values, reported, true, shots, settings, loads = runs.T
        z = (values - m.energy) / np.sqrt(reported)
        peer, circuits = qiskit_estimator(m.hamiltonian, m.state)
        columns[name] = {
            '`"auto"`': f"{np.mean(true * shots):.3f}",
            "`BackendEstimatorV2`": f"{peer:.1f}",
            '`"sorted-insertion"`, ideal shares': f"{sorted_insertion(m.hamiltonian, m.state):.2f}",
            '`"fgu"`': f"{analysis.variance(m.hamiltonian, m.state, scheme='fgu'):.0f}",
            'Shots of `"auto"`': f"{shots.mean():,.0f}",
            "Its settings (circuits loaded in all rounds)": f"{settings.mean():.0f} ({loads.mean():.0f})",
            "Circuits of `BackendEstimatorV2`": str(circuits),
            "Reported error / precision": f"{np.sqrt(reported.mean()) / PRECISION:.2f}",
            "True error / reported": f"{np.sqrt(true.mean() / reported.mean()):.2f}",
            "Mean and spread of z (seeds)": f"{z.mean():+.2f}, {z.std(ddof=1):.2f} ({len(z)})",
        }
    print_table("Variance × shots, Ha²", columns)


def sorted_insertion(hamiltonian: SparsePauliOp, state: np.ndarray) -> float:
    return analysis.variance(hamiltonian, state, scheme="sorted-insertion")


def with_ground_state(hamiltonian: SparsePauliOp) -> tuple[SparsePauliOp, np.ndarray]:
    matrix = hamiltonian.to_matrix(sparse=True)
    return hamiltonian, eigsh(matrix, 1, which="SA", v0=np.linspace(1, 2, matrix.shape[0]))[1][:, 0]


def hubbard(lattice: LineLattice | SquareLattice, repulsion: float) -> tuple[SparsePauliOp, np.ndarray]:
    model = FermiHubbardModel(lattice.uniform_parameters(-1, -repulsion / 2), repulsion)
    return with_ground_state(JordanWignerMapper().map(model.second_q_op()))


def others() -> None:
    bonds = [(axis * 2, [q, q + 1], 1) for q in range(7) for axis in "XYZ"]
    ising = [("ZZ", [q, q + 1], -1) for q in range(7)] + [("X", [q], -1) for q in range(8)]
    cases = {
        **{n: (molecule(n).hamiltonian, molecule(n).state) for n in ("H4 stretched", "LiH stretched", "H6")},
        "LiH, random state": (molecule("LiH").hamiltonian, random_statevector(2**12, seed=0).data),
        "Hubbard chain of 6, U = 1": hubbard(LineLattice(6), 1),
        "Hubbard 2 × 3, U = 8": hubbard(SquareLattice(2, 3), 8),
        "Hubbard dimer, U = 0.2": hubbard(LineLattice(2), 0.2),
        "Heisenberg chain of 8": with_ground_state(SparsePauliOp.from_sparse_list(bonds, 8)),
        "Critical Ising chain of 8": with_ground_state(SparsePauliOp.from_sparse_list(ising, 8)),
    }
    print('\n| Case | `"auto"` | Sorted insertion | True error / reported |\n| --- | --- | --- | --- |')
    for name, (hamiltonian, state) in cases.items():
        peer = sorted_insertion(hamiltonian, state)
        precision = max(PRECISION, np.sqrt(peer / 10**6))
        _, reported, true, shots, *_ = np.array(
            [one_run(hamiltonian, state, precision, s) for s in range(4)]
        ).T
        honesty = np.sqrt(true.sum() / reported.sum())
        print(f"| {name} | {np.mean(true * shots):.3g} | {peer:.3g} | {honesty:.2f} |")


def exact_two_body(name: str) -> np.ndarray:
    m = molecule(name)
    size, electrons = m.problem.num_spatial_orbitals, m.problem.num_particles
    vector = ffsim.qiskit.qiskit_vec_to_ffsim_vec(Statevector(m.state).data, size, electrons)
    alpha, mixed, beta = ffsim.rdms(vector, size, electrons, rank=2)[1].transpose(0, 1, 3, 2, 4)
    a, b = slice(size), slice(size, None)
    tensor = np.zeros((2 * size,) * 4, dtype=complex)
    tensor[a, b, a, b] = mixed
    tensor = tensor - tensor.transpose(1, 0, 2, 3)
    tensor = tensor - tensor.transpose(0, 1, 3, 2)
    tensor[a, a, a, a], tensor[b, b, b, b] = alpha, beta
    return tensor


def rdms() -> None:
    columns: dict[str, dict[str, str]] = {}
    for name, seeds in RDM_SEEDS.items():
        exact, circuit, counts = (
            exact_two_body(name),
            preparation(molecule(name).state),
            molecule(name).problem.num_particles,
        )
        columns[name] = {}
        for label, shots, options in (
            ('`"fgu"`, at 50,000 shots', 50_000, {"scheme": "fgu"}),
            ("Nothing declared", 10**6, {}),
            ("`num_particles`", 10**6, {"num_particles": counts}),
            ("`num_particles` and `real_state`", 10**6, {"num_particles": counts, "real_state": True}),
        ):
            runs = [
                FermionicShadowEstimator(seed=s, **options).collect(circuit, shots=shots).rdm(2)
                for s in range(seeds)
            ]
            true = shots * np.array([np.sum(np.abs(run.value - exact) ** 2) for run in runs])
            reported = shots * np.mean([np.sum(run.std**2) for run in runs])
            columns[name][label] = (
                f"{true.mean():,.0f} ± {true.std(ddof=1) / seeds**0.5:,.0f} ({reported:,.0f})"
            )
    print_table("Shots × squared error: true (reported)", columns)


def covers() -> None:
    columns = {}
    for n in (6, 8, 12, 16, 20, 24, 32):
        fifty = analysis.num_settings(n, 2, scheme=AutoScheme(least_hits=50)) / 50
        columns[str(n)] = {
            "Counting bound": f"{comb(2 * n, 4) / comb(n, 2):.0f}",
            "Covered once": f"{analysis.num_settings(n, 2, scheme='auto'):.0f}",
            "Covered 50 times, over 50": f"{fifty:.0f}",
            '`"clique-cover"`': f"{analysis.num_settings(n, 2, scheme='clique-cover'):.0f}",
        }
    print_table("Modes", columns)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (energies, others, rdms, covers)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
