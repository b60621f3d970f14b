"""How many jobs a call takes on a device, and whether its cost was foreseen."""

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import AccuracyWarning, FermionicShadowEstimator, predict_cost
from qiskit_fermionic_shadows.planning.running_estimate import RunningEstimate
from qiskit_fermionic_shadows.schemes.auto.rotations import circuit_state
from tests.driver.test_bill import by_formula, pair, silent_backend
from tests.mitigation.noisy import determinant
from tests.oracles import assert_agrees, ground_state, preparation
from tests.schemes.auto.rotations.cases import lucj
from tests.schemes.operators import mean

pytestmark = pytest.mark.filterwarnings("ignore:The device's noise is likely")

H2 = ground_state("H2")[0]


def test_a_cheap_call_is_one_job_and_a_dear_one_two():
    for precision, jobs in [(0.02, 1), (5e-4, 2)]:
        backend = silent_backend()
        result = (
            FermionicShadowEstimator(backend, seed=1, mitigation=None)
            .run([(pair(-0.2), H2, None, precision)])
            .result()
        )
        assert len(backend.service.jobs) == result.metadata["rounds"] == jobs
        assert result[0].data.stds <= precision
        assert_agrees((result[0].data.evs, result[0].data.stds), mean(H2, Statevector(pair(-0.2)).data))


@pytest.mark.parametrize("options", [{"mitigation": None}, {"mitigation": "auto", "num_particles": (1, 1)}])
@pytest.mark.parametrize("scheme", ["auto", "sorted-insertion", "fgu"])
def test_later_steps_of_a_loop_take_one_round_and_keep_the_promise(options, scheme):
    estimator = FermionicShadowEstimator(FakeManilaV2(), scheme=scheme, seed=1, **options)
    circuit, precision = pair(Parameter("t")), 0.02 if scheme == "fgu" else 2e-3
    results = [estimator.run([(circuit, H2, [-0.01 * i], precision)]).result() for i in range(11)]
    assert sum(result.metadata["rounds"] for result in results[1:]) <= 12
    assert max(result[0].data.stds for result in results) <= precision


@pytest.mark.parametrize("one_round", [False, True])
@pytest.mark.parametrize("mitigation", [None, "auto", "full"])
def test_the_prediction_is_near_the_bill(mitigation, one_round):
    options = {"mitigation": mitigation, "num_particles": (1, 1), "one_round": one_round}
    estimator = FermionicShadowEstimator(FakeManilaV2(), seed=1, **options)
    pubs = [(pair(Parameter("t")), H2, [[-0.2], [0.1]])]
    cost, result = estimator.predict_cost(pubs, precision=3e-3), estimator.run(pubs, precision=3e-3).result()
    assert cost.seconds / result.metadata["device_seconds"] == pytest.approx(1.08, abs=0.41)
    assert cost.shots / result[0].metadata["total_shots"] == pytest.approx(1.08, abs=0.41)
    assert abs(cost.rounds - result.metadata["rounds"]) <= (not one_round)
    assert cost.device == "fake_manila"


def test_a_prediction_runs_nothing_and_changes_no_later_call():
    backend, pubs = silent_backend(), [(pair(-0.2), H2, None, 0.01)]
    assert FermionicShadowEstimator(backend).predict_cost(pubs).shots > 0
    assert not backend.service.jobs
    asked, fresh = (FermionicShadowEstimator(FakeManilaV2(), seed=3) for _ in range(2))
    asked.predict_cost(pubs)
    assert asked.run(pubs).result()[0].data.evs == fresh.run(pubs).result()[0].data.evs


def test_a_longer_repetition_delay_is_billed_and_makes_a_further_round_cheaper():
    costs = []
    for delay in (250e-6, 4e-3):
        backend = silent_backend()
        backend.configuration().default_rep_delay = delay
        cost = FermionicShadowEstimator(backend, mitigation=None).predict_cost([(pair(-0.2), H2, None, 3e-3)])
        assert cost.seconds == pytest.approx(2 * cost.rounds + cost.shots * (delay + 1e-4), rel=1e-3)
        costs.append(cost)
    assert [cost.rounds for cost in costs] == [1, 2]
    assert costs[1].shots < costs[0].shots


def test_the_function_says_whose_device_it_assumes():
    assert "Sycamore" in predict_cost(H2).device
    assert "4,000 shots a second" in predict_cost(H2, sampling_rate=4000).device


def test_a_call_that_is_sure_to_pass_the_cap_is_refused_before_any_job():
    backend = silent_backend()
    with pytest.raises(ValueError, match=r"is likely to take [\d,]+ seconds"):
        FermionicShadowEstimator(backend, max_seconds=20).run([(pair(-0.2), H2, None, 5e-4)]).result()
    assert by_formula(backend.service) == 0


@pytest.mark.parametrize("how", ["run", "with an RDM", "after a pilot"])
def test_a_long_call_on_a_paid_device_is_refused_before_its_first_job(how):
    backend, circuit = silent_backend(), pair(-0.2)
    estimator = FermionicShadowEstimator(
        backend, scheme="sorted-insertion" if how == "after a pilot" else "auto"
    )
    with pytest.raises(ValueError, match="no cap is set"):
        estimator.collect(circuit, observables=H2, order=2 if how == "with an RDM" else None, precision=5e-4)
    assert not backend.service.jobs


@pytest.mark.parametrize(
    ("observable", "precision"), [(H2, 2e-3), (SparsePauliOp("IIIZ"), 2e-3), (SparsePauliOp("IIZZ"), 3e-3)]
)
@pytest.mark.parametrize("has_numbers", [True, False])
def test_a_mitigated_determinant_ends_soon_and_near_its_forecast(observable, precision, has_numbers):
    circuit = determinant(4, [0, 2])[0]
    # This breaks the particle number, so that the readout's calibration has nearly all of the variance.
    circuit.rx(0 if has_numbers else 0.01, 3)
    estimator, pubs = (
        FermionicShadowEstimator(FakeManilaV2(), seed=1),
        [(circuit, observable, None, precision)],
    )
    cost, result = estimator.predict_cost(pubs), estimator.run(pubs).result()
    assert result.metadata["rounds"] <= 3 + ("cancellation" in result[0].metadata["mitigation"])
    assert result[0].data.stds <= precision
    # The plan takes all qubits to be misread alike, and one of these is far worse than the others.
    assert 0.4 < cost.seconds / result.metadata["device_seconds"] < 3


def test_no_planner_can_loop(monkeypatch):
    """This one takes every error for a little more than the precision."""
    monkeypatch.setattr(RunningEstimate, "variances", property(lambda _: np.array([0.0101])))
    with pytest.warns(AccuracyWarning, match="not reached in 16 rounds"):
        result = FermionicShadowEstimator(seed=1).run([(pair(-0.2), H2, None, 0.1)]).result()
    assert result.metadata["rounds"] <= 17
    assert_agrees((result[0].data.evs, result[0].data.stds), mean(H2, Statevector(pair(-0.2)).data))


@pytest.mark.parametrize("mode", [Session, Batch])
def test_a_local_session_on_a_noisy_backend_is_simulated_like_the_backend(mode):
    values = [
        FermionicShadowEstimator(where, seed=1).run([(pair(-0.2), H2)]).result()[0].data.evs
        for where in (mode(FakeManilaV2()), FakeManilaV2())
    ]
    assert values[0] == values[1]


@pytest.mark.parametrize("how", ["circuit", "ground state"])
def test_one_round_costs_little_more_with_nothing_declared(how):
    hamiltonian, _, state = ground_state("H3" if how == "circuit" else "H4")
    circuit = lucj(3, (2, 1), 1) if how == "circuit" else preparation(state)
    pubs = [(circuit, hamiltonian, None, 2e-3)]
    default, *single = (
        FermionicShadowEstimator(seed=seed, one_round=bool(seed)).run(pubs).result() for seed in range(3)
    )
    for result in single:
        assert result.metadata["rounds"] == 1
        assert result.metadata["device_seconds"] < 1.5 * default.metadata["device_seconds"]
        assert result[0].data.stds < 1.25 * 2e-3


def test_one_round_does_not_take_a_scrambled_state_for_the_ground_state(monkeypatch):
    # With room for so few amplitudes, this circuit cannot be followed.
    monkeypatch.setattr(circuit_state, "_MOST_AMPLITUDES", 4)
    hamiltonian, circuit = ground_state("H4")[0], efficient_su2(8, reps=1)
    circuit = circuit.assign_parameters(np.random.default_rng(0).normal(size=circuit.num_parameters))
    [result] = (
        FermionicShadowEstimator(seed=0, one_round=True).run([(circuit, hamiltonian, None, 5e-3)]).result()
    )
    assert result.data.stds < 1.1 * 5e-3
    assert_agrees((result.data.evs, result.data.stds), mean(hamiltonian, Statevector(circuit).data))


def test_error_bars_cover_when_rounds_are_paced():
    backend, scores = FakeManilaV2(), []
    for seed in range(30):
        estimator = FermionicShadowEstimator(backend, seed=seed, mitigation=None)
        scores += [estimator.run([(pair(-0.2), H2, None, 2e-3)]).result()[0].data for _ in range(5)]
    values, stds = np.array([(own.evs, own.stds) for own in scores]).T
    assert np.std(values / stds.mean(), ddof=1) == pytest.approx(1, abs=4 / np.sqrt(2 * len(values)))
