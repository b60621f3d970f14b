"""What the correction gains, and what it costs: ``python -m benchmarks.correction part [case ...]``.

The parts are ``gaps``, ``cost`` and ``device``. A case is a molecule of `benchmarks.lucj`, with
one optimised LUCJ layer. Or it is a JSON file with a circuit's ``gates`` (name, qubits, angles), a
``hamiltonian`` (label, coefficient) under Jordan-Wigner, and its ``num_particles``.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from math import nan
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeKingston
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh

from qiskit_fermionic_shadows import Estimate, FermionicShadowEstimator, corrected_energy
from qiskit_fermionic_shadows.correction.corrected import checked_problem, doubts_of, truncation_error
from qiskit_fermionic_shadows.correction.newton_step import simulated_step
from qiskit_fermionic_shadows.correction.slopes import overlaps
from qiskit_fermionic_shadows.correction.two_body import TwoBodyHamiltonian
from qiskit_fermionic_shadows.schemes.auto.rotations.ci_state import CIState

from .lucj import MOLECULES, layer

# The shots of sample-based diagonalisation.
SAMPLES = (1_000, 100_000)


@dataclass(frozen=True, eq=False)
class Shallow:
    """A bound circuit, its Hamiltonian and electrons, and CCSD's energy if that is known."""

    circuit: QuantumCircuit
    hamiltonian: SparsePauliOp
    electrons: tuple[int, int]
    ccsd: float = nan

    @classmethod
    def named(cls, name: str) -> Shallow:
        if name in MOLECULES:
            case = layer(name)
            return cls(case.optimised, case.hamiltonian, case.data.nelec, case.ccsd)
        data = json.loads(Path(name).read_text())
        hamiltonian, gates = SparsePauliOp.from_list(data["hamiltonian"]), get_standard_gate_name_mapping()
        circuit = QuantumCircuit(hamiltonian.num_qubits)
        for gate, qubits, angles in data["gates"]:
            circuit.append(gates[gate].base_class(*angles), qubits)
        return cls(circuit, hamiltonian, tuple(data["num_particles"]))

    @cached_property
    def _problem(self) -> tuple[TwoBodyHamiltonian, CIState]:
        return checked_problem(FermionicShadowEstimator(), self.circuit, self.hamiltonian, 1e-4, True)

    @cached_property
    def state(self) -> CIState:
        """From Qiskit's state vector, on all determinants with its electrons."""
        size, indices = self.circuit.num_qubits // 2, np.arange(2**self.circuit.num_qubits)
        counts = np.bitwise_count([indices % 2**size, indices >> size]).T
        indices = indices[(counts == self.electrons).all(axis=1)]
        return CIState(indices, Statevector(self.circuit.decompose(reps=3)).data[indices])

    @cached_property
    def matrix(self) -> csr_array:
        indices = self.state.determinants
        return csr_array(self.hamiltonian.to_matrix(sparse=True)[indices][:, indices])

    @cached_property
    def exact(self) -> float:
        return _lowest(self.matrix)

    @property
    def own(self) -> float:
        return (self.state.amplitudes.conj() @ self.matrix @ self.state.amplitudes).real

    @cached_property
    def without_shots(self) -> tuple[float, float, list[str]]:
        """The corrected energy, its truncation error and the doubts that infinitely many shots would give."""
        step, n = simulated_step(*self._problem, 1e-4), self.circuit.num_qubits
        slope, departure = (
            (terms.coefficients @ overlaps(self.state, terms.products, self.state, n).real + terms.constants)[
                0
            ]
            for terms in (step.slope, step.model.determinant.departure)
        )
        doubts = doubts_of(step, Estimate(departure, 0), False)
        return self.own + slope + step.curvature / 2, truncation_error(step, departure), doubts

    def diagonalised(self, shots: int) -> float:
        """The least energy among all pairs of the sampled strings of either spin."""
        size, indices = self.circuit.num_qubits // 2, self.state.determinants
        odds = np.abs(self.state.amplitudes) ** 2
        seen = indices[np.random.default_rng(0).multinomial(shots, odds / odds.sum()) > 0]
        strings = np.union1d(seen % 2**size, seen >> size)
        kept = np.isin(indices % 2**size, strings) & np.isin(indices >> size, strings)
        return _lowest(self.matrix[kept][:, kept])


def _lowest(matrix: csr_array) -> float:
    if matrix.shape[0] < 500:
        return np.linalg.eigvalsh(matrix.toarray())[0]
    return eigsh(matrix, 1, which="SA")[0][0]


def gaps(names: list[str]) -> None:
    """Heights above full CI in mHa, from exact expectations."""
    print("| Molecule | Circuit | Corrected | Truncation error | Trusted | CCSD | SQD, 10³ | SQD, 10⁵ |")
    removed = []
    for name in names or MOLECULES:
        case = Shallow.named(name)
        energy, truncation, doubts = case.without_shots
        energies = case.own, energy, case.ccsd, *map(case.diagonalised, SAMPLES)
        own, ours, *others = 1e3 * (np.array(energies) - case.exact)
        removed.append(1 - abs(ours) / own)
        print(
            f"| {name} | {own:.1f} | {ours:.1f} | {1e3 * truncation:.1f} | {'no' if doubts else 'yes'} | "
            f"{' | '.join(f'{each:.1f}' for each in others)} |",
            flush=True,
        )
    print(f"The median case loses {np.median(removed):.0%} of its gap.")


def _measure(name: str, backend: object, precision: float, guess: bool = True) -> None:
    case, began = Shallow.named(name), time.process_time()
    estimator = FermionicShadowEstimator(backend, seed=1)
    result = corrected_energy(
        estimator, case.circuit, case.hamiltonian, precision=precision, guess_amplitudes=guess
    )
    energy, cpu = result.energy, time.process_time() - began
    heights = np.array([case.own, case.without_shots[0], energy.value]) - case.exact
    own, ideal, value, std, bias = 1e3 * np.append(heights, [energy.std, energy.systematic_error])
    print(
        f"| {name} | {'simulated' if guess else 'measured'} | {own:.1f} | {ideal:.1f} | "
        f"{value:.1f} ± {std:.1f} ± {bias:.1f} | {result.total_shots * energy.std**2:.2f} | "
        f"{result.device_seconds:,.0f} | {result.rounds} | {result.is_trusted} | {cpu:.0f} |",
        flush=True,
    )


HEADER = "| Molecule | Amplitudes | Circuit | Ideal | Measured | Cost | Seconds | Waits | Trusted | CPU |"


def cost(names: list[str]) -> None:
    """Without noise. The cost is the variance times all shots."""
    print(HEADER)
    for name in names or ["H6, 0.9 Å", "H2O, 14 qubits"]:
        _measure(name, None, 2e-3)
    if not names:
        _measure("H4, 0.9 Å", None, 2e-3, guess=False)


def device(names: list[str]) -> None:
    """On FakeKingston, with no option."""
    print(HEADER)
    for name in names or ["H6, 0.9 Å"]:
        _measure(name, FakeKingston(), 3e-3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    parts = {part.__name__: part for part in (gaps, cost, device)}
    for chosen in sys.argv[1:2] or parts:
        parts[chosen](sys.argv[2:])
