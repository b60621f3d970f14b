"""``shadow.propagate`` gives any function of the RDMs an unbiased value and a true error."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows.statistics.propagation import Uncertain, propagated
from qiskit_fermionic_shadows.statistics.systematics import Systematics
from tests.mitigation.noisy import in_one_gate, noisy_simulator
from tests.mitigation.test_full import device, near_ground_state
from tests.oracles import exact_rdm, preparation, random_state
from tests.scores import assert_calibrated


def measured(truth, noise, rng, batches=256, **errors):
    """Numbers with independent normal errors."""
    readings = rng.normal(truth, noise * np.sqrt(batches), (batches, len(truth))).T
    deviations = (readings - readings.mean(axis=1, keepdims=True)) / np.sqrt(batches * (batches - 1))
    nothing = np.zeros(len(truth))
    errors = {"allowances": nothing, "biases": nothing, "systematics": Systematics.none(len(truth)), **errors}
    return Uncertain(readings.mean(axis=1), deviations, **errors, arranged=lambda means: means)


@cache
def shadow_of(num_particles=None, order=2):
    state = random_state(6 if order > 2 else 4, 3, num_particles)
    estimator = FermionicShadowEstimator(num_particles=num_particles, seed=1)
    return estimator.collect(preparation(state), order=order, shots=20_000)


@pytest.mark.parametrize(("num_particles", "order"), [(None, 2), ((1, 1), 2), ((2, 1), 3)])
def test_the_rdms_themselves_have_their_own_values_and_errors(num_particles, order):
    shadow = shadow_of(num_particles, order)
    found = shadow.propagate(lambda *rdms: rdms, order=order, packed=True)
    for k in range(1, order + 1):
        value, std = shadow.rdm(k, packed=True)
        assert np.allclose(found.value[k - 1], value, atol=1e-6)
        assert np.allclose(found.std[k - 1], std, rtol=0.3, atol=1e-6)
        assert not found.systematic_error[k - 1].any()


def test_what_was_declared_has_no_error():
    value, std = shadow_of((1, 1)).propagate(
        lambda one, two: np.einsum("pqpq", two).real + np.trace(one).real
    )
    assert isinstance(value, float)
    assert (value, std) == pytest.approx((4, 0), abs=1e-9)


@pytest.mark.parametrize(("num_particles", "scheme"), [(None, "fgu"), ((1, 1), "auto")])
def test_nonlinear_functions_are_unbiased_and_their_errors_true(num_particles, scheme):
    state = random_state(4, 5, num_particles)

    def function(one, two):
        return [np.sum(abs(two) ** 2), np.linalg.det(one + np.eye(4)).real, one[0, 1] * two[0, 2, 1, 3]]

    estimator = FermionicShadowEstimator(num_particles=num_particles, scheme=scheme, seed=2)
    shadows = [estimator.collect(preparation(state), shots=600) for _ in range(50)]
    values, stds = np.transpose([own.propagate(function, resamples=32) for own in shadows], (1, 0, 2))
    assert_calibrated(values, stds.real, function(exact_rdm(state, 1), exact_rdm(state, 2)), sees=0.3)


def test_a_sum_of_squares_of_noise_is_zero_within_its_error():
    rng = np.random.default_rng(0)
    found = [propagated(lambda x: [x @ x], [measured(np.zeros(100), 1, rng)], 64) for _ in range(100)]
    assert_calibrated(*np.transpose(found, (1, 0, 2)), np.zeros(1), sees=0.3)


def test_a_kink_widens_the_error_by_the_bias_that_is_left():
    def largest(x):
        return np.linalg.eigvalsh(x.reshape(12, 12))[-1]

    rng = np.random.default_rng(1)
    values, stds = np.transpose(
        [propagated(largest, [measured(np.zeros(144), 1, rng)], 64) for _ in range(40)]
    )
    assert 0.5 < np.sqrt(np.mean(values**2) / np.mean(stds**2)) < 1.3
    assert np.mean(abs(values) < 3 * stds) >= 0.9


def test_independent_measurements_add_their_variances_and_share_their_bias():
    rng, shifted = np.random.default_rng(2), Systematics.of_shifts(np.zeros(1), {0: np.array([0.7])})
    sources = [measured([0.0], noise, rng, 1024, systematics=shifted) for noise in (3, 4)]
    found = propagated(lambda first, second: np.concatenate([first - second, first + second]), sources)
    assert found.std == pytest.approx([5, 5], rel=0.25)
    assert found.systematic_error == pytest.approx([0, 1.4], abs=1e-9)


def test_errors_of_unknown_sign_add_up_by_their_sizes():
    bounded = Systematics(np.ones(400), np.zeros((400, 0)))
    source = measured(np.zeros(400), 1, np.random.default_rng(3), systematics=bounded)
    assert 150 < propagated(lambda x: x[::2].sum() - x[1::2].sum(), [source]).systematic_error < 1000


def test_an_outcome_that_never_came_up_is_allowed_for():
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    shadow = FermionicShadowEstimator(seed=4).collect(circuit, order=1, shots=500)
    found = shadow.propagate(lambda one: one[1, 1].real, order=1)
    assert found.std == pytest.approx(shadow.rdm(1).std[1, 1], rel=0.01)
    assert found.std > 1e-3


@pytest.mark.filterwarnings("ignore:The device's noise", "ignore:The circuit is too deep")
def test_calibration_noise_and_systematic_errors_are_carried_through():
    estimator = FermionicShadowEstimator(device(), num_particles=(1, 1), mitigation="full", seed=5)
    shadow = estimator.collect(near_ground_state(), shots=200_000)
    found, direct = shadow.propagate(lambda one, two: two, packed=True), shadow.rdm(2, packed=True)
    assert np.allclose(found.std, direct.std, rtol=0.3, atol=1e-6)
    assert direct.systematic_error.max() > 0
    assert np.allclose(
        found.systematic_error, direct.systematic_error, atol=direct.systematic_error.max() / 2
    )

    estimator = FermionicShadowEstimator(noisy_simulator(), mitigation="readout", seed=6)
    shadow = estimator.collect(in_one_gate(random_state(4, 1)), shots=5000)
    assert np.isnan(shadow.propagate(lambda one, two: one[0, 0]).systematic_error)


def test_a_saved_shadow_gives_the_same(tmp_path):
    shadow_of().save(tmp_path / "shadow")
    first, second = (
        own.propagate(np.linalg.det, order=1)
        for own in (shadow_of(), FermionicShadow.load(tmp_path / "shadow.npz"))
    )
    assert first == second


def test_a_function_that_noise_takes_out_of_its_domain_has_an_infinite_error():
    edge = shadow_of().rdm(1).value[0, 0].real - 1e-6
    with pytest.warns(UserWarning, match="not finite"):
        value, std = shadow_of().propagate(lambda one: np.sqrt(one[0, 0].real - [edge, 0]), order=1)
    assert value[0] == pytest.approx(1e-3)
    assert np.isinf(std[0])
    assert std[1] < 0.1


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (lambda one: one, {}, TypeError, "function of 2 arguments"),
        (3, {}, TypeError, "function of 2 arguments"),
        (lambda one, two: None, {}, TypeError, "must return a number"),
        (lambda one, two: {"a": 1}, {}, TypeError, "must return a number"),
        (lambda one, two: np.arange(int(1e4 * one[0, 0].real)), {}, ValueError, "same shapes"),
        (lambda *rdms: 0, {"order": 5}, ValueError, "order"),
        (lambda *rdms: 0, {"resamples": 0}, ValueError, "resamples"),
    ],
)
def test_bad_input_is_refused(function, options, error, message):
    with pytest.raises(error, match=message):
        shadow_of().propagate(function, **options)
