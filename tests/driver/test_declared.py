"""A declaration that a circuit contradicts is reported before any shot, and a true one never."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_fermionic_shadows.driver.declared import DeclarationCheck, DeclaredState
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.contradictions import Inspector
from qiskit_fermionic_shadows.circuits.preview import TooCostlyError
from qiskit_fermionic_shadows.mitigation.pipeline import Methods
from tests.chemistry.references import uccsd
from tests.oracles import molecule

pytestmark = pytest.mark.filterwarnings("error:.*contradict the declaration")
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


def told(circuit, values=(), mapper=None, **declared):
    """The warnings of a look at a state whose RDMs are wanted."""
    ansatz = Ansatz.of(circuit)
    system = System(encoding_of(mapper, len(ansatz.qubits)), **declared)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        DeclarationCheck().before_shots([DeclaredState(ansatz, np.array(values), system, None, Methods())])
    return [str(warning.message) for warning in caught if warning.category is UserWarning]


def messages(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action()
    return result, [str(warning.message) for warning in caught if "contradict" in str(warning.message)]


@pytest.mark.parametrize(
    ("declared", "circuit", "label"),
    [
        ({"real_state": True}, pair(phase=np.pi / 2), "XXXY"),
        ({"num_particles": (0, 0)}, pair(), "XXXX"),
        ({"num_particles": 0}, pair(), "XXXX"),
    ],
)
def test_dropped_terms_with_a_mean_are_reported_with_it_before_any_shot(declared, circuit, label):
    estimator = FermionicShadowEstimator(sampler=NoShots(), **declared)
    mean = abs(Statevector(circuit).expectation_value(SparsePauliOp(label)).real)
    for _ in range(2):
        with pytest.raises(UserWarning, match=f"{next(iter(declared))}=.* off by {mean:.2g}"):
            estimator.run([(circuit, SparsePauliOp([label, "ZIII"]))]).result()
    with pytest.raises(UserWarning, match="contradict the declaration"):
        estimator.collect(circuit)


def test_a_contradiction_that_changes_no_value_is_reported_once():
    estimator = FermionicShadowEstimator(num_particles=(2, 0), seed=1)
    pub = (pair(Parameter("t")), "IIZZ", [0.3])
    _, found = messages(lambda: [estimator.run([pub], precision=0.1).result() for _ in range(3)])
    assert len(found) == 1
    assert "such as (1, 1)" in found[0]


@pytest.mark.parametrize(
    "mapper", [JordanWignerMapper(), BravyiKitaevMapper(), ParityMapper((2, 1)), "tapered"]
)
def test_uccsd_is_real_and_conserving_under_every_mapper_and_after_routing(mapper):
    mapper = molecule("H3").get_tapered_mapper(JordanWignerMapper()) if mapper == "tapered" else mapper
    circuit = uccsd(molecule("H3"), mapper)
    values = np.random.default_rng(0).normal(size=circuit.num_parameters)
    backend = GenericBackendV2(9, coupling_map=[[i, i + 1] for i in range(8)], seed=1)
    routed = transpile(circuit.assign_parameters(values), backend, optimization_level=3, seed_transpiler=1)
    assert not told(routed, (), mapper, num_particles=(2, 1), real_state=True)
    assert len(told(circuit, values, mapper, num_particles=(0, 1), real_state=True)) == 1
    routed.rz(0.1, routed.layout.final_index_layout())
    routed.rz(0.1, routed.layout.final_index_layout()[0])
    [message] = told(routed, (), mapper, num_particles=(2, 1), real_state=True)
    assert "real_state" in message


@pytest.mark.parametrize("width", [4, 60])
@pytest.mark.parametrize("angle", [0.9, np.pi / 2])
def test_phases_that_cancel_are_told_from_those_that_do_not(width, angle):
    circuit = pair(angle, np.pi / 2, width)
    assert ["real_state" in message for message in told(circuit, num_particles=(1, 1), real_state=True)] == [
        True
    ]
    circuit.s(0)
    circuit.global_phase = np.pi / 2
    assert not told(circuit, num_particles=(1, 1), real_state=True)
    circuit.append(XXPlusYYGate(1.0), [0, width - 1])
    assert not told(circuit, num_particles=(2,))
    assert told(circuit, num_particles=(1, 1))


def test_a_state_that_is_out_of_reach_is_judged_by_single_operators(monkeypatch):
    def give_up(*_):
        raise TooCostlyError

    monkeypatch.setattr("qiskit_fermionic_shadows.circuits.contradictions.preview", give_up)
    with pytest.raises(UserWarning, match=f"off by {np.sin(0.9):.2g}"):
        FermionicShadowEstimator(real_state=True).run([(pair(phase=np.pi / 2), ["ZZII", "XXXY"])]).result()
    assert not told(pair(), num_particles=(1, 1), real_state=True)
    turned = hopping().assign_parameters([0.4, 0.4, 0, 0])
    assert len(told(turned, num_particles=(2, 0), real_state=True)) == 2


def test_a_collapse_can_make_a_state_real_or_change_its_numbers():
    circuit = pair(phase=1.0)
    circuit.reset(1)
    assert not told(circuit, real_state=True)
    assert told(circuit, num_particles=(1, 1))


def test_an_optimisers_later_steps_take_no_look(monkeypatch):
    looks, look = [], Inspector.contradictions
    monkeypatch.setattr(Inspector, "contradictions", lambda *given: looks.append(0) or look(*given))
    estimator, circuit = FermionicShadowEstimator(num_particles=(1, 1), real_state=True), pair(Parameter("t"))
    for angle in range(5):
        estimator.run([(circuit, SparsePauliOp(["XXXY", "ZIII"]), [angle])], precision=0.1).result()
    assert len(looks) == 2


def test_a_circuit_that_is_real_only_at_its_first_values_is_caught_later():
    estimator, circuit = FermionicShadowEstimator(real_state=True), pair(phase=Parameter("t"))
    estimator.run([(circuit, "XXXY", [0.0])]).result()
    with pytest.raises(UserWarning, match=r"real_state=True.* off by"):
        estimator.run([(circuit, "XXXY", [[0.0], [np.pi], [0.01]])]).result()


def test_the_shifted_circuits_of_a_gradient_pass_in_silence_unless_they_are_post_selected():
    def shifted(**options):
        estimator = FermionicShadowEstimator(default_precision=0.05, seed=1, **options)
        return estimator.run([(hopping(), REAL_AND_CONSERVING, rows)]).result()[0].data

    rows = np.array([0.4, 0.4, 0.3, -0.3]) + np.pi / 2 * np.vstack([np.eye(4), -np.eye(4)])
    exact = [
        Statevector(hopping().assign_parameters(row)).expectation_value(REAL_AND_CONSERVING) for row in rows
    ]
    data = shifted(num_particles=(1, 1))
    assert np.all(np.abs(data.evs - exact) < 5 * data.stds)
    assert len(messages(lambda: shifted(num_particles=(2, 0)))[1]) == 1
    selected = messages(lambda: shifted(num_particles=(1, 1), mitigation="particle-number"))[1]
    assert sum("gates contradict" in message for message in selected) == 1


def test_the_samples_of_a_run_show_a_complex_state_that_no_look_can():
    def run(phase):
        circuit = QuantumCircuit(2, 1)
        with circuit.if_test((0, 0)):
            circuit.h(0)
            circuit.rz(phase, 0)
        estimator = FermionicShadowEstimator(real_state=True, seed=1, scheme="naive")
        return estimator.run([(circuit, "YY")], precision=0.03).result()

    run(0.0)
    with pytest.raises(UserWarning, match="The data contradict the declaration real_state"):
        run(np.pi / 2)
