"""NEVPT2 on shadows, against PySCF's on its own CI vector."""

import numpy as np
import pytest
from pyscf import mcscf, mrpt
from qiskit import QuantumCircuit
from qiskit_algorithms import VQEResult

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows.chemistry.pyscf.autodiff import Tape, Traced
from tests.chemistry.calculations import H2, H3, LIH, assert_propagates, field, ours, with_roots
from tests.chemistry.exact_means import give_exact_means
from tests.oracles import preparation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WATER, OH = "O 0 0 0; H 0 0.8 0.6; H 0 -0.7 0.7", "O 0 0 0; H 0 0 1.1"


def nevpt2(calculation, root=0):
    return mrpt.NEVPT(calculation, root=root).kernel()


@pytest.mark.parametrize(
    ("atom", "orbitals", "electrons"),
    [(WATER, 3, (2, 2)), (OH, 3, (3, 2)), (H3, 3, (2, 1)), (LIH, 2, (1, 1))],
)
def test_exact_rdms_give_pyscfs_correction(monkeypatch, atom, orbitals, electrons):
    give_exact_means(monkeypatch)
    mf = field(atom, "6-31g", spin=electrons[0] - electrons[1])
    exact, casci = (
        mcscf.CASCI(mf, orbitals, electrons),
        ours(mcscf.CASCI(mf, orbitals, electrons), shots=3000),
    )
    assert nevpt2(casci.run()) == pytest.approx(nevpt2(exact.run()), abs=1e-6)


def test_higher_rdms_are_measured_once():
    mf = field(H3, "6-31g", spin=1)
    casci = ours(mcscf.CASCI(mf, 3, 3), accuracy=1e-3).run()
    assert casci.fcisolver.total_shots == casci.ci.shots
    first, shots = nevpt2(casci), casci.fcisolver.total_shots
    assert shots > casci.ci.shots
    assert nevpt2(casci) == pytest.approx(first, abs=1e-9)
    assert_propagates(nevpt2, casci, mcscf.CASCI(mf, 3, 3).run(), 2e-3)
    assert casci.fcisolver.total_shots == shots


def test_nitrogen_reaches_a_millihartree_within_a_million_shots():
    mf = field("N 0 0 0; N 0 0 1.1", "6-31g", symmetry="D2h")
    casci = ours(mcscf.CASCI(mf, 4, 4), attach=False, accuracy=1e-3).run()
    assert_propagates(nevpt2, casci, mcscf.CASCI(mf, 4, 4).run(), 1.5e-3)
    assert casci.fcisolver.total_shots < 1e6


def test_an_excited_root_is_corrected():
    mf = field(H2, "6-31g")
    exact, casci = mcscf.CASCI(mf, 2, 2), with_roots(mcscf.CASCI(mf, 2, 2), accuracy=1e-3)
    exact.fcisolver.nroots = casci.fcisolver.nroots = 3
    assert_propagates(lambda own: own.e_tot[2] + nevpt2(own, 2), casci.run(), exact.run(), 3e-3)


def test_a_denominator_that_noise_can_take_through_zero_is_warned_of():
    """The highest root of this active space lies only 0.02 Ha from a state outside it."""
    casci = with_roots(mcscf.CASCI(field("H 0 0 0; H 0 0 0.7462", "6-31g"), 2, 2), shots=80_000)
    casci.fcisolver.nroots = 4
    casci.run()
    with pytest.warns(UserWarning, match="denominators are small"):
        assert abs(nevpt2(casci, 3)) < 0.1


def test_too_large_an_active_space_is_refused_before_its_higher_rdms_are_measured():
    class Determinant:
        def compute_minimum_eigenvalue(self, operator):
            result = VQEResult()
            result.eigenvalue, result.optimal_circuit, result.optimal_point = 0, QuantumCircuit(14), []
            result.optimal_circuit.x([0, 1, 7, 8])
            return result

    casci = ours(mcscf.CASCI(field(LIH, "6-31g"), 7, 4), vqe=Determinant(), shots=5000).run()
    with pytest.raises(ValueError, match="NEVPT2, with the 4-RDM of 7 orbitals"):
        nevpt2(casci)
    assert casci.fcisolver.total_shots == 5000


def test_a_saved_shadow_serves_if_it_has_the_order(tmp_path):
    mf = field(H3, "6-31g", spin=1)
    exact, casci = mcscf.CASCI(mf, 3, 3).run(), ours(mcscf.CASCI(mf, 3, 3))
    state = np.zeros(64)
    state[casci.fcisolver._search.measurement.solver.sector] = exact.ci.ravel()
    estimator = FermionicShadowEstimator(seed=1, num_particles=(2, 1))
    for order in (2, 3):
        estimator.collect(preparation(state), order=order, shots=50_000).save(tmp_path / f"{order}.npz")
    casci.set(mo_coeff=exact.mo_coeff, mo_energy=exact.mo_energy, ci=FermionicShadow.load(tmp_path / "2.npz"))
    with pytest.raises(ValueError, match="Collect it with order=3"):
        nevpt2(casci)
    assert_propagates(nevpt2, casci.set(ci=FermionicShadow.load(tmp_path / "3.npz")), exact, 3e-3)


def test_the_slopes_of_a_traced_function_reproduce_it():
    rng = np.random.default_rng(0)
    factor, weights, points = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=(2, 3, 3, 3))

    def linear(tensor):
        result = np.einsum("pqr,qs->psr", tensor, factor) - 2 * tensor.transpose(2, 0, 1)
        result[:, 1, :] = result[:, 1, :] + tensor[0]
        return np.einsum("pqr,rq->qp", -result, factor)

    place = linear(Traced(tape := Tape(), points[0])).place
    np.testing.assert_allclose(tape.evaluate([place], [points[1]])[0], linear(points[1]))
    [slopes] = tape.gradient([(place, weights)])
    assert np.vdot(slopes, points[1]) == pytest.approx(np.vdot(weights, linear(points[1])))
