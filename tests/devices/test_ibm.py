"""Runtime's own client, against a stand-in for the service."""

import pickle
import re
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime import Batch, RuntimeJobV2, SamplerV2, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError, IBMRuntimeError
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend
from qiskit_ibm_runtime.results import QuantumProgramResult
from qiskit_ibm_runtime.server_side import SamplerV2 as ServerSideSampler

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError
from qiskit_fermionic_shadows.devices import runtime
from tests.devices.doubles import tangled
from tests.devices.service import FreePlanBatch, ibm_backend
from tests.oracles import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore:The SamplerV2 class is deprecated")

OBSERVABLE = SparsePauliOp(["XX", "ZI"], [1, 0.6])


# So many shots that a smaller round comes first.
TWO_ROUNDS = 1e-3


def start(backend=None, precision=0.03, **options):
    return FermionicShadowEstimator(backend, seed=1, mitigation=None, **options).run(
        [(tangled(2), OBSERVABLE)], precision=precision
    )


def finish(job):
    """Check the value, and return the bill."""
    [result] = job.result()
    exact = Statevector(tangled(2)).expectation_value(OBSERVABLE).real
    assert_agrees((result.data.evs, result.data.stds), exact)
    return result.metadata["total_shots"]


@pytest.mark.parametrize(
    ("mode", "give"),
    [
        (Batch, lambda mode, backend: {"backend": mode}),
        (Session, lambda mode, backend: {"backend": backend}),
        (Session, lambda mode, backend: {"sampler": ServerSideSampler(mode)}),
    ],
)
def test_leaving_the_block_after_the_first_job_gives_the_result(mode, give, caplog):
    backend, submitted, left = ibm_backend(), threading.Event(), threading.Event()
    backend.service.on_submit = lambda sent: (submitted.set(), left.wait(60))
    with mode(backend) as opened:
        job = start(precision=TWO_ROUNDS, **give(opened, backend))
        assert submitted.wait(60)
    left.set()
    assert finish(job) == backend.service.executions
    assert f"{mode.__name__} is closed" in caplog.text


@pytest.mark.parametrize("end", [Batch.cancel, Batch.close])
def test_a_batch_that_has_ended_takes_no_new_call(end):
    estimator = FermionicShadowEstimator(batch := Batch(backend := ibm_backend()))
    end(batch)
    with pytest.raises(ValueError, match="Batch has been closed or cancelled"):
        estimator.run([(tangled(2), OBSERVABLE)])
    assert not backend.service.jobs


def test_cancelling_a_batch_stops_the_calls_that_were_waiting_for_their_turn():
    batch, both_made = Batch(backend := ibm_backend()), threading.Event()
    backend.service.on_submit = lambda sent: (both_made.wait(60), batch.cancel())
    backend.service.job_get = lambda job_id: {"state": {"status": "Cancelled"}}
    estimator = FermionicShadowEstimator(batch, mitigation=None)
    jobs = [estimator.run([(tangled(2), label)], precision=0.1) for label in ("XX", "ZZ")]
    both_made.set()
    for job in jobs:
        with pytest.raises(SamplingError):
            job.result()
    assert len(backend.service.jobs) == 1


def test_the_upload_of_twirled_circuits_is_independent_of_the_shots():
    def upload(shots):
        backend = ibm_backend()
        # No shot is needed.
        backend.service._sampler = SimpleNamespace(run=lambda pubs: SimpleNamespace(result=list))
        estimator = FermionicShadowEstimator(
            backend, mitigation="twirling", one_round=True, max_seconds=1e4, seed=1
        )
        with pytest.raises(SamplingError):
            estimator.run([(deep, "XXYY")], precision=shots**-0.5).result()
        return sum(sent.upload for sent in backend.service.jobs.values())

    deep = QuantumCircuit(4)
    for angles in np.random.default_rng(0).uniform(0, 3, (30, 4)):
        for qubit, angle in enumerate(angles):
            deep.ry(angle, qubit)
        deep.cz([0, 2, 1], [1, 3, 2])
    # Both have the most sets of twirls. Whether those come with a samplex makes a few percent.
    assert upload(4_000_000) == pytest.approx(upload(1_000_000), rel=0.05)


@pytest.fixture
def one_set(monkeypatch):
    """A setting's rows all repeat one set of twirls, as in many more shots they repeat each of several."""
    monkeypatch.setattr("qiskit_fermionic_shadows.driver.jobs.interleaving._LEAST_SHOTS", np.inf)
    monkeypatch.setattr("qiskit_fermionic_shadows.devices.runtime_program._MOST_WRITTEN_REPEATS", 4)


@pytest.mark.usefixtures("one_set")
def test_the_service_makes_of_a_samplex_the_circuits_that_the_sampler_would_send():
    class WritesAllRows(SamplerV2):
        pass

    def sent(kind):
        backend = ibm_backend()
        options = {"dynamical_decoupling": {"enable": True}, "execution": {"rep_delay": 3e-4}}
        estimator = FermionicShadowEstimator(
            sampler=kind(backend, options), mitigation="twirling", one_round=True, seed=1
        )
        finish(estimator.run([(tangled(2), OBSERVABLE)], precision=0.01))
        [job] = backend.service.jobs.values()
        return job

    short, whole = sent(SamplerV2), sent(WritesAllRows)
    assert isinstance(short.result, QuantumProgramResult)
    assert (short.executions, short.options) == (whole.executions, whole.options)
    for (circuit, rows), (expected, expected_rows) in zip(short.pubs, whole.pubs, strict=True):
        np.testing.assert_allclose(rows, expected_rows, atol=1e-6)
        assert circuit.assign_parameters(expected_rows[0]) == expected.assign_parameters(expected_rows[0])


@pytest.mark.usefixtures("one_set")
def test_a_job_of_samplexes_is_fetched_again(tmp_path):
    def call():
        estimator = FermionicShadowEstimator(backend, checkpoint=tmp_path, seed=1)
        return estimator.run([(tangled(2), OBSERVABLE)], precision=0.01)

    backend = ibm_backend()
    backend.service.on_submit = lambda sent: setattr(sent, "error", ConnectionError("offline"))
    with pytest.raises(SamplingError, match="offline"):
        call().result()
    [first], backend.service.on_submit = backend.service.jobs.values(), lambda sent: None
    assert isinstance(first.result, QuantumProgramResult)
    first.error = None
    assert finish(call()) == backend.service.executions


@pytest.mark.parametrize("has_flips", [True, False])
def test_twirled_jobs_are_read_as_they_were_sent_whichever_had_arrived(has_flips, tmp_path, monkeypatch):
    """Checkpoints of version 2 have no flips, and calibrate the readout on 0…0 and 1…1."""

    def call():
        estimator = FermionicShadowEstimator(
            backend, mitigation=["readout", "twirling"], checkpoint=tmp_path, one_round=True
        )
        return estimator.run([(tangled(2), OBSERVABLE)], precision=0.03)

    errors = iter([ConnectionError("offline")])
    backend, package = ibm_backend(), "qiskit_fermionic_shadows"
    limits = replace(runtime._LIMITS, most_executions=700)
    monkeypatch.setattr(runtime, "_LIMITS", limits)
    backend.service.on_submit = lambda sent: setattr(sent, "error", next(errors, None))
    with monkeypatch.context() as old:
        for module in () if has_flips else ("driver.jobs.task_pubs", "mitigation.methods.readout"):
            old.setattr(f"{package}.{module}.pad_of", lambda *_: [])
        with pytest.raises(SamplingError, match="offline"):
            call().result()
    first, *others = backend.service.jobs.values()
    first.error, executions = None, backend.service.executions
    assert others
    assert finish(call()) == executions == backend.service.executions


def test_cancellation_keeps_to_the_services_limits_and_its_rows_of_insertions_are_fetched_again(tmp_path):
    def call():
        estimator = FermionicShadowEstimator(backend, mitigation="cancellation", checkpoint=tmp_path, seed=1)
        return estimator.run([(tangled(2), OBSERVABLE)], precision=0.04)

    # The first job is the lesson.
    backend, errors = ibm_backend(), iter([None, ConnectionError("offline")])
    backend.service.on_submit = lambda sent: setattr(sent, "error", next(errors, None))
    with pytest.raises(SamplingError, match="offline"):
        call().result()
    _, second = backend.service.jobs.values()
    second.error = None
    assert second.executions <= 16 * sum(len(values) for _, values in second.pubs)
    assert finish(call()) == backend.service.executions


@pytest.mark.parametrize("is_idle", [False, True])
def test_a_call_that_outlives_a_batch_of_the_free_plan_is_finished_on_the_backend(is_idle):
    backend = ibm_backend()
    service, batch = backend.service, FreePlanBatch(backend, queue_seconds=1800)
    read = service.job_results
    service.job_results = lambda job_id: (
        setattr(service, "clock", service.clock + 90 * is_idle),
        read(job_id),
    )[1]
    job = start(batch, 2 * TWO_ROUNDS, max_seconds=600)
    if is_idle:
        with pytest.raises(SamplingError, match="has been closed"):
            job.result()
        assert len(service.jobs) == 1
        job = start(backend, 2 * TWO_ROUNDS, max_seconds=600)
    assert finish(job) == service.executions
    assert len(service.jobs) > 1


def test_the_forecast_prices_each_of_the_jobs_that_a_long_round_takes():
    backend, slow = ibm_backend(), {"execution": {"rep_delay": 0.5}}
    backend.service._sampler = SimpleNamespace(run=lambda pubs: SimpleNamespace(result=list))
    estimator = FermionicShadowEstimator(
        backend, sampler_options=slow, mitigation=None, one_round=True, max_seconds=1e6, seed=1
    )
    cost = estimator.predict_cost([(tangled(2), OBSERVABLE)], precision=0.008)
    with pytest.raises(SamplingError):
        estimator.run([(tangled(2), OBSERVABLE)], precision=0.008).result()
    assert len(backend.service.jobs) > 2
    assert cost.seconds == pytest.approx(2 * len(backend.service.jobs) + 0.5001 * cost.shots, abs=1)


def test_a_folded_fractional_rzz_stays_within_its_angles():
    backend, circuit = ibm_backend(kind=FakeFractionalBackend), QuantumCircuit(2)
    circuit.ry(0.7, [0, 1])
    circuit.rzz(0.6, 0, 1)
    compiled = generate_preset_pass_manager(1, backend, seed_transpiler=0).run(circuit)
    estimator = FermionicShadowEstimator(backend, mitigation="extrapolation", seed=1)
    [result] = estimator.run([(compiled, OBSERVABLE.apply_layout(compiled.layout))], precision=0.1).result()
    assert_agrees(
        (result.data.evs, result.data.stds), Statevector(circuit).expectation_value(OBSERVABLE).real
    )
    assert any(pub[0].count_ops().get("rzz", 0) > 1 for pub in backend.service.jobs["job-0"].pubs)


@pytest.mark.parametrize("cap", [None, 400])
def test_a_dry_run_that_is_dearer_than_predicted_stops_the_call_before_any_job(cap):
    def call(max_seconds):
        slow = {"execution": {"rep_delay": 0.5}}
        return start(backend, 0.06, sampler_options=slow, max_seconds=max_seconds, one_round=True)

    backend = ibm_backend()
    backend.service.quote = lambda executions: 4.0 * executions
    with pytest.raises(ValueError, match="seconds of device time") as caught:
        call(cap).result()
    assert not backend.service.jobs
    advice = int(re.search(r"max_seconds(?:=| to )([\d,]+)", str(caught.value))[1].replace(",", ""))
    assert 4 * finish(call(advice)) <= advice


@pytest.mark.parametrize("by_user", [True, False])
def test_a_session_that_the_service_closed_is_not_worked_around(by_user, monkeypatch):
    backend = ibm_backend()
    session, run = Session(backend), Session._run

    def refuse(self, **request):
        if not self._active:
            return run(self, **request)
        if by_user:
            self.close()
        raise IBMRuntimeError("Failed to run program: Session has been closed, Error code: 1217.")

    monkeypatch.setattr(Session, "_run", refuse)
    if by_user:
        finish(start(session))
    else:
        with pytest.raises(SamplingError, match="Session has been closed"):
            start(session).result()
        assert not backend.service.jobs


def interrupted(backend, folder, **options):
    """A call whose first job's result cannot be fetched. Returns that job."""
    backend.service.on_submit = lambda sent: setattr(sent, "error", ConnectionError("offline"))
    with pytest.raises(SamplingError, match="offline"):
        start(backend, checkpoint=folder, **options).result()
    backend.service.on_submit = lambda sent: None
    for sent in backend.service.jobs.values():
        sent.error = None
    return backend.service.jobs["job-0"]


@pytest.mark.parametrize("error", [None, RequestsApiError("Not Found", 404)])
def test_a_job_whose_result_is_lost_runs_again_alone(error, tmp_path):
    backend = ibm_backend()
    lost = interrupted(backend, tmp_path)
    lost.result, lost.error = "", error
    job = start(backend, checkpoint=tmp_path)
    assert finish(job) == backend.service.executions - lost.executions
    assert "job-0" not in job.result()[0].metadata["job_ids"]


@pytest.mark.parametrize(
    "error",
    [
        RequestsApiError("Bad Gateway", 502),
        IBMNotAuthorizedError("it has expired"),
        IBMRuntimeError("Échec de la requête"),
    ],
)
def test_an_error_that_may_pass_does_not_pay_twice(error, tmp_path, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    backend = ibm_backend()
    first = interrupted(backend, tmp_path)
    first.error = error
    with pytest.raises(SamplingError):
        start(backend, checkpoint=tmp_path).result()
    first.error = None
    assert finish(start(backend, checkpoint=tmp_path)) == backend.service.executions


def test_a_poll_that_fails_is_made_again(monkeypatch):
    backend = ibm_backend()
    backend.service.on_submit = lambda sent: setattr(sent, "error", RequestsApiError("no answer"))
    jobs = backend.service.jobs
    monkeypatch.setattr(
        "time.sleep", lambda seconds: [setattr(sent, "error", None) for sent in jobs.values()]
    )
    assert finish(start(backend)) == backend.service.executions


def test_the_server_side_samplers_jobs_are_fetched_by_id(tmp_path):
    backend = ibm_backend()
    interrupted(backend, tmp_path, sampler=ServerSideSampler(backend))
    job = start(sampler=ServerSideSampler(backend), checkpoint=tmp_path)
    assert finish(job) == backend.service.executions


def test_the_server_side_samplers_twirling_is_fitted_to_each_job():
    backend = ibm_backend()
    sampler = ServerSideSampler(backend, {"twirling": {"enable_gates": True}})
    finish(start(sampler=sampler))
    for sent in backend.service.jobs.values():
        twirling, rows = sent.options["twirling"], sum(len(v) if v.size else 1 for _, v in sent.pubs)
        assert twirling["num_randomizations"] * twirling["shots_per_randomization"] * rows == sent.executions
    assert not sampler.options.twirling.num_randomizations


def test_the_server_side_sampler_must_classify():
    with pytest.raises(ValueError, match="needs bits"):
        start(sampler=ServerSideSampler(ibm_backend(), {"execution": {"meas_type": "kerneled"}}))


def test_usage_is_the_sum_of_the_services_figures():
    backend, second, go_on = ibm_backend(), threading.Event(), threading.Event()
    jobs = backend.service.jobs
    backend.service.on_submit = lambda sent: len(jobs) > 1 and (second.set(), go_on.wait(60))
    job = start(backend, TWO_ROUNDS)
    assert second.wait(60)
    assert (job.usage(), job.usage(partial=True)) == (0, jobs["job-0"].seconds)
    go_on.set()
    finish(job)
    assert job.usage() == pickle.loads(pickle.dumps(job)).usage() == sum(s.seconds for s in jobs.values())
    metrics = job.metrics()
    assert (list(metrics["jobs"]), metrics["executions"]) == (list(jobs), backend.service.executions)
    assert metrics["timestamps"].keys() == {"created", "running", "finished"}


def test_usage_that_the_service_does_not_give_is_marked_as_estimated(monkeypatch):
    monkeypatch.setattr(RuntimeJobV2, "metrics", lambda job: {})
    backend = ibm_backend()
    shots = finish(job := start(backend))
    assert job.usage() == pytest.approx(2 * len(backend.service.jobs) + 0.00035 * shots)
    assert job.metrics()["usage"]["status"] == "estimated"


def test_a_simulator_has_no_usage():
    finish(job := start())
    assert (job.usage(), job.metrics()["usage"]["status"]) == (0, "complete")


def qubit_read(backend, label="Z", **options):
    FermionicShadowEstimator(backend, mitigation=None, **options).run(
        [(QuantumCircuit(1), label)], precision=0.1
    ).result()
    circuit = list(backend.service.jobs.values())[-1].pubs[0][0]
    return next(circuit.find_bit(step.qubits[0]).index for step in circuit.data if step.name == "measure")


def out_of_service(qubit):
    def edit(properties):
        entries = properties["qubits"][qubit]
        entries.append({**entries[0], "name": "operational", "unit": "", "value": 0})

    return edit


def test_one_qubit_avoids_a_faulty_qubit_even_if_a_checkpoint_chose_it(tmp_path):
    best = qubit_read(ibm_backend(), checkpoint=tmp_path)
    assert qubit_read(ibm_backend(out_of_service(best))) != best
    assert qubit_read(ibm_backend(out_of_service(best)), "X", checkpoint=tmp_path) != best


def test_a_layout_that_leaves_a_mode_on_a_faulty_qubit_is_refused():
    backend = ibm_backend(out_of_service(4))
    with pytest.raises(ValueError, match="qubit 4, which is faulty"):
        FermionicShadowEstimator(backend).run([(QuantumCircuit(5), "ZIIII")]).result()
    assert not backend.service.jobs
