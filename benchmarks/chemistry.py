"""Solvers and physical RDMs against PySCF: ``python -m benchmarks.chemistry [part ...]``."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf
from qiskit import transpile
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms import VQE, VQEResult
from qiskit_algorithms.gradients import FiniteDiffEstimatorGradient
from qiskit_algorithms.optimizers import SLSQP, GradientDescent
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver, ShadowGroundStateEigensolver

from .molecules import MOLECULES, molecule, preparation

# Geometry in Å, unpaired electrons, and the active electrons and orbitals.
SOLVED = {
    "H2": (MOLECULES["H2/STO-3G"][0], 0, (1, 1), 2),
    "LiH (2e, 3o)": (MOLECULES["LiH"][0], 0, (1, 1), 3),
    "H3": ("H 0 0 0; H 0 0 0.9; H 0 0 2.0", 1, (2, 1), 3),
}
# For CASSCF: geometry, basis, and the active orbitals and electrons. LiH, HF and H2O start on plateaus.
OPTIMISED = {
    "H2": ("H 0 0 0; H 0 0 0.7462", "6-31g", 2, (1, 1)),
    "LiH": ("Li 0 0 0; H 0 0 1.6", "6-31g", 2, (1, 1)),
    "HF": ("F 0 0 0; H 0 0 1.1", "6-31g", 2, (1, 1)),
    "H2O": ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "6-31g", 2, (1, 1)),
    "H3": ("H 0 0 0; H 0 0 0.9; H 0 0 2.0", "6-31g", 3, (2, 1)),
}


def uccsd(orbitals: int, electrons: tuple[int, int], mapper: Any) -> Any:
    return UCCSD(orbitals, electrons, mapper, initial_state=HartreeFock(orbitals, electrons, mapper))


def solver() -> None:
    """Each property less PySCF's. The VQE is exact, so that all that is left is the measurement's error."""
    print("| Molecule | Mapper | Shots | Energy (mHa) | Dipole (10⁻³ a.u.) | ⟨S²⟩ (10⁻³) | RMS, largest z |")
    for seed, (name, (atom, spin, electrons, orbitals)) in enumerate(SOLVED.items()):
        problem = PySCFDriver(atom=atom, basis="sto3g", spin=spin).run()
        problem = ActiveSpaceTransformer(electrons, orbitals).transform(problem)
        mean_field = scf.RHF(gto.M(atom=atom, basis="sto3g", spin=spin, verbose=0)).run()
        casci = mcscf.CASCI(mean_field, orbitals, electrons).run()
        dipole = scf.hf.dip_moment(mean_field.mol, casci.make_rdm1(), unit="AU", verbose=0)[2]
        # The density is compared in the problem's own orbitals, whose signs another SCF run need not share.
        integrals = problem.hamiltonian.electronic_integrals.alpha
        _, vector = fci.direct_spin1.kernel(
            np.asarray(integrals["+-"]), np.asarray(integrals["++--"]), orbitals, electrons
        )
        blocks = _flat(fci.direct_spin1.make_rdm12s(vector, orbitals, electrons))
        for label, mapper in (
            ("Jordan-Wigner", JordanWignerMapper()),
            ("Parity, reduced", ParityMapper(electrons)),
        ):
            ansatz = transpile(uccsd(orbitals, electrons, mapper), basis_gates=["u", "cx"])
            vqe = VQE(
                StatevectorEstimator(),
                ansatz,
                SLSQP(ftol=1e-11),
                initial_point=np.zeros(ansatz.num_parameters),
            )
            estimator = FermionicShadowEstimator(seed=[seed, ansatz.num_qubits], default_precision=1e-3)
            result = ShadowGroundStateEigensolver(mapper, vqe, estimator=estimator).solve(problem)
            value, std = map(_flat, result.shadow.to_pyscf(spin_blocks=True, errors=True))
            z, stds = (value - blocks)[std > 1e-9] / std[std > 1e-9], result.aux_operator_stds
            differences = [
                (result.total_energies[0] - casci.e_tot, result.energy_std),
                (result.dipole_moment[0][2] - dipole, stds["ZDipole"]),
                (
                    result.total_angular_momentum[0] - fci.spin_square(vector, orbitals, electrons)[0],
                    stds["AngularMomentum"],
                ),
            ]
            cells = " | ".join(f"{1e3 * error:+.2f} ± {1e3 * std:.2f}" for error, std in differences)
            print(
                f"| {name} | {label} | {result.total_shots:,} | {cells} "
                f"| {np.sqrt(np.mean(z**2)):.2f}, {abs(z).max():.1f} |",
                flush=True,
            )


def _flat(blocks: Any) -> np.ndarray:
    return np.concatenate([block.ravel() for group in blocks for block in group])


def casscf(seeds: int = 5) -> None:
    """CASSCF(2, 2) of H2 in 6-31G, where the VQE runs on shots too."""
    atom, basis = MOLECULES["H2"]
    mean_field = scf.RHF(gto.M(atom=atom, basis=basis, verbose=0)).run()
    exact, casci = (method(mean_field, 2, 2).run().e_tot for method in (mcscf.CASSCF, mcscf.CASCI))
    print(
        f"PySCF's CASSCF: {exact:.6f} Ha. CASCI in Hartree-Fock orbitals: {1e3 * (casci - exact):+.1f} mHa."
    )
    print("| Seed | Converged | Energy less PySCF's (mHa) | Exact, in its orbitals | Shadows' shots |")
    mapper = ParityMapper((1, 1))
    for seed in range(seeds):
        estimator = FermionicShadowEstimator(
            mapper=mapper, default_precision=1e-3, real_state=True, seed=seed
        )
        optimizer, gradient = (
            GradientDescent(maxiter=3, learning_rate=0.25),
            FiniteDiffEstimatorGradient(estimator, 0.1),
        )
        vqe = VQE(
            estimator, uccsd(2, (1, 1), mapper), optimizer, gradient=gradient, initial_point=np.zeros(3)
        )
        driver = mcscf.CASSCF(mean_field, 2, 2)
        driver.fcisolver = ShadowFCISolver(mapper, vqe, precision=3e-4)
        driver.run()
        relaxed = mcscf.CASCI(mean_field, 2, 2).kernel(driver.mo_coeff)[0]
        print(
            f"| {seed} | {driver.converged} | {1e3 * (driver.e_tot - exact):+.2f} "
            f"± {1e3 * driver.fcisolver.energy_std:.2f} "
            f"| {1e3 * (relaxed - exact):+.3f} | {driver.fcisolver.total_shots:,} |",
            flush=True,
        )


class ExactEigensolver:
    """In the place of a perfect VQE: the lowest state that overlaps with the Hartree-Fock determinant."""

    def __init__(self, orbitals: int, electrons: tuple[int, int]):
        self.determinant = (2 ** electrons[0] - 1) + ((2 ** electrons[1] - 1) << orbitals)
        strings = [fci.cistring.make_strings(range(orbitals), count) for count in electrons]
        self.sector = np.sort(np.add.outer(strings[0], strings[1] << orbitals).ravel())

    def compute_minimum_eigenvalue(self, operator: Any) -> VQEResult:
        values, vectors = np.linalg.eigh(operator.to_matrix()[np.ix_(self.sector, self.sector)].real)
        lowest = np.argmax(abs(vectors[self.sector == self.determinant][0]) > 0.1)
        state = np.zeros(2**operator.num_qubits)
        state[self.sector] = vectors[:, lowest]
        result = VQEResult()
        result.eigenvalue, result.optimal_circuit, result.optimal_point = (
            values[lowest],
            preparation(state),
            [],
        )
        return result


def _casscf_on_shadows(name: str, precision: float, seeds: int) -> Iterator[tuple[Any, float, float, bool]]:
    """For each seed: the calculation, PySCF's own energy, the exact one in its orbitals, and if it warned."""
    atom, basis, orbitals, electrons = OPTIMISED[name]
    spin = electrons[0] - electrons[1]
    mean_field = scf.RHF(gto.M(atom=atom, basis=basis, spin=spin, verbose=0)).run()
    exact = mcscf.CASSCF(mean_field, orbitals, electrons).run().e_tot
    for seed in range(seeds):
        driver = mcscf.CASSCF(mean_field, orbitals, electrons)
        driver.fcisolver = ShadowFCISolver(
            JordanWignerMapper(),
            ExactEigensolver(orbitals, electrons),
            estimator=FermionicShadowEstimator(seed=seed, num_particles=electrons),
            precision=precision,
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            driver.run()
        relaxed = mcscf.CASCI(mean_field, orbitals, electrons).kernel(driver.mo_coeff)[0]
        yield driver, exact, relaxed, any("noise" in str(warning.message) for warning in caught)


def convergence(seeds: int = 4) -> None:
    """Whether CASSCF reaches PySCF's minimum, on an exact VQE."""
    print("| Molecule | Precision | Converged | Warned | Largest z | Its orbitals, worst (mHa) | Shots |")
    for name in list(OPTIMISED)[1:]:
        for precision in (3e-2, 5e-3):
            rows = [
                (
                    driver.converged,
                    warned,
                    abs(driver.e_tot - exact) / driver.fcisolver.energy_std,
                    1e3 * (relaxed - exact),
                    driver.fcisolver.total_shots,
                )
                for driver, exact, relaxed, warned in _casscf_on_shadows(name, precision, seeds)
            ]
            converged, warned, z, above, shots = np.array(rows).T
            print(
                f"| {name} | {precision} | {converged.sum():.0f} of {seeds} | {warned.sum():.0f} "
                f"| {z.max():.1f} | {above.max():.2f} | {np.median(shots):.1e} |",
                flush=True,
            )


def bias(seeds: int = 40) -> None:
    """Mean errors in mHa: of the last shadow's energy in the orbitals fitted to it, and of the one reported.

    The exact energy in those orbitals is too high by as much as the fitted one is too low, to second order.
    It has none of the shadow's own noise, so it measures the bias far better.
    """
    print("| Molecule | Precision | Fitted | Reported | Its orbitals | Correction | `energy_std` | RMS z |")
    for name, precision in (("H2", 3e-2), ("H2", 1e-2)):
        rows = []
        for driver, exact, relaxed, _ in _casscf_on_shadows(name, precision, seeds):
            one_body, core = driver.get_h1eff()
            fitted = driver.ci.energy(one_body, driver.get_h2eff(), core).value
            rows.append((fitted - exact, driver.e_tot - exact, relaxed - exact, driver.fcisolver.energy_std))
        fitted, reported, above, std = 1e3 * np.array(rows).T
        means = " | ".join(
            f"{e.mean():+.2f} ± {e.std(ddof=1) / np.sqrt(seeds):.2f}"
            for e in (fitted, reported, above, reported - fitted)
        )
        rms = np.sqrt(np.mean((reported / std) ** 2))
        print(f"| {name} | {precision} | {means} | {std.mean():.2f} | {rms:.2f} |", flush=True)


def physical(shots: int = 20_000) -> None:
    """Means over seeds, on exact ground states."""
    print(
        "| Molecule | Declared | Squared error, physical / raw (worst) | Least eigenvalue, raw | physical "
        "| Energy bias, raw (mHa) | physical | CPU seconds |"
    )
    for name, seeds in (("H2", 20), ("LiH", 5)):
        case = molecule(name)
        integrals = case.problem.hamiltonian.electronic_integrals.alpha
        one_body, two_body = np.asarray(integrals["+-"]), np.asarray(integrals["++--"])
        exact, numbers = _exact_two_body_rdm(case.state), {"num_particles": case.problem.num_particles}
        for label, declared in (
            ("nothing", {}),
            ("numbers", numbers),
            ("numbers, real", {**numbers, "real_state": True}),
        ):
            rows = []
            for seed in range(seeds):
                estimator = FermionicShadowEstimator(seed=seed, **declared)
                shadow = estimator.collect(preparation(case.state), shots=shots)
                start = time.process_time()
                shadow.rdm(2, physical=True)
                row = [time.process_time() - start]
                for flag in (False, True):
                    dm1, dm2 = shadow.to_pyscf(physical=flag, real=True)
                    row += [
                        np.sum(abs(shadow.rdm(2, packed=True, physical=flag).value - exact) ** 2),
                        _least_eigenvalue(*(shadow.rdm(k, physical=flag).value for k in (1, 2))),
                        1e3
                        * (
                            np.vdot(one_body, dm1)
                            + np.vdot(ao2mo.restore(1, two_body, len(dm1)), dm2) / 2
                            - case.energy
                        ),
                    ]
                rows.append(row)
            seconds, raw_error, raw_least, raw_bias, error, least, bias = np.array(rows).T
            biases = " | ".join(
                f"{b.mean():+.0f} ± {b.std(ddof=1) / np.sqrt(seeds):.0f}" for b in (raw_bias, bias)
            )
            print(
                f"| {name} | {label} | {error.mean() / raw_error.mean():.2f} "
                f"({(error / raw_error).max():.2f}) "
                f"| {raw_least.min():.2f} | {least.min():.0e} | {biases} | {np.median(seconds):.1f} |",
                flush=True,
            )


def _exact_two_body_rdm(state: np.ndarray) -> np.ndarray:
    n, mapper = len(state).bit_length() - 1, JordanWignerMapper()
    lower = [
        mapper.map(FermionicOp({f"-_{p}": 1}, num_spin_orbitals=n)).to_matrix(sparse=True) for p in range(n)
    ]
    lowered = np.array([lower[q] @ (lower[p] @ state) for p, q in combinations(range(n), 2)])
    return lowered.conj() @ lowered.T


def _least_eigenvalue(one: np.ndarray, two: np.ndarray) -> float:
    """Of D, Q and G, each as an n² × n² matrix."""
    n = len(one)

    def wedge(matrix: np.ndarray) -> np.ndarray:
        product = np.einsum("pr,qs->pqrs", matrix, matrix)
        return product - product.swapaxes(2, 3)

    holes = two - wedge(one) + wedge(np.eye(n) - one)
    mixed = np.einsum("qs,pr->pqrs", np.eye(n), one) - two.transpose(0, 3, 2, 1)
    return min(np.linalg.eigvalsh(tensor.reshape(n * n, -1))[0] for tensor in (two, holes, mixed))


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    parts = {part.__name__: part for part in (solver, casscf, convergence, bias, physical)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
        print()
