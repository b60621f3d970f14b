"""Qubits and couplings that a backend lists, but that do not work."""

import pytest
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.transpiler import InstructionProperties

from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.lines import best_line
from tests.execution.doubles import PlainBackend, line_device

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
    assert sorted(best_line(device, [1, 1])) == [2, 3, 4]
    assert device.gate_error((2, 3, 4)) == 0.01
    assert "rzz" not in device.sound_target


@pytest.mark.parametrize("gate", ["sx", "x", "measure"])
def test_a_qubit_with_a_dead_gate_is_used_only_if_it_must_be(gate):
    target = line_device(5, errors=ERRORS).target
    target.update_instruction_properties(gate, (0,), InstructionProperties(error=1.0))
    device = Device(target, "device")
    assert all(0 not in best_line(device, [1] * length) for length in range(4))
    assert sorted(best_line(device, [1] * 4)) == [0, 1, 2, 3, 4]
