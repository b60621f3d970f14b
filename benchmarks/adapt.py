"""What `ShadowAdaptVQE` grows, and what that costs: ``python -m benchmarks.adapt [part ...]``.

The pool is UCCSD's, under Jordan-Wigner, and the accuracy is 1.6 mHa. Heights are above full CI, in mHa.
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qiskit_fermionic_shadows import AccuracyWarning, FermionicShadowEstimator, ShadowAdaptVQE

from .ansatzes import CASES


def _row(name: str, seeds: int, backend: object = None, **options: bool) -> None:
    case, rows = CASES[name](), []
    size, indices = case.circuit.num_qubits // 2, np.arange(2**case.circuit.num_qubits)
    indices = indices[
        (case.num_particles == np.bitwise_count([indices % 2**size, indices >> size]).T).all(axis=1)
    ]
    matrix = case.hamiltonian.to_matrix(sparse=True)[indices][:, indices].toarray()
    exact = np.linalg.eigvalsh(matrix)[0]
    for seed in range(seeds):
        adapt = ShadowAdaptVQE(FermionicShadowEstimator(backend, seed=seed), case.circuit, **options)
        result = adapt.compute_minimum_eigenvalue(case.hamiltonian)
        state = Statevector(result.optimal_circuit.assign_parameters(result.optimal_point).decompose()).data[
            indices
        ]
        heights = np.array([(state.conj() @ matrix @ state).real, result.eigenvalue]) - exact
        errors = 1e3 * np.append(heights, [result.eigenvalue_std, result.eigenvalue_systematic_error])
        bill = result.total_shots, result.rounds, result.device_seconds
        rows.append([*errors, len(result.operators), *bill, result.converged])
    state, energy, std, bias, operators, shots, waits, seconds, converged = np.transpose(rows)
    print(
        f"| {name} | {np.sum(state < 1.6)} of {seeds} | {converged.sum():.0f} | {np.median(state):.1f} "
        f"({state.max():.1f}) | {np.median(energy):.1f} ± {np.median(std):.1f} ± {np.median(bias):.1f} | "
        + " | ".join(
            f"{np.median(each):,.0f} ({each.max():,.0f})" for each in (operators, shots, waits, seconds)
        )
        + " |",
        flush=True,
    )


def ideal() -> None:
    """Without noise."""
    _row("H4", 10)


def others() -> None:
    """An open shell, and a stretched molecule."""
    for name in ("H3, open shell", "H4 stretched"):
        _row(name, 2)


def device() -> None:
    """On FakeKingston, with no option."""
    _row("H4", 1, FakeKingston())


if __name__ == "__main__":
    for kind in (DeprecationWarning, AccuracyWarning):
        warnings.simplefilter("ignore", kind)
    print("| Molecule | Within 1.6 | Converged | State | Energy | Operators | Shots | Waits | Seconds |")
    parts = {part.__name__: part for part in (ideal, others, device)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
