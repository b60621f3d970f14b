"""Backends and samplers that return something else than was asked, or take only jobs of some sizes."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BitArray
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import Target

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError
from qiskit_fermionic_shadows.devices.jobs import Limits
from qiskit_fermionic_shadows.devices.replies import Reply
from qiskit_fermionic_shadows.devices.stated_limits import with_stated_limits
from qiskit_fermionic_shadows.driver.jobs.delivery import Delivery
from qiskit_fermionic_shadows.storage.checkpoint.job_plans import JobPlan
from tests.devices.doubles import line_device, rdm_of, tangled
from tests.devices.service import Provider, Spoiler, counts_of, full_report
from tests.oracles import assert_agrees

OBSERVABLE = SparsePauliOp(["XZX", "YZY", "IZZ", "IXY", "ZII"], [1, 0.5, 0.3, 0.2, 0.9])
EXACT = Statevector(tangled(3)).expectation_value(OBSERVABLE).real


def energy(backend=None, **options):
    """Check the value, and return the bill."""
    estimator = FermionicShadowEstimator(backend, seed=1, mitigation=None, **options)
    [result] = estimator.run([(tangled(3), OBSERVABLE)], precision=0.03).result()
    assert_agrees((result.data.evs, result.data.stds), EXACT)
    return result.metadata["total_shots"]


def binary(value):
    return f"{value:03b}"


REPORTS = {
    "counts alone": lambda shots: {"counts": counts_of(shots)},
    "binary counts, empty memory": lambda shots: {"counts": counts_of(shots, binary), "memory": []},
    "integer keys, float counts": lambda shots: {
        "counts": {k: 1.0 * n for k, n in counts_of(shots, int).items()}
    },
    "binary memory": lambda shots: full_report(shots, binary),
    "memory alone": lambda shots: {"memory": [hex(shot) for shot in shots]},
    "memory cut short": lambda shots: {"counts": counts_of(shots), "memory": [hex(shots[0])]},
    "memory of zeros": lambda shots: {"counts": counts_of(shots), "memory": ["0x0"] * len(shots)},
    "mitigated counts beside memory": lambda shots: {
        **full_report(shots),
        "counts": {"0x0": 1.1, "0x1": -0.1},
    },
}


@pytest.mark.parametrize("name", REPORTS)
def test_every_form_of_shots_gives_the_right_value(name):
    backend = Provider(REPORTS[name])
    assert energy(backend) == backend.shots


def test_a_users_backend_sampler_reads_counts_too():
    energy(sampler=BackendSamplerV2(backend=Provider(REPORTS["counts alone"])))


def test_a_sampler_that_turns_counts_into_zeros_is_refused_and_true_zeros_are_not():
    class Logged(BackendSamplerV2):
        def run(self, pubs, *, shots=None):
            return super().run(pubs, shots=shots)

    with pytest.raises(ValueError, match=r"gives only zeros.*Pass the backend itself"):
        energy(sampler=Logged(backend=Provider(REPORTS["counts alone"])))
    backend = Provider()
    [result] = (
        FermionicShadowEstimator(sampler=Logged(backend=backend), mitigation=None)
        .run([(QuantumCircuit(1), "Z")])
        .result()
    )
    assert result.data.evs == 1
    assert result.metadata["total_shots"] == backend.shots


def test_shots_made_from_counts_are_shuffled():
    def fail_later(shots, circuits):
        return "the fridge is warm" if backend.jobs else None

    backend, circuit = Provider(REPORTS["counts alone"], refuse=fail_later), QuantumCircuit(1)
    circuit.h(0)
    with pytest.raises(SamplingError) as caught:
        FermionicShadowEstimator(backend, mitigation=None).run([(circuit, "Z")], precision=0.001).result()
    bits = caught.value.samples[0].bits[:, 0]
    changes = np.mean(bits[1:] != bits[:-1])
    assert abs(changes - 0.5) < 5 * 0.5 / np.sqrt(len(bits)) < 0.45


def test_results_in_another_order_are_matched_by_name():
    energy(Provider(spoil=lambda results: results[::-1]))


def test_the_bits_that_an_ansatz_measures_are_not_taken_for_the_modes():
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.cx(0, 1)
    circuit.x(0)
    [result] = (
        FermionicShadowEstimator(line_device(2), mitigation=None)
        .run([(circuit, ["IZ", "ZI"])], precision=0.1)
        .result()
    )
    np.testing.assert_array_equal(result.data.evs, [1, -1])


def probabilities(shots):
    return {"counts": {key: n / len(shots) for key, n in counts_of(shots).items()}}


def disagreeing(shots):
    return {"counts": counts_of(shots), "memory": [hex(shot | 1) for shot in shots]}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"report": probabilities}, "quasi-probabilities"),
        ({"report": lambda shots: {"counts": {"0x0": 1.0}}}, "quasi-probabilities"),
        ({"report": lambda shots: {}}, "neither shots nor whole counts"),
        ({"report": disagreeing}, "disagrees with its counts"),
        ({"report": lambda shots: {"memory": [[[0.1, 0.2]]] * len(shots)}}, "raw signals"),
        ({"report": lambda shots: full_report([shot + 8 for shot in shots])}, "3 bits wide"),
        ({"report": lambda shots: full_report(shots, "{:05b}".format)}, "3 bits wide"),
        ({"spoil": lambda results: [{**r, "header": {"memory_slots": 2}} for r in results]}, "2 bits wide"),
        ({"spoil": lambda results: results + results}, "results for"),
    ],
)
def test_what_cannot_be_shots_is_refused(options, cause):
    with pytest.raises(SamplingError, match=cause):
        energy(Provider(**options))


def test_the_way_out_of_a_memory_that_disagrees_works():
    energy(
        sampler=BackendSamplerV2(backend=Provider(disagreeing), options={"run_options": {"memory": False}})
    )


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda name, bits: ("other", bits), "registers"),
        (lambda name, bits: (None, bits), "0 results"),
        (lambda name, bits: (name, bits.slice_bits([0, 1])), "2 bits wide"),
        (lambda name, bits: (name, BitArray(np.stack([bits.array] * 2), 3)), "rows"),
        (lambda name, bits: (name, bits.array.astype(complex)), "not a BitArray"),
        (lambda name, bits: (name, BitArray(bits.array[..., :0, :], 3)), "gave 0 shots"),
    ],
)
def test_a_samplers_result_of_the_wrong_form_is_refused(spoil, cause):
    with pytest.raises(SamplingError, match=cause):
        energy(sampler=Spoiler(spoil))


@pytest.mark.parametrize("kept", [lambda n: n - 1, lambda n: int(0.9 * n), lambda n: min(n, 50)])
def test_missing_shots_are_made_up_for_and_billed(kept):
    sampler = Spoiler(lambda name, bits: (name, BitArray(bits.array[..., : kept(bits.num_shots), :], 3)))
    with pytest.warns(UserWarning, match="further jobs made up"):
        assert energy(sampler=sampler) == sampler.shots


def test_surplus_counts_are_dropped_at_random():
    class Generous(Provider):
        def run(self, circuits, shots=1024, **options):
            return super().run(circuits, 2 * shots, **options)

    backend = Generous(REPORTS["counts alone"])
    assert energy(backend) == backend.shots


@pytest.mark.parametrize(
    "how", [lambda rest: rest, lambda rest: [{**rest[0], "header": {}, "success": False}, *rest]]
)
def test_a_failed_circuit_does_not_lose_the_others_of_its_job(how, tmp_path):
    first = Provider(spoil=lambda results: how(results[1:]) if len(results) > 1 else results)
    with pytest.raises(SamplingError, match="no result for a circuit") as caught:
        energy(first, checkpoint=tmp_path)
    assert caught.value.shots == first.shots - first.jobs[-1][0]
    second = Provider()
    assert energy(second, checkpoint=tmp_path) == caught.value.shots + second.shots


def with_validator(backend):
    backend.options.set_validator("shots", (100, 2000))


WAYS_TO_STATE = [
    lambda backend: vars(backend).update(MIN_SHOTS=100, MAX_SHOTS=2000),
    lambda backend: vars(backend).update(_min_shots=100, _max_shots=2000),
    lambda backend: vars(backend).update(
        configuration=lambda: SimpleNamespace(min_shots=100, max_shots=2000)
    ),
    lambda backend: vars(backend).update(
        _device=SimpleNamespace(properties=SimpleNamespace(service=SimpleNamespace(shotsRange=(100, 2000))))
    ),
    with_validator,
]


@pytest.mark.parametrize("state", WAYS_TO_STATE)
def test_stated_limits_are_found(state):
    backend = Provider()
    assert with_stated_limits(Limits(), backend) == Limits()
    state(backend)
    assert with_stated_limits(Limits(), backend) == Limits(least_shots=100, most_shots=2000)


def test_a_most_of_one_shot_is_no_limit():
    assert with_stated_limits(Limits(), SimpleNamespace(_max_shots=1)) == Limits()


@pytest.mark.filterwarnings("ignore:.*runs at least")
@pytest.mark.parametrize("scheme", ["auto", "fgu"])
def test_the_cap_counts_what_a_least_number_adds(scheme):
    def collect(cap):
        backend.MIN_SHOTS = 2000
        estimator = FermionicShadowEstimator(backend, scheme=scheme, max_shots=cap, mitigation=None, seed=1)
        return estimator.collect(tangled(2), order=1, precision=0.1)

    backend = Provider()
    with pytest.raises(ValueError, match="raise max_shots") as caught:
        collect(5000)
    assert backend.shots == 0
    advice = int(re.search(r"max_shots to ([\d,]+)", str(caught.value))[1].replace(",", ""))
    assert 5000 < collect(advice).shots == backend.shots <= advice


def test_stated_limits_are_never_tried():
    def refuse(shots, circuits):
        assert 100 <= shots <= 300
        assert circuits <= 2

    backend = Provider(refuse=refuse)
    backend.MIN_SHOTS, backend.MAX_SHOTS, backend.max_circuits = 100, 300, 2
    assert energy(backend) == backend.shots


def test_a_limit_that_the_provider_does_not_state_is_left_to_the_user():
    backend = Provider(refuse=lambda shots, circuits: "zu viele" if circuits > 3 else None)
    with pytest.raises(SamplingError, match=r"zu viele.*set min_shots, max_shots"):
        energy(backend)
    backend.max_circuits = 3
    assert energy(backend) == backend.shots


@pytest.mark.filterwarnings("ignore:.*runs at least")
@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"mitigation": None}, {"order": 1}),
        ({"mitigation": None}, {"order": 1, "precision": 0.001}),
        ({"mitigation": None, "scheme": "fgu"}, {"order": 1}),
        ({"mitigation": None}, {"observables": OBSERVABLE}),
        ({"mitigation": None}, {"observables": OBSERVABLE, "precision": 0.001}),
        ({"mitigation": None}, {"observables": OBSERVABLE, "order": 1}),
        ({"mitigation": "readout"}, {"observables": OBSERVABLE}),
        ({}, {"observables": OBSERVABLE}),
    ],
)
def test_a_least_number_never_takes_a_call_past_its_shots(options, wanted):
    backend = Provider()
    backend.min_shots = 170
    shadow = FermionicShadowEstimator(backend, seed=1, **options).collect(tangled(3), shots=15_000, **wanted)
    assert 10_000 < shadow.shots == backend.shots <= 15_000
    assert min(backend.jobs)[0] >= 170
    if "observables" in wanted:
        assert_agrees(shadow.expectation(OBSERVABLE), EXACT)
    else:
        assert_agrees(shadow.rdm(1), rdm_of(tangled(3)))


def test_shots_that_cannot_give_each_circuit_the_least_number_are_refused():
    backend = Provider()
    backend.min_shots = 1000
    estimator = FermionicShadowEstimator(backend, mitigation=None, seed=1)
    with pytest.raises(ValueError, match="at least 1,000 shots of every circuit") as caught:
        estimator.collect(tangled(3), order=1, shots=2500)
    assert not backend.shots
    advice = int(re.search(r"takes at least ([\d,]+),", str(caught.value))[1].replace(",", ""))
    assert estimator.collect(tangled(3), order=1, shots=advice).shots == advice


def test_a_most_number_costs_no_further_shot_even_without_a_gate_to_repeat_a_circuit():
    backend = Provider()
    backend.MAX_SHOTS, backend._target = 20, Target.from_configuration(["u", "cx", "measure"], 3)
    shadow = FermionicShadowEstimator(backend, mitigation=None, seed=1).collect(
        tangled(2), order=1, shots=1501
    )
    assert_agrees(shadow.rdm(1), rdm_of(tangled(2)))
    assert max(backend.jobs)[0] == 20
    assert backend.shots == shadow.shots <= 1501


@settings(max_examples=60, deadline=None)
@given(st.integers(1, 300), st.integers(1, 40), st.integers(0, 200), st.integers(1, 9))
def test_each_setting_gets_just_its_own_shots_within_any_limits(shots, least, span, circuits):
    limits = Limits(least_shots=least, most_shots=least + span, most_rows=circuits)
    rows = [np.array([0, 0, 2]), np.array([1])]
    delivery, sent = Delivery(JobPlan(shots, list(enumerate(rows))), 1), 0
    for request in delivery.requests(limits):
        assert least <= request.shots <= least + span
        assert len(request.slots) <= circuits
        marks = np.concatenate([10 * task + settings for task, settings in delivery.pubs(request).values()])
        bits = np.repeat(marks.astype(np.uint8)[:, None, None], request.shots, axis=1)
        delivery.add(request, Reply([(0, bits)]), "id")
        sent += bits.size
    result = delivery.result(np.random.default_rng(0))
    np.testing.assert_array_equal(result["bits"][:, :, 0], np.repeat([[0], [0], [2], [11]], shots, axis=1))
    assert result["extra_shots"] == sent - 4 * shots <= 3 * (least - 1)


def test_ffsims_sampler_is_refused_by_name():
    with pytest.raises(TypeError, match=r"FfsimSampler.*Leave sampler= out"):
        FermionicShadowEstimator(sampler=pytest.importorskip("ffsim.qiskit").FfsimSampler())
