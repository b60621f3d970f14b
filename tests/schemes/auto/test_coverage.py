"""The default scheme's errors are right: with and without mitigation, in first and in later calls."""

import numpy as np
import pytest

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.mitigation.noisy import in_one_gate, noisy_simulator
from tests.oracles import preparation, random_state
from tests.schemes.operators import mean
from tests.scores import assert_calibrated, stacked, unrelated_observables

both_kinds_of_call = pytest.mark.parametrize("is_first", [True, False], ids=["first calls", "later calls"])


def repeated(circuit, operators, precision, runs, is_first, **options):
    """Values and errors with a row for each call. A later call plans from what the one before it taught."""
    estimator, results = FermionicShadowEstimator(seed=runs, **options), []
    for seed in range(runs):
        if is_first:
            estimator = FermionicShadowEstimator(seed=seed, **options)
        results += estimator.run([(circuit, operators)], precision=precision).result()
    values, stds = stacked(results)
    assert stds.max() <= precision
    # Where gates are noisy, the raw mean depends on the settings, which each first call chooses anew.
    if options.get("mitigation") == "readout" or (options.get("mitigation") and not is_first):
        raw = np.swapaxes([(result.data.raw_evs, result.data.raw_stds) for result in results], 0, 1)
        assert_calibrated(*raw, sees=0.15)
    return values, stds


@both_kinds_of_call
@pytest.mark.parametrize("spread", [10, 0.3], ids=["random state", "near a determinant"])
def test_without_mitigation(spread, is_first):
    """The planner trusts its model of the state near a determinant, and not elsewhere."""
    state = np.eye(8)[3] + spread * random_state(3, 1)
    state /= np.linalg.norm(state)
    operators = unrelated_observables(3, 30)
    values, stds = repeated(preparation(state), operators, 0.03, 80, is_first)
    assert_calibrated(values, stds, [mean(operator, state) for operator in operators], sees=0.1)


@both_kinds_of_call
def test_with_readout_correction(is_first):
    """The only noise is in the readout, which is corrected exactly, so the truth is the noiseless value."""
    state, operators = random_state(3, 1), unrelated_observables(3, 30)
    options = {"backend": noisy_simulator(2, perfect=["unitary"]), "mitigation": "readout"}
    values, stds = repeated(in_one_gate(state), operators, 0.04, 50, is_first, **options)
    assert_calibrated(values, stds, [mean(operator, state) for operator in operators], sees=0.1)


@both_kinds_of_call
def test_with_post_selection_and_mirrors(is_first):
    """The ansatz meets no noise, so all of it is the measurement's, and mitigation removes that."""
    state = random_state(3, 1, 1)
    operators = unrelated_observables(3, 8, num_particles=1)
    backend = noisy_simulator(2, gate=0.05, perfect=["unitary"])
    options = {"backend": backend, "mitigation": "auto", "num_particles": 1}
    values, stds = repeated(in_one_gate(state), operators, 0.04, 100, is_first, **options)
    assert_calibrated(values, stds, [mean(operator, state) for operator in operators], sees=0.13)
