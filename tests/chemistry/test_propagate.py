"""Errors for any result of PySCF's calculations."""

import io
import sys
from functools import partial

import numpy as np
import pytest
from pyscf import mcscf, mrpt, scf

from tests.chemistry.calculations import H2, LIH, assert_propagates, field, ours, solver
from tests.oracles import assert_agrees

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def casscf():
    return ours(mcscf.CASSCF(field(H2, "6-31g"), 2, 2), accuracy=2e-3).run()


def test_the_true_errors_over_seeds_are_the_reported_ones():
    mf, seeds = field(H2, "6-31g"), 12

    def results(casci):
        return np.array([casci.e_tot, mrpt.NEVPT(casci).kernel(), np.linalg.eigvalsh(casci.make_rdm1())[-1]])

    exact, runs = results(mcscf.CASCI(mf, 2, 2).run()), []
    for seed in range(seeds):
        casci = ours(mcscf.CASCI(mf, 2, 2), seed=seed, shots=4000).run()
        runs.append(casci.fcisolver.propagate(lambda own=casci: results(own), resamples=8))
    z = np.array([own.value - exact for own in runs]) / np.sqrt(np.mean([own.std**2 for own in runs], axis=0))
    assert np.all(abs(np.sqrt(np.mean(z**2, axis=0)) - 1) < 4 / np.sqrt(2 * seeds))
    assert np.all(abs(z.mean(axis=0)) < 4.5 / np.sqrt(seeds))


def test_the_energy_keeps_its_value_and_its_error(casscf):
    found = casscf.fcisolver.propagate(lambda: casscf.e_tot)
    assert found.value == pytest.approx(casscf.e_tot, abs=found.std / 10)
    assert found.std == pytest.approx(casscf.fcisolver.energy_std, rel=4 / np.sqrt(2 * 64))


@pytest.mark.parametrize("fails", [False, True])
def test_the_calculation_is_left_as_it_was(casscf, fails):
    calls = []

    def function():
        calls.append(casscf.kernel()[0] + casscf.nuc_grad_method().kernel()[0, 2])
        casscf.canonicalize_(cas_natorb=True)
        if fails and len(calls) > 6:
            raise KeyError
        return calls[-1]

    before, orbitals, shots = dict(vars(casscf)), casscf.mo_coeff.copy(), casscf.fcisolver.total_shots
    std, rdm = casscf.fcisolver.energy_std, casscf.make_rdm1()
    if fails:
        with pytest.raises(KeyError):
            casscf.fcisolver.propagate(function, resamples=8)
    else:
        assert casscf.fcisolver.propagate(function, resamples=8).std > 0
    assert vars(casscf).keys() == before.keys()
    assert all(vars(casscf)[name] is own for name, own in before.items())
    assert (casscf.fcisolver.total_shots, casscf.fcisolver.energy_std) == (shots, std)
    np.testing.assert_array_equal(casscf.mo_coeff, orbitals)
    np.testing.assert_array_equal(casscf.make_rdm1(), rdm)


def test_only_the_first_run_of_the_function_prints(casscf, capsys):
    def function():
        print("out"), print("error", file=sys.stderr)
        return casscf.e_tot

    casscf.fcisolver.propagate(function, resamples=8)
    assert tuple(capsys.readouterr()) == ("out\n", "error\n")


def test_a_function_may_make_and_run_its_own_calculation():
    shadows, mf = solver(accuracy=2e-3), field(LIH)

    def energy():
        return mcscf.CASCI(mf, 2, 2).set(fcisolver=shadows).run().e_tot

    value, std = shadows.propagate(energy, resamples=16)
    assert abs(value - mcscf.CASCI(mf, 2, 2).run().e_tot) < 6 * 2e-3
    assert std == pytest.approx(shadows.energy_std, rel=4 / np.sqrt(2 * 16))


def test_errors_of_two_calculations_add_up_and_those_of_one_cancel():
    shadows = solver(shots=4000)
    near, far = (mcscf.CASCI(field(f"H 0 0 0; H 0 0 {r}"), 2, 2).set(fcisolver=shadows) for r in (0.7, 2))
    stds = [own.run().fcisolver.energy_std for own in (near, far)]
    one_body, core = near.get_h1eff()

    def differences():
        return far.e_tot - near.e_tot, near.e_tot - near.ci.energy(one_body, near.get_h2eff(), core).value

    apart, alike = shadows.propagate(differences).std
    assert apart == pytest.approx(np.hypot(*stds), rel=4 / np.sqrt(2 * 64))
    assert alike < 1e-6


def test_calculations_that_the_function_does_not_name_count_too():
    runs = [ours(mcscf.CASCI(field(f"H 0 0 0; H 0 0 {r}"), 2, 2), shots=2000, seed=r).run() for r in (1, 2)]
    total = partial(lambda terms: sum(sign * own.e_tot for sign, own in terms), [(1, runs[0]), (-3, runs[1])])
    stds = [factor * own.fcisolver.energy_std for factor, own in zip((1, 3), runs, strict=True)]
    assert runs[0].fcisolver.propagate(total).std == pytest.approx(np.hypot(*stds), rel=4 / np.sqrt(2 * 64))


def test_objects_that_were_built_beforehand_move_too(casscf):
    nevpt, gradients = mrpt.NEVPT(casscf).run(), casscf.nuc_grad_method().run()
    before, propagate = gradients.de[0, 2], partial(casscf.fcisolver.propagate, resamples=8)
    with pytest.raises(ValueError, match="inside the function"):
        propagate(lambda: casscf.e_tot + nevpt.e_corr)
    stored = propagate(lambda: (nevpt.kernel(), gradients.de[0, 2]))
    assert gradients.de[0, 2] == before
    fresh = propagate(lambda: (mrpt.NEVPT(casscf).kernel(), casscf.nuc_grad_method().kernel()[0, 2]))
    np.testing.assert_allclose(stored, fresh, rtol=1e-4)
    assert min(stored.std) > 0


def test_each_question_that_a_function_asks_gets_its_own_state():
    mf = field("H 0 0 0; H 0 0 1.4")
    height = mf.mol.intor("int1e_r")[2]

    def differences(shadows):
        def energy(strength, ss):
            # PySCF's own solver does not leave the spin that it starts from.
            casci = mcscf.CASCI(mf, 2, (2, 0) if ss and not shadows else (1, 1))
            casci.get_hcore = lambda *_: mf.get_hcore() + strength * height
            casci.fcisolver = shadows or casci.fcisolver
            return casci.fix_spin_(ss=ss, shift=1).kernel()[0]

        plain = energy(0, 0)
        return np.array([energy(0, 2) - plain, energy(0.05, 0) + energy(-0.05, 0) - 2 * plain])

    shadows, exact = solver(accuracy=2e-4), differences(None)
    value, std = shadows.propagate(lambda: differences(shadows), resamples=16)
    assert_agrees((value, std), exact)
    assert np.all(abs(exact) > 10 * std)


def test_a_casci_feels_the_noise_of_the_casscf_that_gave_it_its_orbitals():
    """A triplet in two orbitals is one determinant, so all of its error comes from the orbitals."""
    mf = field(H2, "6-31g")
    casscf = ours(mcscf.CASSCF(mf, 2, 2), precision=2e-2).run()
    triplet = ours(mcscf.CASCI(mf, 2, (2, 0)), accuracy=1e-4).run(casscf.mo_coeff)
    found = triplet.fcisolver.propagate(lambda: triplet.e_tot, resamples=16)
    classical = casscf.fcisolver.propagate(
        lambda: mcscf.CASCI(mf, 2, (2, 0)).kernel(casscf.mo_coeff)[0], resamples=16
    )
    assert 1 / 2 < found.std / classical.std < 2
    assert found.std > 5 * triplet.fcisolver.energy_std


def test_a_dipole_moment_in_unrestricted_orbitals():
    mf = field("He 0 0 0; H 0 0 1; H 0 0 2.2", "6-31g", scf.UHF, charge=1, spin=1)

    def dipole(calculation):
        return mf.dip_moment(dm=np.array(calculation.make_rdm1s()), verbose=0)

    exact = mcscf.UCASCI(mf, 3, (2, 1)).run()
    assert_propagates(dipole, ours(mcscf.UCASCI(mf, 3, (2, 1))).run(), exact, 0.3)


def test_a_function_that_does_not_repeat_itself_is_warned_of(casscf):
    offsets = iter([1.0])
    with pytest.warns(UserWarning, match="Run again on the same shadows"):
        casscf.fcisolver.propagate(lambda: casscf.e_tot + next(offsets, 0.0), resamples=8)


def test_only_the_first_run_prints(casscf, monkeypatch):
    monkeypatch.setattr(casscf, "stdout", io.StringIO())
    monkeypatch.setattr(casscf, "verbose", 3)
    casscf.fcisolver.propagate(lambda: mrpt.NEVPT(casscf).kernel(), resamples=8)
    assert casscf.stdout.getvalue().count("Nevpt2 Energy") == 1


def test_what_cannot_be_resampled_is_refused(casscf):
    shadows, shots = casscf.fcisolver, casscf.fcisolver.total_shots
    lengths, other = iter([0.7, *[3.0] * 99]), solver(shots=1000)

    def fickle():
        return mcscf.CASCI(field(f"H 0 0 0; H 0 0 {next(lengths)}"), 2, 2).run(fcisolver=other).e_tot

    with pytest.raises(TypeError, match="takes a function"):
        shadows.propagate(casscf.e_tot)
    with pytest.raises(ValueError, match="does not depend on any shadow"):
        shadows.propagate(lambda: 1.0)
    with pytest.raises(ValueError, match="asks for other states"):
        other.propagate(fickle)
    with pytest.raises(RuntimeError, match="must not call propagate"):
        shadows.propagate(lambda: shadows.propagate(lambda: casscf.e_tot))
    assert shadows.total_shots == shots
