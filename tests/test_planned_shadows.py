"""Shadows that are planned for observables: ``collect(observables=...)`` and ``job.shadows()``."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, SamplingError
from tests.devices.doubles import Recorder
from tests.oracles import assert_agrees, exact_rdm, ground_state, molecule, preparation, random_state
from tests.schemes.operators import FOR_OBSERVABLES, mean, on_qubits, two_body
from tests.scores import assert_calibrated, unrelated_observables

STATE = random_state(4, seed=1)
CIRCUIT = preparation(STATE)
FIRST, SECOND = two_body(4, seed=1), two_body(4, seed=2)


def exact(operator, state=STATE):
    return mean(operator if isinstance(operator, SparsePauliOp) else on_qubits(operator), state)


def reloaded(shadow, tmp_path):
    shadow.save(tmp_path / "shadow.npz")
    return FermionicShadow.load(tmp_path / "shadow.npz")


def misreading():
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.96, 0.04], [0.1, 0.9]]))
    return AerSimulator(noise_model=model)


@pytest.mark.parametrize("name", ["auto", *FOR_OBSERVABLES])
def test_every_scheme_gives_a_shadow_that_saves_and_adds(name, tmp_path):
    hamiltonian, state = ground_state("H2")[0], random_state(4, seed=3, num_particles=(1, 1))
    estimator = FermionicShadowEstimator(scheme=FOR_OBSERVABLES.get(name, name), seed=1)
    first, second = (
        estimator.collect(preparation(state), observables=hamiltonian, precision=0.02) for _ in range(2)
    )
    estimate = first.expectation(hamiltonian)
    assert estimate.std <= 0.02
    assert_agrees(estimate, exact(hamiltonian, state))
    np.testing.assert_allclose(reloaded(first, tmp_path).expectation(hamiltonian), estimate, rtol=1e-9)
    both = reloaded(reloaded(first, tmp_path) + second, tmp_path)
    assert both.shots == first.shots + second.shots
    assert both.expectation(hamiltonian).std < 0.9 * max(estimate.std, second.expectation(hamiltonian).std)
    assert_agrees(both.expectation(hamiltonian), exact(hamiltonian, state))


@pytest.mark.parametrize("order", [None, 2])
def test_it_takes_the_shots_of_run_and_gives_the_same_values(order):
    operators = [on_qubits(FIRST), on_qubits(SECOND)]
    job = FermionicShadowEstimator(seed=2).run([(CIRCUIT, operators)], precision=0.02)
    result, [shadow, same] = job.result()[0], job.shadows()
    assert shadow is same
    assert shadow.shots == result.metadata["total_shots"]
    estimates = np.array([shadow.expectation(operator) for operator in operators]).T
    np.testing.assert_allclose(estimates, [result.data.evs, result.data.stds], rtol=1e-9)

    estimator = FermionicShadowEstimator(seed=2)
    collected = estimator.collect(CIRCUIT, observables=operators, order=order, precision=0.02)
    for operator in operators:
        assert collected.expectation(operator).std <= 0.02
        assert_agrees(collected.expectation(operator), exact(operator))
    if order is None:
        assert collected.shots == shadow.shots
    else:
        assert collected.rdm(2).std.max() <= 0.02
        assert_agrees(collected.rdm(2), exact_rdm(STATE, 2))


def test_a_job_has_a_shadow_for_each_parameter_set():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("angle"), 0)
    angles = np.array([0.3, 1.2, 2.5])
    job = FermionicShadowEstimator(seed=1).run([(QuantumCircuit(1), "X"), (circuit, "Z", angles[:, None])])
    for shadow, angle in zip(job.shadows(1), angles, strict=True):
        assert_agrees(shadow.expectation(SparsePauliOp("Z")), np.cos(angle))
    with pytest.raises(IndexError, match="no pub 2"):
        job.shadows(2)


@pytest.mark.parametrize("order", [None, 1, 2])
@pytest.mark.parametrize("added", [False, True])
def test_the_errors_are_calibrated(order, added):
    operators, estimator = unrelated_observables(3, 12), FermionicShadowEstimator(seed=4)
    state = random_state(3, seed=5)

    def shadow():
        own = estimator.collect(preparation(state), observables=operators, order=order, precision=0.05)
        return own + estimator.collect(preparation(state), precision=0.03) if added else own

    shadows = [shadow() for _ in range(30)]
    estimates = np.array([[own.expectation(operator) for operator in operators] for own in shadows])
    truth = np.array([exact(operator, state) for operator in operators])
    assert_calibrated(estimates[..., 0], estimates[..., 1], truth, sees=0.2)


@pytest.mark.parametrize("mapper", [None, BravyiKitaevMapper(), ParityMapper(num_particles=(2, 1))])
def test_the_energy_is_known_in_every_form(mapper):
    problem, (_, energy, state) = molecule("H3"), ground_state("H3")
    operator, integrals = problem.hamiltonian.second_q_op(), problem.hamiltonian.electronic_integrals
    estimator = FermionicShadowEstimator(mapper=mapper, num_particles=(2, 1), seed=1)
    shadow = estimator.collect(preparation(state, mapper), observables=[operator], precision=0.005)
    estimate = shadow.expectation(operator)
    assert_agrees(estimate, energy)
    np.testing.assert_allclose(shadow.expectation(on_qubits(operator, mapper)), estimate, rtol=1e-4)
    blocks = (integrals.alpha["+-"], integrals.beta["+-"]) if len(integrals.beta) else integrals.alpha["+-"]
    np.testing.assert_allclose(shadow.energy(blocks, integrals.alpha["++--"]), estimate, rtol=1e-4)


def test_combinations_of_the_observables_are_known_too():
    shadow = FermionicShadowEstimator(seed=1).collect(CIRCUIT, observables=[FIRST, SECOND], precision=0.02)
    first, second = shadow.expectation(FIRST), shadow.expectation(SECOND)
    mixed = shadow.expectation(2 * FIRST - 0.5j * SECOND + 3 * FIRST.one())
    assert mixed.value == pytest.approx(2 * first.value - 0.5j * second.value + 3)
    assert abs(2 * first.std - 0.5 * second.std) < mixed.std < 2 * first.std + 0.5 * second.std


def test_terms_that_change_the_parity_are_measured(tmp_path):
    operator = SparsePauliOp(["IIIX", "IYZZ", "XXII", "IIII"], [0.7, -0.4, 0.5, 2])
    for scheme in ("auto", "fgu"):
        shadow = FermionicShadowEstimator(scheme=scheme, seed=1).collect(
            CIRCUIT, observables=operator, order=1
        )
        assert_agrees(reloaded(shadow, tmp_path).expectation(operator), exact(operator))
        assert_agrees(shadow.rdm(1), exact_rdm(STATE, 1))


def test_a_constant_takes_no_shot(tmp_path):
    shadow = FermionicShadowEstimator().collect(CIRCUIT, observables=SparsePauliOp("IIII", 2.5))
    assert shadow.shots == 0
    assert tuple(reloaded(shadow, tmp_path).expectation(SparsePauliOp("IIII", 2.5))) == (2.5, 0)


@pytest.mark.parametrize("order", [None, 2])
@pytest.mark.parametrize("scheme", ["auto", "fgu", "sorted-insertion"])
@pytest.mark.parametrize("options", [{}, {"one_round": True}, {"mitigation": "readout"}])
def test_a_number_of_shots_is_spent_and_never_passed(order, scheme, options):
    estimator = FermionicShadowEstimator(sampler=(sampler := Recorder()), scheme=scheme, seed=1, **options)
    circuit, operator = QuantumCircuit(2), two_body(2, seed=1, keep_spins=False)
    circuit.ry(0.8, 0)
    circuit.cx(0, 1)
    circuit.x(0)
    shadow = estimator.collect(circuit, observables=operator, order=order, shots=6000)
    assert 5400 <= shadow.shots == sampler.shots <= 6000
    assert_agrees(shadow.expectation(operator), exact(operator, np.array([0, np.cos(0.4), np.sin(0.4), 0])))


def test_what_was_not_measured_is_refused_with_the_way_out():
    shadow = FermionicShadowEstimator(seed=1).collect(CIRCUIT, observables=SparsePauliOp(["IIZZ", "IXXI"]))
    for ask in (lambda: shadow.rdm(1), shadow.to_pyscf, shadow.natural_orbitals, shadow.cumulant):
        with pytest.raises(ValueError, match=r"order=[12]"):
            ask()
    with pytest.raises(ValueError, match="observables="):
        shadow.expectation(FIRST)


def test_an_rdm_that_is_added_later_fills_the_gaps():
    estimator = FermionicShadowEstimator(seed=1)
    planned, plain = estimator.collect(CIRCUIT, observables=FIRST), estimator.collect(CIRCUIT)
    for both in (planned + plain, plain + planned):
        assert_agrees(both.rdm(2), exact_rdm(STATE, 2))
        assert_agrees(both.expectation(SECOND), exact(SECOND))
        assert both.expectation(FIRST).std < min(own.expectation(FIRST).std for own in (planned, plain))


@pytest.mark.parametrize("order", [None, 1])
@pytest.mark.parametrize("mitigation", ["readout", "auto"])
def test_it_is_mitigated_like_any_other(mitigation, order, tmp_path):
    hamiltonian, energy, state = ground_state("H2")
    estimator = FermionicShadowEstimator(misreading(), num_particles=(1, 1), mitigation=mitigation, seed=1)
    first, second = (
        estimator.collect(preparation(state), observables=hamiltonian, order=order, precision=0.01)
        for _ in range(2)
    )
    loaded = reloaded(first, tmp_path)
    np.testing.assert_allclose(loaded.expectation(hamiltonian), first.expectation(hamiltonian), rtol=1e-9)
    for shadow in (loaded, loaded + second):
        assert_agrees(shadow.expectation(hamiltonian), energy)
        raw = shadow.unmitigated().expectation(hamiltonian)
        assert raw.value - energy > 6 * raw.std


def test_a_failure_leaves_the_rounds_that_arrived(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, [0, 1])
    operator = SparsePauliOp(["ZZ", "XX"])
    estimator = FermionicShadowEstimator(sampler=(sampler := Recorder(failing=[3])), seed=1, mitigation=None)
    with pytest.raises(SamplingError) as caught:
        estimator.collect(circuit, observables=operator, precision=0.005)
    shadow = reloaded(caught.value.shadow, tmp_path)
    assert 0 < shadow.shots <= sampler.shots
    assert_agrees(shadow.expectation(operator), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": None}, "nothing to measure"),
        ({"observables": []}, "observables"),
        ({"observables": SparsePauliOp("IIXY", 1j)}, "Hermitian"),
        ({"observables": SparsePauliOp("XY")}, "qubits"),
        ({"observables": FIRST, "shots": 3}, "too few"),
    ],
)
def test_bad_requests_are_refused_before_any_shot(options, message):
    with pytest.raises(ValueError, match=message):
        FermionicShadowEstimator(sampler=(sampler := Recorder())).collect(CIRCUIT, **options)
    assert not sampler.jobs


def test_the_same_shots_are_not_added_twice_by_any_route(tmp_path):
    job = FermionicShadowEstimator(seed=1).run([(CIRCUIT, FIRST)])
    twin = FermionicShadowEstimator(seed=1).collect(CIRCUIT, observables=FIRST)
    other = FermionicShadowEstimator(seed=2).collect(CIRCUIT, observables=FIRST)
    for again in (job.shadows(), twin, reloaded(twin + other, tmp_path), twin.unmitigated()):
        with pytest.raises(ValueError, match="same"):
            job.shadows() + again
