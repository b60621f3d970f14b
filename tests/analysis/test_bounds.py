from itertools import combinations
from math import comb, log

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, analysis
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.schemes.paper.nc import NcEnsemble
from tests.masks import masks_of
from tests.oracles import exact_rdm, preparation, random_state
from tests.schemes.operators import on_qubits, two_body


@pytest.mark.parametrize("mapper", [None, BravyiKitaevMapper(), ParityMapper()])
@pytest.mark.parametrize(
    ("n", "k"), [(4, 1), (4, 2), (5, 3), (6, 3), (8, 4), (12, 1), (12, 2), (12, 3), (30, 2)]
)
def test_nc_obeys_theorem_2(mapper, n, k):
    norm = analysis.nc_shadow_norm(n, k, mapper=mapper)
    assert analysis.fgu_shadow_norm(n, k) <= norm <= analysis.nc_shadow_norm_bound(n, k) * (1 + 1e-12)


def test_bravyi_kitaev_on_three_modes_exceeds_the_bound_of_theorem_2():
    assert analysis.nc_shadow_norm_bound(3, 1) == 9 * 3 / 2
    assert analysis.nc_shadow_norm(3, 1, mapper=BravyiKitaevMapper()) == pytest.approx(1.2 * 9 * 3 / 2)


@pytest.mark.parametrize(("n", "k"), [(5, 2), (5, 4), (7, 3)])
def test_the_norm_of_nc_is_that_of_its_worst_product(n, k):
    mapper, every = BravyiKitaevMapper(), masks_of(combinations(range(2 * n), 2 * k), n)
    worst = 1 / NcEnsemble().eigenvalues(every, encoding_of(mapper, n)).min()
    assert analysis.nc_shadow_norm(n, k, mapper=mapper) == pytest.approx(worst)


def test_bernsteins_shots_are_the_supplements_and_keep_their_promise():
    shots = analysis.bernstein_shots(4, 2, epsilon=0.15, delta=1e-6)
    count = comb(8, 2) + comb(8, 4)
    assert shots == np.ceil(1.05 * 2 * log(2 * count / 1e-6) / 0.15**2 * comb(8, 4) / comb(4, 2))
    state = random_state(4, 1)
    shadow = FermionicShadowEstimator(scheme="fgu", seed=1).collect(preparation(state), shots=shots)
    assert np.abs(shadow.rdm(2).value - exact_rdm(state, 2)).max() < 0.15
    assert analysis.bernstein_shots(4, 2, epsilon=0.15, delta=1e-6, ensemble="nc") == pytest.approx(
        shots * 81 * comb(4, 2) / comb(8, 4), rel=1e-3
    )


# The chance to measure IXZY. It is one of 7 pairs for "fgu". "nc" moves its two modes 1, 2 or 3 apart.
CHANCES = {"fgu": 1 / 7, "nc": (3 / 3**2 + 2 / 3**3 + 1 / 3**4) / 6, "pauli-shadow": 1 / 3**3, "lbcs": 1}


@pytest.mark.parametrize("scheme", CHANCES)
def test_the_variance_bound_holds_and_is_reached_by_one_product(scheme):
    operator = on_qubits(two_body(4, 1))
    bound = analysis.variance_bound(operator, scheme=scheme)
    assert all(analysis.variance(operator, random_state(4, seed), scheme=scheme) < bound for seed in range(3))
    string = SparsePauliOp("IXZY", 2.0)
    for found in (analysis.variance_bound(string, scheme=scheme), analysis.variance(string, scheme=scheme)):
        assert found == pytest.approx(2.0**2 / CHANCES[scheme])


def test_the_variance_bound_is_the_triangle_inequality():
    operator = SparsePauliOp(["IIII", "IIIZ", "IIXX", "IIZZ"], [5, 1, -2, 3])
    assert analysis.variance_bound(operator) == pytest.approx((3 * np.sqrt(7) + 3 * np.sqrt(70 / 6)) ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.variance_bound("XI"), "odd number"),
        (lambda: analysis.variance_bound("ZI", scheme="naive"), "no shadow norm"),
        (lambda: analysis.bernstein_shots(4, 2, epsilon=0, delta=0.1), "epsilon"),
        (lambda: analysis.bernstein_shots(4, 2, epsilon=0.1, delta=0.1, ensemble="x"), "ensemble"),
        (lambda: analysis.nc_shadow_norm(2, 8), "num_modes, then order"),
        (lambda: analysis.fgu_shadow_norm(2, 8), "num_modes, then order"),
    ],
)
def test_what_has_no_bound_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
