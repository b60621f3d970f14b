"""Fermionic operators where qubit operators are taken."""

import numpy as np
import openfermion as of
import pytest
from qiskit import AncillaRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap
from qiskit_nature.second_q.circuit.library import HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp, MajoranaOp

from qiskit_fermionic_shadows import FermionicShadowEstimator, predict_cost
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.observables import observable_terms
from tests.mapper_cases import ALL, case
from tests.oracles import assert_agrees, preparation, random_state
from tests.samplers import ForbiddenSampler

JW = JordanWignerMapper()
STATE = random_state(3, 2)


def hermitian(n):
    """It has terms that flip a spin, make a pair and change the parity, which reduced mappers cannot map."""
    half = {
        "+_0 -_1": 1 + 1j,
        f"+_0 -_{n - 1}": 0.5j,
        "+_1 +_2": 0.6,
        "+_0 -_0 +_2 -_2": 0.8,
        "+_1": 0.4,
        "": 1,
    }
    operator = FermionicOp(half, num_spin_orbitals=n)
    return operator + operator.adjoint()


def mean(operator, state):
    return Statevector(state).expectation_value(JW.map(operator)).real


def run(circuit, observables, **options):
    estimator = FermionicShadowEstimator(seed=1, default_precision=0.02, **options)
    data = estimator.run([(circuit, observables)]).result()[0].data
    return data.evs, data.stds


def placed(circuit, width=5):
    line = CouplingMap.from_line(width)
    layout = [width - 1, 0, 1][: circuit.num_qubits]
    return transpile(
        circuit, basis_gates=["u", "cx"], coupling_map=line, initial_layout=layout, seed_transpiler=1
    )


@pytest.mark.parametrize("name", ALL)
def test_a_fermionic_operator_in_a_pub_is_right_under_every_mapper(name):
    given = case(name)
    circuit, operator = QuantumCircuit(given.num_qubits), hermitian(given.num_modes)
    circuit.initialize(given.vector)
    assert_agrees(run(circuit, operator, mapper=given.mapper), mean(operator, given.state))


@pytest.mark.parametrize("width", [3, 5])
def test_the_layout_is_applied_to_all_but_qiskits_own_operators(width):
    circuit, operator = placed(preparation(STATE), width), hermitian(3)
    pauli = SparsePauliOp("IYZ")
    observables = np.empty((2, 2), dtype=object)
    observables[0, 0], observables[0, 1] = operator, MajoranaOp.from_fermionic_op(operator)
    observables[1, 0], observables[1, 1] = of.QubitOperator("Z0 Y1"), pauli.apply_layout(circuit.layout)
    expected = [[mean(operator, STATE)] * 2, [Statevector(STATE).expectation_value(pauli).real] * 2]
    for form in (observables, observables.tolist()):
        assert_agrees(run(circuit, form), np.array(expected))


def test_an_ancilla_register_holds_no_mode():
    circuit = QuantumCircuit(AncillaRegister(1), QuantumRegister(3))
    circuit.h(0)
    circuit.compose(preparation(STATE, ParityMapper()), [1, 2, 3], inplace=True)
    assert_agrees(run(circuit, hermitian(3), mapper=ParityMapper()), mean(hermitian(3), STATE))


def test_tiny_coefficients_and_the_zero_operator_survive():
    operators = [FermionicOp({"": 1e-20}), FermionicOp.zero(), of.FermionOperator()]
    values, _ = run(QuantumCircuit(2), operators, sampler=ForbiddenSampler())
    assert values.tolist() == [1e-20, 0, 0]


def test_a_circuit_that_remembers_another_mapper_is_not_read_as_jordan_wigner():
    circuit, occupation = HartreeFock(2, (1, 1), ParityMapper()), FermionicOp({"+_1 -_1": 1})
    with pytest.raises(ValueError, match=r"mapper=circuit\.qubit_mapper"):
        run(circuit, occupation, sampler=ForbiddenSampler())
    with pytest.warns(UserWarning, match="built with a ParityMapper"):
        FermionicShadowEstimator().collect(circuit, order=1, shots=500)
    assert run(circuit, occupation, mapper=ParityMapper())[0] == pytest.approx(0)


def test_the_terms_for_a_shadow_are_the_same_with_and_without_the_layout():
    circuit, operator = placed(preparation(STATE)), hermitian(3)
    forms = [operator, JW.map(operator), JW.map(operator).apply_layout(circuit.layout)]
    rows = observable_terms(circuit, forms, Encoding.jordan_wigner(3), 0.01).coefficients.toarray()
    np.testing.assert_allclose(rows[1:], rows[[0, 0]])
    with pytest.raises(ValueError, match="hold no mode"):
        observable_terms(circuit, "ZZZZZ", Encoding.jordan_wigner(3), 0.01)


@pytest.mark.parametrize("mapper", [JW, ParityMapper((1, 1))])
def test_costs_are_predicted_for_any_librarys_operators(mapper):
    hopping, narrow = FermionicOp({"+_2 -_3": 1, "+_3 -_2": 1}), FermionicOp({"+_0 -_0": 1}, 4)
    others = [of.FermionOperator("2^ 3") + of.FermionOperator("3^ 2"), MajoranaOp({"": 0.5, "_0 _1": 0.5j})]
    costs = [
        predict_cost(form, mapper=mapper, scheme="naive") for form in (others, mapper.map([hopping, narrow]))
    ]
    assert costs[0] == costs[1]
