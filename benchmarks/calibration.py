"""Errors of what PySCF derives from shadows: ``python -m benchmarks.calibration [--seeds N] [case ...]``.

Each case is run on PySCF's own FCI solver, and for every seed on shadows. Their states are exact, but for the
cases named "VQE". z is the error of a result of ``solver.propagate``, over its standard error.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import fci, gto, mcpdft, mcscf, mrpt, scf

from .exact_solvers import on_shadows, shadow_solver

H2, LIH, H3 = "H 0 0 0; H 0 0 0.7462", "Li 0 0 0; H 0 0 1.6", "H 0 0 0; H 0 0 0.9; H 0 0 2"
# Fewer than the default, which scatters each reported error by 18%, and so raises the RMS of z by 6%.
RESAMPLES = 16


def field(atom: str, basis: str = "6-31g", **options: Any) -> Any:
    return scf.RHF(gto.M(atom=atom, basis=basis, verbose=0, **options)).run(conv_tol=1e-11)


def force(calculation: Any, **options: Any) -> float:
    """Along the bond, on the first atom."""
    return calculation.nuc_grad_method().kernel(**options)[0, 2]


RESULTS: dict[str, Callable[[Any], float]] = {
    "energy": lambda mc: mc.e_tot,
    "force": force,
    "dipole": lambda mc: scf.hf.dip_moment(mc.mol, mc.make_rdm1(), unit="AU", verbose=0)[2],
    "NEVPT2": lambda mc: mrpt.NEVPT(mc).kernel(),
    "state 0": lambda mc: mc.e_states[0],
    "state 1": lambda mc: mc.e_states[1],
    "force of state 1": lambda mc: force(mc, state=1),
    "root 1": lambda mc: mc.e_tot[1],
    "NEVPT2 of root 1": lambda mc: mrpt.NEVPT(mc, root=1).kernel(),
}


@dataclass(frozen=True)
class Case:
    """A calculation, what is done to it once it has its solver, and the results that are checked."""

    calculation: Callable[[], Any]
    results: tuple[str, ...]
    arranged: Callable[[Any, int | None], Any] = lambda mc, seed: mc
    accuracy: float = 1e-3
    search: str = "exact"


def with_roots(mc: Any, seed: int | None) -> Any:
    mc.fcisolver.nroots = 2
    return mc


def singlets(mc: Any, seed: int | None) -> Any:
    return mc.fix_spin_(shift=1, ss=0).state_average_([0.5, 0.5])


def singlet_and_triplet(mc: Any, seed: int | None) -> Any:
    triplet = (
        fci.direct_spin1.FCI(mc.mol) if seed is None else shadow_solver(2, (2, 0), [seed, 1], accuracy=1e-3)
    )
    triplet.spin = 2
    return mc.state_average_mix_([mc.fcisolver, triplet], [0.5, 0.5])


def pdft(mean_field: Any, orbitals: int, electrons: int) -> Any:
    return mcpdft.CASSCF(mean_field, "tPBE", orbitals, electrons, grids_level=0)


def nitrogen(method: Any, length: float) -> Any:
    return method(field(f"N 0 0 0; N 0 0 {length}", symmetry="D2h"), 4, 4)


PLAIN, STATES = ("energy", "force", "NEVPT2"), ("state 0", "state 1")
CASES = {
    "H2 CASSCF(2,2)": Case(lambda: mcscf.CASSCF(field(H2), 2, 2), PLAIN),
    "LiH CASSCF(2,2)": Case(lambda: mcscf.CASSCF(field(LIH), 2, 2), PLAIN),
    "LiH STO-3G CASSCF(2,2)": Case(lambda: mcscf.CASSCF(field(LIH, "sto-3g"), 2, 2), PLAIN),
    "H3 CASSCF(3,3)": Case(lambda: mcscf.CASSCF(field(H3, spin=1), 3, 3), PLAIN),
    "N2 1.1 Å CASCI(4,4)": Case(lambda: nitrogen(mcscf.CASCI, 1.1), PLAIN),
    "N2 1.8 Å CASCI(4,4)": Case(lambda: nitrogen(mcscf.CASCI, 1.8), PLAIN),
    "N2 1.4 Å CASSCF(4,4)": Case(lambda: nitrogen(mcscf.CASSCF, 1.4), PLAIN),
    "LiH tPBE(2,2)": Case(lambda: pdft(field(LIH), 2, 2), ("energy", "force")),
    "H3 tPBE(3,3)": Case(lambda: pdft(field(H3, spin=1), 3, 3), ("energy", "force")),
    "LiH two singlets": Case(lambda: mcscf.CASSCF(field(LIH), 2, 2), (*STATES, "force of state 1"), singlets),
    "LiH singlet and triplet": Case(lambda: mcscf.CASSCF(field(LIH), 2, 2), STATES, singlet_and_triplet),
    "H3 CASCI(3,3), two roots": Case(
        lambda: mcscf.CASCI(field(H3, spin=1), 3, 3), ("root 1", "NEVPT2 of root 1"), with_roots
    ),
}
ALL = (*PLAIN, "dipole")
WATER = "O 0 0 0; H 0 0.8 0.6; H 0 -0.7 0.7"
CASES |= {
    "VQE: H2 1.5 Å CASCI(2,2), 0.1 mHa": Case(
        lambda: mcscf.CASCI(field("H 0 0 0; H 0 0 1.5"), 2, 2), ALL, accuracy=1e-4, search="ShadowVQE"
    ),
    "VQE: LiH CASSCF(2,2)": Case(lambda: mcscf.CASSCF(field(LIH), 2, 2), ALL, search="ShadowVQE"),
    "VQE: H2 tPBE(2,2)": Case(lambda: pdft(field(H2), 2, 2), ("energy", "force"), search="ShadowVQE"),
    "VQE: H3 CASCI(3,3)": Case(
        lambda: mcscf.CASCI(field(H3, spin=1), 3, 3), ("energy", "NEVPT2", "dipole"), search="ShadowVQE"
    ),
    "VQE: H2O CASCI(6,4)": Case(lambda: mcscf.CASCI(field(WATER), 4, 6), ALL, search="ShadowVQE"),
    "VQE, perturbed: LiH two singlets": Case(
        lambda: mcscf.CASSCF(field(LIH), 2, 2), (*STATES, "force of state 1"), singlets, search="perturbed"
    ),
}


def report(name: str, seeds: int) -> None:
    case = CASES[name]
    start = case.calculation()

    def results(mc: Any) -> list[float]:
        return [RESULTS[result](mc) for result in case.results]

    exact = results(case.arranged(case.calculation(), None).run(conv_tol=1e-10))
    errors, stds, shots, failures = [], [], [], 0
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            mc = on_shadows(start.copy(), seed, search=case.search, accuracy=case.accuracy)
            mc = case.arranged(mc, seed).run()
            before = mc.fcisolver.total_shots
            found = mc.fcisolver.propagate(lambda mc=mc: results(mc), resamples=RESAMPLES)
        failures += not mc.converged or any(issubclass(warning.category, UserWarning) for warning in caught)
        errors.append(found.value - exact)
        stds.append(found.std)
        shots.append((before, mc.fcisolver.total_shots))
    z, spent = np.divide(errors, stds), np.array(shots)
    cost = " | ".join(f"{np.median(column):,.0f} ({column.max():,})" for column in spent.T)
    for place, result in enumerate(case.results):
        error, std = (1e3 * np.sqrt(np.mean(np.square(table)[:, place])) for table in (errors, stds))
        print(
            f"| {name * (place == 0)} | {result} | {error:.2f} | {std:.2f} | {error / std:.2f} "
            f"| {1e3 * np.mean(errors, axis=0)[place] / std:+.2f} | {abs(z[:, place]).max():.1f} "
            f"| {f'{cost} | {failures}' if place == 0 else '| |'} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="parts of their names")
    parser.add_argument("--seeds", type=int, default=40)
    arguments = parser.parse_args()
    print(
        "| Calculation | Result | True error | Reported | Ratio | Mean error / reported | Largest z "
        "| Shots of the calculation | With these results | Warned or unconverged |"
    )
    for chosen in CASES:
        if not arguments.cases or any(part in chosen for part in arguments.cases):
            report(chosen, arguments.seeds)
