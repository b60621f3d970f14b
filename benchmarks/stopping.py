"""The bias that ``collect(precision=...)`` gains by stopping on the errors that it sees.

Run it with ``python -m benchmarks.stopping``, or with a factor on the numbers of runs after that.

A run whose first shots happen to scatter little stops early, so those shots weigh more than they should. The
mean over a few hundred runs is too noisy to show that bias. But Wald's identity says that N × (value − truth)
has mean zero for any rule of stopping after N shots, so the bias is −Cov(value, N) / mean(N), which the same
runs give far more exactly. In standard errors, it is at most the relative spread of N. With mitigation
the identity is approximate, as each round is a ratio.

Each row repeats one call. ``Bias`` is that of the worst RDM element, in its standard errors. z is
(value − truth) / std, taken over all elements that are not known beforehand. The last column is the simplest
rule without the bias: the same mean number of shots, fixed in advance. Sizing one round by the first and then
dropping the first would do that, at the cost of ``Shots in the first``.
"""

from __future__ import annotations

import logging
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator

# The weight of the doubly excited determinant, for two electrons in two orbitals.
STATES = {"H2": 0.013, "stretched": 0.25, "cat": 0.5}
PAIRS = [(p, q) for p in range(4) for q in range(p + 1, 4)]


@dataclass(frozen=True)
class Case:
    scheme: str
    state: str
    precision: float
    runs: int
    is_declared: bool = False
    mitigation: str | None = None


CASES = [
    Case("auto", "H2", 0.05, 100),
    Case("auto", "cat", 0.05, 100),
    Case("auto", "stretched", 0.01, 100),
    Case("auto", "H2", 0.05, 100, is_declared=True),
    *(Case(scheme, "H2", 0.05, 100) for scheme in ("fgu", "nc", "sorted-insertion", "pauli-shadow")),
    Case("fgu", "H2", 0.15, 100),
    *(Case("auto", "H2", precision, 50, mitigation="readout") for precision in (0.06, 0.03, 0.005)),
    Case("auto", "stretched", 0.03, 50, mitigation="readout"),
    Case("auto", "H2", 0.03, 50, is_declared=True, mitigation="auto"),
]


class RoundLog(logging.Handler):
    """Keeps the shots of the rounds that the package logs."""

    def __init__(self) -> None:
        super().__init__()
        self.shots: list[int] = []

    def emit(self, record: logging.LogRecord) -> None:
        if found := re.match(r"Running a round of at most (\d+) shots", record.getMessage()):
            self.shots.append(int(found[1]))


def pair_state(weight: float) -> QuantumCircuit:
    circuit = QuantumCircuit(4)
    circuit.ry(-2 * np.arcsin(np.sqrt(weight)), 1)
    circuit.cx([1, 1, 2], [2, 0, 3])
    circuit.x([0, 2])
    return circuit


def misreading_simulator() -> AerSimulator:
    """Its only noise is corrected exactly, so that the truth is the noiseless value."""
    model = NoiseModel(basis_gates=["cx", "rz", "sx", "x"])
    model.add_all_qubit_readout_error(ReadoutError([[0.97, 0.03], [0.08, 0.92]]))
    return AerSimulator(noise_model=model)


def exact_elements(circuit: QuantumCircuit) -> np.ndarray:
    """The 1-RDM and the packed 2-RDM, in the order of `measured_elements`."""
    labels = [f"+_{p} -_{q}" for p in range(4) for q in range(4)]
    labels += [f"+_{p} +_{q} -_{s} -_{r}" for p, q in PAIRS for r, s in PAIRS]
    operators = JordanWignerMapper().map([FermionicOp({label: 1}, num_spin_orbitals=4) for label in labels])
    return np.array([Statevector(circuit).expectation_value(operator) for operator in operators])


def measured_elements(shadows: list[FermionicShadow]) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors, with a row for each shadow."""
    rows = [
        np.hstack([np.reshape(shadow.rdm(k, packed=True), (2, -1)) for k in (1, 2)]) for shadow in shadows
    ]
    values, stds = np.swapaxes(rows, 0, 1)
    return values, stds.real


def with_error(samples: np.ndarray, form: str) -> str:
    return f"{samples.mean():{form}} ± {samples.std(ddof=1) / np.sqrt(len(samples)):{form.lstrip('+')}}"


def calibration(errors: np.ndarray, stds: np.ndarray) -> str:
    """The mean of z², and the coverage of 95% intervals on the diagonals, whose elements are real."""
    is_measured = stds.min(axis=0) > 1e-9
    is_diagonal = np.concatenate([np.eye(4, dtype=bool).ravel(), np.eye(6, dtype=bool).ravel()])
    scores = np.abs(errors[:, is_measured]) / stds[:, is_measured]
    covered = 100 * (scores[:, is_diagonal[is_measured]] <= 1.96)
    return f"{with_error((scores**2).mean(axis=1), '.2f')}, {with_error(covered.mean(axis=1), '.1f')}%"


def stopping_bias(errors: np.ndarray, stds: np.ndarray, shots: np.ndarray) -> str:
    """The worst element's. Half of the runs pick it and the others measure it, or noise would be picked."""
    is_measured = stds.min(axis=0) > 1e-9
    scaled = errors.real[:, is_measured] / np.sqrt(np.mean(stds[:, is_measured] ** 2, axis=0))
    terms = -(scaled - scaled.mean(axis=0)) * (shots / shots.mean() - 1)[:, None]
    samples = []
    for picking, measuring in ((terms[::2], terms[1::2]), (terms[1::2], terms[::2])):
        worst = np.abs(picking.mean(axis=0)).argmax()
        samples.append(measuring[:, worst] * np.sign(picking[:, worst].mean()))
    return with_error(np.concatenate(samples), ".3f")


def row(case: Case, runs: int, log: RoundLog) -> list[Any]:
    circuit = pair_state(STATES[case.state])
    exact = exact_elements(circuit)
    estimator = FermionicShadowEstimator(
        misreading_simulator() if case.mitigation else None,
        scheme=case.scheme,
        num_particles=(1, 1) if case.is_declared else None,
        mitigation=case.mitigation,
        seed=0,
    )
    shadows, rounds = [], []
    for _ in range(runs):
        log.shots = []
        shadows.append(estimator.collect(circuit, precision=case.precision))
        rounds.append(log.shots)
    if not all(rounds):
        raise RuntimeError("The package no longer logs its rounds in the words that RoundLog knows.")
    shots = np.array([shadow.shots for shadow in shadows])
    values, stds = measured_elements(shadows)
    fixed = measured_elements([estimator.collect(circuit, shots=int(shots.mean())) for _ in range(runs)])
    return [
        case.scheme + ", declared" * case.is_declared,
        case.state,
        case.mitigation or "none",
        case.precision,
        f"{np.mean([len(sizes) > 1 for sizes in rounds]):.0%}",
        f"{np.mean([sizes[0] / sum(sizes) for sizes in rounds]):.0%}",
        f"{shots.mean():,.0f} ± {shots.std() / shots.mean():.0%}",
        stopping_bias(values - exact, stds, shots),
        calibration(values - exact, stds),
        calibration(fixed[0] - exact, fixed[1]),
    ]


def main(factor: float) -> None:
    log, logger = RoundLog(), logging.getLogger("qiskit_fermionic_shadows")
    logger.addHandler(log)
    logger.setLevel(logging.DEBUG)
    header = ["Scheme", "State", "Mitigation", "Precision", "Runs with a second round"]
    header += ["Shots in the first", "Shots", "Bias", "Mean z², coverage", "The same at fixed shots"]
    print("|", " | ".join(header), "|\n" + "| --- " * len(header) + "|")
    for case in CASES:
        print("|", " | ".join(map(str, row(case, round(factor * case.runs), log))), "|", flush=True)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 1)
