"""Several states of an active space, and states that follow their orbitals."""

import numpy as np
import pytest
from pyscf import fci, mcscf

from tests.chemistry.calculations import (
    H2,
    H3,
    LIH,
    Roots,
    assert_propagates,
    assert_same_energy,
    field,
    ours,
    solver,
    with_roots,
)
from tests.oracles import assert_agrees

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rooted(calculation, count):
    calculation.fcisolver.nroots = count
    return calculation


def test_each_root_of_an_open_shell_reaches_the_accuracy():
    mf = field(H3, spin=1)
    exact = rooted(mcscf.CASCI(mf, 3, 3), 3).run()
    casci = rooted(with_roots(mcscf.CASCI(mf, 3, 3), accuracy=2e-3), 3).run()
    assert_same_energy(casci, exact)
    assert len(casci.ci) == 3
    assert np.all(casci.fcisolver.energy_std <= 2e-3)


def test_a_state_average_gives_each_states_energy():
    mf = field(LIH)
    exact, casscf = (
        own.state_average_([0.7, 0.3]).run()
        for own in (mcscf.CASSCF(mf, 2, 2), with_roots(mcscf.CASSCF(mf, 2, 2), accuracy=2e-3))
    )
    assert_same_energy(casscf, exact)
    assert_propagates(lambda own: [*own.e_states, np.ptp(own.e_states)], casscf, exact, 3 * 2e-3)


@pytest.mark.parametrize("is_classical", [False, True])
def test_a_casscf_mixes_a_singlet_with_a_triplet(is_classical):
    def mixed(singlet, triplet):
        triplet.spin = 2
        casscf = mcscf.state_average_mix_(mcscf.CASSCF(field(H2, "6-31g"), 2, 2), [singlet, triplet])
        return (singlet.attach(casscf) if hasattr(singlet, "attach") else casscf).run()

    exact = mixed(fci.direct_spin1.FCI(), fci.direct_spin1.FCI())
    triplet = fci.direct_spin1.FCI() if is_classical else solver(2, (2, 0), seed=1, accuracy=2e-3)
    casscf = mixed(singlet := solver(accuracy=2e-3), triplet)
    assert casscf.converged
    found = singlet.propagate(lambda: casscf.e_states, resamples=8)
    assert_agrees((found.value, 1.5 * found.std + 2e-4), exact.e_states)


@pytest.mark.parametrize("place", [0, 1])
def test_a_mix_with_pyscfs_solver_gets_natural_orbitals_without_shots(place):
    runs = []
    for natorb in (False, True):
        solvers = [fci.direct_spin1.FCI().set(spin=2)]
        solvers.insert(place, shadows := solver(accuracy=5e-3))
        casscf = mcscf.state_average_mix_(shadows.attach(mcscf.CASSCF(field(LIH), 2, 2)), solvers)
        casscf.run(natorb=natorb)
        runs.append((shadows.total_shots, casscf.make_rdm1()))
    assert runs[0][0] == runs[1][0]
    np.testing.assert_allclose(runs[0][1], runs[1][1], atol=1e-7)


def test_state_specific_optimises_the_orbitals_of_an_excited_state():
    mf = field(H2, "6-31g")
    casscf = with_roots(mcscf.CASSCF(mf, 2, 2), accuracy=2e-3).state_specific_(1).run()
    assert_same_energy(casscf, mcscf.CASSCF(mf, 2, 2).state_specific_(1).run())


def test_a_state_that_is_found_twice_is_warned_of():
    class Stuck(Roots):
        def lowest(self, operator, count):
            values, circuits = super().lowest(operator, 1)
            return np.repeat(values, count), circuits * count

    with pytest.warns(UserWarning, match="one state twice"):
        rooted(ours(mcscf.CASCI(field(), 2, 2), vqe=Stuck(2, (1, 1))), 2).run()


@pytest.mark.parametrize("symmetry", [False, True])
def test_natural_orbitals_take_no_further_shots(symmetry):
    mf = field(H3, "6-31g", spin=1, symmetry=symmetry)
    exact = mcscf.CASCI(mf, 3, 3).run(natorb=True)
    plain, casci = (ours(mcscf.CASCI(mf, 3, 3)).run(natorb=flag) for flag in (False, True))
    assert casci.fcisolver.total_shots == plain.fcisolver.total_shots
    np.testing.assert_allclose(casci.make_rdm1(), plain.make_rdm1(), atol=1e-9)
    one_body, core = casci.get_h1eff()
    assert casci.ci.energy(one_body, casci.get_h2eff(), core).value == pytest.approx(casci.e_tot, abs=1e-6)
    density = casci.ci.to_pyscf(real=True)[0]
    np.testing.assert_allclose(density, np.diag(casci.mo_occ[:3]), atol=1e-6)
    assert_propagates(lambda own: own.mo_occ[:3], casci, exact, 5e-2)
