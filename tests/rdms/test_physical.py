"""RDMs made to obey the D, Q and G conditions."""

import numpy as np
import pytest
from openfermion import map_two_pdm_to_particle_hole_dm, map_two_pdm_to_two_hole_dm
from qiskit_nature.second_q.mappers import ParityMapper

from qiskit_fermionic_shadows import AutoScheme, FermionicShadowEstimator
from tests.oracles import assert_agrees, exact_rdm, ground_state, preparation, random_state


def collect(state, shots=20_000, order=2, mapper=None, **declared):
    estimator = FermionicShadowEstimator(mapper=mapper, seed=11, **declared)
    return estimator.collect(preparation(state, mapper), shots=shots, order=order)


def assert_physical(shadow):
    one, two = (shadow.rdm(order, physical=True).value for order in (1, 2))
    n, count = len(one), one.trace().real
    np.testing.assert_allclose(two, two.conj().transpose(2, 3, 0, 1), atol=1e-12)
    np.testing.assert_allclose(two, -two.swapaxes(0, 1), atol=1e-12)
    np.testing.assert_allclose(np.einsum("pqrq->pr", two), (count - 1) * one, atol=1e-7)
    # OpenFermion's order is ⟨a†_p a†_q a_r a_s⟩.
    theirs = two.swapaxes(2, 3)
    for tensor in (
        theirs,
        map_two_pdm_to_two_hole_dm(theirs, one),
        map_two_pdm_to_particle_hole_dm(theirs, one),
    ):
        assert np.linalg.eigvalsh(tensor.swapaxes(2, 3).reshape(n * n, n * n))[0] > -1e-7
    return count


def squared_error(estimate, exact):
    return np.sum(abs(estimate.value - exact) ** 2)


@pytest.mark.parametrize(
    ("declared", "most"),
    [
        ({}, 0.5),
        ({"num_particles": 2, "real_state": True, "scheme": AutoScheme(least_hits=2)}, 0.25),
        # Fitted rotations begin with an eighth of the squared error of matchings, and leave less to gain.
        ({"num_particles": 2, "real_state": True}, 0.85),
        ({"num_particles": (1, 1)}, 0.85),
    ],
)
def test_h2_is_physical_with_a_smaller_error(declared, most):
    state = ground_state("H2/6-31G")[2]
    shadow, exact = collect(state, **declared), exact_rdm(state, 2)
    count = assert_physical(shadow)
    assert count == pytest.approx(2 if declared else shadow.rdm(1).value.trace().real, abs=1e-7)
    assert squared_error(shadow.rdm(2, physical=True), exact) < most * squared_error(shadow.rdm(2), exact)
    assert_agrees(shadow.rdm(2, physical=True), exact)


@pytest.mark.parametrize("numbers", [(2, 1), (3, 1), (0, 2), (1, 0), (2, 2), (3, 2), (3, 3), (0, 0), 3, 1, 5])
@pytest.mark.parametrize("declare", [False, True])
def test_every_filling_of_a_complex_state_is_physical_and_nearer(numbers, declare):
    state = random_state(6, 2, numbers)
    shadow = collect(state, num_particles=numbers if declare else None)
    assert assert_physical(shadow) == pytest.approx(np.sum(numbers), abs=1e-7 if declare else 0.15)
    raw, physical = (
        sum(
            squared_error(shadow.rdm(k, packed=True, physical=flag), exact_rdm(state, k, True))
            for k in (1, 2)
        )
        for flag in (False, True)
    )
    assert physical <= raw + 1e-12


def test_no_physical_state_is_nearer_than_the_result():
    # The projection onto a convex set makes an obtuse angle with every other point of the set.
    state = random_state(6, 3, (2, 1))
    shadow = collect(state, 3000, num_particles=(2, 1))
    raw, found = (
        np.concatenate([shadow.rdm(k, packed=True, physical=flag).value.ravel() for k in (1, 2)])
        for flag in (False, True)
    )
    for seed in range(30):
        other = state + 0.01 * seed * random_state(6, 100 + seed, (2, 1))
        point = np.concatenate([exact_rdm(other / np.linalg.norm(other), k, True).ravel() for k in (1, 2)])
        assert np.vdot(raw - found, point - found).real < 1e-6


def test_precise_data_under_a_reduced_mapper_hardly_move():
    state = ground_state("H3")[2]
    shadow = collect(state, 3_000_000, mapper=ParityMapper((2, 1)), num_particles=(2, 1))
    assert_physical(shadow)
    exact = exact_rdm(state, 2)
    assert squared_error(shadow.rdm(2, physical=True), exact) < squared_error(shadow.rdm(2), exact)
    np.testing.assert_allclose(np.einsum("ppqq", shadow.to_pyscf(physical=True)[1]), 6)


def test_twelve_modes_are_physical():
    assert_physical(collect(ground_state("LiH")[2], num_particles=(2, 2)))


@pytest.mark.parametrize("numbers", [None, (2, 1)])
def test_a_shadow_of_order_one_gives_occupations_between_zero_and_one(numbers):
    state = np.eye(64)[0b001_011]
    shadow, exact = collect(state, 500, order=1, num_particles=numbers), exact_rdm(state, 1)
    raw, physical = shadow.rdm(1), shadow.rdm(1, physical=True)
    assert (
        abs(np.linalg.eigvalsh(physical.value) - 0.5).max()
        < 0.5 + 1e-12
        < abs(np.linalg.eigvalsh(raw.value) - 0.5).max()
    )
    assert physical.value.trace() == pytest.approx(raw.value.trace())
    assert squared_error(physical, exact) < squared_error(raw, exact)


def test_a_state_without_a_definite_number_is_warned_of():
    shadow = collect(random_state(5, 1))
    with pytest.warns(UserWarning, match="not definite"):
        assert_physical(shadow)


def test_changing_a_result_does_not_change_the_next():
    shadow = collect(random_state(4, 1, 2))
    shadow.rdm(2, packed=True, physical=True).value[:] = 0
    assert assert_physical(shadow) > 1.5


def test_higher_orders_are_refused():
    with pytest.raises(ValueError, match="not for order 3"):
        collect(random_state(4, 1, 2)).rdm(3, physical=True)
