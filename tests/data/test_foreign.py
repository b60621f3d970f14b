from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_fermionic_shadows import FermionicShadow
from qiskit_fermionic_shadows.data.foreign import read_samples
from tests.estimation.paper_estimator import measure, readings, snapshots
from tests.masks import by_rank, seeds
from tests.oracles import annihilators, assert_agrees, exact_rdm, majorana_product, random_state
from tests.random_settings import random_permutations


@cache
def measured(n, count, shots):
    rng = np.random.default_rng(0)
    permutations = random_permutations(count, 2 * n, rng)
    return permutations, measure(permutations, random_state(n, 0), shots, rng)


@given(st.integers(2, 4), st.integers(1, 5), st.integers(1, 5), seeds)
def test_the_rdms_are_those_of_the_mean_of_the_papers_snapshots(n, count, shots, seed):
    rng, lists = np.random.default_rng(seed), by_rank(n, n)
    permutations, outcomes = random_permutations(count, 2 * n, rng), rng.integers(2, size=(count, shots, n))
    means = snapshots(permutations, outcomes, lists).mean(axis=0)
    rho = sum(mean * majorana_product(mu, n) for mean, mu in zip(means, lists, strict=True)) / 2**n
    a, shadow = (
        np.array([a.toarray() for a in annihilators(n)]),
        FermionicShadow.from_samples(permutations, outcomes),
    )
    one = np.einsum("pji,qjk,ki->pq", a, a, rho)
    pairs = a[None] @ a[:, None]
    two = np.einsum("pqji,rsji->pqrs", pairs, pairs @ rho)
    np.testing.assert_allclose(shadow.rdm(1).value, one, atol=1e-9)
    np.testing.assert_allclose(shadow.rdm(2).value, two, atol=1e-9)


@pytest.mark.parametrize("shots", [1, 40])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_outcomes_drawn_from_dense_matrices_give_the_states_rdms(order, shots):
    shadow = FermionicShadow.from_samples(*measured(5, 2500, shots))
    assert (shadow.num_modes, shadow.shots) == (5, 2500 * shots)
    spread = (0.6, 1.4) if order == 2 else None
    assert_agrees(shadow.rdm(order, packed=True), exact_rdm(random_state(5, 0), order, packed=True), spread)


@pytest.mark.parametrize("n", [8, 9, 33, 65])
def test_bits_follow_their_pairs_across_bytes_and_words(n):
    rng = np.random.default_rng(n)
    permutations, outcomes = random_permutations(1, 2 * n, rng), rng.integers(2, size=(1, n))
    gamma = FermionicShadow.from_samples(permutations, outcomes).rdm(1).value
    # ⟨−i γ[μ] γ[ν]⟩ from the 1-RDM and the pairing matrix, which cancels in this sum of two of them.
    for p, q in {
        tuple(sorted(pair // 2)) for pair in permutations.reshape(n, 2) if pair[0] // 2 != pair[1] // 2
    }:
        ab, ba, aa, bb = (2 * n - 1) * readings(
            permutations[0],
            outcomes[0],
            [(2 * p + i, 2 * q + j) for i, j in [(0, 1), (1, 0), (0, 0), (1, 1)]],
        )
        assert gamma[p, q] == pytest.approx((ba - ab + 1j * (aa + bb)) / 4)


@pytest.mark.parametrize("dtype", [np.int64, np.uint8])
@pytest.mark.parametrize("shots", [95, 96, 203])
@pytest.mark.parametrize("n", [1, 3, 8, 13, 57, 63, 64, 65])
def test_each_of_many_shots_keeps_its_bits_with_their_pairs(n, shots, dtype):
    rng = np.random.default_rng(n)
    permutations, outcomes = random_permutations(2, 2 * n, rng), rng.integers(2, size=(2, shots, n))
    expected = []
    for pairs, z in zip(permutations.reshape(2, n, 2), outcomes, strict=True):
        expected.append((z ^ (pairs[:, 0] > pairs[:, 1]))[:, np.argsort(pairs.min(axis=1))])
    found = read_samples(permutations, outcomes.astype(dtype)).bits
    np.testing.assert_array_equal(found, np.packbits(np.concatenate(expected), axis=1, bitorder="little"))


@pytest.mark.parametrize("place", [0, -1])
@pytest.mark.parametrize(("stray", "dtype"), [(2, np.uint8), (2, np.int64), (256, np.int64), (-1, np.int64)])
def test_one_stray_value_among_many_shots_is_refused_by_its_row(stray, dtype, place):
    outcomes = np.ones((3, 101, 5), dtype=dtype)
    outcomes[1, place, place] = stray
    with pytest.raises(ValueError, match=f"Row 1 of outcomes holds {stray},"):
        FermionicShadow.from_samples([np.arange(10)] * 3, outcomes)


def test_the_identity_permutation_reads_the_occupations():
    value = FermionicShadow.from_samples([[0, 1], [1, 0], [0, 1]], [[1], [0], [1]]).rdm(1).value
    assert value.tolist() == [[1]]


def test_settings_that_differ_only_in_order_count_once():
    shadow = FermionicShadow.from_samples(
        [[0, 1, 2, 3], [3, 2, 0, 1], [0, 2, 1, 3]], np.zeros((3, 7, 2), int)
    )
    assert (shadow.num_settings, shadow.shots) == (2, 21)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "lists": lambda p, z: (p.tolist(), z.tolist()),
    "tuples of arrays": lambda p, z: (tuple(p), tuple(z)),
    "booleans": lambda p, z: (p, z.astype(bool)),
    "lists of booleans": lambda p, z: (p, z.astype(bool).tolist()),
    "int8": lambda p, z: (p.astype(np.int8), z.astype(np.int8)),
    "uint64": lambda p, z: (p.astype(np.uint64), z.astype(np.uint64)),
    "big-endian": lambda p, z: (p.astype(">i8"), z.astype(">i8")),
    "whole floats": lambda p, z: (p.astype(float), z.astype(np.float32)),
    "column-major": lambda p, z: (np.asfortranarray(p), np.asfortranarray(z)),
    "read-only": lambda p, z: (read_only(p), read_only(z)),
    "no axis of shots": lambda p, z: (p, z[:, 0]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_same_samples_gives_the_same_estimates(form):
    expected = FermionicShadow.from_samples(*measured(3, 50, 1)).rdm(1)
    np.testing.assert_array_equal(
        FermionicShadow.from_samples(*FORMS[form](*measured(3, 50, 1))).rdm(1), expected
    )


def test_a_shadow_neither_changes_nor_follows_the_arrays_that_it_was_made_from():
    permutations, outcomes = (array.copy() for array in measured(3, 50, 1))
    shadow = FermionicShadow.from_samples(permutations, outcomes)
    np.testing.assert_array_equal(permutations, measured(3, 50, 1)[0])
    permutations[:], outcomes[:] = np.arange(6), 0
    np.testing.assert_array_equal(shadow.rdm(1), FermionicShadow.from_samples(*measured(3, 50, 1)).rdm(1))


@pytest.mark.parametrize(
    "row",
    [
        [0, 1, 2, 2],
        [1, 1, 2, 3],
        [1, 2, 3, 4],
        [-1, 0, 1, 2],
        [0, 1, 2, 2**16 + 3],
        [0, 1, 2, 3.5],
        [0, 1, 2],
    ],
)
def test_a_row_that_is_no_permutation_is_refused_by_number(row):
    with pytest.raises(ValueError, match=r"[Rr]ow 2\b"):
        FermionicShadow.from_samples([[0, 1, 2, 3], [3, 1, 2, 0], row], [[0, 0]] * 3)


@pytest.mark.parametrize("row", [[0, 2], [-1, 1], [256, 0], [0.5, 0], [np.nan, 0], [0]])
def test_a_row_that_is_not_of_bits_is_refused_by_number(row):
    with pytest.raises(ValueError, match=r"[Rr]ow 1\b"):
        FermionicShadow.from_samples([[0, 1, 2, 3]] * 3, [[0, 0], row, [0, 0]])


@pytest.mark.parametrize(
    ("permutations", "outcomes", "message"),
    [
        ([0, 1, 2, 3], [0, 0], r"shape \(M, 2n\)"),
        ([[0, 1, 2]], [[0]], r"shape \(M, 2n\)"),
        ([], [], r"shape \(M, 2n\)"),
        ([[0, 1, 2, 3]], [[0, 0, 0, 0]], r"shape \(1, 2\)"),
        ([[0, 1, 2, 3]], [[0, 0], [0, 0]], r"shape \(1, 2\)"),
        ([[0, 1, 2, 3]], np.zeros((1, 0, 2), int), r"shape \(1, 2\)"),
        ([[0, 1, 2, 3]], ["01"], "integers or booleans"),
        (None, None, "integers or booleans"),
    ],
)
def test_arrays_of_the_wrong_shape_or_type_are_refused_with_the_right_one(permutations, outcomes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FermionicShadow.from_samples(permutations, outcomes)


@pytest.mark.parametrize("spread", [np.repeat, lambda rows, times, axis: np.concatenate([rows] * times)])
@pytest.mark.parametrize(("n", "count", "times"), [(6, 50, 100), (9, 6000, 2)])
def test_a_row_for_each_shot_of_a_draw_gives_the_errors_of_the_grouped_shots(spread, n, count, times):
    rng = np.random.default_rng(0)
    permutations, bits = rng.random((count, 2 * n)).argsort(axis=1), rng.integers(2, size=(count, n))
    flat = FermionicShadow.from_samples(spread(permutations, times, axis=0), spread(bits, times, axis=0)).rdm(
        1
    )
    once = FermionicShadow.from_samples(permutations, bits).rdm(1)
    np.testing.assert_allclose(flat.value, once.value, atol=1e-12)
    assert np.linalg.norm(flat.std) == pytest.approx(np.linalg.norm(once.std), rel=0.1)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_repeated_rows_are_noticed_among_few_matchings_too(n):
    rng = np.random.default_rng(0)
    permutations, bits = rng.random((2000, 2 * n)).argsort(axis=1), rng.integers(2, size=(2000, n))
    twice = FermionicShadow.from_samples(np.repeat(permutations, 2, axis=0), np.repeat(bits, 2, axis=0))
    once = FermionicShadow.from_samples(permutations, bits)
    assert np.linalg.norm(twice.rdm(1).std) == pytest.approx(np.linalg.norm(once.rdm(1).std), rel=0.12)
