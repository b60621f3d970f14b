"""Checkpoint folders that hold their plans, and so do not depend on the planner that wrote them."""

import json
import shutil

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.quantum_info import Statevector

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError, read_checkpoint
from qiskit_fermionic_shadows.schemes.auto import AutoScheme
from qiskit_fermionic_shadows.schemes.baselines.sorted_insertion import SortedInsertionScheme
from tests.devices.doubles import Recorder, tangled
from tests.oracles import assert_agrees
from tests.schemes.operators import on_qubits, two_body
from tests.storage import checkpoint_samples as samples

ENERGY = Statevector(samples.circuit()).expectation_value(samples.hamiltonian()).real
OPERATOR = on_qubits(two_body(4, seed=1))


@pytest.mark.parametrize(("version", "name"), [(2, "run"), (2, "collect"), (3, "proved")])
def test_a_sample_resumes_with_every_shot_that_it_has(version, name, tmp_path):
    folder = shutil.copytree(samples.HERE / f"checkpoint-{version}" / name, tmp_path / name)
    paid = json.loads((samples.HERE / f"checkpoint-{version}" / "shots.json").read_text())[name]
    jobs = read_checkpoint(folder)
    assert sum(np.prod(job.bits.shape[:2]) for job in jobs if job.bits is not None) == paid > 0
    assert sum(job.bits is None for job in jobs) == 1
    estimate, shots = getattr(samples, name)(sampler := Recorder(), folder)
    assert shots == paid + sampler.shots
    assert_agrees(estimate, ENERGY)


def test_a_script_that_relied_on_the_former_default_of_no_mitigation_does_not_pay_again(tmp_path):
    folder, sampler = shutil.copytree(samples.HERE / "checkpoint-2" / "run", tmp_path / "run"), Recorder()
    paid = sum(np.prod(job.bits.shape[:2]) for job in read_checkpoint(folder) if job.bits is not None)
    with pytest.warns(UserWarning, match="finished in the same way, and its values are raw"):
        estimate, shots = samples.run(sampler, folder, mitigation="full")
    assert_agrees(estimate, ENERGY)
    with pytest.raises(ValueError, match="pass mitigation=None"):
        samples.run(sampler, folder, mitigation="full")
    with pytest.warns(UserWarning, match="had already finished"):
        assert samples.run(sampler, folder)[1] == shots == paid + sampler.shots


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_another_planner_finishes_the_call(failing, tmp_path, monkeypatch):
    def attempt(sampler):
        estimator = FermionicShadowEstimator(sampler=sampler, mitigation=None, checkpoint=tmp_path)
        return estimator.run([(tangled(), OPERATOR)], precision=0.01).result()[0]

    # Two circuits a job make several jobs, however the round is planned.
    (first := Recorder(failing=[failing])).max_circuits = 2
    with pytest.raises(SamplingError):
        attempt(first)
    other = SortedInsertionScheme()
    monkeypatch.setattr(AutoScheme, "for_observables", lambda _, *given: other.for_observables(*given))
    result = attempt(second := Recorder())
    assert result.metadata["total_shots"] == first.shots + second.shots
    assert result.data.stds <= 0.01
    assert_agrees((result.data.evs, result.data.stds), Statevector(tangled()).expectation_value(OPERATOR))


def test_a_loop_learns_from_step_to_step_and_resumes_where_it_was(tmp_path):
    circuit = tangled()
    circuit.rz(Parameter("angle"), 0)

    def loop(sampler, folder, steps):
        estimator = FermionicShadowEstimator(sampler=sampler, mitigation=None, checkpoint=folder, seed=1)
        jobs = (estimator.run([(circuit, OPERATOR, [0.01 * step])], precision=0.03) for step in range(steps))
        return np.array([(job.result()[0].metadata["total_shots"], len(sampler.jobs)) for job in jobs])

    kept = loop(Recorder(), tmp_path, 4)
    assert kept[3, 0] < kept[0, 0]
    with pytest.warns(UserWarning, match="no new measurement"):
        resumed = loop(sampler := Recorder(), tmp_path, 5)
    np.testing.assert_array_equal(resumed[:4], kept * [1, 0])
    assert sampler.shots == resumed[4, 0]


@pytest.mark.filterwarnings("ignore:This call had already finished")
def test_a_call_that_its_cap_ended_goes_on_under_a_higher_one(tmp_path, monkeypatch):
    # The first round then misses the precision by a little.
    monkeypatch.setattr(
        "qiskit_fermionic_shadows.planning.schedule_planner.RdmPlanner.first_shots", lambda *_: 2000
    )
    reached = FermionicShadowEstimator(seed=1).collect(tangled(), order=1, shots=2000).rdm(1).std.max()
    sampler, precision = Recorder(), reached / 1.1

    def attempt(cap):
        estimator = FermionicShadowEstimator(
            sampler=sampler, mitigation=None, checkpoint=tmp_path, max_shots=cap, seed=1
        )
        return estimator.collect(tangled(), order=1, precision=precision)

    for _ in range(2):
        with pytest.warns(UserWarning, match="Raise max_shots"):
            assert attempt(2100).shots == sampler.shots == 2000
    shadow = attempt(10_000)
    assert shadow.rdm(1).std.max() <= precision
    with pytest.warns(UserWarning, match="had already finished"):
        assert attempt(20_000).shots == shadow.shots == sampler.shots


def test_a_repeat_has_shots_of_its_own_after_a_seeded_script_has_dropped_a_call(tmp_path):
    def script(*sizes):
        estimator = FermionicShadowEstimator(checkpoint=tmp_path, seed=1)
        return [estimator.collect(tangled(2), order=1, shots=shots) for shots in sizes]

    script(300, 400)
    with pytest.warns(UserWarning, match="had already finished"):
        first, second = script(400, 400)
    assert (first + second).shots == 800


def test_a_folder_of_a_later_release_is_refused(tmp_path):
    (tmp_path / "checkpoint.json").write_text('{"version": 4}')
    for use in (read_checkpoint, lambda folder: FermionicShadowEstimator(checkpoint=folder)):
        with pytest.raises(ValueError, match="newer release"):
            use(tmp_path)
