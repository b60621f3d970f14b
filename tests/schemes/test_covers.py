"""The schemes whose settings are fixed before the first shot."""

from collections import Counter
from itertools import chain, combinations

import numpy as np
import pytest
from openfermion.measurements import pair_within_simultaneously
from qiskit.quantum_info import PauliList, SparsePauliOp, random_pauli_list
from scipy.optimize import minimize
from scipy.special import softmax

from qiskit_fermionic_shadows import analysis
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.schemes.baselines.clique_cover import clique_cover
from qiskit_fermionic_shadows.schemes.baselines.lbcs import best_biases
from qiskit_fermionic_shadows.schemes.baselines.sorted_insertion import commuting_groups
from qiskit_fermionic_shadows.schemes.paper.cover import CoverScheme, random_cover
from qiskit_fermionic_shadows.schemes.paper.fgu import FguEnsemble
from qiskit_fermionic_shadows.schemes.paper.swap_network import swap_network_bases
from tests.masks import by_rank, masks_of


def unions(matchings, order):
    """Each product that each matching measures."""
    return [
        tuple(sorted(chain(*pairs)))
        for row in matchings.table
        for k in range(1, order + 1)
        for pairs in combinations(row.reshape(-1, 2).tolist(), k)
    ]


@pytest.mark.parametrize("n", range(1, 12))
def test_the_clique_cover_measures_every_product(n):
    encoding = Encoding.jordan_wigner(n)
    assert len(clique_cover(encoding, 1)) == 2 * n - 1
    for order in (1, 2):
        assert set(unions(clique_cover(encoding, order), order)) == set(by_rank(n, order)[1:])


@pytest.mark.parametrize("n", [6, 8, 12, 16, 20])
def test_the_clique_cover_is_as_large_as_openfermions(n):
    theirs = len(list(pair_within_simultaneously(list(range(2 * n)))))
    assert 0.88 * theirs < len(clique_cover(Encoding.jordan_wigner(n), 2)) < 1.02 * theirs


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 6, 7, 10, 11])
@pytest.mark.parametrize("order", [1, 2])
def test_swap_networks_measure_every_product_within_the_supplements_count(n, order):
    bases, order = swap_network_bases(n, order), min(order, n)
    factors = np.array([np.isin(range(2 * n), mu) for mu in by_rank(n, order)[1:]])
    measured = np.zeros(len(factors), dtype=bool)
    for sources, axes in bases.table:
        moved = factors[~measured].reshape(-1, n, 2)[:, sources]
        x = moved[:, :, 0] ^ moved[:, :, 1]
        z = moved[:, :, 1] ^ (x[:, ::-1].cumsum(axis=1)[:, ::-1] - x) % 2
        letters = 2 * x + z
        measured[~measured] = ((letters == 0) | (letters == axes)).all(axis=1)
    assert measured.all()
    assert len(bases) <= analysis.swap_network_bound(n, order)


@pytest.mark.parametrize(("n", "r"), [(3, 1), (4, 7), (6, 3)])
def test_the_random_cover_stops_at_the_draw_that_completes_it(n, r):
    wanted = by_rank(n, 2)[1:]
    cover = random_cover(
        FguEnsemble(), masks_of(wanted, n), Encoding.jordan_wigner(n), r, np.random.default_rng(n)
    )

    def fewest_hits(matchings):
        hits = Counter(unions(matchings, 2))
        return min(hits[mu] for mu in wanted)

    assert (fewest_hits(cover[:-1]), fewest_hits(cover)) == (r - 1, r)


@pytest.mark.parametrize(("n", "paper"), [(6, 49), (8, 103), (12, 264)])
def test_k50_over_50_for_the_2_rdm_is_within_a_tenth_of_the_papers(n, paper):
    counts = [analysis.num_settings(n, 2, scheme="cover", seed=seed) for seed in range(10)]
    assert np.mean(counts) / 50 == pytest.approx(paper, rel=0.1)


@pytest.mark.parametrize("options", [{"r": 0}, {"r": 1.5}, {"ensemble": "pauli"}, {"ensemble": None}])
def test_bad_options_of_the_cover_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CoverScheme(**options)


def test_a_cover_that_would_never_end_is_refused():
    with pytest.raises(ValueError, match="Lower r"):
        analysis.predict_cost(SparsePauliOp("Z" * 15 + "I" * 15), scheme="cover")


@pytest.mark.parametrize("n", [3, 6, 40, 70])
def test_sorted_insertion_puts_each_string_in_the_first_group_that_it_commutes_with(n):
    paulis = random_pauli_list(n, 120, seed=n, phase=False).unique()
    paulis = paulis[(paulis.x | paulis.z).any(axis=1)]
    weights, expected = np.random.default_rng(n).permutation(len(paulis)) + 1.0, np.full(len(paulis), -1)
    for t in np.argsort(-weights):
        expected[t] = min(set(range(len(paulis))) - set(expected[paulis.anticommutes(paulis[t])]))
    encoding = Encoding.jordan_wigner(n)
    settings, groups = commuting_groups(encoding.products_of(paulis.x, paulis.z), weights, encoding)
    np.testing.assert_array_equal(groups, expected)
    for group, generators in enumerate(settings.table):
        x, z, _ = encoding.to_paulis(generators)
        own = PauliList.from_symplectic(z, x)
        assert len(own.commutes_with_all(own + paulis[groups == group])) == n


def test_the_biases_of_lbcs_are_the_minimum_of_its_cost():
    rng = np.random.default_rng(1)
    axes, weights = rng.integers(4, size=(30, 4)), rng.exponential(size=30)

    def cost(biases):
        return np.sum(weights / np.column_stack([np.ones(4), biases])[np.arange(4), axes].prod(axis=1))

    best = minimize(lambda logs: cost(softmax(logs.reshape(4, 3), axis=1)), np.zeros(12)).fun
    assert cost(best_biases(axes, weights)) == pytest.approx(best, rel=1e-6)
