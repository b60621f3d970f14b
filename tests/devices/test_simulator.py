import ffsim
import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import AnnotatedOperation, ControlModifier, Gate, InverseModifier, Parameter, library
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    SparsePauliOp,
    StabilizerState,
    Statevector,
    random_clifford,
    random_statevector,
    random_unitary,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.devices.doubles import Recorder, rdm_of, tangled
from tests.oracles import assert_agrees

IDEAL_DEVICE = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], control_flow=True, noise_info=False)


class CountingAer(AerSimulator):
    def run(self, circuits, **options):
        self.seen = [*getattr(self, "seen", []), *circuits]
        return super().run(circuits, **options)


def paulis(n, count=12):
    labels = np.random.default_rng(n).choice(list("IXYZ"), size=(count, n))
    return [SparsePauliOp("".join(label)) for label in labels]


def assert_gives(estimator, circuit, state, values=None, precision=0.004):
    observables = paulis(circuit.num_qubits)
    data = estimator.run([(circuit, observables, values)], precision=precision).result()[0].data
    assert_agrees((data.evs, data.stds), [state.expectation_value(o).real for o in observables])


def test_the_ansatz_is_simulated_once_for_all_settings_and_rounds():
    backend, circuit = CountingAer(), tangled()
    shadow = FermionicShadowEstimator(backend, seed=1).collect(circuit, precision=0.003)
    assert_agrees(shadow.rdm(2), rdm_of(circuit, 2), (0.6, 1.4))
    assert len(backend.seen) == 1


def test_every_standard_gate_acts_as_in_a_statevector():
    circuit, rng = tangled(5), np.random.default_rng(0)
    for gate in library.get_standard_gate_name_mapping().values():
        if isinstance(gate, Gate):
            bound = gate.base_class(*rng.normal(size=len(gate.params))) if gate.params else gate
            circuit.append(bound, rng.permutation(5)[: gate.num_qubits].tolist())
    for backend in (None, CountingAer(), AerSimulator(method="matrix_product_state")):
        assert_gives(
            FermionicShadowEstimator(backend, seed=1), circuit, Statevector(circuit), precision=0.002
        )


def test_a_small_state_gives_the_same_shots_with_aer_and_without():
    counting = CountingAer()
    ours, aers = (
        FermionicShadowEstimator(backend, seed=1).collect(tangled(), shots=2000).rdm(2).value
        for backend in (None, counting)
    )
    assert counting.seen
    np.testing.assert_array_equal(ours, aers)


class MatrixOnly(Gate):
    def __init__(self, angle):
        super().__init__("matrix_only", 1, [angle])

    def __array__(self, dtype=None, copy=None):
        return library.RYGate(float(self.params[0])).to_matrix()


def impostor():
    circuit = QuantumCircuit(1, name="x")
    circuit.ry(0.7, 0)
    return circuit.to_gate()


OPERATIONS = {
    "unitary": library.UnitaryGate(random_unitary(8, seed=0)),
    "diagonal": library.DiagonalGate(np.exp(1j * np.arange(4))),
    "open controls": library.RYGate(0.8).control(2, ctrl_state=1, annotated=False),
    "open cx": library.CXGate(ctrl_state=0),
    "annotated": AnnotatedOperation(library.SXGate(), [InverseModifier(), ControlModifier(1)]),
    "clifford": random_clifford(3, seed=0),
    "permutation": library.PermutationGate([2, 0, 1]),
    "pauli": library.PauliGate("XYZ"),
    "evolution": library.PauliEvolutionGate(SparsePauliOp(["XXY", "YYY"], [0.3, 0.5]), 0.9),
    "hamiltonian": library.HamiltonianGate(SparsePauliOp(["XY", "ZI"]).to_matrix(), 0.4),
    "fourier": library.QFTGate(3),
    "multiplexer": library.UCGate([random_unitary(2, seed=s).data for s in range(4)]),
    "preparation on used qubits": library.StatePreparation(random_statevector(4, seed=0)),
    "matrix only": MatrixOnly(0.9),
    "named like a standard gate": impostor(),
    "ffsim": ffsim.qiskit.OrbitalRotationSpinlessJW(3, ffsim.random.random_unitary(3, seed=0)),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("route", ["aer", "device"])
def test_any_operation_that_a_statevector_takes_works(name, route):
    circuit = tangled(3)
    circuit.append(OPERATIONS[name], [1, 2, 0][: OPERATIONS[name].num_qubits])
    estimator = FermionicShadowEstimator(IDEAL_DEVICE if route == "device" else None, seed=1)
    assert_gives(estimator, circuit, Statevector(circuit))


def test_all_these_operations_go_through_aers_sampler():
    circuit = tangled(3)
    for operation in OPERATIONS.values():
        circuit.append(operation, [1, 2, 0][: operation.num_qubits])
    shadow = FermionicShadowEstimator(sampler=Recorder(), seed=1).collect(circuit, order=1, shots=20_000)
    assert_agrees(shadow.rdm(1), rdm_of(circuit))


def test_a_gate_that_has_only_a_matrix_may_have_a_parameter():
    circuit = tangled(2)
    circuit.append(MatrixOnly(Parameter("t")), [0])
    assert_gives(
        FermionicShadowEstimator(seed=1), circuit, Statevector(circuit.assign_parameters([0.7])), [0.7]
    )


@pytest.mark.parametrize("start", [random_statevector(4, seed=1).data, "+r", 2])
def test_initialize_and_reset_on_fresh_qubits_need_one_state_vector(start):
    first, second = QuantumRegister(2, "a"), QuantumRegister(2, "b")
    circuit = QuantumCircuit(first, second, ClassicalRegister(2, "unused"))
    circuit.reset(second)
    circuit.barrier()
    circuit.initialize(start, [2, 0])
    circuit.cx(0, 1)
    backend = CountingAer()
    assert_gives(FermionicShadowEstimator(backend, seed=1), circuit, Statevector(circuit))
    assert [c.data[-1].name for c in backend.seen] == ["save_statevector"]


@pytest.mark.parametrize("step", ["reset", "initialize", "hidden reset", "channel"])
def test_a_step_that_mixes_the_state_is_averaged_over(step):
    circuit, inner = tangled(3), QuantumCircuit(1)
    if step == "channel":
        circuit.append(amplitude_damping_error(0.4).to_quantumchannel(), [1])
    else:
        inner.reset(0)
        if step == "initialize":
            inner.ry(2 * np.arccos(0.6), 0)
    state = DensityMatrix(circuit.compose(inner, [1]).compose(tangled(3, 1)))
    if step == "initialize":
        circuit.initialize([0.6, 0.8], [1])
    elif step != "channel":
        circuit.compose(inner, [1], wrap=step == "hidden reset", inplace=True)
    circuit.compose(tangled(3, 1), inplace=True)
    assert_gives(FermionicShadowEstimator(seed=1), circuit, state)


@pytest.mark.parametrize("route", ["aer", "sampler", "device"])
def test_classical_bits_may_steer_the_state(route):
    circuit = QuantumCircuit(2, 2)
    circuit.ry(1.0, 0)
    circuit.measure(0, 1)
    with circuit.if_test((circuit.clbits[1], 1)):
        circuit.append(impostor(), [1])
        circuit.ry(np.pi / 2 - 0.7, 1)
    options = {"aer": {}, "sampler": {"sampler": Recorder()}, "device": {"backend": IDEAL_DEVICE}}[route]
    job = FermionicShadowEstimator(**options, seed=1).run(
        [(circuit, ["IZ", "XI", "IX", "XZ"])], precision=0.02
    )
    data, one = job.result()[0].data, np.sin(0.5) ** 2
    assert_agrees((data.evs, data.stds), [np.cos(1.0), one, 0, -one])


def test_unmeasured_qubits_are_traced_out_and_idle_ones_cost_nothing():
    circuit = QuantumCircuit(120)
    circuit.compose(tangled(3), [100, 7, 50], inplace=True)
    observable = SparsePauliOp(["XY", "ZI"], [1, 0.5])
    pub = (circuit, observable.apply_layout([100, 7], 120))
    data = FermionicShadowEstimator(seed=1).run([pub], precision=0.005).result()[0].data
    assert_agrees((data.evs, data.stds), Statevector(tangled(3)).expectation_value(observable, [0, 1]).real)


@pytest.mark.parametrize("method", ["statevector", "density_matrix", "matrix_product_state", "stabilizer"])
def test_each_of_aers_methods_gives_the_rdm(method):
    circuit = random_clifford(5, seed=2).to_circuit()
    shadow = FermionicShadowEstimator(AerSimulator(method=method), seed=1).collect(circuit, shots=100_000)
    assert_agrees(shadow.rdm(2), rdm_of(circuit, 2))


@pytest.mark.parametrize(("n", "method"), [(70, None), (40, "stabilizer"), (40, "matrix_product_state")])
def test_a_wide_clifford_circuit_gives_its_one_rdm(n, method):
    circuit, rng = QuantumCircuit(n), np.random.default_rng(0)
    circuit.x(range(0, n, 3))
    for q in rng.integers(n - 1, size=4 * n).tolist():
        circuit.rxx(np.pi / 2, q, q + 1)
        circuit.s(q)
    state = StabilizerState(circuit)

    def mean(p, q, left, right):
        return state.expectation_value(Pauli(left + "Z" * (q - p - 1) + right), range(q, p - 1, -1))

    rdm = (
        FermionicShadowEstimator(method and AerSimulator(method=method), seed=1)
        .collect(circuit, order=1, shots=200 * n)
        .rdm(1)
    )
    near = [(p, q) for p in range(n - 12, n) for q in range(p + 1, n)]
    exact = [
        mean(*at, "X", "X") + mean(*at, "Y", "Y") + 1j * (mean(*at, "X", "Y") - mean(*at, "Y", "X"))
        for at in near
    ]
    assert np.count_nonzero(exact) > 3
    rows, columns = np.array(near).T
    assert_agrees((rdm.value[rows, columns], rdm.std[rows, columns]), np.array(exact) / 4)


def test_matrix_product_states_hold_a_hundred_qubits_that_are_not_clifford():
    circuit = QuantumCircuit(100)
    for first in range(0, 100, 2):
        circuit.compose(tangled(2), [first, first + 1], inplace=True)
    local = SparsePauliOp(["XX", "YY", "ZI"])
    observable = sum(local.apply_layout([first, first + 1], 100) for first in range(0, 100, 2)) / 50
    estimator = FermionicShadowEstimator(AerSimulator(method="matrix_product_state"), seed=1)
    data = estimator.run([(circuit, observable)], precision=0.02).result()[0].data
    assert_agrees((data.evs, data.stds), Statevector(tangled(2)).expectation_value(local).real)


@pytest.mark.parametrize(
    ("n", "method", "cause"), [(45, None, "needs 45 qubits"), (3, "stabilizer", "not Clifford")]
)
def test_a_circuit_that_the_method_cannot_hold_is_refused_at_once(n, method, cause):
    circuit = QuantumCircuit(n)
    circuit.ry(0.3, range(n))
    with pytest.raises(ValueError, match=f"{cause}.*matrix_product_state"):
        FermionicShadowEstimator(method and AerSimulator(method=method)).run([(circuit, "Z" * n)])


def test_a_seeded_simulator_repeats_an_estimator_but_not_a_call():
    def two_calls():
        estimator = FermionicShadowEstimator(AerSimulator(seed_simulator=5))
        return [estimator.collect(tangled(3), order=1, shots=2000).rdm(1).value for _ in range(2)]

    first, second = two_calls()
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal([first, second], two_calls())


def test_swaps_in_the_layout_are_followed_without_a_device():
    circuit = tangled()
    circuit.swap(0, 3)
    circuit.swap(0, 1)
    compiled = transpile(circuit, basis_gates=["u", "cx"], optimization_level=3)
    assert compiled.layout.final_index_layout() != [0, 1, 2, 3]
    assert_agrees(FermionicShadowEstimator(seed=1).collect(compiled, shots=10**5).rdm(2), rdm_of(circuit, 2))
