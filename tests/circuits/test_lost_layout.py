"""A second pass manager drops a circuit's layout. Qubit operators still work, and modes are not guessed."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.circuit.library import XGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap, PassManager, passes
from qiskit_aer.primitives import SamplerV2
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadowEstimator

OBSERVABLE = SparsePauliOp(["IIZZ", "XXXX", "ZIII", "IIXX"], [1, 0.5, 0.3, 0.7])
# One electron of each spin, in the first orbital or shared between both.
STATE = QuantumCircuit(4)
STATE.ry(0.9, 1)
STATE.cx([1, 1, 2], [2, 0, 3])
STATE.x([0, 2])
EXACT = Statevector(STATE).expectation_value(OBSERVABLE).real


def device(width):
    return GenericBackendV2(width, coupling_map=CouplingMap.from_line(width), seed=1)


def decoupled(placed, target):
    padding = passes.PadDynamicalDecoupling(target=target, dd_sequence=[XGate(), XGate()])
    return PassManager([passes.ALAPScheduleAnalysis(target=target), padding]).run(placed)


SECOND_STEPS = {
    "decoupled": decoupled,
    "optimised": lambda placed, _: PassManager([passes.CommutativeCancellation()]).run(placed),
    "OpenQASM 3": lambda placed, _: qasm3.loads(qasm3.dumps(placed)),
}


def without_layout(backend, step="decoupled"):
    """The circuit and the observable. Both alpha modes end above the beta modes, at the end of the line."""
    qubits = [backend.num_qubits - 1 - q for q in (0, 2, 1, 3)]
    placed = transpile(STATE, backend, initial_layout=qubits, seed_transpiler=1)
    return SECOND_STEPS[step](placed, backend.target), OBSERVABLE.apply_layout(placed.layout)


def assert_right(estimator, pub):
    data = estimator.run([pub], precision=0.03).result()[0].data
    # The devices' noise moves the raw value by less than this.
    assert abs(data.evs - EXACT) < 5 * data.stds + 0.1


@pytest.mark.parametrize("step", SECOND_STEPS)
@pytest.mark.parametrize(
    "options",
    [
        {"mitigation": None},
        {"num_particles": (1, 1), "real_state": True, "mapper": JordanWignerMapper()},
        {"num_particles": (1, 1), "mapper": ParityMapper(), "mitigation": "readout"},
    ],
    ids=["plain", "declared", "parity"],
)
def test_qubit_operators_get_their_values_on_the_device(step, options):
    assert_right(FermionicShadowEstimator(device(17), seed=1, **options), without_layout(device(17), step))


@pytest.mark.parametrize("width", [4, 40])
@pytest.mark.parametrize("on_sampler", [False, True])
def test_a_scheduled_circuit_runs_on_a_simulator_with_its_declarations(width, on_sampler):
    sampler = SamplerV2() if on_sampler else None
    estimator = FermionicShadowEstimator(sampler=sampler, num_particles=(1, 1), seed=1)
    assert_right(estimator, without_layout(device(width)))


@pytest.mark.parametrize("step", SECOND_STEPS)
def test_what_needs_the_order_of_the_modes_is_refused(step):
    estimator, (circuit, _) = FermionicShadowEstimator(device(6)), without_layout(device(6), step)
    with pytest.raises(ValueError, match="which qubit holds which mode"):
        estimator.collect(circuit, shots=10_000)
    with pytest.raises(ValueError, match="which qubit holds which mode"):
        estimator.run([(circuit, FermionicOp({"+_0 -_0": 1}))])


def test_a_circuit_that_was_written_for_the_devices_qubits_keeps_its_modes():
    circuit, estimator = QuantumCircuit(4), FermionicShadowEstimator(device(4), mitigation=None, seed=1)
    circuit.x([0, 2])
    occupations = estimator.collect(circuit, order=1, shots=2000).rdm(1).value.diagonal()
    np.testing.assert_allclose(occupations, [1, 0, 1, 0], atol=0.05)
    circuit.cx(0, 1)
    occupations = estimator.collect(circuit, order=1, shots=2000, num_modes=4).rdm(1).value.diagonal()
    np.testing.assert_allclose(occupations, [1, 1, 1, 0], atol=0.05)
