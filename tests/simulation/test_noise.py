"""The short cuts of noisy simulation give the distribution that Aer gives for the whole circuit."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino
from scipy.stats import chi2_contingency

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.circuits.programs import Task
from qiskit_fermionic_shadows.data.budget import Headroom
from qiskit_fermionic_shadows.data.settings import Matchings
from qiskit_fermionic_shadows.devices.backends import make_executor
from qiskit_fermionic_shadows.devices.executor import Call
from qiskit_fermionic_shadows.driver.submission import Submitter
from tests.devices.doubles import Recorder, tangled

READOUTS = compile_settings(
    Matchings.from_permutations(np.array([range(6), [0, 5, 1, 3, 2, 4]])), Encoding.jordan_wigner(3)
)


def sample(executor, circuit, shots, values=(), qubits=None, measurements=READOUTS):
    call = Call(np.random.default_rng(0))
    values = None if values is None else np.array(values)
    task = Task(
        executor.prepare(Ansatz.of(circuit)), values, measurements, np.full(len(measurements), shots), qubits
    )
    [outcome] = Submitter(executor, call).sample([task], Headroom())
    return outcome


def assert_same_distribution(backend, circuit, shots=20_000, **task):
    outcome = sample(make_executor(backend, None), circuit, shots, **task)
    recorder = Recorder()
    sent = sample(make_executor(backend, recorder), circuit, 1, **task)
    np.testing.assert_array_equal(outcome.qubits, sent.qubits)
    for m, (bits, whole) in enumerate(zip(outcome.bits.reshape(2, -1), recorder.circuits, strict=True)):
        counts = backend.run(whole, shots=shots, seed_simulator=10**9 * (m + 1)).result().get_counts()
        table = np.array([np.bincount(bits, minlength=8), [counts.get(f"{i:03b}", 0) for i in range(8)]])
        assert chi2_contingency(table[:, table.sum(axis=0) > 0]).pvalue > 1e-6


def strong_noise(on_measure=False):
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.05, 2), "cx")
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.04), "sx")
    model.add_quantum_error(noise.pauli_error([("X", 0.2), ("I", 0.8)]), "sx", [2], warnings=False)
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.1, 0.9]])
    model.add_readout_error([[0.8, 0.2], [0.03, 0.97]], [1], warnings=False)
    if on_measure:
        model.add_quantum_error(noise.amplitude_damping_error(0.3), "measure", [0])
    return model


@pytest.mark.parametrize("on_measure", [False, True])
def test_a_users_noise_model_is_honoured(on_measure):
    assert_same_distribution(AerSimulator(noise_model=strong_noise(on_measure)), tangled(3))


def test_the_stabilizer_method_takes_noise_too():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.2, 2), "cx")
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, [1, 2])
    assert_same_distribution(AerSimulator(method="stabilizer", noise_model=model), circuit, 5000)


def test_a_fake_backend_has_the_noise_of_its_own_run():
    assert_same_distribution(FakeManilaV2(), tangled(3), 50_000)


def test_routing_over_other_qubits_brings_their_noise():
    backend = AerSimulator.from_backend(FakeManilaV2())
    circuit = QuantumCircuit(3)
    circuit.ry(1.3, [0, 2])
    assert_same_distribution(backend, transpile(circuit, backend, initial_layout=[4, 0, 2]))


def test_qubits_relax_during_a_delay():
    backend, circuit = AerSimulator.from_backend(FakeManilaV2()), tangled(3)
    circuit.x(range(3))
    circuit.delay(60, range(3), unit="us")
    compiled = transpile(
        circuit, backend, initial_layout=[2, 3, 4], scheduling_method="alap", seed_transpiler=0
    )
    assert_same_distribution(backend, compiled)


def test_calibration_runs_on_the_qubits_named_without_the_ansatz():
    backend = AerSimulator.from_backend(FakeManilaV2())
    assert_same_distribution(backend, tangled(3), values=None, qubits=(4, 3, 2))
    outcome = sample(make_executor(backend, None), tangled(3), 2000, None, (4, 3, 2))
    assert outcome.qubits.tolist() == [[4, 3, 2]] * 2
    assert np.mean(outcome.bits[:2000] == 0) > 0.8


def test_long_noisy_runs_of_equal_circuits_are_independent():
    # Aer seeds each shot with the next integer, and the circuits of one run just 2113 apart.
    measurements = compile_settings(
        Matchings.from_permutations(np.tile(range(2), (3, 1))), Encoding.jordan_wigner(1)
    )
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.z(0)
    seeds = []

    class Watched(AerSimulator):
        def run(self, circuits, **options):
            job = super().run(circuits, **options)
            seeds.extend(result.seed_simulator for result in job.result().results)
            return job

    sample(make_executor(Watched(), None), circuit, 2500, measurements=measurements)
    assert len(seeds) == 3
    assert np.diff(sorted(seeds)).min() > 2500


def test_shots_come_in_random_order():
    bits = sample(make_executor(AerSimulator(noise_model=strong_noise(True)), None), tangled(3), 4000).bits
    assert np.count_nonzero(np.diff(bits[:4000, 0])) > 1000


def test_the_gate_error_is_that_of_the_measured_couplings():
    def gate_error(backend):
        executor = make_executor(backend, None)
        program = executor.prepare(Ansatz.of(tangled(3)))
        return executor.gate_error(program), program.qubits

    assert gate_error(None)[0] == 0
    assert gate_error(AerSimulator(noise_model=strong_noise()))[0] == pytest.approx(0.75 * 0.05)
    backend = FakeTorino()
    error, (a, b, c) = gate_error(backend)
    assert error == pytest.approx((backend.target["cz"][a, b].error + backend.target["cz"][b, c].error) / 2)
