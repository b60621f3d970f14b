"""On an ideal simulator, a small request is planned with no search. Its promises stay the same."""

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector, random_pauli_list

from qiskit_fermionic_shadows import AutoScheme, FermionicShadowEstimator
from qiskit_fermionic_shadows.data.settings import Stabilizers
from tests.oracles import assert_agrees, ground_state, preparation, random_state
from tests.schemes.auto.test_energies import cat, sorted_insertion_cost
from tests.scores import SIGMAS, assert_calibrated, assert_covers, stacked


def has_plain_groups(estimator, state, observable, precision):
    job = estimator.run([(preparation(state), observable)], precision=precision)
    data = job.result()[0].data
    assert_agrees((data.evs, data.stds), mean(state, observable))
    return all(isinstance(block.settings, Stabilizers) for block in job.shadows()._record.samples)


def repeated(state, observables, precision, runs, **options):
    pubs = [(preparation(state), observables)] * runs
    return FermionicShadowEstimator(seed=0, **options).run(pubs, precision=precision).result()


def mean(state, observable):
    return Statevector(state).expectation_value(observable).real


def test_the_errors_are_calibrated_and_reach_the_precision():
    state, rng = random_state(4, seed=1), np.random.default_rng(2)
    observables = [
        SparsePauliOp(random_pauli_list(4, 4, seed=rng, phase=False), rng.normal(size=4)) for _ in range(8)
    ]
    values, stds = stacked(repeated(state, observables, 0.05, 250))
    assert stds.max() <= 0.05
    assert_calibrated(values, stds, np.array([mean(state, own) for own in observables]), sees=0.1)


RARE = {
    "H2": lambda: ground_state("H2")[::-2],
    "a flip that the pilot misses": lambda: (cat(2, 0.002), SparsePauliOp(["ZI", "XX"], [1, 0.02])),
    "a flip that the pilot sees a few times": lambda: (cat(2, 0.005), SparsePauliOp("ZI")),
    "terms that flip together": lambda: (cat(4, 0.02), SparsePauliOp(["IIIZ", "IIZI", "IZII", "ZIII"]) / 4),
    "a projector": lambda: (cat(5, 0.03), SparsePauliOp.from_sparse_observable(SparseObservable("0" * 5))),
}


@pytest.mark.parametrize("case", RARE)
def test_rare_outcomes_neither_bias_a_plain_plan_nor_break_its_promise(case):
    (state, observable), precision, runs = RARE[case](), 0.004, 300
    values, stds = stacked(repeated(state, observable, precision, runs))
    errors = values - mean(state, observable)
    assert stds.max() <= precision
    assert abs(errors.mean()) < SIGMAS * errors.std() / np.sqrt(runs)
    assert errors.std() < precision * (1 + SIGMAS / np.sqrt(2 * runs))
    assert_covers(errors / stds)


def test_a_plain_plan_takes_few_rounds_and_little_more_than_the_shots_of_its_groups():
    hamiltonian, state = ground_state("H2")[0], random_state(4, seed=3)
    results = repeated(state, hamiltonian, 0.005, 20)
    assert results.metadata["rounds"] <= 3
    least = sorted_insertion_cost(hamiltonian, state) / 0.005**2
    assert least < np.mean([own.metadata["total_shots"] for own in results]) < 1.5 * least


@pytest.mark.parametrize(
    ("precision", "options"),
    [
        (1.6e-3 / 2, {}),
        (0.02, {"backend": GenericBackendV2(4, noise_info=False)}),
        (0.02, {"max_shots": 5000}),
        (0.02, {"one_round": True}),
        (0.02, {"scheme": AutoScheme(load_shots=50)}),
    ],
)
def test_where_shots_matter_the_settings_are_searched_for(precision, options):
    hamiltonian, _, state = ground_state("H2")
    assert not has_plain_groups(FermionicShadowEstimator(seed=0, **options), state, hamiltonian, precision)


@pytest.mark.parametrize("cap", [{"max_shots": 10**7}, {"max_seconds": 1e4}])
def test_a_cap_that_cannot_bind_changes_nothing(cap):
    hamiltonian, _, state = ground_state("H2")
    [capped], [free] = (repeated(state, hamiltonian, 0.02, 1, **options) for options in (cap, {}))
    assert (capped.data.evs, capped.metadata["shots"]) == (free.data.evs, free.metadata["shots"])


def test_one_estimator_keeps_both_plans_of_a_hamiltonian_apart():
    (hamiltonian, _, state), estimator = ground_state("H2"), FermionicShadowEstimator(seed=0)
    for precision in (5e-4, 0.02, 5e-4, 0.02):
        assert has_plain_groups(estimator, state, hamiltonian, precision) == (precision == 0.02)
