import pickle
from concurrent.futures import CancelledError, Future

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparseObservable

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.devices.executor import Call
from qiskit_fermionic_shadows.job import ShadowJob
from tests.samplers import GatedSampler

PLUS = QuantumCircuit(1)
PLUS.h(0)
PUBS = [(PLUS, "Z", None, 0.02)]


@pytest.fixture
def sampler():
    sampler = GatedSampler(closed=True)
    yield sampler
    sampler.gate.set()


def flags(job):
    return job.status(), job.running(), job.done(), job.cancelled(), job.in_final_state()


def test_a_job_is_queued_then_running_then_done(sampler):
    estimator = FermionicShadowEstimator(sampler=sampler)
    first, second = estimator.run(PUBS), estimator.run(PUBS)
    assert isinstance(first, BasePrimitiveJob)
    assert first.job_id() != second.job_id()
    assert sampler.entered.wait(60)
    assert flags(first) == (JobStatus.RUNNING, True, False, False, False)
    assert flags(second) == (JobStatus.QUEUED, False, False, False, False)
    with pytest.raises(TimeoutError):
        first.result(timeout=0)
    sampler.gate.set()
    assert isinstance(second.result(), PrimitiveResult)
    assert first.result() is first.result()
    assert not first.cancel()
    assert flags(first) == (JobStatus.DONE, False, True, False, True)
    assert repr(first) == f"<ShadowJob {first.job_id()}: DONE>"


def test_cancelled_jobs_ask_for_no_more_shots_and_leave_the_estimator_usable(sampler):
    estimator = FermionicShadowEstimator(sampler=sampler)
    jobs = [estimator.run(PUBS), estimator.run(PUBS)]
    assert sampler.entered.wait(60)
    assert all(job.cancel() for job in jobs)
    sampler.gate.set()
    for job in jobs:
        with pytest.raises(CancelledError):
            job.result()
        assert flags(job) == (JobStatus.CANCELLED, False, False, True, True)
    assert sampler.calls == 1
    assert estimator.run([(PLUS, "X")], precision=0.1).result()[0].data.evs == pytest.approx(1)


def test_interrupting_the_wait_cancels_the_job():
    class Interrupted(Future):
        def result(self, timeout=None):
            raise KeyboardInterrupt

    future, call = Interrupted(), Call(np.random.default_rng(0))
    future.set_running_or_notify_cancel()
    with pytest.raises(KeyboardInterrupt):
        ShadowJob(future, call).result()
    with pytest.raises(CancelledError):
        call.check()


def test_a_failure_is_raised_by_result_and_shown_by_the_status():
    class Broken(GatedSampler):
        def run(self, pubs, *, shots=None):
            raise ValueError("out of order")

    job = FermionicShadowEstimator(sampler=Broken()).run(PUBS)
    with pytest.raises(Exception, match="out of order"):
        job.result()
    assert flags(job) == (JobStatus.ERROR, False, False, False, True)


def test_changing_the_inputs_after_run_does_not_change_the_job(sampler):
    estimator = FermionicShadowEstimator(sampler=sampler)
    circuit, observable, values = QuantumCircuit(1), SparseObservable("Z"), np.zeros(1)
    circuit.rx(Parameter("t"), 0)
    estimator.run(PUBS)
    job = estimator.run([(circuit, observable, values)], precision=0.1)
    circuit.h(0)
    observable.coeffs[0], values[0] = 5, 1
    sampler.gate.set()
    assert job.result()[0].data.evs == pytest.approx(1)


def test_a_job_can_be_pickled_with_its_results():
    job = FermionicShadowEstimator(seed=0).run(PUBS)
    twin = pickle.loads(pickle.dumps(job))
    assert (twin.job_id(), twin.status()) == (job.job_id(), JobStatus.DONE)
    assert twin.result()[0].data.evs == job.result()[0].data.evs
