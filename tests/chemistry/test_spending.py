"""A calculation makes many calls. It keeps a journal, and is held to the limit of one call as a whole."""

import numpy as np
import pytest
from pyscf import mcscf, mrpt
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowFCISolver, ShadowVQE
from tests.chemistry.calculations import H2, field, two_electron_vqe
from tests.devices.service import Sent, ibm_backend
from tests.oracles import assert_agrees


def on(estimator, method=mcscf.CASSCF, accuracy=5e-3):
    parts = two_electron_vqe()
    vqe = ShadowVQE(estimator, parts["vqe"].ansatz, accuracy=accuracy)
    return ShadowFCISolver(parts["mapper"], vqe, accuracy=accuracy).attach(method(field(H2, "6-31g"), 2, 2))


@pytest.mark.filterwarnings("ignore::qiskit_fermionic_shadows.CheckpointWarning")
def test_a_casscf_and_its_nevpt2_run_on_a_checkpoint_and_resume_from_it(tmp_path):
    first = on(FermionicShadowEstimator(seed=1, checkpoint=tmp_path), accuracy=1e-2).run(max_cycle_macro=2)
    assert first.e_tot == pytest.approx(mcscf.CASSCF(field(H2, "6-31g"), 2, 2).run().e_tot, abs=0.05)
    correction, files = mrpt.NEVPT(first).kernel(), set(tmp_path.rglob("*.npz"))
    again = on(FermionicShadowEstimator(seed=2, checkpoint=tmp_path), accuracy=1e-2).run(max_cycle_macro=2)
    assert (again.e_tot, mrpt.NEVPT(again).kernel()) == pytest.approx((first.e_tot, correction), abs=1e-7)
    assert set(tmp_path.rglob("*.npz")) == files


def test_equal_measurements_on_a_checkpoint_are_new_ones(tmp_path):
    parts, estimator = two_electron_vqe(), FermionicShadowEstimator(seed=1, checkpoint=tmp_path)
    fixed = ShadowVQE(estimator, parts["vqe"].ansatz.assign_parameters([0, 0, 0.3]))
    solver = ShadowFCISolver(parts["mapper"], fixed, shots=2000)
    first, second = (mcscf.CASCI(field(), 2, 2).run(fcisolver=solver) for _ in range(2))
    assert first.e_tot != second.e_tot
    assert (first.ci + second.ci).shots == 4000


@pytest.mark.parametrize("cap", [None, 1000])
def test_a_long_casscf_of_short_calls_needs_a_cap_on_a_paid_device(monkeypatch, tmp_path, cap):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    backend = ibm_backend()
    monkeypatch.setattr(Sent, "seconds", 40)
    casscf = on(FermionicShadowEstimator(backend, mitigation=None, max_seconds=cap, seed=1), accuracy=1e-2)
    casscf.max_cycle_macro = 1
    if cap:
        assert casscf.run().e_tot < 0
    else:
        with pytest.raises(ValueError, match=r"This calculation is likely to take .* no cap is set"):
            casscf.run()
        assert 40 * len(backend.service.jobs) < 600


def test_a_casscf_whose_searches_add_up_to_a_long_run_is_refused_before_any_job(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    backend = ibm_backend()
    with pytest.raises(ValueError, match=r"This calculation is likely to take .* no cap is set"):
        on(FermionicShadowEstimator(backend, mitigation=None, seed=1), accuracy=2e-4).run()
    assert not backend.service.jobs


def test_on_a_noisy_device_the_results_are_right_with_no_option_set():
    casci = on(FermionicShadowEstimator(FakeManilaV2(), seed=1), mcscf.CASCI).run()

    def results(mc):
        return [mc.e_tot + mrpt.NEVPT(mc).kernel(), mc.nuc_grad_method().kernel()[0, 2]]

    found = casci.fcisolver.propagate(lambda: results(casci), resamples=8)
    errors = np.hypot(found.std, found.systematic_error)
    assert_agrees((found.value, errors), results(mcscf.CASCI(field(H2, "6-31g"), 2, 2).run()))
    assert 0 < found.systematic_error[0] < errors[0] < 0.02
