"""Circuits that prepare different states never count as the same, and a circuit built again does."""

import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import AnnotatedOperation, Gate, InverseModifier, Parameter, ParameterVector
from qiskit.circuit.classical import expr
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate, RYGate, XGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp

from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from tests.circuits.unusual import CASES, flip, with_gates

A, B, C = map(Parameter, "abc")


class HiddenAngle(Gate):
    def __init__(self, angle):
        super().__init__("hidden_angle", 1, [])
        self.angle = angle

    def __array__(self, dtype=None, copy=None):
        return RYGate(self.angle).to_matrix()


def data_outside_the_parameters(other):
    return with_gates(HiddenAngle(0.1 + other))


def data_under_an_annotation(other):
    return with_gates(AnnotatedOperation(HiddenAngle(0.1 + other), InverseModifier()))


def small_units(other):
    return with_gates(HamiltonianGate(SparsePauliOp("XY"[other], 1e-9).to_matrix(), 1e9))


def place_of_a_parameter_in_the_values(other):
    circuit = with_gates(RYGate(B))
    circuit.global_phase = C if other else A
    return circuit


def order_of_parameters_with_the_same_names(other):
    angles = [Parameter(f"t[{i}]") for i in range(11)] if other else ParameterVector("t", 11)
    return with_gates(*map(RYGate, angles))


def _registers(other):
    a, b = ClassicalRegister(1, "a"), ClassicalRegister(1, "b")
    circuit = QuantumCircuit(QuantumRegister(2, "r"), *((b, a) if other else (a, b)))
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.h(0)
    return circuit, a


def place_of_a_switchs_target(other):
    circuit, a = _registers(other)
    circuit.switch(a, [(1, flip())], [1], [])
    return circuit


def place_of_a_stored_bit(other):
    circuit, a = _registers(other)
    circuit.if_test(circuit.add_var("v", expr.lift(a[0])), flip(), [1], [])
    return circuit


def which_variable(other):
    circuit = QuantumCircuit(1)
    variables = [circuit.add_var("yes", True), circuit.add_var("no", False)]
    circuit.while_loop(variables[other], flip(), [0], [])
    return circuit


def length_of_a_box(other):
    circuit = QuantumCircuit(1)
    with circuit.box(duration=160 + 1600 * other, unit="dt"):
        circuit.x(0)
    return circuit


@pytest.mark.parametrize(
    "make",
    [
        data_outside_the_parameters,
        data_under_an_annotation,
        small_units,
        place_of_a_parameter_in_the_values,
        order_of_parameters_with_the_same_names,
        place_of_a_switchs_target,
        place_of_a_stored_bit,
        which_variable,
        length_of_a_box,
    ],
)
def test_a_difference_is_seen_and_a_circuit_built_again_resumes(make):
    first, again, other = (Ansatz.of(make(other)) for other in (False, False, True))
    assert first.is_same(Ansatz.of(first.circuit))
    assert not first.is_same(other)
    assert first.digest == again.digest != other.digest


def test_a_label_counts_as_noise_models_choose_errors_by_it():
    assert not Ansatz.of(with_gates(XGate(label="noisy"))).is_same(Ansatz.of(with_gates(XGate())))


def test_a_change_in_place_of_a_gates_data_is_seen():
    operator, circuit = SparsePauliOp("X"), QuantumCircuit(1)
    circuit.append(PauliEvolutionGate(operator, 0.3), [0])
    first = Ansatz.of(circuit)
    circuit.data[0].operation.operator.coeffs[0] = 2
    assert not first.is_same(Ansatz.of(circuit))


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("from_openqasm_2", "73d5f83b4d3d"),
        ("channels", "ede60805e617"),
        ("mid_circuit_measure", "d28f0fe47007"),
        ("delays", "7d1b6707ed5c"),
        ("su2", "a3b4ae337e6d"),
    ],
)
def test_digests_are_those_under_which_earlier_checkpoints_are_filed(name, released):
    circuit = efficient_su2(5) if name == "su2" else CASES[name]()[0]
    assert Ansatz.of(circuit).digest.startswith(released)
