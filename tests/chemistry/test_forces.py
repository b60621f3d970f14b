"""Nuclear gradients and MC-PDFT on shadows, against PySCF's on its own CI vectors."""

import numpy as np
import pytest
from pyscf import gto, mcscf
from pyscf.geomopt import geometric_solver

from qiskit_fermionic_shadows.chemistry.pyscf.orbitals import active_hamiltonian
from qiskit_fermionic_shadows.chemistry.pyscf.rdm_estimate import RdmEstimate
from qiskit_fermionic_shadows.chemistry.pyscf.response import Response
from tests.chemistry.calculations import H2, H3, LIH, assert_propagates, field, ours, with_roots
from tests.chemistry.exact_means import exact_means, give_exact_means

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def forces(calculation, **options):
    return calculation.nuc_grad_method().kernel(**options)


def pdft(mf, orbitals, electrons, functional="tPBE"):
    return pytest.importorskip("pyscf.mcpdft").CASSCF(mf, functional, orbitals, electrons, grids_level=0)


def singlets(calculation):
    return calculation.fix_spin_(shift=1, ss=0).state_average_([0.5, 0.5])


H5 = "H 0 0 0; H 0 0 0.9; H 0 0.8 1.9; H 0.5 0 2.7; H 0 0 3.7"
RESPONSES = {
    "tPBE": (lambda: pdft(field(LIH), 2, 2), lambda own: own, {}),
    "hybrid, open shell": (lambda: pdft(field(H3, "6-31g", spin=1), 3, 3, "tPBE0"), lambda own: own, {}),
    "five electrons": (lambda: pdft(field(H5, spin=1), 4, 5), lambda own: own, {}),
    "one state of an average": (lambda: mcscf.CASSCF(field(LIH), 2, 2), singlets, {"state": 1}),
}


@pytest.mark.parametrize("name", RESPONSES)
def test_exact_rdms_give_the_gradients_that_need_the_states_response(monkeypatch, name):
    made, arranged, options = RESPONSES[name]
    exact = arranged(made()).run(conv_tol=1e-11)
    give_exact_means(monkeypatch)
    calculation = arranged(with_roots(made(), shots=3000)).run(exact.mo_coeff)
    assert calculation.e_tot == pytest.approx(exact.e_tot, abs=1e-5)
    np.testing.assert_allclose(forces(calculation, **options), forces(exact, **options), atol=2e-5)


@pytest.mark.parametrize(("admixed", "kept"), [(0.1, 0.0), (0.5, 0.5)])
def test_the_state_that_responds_is_the_nearest_pure_one_unless_none_is_near(monkeypatch, admixed, kept):
    exact, casci = (mcscf.CASCI(field(H3, spin=1), 3, 3) for _ in range(2))
    exact.fcisolver.nroots = with_roots(casci, shots=3000).fcisolver.nroots = 2
    ground, excited = (exact_means(own.state.prepared.circuit, 3) for own in casci.run().ci)
    monkeypatch.setattr(RdmEstimate, "means_from", lambda *_: (1 - admixed) * ground + admixed * excited)
    found = Response(casci.ci[0], active_hamiltonian(casci, casci.mo_coeff), 1).pure_rdms.summed()
    for own, *theirs in zip(
        found, *(exact.fcisolver.make_rdm12(ci, 3, 3) for ci in exact.run().ci), strict=True
    ):
        np.testing.assert_allclose(own, np.average(theirs, 0, [1 - kept, kept]), atol=1e-8)


@pytest.mark.parametrize(("method", "atom", "size"), [(mcscf.CASCI, LIH, 2), (mcscf.CASSCF, H3, 3)])
def test_forces_come_with_errors(method, atom, size):
    exact, measured = (method(field(atom, "6-31g", spin=size % 2), size, size) for _ in range(2))
    assert_propagates(forces, ours(measured, accuracy=2e-3).run(), exact.run(), 1e-2)


def test_mcpdft_reaches_its_accuracy_and_gives_forces():
    mf = field(H2, "6-31g")
    exact, measured = pdft(mf, 2, 2).run(), ours(pdft(mf, 2, 2), accuracy=2e-3).run()
    assert_propagates(lambda own: own.e_tot, measured, exact, 2 * 2e-3)
    assert_propagates(forces, measured, exact, 1e-2)


def test_the_errors_include_what_noise_did_to_the_orbitals():
    casscf = ours(mcscf.CASSCF(field(H2, "6-31g"), 2, 2), accuracy=2e-3).run()
    exact = mcscf.CASSCF(field(H2, "6-31g"), 2, 2).run()

    def active_space(calculation):
        return calculation.mo_coeff[:, :2] @ calculation.mo_coeff[:, :2].T

    assert assert_propagates(active_space, casscf, exact, 1).std.max() > 1e-3


def test_a_scanner_of_gradients_gives_measured_energies_after_long_steps_and_smooth_ones_after_short():
    exact, measured = (
        casscf.nuc_grad_method().as_scanner()
        for casscf in (mcscf.CASSCF(field(), 2, 2), ours(mcscf.CASSCF(field(), 2, 2), accuracy=2e-3))
    )
    errors = []
    for length in (0.6, 1.1, 1.11):
        molecule = gto.M(atom=f"H 0 0 0; H 0 0 {length}", verbose=0)
        energy = measured(molecule)[0]
        errors.append(energy - exact(molecule)[0])
        assert (energy == measured.e_tot) == (length != 1.11)
    assert abs(errors[2] - errors[1]) < 2e-4
    assert_propagates(forces, measured.base, exact.base, 2e-2)


def test_a_geometry_optimiser_finds_the_bond_length(monkeypatch, tmp_path):
    """Its steps change the energy by less than the noise, so this takes the work of the forces."""
    monkeypatch.chdir(tmp_path)
    # geomeTRIC would configure the logging of all later tests.
    monkeypatch.setattr("logging.config.fileConfig", lambda *arguments, **options: None)
    start = field("Li 0 0 0; H 0 0 1.5")
    lengths = []
    for casscf in (mcscf.CASSCF(start, 2, 2), ours(mcscf.CASSCF(start, 2, 2), accuracy=1e-3)):
        is_converged, molecule = geometric_solver.kernel(casscf, maxsteps=20, convergence_set="GAU_LOOSE")
        lengths.append(np.linalg.norm(np.subtract(*molecule.atom_coords())))
        assert is_converged
    # A force with the error 0.5 mHa / bohr, over the bond's stiffness, and the optimiser's own tolerance.
    assert abs(lengths[1] - lengths[0]) < 5 * 0.5e-3 / 0.08 + 0.01


def test_density_fitting_after_attach_keeps_the_gradient_of_one_state():
    mf = field(H2, "6-31g").density_fit().run()
    exact, measured = (
        singlets(casscf.density_fit()).run()
        for casscf in (
            mcscf.mc1step.CASSCF(mf, 2, 2),
            with_roots(mcscf.mc1step.CASSCF(mf, 2, 2), shots=50_000),
        )
    )
    np.testing.assert_allclose(forces(measured, state=0), forces(exact, state=0), atol=0.03)
