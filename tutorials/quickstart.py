"""Formaldehyde on a simulated IBM device with its noise, from the geometry to near the exact energy.

Run it with ``make demo``. The exact energies are only printed, and the estimator never sees them.
"""

import ffsim
from pyscf import cc, gto, mcscf, scf
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_fermionic_shadows import FermionicShadowEstimator, corrected_energy

PRECISION = 0.001

print("Four electrons of formaldehyde in 6-31G: one LUCJ layer on 8 qubits of FakePittsburgh\n", flush=True)
molecule = gto.M(atom="C 0 0 0; O 0 0 1.21; H 0 0.94 -0.59; H 0 -0.94 -0.59", basis="6-31g", verbose=0)
mean_field = scf.RHF(molecule).run()
active = ffsim.MolecularData.from_scf(mean_field, active_space=range(6, 10))
exact = mcscf.CASCI(mean_field, 4, 4).run().e_tot

t2 = cc.CCSD(mean_field, frozen=[*range(6), *range(10, molecule.nao)]).run().t2
pairs = [(p, p + 1) for p in range(3)], [(p, p) for p in range(4)]
lucj = ffsim.UCJOpSpinBalanced.from_t_amplitudes(t2, n_reps=1, interaction_pairs=pairs)
circuit = QuantumCircuit(8)
circuit.append(ffsim.qiskit.PrepareHartreeFockJW(4, (2, 2)), circuit.qubits)
circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(lucj), circuit.qubits)


def show(name, value, *errors):
    bars = "".join(f" ± {1000 * error:.1f}" for error in errors)
    print(f"{name:42}{value:10.4f} Ha {1000 * (value - exact):7.1f}{bars} mHa above exact", flush=True)


show("Exact, in the active space", exact)
show("Hartree-Fock", mean_field.e_tot)
state = ffsim.apply_unitary(ffsim.hartree_fock_state(4, (2, 2)), lucj, 4, (2, 2))
matrix = ffsim.linear_operator(active.hamiltonian, 4, (2, 2))
show("The circuit, without noise", (state.conj() @ (matrix @ state)).real)

estimator = FermionicShadowEstimator(FakePittsburgh(), seed=1)
result = corrected_energy(estimator, circuit, active.hamiltonian, precision=PRECISION)
raw = estimator.run([(circuit, active.hamiltonian)], precision=0.01).result()[0].data
show("On the device, raw", raw.raw_evs, raw.raw_stds)
for name, energy in ("mitigated", result.uncorrected), ("mitigated and corrected", result.energy):
    show(f"On the device, {name}", energy.value, energy.std, energy.systematic_error)

print("\nThe two errors are the standard and the systematic one.")
print(f"The correction's higher orders may be {1000 * result.truncation_error:.1f} mHa.")
print(f"The corrected energy took {result.total_shots:,} shots in {result.rounds} rounds.")
print(f"The real device would bill {result.device_seconds:.0f} s.")
