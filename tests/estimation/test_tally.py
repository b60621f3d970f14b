import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_fermionic_shadows._base import compiled
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.data.plan import Samples
from qiskit_fermionic_shadows.data.settings import Matchings
from qiskit_fermionic_shadows.estimation.pairs_of_pairs import add_pairs_of_pairs
from qiskit_fermionic_shadows.estimation.tally import tally
from tests.estimation.paper_estimator import readings
from tests.masks import by_rank, indices_of, masks_of, multiplied, seeds
from tests.random_settings import KINDS, random_settings


def random_samples(kind, n, shots, seed):
    """The samples, and each setting's bits unpacked."""
    rng = np.random.default_rng(seed)
    settings, bits = (
        random_settings(kind, len(shots), encoding_of(None, n), rng),
        rng.random((sum(shots), n)) < 0.3,
    )
    samples = Samples(settings, np.array(shots), np.packbits(bits, axis=1, bitorder="little"))
    return samples, np.split(bits, np.cumsum(shots)[:-1])


def assert_tally_is(found, each_shot):
    each_shot = np.concatenate(each_shot)
    np.testing.assert_array_equal(found.sums.sum(axis=0), each_shot.sum(axis=0))
    assert found.shots.sum() == len(each_shot)
    if len(found.hits):
        np.testing.assert_array_equal(found.hits.sum(axis=0), np.abs(each_shot).sum(axis=0))
    assert np.all(np.abs(found.sums) <= found.shots[:, None])


def by_the_paper(samples, bits, lists):
    return [readings(pi, z, lists) for pi, z in zip(samples.settings.table, bits, strict=True)]


# Around the lengths at which a kernel changes its method, fills a word, or starts a new slice.
@pytest.mark.parametrize("shots", [[1] * 9, [2, 3, 4, 5], [63, 64, 65], [4096, 4097, 9000]], ids=str)
@pytest.mark.parametrize(("n", "order"), [(1, 1), (9, 1), (5, 2), (4, 3), (5, 4)])
@pytest.mark.parametrize("is_random", [True, False])
def test_all_products_up_to_an_order_are_summed_as_by_the_paper(n, order, shots, is_random):
    samples, bits = random_samples("matchings", n, shots, seed=n)
    expected = by_the_paper(samples, bits, by_rank(n, order))
    assert_tally_is(tally([samples], order, encoding_of(None, n), is_random), expected)


@pytest.mark.parametrize("n", [32, 33, 64, 65])
def test_matchings_on_several_words_are_summed_as_by_the_paper(n):
    samples, bits = random_samples("matchings", n, [1, 3, 70], seed=n)
    pairs = samples.settings.table.reshape(3, n, 2).tolist()
    singles = sorted({tuple(row[j]) for row in pairs for j in (0, 31, n - 2, n - 1)} | {(0, 1)})
    doubles = [tuple(sorted(row[i] + row[j])) for row in pairs for i, j in [(0, n - 1), (n - 2, n - 1)]]
    found = tally([samples], masks_of(singles + doubles, n), encoding_of(None, n), True)
    assert_tally_is(found, by_the_paper(samples, bits, singles + doubles))
    by_order = tally([samples], 1, encoding_of(None, n), True).sums.sum(axis=0)
    ranks = [by_rank(n, 1).index(mu) for mu in singles]
    np.testing.assert_array_equal(by_order[ranks], found.sums.sum(axis=0)[: len(singles)])


@given(
    st.sampled_from(KINDS),
    st.integers(1, 4),
    st.lists(st.integers(1, 70), min_size=1, max_size=3),
    st.booleans(),
    seeds,
)
def test_any_product_in_any_clifford_setting_reads_the_product_of_its_generators(
    kind, n, shots, is_random, seed
):
    samples, bits = random_samples(kind, n, shots, seed)
    lists = [indices_of(np.array([number])) for number in range(4**n)]
    expected = []
    for generators, z in zip(samples.settings.generators(encoding_of(None, n)), bits, strict=True):
        expected.append(np.zeros((len(z), len(lists))))
        for subset in lists[: 2**n]:
            mu, sign = multiplied(*(indices_of(generators[j]) for j in subset))
            expected[-1][:, lists.index(mu)] = sign * (-1) ** z[:, list(subset)].sum(axis=1)
    assert_tally_is(tally([samples], masks_of(lists, n), encoding_of(None, n), is_random), expected)


@pytest.mark.parametrize("n", [2, 3, 5, 9])
def test_the_table_of_pairs_of_pairs_sums_each_batch_as_by_the_paper(n):
    samples, bits = random_samples("matchings", n, [1] * 6, seed=n)
    expected = np.concatenate(by_the_paper(samples, bits, by_rank(n, 2)))
    bounds, sums = np.array([[2, 6], [0, 0], [0, 2]]), np.zeros((3, expected.shape[1]), dtype=np.int32)
    for worker in range(2):
        add_pairs_of_pairs(samples.settings.table, samples.bits, bounds, sums, worker, 2)
    np.testing.assert_array_equal(sums, [expected[start:stop].sum(axis=0) for start, stop in bounds])


@pytest.mark.parametrize("count", [2**15 - 1, 2**15, 2**16 + 5])
def test_the_sixteen_bit_table_does_not_overflow_on_one_setting_read_alike_every_time(count):
    permutation, z = [0, 2, 1, 4, 3, 5], [1, 0, 0]
    table, bits = np.tile(np.int16(permutation), (count, 1)), np.ones((count, 1), dtype=np.uint8)
    sums = np.zeros((1, len(by_rank(3, 2))), dtype=np.int32)
    add_pairs_of_pairs(table, bits, np.array([[0, count]]), sums, 0, 1)
    np.testing.assert_array_equal(sums[0], count * readings(permutation, z, by_rank(3, 2)))


def test_many_settings_of_one_shot_give_the_same_batches_by_order_as_product_by_product():
    samples, _ = random_samples("matchings", 4, [1] * 20_000, seed=0)
    by_order, one_by_one = (
        tally([samples], w, encoding_of(None, 4), True) for w in (2, masks_of(by_rank(4, 2), 4))
    )
    np.testing.assert_array_equal(by_order.sums, one_by_one.sums)


def test_the_shots_of_a_random_setting_share_a_batch_and_those_of_a_fixed_one_are_spread():
    samples = Samples(Matchings.diagonal(2), np.array([5000]), np.zeros((5000, 1), dtype=np.uint8))
    together, spread = (
        tally([samples], 1, encoding_of(None, 2), is_random).shots for is_random in (True, False)
    )
    assert np.count_nonzero(together) == 1
    assert spread.max() - spread.min() <= 1


@pytest.mark.parametrize("shots", [[1] * 3000, [700, 3, 2000]], ids=["one shot", "many shots"])
@pytest.mark.parametrize("wanted", [2, masks_of(by_rank(4, 3), 4)], ids=["order", "products"])
@pytest.mark.parametrize("is_random", [True, False])
def test_sums_do_not_depend_on_the_number_of_threads(shots, wanted, is_random, monkeypatch):
    samples, _ = random_samples("matchings", 4, shots, seed=0)
    alone = tally([samples], wanted, encoding_of(None, 4), is_random)
    monkeypatch.setattr(compiled, "_LEAST_PARALLEL_WORK", 0)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    shared = tally([samples], wanted, encoding_of(None, 4), is_random)
    np.testing.assert_array_equal(shared.sums, alone.sums)
    np.testing.assert_array_equal(shared.hits, alone.hits)
