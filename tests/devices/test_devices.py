from functools import cache, partial
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate, efficient_su2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import PassManager
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke, FakeTorino
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.circuits.layout.faults import FaultRates
from qiskit_fermionic_shadows.circuits.layout.lines import best_line
from qiskit_fermionic_shadows.circuits.variants.steps import circuit_of, steps_of, without_decoupling
from tests.devices.doubles import (
    PlainBackend,
    Recorder,
    assert_isa,
    line_device,
    measured_qubits,
    qubits_of,
    rdm_of,
    tangled,
)
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state

FAMILIES = {"cx": cache(FakeManilaV2), "ecr": cache(FakeSherbrooke), "cz": cache(FakeTorino)}

# These tests look at the circuits that are sent, to which mitigation would add its own.
raw_estimator = partial(FermionicShadowEstimator, mitigation=None)


def collect(backend, circuit, exact, **options):
    """The circuits sent for a 1-RDM, which is checked, as they are."""
    sampler = Recorder()
    shadow = raw_estimator(backend, sampler=sampler, seed=1, **options).collect(circuit, order=1, shots=8000)
    assert_agrees(shadow.rdm(1), exact)
    assert sampler.shots == shadow.shots
    for sent in sampler.circuits:
        assert_isa(sent, backend)
        assert len(set(measured_qubits(sent))) == len(exact)
    return sampler.circuits


def is_line(qubits, backend):
    edges = set(map(frozenset, backend.coupling_map.get_edges()))
    return all(frozenset(pair) in edges for pair in pairwise(qubits))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_logical_circuit_ends_on_a_line(family):
    backend = FAMILIES[family]()
    [line] = {tuple(measured_qubits(c)) for c in collect(backend, tangled(5), rdm_of(tangled(5)))}
    assert is_line(line, backend)


def gates_of(circuit):
    return [step for step in without_decoupling(steps_of(circuit)) if step[0].name != "delay"]


def begins_with(sent, compiled):
    """Whether each qubit's first gates are those of ``compiled``, waits and their decoupling aside."""
    first = gates_of(compiled)
    return circuit_of(gates_of(sent)[: len(first)], compiled.qubits) == circuit_of(first, compiled.qubits)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_isa_ansatz_is_left_as_it_is_and_its_measurement_routed(family):
    backend = FAMILIES[family]()
    compiled = transpile(
        tangled(), backend, initial_layout=[4, 0, 2, 1], seed_transpiler=1, optimization_level=1
    )
    assert not is_line(compiled.layout.final_index_layout(), backend)
    for sent in collect(backend, compiled, rdm_of(tangled())):
        assert begins_with(sent, compiled)


def test_observables_follow_the_layout_as_in_ibms_guide():
    backend, circuit = FAMILIES["ecr"](), efficient_su2(3, reps=1, entanglement="full")
    values = np.random.default_rng(0).normal(size=(2, circuit.num_parameters))
    observable = SparsePauliOp(["XZX", "YZY", "IZZ", "XII"], [1, 0.5, 0.3, 0.7])
    compiled = generate_preset_pass_manager(3, backend, seed_transpiler=0).run(circuit)
    sampler = Recorder()
    pub = (compiled, observable.apply_layout(compiled.layout), values)
    [result] = raw_estimator(backend, sampler=sampler, seed=1).run([pub], precision=0.03).result()
    exact = [Statevector(circuit.assign_parameters(v)).expectation_value(observable).real for v in values]
    assert_agrees((result.data.evs, result.data.stds), exact)
    assert result.metadata["total_shots"] == sampler.shots
    assert {len(measured_qubits(sent)) for sent in sampler.circuits} == {3}


def test_a_native_circuit_as_wide_as_the_device_keeps_its_qubits_without_a_layout():
    backend, compiled = FAMILIES["cx"](), QuantumCircuit(5)
    compiled.sx([0, 1, 2, 3])
    compiled.cx([3, 3, 3], [4, 4, 4])
    for sent in collect(backend, compiled, rdm_of(compiled)):
        assert begins_with(sent, compiled)


def test_a_circuit_that_was_compiled_for_another_device_is_compiled_again():
    other = transpile(tangled(), FAMILIES["ecr"](), seed_transpiler=0)
    collect(FAMILIES["cx"](), other, rdm_of(tangled()))
    with pytest.warns(UserWarning, match="compiled again"):
        collect(line_device(127), other, rdm_of(tangled()))


def test_a_layout_that_was_made_for_no_device_is_followed():
    circuit = tangled()
    circuit.swap(0, 2)
    collect(
        FAMILIES["cz"](), transpile(circuit, basis_gates=["u", "cx"], optimization_level=3), rdm_of(circuit)
    )


def test_the_users_pass_manager_runs_once_for_an_ansatz():
    backend, runs = FAMILIES["cz"](), []
    manager = generate_preset_pass_manager(1, backend, initial_layout=[22, 23, 24], seed_transpiler=0)

    class Counting(PassManager):
        def run(self, circuit):
            runs.append(circuit)
            return manager.run(circuit)

    sampler = Recorder()
    estimator = raw_estimator(backend, sampler=sampler, pass_manager=Counting(), seed=1)
    for _ in range(2):
        assert_agrees(estimator.collect(tangled(3), order=1, shots=3000).rdm(1), rdm_of(tangled(3)))
    assert len(runs) == 1
    assert {q for sent in sampler.circuits for q in measured_qubits(sent)} == {22, 23, 24}


def test_a_pass_manager_for_another_device_is_refused_before_any_shot():
    sampler, manager = Recorder(), generate_preset_pass_manager(0, FAMILIES["cx"]())
    with pytest.raises(ValueError, match="pass_manager gave a circuit"):
        raw_estimator(line_device(5), sampler=sampler, pass_manager=manager).collect(tangled())
    assert not sampler.jobs


def test_uccsd_takes_fewer_gates_than_from_the_transpiler_and_prepares_the_same_state():
    sizes, backend = (3, (1, 1), JordanWignerMapper()), FAMILIES["cz"]()
    ansatz = UCCSD(*sizes, initial_state=HartreeFock(*sizes))
    circuit = ansatz.assign_parameters(np.random.default_rng(0).normal(size=ansatz.num_parameters))
    exact = rdm_of(circuit.decompose(reps=3))
    most = max(sent.count_ops()["cz"] for sent in collect(backend, circuit, exact))
    assert most < transpile(circuit, backend, optimization_level=2, seed_transpiler=0).count_ops()["cz"]
    assert_agrees(raw_estimator(seed=1).collect(circuit, order=1, shots=10**6).rdm(1), exact)


def test_swaps_of_a_logical_circuit_are_followed():
    circuit = tangled()
    circuit.swap([0, 0], [3, 2])
    collect(line_device(4), circuit, rdm_of(circuit))


def test_another_mapper_is_routed_too():
    state, mapper = random_state(4, 0), BravyiKitaevMapper()
    collect(FAMILIES["ecr"](), preparation(state, mapper), exact_rdm(state, 1), mapper=mapper)


@pytest.mark.parametrize(
    "gates",
    [{"two": "cx", "one": ("u",)}, {"two": "ecr"}, {"two": "rxx", "one": ("rx", "ry")}, {"two": "iswap"}],
)
def test_any_backend_gets_its_own_gates_and_every_shot(gates):
    backend = PlainBackend(
        4, [(1, 0), (1, 2), (3, 2), *([(0, 1), (2, 1), (2, 3)] * (gates["two"] == "iswap"))], **gates
    )
    shadow = raw_estimator(backend, seed=1).collect(tangled(), order=1, shots=5001)
    assert_agrees(shadow.rdm(1), rdm_of(tangled()))
    assert backend.shots == shadow.shots <= 5001


def test_qiskits_basic_simulator_works():
    shadow = raw_estimator(BasicSimulator(), seed=1).collect(tangled(3), order=1, shots=5000)
    assert_agrees(shadow.rdm(1), rdm_of(tangled(3)))


def test_the_line_avoids_bad_and_broken_couplings():
    edges = [(q, (q + 1) % 10) for q in range(10)]
    backend = PlainBackend(
        10, edges, errors=dict.fromkeys(edges, 0.01) | {(2, 3): 1.0, (5, 6): 0.2, (6, 7): 0.02}
    )
    circuits = collect(backend, tangled(6), rdm_of(tangled(6)))
    assert {q for sent in circuits for step in sent.data for q in qubits_of(sent, step)} == {7, 8, 9, 0, 1, 2}


def test_a_coupling_is_used_only_in_the_direction_that_works():
    edges = [(0, 1), (1, 0), (1, 2), (2, 1)]
    backend = PlainBackend(3, edges, two="cx", errors=dict(zip(edges, [1.0, 0.01, 0.01, 1.0], strict=True)))
    circuits = collect(backend, tangled(3), rdm_of(tangled(3)))
    assert {qubits_of(sent, step) for sent in circuits for step in sent.get_instructions("cx")} == {
        (1, 0),
        (1, 2),
    }


@pytest.mark.parametrize("bad", [(0, 1), (2, 3)])
def test_the_worst_coupling_gets_the_gate_whose_error_spreads_least(bad):
    chain = QuantumCircuit(4)
    chain.ry(0.4, 0)
    chain.cx([0, 1, 2], [1, 2, 3])
    [sent, *_] = collect(line_device(4, errors={bad: 0.08}), chain, rdm_of(chain))
    assert set(measured_qubits(sent)[2:]) == set(bad)


def test_a_fractional_gate_is_not_given_angles_that_it_may_not_take():
    backend, circuit = line_device(2), QuantumCircuit(2)
    backend.target.add_instruction(RZZGate(Parameter("angle")), {(0, 1): None})
    circuit.h([0, 1])
    circuit.rzz(-2.0, 0, 1)
    assert all("rzz" not in sent.count_ops() for sent in collect(backend, circuit, rdm_of(circuit)))


def test_a_long_line_is_found_on_a_heavy_hexagon():
    backend = FAMILIES["cz"]()
    line = best_line(FaultRates(Device(backend.target, "torino")), [10] * 59)
    assert len(set(line)) == 60
    assert all(backend.target["cz"][pair].error < 0.5 for pair in pairwise(line))


def test_a_device_without_a_long_enough_line_still_measures():
    collect(PlainBackend(5, [(0, q) for q in range(1, 5)]), tangled(5), rdm_of(tangled(5)))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_random_setting_of_eight_modes_takes_under_fourteen_native_gates(family):
    sampler = Recorder()
    raw_estimator(
        FAMILIES[family]() if family != "cx" else line_device(8, two="cx"),
        sampler=sampler,
        scheme="fgu",
        seed=1,
    ).collect(QuantumCircuit(8), order=1, shots=150)
    counts = [sent.count_ops() for sent in sampler.circuits]
    assert np.mean([count.get(family, 0) for count in counts]) < 14
    pulses = [sum(gate.name in ("sx", "x") for gate, _ in gates_of(sent)) for sent in sampler.circuits]
    assert np.mean(pulses) < 2.5 * 14


def test_what_a_device_cannot_run_is_refused():
    with pytest.raises(ValueError, match="needs 6 qubits, but fake_manila has 5"):
        raw_estimator(FAMILIES["cx"]()).run([(tangled(6), "Z" * 6)])
    with pytest.raises(ValueError, match="3 connected qubits"):
        raw_estimator(PlainBackend(4, [(0, 1), (2, 3)])).collect(tangled(3))
    steered = QuantumCircuit(2, 1)
    steered.measure(0, 0)
    with steered.if_test((0, 1)):
        steered.x(1)
    with pytest.raises(ValueError, match="if_else"):
        raw_estimator(line_device(2)).run([(steered, "ZZ")])
