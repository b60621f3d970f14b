"""Gates of a shot and time to compile, against level 3: ``python -m benchmarks.gates [gates] [time]``."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import XXPlusYYGate, efficient_su2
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
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeMiami

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.placement import place
from qiskit_fermionic_shadows.circuits.programs import Compiled, with_gaussian_tail

from . import ansatzes, states
from .measuring import best_time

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
    values: np.ndarray | None = None


def hubbard(sites: int, dt: float | Parameter = 0.2) -> Case:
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
    for state in (states.lucj("H4"), states.lucj("H4", 2), states.lucj("H6")):
        yield Case(f"LUCJ, {state.name}", state.circuit, state.hamiltonian)
    case = ansatzes.CASES["LUCJ, H4"]()
    yield Case("LUCJ, H4, with parameters", case.circuit, case.hamiltonian, case.start)
    case = ansatzes.CASES["H4"]()
    values = np.random.default_rng(0).normal(scale=0.05, size=len(case.start))
    yield Case("UCCSD, H4, with parameters", case.circuit, case.hamiltonian, values)
    yield from map(hubbard, (10, 20, 50))


def gates_of_a_shot(case: Case, backend) -> float:
    """The mean over the unfolded shots of an energy, which are all planned at once."""
    sampler, options = GateCounter(), {"mitigation": MITIGATION, "one_round": True, "max_shots": 10**8}
    estimator = FermionicShadowEstimator(backend, sampler=sampler, seed=0, **options)
    precision = 0.2 * float(np.linalg.norm(case.hamiltonian.coeffs[1:]))
    estimator.run([(case.circuit, case.hamiltonian, case.values)], precision=precision).result()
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
    backends = FakeKingston(), FakeMiami()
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


def times() -> None:
    """CPU seconds for 100 qubits, the least of three runs."""
    print("\n| Circuit of 100 qubits | Heron: ours | Level 3 | Nighthawk: ours | Level 3 |")
    print("| --- " * 5 + "|")
    backends = FakeKingston(), FakeMiami()
    for name, circuit in (
        ("Hubbard", hubbard(50).circuit),
        ("Hubbard, with a parameter", hubbard(50, Parameter("dt")).circuit),
        ("`efficient_su2`, linear", efficient_su2(100, entanglement="linear")),
    ):
        works = [partial(work, circuit, backend) for backend in backends for work in (compile_for, level_3)]
        print(f"| {name} | " + " | ".join(f"{best_time(work):.2f}" for work in works) + " |", flush=True)


if __name__ == "__main__":
    for name, table in {"gates": gates, "time": times}.items():
        if name in sys.argv or len(sys.argv) == 1:
            table()
