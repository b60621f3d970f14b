"""Our own time beside the device's: ``python -m benchmarks.speed [WORD ...]``, for rows with all the words.

Set ``OMP_NUM_THREADS``, ``OPENBLAS_NUM_THREADS``, ``RAYON_NUM_THREADS`` and ``NUMBA_NUM_THREADS`` to 1. Times
are CPU seconds of a new estimator in a process that is warm. "Ours" leaves out the simulator or the sampler.
"Device" is what ``device_seconds`` or ``predict_cost`` gives for the same shots.
"""

from __future__ import annotations

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import ffsim
import numpy as np
from pyscf import ao2mo, gto, mcscf, mp, scf
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_nature.second_q.algorithms import GroundStateEigensolver
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.formats.fcidump import FCIDump
from qiskit_nature.second_q.formats.fcidump_translator import fcidump_to_problem
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators.symmetric_two_body import S1Integrals

import qiskit_fermionic_shadows as qfs
from qiskit_fermionic_shadows._base.processes import JobQueue
from qiskit_fermionic_shadows.devices.runtime import RuntimeExecutor
from qiskit_fermionic_shadows.devices.simulator import Simulator

from .service import stand_in
from .tables import heading, row

# Twisted hydroxylamine, which has no symmetry. No constant of the package was chosen on it.
ATOMS = "N 0 0 0; O 1.45 0 0; H 1.72 0.55 0.74; H -0.28 -0.62 0.76; H -0.26 -0.48 -0.86"
DEVICES: dict[str, Callable[[], dict[str, Any]]] = {
    "Aer": dict,
    "FakeKingston": lambda: {"backend": FakeKingston()},
    "local mode": lambda: {"backend": Batch(backend=AerSimulator())},
    "StatevectorSampler": lambda: {"sampler": StatevectorSampler(seed=np.random.default_rng(0))},
    "IBM's client": lambda: {"backend": stand_in("FakeKingston")},
}


@dataclass(frozen=True)
class Molecule:
    """A mean ``field``, and for an active space of it the Hamiltonian and one LUCJ layer from MP2."""

    field: Any
    hamiltonian: ffsim.MolecularHamiltonian
    electrons: tuple[int, int]
    lucj: QuantumCircuit

    @classmethod
    def of(cls, qubits: int, stretch: float) -> Molecule:
        """Each row has its own ``stretch``, so that no row finds the plans of another."""
        whole = gto.M(atom=ATOMS, basis="6-31g" if qubits <= 40 else "cc-pvdz", verbose=0)
        field = scf.RHF(whole.set_geom_(whole.atom_coords() * (1 + stretch), "Bohr")).run()
        size, filled = qubits // 2, min(qubits // 4, whole.nelectron // 2 - 2)
        space = mcscf.CASCI(field, size, 2 * filled)
        one_body, core = space.get_h1eff()
        hamiltonian = ffsim.MolecularHamiltonian(one_body, ao2mo.restore(1, space.get_h2eff(), size), core)
        frozen = [p for p in range(whole.nao) if not 0 <= p - space.ncore < size]
        layer = ffsim.UCJOpSpinBalanced.from_t_amplitudes(
            mp.MP2(field, frozen=frozen).run().t2, n_reps=1, interaction_pairs=_pairs(size)
        )
        lucj = QuantumCircuit(qubits)
        lucj.append(ffsim.qiskit.PrepareHartreeFockJW(size, (filled, filled)), lucj.qubits)
        lucj.append(ffsim.qiskit.UCJOpSpinBalancedJW(layer), lucj.qubits)
        return cls(field, hamiltonian, (filled, filled), lucj)

    @property
    def uccsd(self) -> UCCSD:
        shape = self.hamiltonian.norb, self.electrons, JordanWignerMapper()
        return UCCSD(*shape, initial_state=HartreeFock(*shape))


def _pairs(size: int) -> tuple[list, list]:
    return [(p, p + 1) for p in range(size - 1)], [(p, p) for p in range(0, size, 4)]


# Each feature prepares its inputs, and gives the work to be timed. That gives the device's seconds.
Work = Callable[[], float]


def run(estimator: Any, molecule: Molecule, precision: float = 3e-3, pub: tuple = ()) -> Work:
    pubs = [pub or (molecule.lucj, molecule.hamiltonian)]
    return lambda: estimator.run(pubs, precision=precision).result().metadata["device_seconds"]


def run_routed(estimator: Any, molecule: Molecule) -> Work:
    size = molecule.hamiltonian.norb
    manager, _ = ffsim.qiskit.generate_lucj_pass_manager(
        estimator.backend, size, "heavy-hex", _pairs(size), seed_transpiler=0
    )
    return run(estimator, molecule, pub=(manager.run(molecule.lucj), molecule.hamiltonian))


def run_determinant(estimator: Any, molecule: Molecule) -> Work:
    """The Hartree-Fock state, which can be simulated at any size."""
    circuit = QuantumCircuit(2 * (size := molecule.hamiltonian.norb))
    circuit.x([spin * size + p for spin, count in enumerate(molecule.electrons) for p in range(count)])
    return run(estimator, molecule, 1.6e-3, (circuit, molecule.hamiltonian))


def predict_cost(estimator: Any, molecule: Molecule) -> Work:
    return lambda: estimator.predict_cost([(molecule.lucj, molecule.hamiltonian)], precision=3e-3).seconds


def collect(estimator: Any, molecule: Molecule) -> Work:
    def work() -> float:
        (shadow := estimator.collect(molecule.lucj, precision=0.01)).rdm(2)
        return shadow.device_seconds

    return work


def save_and_load(estimator: Any, molecule: Molecule) -> Work:
    shadow = estimator.collect(molecule.lucj, precision=0.01)

    def work() -> float:
        with TemporaryDirectory() as folder:
            shadow.save(path := Path(folder, "shadow.npz"))
            qfs.FermionicShadow.load(path).rdm(2)
        return shadow.device_seconds

    return work


def corrected_energy(estimator: Any, molecule: Molecule) -> Work:
    arguments = estimator, molecule.lucj, molecule.hamiltonian
    return lambda: qfs.corrected_energy(*arguments, precision=3e-3).device_seconds


def vqe(estimator: Any, molecule: Molecule, kind: Any = qfs.ShadowVQE) -> Work:
    solver = kind(estimator, molecule.uccsd, accuracy=3e-3)
    return lambda: solver.compute_minimum_eigenvalue(molecule.hamiltonian).device_seconds


def casscf(estimator: Any, molecule: Molecule) -> Work:
    solver = qfs.ShadowFCISolver(
        JordanWignerMapper(), qfs.ShadowVQE(estimator, molecule.uccsd), accuracy=3e-3
    )
    calculation = solver.attach(mcscf.CASSCF(molecule.field, molecule.hamiltonian.norb, molecule.electrons))
    return lambda: calculation.run() and solver.device_seconds + solver.vqe_seconds


def qeom(estimator: Any, molecule: Molecule) -> Work:
    one, two = molecule.hamiltonian.one_body_tensor, S1Integrals(molecule.hamiltonian.two_body_tensor)
    problem = fcidump_to_problem(FCIDump(sum(molecule.electrons), one, two, constant_energy=0.0))
    ground = GroundStateEigensolver(JordanWignerMapper(), qfs.ShadowVQE(estimator, molecule.uccsd))
    solver = qfs.ShadowQEOM(ground, estimator, accuracy=0.01)

    def work() -> float:
        result = solver.solve(problem)
        return result.device_seconds + result.raw_result.ground_state_raw_result.device_seconds

    return work


FEATURES: dict[str, Callable[[Any, Molecule], Work]] = {
    "run": run,
    "run, routed by ffsim": run_routed,
    "run, Hartree-Fock": run_determinant,
    "collect": collect,
    "save, load": save_and_load,
    "predict_cost": predict_cost,
    "corrected_energy": corrected_energy,
    "ShadowVQE": vqe,
    "ShadowAdaptVQE": partial(vqe, kind=qfs.ShadowAdaptVQE),
    "CASSCF": casscf,
    "ShadowQEOM": qeom,
}
# The Hamiltonian of 12 qubits has 15 times the terms of that of 6, and that of 8 has 13 times those of 4.
ROWS = [
    *(("run", device, (6, 12)) for device in ("Aer", "FakeKingston", "local mode", "StatevectorSampler")),
    *(("collect", device, (6, 12)) for device in ("Aer", "local mode")),
    *(("collect", device, (4, 8)) for device in ("FakeKingston", "StatevectorSampler")),
    *(("run", f"{device}, checkpoint", (6, 12)) for device in ("Aer", "FakeKingston")),
    ("run", "IBM's client", (4,)),
    ("run, routed by ffsim", "FakeKingston", (12,)),
    ("run, Hartree-Fock", "Aer", (22, 40)),
    ("predict_cost", "FakeKingston", (6, 12, 32, 52)),
    ("save, load", "Aer", (6, 12)),
    ("corrected_energy", "Aer", (6, 12)),
    *((name, "Aer", (4, 8)) for name in ("ShadowVQE", "ShadowAdaptVQE", "CASSCF", "ShadowQEOM")),
    ("ShadowVQE", "FakeKingston", (4,)),
    ("ShadowVQE", "Aer, checkpoint", (4, 8)),
]


def timed(work: Work) -> tuple[float, float, float]:
    """Our seconds, all seconds, and the device's. Samplers work in threads of their own."""
    ours = [0.0]

    def counted(method: Callable[..., Any], sign: int) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            start = time.thread_time()
            try:
                return method(*arguments, **options)
            finally:
                if sign < 0 or threading.current_thread() is not threading.main_thread():
                    ours[0] += sign * (time.thread_time() - start)

        return wrapper

    theirs = [(Simulator, "_sample_ideal"), (Simulator, "_sample_circuits")]
    theirs += [(StatevectorSampler, "run"), (RuntimeExecutor, "submit")]
    with ExitStack() as stack:
        for owner, name in [(JobQueue, "call"), *theirs]:
            sign = 1 if owner is JobQueue else -1
            stack.enter_context(patch.object(owner, name, counted(getattr(owner, name), sign)))
        thread, process = time.thread_time(), time.process_time()
        device = work()
        return ours[0] + time.thread_time() - thread, time.process_time() - process, device


def measure(feature: str, device: str, qubits: int, stretch: float) -> tuple[float, float, float]:
    name, _, checkpoint = device.partition(", ")
    with TemporaryDirectory() as folder:
        options = DEVICES[name]() | ({"checkpoint": folder} if checkpoint else {})
        estimator = qfs.FermionicShadowEstimator(seed=1, max_seconds=10**6, **options)
        return timed(FEATURES[feature](estimator, Molecule.of(qubits, stretch)))


def chosen(words: list[str]) -> Iterator[tuple[str, str, int, float]]:
    for place, (feature, device, sizes) in enumerate(ROWS):
        for qubits in sizes:
            if all(word in f"{feature} on {device} at {qubits}." for word in words):
                yield feature, device, qubits, 1e-5 * place


def main(words: list[str]) -> None:
    warnings.simplefilter("ignore")
    qfs.show_progress(False)
    for feature, device in (("collect", "Aer"), ("run", "FakeKingston")):
        measure(feature, device, 4, 0.1)
    results = []
    for case in chosen(words):
        results.append((*case[:3], *measure(*case)))
        print(*results[-1], file=sys.stderr)
    heading(
        "CPU seconds", "Work", "Runs on", "Qubits", "Ours", "With the simulation", "Device", "Ours / device"
    )
    for *cells, ours, whole, device in sorted(results, key=lambda cells: -cells[3] / cells[5]):
        row(*cells, f"{ours:.2f}", f"{whole:.1f}", f"{device:,.0f}", f"{ours / device:.3f}")


if __name__ == "__main__":
    main(sys.argv[1:])
