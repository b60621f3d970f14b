"""An active space with one determinant, and an ansatz with nothing to optimise."""

import numpy as np
import pytest
from pyscf import mcscf, mrpt
from qiskit_nature.second_q.circuit.library import HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import (
    FermionicShadowEstimator,
    ShadowFCISolver,
    ShadowGroundStateEigensolver,
    ShadowVQE,
)
from tests.chemistry.calculations import H2, H3, LIH, Unreached, field
from tests.chemistry.references import uccsd
from tests.oracles import assert_agrees, molecule

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WATER, OH = "O 0 0 0; H 0 0.8 0.6; H 0 -0.7 0.7", "O 0 0 0; H 0 0 1.1"
SPACES = {
    "triplet": (H2, 2, (2, 0)),
    "quartet": (H3, 3, (3, 0)),
    "one orbital": (OH, 1, (1, 0)),
    "full": (WATER, 3, (3, 3)),
    "empty": (LIH, 2, (0, 0)),
}


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.parametrize(
    ("method", "attach"), [(mcscf.CASCI, False), (mcscf.CASSCF, False), (mcscf.CASSCF, True)]
)
def test_one_determinant_is_exact_and_free(name, method, attach):
    atom, orbitals, electrons = SPACES[name]
    mf = field(atom, "6-31g", spin=electrons[0] - electrons[1])
    exact, calculation = method(mf, orbitals, electrons).run(), method(mf, orbitals, electrons)
    calculation.fcisolver = solver = ShadowFCISolver(ParityMapper(electrons), Unreached(), accuracy=1e-3)
    (solver.attach(calculation) if attach else calculation).run()
    assert calculation.converged
    assert calculation.e_tot == pytest.approx(exact.e_tot, abs=1e-7)
    found, truth = (mc.fcisolver.make_rdm12(mc.ci, orbitals, electrons)[1] for mc in (calculation, exact))
    np.testing.assert_allclose(found, truth, atol=1e-7)
    assert mrpt.NEVPT(calculation).kernel() == pytest.approx(mrpt.NEVPT(exact).kernel(), abs=1e-5)
    if method is mcscf.CASSCF:
        forces, std = solver.propagate(lambda: calculation.nuc_grad_method().kernel(), resamples=8)
        np.testing.assert_allclose(forces, exact.nuc_grad_method().kernel(), atol=1e-5)
        assert std.max() < 1e-9
    assert (solver.total_shots, solver.vqe_shots, solver.energy_std) == (0, 0, 0)


def test_an_ansatz_without_parameters_is_measured_as_it_is():
    mapper = JordanWignerMapper()
    vqe = ShadowVQE(FermionicShadowEstimator(seed=0), HartreeFock(2, (1, 1), mapper))
    casci = mcscf.CASCI(field(), 2, 2).run(fcisolver=ShadowFCISolver(mapper, vqe, accuracy=2e-3))
    assert_agrees((casci.e_tot, casci.fcisolver.energy_std + 1e-8), field().e_tot)
    problem = molecule("H2")
    result = ShadowGroundStateEigensolver(mapper, vqe, accuracy=2e-3).solve(problem)
    assert_agrees((result.total_energies[0], result.energy_std + 1e-8), problem.reference_energy)


def test_a_ucc_ansatz_without_excitations_gives_its_initial_state():
    problem, mapper = PySCFDriver(atom=H2, spin=2).run(), JordanWignerMapper()
    vqe = ShadowVQE(FermionicShadowEstimator(seed=0), uccsd(problem, mapper))
    result = ShadowGroundStateEigensolver(mapper, vqe, accuracy=2e-3).solve(problem)
    assert_agrees((result.total_energies[0], result.energy_std + 1e-8), problem.reference_energy)
