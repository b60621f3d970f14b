"""Rotated orbitals as a user meets them: when "auto" takes them, their cost, and their values."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_nature.second_q.mappers import (
    BravyiKitaevMapper,
    InterleavedQubitMapper,
    JordanWignerMapper,
    ParityMapper,
)
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.analysis.states import fragment_variances, simulate
from qiskit_fermionic_shadows.data.plan import Plan, plans_for
from qiskit_fermionic_shadows.data.settings import OrbitalRotations
from qiskit_fermionic_shadows.schemes.auto import AutoScheme
from qiskit_fermionic_shadows.schemes.auto.rotations import rotation_search as rotation_search
from qiskit_fermionic_shadows.schemes.auto.rotations.rotation_search import RotationSearch
from qiskit_fermionic_shadows.schemes.preparation import PreparationModel
from qiskit_fermionic_shadows.schemes.scheme import ObservableRequest
from tests.mitigation.noisy import determinant, noisy_simulator
from tests.oracles import assert_agrees, ground_state, molecule, preparation, random_state
from tests.schemes.auto.rotations.cases import hubbard, lowest, lucj, observable, terms_of
from tests.schemes.operators import mean, on_qubits


class Run:
    """One pub's result, with its rounds."""

    def __init__(self, estimator, pub, precision):
        job = estimator.run([pub], precision=precision)
        [result] = job.result()
        self.estimate = self.value, self.std = result.data.evs, result.data.stds
        shadow = np.array(job.shadows(), dtype=object).flat[0]
        self.shots, self.rounds = result.metadata["total_shots"], list(shadow._record.rounds())
        self.kinds = [plan.settings.kind for plan in self.rounds[-1].round.plans]
        self.is_rotated = OrbitalRotations.kind in self.kinds

    def true_variance(self, state):
        weighted = [own.round for own in self.rounds if own.round.weighting]
        encoding, total = Encoding.jordan_wigner(len(state).bit_length() - 1), 0
        for planned, [weight] in zip(weighted, weighted[-1].weighting.blend, strict=True):
            shots = np.concatenate([plan.shots for plan in planned.plans])
            total += (
                weight**2 * fragment_variances(planned.weighting.split, state, encoding)[:, 0] @ (1 / shots)
            )
        return total


@pytest.fixture
def steps(monkeypatch):
    """The steps of each sweep of the searches so far."""
    taken, sweep = [], RotationSearch.sweep
    monkeypatch.setattr(
        RotationSearch, "sweep", lambda *given: (taken.append(rotation_search._STEPS), sweep(*given))
    )
    return taken


@pytest.mark.parametrize(("name", "cost"), [("H2/6-31G", 0.06), ("LiH", 0.07)])
@pytest.mark.parametrize("one_round", [False, True])
def test_a_ground_state_costs_less_than_fluid_fragments_with_exact_covariances(name, cost, one_round):
    hamiltonian, energy, state = ground_state(name)
    declared = molecule(name).num_particles if one_round else None
    estimator = FermionicShadowEstimator(seed=0, one_round=one_round, num_particles=declared)
    run = Run(estimator, (preparation(state), hamiltonian), 1.6e-3)
    assert_agrees(run.estimate, energy)
    assert run.is_rotated
    assert run.true_variance(state) * run.shots < cost
    assert run.true_variance(state) < 1.6e-3**2


def test_the_hubbard_dimer_costs_less_than_its_hopping_and_its_repulsion_read_apart():
    operator = hubbard(2, 0.2)
    energy, state = lowest(operator)
    hops = operator.paulis.x.any(axis=1)
    parts = [operator[mask].to_matrix() @ state for mask in (hops, ~hops)]
    apart = sum(np.linalg.norm(v - np.vdot(state, v) * state) for v in parts) ** 2
    run = Run(FermionicShadowEstimator(seed=0), (preparation(state), operator), 1.6e-3)
    assert_agrees(run.estimate, energy)
    assert run.true_variance(state) * run.shots < apart


@pytest.mark.parametrize("kind", ["unrestricted", "complex", "interleaved", "spinless"])
def test_values_are_right_on_a_complex_state_without_a_particle_number(kind):
    operator = observable(kind)
    state = lowest(operator)[1] + 0.1 * random_state(operator.num_qubits, 0)
    state /= np.linalg.norm(state)
    run = Run(FermionicShadowEstimator(seed=0), (preparation(state), operator), 0.004)
    assert run.is_rotated
    assert run.std <= 0.004
    assert_agrees(run.estimate, mean(operator, state))


def test_error_bars_hold_when_the_guess_has_the_right_odds_and_the_wrong_signs():
    """No pilot can tell this state from the ground state."""
    hamiltonian, _, ground = ground_state("H3")
    state, runs = np.where(abs(ground) > 0.5, ground, -ground), 25
    scores, rotated = [], 0
    for seed in range(runs):
        run = Run(FermionicShadowEstimator(seed=seed), (preparation(state), hamiltonian), 3e-3)
        assert run.std <= 3e-3
        scores.append((run.value - mean(hamiltonian, state)) / run.std)
        rotated += any(isinstance(plan.settings, OrbitalRotations) for plan in run.rounds[1].round.plans)
    assert rotated > runs / 2
    assert abs(np.mean(scores)) < 4 / np.sqrt(runs)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * runs)


@pytest.mark.parametrize(
    "mapper",
    [
        BravyiKitaevMapper(),
        ParityMapper(),
        ParityMapper((2, 1)),
        InterleavedQubitMapper(JordanWignerMapper()),
    ],
    ids=["bravyi-kitaev", "parity", "reduced parity", "interleaved"],
)
def test_rotations_work_under_other_mappers(mapper):
    _, energy, state = ground_state("H3")
    pub = (preparation(state, mapper), mapper.map(molecule("H3").hamiltonian.second_q_op()))
    run = Run(FermionicShadowEstimator(mapper=mapper, seed=0), pub, 1e-3)
    assert run.is_rotated
    assert_agrees(run.estimate, energy)


def test_a_tapering_mapper_and_a_loose_precision_keep_clifford_settings():
    hamiltonian, energy, state = ground_state("H4")
    assert not Run(FermionicShadowEstimator(seed=0), (preparation(state), hamiltonian), 0.02).is_rotated
    mapper = molecule("H4").get_tapered_mapper(JordanWignerMapper())
    pub = (
        preparation(state * (abs(state) > 1e-9), mapper),
        mapper.map(molecule("H4").hamiltonian.second_q_op()),
    )
    run = Run(FermionicShadowEstimator(mapper=mapper, seed=0), pub, 2e-3)
    assert not run.is_rotated
    assert_agrees(run.estimate, energy)


def test_observables_that_rotations_cannot_serve_get_clifford_settings_in_the_same_rounds():
    hamiltonian, _, ground = ground_state("H3")
    pairing = on_qubits(FermionicOp({"+_0 +_4": 0.02, "-_4 -_0": 0.02}, num_spin_orbitals=6))
    hopping = on_qubits(FermionicOp({"+_0 -_1": 0.1, "+_1 -_0": 0.1, "+_3 -_4": 0.1, "+_4 -_3": 0.1}, 6))
    operators = [hamiltonian + pairing, hopping, SparsePauliOp("IIXIII", 0.02), SparsePauliOp("IIIIZZ", 0.1)]
    state = ground + 0.02 * random_state(6, 1)
    state /= np.linalg.norm(state)
    run = Run(FermionicShadowEstimator(seed=0), (preparation(state), operators), 1e-3)
    assert run.is_rotated
    assert len(run.kinds) > 2
    assert run.std.max() <= 1e-3
    assert_agrees(run.estimate, [mean(operator, state) for operator in operators])


def test_one_round_plans_from_the_circuit_with_nothing_declared():
    hamiltonian, circuit = ground_state("H3")[0], lucj(3, (2, 1), 0, size=1.0)
    state = Statevector(circuit).data
    run = Run(FermionicShadowEstimator(seed=0, one_round=True), (circuit, hamiltonian), 1e-3)
    assert run.shots < 1.5 * Run(FermionicShadowEstimator(seed=0), (circuit, hamiltonian), 1e-3).shots
    assert len(run.rounds) == 1
    assert 0.5 * 1e-6 < run.true_variance(state) < 1e-6
    assert_agrees(run.estimate, mean(hamiltonian, state))


def test_one_round_does_not_plan_for_the_ground_state_where_the_circuit_lists_another():
    hamiltonian, state = ground_state("H3")[0], random_state(6, 0, (2, 1))
    estimator = FermionicShadowEstimator(seed=0, one_round=True, num_particles=(2, 1))
    run = Run(estimator, (preparation(state), hamiltonian), 5e-3)
    assert run.std < 5e-3
    assert_agrees(run.estimate, mean(hamiltonian, state))


def test_later_calls_search_little_or_not_at_all(steps):
    hamiltonian, circuit = ground_state("H3")[0], lucj(3, (2, 1), 0)
    circuit.cp(Parameter("angle"), 0, 3)
    estimator, searched = FermionicShadowEstimator(seed=0), []
    for angle in (0.0, 0.0, 0.03, 2.0):
        run = Run(estimator, (circuit, hamiltonian, [angle]), 1e-3)
        assert run.is_rotated
        assert_agrees(run.estimate, mean(hamiltonian, Statevector(circuit.assign_parameters([angle])).data))
        searched.append(sum(steps))
        steps.clear()
    assert searched[1] == 0
    assert max(searched[1:]) <= 40 < searched[0]


def test_shots_in_rotated_orbitals_are_saved_loaded_and_added(tmp_path):
    hamiltonian, energy, state = ground_state("H3")
    shadows = [
        FermionicShadowEstimator(seed=seed).collect(
            preparation(state), observables=[hamiltonian], order=None, precision=1e-3
        )
        for seed in range(2)
    ]
    assert any(
        isinstance(p.settings, OrbitalRotations) for r in shadows[0]._record.rounds() for p in r.round.plans
    )
    shadows[0].save(tmp_path / "first.npz")
    loaded = FermionicShadow.load(tmp_path / "first.npz")
    assert tuple(loaded.expectation(hamiltonian)) == pytest.approx(tuple(shadows[0].expectation(hamiltonian)))
    both = (loaded + shadows[1]).expectation(hamiltonian)
    assert both.std < 0.8e-3
    assert_agrees(both, energy)


def test_a_splitter_carries_on_from_rotations_that_another_chose(steps):
    hamiltonian, _, state = ground_state("H3")
    encoding, rng = Encoding.jordan_wigner(6), np.random.default_rng(0)
    request = ObservableRequest(System(encoding), terms_of(hamiltonian))
    first, second = (
        AutoScheme().for_observables(request, rng).splitter_for(PreparationModel()) for _ in "ab"
    )
    pilot = [simulate(Plan(first.pilot_value(5e-4).lineup[0], np.array([200])), state, encoding, rng)]
    second.pilot_value(1e-3)
    for splitter in (first, second):
        splitter.learn(pilot, None)
    split = first.split(5e-4)
    steps.clear()
    plans = plans_for(split.lineup, np.full(len(split.variances), 2000))
    second.learn([simulate(plan, state, encoding, rng) for plan in plans], split)
    np.testing.assert_array_equal(second.split(1e-3).lineup[1].table, split.lineup[1].table)
    assert not steps


def test_on_a_noisy_device_rotations_are_taken_where_they_merge_and_not_where_they_add_gates():
    hamiltonian, circuit, backend = ground_state("H3")[0], lucj(3, (2, 1), 0), noisy_simulator(0, 0.005)
    assert Run(
        FermionicShadowEstimator(backend, seed=0, mitigation=None), (circuit, hamiltonian), 5e-3
    ).is_rotated
    placed = transpile(circuit, backend, initial_layout=range(6))
    pub = (placed, hamiltonian.apply_layout(placed.layout))
    assert not Run(FermionicShadowEstimator(backend, seed=0, mitigation=None), pub, 5e-3).is_rotated


def test_mitigation_counts_the_particles_in_every_rotated_shot_and_runs_no_mirror():
    hamiltonian, circuit = ground_state("H3")[0], lucj(3, (2, 1), 0)
    estimator = FermionicShadowEstimator(noisy_simulator(), num_particles=(2, 1), mitigation="auto", seed=0)
    run = Run(estimator, (circuit, hamiltonian), 3e-3)
    assert run.is_rotated
    assert not any(block.calibration["mirror_shots"].any() for block in run.rounds[-1].samples)
    assert_agrees(run.estimate, mean(hamiltonian, Statevector(circuit).data))


@pytest.mark.parametrize(
    "options",
    [{"backend": noisy_simulator(), "mitigation": "robust"}, {"backend": AerSimulator(method="stabilizer")}],
)
def test_what_needs_clifford_settings_gets_them(options):
    hamiltonian, (circuit, state) = ground_state("H3")[0], determinant(6, [0, 1, 3])
    assert Run(FermionicShadowEstimator(seed=0), (circuit, hamiltonian), 3e-3).is_rotated
    run = Run(FermionicShadowEstimator(seed=0, **options), (circuit, hamiltonian), 3e-3)
    assert not run.is_rotated
    assert_agrees(run.estimate, mean(hamiltonian, state))


def test_one_round_allows_for_an_ansatz_that_falls_short_of_the_guess():
    hamiltonian, _, ground = ground_state("H4")
    state = ground * np.where(abs(ground) > 0.5, 1, 0.5)
    state /= np.linalg.norm(state)
    estimator = FermionicShadowEstimator(seed=0, one_round=True, num_particles=(2, 2))
    run = Run(estimator, (preparation(state), hamiltonian), 1.6e-3)
    assert run.is_rotated
    assert run.true_variance(state) < 1.6e-3**2


def test_one_round_does_not_overshoot_on_the_state_that_it_guessed():
    hamiltonian, _, state = ground_state("H4")
    estimator = FermionicShadowEstimator(seed=0, one_round=True, num_particles=(2, 2))
    run = Run(estimator, (preparation(state), hamiltonian), 1e-3)
    assert 0.45 * 1e-3**2 < run.true_variance(state) < 1e-3**2


def test_a_one_body_observable_beside_the_hamiltonian_costs_little_more_than_its_own_variance():
    hamiltonian, _, state = ground_state("H3")
    hops = {f"+_{p + spin} -_{q + spin}": p + q for p in range(3) for q in range(3) for spin in (0, 3)}
    dipole = on_qubits(FermionicOp(hops, num_spin_orbitals=6))
    variance = mean(dipole @ dipole, state) - mean(dipole, state) ** 2
    run = Run(FermionicShadowEstimator(seed=0), (preparation(state), [hamiltonian, dipole]), 5e-3)
    assert_agrees(run.estimate, [mean(hamiltonian, state), mean(dipole, state)])
    assert run.std[1] ** 2 * run.shots < 1.15 * variance


@pytest.mark.parametrize("is_noisy", [False, True])
def test_the_start_of_a_search_forecasts_the_whole_and_is_never_run(is_noisy, monkeypatch):
    def estimator():
        return FermionicShadowEstimator(backend, mitigation=None, seed=0)

    backend = noisy_simulator(0, 0.005) if is_noisy else None
    pubs = [(lucj(3, (2, 1), 0), ground_state("H3")[0])]
    whole = estimator().predict_cost(pubs, precision=2e-3)
    monkeypatch.setattr("qiskit_fermionic_shadows.schemes.auto.rotations.design._MOST_FORESEEN", 0)
    sketch = (used := estimator()).predict_cost(pubs, precision=2e-3)
    assert sketch.shots != whole.shots
    assert sketch.shots == pytest.approx(whole.shots, rel=0.3)
    if not is_noisy:
        assert Run(used, pubs[0], 2e-3).estimate == Run(estimator(), pubs[0], 2e-3).estimate
