"""The default scheme's intervals hold their level: with and without mitigation, in first and later calls."""

import numpy as np
import pytest

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.mitigation.noisy import noisy_simulator
from tests.oracles import preparation, random_state
from tests.schemes.operators import mean, on_qubits, two_body

RUNS = 120


@pytest.mark.parametrize("is_first", [True, False], ids=["first calls", "later calls"])
@pytest.mark.parametrize("mitigation", [None, "readout"])
def test_errors_in_units_of_the_standard_error_have_mean_0_and_variance_1(mitigation, is_first):
    """The only noise is in the readout, which is corrected exactly, so the truth is the noiseless value."""
    state = random_state(3, 1)
    operators = [on_qubits(two_body(3, seed, keep_spins=False)) for seed in range(8)]
    exact, pub = [mean(operator, state) for operator in operators], (preparation(state), operators)
    backend = noisy_simulator() if mitigation else None
    estimator, scores = None, []
    for seed in range(RUNS):
        if is_first or estimator is None:
            estimator = FermionicShadowEstimator(backend, mitigation=mitigation, seed=seed)
        [result] = estimator.run([pub], precision=0.04).result()
        scores.append((result.data.evs - exact) / result.data.stds)
    scores = np.array(scores)
    # Observables of one run share shots, so each run counts as one sample.
    for per_run, low, high in (
        (scores.mean(axis=1), 0, 0),
        ((scores**2).mean(axis=1), 0.95, 1),
        ((abs(scores) < 1.96).mean(axis=1), 0.95, 0.96),
    ):
        doubt = 4 * per_run.std(ddof=1) / np.sqrt(RUNS)
        assert low - doubt < per_run.mean() < high + doubt
