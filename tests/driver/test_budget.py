"""The refusal for too many shots names a cap with which the same request finishes."""

import re

import numpy as np
import pytest
from qiskit.circuit import Parameter

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import preparation, random_state
from tests.schemes.operators import on_qubits, two_body
from tests.test_planned_shadows import misreading

CIRCUIT, OPERATOR = preparation(random_state(4, seed=1, num_particles=(1, 1))), on_qubits(two_body(4, seed=1))


def sweep(estimator):
    circuit = CIRCUIT.copy()
    circuit.rz(Parameter("angle"), 0)
    pubs = [(circuit, OPERATOR, np.linspace(0, 3, 4)[:, None]), (CIRCUIT, "XXYY")]
    return sum(own.metadata["total_shots"] for own in estimator.run(pubs, precision=0.02).result())


REQUESTS = {
    "energy": lambda own: own.run([(CIRCUIT, OPERATOR)], precision=0.01).result()[0].metadata["total_shots"],
    "sweep": sweep,
    "rdm": lambda own: own.collect(CIRCUIT, precision=0.01).shots,
    "both": lambda own: own.collect(CIRCUIT, observables=OPERATOR, order=1, precision=0.01).shots,
}
OPTIONS = {
    "auto": {},
    "fgu": {"scheme": "fgu"},
    "groups": {"scheme": "sorted-insertion"},
    "one round": {"one_round": True},
    "mitigated": {"backend": misreading(), "mitigation": "auto", "num_particles": (1, 1)},
}


@pytest.mark.filterwarnings("ignore:.*precision")
@pytest.mark.parametrize("cap", [20, 2500])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", REQUESTS)
def test_following_the_advice_works(name, options, cap):
    with pytest.raises(ValueError, match="raise max_shots to") as caught:
        REQUESTS[name](FermionicShadowEstimator(max_shots=cap, seed=1, **OPTIONS[options]))
    advice = int(re.search(r"raise max_shots to ([\d,]+)", str(caught.value))[1].replace(",", ""))
    shots = REQUESTS[name](FermionicShadowEstimator(max_shots=advice, seed=2, **OPTIONS[options]))
    assert cap < shots <= advice
