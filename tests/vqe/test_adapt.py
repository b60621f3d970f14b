"""`ShadowAdaptVQE`, against exact diagonalisation."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import evolved_operator_ansatz, real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import AdaptVQE
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_nature.second_q.algorithms import GroundStateEigensolver
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import AccuracyWarning, FermionicShadowEstimator, ShadowAdaptVQE, ShadowVQE
from qiskit_fermionic_shadows.vqe.forecast import _rehearse
from qiskit_fermionic_shadows.vqe.growth import GatePrice, Growth
from qiskit_fermionic_shadows.vqe.operator_pool import OperatorPool

JW = JordanWignerMapper()


@cache
def chain(atoms, bond, is_reduced=False):
    found = PySCFDriver(atom="; ".join(f"H 0 0 {bond * i}" for i in range(atoms)), spin=atoms % 2).run()
    mapper = ParityMapper(found.num_particles) if is_reduced else JW
    shape = found.num_spatial_orbitals, found.num_particles, mapper
    return (
        found,
        UCCSD(*shape, initial_state=HartreeFock(*shape)),
        mapper.map(found.hamiltonian.second_q_op()),
    )


def above(circuit, point, operator):
    state, matrix = Statevector(circuit.assign_parameters(point).decompose()).data, operator.to_matrix()
    return (state.conj() @ matrix @ state).real - np.linalg.eigvalsh(matrix)[0]


def rehearsed(bond, accuracy=1.6e-3, price=0.0, seed=0, atoms=4):
    """A whole growth on exact slopes with Gaussian noise, and its height above the ground state."""
    _, ucc, operator = chain(atoms, bond)
    pool = OperatorPool.of(ucc, ShadowAdaptVQE(StatevectorEstimator(), ucc)._problem(operator, None))
    growth = Growth(pool, ([], np.zeros(0)), accuracy, GatePrice(1e-6, price / 1e-6), may_simulate=True)
    _rehearse(growth, seed)
    return growth, above(growth.problem.ansatz, growth.point, operator)


def test_h4_takes_few_operators_in_few_steps_and_fewer_for_a_looser_accuracy():
    (fine, height), (loose, its_height) = rehearsed(1.0), rehearsed(1.0, 0.03)
    assert fine.is_converged
    assert height < 1.6e-3
    assert its_height < 0.03
    assert fine.calls <= 5
    assert len(loose.chosen) < len(fine.chosen) <= 14


def test_a_stretched_bond_does_not_stop_where_only_the_pools_slopes_vanish():
    growth, height = rehearsed(1.9)
    assert growth.is_converged
    assert height < 1.6e-3


def test_it_stops_where_gates_cost_more_than_they_give():
    growth, height = rehearsed(1.0, price=3e-4)
    assert not growth.is_converged
    assert "More gates would cost more" in growth.obstacle
    assert 1 <= len(growth.chosen) <= 6
    assert 1.6e-3 < height < 0.04


def test_the_price_of_a_gate_follows_the_device_and_the_mitigation():
    _, ucc, operator = chain(2, 0.7)

    def price(backend, **options):
        adapt = ShadowAdaptVQE(FermionicShadowEstimator(backend, **options), ucc)
        return adapt._gate_price(OperatorPool.of(ucc, adapt._problem(operator, None))).after(0)

    assert 0 == price(None) < 10 * price(FakeManilaV2()) < price(FakeManilaV2(), mitigation=None)


@pytest.mark.parametrize("guess", [True, False])
def test_an_open_shell_ends_within_the_accuracy_with_a_true_account(guess):
    found, ucc, operator = chain(3, 1.0, is_reduced=True)
    estimator = FermionicShadowEstimator(mapper=ucc.qubit_mapper, seed=1)
    adapt = ShadowAdaptVQE(estimator, ucc, accuracy=4e-3, guess_curvature=guess)
    solved = GroundStateEigensolver(ucc.qubit_mapper, adapt).solve(found)
    result, lowest = solved.raw_result, np.linalg.eigvalsh(operator.to_matrix())[0]
    height = above(result.optimal_circuit, result.optimal_point, operator)
    assert result.converged
    assert height < 6e-3
    assert abs(result.eigenvalue - lowest - height) < 4.5 * result.eigenvalue_std
    assert len(result.operators) == result.optimal_circuit.num_parameters < ucc.num_parameters
    assert solved.num_particles[0] == pytest.approx(3, abs=0.05)
    assert result.device_seconds == pytest.approx(estimator._device_seconds)


def test_a_pool_of_pauli_strings_works_on_another_estimator():
    operator = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"], [-0.5, -0.5, -1, -1, -1])
    pool = QuantumCircuit(3)
    pool.h(range(3))
    strings = [SparsePauliOp(label) for label in ("ZYI", "IZY", "YZI", "IYZ", "ZXY")]
    pool.compose(evolved_operator_ansatz(strings, flatten=False), inplace=True)
    adapt = ShadowAdaptVQE(StatevectorEstimator(seed=np.random.default_rng(1)), pool, accuracy=0.01)
    result = adapt.compute_minimum_eigenvalue(operator)
    assert above(result.optimal_circuit, result.optimal_point, operator) < 0.02


def test_a_start_that_is_good_enough_gets_no_gate_and_may_be_corrected():
    _, ucc, operator = chain(2, 0.7)
    adapt = ShadowAdaptVQE(FermionicShadowEstimator(seed=1), ucc, accuracy=0.2, corrected=True)
    result = adapt.compute_minimum_eigenvalue(operator)
    assert result.operators == []
    assert result.corrected is not None
    adapt = ShadowAdaptVQE(adapt.estimator, ucc, accuracy=0.02, initial_point=[0, 0, -0.1])
    assert adapt.compute_minimum_eigenvalue(operator).operators == [2]


def test_an_excited_start_is_not_called_converged():
    pool = evolved_operator_ansatz([SparsePauliOp("Y")], flatten=False)
    with pytest.warns(AccuracyWarning, match="curves down"):
        ShadowAdaptVQE(FermionicShadowEstimator(seed=1), pool, accuracy=0.05).compute_minimum_eigenvalue(
            SparsePauliOp(["Z", "X"], [1, 1e-3])
        )


def test_a_cap_ends_it_with_the_circuit_so_far():
    _, ucc, operator = chain(3, 1.0, is_reduced=True)
    adapt = ShadowAdaptVQE(FermionicShadowEstimator(seed=1), ucc, accuracy=1e-4, max_shots=30_000)
    with pytest.warns(AccuracyWarning, match="cap"):
        result = adapt.compute_minimum_eigenvalue(operator)
    assert result.total_shots <= 30_000
    assert len(result.optimal_point) == result.optimal_circuit.num_parameters > 0


def test_the_forecast_of_a_run_is_near_its_bill():
    _, ucc, operator = chain(3, 1.0, is_reduced=True)
    adapt = ShadowAdaptVQE(FermionicShadowEstimator(seed=1), ucc)
    assert (
        1 / 4
        < adapt._predicted_seconds(operator) / adapt.compute_minimum_eigenvalue(operator).device_seconds
        < 4
    )


def test_what_is_no_pool_is_refused_and_qiskits_class_names_ours():
    estimator, (_, ucc, operator) = FermionicShadowEstimator(), chain(2, 0.7)
    for circuit in (real_amplitudes(2), transpile(ucc, FakeManilaV2(), optimization_level=0)):
        with pytest.raises(TypeError, match="evolved-operator ansatz"):
            ShadowAdaptVQE(estimator, circuit)
    with pytest.raises(ValueError, match="same mapper"):
        ShadowAdaptVQE(estimator, ucc).compute_minimum_eigenvalue(SparsePauliOp("ZZ"))
    for options in ({}, {"operators": ucc.operators, "initial_state": ucc.initial_state}):
        with pytest.raises(TypeError, match="ShadowAdaptVQE"):
            AdaptVQE(ShadowVQE(estimator, ucc), **options).compute_minimum_eigenvalue(operator)
    assert estimator._device_seconds == 0
