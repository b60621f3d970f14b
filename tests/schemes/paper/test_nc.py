from collections import Counter
from functools import cache
from itertools import combinations, permutations
from math import comb

import numpy as np
import pytest
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp
from scipy.special import hyp2f1

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.circuits.gates import FSWAP, RXX
from qiskit_fermionic_shadows.schemes.paper import locality
from qiskit_fermionic_shadows.schemes.paper.fgu import FguEnsemble
from qiskit_fermionic_shadows.schemes.paper.nc import NcEnsemble
from tests.masks import masks_of
from tests.oracles import preparation, random_state


def is_even(permutation):
    return sum(a > b for a, b in combinations(permutation, 2)) % 2 == 0


@cache
def letters_and_moves(mapper, n):
    ladders = [(FermionicOp({f"+_{p}": 1}, n), FermionicOp({f"-_{p}": 1}, n)) for p in range(n)]
    paulis = [mapper.map(g).simplify().paulis[0] for up, down in ladders for g in (up + down, up - down)]
    letters = np.array([pauli.z + 2 * pauli.x for pauli in paulis])
    return letters, np.array([u for u in permutations(range(n)) if is_even(u)])


def visibility_by_definition(index_lists, mapper, n):
    """The mean over Alt(n) of the chance that random axes read all these products."""
    letters, moves = letters_and_moves(mapper, n)
    strings = np.array(
        [np.bitwise_xor.reduce(letters[2 * moves[:, mu >> 1] + (mu & 1)], axis=1) for mu in index_lists]
    )
    axes = strings.max(axis=0)
    agree = ((strings == 0) | (strings == axes)).all(axis=(0, 2))
    return np.mean(agree * 3.0 ** -np.count_nonzero(axes, axis=1))


@pytest.mark.parametrize("mapper", [JordanWignerMapper(), BravyiKitaevMapper(), ParityMapper()])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 6])
def test_the_chance_to_read_one_product_or_two_is_the_mean_over_the_alternating_group(mapper, n):
    rng, encoding = np.random.default_rng(n), encoding_of(mapper, n)
    for _ in range(12):
        pair = [np.sort(rng.choice(2 * n, rng.integers(1, 2 * n + 1), replace=False)) for _ in range(2)]
        first, second = (masks_of([mu], n) for mu in pair)
        assert NcEnsemble().eigenvalues(first, encoding) == pytest.approx(
            visibility_by_definition(pair[:1], mapper, n)
        )
        assert NcEnsemble().relative_errors(first, encoding) == 0
        assert locality.visibilities([first, second], encoding)[0, 0] == pytest.approx(
            visibility_by_definition(pair, mapper, n)
        )


@pytest.mark.parametrize(("n", "k"), [(9, 1), (20, 2), (40, 3), (70, 4)])
def test_the_longest_strings_have_the_supplements_hypergeometric_eigenvalue(n, k):
    [value] = NcEnsemble().eigenvalues(masks_of([range(0, 4 * k, 2)], n), Encoding.jordan_wigner(n))
    assert value == pytest.approx(comb(n - k, k) / comb(n, 2 * k) / 9**k * hyp2f1(k, 2 * k - n, k - n, 1 / 3))


def test_draws_are_uniform_over_the_even_permutations():
    table = NcEnsemble().draw(12_000, Encoding.jordan_wigner(4), np.random.default_rng(1)).table
    counts = Counter(map(tuple, table[:, 0].tolist()))
    assert set(counts) == {u for u in permutations(range(4)) if is_even(u)}
    assert all(abs(count - 1000) < 6 * np.sqrt(1000) for count in counts.values())


@pytest.fixture
def inexact(monkeypatch):
    """Makes every eigenvalue a sampled one."""
    monkeypatch.setattr(locality, "_MOST_EXACT_DEALS", 1)
    monkeypatch.setattr(locality, "_SAMPLED_DEALS", 3)
    monkeypatch.setattr(locality, "_KNOWN", {})


def test_sampled_eigenvalues_are_repeatable_and_as_accurate_as_they_say(inexact):
    mapper = BravyiKitaevMapper()
    encoding, index_lists = encoding_of(mapper, 6), np.array(list(combinations(range(12), 4))[::23])
    products = masks_of(index_lists, 6)
    values, errors = (
        NcEnsemble().eigenvalues(products, encoding),
        NcEnsemble().relative_errors(products, encoding),
    )
    exact = [visibility_by_definition([mu], mapper, 6) for mu in index_lists]
    assert 0.3 < np.sqrt(np.mean(((values - exact) / (values * errors)) ** 2)) < 2.5
    locality._KNOWN.clear()
    np.testing.assert_array_equal(NcEnsemble().eigenvalues(products, encoding), values)


def test_error_bars_include_the_error_of_a_sampled_eigenvalue(inexact):
    mapper = BravyiKitaevMapper()
    [error] = NcEnsemble().relative_errors(masks_of([(0, 1, 2, 3)], 6), encoding_of(mapper, 6))
    estimator = FermionicShadowEstimator(mapper=mapper, scheme="nc", seed=1)
    value, std = estimator.collect(preparation(random_state(6, 1, 0), mapper), shots=20_000).expectation(
        "IIIIZI"
    )
    assert std > error * value > 0.02


def layers(measurements, index):
    """The depth in two-qubit gates, which must all act on neighbours."""
    depth = np.zeros(measurements.num_qubits, dtype=int)
    for code, first, second in measurements.gates[
        measurements.offsets[index] : measurements.offsets[index + 1]
    ]:
        if first != second:
            assert code in (FSWAP, RXX)
            assert abs(first - second) == 1
            depth[[first, second]] = depth[[first, second]].max() + 1
    return depth.max()


@pytest.mark.parametrize("n", [2, 5, 8, 17])
@pytest.mark.parametrize(("ensemble", "each"), [(FguEnsemble(), 2), (NcEnsemble(), 1)])
def test_circuits_obey_the_papers_depths_of_2n_and_n(ensemble, each, n):
    encoding = Encoding.jordan_wigner(n)
    measurements = compile_settings(ensemble.draw(60, encoding, np.random.default_rng(n)), encoding)
    assert max(layers(measurements, index) for index in range(60)) <= each * n
