"""With no checkpoint named, a paid device is never paid twice, and no two callers share a shot."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import Batch, SamplerV2, Session

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError, read_checkpoint
from qiskit_fermionic_shadows.storage.checkpoint.data_folder import data_folder
from tests.devices.doubles import measured_qubits, tangled
from tests.devices.service import Provider, ibm_backend
from tests.samplers import GatedSampler

pytestmark = pytest.mark.filterwarnings("ignore:This call had already finished", "ignore:A Session is billed")


def raw(backend=None, **options):
    return FermionicShadowEstimator(backend, mitigation=None, one_round=True, **options)


def start(estimator, angle=0.0):
    """A call of one job."""
    circuit = tangled(2)
    circuit.ry(angle, 0)
    return estimator.run([(circuit, "XX")], precision=0.03)


def measure(estimator, angle=0.0):
    return float(start(estimator, angle).result()[0].data.evs)


def chain(estimator, steps=3):
    """Like an optimiser, it chooses each call by the result of the last."""
    values = [0.0]
    for _ in range(steps):
        values.append(measure(estimator, values[-1] + len(values)))
    return values


def cut_off_at(service, job):
    """The result of the job of this number cannot be fetched at the first try."""
    fetch = service.job_results

    def once(job_id):
        if job_id != f"job-{job}":
            return fetch(job_id)
        service.job_results = fetch
        raise ConnectionError("offline")

    service.job_results = once


@pytest.mark.parametrize(
    "make",
    [
        raw,
        lambda backend: raw(backend, seed=1),
        lambda backend: raw(Batch(backend)),
        lambda backend: raw(Session(backend)),
        lambda backend: raw(sampler=SamplerV2(backend)),
    ],
)
def test_an_interrupted_script_is_retraced_once_and_then_measures_afresh(make):
    backend = ibm_backend()
    cut_off_at(backend.service, 1)
    with pytest.raises(SamplingError, match="repeat the call"):
        chain(make(backend), 2)
    with pytest.warns(UserWarning, match="was interrupted, and is being retraced"):
        chain(make(backend), 2)
    assert len(backend.service.jobs) == 2
    chain(make(backend), 2)
    assert len(backend.service.jobs) == 4


def test_a_script_can_be_interrupted_again_and_again():
    backend = ibm_backend()
    for job in (1, 2):
        cut_off_at(backend.service, job)
        with pytest.raises(SamplingError):
            chain(raw(backend), 4)
    chain(raw(backend), 4)
    assert len(backend.service.jobs) == 4


KILLED = """
import os, signal
from tests.devices.test_data_folder import GatedSampler, measure, raw

sampler = GatedSampler()
print(measure(raw(sampler=sampler), 1.0), flush=True)
sampler.run = lambda pubs: os.kill(os.getpid(), signal.SIGKILL)
measure(raw(sampler=sampler), 2.0)
"""


def test_a_killed_process_leaves_no_lock_and_the_calls_of_all_its_estimators():
    killed = subprocess.run(
        [sys.executable, "-c", KILLED], capture_output=True, cwd=Path(__file__).parents[2], timeout=120
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    sampler = GatedSampler()
    assert measure(raw(sampler=sampler), 1.0) == float(killed.stdout)
    assert not sampler.calls
    measure(raw(sampler=sampler), 2.0)
    assert sampler.calls == 1


def test_a_script_that_lives_on_is_not_given_its_results_a_second_time():
    backend = ibm_backend()
    bystander, failing = raw(backend), raw(backend)
    measure(raw(backend), 1.0)
    measure(failing, 2.0)
    cut_off_at(backend.service, 2)
    with pytest.raises(SamplingError):
        measure(failing, 3.0)
    for estimator, angle in ((raw(backend), 1.0), (failing, 2.0), (bystander, 2.0)):
        jobs = len(backend.service.jobs)
        measure(estimator, angle)
        assert len(backend.service.jobs) == jobs + 1


def test_a_refusal_before_any_job_interrupts_nothing():
    backend = ibm_backend()
    measure(estimator := raw(backend))
    with pytest.raises(ValueError, match="no cap is set"):
        estimator.run([(tangled(2), "XX")], precision=3e-4).result()
    measure(raw(backend))
    assert len(backend.service.jobs) == 2


def test_equal_calls_at_once_each_get_their_own_job():
    backend, together, turn = ibm_backend(), threading.Barrier(3), threading.Lock()
    cut_off_at(backend.service, 0)
    with pytest.raises(SamplingError):
        measure(raw(backend))
    submit, fetch = backend.service._run, backend.service.job_results

    def in_turn(*arguments, **options):
        with turn:
            return submit(*arguments, **options)

    backend.service._run = in_turn
    backend.service.job_results = lambda job_id: (together.wait(60), fetch(job_id))[1]
    results = [job.result() for job in [start(raw(backend)) for _ in range(3)]]
    # One of them has taken over the job that was left.
    assert sorted(job_id for result in results for job_id in result[0].metadata["job_ids"]) == [
        "job-0",
        "job-1",
        "job-2",
    ]


def test_a_providers_job_is_fetched_by_its_id():
    class Keeping(Provider):
        is_online, kept = False, ()

        def run(self, circuits, **options):
            job, number = super().run(circuits, **options), len(self.kept)
            read = job.result
            job.job_id, job.status = lambda: f"jobs/{number}", lambda: JobStatus.DONE
            job.result = lambda: read() if self.is_online else 1 / 0
            self.kept += (job,)
            return job

        def retrieve_job(self, job_id):
            return self.kept[int(job_id.removeprefix("jobs/"))]

    backend = Keeping()
    with pytest.raises(SamplingError):
        measure(raw(backend))
    backend.is_online = True
    measure(raw(backend))
    assert len(backend.jobs) == 1


def test_a_resumed_call_keeps_its_qubits_and_a_later_script_chooses_again():
    def spoil(properties):
        for gate in properties["gates"]:
            if len(gate["qubits"]) == 2 and set(gate["qubits"]) & used:
                gate["parameters"][0]["value"] = 0.2

    def qubits(backend):
        return set(measured_qubits(list(backend.service.jobs.values())[-1].pubs[0][0]))

    first = ibm_backend()
    cut_off_at(first.service, 0)
    with pytest.raises(SamplingError):
        measure(raw(first))
    used = qubits(first)
    # Its service does not know the first job, which therefore runs again.
    recalibrated = ibm_backend(spoil)
    measure(raw(recalibrated))
    assert qubits(recalibrated) == used
    measure(raw(recalibrated))
    assert qubits(recalibrated) != used


def test_simulators_write_nothing_and_paid_jobs_can_be_read():
    measure(raw())
    assert not data_folder().exists()
    measure(raw(backend := ibm_backend()))
    assert data_folder().is_relative_to(os.environ["XDG_DATA_HOME"])
    [job] = read_checkpoint()
    assert (job.job_id, np.prod(job.bits.shape[:2])) == ("job-0", backend.service.executions)


def test_a_data_folder_that_cannot_be_written_is_named_before_any_job(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "file"))
    with pytest.raises(ValueError, match=r"set XDG_DATA_HOME, or name a folder"):
        measure(raw(sampler=(sampler := GatedSampler())))
    assert not sampler.calls


def test_old_and_surplus_checkpoints_are_deleted_and_an_interrupted_one_last(monkeypatch):
    def script(days_later):
        monkeypatch.setattr("time.time", lambda: now() + days_later * 86_400)
        measure(raw(backend), days_later)
        return [job.job_id for job in read_checkpoint()]

    def end_script():
        backend.service.on_submit = lambda sent: sys.exit()
        with pytest.raises(SystemExit):
            measure(raw(backend), -1.0)
        backend.service.on_submit = lambda sent: None

    backend, now = ibm_backend(), time.time
    script(0)
    end_script()
    # Its script was interrupted, so it is no spare one.
    monkeypatch.setattr("qiskit_fermionic_shadows.storage.checkpoint.data_folder._MOST_SPARE_BYTES", 0)
    assert script(2) == ["job-0", "job-2"]
    assert script(31) == ["job-2", "job-3"]
    assert not list((data_folder() / "open").iterdir())
    end_script()
    # The interrupted call is finished, which leaves nothing to resume of its script.
    measure(raw(backend), -1.0)
    assert script(33) == ["job-5", "job-6"]
