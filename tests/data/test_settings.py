from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Pauli

from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.data.settings import Matchings, PauliBases, X, Y, Z
from tests.mapper_cases import ALL, case
from tests.masks import exact_means, indices_of, multiplied, seeds
from tests.random_settings import KINDS, random_permutations, random_settings


@given(st.sampled_from([1, 2, 5, 33, 512]), seeds)
def test_a_matching_is_its_permutations_pairs_in_increasing_order(n, seed):
    orders = random_permutations(2, 2 * n, np.random.default_rng(seed))
    matchings = Matchings.from_permutations(orders)
    for order, row, generators in zip(
        orders, matchings.table, matchings.generators(encoding_of(None, n)), strict=True
    ):
        pairs = sorted(tuple(sorted(pair)) for pair in order.reshape(n, 2).tolist())
        assert list(map(tuple, row.reshape(n, 2))) == pairs == list(map(indices_of, generators))


def test_only_the_matching_of_each_modes_own_majoranas_is_diagonal():
    assert Matchings.from_permutations([[3, 2, 0, 1], [0, 2, 1, 3]]).is_diagonal().tolist() == [True, False]
    assert Matchings.diagonal(3).is_diagonal().tolist() == [True]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["none", "bravyi-kitaev", "scrambled", "tapered bravyi-kitaev"])
def test_a_settings_generators_commute_and_are_independent(name, kind):
    encoding = encoding_of(case(name).mapper, case(name).num_qubits)
    for generators in random_settings(kind, 3, encoding, np.random.default_rng(0)).generators(encoding):
        lists = list(map(indices_of, generators))
        assert all(multiplied(a, b) == multiplied(b, a) for a, b in combinations(lists, 2))
        group = {frozenset()}
        for indices in lists:
            group |= {member ^ set(indices) for member in group}
        assert len(group) == 2**encoding.num_modes


@pytest.mark.parametrize("name", ALL)
def test_a_pauli_basis_reads_each_qubit_along_its_axis_up_to_a_sign(name):
    mapper, state, vector = case(name)
    encoding = encoding_of(mapper, width := case(name).num_qubits)
    settings = PauliBases.from_axes(np.repeat([[X], [Y], [Z]], width, axis=1), encoding.num_modes)
    for letter, generators in zip("XYZ", settings.generators(encoding), strict=True):
        strings = [Pauli(letter).apply_layout([q], width).to_matrix() for q in range(width)]
        found = exact_means(map(indices_of, generators[:width]), state)
        np.testing.assert_allclose(
            abs(found), [abs(np.vdot(vector, p @ vector)) for p in strings], atol=1e-10
        )


def test_after_swaps_a_qubit_holds_the_mode_that_was_brought_to_it():
    settings = PauliBases.from_axes(np.array([[Z, X, Z]]), 3, sources=np.array([[2, 0, 1]]))
    assert list(map(indices_of, settings.generators(encoding_of(None, 3))[0])) == [(4, 5), (0, 4, 5), (2, 3)]
