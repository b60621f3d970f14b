"""Each scheme's errors match the scatter of its values around the truth, over many independent runs."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy.stats import chi2

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import exact_rdm, preparation, random_state
from tests.schemes.operators import FOR_OBSERVABLES, FOR_RDMS, mean
from tests.scores import (
    assert_calibrated,
    assert_covers,
    mean_and_doubt,
    stacked,
    stacked_rdms,
    unrelated_observables,
    upper,
)

SCHEMES = {**FOR_OBSERVABLES, "auto": "auto"}


def repeated(scheme, state, operators, precision, runs):
    """Values and errors with a row for each run, and the truth. Repeated pubs are independent."""
    estimator = FermionicShadowEstimator(scheme=SCHEMES[scheme], seed=11)
    results = estimator.run([(preparation(state), operators)] * runs, precision=precision).result()
    return *stacked(results), np.array([mean(operator, state) for operator in operators])


def observables_for(scheme):
    """As many as three modes have room for."""
    if scheme == "basis-rotation":
        return unrelated_observables(3, 16, conserving=True)
    return unrelated_observables(3, 30)


# The default scheme has tests of its own, for first and for later calls.
@pytest.mark.parametrize("scheme", FOR_OBSERVABLES)
def test_errors_of_observables_match_their_scatter(scheme):
    assert_calibrated(*repeated(scheme, random_state(3, 1), observables_for(scheme), 0.07, 80), sees=0.1)


@pytest.mark.parametrize("scheme", [*FOR_RDMS, "auto"])
def test_errors_of_rdms_match_their_scatter(scheme):
    state = random_state(4, 1)
    estimator, circuit = FermionicShadowEstimator(scheme=SCHEMES[scheme], seed=11), preparation(state)
    shadows = [estimator.collect(circuit, shots=6000) for _ in range(80)]
    exact = np.concatenate([upper(exact_rdm(state, order, packed=True)) for order in (1, 2)])
    assert_calibrated(*stacked_rdms(shadows, (1, 2)), exact, sees=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_errors_count_the_covariance_of_terms_that_are_read_together(scheme):
    # In a cat state all four terms flip at once. Read together, they have four times their summed variances.
    state = (np.eye(16)[0b0011] + np.eye(16)[0b1100]) / np.sqrt(2)
    operator = SparsePauliOp(["IIIZ", "IIZI", "IZII", "ZIII"], [1, 1, -1, -1])
    values, stds, exact = repeated(scheme, state, [operator], 0.3, 60)
    assert np.mean(((values - exact) / stds) ** 2) < chi2.isf(1e-4, len(values)) / len(values)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_errors_are_not_too_small_with_few_shots(scheme):
    values, stds, exact = repeated(scheme, random_state(3, 1), observables_for(scheme), 1.0, 50)
    square, doubt = mean_and_doubt(((values - exact) / stds) ** 2)
    assert square < 1 + doubt
    assert_covers((values - exact) / stds)


@pytest.mark.parametrize("scheme", FOR_OBSERVABLES)
def test_intervals_cover_at_least_as_often_near_an_eigenstate(scheme):
    # Each operator has a rare outcome that a run sees a few times at most.
    state = np.eye(8)[3] + 0.12 * random_state(3, 2)
    state /= np.linalg.norm(state)
    operators = [SparsePauliOp(label) for label in ("IIZ", "IZI", "ZII", "IZZ", "ZIZ", "ZZI")]
    values, stds, exact = repeated(scheme, state, operators, 0.05, 150)
    assert_covers((values - exact) / stds)
