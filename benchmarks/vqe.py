"""A whole VQE: how far above its ansatz's minimum it ends, and what it costs.

Run ``python -m benchmarks.vqe``, or name some of ``table peers advice others spread device``. Every point is
judged by its exact energy, from Qiskit's state vector.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from unittest.mock import patch

import numpy as np
from qiskit import transpile
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import FiniteDiffEstimatorGradient
from qiskit_algorithms.optimizers import COBYLA, NFT, SPSA, GradientDescent, Optimizer
from qiskit_algorithms.utils import algorithm_globals
from qiskit_ibm_runtime.fake_provider import FakeKingston
from scipy.optimize import minimize

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowVQE
from qiskit_fermionic_shadows.vqe.evaluator import Evaluator
from qiskit_fermionic_shadows.vqe.inputs import Problem
from qiskit_fermionic_shadows.vqe.pauli_form import pauli_form
from qiskit_fermionic_shadows.vqe.subspace import MOST_STATES, Subspace

from .ansatzes import CASES, ON_DEVICE, Case, chain, problem, uccsd

ACCURACY = 1.6e-3
SMALLEST = "H2 STO-3G, 4 qubits, UCCSD"
NAMED = ["H4", "H2", "LiH", "H4 stretched", "LUCJ", "Hardware-efficient"]
SLOW = ["LiH", "LUCJ"]
HEADER = (
    "| Case | Optimiser | Within 1.6 mHa | Above, mHa | Shots | Calls | CPU seconds |\n" + "| --- " * 7 + "|"
)


@cache
def case_of(name: str) -> Case:
    return (CASES | ON_DEVICE | {SMALLEST: lambda: uccsd(problem(chain(2, 0.735)))})[name]()


def energy(name: str, point: np.ndarray) -> float:
    case = case_of(name)
    gates = transpile(case.circuit.assign_parameters(point), basis_gates=["u", "cx"], optimization_level=0)
    return float(Statevector(gates).expectation_value(case.hamiltonian).real)


@cache
def minimum(name: str) -> float:
    """The lowest of ten searches without noise, from the start and from points around it."""
    case, rng = case_of(name), np.random.default_rng(0)
    form, size = pauli_form(case.circuit, case.hamiltonian), len(case.start)
    whole = Subspace.of(form, case.start, np.ones(size, dtype=bool), MOST_STATES)

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        [value], [gradient] = whole.slopes(point[None])
        return value, gradient

    starts = case.start + np.linspace(0, 0.3, 10)[:, None] * rng.normal(size=(10, size))
    found = [minimize(value_and_gradient, start, jac=True, options={"maxiter": 400}) for start in starts]
    return energy(name, min(found, key=lambda result: result.fun).x)


def row(name: str, label: str, run: Callable[[Case, int], tuple[np.ndarray, int, int]], seeds: int) -> None:
    """Medians over the seeds."""
    case, lowest, start = case_of(name), minimum(name), time.process_time()
    points, shots, calls = zip(*(run(case, seed) for seed in range(seeds)), strict=True)
    seconds = (time.process_time() - start) / seeds
    above = np.array([energy(name, point) - lowest for point in points])
    print(
        f"| {name} | {label} | {np.sum(above < ACCURACY)} of {seeds} | {1e3 * np.median(above):.1f} | "
        f"{np.median(shots):.1e} | {np.median(calls):.0f} | {seconds:.0f} |",
        flush=True,
    )


def ours(name: str, seeds: int = 10, **options: bool) -> None:
    converged = []

    def run(case: Case, seed: int) -> tuple[np.ndarray, int, int]:
        estimator = FermionicShadowEstimator(mapper=case.mapper, seed=seed)
        vqe = ShadowVQE(estimator, case.circuit, initial_point=case.start, **options)
        result = vqe.compute_minimum_eigenvalue(case.hamiltonian)
        converged.append(result.converged)
        return result.optimal_point, result.total_shots, len(result.history)

    row(name, "ShadowVQE" + "".join(f", `{key}={value}`" for key, value in options.items()), run, seeds)
    if not all(converged):
        print(f"  {sum(converged)} of {seeds} said that they had converged")


def table() -> None:
    """Nothing is declared but the mapper."""
    print(HEADER)
    for name in NAMED:
        ours(name, 3 if name in SLOW else 10)


def others() -> None:
    """Other ansätze and starts, and the search with no classical simulation of the curvature."""
    print(HEADER)
    for name in CASES:
        if name not in NAMED and name != "LUCJ, H4, 2 layers":
            ours(name, 3)
    for name in ("H4", "H2", "H4 stretched", "Hardware-efficient"):
        ours(name, 3, guess_curvature=False)
    print("With a simulation that keeps 45 of the 69 basis states that LiH reaches:")
    with patch("qiskit_fermionic_shadows.vqe.search.MOST_STATES", 45):
        ours("LiH", 1)


# Each optimiser for a number of parameters, and the precision of its energies. It sees the parameters in the
# units in which a single rotation has the period 2π, as NFT needs. The settings are the best of a grid on H4.
PEERS: dict[str, tuple[Callable[[int], Optimizer], float]] = {
    "COBYLA": (lambda size: COBYLA(maxiter=10 * size, rhobeg=0.2, tol=0.01), 1e-3),
    "SPSA": (lambda size: SPSA(6 * size, learning_rate=1 / size, perturbation=0.07, last_avg=2 * size), 5e-3),
    "NFT": (lambda size: NFT(maxiter=2 * size, maxfev=10**6), 7e-3),
}


def stock(optimizer: str, on_backend_estimator: bool) -> Callable[[Case, int], tuple[np.ndarray, int, int]]:
    """Qiskit's VQE. Its own estimator takes 4,096 shots for each group of terms, which is its default."""
    make, precision = PEERS[optimizer]

    def run(case: Case, seed: int) -> tuple[np.ndarray, int, int]:
        units, circuit, spent = pauli_form(case.circuit, case.hamiltonian).scales / 2, case.circuit, []
        estimator = FermionicShadowEstimator(mapper=case.mapper, seed=seed, default_precision=precision)
        if on_backend_estimator:
            estimator = BackendEstimatorV2(backend=AerSimulator())
            circuit = transpile(circuit, basis_gates=["rz", "sx", "x", "cx"], optimization_level=1)
        each = 4096 * len(case.hamiltonian.group_commuting(qubit_wise=True))

        def scaled(fun: Callable, x0: np.ndarray, **_: object) -> object:
            algorithm_globals.random_seed = seed
            result = make(len(x0)).minimize(lambda x: fun(x * units), x0 / units)
            result.x = result.x * units
            return result

        def count(_: int, __: object, ___: float, metadata: dict) -> None:
            spent.append(metadata.get("total_shots", each))

        vqe = VQE(estimator, circuit, scaled, initial_point=case.start, callback=count)
        return vqe.compute_minimum_eigenvalue(case.hamiltonian).optimal_point, sum(spent), len(spent)

    return run


def peers(names: list[str] = NAMED, seeds: int = 10) -> None:
    """Fewer seeds where one takes minutes."""
    print(HEADER)
    for name in sorted(names, key="LiH".__eq__):
        for optimizer in PEERS:
            row(name, optimizer, stock(optimizer, False), 1 if name == "LiH" else seeds)
        if name != "LiH":
            row(name, "NFT on `BackendEstimatorV2`", stock("NFT", True), 1)


def advice(name: str = "H4") -> None:
    """What the manual says of Qiskit's VQE, at a precision of 5 mHa."""
    case, lowest = case_of(name), minimum(name)
    estimator = FermionicShadowEstimator(mapper=case.mapper, seed=0, default_precision=5e-3)
    halved = case.circuit.assign_parameters([parameter / 2 for parameter in case.circuit.parameters])
    gradient, sweeps = FiniteDiffEstimatorGradient(estimator, epsilon=0.2), NFT(2 * len(case.start))
    for label, scale, vqe in [
        ("NFT", 1, VQE(estimator, case.circuit, sweeps)),
        ("NFT, halved parameters", 2, VQE(estimator, halved, sweeps)),
        ("Gradient descent", 1, VQE(estimator, case.circuit, GradientDescent(8, 0.2), gradient=gradient)),
    ]:
        vqe.initial_point = case.start.copy()
        point = vqe.compute_minimum_eigenvalue(case.hamiltonian).optimal_point / scale
        print(f"{label}: {1e3 * (energy(name, point) - lowest):.1f} mHa above", flush=True)


def spread(seeds: int = 100) -> None:
    """How much dearer than the median an unlucky run is."""
    case = case_of(SMALLEST)
    solvers = [ShadowVQE(FermionicShadowEstimator(seed=seed), case.circuit) for seed in range(seeds)]
    results = [solver.compute_minimum_eigenvalue(case.hamiltonian) for solver in solvers]
    shots = np.array([result.total_shots for result in results])
    above = np.array([energy(SMALLEST, result.optimal_point) for result in results]) - minimum(SMALLEST)
    print(
        f"{SMALLEST}: the median is {np.median(shots):.1e} shots, and the most {shots.max():.1e}. "
        f"{np.sum(above < ACCURACY)} of {seeds} are within 1.6 mHa."
    )


def device(seeds: int = 2) -> None:
    """From Hartree-Fock, on FakeKingston with no other option, under the cap that a refusal would advise."""
    columns = ["Case", "State above, mHa", "Energy above, mHa", "Errors, mHa", "Shots", "Seconds"]
    columns += ["Forecast", "Waits", "Converged"]
    print("|", " | ".join(columns), "|\n" + "| --- " * len(columns) + "|")
    for name in [SMALLEST, *ON_DEVICE]:
        case, lowest = case_of(name), minimum(name)
        for seed in range(seeds):
            estimator = FermionicShadowEstimator(FakeKingston(), seed=seed)
            evaluator = Evaluator(
                estimator, Problem.checked(case.circuit, case.hamiltonian, None, None, estimator)
            )
            likely, cap = ShadowVQE(estimator, case.circuit)._forecast(evaluator)
            vqe = ShadowVQE(estimator, case.circuit, max_seconds=cap)
            result = vqe.compute_minimum_eigenvalue(case.hamiltonian)
            above = 1e3 * (np.array([energy(name, result.optimal_point), result.eigenvalue]) - lowest)
            print(
                f"| {name} | {above[0]:.1f} | {above[1]:.1f} | {1e3 * result.eigenvalue_std:.1f} and "
                f"{1e3 * result.eigenvalue_systematic_error:.1f} | {result.total_shots:.1e} | "
                f"{result.device_seconds:,.0f} | {likely:,.0f} | {result.rounds} | {result.converged} |",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["table", "peers", "advice", "others", "spread", "device"]:
        globals()[part]()
