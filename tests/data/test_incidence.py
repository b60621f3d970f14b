from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.data.incidence import Incidence
from tests.masks import indices_of, masks_of, multiplied, seeds
from tests.oracles import majorana_product
from tests.random_settings import KINDS, random_settings


def every_product(n):
    return [tuple(i for i in range(2 * n) if number >> i & 1) for number in range(4**n)]


@given(st.integers(1, 3), st.lists(st.sampled_from(KINDS), min_size=1, max_size=3), seeds)
def test_a_setting_measures_just_its_group_with_the_signs_of_the_matrices(n, kinds, seed):
    encoding, rng, lists = encoding_of(None, n), np.random.default_rng(seed), every_product(n)
    lineup = [random_settings(kind, 2, encoding, rng) for kind in kinds]
    incidence = Incidence.of(lineup, masks_of(lists, n), encoding)
    generators = np.concatenate([settings.generators(encoding) for settings in lineup])
    assert np.diff(incidence.offsets).tolist() == [2**n] * len(generators)
    assert np.all(np.diff(incidence.terms.reshape(-1, 2**n)) > 0)
    for s, term, mask, sign in zip(
        incidence.owners, incidence.terms, incidence.masks, incidence.signs, strict=True
    ):
        factors = [majorana_product(indices_of(generators[s, j]), n) for j in indices_of(mask)]
        product = reduce(np.matmul, factors, np.eye(2**n))
        assert np.abs(sign * product - majorana_product(lists[term], n)).max() < 1e-12


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [32, 33, 65])
def test_signs_and_masks_are_right_when_they_take_several_words(n, kind):
    encoding, rng = encoding_of(None, n), np.random.default_rng(n)
    settings = random_settings(kind, 2, encoding, rng)[1:]
    generators = list(map(indices_of, settings.generators(encoding)[0]))
    subsets = [tuple(sorted({n - 1, *rng.choice(n, 3).tolist()})) for _ in range(4)]
    members, signs = zip(*(multiplied(*(generators[j] for j in subset)) for subset in subsets), strict=True)
    strangers = [
        mu
        for mu in [(0, 2 * n - 1), (63,), (1, 62)]
        if any(multiplied(mu, g) != multiplied(g, mu) for g in generators)
    ]
    incidence = Incidence.of([settings], masks_of([*members, *strangers], n), encoding)
    assert strangers
    assert incidence.terms.tolist() == [0, 1, 2, 3]
    assert list(map(indices_of, incidence.masks)) == subsets
    assert tuple(incidence.signs) == signs


def test_hits_count_the_shots_of_the_settings_that_commute_with_a_product():
    encoding, lists = encoding_of(None, 3), every_product(3)
    settings = random_settings("matchings", 40, encoding, np.random.default_rng(0))
    incidence, chosen = Incidence.of([settings], masks_of(lists, 3), encoding), np.array([39, 2, 17])
    commutes = [
        [
            all(multiplied(mu, pair) == multiplied(pair, mu) for pair in row.reshape(3, 2))
            for row in settings.table[chosen]
        ]
        for mu in lists
    ]
    shots = np.array([1, 10, 100])
    np.testing.assert_array_equal(incidence.select(chosen).hits(shots, len(lists)), commutes @ shots)
