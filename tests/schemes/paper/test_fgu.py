from itertools import permutations

import numpy as np
import pytest
from scipy.stats import chisquare

from qiskit_fermionic_shadows import FermionicShadowEstimator, FguScheme
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.schemes.paper.fgu import FguEnsemble, fgu_shadow_norm
from tests.estimation.paper_estimator import born_probabilities, readings
from tests.masks import by_rank, exact_means, masks_of
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state


def test_draws_are_uniform_over_all_matchings():
    drawn = FguEnsemble().draw(21_000, encoding_of(None, 4), np.random.default_rng(0))
    _, counts = np.unique(drawn.table, axis=0, return_counts=True)
    assert len(counts) == 7 * 5 * 3
    assert chisquare(counts).pvalue > 1e-8


def test_the_eigenvalues_invert_the_channel_of_the_papers_alternating_group():
    state, lists = random_state(3, 0), by_rank(3, 3)
    group = [list(pi) for pi in permutations(range(6)) if np.linalg.det(np.eye(6)[list(pi)]) > 0]
    channel = 0
    for pi in group:
        outcomes, probabilities = born_probabilities(pi, state)
        channel = channel + probabilities @ readings(pi, outcomes, lists) / len(group)
    eigenvalues = FguEnsemble().eigenvalues(masks_of(lists, 3), encoding_of(None, 3))
    np.testing.assert_allclose(channel / eigenvalues, exact_means(lists, state), atol=1e-12)
    np.testing.assert_allclose(1 / eigenvalues, [fgu_shadow_norm(3, len(mu) // 2) for mu in lists])


def test_no_matching_measures_an_odd_product():
    products, encoding = masks_of([(0,), (0, 1), (0, 1, 2)], 2), encoding_of(None, 2)
    assert (FguEnsemble().eigenvalues(products, encoding) > 0).tolist() == [False, True, False]
    assert FguScheme().serves(products, encoding).tolist() == [False, True, False]


@pytest.mark.parametrize("shots_per_setting", [1, 50])
def test_errors_are_honest_however_many_shots_share_a_setting(shots_per_setting):
    state, scheme = random_state(6, 0, num_particles=3), FguScheme(shots_per_setting=shots_per_setting)
    shadow = FermionicShadowEstimator(scheme=scheme, seed=0).collect(
        preparation(state), shots=4000 * shots_per_setting
    )
    assert shadow.shots == 4000 * shots_per_setting
    assert 3000 < shadow.num_settings < 4000
    assert_agrees(shadow.rdm(2, packed=True), exact_rdm(state, 2, packed=True), spread=(0.7, 1.25))


def test_a_products_variance_is_its_shadow_norm_less_its_squared_mean():
    state = random_state(4, 0)
    shadow = FermionicShadowEstimator(scheme="fgu", seed=0).collect(preparation(state), shots=50_000)
    for label, mu in [("IIIZ", (0, 1)), ("IIZZ", (0, 1, 2, 3))]:
        variance = fgu_shadow_norm(4, len(mu) // 2) - exact_means([mu], state)[0] ** 2
        assert shadow.expectation(label).std == pytest.approx(np.sqrt(variance / 50_000), rel=0.12)


@pytest.mark.parametrize("value", [0, -1, 1.5, None])
def test_shots_per_setting_must_be_a_positive_whole_number(value):
    with pytest.raises(ValueError, match="shots_per_setting"):
        FguScheme(shots_per_setting=value)


def test_one_round_allows_for_shots_that_share_a_draw():
    estimator = FermionicShadowEstimator(scheme=FguScheme(shots_per_setting=50), one_round=True, seed=1)
    assert estimator.collect(preparation(np.eye(8)[3]), order=1, precision=0.03).rdm(1).std.max() < 0.03


def test_sampling_stops_when_inexact_eigenvalues_keep_the_error_up(monkeypatch):
    monkeypatch.setattr(
        FguEnsemble, "relative_errors", lambda _, products, encoding: np.full(len(products), 0.2)
    )
    estimator = FermionicShadowEstimator(scheme="fgu", seed=1)
    with pytest.warns(UserWarning, match="however many shots"):
        [result] = estimator.run([(preparation(np.eye(4)[0]), "IZ", None, 0.05)]).result()
    assert result.data.stds == pytest.approx(0.2, rel=0.2)
    assert result.metadata["total_shots"] < 10**6
