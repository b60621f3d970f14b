"""Whole RDMs in fitted rotations: ``python -m benchmarks.rdms [errors] [device] [nevpt2] [large]``.

``errors`` gives shots × squared error of the tensor in spin orbitals, for a million shots. The states are
lists of amplitudes, so the guess comes from a pilot, whose shots count. The true errors are exact.
"""

from __future__ import annotations

import resource
import sys
import time
import warnings
from itertools import combinations

import numpy as np
from pyscf import fci, gto, mcscf, mrpt, scf
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import VQEResult
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper
from scipy.stats import unitary_group

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, ShadowFCISolver
from qiskit_fermionic_shadows.algebra.rdm_space import rdm_space
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.data.orbits import Orbits, whole_orbits
from qiskit_fermionic_shadows.estimation.least_squares import factor_of, information_of, solved, whiteners
from qiskit_fermionic_shadows.schemes.auto import AutoScheme
from qiskit_fermionic_shadows.schemes.auto.rotations.ci_state import CIState
from qiskit_fermionic_shadows.schemes.auto.tomography.demands import element_rows
from qiskit_fermionic_shadows.schemes.auto.tomography.guess import Guess, Moments, Sector
from tests.chemistry.references import ucc_optimum

from . import states
from .molecules import molecule, preparation
from .symmetries import hubbard

SHOTS = 10**6
# Any least_hits above 1 keeps "auto" to matchings.
MATCHINGS = AutoScheme(least_hits=2)


def exact_cost(
    state: np.ndarray, system: System, orbits: Orbits, rotations: np.ndarray, shots: np.ndarray
) -> float:
    """The squared error that these settings and weights leave in the highest RDM of a state."""
    space = rdm_space(system.num_modes, orbits.num_species, orbits.order)
    guess = Guess.of(Sector.of(system), CIState(np.arange(len(state)), state))
    true = Moments(guess, space, rotations).covariances / shots[:, None, None]
    true = true.reshape(-1, orbits.size, *true.shape[1:]).sum(axis=1) / orbits.size**2
    roots = np.sqrt(shots.reshape(-1, orbits.size).sum(axis=1))[:, None, None] * whiteners(orbits.covariances)
    rows = element_rows(system, orbits.order, space.to_products, is_each=False)
    turns, charges, total = space.turns(rotations[:: orbits.size]), space.charges(orbits.charges), 0.0
    for charge in np.unique(charges):
        # The real and the imaginary part of an element each have one charge, and no others covary in the sum.
        part = rows[:, coordinates := np.flatnonzero(charges == charge)]
        if part.count_nonzero():
            whitened = space.readings(turns, coordinates) @ roots.mT
            solutions = solved(factor_of(information_of(whitened)), np.hstack(list(whitened @ roots)))
            weights = solutions.reshape(len(coordinates), len(roots), -1).transpose(1, 0, 2)
            total += np.sum(
                (weights @ true).transpose(1, 0, 2).reshape(solutions.shape)
                * ((part.conj().T @ part).real @ solutions)
            )
    return float(total)


def low_cost(state: np.ndarray, system: System, order: int, count: int = 40) -> float:
    """Low's uniformly random rotations (arXiv:2208.08964), for each spin apart, weighted with no guess."""
    sector, n, rng = Sector.of(system), system.num_modes, np.random.default_rng(0)
    leaders = np.zeros((count, n, n), dtype=complex)
    for modes in sector.modes:
        leaders[:, modes, modes] = unitary_group.rvs(n // 2, size=count, random_state=rng)
    uniform = Guess(sector, np.zeros(sector.shape), np.full(sector.shape, 1 / np.prod(sector.shape)), 1e-4)
    charges = np.append(2 * (np.arange(n) % 4), 1)
    orbits = Orbits(order, 2, charges, Moments(uniform, rdm_space(n, 2, order), leaders).covariances)
    rotations = whole_orbits(leaders, charges)
    return exact_cost(state, system, orbits, rotations, np.full(len(rotations), 1 / len(rotations)))


def _reported(shadow: FermionicShadow, order: int) -> float:
    return shadow.shots * float(np.sum(shadow.rdm(order).std ** 2))


def _triplet() -> np.ndarray:
    """The lowest state of a chain of four hydrogen atoms with three alpha electrons."""
    field = scf.RHF(gto.M(atom="; ".join(f"H 0 0 {i}" for i in range(4)), verbose=0)).run()
    alpha, beta = (fci.cistring.make_strings(range(4), count) for count in (3, 1))
    state = np.zeros(256)
    state[alpha[:, None] | beta << 4] = fci.FCI(field, singlet=False).kernel(nelec=(3, 1))[1]
    return state


def errors() -> None:
    """Against matchings, whose reported errors are their true ones, and against Low's rotations."""
    print("| State | Order | Fitted rotations: true (reported) | Settings | Matchings | Low |")
    print("| --- " * 6 + "|")
    cases = [
        (name, molecule(name).state, molecule(name).problem.num_particles, 2)
        for name in ("H2", "LiH", "H4 stretched")
    ]
    cases += [("H4 triplet", _triplet(), (3, 1), 2)]
    cases += [("Hubbard quench, complex", Statevector(hubbard(4, 2)).data, (2, 2), 2)]
    cases += [
        ("H4, LUCJ, complex", Statevector(states.lucj("H4").circuit).data, (2, 2), k) for k in (1, 2, 3)
    ]
    for name, state, numbers, order in cases:
        options = {"num_particles": numbers, "real_state": not np.any(state.imag), "seed": 0}
        ours, theirs = (
            FermionicShadowEstimator(scheme=scheme, **options).collect(
                preparation(state), order=order, shots=SHOTS
            )
            for scheme in ("auto", MATCHINGS)
        )
        system, last = ours._record.system, list(ours._record.rounds())[-1].round
        true = "matchings win"
        if last.orbits is not None:
            [plan] = last.plans
            true = f"{SHOTS * exact_cost(state, system, last.orbits, plan.settings.table, plan.shots):,.0f}"
        print(
            f"| {name} | {order} | {true} ({_reported(ours, order):,.0f}) | {ours.num_settings} | "
            f"{_reported(theirs, order):,.0f} | {low_cost(state, system, order):,.0f} |",
            flush=True,
        )


def _packed_rdm(circuit: QuantumCircuit) -> np.ndarray:
    state, images = Statevector(circuit).data, []
    indices = np.arange(len(state))
    for pair in combinations(range(circuit.num_qubits), 2):
        image = state
        for p in pair:
            signs = 1.0 - 2 * (np.bitwise_count(indices & (1 << p) - 1) & 1)
            image = signs * image[indices | 1 << p] * (1 - (indices >> p & 1))
        images.append(image)
    return np.conj(images) @ np.transpose(images)


def device(shots: int = 200_000) -> None:
    """The mitigated 2-RDM on ``FakeKingston``. The true error includes the bias that is left."""
    print("| State | Mitigation | Settings | True error | Reported error | Systematic error | Seconds |")
    print("| --- " * 7 + "|")
    backend, state = FakeKingston(), states.lucj("LiH, 3 orbitals")
    for mitigation in ("auto", "full"):
        for name, scheme in (("Rotations", "auto"), ("Matchings", MATCHINGS)):
            estimator = FermionicShadowEstimator(backend, scheme=scheme, mitigation=mitigation, seed=0)
            found = (shadow := estimator.collect(state.circuit, shots=shots)).rdm(2, packed=True)
            parts = found.value - _packed_rdm(state.circuit), found.std, found.systematic_error
            norms = " | ".join(f"{2 * np.linalg.norm(part):.2g}" for part in parts)
            print(
                f"| {state.name} | {mitigation} | {name} | {norms} | {shadow.device_seconds:.0f} |",
                flush=True,
            )


class _ConvergedUccsd:
    """Stands in for a perfect VQE, whose circuit is made of gates."""

    def __init__(self, orbitals: int, electrons: tuple[int, int]):
        mapper, self._point = JordanWignerMapper(), np.zeros(0)
        self._ansatz = UCCSD(
            orbitals, electrons, mapper, initial_state=HartreeFock(orbitals, electrons, mapper)
        )

    def compute_minimum_eigenvalue(self, operator: SparsePauliOp) -> VQEResult:
        self._point = self._point if len(self._point) else ucc_optimum(self._ansatz, operator)
        result = VQEResult()
        result.optimal_circuit, result.optimal_point, result.eigenvalue = self._ansatz, self._point, np.nan
        return result


def nevpt2(accuracy: float = 3e-4) -> None:
    """The shots of NEVPT2 in 6-31G, as a median over the seeds, and its true error against PySCF's."""
    print("| Molecule | Settings | Seeds | Shots | True error (mHa) |")
    for name, atom, electrons, seeds in (
        ("H3 (3, 3)", "H 0 0 0; H 0 0 1; H 0 0 2.2", (2, 1), 12),
        ("H2O (4, 3)", "O 0 0 0; H 0 .9 .7; H 0 -.9 .7", (2, 2), 4),
    ):
        field = scf.RHF(gto.M(atom=atom, spin=electrons[0] - electrons[1], basis="631g", verbose=0)).run()
        exact, vqe = (
            mrpt.NEVPT(mcscf.CASCI(field, 3, electrons).run()).kernel(),
            _ConvergedUccsd(3, electrons),
        )
        for label, scheme, count in (("Rotations", "auto", seeds), ("Matchings", MATCHINGS, 3)):
            shots, misses = [], []
            for seed in range(count):
                estimator = FermionicShadowEstimator(scheme=scheme, seed=seed)
                solver = ShadowFCISolver(JordanWignerMapper(), vqe, estimator=estimator, accuracy=accuracy)
                calculation, before = (
                    solver.attach(mcscf.CASCI(field, 3, electrons)).run(),
                    solver.total_shots,
                )
                misses.append(mrpt.NEVPT(calculation).kernel() - exact)
                shots.append(solver.total_shots - before)
            error = 1e3 * np.sqrt(np.mean(np.square(misses)))
            print(f"| {name} | {label} | {count} | {np.median(shots):,.0f} | {error:.2f} |", flush=True)


def large() -> None:
    """The time and the memory of planning the 2-RDM of 24 modes, at half filling."""
    circuit = QuantumCircuit(24)
    circuit.x([*range(6), *range(12, 18)])
    for first in (5, 4, 6):
        for p in (first, first + 12):
            circuit.rxx(0.3, p, p + 1)
            circuit.ryy(0.3, p, p + 1)
        circuit.cp(1.0, first, first + 12)
    start = time.process_time()
    cost = FermionicShadowEstimator().predict_cost(circuit, order=2, precision=3e-3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{cost}, in {time.process_time() - start:.0f} s and {peak:.1f} GB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["large", "errors", "device", "nevpt2"]:
        globals()[part]()
