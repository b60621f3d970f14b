"""What ``mitigation="full"`` leaves of the bias, what it costs, and whether its errors are honest.

    python -m benchmarks.full [--runs N] [--recorded FILE] [accuracy] [large] [peers] [recorded]

Errors are taken against the same circuit without noise. No constant was chosen on these molecules or on these
fake backends. ``--recorded`` is the runs of Stanisic et al., arXiv:2112.02025, as a JSON list.
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RZGate, RZZGate
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime import fake_provider
from qiskit_mitigation.zne import GateFoldingPass
from scipy.optimize import curve_fit

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import active_qubits
from qiskit_fermionic_shadows.circuits.flatten import restrict
from qiskit_fermionic_shadows.mitigation.methods.reference import left_by_reference
from qiskit_fermionic_shadows.simulation.noise_models import Noise

from .states import State, hardware_efficient, lucj, uccsd
from .tables import heading, row

CHEMICAL_ACCURACY = 1.6e-3
PEER_FACTORS, PEER_SHOTS = (1, 3, 5), 4_000_000
COLUMNS = "State | Device | Raw error | Bias | Systematic error | Covered | Seconds | Waits | Forecast | CPU"


@cache
def device(name: str) -> Any:
    return getattr(fake_provider, name)() if name.startswith("Fake") else impostor(name)


def impostor(kind: str) -> AerSimulator:
    """A device that reports FakePittsburgh's errors, and has others: of a like strength, and coherent."""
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
    return AerSimulator.from_backend(device("FakePittsburgh"), noise_model=model)


def measure(state: State, name: str, count: int) -> np.ndarray:
    """Print the means of first calls that have no option but a seed. Returns each error over its bar."""
    rows, energy, pubs = [], state.energy, [(state.circuit, state.hamiltonian, None, CHEMICAL_ACCURACY)]
    for seed in range(count):
        start, estimator = time.process_time(), FermionicShadowEstimator(device(name), seed=seed)
        forecast = estimator.predict_cost(pubs)
        [result] = estimator.run(pubs).result()
        data, bill = result.data, (result.metadata["device_seconds"], result.metadata["rounds"])
        sizes = data.raw_evs - energy, data.evs - energy, data.stds, data.systematic_errors
        rows.append((*(1e3 * size for size in sizes), *bill, time.process_time() - start))
    raw, errors, stds, systematic, seconds, rounds, cpu = np.array(rows, dtype=float).T
    scores = errors / np.hypot(stds, systematic)
    row(
        state.name,
        name,
        f"{raw.mean():.0f}",
        f"{errors.mean():.1f} ± {np.sqrt(np.mean(stds**2) / count):.1f}",
        f"{systematic.mean():.1f}",
        f"{np.sum(abs(scores) <= 2)} of {count}",
        f"{seconds.mean():,.0f}",
        f"{rounds.max():.0f}",
        f"{forecast.seconds / seconds.mean():.1f}; {1e3 * forecast.systematic_error / systematic.mean():.1f}",
        f"{cpu.mean():.0f}",
    )
    return scores


def accuracy(given: argparse.Namespace) -> None:
    heading("At chemical accuracy, in mHa", *COLUMNS.split(" | "))
    cases = [
        (lucj("CH2O (4, 4)"), "FakePittsburgh"),
        (lucj("C2H4 (4, 4)"), "FakeMarrakesh"),
        (lucj("HCN (4, 4)"), "FakeBerlin"),
        (lucj("O3 (6, 4)", 2), "FakeAachen"),
        (lucj("HCN (4, 4)", 4), "FakePittsburgh"),
        (lucj("CH2O (4, 3)"), "FakeBrussels"),
        (lucj("C2H4 (4, 4)"), "FakeBrussels"),
        (uccsd("CH2O (4, 3)"), "FakeMarrakesh"),
        (hardware_efficient("CH2O (4, 3)"), "FakeAachen"),
        (lucj("CH2O (4, 4)"), "over-rotated"),
        (lucj("CH2O (4, 4)"), "decaying"),
    ]
    scores = np.concatenate([measure(state, name, given.runs) for state, name in cases])
    print(f"\n{np.sum(abs(scores) <= 2)} of {len(scores)} errors are within twice the combined error.")
    print(f"Their root mean square is {np.sqrt(np.mean(scores**2)):.2f} of it.")


def large(given: argparse.Namespace) -> None:
    """One run on 12 qubits, and the forecast for 16."""
    heading("At chemical accuracy, in mHa", *COLUMNS.split(" | "))
    measure(lucj("CH2O (6, 6)"), "FakePittsburgh", 1)
    state, estimator = lucj("C2H4 (8, 8)"), FermionicShadowEstimator(device("FakePittsburgh"))
    print(
        state.name, estimator.predict_cost([(state.circuit, state.hamiltonian)], precision=CHEMICAL_ACCURACY)
    )


def peers(given: argparse.Namespace) -> None:
    """qiskit-mitigation's methods, from exact states, as local mode would simulate every twirl anew.

    Each is given exact readout, twirling and the true noise for nothing, and no qubit decays while it waits.
    """
    title = f"Root mean square error in mHa, on FakePittsburgh at {PEER_SHOTS:,} shots"
    heading(title, "State", "cz", "Folding, best fit", "Probabilistic error cancellation", "Ours")
    backend = device("FakePittsburgh")
    for state in (lucj("CH2O (4, 4)"), lucj("HCN (4, 4)", 4)):
        compiled = transpile(state.circuit, backend, optimization_level=3, seed_transpiler=0)
        folded, cancelled = _peer_errors(compiled, state, backend)
        estimator = FermionicShadowEstimator(backend, seed=0)
        ours = estimator.collect(state.circuit, observables=state.hamiltonian, shots=PEER_SHOTS)
        value = ours.expectation(state.hamiltonian)
        errors = folded, cancelled, np.hypot(value.std, value.systematic_error)
        row(state.name, compiled.count_ops()["cz"], *(f"{1e3 * error:.1f}" for error in errors))


def _peer_errors(compiled: QuantumCircuit, case: State, backend: Any) -> tuple[float, float]:
    """That of the best of an exponential, a linear and a quadratic fit; and that of exact cancellation."""
    hamiltonian = case.hamiltonian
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
        if factor == 1:
            cancelled = _cancelled(state, groups, compiled, backend, Statevector(case.circuit))
        means.append(np.concatenate([_sampled(state, group, shots, rng) for group in groups], axis=1))
    fits = np.array([[_fits(term) for term in run] for run in np.transpose(means, (1, 2, 0))])
    errors = np.concatenate([group.coeffs.real for group in groups]) @ fits - case.energy
    return float(np.sqrt(np.mean(errors**2, axis=0)).min()), cancelled


def _cancelled(
    noisy: DensityMatrix,
    groups: list[SparsePauliOp],
    compiled: QuantumCircuit,
    backend: Any,
    ideal: Statevector,
) -> float:
    """The standard error with a new draw for every shot, and the shots dealt to the groups at best."""
    faults = 0.0
    for step in compiled.data:
        qubits = tuple(compiled.find_bit(qubit).index for qubit in step.qubits)
        faults += (backend.target[step.name][qubits].error or 0) * (1 + 2.0 ** -len(qubits))
    deviations = []
    for group in groups:
        terms = group[group.paulis.z.any(axis=1) | group.paulis.x.any(axis=1)]
        square = noisy.expectation_value((terms @ terms).simplify()).real
        deviations.append(np.sqrt(np.exp(4 * faults) * square - ideal.expectation_value(terms).real ** 2))
    return float(sum(deviations) / np.sqrt(PEER_SHOTS))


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


def recorded(given: argparse.Namespace) -> None:
    """A real device's bits have a Gaussian reference and no echoes, so they try the reference's rule."""
    heading("⟨n_p n_q⟩ on a real device", "Particles", "Raw error", "Error", "Combined error", "Covered")
    by_numbers: dict[tuple[int, ...], list[np.ndarray]] = {}
    for run in json.loads(given.recorded.read_text()):
        n = len(run["exact"])
        first, second = np.triu_indices(n)
        # An occupation is (1 − Z) / 2, so each element is a sum of three products of Z and a constant.
        elements = np.zeros((len(first), len(first)))
        np.add.at(elements, (np.arange(len(first)), np.flatnonzero(first == second)[first]), -1 / 4)
        np.add.at(elements, (np.arange(len(first)), np.flatnonzero(first == second)[second]), -1 / 4)
        elements += np.diag(first != second) / 4
        constants = np.where(first == second, 1 / 2, 1 / 4)
        (own, own_variance), (seen, variance) = (
            _products(run[key], first, second) for key in ("counts", "reference_counts")
        )
        exact, known = (np.array(run[key])[first, second] for key in ("exact", "reference_exact"))
        own, seen, known = (np.linalg.solve(elements, each - constants) for each in (own, seen, known))
        left = left_by_reference(own, known, seen - known, np.ones(len(own), dtype=bool)).mapped(elements)
        raw = elements @ own + constants - exact
        errors, bars = raw - elements @ (seen - known), np.sqrt(left.errors**2 + own_variance + variance)
        by_numbers.setdefault(tuple(run["num_particles"]), []).append(
            np.array([raw, errors, bars])[:, exact > 1e-9]
        )
    for numbers, parts in by_numbers.items():
        raw, errors, bars = np.hstack(parts)
        sizes = (f"{np.sqrt(np.mean(each**2)):.4f}" for each in (raw, errors, bars))
        row(numbers, *sizes, f"{np.mean(abs(errors) <= 2 * bars):.0%}")


def _products(counts: dict[str, int], first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bits, shots = np.array([list(map(int, key[::-1])) for key in counts]), np.array(list(counts.values()))
    means = shots @ (bits[:, first] * bits[:, second]) / shots.sum()
    return means, means * (1 - means) / shots.sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {own.__name__: own for own in (accuracy, large, peers, recorded)}
    parser = argparse.ArgumentParser()
    parser.add_argument("tables", nargs="*", default=["accuracy", "large", "peers"])
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--recorded", type=Path)
    arguments = parser.parse_args()
    for table in arguments.tables:
        tables[table](arguments)
