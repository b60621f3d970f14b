"""`ShadowQEOM` against dense matrices, and against qiskit-nature's own solver on an exact estimator."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_algorithms import VQE, NumPyMinimumEigensolver
from qiskit_nature.second_q.algorithms import QEOM, EvaluationRule, GroundStateEigensolver
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import AccuracyWarning, FermionicShadowEstimator, ShadowQEOM
from tests.chemistry.eom_oracle import exact_eom, lowest_state, matrix_of, solver_of
from tests.chemistry.references import converged_vqe, stay, ucc_optimum, uccsd
from tests.oracles import GEOMETRIES, assert_agrees, in_sector, molecule, random_state

H2, H3, PLAIN = molecule("H2"), molecule("H3"), JordanWignerMapper()


def estimator(problem=H2, **options):
    return FermionicShadowEstimator(**{"seed": 1, "num_particles": problem.num_particles, **options})


def energies(result):
    return result.total_energies, result.total_energy_stds


def disturbed(problem, size, **options):
    state = lowest_state(problem) + size * random_state(problem.num_spin_orbitals, 5, **options)
    return state / np.linalg.norm(state)


def test_it_gives_what_natures_solver_gives():
    solver = GroundStateEigensolver(PLAIN, converged_vqe(StatevectorEstimator(), H2, PLAIN))
    rules = {"AngularMomentum": [(1, 1), (2, 2)], "ZDipole": [(0, 2), (2, 3), (3, 3)]}
    theirs = QEOM(solver, StatevectorEstimator(), "sd", rules).solve(H2)
    ours = ShadowQEOM(solver, FermionicShadowEstimator(seed=1), "sd", rules, accuracy=2e-3).solve(H2)
    assert_agrees(energies(ours), theirs.total_energies)
    assert 1e-3 < ours.total_energy_stds.max() <= 2e-3
    assert not ours.total_energy_systematic_errors.any()
    raw, known = ours.raw_result, theirs.raw_result
    assert_agrees((raw.excitation_energies, ours.excitation_energy_stds), known.excitation_energies)
    for name in ("h_matrix", "s_matrix", "gamma_square"):
        assert np.allclose(getattr(raw, name), getattr(known, name), atol=0.03)
    assert raw.m_matrix_std > 0 < raw.v_matrix_std
    overlaps = np.sum(raw.expansion_coefficients * known.expansion_coefficients, axis=0)
    assert np.allclose(abs(overlaps), 1, atol=0.01)
    signs = np.append(1, np.sign(overlaps.real))
    for i, j in ((0, 2), (2, 3)):
        value, metadata = raw.transition_amplitudes[i, j]["ZDipole"]
        assert_agrees(
            (signs[i] * signs[j] * value, metadata["std"]), known.transition_amplitudes[i, j]["ZDipole"][0]
        )
    spins = [ours.aux_operator_stds[state]["AngularMomentum"] for state in (1, 2)]
    assert_agrees((ours.total_angular_momentum[1:3], spins), theirs.total_angular_momentum[1:3])
    assert np.isnan(ours.total_angular_momentum[3]), "what was not asked for must not read zero"
    assert ours.num_particles[0] == pytest.approx(2)
    assert ours.total_shots == ours.shadow.shots
    assert np.array_equal(raw.ground_state_raw_result.optimal_point, solver.solver.initial_point)
    assert "EXCITED STATE ENERGIES" in str(ours)


@pytest.mark.parametrize(("problem", "particles"), [(H3, (2, 1)), (H2, None)])
def test_complex_open_shell_and_non_conserving_states(problem, particles):
    state, hop = disturbed(problem, 0.2, num_particles=particles), {"+_0 -_1": 1j, "+_1 -_1": 0.5}
    hop, exact = FermionicOp(hop, problem.num_spin_orbitals), exact_eom(problem, state)
    rules = {"hop": [(1, 1), (0, 1), (2, 1)]}
    qeom = ShadowQEOM(solver_of(state), estimator(num_particles=particles), "sd", rules, accuracy=8e-3)
    result = qeom.solve(problem, {"hop": hop})
    assert_agrees(energies(result), exact.energies)
    assert_agrees((result.oscillator_strengths, result.oscillator_strength_stds), exact.strengths)
    for i, j in rules["hop"]:
        raw = result.raw_result
        value, metadata = (raw.aux_operators_evaluated[i] if i == j else raw.transition_amplitudes[i, j])[
            "hop"
        ]
        assert_agrees((abs(value), metadata["std"]), abs(exact.elements(hop)[i, j]))


def test_the_errors_are_as_large_as_the_true_ones():
    state = lowest_state(H2)
    exact, solver = exact_eom(H2, state), solver_of(state)
    bare = PySCFDriver(atom=GEOMETRIES["H2"][0]).run()
    for name in ("angular_momentum", "magnetization", "particle_number", "electronic_dipole_moment"):
        setattr(bare.properties, name, None)
    qeom = ShadowQEOM(solver, estimator(real_state=True), accuracy=6e-3)
    results = [qeom.solve(bare) for _ in range(8)]
    assert_agrees(np.swapaxes([energies(result) for result in results], 0, 1), exact.energies, (0.4, 1.8))
    assert np.isnan(results[0].oscillator_strengths).all()


@pytest.mark.parametrize("mapper", [ParityMapper((1, 1)), H2.get_tapered_mapper(PLAIN)])
def test_a_mapper_that_removes_qubits_loses_no_state(mapper):
    solver = GroundStateEigensolver(mapper, converged_vqe(StatevectorEstimator(), H2, mapper))
    qeom = ShadowQEOM(solver, FermionicShadowEstimator(seed=1), "sd", EvaluationRule.DIAG, accuracy=3e-3)
    result, exact = qeom.solve(H2), exact_eom(H2, lowest_state(H2))
    assert_agrees(energies(result), exact.energies)
    assert_agrees((result.oscillator_strengths, result.oscillator_strength_stds), exact.strengths)
    assert np.allclose(result.total_angular_momentum, [0, 2, 0, 0], atol=0.1)


def test_a_classical_solver_keeps_its_filter():
    solver = NumPyMinimumEigensolver(filter_criterion=H2.get_default_filter_criterion())
    result = ShadowQEOM(GroundStateEigensolver(PLAIN, solver), estimator(), accuracy=5e-3).solve(H2)
    assert_agrees(energies(result), exact_eom(H2, lowest_state(H2)).energies)


def test_the_error_of_a_noisy_vqe_is_taken_off():
    ansatz, exact = uccsd(H2, PLAIN), exact_eom(H2, lowest_state(H2)).energies
    point = ucc_optimum(ansatz, PLAIN.map(H2.hamiltonian.second_q_op())) + np.array([0.05, -0.03, 0.12])
    solver = GroundStateEigensolver(PLAIN, VQE(estimator(), ansatz, stay, initial_point=point))
    assert_agrees(energies(ShadowQEOM(solver, estimator(), accuracy=2e-3).solve(H2)), exact)
    as_it_is = ShadowQEOM(solver, estimator(), accuracy=2e-3, relax=False).solve(H2)
    assert abs(as_it_is.total_energies - exact).max() > 0.02


def test_a_complex_state_relaxes_too():
    solver = solver_of(disturbed(H2, 0.3, num_particles=(1, 1)))
    result = ShadowQEOM(solver, estimator(), accuracy=3e-3, relax=True).solve(H2)
    assert_agrees(energies(result), exact_eom(H2, lowest_state(H2)).energies)


def test_redundant_excitations_give_no_false_state():
    """The last is the first again."""

    def listed(num_spatial_orbitals, num_particles):
        return [((0,), (1,)), ((2,), (3,)), ((0, 2), (1, 3)), ((0,), (1,))]

    with pytest.warns(AccuracyWarning, match="4 excitations give only 3"):
        result = ShadowQEOM(solver_of(lowest_state(H2)), estimator(), listed, accuracy=5e-3).solve(H2)
    assert_agrees(energies(result), exact_eom(H2, lowest_state(H2)).energies)


def test_a_metric_of_pure_noise_gives_no_false_state():
    """At this distance both orbitals are half filled, so no excitation can be told from its adjoint."""
    problem = PySCFDriver(atom="H 0 0 0; H 0 0 6").run()
    state = np.zeros(16)
    state[[0b0101, 0b1010]] = 0.5**0.5, -(0.5**0.5)
    with pytest.warns(AccuracyWarning, match="3 excitations give only 0"):
        result = ShadowQEOM(solver_of(state), estimator(), accuracy=0.01).solve(problem)
    assert len(result.total_energies) == 1
    assert result.total_shots < 10**6


def test_a_state_that_is_no_minimum_is_reported():
    """Stretched, Hartree-Fock is unstable towards a triplet."""
    problem, state = PySCFDriver(atom="H 0 0 0; H 0 0 2").run(), np.eye(16)[0b0101]
    with pytest.warns(AccuracyWarning, match=r"states \[1\] have complex energies"):
        result = ShadowQEOM(solver_of(state), estimator(), "s", accuracy=5e-3).solve(problem)
    assert result.excitation_energy_stds[0] > 0.1 > 0.01 > result.excitation_energy_stds[1]
    assert np.isnan(result.oscillator_strengths).tolist() == [True, False]


def test_a_degenerate_ground_state_costs_no_more_than_another():
    """Its partner has the excitation energy 0, which noise turns complex, and where slopes diverge."""
    problem = PySCFDriver(atom="H 0 0 0; H 0 0 1; H 0 0.8660254 0.5", spin=1).run()
    hamiltonian, sector = matrix_of(problem.hamiltonian.second_q_op()), np.flatnonzero(in_sector(6, (2, 1)))
    levels, vectors = np.linalg.eigh(hamiltonian[sector][:, sector].toarray().real)
    state = np.zeros(64)
    state[sector] = vectors[:, :2] @ vectors[0, :2] / np.linalg.norm(vectors[0, :2])
    result = ShadowQEOM(solver_of(state), estimator(problem, real_state=True, seed=0), accuracy=3e-3).solve(
        problem
    )
    assert_agrees((result.electronic_energies[:2], result.total_energy_stds[:2]), levels[:2])
    assert result.total_shots < 300_000


def test_only_the_lowest_states_are_paid_for():
    """One excitation joins two orbitals of nearly equal occupation, and lies far up."""
    state = np.zeros(16)
    state[[0b0101, 0b0110, 0b1010]] = 0.55**0.5, 0.5, -(0.2**0.5)
    result = ShadowQEOM(solver_of(state), estimator(), "s", accuracy=5e-3, num_states=1).solve(H2)
    assert_agrees(energies(result), exact_eom(H2, state, [1]).energies)
    assert result.total_energy_stds[:2].max() <= 5e-3 < result.total_energy_stds[2] / 2


def test_a_refusal_for_the_cost_keeps_all_that_was_paid_for():
    qeom = ShadowQEOM(solver_of(lowest_state(H2)), estimator(max_shots=30_000), accuracy=1e-4)
    with pytest.raises(ValueError, match="max_shots") as caught:
        qeom.solve(H2)
    assert_agrees(energies(caught.value.result), exact_eom(H2, lowest_state(H2)).energies)
    assert caught.value.shadow.shots == caught.value.result.total_shots > 0
    assert caught.value.vqe_result.optimal_circuit is not None


@pytest.mark.parametrize(("cap", "cost"), [("max_shots", "total_shots"), ("max_seconds", "device_seconds")])
def test_a_cap_holds_for_all_calls_together(cap, cost):
    def solve(**caps):
        return ShadowQEOM(solver_of(lowest_state(H2)), estimator(**caps), accuracy=3e-3).solve(H2)

    most = int(0.95 * getattr(solve(), cost))
    with pytest.raises(ValueError, match=f"above the cap of {most:,}") as caught:
        solve(**{cap: most})
    assert 0 < getattr(caught.value.result, cost) <= most


@pytest.mark.parametrize("mitigation", ["full", None])
def test_the_bias_of_a_noisy_device_is_measured_or_unknown(mitigation):
    noise, mapper = NoiseModel(), ParityMapper((1, 1))
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    backend = AerSimulator(noise_model=noise)
    solver = GroundStateEigensolver(mapper, converged_vqe(StatevectorEstimator(), H2, mapper))
    result = ShadowQEOM(solver, estimator(backend=backend, mitigation=mitigation), accuracy=8e-3).solve(H2)
    errors = abs(result.total_energies - exact_eom(H2, lowest_state(H2)).energies)
    if mitigation is None:
        assert np.isnan(result.total_energy_systematic_errors).all()
        assert np.isnan(result.oscillator_strength_systematic_errors).all()
        assert np.any(errors > 2 * result.total_energy_stds)
    else:
        assert np.all(result.total_energy_systematic_errors > 0)
        assert np.all(errors < 4 * np.hypot(result.total_energy_stds, result.total_energy_systematic_errors))


class Unreachable(StatevectorEstimator):
    def run(self, pubs, *, precision=None):
        raise AssertionError("bad input must be refused before the VQE")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": 0}, "accuracy must be a positive"),
        ({"num_states": 0}, "num_states must be a whole number"),
        ({"relax": "yes"}, "relax must be True or False"),
        ({"estimator": StatevectorEstimator()}, "must be a FermionicShadowEstimator"),
        ({"ground_state_solver": NumPyMinimumEigensolver()}, "must be a GroundStateEigensolver"),
        ({"excitations": "t"}, "gives none"),
        ({"aux_eval_rules": "all"}, "must be an EvaluationRule"),
        ({"aux_eval_rules": {"Dipole": [(0, 1)]}}, "names 'Dipole', but the operators are"),
        ({"aux_eval_rules": {"ZDipole": [(0, 4)]}}, "pair of states from 0 to 3"),
        ({"aux_eval_rules": {"ZDipole": (0, 1)}}, "pair of states from 0 to 3"),
    ],
)
def test_bad_options_are_refused_before_the_vqe(options, message):
    solver = GroundStateEigensolver(PLAIN, VQE(Unreachable(), uccsd(H2, PLAIN), stay))
    with pytest.raises((TypeError, ValueError), match=message):
        ShadowQEOM(**{"ground_state_solver": solver, "estimator": estimator(), **options}).solve(H2)


def test_what_no_shadow_holds_is_refused():
    tapered = H2.get_tapered_mapper(PLAIN)
    solver = GroundStateEigensolver(tapered, VQE(Unreachable(), uccsd(H2, tapered), stay))
    with pytest.raises(ValueError, match="Pass it as a FermionicOp"):
        ShadowQEOM(solver, estimator()).solve(H2, {"z": SparsePauliOp("Z")})
    with pytest.raises(TypeError, match="must be an ElectronicStructureProblem"):
        ShadowQEOM(solver, estimator()).solve(H2.hamiltonian)
    blurred = QuantumCircuit(6)
    blurred.h(range(6))
    solver = GroundStateEigensolver(PLAIN, VQE(Unreachable(), blurred, stay))
    with pytest.raises(ValueError, match=r"need the 5-RDM.*declaring num_particles"):
        ShadowQEOM(solver, FermionicShadowEstimator(), "sd", {"ZDipole": [(1, 1)]}).solve(H3)
