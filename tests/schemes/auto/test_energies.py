"""The cost and the honesty of "auto", as a user sees them."""

import logging
from itertools import takewhile

import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import AutoScheme, FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.algebra.terms import qubit_terms
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.schemes.scheme import ObservableRequest
from tests.oracles import assert_agrees, ground_state, preparation, random_state


def measure(estimator, state, observable, precision):
    [result] = estimator.run([(preparation(state), observable)], precision=precision).result()
    return result.data.evs, result.data.stds, result.metadata


def mean_of(state, observable):
    return Statevector(state).expectation_value(observable).real


def sorted_insertion_cost(hamiltonian, state):
    """Variance × shots of fully commuting groups, with the best shares of the shots."""
    groups = []
    for index in np.argsort(-np.abs(hamiltonian.coeffs), kind="stable"):
        pauli = hamiltonian.paulis[int(index)]
        home = next((g for g in groups if hamiltonian.paulis[g].commutes(pauli).all()), None)
        groups.append([index]) if home is None else home.append(index)
    images = [hamiltonian[group].to_matrix(sparse=True) @ state for group in groups]
    return sum(np.linalg.norm(v - np.vdot(state, v) * state) for v in images) ** 2


@pytest.fixture
def rounds(caplog):
    """A function that gives the shots of each round that was logged since it was last called."""
    caplog.set_level(logging.DEBUG, logger="qiskit_fermionic_shadows")

    def latest():
        shots = [record.args[0] for record in caplog.records if record.msg.startswith("Running a round")]
        caplog.clear()
        return shots

    return latest


@pytest.mark.parametrize(("name", "cost", "qiskit_circuits"), [("H2/6-31G", 0.29, 46), ("LiH", 0.19, 136)])
def test_a_ground_state_energy_costs_no_more_than_promised(name, cost, qiskit_circuits):
    hamiltonian, energy, state = ground_state(name)
    costs, stds = [], []
    for seed in range(3):
        value, std, metadata = measure(FermionicShadowEstimator(seed=seed), state, hamiltonian, 1.6e-3)
        assert_agrees((value, std), energy)
        stds.append(std)
        assert metadata["num_settings"] <= qiskit_circuits
        costs.append(std**2 * metadata["total_shots"])
    assert np.mean(costs) < cost
    # About one run in ten overshoots.
    assert 0.8 * 1.6e-3 <= max(stds) <= 1.6e-3


def far_from_a_determinant(case):
    if case == "random":
        return ground_state("H4")[0], random_state(8, seed=0)
    model = FermiHubbardModel(LineLattice(4).uniform_parameters(-1, -2), 4)
    hamiltonian = JordanWignerMapper().map(model.second_q_op())
    return hamiltonian, np.linalg.eigh(hamiltonian.to_matrix())[1][:, 0].copy()


@pytest.mark.parametrize("case", ["random", "Hubbard"])
def test_a_state_unlike_the_model_costs_no_more_than_sorted_insertion(case):
    hamiltonian, state = far_from_a_determinant(case)
    peer = sorted_insertion_cost(hamiltonian, state)
    value, std, metadata = measure(FermionicShadowEstimator(seed=0), state, hamiltonian, np.sqrt(peer / 2e5))
    assert_agrees((value, std), mean_of(state, hamiltonian))
    assert std**2 * metadata["total_shots"] < peer


def cat(num_qubits, rare):
    state = np.zeros(2**num_qubits, dtype=complex)
    state[[0, -1]] = np.sqrt([rare, 1 - rare])
    return state


RARE = {
    "H2": (lambda: ground_state("H2")[::-2], 0.005),
    "a flip that the pilot misses": (lambda: (cat(2, 0.002), SparsePauliOp(["ZI", "XX"], [1, 0.02])), 0.002),
    "a projector": (
        lambda: (cat(5, 0.03), SparsePauliOp.from_sparse_observable(SparseObservable("0" * 5))),
        0.01,
    ),
}


@pytest.mark.parametrize("case", RARE)
def test_rare_outcomes_neither_bias_the_value_nor_break_the_promise(case):
    build, precision = RARE[case]
    state, observable = build()
    runs = 200
    [result] = (
        FermionicShadowEstimator(seed=0)
        .run([(preparation(state), observable, np.zeros((runs, 0)))], precision=precision)
        .result()
    )
    errors, stds = result.data.evs - mean_of(state, observable), result.data.stds
    assert stds.max() <= precision
    assert abs(errors.mean()) < 5 * errors.std() / np.sqrt(runs)
    assert errors.std() < precision * (1 + 4 / np.sqrt(2 * runs))
    assert np.mean(np.abs(errors) < 1.96 * stds) > 0.95 - 4 * np.sqrt(0.05 * 0.95 / runs)
    assert errors.std() > 0.55 * stds.mean()


def test_a_loose_precision_spends_few_shots_and_settings():
    hamiltonian, energy, state = ground_state("LiH")
    value, std, metadata = measure(FermionicShadowEstimator(seed=0), state, hamiltonian, 0.1)
    assert_agrees((value, std), energy)
    assert metadata["total_shots"] < 1000
    assert metadata["num_settings"] < 30


def test_the_next_step_needs_little_pilot_and_a_distant_one_is_still_right(rounds):
    hamiltonian, _, state = ground_state("H2")
    estimator, pilots = FermionicShadowEstimator(seed=0), []
    for point in (state, state, random_state(4, seed=2), state):
        value, std, metadata = measure(estimator, point, hamiltonian, 1e-3)
        assert_agrees((value, std), mean_of(point, hamiltonian))
        assert 0.7e-3 < std <= 1e-3
        assert std**2 * metadata["total_shots"] < 1.3 * sorted_insertion_cost(hamiltonian, point)
        pilots.append(sum(takewhile(lambda shots: shots < 10_000, rounds())))
    assert 0 < pilots[1] < pilots[0] / 4


def test_one_round_is_one_round_and_learns_for_the_next_call(rounds):
    # No look at the circuit or at the Hamiltonian finds this state.
    hamiltonian, state = ground_state("H2")[0], np.eye(16)[0b1010]
    energy = mean_of(state, hamiltonian)
    estimator, shots = FermionicShadowEstimator(seed=0, one_round=True), []
    for _ in range(2):
        value, std, metadata = measure(estimator, state, hamiltonian, 2e-3)
        assert rounds() == [metadata["total_shots"]]
        assert_agrees((value, std), energy)
        assert std < 1.1 * 2e-3
        shots.append(metadata["total_shots"])
    assert shots[1] < shots[0] / 2


def test_one_round_warns_when_it_misses_the_precision():
    total = SparsePauliOp.from_sparse_list([("Z", [q], 1) for q in range(6)], 6)
    with pytest.warns(UserWarning, match="One round reached"):
        value, std, _ = measure(FermionicShadowEstimator(seed=0, one_round=True), cat(6, 0.5), total, 0.05)
    assert_agrees((value, std), 0)


def test_a_request_past_the_cap_is_refused_after_the_pilot_with_what_it_needs():
    hamiltonian, _, state = ground_state("H2")
    with pytest.raises(ValueError, match=r"needs about [\d,]+ shots or more, above the cap of 100,000"):
        measure(FermionicShadowEstimator(seed=0, max_shots=100_000), state, hamiltonian, 2e-4)


@pytest.mark.parametrize("count", [3, 40])
def test_each_of_several_observables_reaches_the_precision(count):
    hamiltonian, state = ground_state("H3")[0], random_state(6, seed=4)
    rng = np.random.default_rng(5)
    observables = [hamiltonian[rng.choice(len(hamiltonian), 6).tolist()] * (1 + i % 3) for i in range(count)]
    observables.append(SparsePauliOp("IIXIII"))
    values, stds, _ = measure(FermionicShadowEstimator(seed=0), state, observables, 0.01)
    assert_agrees((values, stds), [mean_of(state, observable) for observable in observables])
    assert 0.007 < stds.max() <= 0.01


def test_gate_errors_move_the_shots_to_shallower_settings():
    hamiltonian, encoding = ground_state("H4")[0], Encoding.jordan_wigner(8)
    terms = qubit_terms([SparseObservable(hamiltonian)], range(8), encoding)
    depths = []
    for gate_error in (0.0, 0.02):
        grouping = AutoScheme().for_observables(ObservableRequest(System(encoding), terms, gate_error), None)
        split = grouping.splitter().split(1e-3)
        measurements = [compile_settings(settings, encoding) for settings in split.lineup]
        gates = [r.circuit(m).num_nonlocal_gates() for r in measurements for m in range(len(r))]
        depths.append(np.average(gates, weights=np.sqrt(split.variances[:, 0])))
    assert depths[1] < 0.7 * depths[0]


def test_an_estimate_that_only_needs_topping_up_is_returned_when_the_cap_is_reached():
    # The terms covary perfectly, which the first round of a schedule for many observables cannot know.
    total = SparsePauliOp.from_sparse_list([("Z", [q], 1) for q in range(3)], 3)
    estimator = FermionicShadowEstimator(seed=0, max_shots=500)
    with pytest.warns(UserWarning, match="cap on shots was reached"):
        values, stds, metadata = measure(estimator, cat(3, 0.5), [total] * 40, 0.12)
    assert_agrees((values, stds), 0)
    assert metadata["total_shots"] <= 500


@pytest.mark.parametrize(("num_qubits", "copies"), [(11, 1), (6, 40)])
def test_a_projector_that_is_too_large_for_a_model_is_not_taken_for_zero_too_soon(num_qubits, copies):
    observables = [SparseObservable("0" * num_qubits)] * copies
    found = []
    for seed in range(10):
        values, stds, _ = measure(
            FermionicShadowEstimator(seed=seed), cat(num_qubits, 0.005), observables, 0.002
        )
        assert_agrees((values, stds), 0.005)
        assert stds.min() > 0.0005
        found.append(values[0])
    # One run cannot tell the value from zero at six standard errors.
    assert np.mean(found) == pytest.approx(0.005, abs=4 * 0.002 / np.sqrt(10))


def test_a_hopeless_precision_is_refused_before_any_shot():
    hamiltonian, _, state = ground_state("H2")
    with pytest.raises(ValueError, match="above the cap"):
        FermionicShadowEstimator().run([(preparation(state), hamiltonian)], precision=1e-9)
