import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp, Statevector, random_clifford
from qiskit.synthesis import LieTrotter, SuzukiTrotter
from qiskit.transpiler import PassManager, TransformationPass
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.classical.amplitudes import SparseState
from qiskit_fermionic_shadows.classical.gate_list import GateList, OutOfReachError
from tests.devices.test_simulator import CountingAer, assert_gives


def uccsd(mapper, reps=1):
    shape = 3, (2, 1), mapper
    return UCCSD(*shape, reps=reps, initial_state=HartreeFock(*shape))


def among_other_gates():
    """Commuting terms that flip different qubits, inside a gate of its own, on shuffled qubits."""
    angle, clifford = Parameter("a"), random_clifford(4, seed=0)
    paulis = SparsePauliOp(["ZIII", "IZZI", "IIZZ", "IIIZ", "IIII"]).paulis.evolve(clifford)
    inner, circuit = QuantumCircuit(4), QuantumCircuit(5)
    operator = SparsePauliOp(paulis, [0.3, -0.7, 1.1, 0.2, 0.5])
    inner.append(PauliEvolutionGate(operator, 2 * angle + 1, synthesis=SuzukiTrotter(reps=2)), [2, 0, 3, 1])
    inner.cry(angle, 3, 0)
    circuit.h(4)
    circuit.ry(0.4, 1)
    circuit.barrier()
    circuit.append(inner.to_gate(), [4, 1, 0, 3])
    circuit.ccx(3, 0, 2)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XY", "YX"], [1, -1]), 0.3), [2, 4])
    return circuit


def trotterised(formula):
    circuit, operator = QuantumCircuit(3), SparsePauliOp(["XII", "ZZI", "YII", "IXY"], [0.3, 1, -0.6, 0.8])
    circuit.append(PauliEvolutionGate(operator, Parameter("t"), synthesis=formula), [2, 0, 1])
    return circuit


CIRCUITS = {
    "Jordan-Wigner": lambda: uccsd(JordanWignerMapper(), reps=2),
    "Bravyi-Kitaev": lambda: uccsd(BravyiKitaevMapper()),
    "parity": lambda: uccsd(ParityMapper((2, 1))),
    "among other gates": among_other_gates,
    "terms that do not commute": lambda: trotterised(LieTrotter(reps=3)),
    "second order": lambda: trotterised(SuzukiTrotter(reps=2)),
}


def values_for(circuit):
    return np.random.default_rng(0).normal(size=circuit.num_parameters)


@pytest.mark.parametrize("name", CIRCUITS)
@pytest.mark.parametrize("width", [6, 12])
def test_the_state_is_that_of_the_compiled_gates(name, width):
    circuit = CIRCUITS[name]()
    gates = GateList.of(circuit, range(width)).bound(values_for(circuit))
    state = SparseState.of(gates, most_amplitudes=64, most_effort=1e9).dense()[: 2**circuit.num_qubits]
    exact = Statevector(circuit.assign_parameters(values_for(circuit)).decompose(reps=4)).data
    np.testing.assert_allclose(state * np.vdot(state, exact), exact, atol=1e-11)


@pytest.mark.parametrize("mitigation", [None, ["readout", "extrapolation"]])
def test_the_shots_are_the_same_with_aer_and_without(mitigation):
    """Calibration circuits and variants belong to the same ansatz, and must not get its state."""
    circuit, counting = uccsd(JordanWignerMapper()), CountingAer()
    options = {"seed": 1, "num_particles": (2, 1), "mitigation": mitigation}
    ours, aers = (
        FermionicShadowEstimator(backend, **options)
        .collect(circuit, values_for(circuit), order=1, shots=5000)
        .rdm(1)
        for backend in (None, counting)
    )
    assert counting.seen
    np.testing.assert_array_equal(ours.value, aers.value)


def test_a_dense_state_is_given_up_once_the_rest_would_cost_too_much():
    circuit = QuantumCircuit(14)
    circuit.h(range(14))
    for qubit in range(13):
        circuit.append(PauliEvolutionGate(SparsePauliOp("ZZ"), 0.3), [qubit, qubit + 1])
    with pytest.raises(OutOfReachError):
        SparseState.of(GateList.of(circuit, range(14)), most_amplitudes=2**14, most_effort=1e5)


def test_what_the_users_passes_make_of_the_circuit_is_what_runs():
    class Flip(TransformationPass):
        def run(self, dag):
            flip = QuantumCircuit(1)
            flip.z(0)
            dag.apply_operation_back(flip.data[0].operation, dag.qubits[:1])
            return dag

    circuit = uccsd(JordanWignerMapper())
    flipped = circuit.assign_parameters(values_for(circuit)).decompose(reps=4)
    flipped.z(0)
    estimator = FermionicShadowEstimator(pass_manager=PassManager([Flip()]), seed=0)
    assert_gives(estimator, circuit, Statevector(flipped), values_for(circuit), precision=0.01)
