"""The circuits of gradients keep none of the ansatz's declarations, and may have an extra qubit."""

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_algorithms.gradients import (
    DerivativeType,
    LinCombEstimatorGradient,
    LinCombQGT,
    ParamShiftEstimatorGradient,
)
from qiskit_nature.second_q.circuit.library import UCC, HartreeFock
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import molecule

PRECISION = 0.005
# The excitation is two Pauli rotations at most, whose errors add with weights of at most 2 each.
TOLERANCE = 5 * 3 * PRECISION
DECLARED = {"num_particles": (1, 1), "real_state": True, "mitigation": ["parity", "particle-number"]}
CASES = {
    "one total": (JordanWignerMapper(), {"num_particles": 2, "real_state": True}),
    "mitigated": (BravyiKitaevMapper(), DECLARED),
    "reduced": (ParityMapper((1, 1)), {"num_particles": (1, 1)}),
    "tapered": (None, {}),
}


def problem(name):
    mapper, options = CASES[name]
    mapper = mapper or molecule("H2").get_tapered_mapper(ParityMapper((1, 1)))
    excitations = "d" if name == "tapered" else lambda *_, **__: [((0,), (1,))]
    ansatz = UCC(2, (1, 1), excitations, mapper, initial_state=HartreeFock(2, (1, 1), mapper))
    estimator = FermionicShadowEstimator(None, mapper, seed=1, default_precision=PRECISION, **options)
    return estimator, ansatz, mapper.map(molecule("H2").hamiltonian.second_q_op())


def to_a_line():
    line = CouplingMap.from_line(7)
    return generate_preset_pass_manager(
        1, basis_gates=["rz", "sx", "cx"], coupling_map=line, seed_transpiler=1
    )


def assert_gradient_is_exact(make, estimator, ansatz, hamiltonian):
    found, exact = (
        make(each).run([ansatz], [hamiltonian], [[0.6]]).result().gradients[0]
        for each in (estimator, StatevectorEstimator())
    )
    assert abs(exact[0]) > 3 * TOLERANCE
    np.testing.assert_allclose(found, exact, atol=TOLERANCE)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "make",
    [
        ParamShiftEstimatorGradient,
        lambda estimator: LinCombEstimatorGradient(estimator, derivative_type=DerivativeType.COMPLEX),
        lambda estimator: LinCombEstimatorGradient(estimator, transpiler=to_a_line()),
    ],
    ids=["shifted", "extra qubit", "transpiled"],
)
def test_gradients_are_right_with_any_mapper_and_declaration(name, make):
    assert_gradient_is_exact(make, *problem(name))


@pytest.mark.parametrize("make", [LinCombEstimatorGradient, ParamShiftEstimatorGradient])
def test_the_gradient_of_an_ansatz_that_was_transpiled_first(make):
    estimator, ansatz, hamiltonian = problem("reduced")
    placed = to_a_line().run(ansatz)
    assert_gradient_is_exact(make, estimator, placed, hamiltonian.apply_layout(placed.layout))


@pytest.mark.parametrize("name", ["mitigated", "reduced"])
def test_the_geometric_tensor_is_right(name):
    estimator, ansatz, _ = problem(name)
    found, exact = (
        LinCombQGT(each).run([ansatz], [[0.6]]).result().qgts[0]
        for each in (estimator, StatevectorEstimator())
    )
    np.testing.assert_allclose(found, exact, atol=TOLERANCE)


def test_the_ansatz_itself_keeps_its_declarations():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("θ"), 0)
    [result] = FermionicShadowEstimator(real_state=True).run([(circuit, "Y", [0.3])]).result()
    assert (result.data.evs, result.data.stds) == (0, 0)
