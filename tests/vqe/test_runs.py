"""What a run of ShadowVQE costs, reports and keeps. The oracle of its cost is what the service was sent."""

import logging
import pickle
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from matplotlib import pyplot
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError, ShadowVQE, plots
from qiskit_fermionic_shadows._base.warning_kinds import AccuracyWarning
from qiskit_fermionic_shadows.data.budget import CapError
from tests.chemistry.references import exact_energy
from tests.driver.test_bill import by_formula, pair, silent_backend
from tests.oracles import assert_agrees, ground_state, molecule

pytestmark = pytest.mark.filterwarnings("ignore:The device's noise is likely")

H2, LOWEST, _ = ground_state("H2")
ANSATZ = pair(Parameter("t"))
ENERGY = exact_energy(ANSATZ, H2)
# Ten minutes are only 15,000 of its shots.
SLOW = ANSATZ.copy()
SLOW.delay(40, 0, unit="ms")


def bounded(bounds):
    ansatz = ANSATZ.copy()
    ansatz.parameter_bounds = bounds
    return ansatz


def solve(estimator, aux_operators=None, ansatz=ANSATZ, **options):
    vqe = ShadowVQE(estimator, ansatz, **{"initial_point": [1.0], "accuracy": 3e-3, **options})
    return vqe.compute_minimum_eigenvalue(H2, aux_operators)


def test_each_iteration_is_one_job_and_the_result_has_the_bill(caplog):
    backend, calls = silent_backend(), []
    estimator = FermionicShadowEstimator(backend, mitigation=None, seed=0)
    with caplog.at_level(logging.INFO, "qiskit_fermionic_shadows.vqe"):
        result = solve(estimator, callback=lambda *given: calls.append((*given, len(backend.service.jobs))))
    assert [(call[0], call[-1]) for call in calls[:-1]] == [(n, n) for n in range(1, len(calls))]
    assert (result.rounds, result.total_shots) == (len(backend.service.jobs), backend.service.executions)
    assert result.device_seconds == pytest.approx(by_formula(backend.service))
    assert len(result.history) == len(calls) == caplog.text.count("shots")
    for (_, point, energy, details, _), entry in zip(calls, result.history, strict=True):
        assert_agrees((energy, details["std"]), ENERGY(point))
        assert (entry.energy, entry.total_shots) == (energy, details["total_shots"])
    assert (estimator.options.one_round, estimator.options.max_seconds) == (False, None)
    assert pickle.loads(pickle.dumps(result)).eigenvalue == result.eigenvalue


def test_steps_take_cheap_mitigation_and_the_last_energy_all():
    used = []

    class Watched(FermionicShadowEstimator):
        def run(self, pubs, *, precision=None):
            job = super().run(pubs)
            used.append(job.result()[0].metadata["mitigation"])
            return job

    result = solve(Watched(FakeManilaV2(), seed=0))
    assert ["twirling" in names for names in used] == [False] * (len(used) - 1) + [True]
    assert all("readout" in names for names in used)
    assert result.converged
    assert ENERGY(result.optimal_point) - LOWEST < 2 * 3e-3
    error = np.hypot(result.eigenvalue_std, result.eigenvalue_systematic_error)
    assert_agrees((result.eigenvalue, error), ENERGY(result.optimal_point))


@pytest.mark.parametrize("cap", [{"max_shots": 40_000}, {"max_seconds": 16}])
def test_a_cap_on_the_whole_run_is_kept_and_so_is_the_best_point(cap):
    backend = silent_backend()
    with pytest.warns(UserWarning, match=f"not converged.*{next(iter(cap))}"):
        result = solve(FermionicShadowEstimator(backend, mitigation=None, seed=0), accuracy=1e-3, **cap)
    assert not result.converged
    assert result.total_shots == backend.service.executions <= cap.get("max_shots", np.inf)
    assert by_formula(backend.service) <= cap.get("max_seconds", np.inf)
    assert ENERGY(result.optimal_point) < ENERGY([1.0]) - 0.1
    assert_agrees((result.eigenvalue, result.eigenvalue_std), ENERGY(result.optimal_point))


def test_a_cap_that_allows_no_call_is_refused_before_any_shot():
    backend = silent_backend()
    with pytest.raises(ValueError, match="max_shots=20"):
        solve(FermionicShadowEstimator(backend), max_shots=20)
    assert not backend.service.jobs


def test_a_long_run_starts_only_under_a_cap_and_the_advised_one_will_do():
    backend = silent_backend()
    estimator = FermionicShadowEstimator(backend, mitigation=None, seed=0)
    with pytest.raises(CapError, match="no cap is set") as caught:
        solve(estimator, ansatz=SLOW)
    assert not backend.service.jobs
    likely, cap = map(float, re.findall(r"\d+", str(caught.value).replace(",", ""))[:2])
    result = solve(estimator, ansatz=SLOW, max_seconds=cap)
    assert result.converged
    assert cap / 3 < result.device_seconds < 3 * likely


def test_an_uncapped_run_that_goes_far_past_ten_minutes_stops_with_its_best_point():
    class Optimistic(FermionicShadowEstimator):
        """Its predictions are far too low in the forecast, which has no cap."""

        def predict_cost(self, pubs, *, precision=None):
            cost = super().predict_cost(pubs, precision=precision)
            return cost if self.options.max_seconds else replace(cost, seconds=cost.seconds / 1000)

    backend = silent_backend()
    with pytest.warns(AccuracyWarning, match="max_seconds"):
        result = solve(Optimistic(backend, mitigation=None, seed=0), ansatz=SLOW, accuracy=1e-3)
    assert 600 < result.device_seconds <= 1200
    assert ENERGY(result.optimal_point) - LOWEST < 0.02
    assert_agrees((result.eigenvalue, result.eigenvalue_std), ENERGY(result.optimal_point))


def test_a_large_systematic_error_is_not_called_converged():
    class Unsure(FermionicShadowEstimator):
        def run(self, pubs, *, precision=None):
            job = super().run(pubs)
            job.result()[0].data.systematic_errors[...] = 0.05
            return job

    with pytest.warns(AccuracyWarning, match="systematic error of 0.05"):
        assert not solve(Unsure(seed=0)).converged


def test_an_interrupt_keeps_the_best_point():
    def interrupt(*_):
        raise KeyboardInterrupt

    vqe = ShadowVQE(FermionicShadowEstimator(seed=0), ANSATZ, initial_point=[1.0], callback=interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        vqe.compute_minimum_eigenvalue(H2)
    result = caught.value.vqe_result
    assert result is vqe.last_result
    assert not result.converged
    assert ENERGY(result.optimal_point) < ENERGY([1.0]) - 0.1
    assert_agrees((result.eigenvalue, result.eigenvalue_std), ENERGY(result.optimal_point))


@pytest.mark.filterwarnings("ignore:.*checkpoint")
@pytest.mark.parametrize("options", [{}, {"max_shots": 10**7}])
def test_a_failed_run_resumes_from_its_checkpoint_without_paying_twice(options, tmp_path):
    backend = silent_backend()
    jobs, make = (
        backend.service.jobs,
        partial(FermionicShadowEstimator, backend, mitigation=None, checkpoint=tmp_path),
    )
    backend.service.on_submit = lambda sent: (
        len(jobs) == 2 and setattr(sent, "error", ConnectionError("down"))
    )
    with pytest.raises(SamplingError) as caught:
        solve(make(), **options)
    jobs["job-1"].error = None
    result = solve(make(), **options)
    assert result.converged
    assert result.history[0].energy == caught.value.vqe_result.history[0].energy
    assert (result.total_shots, result.rounds) == (backend.service.executions, len(jobs))
    assert solve(make(), **options).eigenvalue == result.eigenvalue
    assert result.total_shots == backend.service.executions


@pytest.mark.filterwarnings("ignore:.*already finished")
def test_a_script_that_dies_in_the_queue_retraces_its_run_without_a_checkpoint():
    backend = silent_backend()
    jobs = backend.service.jobs
    backend.service.on_submit = lambda sent: len(jobs) == 2 and setattr(sent, "error", ConnectionError())
    with pytest.raises(SamplingError):
        solve(FermionicShadowEstimator(backend, mitigation=None))
    jobs["job-1"].error = None
    result = solve(FermionicShadowEstimator(backend, mitigation=None))
    assert (result.total_shots, result.rounds) == (backend.service.executions, len(jobs))


def test_a_device_that_drifts_is_not_said_to_have_converged():
    class Drifting(FermionicShadowEstimator):
        def run(self, pubs, *, precision=None):
            shift = SparsePauliOp("IIII", 0.1 * (np.ndim(pubs[0][2]) == 1))
            return super().run([(pub[0], pub[1] + shift, *pub[2:]) for pub in pubs])

    with pytest.warns(UserWarning, match="drifted"):
        assert not solve(Drifting(seed=0)).converged


def test_a_jump_of_the_device_between_two_steps_does_not_hold_the_search_back():
    calls = []

    class Jumping(FermionicShadowEstimator):
        def run(self, pubs, *, precision=None):
            shift = SparsePauliOp("IIII", 0.5 * bool(calls))
            return super().run([(pub[0], pub[1] + shift, *pub[2:]) for pub in pubs])

    result = solve(Jumping(seed=0), initial_point=[0.4], callback=lambda *given: calls.append(given))
    assert result.converged
    assert ENERGY(result.optimal_point) - LOWEST < 2 * 3e-3


@pytest.mark.parametrize("kind", [list, dict])
def test_auxiliary_operators_come_back_as_they_were_given(kind):
    operators = {"z": SparsePauliOp("IIIZ"), "zero": 0, "none": None, "empty": SparsePauliOp("XXXX", 0)}
    result = solve(FermionicShadowEstimator(seed=0), operators if kind is dict else list(operators.values()))
    found = result.aux_operators_evaluated
    found = found if kind is dict else dict(zip(operators, found, strict=True))
    exact = exact_energy(ANSATZ, operators["z"])(result.optimal_point)
    assert_agrees((found["z"][0], found["z"][1]["std"]), exact)
    assert found["zero"][0] == found["empty"][0] == 0


def test_a_constant_and_a_parameter_that_changes_nothing_take_no_search():
    estimator, phase = FermionicShadowEstimator(seed=0), QuantumCircuit(1)
    phase.rz(Parameter("t"), 0)
    constant = ShadowVQE(estimator, phase).compute_minimum_eigenvalue(SparsePauliOp("I", 2))
    assert (constant.eigenvalue, constant.total_shots, constant.converged) == (2, 0, True)
    flat = ShadowVQE(estimator, phase).compute_minimum_eigenvalue(SparsePauliOp("Z"))
    assert (flat.eigenvalue, flat.converged, flat.cost_function_evals) == (1, True, 2)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"accuracy": 0}, ValueError, "accuracy must be"),
        ({"max_seconds": -1}, ValueError, "max_seconds must be"),
        ({"callback": 1}, TypeError, "callback must be"),
        ({"initial_point": [0, 1]}, ValueError, "one value for each"),
        ({"initial_point": [np.nan]}, ValueError, "NaN"),
        ({"ansatz": pair(0.1)}, ValueError, "no parameters"),
        ({"ansatz": "UCCSD"}, TypeError, "QuantumCircuit"),
        ({"estimator": None}, TypeError, "estimator must be"),
        (
            {"estimator": StatevectorEstimator(), "max_shots": 10},
            TypeError,
            "need a FermionicShadowEstimator",
        ),
        ({"operator": SparsePauliOp("ZZ")}, ValueError, "same mapper"),
        ({"operator": SparsePauliOp("ZZZZ", 1j)}, ValueError, "Hermitian"),
        ({"operator": molecule("H4").hamiltonian.second_q_op()}, ValueError, "8 modes"),
        ({"operator": 1.5}, TypeError, "SparsePauliOp"),
        ({"ansatz": bounded([(1, 0)])}, ValueError, "lower bound first"),
        ({"ansatz": bounded([(0, 1), (0, 1)])}, ValueError, "for each of its 1"),
        ({"others": [SparsePauliOp("Z")]}, ValueError, "same mapper"),
    ],
)
def test_bad_input_is_refused_before_any_shot(changes, error, words):
    backend = silent_backend()
    given = {"estimator": FermionicShadowEstimator(backend), "ansatz": ANSATZ, **changes}
    operator, others = given.pop("operator", H2), given.pop("others", None)
    with pytest.raises(error, match=words):
        ShadowVQE(**given).compute_minimum_eigenvalue(operator, others)
    assert not backend.service.jobs


def test_the_plot_shows_each_energy_against_the_shots():
    result = solve(FermionicShadowEstimator(seed=0))
    ax = plots.plot_vqe(result, exact=LOWEST)
    assert ax.lines[0].get_xydata().tolist() == [
        [entry.total_shots, entry.energy] for entry in result.history
    ]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Shots spent", "Energy")
    pyplot.close("all")
