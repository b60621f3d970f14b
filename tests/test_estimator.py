import copy
import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector, random_pauli_list
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_nature.second_q.mappers import BravyiKitaevSuperFastMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, FguScheme
from tests.mapper_cases import ALL, REDUCED, case
from tests.oracles import assert_agrees, molecule, preparation, random_state
from tests.samplers import ForbiddenSampler

STATE = random_state(3, 0)
CIRCUIT = preparation(STATE)
OBSERVABLE = SparsePauliOp(["ZZI", "XZX", "IYY", "IXI", "XYZ"], [1.0, -0.61, 0.43, 0.79, 0.37])
EXACT = Statevector(STATE).expectation_value(OBSERVABLE).real


def estimate(estimator, circuit=CIRCUIT, observables=OBSERVABLE, precision=0.03):
    data = estimator.run([(circuit, observables)], precision=precision).result()[0].data
    return data.evs, data.stds


def value(estimator):
    return float(estimate(estimator)[0])


def test_it_is_a_qiskit_estimator():
    assert isinstance(FermionicShadowEstimator(), BaseEstimatorV2)


@pytest.mark.parametrize("name", ALL)
def test_any_pauli_sum_is_right_under_any_mapper(name):
    mapper, _, vector = case(name)
    strings = random_pauli_list(case(name).num_qubits, 8, seed=0, phase=False)
    observables = [SparsePauliOp(strings, np.linspace(-1, 1, 8)), *map(SparsePauliOp, strings[:3])]
    exact = [Statevector(vector).expectation_value(observable).real for observable in observables]
    for scheme in ("auto", "fgu"):
        found = estimate(
            FermionicShadowEstimator(None, mapper, scheme=scheme, seed=0),
            preparation(vector),
            observables,
            0.06,
        )
        assert_agrees(found, exact)
        assert np.all(found[1] <= 0.066)


@pytest.mark.parametrize("passed", [True, False], ids=["with mapper", "without mapper"])
@pytest.mark.parametrize("name", REDUCED)
def test_the_hamiltonian_of_a_reduced_mapper_has_the_energy_of_the_full_one(name, passed):
    mapper, state, vector = case(name)
    hamiltonian = molecule({4: "H2", 6: "H3", 8: "H4"}[case(name).num_modes]).hamiltonian.second_q_op()
    exact = Statevector(state).expectation_value(case("jordan-wigner").mapper.map(hamiltonian)).real
    estimator = FermionicShadowEstimator(mapper=mapper if passed else None, seed=0)
    assert_agrees(estimate(estimator, preparation(vector), mapper.map(hamiltonian), 0.005), exact)


def test_a_spin_hamiltonian_with_fields_along_every_axis_is_right():
    bonds = [(axis * 2, [q, (q + 1) % 6], 1.0) for axis in "XYZ" for q in range(6)]
    fields = [(axis, [q], 0.5) for axis in "XYZ" for q in range(6)]
    hamiltonian, state = SparsePauliOp.from_sparse_list(bonds + fields, 6), random_state(6, 0)
    found = estimate(FermionicShadowEstimator(seed=0), preparation(state), hamiltonian)
    assert_agrees(found, Statevector(state).expectation_value(hamiltonian).real)


def nearly_an_eigenstate():
    state = np.eye(8)[0b101] + 0.03 * STATE
    return state / np.linalg.norm(state)


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
@pytest.mark.parametrize("state", [STATE, nearly_an_eigenstate()], ids=["random", "nearly an eigenstate"])
def test_over_many_runs_the_precision_is_kept_and_the_errors_are_honest(state, scheme):
    observable, count, precision = 20 * OBSERVABLE[:3], 150, 1.0
    pub = (preparation(state), observable, np.zeros((count, 0)))
    data = FermionicShadowEstimator(scheme=scheme, seed=0).run([pub], precision=precision).result()[0].data
    errors = data.evs - Statevector(state).expectation_value(observable).real
    slack = 4 / np.sqrt(2 * count)
    assert data.stds.max() <= 1.1 * precision
    assert np.sqrt(np.mean(errors**2)) < precision * (1 + slack)
    assert abs(np.mean(errors / data.stds)) < 4 / np.sqrt(count)
    assert 0.9 - slack < np.std(errors / data.stds) < 1 + slack


def test_a_declaration_makes_what_it_forbids_exactly_zero():
    state = random_state(4, 0, (1, 1), real=True)
    estimator = FermionicShadowEstimator(num_particles=[1, 1], real_state=np.True_, seed=0)
    values, stds = estimate(estimator, preparation(state), ["IIIX", "IIXY", "IXXI", "IIXX"])
    assert values[:3].tolist() == stds[:3].tolist() == [0, 0, 0]
    assert_agrees((values[3], stds[3]), Statevector(state).expectation_value(SparsePauliOp("IIXX")).real)


def test_qiskits_gradient_reads_the_default_precision():
    circuit, point = efficient_su2(3, ["ry"], reps=0), [0.3, 1.1, -0.7]
    found, exact = (
        ParamShiftEstimatorGradient(estimator).run([circuit], [OBSERVABLE], [point]).result()
        for estimator in (FermionicShadowEstimator(default_precision=0.02, seed=0), StatevectorEstimator())
    )
    np.testing.assert_allclose(found.precision, 0.02)
    assert_agrees((found.gradients[0], 0.02 / np.sqrt(2)), exact.gradients[0])


@pytest.mark.parametrize("bad", [0, -0.1, np.nan, np.inf, "0.1", True, 1j, [0.1]])
def test_a_precision_that_is_not_a_positive_number_is_refused_wherever_it_is_given(bad):
    estimator = FermionicShadowEstimator(sampler=ForbiddenSampler())
    for attempt in (
        lambda: FermionicShadowEstimator(default_precision=bad),
        lambda: estimator.run([(CIRCUIT, OBSERVABLE)], precision=bad),
        lambda: estimator.run([(CIRCUIT, OBSERVABLE, None, bad)]),
        lambda: estimator.collect(CIRCUIT, precision=bad),
    ):
        with pytest.raises(ValueError, match="precision must be a positive, finite number"):
            attempt()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "gaussian"}, "Unknown scheme 'gaussian'.*'auto'.*'fgu'"),
        ({"scheme": FguScheme}, "scheme object"),
        ({"mapper": BravyiKitaevSuperFastMapper()}, "BravyiKitaevSuperFastMapper"),
        ({"backend": ParityMapper()}, "backend.*ParityMapper"),
        ({"sampler": StatevectorEstimator()}, "sampler.*StatevectorEstimator"),
        ({"num_particles": (1, 1, 1)}, "num_particles"),
        ({"max_shots": 0}, "max_shots"),
    ],
)
def test_a_bad_option_is_refused_at_once_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FermionicShadowEstimator(**options)


@pytest.mark.parametrize("make_seed", [lambda: 5, lambda: np.int64(5), lambda: np.random.default_rng(5)])
@pytest.mark.parametrize("scheme", ["auto", "fgu"])
def test_the_same_seed_and_calls_give_the_same_results_and_no_two_calls_are_alike(make_seed, scheme):
    def history(seed):
        estimator = FermionicShadowEstimator(scheme=scheme, seed=seed)
        first = value(estimator)
        traces = [estimator.collect(CIRCUIT, order=1, shots=3000).rdm(1).value.tobytes() for _ in range(2)]
        return first, *traces, value(estimator)

    assert history(make_seed()) == history(5)
    assert len({*history(5), *history(6)}) == 8


def test_without_a_seed_estimators_differ_and_numpys_global_stream_is_left_alone():
    before = np.random.get_bit_generator().state
    assert value(FermionicShadowEstimator()) != value(FermionicShadowEstimator())
    np.testing.assert_equal(np.random.get_bit_generator().state, before)


def test_results_do_not_depend_on_whether_jobs_were_waited_for():
    patient, hasty = FermionicShadowEstimator(seed=0), FermionicShadowEstimator(seed=0)
    jobs = [hasty.run([(CIRCUIT, OBSERVABLE)], precision=0.03) for _ in range(3)]
    assert [job.result()[0].data.evs for job in jobs] == [value(patient) for _ in range(3)]


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
def test_a_copy_has_the_same_options_and_a_stream_of_its_own(clone):
    def family():
        original = FermionicShadowEstimator(None, ParityMapper(), default_precision=0.1, seed=0)
        value(original)
        return original, clone(original), clone(original)

    members = family()
    assert len(set(map(repr, members))) == 1
    values = list(map(value, members))
    assert len(set(values)) == 3
    assert values == list(map(value, family()))


def test_one_estimator_serves_several_threads_with_their_own_states_and_streams():
    estimator = FermionicShadowEstimator(seed=0)

    def work(index):
        state = random_state(3, index % 4)
        exact = Statevector(state).expectation_value(OBSERVABLE[:3]).real
        found = estimate(estimator, preparation(state), OBSERVABLE[:3])
        collected = estimator.collect(preparation(state), shots=5000).expectation(OBSERVABLE[:3])
        assert_agrees(found, exact)
        assert_agrees(collected, exact)
        return float(found[0]), collected.value

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(work, range(8)))) == 8


def test_a_circuit_that_was_changed_between_calls_is_compiled_again():
    estimator, circuit = FermionicShadowEstimator(seed=0), QuantumCircuit(1)
    assert estimate(estimator, circuit, "Z")[0] == pytest.approx(1)
    circuit.x(0)
    assert estimate(estimator, circuit, "Z")[0] == pytest.approx(-1)


def test_the_repr_shows_the_options_that_matter():
    text = repr(
        FermionicShadowEstimator(
            None, ParityMapper(), scheme=FguScheme(shots_per_setting=5), num_particles=(2, 1)
        )
    )
    assert text.startswith("FermionicShadowEstimator(")
    assert all(part in text for part in ("ParityMapper", "shots_per_setting=5", "(2, 1)"))
    assert "0x" not in text
    assert "None" not in text


def test_it_reports_through_logging_and_prints_nothing(caplog, capsys):
    with caplog.at_level(logging.DEBUG, "qiskit_fermionic_shadows"):
        assert_agrees(estimate(FermionicShadowEstimator(seed=0)), EXACT)
    assert any(record.name.startswith("qiskit_fermionic_shadows") for record in caplog.records)
    assert capsys.readouterr() == ("", "")
