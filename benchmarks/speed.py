"""Classical time: ``python -m benchmarks.speed [TABLE [ROW ...]]``.

Every figure is CPU seconds on one thread, in a fresh process. The cache of kernels starts empty.
"""

from __future__ import annotations

import argparse
import compileall
import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2
from qiskit.quantum_info import PauliList, SparsePauliOp, random_pauli_list
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.operators.symmetric_two_body import unfold
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.terms import fermionic_terms

from .ansatzes import lucj
from .molecules import MOLECULES, molecule, preparation

PRECISION = 1.6e-3
ROOT = Path(__file__).parents[1]
ONE_THREAD = dict.fromkeys(
    ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
# IBM's devices take a shot about this often.
SECONDS_PER_SHOT = 250e-6

Job = tuple[str, tuple, dict]


def job(name: str, *arguments: object, **options: object) -> Job:
    """A function of `workloads`, and its arguments."""
    return name, arguments, options


@dataclass(frozen=True)
class Runner:
    """Runs jobs in fresh processes, with their files and the cache of kernels in ``scratch``."""

    scratch: Path

    def run(self, work: Job, cache: str = "kernels") -> dict:
        (file := self.scratch / "job.pickle").write_bytes(pickle.dumps(work))
        environment = os.environ | ONE_THREAD | {"QISKIT_PARALLEL": "FALSE", "PYTHONPATH": str(ROOT)}
        environment["NUMBA_CACHE_DIR"] = str(self.scratch / cache)
        command = [sys.executable, "-P", ROOT / "benchmarks" / "workloads.py", file]
        done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
        return json.loads(done.stdout.splitlines()[-1])

    def warm(self, work: Job) -> dict:
        """A run after one that has filled the kernel cache."""
        self.run(work)
        return self.run(work)


def geometry(name: str) -> str:
    """That of one of `MOLECULES`, or of a chain such as "H12"."""
    count = int(name[1:]) if name[1:].isdecimal() else 0
    return "; ".join(f"H 0 0 {i}" for i in range(count)) or MOLECULES[name][0]


@cache
def problem_of(name: str) -> ElectronicStructureProblem:
    spin = int(name[1:]) % 2 if name[1:].isdecimal() else 0
    return PySCFDriver(atom=geometry(name), basis="sto3g", spin=spin).run()


@cache
def hamiltonian_of(name: str) -> tuple[SparsePauliOp, tuple[int, int]]:
    """One of `MOLECULES`, or a chain such as "H12", under Jordan-Wigner; and its particle numbers."""
    problem = problem_of(name)
    terms = fermionic_terms(problem.hamiltonian.second_q_op(), problem.num_spin_orbitals)
    x, z, signs = Encoding.jordan_wigner(problem.num_spin_orbitals).to_paulis(terms.products)
    operator = SparsePauliOp(PauliList.from_symplectic(z, x), signs * terms.coefficients.toarray()[0].real)
    return operator.chop(1e-8), problem.num_particles


def determinant(name: str) -> tuple[QuantumCircuit, SparsePauliOp]:
    """The pub of the Hartree-Fock state, which Aer can sample at any size."""
    operator, numbers = hamiltonian_of(name)
    circuit = QuantumCircuit(operator.num_qubits)
    circuit.x([spin * operator.num_qubits // 2 + p for spin in range(2) for p in range(numbers[spin])])
    return circuit, operator


def steps(name: str, count: int) -> list[list[tuple]]:
    """The calls of an optimiser, which moves the amplitudes of six excitations of pairs by about 0.02."""
    (circuit, operator), (filled, _) = determinant(name), hamiltonian_of(name)[1]
    size = operator.num_qubits // 2
    moves = [(i, a) for i in range(filled - 1, -1, -1) for a in range(filled, size)][:6]
    for angle, (i, a) in zip(ParameterVector("t", len(moves)), moves, strict=True):
        move = FermionicOp({f"+_{a} +_{a + size} -_{i + size} -_{i}": 1j}, 2 * size)
        circuit.append(
            PauliEvolutionGate(JordanWignerMapper().map(move + move.adjoint()), angle), circuit.qubits
        )
    return walk(circuit, operator, -0.08, 0.02, count)


def walk(circuit: QuantumCircuit, operator: SparsePauliOp, start: object, step: object, count: int) -> list:
    """Calls whose parameters each move by about ``step`` from one to the next."""
    moves = step * np.random.default_rng(0).normal(size=(count, circuit.num_parameters))
    return [[(circuit, operator, point)] for point in start + np.cumsum(moves, axis=0)]


def uccsd_steps(name: str, count: int) -> list[list[tuple]]:
    """UCCSD from the amplitudes of MP2, each of which moves by about a tenth of itself."""
    problem = problem_of(name)
    size, energies = problem.num_spatial_orbitals, np.tile(problem.orbital_energies, 2)
    spatial = np.asarray(unfold(problem.hamiltonian.electronic_integrals.alpha["++--"]))
    eri = np.kron(np.einsum("pq,rs->pqrs", np.eye(2), np.eye(2)), spatial)

    def amplitude(i: int, j: int, a: int, b: int) -> float:
        return (eri[i, a, j, b] - eri[i, b, j, a]) / (energies[[i, j]].sum() - energies[[a, b]].sum())

    moves = UCCSD(size, problem.num_particles, JordanWignerMapper()).excitation_list
    start = np.array([amplitude(*old, *new) if len(old) == 2 else 0 for old, new in moves])
    return walk(*uccsd(name), start, 0.1 * start, count)


def lucj_steps(name: str, count: int) -> list[list[tuple]]:
    """One layer of LUCJ from the amplitudes of CCSD, whose angles each move by about 0.01."""
    case = lucj(geometry(name))
    return walk(case.circuit, case.hamiltonian, case.start, 0.01, count)


def uccsd(name: str) -> tuple[QuantumCircuit, SparsePauliOp]:
    operator, numbers = hamiltonian_of(name)
    sizes = (operator.num_qubits // 2, numbers, JordanWignerMapper())
    circuit = UCCSD(*sizes, initial_state=HartreeFock(*sizes))
    return QuantumCircuit(operator.num_qubits).compose(circuit.decompose()), operator


def first_uses() -> dict[str, Job]:
    circuit = QuantumCircuit(4)
    circuit.ry(-0.22, 1)
    circuit.cx([1, 1, 2], [2, 0, 3])
    circuit.x([0, 2])
    [[lithium]], [[water]] = steps("LiH", 1), steps("H2O", 1)
    bound, hydrogen = lithium[0].assign_parameters(lithium[2]), [[(circuit, hamiltonian_of("H2")[0])]]
    chain = uccsd("H4")[0]
    chain = chain.assign_parameters(np.full(chain.num_parameters, 0.05)).decompose()
    readme = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    return {
        "The README's examples": job("program", "\n".join(readme)),
        "An energy and a 2-RDM of 4 modes": job("example", hydrogen[0][0]),
        "The energy of LiH": job("calls", [[lithium]], PRECISION),
        "The energy of H2O": job("calls", [[water]], PRECISION),
        "The 2-RDM of LiH": job("rdm", bound, 1_000_000),
        **{f"The {order}-RDM of H4": job("rdm", chain, 200_000, order) for order in (2, 3, 4)},
        **{
            f'H2 on `FakeTorino`, mitigation "{kind}"': job(
                "calls", hydrogen, 5e-3, "FakeTorino", mitigation=kind, num_particles=(1, 1)
            )
            for kind in ("auto", "full")
        },
        'A 2-RDM of 4 modes, "fgu" with "readout"': job(
            "rdm", circuit, 20_000, scheme="fgu", mitigation="readout"
        ),
        "A refusal, after LiH's pilot": job("refusal", lithium, 1e-4, 1_000_000),
        **{f"`ShadowVQE` for {name}": job("vqe", geometry(name)) for name in ("H2", "H4", "LiH")},
    }


def header(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def first(runner: Runner, chosen: list[str]) -> None:
    """A whole process, imports included, with an empty kernel cache and again with what that left."""
    header("Work", "First (s)", "Second (s)", "Ratio")
    for index, (name, work) in enumerate(first_uses().items()):
        if not chosen or any(word in name for word in chosen):
            cold, warm = (runner.run(work, f"first-{index}")["process"] for _ in range(2))
            row(name, f"{cold:.1f}", f"{warm:.1f}", f"{cold / warm:.1f}")


def later(runner: Runner, chosen: list[str]) -> None:
    """The first call on a Hamiltonian, and the mean of five later ones. Simulating the shots is included."""
    header("Molecule", "States", "First (s)", "Later (s)", "Shots: first", "Later", "Device (s)")
    for lists in (steps("NH3", 2), lucj_steps("H6", 1)):
        runner.run(job("calls", lists, PRECISION))
    for name in chosen or ("NH3", "H8", "H2O"):
        kinds = {
            "One state": [[(preparation(molecule(name).state), molecule(name).hamiltonian)]] * 6,
            "Six pairs": steps(name, 6),
            "UCCSD": uccsd_steps(name, 6),
            "LUCJ": lucj_steps(name, 6),
        }
        for kind, lists in kinds.items():
            found = runner.run(job("calls", lists, PRECISION))
            seconds, shots = found["seconds"], found["shots"]
            times = f"{seconds[0]:.2f}", f"{np.mean(seconds[1:]):.2f}"
            counts = f"{shots[0]:,}", f"{np.mean(shots[1:]):,.0f}"
            row(name, kind, *times, *counts, f"{SECONDS_PER_SHOT * shots[0]:.0f}")


def growth(runner: Runner, chosen: list[str]) -> None:
    """Two calls on the Hartree-Fock state of each hydrogen chain."""
    header("Modes", "Terms", "First (s)", "Again (s)", "Peak MB", "Shots", "Device (s)")
    runner.run(job("calls", [[determinant("H8")]], PRECISION))
    for modes in map(int, chosen or (8, 12, 16, 20, 24, 28, 32, 40)):
        pub = determinant(f"H{modes // 2}")
        found = runner.run(job("calls", [[pub]] * 2, PRECISION))
        times, shots = (f"{seconds:.1f}" for seconds in found["seconds"]), found["shots"][0]
        row(
            modes,
            f"{len(pub[1]):,}",
            *times,
            f"{found['peak']:.0f}",
            f"{shots:,}",
            f"{SECONDS_PER_SHOT * shots:.0f}",
        )


def clifford(runner: Runner, chosen: list[str]) -> None:
    """One such call on Aer's stabilizer method, which cannot rotate orbitals."""
    header("Modes", "First (s)", "Peak MB", "Shots")
    runner.run(job("calls", [[determinant("H8")]], PRECISION, "stabilizer"))
    for modes in map(int, chosen or (16, 24, 32)):
        found = runner.run(job("calls", [[determinant(f"H{modes // 2}")]], PRECISION, "stabilizer"))
        row(modes, f"{found['seconds'][0]:.1f}", f"{found['peak']:.0f}", f"{found['shots'][0]:,}")


def states(runner: Runner, chosen: list[str]) -> None:
    """Six calls, each on a point of H4's UCCSD and its 52 neighbours, as for a gradient."""
    header("Precision", "Seconds", "Shots")
    circuit, operator = uccsd("H4")
    size, rng = circuit.num_parameters, np.random.default_rng(0)
    shifts = 0.2 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    centres = np.cumsum(rng.normal(scale=0.02, size=(6, size)), axis=0)
    lists = [[(circuit, operator, centre + shifts)] for centre in centres]
    for precision in map(float, chosen or (1e-2, 3e-3)):
        found = runner.warm(job("calls", lists, precision))
        row(precision, f"{sum(found['seconds']):.1f}", f"{sum(found['shots']):,}")


def tiny(runner: Runner, chosen: list[str]) -> None:
    """Forty small pubs as the first work of a process, at the default precision: the least of three runs."""
    header("Pubs", "Ours (s)", "`BackendEstimatorV2` (s)", "Ratio", "Shots")
    rng = np.random.default_rng(0)

    def circuit(width: int) -> QuantumCircuit:
        free = efficient_su2(width, reps=1)
        return free.assign_parameters(rng.normal(size=free.num_parameters))

    def observable(width: int, terms: int) -> SparsePauliOp:
        return SparsePauliOp(random_pauli_list(width, terms, seed=rng, phase=False), rng.normal(size=terms))

    def quickest(work: Job) -> dict:
        return min((runner.run(work) for _ in range(3)), key=lambda found: sum(found["seconds"]))

    parity, energy, state = SparsePauliOp("ZZ"), hamiltonian_of("H2")[0], circuit(4)
    two, four = (efficient_su2(width, reps=1) for width in (2, 4))
    cases = {
        "2 qubits, ZZ": [[(circuit(2), parity) for _ in range(40)]],
        "4 qubits, H2's energy": [[(circuit(4), energy) for _ in range(40)]],
        "2 qubits, 3 new terms each": [[(circuit(2), observable(2, 3)) for _ in range(40)]],
        "4 qubits, 5 new terms each": [[(circuit(4), observable(4, 5)) for _ in range(40)]],
        "One state, 5 new terms each": [[(state, observable(4, 5)) for _ in range(40)]],
        "One pub with 40 parameter sets, ZZ": [[(two, parity, rng.normal(size=(40, 8)))]],
        "40 calls, ZZ": [[(two, parity, rng.normal(size=8))] for _ in range(40)],
        "40 calls, H2's energy": [[(four, energy, rng.normal(size=16))] for _ in range(40)],
    }
    for name, lists in cases.items():
        if chosen and not any(word in name for word in chosen):
            continue
        ours, peer = (quickest(job(kind, lists, 1 / 64)) for kind in ("calls", "peer_calls"))
        mine, theirs = sum(ours["seconds"]), sum(peer["seconds"])
        row(name, f"{mine:.2f}", f"{theirs:.2f}", f"{mine / theirs:.2f}", f"{sum(ours['shots']):,}")


TABLES = {table.__name__: table for table in (first, later, growth, clifford, states, tiny)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=TABLES)
    parser.add_argument("rows", nargs="*", help="only these molecules, modes or precisions")
    given = parser.parse_args()
    # As pip does when it installs a package.
    compileall.compile_dir(ROOT / "qiskit_fermionic_shadows", quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        for table in [given.table] if given.table else TABLES:
            TABLES[table](Runner(Path(scratch)), given.rows)


if __name__ == "__main__":
    main()
