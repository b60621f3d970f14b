"""The ground-state solver and physical RDMs against PySCF: ``python -m benchmarks.chemistry [part ...]``."""

from __future__ import annotations

import sys
import time
import warnings
from itertools import combinations
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf
from qiskit import transpile
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import SLSQP
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowGroundStateEigensolver

from .molecules import MOLECULES, molecule, preparation

# Geometry in Å, unpaired electrons, and the active electrons and orbitals.
SOLVED = {
    "H2": (MOLECULES["H2/STO-3G"][0], 0, (1, 1), 2),
    "LiH (2e, 3o)": (MOLECULES["LiH"][0], 0, (1, 1), 3),
    "H3": ("H 0 0 0; H 0 0 0.9; H 0 0 2.0", 1, (2, 1), 3),
}


def uccsd(orbitals: int, electrons: tuple[int, int], mapper: Any) -> Any:
    return UCCSD(orbitals, electrons, mapper, initial_state=HartreeFock(orbitals, electrons, mapper))


def solver() -> None:
    """Each property less PySCF's. The VQE is exact, so that all that is left is the measurement's error."""
    print("| Molecule | Goal | Shots | Energy (mHa) | Dipole (10⁻³ a.u.) | ⟨S²⟩ (10⁻³) | RMS, largest z |")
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
        mapper = JordanWignerMapper()
        ansatz = transpile(uccsd(orbitals, electrons, mapper), basis_gates=["u", "cx"])
        start = np.zeros(ansatz.num_parameters)
        vqe = VQE(StatevectorEstimator(), ansatz, SLSQP(ftol=1e-11), initial_point=start)
        for label in ("accuracy", "precision"):
            options = {"estimator": FermionicShadowEstimator(seed=[seed, len(label)]), label: 1e-3}
            result = ShadowGroundStateEigensolver(mapper, vqe, **options).solve(problem)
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
                f"| {name} | `{label}=1e-3` | {result.total_shots:,} | {cells} "
                f"| {np.sqrt(np.mean(z**2)):.2f}, {abs(z).max():.1f} |",
                flush=True,
            )


def _flat(blocks: Any) -> np.ndarray:
    return np.concatenate([block.ravel() for group in blocks for block in group])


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
    parts = {part.__name__: part for part in (solver, physical)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
        print()
