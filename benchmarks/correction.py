"""What the correction gains, and what it costs: ``python -m benchmarks.correction part [case ...]``.

The parts are ``gaps``, ``cost``, ``device`` and ``forecast``. A case is a molecule of `benchmarks.lucj`, with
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

from qiskit_fermionic_shadows import Estimate, FermionicShadowEstimator, corrected_energy
from qiskit_fermionic_shadows.correction.corrected import checked_problem, doubts_of
from qiskit_fermionic_shadows.correction.newton_step import simulated_step
from qiskit_fermionic_shadows.correction.slopes import overlaps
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
    def state(self) -> CIState:
        size, indices = self.circuit.num_qubits // 2, np.arange(2**self.circuit.num_qubits)
        counts = np.bitwise_count([indices % 2**size, indices >> size]).T
        indices = indices[(counts == self.electrons).all(axis=1)]
        return CIState(indices, Statevector(self.circuit).data[indices])

    @cached_property
    def matrix(self) -> np.ndarray:
        indices = self.state.determinants
        return self.hamiltonian.to_matrix(sparse=True)[indices][:, indices].toarray()

    @cached_property
    def exact(self) -> float:
        return np.linalg.eigvalsh(self.matrix)[0]

    @property
    def own(self) -> float:
        return (self.state.amplitudes.conj() @ self.matrix @ self.state.amplitudes).real

    @cached_property
    def without_shots(self) -> tuple[float, float, list[str]]:
        """The corrected energy, the departure and the doubts that infinitely many shots would give."""
        problem = checked_problem(FermionicShadowEstimator(), self.circuit, self.hamiltonian, 1e-4, True)
        step = simulated_step(*problem, 1e-4)
        leading = step.model.determinant
        slope, departure = (
            (terms.coefficients @ overlaps(self.state, terms.products, self.state, leading.num_modes).real)[0]
            + terms.constants[0]
            for terms in (step.slope, leading.given(leading.departure))
        )
        return (
            self.own + slope + step.curvature / 2,
            departure,
            doubts_of(step, Estimate(departure, 0), False),
        )

    def diagonalised(self, shots: int) -> tuple[float, float]:
        """The least energy among all pairs of the sampled strings of either spin, and their share of all."""
        size, indices = self.circuit.num_qubits // 2, self.state.determinants
        odds = np.abs(self.state.amplitudes) ** 2
        seen = indices[np.random.default_rng(0).multinomial(shots, odds / odds.sum()) > 0]
        strings = np.union1d(seen % 2**size, seen >> size)
        kept = np.isin(indices % 2**size, strings) & np.isin(indices >> size, strings)
        return np.linalg.eigvalsh(self.matrix[np.ix_(kept, kept)])[0], kept.mean()


def gaps(names: list[str]) -> None:
    """Heights above full CI in mHa, from exact expectations."""
    print(
        "| Molecule | Circuit | Corrected | Gap removed | Departure | Trusted | CCSD | SQD, 10³ | SQD, 10⁵ |"
    )
    removed = []
    for name in names or MOLECULES:
        case = Shallow.named(name)
        energy, departure, doubts = case.without_shots
        own, ours, ccsd = 1e3 * (np.array([case.own, energy, case.ccsd]) - case.exact)
        sampled = [
            f"{1e3 * (e - case.exact):.1f} ({part:.0%})" for e, part in map(case.diagonalised, SAMPLES)
        ]
        removed.append(1 - abs(ours) / own)
        print(
            f"| {name} | {own:.1f} | {ours:.1f} | {removed[-1]:.0%} | {departure:.2f} | "
            f"{'no' if doubts else 'yes'} | {ccsd:.1f} | {' | '.join(sampled)} |",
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
    for name in names or ["H4, 0.9 Å", "H6, 0.9 Å"]:
        _measure(name, None, 2e-3)
    if not names:
        _measure("H4, 0.9 Å", None, 2e-3, guess=False)


def device(names: list[str]) -> None:
    """On FakeKingston, with no option."""
    print(HEADER)
    for name in names or ["H2 6-31G, 0.75 Å"]:
        _measure(name, FakeKingston(), 3e-3)


class _PricedError(Exception):
    """Carries the cost of a call in the place of its result."""


class _Pricing(FermionicShadowEstimator):
    def collect(self, circuit: QuantumCircuit, **wanted: object):
        raise _PricedError(self.predict_cost(circuit, **wanted))


def forecast(names: list[str]) -> None:
    """What FakeKingston's device would bill. Nothing is run."""
    for name in names or ["H6, 0.9 Å"]:
        case = Shallow.named(name)
        try:
            corrected_energy(_Pricing(FakeKingston(), seed=1), case.circuit, case.hamiltonian, precision=3e-3)
        except _PricedError as cost:
            print(name, cost, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    parts = {part.__name__: part for part in (gaps, cost, device, forecast)}
    for chosen in sys.argv[1:2] or parts:
        parts[chosen](sys.argv[2:])
