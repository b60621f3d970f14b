"""What CASSCF costs on shadows, and where it ends: ``python -m benchmarks.casscf [part ...]``.

The peer is PySCF's own FCI solver. Each run starts from Hartree-Fock orbitals.
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
from pyscf import mcscf, mrpt
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver, ShadowVQE

from .calibration import H2, field, nitrogen
from .exact_solvers import on_shadows

# Geometry, basis, and the two active orbitals, counted from 1. Those of F2 are σ and σ*.
ON_DEVICE = {
    "H2 6-31G": (H2, "6-31g", [1, 2]),
    "F2 cc-pVDZ": ("F 0 0 0; F 0 0 1.42", "cc-pvdz", [7, 10]),
}


def device(seeds: int = 3, *, is_attached: bool = True) -> None:
    """CASSCF(2,2) to 1.6 mHa with UCCSD on four qubits of FakeKingston, with no other option."""
    mapper, backend = JordanWignerMapper(), FakeKingston()
    ucc = UCCSD(2, (1, 1), mapper, initial_state=HartreeFock(2, (1, 1), mapper))
    print("| Molecule | Error, energy_std and systematic error, mHa | Seconds |")
    for name, (atom, basis, active) in ON_DEVICE.items():
        mean_field = field(atom, basis)
        start = mcscf.CASSCF(mean_field, 2, 2).sort_mo(active)
        exact = mcscf.CASSCF(mean_field, 2, 2).kernel(start)[0]
        for seed in range(seeds):
            vqe = ShadowVQE(FermionicShadowEstimator(backend, seed=seed), ucc)
            solver, mc = ShadowFCISolver(mapper, vqe, accuracy=1.6e-3), mcscf.CASSCF(mean_field, 2, 2)
            mc = (solver.attach(mc) if is_attached else mc.set(fcisolver=solver)).run(start)
            error, std, bias = 1e3 * np.array(
                [mc.e_tot - exact, solver.energy_std, solver.energy_systematic_error]
            )
            seconds = solver.vqe_seconds + solver.device_seconds
            print(f"| {name} | {error:+.1f} ± {std:.1f} ± {bias:.1f} | {seconds:.0f} |", flush=True)


def plain() -> None:
    """The same with ``mc.fcisolver = solver``."""
    device(1, is_attached=False)


def nevpt2() -> None:
    """NEVPT2 of N2 in 4 orbitals, from planned shots and from as many of a plain shadow of order 4."""
    print("| Length (Å) | Shots for NEVPT2 | Planned (mHa) | Plain (mHa) |")
    for length in (1.1, 1.8):
        mc = on_shadows(nitrogen(mcscf.CASCI, length), 0, accuracy=1e-3).run()
        solver, before = mc.fcisolver, mc.fcisolver.total_shots
        planned = solver.propagate(lambda mc=mc: mrpt.NEVPT(mc).kernel(), resamples=32).std
        shots = solver.total_shots - before
        mc.ci = mc.ci.state.prepared.collect_functionals(4, shots=shots)
        plain = solver.propagate(lambda mc=mc: mrpt.NEVPT(mc).kernel(), resamples=32).std
        print(f"| {length} | {shots:,} | {1e3 * planned:.2f} | {1e3 * plain:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    parts = {part.__name__: part for part in (device, plain, nevpt2)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
        print()
