"""The CPU time of rehearsals on fake backends: wide, with a checkpoint, and with qubits for routing.

python -m benchmarks.rehearsal [wide] [checkpoint] [routed]
"""

from __future__ import annotations

import sys
import tempfile
import time
import warnings
from typing import Any

import ffsim
import numpy as np
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeMiami

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.native import NativeCircuit
from qiskit_fermionic_shadows.devices.backends import make_executor
from qiskit_fermionic_shadows.simulation.noise_models import Noise
from qiskit_fermionic_shadows.simulation.rehearsal_time import effort_of
from qiskit_fermionic_shadows.simulation.trajectories import Trajectories

from .lattice_models import hubbard, spinless


def wide() -> None:
    """The time of one twirled shot of a lattice's occupations, beside the one that is announced."""
    print("| Circuit | Backend | Qubits | Alive at once | A shot, µs | Announced, µs |")
    cases = [hubbard(20, 2), hubbard(50, 2), spinless(40, 5), spinless(40, 7), spinless(120, 3)]
    for backend in (FakeMiami(), FakeKingston()):
        simulator: Any = make_executor(backend, None)
        follower = Trajectories(Noise(backend.target, backend.properties(), simulator.compiler.device))
        for case in cases:
            program = simulator.prepare(Ansatz.of(case.circuit))
            if (effort := effort_of(program, None, simulator.compiler)) is None or effort.seconds > 0.02:
                print(f"| {case.name} | {backend.name} | | {effort and effort.alive} | not run | |")
                continue
            ansatz, seconds = follower.ansatz(program, np.zeros(0), is_twirled=True), 0.0
            setting, rng = NativeCircuit([], program.qubits), np.random.default_rng(0)
            for shots in (16, 16 * max(int(0.5 / effort.seconds / 16), 4)):
                start = time.process_time()
                follower.sample(ansatz, setting, shots, rng, lambda: None)
                seconds = (time.process_time() - start) / shots
            cells = case.name, backend.name, len(program.qubits), effort.alive
            print("|", " | ".join(map(str, cells)), f"| {1e6 * seconds:.0f} | {1e6 * effort.seconds:.0f} |")


def _lucj(orbitals: int, rungs: list[tuple[int, int]]) -> tuple[QuantumCircuit, Any]:
    """One layer near Hartree-Fock, and the Hamiltonian of a chain of hydrogen atoms."""
    from pyscf import gto, scf

    molecule = gto.M(atom=[("H", (0, 0, 0.9 * k)) for k in range(orbitals)], basis="sto-3g", verbose=0)
    data = ffsim.MolecularData.from_scf(scf.RHF(molecule).run())
    data.run_ccsd(store_t2=True)
    pairs = [(p, p + 1) for p in range(orbitals - 1)], rungs
    layer = ffsim.UCJOpSpinBalanced.from_t_amplitudes(data.ccsd_t2, n_reps=1, interaction_pairs=pairs)
    circuit = QuantumCircuit(2 * orbitals)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(orbitals, data.nelec), circuit.qubits)
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(layer), circuit.qubits)
    return circuit, ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(data.hamiltonian), norb=orbitals)


def _report(label: str, pub: tuple[Any, Any], precision: float, **options: Any) -> None:
    estimator, start = FermionicShadowEstimator(FakeKingston(), seed=1, **options), time.process_time()
    [result] = estimator.run([pub], precision=precision).result()
    seconds, shots = time.process_time() - start, result.metadata["total_shots"]
    energy = f"{result.data.evs:.3f} ± {result.data.stds:.3f}"
    print(f"{label}: {seconds:.1f} s, {shots:,} shots, {energy}", flush=True)


def checkpoint() -> None:
    """An energy of 8 qubits, without a checkpoint and with one."""
    pub = _lucj(4, [(0, 0)])
    _report("8 qubits, first call", pub, 0.02)
    _report("8 qubits", pub, 0.02)
    with tempfile.TemporaryDirectory() as folder:
        _report("8 qubits, with a checkpoint", pub, 0.02, checkpoint=folder)


def routed() -> None:
    """An energy of 12 qubits, from the logical circuit and from ffsim's pass manager."""
    rungs = [(0, 0), (4, 4)]
    circuit, hamiltonian = _lucj(6, rungs)
    manager, _ = ffsim.qiskit.generate_lucj_pass_manager(
        backend=FakeKingston(),
        norb=6,
        connectivity="heavy-hex",
        interaction_pairs=([(p, p + 1) for p in range(5)], rungs),
        seed_transpiler=0,
    )
    placed = manager.run(circuit)
    _report("12 qubits, logical", (circuit, hamiltonian), 0.05)
    _report("12 qubits, from ffsim's pass manager", (placed, hamiltonian.apply_layout(placed.layout)), 0.05)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"wide": wide, "checkpoint": checkpoint, "routed": routed}
    for name in sys.argv[1:] or parts:
        parts[name]()
