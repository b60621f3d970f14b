"""A whole VQE: how far above its ansatz's minimum it ends, and what it costs.

Run ``python -m benchmarks.vqe``. It is UCCSD for H4, from Hartree-Fock and without noise. Every point is
judged by its exact energy, from Qiskit's state vector.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from qiskit import transpile
from qiskit.quantum_info import Statevector
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import COBYLA, NFT, Optimizer
from scipy.optimize import minimize

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowVQE
from qiskit_fermionic_shadows.vqe.pauli_form import pauli_form
from qiskit_fermionic_shadows.vqe.subspace import MOST_STATES, Subspace

from .ansatzes import CASES, Case

# Each optimiser for a number of parameters, and the precision of its energies. It sees the parameters in the
# units in which a single rotation has the period 2π, as NFT needs. The settings are the best of a grid on H4.
PEERS: dict[str, tuple[Callable[[int], Optimizer], float]] = {
    "NFT": (lambda size: NFT(maxiter=2 * size, maxfev=10**6), 7e-3),
    "COBYLA": (lambda size: COBYLA(maxiter=10 * size, rhobeg=0.2, tol=0.01), 1e-3),
}


def energy(case: Case, point: np.ndarray) -> float:
    gates = transpile(case.circuit.assign_parameters(point), basis_gates=["u", "cx"], optimization_level=0)
    return float(Statevector(gates).expectation_value(case.hamiltonian).real)


def minimum(case: Case) -> float:
    """From a search on exact energies."""
    form = pauli_form(case.circuit, case.hamiltonian)
    whole = Subspace.of(form, case.start, np.ones(len(case.start), dtype=bool), MOST_STATES)
    found = minimize(lambda point: tuple(part[0] for part in whole.slopes(point[None])), case.start, jac=True)
    return energy(case, found.x)


def ours(case: Case, seed: int) -> tuple[np.ndarray, int, int]:
    """The last point, the shots and the calls."""
    vqe = ShadowVQE(FermionicShadowEstimator(seed=seed), case.circuit)
    result = vqe.compute_minimum_eigenvalue(case.hamiltonian)
    return result.optimal_point, result.total_shots, len(result.history)


def stock(optimizer: str, case: Case, seed: int) -> tuple[np.ndarray, int, int]:
    """The same for Qiskit's VQE on our estimator."""
    make, precision = PEERS[optimizer]
    units, spent = pauli_form(case.circuit, case.hamiltonian).scales / 2, []

    def scaled(fun: Callable, x0: np.ndarray, **_: object) -> object:
        result = make(len(x0)).minimize(lambda x: fun(x * units), x0 / units)
        result.x = result.x * units
        return result

    def count(_: int, __: object, ___: float, metadata: dict) -> None:
        spent.append(metadata["total_shots"])

    estimator = FermionicShadowEstimator(seed=seed, default_precision=precision)
    vqe = VQE(estimator, case.circuit, scaled, initial_point=case.start, callback=count)
    return vqe.compute_minimum_eigenvalue(case.hamiltonian).optimal_point, sum(spent), len(spent)


def main() -> None:
    """Medians over the seeds."""
    case = CASES["H4"]()
    lowest = minimum(case)
    print("| Optimiser | Within 1.6 mHa | Above, mHa | Shots | Calls |")
    for label, run, seeds in [("ShadowVQE", ours, 5), *((name, partial(stock, name), 1) for name in PEERS)]:
        points, shots, calls = zip(*(run(case, seed) for seed in range(seeds)), strict=True)
        above = 1e3 * np.array([energy(case, point) - lowest for point in points])
        print(
            f"| {label} | {np.sum(above < 1.6)} of {seeds} | {np.median(above):.1f} | "
            f"{np.median(shots):,.0f} | {np.median(calls):.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
