"""The time to plan an energy, beside the grouping that Qiskit's `BackendEstimatorV2` does."""

from __future__ import annotations

import numpy as np
from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp
from qiskit_nature.second_q.drivers import PySCFDriver

from qiskit_fermionic_shadows import AutoScheme
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.algebra.terms import fermionic_terms, qubit_terms
from qiskit_fermionic_shadows.measurement.plan import Samples
from qiskit_fermionic_shadows.schemes.preparation import Preparation
from qiskit_fermionic_shadows.schemes.scheme import ObservableRequest

from .measuring import best_time, isolated
from .molecules import MOLECULES

PRECISION = 1.6e-3
CASES = {
    "LiH": (MOLECULES["LiH"][0], 0),
    "NH3": (MOLECULES["NH3"][0], 0),
    "H12": ("; ".join(f"H 0 0 {i}" for i in range(12)), 0),
    "H15": ("; ".join(f"H 0 0 {i}" for i in range(15)), 1),
}
# Qiskit's graph of all pairs of terms does not fit in memory beyond this.
MOST_PEER_TERMS = 10_000


def hamiltonian_of(name: str) -> tuple[SparsePauliOp, np.ndarray]:
    """The Jordan-Wigner Hamiltonian in STO-3G, and the Hartree-Fock occupations."""
    atom, spin = CASES[name]
    problem = PySCFDriver(atom=atom, basis="sto3g", spin=spin).run()
    n = problem.num_spin_orbitals
    terms = fermionic_terms(problem.hamiltonian.second_q_op(), n)
    x, z, signs = Encoding.jordan_wigner(n).to_paulis(terms.products)
    operator = SparsePauliOp(PauliList.from_symplectic(z, x), signs * terms.coefficients.toarray()[0].real)
    occupations = np.concatenate([problem.orbital_occupations, problem.orbital_occupations_b]) > 0.5
    return operator.chop(1e-8), occupations


def plan(operator: SparsePauliOp, occupations: np.ndarray) -> int:
    """From the operator to the first split, with a pilot that finds the Hartree-Fock determinant."""
    encoding = Encoding.jordan_wigner(operator.num_qubits)
    terms = qubit_terms([SparseObservable(operator)], range(operator.num_qubits), encoding)
    request = ObservableRequest(System(encoding), terms)
    splitter = AutoScheme().for_observables(request, np.random.default_rng(0)).splitter_for(Preparation())
    row = np.packbits(occupations, bitorder="little")
    while plans := splitter.pilot(PRECISION):
        splitter.learn([Samples(p.settings, p.shots, np.tile(row, (p.total_shots, 1))) for p in plans], None)
    return len(splitter.split(PRECISION).variances)


def ours(name: str) -> tuple[int, int, float, int]:
    plan(*hamiltonian_of("LiH"))
    operator, occupations = hamiltonian_of(name)
    settings = []
    seconds = best_time(lambda: settings.append(plan(operator, occupations)), 1)
    return operator.num_qubits, len(operator), seconds, settings[0]


def peer(name: str) -> float:
    paulis = hamiltonian_of(name)[0].paulis
    return best_time(lambda: paulis.group_commuting(qubit_wise=True), 1)


def main() -> None:
    print("| Molecule | Qubits | Terms | Planning | Settings | Peak memory | Qiskit's grouping |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name in CASES:
        (qubits, terms, seconds, settings), peak = isolated(ours, name)
        grouping = "not run"
        if terms <= MOST_PEER_TERMS:
            theirs, their_peak = isolated(peer, name)
            grouping = f"{theirs:.2f} s, {their_peak:.0f} MB"
        print(
            f"| {name} | {qubits} | {terms:,} | {seconds:.1f} s | {settings} | {peak:.0f} MB | {grouping} |"
        )


if __name__ == "__main__":
    main()
