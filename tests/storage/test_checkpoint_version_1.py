"""Checkpoint folders of the first format: they open, resume, never change and are never paid for again."""

import json
import shutil
from importlib import import_module

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator

from qiskit_fermionic_shadows import FermionicShadowEstimator, read_checkpoint
from tests.oracles import assert_agrees

calls = import_module("tests.storage.checkpoint-1.calls")
VALUES = json.loads((calls.HERE / "values.json").read_text())
further = import_module("tests.storage.checkpoint-1.further_calls")
ENERGY = Statevector(calls.circuit()).expectation_value(calls.hamiltonian()).real


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def copy_of(tmp_path):
    """Copies a sample, and checks after the test that the copy is unchanged."""
    names = []

    def copy(name):
        names.append(name)
        return shutil.copytree(calls.HERE / name, tmp_path / name)

    yield copy
    for name in names:
        assert contents(tmp_path / name) == contents(calls.HERE / name)


@pytest.fixture
def simulated(monkeypatch):
    """The shots of each circuit on Aer, which is behind every sampler here."""
    shots, run = [], AerSimulator.run

    def counted(simulator, *arguments, **options):
        job = run(simulator, *arguments, **options)
        shots.extend(result.shots for result in job.result().results)
        return job

    monkeypatch.setattr(AerSimulator, "run", counted)
    return shots


def assert_same(summary, released):
    for name, value in summary.items():
        if isinstance(value, dict):
            assert_same(value, released[name])
        elif name != "job_ids":
            np.testing.assert_allclose(value, released[name], rtol=1e-3, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("name", VALUES)
def test_the_reader_gives_every_job_with_its_id_and_bits(name, copy_of):
    jobs, seen = read_checkpoint(copy_of(name)), VALUES[name]["jobs"]
    assert [job.job_id for job in jobs] == [job["id"] for job in seen]
    for job, own in zip(jobs, seen, strict=True):
        if "ones" not in own:
            assert job.bits is None
            continue
        assert job.bits.shape[:2] == (len(job.circuits), own["shots"] // len(job.circuits))
        assert job.bits.sum(axis=(0, 1))[: len(own["ones"])].tolist() == own["ones"]


@pytest.mark.parametrize("name", ["finished-run", "finished-collect"])
def test_a_finished_call_gives_its_result_again_without_a_job(name, copy_of, simulated):
    folder = copy_of(name)
    with pytest.warns(UserWarning, match="had already finished"):
        result = calls.CALLS[name](folder)
    assert not simulated
    assert [path.name for path in folder.parent.iterdir()] == [name]
    assert_same(calls.summary(result), VALUES[name]["result"])


@pytest.mark.filterwarnings("ignore:.*did not record a simulator's noise")
@pytest.mark.parametrize("name", ["failed-run", "failed-collect"])
def test_a_failed_call_takes_only_the_shots_that_it_lacks(name, copy_of, simulated):
    folder, released = copy_of(name), VALUES[name]
    summary = calls.summary(calls.CALLS[name](folder))
    new = sum(simulated)
    assert summary.get("total_shots", summary.get("shots")) == released["error"]["shots"] + new
    if name == "failed-run":
        assert_agrees((summary["evs"], summary["stds"]), ENERGY)
    else:
        assert new == released["resumed"]["new_shots"]
    arrived = {job.job_id for job in read_checkpoint(folder) if job.bits is not None}
    assert arrived > {job["id"] for job in released["jobs"] if "shots" in job}

    with pytest.warns(UserWarning, match="had already finished"):
        assert_same(calls.summary(calls.CALLS[name](folder)), summary)
    assert sum(simulated) == new


@pytest.mark.parametrize("name", ["mitigated-run", "declared-gradient"])
def test_a_call_whose_planning_has_changed_since_is_read_without_a_job(name, copy_of, simulated):
    with pytest.warns(UserWarning, match="had already finished"):
        values = further.CALLS[name](copy_of(name))
    assert not simulated
    released = json.loads((calls.HERE / "further_values.json").read_text())[name]
    np.testing.assert_allclose(values, released, rtol=1e-4)


def test_a_circuit_that_the_folder_cannot_tell_from_others_is_refused(copy_of, simulated):
    with pytest.raises(ValueError, match=r"0\.1\.0.*read_checkpoint"):
        further.timed_box(copy_of("timed-box"))
    assert not simulated


def test_a_call_that_is_planned_otherwise_is_refused_before_any_shot(copy_of, simulated, monkeypatch):
    folder = copy_of("failed-run")
    monkeypatch.setattr("qiskit_fermionic_shadows.devices.resuming._old_key", lambda *_: "1-0-" + "0" * 24)
    with pytest.raises(ValueError, match=r"0\.1\.0.*read_checkpoint"):
        calls.failed_run(folder)
    assert not simulated


def test_another_call_says_that_it_is_not_among_the_old_ones(copy_of):
    estimator = FermionicShadowEstimator(checkpoint=copy_of("failed-run"))
    with pytest.warns(UserWarning, match="not found among them"):
        data = estimator.run([(calls.circuit(), calls.hamiltonian())], precision=0.05).result()[0].data
    assert_agrees((data.evs, data.stds), ENERGY)
