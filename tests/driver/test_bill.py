"""What a call reports of its cost, and the cap on its seconds. The oracle is what the service was sent."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime import SamplerV2, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from tests.devices.service import ibm_backend
from tests.schemes.operators import on_qubits, two_body

OPERATOR = on_qubits(two_body(4, seed=1))


def pair(angle):
    circuit = QuantumCircuit(4)
    circuit.ry(angle, 1)
    circuit.cx([1, 1, 2], [2, 0, 3])
    circuit.x([0, 2])
    return circuit


def silent_backend():
    """Its service gives no figure of its own."""
    backend = ibm_backend()
    backend.service.job_metadata = lambda job_id: {"usage": {"status": "pending"}}
    return backend


def by_formula(service):
    return 2 * len(service.jobs) + 0.00035 * service.executions


def test_the_seconds_are_the_services_own_and_a_round_is_one_job():
    backend = ibm_backend()
    pubs = [(pair(Parameter("t")), OPERATOR, [[0.1], [0.4]]), (pair(1.0), "XXYY")]
    result = FermionicShadowEstimator(backend, mitigation="auto", seed=1).run(pubs, precision=0.1).result()
    assert result.metadata["rounds"] == len(backend.service.jobs)
    assert result.metadata["device_seconds"] == pytest.approx(
        sum(sent.seconds for sent in backend.service.jobs.values())
    )
    assert sum(own.metadata["total_shots"] for own in result) == backend.service.executions


def test_a_shadow_keeps_its_bill_through_a_file_and_a_sum(tmp_path):
    backend = silent_backend()
    estimator = FermionicShadowEstimator(backend, mitigation=None, seed=1)
    estimator.collect(pair(0.3), order=1, shots=2000).save(tmp_path / "first.npz")
    both = FermionicShadow.load(tmp_path / "first.npz") + estimator.collect(pair(0.3), order=1, shots=1000)
    assert both.rounds == len(backend.service.jobs) == 2
    assert both.device_seconds == pytest.approx(by_formula(backend.service))


@pytest.mark.parametrize("cap", [1, 2.5])
def test_the_cap_on_seconds_is_not_passed_and_its_advice_works(cap):
    backend = silent_backend()
    estimator = FermionicShadowEstimator(backend, max_seconds=cap, mitigation=None, seed=1)
    with pytest.raises(ValueError, match="raise max_seconds to") as caught:
        estimator.run([(pair(0.8), OPERATOR)], precision=0.03).result()
    assert by_formula(backend.service) <= cap
    advice = int(re.search(r"raise max_seconds to ([\d,]+)", str(caught.value))[1].replace(",", ""))
    estimator.options.max_seconds = advice
    assert (
        cap
        < estimator.run([(pair(0.8), OPERATOR)], precision=0.03).result().metadata["device_seconds"]
        <= advice
    )


@pytest.mark.parametrize("cap", [0, -1, np.nan, "600", True])
def test_a_cap_that_is_no_time_is_refused(cap):
    with pytest.raises(ValueError, match="max_seconds must be a positive number"):
        FermionicShadowEstimator(max_seconds=cap)


def test_a_long_call_without_a_cap_is_told_its_seconds_and_a_cap_that_does():
    def call(**cap):
        # The device rests so long that ten minutes are a few thousand shots.
        slow = {"execution": {"rep_delay": 0.5}}
        estimator = FermionicShadowEstimator(backend, sampler_options=slow, mitigation=None, seed=1, **cap)
        return estimator.run([(pair(0.8), OPERATOR)], precision=0.03).result()

    backend = silent_backend()
    with pytest.raises(ValueError, match="no cap is set") as caught:
        call()
    assert not backend.service.jobs
    likely, cap = (
        int(re.search(rf"{words}([\d,]+)", str(caught.value))[1].replace(",", ""))
        for words in ("likely to take ", "max_seconds=")
    )
    call(max_seconds=cap)
    billed = 2 * len(backend.service.jobs) + 0.5001 * backend.service.executions
    assert billed / 3 < likely < cap < 3 * billed


def waiting(circuit):
    circuit.delay(500, 0, unit="us")


def in_branch(circuit):
    with circuit.if_test((0, 1)):
        waiting(circuit)
        waiting(circuit)


def in_loop(circuit):
    with circuit.for_loop(range(2)):
        waiting(circuit)


def in_switch(circuit):
    with circuit.switch(0) as case:
        with case(0):
            circuit.x(0)
        with case(1):
            circuit.delay(round(1e-3 / FakeManilaV2().dt / 16) * 16, 0)


@pytest.mark.parametrize("add_a_millisecond", [in_branch, in_loop, in_switch])
def test_control_flow_is_priced_with_its_longest_way(add_a_millisecond):
    circuit = QuantumCircuit(2, 1)
    circuit.h([0, 1])
    circuit.measure(1, 0)
    add_a_millisecond(circuit)
    estimator = FermionicShadowEstimator(FakeManilaV2(), mitigation=None)
    cost = estimator.predict_cost([(circuit, "IZ")], precision=0.002)
    assert (cost.seconds - 2 * cost.rounds) / cost.shots == pytest.approx(250e-6 + 1e-3, rel=0.03)


def test_a_circuit_that_is_too_wide_to_simulate_is_priced_and_refused_only_when_it_is_run():
    circuit = QuantumCircuit(40)
    for first in [0, 1] * 20:
        circuit.ry(0.3, range(40))
        circuit.cz(range(first, 39, 2), range(first + 1, 40, 2))
    backend = GenericBackendV2(40, coupling_map=CouplingMap.from_line(40), seed=0)
    estimator, pubs = FermionicShadowEstimator(backend, mitigation=None), [(circuit, "Z" * 40)]
    assert estimator.predict_cost(pubs, precision=0.01).seconds > 2
    with pytest.raises(ValueError, match="cannot simulate"):
        estimator.run(pubs)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_bill_in_resource_units_or_one_that_comes_late_raises_later_forecasts(is_late):
    backend, pubs = silent_backend(), [(pair(0.8), "XXYY", None, 0.1)]
    details = [{"unit": "resource_units", "metric": {"id": "qpu", "value": 100}}]
    final = {"usage": {"value": 1.67, "status": "complete", "details": details}}
    if not is_late:
        backend.service.job_metadata = lambda job_id: final
    estimator = FermionicShadowEstimator(backend, mitigation=None, one_round=True)
    before, job = estimator.predict_cost(pubs).seconds, estimator.run(pubs)
    assert (job.result().metadata["device_seconds"] == 100) != is_late
    backend.service.job_metadata = lambda job_id: final
    assert job.usage() == 100
    assert estimator.predict_cost(pubs).seconds > 5 * before


def test_a_session_is_billed_by_its_clock():
    session = Session(backend := silent_backend())
    session.usage = lambda: 1000 + 40 * len(backend.service.jobs)
    with pytest.warns(UserWarning, match="billed by the clock"):
        estimator = FermionicShadowEstimator(session, mitigation=None, one_round=True)
    assert estimator.run([(pair(0.8), "XXYY")], precision=0.1).result().metadata["device_seconds"] == 40


@pytest.mark.parametrize(("options", "limit"), [({}, 60), ({"max_execution_time": 20}, 20)])
def test_the_service_is_given_the_cap_or_the_users_lower_limit(options, limit):
    backend, limits = silent_backend(), []
    submit = backend.service._run
    backend.service._run = lambda **sent: (
        limits.append(sent["options"]["max_execution_time"]) or submit(**sent)
    )
    sampler = SamplerV2(backend, options)
    estimator = FermionicShadowEstimator(sampler=sampler, max_seconds=60, mitigation=None, one_round=True)
    estimator.run([(pair(0.8), "XXYY")], precision=0.1).result()
    assert limits == [limit]
    assert sampler.options.max_execution_time == options.get("max_execution_time")
