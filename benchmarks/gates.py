"""The two-qubit gates of a shot, against Qiskit's level 3: ``python -m benchmarks.gates``."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPub,
    SamplerPubResult,
)
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBerlin, FakePittsburgh

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.placement import place
from qiskit_fermionic_shadows.circuits.programs import Compiled, with_gaussian_tail

from . import states

TROTTER_STEPS = 3
# Those of the default methods that change the settings.
MITIGATION = ("parity", "particle-number", "extrapolation")


class GateCounter(BaseSamplerV2):
    """Counts shots by their two-qubit gates. It simulates nothing, and all its bits are 0."""

    def __init__(self) -> None:
        self.shots = Counter()

    def run(self, pubs: Iterable, *, shots: int | None = None) -> PrimitiveJob:
        results = []
        for pub in (SamplerPub.coerce(pub, shots) for pub in pubs):
            self.shots[pub.circuit.num_nonlocal_gates()] += pub.shots * pub.size
            [register] = pub.circuit.cregs
            bits = BitArray(
                np.zeros((*pub.shape, pub.shots, (register.size + 7) // 8), np.uint8), register.size
            )
            results.append(SamplerPubResult(DataBin(**{register.name: bits}, shape=pub.shape)))
        job = PrimitiveJob(PrimitiveResult, results)
        job._submit()
        return job


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    circuit: QuantumCircuit
    hamiltonian: SparsePauliOp


def hubbard(sites: int, dt: float = 0.2) -> Case:
    """Trotter steps of a chain at U = 4t from alternating spins, and its energy."""
    circuit = QuantumCircuit(2 * sites)
    circuit.x([*range(0, sites, 2), *range(sites + 1, 2 * sites, 2)])
    bonds = [
        [first + p, first + p + 1] for odd in (0, 1) for first in (0, sites) for p in range(odd, sites - 1, 2)
    ]
    for _ in range(TROTTER_STEPS):
        circuit.cp(-4 * dt, range(sites), range(sites, 2 * sites))
        for bond in bonds:
            circuit.append(XXPlusYYGate(-2 * dt), bond)
    terms = [(pair, bond, -0.5) for bond in bonds for pair in ("XX", "YY")]
    terms += [("ZZ", [p, sites + p], 1.0) for p in range(sites)]
    return Case(f"Hubbard, {TROTTER_STEPS} steps", circuit, SparsePauliOp.from_sparse_list(terms, 2 * sites))


def cases() -> Iterator[Case]:
    for state in (states.lucj("CH2O (4, 4)"), states.lucj("CH2O (6, 6)"), states.uccsd("CH2O (4, 4)")):
        yield Case(state.name, state.circuit, state.hamiltonian)
    yield hubbard(20)


def gates_of_a_shot(case: Case, backend) -> float:
    """The mean over the unfolded shots of an energy, which are all planned at once."""
    sampler, options = GateCounter(), {"mitigation": MITIGATION, "one_round": True, "max_shots": 10**8}
    estimator = FermionicShadowEstimator(backend, sampler=sampler, seed=0, **options)
    precision = 0.2 * float(np.linalg.norm(case.hamiltonian.coeffs[1:]))
    estimator.run([(case.circuit, case.hamiltonian)], precision=precision).result()
    # Calibration has no two-qubit gate, an echo has twice those of a shot, and folding thrice or more.
    most = 1.5 * compile_for(case.circuit, backend).cost
    plain = {gates: shots for gates, shots in sampler.shots.items() if 0 < gates < most}
    return float(np.average(list(plain), weights=list(plain.values())))


def level_3(circuit: QuantumCircuit, backend, seed: int = 0) -> QuantumCircuit:
    return transpile(circuit, target=backend.target, optimization_level=3, seed_transpiler=seed)


def gates() -> None:
    """Ours with the setting, and the best of three transpilations of the ansatz alone."""
    print("| Circuit | Qubits | Heron: ours | Level 3 | Share | Nighthawk: ours | Level 3 | Share |")
    print("| --- " * 8 + "|")
    backends = FakePittsburgh(), FakeBerlin()
    for case in cases():
        row = f"| {case.name} | {case.circuit.num_qubits} |"
        for backend in backends:
            ours = gates_of_a_shot(case, backend)
            peer = min(level_3(case.circuit, backend, seed).num_nonlocal_gates() for seed in range(3))
            row += f" {ours:,.0f} | {peer:,} | {ours / peer:.2f} |"
        print(row, flush=True)


def compile_for(circuit: QuantumCircuit, backend) -> Compiled:
    """All that an estimator compiles of an ansatz, which it does once for all its calls."""
    device = Device(backend.target, backend.name)

    def part(ansatz: Ansatz, line: tuple[int, ...] | None = None) -> Compiled:
        placed = place(ansatz, device, None, line)
        return Compiled(ansatz, placed.circuit, placed.qubits, 0.0)

    whole = part(Ansatz.of(circuit))
    return with_gaussian_tail(whole, device, lambda head: part(head, whole.qubits))


if __name__ == "__main__":
    # Bits that are all 0 give values of no meaning.
    warnings.simplefilter("ignore")
    gates()
