"""Circuits out of the ordinary give the values of their plain equivalents, or are refused by name."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.classical import types
from qiskit.circuit.library import IGate, SXGate, UnitaryGate, XGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.circuit import MidCircuitMeasure

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.placement import place
from tests.circuits.unusual import CASES, OBSERVABLES, VALUE, exact, start, with_gates

pytestmark = pytest.mark.filterwarnings("ignore:The circuit ends in measurements")
# The noise of the backends below moves no value by more than this.
BIAS = 0.03
ELSEWHERE = [
    "stored_in_a_branch",
    "stored_in_a_variable_of_a_box",
    "reset_in_a_loop",
    "our_register_names",
    "our_name_on_the_qubits",
    "physical_qubits_from_openqasm_3",
    "hamiltonian_gate_in_a_gate",
    "evolution_from_its_matrix",
    "own_gates",
    "set_density_matrix",
    "measure_reset",
    "delays",
    "delay_with_a_parameter",
    "stretches_and_a_timed_box",
]


def device():
    return GenericBackendV2(5, coupling_map=[[i, i + 1] for i in range(4)], control_flow=True, seed=1)


def noisy():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-4, 2), "cx")
    return AerSimulator(noise_model=noise)


def assert_right(estimator, circuit, plain, observables=OBSERVABLES, bias=1e-9):
    pub = (circuit, observables, [VALUE] * circuit.num_parameters)
    data = estimator.run([pub], precision=0.04).result()[0].data
    assert np.all(np.abs(data.evs - exact(plain)) <= 5 * data.stds + bias), (data.evs, exact(plain))


@pytest.fixture(scope="module")
def default():
    return FermionicShadowEstimator(seed=1)


@pytest.fixture(scope="module", params=["noisy", "device", "sampler"])
def elsewhere(request):
    backend = {"noisy": noisy, "device": device, "sampler": lambda: None}[request.param]()
    return FermionicShadowEstimator(backend, sampler=None if backend else SamplerV2(), seed=1)


@pytest.mark.parametrize("name", CASES)
def test_the_default_simulator_gives_the_right_values(default, name):
    assert_right(default, *CASES[name]())


@pytest.mark.parametrize("name", ELSEWHERE)
def test_other_backends_give_the_right_values(elsewhere, name):
    assert_right(elsewhere, *CASES[name](), bias=BIAS)


def test_a_gate_that_needs_its_values_is_compiled_for_each(default):
    circuit, _ = CASES["hamiltonian_gate"]()
    data = default.run([(circuit, OBSERVABLES[1], [[0.0], [VALUE]])], precision=0.02).result()[0].data
    truth = [exact(circuit.assign_parameters([value]))[1] for value in (0.0, VALUE)]
    assert np.all(np.abs(data.evs - truth) <= 5 * data.stds)
    value, std = default.collect(circuit, [VALUE], shots=5000).expectation(OBSERVABLES[1])
    assert abs(value - truth[1]) <= 5 * std


def test_a_scheduled_circuit_keeps_its_qubits_through_openqasm_3():
    isa = transpile(start(), device(), initial_layout=[3, 2, 1], scheduling_method="alap", seed_transpiler=1)
    loaded = qasm3.loads(qasm3.dumps(isa))
    observables = [o.apply_layout(isa.layout.final_index_layout(), loaded.num_qubits) for o in OBSERVABLES]
    assert_right(FermionicShadowEstimator(device(), seed=1), loaded, start(), observables, BIAS)


@pytest.mark.parametrize("name", ["own_gates", "mid_circuit_measure"])
def test_a_users_pass_manager_gets_what_it_can_compile(name):
    estimator = FermionicShadowEstimator(
        device(), pass_manager=generate_preset_pass_manager(1, device()), seed=1
    )
    assert_right(estimator, *CASES[name](), bias=BIAS)


def test_a_box_does_not_cost_a_transpiled_circuit_its_layout():
    isa = transpile(start(), device(), initial_layout=[4, 3, 0], seed_transpiler=1)
    with isa.box():
        isa.x(4)
    assert place(Ansatz.of(isa), Device(device().target, "device")).qubits == (4, 3, 0)


def test_a_device_keeps_the_named_measurement_that_it_has_and_simulates_it():
    backend = device()
    backend.target.add_instruction(MidCircuitMeasure(), {(q,): InstructionProperties() for q in range(5)})
    circuit, plain = CASES["mid_circuit_measure"]()
    assert "measure_2" in place(Ansatz.of(circuit), Device(backend.target, "device")).circuit.count_ops()
    assert_right(FermionicShadowEstimator(backend, seed=1), circuit, plain, bias=BIAS)


@pytest.mark.parametrize("step", [Gate("mystery", 1, []), Instruction("set_unitary", 3, 0, [])])
def test_an_instruction_with_no_meaning_is_refused_by_name(default, elsewhere, step):
    for estimator in (default, elsewhere):
        with pytest.raises(ValueError, match=step.name):
            estimator.run([(with_gates(step), "IIZ")]).result()


def test_an_input_variable_is_refused_by_name(default):
    circuit = QuantumCircuit(1)
    circuit.add_input("flag", types.Bool())
    with pytest.raises(ValueError, match="input variable 'flag'"):
        default.run([(circuit, "Z")])


@pytest.mark.parametrize("name", ["reset", "counted_loop", "mid_circuit_measure", "measure_reset"])
def test_qiskits_sampler_gets_a_mixed_state_as_part_of_a_pure_one(name):
    sampler = StatevectorSampler(seed=np.random.default_rng(1))
    assert_right(FermionicShadowEstimator(sampler=sampler, seed=1), *CASES[name]())


def test_a_branch_is_refused_for_qiskits_sampler():
    with pytest.raises(ValueError, match="StatevectorSampler cannot run if_else"):
        assert_right(FermionicShadowEstimator(sampler=StatevectorSampler()), *CASES["loose_bits"]())


def test_runtimes_local_mode_gets_a_store_in_a_form_that_aer_runs_rightly():
    estimator = FermionicShadowEstimator(device(), sampler_options={}, seed=1)
    assert_right(estimator, *CASES["stored_in_a_branch"](), bias=BIAS)


@pytest.mark.parametrize(
    "gate",
    [IGate(), IGate(label="wait"), XGate(label="wait"), SXGate(label="wait"), UnitaryGate(np.eye(2), "wait")],
    ids=lambda gate: f"{gate.name} {gate.label}",
)
def test_a_gate_that_is_there_for_its_noise_keeps_it(gate):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(amplitude_damping_error(0.3), gate.label or gate.name)
    noise.add_basis_gates([gate.name])
    circuit, backend = QuantumCircuit(1), AerSimulator(noise_model=noise)
    circuit.ry(2.0, 0)
    circuit.append(gate, [0])
    estimator = FermionicShadowEstimator(backend, mitigation=None, seed=1)
    data = estimator.run([(circuit, "Z")], precision=0.01).result()[0].data
    circuit.save_density_matrix()
    state = backend.run(circuit, method="density_matrix").result().data()["density_matrix"]
    assert abs(data.evs - np.subtract(*state.probabilities())) < 5 * data.stds
