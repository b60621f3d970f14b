"""With noise, the search for rotations tends to ones that share a molecule's symmetry, and barely span."""

import ffsim
from pyscf import cc, gto, scf
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeAlgiers

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.schemes.auto.rotations.design import Designer


def test_formaldehyde_gets_rotations_that_cost_no_more_than_its_terms_one_by_one(monkeypatch):
    field = scf.RHF(gto.M(atom="C 0 0 0; O 0 0 1.21; H 0 0.94 -0.59; H 0 -0.94 -0.59", verbose=0)).run()
    hamiltonian = ffsim.MolecularData.from_scf(field, active_space=range(6, 9)).hamiltonian
    amplitudes = cc.CCSD(field, frozen=[*range(6), *range(9, 12)]).run().t2
    pairs = [(0, 1), (1, 2)], [(p, p) for p in range(3)]
    layer = ffsim.UCJOpSpinBalanced.from_t_amplitudes(amplitudes, n_reps=1, interaction_pairs=pairs)
    circuit = QuantumCircuit(6)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(3, (2, 2)), circuit.qubits)
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(layer), circuit.qubits)

    designs, best = [], Designer.best
    monkeypatch.setattr(Designer, "best", lambda *given: designs.append(best(*given)) or designs[-1])
    FermionicShadowEstimator(FakeAlgiers()).predict_cost([(circuit, hamiltonian)], precision=1.6e-3)

    terms = ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(hamiltonian))
    one_by_one = abs(terms.coeffs[(terms.paulis.x | terms.paulis.z).any(axis=1)]).sum() ** 2
    assert designs[0].shots * 1.6e-3**2 < one_by_one
