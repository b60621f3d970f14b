"""Distributions from Pauli transfer matrices are those of Aer's own density matrix."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, Delay, Parameter, Reset
from qiskit.circuit.library import (
    CCXGate,
    CXGate,
    CZGate,
    IGate,
    PauliGate,
    RXGate,
    RZZGate,
    SXGate,
    UnitaryGate,
)
from qiskit.quantum_info import (
    Clifford,
    DensityMatrix,
    Kraus,
    Pauli,
    SuperOp,
    random_quantum_channel,
    random_unitary,
)
from qiskit.transpiler import InstructionProperties, QubitProperties
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.stats import chisquare

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.circuits.native import NativeCircuit
from qiskit_fermionic_shadows.circuits.programs import Task
from qiskit_fermionic_shadows.data.settings import Matchings
from qiskit_fermionic_shadows.devices import simulator
from qiskit_fermionic_shadows.devices.backends import make_executor
from qiskit_fermionic_shadows.devices.executor import Call
from qiskit_fermionic_shadows.simulation import contraction as blocks
from qiskit_fermionic_shadows.simulation import distributions
from qiskit_fermionic_shadows.simulation.aer_circuits import Simulated
from qiskit_fermionic_shadows.simulation.distributions import Distributions, Recent, draw
from qiskit_fermionic_shadows.simulation.noise_models import Noise


def channel(size, seed, weight=0.2):
    """A random error that is neither unital nor a mixture of unitaries."""
    strong = SuperOp(random_quantum_channel(2**size, rank=2, seed=seed))
    return noise.kraus_error(Kraus(weight * strong + (1 - weight) * SuperOp(np.eye(4**size))).data)


def varied_noise():
    model = noise.NoiseModel()
    relaxation = noise.thermal_relaxation_error(50, 30, 4, 0.1).expand(
        noise.thermal_relaxation_error(20, 35, 3)
    )
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.05, 2).compose(relaxation), "cx")
    model.add_quantum_error(channel(2, 1), "cx", [2, 1], warnings=False)
    model.add_all_qubit_quantum_error(
        noise.coherent_unitary_error(random_unitary(4, seed=2).power(0.1)), "cz"
    )
    model.add_all_qubit_quantum_error(
        noise.PauliError(["II", "XZ", "IY"], [0.8, 0.15, 0.05]), ["slow", "rzz"]
    )
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.04), ["sx", "rz", "id"])
    model.add_quantum_error(noise.reset_error(0.1, 0.05), "sx", [3], warnings=False)
    model.add_all_qubit_quantum_error(noise.QuantumError([(RXGate(0.4), 0.3), (SXGate(), 0.7)]), "reset")
    model.add_all_qubit_quantum_error(channel(2, 3), "unitary")
    model.add_all_qubit_quantum_error(noise.pauli_error([("XYI", 0.1), ("III", 0.9)]), "ccx")
    model.add_all_qubit_quantum_error(noise.phase_damping_error(0.2), "delay")
    return model


def random_steps(rng, qubits, count, *, unusual=()):
    one = [SXGate(), SXGate(label="clean"), RXGate(0.7)]
    two = [CXGate(), CZGate(), CXGate(label="slow"), RZZGate(0.9)]
    circuit = QuantumCircuit(max(qubits) + 1)
    for _ in range(count):
        a, b, c = rng.permutation(qubits)[:3].tolist()
        circuit.rz(rng.normal(), a)
        circuit.append(one[rng.integers(3)], [a])
        circuit.sx(b)
        for _ in range(rng.integers(1, 3)):
            circuit.append(two[rng.integers(4)], [a, b][:: rng.choice([1, -1])])
        if unusual:
            extra = unusual[rng.integers(len(unusual))]
            circuit.append(extra, [c, a, b][: extra.num_qubits])
    return circuit


def native(circuit, qubits):
    steps = [(s.operation, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in circuit.data]
    return NativeCircuit(steps, qubits)


def ours(model, ansatz, rotation, region, is_twirled=False):
    exact = Distributions(Noise(model))
    program = Simulated(Ansatz.of(ansatz), ansatz, rotation.qubits, 0.0)
    preparation = exact.preparation(program, np.zeros(0), region, is_twirled=is_twirled)
    return exact.distribution(preparation, rotation, lambda: None)


def aers(model, ansatz, rotation):
    whole = ansatz.compose(rotation.circuit(ansatz.qubits))
    whole.save_probabilities(rotation.qubits)
    result = AerSimulator(method="density_matrix", noise_model=model).run(whole, shots=1).result()
    return result.data()["probabilities"]


@pytest.mark.parametrize("seed", range(6))
def test_every_kind_of_gate_and_error_acts_as_in_aer(seed):
    # Qubit 0 is an ancilla of the ansatz, qubit 5 is first touched by the measurement, and 2 is not read.
    rng, model = np.random.default_rng(seed), varied_noise()
    unusual = [Reset(), Delay(100), Barrier(2), IGate(), PauliGate("XY"), CCXGate()]
    unusual += [UnitaryGate(random_unitary(4, seed=seed)), channel(2, 4).to_instruction()]
    unusual += [Kraus(channel(1, 5).to_quantumchannel()).to_instruction()]
    ansatz = QuantumCircuit(6).compose(random_steps(rng, range(5), 16, unusual=unusual))
    rotation = native(random_steps(rng, [1, 2, 3, 4, 5], 5), (4, 1, 5, 3))
    found = ours(model, ansatz, rotation, (3, 1, 4, 5, 2))
    np.testing.assert_allclose(found, aers(model, ansatz, rotation), atol=1e-9)


@pytest.mark.parametrize("groups", [([0, 1, 2], [3, 4, 5, 6]), ([6, 0, 3], [1, 4, 5])])
def test_groups_of_qubits_that_are_measured_apart_are_condensed(groups, monkeypatch):
    monkeypatch.setattr(blocks, "_LEAST_CONDENSED", 1)
    widths = []

    def watched(*arguments):
        result = blocks.condensed(*arguments)
        widths.extend(len(block.qubits) for block in result)
        return result

    monkeypatch.setattr(distributions, "condensed", watched)
    rng, model = np.random.default_rng(0), varied_noise()
    ansatz, gates = QuantumCircuit(7).compose(random_steps(rng, range(7), 12)), QuantumCircuit(7)
    for group in groups:
        gates.compose(random_steps(rng, group, 6), inplace=True)
    rotation = native(gates, (2, 0, 1, 6, 3, 4))
    found = ours(model, ansatz, rotation, tuple(range(7)))
    assert max(widths) >= 3
    np.testing.assert_allclose(found, aers(model, ansatz, rotation), atol=1e-9)


def test_delays_relax_each_qubit_as_in_aer():
    backend, circuit = FakeManilaV2(), QuantumCircuit(3)
    circuit.ry(2.0, range(3))
    circuit.cx(0, 1)
    circuit.delay(40, [0, 2], unit="us")
    circuit.cx(1, 2)
    circuit.delay(10, 0, unit="us")
    circuit.h(0)
    ansatz = transpile(
        circuit, backend, initial_layout=[2, 1, 0], scheduling_method="alap", seed_transpiler=0
    )
    model, rotation = (
        noise.NoiseModel.from_backend(backend, readout_error=False),
        NativeCircuit([], (2, 1, 0)),
    )
    np.testing.assert_allclose(
        ours(model, ansatz, rotation, (2, 1, 0)), aers(model, ansatz, rotation), atol=1e-9
    )


@pytest.mark.parametrize("has_properties", [False, True])
def test_the_noise_of_a_target_is_that_of_aers_model(has_properties):
    backend = FakeManilaV2()
    target, properties = backend.target, backend.properties() if has_properties else None
    # An error that relaxation alone exceeds, one that no channel has, and lifetimes that are odd or unknown.
    target.update_instruction_properties("cx", (0, 1), InstructionProperties(5e-6, 1e-4))
    target.update_instruction_properties("cx", (1, 2), InstructionProperties(3e-7, 1.0))
    target.qubit_properties = [*target.qubit_properties[:3], QubitProperties(1e-5, 9e-5), QubitProperties()]
    model = noise.NoiseModel.from_backend(backend, readout_error=not has_properties)
    for qubits, error in noise.device.basic_device_readout_errors(properties) if has_properties else ():
        model.add_readout_error(error, qubits)
    listed, aer = Noise(target, properties), Noise(model)
    for name in ("cx", "sx", "x", "rz", "id", "reset", "measure"):
        for qubits in target[name]:
            found = [each.error(name, qubits) for each in (listed, aer)]
            found = [np.eye(4 ** len(qubits)) if matrix is None else matrix for matrix in found]
            np.testing.assert_allclose(*found, atol=1e-9)
    for qubit in range(5):
        np.testing.assert_allclose(listed.confusion(qubit), aer.confusion(qubit))
        np.testing.assert_allclose(
            *(each.relaxation(qubit, "dt").matrix(1e5) for each in (listed, aer)), atol=1e-9
        )


def test_an_error_on_measurement_comes_before_it_and_the_readout_error_after():
    model, circuit = noise.NoiseModel(), QuantumCircuit(2)
    model.add_all_qubit_quantum_error(noise.coherent_unitary_error(RXGate(0.5).to_matrix()), "measure")
    model.add_quantum_error(noise.amplitude_damping_error(0.3), "measure", [1], warnings=False)
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.1, 0.9]])
    model.add_readout_error([[0.8, 0.2], [0.03, 0.97]], [1], warnings=False)
    circuit.rx(1.0, [0, 1])
    found = ours(model, circuit, NativeCircuit([], (0, 1)), (0, 1))
    circuit.measure_all()
    counts = (
        AerSimulator(noise_model=model).run(circuit, shots=20_000, seed_simulator=1).result().get_counts()
    )
    assert chisquare([counts[f"{i:02b}"] for i in range(4)], 20_000 * found).pvalue > 1e-6


def explicitly_twirled(circuit, errors):
    """The mean over all Pauli gates before each gate that has an error, and those that undo them after it."""
    state = DensityMatrix.from_int(0, 2**circuit.num_qubits)
    for step in circuit.data:
        gate, at = step.operation, [circuit.find_bit(q).index for q in step.qubits]
        if gate.name in errors:
            mean = 0
            for pauli in (Pauli(a + b) for a, b in product("IXYZ", repeat=2)):
                noisy = (
                    state.evolve(pauli, at).evolve(gate, at).evolve(errors[gate.name].to_quantumchannel(), at)
                )
                mean += noisy.evolve(pauli.evolve(Clifford(gate), frame="s"), at).data / 16
            state = DensityMatrix(mean)
        elif gate.name != "delay":
            state = state.evolve(gate, at)
    return state.probabilities()


def twirling_case():
    errors = {
        "cx": channel(2, 6, 0.3),
        "cz": noise.coherent_unitary_error(random_unitary(4, seed=7).power(0.25)),
    }
    model, circuit = noise.NoiseModel(), QuantumCircuit(3)
    model.add_all_qubit_quantum_error(errors["cx"], ["cx", "slow"])
    model.add_all_qubit_quantum_error(errors["cz"], "cz")
    for gate, pair in ((CXGate(), [1, 0]), (CZGate(), [1, 2]), (CXGate(label="slow"), [0, 2])):
        circuit.u(0.9, 0.3, 0.5, pair)
        circuit.append(gate, pair)
    return errors, model, circuit


def test_twirling_is_the_mean_over_random_pauli_gates():
    errors, model, ansatz = twirling_case()
    rotation = native(ansatz, (0, 1, 2))
    expected = explicitly_twirled(ansatz.compose(ansatz), errors)
    np.testing.assert_allclose(ours(model, ansatz, rotation, (0, 1, 2), True), expected, atol=1e-9)
    assert abs(ours(model, ansatz, rotation, (0, 1, 2)) - expected).max() > 0.01


def counts_of(executor, program, shots, values=(), **options):
    call, size = Call(np.random.default_rng(0)), len(program.qubits)
    diagonal = compile_settings(Matchings.diagonal(size), Encoding.jordan_wigner(size))
    executor.begin(call)
    [outcome] = executor.sample(
        [Task(program, np.array(values), diagonal, np.array([shots]), **options)], call
    )
    executor.finish(call)
    return np.bincount(outcome.bits[:, 0], minlength=8)


@pytest.mark.parametrize("has_delay", [False, True])
@pytest.mark.parametrize("way", ["transfer matrices", "density matrix", "whole circuits"])
def test_each_way_of_simulating_honours_twirling(way, has_delay, monkeypatch):
    errors, model, circuit = twirling_case()
    if has_delay:
        circuit.delay(100, 0)
    if way != "transfer matrices":
        monkeypatch.setattr(simulator, "_MOST_WIRES", 0)
    if way == "whole circuits":
        monkeypatch.setattr(simulator, "_WIDEST_DENSITY", 0)
    executor = make_executor(AerSimulator(noise_model=model), None)
    program = Simulated(Ansatz.of(circuit), circuit, (0, 1, 2), 0.0)
    expected = 10_000 * explicitly_twirled(circuit, errors)
    assert chisquare(counts_of(executor, program, 10_000), expected).pvalue < 1e-9
    assert chisquare(counts_of(executor, program, 10_000, is_twirled=True), expected).pvalue > 1e-6


@pytest.mark.parametrize("way", ["transfer matrices", "density matrix", "whole circuits"])
def test_each_way_of_simulating_twirls_the_measurement_with_its_pad(way, monkeypatch):
    model, circuit = noise.NoiseModel(), QuantumCircuit(3)
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.2, 0.8]])
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.05, 1), "sx")
    if way != "density matrix":
        model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.1), "measure")
    circuit.x(0)
    if way != "transfer matrices":
        monkeypatch.setattr(simulator, "_MOST_WIRES", 0)
    program = Simulated(Ansatz.of(circuit), circuit, (0, 1, 2), 0.0)
    counts = counts_of(make_executor(AerSimulator(noise_model=model), None), program, 10_000, is_twirled=True)
    wrong = (1 - 0.78 * 0.95**2 * (1 if way == "density matrix" else 0.9)) / 2
    flips = np.bitwise_count(np.arange(8) ^ 1)
    assert chisquare(counts, 10_000 * wrong**flips * (1 - wrong) ** (3 - flips)).pvalue > 1e-6


def test_a_gate_without_a_transfer_matrix_is_left_to_aer():
    model, circuit = varied_noise(), QuantumCircuit(4)
    circuit.sx(range(4))
    circuit.unitary(random_unitary(16, seed=0), range(4), label="wide")
    program = Simulated(Ansatz.of(circuit), circuit, (0, 1, 2), 0.0)
    counts = counts_of(make_executor(AerSimulator(noise_model=model), None), program, 10_000)
    assert chisquare(counts, 10_000 * aers(model, circuit, NativeCircuit([], (0, 1, 2)))).pvalue > 1e-6


def test_a_circuit_is_simulated_once_however_often_it_is_compiled(monkeypatch):
    runs = []
    monkeypatch.setattr(distributions, "evolved", lambda *a: runs.append(1) or blocks.evolved(*a))
    circuit = QuantumCircuit(3)
    circuit.rx(Parameter("t"), 0)
    circuit.cx(0, 1)
    executor = make_executor(AerSimulator(noise_model=varied_noise()), None)
    counts = [
        counts_of(executor, executor.prepare(Ansatz.of(circuit)), 1000, [t]) for t in (0.0, 3.0, 0.0, 3.0)
    ]
    assert len(runs) == 4
    assert [count.argmax() for count in counts] == [0, 3, 0, 3]


def test_the_values_used_last_are_kept():
    recent = Recent(10)
    recent.put("a", 1, 4)
    recent.put("b", 2, 4)
    recent.get("a")
    recent.put("c", 3, 4)
    assert [recent.get(key) for key in "abc"] == [1, None, 3]
    recent.put("d", 4, 99)
    assert [recent.get(key) for key in "acd"] == [None, None, 4]


def test_drawn_shots_are_independent_and_packed_from_the_lowest_bit():
    probabilities = np.zeros(2**10)
    probabilities[[3, 513]] = 0.25, 0.75
    rows = draw([probabilities, np.eye(2**10)[256]], [40_000, 2], 10, np.random.default_rng(0))
    assert rows[-2:].tolist() == [[0, 1]] * 2
    assert np.unique(rows[:-2], axis=0).tolist() == [[1, 2], [3, 0]]
    pairs = (rows[:-2, 1] // 2).reshape(-1, 2) @ [1, 2]
    assert chisquare(np.bincount(pairs), 20_000 * np.array([1, 3, 3, 9]) / 16).pvalue > 1e-6


def test_a_recalibrated_device_does_not_get_the_noise_of_its_earlier_self():
    backend, circuit = FakeManilaV2(), QuantumCircuit(5)
    circuit.x([0, 1, 2])
    circuit.cx(0, 1)
    program = Simulated(Ansatz.of(circuit), circuit, (0, 1, 2), 0.0)

    def share_of_right_answers():
        return counts_of(make_executor(backend, None), program, 10_000)[0b101] / 10_000

    before = share_of_right_answers()
    backend.target.update_instruction_properties("cx", (0, 1), InstructionProperties(3e-7, 0.2))
    after_gate = share_of_right_answers()
    backend.target.qubit_properties = [QubitProperties(1e-7, 1e-7, 5e9)] * 5
    assert before - 0.1 > after_gate > share_of_right_answers() + 0.1


@pytest.mark.parametrize(
    ("size", "is_clifford", "shots", "is_exact"),
    [(10, False, 1, False), (10, False, 10**5, True), (13, True, 2000, False)],
)
def test_whole_circuits_run_where_they_are_faster(size, is_clifford, shots, is_exact, monkeypatch):
    runs = []
    monkeypatch.setattr(distributions, "evolved", lambda *a: runs.append(1) or blocks.evolved(*a))
    model, circuit = noise.NoiseModel(), QuantumCircuit(size)
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.01, 2), "cx")
    circuit.h(0) if is_clifford else circuit.rx(1.0, 0)
    for _ in range(6):
        circuit.cx(range(size - 1), range(1, size))
    program = Simulated(Ansatz.of(circuit), circuit, tuple(range(size)), 0.0)
    assert counts_of(make_executor(AerSimulator(noise_model=model), None), program, shots).sum() == shots
    assert bool(runs) == is_exact


def test_a_simulator_with_a_run_of_its_own_gets_the_circuits():
    class Flipping(AerSimulator):
        def run(self, circuits, **options):
            flip = QuantumCircuit(3)
            flip.x(2)
            return super().run([circuit.compose(flip, front=True) for circuit in circuits], **options)

    circuit = QuantumCircuit(3)
    circuit.x(0)
    program = Simulated(Ansatz.of(circuit), circuit, (0, 1, 2), 0.0)
    assert counts_of(make_executor(Flipping(noise_model=varied_noise()), None), program, 1000)[0b101] == 1000


def test_an_error_that_cannot_be_twirled_is_refused_by_name():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.1, 3), "slow")
    with pytest.raises(ValueError, match=r"cannot be twirled.*wider than its gate"):
        Noise(model).excerpt((0, 1, 2), frozenset({"slow"}))
