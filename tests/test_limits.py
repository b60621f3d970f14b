import tracemalloc

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows._base.limits import checked_count, checked_precision
from qiskit_fermionic_shadows.algebra.rdm import check_size
from tests.samplers import ForbiddenSampler, GatedSampler

SHOTS = r"[\d,.e+]{5,} shots.*looser precision"
RANGE = r"between 1e-120 and 1e\+120"
MEMORY = r"would need [\d,.e+]+ GB of memory, above the limit of 8 GB\. \w"


def spread(n):
    circuit = QuantumCircuit(n)
    circuit.h(range(n))
    return circuit


def estimator(**options):
    return FermionicShadowEstimator(sampler=ForbiddenSampler(), **options)


def one_sample(n):
    return FermionicShadow.from_samples([np.arange(2 * n)], [[0] * n])


REFUSALS = {
    "run to 1e-9": (lambda: estimator().run([(spread(2), "ZZ")], precision=1e-9), SHOTS),
    "run to 1e-300": (lambda: estimator().run([(spread(2), "ZZ")], precision=1e-300), RANGE),
    "coefficients of 1e200": (lambda: estimator().run([(spread(2), {"ZZ": 1e200})]), r"1\.0e\+200.*unit"),
    "a small coefficient to 1e-9": (
        lambda: FermionicShadowEstimator().run([(spread(2), {"ZZ": 0.1})], precision=1e-9).result(),
        SHOTS,
    ),
    "huge coefficients": (lambda: estimator().run([(spread(2), {"ZZ": 1e12})]), SHOTS),
    "fgu to 1e-6": (
        lambda: estimator(scheme="fgu").run([(spread(4), "IIZZ")], precision=1e-6).result(),
        SHOTS,
    ),
    "collect to 1e-9": (lambda: estimator().collect(spread(12), precision=1e-9), SHOTS),
    "collect to 1e-300": (lambda: estimator().collect(spread(4), precision=1e-300), RANGE),
    "collect to 1e-100": (lambda: estimator().collect(spread(4), precision=1e-100), SHOTS),
    "declared collect to 1e-9": (
        lambda: estimator(real_state=True).collect(spread(4), precision=1e-9),
        SHOTS,
    ),
    "1e15 shots": (lambda: estimator().collect(spread(4), shots=10**15), "1,000,000,000,000,000 shots"),
    "a cap of one's own": (
        lambda: estimator(max_shots=99).collect(spread(4), shots=100),
        "100 shots.*cap of 99",
    ),
    "too many draws": (lambda: estimator(scheme="fgu").collect(spread(8), shots=10**9), MEMORY),
    "collecting a 4-RDM of 30 modes": (lambda: estimator().collect(spread(30), order=4), MEMORY),
    "collecting a 2-RDM of 500 modes": (lambda: estimator().collect(spread(500)), MEMORY),
    "a 4-RDM of 30 modes": (lambda: one_sample(30).rdm(4), MEMORY),
    "an unpacked 4-RDM of 12 modes": (lambda: one_sample(12).rdm(4), MEMORY + "ass packed=True"),
    "order 5": (lambda: one_sample(8).rdm(5), "order is 5.*at most 4"),
    "an order above the modes": (lambda: estimator().collect(spread(2), order=3), r"number of modes \(2\)"),
    "513 modes in run": (lambda: estimator().run([(spread(513), "Z" * 513)]), "513 modes.*512"),
    "513 modes in collect": (lambda: estimator().collect(spread(513), order=1), "513 modes.*512"),
    "513 modes in samples": (lambda: one_sample(513), "513 modes.*512"),
    "no modes": (lambda: estimator().collect(QuantumCircuit(0)), "0 modes"),
    "a long projector": (
        lambda: estimator().run([(spread(40), "0" * 40)]),
        r"1\.1e\+12 Pauli strings.*sampler",
    ),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_request_past_a_limit_is_refused_with_its_size_before_any_shot(name):
    request, message = REFUSALS[name]
    with pytest.raises(ValueError, match=message) as refusal:
        request()
    assert len(str(refusal.value)) < 300


def test_an_rdm_is_refused_before_its_memory_is_taken():
    shadow = one_sample(30)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=MEMORY):
            shadow.rdm(4)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_a_run_that_proves_too_costly_stops_within_the_cap():
    sampler = GatedSampler()
    job = FermionicShadowEstimator(sampler=sampler, max_shots=20_000).run([(spread(2), "ZZ")], precision=1e-3)
    with pytest.raises(ValueError, match="cap of 20,000"):
        job.result()
    assert sampler.shots <= 20_000


@pytest.mark.parametrize(
    ("order", "packed", "most"),
    [(2, False, 71), (3, True, 23), (3, False, 23), (4, True, 14), (4, False, 11)],
)
def test_the_largest_rdms_are_those_in_the_manual(order, packed, most):
    check_size(most, order, packed)
    with pytest.raises(ValueError, match=MEMORY):
        check_size(most + 1, order, packed)


def test_a_one_body_rdm_fits_on_the_most_modes():
    assert one_sample(512).rdm(1).value.shape == (512, 512)


def test_a_precision_looser_than_any_value_is_met_at_once():
    observable = SparsePauliOp(["XX", "ZI"])
    for precision in (10, 1e100):
        [result] = (
            FermionicShadowEstimator(seed=0).run([(spread(2), observable)], precision=precision).result()
        )
        assert abs(result.data.evs) <= 4
        assert 0 < result.data.stds <= 4
        assert result.metadata["total_shots"] < 1000


@pytest.mark.parametrize("value", [1000, 1e3, np.int16(1000), np.float32(1000), np.array(1000)])
def test_counts_and_precisions_may_be_any_scalar(value):
    count, precision = checked_count(value, "shots"), checked_precision(value)
    assert (type(count), count, type(precision), precision) == (int, 1000, float, 1000.0)


@pytest.mark.parametrize("value", [0, -5, 2.5, np.nan, np.inf, True, "10", None, [10], 1j])
def test_a_count_must_be_a_whole_number(value):
    with pytest.raises(ValueError, match="shots must be a whole number of at least 1"):
        checked_count(value, "shots")
