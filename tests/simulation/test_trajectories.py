"""Trajectories of wide, shallow circuits, against exact density matrices."""

from functools import partial

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Reset
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import Kraus, SparsePauliOp, random_quantum_channel
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.stats import chisquare

from qiskit_fermionic_shadows import CostWarning, FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.native import NativeCompiler
from qiskit_fermionic_shadows.circuits.schedule import scheduled_circuit
from qiskit_fermionic_shadows.circuits.variants.insertions import (
    STRATA,
    CircuitFaults,
    FaultModel,
    Insertions,
)
from qiskit_fermionic_shadows.circuits.variants.pulses import DELAY, FaultRates, noisy_steps
from qiskit_fermionic_shadows.circuits.variants.steps import steps_of
from qiskit_fermionic_shadows.devices.stock_backends import device_of
from qiskit_fermionic_shadows.simulation import transfer
from qiskit_fermionic_shadows.simulation.aer_circuits import Simulated
from qiskit_fermionic_shadows.simulation.distributions import Distributions
from qiskit_fermionic_shadows.simulation.inserted import mean_distributions
from qiskit_fermionic_shadows.simulation.noise_models import Noise
from qiskit_fermionic_shadows.simulation.sweeps import blocks_on_pairs, sweep_of
from qiskit_fermionic_shadows.simulation.trajectories import Trajectories
from tests.circuits.test_schedule import random_circuit
from tests.simulation.test_distributions import channel, native, random_steps, varied_noise

SHOTS = 50_003


def assert_as_exact(model, ansatz, rotation, region, is_twirled):
    program, values = Simulated(Ansatz.of(ansatz), ansatz, rotation.qubits, 0.0), np.zeros(0)
    exact, follower = Distributions(model), Trajectories(model)
    preparation = exact.preparation(program, values, region, is_twirled=is_twirled)
    expected = exact.distribution(preparation, rotation, lambda: None)
    channels = follower.ansatz(program, values, is_twirled=is_twirled)
    rng = np.random.default_rng(0)
    bits = follower.sample(channels, rotation, SHOTS, rng, lambda: None)
    assert chisquare(np.bincount(bits[:, 0], minlength=len(expected)), SHOTS * expected).pvalue > 1e-6
    return expected


def test_kraus_operators_give_their_channel_back():
    matrix = transfer.of_kraus(np.array(Kraus(random_quantum_channel(4, seed=0)).data))
    np.testing.assert_allclose(transfer.of_kraus(transfer.kraus_of(matrix)), matrix, atol=1e-12)


@pytest.mark.parametrize("is_twirled", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_any_noise_is_sampled_exactly(seed, is_twirled):
    # Qubit 0 is an ancilla, 5 is first touched by the setting, 2 is not read, and 6 meets no other.
    rng, model = np.random.default_rng(seed), varied_noise()
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.1, 0.9]])
    unusual = [Reset(), Delay(100), channel(2, 4).to_instruction()]
    ansatz = QuantumCircuit(7).compose(random_steps(rng, range(5), 4, unusual=unusual))
    ansatz.sx(6)
    rotation = native(random_steps(rng, [1, 2, 3, 4, 5], 2), (4, 1, 6, 5, 3))
    expected = assert_as_exact(Noise(model), ansatz, rotation, (3, 1, 4, 5, 2, 6), is_twirled)
    assert expected.max() > 2 * expected.min()


@pytest.mark.parametrize("is_twirled", [False, True])
def test_a_fake_backends_waits_and_readout_are_sampled_exactly(is_twirled):
    backend = FakeManilaV2()
    device, qubits = device_of(backend), tuple(range(5))
    rotation = native(scheduled_circuit(random_circuit(1, 3), device), qubits)
    rotation = NativeCompiler(device).padded(rotation) if is_twirled else rotation
    model = Noise(backend.target, backend.properties(), device)
    assert_as_exact(model, scheduled_circuit(random_circuit(0), device), rotation, qubits, is_twirled)


@pytest.mark.parametrize("stratum", STRATA[1:3])
def test_each_shots_own_insertions_have_the_exact_mean(stratum):
    backend, rng = FakeManilaV2(), np.random.default_rng(0)
    device, qubits, values = device_of(backend), tuple(range(5)), np.zeros(0)
    ansatz = scheduled_circuit(random_circuit(2, 4), device)
    rotation = native(scheduled_circuit(random_circuit(3, 2), device), qubits)
    rotation, steps = NativeCompiler(device).padded(rotation), steps_of(ansatz)
    # A few kinds of faults on each pulse, so that an exchange of X, Y and Z would show.
    rates = {
        pulse: 0.03 * np.isin(np.arange(16), rng.integers(1, 16 if pulse[1] != pulse[2] else 4, size=1))
        for _, pulse, *_ in noisy_steps([*steps, *rotation.steps])
    }
    # Those of a delay count for each tick.
    rates = {pulse: own / 1000 if pulse[0] == DELAY else own for pulse, own in rates.items()}
    faults = CircuitFaults(FaultModel(FaultRates(rates), np.array([31])), steps, [(rotation.steps, qubits)])
    insertions, model = Insertions(faults, stratum), Noise(backend.target, None, device)
    program = Simulated(Ansatz.of(ansatz), ansatz, qubits, 0.0)
    exact, follower = Distributions(model), Trajectories(model)

    def with_faults(_, shared, own):
        preparation = exact.preparation(program, values, qubits, shared, is_twirled=True)
        return exact.distribution(preparation, rotation, lambda: None, own)

    [mean], plain = mean_distributions(insertions, [0], with_faults), with_faults(0, None, None)
    noisy, draw = follower.ansatz(program, values, is_twirled=True), partial(insertions.draw, setting=0)
    counts = np.bincount(follower.sample(noisy, rotation, 8000, rng, lambda: None, draw)[:, 0], minlength=32)
    assert chisquare(counts, 8000 * mean / mean.sum()).pvalue > 1e-6
    assert chisquare(counts, 8000 * plain).pvalue < 1e-9


def bricks(size, layers):
    return [(q, q + 1) for layer in range(layers) for q in range(layer % 2, size - 1, 2)]


def test_the_live_qubits_of_a_chain_do_not_grow_with_its_length():
    order = np.random.default_rng(0).permutation(100).tolist()
    pairs, _ = blocks_on_pairs((order[a], order[b]) for a, b in bricks(100, 8))
    assert sweep_of(pairs, tuple(range(100))).alive <= 9


def hopping(size, layers):
    circuit = QuantumCircuit(size)
    circuit.x(range(0, size, 2))
    for pair in bricks(size, layers):
        circuit.append(XXPlusYYGate(0.5), pair)
    return circuit


def occupations(size):
    return [SparsePauliOp.from_sparse_list([("Z", [q], 1)], size) for q in range(size)]


def noisy_simulator():
    model = noise.NoiseModel(basis_gates=["rz", "sx", "x", "cz"])
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.3), "x")
    return AerSimulator(noise_model=model)


@pytest.mark.filterwarnings("ignore::qiskit_fermionic_shadows.AccuracyWarning")
def test_seventy_qubits_are_rehearsed_with_their_noise():
    size, start = 70, np.resize([0.7, 0.0], 70)
    orbitals = np.eye(size, dtype=complex)
    for a, b in bricks(size, 3):
        orbitals[[a, b]] = XXPlusYYGate(0.5).to_matrix()[1:3, 1:3] @ orbitals[[a, b]]
    model = noise.NoiseModel(basis_gates=["x", "rz", "u", "cx"])
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.3), "lossy")
    circuit = QuantumCircuit(size)
    for q in range(0, size, 2):
        circuit.x(q, label="lossy")
    for pair in bricks(size, 3):
        circuit.append(XXPlusYYGate(0.5), pair)
    estimator = FermionicShadowEstimator(AerSimulator(noise_model=model), mitigation=None, seed=1)
    data = estimator.run([(circuit, occupations(size))], precision=0.02).result()[0].data
    assert np.all(abs(data.evs - (1 - 2 * abs(orbitals) ** 2 @ start)) < 5 * data.stds)


def test_a_deep_circuit_is_refused_at_once_with_the_time():
    estimator = FermionicShadowEstimator(noisy_simulator(), mitigation=None)
    with pytest.raises(ValueError, match=r"needs 3\d qubits alive at once.*would take over \d+ \w+"):
        estimator.run([(hopping(60, 30), occupations(60))])


@pytest.mark.filterwarnings("ignore::qiskit_fermionic_shadows.AccuracyWarning")
def test_deep_settings_are_refused_before_any_is_simulated():
    estimator = FermionicShadowEstimator(noisy_simulator(), mitigation=None, scheme="fgu")
    with pytest.raises(ValueError, match=r"With its measurement gates.*nearby modes"):
        estimator.collect(hopping(48, 1), order=1, shots=95)


@pytest.mark.filterwarnings("ignore::qiskit_fermionic_shadows.AccuracyWarning")
@pytest.mark.filterwarnings("error::qiskit_fermionic_shadows.CostWarning")
def test_a_long_rehearsal_is_announced_before_it_begins():
    estimator = FermionicShadowEstimator(noisy_simulator(), mitigation=None)
    with pytest.raises(CostWarning, match=r"next [\d,]+ shots .* will take about .* 19 qubits are alive"):
        estimator.run([(hopping(40, 18), occupations(40))], precision=0.01).result()
