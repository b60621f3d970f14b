"""What ``mitigation="full"`` leaves of the bias, what it costs, and whether its errors are honest.

Errors are taken against the same circuit without noise. Run some tables with ``python -m benchmarks.full
bias mismatch coverage blind rdm peers wide ideal``.
"""

from __future__ import annotations

import sys
import time
import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import ffsim
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RZGate, RZZGate
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator, noise
from qiskit_mitigation.zne import GateFoldingPass
from scipy.optimize import curve_fit

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import active_qubits
from qiskit_fermionic_shadows.circuits.flatten import restrict
from qiskit_fermionic_shadows.simulation.noise_models import Noise

from .molecules import molecule
from .noise import device, heading, row
from .states import State, hardware_efficient, hubbard, lucj, uccsd

FOUR = ("H2", "H4", "H4 stretched", "H2O")
COLUMNS = ("Runs", "Bias", "Standard error", "Systematic error", "Cost, Ha²", "Covered", "Warned", "Seconds")
PEER_FACTORS, PEER_SHOTS = (1, 3, 5), 4_000_000


@cache
def impostor(kind: str) -> AerSimulator:
    """A device that reports FakeKingston's errors, and has others: of a like strength, and coherent."""
    turn = noise.coherent_unitary_error
    if kind == "over-rotated":
        two = noise.depolarizing_error(1.2e-3, 2).compose(turn(RZZGate(0.04).to_matrix()))
        one = noise.depolarizing_error(3e-4, 1).compose(turn(RXGate(0.02).to_matrix()))
    else:
        decay = noise.phase_amplitude_damping_error(6e-4, 2e-3).compose(turn(RZGate(0.02).to_matrix()))
        two, one = (
            decay.tensor(decay),
            noise.amplitude_damping_error(2e-4).compose(turn(RZGate(0.01).to_matrix())),
        )
    model = noise.NoiseModel(basis_gates=["cz", "rz", "sx", "x"])
    model.add_all_qubit_quantum_error(two, "cz")
    model.add_all_qubit_quantum_error(one, ["sx", "x"])
    model.add_all_qubit_readout_error(noise.ReadoutError([[0.995, 0.005], [0.02, 0.98]]))
    return AerSimulator.from_backend(device("FakeKingston"), noise_model=model)


@dataclass(frozen=True)
class Runs:
    """A row for each run: its error, standard error, systematic error, shots, warnings and CPU seconds."""

    table: np.ndarray

    @property
    def covered(self) -> np.ndarray:
        errors, stds, systematic = self.table.T[:3]
        return abs(errors) <= 2 * np.hypot(stds, systematic)

    def cells(self) -> list[object]:
        errors, stds, systematic, shots, warned, seconds = self.table.T
        count, std = len(errors), np.sqrt(np.mean(stds**2))
        bias = f"{1e3 * errors.mean():.1f} ± {1e3 * std / np.sqrt(count):.1f}"
        sizes = (f"{size:.1f}" for size in (1e3 * std, 1e3 * systematic.mean(), np.mean(stds**2 * shots)))
        return [count, bias, *sizes, self.covered.sum(), int(warned.sum()), f"{seconds.mean():.0f}"]


def runs(state: State, backend: Any, count: int, precision: float, mitigation: Any = "full") -> Runs:
    """Each from a fresh estimator, so that none gains from what an earlier one learned."""
    rows, energy = [], state.energy
    for seed in range(count):
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimator = FermionicShadowEstimator(
                backend, num_particles=state.num_particles, mitigation=mitigation, seed=seed
            )
            result = estimator.run([(state.circuit, state.hamiltonian)], precision=precision).result()[0]
        data, is_warned = result.data, any("too deep" in str(own.message) for own in caught)
        numbers = (data.evs - energy, data.stds, data.systematic_errors, result.metadata["total_shots"])
        rows.append((*numbers, is_warned, time.process_time() - start))
    return Runs(np.array(rows, dtype=float))


def bias() -> None:
    heading("FakeKingston at precision=1e-3, in mHa", "State", "None", '"auto"', *COLUMNS)
    backend = device("FakeKingston")
    for state in map(lucj, FOUR):
        cheaper = [runs(state, backend, 1, 1e-3, choice).table[0, 0] for choice in (None, "auto")]
        row(state.name, *(f"{1e3 * error:.0f}" for error in cheaper), *runs(state, backend, 6, 1e-3).cells())


def mismatch() -> None:
    heading(
        "Noise that differs from what is reported, at precision=1e-3, in mHa",
        "Noise",
        "State",
        '"auto"',
        *COLUMNS,
    )
    for kind in ("over-rotated", "decaying and detuned"):
        for state in map(lucj, FOUR):
            auto = runs(state, impostor(kind), 1, 2e-3, "auto").table[0, 0]
            row(kind, state.name, f"{1e3 * auto:.0f}", *runs(state, impostor(kind), 3, 1e-3).cells())


def coverage() -> None:
    undeclared = replace(lucj("H4"), name="H4, undeclared", num_particles=None)
    cases = [
        *((lucj(name), "FakeTorino", 3e-3) for name in FOUR),
        (lucj("H4"), "FakeBoston", 1e-3),
        (lucj("H2O"), "FakeSherbrooke", 1e-2),
        (lucj("H4", 2), "FakeKingston", 2e-3),
        (lucj("H4", 4), "FakeKingston", 1e-2),
        (undeclared, "FakeKingston", 3e-3),
        (lucj("LiH, 3 orbitals"), "FakeFez", 1e-3),
        (hubbard(), "FakeFez", 3e-4),
        (hardware_efficient(), "FakeFez", 1e-3),
        (uccsd("H2/STO-3G"), "FakeTorino", 1e-3),
        (uccsd("H2"), "FakeKingston", 2e-2),
        (uccsd("H2"), "FakeTorino", 5e-2),
    ]
    heading("Other states and devices, in mHa", "State", "Device", *COLUMNS)
    covered = []
    for state, name, precision in cases:
        row(state.name, name, *(own := runs(state, device(name), 2, precision)).cells())
        covered += own.covered.tolist()
    print(f"\n{sum(covered)} of {len(covered)} errors are within twice the two errors, added in quadrature.")


def blind() -> None:
    """Errors that their own gate turns into others, as on the old device, do not grow in proportion."""
    circuit = QuantumCircuit(4)
    circuit.ry(-0.2235, 1)
    circuit.cx([1, 1, 2], [2, 0, 3])
    circuit.x([0, 2])
    state = State("H2/STO-3G", circuit, molecule("H2/STO-3G").hamiltonian, (1, 1))
    heading("H2 from three CNOTs at precision=1e-3, in mHa", "Device", *COLUMNS)
    for name in ("FakeKingston", "FakeManilaV2"):
        row(name, *runs(state, device(name), 40, 1e-3).cells())


def rdm() -> None:
    """The product of two independent runs' errors has the squared bias as its mean."""
    title = "The packed 2-RDM on FakeKingston, from two runs of 10,000,000 shots: Frobenius norms"
    heading(
        title,
        "State",
        'Bias, "auto"',
        'Bias, "full"',
        "Error",
        "Standard errors",
        "Systematic errors",
        "Covered",
    )
    for state in [lucj("H4")]:
        exact, biases = _exact_rdm(state), []
        for choice, shots in (("auto", 1_000_000), ("full", 10_000_000)):
            options = {"num_particles": state.num_particles, "mitigation": choice}
            estimators = (FermionicShadowEstimator(device("FakeKingston"), **options, seed=s) for s in (0, 1))
            other, found = (own.collect(state.circuit, shots=shots).rdm(2, packed=True) for own in estimators)
            errors = found.value - exact
            biases.append(np.sqrt(abs(np.vdot(other.value - exact, errors).real)))
        covered = (abs(errors) <= 2 * np.hypot(found.std, found.systematic_error))[found.std > 0].mean()
        norms = (*biases, *map(np.linalg.norm, (errors, found.std, found.systematic_error)))
        row(state.name, *(f"{norm:.3f}" for norm in norms), f"{covered:.0%}")


def _exact_rdm(state: State) -> np.ndarray:
    n, vector = state.circuit.num_qubits, Statevector(state.circuit).data
    lower = [ffsim.FermionOperator({(ffsim.des(p >= n // 2, p % (n // 2)),): 1}) for p in range(n)]
    matrices = [ffsim.qiskit.jordan_wigner(own, n // 2).to_matrix(sparse=True) for own in lower]
    lowered = np.array([matrices[q] @ (matrices[p] @ vector) for p in range(n) for q in range(p + 1, n)])
    return lowered.conj() @ lowered.T


def peers() -> None:
    """Runtime's method, built from its own folding pass, as local mode simulates every twirl anew.

    It is given exact readout and twirling at no cost, and the best of three fits of each term.
    """
    title = f"Root mean square error in mHa (mean error), on FakeKingston at {PEER_SHOTS:,} shots"
    heading(
        title, "State", "Qubits", "cz", "Exponential", "Linear", "Quadratic", "Ours", "Our systematic error"
    )
    backend = device("FakeKingston")
    states = [lucj("H2/STO-3G"), hardware_efficient(), hubbard(), lucj("H4")]
    for state in [*states, lucj("H4", 2), lucj("H4", 4)]:
        compiled = transpile(state.circuit, backend, optimization_level=3, seed_transpiler=0)
        theirs, ours = _extrapolated(compiled, state.hamiltonian, backend) - state.energy, []
        for seed in range(2):
            estimator = FermionicShadowEstimator(
                backend, num_particles=state.num_particles, mitigation="full", seed=seed
            )
            shadow = estimator.collect(state.circuit, observables=state.hamiltonian, shots=PEER_SHOTS)
            ours.append(shadow.expectation(state.hamiltonian))
        errors = [*theirs.T, np.array([own.value - state.energy for own in ours])]
        cells = [f"{1e3 * np.sqrt(np.mean(own**2)):.1f} ({1e3 * own.mean():.1f})" for own in errors]
        systematic = f"{1e3 * np.mean([own.systematic_error for own in ours]):.1f}"
        row(state.name, state.circuit.num_qubits, compiled.count_ops()["cz"], *cells, systematic)


def _extrapolated(compiled: QuantumCircuit, hamiltonian: SparsePauliOp, backend: Any) -> np.ndarray:
    """The energies of five runs, by an exponential, a linear and a quadratic fit."""
    final = compiled.layout.final_index_layout()
    wires = (*final, *sorted(active_qubits(compiled) - set(final)))
    model = Noise(backend.target).excerpt(wires, frozenset({"cz"}))
    groups, rng = hamiltonian.group_commuting(qubit_wise=True), np.random.default_rng(0)
    shots, means = PEER_SHOTS // (len(groups) * len(PEER_FACTORS)), []
    for factor in PEER_FACTORS:
        circuit = PassManager([GateFoldingPass(factor)]).run(restrict(compiled, wires))
        circuit.save_density_matrix(range(len(final)))
        state = (
            AerSimulator(method="density_matrix")
            .run(circuit, noise_model=model)
            .result()
            .data()["density_matrix"]
        )
        means.append(np.concatenate([_sampled(state, group, shots, rng) for group in groups], axis=1))
    fits = np.array([[_fits(term) for term in run] for run in np.transpose(means, (1, 2, 0))])
    return np.concatenate([group.coeffs.real for group in groups]) @ fits


def _sampled(state: DensityMatrix, group: SparsePauliOp, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Five runs' means of terms that share their shots, drawn from their exact means and covariances."""
    matrix, indices = np.asarray(state), np.arange(state.dim)

    def mean(pauli: Pauli) -> float:
        x, z = (int(bits @ (1 << np.arange(len(bits)))) for bits in (pauli.x, pauli.z))
        signs = 1 - 2 * (np.bitwise_count(indices & z) & 1).astype(int)
        return float((1j ** (x & z).bit_count() * matrix[indices, indices ^ x] @ signs).real)

    means = np.array([mean(pauli) for pauli in group.paulis])
    covariances = np.array([[mean(a @ b) for b in group.paulis] for a in group.paulis]) - np.outer(
        means, means
    )
    return rng.multivariate_normal(means, covariances / shots, 5, check_valid="ignore", method="eigh")


def _fits(values: np.ndarray) -> list[float]:
    linear, quadratic = (np.polyfit(PEER_FACTORS, values, degree)[-1] for degree in (1, 2))
    try:
        [exponential, _], _ = curve_fit(
            lambda x, a, b: a * np.exp(-b * x), PEER_FACTORS, values, (linear, 0.05), maxfev=200
        )
    except RuntimeError:
        exponential = linear
    # A term that is only noise has no exponential, and falls back to the line.
    is_valid = abs(exponential) <= 1.01 and len(set(np.sign(values))) == 1
    return [exponential if is_valid else linear, linear, quadratic]


def wide() -> None:
    heading("Ten and twelve qubits on FakeKingston, in mHa", "State", *COLUMNS)
    for name, precision in (("LiH, 5 orbitals", 1e-3), ("H6", 4e-3)):
        row(name, *runs(lucj(name), device("FakeKingston"), 1, precision).cells())


def ideal() -> None:
    heading("Without noise, in mHa", "Mitigation", *COLUMNS)
    for choice in ("full", ["extrapolation", "reference"]):
        row(choice, *runs(lucj("H4"), AerSimulator(), 3, 2e-3, choice).cells())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {own.__name__: own for own in (bias, mismatch, coverage, blind, rdm, peers, wide, ideal)}
    for table in sys.argv[1:] or tables:
        tables[table]()
