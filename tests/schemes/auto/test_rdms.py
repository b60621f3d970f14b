"""Whole RDMs by "auto": the covers, their cost, and the declarations."""

import warnings
from collections import Counter
from itertools import combinations
from math import comb

import numpy as np
import pytest
from openfermion.measurements import pair_within_simultaneously

from qiskit_fermionic_shadows import AutoScheme, FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.schemes.scheme import RdmRequest
from tests.oracles import assert_agrees, exact_rdm, ground_state, preparation, random_state
from tests.scores import assert_calibrated, upper


def cover(num_modes, order, least_hits):
    """The number of settings, and how often each product of the highest degree is measured."""
    request = RdmRequest(System(Encoding.jordan_wigner(num_modes)), order, shots=1)
    [matchings] = AutoScheme(least_hits=least_hits).for_rdm(request, None).lineup
    pairs = matchings.table.reshape(len(matchings), num_modes, 2).tolist()
    hits = Counter(
        frozenset(i for pair in chosen for i in pair) for row in pairs for chosen in combinations(row, order)
    )
    assert len(hits) == comb(2 * num_modes, 2 * order)
    return len(matchings), min(hits.values())


@pytest.mark.parametrize("n", [6, 7, 8, 12])
def test_a_single_cover_takes_fewer_settings_than_the_clique_cover(n):
    assert cover(n, 2, 1)[0] < len(list(pair_within_simultaneously(list(range(2 * n)))))


@pytest.mark.parametrize("n", [6, 8])
def test_fifty_covers_come_within_five_percent_of_the_counting_bound(n):
    settings, least = cover(n, 2, 50)
    assert least >= 50
    assert settings / 50 < 1.05 * (2 * n - 1) * (2 * n - 3) / 3


@pytest.mark.parametrize(("n", "order"), [(5, 1), (6, 3), (6, 4), (70, 1)])
def test_every_order_is_covered(n, order):
    assert cover(n, order, 2)[1] >= 2


@pytest.mark.parametrize(
    ("declared", "cost"),
    [({}, 12_500), ({"num_particles": (1, 1)}, 2800), ({"num_particles": (1, 1), "real_state": True}, 600)],
)
def test_the_2_rdm_of_hydrogen_costs_no_more_than_promised(declared, cost):
    state = ground_state("H2/6-31G")[2]
    estimate = FermionicShadowEstimator(seed=0, **declared).collect(preparation(state), shots=10**6).rdm(2)
    assert_agrees(estimate, exact_rdm(state, 2), spread=(0.7, 1.2))
    assert 10**6 * np.sum(estimate.std**2) < cost


def test_control_variates_leave_the_errors_honest_near_a_complex_determinant():
    state = random_state(5, seed=1) * 0.3 + np.eye(32)[0b00101]
    state /= np.linalg.norm(state)
    exact, estimator, runs = exact_rdm(state, 2, packed=True), FermionicShadowEstimator(seed=2), 100
    estimates = [estimator.collect(preparation(state), shots=20_000).rdm(2, packed=True) for _ in range(runs)]
    values, stds = (np.array(part) for part in zip(*estimates, strict=True))
    reported = np.sqrt(np.mean(stds**2, axis=0))
    assert_agrees((values.mean(axis=0), reported / np.sqrt(runs)), exact)
    assert np.all(np.abs(values.std(axis=0) / reported - 1) < 5 / np.sqrt(2 * runs) + 0.05)
    assert_calibrated(upper(values), upper(stds), upper(exact), sees=0.1)


def test_true_declarations_pass_in_silence():
    state = random_state(6, seed=3, num_particles=(2, 1), real=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        estimator = FermionicShadowEstimator(seed=0, num_particles=(2, 1), real_state=True)
        assert_agrees(estimator.collect(preparation(state), shots=20_000).rdm(2), exact_rdm(state, 2))
