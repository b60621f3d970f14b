"""On a sampler whose noise is not known, the default mitigates only if a probe finds any."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from tests.mitigation.noisy import determinant, hydrogen
from tests.samplers import GatedSampler

CIRCUIT, HAMILTONIAN, ENERGY = hydrogen()


class Opaque(BackendSamplerV2):
    """Nothing tells what its own ``run`` does to the circuits."""

    def run(self, pubs, *, shots=None):
        return super().run(pubs, shots=shots)


def hidden(error=None, gate=None):
    """Makes estimators that are told nothing of their sampler's error on a gate, or in the readout."""
    model = NoiseModel(basis_gates=["cx", "rz", "sx", "x"])
    if gate:
        model.add_all_qubit_quantum_error(error, gate)
    elif error:
        model.add_all_qubit_readout_error(error)
    sampler = Opaque(backend=AerSimulator(noise_model=model))
    return lambda **options: FermionicShadowEstimator(sampler=sampler, **options)


def energy(estimator, precision=3e-3, circuit=CIRCUIT, operator=HAMILTONIAN):
    return estimator.run([(circuit, operator)], precision=precision).result()[0]


@pytest.mark.parametrize("mitigation", ["full", "auto"])
def test_without_noise_it_adds_at_most_15_percent(mitigation):
    raw, results = (
        [energy(hidden()(mitigation=choice, seed=seed), 1.5e-3) for seed in range(4)]
        for choice in (None, mitigation)
    )
    shots = [sum(result.metadata["total_shots"] for result in runs) for runs in (raw, results)]
    assert shots[1] < 1.15 * shots[0]
    for result in results:
        assert result.metadata["mitigation"] == []
        assert result.data.systematic_errors == 0
        assert abs(result.data.evs - ENERGY) < 4 * result.data.stds


@pytest.mark.parametrize(
    ("error", "gate"),
    [
        (ReadoutError([[1, 0], [0.01, 0.99]]), None),
        (depolarizing_error(0.002, 2), "cx"),
        (coherent_unitary_error(RXGate(0.04).to_matrix()), "sx"),
    ],
    ids=["decay in the readout", "weak gate noise", "over-rotation"],
)
def test_any_noise_is_found_and_mitigated(error, gate):
    result = energy(hidden(error, gate)(seed=1), 1e-2)
    assert "extrapolation" in result.metadata["mitigation"]
    assert abs(result.data.evs - ENERGY) < 4 * np.hypot(result.data.stds, result.data.systematic_errors)


def test_gates_that_no_probe_has_tried_are_probed_in_a_later_call():
    estimator = hidden(depolarizing_error(0.05, 2), "cx")(seed=1)
    assert (
        energy(estimator, 0.01, determinant(4, [0, 2])[0], SparsePauliOp("IIIZ")).metadata["mitigation"] == []
    )
    assert "extrapolation" in energy(estimator, 0.02).metadata["mitigation"]


def test_later_calls_and_views_need_no_further_probe():
    sampler = GatedSampler()
    estimator = FermionicShadowEstimator(sampler=sampler, seed=1)
    first = energy(estimator, 0.02)
    assert first.metadata["total_shots"] == sampler.shots
    for view in (estimator, estimator.with_options(mitigation="auto", one_round=True)):
        later = energy(view, 0.02)
        assert (later.metadata["rounds"], later.metadata["mitigation"]) == (first.metadata["rounds"] - 1, [])


def test_one_round_is_mitigated_until_a_probe_has_come_back():
    estimator = hidden()(one_round=True, seed=1)
    first, second = (energy(estimator, 0.02) for _ in range(2))
    assert first.metadata["rounds"] == second.metadata["rounds"] == 1
    assert "extrapolation" in first.metadata["mitigation"]
    assert second.metadata["mitigation"] == []


def test_a_cap_that_only_the_raw_shots_fit_under_is_enough_without_noise():
    raw = energy(hidden()(mitigation=None, seed=1)).metadata["total_shots"]
    assert energy(hidden()(max_shots=2 * raw, seed=1)).data.stds <= 3e-3


def test_a_probed_shadow_keeps_to_its_shots_and_is_saved_as_one_without_noise(tmp_path):
    sampler = GatedSampler()
    shadow = FermionicShadowEstimator(sampler=sampler, seed=1).collect(CIRCUIT, order=1, shots=3000)
    assert shadow.shots == sampler.shots == 3000
    shadow.save(tmp_path / "probed")
    loaded = FermionicShadow.load(tmp_path / "probed")
    assert loaded.shots == 3000
    assert not loaded.rdm(1).systematic_error.any()


def test_a_circuit_that_the_probe_cannot_run_claims_no_systematic_error():
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.reset(0)
    result = energy(hidden()(seed=1), 0.05, circuit, SparsePauliOp("XZ"))
    assert np.isnan(result.data.systematic_errors)
    assert result.data.evs == pytest.approx(
        Statevector.from_label("+0").expectation_value(SparsePauliOp("XZ"))
    )
