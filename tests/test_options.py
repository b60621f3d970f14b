import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import CoverScheme, FermionicShadowEstimator, FguScheme, analysis, predict_cost
from tests.mitigation.noisy import hydrogen
from tests.samplers import GatedSampler

PLUS = QuantumCircuit(2)
PLUS.h(0)
PUBS = [(PLUS, "IZ")]


def test_options_that_are_set_govern_the_next_call_and_not_one_that_waits():
    sampler = GatedSampler(closed=True)
    estimator = FermionicShadowEstimator(sampler=sampler, default_precision=0.1, mitigation=None)
    before = estimator.run(PUBS)
    estimator.options.default_precision = 0.05
    estimator.options.update(scheme="FGU", mitigation="readout")
    after = estimator.run(PUBS)
    sampler.gate.set()
    [before], [after] = before.result(), after.result()
    assert (before.metadata["target_precision"], after.metadata["target_precision"]) == (0.1, 0.05)
    assert "mitigation" not in before.metadata
    assert after.metadata["mitigation"] == ["readout"]
    assert (estimator.default_precision, estimator.options.scheme) == (0.05, FguScheme())
    assert copy.deepcopy(estimator).options.default_precision == 0.05
    estimator.options.max_shots = 10
    with pytest.raises(ValueError, match="max_shots"):
        estimator.run(PUBS).result()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_shots": 5, "default_precision": -1}, "default_precision must be"),
        ({"reference": [0.0]}, "used only by"),
        ({"backend": None}, r"backend is fixed.*FermionicShadowEstimator\(backend="),
        ({"default_shots": 100}, "no option default_shots.*default_precision"),
        ({"resilience_level": 1}, "mitigation"),
        ({"default_precison": 0.1}, "Did you mean default_precision"),
    ],
)
def test_a_refused_change_says_the_way_out_and_changes_nothing(changes, message):
    estimator = FermionicShadowEstimator(num_particles=1, mitigation="parity")
    before = repr(estimator)
    with pytest.raises((AttributeError, ValueError), match=message):
        estimator.options.update(**changes)
    with pytest.raises((AttributeError, ValueError), match=message):
        setattr(estimator.options, *list(changes.items())[-1])
    assert repr(estimator) == before


def test_a_view_has_other_options_and_shares_what_was_learned():
    estimator = FermionicShadowEstimator(FakeManilaV2(), seed=1)
    view, pubs = estimator.with_options(default_precision=0.004, max_seconds=1e4), [hydrogen()[:2]]
    assert (view.default_precision, estimator.default_precision) == (0.004, 1 / 64)
    before = view.predict_cost(pubs)
    estimator.run(pubs, precision=0.004).result()
    assert view.predict_cost(pubs).rounds < before.rounds
    assert view.run(pubs).result()[0].data.stds <= 0.004
    view.options.mitigation = None
    assert estimator.options.mitigation == "full"
    with pytest.raises(AttributeError, match="is fixed"):
        estimator.with_options(seed=2)


def test_runtimes_nested_options_point_to_the_samplers():
    with pytest.raises(AttributeError, match="sampler_options"):
        FermionicShadowEstimator().options.dynamical_decoupling.enable = True


def test_a_copy_of_the_options_keeps_its_values():
    estimator = FermionicShadowEstimator(default_precision=0.1)
    twins = copy.deepcopy(estimator.options), pickle.loads(pickle.dumps(estimator.options))
    estimator.options.default_precision = 0.2
    assert [twin.default_precision for twin in twins] == [0.1, 0.1]


@pytest.mark.parametrize("bad", [-1.5, object(), [[1], 2.5], b"\xff" * 3])
@pytest.mark.parametrize("name", sorted(set(dir(FermionicShadowEstimator().options)) - {"update"}))
def test_every_bad_option_is_named(name, bad):
    with pytest.raises((TypeError, ValueError), match=name):
        FermionicShadowEstimator(**{name: bad})


def test_shots_are_those_of_one_parameter_set_and_total_shots_those_of_the_pub():
    circuit = PLUS.copy()
    circuit.rz(Parameter("t"), 0)
    estimator = FermionicShadowEstimator(seed=1)
    single, sweep = estimator.run([(PLUS, "IZ"), (circuit, "IZ", np.arange(4.0))], precision=0.02).result()
    assert single.metadata["shots"] == single.metadata["total_shots"]
    # A variance of 1 takes 1 / precision² shots, as with Qiskit's BackendEstimatorV2.
    assert 2000 < sweep.metadata["shots"] < 4000
    assert sweep.metadata["total_shots"] > 3 * sweep.metadata["shots"]


def test_names_may_be_in_any_letter_case():
    assert CoverScheme(ensemble="NC") == CoverScheme(ensemble="nc")
    assert predict_cost("ZZ", scheme="Pauli-Shadow") == predict_cost("ZZ", scheme="pauli-shadow")
    upper, lower = (
        analysis.bernstein_shots(4, 1, epsilon=0.1, delta=0.1, ensemble=name) for name in ("FGU", "fgu")
    )
    assert upper == lower


@pytest.mark.parametrize("options", [{"seed": 1.5}, {"real_state": "no"}])
def test_a_bad_option_of_a_prediction_is_named(options):
    with pytest.raises(TypeError, match=next(iter(options))):
        predict_cost("ZZ", **options)
