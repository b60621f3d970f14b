from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.data.bill import Price
from qiskit_fermionic_shadows.data.budget import Headroom
from qiskit_fermionic_shadows.devices.jobs import Limits
from qiskit_fermionic_shadows.driver.jobs.packing import pack, pack_jobs
from qiskit_fermionic_shadows.driver.jobs.task_sizes import TaskSize
from tests.devices.doubles import Recorder, assert_isa, line_device, rdm_of, tangled
from tests.oracles import assert_agrees


@pytest.mark.parametrize("gate", ["crx", "cry", "crz", "cp"])
def test_controlled_rotations_get_each_of_their_values_on_aers_sampler(gate):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.ry(1.0, 1)
    getattr(circuit, gate)(Parameter("t"), 0, 1)
    observable, values = SparsePauliOp(["ZI", "XI", "YZ"]), [[0.0], [1.3], [2.9]]
    job = FermionicShadowEstimator(sampler=AerSampler(), mitigation=None, seed=1).run(
        [(circuit, observable, values)], precision=0.03
    )
    exact = [Statevector(circuit.assign_parameters(v)).expectation_value(observable).real for v in values]
    assert_agrees((job.result()[0].data.evs, job.result()[0].data.stds), exact)


SEEDED = {
    "statevector": lambda: StatevectorSampler(seed=7),
    "aer": lambda: AerSampler(seed=7),
    "aer options": lambda: AerSampler(options={"run_options": {"seed_simulator": 7}}),
    "backend": lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 7}),
    "runtime": lambda: SamplerV2(AerSimulator(), {"simulator": {"seed_simulator": 7}}),
}


@pytest.mark.parametrize("name", SEEDED)
def test_a_fixed_seed_is_warned_of_and_repeats_no_shots(name):
    sampler, circuit = SEEDED[name](), QuantumCircuit(1)
    circuit.h(0)
    with pytest.warns(UserWarning, match="fixed seed 7"):
        estimator = FermionicShadowEstimator(sampler=sampler, mitigation=None, one_round=True)
    results = [r for _ in range(4) for r in estimator.run([(circuit, "Z")] * 4, precision=0.03).result()]
    assert len({float(result.data.evs) for result in results}) > 7
    assert_agrees(([r.data.evs for r in results], [r.data.stds for r in results]), 0)
    with pytest.warns(UserWarning, match="fixed seed 7"):
        FermionicShadowEstimator(sampler=sampler)


def test_a_sampler_that_names_its_backend_gets_circuits_for_it():
    backend = line_device(5)
    shadow = FermionicShadowEstimator(sampler=BackendSamplerV2(backend=backend)).collect(
        tangled(3), order=1, shots=3000
    )
    assert_agrees(shadow.rdm(1), rdm_of(tangled(3)))
    assert backend.shots == shadow.shots


def test_thousands_of_settings_go_as_rows_of_one_template():
    sampler, backend, circuit = Recorder(), line_device(6, two="ecr"), QuantumCircuit(6)
    circuit.compose(tangled(2), [1, 2], inplace=True)
    circuit.x(4)
    shadow = FermionicShadowEstimator(
        backend, sampler=sampler, scheme="fgu", mitigation=None, seed=1
    ).collect(circuit, shots=6000)
    assert_agrees(shadow.rdm(1), rdm_of(circuit), (0.6, 1.4))
    assert len(sampler.circuits) < 8
    assert sampler.shots == shadow.shots == 6000
    assert_isa(sampler.circuits[0], backend)


def test_shots_that_a_sampler_adds_are_on_the_bill():
    class Generous(Recorder):
        def run(self, pubs, *, shots=None):
            return super().run([(circuit, values, count + 3) for circuit, values, count in pubs])

    sampler = Generous()
    [result] = (
        FermionicShadowEstimator(sampler=sampler, seed=1).run([(tangled(2), "XX")], precision=0.05).result()
    )
    assert result.metadata["total_shots"] == sampler.shots


@given(
    st.lists(
        st.lists(st.integers(0, 300) | st.integers(0, 3 * 10**7), min_size=1, max_size=8),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(
        [
            Limits(),
            Limits(job_cost=0, most_pubs=3),
            Limits(most_shots=6400, is_twirled=True),
            Limits(job_cost=9, most_shared=2048),
        ]
    ),
    st.booleans(),
)
def test_jobs_give_every_setting_exactly_its_shots_within_the_limits(tasks, limits, is_template):
    given = [np.zeros(len(shots), dtype=int) for shots in tasks]
    for job_plan in pack_jobs([TaskSize(np.array(shots), 50, is_template, True) for shots in tasks], limits):
        assert job_plan.shots * sum(len(rows) for _, rows in job_plan.pubs) <= 10**7
        assert job_plan.shots <= limits.most_shots
        assert len(job_plan.pubs) <= limits.most_pubs
        for task, rows in job_plan.pubs:
            assert is_template or len(set(rows)) == 1
            np.add.at(given[task], rows, job_plan.shots)
    assert [shots.tolist() for shots in given] == tasks


def test_jobs_are_divided_by_their_time_and_their_instructions():
    loads = [TaskSize(np.array([900_000, 70_001]), 50, False, True, 16, 300)]
    for limit, load_of_job in {
        "most_seconds": lambda job: job.executions * Price().shot_seconds,
        "most_instructions": lambda job: job.executions / job.shots * 300,
    }.items():
        [whole] = pack(loads, limits := Limits(row_seconds=Price().shot_seconds), Headroom(spare=np.inf))
        most = load_of_job(whole) / 3
        jobs = pack(loads, replace(limits, **{limit: most}), Headroom(spare=np.inf))
        assert max(map(load_of_job, jobs)) <= most
        assert 970_001 <= sum(job.executions for job in jobs) < 1.03 * 970_001


def test_each_pub_holds_whole_sets_of_twirls_when_a_circuit_is_divided_among_jobs():
    loads = [TaskSize(np.array([900_000, 70_001, 5]), 50, False, True, 16, 300)]
    limits = Limits(row_seconds=Price().shot_seconds, most_executions=333_333)
    jobs = pack(loads, limits, Headroom(spare=np.inf))
    counts = [(rows[0], len(rows)) for job in jobs for _, rows in job.pubs]
    assert len(counts) > 3
    assert all(count % 16 == 0 for setting, count in counts if setting < 2)
    assert counts[-1] == (2, 1)


@pytest.mark.parametrize(("mean", "num_jobs"), [(30, 1), (400, 2)])
def test_an_exact_total_avoids_rows_of_one_shot_where_a_second_job_adds_little(mean, num_jobs):
    shots = np.random.default_rng(0).integers(mean // 2, 3 * mean // 2, 200)
    limits = Limits(row_seconds=Price().shot_seconds, job_cost=Price().job_shots)
    jobs = pack([TaskSize(shots, 500, False, True)], limits, Headroom())
    assert (len(jobs), sum(job.executions for job in jobs)) == (num_jobs, shots.sum())
    assert sum(job.executions // job.shots for job in jobs) < 10_000


@pytest.mark.parametrize("scale", [1, 10, 100])
def test_the_rows_do_not_grow_with_the_shots_and_waste_few_of_them(scale):
    shots = scale * np.random.default_rng(0).integers(20_000, 200_000, 10)
    limits = Limits(row_seconds=Price().shot_seconds)
    jobs = pack([TaskSize(shots, 500, False, True, 16)], limits, Headroom(spare=np.inf))
    assert sum(job.executions // job.shots for job in jobs) < 1000 * len(shots)
    assert shots.sum() <= sum(job.executions for job in jobs) < 1.02 * shots.sum()


def test_less_is_rounded_up_where_shots_are_dearer():
    def surplus(shot_seconds):
        headroom = Headroom(price=Price(shot_seconds), spare=np.inf)
        [job] = pack([TaskSize(shots, 500, False, True, 16)], Limits(row_seconds=0.00035), headroom)
        return job.executions - shots.sum()

    shots = np.random.default_rng(0).integers(1000, 9000, 60)
    assert 0 <= surplus(0.0041) < 0.6 * surplus(0.00035)


def test_hundreds_of_different_shot_counts_take_few_jobs():
    shots = np.random.default_rng(0).lognormal(7, 1.5, 200).astype(int) + 1
    assert len(pack_jobs([TaskSize(shots, 500, False, True)], Limits())) <= 4


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        (lambda: {"backend": "ibm_torino"}, TypeError, "service.backend"),
        (lambda: {"backend": StatevectorSampler()}, TypeError, "as sampler="),
        (lambda: {"sampler": AerSimulator()}, TypeError, "BaseSamplerV2"),
        (lambda: {"pass_manager": 3}, TypeError, "PassManager"),
        (lambda: {"checkpoint": True}, TypeError, "path of a folder"),
        (lambda: {"checkpoint": __file__}, ValueError, "folder that can be written"),
        (lambda: {"sampler_options": {}}, ValueError, "IBM backend"),
        (lambda: {"backend": line_device(2), "sampler_options": {}}, ValueError, "IBM backend"),
        (lambda: {"sampler": Recorder(), "sampler_options": {}}, ValueError, "your own sampler"),
        (lambda: {"backend": Batch(FakeManilaV2()), "sampler": Recorder()}, ValueError, "either"),
        (lambda: {"backend": FakeManilaV2(), "sampler_options": {"twirl": 1}}, ValueError, "does not accept"),
        (
            lambda: {"backend": FakeManilaV2(), "sampler_options": {"execution": {"meas_type": "kerneled"}}},
            ValueError,
            "needs bits",
        ),
    ],
)
def test_bad_arguments_are_refused_with_the_way_out(options, error, cause):
    with pytest.raises(error, match=cause):
        FermionicShadowEstimator(**options())


def test_a_state_vector_is_not_kept_for_the_idle_qubits_of_a_transpiled_circuit():
    circuit = transpile(tangled(2), line_device(60), initial_layout=[41, 40], seed_transpiler=0)
    estimator = FermionicShadowEstimator(sampler=StatevectorSampler(seed=np.random.default_rng(0)), seed=1)
    assert_agrees(estimator.collect(circuit, order=1, shots=3000).rdm(1), rdm_of(tangled(2)))
