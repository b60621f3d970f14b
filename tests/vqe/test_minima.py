"""Where ShadowVQE ends, by the exact energy of its point against dense matrices or PySCF."""

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2, excitation_preserving
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.algorithms import QEOM, GroundStateEigensolver
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import (
    FermionicShadowEstimator,
    ShadowFCISolver,
    ShadowGroundStateEigensolver,
    ShadowVQE,
)
from tests.chemistry.references import exact_energy, fci_solution, ucc_optimum, uccsd
from tests.oracles import assert_agrees, molecule

ACCURACY = 1.6e-3
# The accuracy is a bound at 95%, and no seed passes twice that.
ALLOWED = 2 * ACCURACY
H2, REDUCED = molecule("H2"), ParityMapper((1, 1))


def on_qubits(problem, mapper):
    return mapper.map(problem.hamiltonian.second_q_op())


def assert_reaches(result, ansatz, hamiltonian, lowest):
    exact = exact_energy(ansatz, hamiltonian)(result.optimal_point)
    assert result.converged
    assert -1e-7 < exact - lowest < ALLOWED
    assert result.eigenvalue_std <= ACCURACY
    assert_agrees((result.eigenvalue, result.eigenvalue_std), exact)


@pytest.mark.parametrize("guess_curvature", [True, False])
@pytest.mark.parametrize(
    ("name", "mapper"),
    [("H4", JordanWignerMapper()), ("H3", BravyiKitaevMapper()), ("H2", H2.get_tapered_mapper(REDUCED))],
)
def test_uccsd_reaches_its_minimum_in_a_few_calls(name, mapper, guess_curvature):
    ansatz, hamiltonian = uccsd(molecule(name), mapper), on_qubits(molecule(name), mapper)
    vqe = ShadowVQE(FermionicShadowEstimator(mapper=mapper, seed=0), ansatz, guess_curvature=guess_curvature)
    result = vqe.compute_minimum_eigenvalue(hamiltonian)
    lowest = exact_energy(ansatz, hamiltonian)(ucc_optimum(ansatz, hamiltonian))
    assert_reaches(result, ansatz, hamiltonian, lowest)
    assert len(result.history) <= (6 if guess_curvature else 12)
    assert result.total_shots < (2.5e6 if guess_curvature else 1e7)
    if name == "H4":
        assert np.count_nonzero(result.optimal_point) <= 14


@pytest.mark.parametrize("start", ["a saddle", "random"])
def test_a_redundant_ansatz_reaches_a_complex_ground_state(start):
    hamiltonian = SparsePauliOp(["ZI", "IZ", "XY", "ZZ"], [0.4, 0.3, 0.25, 0.1])
    ansatz = efficient_su2(2, reps=2)
    point = None if start == "a saddle" else np.random.default_rng(1).normal(size=ansatz.num_parameters)
    vqe = ShadowVQE(FermionicShadowEstimator(seed=0), ansatz, initial_point=point)
    lowest = np.linalg.eigvalsh(hamiltonian.to_matrix())[0]
    assert_reaches(vqe.compute_minimum_eigenvalue(hamiltonian), ansatz, hamiltonian, lowest)


def test_a_plateau_that_no_curvature_leads_off_is_left():
    mapper = JordanWignerMapper()
    ansatz = HartreeFock(2, (1, 1), mapper).compose(excitation_preserving(4, reps=2))
    result = ShadowVQE(FermionicShadowEstimator(seed=0), ansatz).compute_minimum_eigenvalue(
        on_qubits(H2, mapper)
    )
    assert_reaches(result, ansatz, on_qubits(H2, mapper), fci_solution(H2).energy)


@pytest.mark.parametrize("is_laid_out", [False, True])
def test_a_transpiled_ansatz_takes_logical_and_laid_out_operators(is_laid_out):
    ansatz, hamiltonian = uccsd(H2, JordanWignerMapper()), on_qubits(H2, JordanWignerMapper())
    line = GenericBackendV2(7, coupling_map=[[q, q + 1] for q in range(6)], seed=0)
    manager = generate_preset_pass_manager(2, line, initial_layout=[5, 2, 4, 3], seed_transpiler=0)
    isa = manager.run(ansatz)
    operator = hamiltonian.apply_layout(isa.layout) if is_laid_out else hamiltonian
    result = ShadowVQE(FermionicShadowEstimator(seed=0), isa).compute_minimum_eigenvalue(operator)
    assert_reaches(result, ansatz, hamiltonian, fci_solution(H2).energy)


class Detuned(FermionicShadowEstimator):
    """A device whose angles are not the ones that it is sent, which no look at the circuit can know."""

    OFFSETS = np.array([0.0, 0.0, 0.25])

    def run(self, pubs, *, precision=None):
        return super().run([(*pub[:2], pub[2] + self.OFFSETS, *pub[3:]) for pub in pubs])


def test_the_data_decide_where_the_look_is_wrong():
    ansatz, hamiltonian = uccsd(H2, REDUCED), on_qubits(H2, REDUCED)
    result = ShadowVQE(Detuned(seed=0), ansatz).compute_minimum_eigenvalue(hamiltonian)
    assert result.converged
    reached = exact_energy(ansatz, hamiltonian)(result.optimal_point + Detuned.OFFSETS)
    assert reached - fci_solution(H2).energy < ALLOWED


def test_steps_whose_bias_moves_the_minimum_do_not_decide_where_the_run_ends():
    class Biased(FermionicShadowEstimator):
        """Only the last energy, and comparisons, are free of a bias that favours one side."""

        def run(self, pubs, *, precision=None):
            bias = SparsePauliOp("XX", 0.08 * self.options.one_round)
            return super().run([(pub[0], pub[1] + bias, *pub[2:]) for pub in pubs])

    ansatz, hamiltonian = uccsd(H2, REDUCED), on_qubits(H2, REDUCED)
    result = ShadowVQE(Biased(seed=0), ansatz).compute_minimum_eigenvalue(hamiltonian)
    assert exact_energy(ansatz, hamiltonian)(result.optimal_point) - fci_solution(H2).energy < ACCURACY


def test_a_step_that_bad_luck_leaves_short_is_cheap_to_mend():
    ansatz, hamiltonian, calls = uccsd(H2, REDUCED), on_qubits(H2, REDUCED), []

    class Unlucky(FermionicShadowEstimator):
        """Its second slope is off by a few standard errors."""

        def run(self, pubs, *, precision=None):
            offset = np.array([0, 0, 0.04 * (len(calls) == 1)])
            return super().run([pubs[0], *((*pub[:2], pub[2] + offset, pub[3]) for pub in pubs[1:])])

    usual, unlucky = (
        ShadowVQE(estimator, ansatz, callback=callback).compute_minimum_eigenvalue(hamiltonian)
        for estimator, callback in [
            (FermionicShadowEstimator(seed=0), None),
            (Unlucky(seed=0), lambda *call: calls.append(call)),
        ]
    )
    assert_reaches(unlucky, ansatz, hamiltonian, fci_solution(H2).energy)
    assert usual.total_shots < unlucky.total_shots < 5 * usual.total_shots


def test_an_angle_that_is_not_linear_in_its_parameter_is_optimised_from_the_data():
    ansatz, angle, hamiltonian = QuantumCircuit(1), Parameter("t"), SparsePauliOp(["Z", "X"], [-0.06, 0.08])
    ansatz.ry(2 * angle.sin(), 0)
    result = ShadowVQE(FermionicShadowEstimator(seed=0), ansatz).compute_minimum_eigenvalue(hamiltonian)
    assert exact_energy(ansatz, hamiltonian)(result.optimal_point) + 0.1 < ALLOWED


def test_another_estimator_serves_too():
    ansatz, hamiltonian = uccsd(H2, REDUCED), on_qubits(H2, REDUCED)
    vqe = ShadowVQE(StatevectorEstimator(seed=np.random.default_rng(0)), ansatz)
    assert_reaches(vqe.compute_minimum_eigenvalue(hamiltonian), ansatz, hamiltonian, fci_solution(H2).energy)


@pytest.mark.parametrize("solver", [GroundStateEigensolver, ShadowGroundStateEigensolver])
def test_the_ground_state_solvers_get_their_auxiliary_operators(solver):
    problem, mapper = molecule("H3"), ParityMapper((2, 1))
    estimator = FermionicShadowEstimator(mapper=mapper, default_precision=3e-3, seed=0)
    result = solver(mapper, ShadowVQE(estimator, uccsd(problem, mapper))).solve(problem)
    assert result.raw_result.converged
    assert result.computed_energies[0] == pytest.approx(fci_solution(problem).energy, abs=ALLOWED + 5 * 3e-3)
    assert_agrees((np.ravel([result.num_particles, result.magnetization]), 3e-3), [3, 0.5])


def test_qeom_gives_the_spectrum_of_h2():
    estimator = FermionicShadowEstimator(mapper=REDUCED, default_precision=1e-3, seed=0)
    ground = GroundStateEigensolver(REDUCED, ShadowVQE(estimator, uccsd(H2, REDUCED), accuracy=5e-4))
    exact = np.linalg.eigvalsh(on_qubits(H2, REDUCED).to_matrix())
    assert_agrees((QEOM(ground, estimator, "sd").solve(H2).electronic_energies, 4e-3), exact)


def test_casscf_starts_each_vqe_where_the_last_ended():
    field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.9", basis="631g", verbose=0)).run()
    ansatz, starts = UCCSD(2, (1, 1), REDUCED, initial_state=HartreeFock(2, (1, 1), REDUCED)), []
    vqe = ShadowVQE(
        FermionicShadowEstimator(mapper=REDUCED, seed=0),
        ansatz,
        callback=lambda call, point, *_: call == 1 and starts.append(point),
    )
    ours = mcscf.CASSCF(field, 2, 2)
    ours.fcisolver = ShadowFCISolver(REDUCED, vqe, precision=2e-3)
    exact = mcscf.CASSCF(field, 2, 2).kernel()[0]
    assert ours.kernel()[0] == pytest.approx(exact, abs=ALLOWED + 5 * ours.fcisolver.energy_std)
    assert [bool(point.any()) for point in starts] == [False] + [True] * max(len(starts) - 1, 1)
    assert vqe.initial_point is None
