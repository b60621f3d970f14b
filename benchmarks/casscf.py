"""What CASSCF costs on shadows, and where it ends: ``python -m benchmarks.casscf [part ...]``.

The peer is PySCF's own FCI solver. The basis is 6-31G, and each run starts from Hartree-Fock orbitals.
"""

from __future__ import annotations

import logging
import sys
import warnings
from typing import Any

import numpy as np
from pyscf import mcscf, mrpt
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver, ShadowVQE

from .calibration import H2, H3, LIH, field, nitrogen
from .chemistry import uccsd
from .exact_solvers import on_shadows

# Geometry, active orbitals and electrons, and options. LiH, HF and H2O start on plateaus.
CASES = {
    "H2": (H2, 2, {}),
    "H2, with symmetry": (H2, 2, {"symmetry": True}),
    "LiH": (LIH, 2, {}),
    "HF": ("F 0 0 0; H 0 0 1.1", 2, {}),
    "H2O": ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", 2, {}),
    "H3": (H3, 3, {"spin": 1}),
}


def _row(name: str, seeds: int, **goal: float) -> None:
    """Errors are against the minimum that PySCF's own solver reaches from the final orbitals.

    A run is short if the exact energy in its orbitals is above where PySCF's own run ends by more than its
    standard error. It is flagged if it warns or does not converge, and then counts for the cost alone.
    """
    atom, size, options = CASES[name]
    mean_field = field(atom, **options)
    theirs, rows = mcscf.CASSCF(mean_field, size, size).run().e_tot, []
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            mc = on_shadows(mcscf.CASSCF(mean_field, size, size), seed, **goal).run()
        is_flagged = not mc.converged or any(issubclass(warning.category, UserWarning) for warning in caught)
        reached, nearest = (
            method(mean_field, size, size).kernel(mc.mo_coeff)[0] for method in (mcscf.CASCI, mcscf.CASSCF)
        )
        std, cost = mc.fcisolver.energy_std, (mc.fcisolver.total_shots, mc.fcisolver.device_seconds)
        rows.append((is_flagged, reached > theirs + std, mc.e_tot - nearest, std, reached - nearest, *cost))
    table = np.array(rows)
    _, short, errors, stds, above, *_ = table[table[:, 0] == 0].T
    [(kind, value)], shots = goal.items(), table[:, -2]
    energies = f"{_rms(errors):.2f} | {_rms(stds):.2f} | {1e3 * max(above):.2f}" if len(errors) else "| |"
    print(
        f"| {name} | `{kind}={value}` | {seeds} | {table[:, 0].sum():.0f} | {short.sum():.0f} | {energies} "
        f"| {np.median(shots):,.0f} ({shots.max():,.0f}) | {np.median(table[:, -1]):.0f} |",
        flush=True,
    )


def _rms(values: np.ndarray) -> float:
    """In mHa."""
    return 1e3 * np.sqrt(np.mean(values**2))


def convergence() -> None:
    """On an exact VQE."""
    print("| Molecule | Goal | Seeds | Flagged | Short | Error | Reported | Orbitals | Shots | Seconds |")
    _row("H2", 40, accuracy=1e-3)
    _row("H2, with symmetry", 40, accuracy=1e-3)
    for name in ("LiH", "H3", "H2O", "HF"):
        _row(name, 6, accuracy=1e-3)
    _row("H2", 10, precision=2e-3)
    _row("H2", 40, precision=3e-2)


def vqe(seeds: int = 10) -> None:
    """H2 with `ShadowVQE`, whose shots are counted too."""
    mean_field, mapper, rows = field(H2), ParityMapper((1, 1)), []
    exact = mcscf.CASSCF(mean_field, 2, 2).run().e_tot

    for seed in range(seeds):
        search = ShadowVQE(FermionicShadowEstimator(mapper=mapper, seed=seed), uccsd(2, (1, 1), mapper))
        solver = ShadowFCISolver(mapper, search, accuracy=1e-3)
        error = solver.attach(mcscf.CASSCF(mean_field, 2, 2)).run().e_tot - exact
        rows.append((1e3 * error, 1e3 * solver.energy_std, solver.vqe_shots, solver.total_shots))
    errors, stds, *costs = np.array(rows).T
    print("| Mean error | True error | Reported | VQE's shots | Shadows' shots |")
    cells = " | ".join(f"{np.median(cost):,.0f}" for cost in costs)
    print(f"| {errors.mean():+.2f} | {np.sqrt(np.mean(errors**2)):.2f} | {stds.mean():.2f} | {cells} |")


# Geometry, basis, and the two active orbitals, counted from 1. Those of F2 are σ and σ*.
ON_DEVICE = {
    "H2 6-31G": (H2, "6-31g", [1, 2]),
    "F2 cc-pVDZ": ("F 0 0 0; F 0 0 1.42", "cc-pvdz", [7, 10]),
}


def device(seeds: int = 2) -> None:
    """CASSCF(2,2) to 1.6 mHa with UCCSD on four qubits of FakeKingston, with no other option."""
    mapper = JordanWignerMapper()
    print("| Molecule | Start | Orbitals | Errors | Reported | VQE's seconds | All seconds |")
    for name, (atom, basis, active) in ON_DEVICE.items():
        mean_field, rows = field(atom, basis), []
        start = mcscf.CASSCF(mean_field, 2, 2).sort_mo(active)
        exact = mcscf.CASSCF(mean_field, 2, 2).kernel(start)[0]

        def height(orbitals: Any, mean_field: Any = mean_field, exact: float = exact) -> float:
            return 1e3 * (mcscf.CASCI(mean_field, 2, 2).kernel(orbitals)[0] - exact)

        for seed in range(seeds):
            estimator = FermionicShadowEstimator(FakeKingston(), seed=seed)
            solver = ShadowFCISolver(mapper, ShadowVQE(estimator, uccsd(2, (1, 1), mapper)), accuracy=1.6e-3)
            mc = solver.attach(mcscf.CASSCF(mean_field, 2, 2)).run(start)
            seconds = solver.vqe_seconds, solver.vqe_seconds + solver.device_seconds
            rows.append((height(mc.mo_coeff), 1e3 * (mc.e_tot - exact), 1e3 * solver.energy_std, *seconds))
        orbitals, errors, stds, of_vqe, seconds = np.transpose(rows)
        print(
            f"| {name} | {height(start):.1f} | {orbitals.max():.2f} | "
            f"{', '.join(f'{e:+.1f}' for e in errors)} | {stds.mean():.1f} | "
            f"{np.median(of_vqe):.0f} | {np.median(seconds):.0f} ({seconds.max():.0f}) |",
            flush=True,
        )


def geometry(seeds: int = 6) -> None:
    """LiH from 1.5 Å, with each optimiser's default thresholds. It needs pyberny beside geomeTRIC."""
    from pyscf.geomopt import berny_solver, geometric_solver

    logging.disable()
    start = field("Li 0 0 0; H 0 0 1.5")
    print("| Optimiser | PySCF's length (Å), steps | Converged | RMS, largest error (Å) | Steps | Shots |")
    for name, module in (("geomeTRIC", geometric_solver), ("PyBerny", berny_solver)):

        def optimised(mc: Any, module: Any = module) -> tuple[bool, float, int]:
            steps: list[object] = []
            is_converged, molecule = module.kernel(mc, maxsteps=30, callback=steps.append)
            return is_converged, np.linalg.norm(np.subtract(*molecule.atom_coords(unit="A"))), len(steps)

        _, exact, fewest = optimised(mcscf.CASSCF(start, 2, 2))
        runs = [on_shadows(mcscf.CASSCF(start, 2, 2), seed, accuracy=1e-3) for seed in range(seeds)]
        converged, lengths, steps = np.transpose([optimised(mc) for mc in runs])
        print(
            f"| {name} | {exact:.4f}, {fewest} | {converged.sum():.0f} of {seeds} "
            f"| {np.sqrt(np.mean((lengths - exact) ** 2)):.4f}, {abs(lengths - exact).max():.4f} "
            f"| {np.median(steps):.0f} | {np.median([mc.fcisolver.total_shots for mc in runs]):,.0f} |",
            flush=True,
        )


def nevpt2() -> None:
    """NEVPT2 of N2 in 4 orbitals, from planned shots and from as many of a plain shadow of order 4."""
    print("| Length (Å) | Shots for NEVPT2 | Planned (mHa) | Plain (mHa) |")
    for length in (1.1, 1.8):
        mc = on_shadows(nitrogen(mcscf.CASCI, length), 0, accuracy=1e-3).run()
        solver, before = mc.fcisolver, mc.fcisolver.total_shots
        planned = solver.propagate(lambda mc=mc: mrpt.NEVPT(mc).kernel(), resamples=32).std
        shots = solver.total_shots - before
        mc.ci = mc.ci.state.prepared.collect_functionals(4, shots=shots)
        plain = solver.propagate(lambda mc=mc: mrpt.NEVPT(mc).kernel(), resamples=32).std
        print(f"| {length} | {shots:,} | {1e3 * planned:.2f} | {1e3 * plain:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    parts = {part.__name__: part for part in (convergence, vqe, device, geometry, nevpt2)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
        print()
