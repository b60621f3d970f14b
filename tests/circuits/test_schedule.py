"""Scheduling and decoupling, against Qiskit's own scheduler and against evolution in time."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, Statevector
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.schedule import least_decoupled, scheduled, scheduled_circuit
from qiskit_fermionic_shadows.circuits.variants.folding import folded
from qiskit_fermionic_shadows.circuits.variants.steps import (
    angles_of,
    circuit_of,
    decoupling_places,
    retuned,
    steps_of,
    with_free_turns,
    without_decoupling,
)
from qiskit_fermionic_shadows.devices.stock_backends import device_of
from qiskit_fermionic_shadows.simulation.waits import zz_turns

BACKEND = FakeManilaV2()
DEVICE, WIRES = device_of(BACKEND), QuantumCircuit(5).qubits


def random_circuit(seed, count=12):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(5)
    for a in rng.integers(4, size=count).tolist():
        for q in (a, a + 1):
            for _ in range(rng.integers(3)):
                circuit.rz(rng.normal(), q)
                circuit.sx(q)
        circuit.cx(a, a + 1)
    return circuit


def busy_ticks(steps, qubit):
    return sum(DEVICE.ticks(*step) for step in steps if qubit in step[1])


def padded(circuit):
    return PassManager([ALAPScheduleAnalysis(target=BACKEND.target), PadDelay(target=BACKEND.target)]).run(
        circuit
    )


def pulse_times(circuit):
    """When Qiskit starts each gate but X, qubit by qubit."""
    timed = padded(circuit)
    pairs = list(zip(steps_of(timed), timed.op_start_times, strict=True))
    return [[time for (gate, at), time in pairs if q in at and gate.name in ("sx", "cx")] for q in range(5)]


@pytest.mark.parametrize("seed", range(3))
def test_waits_are_written_out_and_nothing_else_changes(seed):
    circuit = random_circuit(seed)
    timed = scheduled_circuit(circuit, DEVICE)
    steps = steps_of(timed)
    assert Operator(timed) == Operator(circuit)
    assert pulse_times(timed) == pulse_times(circuit)
    assert decoupling_places(steps)
    assert all(gate.duration % 16 == 0 and gate.duration >= 64 for gate, _ in steps if gate.name == "delay")
    total = round(circuit.estimate_duration(BACKEND.target, "dt"))
    for qubit, times in enumerate(pulse_times(circuit)):
        assert next(gate.name for gate, at in steps if qubit in at) != "delay"
        # Only waits below the shortest delay are missing.
        assert 0 <= total - times[0] - busy_ticks(steps, qubit) < 3 * 64
    assert scheduled_circuit(timed, DEVICE) == timed


def test_a_setting_lets_all_qubits_of_the_state_wait_and_decouples_none_before_its_measurement():
    circuit = QuantumCircuit(5)
    for _ in range(3):
        circuit.cx(0, 1)
    steps = scheduled(steps_of(circuit), DEVICE, in_use=(0, 1, 2), is_last=True)
    assert busy_ticks(steps, 2) == busy_ticks(steps, 0) > least_decoupled(DEVICE)
    assert not busy_ticks(steps, 3)
    assert not decoupling_places(steps)


def test_a_circuit_that_its_user_scheduled_is_kept():
    timed = padded(random_circuit(0))
    assert scheduled_circuit(timed, DEVICE) == timed


def test_parameters_and_measurements_are_kept_and_waited_for():
    circuit = QuantumCircuit(5, 1)
    circuit.sx([0, 1])
    circuit.rz(Parameter("t"), 0)
    circuit.barrier(0, 1)
    circuit.measure(1, 0)
    circuit.cx(0, 1)
    timed = scheduled_circuit(circuit, DEVICE)
    assert timed.parameters == circuit.parameters
    assert next(step for step in timed.data if step.name == "measure").clbits == tuple(circuit.clbits)
    assert busy_ticks(steps_of(timed), 0) == busy_ticks(steps_of(timed), 1)


def test_nothing_changes_without_durations():
    circuit = random_circuit(0)
    assert scheduled_circuit(circuit, Device.of_gates(["cx", "rz", "sx", "x"], "plain")) is circuit
    circuit.h(0)
    assert scheduled_circuit(circuit, DEVICE) is circuit


def waiting_three(count=12):
    """Qubits 0, 1 and 2 wait in superpositions, while 3 and 4 run gates."""
    circuit = QuantumCircuit(5)
    circuit.sx(range(3))
    circuit.barrier()
    for _ in range(count):
        circuit.cx(3, 4)
    circuit.barrier()
    circuit.sx(range(3))
    return circuit


def evolved_in_time(circuit, rates, detunings=(0,) * 5):
    """The state if gates are instant, at their middles, and H = Σ f n + Σ ζ n n acts between them."""
    timed, bits = padded(circuit), np.arange(32)[:, None] >> np.arange(5) & 1
    energies = bits @ detunings + sum(rate * bits[:, a] * bits[:, b] for (a, b), rate in rates.items())
    steps = zip(steps_of(timed), timed.op_start_times, strict=True)
    events = [(start + DEVICE.ticks(*step) / 2, step) for step, start in steps if step[0].name != "delay"]
    state, now = Statevector.from_int(0, 32), 0
    for time, (gate, at) in sorted(events, key=lambda event: event[0]):
        phases, now = np.exp(-2j * np.pi * energies * (time - now) * BACKEND.dt), time
        state = Statevector(phases * state.data)
        state = state if gate.name == "barrier" else state.evolve(gate, list(at))
    return state


def test_decoupling_undoes_detuning_and_the_zz_of_neighbours():
    circuit, noise = waiting_three(), ({(0, 1): 5e4, (1, 2): -6e4}, (2e4, -3e4, 1e4, 0, 0))
    ideal = Statevector(circuit)
    assert abs(ideal.inner(evolved_in_time(circuit, *noise))) ** 2 < 0.7
    assert abs(ideal.inner(evolved_in_time(scheduled_circuit(circuit, DEVICE), *noise))) ** 2 > 0.999


@pytest.mark.parametrize("flips", [(), (0,), (0, 1, 1, 2)])
def test_the_simulated_zz_is_that_of_evolution_in_time(flips):
    device = Device(BACKEND.target, "three", listed={"zz_01": 5e4, "zz_21": -6e4})
    circuit = QuantumCircuit(5)
    circuit.sx(range(3))
    for number, qubit in enumerate((*flips, None)):
        circuit.delay(4800 * (number + 1), [q for q in range(3) if q != qubit])
        if qubit is not None:
            circuit.delay(4800 * (number + 1) - 160, qubit)
            circuit.x(qubit)
    circuit.sx(range(3))
    steps = steps_of(scheduled_circuit(circuit, device))
    turns, state = zz_turns(steps, device), QuantumCircuit(5)
    for place, (gate, at) in enumerate(steps):
        state.append(gate, at)
        for angle, qubits in turns.get(place, ()):
            (state.rz if len(qubits) == 1 else state.rzz)(angle, *qubits)
    expected = evolved_in_time(circuit, device.zz)
    assert abs(Statevector(circuit).inner(expected)) ** 2 < 0.97
    assert abs(Statevector(state).inner(expected)) ** 2 > 0.9995


def test_references_and_folding_keep_the_decoupling():
    steps = scheduled(steps_of(random_circuit(1)), DEVICE)
    plain = without_decoupling(steps)
    angles = np.random.default_rng(0).normal(size=len(angles_of(with_free_turns(plain))))
    other = retuned(steps, angles)
    assert len(decoupling_places(other)) == len(decoupling_places(steps)) > 0
    assert Operator(circuit_of(other, WIRES)) == Operator(circuit_of(retuned(plain, angles), WIRES))
    longer = folded(steps, 3, DEVICE.gates)
    assert Operator(circuit_of(longer, WIRES)).equiv(Operator(circuit_of(steps, WIRES)))
    assert all(busy_ticks(longer, q) == 3 * busy_ticks(steps, q) for q in range(5))


@pytest.mark.filterwarnings("ignore:The device's noise is likely")
def test_a_rehearsal_lets_waiting_qubits_decay():
    circuit = QuantumCircuit(5)
    circuit.x(0)
    short = circuit.copy()
    circuit.barrier()
    for _ in range(200):
        circuit.cx(3, 4)
    estimator = FermionicShadowEstimator(BACKEND, mitigation="readout", seed=1)
    at_once, late = estimator.run([(short, "IIIIZ"), (circuit, "IIIIZ")], precision=0.005).result()
    seconds = 200 * BACKEND.target["cx"][3, 4].duration
    left = np.exp(-seconds / BACKEND.target.qubit_properties[0].t1)
    assert late.data.evs == pytest.approx(1 - 2 * left, abs=0.03)
    assert at_once.data.evs == pytest.approx(-1, abs=0.03)
