"""PySCF's CASCI and CASSCF on measured RDMs."""

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import SLSQP
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver
from tests.chemistry.references import stay, uccsd
from tests.oracles import GEOMETRIES, assert_agrees, molecule


def mean_field(name, method=scf.RHF, **options):
    atom, basis, spin = GEOMETRIES[name]
    return method(gto.M(atom=atom, basis=basis, spin=spin, verbose=0, **options)).run()


def solver_for(name, precision):
    """An exact VQE, so that all noise is the shadows'. The molecule only sets the active space's size."""
    mapper = ParityMapper(molecule(name).num_particles)
    ansatz = uccsd(molecule(name), mapper)
    ansatz = transpile(ansatz, basis_gates=["u", "cx"], optimization_level=1)
    vqe = VQE(StatevectorEstimator(), ansatz, SLSQP(ftol=1e-9), initial_point=np.zeros(ansatz.num_parameters))
    return ShadowFCISolver(
        mapper, vqe, estimator=FermionicShadowEstimator(seed=4, real_state=True), precision=precision
    )


def test_two_step_casscf_of_h2_converges_to_that_of_pyscf():
    mf = mean_field("H2/6-31G", symmetry=True)
    exact, casci = mcscf.CASSCF(mf, 2, 2).run().e_tot, mcscf.CASCI(mf, 2, 2).run().e_tot
    casscf = mcscf.CASSCF(mf, 2, 2)
    casscf.fcisolver = solver = solver_for("H2", 5e-4)
    casscf.mc2step()
    assert casscf.converged
    assert abs(casscf.e_tot - exact) < 1.6e-3 < (casci - casscf.e_tot) / 5
    assert_agrees((casscf.e_tot, solver.energy_std), exact)
    assert mcscf.CASCI(mf, 2, 2).kernel(casscf.mo_coeff)[0] - exact < 1.6e-3
    assert casscf.ci.shots < solver.total_shots < 20 * casscf.ci.shots


@pytest.mark.parametrize(("method", "driver"), [(scf.ROHF, mcscf.CASCI), (scf.UHF, mcscf.UCASCI)])
def test_casci_of_an_open_shell_gives_the_energy_and_spin_densities(method, driver):
    mf = mean_field("H3", method)
    exact, casci = driver(mf, 3, (2, 1)).run(), driver(mf, 3, (2, 1))
    casci.fcisolver = solver = solver_for("H3", 2e-3)
    casci.kernel()
    assert_agrees((casci.e_tot, solver.energy_std), exact.e_tot)
    np.testing.assert_allclose(
        solver.make_rdm1s(casci.ci, 3, (2, 1)), exact.fcisolver.make_rdm1s(exact.ci, 3, (2, 1)), atol=6 * 2e-3
    )
    if driver is mcscf.CASCI:
        assert solver.spin_square(casci.ci, 3, (2, 1)) == pytest.approx((0.75, 2), abs=0.05)


def test_a_core_and_the_printed_analysis_work(tmp_path):
    mf = mean_field("LiH")
    casci = mcscf.CASCI(mf, 2, 2)
    casci.fcisolver, casci.natorb, casci.verbose = solver_for("H2", 2e-3), True, 4
    with open(tmp_path / "log", "w") as casci.stdout:
        casci.kernel()
        casci.analyze()
    assert "S^2" in (tmp_path / "log").read_text()
    assert_agrees((casci.e_tot, casci.fcisolver.energy_std), mcscf.CASCI(mf, 2, 2).run().e_tot)


def test_an_ansatz_for_other_electrons_is_refused_or_warned_of():
    mapper, casci = JordanWignerMapper(), mcscf.CASCI(mean_field("H3"), 2, (1, 0))
    casci.fcisolver = ShadowFCISolver(
        mapper, VQE(StatevectorEstimator(), uccsd(molecule("H2"), mapper), stay)
    )
    with pytest.raises(ValueError, match=r"the active space has \(1, 0\)"):
        casci.kernel()
    circuit = QuantumCircuit(4)
    circuit.x([0, 1])
    circuit.rz(Parameter("t"), 0)
    casci.fcisolver = ShadowFCISolver(mapper, VQE(StatevectorEstimator(), circuit, stay), shots=1000)
    with pytest.warns(UserWarning, match=r"has \(2.00, -?0.00\)"):
        casci.kernel()
