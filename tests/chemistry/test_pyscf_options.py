"""What PySCF and its users ask of a solver is honoured or refused. The oracle is PySCF's own solver."""

import copy
import io
import pickle

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf, solvent
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms import VQE

from qiskit_fermionic_shadows import FermionicShadow
from tests.chemistry.calculations import (
    H2,
    H3,
    LIH,
    Diagonaliser,
    Unreached,
    assert_same_energy,
    field,
    ours,
    solver,
    two_electron_vqe,
)
from tests.chemistry.references import stay
from tests.oracles import assert_agrees

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_casscf_leaves_a_plateau_on_coarse_shadows():
    mf = field(LIH, "6-31g")
    exact, casscf = mcscf.CASSCF(mf, 2, 2).run(), ours(mcscf.CASSCF(mf, 2, 2), precision=1e-2).run()
    assert_same_energy(casscf, exact)
    above = [mcscf.CASCI(mf, 2, 2).kernel(mo)[0] - exact.e_tot for mo in (mf.mo_coeff, casscf.mo_coeff)]
    assert above[1] < above[0] / 10


def test_an_orbital_that_noise_decides_is_warned_of():
    casscf = ours(mcscf.CASSCF(field(H2, "6-31g", spin=1, charge=1), 2, (1, 0)), shots=2000)
    with pytest.raises(UserWarning, match="noise decides"):
        casscf.run(conv_tol=0)


def test_the_energy_is_corrected_for_the_fit_of_the_orbitals():
    casscf = ours(mcscf.CASSCF(field(H2, "6-31g"), 2, 2), precision=2e-2).run()
    one_body, core = casscf.get_h1eff()
    fitted = casscf.ci.energy(one_body, casscf.get_h2eff(), core)
    assert casscf.e_tot > fitted.value + 1e-9
    assert casscf.fcisolver.energy_std == pytest.approx(
        np.hypot(fitted.std, casscf.e_tot - fitted.value), 1e-6
    )


def sorted_orbitals(mf):
    casci = mcscf.CASCI(mf, 2, 2)
    return casci.set(mo_coeff=casci.sort_mo([2, 6]))


CALCULATIONS = {
    "unrestricted CASSCF": lambda: mcscf.UCASSCF(field(H2, "6-31g", scf.UHF), 2, 2),
    "open-shell CASSCF": lambda: mcscf.CASSCF(field(H2, "6-31g", spin=2), 2, (2, 0)),
    "density fitting": lambda: mcscf.CASSCF(field(), 2, 2).density_fit(),
    "frozen": lambda: mcscf.CASSCF(field(H2, "6-31g"), 2, 2, frozen=[2]),
    "sort_mo": lambda: sorted_orbitals(field(LIH)),
    "natorb": lambda: mcscf.CASSCF(field(H2, "6-31g", symmetry=True), 2, 2).set(natorb=True),
    "CASCI in a solvent": lambda: solvent.ddCOSMO(mcscf.CASCI(field(LIH), 2, 2)),
    "CASSCF in a solvent": lambda: solvent.ddCOSMO(mcscf.CASSCF(field(H2, "6-31g"), 2, 2)),
}


@pytest.mark.parametrize("name", CALCULATIONS)
def test_calculations_agree_with_pyscfs_own(name):
    exact, calculation = CALCULATIONS[name]().run(), ours(CALCULATIONS[name]()).run()
    assert_same_energy(calculation, exact)
    np.testing.assert_allclose(calculation.make_rdm1(), exact.make_rdm1(), atol=0.2)
    assert calculation.fcisolver.total_shots < 20 * calculation.ci.shots


def test_a_casci_can_mix_the_solver_with_others():
    def mixed(singlet):
        triplet = fci.direct_spin1.FCI().set(spin=2)
        return mcscf.state_average_mix_(mcscf.CASCI(field(), 2, 2), [singlet, triplet]).run()

    singlet = solver()
    assert_agrees((mixed(singlet).e_tot, singlet.energy_std / 2), mixed(fci.direct_spin1.FCI()).e_tot)


def test_state_specific_of_the_ground_state_converges():
    mf = field(H2, "6-31g")
    assert_same_energy(ours(mcscf.CASSCF(mf, 2, 2)).state_specific_(0).run(), mcscf.CASSCF(mf, 2, 2).run())


@pytest.mark.parametrize("method", [mcscf.CASCI, mcscf.CASSCF])
def test_a_scanner_finds_a_new_state_for_each_geometry(method):
    exact, scanner = (made.as_scanner() for made in (method(field(), 2, 2), ours(method(field(), 2, 2))))
    for length in (0.7, 1.2, 2.0):
        molecule = gto.M(atom=f"H 0 0 0; H 0 0 {length}", verbose=0)
        exact(molecule), scanner(molecule)
        assert_same_energy(scanner, exact)


@pytest.mark.parametrize("wfnsym", ["b1u", 5])
def test_a_wanted_symmetry_is_found(wfnsym):
    mf = field(symmetry="D2h")
    exact, casci = mcscf.CASCI(mf, 2, 2), ours(mcscf.CASCI(mf, 2, 2), **two_electron_vqe())
    exact.wfnsym, casci.wfnsym = "B1u", wfnsym
    assert_same_energy(casci.run(), exact.run())


@pytest.mark.parametrize("wfnsym", ["A1g", "E2gx"])
def test_sigma_and_delta_states_are_told_apart(wfnsym):
    mf = field("O 0 0 0; O 0 0 1.2", spin=2, symmetry=True)
    exact, casci = mcscf.CASCI(mf, 2, (1, 1)), ours(mcscf.CASCI(mf, 2, (1, 1)), vqe=Diagonaliser(2, (1, 1)))
    exact.wfnsym = casci.wfnsym = wfnsym
    assert_same_energy(casci.run(), exact.run())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"optimizer": stay}, "does not have wfnsym"), ({"general": False}, "no eigenstate")],
)
def test_a_symmetry_that_the_vqe_cannot_reach_is_refused(options, message):
    casci = ours(mcscf.CASCI(field(symmetry="D2h"), 2, 2), **two_electron_vqe(**options))
    with pytest.raises(ValueError, match=message) as caught:
        casci.run(wfnsym="B1u")
    assert isinstance(caught.value.shadow, FermionicShadow)


def test_a_solver_can_move_on_to_a_molecule_without_symmetry():
    first, second = ours(mcscf.CASCI(field(symmetry=True), 2, 2)).run(), mcscf.CASCI(field(LIH), 2, 2)
    second.fcisolver = first.fcisolver
    assert_same_energy(second.run(), mcscf.CASCI(field(LIH), 2, 2).run())


@pytest.mark.parametrize("ss", [0, 2])
def test_fix_spin_chooses_the_spin(ss):
    exact = mcscf.CASCI(field(), 2, (2, 0) if ss else (1, 1))
    casci = ours(mcscf.CASCI(field(), 2, 2), **two_electron_vqe())
    assert_same_energy(casci.fix_spin_(shift=1, ss=ss).run(), exact.run())
    assert casci.spin_square() == pytest.approx(mcscf.spin_square(exact), abs=0.1)


def test_spin_moves_electrons_from_beta_to_alpha():
    exact, casci = mcscf.CASCI(field(), 2, 2), ours(mcscf.CASCI(field(), 2, 2), electrons=(2, 0))
    exact.fcisolver.spin = casci.fcisolver.spin = 2
    assert_same_energy(casci.run(), exact.run())


def test_unrestricted_orbitals_count_in_the_spin_and_in_the_printed_analysis():
    mf = field(H3, method=scf.UHF, spin=1)
    exact, casci = mcscf.UCASCI(mf, 3, (2, 1)).run(), ours(mcscf.UCASCI(mf, 3, (2, 1)))
    casci.run(verbose=4, stdout=io.StringIO()).analyze()
    assert f"+- {casci.fcisolver.energy_std:.6f}" in casci.stdout.getvalue()
    assert casci.spin_square()[0] == pytest.approx(exact.spin_square()[0], abs=0.1)


def test_complex_integrals_give_complex_rdms():
    one_body, eri = np.array([[0, 0.5j], [-0.5j, 1]]), np.zeros((2,) * 4)
    eri[0, 0, 0, 0] = 0.7
    exact, vector = fci.direct_spin1.kernel(abs(one_body), eri, 2, (1, 1))
    shadows = solver()
    energy, shadow = shadows.kernel(one_body, eri, 2, 2)
    assert_agrees((energy, shadows.energy_std), exact)
    # The same Hamiltonian, with the second orbital times −i.
    phases = np.outer([1, -1j], [1, 1j])
    one = shadows.make_rdm1(shadow, 2, 2)
    np.testing.assert_allclose(one, fci.direct_spin1.make_rdm1(vector, 2, 2) * phases, atol=0.1)
    assert np.einsum("pq,qp", one_body, one) + np.vdot(
        eri, shadows.make_rdm2(shadow, 2, 2)
    ) / 2 == pytest.approx(energy)


def test_a_complex_state_in_real_orbitals_is_warned_of():
    ansatz = QuantumCircuit(4)
    ansatz.x([0, 2])
    ansatz.append(XXPlusYYGate(*ParameterVector("t", 1), 0), [0, 1])
    casci = ours(mcscf.CASCI(field(), 2, 2), vqe=VQE(StatevectorEstimator(), ansatz, stay, initial_point=[1]))
    with pytest.warns(UserWarning, match="imaginary parts"):
        casci.run()
    assert casci.make_rdm1().dtype == float


def test_rdms_that_are_not_reordered_agree():
    exact, casci = mcscf.CASCI(field(), 2, 2).run(), ours(mcscf.CASCI(field(), 2, 2)).run()
    for method in ("make_rdm12", "make_rdm12s"):
        found, truth = (
            getattr(made.fcisolver, method)(made.ci, 2, (1, 1), link_index=None, reorder=False)[1]
            for made in (casci, exact)
        )
        np.testing.assert_allclose(found, truth, atol=0.12)


def test_ci0_is_where_the_vqe_starts():
    first = ours(mcscf.CASCI(field(), 2, 2), **two_electron_vqe()).run()
    second = ours(mcscf.CASCI(field(), 2, 2), **two_electron_vqe(stay))
    second.kernel(ci0=first.ci)
    assert_same_energy(second, mcscf.CASCI(field(), 2, 2).run())
    with pytest.warns(UserWarning, match="ci0"):
        second.kernel(ci0=np.eye(2))


def test_a_calculation_can_be_copied_pickled_and_restarted_from_its_chkfile(tmp_path):
    mf = field()
    casscf = ours(mcscf.CASSCF(mf, 2, 2)).run(chkfile=str(tmp_path / "chk"))
    shots = casscf.fcisolver.total_shots
    restarted = ours(mcscf.CASSCF(mf, 2, 2)).update_from_chk(casscf.chkfile)
    assert restarted.e_tot == casscf.e_tot
    twin = casscf.copy().set(fcisolver=casscf.fcisolver.copy())
    for other in (twin, copy.deepcopy(casscf), pickle.loads(pickle.dumps(casscf))):
        np.testing.assert_allclose(other.make_rdm1(), casscf.make_rdm1())
    assert_same_energy(twin.run(), mcscf.CASSCF(mf, 2, 2).run())
    assert casscf.fcisolver.total_shots == shots < twin.fcisolver.total_shots


@pytest.mark.parametrize("name", ["conv_tol", "max_cycle", "precision"])
def test_an_attribute_that_has_no_effect_is_warned_of(name):
    casci = ours(mcscf.CASCI(field(), 2, 2))
    setattr(casci.fcisolver, name, 1)
    with pytest.warns(UserWarning, match=f"cannot apply {name}"):
        casci.run()


def with_solver(calculation, **attributes):
    vars(calculation.fcisolver).update(attributes)
    return calculation


def with_spin(calculation, spin):
    twin = calculation.fcisolver.copy()
    twin.spin = spin
    return twin


def directly(calculation, one_body=((1, 0), (0, 2)), **options):
    calculation.fcisolver.kernel(np.array(one_body), np.zeros((2,) * 4), 2, 2, **options)


REFUSALS = {
    "nroots": lambda mc: with_solver(mc, nroots=2).run(),
    "nroots is 2": lambda mc: mc.state_specific_(1).run(),
    "state_average": lambda mc: mc.state_average_().run(),
    "spin=1 does not fit": lambda mc: mcscf.state_average_mix_(mc, [mc.fcisolver, with_spin(mc, 1)]).run(),
    "only 4 states": lambda mc: with_solver(mc, nroots=5).run(),
    "newton": lambda mc: mc.newton().run(),
    "chk_ci": lambda mc: mc.run(chk_ci=True),
    "not an irrep": lambda mc: mc.run(wfnsym="E7"),
    "No state .* wfnsym": lambda mc: mc.run(wfnsym="B2g"),
    "fix_spin_": lambda mc: mc.fix_spin_(ss=0.75).run(),
    "spin=1": lambda mc: with_solver(mc, spin=1).run(),
    "only state .* wfnsym": lambda mc: with_solver(mc, spin=2).run(),
    "declares num_particles": lambda mc: mc.fcisolver.kernel(np.eye(3), np.zeros((3,) * 4), 3, (2, 0)),
    "symmetry labels": lambda mc: directly(mc, wfnsym="B1u"),
    "no option nonsense": lambda mc: directly(mc, nonsense=1),
    "Hermitian": lambda mc: directly(mc, [[0, 1], [0, 0]]),
    "trans_rdm1 needs": lambda mc: mc.fcisolver.trans_rdm1,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_served_is_refused_before_any_shot(message):
    casscf = ours(mcscf.CASSCF(field(H2, "6-31g", symmetry="D2h"), 2, 2), vqe=Unreached())
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        REFUSALS[message](casscf)


def test_methods_that_need_the_ci_vector_are_refused_without_more_shots():
    casci = ours(mcscf.CASCI(field(H2, "6-31g"), 2, 2)).run()
    shots = casci.fcisolver.total_shots
    with pytest.raises(NotImplementedError, match=r"^trans_rdm12 needs"):
        casci.fcisolver.trans_rdm12(casci.ci, casci.ci, 2, (1, 1))
    with pytest.raises(NotImplementedError, match="CI vector"):
        fci.direct_spin1.make_rdm1(casci.ci, 2, 2)
    assert casci.fcisolver.total_shots == shots


@pytest.mark.parametrize(("method", "name"), [("lin", "L-PDFT"), ("cms", "Multi-state PDFT")])
def test_pdft_that_couples_states_is_refused_by_name(method, name):
    pdft = pytest.importorskip("pyscf.mcpdft").CASSCF(field(), "tPBE", 2, 2, grids_level=0)
    with pytest.raises(NotImplementedError, match=f"^{name} needs the CI vector"):
        ours(pdft, vqe=Unreached()).multi_state([0.5, 0.5], method).run()
