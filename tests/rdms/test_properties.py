"""Functions of the RDMs, and their propagated errors."""

import numpy as np
import pytest
from pyscf import ao2mo

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import assert_agrees, exact_rdm, ground_state, molecule, preparation, random_state
from tests.scores import assert_calibrated


def shadows(state, count, shots=20_000, order=2, **declared):
    estimators = [FermionicShadowEstimator(seed=seed, **declared) for seed in range(count)]
    return [estimator.collect(preparation(state), shots=shots, order=order) for estimator in estimators]


def together(estimates):
    return [np.array(part) for part in zip(*estimates, strict=True)]


def hermitian_integrals(size, seed):
    rng = np.random.default_rng(seed)
    one, two = (rng.normal(size=(size,) * k) + 1j * rng.normal(size=(size,) * k) for k in (2, 4))
    return one + one.conj().T, two + two.conj().transpose(1, 0, 3, 2)


def contracted(state, one, two):
    return (np.sum(one * exact_rdm(state, 1)) + np.einsum("pqrs,prqs", two, exact_rdm(state, 2)) / 2).real


def exact_cumulant(state):
    wedge = np.einsum("pr,qs->pqrs", *[exact_rdm(state, 1)] * 2)
    return exact_rdm(state, 2) - wedge + wedge.swapaxes(2, 3)


@pytest.mark.parametrize("declared", [{}, {"num_particles": (1, 1)}])
def test_energy_errors_have_the_right_size(declared):
    state, hamiltonians = random_state(4, 1, (1, 1)), [hermitian_integrals(4, seed) for seed in range(4)]
    rows = [[shadow.energy(*own, 3.0) for own in hamiltonians] for shadow in shadows(state, 50, **declared)]
    exact = [contracted(state, *own) + 3 for own in hamiltonians]
    assert_calibrated(*np.moveaxis(rows, 2, 0), exact, sees=0.25)


def test_energy_takes_every_form_of_pyscf_integrals():
    _, exact, state = ground_state("H3")
    [shadow], integrals = shadows(state, 1), molecule("H3").hamiltonian.electronic_integrals.alpha
    one, two = np.asarray(integrals["+-"]), np.asarray(integrals["++--"])
    estimates = [shadow.energy(one, ao2mo.restore(form, two, 3)) for form in (1, 4, 8)]
    estimates.append(shadow.energy((one, one), (two, two, two)))
    assert_agrees(estimates[0], exact)
    np.testing.assert_allclose(
        estimates, [shadow.expectation(molecule("H3").hamiltonian.second_q_op())] * 4, 1e-4
    )


def test_energy_of_unrestricted_integrals_tells_the_spins_apart():
    state = random_state(6, 3, (2, 1))
    (a, aa), (b, bb), (_, ab) = (hermitian_integrals(3, seed) for seed in range(3))
    one, two = np.zeros((6, 6), dtype=complex), np.zeros((6,) * 4, dtype=complex)
    one[:3, :3], one[3:, 3:] = a, b
    two[:3, :3, :3, :3], two[:3, :3, 3:, 3:], two[3:, 3:, 3:, 3:] = aa, 2 * ab, bb
    [shadow] = shadows(state, 1, 500_000)
    assert_agrees(shadow.energy((a, b), (aa, ab, bb)), contracted(state, one, two))


def test_what_the_declaration_fixes_has_no_error():
    [shadow] = shadows(random_state(6, 3, (2, 1)), 1, num_particles=(2, 1))
    assert shadow.energy(np.eye(3)) == pytest.approx((3, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(3),), "the shadow has 4 modes"),
        ((np.eye(2), np.ones(7)), "does not fit the 2 orbitals"),
        ((np.full((2, 2), np.nan),), "finite"),
        ((np.ones((2, 2, 2)), np.ones((2,) * 4)), "three blocks"),
    ],
)
def test_wrong_integrals_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        shadows(random_state(4, 0), 1)[0].energy(*arguments)


def test_natural_orbitals_of_a_complex_state_have_errors_of_the_right_size():
    state = random_state(4, 6)
    occupations, orbitals = (part[..., ::-1] for part in np.linalg.eigh(exact_rdm(state, 1).T))
    found = [shadow.natural_orbitals(spin_summed=False) for shadow in shadows(state, 30, 150_000, order=1)]
    assert_agrees(together(numbers for numbers, _ in found), occupations, spread=(0.65, 1.4))
    vectors, stds = together(columns for _, columns in found)
    phases = np.einsum("pi,mpi->mi", orbitals.conj(), vectors)[:, None, :]
    assert_agrees((vectors / (phases / abs(phases)), stds), orbitals, spread=(0.65, 1.4))


def test_spin_summed_occupations_match_the_exact_ones_and_the_orbitals_are_real():
    state = ground_state("H3")[2]
    one = exact_rdm(state, 1).real
    occupations, orbitals = shadows(state, 1, 200_000)[0].natural_orbitals()
    exact, vectors = (part[..., ::-1] for part in np.linalg.eigh(one[:3, :3] + one[3:, 3:]))
    assert_agrees(occupations, exact)
    assert orbitals.value.dtype == float
    assert_agrees((orbitals.value * np.sign(np.diag(vectors.T @ orbitals.value)), orbitals.std), vectors)


@pytest.mark.parametrize("kind", ["determinant", "half filled"])
def test_errors_cover_the_splitting_of_equal_occupations(kind):
    state = np.eye(256)[0b0011_0011]
    if kind == "half filled":
        state = (state + np.eye(256)[0b1100_1100]) / np.sqrt(2)
    exact = np.linalg.eigvalsh(exact_rdm(state, 1))[::-1]
    found = [shadow.natural_orbitals(spin_summed=False) for shadow in shadows(state, 20, order=1)]
    assert_agrees(together(numbers for numbers, _ in found), exact, spread=(0.4, 1.5))
    assert all(np.linalg.norm(orbitals.std, axis=0).min() > 0.5 for _, orbitals in found)


@pytest.mark.parametrize("declared", [{}, {"num_particles": (2, 1)}])
def test_cumulant_errors_have_the_right_size(declared):
    state = random_state(6, 7, (2, 1))
    estimates = together(shadow.cumulant() for shadow in shadows(state, 5, **declared))
    assert_agrees(estimates, exact_cumulant(state), spread=(0.8, 1.2))


@pytest.mark.parametrize("declared", [{}, {"num_particles": (2, 1), "real_state": True}])
def test_errors_do_not_vanish_next_to_a_determinant(declared):
    state = np.eye(64)[0b001_011] + 0.004 * np.eye(64)[0b100_101]
    state /= np.linalg.norm(state)
    for shadow in shadows(state, 3, 3000, **declared):
        assert_agrees(shadow.cumulant(), exact_cumulant(state))
        assert_agrees(shadow.energy(np.diag([0, 0, 1.0])), 2 * state[0b100_101] ** 2)
