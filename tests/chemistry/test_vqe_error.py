"""An error bar holds how far a VQE on shots has ended from its minimum."""

import numpy as np
import pytest
from pyscf import mcscf, mrpt, scf
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver, ShadowVQE
from tests.chemistry.calculations import H2, H3, LIH, Diagonaliser, Roots, field, ours, two_electron_vqe
from tests.chemistry.exact_means import give_exact_means

H4, WATER = "H 0 0 0; H 0 0 1; H 0 0 2.2; H 0 0 3.1", "O 0 0 0; H 0 0.8 0.6; H 0 -0.7 0.7"


def astray(kind, calculation, size):
    """An eigensolver on a noisy estimator, which solves for slightly wrong integrals."""

    class Astray(kind):
        estimator = StatevectorEstimator(default_precision=1e-3)

        def lowest(self, operator, count):
            errors = np.random.default_rng(1).normal(scale=size, size=len(operator))
            return super().lowest(SparsePauliOp(operator.paulis, operator.coeffs + errors), count)

    return Astray(calculation.ncas, calculation.nelecas)


def force(calculation, **options):
    return calculation.nuc_grad_method().kernel(**options)[0, 2]


def density(calculation):
    return np.ravel(calculation.make_rdm1s())


def test_the_force_after_a_shadow_vqe_is_within_its_error_bar():
    mf, parts = field("H 0 0 0; H 0 0 1.5", "6-31g"), two_electron_vqe()
    exact, errors, stds = force(mcscf.CASCI(mf, 2, 2).run()), [], []
    for seed in range(3):
        vqe = ShadowVQE(FermionicShadowEstimator(seed=seed), parts["vqe"].ansatz, accuracy=1e-2)
        casci = mcscf.CASCI(mf, 2, 2).run(fcisolver=ShadowFCISolver(parts["mapper"], vqe, accuracy=5e-4))
        shots = casci.fcisolver.total_shots
        value, std = casci.fcisolver.propagate(lambda casci=casci: force(casci), resamples=8)
        errors.append(value - exact), stds.append(std)
        assert casci.fcisolver.total_shots == shots
    assert np.all(np.abs(errors) < 4 * np.array(stds))
    assert np.linalg.norm(stds) < 2 * np.linalg.norm(errors) + 3e-3


CASES = {
    "CASSCF": (
        lambda: mcscf.CASSCF(field(H2, "6-31g"), 2, 2),
        lambda mc: [mc.e_tot, force(mc), *density(mc)],
    ),
    "unrestricted": (lambda: mcscf.UCASCI(field(H3, method=scf.UHF, spin=1), 3, (2, 1)), density),
    "NEVPT2": (lambda: mcscf.CASCI(field(H3, "6-31g", spin=1), 3, 3), lambda mc: mrpt.NEVPT(mc).kernel()),
    "five electrons": (lambda: mcscf.CASCI(field(WATER, charge=1, spin=1), 4, 5), density),
    "state average": (lambda: mcscf.CASSCF(field(LIH), 2, 2), lambda mc: [*mc.e_states, *density(mc)]),
}


@pytest.mark.parametrize("name", CASES)
def test_on_exact_rdms_the_error_bar_is_the_distance_from_the_exact_result(monkeypatch, name):
    made, function = CASES[name]
    give_exact_means(monkeypatch)
    exact, calculation, kind = made(), made(), Roots if name == "state average" else Diagonaliser
    ours(calculation, vqe=astray(kind, calculation, 4e-3), shots=3000)
    if kind is Roots:
        exact.state_average_(), calculation.state_average_()
    exact.run(), calculation.run()
    value, std = calculation.fcisolver.propagate(lambda: function(calculation), resamples=8)
    errors = np.abs(value - np.array(function(exact)))
    assert np.max(errors) > 2e-5
    assert np.linalg.norm(std - errors) < 0.25 * np.linalg.norm(errors)


def test_the_higher_rdms_are_measured_for_it_unless_it_is_declined():
    exact, casci = (mcscf.CASCI(field(H4), 4, 4) for _ in range(2))
    ours(casci, vqe=astray(Diagonaliser, casci, 1e-2), accuracy=1e-3).run()
    solver, truth = casci.fcisolver, exact.run().e_tot
    alone = solver.propagate(lambda: casci.e_tot, resamples=8, vqe_error=False)
    assert solver.total_shots == casci.ci.shots
    value, std = solver.propagate(lambda: casci.e_tot, resamples=8)
    assert casci.ci.shots < solver.total_shots < 5 * casci.ci.shots
    assert 5 * alone.std < value - truth
    assert 0.5 < (value - truth) / std < 2


def test_the_error_of_the_energy_holds_what_any_vqe_has_left_of_two_electrons():
    exact, casci = (mcscf.CASCI(field(H2, "6-31g"), 2, 2) for _ in range(2))
    solver = ours(casci, vqe=astray(Diagonaliser, casci, 0.1), accuracy=5e-4).run().fcisolver
    assert 5e-3 < casci.e_tot - exact.run().e_tot == pytest.approx(solver.energy_std, rel=0.4)
    assert solver.energy_systematic_error == 0


@pytest.mark.filterwarnings("ignore:ShadowVQE has not converged")
def test_for_more_electrons_it_holds_what_a_shadow_vqe_has_left():
    exact, casci = (mcscf.CASCI(field(H3, spin=1), 3, 3) for _ in range(2))
    mapper = JordanWignerMapper()
    ucc = UCCSD(3, (2, 1), mapper, initial_state=HartreeFock(3, (2, 1), mapper))
    vqe = ShadowVQE(FermionicShadowEstimator(seed=1), ucc, accuracy=0.05)
    solver = ShadowFCISolver(mapper, vqe, accuracy=1e-3)
    assert abs(solver.attach(casci).run().e_tot - exact.run().e_tot) < 4 * solver.energy_std
    assert 2e-3 < solver.energy_std < 0.05
