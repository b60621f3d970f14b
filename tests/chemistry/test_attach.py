"""PySCF is left as it is. What needs the calculation itself works after ``attach``, and says so before."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from pyscf import fci, mcscf, mrpt, scf

from tests.chemistry.calculations import (
    H2,
    H3,
    LIH,
    assert_propagates,
    assert_same_energy,
    field,
    ours,
    solver,
    with_roots,
)
from tests.oracles import assert_agrees

UNTOUCHED = """
import sys
from importlib.util import find_spec
from pyscf import gto, mcscf, mrpt, scf
import pyscf.df.grad.sacasscf, pyscf.grad.sacasscf
if find_spec("pyscf.mrpt.dfnevpt2"):
    import pyscf.mrpt.dfnevpt2

def attributes():
    modules = [module for name, module in sys.modules.items() if name.startswith("pyscf")]
    classes = [item for module in modules for item in vars(module).values() if isinstance(item, type)]
    return {(owner, name): item for owner in modules + classes for name, item in vars(owner).items()}

def use(casscf):
    casscf.run(natorb=True)
    return mrpt.NEVPT(casscf).kernel() + casscf.nuc_grad_method().as_scanner()(casscf.mol)[0]

mean_field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.9", basis="6-31g", verbose=0)).run()
use(mcscf.CASSCF(mean_field, 2, 2))
before = attributes()
from tests.chemistry.calculations import ours
use(casscf := ours(mcscf.CASSCF(mean_field, 2, 2), shots=20_000))
casscf.fcisolver.propagate(lambda: casscf.e_tot, resamples=8)
after = attributes()
changed = [key for key, item in before.items() if after[key] is not item]
assert not changed, changed
"""


def test_importing_and_using_the_solver_changes_no_attribute_of_pyscf():
    result = subprocess.run([sys.executable, "-c", UNTOUCHED], capture_output=True, text=True, check=False)
    assert not result.returncode, result.stderr


def test_an_attached_calculation_is_pyscfs_again_with_pyscfs_solver():
    exact, casscf = (mcscf.CASSCF(field(LIH), 2, 2) for _ in range(2))
    ours(casscf).fcisolver = fci.solver(casscf.mol, singlet=False)
    found, truth = (
        [mc.run().e_tot, mrpt.NEVPT(mc).kernel(), *mc.nuc_grad_method().kernel().ravel()]
        for mc in (casscf, exact)
    )
    np.testing.assert_allclose(found, truth, atol=1e-5)


def test_a_casci_that_only_holds_the_solver_gives_all_its_errors():
    exact, casci = mcscf.CASCI(field(LIH), 2, 2).run(), ours(mcscf.CASCI(field(LIH), 2, 2), False, shots=9000)

    def results(mc):
        return [mc.e_tot + mrpt.NEVPT(mc).kernel(), mc.e_cas, mc.nuc_grad_method().kernel()[0, 2]]

    before = assert_propagates(results, casci.run(), exact, 1e-2)
    after = assert_propagates(results, casci.fcisolver.attach(casci), exact, 1e-2)
    np.testing.assert_allclose(before.std, after.std, rtol=0.05)


def test_a_stored_energy_keeps_its_noise_in_any_arithmetic():
    casci = ours(mcscf.CASCI(field(), 2, 2), attach=False).run()
    energy, one = casci.e_tot, np.float64(1)

    def uses():
        products = [energy * 1, one * energy, energy / 1, energy**1, -energy, abs(energy), np.sum([energy])]
        return (
            energy,
            np.array([energy]),
            [1 + energy, one + energy, one - energy, *(energy + np.ones(1))],
            products,
        )

    stds = np.hstack(casci.fcisolver.propagate(uses, resamples=8).std)
    np.testing.assert_allclose(stds, stds[0], rtol=1e-6)
    assert stds[0] > casci.fcisolver.energy_std / 3
    assert type(pickle.loads(pickle.dumps(energy))) is float
    assert energy.round(3) == round(energy, 3)


def test_a_casscf_that_only_holds_the_solver_reaches_its_minimum_and_is_attached_afterwards():
    exact, casscf = (mcscf.CASSCF(field(LIH, "6-31g"), 2, 2) for _ in range(2))
    ours(casscf, attach=False, accuracy=2e-3).run()
    assert_same_energy(casscf, exact.run())
    assert mcscf.CASCI(exact._scf, 2, 2).kernel(casscf.mo_coeff)[0] - exact.e_tot < 2e-3
    assert_propagates(lambda mc: mc.e_tot, casscf, exact, 4e-3)
    shadows, shots = casscf.fcisolver, casscf.fcisolver.total_shots
    with pytest.raises(ValueError, match=r"solver\.attach\(mc\)"):
        shadows.propagate(casscf.make_rdm1)
    assert_propagates(lambda mc: mc.make_rdm1(), shadows.attach(casscf), exact, 1)
    assert shadows.total_shots == shots
    casci = ours(mcscf.CASCI(exact._scf, 2, 2), attach=False).run(casscf.mo_coeff)
    with pytest.raises(ValueError, match="attach"):
        casci.fcisolver.propagate(lambda: casci.e_tot)


def test_what_needs_the_calculation_is_refused_without_it():
    average = with_roots(mcscf.CASSCF(field(), 2, 2), attach=False).state_average_().run()
    for function in (lambda: average.e_states, average.make_rdm1):
        with pytest.raises(ValueError, match="attach"):
            average.fcisolver.propagate(function)
    with pytest.raises(NotImplementedError, match="attach"):
        average.nuc_grad_method().kernel(state=0)
    assert np.isfinite(average.fcisolver.attach(average).nuc_grad_method().kernel(state=0)).all()
    solvers = [solver(), fci.direct_spin1.FCI().set(spin=2)]
    with pytest.raises(ValueError, match="attach"):
        mcscf.state_average_mix_(mcscf.CASSCF(field(H2, "6-31g"), 2, 2), solvers).run()
    with pytest.raises(TypeError, match="CASCI or a CASSCF"):
        solvers[0].attach(field())


@pytest.mark.parametrize(("wfnsym", "symmetry"), [("A1g", True), ("E2gx", True), ("B1g", "D2h")])
def test_the_point_group_is_read_from_the_orbitals_labels(wfnsym, symmetry):
    mf = field("O 0 0 0; O 0 0 1.2", spin=2, symmetry=symmetry)
    exact, casci = mcscf.CASCI(mf, 2, (1, 1)), ours(mcscf.CASCI(mf, 2, (1, 1)), attach=False)
    assert_same_energy(casci.run(wfnsym=wfnsym), exact.run(wfnsym=wfnsym))


def test_pyscf_prints_as_usual(capsys):
    unrestricted = ours(mcscf.UCASCI(field(H3, method=scf.UHF, spin=1), 3, (2, 1)), attach=False)
    unrestricted.run(verbose=4, stdout=sys.stdout)
    exact, casci = mcscf.CASCI(field(LIH), 2, 2).run(), ours(mcscf.CASCI(field(LIH), 2, 2), attach=False)
    correction = mrpt.NEVPT(casci.run(verbose=4, stdout=sys.stdout)).kernel()
    assert f"Nevpt2 Energy = {correction:.15f}" in capsys.readouterr().out
    assert_agrees((correction, 1e-2), mrpt.NEVPT(exact).kernel())


@pytest.mark.parametrize("seed", range(4))
def test_an_orbital_whose_occupation_noise_makes_negative_stays_in_the_active_space(seed):
    mf = field(LIH, "6-31g")
    casci = ours(mcscf.CASCI(mf, 3, 2), attach=False, shots=2000, seed=seed).run(natorb=True)
    active, before = (orbitals[:, 1:4] for orbitals in (casci.mo_coeff, mf.mo_coeff))
    np.testing.assert_allclose(active @ active.T, before @ before.T, atol=1e-8)
    assert casci.mo_occ.sum() == pytest.approx(4)


@pytest.mark.parametrize("attach", [False, True])
def test_nevpt2_of_one_root_leaves_the_calculations_roots_in_its_orbitals(attach):
    casci = with_roots(mcscf.CASCI(field(H3, "6-31g", spin=1), 3, 3), attach=attach, shots=20_000)
    casci.fcisolver.nroots = 2
    density = casci.run().make_rdm1(ci=casci.ci[1])
    first = (nevpt := mrpt.NEVPT(casci, root=1)).kernel()
    np.testing.assert_allclose(casci.make_rdm1(ci=casci.ci[1]), density, atol=1e-10)
    assert mrpt.NEVPT(casci, root=1).kernel() == pytest.approx(first, abs=1e-8)
    if attach:
        assert nevpt.kernel() == pytest.approx(first, abs=1e-4)
    else:
        with pytest.raises(ValueError, match="not those that this shadow is in"):
            nevpt.kernel()
