"""What mitigation gains under the noise models of IBM's devices."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeBogotaV2, FakeGuadalupeV2, FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.mitigation.noisy import hydrogen, noisy_simulator
from tests.oracles import assert_agrees, exact_rdm


@pytest.mark.filterwarnings("ignore:The data contradict")
@pytest.mark.parametrize(("device", "factor"), [(FakeManilaV2, 10), (FakeBogotaV2, 5)])
def test_mitigation_cuts_the_bias_of_the_hydrogen_energy(device, factor):
    circuit, hamiltonian, energy = hydrogen()
    backend, biases = device(), []
    for mitigation in (None, "auto"):
        estimator = FermionicShadowEstimator(backend, num_particles=(1, 1), mitigation=mitigation, seed=1)
        biases.append(estimator.run([(circuit, hamiltonian)], precision=7e-4).result()[0].data.evs - energy)
    assert abs(biases[1]) < biases[0] / factor


def test_mitigation_cuts_the_error_of_a_two_rdm_of_six_modes_three_times():
    circuit = QuantumCircuit(6)
    circuit.ry(1.0, 2)
    circuit.cx([2, 2, 3], [3, 1, 4])
    circuit.x([2, 3])
    circuit.append(XXPlusYYGate(1.3, 0.4), [1, 0])
    circuit.append(XXPlusYYGate(0.9, 0), [4, 5])
    estimator = FermionicShadowEstimator(FakeGuadalupeV2(), num_particles=(1, 1), mitigation="auto", seed=1)
    shadow, exact = estimator.collect(circuit, shots=600_000), exact_rdm(Statevector(circuit).data, 2)
    mitigated, raw = (np.linalg.norm(view.rdm(2).value - exact) for view in (shadow, shadow.unmitigated()))
    assert mitigated < raw / 3


def test_modes_that_routing_moves_are_corrected_for_the_qubit_that_read_them():
    """The modes lie apart on a line, so measurements swap them onto qubits with other readout errors."""
    model = noisy_simulator(2).options.noise_model
    backend = AerSimulator.from_backend(FakeManilaV2(), noise_model=model)
    circuit = QuantumCircuit(3)
    circuit.ry(1.1, [0, 1])
    circuit.rx(2.0, 2)
    placed = transpile(circuit, backend, initial_layout=[0, 4, 2], optimization_level=0)
    shadow = FermionicShadowEstimator(backend, scheme="fgu", mitigation="robust", seed=1).collect(
        placed, shots=200_000
    )
    assert len(shadow._record.samples[0].calibration["readout_qubits"]) > 3
    assert shadow.shots <= 200_000
    assert_agrees(shadow.rdm(2), exact_rdm(Statevector(circuit).data, 2))
