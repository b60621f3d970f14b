"""Errors and cost of `ShadowQEOM`: ``python -m benchmarks.excited_states [--seeds N] part [case ...]``.

The truth is the same equation of motion in dense matrices, on the exact ground state.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms import VQE
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_nature.second_q.algorithms import QEOM, GroundStateEigensolver
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer
from scipy.sparse import SparseEfficiencyWarning

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowQEOM, ShadowVQE
from tests.chemistry.eom_oracle import exact_eom, lowest_state, solver_of
from tests.chemistry.references import converged_vqe, uccsd
from tests.oracles import GEOMETRIES

# Geometry in Å, basis, unpaired electrons, and any active orbitals for two electrons. LiH's π levels are
# degenerate.
CASES: dict[str, tuple[Any, ...]] = {
    "H2": (*GEOMETRIES["H2"], None),
    "H2 at 1.5 Å": ("H 0 0 0; H 0 0 1.5", "sto3g", 0, None),
    "H3": (*GEOMETRIES["H3"], None),
    "LiH σσπ": (*GEOMETRIES["LiH"], [1, 2, 3]),
    "LiH σσππ": (*GEOMETRIES["LiH"], [1, 2, 3, 4]),
    "H2 6-31G": (*GEOMETRIES["H2/6-31G"], None),
    "H4": (*GEOMETRIES["H4"], None),
}
MAPPER = JordanWignerMapper()
_COLUMNS = "| Case | Qubits | States | Shots | Waits | True error (mHa) | Ratio | By state | Largest z |"


@cache
def _case(name: str) -> tuple[Any, np.ndarray, Any]:
    atom, basis, spin, active = CASES[name]
    problem = PySCFDriver(atom=atom, basis=basis, spin=spin).run()
    if active:
        problem = ActiveSpaceTransformer(2, len(active), active).transform(problem)
    return problem, (state := lowest_state(problem)), exact_eom(problem, state)


def _rms(values: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(values), axis=axis))


def _row(name: str, label: str, solve: Callable[[int], Any], seeds: int) -> list[Any]:
    """The ratio is of the total energies' true errors to their reported ones, as root mean squares."""
    problem, _, exact = _case(name)
    results = [solve(seed) for seed in range(seeds)]
    errors = np.array([result.total_energies - exact.energies for result in results])
    stds = np.array([np.hypot(r.total_energy_stds, r.total_energy_systematic_errors) for r in results])
    by_state = _rms(errors, 0) / _rms(stds, 0)
    print(
        f"| {label} | {problem.num_spin_orbitals} | {errors.shape[1]} "
        f"| {np.median([r.total_shots for r in results]):,.0f} "
        f"| {np.median([r.shadow.rounds for r in results]):.0f} | {1e3 * _rms(errors):.2f} "
        f"| {_rms(errors) / _rms(stds):.2f} | {by_state.min():.2f} to {by_state.max():.2f} "
        f"| {abs(errors / stds).max():.1f} |",
        end="",
    )
    return results


def errors(names: Iterable[str], seeds: int) -> None:
    """On the exact ground state, with no noise but that of the shots, at 3 mHa."""
    print(_COLUMNS + " Ratio of gaps | Ratio of strengths | CPU (s) |")
    for name in names or CASES:
        problem, state, exact = _case(name)

        def solve(seed: int, problem: Any = problem, state: np.ndarray = state) -> Any:
            estimator = FermionicShadowEstimator(
                seed=seed, num_particles=problem.num_particles, real_state=True
            )
            return ShadowQEOM(solver_of(state), estimator, accuracy=3e-3).solve(problem)

        start = time.process_time()
        results = _row(name, name, solve, seeds)
        gaps = [(r.excitation_energies, r.excitation_energy_stds) for r in results]
        strengths = [(r.oscillator_strengths, r.oscillator_strength_stds) for r in results]
        for found, truth in ((gaps, exact.energies[1:] - exact.energies[0]), (strengths, exact.strengths)):
            values, stds = np.swapaxes(found, 0, 1)
            print(f" {_rms(values - truth) / _rms(stds):.2f} |", end="")
        print(f" {(time.process_time() - start) / seeds:.1f} |", flush=True)


def vqe(names: Iterable[str], seeds: int) -> None:
    """After a `ShadowVQE` of its default accuracy, at 1 mHa."""
    print(_COLUMNS)
    for name in names or ("H2", "H3"):
        problem = _case(name)[0]
        for relax in (False, None):

            def solve(seed: int, problem: Any = problem, relax: bool | None = relax) -> Any:
                estimator = FermionicShadowEstimator(seed=seed)
                solver = GroundStateEigensolver(MAPPER, ShadowVQE(estimator, uccsd(problem, MAPPER)))
                return ShadowQEOM(solver, estimator, accuracy=1e-3, relax=relax).solve(problem)

            _row(name, name + ", `relax=False`" * (relax is False), solve, seeds)
            print(flush=True)


def device(names: Iterable[str], seeds: int) -> None:
    """UCCSD at its optimum on `FakeKingston`, with the default mitigation, at 3 mHa."""
    print(_COLUMNS + " Systematic error (mHa) | Seconds: median, most |")
    for name in names or ("H2",):
        problem = _case(name)[0]
        solver = GroundStateEigensolver(MAPPER, converged_vqe(StatevectorEstimator(), problem, MAPPER))
        for relax in (False, True):

            def solve(seed: int, problem: Any = problem, solver: Any = solver, relax: bool = relax) -> Any:
                estimator = FermionicShadowEstimator(FakeKingston(), seed=seed)
                return ShadowQEOM(solver, estimator, accuracy=3e-3, relax=relax).solve(problem)

            results = _row(name, name + ", `relax=True`" * relax, solve, seeds)
            seconds = [result.device_seconds for result in results]
            systematic = _rms(np.array([result.total_energy_systematic_errors for result in results]))
            print(f" {1e3 * systematic:.2f} | {np.median(seconds):.0f}, {max(seconds):.0f} |", flush=True)


def nature(names: Iterable[str], seeds: int) -> None:
    """qiskit-nature's own ``QEOM`` on the estimator, at the precision 3 mHa, after an exact VQE."""
    print("| Case | True error of the gaps (mHa) | Largest | Largest `h_matrix_std` |")
    for name in names or ("H2", "H2 at 1.5 Å"):
        problem, _, exact = _case(name)
        solver: VQE = converged_vqe(StatevectorEstimator(), problem, MAPPER)
        estimators = (FermionicShadowEstimator(seed=seed, default_precision=3e-3) for seed in range(seeds))
        raws = [QEOM(GroundStateEigensolver(MAPPER, solver), e).solve(problem).raw_result for e in estimators]
        found = np.array([raw.excitation_energies for raw in raws]) - exact.energies[1:] + exact.energies[0]
        reported = max(raw.h_matrix_std.max() for raw in raws)
        print(f"| {name} | {1e3 * _rms(found):.1f} | {1e3 * abs(found).max():.1f} | {reported:g} |")


if __name__ == "__main__":
    for category in (DeprecationWarning, SparseEfficiencyWarning):
        warnings.simplefilter("ignore", category)
    parts = {part.__name__: part for part in (errors, vqe, device, nature)}
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*")
    arguments = parser.parse_args()
    parts[arguments.part](arguments.cases, arguments.seeds)
