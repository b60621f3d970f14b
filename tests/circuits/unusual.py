"""Circuits that are out of the ordinary, each with a plain one that leaves the same state on its 3 qubits.

Where a plain circuit has more qubits, those are traced out.
"""

import io

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, qasm3, qpy
from qiskit.circuit import (
    AnnotatedOperation,
    BoxOp,
    Clbit,
    ControlModifier,
    Duration,
    Gate,
    Parameter,
    PowerModifier,
    Qubit,
)
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate, RYGate, XXPlusYYGate
from qiskit.quantum_info import DensityMatrix, Kraus, SparsePauliOp, Statevector, partial_trace
from qiskit.synthesis import MatrixExponential
from qiskit_aer import AerSimulator
from qiskit_aer.noise import ReadoutError, pauli_error
from qiskit_ibm_runtime.circuit import MeasureReset, MidCircuitMeasure, MidCircuitReset, XSlowGate

OBSERVABLES = [SparsePauliOp(label) for label in ("IIZ", "IZZ", "ZZI", "IXX", "IXY", "ZII", "XII", "IIX")]
#: The value of every parameter.
VALUE = 0.7
CASES = {}


def case(make):
    CASES[make.__name__] = make
    return make


def start(*bits):
    circuit = QuantumCircuit(*bits) if bits else QuantumCircuit(3)
    circuit.ry(1.1, 0)
    circuit.cx(0, 1)
    circuit.ry(0.4, 2)
    return circuit


def exact(plain):
    state = DensityMatrix(plain.assign_parameters([VALUE] * plain.num_parameters))
    state = partial_trace(state, range(3, plain.num_qubits)) if plain.num_qubits > 3 else state
    return np.array([state.expectation_value(observable).real for observable in OBSERVABLES])


def collapsed():
    """`start`, with qubit 0 measured."""
    plain = start(4)
    plain.cx(0, 3)
    return plain


def steered():
    """`collapsed`, with qubit 2 flipped if the outcome was 1."""
    plain = collapsed()
    plain.cx(0, 2)
    return plain


def emptied():
    """`start`, with qubit 0 reset."""
    plain = start(4)
    plain.swap(0, 3)
    return plain


def flip():
    body = QuantumCircuit(1)
    body.x(0)
    return body


def two_registers(first="a", second="b"):
    a, b = ClassicalRegister(1, first), ClassicalRegister(1, second)
    circuit = start(QuantumRegister(3, "r"), a, b)
    circuit.measure(0, a[0])
    return circuit, a, b


@case
def stored_in_a_register():
    circuit, a, b = two_registers()
    circuit.store(b, a)
    with circuit.if_test((b, 1)):
        circuit.x(2)
    return circuit, steered()


@case
def stored_in_a_variable():
    circuit, a, _ = two_registers()
    with circuit.if_test(expr.logic_not(circuit.add_var("zero", expr.logic_not(a[0])))):
        circuit.x(2)
    return circuit, steered()


@case
def stored_in_a_number():
    circuit, a, _ = two_registers()
    with circuit.switch(circuit.add_var("number", expr.lift(a))) as when, when(1):
        circuit.x(2)
    return circuit, steered()


@case
def stored_in_a_branch():
    circuit, a, b = two_registers()
    with circuit.if_test((b, 0)):
        circuit.store(b, a)
    with circuit.if_test((b, 1)):
        circuit.x(2)
    return circuit, steered()


@case
def stored_in_a_variable_of_a_box():
    circuit, a, _ = two_registers()
    for _ in range(3):
        with circuit.box(), circuit.if_test(circuit.add_var("one", expr.lift(a[0], types.Bool()))):
            circuit.x(2)
    return circuit, steered()


@case
def condition_outside_the_branch():
    circuit, a, _ = two_registers()
    circuit.if_test((a, 1), flip(), [2], [])
    return circuit, steered()


@case
def switch_target_outside_the_cases():
    circuit, a, _ = two_registers()
    circuit.switch(a, [(0, QuantumCircuit(1)), (1, flip())], [2], [])
    return circuit, steered()


@case
def box_with_bits_of_its_own():
    circuit, a, _ = two_registers()
    body = QuantumCircuit([Qubit(), Clbit()])
    body.if_test((body.clbits[0], 1), flip(), [0], [])
    circuit.append(BoxOp(body), [2], a)
    return circuit, steered()


@case
def while_loop():
    circuit, a, _ = two_registers()
    with circuit.while_loop((a, 1)):
        circuit.x(2)
        circuit.store(a, 0)
    return circuit, steered()


@case
def final_measurement_whose_bit_is_overwritten():
    circuit = start(3, 1)
    circuit.measure(0, 0)
    circuit.store(circuit.clbits[0], True)
    with circuit.if_test((0, 1)):
        circuit.x(2)
    plain = start()
    plain.x(2)
    return circuit, plain


@case
def final_measurements_in_an_instruction():
    inner = start(3, 3)
    inner.rz(Parameter("t"), 0)
    plain = inner.copy()
    inner.measure(range(3), range(3))
    return QuantumCircuit(3, 3).compose(inner, wrap=True), plain


@case
def final_measurements_in_a_box():
    circuit = start(3, 3)
    with circuit.box():
        circuit.measure(range(3), range(3))
    return circuit, start()


@case
def steering_measurement_in_an_instruction():
    inner = start(3, 2)
    inner.measure([0, 1], [0, 1])
    circuit = QuantumCircuit(3, 2).compose(inner, wrap=True)
    circuit.if_test((circuit.clbits[0], 1), flip(), [2], [])
    return circuit, steered()


@case
def reset():
    circuit = start()
    circuit.reset(0)
    return circuit, emptied()


@case
def reset_in_a_loop():
    circuit = start()
    with circuit.for_loop(range(2)):
        circuit.reset(0)
    return circuit, emptied()


@case
def reset_in_a_loop_that_breaks():
    circuit = start()
    with circuit.for_loop(range(2)):
        circuit.reset(0)
        circuit.break_loop()
    return circuit, emptied()


@case
def counted_loop():
    circuit, plain = start(), start()
    with circuit.for_loop(range(3)) as i:
        circuit.rx(0.2 * i + Parameter("t"), 1)
    plain.rx(0.6 + 3 * VALUE, 1)
    return circuit, plain


@case
def our_register_names():
    circuit, a, b = two_registers("fermionic_shadow", "q")
    circuit.add_register(ClassicalRegister(1, "shape"))
    circuit.store(b, a)
    with circuit.if_test((b, 1)):
        circuit.x(2)
    return circuit, steered()


@case
def our_name_on_the_qubits():
    return start(QuantumRegister(3, "fermionic_shadow")), start()


@case
def loose_bits():
    circuit = start([Qubit(), Qubit(), Qubit(), Clbit()])
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(2)
    return circuit, steered()


@case
def parameter_in_the_global_phase():
    circuit = start()
    circuit.global_phase = Parameter("a")
    circuit.rx(2 * Parameter("b"), 0)
    return circuit, circuit


@case
def from_openqasm_2():
    text = qasm2.dumps(start(QuantumRegister(3, "r"))) + "creg a[1]; measure r[0] -> a[0]; if (a==1) x r[2];"
    return qasm2.loads(text), steered()


@case
def from_openqasm_3():
    circuit = start()
    circuit.append(XXPlusYYGate(Parameter("t"), 0.3), [1, 2])
    return qasm3.loads(qasm3.dumps(circuit)), circuit


@case
def physical_qubits_from_openqasm_3():
    text = 'OPENQASM 3; include "stdgates.inc"; ry(1.1) $0; cx $0, $1; ry(0.4) $2;'
    return qasm3.loads(text), start()


@case
def saves_from_qpy():
    qpy.dump(saves()[0], file := io.BytesIO())
    return qpy.load(io.BytesIO(file.getvalue()))[0], start()


def evolution(time):
    return HamiltonianGate(SparsePauliOp(["XX", "YZ", "IZ"]).to_matrix(), time)


class OnlyAMatrix(Gate):
    def __init__(self, angle):
        super().__init__("only_a_matrix", 1, [angle])

    def __array__(self, dtype=None, copy=None):
        return RYGate(float(self.params[0])).to_matrix()


class DefinedByANumber(Gate):
    def __init__(self, angle):
        super().__init__("defined_by_a_number", 1, [angle])

    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.ry(np.sqrt(float(self.params[0]) ** 2), 0)


def with_gates(*gates):
    circuit = start()
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits))
    return circuit


@case
def hamiltonian_gate():
    return with_gates(evolution(Parameter("t"))), with_gates(evolution(VALUE))


@case
def hamiltonian_gate_in_a_gate():
    inner = with_gates(evolution(2 * Parameter("t")))
    return QuantumCircuit(3).compose(inner, wrap=True), with_gates(evolution(2 * VALUE))


@case
def evolution_from_its_matrix():
    def evolution(time):
        return PauliEvolutionGate(SparsePauliOp(["XX", "ZI"]), time, synthesis=MatrixExponential())

    return with_gates(evolution(Parameter("t"))), with_gates(
        HamiltonianGate(SparsePauliOp(["XX", "ZI"]), VALUE)
    )


@case
def own_gates():
    gates = OnlyAMatrix(Parameter("s")), DefinedByANumber(Parameter("t")), OnlyAMatrix(0.1)
    return with_gates(*gates), with_gates(RYGate(2 * VALUE + 0.1))


@case
def annotated_gates():
    power = AnnotatedOperation(RYGate(Parameter("s")), PowerModifier(0.5))
    controlled = AnnotatedOperation(RYGate(Parameter("t")), ControlModifier(1, 0))
    return with_gates(power, controlled), with_gates(
        RYGate(VALUE / 2), RYGate(VALUE).control(1, ctrl_state=0)
    )


@case
def annotated_matrix():
    controlled = AnnotatedOperation(OnlyAMatrix(0.9), ControlModifier(1))
    return with_gates(controlled), with_gates(RYGate(0.9).control(1))


@case
def saves():
    circuit = start()
    circuit.save_statevector()
    circuit.save_expectation_value(OBSERVABLES[0], range(3))
    circuit.save_probabilities([0])
    return circuit, start()


@case
def save_after_a_final_measurement():
    circuit = start()
    circuit.measure_all()
    circuit.save_density_matrix()
    return circuit, start()


def with_setter(name, state):
    circuit = QuantumCircuit(3)
    circuit.h(0)
    getattr(circuit, name)(state)
    return circuit


@case
def set_statevector():
    plain = with_gates(evolution(0.4))
    return with_setter("set_statevector", Statevector(plain)), plain


@case
def set_density_matrix():
    return with_setter("set_density_matrix", partial_trace(Statevector(steered()), [3])), steered()


@case
def set_stabilizer():
    plain = QuantumCircuit(3)
    plain.h([0, 2])
    plain.cy(0, 1)
    return with_setter("set_stabilizer", plain), plain


@case
def set_matrix_product_state():
    plain = start()
    plain.cy(1, 2)
    saving = plain.copy()
    saving.save_matrix_product_state("state")
    state = AerSimulator(method="matrix_product_state").run(saving, shots=1).result().data(0)["state"]
    return with_setter("set_matrix_product_state", state), plain


@case
def channels():
    error = pauli_error([("X", 0.3), ("I", 0.7)])
    circuit, plain = start(), start()
    circuit.append(error, [0])
    with circuit.for_loop(range(1)):
        circuit.append(Kraus(error), [2])
    plain.append(Kraus(error), [0])
    plain.append(Kraus(error), [2])
    return circuit, plain


@case
def readout_error_of_a_final_measurement():
    circuit = start(3, 1)
    circuit.measure(0, 0)
    circuit.append(ReadoutError([[0.9, 0.1], [0.1, 0.9]]).to_instruction(), [], [0])
    return circuit, start()


@case
def mid_circuit_measure():
    circuit = start(3, 1)
    circuit.append(MidCircuitMeasure(), [0], [0])
    return circuit, collapsed()


@case
def mid_circuit_reset_and_slow_x():
    plain = emptied()
    plain.x(0)
    return with_gates(MidCircuitReset(), XSlowGate()), plain


@case
def measure_reset():
    circuit = start(3, 1)
    circuit.append(MeasureReset(), [0], [0])
    return circuit, emptied()


@case
def delays():
    circuit = start()
    circuit.delay(32, 0)
    circuit.delay(0.032, 1, unit="us")
    circuit.delay(expr.add(Duration.dt(16), Duration.dt(16)), 2)
    return circuit, start()


@case
def delay_with_a_parameter():
    circuit = start()
    circuit.delay(32 * Parameter("t"), 0, unit="ns")
    return circuit, start()


@case
def stretches_and_a_timed_box():
    circuit = start()
    stretch = circuit.add_stretch("s")
    circuit.delay(stretch, 0)
    with circuit.box(duration=320, unit="dt"):
        circuit.delay(expr.mul(stretch, 2), 1)
        circuit.x([2, 2])
    return circuit, start()


@case
def expression_in_a_branch_with_bits_of_its_own():
    circuit, a, b = two_registers()
    body = QuantumCircuit(1, 1)
    body.if_test(expr.equal(body.cregs[0], 1), flip(), [0], [])
    circuit.if_test((b, 0), body, [2], a)
    return circuit, steered()
