"""Sums of shadows."""

import copy
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_nature.second_q.mappers import ParityMapper

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows.data import origins
from qiskit_fermionic_shadows.data.plan import Samples
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state

STATE = random_state(4, 5, num_particles=(1, 1))
SAVED = Path(__file__).parents[1] / "storage" / "version-1"


def collect(seed, *, order=2, shots=4000, **options):
    circuit = preparation(STATE, options.get("mapper"))
    return FermionicShadowEstimator(seed=seed, mitigation=None, **options).collect(
        circuit, order=order, shots=shots
    )


def drawn(seed, count, num_modes=4):
    rng = np.random.default_rng(seed)
    permutations = rng.permuted(np.tile(np.arange(2 * num_modes), (count, 1)), axis=1)
    return FermionicShadow.from_samples(permutations, np.zeros((count, num_modes), dtype=bool))


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
def test_four_shadows_halve_the_error(scheme):
    parts = [collect(seed, scheme=scheme) for seed in range(4)]
    whole = sum(parts)
    assert whole.shots == sum(part.shots for part in parts)
    assert_agrees(whole.rdm(2), exact_rdm(STATE, 2), spread=(0.5, 1.5))
    assert whole.rdm(2).std.mean() == pytest.approx(parts[0].rdm(2).std.mean() / 2, rel=0.15)
    assert np.array_equal(whole.rdm(2), sum(reversed(parts)).rdm(2))


def test_fixed_schemes_and_orders_mix():
    whole = collect(1, order=1) + collect(2, scheme="cover") + collect(3, scheme="naive")
    assert "order 2" in repr(whole)
    assert_agrees(whole.rdm(2), exact_rdm(STATE, 2))


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda: drawn(1, 50, num_modes=3), "4 and 3 modes"),
        (lambda: collect(2, mapper=ParityMapper()), "different mappers"),
        (lambda: collect(2, scheme="fgu"), "fixed settings, against the random ensemble 'fgu'"),
    ],
)
def test_shadows_that_do_not_belong_together_are_refused(other, reason):
    with pytest.raises(ValueError, match=reason):
        collect(1) + other()


@pytest.mark.parametrize("weaker", [{}, {"num_particles": 2}])
def test_a_sum_has_the_symmetries_that_either_shadow_knows(weaker):
    first, second = collect(1, **weaker), collect(2, num_particles=(1, 1))
    for whole in (first + second, second + first):
        assert_agrees(whole.rdm(2), exact_rdm(STATE, 2))
        assert np.sum(whole.rdm(2).std ** 2) < np.sum(second.rdm(2).std ** 2)


def test_an_observable_counts_the_shots_that_were_planned_without_the_symmetry():
    operator = SparsePauliOp(["IIXX", "IIYY", "IXIX", "ZIZI"])
    first, second = (
        FermionicShadowEstimator(num_particles=numbers, seed=seed).collect(
            preparation(STATE), observables=operator, precision=0.02
        )
        for seed, numbers in enumerate([None, (1, 1)])
    )
    estimate = (first + second).expectation(operator)
    assert_agrees(estimate, Statevector(STATE).expectation_value(operator).real)
    assert estimate.std < 0.8 * 0.02


def test_shadows_of_different_particle_numbers_are_refused():
    other = FermionicShadowEstimator(seed=2, num_particles=1).collect(
        preparation(random_state(4, 1, 1)), shots=500
    )
    with pytest.raises(ValueError, match="not of one state"):
        collect(1) + collect(3, num_particles=(1, 1)) + other


def test_different_ensembles_are_refused():
    with pytest.raises(ValueError, match=r"'nc', against .* 'pauli'"):
        collect(1, scheme="nc", shots=500) + collect(2, scheme="pauli-shadow", shots=500)


def test_mitigated_and_unmitigated_shadows_are_refused():
    mitigated = FermionicShadow.load(SAVED / "mitigated")
    with pytest.raises(ValueError, match=r"unmitigated\(\)"):
        mitigated.unmitigated() + mitigated


def test_the_same_samples_are_refused_however_they_come_back(tmp_path):
    a, b = collect(1), collect(2)
    (a + b).save(tmp_path / "both")
    for other in (a, copy.deepcopy(a), a.unmitigated(), b + a, FermionicShadow.load(tmp_path / "both")):
        with pytest.raises(ValueError, match="same samples"):
            a + other


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
def test_a_seed_used_twice_on_a_simulator_is_refused_whatever_the_shots(scheme):
    with pytest.raises(ValueError, match="same seed"):
        collect(1, scheme=scheme, shots=1000) + collect(1, scheme=scheme, shots=2000)


class Device(BaseSamplerV2):
    """Its outcomes owe nothing to the estimator's seed."""

    def __init__(self):
        self._sampler = StatevectorSampler(seed=np.random.default_rng(1))

    def run(self, pubs, *, shots=None):
        return self._sampler.run(pubs, shots=shots)


def test_samples_of_one_job_are_refused_also_when_one_shadow_has_more():
    rescued, resumed, other = (
        origins.stamped(collect(1, shots=shots)._record, b"seed", job_ids=jobs)
        for shots, jobs in [(500, ["a"]), (1000, ["a", "b"]), (1500, ["c"])]
    )
    assert origins.merged(rescued, other).shots == 2000
    with pytest.raises(ValueError, match="same samples"):
        origins.merged(rescued, resumed)


def test_a_seed_used_twice_on_a_device_is_refused_only_for_random_settings():
    sampler = Device()
    a, b = (collect(1, order=1, shots=200, sampler=sampler) for _ in range(2))
    assert (a + b).shots == a.shots + b.shots
    a, b = (collect(1, order=1, shots=30, sampler=sampler, scheme="fgu") for _ in range(2))
    with pytest.raises(ValueError, match="same seed"):
        a + b


def test_independent_runs_with_equal_bits_merge():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    estimator = FermionicShadowEstimator(seed=1)
    a, b = (estimator.collect(circuit, order=1, shots=100) for _ in range(2))
    assert np.array_equal(a.rdm(1).value, b.rdm(1).value)
    assert (a + b).shots == 200


def test_foreign_samples_that_start_alike_are_refused():
    with pytest.raises(ValueError, match="same samples"):
        drawn(1, 50) + drawn(1, 80)
    assert (drawn(1, 50) + drawn(2, 50)).shots == 100


def test_single_snapshots_may_be_equal_by_chance():
    assert (drawn(1, 1) + drawn(1, 1)).shots == 2


def test_a_long_sum_does_not_go_through_its_blocks_again(monkeypatch):
    parts, visits = [drawn(seed, 12) for seed in range(300)], []
    monkeypatch.setattr(Samples, "is_mitigated", property(visits.append))
    assert sum(parts).shots == 3600
    assert 0 < len(visits) <= 2 * len(parts)


def test_a_long_sum_is_not_copied_by_the_next_term():
    parts, peaks = [drawn(seed, 12) for seed in range(1003)], []
    whole = sum(parts[:1000])
    for part in parts[1000:]:
        tracemalloc.start()
        whole = part + whole
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # A copy takes 8 bytes a term. A list that grows takes as much now and then.
    assert min(peaks) < 8 * 1000
    assert whole.shots == 12 * 1003


def test_sums_that_share_a_start_stay_apart():
    a, b, c, d = (drawn(seed, count) for seed, count in enumerate([10, 20, 40, 80]))
    start = a + b
    left, right = start + c, start + d
    assert [shadow.shots for shadow in (start, left, right, left + d, right + c)] == [30, 70, 110, 150, 150]
    assert len(pickle.dumps(start)) == len(pickle.dumps(a + b))
    with pytest.raises(ValueError, match="same samples"):
        pickle.loads(pickle.dumps(left)) + c
