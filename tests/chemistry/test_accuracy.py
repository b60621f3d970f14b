"""Asking for an energy's accuracy pays for that alone."""

import numpy as np
import pytest
from pyscf import ao2mo, mcscf
from qiskit.primitives import StatevectorEstimator
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import (
    FermionicShadowEstimator,
    ShadowFCISolver,
    ShadowGroundStateEigensolver,
    ShadowVQE,
)
from tests.chemistry.calculations import (
    LIH,
    Diagonaliser,
    Unreached,
    assert_same_energy,
    field,
    ours,
    two_electron_vqe,
)
from tests.chemistry.references import assert_density_agrees, converged_vqe, fci_solution
from tests.oracles import assert_agrees, molecule


def test_casscf_reaches_the_minimum_on_few_shots():
    mf = field(LIH, "6-31g")
    exact, casscf = mcscf.CASSCF(mf, 2, 2).run(), ours(mcscf.CASSCF(mf, 2, 2), accuracy=1e-3).run()
    assert_same_energy(casscf, exact)
    assert casscf.fcisolver.energy_std < 1.15e-3
    assert mcscf.CASCI(mf, 2, 2).kernel(casscf.mo_coeff)[0] - exact.e_tot < 1e-3
    assert casscf.fcisolver.total_shots < 6e5
    assert casscf.fcisolver.device_seconds > 2e-4 * casscf.fcisolver.total_shots


def test_a_shadow_with_planned_shots_gives_every_other_operator_too():
    exact, casci = (
        mcscf.CASCI(field(LIH), 3, 2).run(),
        ours(mcscf.CASCI(field(LIH), 3, 2), accuracy=1e-4).run(),
    )
    one, two = exact.fcisolver.make_rdm12(exact.ci, 3, 2)
    eri, active = ao2mo.restore(1, exact.get_h2eff(), 3), exact.mo_coeff[:, 1:4]
    for one_body in (exact.get_h1eff()[0], active.T @ exact.mol.intor("int1e_r")[2] @ active):
        assert_agrees(casci.ci.energy(one_body, eri), np.vdot(one_body, one) + np.vdot(eri, two) / 2)


def test_the_shots_of_a_vqe_are_counted_apart():
    parts, spent = two_electron_vqe(), []
    estimator = FermionicShadowEstimator(mapper=parts["mapper"], seed=0)
    vqe = ShadowVQE(estimator, parts["vqe"].ansatz, callback=lambda *call: spent.append(call[-1]))
    solver = ShadowFCISolver(parts["mapper"], vqe, accuracy=2e-3)
    casci = mcscf.CASCI(field(), 2, 2).run(fcisolver=solver)
    assert_same_energy(casci, mcscf.CASCI(field(), 2, 2).run())
    assert (solver.vqe_shots, solver.vqe_seconds) == (spent[-1]["total_shots"], spent[-1]["device_seconds"])
    assert solver.total_shots == casci.ci.shots


def test_the_ground_state_solver_gives_each_property_its_own_precision():
    problem, mapper = molecule("H3"), JordanWignerMapper()
    vqe, exact = converged_vqe(StatevectorEstimator(), problem, mapper, reps=2), fci_solution(problem)
    own = {"first": FermionicOp({"+_0 -_0": 1}, num_spin_orbitals=6)}
    estimator = FermionicShadowEstimator(seed=1)
    result = ShadowGroundStateEigensolver(mapper, vqe, estimator=estimator, accuracy=1e-3).solve(problem, own)
    assert_agrees((result.groundenergy, result.energy_std), exact.energy)
    stds = result.aux_operator_stds
    assert_agrees((result.aux_operators_evaluated[0]["first"], stds["first"]), exact.blocks[0][0][0, 0])
    assert_density_agrees(result.electronic_density, result.electronic_density_std, exact.blocks)
    assert max(result.energy_std, stds["first"]) <= 1e-3 < stds["ZDipole"] <= np.sqrt(1e-3) / 2
    assert result.total_shots < 5e5


def test_an_accuracy_above_the_cap_is_refused_and_its_pilot_is_kept():
    casci, estimator = mcscf.CASCI(field(), 2, 2), FermionicShadowEstimator(seed=0, max_shots=100_000)
    casci.fcisolver = ShadowFCISolver(
        JordanWignerMapper(), Diagonaliser(2, (1, 1)), estimator=estimator, accuracy=1e-6
    )
    with pytest.raises(ValueError, match="max_shots") as caught:
        casci.run()
    assert caught.value.shadow.shots == casci.fcisolver.total_shots < 100_000


@pytest.mark.parametrize("solver", [ShadowFCISolver, ShadowGroundStateEigensolver])
@pytest.mark.parametrize("options", [{"accuracy": 0}, {"precision": 1e-2}, {"shots": 1000}])
def test_a_bad_accuracy_is_refused(solver, options):
    with pytest.raises(ValueError, match="accuracy"):
        solver(JordanWignerMapper(), Unreached(), **{"accuracy": 1e-3, **options})
