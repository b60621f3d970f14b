"""What ``mitigation="full"`` leaves of the bias, what it costs, and whether its errors are honest.

    python -m benchmarks.full [--runs N] [--circuits FOLDER] [--device FILE] [--recorded FILE] [table ...]

The tables are depth, others, hidden, peers, rdm, width and recorded. Errors are taken against the same
circuit without noise. ``--circuits`` has JSON files of LUCJ states to use in place of ones that are optimised
here: each has ``gates`` (name, qubits, angles) and ``hamiltonian`` (label, coefficient). ``--device`` is as
in ``benchmarks.lattices``. ``--recorded`` is the runs of Stanisic et al., arXiv:2112.02025, as a JSON list.
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import ffsim
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RZGate, RZZGate, get_standard_gate_name_mapping
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator, noise
from qiskit_mitigation.zne import GateFoldingPass
from scipy.optimize import curve_fit

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import active_qubits
from qiskit_fermionic_shadows.circuits.flatten import restrict
from qiskit_fermionic_shadows.mitigation.methods.reference import left_by_reference
from qiskit_fermionic_shadows.simulation.noise_models import Noise

from .lattices import stand_in
from .noise import device, heading, row
from .states import State, hardware_efficient, hubbard, lucj, uccsd

# The constants of the cancellation were chosen on these: each one's file, molecule and layers.
DEEP = {"h4": ("H4", 1), "h4-2-layers": ("H4", 2), "h4-4-layers": ("H4", 4), "h6": ("H6", 1)}
COLUMNS = (
    "Method | Runs | Bias | Standard error | Systematic error | Cost, Ha² | Covered | Forecast | Seconds"
)
CHEMICAL_ACCURACY = 1.6e-3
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


def deep(name: str, folder: Path | None) -> State:
    if folder is None:
        return lucj(*DEEP[name])
    data, gates = json.loads((folder / f"{name}.json").read_text()), get_standard_gate_name_mapping()
    hamiltonian = SparsePauliOp.from_list(data["hamiltonian"])
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    for gate, qubits, angles in data["gates"]:
        circuit.append(gates[gate].base_class(*angles), qubits)
    return State(name, circuit, hamiltonian, None)


@dataclass(frozen=True)
class Runs:
    """A row for each run: its error, its two errors, its shots and CPU seconds; and the ``forecast``."""

    table: np.ndarray
    method: str
    forecast: Any

    def cells(self) -> list[object]:
        errors, stds, systematic, shots, seconds = self.table.T
        count, std = len(errors), np.sqrt(np.mean(stds**2))
        ratios = self.forecast.shots / shots.mean(), self.forecast.systematic_error / systematic.mean()
        return [
            self.method,
            count,
            f"{1e3 * errors.mean():.1f} ± {1e3 * std / np.sqrt(count):.1f}",
            *(f"{size:.1f}" for size in (1e3 * std, 1e3 * systematic.mean(), np.mean(stds**2 * shots))),
            np.sum(abs(errors) <= 2 * np.hypot(stds, systematic)),
            "{:.2f}; {:.1f}".format(*ratios),
            f"{seconds.mean():.0f}",
        ]


def runs(state: State, connect: Callable[[int], dict[str, Any]], count: int, precision: float) -> Runs:
    """Each is the first call of an estimator that has no option but its device and a seed."""
    rows, energy, pubs = [], state.energy, [(state.circuit, state.hamiltonian)]
    for seed in range(count):
        start, estimator = time.process_time(), FermionicShadowEstimator(**connect(seed), seed=seed)
        [result] = estimator.run(pubs, precision=precision).result()
        data, shots = result.data, result.metadata["total_shots"]
        rows.append(
            (data.evs - energy, data.stds, data.systematic_errors, shots, time.process_time() - start)
        )
    forecast = FermionicShadowEstimator(**connect(0)).predict_cost(pubs, precision=precision)
    return Runs(np.array(rows, dtype=float), result.metadata["mitigation"][-1], forecast)


def on(backend: Any) -> Callable[[int], dict[str, Any]]:
    return lambda _: {"backend": backend}


def depth(given: argparse.Namespace) -> None:
    heading("FakeKingston at chemical accuracy, in mHa", "State", *COLUMNS.split(" | "))
    for name in given.only or DEEP:
        state = deep(name, given.circuits)
        row(state.name, *runs(state, on(device("FakeKingston")), given.runs, CHEMICAL_ACCURACY).cells())


def others(given: argparse.Namespace) -> None:
    """These chose only the two constants of the forecast of the systematic error."""
    cases = [
        (lambda: lucj("H2O"), "FakeTorino", 2e-3),
        (lambda: lucj("H4 stretched"), "FakeMiami", 2e-3),
        (lambda: lucj("H2"), "over-rotated", 1.6e-3),
        (lambda: lucj("H2O"), "decaying and detuned", 1.6e-3),
        (lambda: lucj("LiH, 3 orbitals"), "FakeSherbrooke", 1.6e-3),
        (lambda: uccsd("H2/STO-3G"), "FakeManilaV2", 1.6e-3),
        (lambda: uccsd("H2"), "FakeKingston", 5e-3),
        (hubbard, "FakeFez", 3e-4),
        (hardware_efficient, "FakeFez", 1e-3),
        (lambda: lucj("H2O"), "FakeBoston", 1.5e-2),
    ]
    heading("Other states and devices, in mHa", "State", "Device", *COLUMNS.split(" | "))
    tables = []
    for make, name, precision in cases:
        state, backend = make(), device(name) if name.startswith("Fake") else impostor(name)
        row(state.name, name, *(own := runs(state, on(backend), given.runs, precision)).cells())
        tables.append(own.table)
    scores = np.concatenate([table[:, 0] / np.hypot(table[:, 1], table[:, 2]) for table in tables])
    print(f"\n{np.sum(abs(scores) <= 2)} of {len(scores)} errors are within twice the combined error.")
    print(f"Their root mean square is {np.sqrt(np.mean(scores**2)):.2f} of it.")


def hidden(given: argparse.Namespace) -> None:
    """Every row of insertions is really sent, so the standard error has their draw."""
    heading("A sampler whose noise is not reported, in mHa", "Noise", *COLUMNS.split(" | "))
    state = deep("h4-2-layers", given.circuits)
    for changes in ({}, {"overrotation": 0.02, "drift": 0.01}):

        def connect(seed: int, changes: dict[str, float] = changes) -> dict[str, Any]:
            sampler = stand_in(given.device)["Device"](8, seed, **changes)
            return {"backend": sampler.backend, "sampler": sampler, "max_seconds": 10_000}

        row(changes or "Pauli errors", *runs(state, connect, given.runs, 2 * CHEMICAL_ACCURACY).cells())


def rdm(given: argparse.Namespace) -> None:
    """The product of two independent runs' errors has the squared bias as its mean."""
    title = "The packed 2-RDM on FakeKingston, from two runs of 2,000,000 shots: Frobenius norms"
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
        for choice, shots in (("auto", 500_000), ("full", 2_000_000)):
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


def peers(given: argparse.Namespace) -> None:
    """qiskit-mitigation's methods, from exact states, as local mode would simulate every twirl anew.

    Each is given exact readout, twirling and the true noise for nothing, and no qubit decays while it waits.
    """
    title = f"Root mean square error in mHa, on FakeKingston at {PEER_SHOTS:,} shots"
    heading(title, "State", "cz", "Folding, best fit", "Probabilistic error cancellation", "Ours")
    backend = device("FakeKingston")
    for name in given.only or list(DEEP)[:3]:
        state = deep(name, given.circuits)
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


def width(given: argparse.Namespace) -> None:
    heading(
        "Forecasts for FakeKingston at chemical accuracy", "State", "Cost, Ha²", "Seconds", "Systematic error"
    )
    for state in map(lucj, ("H6", "H8")):
        estimator = FermionicShadowEstimator(device("FakeKingston"))
        cost = estimator.predict_cost([(state.circuit, state.hamiltonian)], precision=CHEMICAL_ACCURACY)
        sizes = cost.shots * CHEMICAL_ACCURACY**2, cost.seconds, 1e3 * cost.systematic_error
        row(state.name, *(f"{size:.1f}" for size in sizes))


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
    tables = {own.__name__: own for own in (depth, others, hidden, peers, rdm, width, recorded)}
    parser = argparse.ArgumentParser()
    parser.add_argument("tables", nargs="*", default=["depth", "others", "peers", "rdm", "width"])
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--only", action="append", choices=DEEP, help="a state of the tables depth and peers")
    parser.add_argument("--device")
    parser.add_argument("--circuits", type=Path)
    parser.add_argument("--recorded", type=Path)
    arguments = parser.parse_args()
    for table in arguments.tables:
        tables[table](arguments)
