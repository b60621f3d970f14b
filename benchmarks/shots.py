"""Variance × total shots for one energy, and for a whole 2-RDM, beside Qiskit's and the paper's estimators.

``python -m benchmarks.shots [energies] [more] [guesses] [others] [rdms] [covers]`` runs the parts named, or
else all.
"""

from __future__ import annotations

import sys
from contextlib import nullcontext
from math import comb
from typing import Any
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
from qiskit_fermionic_shadows.schemes.auto.rotations_or_clifford import ChoosingGrouping

from .fluid_fragments import fluid_fragments
from .molecules import molecule, preparation

PRECISION = 1.6e-3
SEEDS = {"H2": 200, "LiH": 100, "BeH2": 30, "H2O": 30, "NH3": 10, "H4 stretched": 200}
COVERAGE_SEEDS = 200
RDM_SEEDS = {"H2": 12, "LiH": 4}


def print_table(corner: str, columns: dict[str, dict[str, str]]) -> None:
    print(f"\n| {corner} | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for row in next(iter(columns.values())):
        print(f"| {row} | {' | '.join(column[row] for column in columns.values())} |", flush=True)


def one_run(
    hamiltonian: SparsePauliOp, state: np.ndarray, precision: float, seed: int, **options: Any
) -> list[float]:
    """A fresh estimator's value, reported and true variance, shots, settings and rounds.

    The true variance is that of the weights and shots that the run chose, computed from the state vector.
    """
    job = FermionicShadowEstimator(seed=seed, **options).run(
        [(preparation(state), hamiltonian)], precision=precision
    )
    [result], rounds = job.result(), list(job.shadows()._record.rounds())
    weighted = [measured.round for measured in rounds if measured.round.weighting]
    encoding, true = Encoding.jordan_wigner(hamiltonian.num_qubits), 0.0
    for planned, [weight] in zip(weighted, weighted[-1].weighting.blend, strict=True):
        shots = np.concatenate([plan.shots for plan in planned.plans])
        true += weight**2 * fragment_variances(planned.weighting.split, state, encoding)[:, 0] @ (1 / shots)
    counts = result.metadata["total_shots"], result.metadata["num_settings"], len(rounds)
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


def runs_of(
    hamiltonian: SparsePauliOp,
    state: np.ndarray,
    seeds: int,
    precision: float = PRECISION,
    rotations: bool = True,
    **options: Any,
) -> np.ndarray:
    """The figures of `one_run`, each as a row. Without ``rotations``, "auto" keeps to Clifford settings."""
    clifford = patch.object(ChoosingGrouping, "splitter_for", lambda grouping, _: grouping.splitter())
    with nullcontext() if rotations else clifford:
        return np.array([one_run(hamiltonian, state, precision, seed, **options) for seed in range(seeds)]).T


def cost(runs: np.ndarray) -> str:
    return f"{np.mean(runs[2] * runs[3]):#.3g}"


def energies() -> None:
    columns = {}
    for name, seeds in SEEDS.items():
        m = molecule(name)
        runs = runs_of(m.hamiltonian, m.state, seeds)
        once = runs_of(m.hamiltonian, m.state, 1, one_round=True, num_particles=m.problem.num_particles)
        values, reported, true, shots, settings, rounds = runs
        z = (values - m.energy) / np.sqrt(reported)
        peer, circuits = qiskit_estimator(m.hamiltonian, m.state)
        fluid, fragments = fluid_fragments(m)
        columns[name] = {
            '`"auto"`': cost(runs),
            "`one_round=True`, with `num_particles`": cost(once),
            "Its Clifford settings alone": cost(runs_of(m.hamiltonian, m.state, 4, rotations=False)),
            "Fluid fragments, exact covariances": f"{fluid:#.3g}",
            '`"sorted-insertion"`, ideal shares': f"{sorted_insertion(m.hamiltonian, m.state):.2f}",
            "`BackendEstimatorV2`": f"{peer:.1f}",
            '`"fgu"`': f"{analysis.variance(m.hamiltonian, m.state, scheme='fgu'):.0f}",
            'Shots of `"auto"`': f"{shots.mean():,.0f}",
            "Shots in one round": f"{once[3].mean():,.0f}",
            "Its settings, and rounds": f"{settings.mean():.0f}, {rounds.mean():.1f}",
            "Settings of fluid fragments": str(fragments),
            "Circuits of `BackendEstimatorV2`": str(circuits),
            "Reported error / precision": f"{np.sqrt(reported.mean()) / PRECISION:.2f}",
            "True error / reported": f"{np.sqrt(true.mean() / reported.mean()):.2f}",
            "Mean and spread of z (seeds)": f"{z.mean():+.2f}, {z.std(ddof=1):.2f} ({len(z)})",
        }
    print_table("Variance × shots, Ha²", columns)


def more() -> None:
    """Other molecules. The last three have more determinants than a guess can hold."""
    columns = {}
    for name in ("HF", "H2O stretched", "H8", "CH4", "N2"):
        m = molecule(name)
        runs = runs_of(m.hamiltonian, m.state, 1)
        columns[f"{name} ({m.hamiltonian.num_qubits})"] = {
            '`"auto"`': cost(runs),
            "Its Clifford settings alone": cost(runs_of(m.hamiltonian, m.state, 1, rotations=False)),
            "Fluid fragments, exact covariances": f"{fluid_fragments(m)[0]:#.3g}",
            "Determinants in the state": f"{np.count_nonzero(np.abs(m.state) > 1e-6):,}",
        }
    print_table("Variance × shots, Ha² (modes)", columns)


def guesses() -> None:
    """States that are not the ground state of H2 in 6-31G, which is what the plan guesses."""
    m = molecule("H2")
    is_leading = np.abs(m.state) > 0.5
    stray = np.random.default_rng(0).normal(size=256) * (np.bitwise_count(np.arange(256)) == 2)
    states = {
        "The ground state": m.state,
        "With 0.2% of a random state": m.state + 0.002**0.5 * stray / np.linalg.norm(stray),
        "Half its correlation amplitudes": m.state * np.where(is_leading, 1, 0.5),
        "Those with the wrong sign": m.state * np.where(is_leading, 1, -1),
    }
    print('\n| State | `"auto"` | Clifford settings alone | Rounds | 95% intervals cover |\n|' + " --- |" * 5)
    for name, state in states.items():
        state = state / np.linalg.norm(state)
        runs, clifford = (
            runs_of(m.hamiltonian, state, COVERAGE_SEEDS),
            runs_of(m.hamiltonian, state, 8, rotations=False),
        )
        z = (runs[0] - Statevector(state).expectation_value(m.hamiltonian).real) / np.sqrt(runs[1])
        covered = np.mean(np.abs(z) < 1.96)
        print(
            f"| {name} | {cost(runs)} | {cost(clifford)} | {runs[5].mean():.1f} | {covered:.1%} |", flush=True
        )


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
        **{n: (molecule(n).hamiltonian, molecule(n).state) for n in ("LiH stretched", "H6")},
        "LiH, random state": (molecule("LiH").hamiltonian, random_statevector(2**12, seed=0).data),
        "Hubbard chain of 6, U = 1": hubbard(LineLattice(6), 1),
        "Hubbard chain of 8, U = 1": hubbard(LineLattice(8), 1),
        "Hubbard 2 × 3, U = 8": hubbard(SquareLattice(2, 3), 8),
        "Hubbard dimer, U = 0.2": hubbard(LineLattice(2), 0.2),
        "Heisenberg chain of 8": with_ground_state(SparsePauliOp.from_sparse_list(bonds, 8)),
        "Critical Ising chain of 8": with_ground_state(SparsePauliOp.from_sparse_list(ising, 8)),
    }
    print('\n| Case | `"auto"` | Clifford settings alone | Sorted insertion | True error / reported |')
    print("|" + " --- |" * 5)
    for name, (hamiltonian, state) in cases.items():
        peer = sorted_insertion(hamiltonian, state)
        precision = max(PRECISION, np.sqrt(peer / 10**6))
        runs, clifford = (runs_of(hamiltonian, state, 4, precision, rotations) for rotations in (True, False))
        honesty = np.sqrt(runs[2].sum() / runs[1].sum())
        print(f"| {name} | {cost(runs)} | {cost(clifford)} | {peer:.3g} | {honesty:.2f} |", flush=True)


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
        exact, circuit = exact_two_body(name), preparation(molecule(name).state)
        columns[name] = {}
        for label, shots, options in (
            ('`"fgu"`, at 50,000 shots', 50_000, {"scheme": "fgu"}),
            ("Nothing declared", 10**6, {}),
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
    parts = {part.__name__: part for part in (energies, more, guesses, others, rdms, covers)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
