"""Local mitigation of lattice fermions, against exact values. docs/lattices.md has the results.

    python -m benchmarks.lattices [--device module.py] [table[:row] ...]

The tables are wide, models, peer, width and depth. They run on ``FakeMiami``, or on the stand-in of a module:
its ``Device(columns, seed, rows=, overrotation=)`` is a sampler whose ``backend`` is a grid of qubits.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from importlib.util import module_from_spec, spec_from_file_location
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit_ibm_runtime.fake_provider import FakeMiami
from qiskit_mitigation.zne import GateFoldingPass
from scipy.optimize import curve_fit

from benchmarks.lattice_models import Quench, hubbard, interleaved, spinless, square
from benchmarks.measuring import isolated
from qiskit_fermionic_shadows import FermionicShadowEstimator

LOCAL = "local-extrapolation"
PEER_FACTORS = np.array([1, 3, 5])
PEER_CALIBRATION_SHOTS = 50_000
COLUMNS = "Shots | Waits | Raw error | Error | Standard error | Systematic error | Covered"

Rows = Iterator[Callable[[], list[object]]]


class TimedSampler(BaseSamplerV2):
    """Keeps the time of a stand-in apart from the estimator's."""

    def __init__(self, device: Any):
        self.device, self.seconds = device, 0.0

    def run(self, pubs: Any, *, shots: int | None = None) -> Any:
        start = time.thread_time()
        job = self.device.run(pubs, shots=shots)
        self.seconds += time.thread_time() - start
        return job


@cache
def stand_in(path: str) -> dict[str, Any]:
    spec = spec_from_file_location("stand_in", path)
    sys.modules[spec.name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return vars(module)


def _device(path: str | None, quench: Quench, **noise: float) -> tuple[Any, TimedSampler | None]:
    if path is None:
        return FakeMiami(), None
    device = stand_in(path)["Device"](quench.circuit.num_qubits // quench.rows, 1, rows=quench.rows, **noise)
    return device.backend, TimedSampler(device)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(abs(values) ** 2)))


def measure(
    path: str | None, quench: Quench, precision: float, mitigation: str = "full", **noise: float
) -> tuple[Any, float]:
    """The result of a run, and the estimator's own CPU seconds."""
    backend, sampler = _device(path, quench, **noise)
    start = time.process_time()
    estimator = FermionicShadowEstimator(backend, sampler=sampler, mitigation=mitigation, seed=1)
    result = estimator.run([(quench.circuit, quench.observables)], precision=precision).result()[0]
    return result, time.process_time() - start - (sampler.seconds if sampler else 0)


def cells(quench: Quench, result: Any) -> list[object]:
    data, spent = result.data, result.metadata
    quality = _quality(quench.exact, data.raw_evs, data.evs, data.stds, data.systematic_errors)
    return [quench.name, f"{spent['total_shots']:,}", spent["rounds"], *quality]


def _quality(exact: Any, raw: Any, values: Any, stds: Any, systematic: Any) -> list[str]:
    covered = np.mean(abs(values - exact) <= 2 * np.hypot(stds, systematic) + 1e-9)
    both = [f"{rms(errors):.4f} ({errors.max():.4f})" for errors in (stds, systematic)]
    return [f"{rms(raw - exact):.4f}", f"{rms(values - exact):.4f}", *both, f"{covered:.0%}"]


def row(path: str | None, quench: Quench, *options: Any, **noise: float) -> list[object]:
    return cells(quench, measure(path, quench, *options, **noise)[0])


def wide(path: str | None) -> Rows:
    print(f"| State | {COLUMNS} |")
    yield lambda: row(path, hubbard(20, 2), 0.01)
    yield lambda: row(path, hubbard(50, 2), 0.01)
    yield lambda: row(path, spinless(40, 5, dt=0.15), 0.01)
    yield lambda: row(path, spinless(8, 15), 0.02)


def models(path: str | None) -> Rows:
    print(f"| State | {COLUMNS} |")
    paired, chain = hubbard(10, 2, -4, in_pairs=True), hubbard(10, 2)
    lattice, sites = paired.lattice, np.triu_indices(10, 1)
    pairs = [each for step in (1, 2) for each in lattice.pair_correlation(range(10 - step), range(step, 10))]
    spins = [4 * each for each in chain.lattice.spin_correlation(*sites)]
    far = [*spins, *chain.lattice.charge_correlation(*sites)]
    yield lambda: row(path, hubbard(10, 2, 12), 0.01)
    yield lambda: row(path, paired, 0.01)
    yield lambda: row(path, paired.measuring(pairs, "Its pair correlations over 1 and 2 sites"), 0.01)
    yield lambda: row(path, chain.measuring(far, "Spin and charge at all distances, 10 sites"), 0.02)
    yield lambda: row(path, interleaved(8), 0.01)
    yield lambda: row(path, square(6, 3), 0.02)
    yield lambda: _one_rdm(path, spinless(30, 1))
    if path:
        turned = replace(chain, name=f"{chain.name}, over-rotated by 0.08")
        yield partial(row, path, turned, 0.01, overrotation=0.08)


def _one_rdm(path: str | None, quench: Quench) -> list[object]:
    lattice, (backend, sampler) = quench.lattice, _device(path, quench)
    first, second = np.triu_indices(len(lattice.sites))
    real = quench.measuring(list(lattice.hopping(first, second))).exact / 2
    imaginary, apart = np.zeros(len(real)), first != second
    imaginary[apart] = quench.measuring(list(lattice.current(first[apart], second[apart]))).exact / 2
    estimator = FermionicShadowEstimator(backend, sampler=sampler, seed=1)
    shadow = estimator.collect(quench.circuit, order=1, precision=0.02)
    rdm, raw = shadow.rdm(1), shadow.unmitigated().rdm(1).value
    parts = (part[first, second] for part in (raw, rdm.value, rdm.std, rdm.systematic_error))
    return [f"1-RDM: {quench.name}", f"{shadow.shots:,}", "", *_quality(real + 1j * imaginary, *parts)]


def peer(path: str | None) -> Rows:
    print("| State | Shots | Ours | Runtime's default fit | Its linear fit |")

    def compare(quench: Quench, precision: float) -> list[object]:
        result = measure(path, quench, precision)[0]
        shots = result.metadata["total_shots"]
        values = [result.data.evs, *_runtime_values(quench, shots, *_device(path, quench))]
        return [quench.name, f"{shots:,}", *(f"{rms(each - quench.exact):.4f}" for each in values)]

    if path:
        yield lambda: compare(hubbard(16, 2), 0.01)
        yield lambda: compare(spinless(16, 4, dt=0.15), 0.01)
        yield lambda: compare(hubbard(7, 2), 0.005)


def _runtime_values(quench: Quench, shots: int, backend: Any, sampler: Any) -> np.ndarray:
    """Runtime's resilience level 2, rebuilt: two-qubit gates folded, qubit-wise groups, and equal shots.

    Its readout calibration is not counted. It is not twirled, so it suits only a device with Pauli errors.
    """
    compiled = transpile(quench.circuit, backend, optimization_level=3, seed_transpiler=0)
    qubits = compiled.layout.final_index_layout()
    every = SparsePauliOp.sum(quench.observables).paulis.unique()
    groups = PauliList(
        [pauli for pauli in every if pauli.x.any() or pauli.z.any()]
    ).group_qubit_wise_commuting()
    each = shots // (len(groups) * len(PEER_FACTORS))

    def read(circuit: QuantumCircuit, group: PauliList, count: int) -> np.ndarray:
        """The terms' means, with the bits flipped before half of the readouts."""
        pubs = []
        for flip in (False, True):
            end = QuantumCircuit(circuit.num_qubits, len(qubits))
            if circuit.size():
                for q in np.flatnonzero((group.x & group.z).any(axis=0)):
                    end.sdg(qubits[q])
                for q in np.flatnonzero(group.x.any(axis=0)):
                    end.h(qubits[q])
            if flip:
                end.x(qubits)
            end = transpile(end, basis_gates=["rz", "sx", "x"], optimization_level=1)
            end.measure(qubits, range(len(qubits)))
            pubs.append(end.compose(circuit, front=True))
        results = sampler.run(pubs, shots=count // 2).result()
        bits = [result.data.c.to_bool_array("little") ^ bool(flip) for flip, result in enumerate(results)]
        odd = np.concatenate(bits).astype(np.float32) @ (group.x | group.z).T.astype(np.float32) % 2
        return 1 - 2 * odd.mean(axis=0, dtype=float)

    folds, fits = [PassManager([GateFoldingPass(int(k))]).run(compiled) for k in PEER_FACTORS], {}
    for group in groups:
        scales = read(QuantumCircuit(compiled.num_qubits), group, PEER_CALIBRATION_SHOTS)
        means = np.array([read(circuit, group, each) for circuit in folds]).T
        for pauli, mean, scale in zip(group.to_labels(), means, scales, strict=True):
            fits[pauli] = _runtime_fits(mean / scale, np.sqrt((1 - mean**2) / each) / scale)
    return np.transpose(
        [sum(c.real * fits.get(p, np.ones(2)) for p, c in each.to_list()) for each in quench.observables]
    )


def _runtime_fits(means: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """An exponential unless its value or its error is out of range, as Runtime has it; and a line."""
    line = np.polyfit(PEER_FACTORS, means, 1, w=1 / stds)[-1]
    try:
        [value, _], covariance = curve_fit(
            lambda x, a, b: a * np.exp(b * x), PEER_FACTORS, means, (line, -0.05), stds, absolute_sigma=True
        )
    except RuntimeError:
        return np.array([line, line])
    std = np.sqrt(covariance[0, 0])
    return np.array([value if std <= 1 and abs(value) + std <= 2 else line, line])


def _width_cells(path: str | None, sites: int) -> list[object]:
    warnings.simplefilter("ignore")
    measure(path, hubbard(2, 1), 0.1, LOCAL)
    result, seconds = measure(path, quench := hubbard(sites, 2), 0.02, LOCAL)
    error = rms(result.data.evs - quench.exact)
    shots = f"{result.metadata['total_shots']:,}"
    return [2 * sites, len(quench.observables), shots, f"{error:.4f}", f"{seconds:.1f}"]


def width(path: str | None) -> Rows:
    print("| Qubits | Observables | Shots | Error | CPU seconds | Peak MB |")

    def with_memory(sites: int) -> list[object]:
        found, peak = isolated(_width_cells, path, sites)
        return [*found, round(peak)]

    return (partial(with_memory, sites) for sites in (6, 24, 60))


def depth(path: str | None) -> Rows:
    print(f"| State | {COLUMNS} |")
    return (partial(row, path, spinless(8, steps), 0.02, LOCAL) for steps in (4, 8, 12))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {table.__name__: table for table in (wide, models, peer, width, depth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device")
    parser.add_argument("tables", nargs="*", default=list(tables))
    arguments = parser.parse_args()
    for name, _, place in (wanted.partition(":") for wanted in arguments.tables):
        for index, make in enumerate(tables[name](arguments.device)):
            if place in ("", str(index)):
                print("|", " | ".join(map(str, make())), "|", flush=True)
