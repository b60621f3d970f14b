from itertools import cycle, permutations, product
from math import comb

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_fermionic_shadows import FermionicShadowEstimator, FguScheme, analysis
from qiskit_fermionic_shadows.schemes.paper.cover import CoverScheme
from qiskit_fermionic_shadows.schemes.paper.nc import NcScheme
from tests.mapper_cases import case
from tests.oracles import ground_state, majorana_product, preparation, random_state
from tests.schemes.operators import FOR_OBSERVABLES, initialized, mean, on_qubits, two_body


def test_the_variance_of_fgu_is_that_over_all_matchings_and_outcomes():
    n, state, operator = 3, random_state(3, 1), on_qubits(two_body(3, 1, keep_spins=False))
    matrix = operator.to_matrix()
    matchings = {
        tuple(sorted(tuple(sorted(p[j : j + 2])) for j in (0, 2, 4))) for p in permutations(range(6))
    }
    squares = []
    for matching in matchings:
        fragment = np.zeros_like(matrix)
        for chosen in product((0, 1), repeat=n):
            if k := sum(chosen):
                gamma = majorana_product(
                    [i for pair, c in zip(matching, chosen, strict=True) if c for i in pair], n
                )
                fragment += np.trace(gamma @ matrix) / 2**n * gamma * comb(2 * n, 2 * k) / comb(n, k)
        squares.append(np.linalg.norm(fragment @ state) ** 2)
    exact = np.mean(squares) - (mean(operator, state) - np.trace(matrix).real / 2**n) ** 2
    assert analysis.variance(operator, state, scheme="fgu") == pytest.approx(exact)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_the_measured_variance_of_fgu_on_one_product_is_its_shadow_norm_less_its_squared_mean(k):
    n, shots = 5, 40_000
    gamma = majorana_product(sorted([0, 3, 4, 9, 2, 7, 5, 8][: 2 * k]), n)
    state = random_state(n, k) + 0.5 * gamma @ random_state(n, k)
    state /= np.linalg.norm(state)
    operator, expected = SparsePauliOp.from_operator(gamma), np.vdot(state, gamma @ state).real
    norm = comb(2 * n, 2 * k) / comb(n, k)
    assert expected**2 > 0.4
    assert analysis.variance(operator, state, scheme="fgu") == pytest.approx(norm - expected**2)
    shadow = FermionicShadowEstimator(scheme="fgu", seed=k).collect(preparation(state), order=k, shots=shots)
    # The variance comes from 1024 lineup, and from about shots / norm hits.
    doubt = np.sqrt(2 / 1024 + norm / shots)
    assert shots * shadow.expectation(operator).std ** 2 == pytest.approx(norm - expected**2, rel=5 * doubt)


SCHEMES = {
    **FOR_OBSERVABLES,
    "auto": "auto",
    "cover": "cover",
    "cover over nc": CoverScheme(ensemble="nc"),
    "fgu, 9 shots each": FguScheme(shots_per_setting=9),
    "nc, 9 shots each": NcScheme(shots_per_setting=9),
}


@pytest.mark.parametrize(
    ("scheme", "name"),
    list(zip(SCHEMES, cycle(["bravyi-kitaev", "reduced parity, open shell"]), strict=False)),
)
def test_the_predicted_variance_and_cost_are_those_of_a_run(scheme, name):
    mapper, _, vector = example = case(name)
    operator = on_qubits(two_body(example.num_modes, 2, density=0.5), mapper)
    options = {"scheme": SCHEMES[scheme]}
    predicted = analysis.variance(operator, vector, mapper=mapper, precision=0.01, **options)
    precision = np.sqrt(predicted / 25_000)
    cost = analysis.predict_cost(operator, state=vector, precision=precision, mapper=mapper, **options)
    estimator = FermionicShadowEstimator(mapper=mapper, seed=1, **options)
    [result] = estimator.run([(initialized(vector), operator)], precision=precision).result()
    shots = result.metadata["total_shots"]
    # A variance from 1024 lineup is good to 4.4%. Pilots and a poor first split cost extra.
    assert 0.75 < shots * result.data.stds**2 / predicted < (1.6 if scheme == "auto" else 1.35)
    assert 0.65 < shots / cost.shots < 1.6
    assert 0.5 < result.metadata["num_settings"] / cost.circuits < 1.6


def test_a_split_has_the_variance_of_its_best_share_of_shots():
    state = random_state(3, 2)
    groups = [SparsePauliOp(["XXI", "YYI"], [3, 2]), SparsePauliOp(["IZZ", "ZII"], [1, 0.5])]
    spreads = [np.sqrt(mean(group @ group, state) - mean(group, state) ** 2) for group in groups]
    found = analysis.variance(SparsePauliOp.sum(groups), state, scheme="sorted-insertion")
    assert found == pytest.approx(sum(spreads) ** 2)


@pytest.mark.parametrize("scheme", ["fgu", "nc", "clique-cover", "lbcs"])
def test_no_state_is_the_maximally_mixed_one(scheme):
    # With its last qubits unmeasured, a maximally entangled state is maximally mixed on the first.
    operator = on_qubits(two_body(3, 3, keep_spins=False))
    padded = SparsePauliOp("III").tensor(operator)
    entangled = np.eye(8).ravel() / np.sqrt(8)
    assert analysis.variance(padded, scheme=scheme) == pytest.approx(
        analysis.variance(padded, entangled, scheme=scheme)
    )


@pytest.mark.parametrize(
    ("scheme", "name", "paper"),
    [
        ("pauli-shadow", "H2/6-31G", 51.4),
        ("pauli-shadow", "LiH", 266),
        ("lbcs", "H2/6-31G", 17.5),
        ("lbcs", "LiH", 14.8),
        ("fgu", "H2/6-31G", 69.6),
        ("fgu", "LiH", 155),
    ],
)
def test_the_variances_of_the_papers_table(scheme, name, paper):
    hamiltonian, _, state = ground_state(name)
    assert analysis.variance(hamiltonian, state, scheme=scheme) == pytest.approx(paper, rel=0.015)


def test_a_state_may_be_a_circuit_a_statevector_or_a_list_and_an_operator_fermionic():
    state, operator = random_state(2, 1), two_body(2, 1, keep_spins=False)
    measured = preparation(state).measure_all(inplace=False)
    expected = analysis.variance(on_qubits(operator), state, scheme="nc")
    for form in (measured, Statevector(state), state.tolist()):
        assert analysis.variance(operator, form, scheme="nc") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("observable", "state", "message"),
    [("ZZ", [1, 0], "4 amplitudes"), ("Z", [1, 1], "norm"), (["Z", "X"], None, "one observable")],
)
def test_a_state_or_an_observable_that_does_not_fit_is_refused(observable, state, message):
    with pytest.raises(ValueError, match=message):
        analysis.variance(observable, state)
