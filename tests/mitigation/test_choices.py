"""What may be asked for, what it costs, and what is kept."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit_nature.second_q.mappers import ParityMapper

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, reduce_rdm
from qiskit_fermionic_shadows.data.record import Record
from tests.mitigation.noisy import VERIFIED, determinant, hydrogen, noisy_simulator
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state


class CountingSampler(StatevectorSampler):
    def __init__(self):
        super().__init__(seed=np.random.default_rng(0))
        self.shots = 0

    def _run_pub(self, pub):
        self.shots += pub.shots * pub.size
        return super()._run_pub(pub)


@pytest.fixture(scope="module")
def shadows():
    simulator = noisy_simulator(gate=0.02)
    return [
        FermionicShadowEstimator(simulator, num_particles=(1, 1), mitigation=methods, seed=seed).collect(
            hydrogen()[0], shots=20_000
        )
        for seed, methods in enumerate(["auto", "auto", "readout"])
    ]


@pytest.mark.parametrize("mitigation", ["zne", ["readout", "auto"], 1, True, {"readout": True}, [None]])
def test_an_unknown_method_is_refused_with_the_known_ones(mitigation):
    with pytest.raises(ValueError, match=r"Unknown mitigation method.*'readout', 'parity'"):
        FermionicShadowEstimator(mitigation=mitigation)


@pytest.mark.parametrize("method", ["parity", "particle-number", "symmetry-adjusted"])
def test_a_method_that_needs_the_particle_numbers_asks_for_them(method):
    spread, sampler = QuantumCircuit(4), CountingSampler()
    spread.h(range(4))
    estimator = FermionicShadowEstimator(sampler=sampler, mitigation=["readout", method])
    for call in (lambda: estimator.run([(spread, "IIIZ")]), lambda: estimator.collect(spread)):
        with pytest.raises(ValueError, match="num_particles"):
            call()
    assert sampler.shots == 0


@pytest.mark.parametrize(
    ("qubits", "options", "message"),
    [
        (2, {"mapper": ParityMapper((1, 1)), "mitigation": "parity"}, "nothing to verify"),
        (4, {"scheme": "fgu", "mitigation": "symmetry-adjusted"}, "half filling"),
        (6, {"scheme": "pauli-shadow", "mitigation": "symmetry-adjusted"}, 'scheme="fgu"'),
    ],
)
def test_an_invalid_choice_is_refused_before_any_shot(qubits, options, message):
    sampler = CountingSampler()
    estimator = FermionicShadowEstimator(sampler=sampler, num_particles=(1, 1), **options)
    circuit = determinant(qubits, [0, qubits // 2] if qubits > 2 else [0])[0]
    with pytest.raises(ValueError, match=message):
        estimator.run([(circuit, "Z".rjust(qubits, "I"))]).result()
    with pytest.raises(ValueError, match=message):
        estimator.collect(circuit)
    assert sampler.shots == 0


@pytest.mark.parametrize(
    ("backend", "options", "methods"),
    [
        (None, {"num_particles": (1, 1)}, []),
        (noisy_simulator(), {}, [*VERIFIED, "robust"]),
        (noisy_simulator(), {"num_particles": (1, 1)}, [*VERIFIED, "robust"]),
    ],
)
def test_auto_picks_what_is_valid(backend, options, methods):
    estimator = FermionicShadowEstimator(backend, mitigation="auto", seed=1, **options)
    [result] = estimator.run([hydrogen()[:2]], precision=0.05).result()
    assert result.metadata["mitigation"] == methods
    assert set(result.data) == {"evs", "stds", "raw_evs", "raw_stds", "systematic_errors"}


def test_orbital_rotations_get_no_mirrors():
    options = {"scheme": "basis-rotation", "num_particles": (1, 1), "seed": 1}
    job = FermionicShadowEstimator(noisy_simulator(), mitigation="auto", **options).run([hydrogen()[:2]])
    assert job.result()[0].metadata["mitigation"] == VERIFIED
    with pytest.raises(ValueError, match="needs Clifford settings"):
        FermionicShadowEstimator(mitigation="robust", **options).run([hydrogen()[:2]]).result()


def test_without_mitigation_a_result_has_no_raw_values():
    [result] = FermionicShadowEstimator(seed=1, mitigation=None).run([hydrogen()[:2]]).result()
    assert set(result.data) == {"evs", "stds", "systematic_errors"}


def test_calibration_shots_are_billed_and_stay_under_the_cap():
    circuit, hamiltonian, _ = hydrogen()
    sampler = CountingSampler()
    estimator = FermionicShadowEstimator(sampler=sampler, num_particles=(1, 1), mitigation="auto", seed=1)
    [result] = estimator.run([(circuit, hamiltonian)], precision=0.03).result()
    assert result.metadata["total_shots"] == sampler.shots
    for precision in (None, 1e-3):
        sampler.shots = 0
        shadow = estimator.collect(circuit, shots=2000, precision=precision)
        assert 1500 < shadow.shots == shadow.unmitigated().shots == sampler.shots <= 2000


def test_a_small_round_is_not_thrown_off_by_one_error_in_its_mirrors():
    estimator = FermionicShadowEstimator(
        noisy_simulator(gate=0.05), scheme="sorted-insertion", mitigation="robust", one_round=True, seed=1
    )
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    results = estimator.run([(circuit, {"XX": 1, "YY": 1})] * 20, precision=0.5).result()
    assert max(result.data.stds for result in results) < 1


def test_too_few_shots_are_refused_with_a_number_that_does():
    estimator = FermionicShadowEstimator(scheme="fgu", mitigation="robust", seed=1)
    with pytest.raises(ValueError, match="and to calibrate") as refusal:
        estimator.collect(hydrogen()[0], shots=100)
    least = int(str(refusal.value).rstrip(".").split()[-1])
    shadow = estimator.collect(hydrogen()[0], shots=least)
    assert shadow.shots <= least
    assert np.isfinite(shadow.rdm(2)).all()


def test_a_saved_shadow_keeps_its_calibration_and_its_raw_estimate(shadows, tmp_path):
    shadows[0].save(tmp_path / "shadow.npz")
    loaded = FermionicShadow.load(tmp_path / "shadow.npz")
    np.testing.assert_array_equal(loaded.rdm(2), shadows[0].rdm(2))
    np.testing.assert_array_equal(loaded.unmitigated().rdm(2), shadows[0].unmitigated().rdm(2))
    assert np.abs(loaded.rdm(2).value - loaded.unmitigated().rdm(2).value).max() > 0.05
    assert loaded.shots == shadows[0].shots


@pytest.mark.parametrize("other", [1, 2], ids=["same methods", "other methods"])
def test_added_shadows_are_each_corrected_by_their_own_calibration(shadows, other, tmp_path):
    parts = [shadows[0], shadows[other]]
    (first, second), both = (part.expectation("IIXX") for part in parts), parts[0] + parts[1]
    summed = both.expectation("IIXX")
    assert summed.value == pytest.approx((first.value + second.value) / 2, abs=summed.std / 2 + 1e-12)
    for index, part in enumerate(parts):
        part.save(tmp_path / str(index))
    np.testing.assert_allclose(reduce_rdm(tmp_path.glob("*.npz"), 2).value, both.rdm(2).value, atol=1e-12)
    assert np.linalg.norm(both.rdm(2).std) < 0.85 * max(np.linalg.norm(part.rdm(2).std) for part in parts)


@pytest.mark.parametrize("methods", ["readout", "robust"], ids=["same methods", "other methods"])
def test_shadows_of_a_good_and_a_bad_day_add_up_to_the_truth(methods):
    """Neither day's calibration, nor their mean, corrects both."""
    state = random_state(3, 1)
    good, bad = (
        FermionicShadowEstimator(noisy_simulator(noise), mitigation=own, seed=seed).collect(
            preparation(state), order=1, shots=shots
        )
        for seed, (noise, own, shots) in enumerate([(0.1, "readout", 300_000), (5, methods, 200_000)])
    )
    assert_agrees((good + bad).rdm(1), exact_rdm(state, 1))
    with pytest.raises(AssertionError):
        assert_agrees((good + bad).unmitigated().rdm(1), exact_rdm(state, 1))


def test_damaged_calibration_is_refused_and_never_read_out_of_bounds(shadows):
    record = shadows[0]._record
    block = record.samples[0]
    damaged = [{k: v for k, v in block.calibration.items() if k != name} for name in block.calibration]
    for name, array in block.calibration.items():
        damaged += [
            {**block.calibration, name: array[None]},
            {**block.calibration, name: -1 - array.astype(int) if array.size else array.astype(float)},
        ]
    for name in ("bits", "masks", "check_masks", "mirror_bits", "qubits", "check_settings", "methods"):
        damaged.append({**block.calibration, name: np.full_like(block.calibration[name], 127)})
    for calibration in damaged:
        with pytest.raises(ValueError, match="calibration data"):
            FermionicShadow(
                Record.of_samples(record.system, [replace(block, calibration=calibration)], None)
            ).rdm(1)


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
def test_ordinary_noise_does_not_contradict_a_true_declaration(scheme):
    circuit, hamiltonian, _ = hydrogen()
    options = {"scheme": scheme, "num_particles": (1, 1), "real_state": True, "mitigation": "auto", "seed": 1}
    estimator = FermionicShadowEstimator(noisy_simulator(1.5, gate=0.03), **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The data contradict")
        assert estimator.run([(circuit, hamiltonian)], precision=0.03).result()[0].data.stds <= 0.03
        assert estimator.collect(circuit, shots=20_000).shots > 15_000


@pytest.mark.filterwarnings("ignore:The measurement of")
@pytest.mark.parametrize(
    ("noise", "message"), [({"readout": 9.9}, "The readout"), ({"gate": 1}, "The measurement")]
)
def test_qubits_that_keep_no_signal_are_warned_of(noise, message):
    estimator = FermionicShadowEstimator(noisy_simulator(**noise), scheme="fgu", mitigation="robust", seed=1)
    with pytest.warns(UserWarning, match=f"{message} of the device's qubits"):
        shadow = estimator.collect(determinant(3, [0])[0], order=1, shots=20_000)
    assert np.isfinite(shadow.rdm(1)).all()
