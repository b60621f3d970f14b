"""VQE for H4, then the energy and the 2-RDM of LiH, measured on Aer with fermionic shadows.

Run it with ``make demo``. The exact values come from state vectors, which the estimator never sees.
"""

from itertools import combinations, product

import numpy as np
from qiskit import transpile
from qiskit.quantum_info import Statevector
from qiskit_nature.second_q.algorithms import GroundStateEigensolver
from qiskit_nature.second_q.circuit.library import UCC, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.operators.symmetric_two_body import unfold

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowVQE

MAPPER = JordanWignerMapper()


def vqe_for_h4():
    """qiskit-nature's usual recipe. Only the line that makes the VQE is new."""
    print("H4 in STO-3G, 8 qubits: ShadowVQE with UCCSD, 26 parameters, from Hartree-Fock", flush=True)
    problem = PySCFDriver(atom="H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", basis="sto3g").run()
    ansatz = ucc(problem, "sd")

    vqe = ShadowVQE(FermionicShadowEstimator(mapper=MAPPER, seed=1), ansatz, accuracy=1.6e-3)
    found = GroundStateEigensolver(MAPPER, vqe).solve(problem).raw_result

    hamiltonian, nuclear = MAPPER.map(problem.hamiltonian.second_q_op()), problem.nuclear_repulsion_energy
    for call, entry in enumerate(found.history, start=1):
        energy = f"{entry.energy + nuclear:.5f} +/- {entry.std:.5f} Ha"
        print(f"  call {call}              {energy}, {entry.total_shots:,} shots so far")
    state = exact_state(ansatz.assign_parameters(found.optimal_point))
    print(f"  exact, same state   {state.expectation_value(hamiltonian).real + nuclear:.5f}")
    print(f"  full CI             {np.linalg.eigvalsh(hamiltonian.to_matrix())[0] + nuclear:.5f}")
    print(f"  Hartree-Fock        {problem.reference_energy:.5f}")


def energy_and_rdm_of_lih():
    print("\nLiH in STO-3G, 12 qubits: the ten largest double excitations of MP2", flush=True)
    problem = PySCFDriver(atom="Li 0 0 0; H 0 0 1.548", basis="sto3g").run()
    circuit = largest_doubles(problem, 10)

    estimator = FermionicShadowEstimator(mapper=MAPPER, default_precision=1.6e-3, seed=2)
    print_energy(
        estimator, circuit, MAPPER.map(problem.hamiltonian.second_q_op()), problem.nuclear_repulsion_energy
    )
    print(f"  Hartree-Fock        {problem.reference_energy:.5f}")

    shadow = estimator.collect(circuit, order=2, shots=500_000)
    value, std = shadow.rdm(2, packed=True)

    exact, pairs = exact_two_body_rdm(circuit), list(combinations(range(shadow.num_modes), 2))
    print(f"\n  2-RDM from {shadow.shots:,} shots in {shadow.num_settings} settings; some large elements:")
    print("  p  q  r  s    <p+ q+ s r>           exact")
    for part, count in ((np.diag(np.diag(exact)), 3), (np.triu(exact, 1), 5)):
        for flat in np.argsort(-abs(part), axis=None, kind="stable")[:count]:
            at = np.unravel_index(flat, part.shape)
            indices = " ".join(f"{index:2}" for index in pairs[at[0]] + pairs[at[1]])
            print(f" {indices}   {value[at].real:8.5f} +/- {std[at]:.5f}  {exact[at].real:8.5f}")
    measured = np.triu(std > 1e-9)
    spread = np.sqrt(np.mean((abs(value - exact)[measured] / std[measured]) ** 2))
    print(
        f"  Over all {measured.sum()} measured elements, the RMS of error / standard error is {spread:.2f}."
    )


def ucc(problem, excitations):
    shape = problem.num_spatial_orbitals, problem.num_particles
    return UCC(*shape, excitations, MAPPER, initial_state=HartreeFock(*shape, MAPPER))


def largest_doubles(problem, count):
    """A correlated state: unitary coupled cluster with the largest opposite-spin amplitudes of MP2."""
    size, filled, levels = problem.num_spatial_orbitals, problem.num_alpha, problem.orbital_energies
    integrals = np.asarray(unfold(problem.hamiltonian.electronic_integrals.alpha["++--"]))
    amplitudes = {
        ((i, size + j), (a, size + b)): integrals[i, a, j, b]
        / (levels[i] + levels[j] - levels[a] - levels[b])
        for i, j in product(range(filled), repeat=2)
        for a, b in product(range(filled, size), repeat=2)
    }
    chosen = sorted(amplitudes, key=lambda excitation: -abs(amplitudes[excitation]))[:count]
    return ucc(problem, lambda **shape: chosen).assign_parameters([amplitudes[key] for key in chosen])


def print_energy(estimator, circuit, hamiltonian, nuclear):
    [result] = estimator.run([(circuit, hamiltonian)]).result()
    cost = f"{result.metadata['total_shots']:,} shots in {result.metadata['num_settings']} settings"
    print(f"  measured energy     {result.data.evs + nuclear:.5f} +/- {result.data.stds:.5f} Ha, from {cost}")
    print(f"  exact, same state   {exact_state(circuit).expectation_value(hamiltonian).real + nuclear:.5f}")


def exact_state(circuit):
    return Statevector(transpile(circuit, basis_gates=["u", "cx"], optimization_level=1))


def exact_two_body_rdm(circuit):
    """The overlaps of the vectors a_q a_p |state>, for p < q."""
    n, state = circuit.num_qubits, exact_state(circuit).data
    lower = [
        MAPPER.map(FermionicOp({f"-_{p}": 1}, num_spin_orbitals=n)).to_matrix(sparse=True) for p in range(n)
    ]
    lowered = np.array([lower[q] @ (lower[p] @ state) for p, q in combinations(range(n), 2)])
    return lowered.conj() @ lowered.T


if __name__ == "__main__":
    vqe_for_h4()
    energy_and_rdm_of_lih()
