"""Paid shots are never lost."""

import json
import resource
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, SamplingError, read_checkpoint
from qiskit_fermionic_shadows._base.warning_kinds import CheckpointWarning
from tests.devices.doubles import Recorder, line_device, measured_qubits, rdm_of, tangled
from tests.devices.service import Provider, ibm_backend
from tests.oracles import assert_agrees
from tests.samplers import GatedSampler

OBSERVABLE = SparsePauliOp(["XZX", "YZY", "IZZ", "IXY", "ZII"], [1, 0.5, 0.3, 0.2, 0.9])
EXACT = Statevector(tangled(3)).expectation_value(OBSERVABLE).real


def energy(sampler, folder, backend=None, mitigation=None, **options):
    estimator = FermionicShadowEstimator(
        backend or line_device(5), sampler=sampler, checkpoint=folder, mitigation=mitigation, **options
    )
    [result] = estimator.run([(tangled(3), OBSERVABLE)], precision=0.012).result()
    assert_agrees((result.data.evs, result.data.stds), EXACT)
    return result


KILLED = """
import json, os, signal, sys
from tests.devices.doubles import Recorder
from tests.devices.test_checkpoint import energy

class Doomed(Recorder):
    def run(self, pubs, *, shots=None):
        if len(self.jobs) == 2:
            print(json.dumps(self.shots), flush=True)
            os.kill(os.getpid(), signal.SIGKILL)
        return super().run(pubs)

energy(Doomed(), sys.argv[1])
"""


def test_after_the_process_is_killed_no_circuit_runs_twice(tmp_path):
    root = Path(__file__).parents[2]
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, tmp_path], capture_output=True, cwd=root, timeout=120
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    before, sampler = json.loads(killed.stdout), Recorder()
    result = energy(sampler, tmp_path)
    assert min(before, sampler.shots) > 0
    # Every shot that either process ran is in the result, so none was run again.
    assert before + sampler.shots == result.metadata["total_shots"]
    assert len(result.metadata["job_ids"]) == 2 + len(sampler.jobs)
    assert {path.suffix for path in tmp_path.rglob("*.*")} == {".json", ".npz", ".qpy"}


@pytest.mark.parametrize("mitigation", [None, "auto"])
def test_after_a_failed_job_the_same_estimator_finishes_the_call(tmp_path, mitigation):
    sampler = Recorder(failing=[1])
    estimator = FermionicShadowEstimator(
        line_device(3), sampler=sampler, checkpoint=tmp_path, mitigation=mitigation
    )
    pubs = [(tangled(3), OBSERVABLE)]
    with pytest.raises(SamplingError, match=r"fridge is warm.*repeat the call"):
        estimator.run(pubs, precision=0.012).result()
    [result] = estimator.run(pubs, precision=0.012).result()
    assert_agrees((result.data.evs, result.data.stds), EXACT)
    assert sampler.shots == result.metadata["total_shots"]


def test_a_recalibrated_device_does_not_change_the_jobs_of_a_resumed_call(tmp_path):
    first, second = Recorder(failing=[1]), Recorder()
    with pytest.raises(SamplingError):
        energy(
            first, tmp_path, line_device(5, errors={(0, 1): 0.1, (1, 2): 0.1, (2, 3): 0.001, (3, 4): 0.001})
        )
    result = energy(
        second, tmp_path, line_device(5, errors={(0, 1): 0.01, (1, 2): 0.01, (2, 3): 0.2, (3, 4): 0.2})
    )
    assert first.shots + second.shots == result.metadata["total_shots"]
    assert {q for sent in second.circuits for q in measured_qubits(sent)} == {2, 3, 4}


def test_a_repeated_call_gets_new_shots_and_a_repeated_script_its_old_ones_with_a_warning(tmp_path):
    def script(sampler):
        estimator = FermionicShadowEstimator(sampler=sampler, checkpoint=tmp_path, mitigation=None)
        circuits = [tangled(3), tangled(3), tangled(3, seed=1)]
        return [estimator.collect(circuit, order=1, shots=2000).rdm(1) for circuit in circuits]

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This call had already")
        first = script(Recorder())
    assert not np.array_equal(first[0].value, first[1].value)
    assert_agrees(first[2], rdm_of(tangled(3, seed=1)))
    sampler = Recorder()
    with pytest.warns(UserWarning, match="no new measurement"):
        second = script(sampler)
    assert not sampler.jobs
    np.testing.assert_array_equal([rdm.value for rdm in first], [rdm.value for rdm in second])


def two_jobs(backend, folder):
    """IBM's device rests so long between the shots that one job would take too long."""
    slow = {} if isinstance(backend, Provider) else {"sampler_options": {"execution": {"rep_delay": 30.0}}}
    estimator = FermionicShadowEstimator(backend, checkpoint=folder, mitigation=None, max_shots=300, **slow)
    return estimator.collect(tangled(2), order=1, shots=300)


def test_jobs_in_flight_are_on_disk_before_the_wait_and_are_fetched_by_id(tmp_path):
    backend, noted = ibm_backend(), []
    service, fetch = backend.service, backend.service.job_results

    def offline(job_id):
        noted.append({job.job_id for job in read_checkpoint(tmp_path)})
        raise ConnectionError("offline")

    service.job_results = offline
    with pytest.raises(SamplingError, match="offline"):
        two_jobs(backend, tmp_path)
    assert len(service.jobs) > 1
    assert noted[0] == set(service.jobs)
    service.job_results = fetch
    assert two_jobs(backend, tmp_path).shots == service.executions


@contextmanager
def disk_that_fills():
    """Gives a function after which no byte can be written to any file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda *_: resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.filterwarnings("ignore:The bits of a job could not be kept")
@pytest.mark.parametrize("is_named", [True, False])
def test_a_full_disk_stops_the_next_job_and_loses_none(is_named, tmp_path):
    backend, folder = ibm_backend(), tmp_path if is_named else None
    with disk_that_fills() as backend.service.on_submit, pytest.raises(SamplingError, match="Make room"):
        two_jobs(backend, folder)
    assert [job.job_id for job in read_checkpoint(folder)] == list(backend.service.jobs) == ["job-0"]
    backend.service.on_submit = lambda sent: None
    assert two_jobs(backend, folder).shots == backend.service.executions


def test_a_full_disk_does_not_stop_a_call_whose_jobs_cannot_be_fetched(tmp_path):
    with disk_that_fills() as fill:
        (backend := Provider(refuse=fill)).max_circuits = 2
        with pytest.warns(CheckpointWarning, match="goes on without"):
            shadow = two_jobs(backend, tmp_path)
    assert len(backend.jobs) > 1
    assert shadow.shots == backend.shots
    assert_agrees(shadow.rdm(1), rdm_of(tangled(2)))


def test_a_second_caller_is_refused_the_same_call_and_may_make_another(tmp_path):
    def call(sampler, shots):
        estimator = FermionicShadowEstimator(sampler=sampler, checkpoint=tmp_path, mitigation=None)
        return estimator.collect(tangled(2), order=1, shots=shots)

    first = GatedSampler(closed=True)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(call, first, 1000)
        assert first.entered.wait(60)
        try:
            with pytest.raises(RuntimeError, match="Another script or thread"):
                call(GatedSampler(closed=True), 1000)
            assert call(GatedSampler(), 2000).shots == 2000
        finally:
            first.gate.set()
    with pytest.warns(CheckpointWarning, match="had already finished"):
        np.testing.assert_array_equal(call(first, 1000).rdm(1).value, waiting.result().rdm(1).value)


def test_a_damaged_file_is_named(tmp_path):
    with pytest.raises(SamplingError):
        energy(Recorder(failing=[1]), tmp_path)
    [path] = tmp_path.rglob("*.npz")
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match=f"{path.name} is damaged"):
        energy(Recorder(), tmp_path)


def test_the_error_carries_every_shot_that_arrived():
    whole = Recorder()
    energy(whole, None, seed=1)
    sampler = Recorder(failing=[len(whole.jobs) - 2])
    with pytest.raises(SamplingError, match="fridge is warm") as caught:
        energy(sampler, None, seed=1)
    error = caught.value
    assert isinstance(error.__cause__, ConnectionError)
    assert error.shots == sampler.shots == sum(len(sample.bits) for sample in error.samples) > 0
    assert len(error.job_ids) == len(sampler.jobs)
    for circuit, values, rotation, bits in error.samples:
        state = Statevector(circuit.assign_parameters(values).compose(rotation))
        ones = [state.probabilities([q])[1] for q in range(3)]
        assert_agrees((bits.mean(axis=0), 0.5 / np.sqrt(len(bits))), ones)


def test_a_failed_collect_leaves_a_shadow():
    sampler = Recorder(failing=[2])
    with pytest.raises(SamplingError) as caught:
        FermionicShadowEstimator(sampler=sampler, scheme="fgu", mitigation=None, seed=1).collect(
            tangled(3), order=1, precision=0.01
        )
    assert isinstance(caught.value.shadow, FermionicShadow)
    assert caught.value.shots == caught.value.shadow.shots == sampler.shots
    assert_agrees(caught.value.shadow.rdm(1), rdm_of(tangled(3)))
