"""Seconds and waits on a stand-in for IBM's service, beside Runtime's estimator.

Run ``python -m benchmarks.bill [peer] [devices] [one_round] [loop] [coverage] [session]``. Every call asks
for a standard error of 2 mHa, and is billed by IBM's formula: 2 s a job, and the repetition delay plus 0.1 ms
an execution.
"""

from __future__ import annotations

import sys
import time
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import ffsim
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import EstimatorV2, Session, fake_provider
from qiskit_ibm_runtime.fake_provider import FakeJakartaV2, FakeKingston, FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator

from . import states
from .molecules import molecule, preparation
from .service import JOB_SECONDS, stand_in

PRECISION = 2e-3


@dataclass(frozen=True)
class Run:
    """One call, as the service billed it and as it was predicted."""

    waits: int
    jobs: int
    seconds: float
    predicted: float
    value: float
    std: float


def measure(
    state: states.State, seed: int, device: str = "FakeKingston", scale: float = 1, **options: Any
) -> Run:
    """A new estimator's first call, on a device with ``scale`` times the noise that it reports."""
    backend, pubs = stand_in(device, scale), [(state.circuit, state.hamiltonian)]
    estimator = FermionicShadowEstimator(backend, seed=seed, default_precision=PRECISION, **options)
    predicted = estimator.predict_cost(pubs).seconds if seed == 0 else np.nan
    backend.service.bill()
    data = estimator.run(pubs).result()[0].data
    return Run(*backend.service.bill(), predicted, float(data.evs), float(data.stds))


def runtime_seconds(state: states.State) -> float:
    """What Runtime's estimator is billed for one job of just the shots that the true error needs.

    It gives each group of qubit-wise commuting terms the same shots. The variances are exact, under the
    stand-in's noise, and it is charged for no mitigation.
    """
    backend = stand_in()
    noise, manager = (
        backend.service.noise,
        generate_preset_pass_manager(3, backend.service.noise.fake, seed_transpiler=0),
    )
    compiled = manager.run(state.circuit)
    qubits, variance = compiled.layout.final_index_layout(), 0.0
    groups = state.hamiltonian.group_commuting(qubit_wise=True)
    outcomes = np.arange(2 ** len(qubits))
    for group in groups:
        circuit = compiled.copy()
        circuit.add_register(*QuantumCircuit(1, len(qubits)).cregs)
        x, z = group.paulis.x.any(axis=0), group.paulis.z.any(axis=0)
        for q in np.flatnonzero(x):
            circuit.rz(0 if z[q] else np.pi / 2, qubits[q])
            circuit.sx(qubits[q])
        circuit.measure(qubits, circuit.cregs[-1])
        masks = (group.paulis.x | group.paulis.z) @ (1 << np.arange(len(qubits)))
        values = (1.0 - 2 * (np.bitwise_count(outcomes[:, None] & masks) & 1)) @ group.coeffs.real
        odds = noise.distribution(circuit)
        variance += odds @ values**2 - (odds @ values) ** 2
    return JOB_SECONDS + backend.service.shot_seconds * len(groups) * variance / PRECISION**2


def _mean(runs: list[Run], name: str) -> float:
    return float(np.nanmean([getattr(run, name) for run in runs]))


def _declared(state: states.State, mitigation: str | None) -> dict[str, Any]:
    return {"mitigation": mitigation, "num_particles": state.num_particles if mitigation else None}


def _transpiled(state: states.State) -> states.State:
    circuit = generate_preset_pass_manager(3, stand_in(), seed_transpiler=0).run(state.circuit)
    hamiltonian = state.hamiltonian.apply_layout(circuit.layout)
    return states.State(f"{state.name}, transpiled", circuit, hamiltonian, state.num_particles)


def peer(seeds: int = 5) -> None:
    """The default against Runtime's estimator, and against its own prediction."""
    print("| State | Mitigation | Runtime, s | Ours, s | Ratio | Most rounds | Predicted / billed |")
    print("| --- " * 7 + "|")
    cases = [states.paired("H2/STO-3G"), states.paired("H2"), *map(states.lucj, ("H2", "H4", "H2O"))]
    peers = [(state, runtime_seconds(state)) for state in cases]
    for state, theirs in [*peers, (_transpiled(cases[2]), peers[2][1])]:
        for mitigation in (None, "auto"):
            runs = [measure(state, seed, **_declared(state, mitigation)) for seed in range(seeds)]
            ours, rounds = _mean(runs, "seconds"), max(run.waits for run in runs)
            print(
                f"| {state.name} | {mitigation} | {theirs:.0f} | {ours:.1f} | {theirs / ours:.1f} | "
                f"{rounds} | {_mean(runs, 'predicted') / ours:.2f} |"
            )


def devices(seeds: int = 3) -> None:
    """The same on other devices, with their own simulated noise and by the estimator's own count."""
    print(
        "| State | Device | Mitigation | Seconds | Most rounds | Predicted / billed | One round / default |"
    )
    print("| --- " * 7 + "|")
    for state, name, mitigation in [
        (states.lucj("H4"), "FakeTorino", None),
        (states.lucj("H2O"), "FakeBoston", "auto"),
        (states.lucj("H2O"), "FakeKingston", "full"),
        (states.lucj("LiH, 3 orbitals"), "FakeMiami", "auto"),
        (states.hardware_efficient(), "FakeFez", None),
        (states.hubbard(), "FakeSherbrooke", "auto"),
    ]:
        backend, pubs = getattr(fake_provider, name)(), [(state.circuit, state.hamiltonian, None, PRECISION)]
        make = partial(FermionicShadowEstimator, backend, **_declared(state, mitigation))
        bills = [make(seed=seed).run(pubs).result().metadata for seed in range(seeds)]
        seconds = np.mean([bill["device_seconds"] for bill in bills])
        single = make(seed=0, one_round=True).run(pubs).result().metadata["device_seconds"]
        print(
            f"| {state.name} | {name} | {mitigation} | {seconds:.0f} | {max(b['rounds'] for b in bills)} | "
            f"{make().predict_cost(pubs).seconds / seconds:.2f} | {single / seconds:.2f} |"
        )


def one_round(seeds: int = 10) -> None:
    """``one_round=True`` against the default, with nothing declared unless mitigation needs it."""
    print(
        "| State | Mitigation | Default, s | One round, s | Ratio | Precision met | Worst error / precision |"
    )
    print("| --- " * 7 + "|")
    cases = [states.paired("H2/STO-3G"), *map(states.lucj, ("H2", "H2O", "H4 stretched"))]
    for state in cases:
        for mitigation in (None, "auto"):
            options = _declared(state, mitigation)
            default = _mean([measure(state, seed, **options) for seed in range(3)], "seconds")
            runs = [measure(state, seed, one_round=True, **options) for seed in range(seeds)]
            _print_one_round(
                state.name, mitigation, default, _mean(runs, "seconds"), [run.std for run in runs]
            )
    # No noise can be simulated at these sizes. The circuit is a list of amplitudes, which no look follows.
    pubs = {
        f"{name}, exact": (preparation(molecule(name).state), molecule(name).hamiltonian)
        for name in ("H4 stretched", "H2O", "H8", "N2")
    }
    # These spread too far to be followed. The first is wrongly taken to be near the ground state.
    wide = efficient_su2(16, reps=2, entanglement="linear")
    angles = np.random.default_rng(0).normal(size=wide.num_parameters)
    pubs["N2, UCJ at random"] = _random_ucj(10, (7, 7)), molecule("N2").hamiltonian
    pubs["H8, hardware-efficient at random"] = wide.assign_parameters(angles), molecule("H8").hamiltonian
    for name, pub in pubs.items():
        seconds, stds, precision = [], [], PRECISION * (10 if "random" in name else 1)
        for seed, is_one in enumerate([False] + [True] * (seeds if pub[0].num_qubits < 16 else 3)):
            result = (
                FermionicShadowEstimator(seed=seed, one_round=is_one).run([pub], precision=precision).result()
            )
            seconds.append(result.metadata["device_seconds"])
            stds.append(float(result[0].data.stds) * PRECISION / precision)
        _print_one_round(f"{name}, no noise", None, seconds[0], float(np.mean(seconds[1:])), stds[1:])


def _random_ucj(size: int, numbers: tuple[int, int]) -> QuantumCircuit:
    circuit, operator = QuantumCircuit(2 * size), ffsim.random.random_ucj_op_spin_balanced(size, seed=0)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(size, numbers), circuit.qubits)
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(operator), circuit.qubits)
    return circuit


def _print_one_round(
    name: str, mitigation: str | None, default: float, own: float, stds: list[float]
) -> None:
    met = f"{sum(std <= PRECISION for std in stds)} of {len(stds)}"
    ratio, worst = own / default, max(stds) / PRECISION
    print(f"| {name} | {mitigation} | {default:.1f} | {own:.1f} | {ratio:.2f} | {met} | {worst:.2f} |")


def _with_parameters(circuit: QuantumCircuit) -> tuple[QuantumCircuit, np.ndarray]:
    """The circuit with the first angle of each of its gates as a parameter, and those angles."""
    free, angles = circuit.copy_empty_like(), [float(step.params[0]) for step in circuit.data if step.params]
    parameters = iter(ParameterVector("t", len(angles)))
    for step in circuit.data:
        gate = (
            step.operation.base_class(next(parameters), *step.params[1:]) if step.params else step.operation
        )
        free.append(gate, step.qubits)
    return free, np.array(angles)


def loop(steps: int = 10) -> None:
    """The later steps of a mitigated loop, whose angles move by 0.03 rad a step."""
    print("| State | Mitigation | First step, s | Jobs of the later steps | Each of them, s |")
    print("| --- " * 5 + "|")
    for state, mitigation in [
        (states.paired("H2/STO-3G"), "auto"),
        (states.paired("H2/STO-3G"), "full"),
        (states.paired("H2"), "auto"),
        (states.lucj("H2O"), "auto"),
    ]:
        backend, rng = stand_in(), np.random.default_rng(0)
        circuit, angles = _with_parameters(state.circuit)
        estimator, bills = FermionicShadowEstimator(backend, seed=0, **_declared(state, mitigation)), []
        backend.service.bill()
        for _ in range(steps + 1):
            estimator.run([(circuit, state.hamiltonian, angles)], precision=PRECISION).result()
            bills.append(backend.service.bill())
            angles = angles + rng.normal(scale=0.03, size=len(angles))
        _, jobs, seconds = np.sum(bills[1:], axis=0)
        print(f"| {state.name} | {mitigation} | {bills[0][2]:.1f} | {jobs:.0f} | {seconds / steps:.1f} |")


def coverage(runs: int = 400) -> None:
    """How often two standard errors hold the mean of all runs, for first calls and in loops of ten."""
    print("| State | Options | Calls of an estimator | Covered | True / reported error |")
    print("| --- " * 5 + "|")
    small, large = states.paired("H2/STO-3G"), states.paired("H2")
    for state, options, calls in [
        (small, _declared(small, None), 1),
        (small, _declared(small, None) | {"one_round": True}, 1),
        (small, _declared(small, "auto"), 10),
        (large, _declared(large, "auto"), 10),
    ]:
        backend, found = FakeKingston(), []
        for seed in range(runs // calls):
            estimator = FermionicShadowEstimator(backend, seed=seed, default_precision=PRECISION, **options)
            found += [
                estimator.run([(state.circuit, state.hamiltonian)]).result()[0].data for _ in range(calls)
            ]
        values, stds = np.array([(own.evs, own.stds) for own in found]).T
        scores = (values - values.mean()) / stds
        print(
            f"| {state.name} | {options} | {calls} | {np.mean(abs(scores) < 1.96):.1%} | {scores.std():.2f} |"
        )


def session() -> None:
    """The wall-clock time in a local ``Session`` on a fake backend, at the same true error."""
    # Runtime's estimator simulates every qubit of a fake backend, so these are small ones.
    for state, backend in (
        (states.paired("H2/STO-3G"), FakeManilaV2()),
        (states.lucj("LiH, 3 orbitals"), FakeJakartaV2()),
    ):
        compiled = generate_preset_pass_manager(1, backend, seed_transpiler=0).run(state.circuit)
        pub = compiled, state.hamiltonian.apply_layout(compiled.layout)
        groups = len(state.hamiltonian.group_commuting(qubit_wise=True))
        precision = 5 * PRECISION
        shots = (runtime_seconds(state) - JOB_SECONDS) / stand_in().service.shot_seconds / groups / 25
        times = []
        for make, asked in ((EstimatorV2, shots**-0.5), (FermionicShadowEstimator, precision)):
            with Session(backend=backend) as mode:
                start = time.perf_counter()
                make(mode).run([pub], precision=asked).result()
                times.append(time.perf_counter() - start)
        print(
            f"{state.name} on {backend.name}: Runtime {times[0]:.1f} s, ours {times[1]:.1f} s, "
            f"ratio {times[1] / times[0]:.2f}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["peer", "devices", "one_round", "loop", "coverage", "session"]:
        globals()[part]()
