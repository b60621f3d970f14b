"""RDMs and lists of observables from rotations that are fitted to a guess."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeCasablancaV2
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp
from scipy.linalg import expm

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, SamplingError, reduce_rdm
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.product_space import stacked
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.algebra.terms import fermionic_terms
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.data.target import Functionals, Target
from qiskit_fermionic_shadows.driver.running_round import RunningRound
from qiskit_fermionic_shadows.planning.likely_moments import likely_moments
from qiskit_fermionic_shadows.planning.rivals import Rival
from qiskit_fermionic_shadows.schemes.auto import AutoScheme
from qiskit_fermionic_shadows.schemes.auto.rotations.ci_state import CIState
from qiskit_fermionic_shadows.schemes.auto.tomography.demands import of_target
from qiskit_fermionic_shadows.schemes.auto.tomography.fitting import Fitter
from qiskit_fermionic_shadows.schemes.auto.tomography.guess import Guess, Moments, Sector
from qiskit_fermionic_shadows.schemes.auto.tomography.search import Design, random_rotations
from qiskit_fermionic_shadows.schemes.preparation import PreparationModel
from tests.mitigation.noisy import VERIFIED, hydrogen, noisy_simulator
from tests.oracles import (
    annihilators,
    assert_agrees,
    exact_rdm,
    in_sector,
    molecule,
    preparation,
    random_state,
)


def near_determinant(num_modes, numbers, seed, real=False):
    state = 0.3 * random_state(num_modes, seed, numbers, real)
    state[np.flatnonzero(in_sector(num_modes, numbers))[0]] += 1
    return state / np.linalg.norm(state)


@pytest.fixture
def always_fitted(monkeypatch):
    """On so few modes and shots, matchings may be the better plan."""
    monkeypatch.setattr(Rival, "is_beaten_by", lambda *_: True)


def is_fitted(shadow):
    return any(measured.round.orbits for measured in shadow._record.rounds())


def guess_of(state, numbers):
    system = System(Encoding.jordan_wigner(len(state).bit_length() - 1), numbers)
    return system, Guess.of(Sector.of(system), CIState(np.arange(len(state)), state))


@pytest.mark.parametrize("numbers", [(2, 1), (2,)])
def test_the_moments_of_a_guess_are_those_of_dense_operators(numbers):
    system, guess = guess_of(state := random_state(6, 0, numbers), numbers)
    [rotation] = rotations = random_rotations(guess.sector, 1)
    lowered = np.einsum("pj,pab->jab", rotation.conj(), [a.toarray() for a in annihilators(6)])
    signs = np.eye(64) - 2 * lowered.conj().mT @ lowered
    subsets = [subset for size in (1, 2, 3) for subset in combinations(range(6), size)]
    images = np.array([np.linalg.multi_dot([np.eye(64), *signs[list(s)], state]) for s in subsets])
    means = (images @ state.conj()).real
    moments = Moments(guess, Fitter(system, 3, PreparationModel(), 500).space, rotations)
    np.testing.assert_allclose(moments.means[0], means, atol=1e-12)
    covariances = (images.conj() @ images.T).real - np.outer(means, means)
    np.testing.assert_allclose(moments.covariances[0], covariances, atol=1e-12)


@pytest.mark.parametrize(
    ("modes", "numbers", "order"),
    [(4, (1, 1), 2), (4, (2,), 4), (6, (2, 1), 4), (7, (3,), 3), (8, (2, 2), 4)],
)
def test_the_fewest_rotations_determine_the_rdms(modes, numbers, order):
    system, guess = guess_of(near_determinant(modes, numbers, 0), numbers)
    fitter = Fitter(system, order, PreparationModel(), 500)
    fit = fitter.fit(
        of_target(Target(system=system, order=order, precision=1), fitter.space), guess.dephased(), 1
    )
    assert 0 < fit.variances.max() < 1e3


def test_the_search_follows_the_true_slopes():
    system, guess = guess_of(random_state(6, 1, (2, 1)), (2, 1))
    demand = of_target(
        Target(system=system, order=2, precision=1), Fitter(system, 2, PreparationModel(), 1).space
    )
    guess, rng = guess.dephased(0.3).blurred(0.01, 1e-3), np.random.default_rng(0)
    leaders, emphasis = random_rotations(guess.sector, 16), rng.random(demand.groups.max() + 1)
    turns = (rng.normal(size=leaders.shape) + 1j * rng.normal(size=leaders.shape)) * (leaders != 0)
    turns, growth = turns - turns.conj().mT, rng.normal(size=16)

    def variances(step):
        charges, shares = np.array([0, 2, 0, 2, 0, 2, 1]), np.exp(step * growth) / 16
        return Design(demand, guess, charges, leaders @ expm(step * turns), shares).variances

    by_turns, by_shares = variances(0).slopes(emphasis)
    difference = (variances(1e-5).of_groups - variances(-1e-5).of_groups) @ emphasis / 2e-5
    assert np.sum(by_turns * turns).real + by_shares @ growth == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize(
    ("modes", "numbers", "order", "mapper"),
    [
        (6, (2, 1), 3, None),
        (6, (1, 1), 2, ParityMapper(num_particles=(1, 1))),
        (5, (2,), 2, None),
        (6, (2, 0), 1, None),
    ],
)
@pytest.mark.usefixtures("always_fitted")
def test_the_rdms_of_complex_and_open_shell_states_agree_with_their_errors(modes, numbers, order, mapper):
    state = near_determinant(modes, numbers, 2)
    estimator = FermionicShadowEstimator(mapper=mapper, num_particles=numbers, seed=0)
    shadow = estimator.collect(preparation(state, mapper), order=order, shots=30_000)
    assert is_fitted(shadow)
    assert shadow.shots == 30_000
    for k in range(1, order + 1):
        assert_agrees(
            shadow.rdm(k, packed=True), exact_rdm(state, k, packed=True), (0.6, 1.4) if k > 1 else None
        )


def test_a_wrong_guess_costs_shots_and_no_truth(monkeypatch):
    state, circuit = random_state(6, 3, (1, 1)), preparation(random_state(6, 3, (1, 1)))
    wrong = guess_of(np.eye(64)[0b001001], (1, 1))[1]
    monkeypatch.setattr(Fitter, "from_circuit", wrong)
    shadow = FermionicShadowEstimator(num_particles=(1, 1), seed=0).collect(circuit, precision=0.008)
    assert is_fitted(shadow)
    assert shadow.rdm(2).std.max() <= 0.008
    assert_agrees(shadow.rdm(2, packed=True), exact_rdm(state, 2, packed=True), (0.6, 1.4))


def test_shadows_add_up_whatever_their_settings(tmp_path):
    circuit = preparation(state := near_determinant(6, (1, 1), 4))
    options = [{}, {}, {"scheme": "cover"}]
    shadows = [
        FermionicShadowEstimator(num_particles=(1, 1), seed=seed, **more).collect(circuit, shots=15_000)
        for seed, more in enumerate(options)
    ]
    one, two, three = (np.sum(sum(shadows[:count]).rdm(2).std ** 2) for count in (1, 2, 3))
    assert three < two < 0.6 * one
    assert one < np.sum(shadows[2].rdm(2).std ** 2) / 1.5
    assert_agrees(whole := sum(shadows).rdm(2), exact_rdm(state, 2), (0.6, 1.4))
    for index, shadow in enumerate(shadows):
        shadow.save(tmp_path / f"{index}.npz")
    np.testing.assert_allclose(reduce_rdm(tmp_path.glob("*.npz"), 2), whole, atol=1e-6)


@pytest.mark.parametrize("false", [{"num_particles": (1, 1)}, {"num_particles": (2, 1), "real_state": True}])
def test_a_false_declaration_shows_in_rotated_orbitals(false):
    state = near_determinant(6, (2, 1), 5) + 0.5 * near_determinant(6, (1, 1), 5) * (
        "real_state" not in false
    )
    state = state / np.linalg.norm(state)
    with pytest.raises(ValueError, match="contradict the declaration"):
        FermionicShadowEstimator(seed=0, **false).collect(preparation(state), shots=30_000)


@pytest.mark.parametrize("mitigation", [VERIFIED, "full"])
@pytest.mark.usefixtures("always_fitted")
def test_mitigation_corrects_the_rdm(mitigation):
    circuit = hydrogen()[0]
    estimator = FermionicShadowEstimator(noisy_simulator(0.5, 0.004), mitigation=mitigation, seed=0)
    shadow, exact = estimator.collect(circuit, shots=60_000), exact_rdm(Statevector(circuit).data, 2)
    assert is_fitted(shadow)
    estimate = shadow.rdm(2)
    assert np.all(abs(estimate.value - exact) <= 5 * estimate.std + 0.004)
    assert abs(shadow.unmitigated().rdm(2).value - exact).max() > 2 * abs(estimate.value - exact).max()
    assert np.isfinite(estimate.systematic_error).all() == (mitigation == "full")


def quench():
    circuit = QuantumCircuit(6)
    circuit.x([0, 3])
    for angle, first in ((0.5, 0), (0.4, 3), (0.3, 1), (0.6, 4)):
        circuit.rxx(angle, first, first + 1)
        circuit.ryy(angle, first, first + 1)
        circuit.cp(1.0, first % 3, first % 3 + 3)
    return circuit


def test_a_finished_call_is_read_again_from_its_checkpoint(tmp_path):
    first, again = (
        FermionicShadowEstimator(checkpoint=tmp_path, seed=seed).collect(quench(), precision=0.006)
        for seed in (0, 1)
    )
    assert is_fitted(first)
    np.testing.assert_allclose(again.rdm(2), first.rdm(2), atol=1e-9)


def test_a_list_takes_far_fewer_shots_than_in_commuting_groups():
    circuit = quench()
    labels = [f"+_{p} +_{q + 3} -_{s + 3} -_{r}" for p, q, r, s in np.ndindex(3, 3, 3, 3) if (p, q) < (r, s)]
    moves = [JordanWignerMapper().map(FermionicOp({label: 0.5}, 6)) for label in labels]
    observables = [*((move + move.adjoint()).simplify() for move in moves), SparsePauliOp("ZZZZZI", 0.1)]
    ours, theirs = (
        FermionicShadowEstimator(scheme=scheme, seed=0)
        .run([(circuit, observables)], precision=4e-3)
        .result()[0]
        for scheme in ("auto", "sorted-insertion")
    )
    exact = [Statevector(circuit).expectation_value(observable).real for observable in observables]
    assert ours.data.stds.max() <= 4e-3
    assert np.all(abs(ours.data.evs - exact) < 5 * ours.data.stds + 1e-9)
    assert np.max(ours.metadata["total_shots"]) < 0.4 * np.max(theirs.metadata["total_shots"])


def test_counts_are_refused_beside_fitted_rotations():
    shadow = FermionicShadowEstimator(seed=0).collect(quench(), order=1, shots=5000)
    assert is_fitted(shadow)
    with pytest.raises(ValueError, match="would enter no estimate"):
        shadow + FermionicShadow.from_counts({"001001": 100})


@pytest.mark.parametrize("part", [0.15, 0.7])
def test_the_orbits_that_arrived_before_a_failure_count_if_they_determine_the_rdm(
    monkeypatch, part, tmp_path
):
    receive, circuit = RunningRound.receive, quench()

    def lose_the_rest(self, circuits, outcome):
        shots = circuits.shots * (np.arange(len(circuits.shots)) < int(part * len(circuits.shots)) | 1)
        receive(self, replace(circuits, shots=shots), replace(outcome, bits=outcome.bits[: shots.sum()]))
        raise SamplingError("A job failed.", ())

    monkeypatch.setattr(RunningRound, "receive", lose_the_rest)
    with pytest.raises(SamplingError) as caught:
        FermionicShadowEstimator(seed=0).collect(circuit, shots=40_000)
    caught.value.shadow.save(tmp_path / "rest")
    shadow = FermionicShadow.load(tmp_path / "rest.npz")
    assert sum(bits.num_shots for bits, _ in shadow.samples()) == shadow.shots > 0
    if part > 0.5:
        assert_agrees(shadow.rdm(2), exact_rdm(Statevector(circuit).data, 2), (0.5, 1.5))
    else:
        with pytest.raises(ValueError, match="do not cover"):
            shadow.rdm(2)


def test_the_moments_of_a_list_are_those_of_its_matrices():
    circuit, hop = quench(), FermionicOp({"+_0 -_2": 1j, "+_2 -_0": -1j, "+_1 -_1 +_3 -_3": 3}, 6)
    terms = stacked([fermionic_terms(scale * hop, 6) for scale in (1, -2)])
    target = Target(system=System(Encoding.jordan_wigner(6)), observables=terms)
    found = likely_moments(AutoScheme(), target, Ansatz.of(circuit), np.zeros(0))
    state, matrix = Statevector(circuit).data, JordanWignerMapper().map(2 * hop).to_matrix()
    image = (matrix - np.trace(matrix) / 64 * np.eye(64)) @ state
    assert found.mean == pytest.approx(abs(np.vdot(state, image)))
    assert found.variance == pytest.approx(np.vdot(image, image).real - found.mean**2)


def test_a_list_is_forecast_to_take_half_the_seconds_of_commuting_groups_on_a_device():
    hops = [FermionicOp({f"+_{p} -_{q}": 1, f"+_{q} -_{p}": 1}, 6) for p, q in combinations(range(3), 2)]
    pub, device = (quench(), JordanWignerMapper().map(hops)), FakeCasablancaV2()
    ours, theirs = (
        FermionicShadowEstimator(device, scheme=scheme).predict_cost([pub], precision=3e-3).seconds
        for scheme in ("auto", "sorted-insertion")
    )
    assert ours < 0.5 * theirs


def test_functionals_take_far_fewer_shots_in_rotations_that_are_fitted_to_them():
    circuit, move = quench(), molecule("H3").hamiltonian.second_q_op()
    wanted = {"num_modes": 6, "order": 3, "functionals": [Functionals(fermionic_terms(move, 6), 5e-3**2)]}
    ours, theirs = (
        FermionicShadowEstimator(scheme=scheme, seed=0)._collect_functionals(circuit, **wanted)
        for scheme in ("auto", AutoScheme(least_hits=2))
    )
    exact = Statevector(circuit).expectation_value(JordanWignerMapper().map(move)).real
    assert_agrees(estimate := ours.expectation(move), exact)
    assert estimate.std <= 5e-3
    assert ours.shots < 0.7 * theirs.shots
    assert_agrees(ours.rdm(2), exact_rdm(Statevector(circuit).data, 2), (0.4, 1.6))
