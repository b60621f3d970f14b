"""Runtime's own sampler, in its local mode."""

import json
import threading
from concurrent.futures import CancelledError
from functools import cache

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ParameterVector
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, RuntimeDecoder, RuntimeEncoder, SamplerV2, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.programs import REGISTER
from qiskit_fermionic_shadows.devices.runtime_program import as_sampler_result, run_with_samplexes
from tests.devices.doubles import Recorder, assert_isa, rdm_of, tangled
from tests.oracles import assert_agrees

OBSERVABLE = SparsePauliOp(["XX", "YY", "ZI", "XY"], [1, 0.3, 0.6, 0.1])


@cache
def ideal_device():
    device = GenericBackendV2(3, ["ecr", "rz", "sx", "x"], coupling_map=[[1, 0], [1, 2]], seed=0)
    return AerSimulator.from_backend(device, noise_model=None)


@pytest.fixture
def submitted(monkeypatch):
    """The sampler, pubs and job of each call of Runtime's ``run``."""
    calls, run = [], SamplerV2.run

    def spy(self, pubs, **options):
        calls.append((self, pubs, run(self, pubs, **options)))
        return calls[-1][2]

    monkeypatch.setattr(SamplerV2, "run", spy)
    return calls


def shots_run(submitted):
    arrays = [bits for *_, job in submitted for result in job.result() for bits in result.data.values()]
    return sum(bits.size * bits.num_shots for bits in arrays)


def test_runtimes_own_executor_runs_the_rows_of_a_samplex_in_their_order():
    # Past ten parameters, the order of their names is no longer that of their numbers.
    circuit = QuantumCircuit(QuantumRegister(12), ClassicalRegister(12, REGISTER))
    for qubit, angle in enumerate(ParameterVector("angle", 12)):
        circuit.rx(angle, qubit)
    circuit.measure(range(12), range(12))
    flips = np.repeat(np.random.default_rng(0).integers(2, size=(3, 12)), 5, axis=0)
    pubs = [(circuit, np.pi * rows, 2) for rows in (flips, flips[3:7])]
    job = run_with_samplexes(SamplerV2(AerSimulator()), pubs, dry_run=False)
    for result, (_, angles, _) in zip(as_sampler_result(job.result()), pubs, strict=True):
        bits = result.data[REGISTER].to_bool_array("little").reshape(-1, 2, 12)
        assert (bits == (angles > 0)[:, None]).all()


@pytest.mark.parametrize("mode", [Batch, Session, None])
def test_each_mode_runs_isa_circuits_and_reports_its_jobs_and_shots(mode, submitted):
    backend = ideal_device()
    where = {"backend": mode(backend)} if mode else {"backend": backend, "sampler_options": {}}
    [result] = (
        FermionicShadowEstimator(**where, seed=1).run([(tangled(2), OBSERVABLE)], precision=0.02).result()
    )
    assert_agrees(
        (result.data.evs, result.data.stds), Statevector(tangled(2)).expectation_value(OBSERVABLE).real
    )
    assert result.metadata["job_ids"] == [job.job_id() for *_, job in submitted]
    assert result.metadata["total_shots"] == shots_run(submitted)
    assert len(submitted) <= 8
    for sampler, pubs, _ in submitted:
        assert sampler.mode is (where["backend"] if mode else None)
        for circuit, *_ in pubs:
            assert_isa(circuit, backend)


@pytest.mark.parametrize(
    "numbers",
    [
        {},
        {"num_randomizations": 3},
        {"shots_per_randomization": 50},
        {"num_randomizations": 2, "shots_per_randomization": 50},
    ],
)
def test_twirling_runs_no_shot_beyond_those_asked_for(numbers, submitted):
    options = {"twirling": {"enable_gates": True, "enable_measure": True, **numbers}}
    estimator = FermionicShadowEstimator(ideal_device(), sampler_options=options, seed=1)
    shadow = estimator.collect(tangled(2), order=1, shots=1003)
    assert_agrees(shadow.rdm(1), rdm_of(tangled(2)))
    assert shots_run(submitted) == shadow.shots <= 1003
    assert submitted[0][0].options.twirling.num_randomizations == numbers.get("num_randomizations", "auto")


def test_twirling_may_be_turned_on_after_the_estimator_is_made():
    sampler = SamplerV2(ideal_device())
    estimator = FermionicShadowEstimator(sampler=sampler, mitigation=None, seed=1)
    sampler.options.twirling.enable_gates = True
    assert_agrees(estimator.collect(tangled(2), order=1, shots=500).rdm(1), rdm_of(tangled(2)))


def test_dynamical_decoupling_reaches_the_circuits_on_a_fake_backend(submitted):
    options = {"dynamical_decoupling": {"enable": True, "sequence_type": "XY4"}}
    circuit = QuantumCircuit(2)
    circuit.x(0)
    estimator = FermionicShadowEstimator(
        FakeManilaV2(), sampler_options=options, mitigation=None, one_round=True
    )
    assert estimator.run([(circuit, "IZ")], precision=0.05).result()[0].data.evs < -0.7
    assert submitted
    assert all("delay" in item.circuit.count_ops() for *_, job in submitted for item in job.inputs.items)


def test_what_is_sent_survives_the_encoding_for_the_service(submitted):
    narrow = transpile(
        tangled(2), basis_gates=["ecr", "rz", "sx", "x"], coupling_map=[[1, 0]], seed_transpiler=0
    )
    FermionicShadowEstimator(ideal_device(), sampler_options={}).collect(narrow, order=1, shots=777)
    assert submitted
    for circuit, *_ in (pub for _, pubs, _ in submitted for pub in pubs):
        assert circuit.qregs == [QuantumRegister(3, "q")]
        assert json.loads(json.dumps(circuit, cls=RuntimeEncoder), cls=RuntimeDecoder) == circuit


def test_cancel_reaches_every_job_even_if_one_refuses():
    waiting, jobs = threading.Event(), []

    class Queued:
        def __init__(self):
            self.cancelled = threading.Event()

        def job_id(self):
            return f"job-{jobs.index(self)}"

        def in_final_state(self):
            return self.cancelled.is_set()

        def cancel(self):
            self.cancelled.set()
            if self is jobs[0]:
                raise RuntimeError("The job is already in a final state.")

        def result(self):
            waiting.set()
            self.cancelled.wait(30)
            raise RuntimeError("The job was cancelled.")

    class Slow(Recorder):
        def run(self, pubs, *, shots=None):
            jobs.append(Queued())
            return jobs[-1]

    pubs = [(tangled(2), OBSERVABLE * scale) for scale in np.arange(1, 4)]
    job = FermionicShadowEstimator(sampler=Slow(), mitigation=None, one_round=True).run(
        [(*pub, None, 0.01 * i) for i, pub in enumerate(pubs, 2)]
    )
    assert waiting.wait(30)
    assert job.cancel()
    with pytest.raises(CancelledError):
        job.result()
    assert len(jobs) > 1
    assert all(queued.cancelled.is_set() for queued in jobs)
