"""The modes of a job's shadows are the circuit's, or the user is told which qubits they are."""

import pytest
from qiskit import QuantumCircuit
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import assert_agrees


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_shadow_without_the_idle_qubits_says_which_its_modes_are():
    circuit = QuantumCircuit(24)
    circuit.x([0, 1, 12, 13])
    pubs = [(circuit, FermionicOp({"+_12 -_12": 1}, 24))]
    third = FermionicOp({"+_2 -_2": 1})

    with pytest.warns(UserWarning, match=r"are the qubits \[0, 1, 12, 13\]"):
        assert_agrees(FermionicShadowEstimator(seed=1).run(pubs).shadows(-1).expectation(third), 1)
    whole = FermionicShadowEstimator(mapper=JordanWignerMapper(), seed=1).run(pubs).shadows()
    assert_agrees(whole.expectation(third), 0)
