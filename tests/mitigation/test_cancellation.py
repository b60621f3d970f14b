"""Learning the noise, and cancelling what post-selection cannot see."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, SamplingError
from qiskit_fermionic_shadows.simulation import transfer
from tests.devices.doubles import line_device, rdm_of
from tests.samplers import ForbiddenSampler

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_fermionic_shadows.AccuracyWarning")

ENERGY = SparsePauliOp(
    ["IIZZ", "IZII", "IIXX", "IIYY", "XYII", "YXII", "ZIIZ"], [0.5, 0.4, 0.3, 0.3, 0.2, -0.2, 0.3]
)
PAIR = SparsePauliOp(["ZI", "XX", "YY"], [0.6, 0.4, 0.4])
RATES = {"XZ": 0.004, "IY": 0.003, "ZZ": 0.002, "XX": 0.005}
LOSSES = sum(rate * pauli_basis(2).anticommutes(Pauli(label)) for label, rate in RATES.items())


def uneven(strength, entangler="cz"):
    """Each Pauli error has a rate of its own."""
    rng, model = np.random.default_rng(5), NoiseModel(basis_gates=[entangler, "rz", "sx", "x"])
    for gate, size, total in ((entangler, 2, strength), ("sx", 1, strength / 10), ("x", 1, strength / 10)):
        chances = [1 - total, *(total * rng.dirichlet(np.ones(4**size - 1)))]
        model.add_all_qubit_quantum_error(
            pauli_error(list(zip(pauli_basis(size), chances, strict=True))), gate
        )
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.02, 0.98]]))
    return AerSimulator(noise_model=model)


def layers(count, width=4, *, conserves=True):
    """A complex state with one particle in each half, or with no particle number."""
    circuit, rng = QuantumCircuit(width), np.random.default_rng(2)
    circuit.x(range(0, width, 2))
    if not conserves:
        circuit.ry(0.7, 1)
    for _ in range(count):
        for q in range(0, width, 2):
            circuit.append(XXPlusYYGate(*rng.normal(0, 0.5, 2)), [q, q + 1])
        circuit.cp(rng.normal(), width // 2 - 1, width // 2)
        circuit.barrier()
    return circuit


def error_of(result, circuit, observable):
    return result.data.evs - Statevector(circuit).expectation_value(observable).real


def bar_of(result):
    return np.hypot(result.data.stds, result.data.systematic_errors)


class Drifting(BaseSamplerV2):
    """Two qubits. A cz is followed by a ZZ turn and by Pauli errors, which ``scale`` multiplies."""

    def __init__(self, seed):
        self.rng, self.scale, self.shots, self.fails_at = np.random.default_rng(seed), 1.0, [], None
        self.learning = 0

    def run(self, pubs, *, shots=None):
        if len(self.shots) == self.fails_at:
            raise ConnectionError("gone")
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        self.shots.append(sum(pub.size * pub.shots for pub in pubs))
        # Only a lesson repeats an X.
        self.learning += sum(p.size * p.shots for p in pubs if p.circuit.count_ops().get("x", 0) > 20)
        result = PrimitiveResult([self._sampled(pub) for pub in pubs])
        job = PrimitiveJob(lambda: result)
        job._submit()
        return job

    def _sampled(self, pub):
        circuit, columns = pub.circuit, {p: j for j, p in enumerate(pub.circuit.parameters)}
        values = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, -1)
        state, read = np.tile(np.kron(transfer.ZERO, transfer.ZERO).T, (pub.size, 1)), []
        cz = np.exp(-2 * self.scale * LOSSES)[:, None] * transfer.of_standard("cp", (np.pi + 0.05,))
        for step in circuit.data:
            q = circuit.find_bit(step.qubits[0]).index
            own = state.reshape(-1, 4, 4).swapaxes(1, 2 - q)
            if step.name == "rz":
                angle = (
                    values[:, columns[step.params[0]], None] if step.is_parameterized() else step.params[0]
                )
                turned = (own[:, 1] + 1j * own[:, 2]) * np.exp(1j * angle)
                own[:, 1], own[:, 2] = turned.real, turned.imag
            elif step.name in ("sx", "x"):
                own[:] = transfer.of_standard(step.name, ()) @ own
            elif step.name == "cz":
                state = state @ cz.T
            elif step.name == "measure":
                read.append(q)
        chances = np.cumsum(state @ np.kron(transfer.MEASURE, transfer.MEASURE).T, axis=1)
        outcomes = (self.rng.random((pub.size, pub.shots, 1)) > chances[:, None, :3]).sum(axis=2)
        bits = (outcomes[..., None] >> np.array(read) & 1) ^ (self.rng.random((*outcomes.shape, 2)) < 0.01)
        array = BitArray.from_bool_array(bits.reshape(*pub.shape, pub.shots, 2), order="little")
        return SamplerPubResult(DataBin(**{circuit.cregs[0].name: array}, shape=pub.shape))


def on_sampler(sampler, seed=1, **options):
    backend = line_device(2)
    return FermionicShadowEstimator(backend, sampler=sampler, mitigation="cancellation", seed=seed, **options)


@pytest.mark.parametrize(("entangler", "conserves"), [("cz", True), ("ecr", True), ("cx", False)])
def test_the_default_removes_a_bias_of_many_standard_errors(entangler, conserves):
    circuit, backend = layers(5, conserves=conserves), uneven(0.012, entangler)
    [result] = FermionicShadowEstimator(backend, seed=3).run([(circuit, ENERGY)], precision=0.003).result()
    assert "cancellation" in result.metadata["mitigation"]
    assert ("parity" in result.metadata["mitigation"]) == conserves
    assert abs(error_of(result, circuit, ENERGY)) < 4 * bar_of(result) < 4 * 0.005
    assert abs(result.data.raw_evs - result.data.evs) > 30 * result.data.stds


def test_a_whole_rdm_loses_its_bias_and_is_saved_with_what_was_learned(tmp_path):
    circuit = layers(4)
    estimator = FermionicShadowEstimator(uneven(0.015), mitigation="cancellation", seed=2)
    shadow = estimator.collect(circuit, order=2, precision=0.004)
    shadow.save(tmp_path / "shadow.npz")
    estimate, again, exact = (
        shadow.rdm(2),
        FermionicShadow.load(tmp_path / "shadow.npz").rdm(2),
        rdm_of(circuit, 2),
    )
    assert np.all(
        abs(estimate.value - exact) <= 5 * np.hypot(estimate.std, estimate.systematic_error) + 1e-12
    )
    assert abs(shadow.unmitigated().rdm(2).value - exact).max() > 0.1
    curve = shadow.extrapolation(ENERGY, [0, 0.5, 1])
    assert curve[0].value == pytest.approx(shadow.expectation(ENERGY).value)
    assert curve[0.5].value == pytest.approx((curve[0].value + curve[1].value) / 2, abs=0.01)
    assert abs(curve[1].value - curve[0].value) > 0.02
    for field in ("value", "std", "systematic_error"):
        assert np.array_equal(getattr(again, field), getattr(estimate, field))


def test_the_standard_error_includes_the_learning_and_the_echoes():
    """The state is nearly a basis state, so nearly all the noise of its value is that of the correction."""
    circuit, backend, scores = QuantumCircuit(2), uneven(0.02), []
    circuit.ry(3.0, 0)
    for _ in range(11):
        circuit.cx(0, 1)
        circuit.barrier()
    for seed in range(16):
        estimator = FermionicShadowEstimator(backend, mitigation="cancellation", seed=seed)
        value = estimator.collect(circuit, observables=SparsePauliOp("ZI"), shots=30_000).expectation("ZI")
        scores.append((value.value - np.cos(3.0)) / value.std)
    assert abs(np.mean(scores)) < 0.9
    assert 0.45 < np.std(scores) < 1.6


def test_a_sampler_learns_once_for_all_states_and_calls_until_its_noise_has_changed():
    sampler, circuits = Drifting(4), [layers(count, 2) for count in (3, 4)]
    estimator, lessons = on_sampler(sampler), []
    for sampler.scale, states in (
        (1.0, circuits),
        (1.0, circuits[:1]),
        (2.5, circuits[:1]),
        (2.5, circuits[:1]),
    ):
        sampler.learning = 0
        results = estimator.run([(circuit, PAIR) for circuit in states], precision=0.015).result()
        lessons.append(sampler.learning)
        for result, circuit in zip(results, states, strict=True):
            assert abs(error_of(result, circuit, PAIR)) < 4 * bar_of(result) < 0.1
    assert lessons[1] == 0
    assert lessons[0] == sum(lessons[2:]) > 0


def test_a_call_that_fails_after_its_lesson_resumes_without_another(tmp_path):
    first, second, circuit = Drifting(1), Drifting(2), layers(4, 2)
    first.fails_at = 1
    with pytest.raises(SamplingError):
        on_sampler(first, checkpoint=tmp_path).run([(circuit, PAIR)], precision=0.02).result()
    [result] = on_sampler(second, checkpoint=tmp_path).run([(circuit, PAIR)], precision=0.02).result()
    assert result.metadata["total_shots"] == sum(first.shots + second.shots)
    assert abs(error_of(result, circuit, PAIR)) < 4 * bar_of(result)


@pytest.mark.parametrize(
    ("options", "shots", "message"),
    [
        ({"mitigation": ["cancellation", "extrapolation"]}, None, "remove the same errors"),
        ({"mitigation": "cancellation", "one_round": True}, None, "one_round"),
        ({"mitigation": "cancellation"}, 3000, "shots=20000"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_shot(options, shots, message):
    with pytest.raises(ValueError, match=message):
        FermionicShadowEstimator(line_device(4), sampler=ForbiddenSampler(), **options).collect(
            layers(1), observables=ENERGY, shots=shots
        )


def test_a_small_call_is_not_worth_a_lesson():
    [result] = (
        FermionicShadowEstimator(uneven(0.005), seed=1).run([(layers(1), ENERGY)], precision=0.05).result()
    )
    assert "extrapolation" in result.metadata["mitigation"]


def test_the_forecast_prices_the_lesson_and_the_systematic_error_of_run_and_of_collect():
    circuit, estimator = layers(5), FermionicShadowEstimator(uneven(0.012), seed=1)
    first = estimator.predict_cost([(circuit, ENERGY)], precision=0.003)
    assert first == estimator.predict_cost(circuit, observables=ENERGY, precision=0.003)
    [result] = estimator.run([(circuit, ENERGY)], precision=0.003).result()
    assert 1 / 2 < first.shots / result.metadata["total_shots"] < 2
    # The reported one is measured, and so has some noise of its own.
    assert 1 / 8 < first.systematic_error / result.data.systematic_errors < 4
    assert estimator.predict_cost([(circuit, ENERGY)], precision=0.003).rounds < first.rounds
    assert np.isnan(estimator.with_options(mitigation=None).predict_cost(circuit, order=1).systematic_error)
    assert FermionicShadowEstimator().predict_cost(circuit, order=1, shots=5000).systematic_error == 0
    with pytest.raises(TypeError, match="circuit first"):
        estimator.predict_cost([(circuit, ENERGY)], order=2)


def test_a_call_that_could_be_of_no_use_is_refused_unless_its_methods_are_named():
    estimator, pubs = FermionicShadowEstimator(uneven(0.1), seed=1), [(layers(12), ENERGY)]
    assert estimator.predict_cost(pubs, precision=0.05).systematic_error > 0.5
    with pytest.raises(ValueError, match="too deep"):
        estimator.run(pubs, precision=0.05).result()
    [result] = estimator.with_options(mitigation="extrapolation").run(pubs, precision=0.1).result()
    assert result.data.systematic_errors > 0.5
