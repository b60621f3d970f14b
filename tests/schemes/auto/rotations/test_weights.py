"""Fragments in rotated orbitals, and their variances, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit_nature.second_q.operators import FermionicOp
from scipy.linalg import block_diag, expm
from scipy.sparse import issparse

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.schemes.auto.rotations import problem as problems
from qiskit_fermionic_shadows.schemes.auto.rotations import weights as weighting
from qiskit_fermionic_shadows.schemes.auto.rotations.ci_state import CIState
from qiskit_fermionic_shadows.schemes.auto.rotations.covariance import Covariance
from qiskit_fermionic_shadows.schemes.auto.rotations.design import Designer, RotationDesign
from qiskit_fermionic_shadows.schemes.auto.rotations.frames import Frames
from qiskit_fermionic_shadows.schemes.auto.rotations.noise import flip_covariances, scramble_covariances
from qiskit_fermionic_shadows.schemes.auto.rotations.prior import StatePrior
from qiskit_fermionic_shadows.schemes.auto.rotations.space import Space
from qiskit_fermionic_shadows.schemes.auto.rotations.starts import factor_rotations, spanning_rotations
from qiskit_fermionic_shadows.schemes.auto.rotations.weights import exact_weights
from tests.oracles import ground_state, majorana_product, random_state
from tests.schemes.auto.rotations.cases import (
    KINDS,
    fragment_matrices,
    hubbard,
    lowest,
    observable,
    problem_of,
    traceless,
)
from tests.schemes.operators import on_qubits


def designer(problem, state, precision):
    guess = CIState(np.arange(len(state)), state).largest(np.count_nonzero(abs(state) > 1e-9))
    return Designer(
        problem, StatePrior(guess, 0.0, True), precision, 500, lambda frames: np.zeros(len(frames))
    )


def general_frames(problem):
    return Frames(
        problem.space, spanning_rotations(problem.space, factor_rotations(problem.space, problem.observables))
    )


def variance(matrix, state):
    image = matrix @ state
    return np.vdot(image, image).real - np.vdot(state, image).real ** 2


@pytest.mark.parametrize("kind", KINDS)
def test_optimised_fragments_add_up_to_the_observable_and_have_the_predicted_variances(kind):
    operator = observable(kind)
    problem, state = problem_of(operator), lowest(operator)[1]
    space = problem.space
    assert (len(space.modes), len(set(space.groups)), space.is_real) == KINDS[kind][1]
    assert space.size == problems._size(
        operator.num_qubits, KINDS[kind][1][:2] != (1, 1), len(space.modes) == 2, space.is_real
    )
    assert not len(problem.rest)
    plan = designer(problem, state, 0.01)
    design = plan.best(None)
    fragments = list(fragment_matrices(design.split()))
    np.testing.assert_allclose(sum(fragments), traceless(operator), atol=1e-10)
    np.testing.assert_allclose(
        design.variances[:, 0], [variance(f, state) for f in fragments], rtol=1e-3, atol=1e-6
    )
    frames = general_frames(problem)
    assert design.shots < plan.weighted(frames, plan.covariances(frames)).shots


@pytest.mark.parametrize("kind", ["restricted", "unrestricted", "spin-mixing"])
@pytest.mark.parametrize("is_coherent", [True, False])
def test_covariances_are_those_of_a_complex_state_without_a_particle_number_or_of_its_mixture(
    kind, is_coherent
):
    problem = problem_of(observable(kind))
    space, frames = problem.space, Frames(problem.space, general_frames(problem).rotations[:3])
    state = random_state(space.modes.size, 3)
    weights = np.random.default_rng(0).normal(size=(3, space.num_readings))
    covariance = Covariance.of(
        CIState(np.arange(len(state)), state, is_coherent), problem.action, space.size, 64
    )
    split = RotationDesign(
        frames, weights[None], np.zeros((3, space.num_readings, space.num_readings)), 1.0
    ).split()
    density = np.outer(state, state.conj()) if is_coherent else np.diag(abs(state) ** 2)
    exact = [(np.trace(density @ f @ f) - np.trace(density @ f) ** 2).real for f in fragment_matrices(split)]
    np.testing.assert_allclose(np.diag(covariance.among(frames.fragments(weights))), exact, rtol=1e-4)


@pytest.mark.parametrize("kind", ["restricted", "complex", "complex unrestricted", "spinless"])
def test_gradients_and_the_sizes_of_turns_are_those_of_finite_differences(kind):
    problem, rng = problem_of(observable(kind)), np.random.default_rng(1)
    space, frames = problem.space, general_frames(problem)
    weights, change = rng.normal(size=(2, len(frames), space.num_readings))
    slopes = rng.normal(size=(space.size, len(frames)))

    def derivative(move):
        return (move(1e-6).fragments(weights) - move(-1e-6).fragments(weights)) / 2e-6

    turns = np.array(
        [derivative(lambda t, g=g: Frames(space, frames.rotations @ expm(t * g))) for g in space.generators]
    )
    by_weights, by_angles = frames.gradients(weights, slopes)
    np.testing.assert_allclose(by_angles, np.einsum("gcs,cs->sg", turns, slopes), atol=1e-6)
    np.testing.assert_allclose(space.turn_norms(weights), np.sum(turns**2, axis=1).T, atol=1e-6)
    angles = rng.normal(size=by_angles.shape)
    np.testing.assert_allclose(
        derivative(lambda t: frames.turned(t * angles)), np.einsum("gcs,sg->cs", turns, angles), atol=1e-6
    )
    assert np.sum(by_weights * change) == pytest.approx(np.sum(slopes * frames.fragments(change)))
    both = np.array([weights, change])
    np.testing.assert_allclose(
        frames.total(both), [frames.fragments(own).sum(axis=1) for own in both], atol=1e-10
    )
    np.testing.assert_allclose(
        frames.overlaps(slopes.T[:2]),
        np.einsum("co,scr->osr", slopes[:, :2], frames.all_readings),
        atol=1e-10,
    )


@pytest.mark.parametrize("kind", ["restricted", "complex unrestricted", "spinless"])
@pytest.mark.parametrize("solver", range(3), ids=["iterating", "single precision", "double precision"])
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_each_solver_alone_finds_the_weights_of_least_variance(kind, solver, unit, monkeypatch):
    operator, solvers = observable(kind), weighting._solvers
    monkeypatch.setattr(weighting, "_LEAST_FOR_SINGLE", 0)
    monkeypatch.setattr(weighting, "_LEAST_FOR_ITERATING", 0)
    monkeypatch.setattr(weighting, "_solvers", lambda *given: [list(solvers(*given))[solver]])
    problem, rng = problem_of(operator), np.random.default_rng(0)
    frames, one = general_frames(problem), np.eye(problem.space.num_readings)
    covariances = designer(problem, lowest(operator)[1], 0.01).covariances(frames) + 1e-3 * one
    shares, other = rng.uniform(0.1, 1, len(frames)), rng.normal(size=problem.space.size)
    observables = np.array([problem.observables[0], 0 * other, other])
    found = exact_weights(frames, covariances, shares, unit * observables).reshape(3, -1) / unit
    readings, root = (
        np.hstack(frames.all_readings),
        np.linalg.cholesky(block_diag(*covariances / shares[:, None, None])),
    )
    np.testing.assert_allclose(found @ readings.T, observables, atol=1e-10)
    least = np.linalg.lstsq(np.linalg.solve(root, readings.T).T, observables.T)[0]
    np.testing.assert_allclose(np.sum((found @ root) ** 2, axis=1), np.sum(least**2, axis=0), rtol=1e-3)


def test_a_space_too_large_to_factorise_is_solved_by_iterating_or_not_at_all(monkeypatch):
    operator = observable("restricted")
    monkeypatch.setattr(weighting, "_LEAST_FOR_SINGLE", 0)
    monkeypatch.setattr(weighting, "MOST_FACTORISED", 0)
    monkeypatch.setattr(weighting, "_factorising", lambda *_: pytest.fail("M was formed."))
    problem = problem_of(operator)
    frames = general_frames(problem)
    covariances = np.tile(np.eye(problem.space.num_readings), (len(frames), 1, 1))
    found = exact_weights(frames, covariances, np.ones(len(frames)), problem.observables)
    np.testing.assert_allclose(
        np.hstack(frames.all_readings) @ found.ravel(), problem.observables[0], atol=1e-10
    )
    few = Frames(problem.space, frames.rotations[:2])
    assert exact_weights(few, covariances[:2], np.ones(2), problem.observables) is None


@pytest.mark.parametrize("determinants", [2, 69], ids=["sparse", "in blocks"])
def test_covariances_keep_their_values_in_the_forms_of_larger_states(determinants):
    operator, _, state = ground_state("LiH")
    problem, guess = problem_of(operator), CIState(np.arange(len(state)), state).largest(determinants)
    space, state = problem.space, np.bincount(guess.determinants, guess.amplitudes.real, len(state))
    covariance = Covariance.of(guess, problem.action, space.size, 600)
    assert issparse(covariance.blocks[0].factors[0]) if determinants == 2 else len(covariance.blocks) > 1
    operators = np.random.default_rng(0).normal(size=(space.size, 2))
    x, z, signs = Encoding.jordan_wigner(12).to_paulis(space.products)
    strings = PauliList.from_symplectic(z, x)
    images = np.array(
        [
            SparsePauliOp(strings, signs * own).to_matrix(True) @ state
            for own in (space.expansion @ operators).T
        ]
    )
    exact = (images.conj() @ images.T - np.outer(images @ state, images @ state)).real
    np.testing.assert_allclose(covariance.among(operators), exact, atol=1e-5 * exact.max())
    np.testing.assert_allclose(operators.T @ covariance.times(operators), exact, atol=1e-5 * exact.max())


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_search_works_in_any_unit(unit):
    operator = observable("restricted")
    problem, state = problem_of(operator), lowest(operator)[1]
    usual = designer(problem, state, 1e-3).best(None)
    scaled = designer(replace(problem, observables=unit * problem.observables), state, unit * 1e-3).best(None)
    assert scaled.shots == pytest.approx(usual.shots, rel=0.3)
    np.testing.assert_allclose(sum(fragment_matrices(scaled.split())) / unit, traceless(operator), atol=1e-10)


def test_too_few_settings_give_no_weights_rather_than_wrong_ones():
    problem = problem_of(observable("restricted"))
    frames = Frames(problem.space, general_frames(problem).rotations[:3])
    covariances = np.tile(np.eye(problem.space.num_readings), (3, 1, 1))
    assert exact_weights(frames, covariances, np.ones(3), problem.observables) is None
    assert exact_weights(frames, -covariances, np.ones(3), problem.observables) is None


def test_a_lattice_model_keeps_its_two_settings_where_more_would_not_pay_for_their_loading():
    operator = hubbard(3, 0.2)
    design = designer(problem_of(operator), lowest(operator)[1], 0.05).best(None)
    assert len(design.frames) == 2
    np.testing.assert_allclose(sum(fragment_matrices(design.split())), traceless(operator), atol=1e-10)


def test_what_does_not_conserve_the_particles_is_left_for_other_settings_and_nothing_is_lost():
    pairing = FermionicOp({"+_0 +_1": 0.01, "-_1 -_0": 0.01}, num_spin_orbitals=6)
    hamiltonian = ground_state("H3")[0]
    operators = [
        hamiltonian + on_qubits(pairing),
        SparsePauliOp("IIXIII"),
        on_qubits(pairing),
        2 * hamiltonian,
    ]
    problem = problem_of(*operators)
    assert problem.observables.any(axis=1).tolist() == [True, False, False, True]
    design = designer(problem, random_state(6, 0), 1.0).best(None)
    rest = [majorana_product([m for m in range(12) if row[0] >> m & 1], 6) for row in problem.rest.products]
    for o, operator in enumerate(operators):
        whole = sum(fragment_matrices(design.split(), o)) + np.tensordot(
            problem.rest.coefficients.toarray()[o], rest, 1
        )
        np.testing.assert_allclose(whole, traceless(operator), atol=1e-10)


@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_a_small_term_that_breaks_the_symmetry_is_not_taken_for_rounding(scale):
    hamiltonian = ground_state("H3")[0] + SparsePauliOp("IIIIXX", 1e-6)
    problem = problem_of(scale * hamiltonian)
    # Half of XX is hopping, which is served, and half is pairing.
    assert 0.499e-6 * scale < abs(problem.rest.coefficients.data).max() <= 1e-6 * scale


@pytest.mark.parametrize("labels", [["ZZII", "IIZI"], ["XIII", "ZZII"], ["XXII", "IIXX"], ["XXZZZZ"]])
def test_observables_that_are_diagonal_or_no_conserving_two_body_operators_are_not_served(labels):
    assert problem_of(SparsePauliOp(labels)) is None


@pytest.mark.parametrize("modes", [[[0, 1], [2, 3]], [[0, 1, 2]]])
def test_what_a_fault_adds_to_the_covariances_is_that_of_its_definition(modes):
    space, rng = Space(np.array(modes), np.zeros(len(modes[0]), dtype=int), True), np.random.default_rng(0)
    n, (masks, parities) = space.modes.size, space.parities
    outcomes, odds = np.arange(2**n), rng.dirichlet(np.ones(2**n))
    if len(modes) == 2:
        odds = (odds + odds[outcomes >> 2 | (outcomes & 3) << 2]) / 2
    readings = (1.0 - 2 * (np.bitwise_count(outcomes[:, None] & masks[:, 0]) & 1)) @ parities
    means = odds @ readings
    jumps = [readings[outcomes ^ 1 << bit] - readings for bit in range(n)]
    flipped = np.mean([(own.T * odds) @ own for own in jumps], axis=0)
    np.testing.assert_allclose(flip_covariances(space, means[None])[0], flipped, atol=1e-12)
    ones = np.bitwise_count(outcomes).astype(int)
    filling = odds @ ones / n
    scrambled = ((readings - means).T * filling**ones * (1 - filling) ** (n - ones)) @ (readings - means)
    np.testing.assert_allclose(scramble_covariances(space, means[None])[0], scrambled, atol=1e-12)
