"""What the gates prove is used unasked, a false declaration is refused, and a true one never."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector, random_clifford
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.data.target import Target
from qiskit_fermionic_shadows.driver.request import Request
from qiskit_fermionic_shadows.driver.symmetries import Symmetries
from tests.chemistry.references import uccsd
from tests.oracles import molecule

REAL_AND_CONSERVING = SparsePauliOp(["IIZZ", "IIXX", "IIYY"])


class NoShots(StatevectorSampler):
    def run(self, pubs, *, shots=None):
        pytest.fail("Shots were taken.")


def pair(angle=0.9, phase=0.0, width=4):
    """One particle of each spin, both in the first orbital or both in the last."""
    circuit, half = QuantumCircuit(width), width // 2
    circuit.ry(angle, half - 1)
    circuit.cx(half - 1, [0, half, width - 1])
    circuit.x([0, half])
    circuit.rz(phase, half - 1)
    return circuit


def hopping():
    """It keeps the particle numbers if the first two angles are equal, and the last two opposite."""
    circuit, angles = QuantumCircuit(4), ParameterVector("t", 4)
    circuit.x([0, 2])
    circuit.rxx(angles[0], 0, 1)
    circuit.ryy(angles[1], 0, 1)
    circuit.rxx(angles[2], 1, 3)
    circuit.rxx(angles[3], 1, 3)
    return circuit


def applied(circuit, rows=((),), mapper=None, order=2, precision=0.01, may_assume=True, **declared):
    """The particle numbers and the reality under which each state is measured."""
    ansatz = Ansatz.of(circuit)
    system = System(encoding_of(mapper, len(ansatz.qubits)), **declared)
    target = Target(system=system, order=order, precision=precision)
    requests = [Request(ansatz, np.array(values, dtype=float), target, system) for values in rows]
    found = Symmetries().applied(requests, lambda _: None, may_assume=may_assume)
    return [(request.target.system.num_particles, request.target.system.real_state) for request in found]


def refused(option):
    return pytest.raises(ValueError, match=f"gates contradict the declaration {option}")


def misreading(rate):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[1 - rate, rate], [rate, 1 - rate]]))
    return AerSimulator(noise_model=noise)


def hidden(circuit):
    """Behind a branch, which no classical simulation follows."""
    outer = QuantumCircuit(circuit.num_qubits, 1)
    with outer.if_test((0, 0)):
        outer.compose(circuit, inplace=True)
    return outer


def test_an_rdm_is_the_same_with_proved_symmetries_as_with_declared_ones():
    plain, declared = (
        FermionicShadowEstimator(seed=1, **options).collect(pair(), shots=5000).rdm(2)
        for options in ({}, {"num_particles": (1, 1), "real_state": True})
    )
    np.testing.assert_array_equal(plain.value, declared.value)
    np.testing.assert_array_equal(plain.std, declared.std)


def test_a_declared_total_is_refined_unless_nothing_may_be_assumed():
    assert applied(pair(), num_particles=(2,)) == [((1, 1), True)]
    assert applied(pair(), num_particles=(2,), may_assume=False) == [((2,), False)]


def test_a_raw_value_shows_what_noise_does_to_a_symmetry():
    number = SparsePauliOp(["IIII", "IIIZ", "IIZI", "IZII", "ZIII"], [2, -0.5, -0.5, -0.5, -0.5])
    estimator = FermionicShadowEstimator(misreading(0.1), mitigation=None, seed=1)
    found = estimator.collect(QuantumCircuit(4), order=1, shots=20_000).expectation(number)
    assert abs(found.value - 0.4) < 5 * found.std


def test_special_angles_serve_an_rdm_but_do_not_change_the_system_of_an_optimiser():
    equal, zero, other = [0.4, 0.4, 0.3, -0.3], [0, 0, 0, 0], [0.4, 0.4, 0.3, 0.5]
    assert [applied(hopping(), [row])[0] for row in (equal, zero, other)] == [
        ((1, 1), False),
        ((1, 1), True),
        (None, False),
    ]
    assert [applied(hopping(), [row], order=None)[0] for row in (equal, zero, other)] == [(None, False)] * 3


@pytest.mark.parametrize("is_declared", [False, True])
@pytest.mark.parametrize("precision", [1e-2, 1e-7])
def test_a_violation_is_ignored_only_if_it_is_far_below_the_precision(is_declared, precision):
    [(_, is_real)] = applied(pair(phase=4e-7), precision=precision, real_state=is_declared)
    assert is_real == (precision > 1e-6)


@pytest.mark.parametrize(
    ("declared", "circuit"),
    [
        ({"real_state": True}, pair(phase=np.pi / 2)),
        ({"num_particles": (2, 0)}, pair()),
        ({"num_particles": 0}, pair()),
    ],
)
def test_a_false_declaration_is_refused_before_any_shot(declared, circuit):
    estimator = FermionicShadowEstimator(sampler=NoShots(), **declared)
    listed = QuantumCircuit(4)
    listed.initialize(Statevector(circuit))
    for call in (estimator.run, estimator.predict_cost, estimator.run):
        with refused(next(iter(declared))):
            call([(circuit, "XXXY")])
    with refused(next(iter(declared))):
        estimator.collect(listed)


@pytest.mark.parametrize("mapper", [BravyiKitaevMapper(), ParityMapper((2, 1)), "tapered"])
def test_declarations_are_judged_under_every_mapper_and_after_routing(mapper):
    mapper = molecule("H3").get_tapered_mapper(JordanWignerMapper()) if mapper == "tapered" else mapper
    circuit = uccsd(molecule("H3"), mapper)
    values = np.random.default_rng(0).normal(size=circuit.num_parameters)
    backend = GenericBackendV2(9, coupling_map=[[i, i + 1] for i in range(8)], seed=1)
    routed = transpile(circuit.assign_parameters(values), backend, optimization_level=3, seed_transpiler=1)
    assert applied(routed, mapper=mapper, num_particles=(2, 1), real_state=True) == [((2, 1), True)]
    with refused("num_particles"):
        applied(circuit, [values], mapper, num_particles=(0, 1))
    routed.rz(0.1, routed.layout.final_index_layout()[0])
    with refused("real_state"):
        applied(routed, mapper=mapper, real_state=True)


@pytest.mark.parametrize("width", [4, 60, 70])
@pytest.mark.parametrize("angle", [0.9, np.pi / 2])
def test_phases_that_cancel_are_told_from_those_that_do_not(width, angle):
    circuit = pair(angle, np.pi / 2, width)
    with refused("real_state"):
        applied(circuit, num_particles=(1, 1), real_state=True)
    circuit.s(0)
    circuit.global_phase = np.pi / 2
    assert applied(circuit, real_state=True) == [((1, 1), True)]
    circuit.append(XXPlusYYGate(1.0), [0, width - 1])
    assert applied(circuit, num_particles=(2,)) == [((2,), False)]
    with refused("num_particles"):
        applied(circuit, num_particles=(1, 1))


def test_wide_and_entangled_states_are_judged_too():
    determinant = QuantumCircuit(64)
    determinant.x(range(0, 64, 2))
    for layer in range(16):
        for q in range(layer % 2, 63, 2):
            determinant.append(XXPlusYYGate(1.3, 0.4), [q, q + 1])
    for circuit in (determinant, random_clifford(24, seed=1).to_circuit()):
        with refused("real_state"):
            applied(circuit, real_state=True)
        with refused("num_particles"):
            applied(circuit, num_particles=(11,))


def test_a_mixture_of_complex_states_can_be_real():
    circuit = pair(phase=1.0)
    circuit.reset(1)
    assert applied(circuit, real_state=True) == [(None, True)]
    with refused("num_particles"):
        applied(circuit, num_particles=(1, 1))


def test_a_circuit_that_is_real_only_at_its_first_values_is_caught_later():
    estimator, circuit = FermionicShadowEstimator(real_state=True), pair(phase=Parameter("t"))
    estimator.run([(circuit, "XXXY", [0.0])]).result()
    with refused("real_state"):
        estimator.run([(circuit, "XXXY", [[0.0], [np.pi], [0.01]])])


@pytest.mark.parametrize("mitigation", [None, "particle-number"])
def test_the_shifted_circuits_of_a_gradient_are_measured_without_the_declaration(mitigation):
    def shifted(numbers):
        estimator = FermionicShadowEstimator(num_particles=numbers, mitigation=mitigation, seed=1)
        return estimator.run([(hopping(), REAL_AND_CONSERVING, rows)], precision=0.05).result()[0].data

    rows = np.array([0.4, 0.4, 0.3, -0.3]) + np.pi / 2 * np.vstack([np.eye(4), -np.eye(4)])
    states = [Statevector(hopping().assign_parameters(row)) for row in rows]
    data = shifted((1, 1))
    assert np.all(abs(data.evs - [s.expectation_value(REAL_AND_CONSERVING) for s in states]) < 5 * data.stds)
    with refused("num_particles"):
        shifted((2, 0))


def test_a_reference_may_lack_numbers_that_were_only_proved():
    circuit, reference = QuantumCircuit(2), QuantumCircuit(2)
    for each, hop, flip in ((circuit, 0.7, 0.0), (reference, 0.0, np.pi)):
        each.x(0)
        each.append(XXPlusYYGate(hop), [0, 1])
        each.rx(flip, 1)
    options = {"mitigation": "reference", "reference": reference, "seed": 1}
    data = FermionicShadowEstimator(**options).run([(circuit, "IZ")], precision=0.05).result()[0].data
    assert abs(data.evs + np.cos(0.7)) < 5 * data.stds
    with pytest.raises(ValueError, match="reference does not have"):
        FermionicShadowEstimator(num_particles=1, **options).run([(circuit, "IZ")])


@pytest.mark.parametrize("backend", [None, misreading(0.02)])
@pytest.mark.parametrize("declared", [{"num_particles": (2, 0)}, {"num_particles": 1}])
def test_samples_that_show_other_numbers_end_the_call_and_are_kept(backend, declared):
    with pytest.raises(ValueError, match="data contradict the declaration num_particles") as caught:
        FermionicShadowEstimator(backend, mitigation=None, seed=1, **declared).collect(
            hidden(pair()), order=1, shots=4000
        )
    found = caught.value.shadow.expectation(SparsePauliOp("IIIZ"))
    assert caught.value.shadow.shots == 4000
    assert abs(found.value + np.cos(0.9)) < 5 * found.std + 0.03


def test_the_samples_of_a_run_show_a_complex_state():
    def run(phase):
        circuit = QuantumCircuit(2)
        circuit.h(0)
        circuit.rz(phase, 0)
        estimator = FermionicShadowEstimator(real_state=True, seed=1, scheme="naive")
        return estimator.run([(hidden(circuit), "YY")], precision=0.03).result()

    run(0.0)
    with pytest.raises(ValueError, match="data contradict the declaration real_state"):
        run(np.pi / 2)


@pytest.mark.filterwarnings("error:.*contradict")
@pytest.mark.parametrize("filled", [1, 3])
def test_noise_does_not_make_a_true_declaration_false(filled):
    circuit = QuantumCircuit(6)
    circuit.x(range(filled))
    noisy = circuit.copy()
    noisy.append(depolarizing_error(0.3, 1), [0])
    for backend, state in ((misreading(0.15), hidden(circuit)), (None, noisy)):
        estimator = FermionicShadowEstimator(backend, num_particles=filled, mitigation=None, seed=1)
        data = estimator.run([(state, "IIIIIZ")], precision=0.05).result()[0].data
        assert abs(data.evs + 0.7) < 5 * data.stds


def test_terms_are_measured_where_nothing_can_check_the_declaration_that_drops_them():
    estimator = FermionicShadowEstimator(real_state=True, seed=1)
    data = estimator.run([(hidden(pair(phase=np.pi / 2)), "XXXY")], precision=0.05).result()[0].data
    assert abs(abs(data.evs) - np.sin(0.9)) < 5 * data.stds


@pytest.mark.parametrize("mitigation", [None, "parity"])
@pytest.mark.parametrize(
    "declared", [{"num_particles": (2, 1)}, {"num_particles": (1, 1), "real_state": True}]
)
def test_random_settings_show_a_false_declaration_too(declared, mitigation):
    estimator = FermionicShadowEstimator(scheme="fgu", mitigation=mitigation, seed=1, **declared)
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    circuit.append(XXPlusYYGate(np.pi / 2), [0, 1])
    with pytest.raises(ValueError, match=f"data contradict the declaration {[*declared][-1]}") as caught:
        estimator.collect(hidden(circuit), order=1, shots=3000)
    assert caught.value.shadow.shots > 2500
