import numpy as np
import pytest
from scipy.sparse import csr_array

from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.data.plan import Samples
from qiskit_fermionic_shadows.data.settings import Matchings
from qiskit_fermionic_shadows.estimation.products import ProductEstimates
from qiskit_fermionic_shadows.estimation.tally import tally
from qiskit_fermionic_shadows.schemes.paper.fgu import FguEnsemble
from tests.estimation.paper_estimator import measure, readings, snapshots
from tests.masks import by_rank, masks_of
from tests.oracles import random_state
from tests.random_settings import random_permutations


def estimates_of(table, outcomes, lists, ensemble=None):
    count, shots, n = outcomes.shape
    bits = np.packbits(outcomes.reshape(-1, n), axis=1, bitorder="little")
    samples = Samples(Matchings(np.asarray(table, dtype=np.int16)), np.full(count, shots), bits)
    products, encoding = masks_of(lists, n), encoding_of(None, n)
    return ProductEstimates.of(
        tally([samples], products, encoding, ensemble is not None), products, ensemble, encoding
    )


def occupations(outcomes, lists):
    return estimates_of(Matchings.diagonal(outcomes.shape[1]).table, outcomes[None], lists)


def combined(estimates, *rows):
    return estimates.combine(csr_array(np.array(rows)))


@pytest.mark.parametrize("shots", [1, 30])
def test_an_ensembles_estimate_is_the_mean_of_the_snapshots_with_the_setting_as_the_unit(shots):
    rng, lists = np.random.default_rng(0), by_rank(3, 2)[1:]
    table = Matchings.from_permutations(random_permutations(700, 6, rng)).table
    outcomes = measure(table, random_state(3, 0), shots, rng)
    coefficients = rng.normal(size=(4, len(lists))) + 1j * rng.normal(size=(4, len(lists)))
    each = snapshots(table, outcomes, lists) @ coefficients.T
    value, std = combined(estimates_of(table, outcomes, lists, FguEnsemble()), *coefficients)
    np.testing.assert_allclose(value, each.mean(axis=0))
    ratio = std / (each.std(axis=0, ddof=1) / np.sqrt(len(each)))
    assert np.all((ratio > 0.99) & (ratio < 1.15))


def test_fixed_settings_average_over_the_shots_that_measured_a_product():
    table, lists = [[0, 1, 2, 3, 4, 5], [0, 1, 2, 4, 3, 5]], [(0, 1), (2, 3), (0, 1, 2, 4), (0, 5)]
    outcomes = measure(table, random_state(3, 0), 4000, np.random.default_rng(0))
    each = np.concatenate([readings(pi, z, lists) for pi, z in zip(table, outcomes, strict=True)])
    estimates = estimates_of(table, outcomes, lists)
    assert estimates.counts.tolist() == [8000, 4000, 4000, 0]
    value, std = combined(estimates, *np.eye(4)[:3])
    means = each.sum(axis=0)[:3] / [8000, 4000, 4000]
    np.testing.assert_allclose(value, means)
    np.testing.assert_allclose(std, np.sqrt((1 - means**2) / [8000, 4000, 4000]), rtol=0.12)


def test_products_that_are_read_together_covary():
    coin = np.random.default_rng(0).integers(2, size=(10_000, 1))
    _, (alone, twice, cancelled) = combined(
        occupations(coin.repeat(2, axis=1), [(0, 1), (2, 3)]), [1, 0], [1, 1], [1, -1]
    )
    assert alone == pytest.approx(0.01, rel=0.12)
    assert twice == pytest.approx(2 * alone, rel=0.01)
    assert 0 < cancelled < alone / 10


@pytest.mark.parametrize("shots", [1, 2, 10, 1000])
def test_a_product_that_always_read_alike_has_an_error_that_covers_what_it_may_have_missed(shots):
    [value], [std] = combined(occupations(np.zeros((shots, 1), dtype=int), [(0, 1)]), [1.0])
    # With a chance p of reading −1, that many shots all read +1 one time in ten.
    p = 1 - 0.1 ** (1 / shots)
    assert value == 1
    assert p <= std <= 1.001 / np.sqrt(shots)


def test_a_product_that_no_random_setting_hit_is_zero_with_an_error_of_its_whole_range():
    table, outcomes = [[0, 1, 2, 3, 4, 5]] * 3, np.zeros((3, 100, 3), dtype=int)
    [value], [std] = combined(estimates_of(table, outcomes, [(0, 2)], FguEnsemble()), [1.0])
    assert value == 0
    assert std > 0.5


@pytest.mark.parametrize("scale", [1e-120, 1e-30, 1e30, 1e120, 1j])
def test_values_and_errors_scale_with_the_coefficients(scale):
    estimates = occupations(np.random.default_rng(0).integers(2, size=(500, 2)), [(0, 1), (2, 3)])
    value, std = combined(estimates, [1, 2], [scale, 2 * scale])
    np.testing.assert_allclose([value[1] / scale, std[1] / abs(scale)], [value[0], std[0]], rtol=1e-5)


def test_a_complex_values_variance_is_the_sum_of_those_of_its_parts():
    estimates = occupations(np.random.default_rng(0).integers(2, size=(5000, 2)), [(0, 1), (2, 3)])
    _, (real, imaginary, whole) = combined(estimates, [1, 1], [0, 2], [1, 1 + 2j])
    assert whole == pytest.approx(np.hypot(real, imaginary), rel=0.01)


def test_a_known_mean_adds_no_error_and_combinations_compose():
    estimates = occupations(np.random.default_rng(0).integers(2, size=(5000, 2)), [(0, 1), (2, 3), (0, 2)])
    estimates.fix(np.array([2]), 0.5)
    np.testing.assert_array_equal(combined(estimates, [0, 0, 4.0]), [[2], [0]])
    matrix = np.array([[1.0, 1, 0], [1, -2, 1]])
    np.testing.assert_allclose(
        combined(estimates.mapped(csr_array(matrix)), [3.0, 1]),
        combined(estimates, [3, 1] @ matrix),
        rtol=0.01,
    )
