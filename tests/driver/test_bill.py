"""What a call reports of its cost, and the cap on its seconds. The oracle is what the service was sent."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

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
