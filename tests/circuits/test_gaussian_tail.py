import ffsim
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import XXMinusYYGate, XXPlusYYGate
from qiskit.quantum_info import Operator, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.circuit_sets import count_two_qubit_gates
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.circuits.flatten import flatten
from qiskit_fermionic_shadows.circuits.gates import FSWAP, RXX, RZ, SDG, S, SettingCircuits, append_gate
from qiskit_fermionic_shadows.circuits.gaussian_tail import (
    merged_circuits,
    rotation_of,
    split_gaussian_tail,
)
from qiskit_fermionic_shadows.circuits.native import gates_of
from qiskit_fermionic_shadows.data.settings import OrbitalRotations
from tests.devices.doubles import Recorder, line_device
from tests.oracles import assert_agrees, exact_rdm
from tests.schemes.auto.rotations.cases import lucj


def circuit_of(gates, n):
    circuit = QuantumCircuit(n)
    for gate in gates:
        append_gate(circuit, *gate)
    return circuit


def among_others(gates, n):
    """Three circuits: one without gates, these gates, and their first half."""
    table, count = np.array(gates + gates[: len(gates) // 2]), len(gates)
    offsets = np.array([0, 0, count, len(table)])
    return SettingCircuits(n, table[:, :3].astype(np.int16), table[:, 3], offsets, None, None)


def random_tail(n, count, rng, angle):
    tail = QuantumCircuit(n)
    for q in rng.integers(n - 1, size=count).tolist():
        gate = [XXPlusYYGate, XXMinusYYGate][rng.integers(2)](angle(), angle())
        tail.append(gate, [q, q + 1][:: rng.choice([1, -1])])
        tail.p(angle(), q)
        if rng.random() < 0.3:
            tail.rxx(angle(), q, q + 1)
    return tail


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("count", [1, 3, 30])
@pytest.mark.parametrize("kind", ["any", "right", "tiny"])
def test_merged_gates_measure_what_the_tail_and_the_setting_do(n, count, kind):
    rng = np.random.default_rng([n, count])
    angle = {
        "any": rng.normal,
        "right": lambda: rng.integers(4) * np.pi / 2,
        "tiny": lambda: rng.integers(4) * np.pi / 2 + 10.0 ** rng.integers(-12, -3),
    }[kind]
    for _ in range(4):
        tail = random_tail(n, count, rng, angle)
        codes, places = rng.choice([S, SDG, RZ, RXX, FSWAP], 8), rng.integers(n - 1, size=8)
        setting = [
            (c, q, q + (c >= RXX), angle()) for c, q in zip(codes.tolist(), places.tolist(), strict=True)
        ]
        merged = circuit_of(gates_of(merged_circuits(rotation_of(tail), among_others(setting, n)), 1), n)
        difference = Operator(merged).data @ Operator(tail.compose(circuit_of(setting, n))).data.conj().T
        np.testing.assert_allclose(abs(difference), np.eye(2**n), atol=1e-6)
        assert merged.num_nonlocal_gates() <= n * (n - 1)


@pytest.mark.parametrize(
    "add",
    [
        lambda c: c.cp(0.3, 0, 1),
        lambda c: c.swap(0, 1),
        lambda c: c.cp(1e-4, 0, 1),
        lambda c: c.append(XXPlusYYGate(0.3), [0, 2]),
        lambda c: c.rzz(ParameterVector("t", 1)[0], 0, 1),
        lambda c: (c.append(XXPlusYYGate(0.3), [0, 1]), c.h(1)),
        lambda c: (c.append(XXPlusYYGate(0.3), [0, 1]), c.barrier()),
    ],
)
def test_gates_that_are_no_matchgates_between_neighbours_end_the_tail(add):
    circuit = QuantumCircuit(3)
    add(circuit)
    assert split_gaussian_tail(circuit) is None


def test_an_orbital_rotation_of_ffsim_is_found_as_the_tail():
    circuit = QuantumCircuit(6)
    circuit.cp(0.4, 0, 3)
    circuit.append(ffsim.qiskit.OrbitalRotationJW(3, ffsim.random.random_unitary(3, seed=0)), range(6))
    head, tail = split_gaussian_tail(flatten(circuit))
    assert dict(head.count_ops()) == {"cp": 1}
    assert Operator(head.compose(tail)).equiv(circuit)


def givens_layers(layers):
    circuit, angles = QuantumCircuit(4), iter(ParameterVector("t", 3 * layers + 1))
    circuit.h([0, 2])
    circuit.x(1)
    circuit.cp(next(angles), 0, 2)
    for _ in range(layers):
        for q in (0, 2, 1):
            circuit.append(XXPlusYYGate(next(angles), 0.3 * q), [q, q + 1])
    return circuit, np.random.default_rng(0).normal(size=circuit.num_parameters)


def test_layers_that_end_an_ansatz_cost_no_more_than_one_rotation():
    circuit, values = givens_layers(8)
    sampler = Recorder()
    shadow = FermionicShadowEstimator(line_device(4), sampler=sampler, mitigation=None, seed=1).collect(
        circuit, values, shots=40_000
    )
    assert_agrees(
        shadow.rdm(2), exact_rdm(Statevector(circuit.assign_parameters(values)).data, 2), (0.6, 1.4)
    )
    # The layers alone take 48, and the controlled phase up to 5.
    assert max(sent.num_nonlocal_gates() for sent in sampler.circuits) <= 12 + 5


def test_merging_lowers_the_bias_on_a_noisy_device():
    circuit, values = givens_layers(8)
    exact = exact_rdm(Statevector(circuit.assign_parameters(values)).data, 1)
    fenced = circuit.copy()
    fenced.barrier()
    estimator = FermionicShadowEstimator(FakeManilaV2(), mitigation=None, seed=1)
    merged, apart = (
        np.linalg.norm(estimator.collect(c, values, order=1, shots=10**6).rdm(1).value - exact)
        for c in (circuit, fenced)
    )
    assert merged < 0.8 * apart


def test_an_orbital_rotation_adds_no_gate_to_a_last_layer_of_plain_gates():
    circuit, orbitals = lucj(4, (2, 1), 0), np.kron(np.eye(2), ffsim.random.random_orthogonal(4, seed=1))
    assert set(circuit.count_ops()) == {"x", "p", "cp", "xx_plus_yy"}
    head, tail = split_gaussian_tail(circuit)
    setting = compile_settings(OrbitalRotations(orbitals[None] + 0j), Encoding.jordan_wigner(8))
    merged = merged_circuits(rotation_of(tail), setting)
    assert (
        count_two_qubit_gates(merged) == count_two_qubit_gates(setting) == 2 * tail.num_nonlocal_gates() == 24
    )
    for gates, start in ((setting, circuit), (merged, head)):
        for gate in gates_of(gates, 0):
            append_gate(start, *gate)
    np.testing.assert_allclose(
        Statevector(head).probabilities(), Statevector(circuit).probabilities(), atol=1e-12
    )
