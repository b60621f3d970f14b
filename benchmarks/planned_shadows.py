"""What a shadow that is planned for an energy costs: ``python -m benchmarks.planned_shadows [molecule ...]``.

Each call is the first of a new estimator, on the exact ground state without noise, and all its shots count.
"""

from __future__ import annotations

import sys

import numpy as np

from benchmarks.molecules import molecule, preparation
from qiskit_fermionic_shadows import FermionicShadowEstimator

PRECISION, SEEDS = 1.6e-3, 6
CALLS = {
    "run()": None,
    "collect(observables=H)": (True, None),
    "collect(order=2)": (False, 2),
    "collect(observables=H, order=2)": (True, 2),
}


def measure(name: str, call: tuple[bool, int | None] | None, seed: int) -> tuple[int, float, float]:
    """The shots, the energy's standard error, and how far it is off."""
    case = molecule(name)
    estimator = FermionicShadowEstimator(num_particles=case.problem.num_particles, real_state=True, seed=seed)
    circuit = preparation(case.state)
    if call is None:
        [result] = estimator.run([(circuit, case.hamiltonian)], precision=PRECISION).result()
        return result.metadata["total_shots"], float(result.data.stds), float(result.data.evs) - case.energy
    observables = [case.hamiltonian] if call[0] else None
    shadow = estimator.collect(circuit, observables=observables, order=call[1], precision=PRECISION)
    value, std = shadow.expectation(case.hamiltonian)
    return shadow.shots, std, value - case.energy


def main() -> None:
    print("| Molecule | Call | Shots | Energy's error, mHa | Variance × shots, Ha² | RMS z |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or ("H2", "LiH"):
        for label, call in CALLS.items():
            shots, stds, errors = np.array([measure(name, call, seed) for seed in range(SEEDS)]).T
            print(
                f"| {name} | `{label}` | {shots.mean():,.0f} | {1e3 * stds.mean():.2f} | "
                f"{np.mean(shots * stds**2):.3f} | {np.sqrt(np.mean((errors / stds) ** 2)):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
