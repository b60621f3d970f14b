import re
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import Estimate, FermionicShadowEstimator
from tests.mapper_cases import ALL, case
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state
from tests.samplers import ForbiddenSampler

MAPPERS = [JordanWignerMapper(), BravyiKitaevMapper(), ParityMapper()]
STATE = random_state(4, 0)
A, B = Parameter("a"), Parameter("b")


def collect(circuit, *values, order=2, shots=None, precision=None, **options):
    estimator = FermionicShadowEstimator(**{"seed": 0, **options})
    return estimator.collect(circuit, *values, order=order, shots=shots, precision=precision)


@cache
def shadow():
    return collect(preparation(STATE), shots=40_000)


def two_modes():
    circuit = QuantumCircuit(2)
    circuit.ry(B, 0)
    circuit.cx(0, 1)
    circuit.rx(A, 1)
    return circuit


def random_two_body_operator(n, seed):
    rng = np.random.default_rng(seed)
    labels = ["+_{} -_{}", "+_{} +_{} -_{} -_{}", "+_{} +_{}"] * 4
    terms = {label.format(*rng.integers(n, size=4)): complex(*rng.normal(size=2)) for label in labels}
    return FermionicOp(terms, num_spin_orbitals=n)


def exact_mean(operator, state):
    return Statevector(state).expectation_value(JordanWignerMapper().map(operator))


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
@pytest.mark.parametrize("mapper", MAPPERS, ids=lambda mapper: type(mapper).__name__)
def test_rdms_and_observables_of_random_states_agree_within_errors_of_the_right_size(mapper, scheme):
    scores = []
    for n, num_particles in [
        (3, None),
        (3, 1),
        (4, None),
        (4, (1, 1)),
        (5, None),
        (5, 2),
        (6, None),
        (6, (2, 1)),
    ]:
        state = random_state(n, n, num_particles)
        found = collect(preparation(state, mapper), shots=6000, mapper=mapper, scheme=scheme, seed=n)
        assert_agrees(found.rdm(1), exact_rdm(state, 1))
        assert_agrees(found.rdm(2), exact_rdm(state, 2))
        operator = random_two_body_operator(n, n)
        assert_agrees(found.expectation(operator), exact_mean(operator, state))
        assert_agrees(found.expectation(mapper.map(operator)), exact_mean(operator, state))
        value, std = found.rdm(2, packed=True)
        scores += (np.abs(value - exact_rdm(state, 2, packed=True)) / std).ravel().tolist()
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.15


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
@pytest.mark.parametrize("name", ALL)
def test_the_rdm_is_that_of_the_modes_whatever_the_mapper(name, scheme):
    mapper, state, vector = case(name)
    found = collect(preparation(vector), shots=8000, mapper=mapper, scheme=scheme)
    assert found.num_modes == case(name).num_modes
    assert_agrees(found.rdm(1), exact_rdm(state, 1))
    assert_agrees(found.rdm(2, packed=True), exact_rdm(state, 2, packed=True))


@pytest.mark.parametrize("order", [3, 4])
def test_higher_rdms_are_right_packed_and_unpacked(order):
    state = random_state(5, 0)
    found = collect(preparation(state), order=order, shots=30_000)
    assert_agrees(found.rdm(order, packed=True), exact_rdm(state, order, packed=True))
    assert_agrees(found.rdm(order), exact_rdm(state, order))
    assert_agrees(found.rdm(1), exact_rdm(state, 1))


def test_a_single_mode_has_an_occupation():
    state = random_state(1, 0)
    assert_agrees(collect(preparation(state), order=1, shots=1000).rdm(1), [[abs(state[1]) ** 2]])


def test_an_rdm_is_a_complex_hermitian_antisymmetric_estimate():
    estimate = shadow().rdm(2)
    assert isinstance(estimate, Estimate)
    value, std = estimate
    assert (value.dtype, std.dtype, value.shape, std.shape) == (complex, float, (4,) * 4, (4,) * 4)
    np.testing.assert_array_equal(value, -value.transpose(1, 0, 2, 3))
    np.testing.assert_array_equal(value, value.transpose(2, 3, 0, 1).conj())
    np.testing.assert_array_equal(std, std.transpose(3, 2, 0, 1))
    np.testing.assert_array_equal(shadow().rdm(2, packed=True).value[1, 5], value[0, 2, 2, 3])


def test_writing_to_a_result_does_not_change_the_next():
    for packed in (False, True):
        expected = np.array(shadow().rdm(1, packed=packed))
        for part in shadow().rdm(1, packed=packed):
            part[:] = 0
        np.testing.assert_array_equal(shadow().rdm(1, packed=packed), expected)


def test_an_element_is_the_expectation_of_its_ladder_operators():
    value, std = shadow().expectation(FermionicOp({"+_0 +_2 -_3 -_1": 1}))
    assert value == pytest.approx(shadow().rdm(2).value[0, 2, 1, 3])
    assert std == pytest.approx(shadow().rdm(2).std[0, 2, 1, 3], rel=0.15)


@pytest.mark.parametrize(
    "operator",
    [
        "IIXX",
        Pauli("IIXX"),
        SparsePauliOp("IIXX", 1 + 1e-14j),
        SparseObservable("IIXX"),
        FermionicOp({"+_0 -_1": 1, "+_1 -_0": 1, "+_0 +_1": 1, "-_1 -_0": 1}),
    ],
)
def test_a_hermitian_operator_in_any_form_gives_the_same_float(operator):
    found = shadow().expectation(operator)
    assert type(found.value) is type(found.std) is float
    assert found == pytest.approx(shadow().expectation("IIXX"))
    assert_agrees(found, Statevector(STATE).expectation_value(Pauli("IIXX")))


@pytest.mark.parametrize(
    ("operator", "constant"),
    [
        (FermionicOp.one(), 1),
        (FermionicOp.zero(), 0),
        (SparsePauliOp("IIXX", 0), 0),
        (SparsePauliOp("IIII", 2j), 2j),
    ],
)
def test_a_constant_operator_is_exact(operator, constant):
    assert shadow().expectation(operator) == (constant, 0)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        ("IIIX", r"Pass the operator to run\(\)"),
        ("XX", "2 qubits.*4"),
        (FermionicOp({"+_4 -_0": 1}), "5 modes.*4"),
        (SparsePauliOp("IIZZ", np.nan), "NaN"),
        (np.eye(16), "ndarray"),
    ],
)
def test_an_operator_that_a_shadow_cannot_serve_is_refused_and_never_given_as_zero(operator, message):
    with pytest.raises((ValueError, TypeError), match=message):
        shadow().expectation(operator)


def test_an_order_that_was_not_collected_is_refused():
    with pytest.raises(ValueError, match="order=3"):
        collect(preparation(random_state(8, 0)), order=1, shots=100).rdm(3)


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
def test_precision_bounds_every_error_and_shots_cap_the_total(scheme):
    circuit = preparation(STATE)
    precise = collect(circuit, precision=0.01, scheme=scheme)
    assert 0.005 < max(precise.rdm(order).std.max() for order in (1, 2)) <= 0.01
    assert collect(circuit, scheme=scheme, default_precision=0.01).shots == precise.shots
    assert collect(circuit, precision=0.01, shots=10**8, scheme=scheme).shots < 2 * precise.shots
    assert 900 < collect(circuit, precision=1e-9, shots=1001, scheme=scheme).shots <= 1001
    assert 900 < collect(circuit, shots=1001, scheme=scheme).shots <= 1001


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
def test_too_few_shots_are_refused_with_a_number_that_does_suffice(scheme):
    state = random_state(5, 0)
    with pytest.raises(ValueError, match="too few") as refusal:
        collect(preparation(state), shots=3, scheme=scheme)
    least = int(re.search(r"at least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    found = collect(preparation(state), shots=least, scheme=scheme)
    assert found.shots <= least
    assert_agrees(found.rdm(2), exact_rdm(state, 2))


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
@pytest.mark.parametrize("num_particles", [(2, 1), [2, 1], 3])
def test_declared_particle_numbers_give_exact_zeros_and_exact_traces(num_particles, scheme):
    state = random_state(6, 0, num_particles)
    found = collect(preparation(state), shots=20_000, num_particles=num_particles, scheme=scheme)
    one, two = found.rdm(1), found.rdm(2, packed=True)
    exact = exact_rdm(state, 2, packed=True)
    assert_agrees(one, exact_rdm(state, 1))
    assert_agrees(two, exact, spread=(0.5, 1.4))
    assert not two.value[exact == 0].any()
    assert not two.std[exact == 0].any()
    assert (np.trace(one.value), np.trace(two.value)) == pytest.approx((3, 3))
    np.testing.assert_allclose(np.einsum("prqr->pq", found.rdm(2).value), 2 * one.value, atol=1e-9)
    assert found.expectation(FermionicOp({f"+_{p} -_{p}": 1 for p in range(6)})) == pytest.approx((3, 0))


def test_a_state_declared_real_has_a_real_rdm():
    state = random_state(4, 0, real=True)
    found = collect(preparation(1j * state), shots=10_000, real_state=True).rdm(2)
    assert not found.value.imag.any()
    assert_agrees(found, exact_rdm(state, 2))


def test_a_mapper_that_fixes_each_spins_parity_makes_spin_flips_exactly_zero():
    mapper, _, vector = case("reduced parity, open shell")
    value, std = collect(preparation(vector), order=1, shots=1000, mapper=mapper).rdm(1)
    assert not value[:3, 3:].any()
    assert not std[:3, 3:].any()


@pytest.mark.parametrize(
    "values", [[0.4, 1.3], (0.4, 1.3), np.array([[0.4, 1.3]]), {B: 1.3, A: 0.4}, {"b": 1.3, "a": 0.4}]
)
def test_parameter_values_come_in_the_circuits_order_or_by_name(values):
    state = Statevector(two_modes().assign_parameters({A: 0.4, B: 1.3})).data
    assert_agrees(collect(two_modes(), values, order=1, shots=10_000).rdm(1), exact_rdm(state, 1))


def test_a_transpiled_circuit_gives_the_rdm_of_its_logical_qubits():
    placed = transpile(
        two_modes(), coupling_map=CouplingMap.from_line(30), initial_layout=[9, 6], seed_transpiler=0
    )
    state = Statevector(two_modes().assign_parameters([0.4, 1.3])).data
    assert_agrees(collect(placed, [0.4, 1.3], order=1, shots=10_000).rdm(1), exact_rdm(state, 1))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((two_modes(),), {}, r"unbound parameters \(a, b\)"),
        ((two_modes(), [1, np.nan]), {}, "NaN"),
        ((two_modes(), [1, 2, 3]), {}, "2 parameters"),
        ((two_modes(), np.ones((3, 2))), {}, "one state"),
        ((QuantumCircuit(2),), {"order": 0}, "order must be"),
        ((QuantumCircuit(2),), {"shots": 0}, "shots must be"),
        ((QuantumCircuit(4),), {"num_particles": (3, 1)}, "does not fit"),
        (([QuantumCircuit(2)],), {}, "QuantumCircuit, not list"),
    ],
)
def test_bad_input_to_collect_is_refused_by_its_cause_before_any_shot(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        collect(*arguments, sampler=ForbiddenSampler(), **options)


def test_the_repr_tells_the_size_of_a_shadow():
    assert all(part in repr(shadow()) for part in ("4 modes", "order 2", f"{shadow().shots:,} shots"))
