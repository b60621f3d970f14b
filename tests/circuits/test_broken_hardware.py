"""Qubits and couplings that a backend lists, but that do not work."""

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.layout.faults import FaultRates
from qiskit_fermionic_shadows.circuits.layout.lines import best_line
from qiskit_fermionic_shadows.circuits.placement import place
from tests.devices.doubles import PlainBackend, line_device, qubits_of
from tests.mitigation.noisy import noisy_simulator

ERRORS = {(0, 1): 0.001, (1, 2): 0.001, (2, 3): 0.01, (3, 4): 0.01}


@pytest.mark.parametrize("two", ["cz", "ecr"])
@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize("rzz_error", [0.0001, None])
def test_a_healthy_rzz_does_not_hide_a_dead_entangler(two, is_listed, rzz_error):
    edges = [edge for edge in ERRORS if is_listed or edge != (1, 2)]
    target = PlainBackend(5, edges, two, errors={**ERRORS, (1, 2): 1.0}).target
    target.add_instruction(
        RZZGate(Parameter("a")), {e: InstructionProperties(error=rzz_error) for e in ERRORS}
    )
    device = Device(target, "device")
    assert sorted(best_line(FaultRates(device), [1, 1])) == [2, 3, 4]
    assert device.gate_error((2, 3, 4)) == 0.01
    assert "rzz" not in device.sound_target


@pytest.mark.parametrize("gate", ["sx", "x", "measure"])
def test_a_qubit_with_a_dead_gate_is_used_only_if_it_must_be(gate):
    target = line_device(5, errors=ERRORS).target
    target.update_instruction_properties(gate, (0,), InstructionProperties(error=1.0))
    device = Device(target, "device")
    assert all(0 not in best_line(FaultRates(device), [1] * length) for length in range(4))
    assert sorted(best_line(FaultRates(device), [1] * 4)) == [0, 1, 2, 3, 4]


def test_a_circuit_that_measures_on_its_way_is_not_routed_over_a_dead_coupling():
    ring = [(q, (q + 1) % 5) for q in range(5)]
    device = Device(PlainBackend(5, ring, errors={(4, 0): 1.0}).target, "device")
    circuit = QuantumCircuit(5, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.cx(0, 4)
    placed = place(Ansatz.of(circuit), device).circuit
    pairs = {frozenset(qubits_of(placed, step)) for step in placed.data if step.name == "cz"}
    assert pairs
    assert frozenset({0, 4}) not in pairs


def test_a_loop_that_breaks_runs_on_a_noisy_simulator_and_is_refused_by_name_on_a_device():
    circuit = QuantumCircuit(2, 1)
    with circuit.for_loop(range(3)):
        circuit.h(0)
        circuit.measure(0, 0)
        with circuit.if_test((circuit.clbits[0], 1)):
            circuit.break_loop()
    estimator = FermionicShadowEstimator(noisy_simulator(readout=1e-3), seed=1)
    data = estimator.run([(circuit, "IZ")], precision=0.03).result()[0].data
    assert abs(data.evs - (1 / 8 - 7 / 8)) < 4 * data.stds
    with pytest.raises(ValueError, match="uses break_loop"):
        FermionicShadowEstimator(FakeManilaV2()).run([(circuit, "IZ")])
