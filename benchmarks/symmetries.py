"""What proved symmetries gain, and what proving them costs: ``python -m benchmarks.symmetries``."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate, efficient_su2, real_amplitudes
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.classical.gate_list import GateList
from qiskit_fermionic_shadows.classical.proofs import prove

SHOTS = 100_000


def uccsd(orbitals: int, each: int) -> QuantumCircuit:
    shape = orbitals, (each, each), JordanWignerMapper()
    return UCCSD(*shape, initial_state=HartreeFock(*shape))


def bound(circuit: QuantumCircuit) -> QuantumCircuit:
    return circuit.assign_parameters(np.linspace(-0.3, 0.3, circuit.num_parameters))


def hubbard(sites: int, steps: int) -> QuantumCircuit:
    """Trotter steps of a chain at half filling."""
    circuit = QuantumCircuit(2 * sites)
    circuit.x([*range(0, sites, 2), *range(sites + 1, 2 * sites, 2)])
    bonds = sorted((p for p in range(2 * sites) if (p + 1) % sites), key=lambda p: p % sites % 2)
    for _ in range(steps):
        for p in bonds:
            circuit.append(XXPlusYYGate(0.5), [p, p + 1])
        for p in range(sites):
            circuit.cp(1.0, p, sites + p)
    return circuit


def gains() -> Iterator[str]:
    """The same state as a list of amplitudes proves nothing."""
    states = [("UCCSD", bound(uccsd(3, 1))), ("UCCSD", bound(uccsd(4, 2))), ("Hubbard", hubbard(4, 2))]
    for name, circuit in states:
        listed = QuantumCircuit(circuit.num_qubits)
        listed.initialize(Statevector(circuit.decompose(reps=3)))
        without, proved = (
            np.sum(FermionicShadowEstimator(seed=1).collect(each, shots=SHOTS).rdm(2).std ** 2)
            for each in (listed, circuit)
        )
        yield f"| {name} | {circuit.num_qubits} | {without:.4f} | {proved:.4f} | {without / proved:.1f} |"


def times() -> Iterator[str]:
    circuits = {
        "UCCSD with parameters": uccsd(8, 4),
        "UCCSD with parameters, on FakeKingston": transpile(uccsd(4, 2), FakeKingston(), seed_transpiler=1),
        "Hubbard chain, 10 Trotter steps": hubbard(60, 10),
        "`real_amplitudes`": real_amplitudes(30),
        "`efficient_su2`": efficient_su2(30),
    }
    for name, circuit in circuits.items():
        ansatz = Ansatz.of(circuit)
        encoding, start = Encoding.jordan_wigner(len(ansatz.qubits)), time.process_time()
        system = prove(GateList.of(ansatz.circuit, ansatz.qubits), encoding).system(encoding)
        seconds, found = time.process_time() - start, f"{system.num_particles} | {system.real_state}"
        yield f"| {name} | {encoding.num_modes} | {found} | {seconds:.2f} |"


if __name__ == "__main__":
    print(*gains(), "", *times(), sep="\n")
