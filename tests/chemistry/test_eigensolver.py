"""ShadowGroundStateEigensolver against PySCF's FCI and dense matrices."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import XXPlusYYGate, efficient_su2
from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_algorithms import VQE, AdaptVQE, NumPyMinimumEigensolver
from qiskit_algorithms.optimizers import SLSQP
from qiskit_ibm_runtime import EstimatorV2 as RuntimeEstimator
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel, IsingModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import ElectronicStructureResult, LatticeModelProblem
from qiskit_nature.second_q.properties import ElectronicDensity
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer, FreezeCoreTransformer

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowGroundStateEigensolver
from tests.chemistry.references import assert_density_agrees, converged_vqe, fci_solution, stay, uccsd
from tests.oracles import GEOMETRIES, assert_agrees, exact_rdm, molecule

JW = JordanWignerMapper()
PRECISION = 3e-3


def shadow_estimator(mapper=None, **options):
    return FermionicShadowEstimator(mapper=mapper, default_precision=PRECISION, seed=7, **options)


def mean_field(name, method=scf.RHF):
    atom, basis, spin = GEOMETRIES[name]
    return method(gto.M(atom=atom, basis=basis, spin=spin, verbose=0)).run()


@cache
def case(name):
    """The problem, and PySCF's total energy and dipole moment for it."""
    problem, mf = molecule(name), mean_field(name)
    space = (2, 3) if name == "LiH" else (sum(problem.num_particles), problem.num_spatial_orbitals)
    casci = mcscf.CASCI(mf, *space[::-1]).run()
    if name == "LiH":
        problem = ActiveSpaceTransformer(*space).transform(problem)
    return problem, casci.e_tot, scf.hf.dip_moment(mf.mol, casci.make_rdm1(), unit="AU", verbose=0)


def assert_matches_fci(result, name):
    problem, energy, dipole = case(name)
    exact, stds = fci_solution(problem), result.aux_operator_stds
    assert isinstance(result, ElectronicStructureResult)
    assert max(result.energy_std, *stds.values()) < 1.1 * PRECISION
    assert_agrees((result.total_energies[0], result.energy_std), energy)
    assert_agrees((result.total_angular_momentum[0], stds["AngularMomentum"] + 1e-6), exact.spin_square)
    assert_agrees((result.dipole_moment[0], [stds[f"{axis}Dipole"] + 1e-5 for axis in "XYZ"]), dipole)
    assert_density_agrees(result.electronic_density, result.electronic_density_std, exact.blocks)
    # UCCSD conserves both numbers, so they are exact.
    numbers = (
        result.num_particles[0],
        result.magnetization[0],
        stds["ParticleNumber"],
        stds["Magnetization"],
    )
    assert numbers == pytest.approx(
        (problem.num_alpha + problem.num_beta, (problem.num_alpha - problem.num_beta) / 2, 0, 0), abs=1e-9
    )


@pytest.mark.parametrize(
    ("name", "kind"), [("H2", "reduced"), ("LiH", "tapered"), ("H3", "Jordan-Wigner"), ("H3", "tapered")]
)
def test_every_property_agrees_with_fci(name, kind):
    problem = case(name)[0]
    mapper = JW if kind == "Jordan-Wigner" else ParityMapper(problem.num_particles)
    mapper = problem.get_tapered_mapper(mapper) if kind == "tapered" else mapper
    # The estimator is told the mapper in some cases, and left to its default in others.
    vqe = converged_vqe(shadow_estimator(mapper if name == "H3" else None), problem, mapper)
    result = ShadowGroundStateEigensolver(mapper, vqe).solve(problem)
    assert_matches_fci(result, name)
    assert result.total_shots >= result.shadow.shots > 0
    assert "Total ground state energy" in str(result)


def test_a_vqe_with_a_transpiler_is_measured_on_its_layout():
    manager = generate_preset_pass_manager(
        2, coupling_map=CouplingMap.from_line(6), basis_gates=["rz", "sx", "cx"], initial_layout=[4, 1, 3, 2]
    )
    vqe = converged_vqe(shadow_estimator(), molecule("H2"), JW, transpiler=manager)
    result = ShadowGroundStateEigensolver(JW, vqe).solve(
        molecule("H2"), {"odd": SparsePauliOp(["IIIZ", "IIXI"])}
    )
    assert_matches_fci(result, "H2")
    occupation = fci_solution(molecule("H2")).blocks[0][0][0, 0]
    assert_agrees(
        (result.aux_operators_evaluated[0]["odd"], result.aux_operator_stds["odd"]), 1 - 2 * occupation
    )


def test_adapt_vqe_is_measured_at_the_ansatz_that_it_grew():
    mapper = ParityMapper((1, 1))
    pool = uccsd(molecule("H2"), mapper)
    vqe = VQE(StatevectorEstimator(seed=1), QuantumCircuit(2), SLSQP(ftol=1e-12))
    adapt = AdaptVQE(vqe, operators=pool.operators, initial_state=pool.initial_state, gradient_threshold=1e-3)
    assert_matches_fci(
        ShadowGroundStateEigensolver(mapper, adapt, precision=PRECISION).solve(molecule("H2")), "H2"
    )


def test_a_frozen_core_adds_its_energy_and_dipole():
    problem = FreezeCoreTransformer(remove_orbitals=[3, 4]).transform(molecule("LiH"))
    mf, mapper = mean_field("LiH"), ParityMapper(problem.num_particles)
    casci = mcscf.CASCI(mf, 3, 2)
    casci.kernel(casci.sort_mo([1, 2, 5], base=0))
    result = ShadowGroundStateEigensolver(mapper, converged_vqe(shadow_estimator(), problem, mapper)).solve(
        problem
    )
    assert_agrees((result.total_energies[0], result.energy_std), casci.e_tot)
    dipole = scf.hf.dip_moment(mf.mol, casci.make_rdm1(), unit="AU", verbose=0)
    assert_agrees((result.dipole_moment[0][2], result.aux_operator_stds["ZDipole"]), dipole[2])


def test_unrestricted_orbitals_give_the_pure_doublet():
    atom, basis, spin = GEOMETRIES["H3"]
    problem = PySCFDriver(atom=atom, basis=basis, spin=spin, method=MethodType.UHF).run()
    result = ShadowGroundStateEigensolver(JW, converged_vqe(shadow_estimator(), problem, JW)).solve(problem)
    _, energy, dipole = case("H3")
    assert_agrees((result.total_energies[0], result.energy_std), energy)
    assert_agrees((result.total_angular_momentum[0], result.aux_operator_stds["AngularMomentum"]), 0.75)
    assert_agrees((result.dipole_moment[0][2], result.aux_operator_stds["ZDipole"]), dipole[2])


def test_numbers_are_not_assumed_of_an_ansatz_that_breaks_them():
    ansatz = efficient_su2(4, reps=1)
    point = np.random.default_rng(1).normal(size=ansatz.num_parameters)
    vqe = VQE(shadow_estimator(), ansatz, stay, initial_point=point)
    result = ShadowGroundStateEigensolver(JW, vqe, shots=50_000).solve(molecule("H2"))
    state = Statevector(ansatz.assign_parameters(point)).data
    assert abs(exact_rdm(state, 1).trace() - 2) > 0.1
    assert_agrees(
        (result.num_particles[0], result.aux_operator_stds["ParticleNumber"]), exact_rdm(state, 1).trace()
    )
    assert_agrees(result.shadow.rdm(2), exact_rdm(state, 2))
    assert result.total_shots <= 50_000


@pytest.mark.parametrize("mapper", [JW, ParityMapper((2, 1))])
def test_auxiliary_operators_of_any_order_come_out_right(mapper):
    problem = molecule("H3")
    labels = {
        "three-body": {"+_0 -_0 +_1 -_1 +_3 -_3": 2.0, "": 0.5},
        "not Hermitian": {"+_2 -_0 +_1 -_1 +_5 -_3": 1 + 2j},
        "hopping": {"+_2 -_0": 1j},
        "spin flip": {"+_0 -_3": 1.0, "+_3 -_0": 1.0, "+_1 -_1": 1.0},
        "odd": {"+_0": 1.0, "-_0": 1.0},
        "zero": {},
    }
    operators = {name: FermionicOp(terms, num_spin_orbitals=6) for name, terms in labels.items()}
    point = np.random.default_rng(2).normal(scale=0.4, size=8)
    vqe = VQE(shadow_estimator(), uccsd(problem, mapper), stay, initial_point=point)
    result = ShadowGroundStateEigensolver(mapper, vqe).solve(problem, operators)
    state = Statevector(uccsd(problem, JW).assign_parameters(point).decompose(reps=3))
    for name, operator in operators.items():
        exact = state.expectation_value(JW.map(operator)) if labels[name] else 0
        assert_agrees((result.aux_operators_evaluated[0][name], result.aux_operator_stds[name]), exact)
        assert result.aux_operator_stds[name] < 1.1 * PRECISION


def hubbard():
    return LatticeModelProblem(FermiHubbardModel(LineLattice(3).uniform_parameters(-1.0, 0.0), 4.0))


def hopping_ansatz():
    circuit = QuantumCircuit(6)
    circuit.x([0, 1, 2])
    for index, pair in enumerate([(2, 4), (1, 3), (0, 2), (3, 5)]):
        circuit.append(XXPlusYYGate(Parameter(f"t{index}"), np.pi / 2), pair)
    return circuit


def test_a_lattice_with_interleaved_spins_gives_the_right_rdms():
    point, problem = np.array([0.9, 1.3, -0.7, 2.0]), hubbard()
    result = ShadowGroundStateEigensolver(
        JW, VQE(shadow_estimator(), hopping_ansatz(), stay, initial_point=point)
    ).solve(problem)
    state = Statevector(hopping_ansatz().assign_parameters(point))
    two, density, std = exact_rdm(state.data, 2), result.electronic_density, result.electronic_density_std
    assert_agrees(result.shadow.rdm(2), two)
    assert_agrees((density.beta["+-"], std.beta["+-"]), exact_rdm(state.data, 1)[1::2, 1::2])
    assert_agrees(
        (density.beta_alpha["++--"], std.beta_alpha["++--"]), two[1::2, ::2, 1::2, ::2].swapaxes(2, 3)
    )
    energy = state.expectation_value(JW.map(problem.hamiltonian.second_q_op()))
    assert_agrees((result.computed_lattice_energies[0], result.energy_std), energy)


def test_a_density_among_the_properties_and_an_exact_solver_are_served():
    problem = PySCFDriver(atom=GEOMETRIES["H2"][0]).run()
    problem.properties.electronic_density = ElectronicDensity.empty(2)
    solver = ShadowGroundStateEigensolver(
        JW, NumPyMinimumEigensolver(), estimator=shadow_estimator(num_particles=(1, 1))
    )
    assert_matches_fci(solver.solve(problem), "H2")


@pytest.mark.parametrize("kind", ["backend", "aer", "runtime"])
def test_the_shadow_runs_on_the_device_of_a_foreign_estimator(kind):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.7, 0.3], [0, 1]]))
    backend = AerSimulator(noise_model=noise)
    estimator = {
        "backend": lambda: BackendEstimatorV2(backend=backend),
        "aer": lambda: AerEstimator(options={"backend_options": {"noise_model": noise}}),
        "runtime": lambda: RuntimeEstimator(backend),
    }[kind]()
    ansatz = QuantumCircuit(4)
    ansatz.sx(0)
    ansatz.rz(Parameter("t"), 0)
    vqe = VQE(estimator, ansatz, stay, initial_point=np.array([0.5]))
    result = ShadowGroundStateEigensolver(JW, vqe, shots=2000).solve(molecule("H2"))
    # The device's readout error is mitigated. Without one, these shots would give the number to 0.05.
    assert_agrees((result.num_particles[0], std := result.aux_operator_stds["ParticleNumber"]), 0.5)
    assert std > 0.1


class Unused(BaseEstimatorV2):
    def run(self, pubs, *, precision=None):
        pytest.fail("The VQE ran.")


def test_bad_input_is_refused_before_the_vqe_runs():
    h2, vqe = molecule("H2"), VQE(Unused(), uccsd(molecule("H2"), JW), stay)
    with pytest.raises(TypeError, match="estimator=FermionicShadowEstimator"):
        ShadowGroundStateEigensolver(JW, vqe).solve(h2)
    with pytest.raises(ValueError, match="precision"):
        ShadowGroundStateEigensolver(JW, vqe, precision=-1)
    with pytest.raises(TypeError, match="minimum eigensolver"):
        ShadowGroundStateEigensolver(JW, shadow_estimator())
    solver = ShadowGroundStateEigensolver(JW, vqe, estimator=shadow_estimator(num_particles=(2, 1)))
    with pytest.raises(ValueError, match="acts on 6 modes"):
        solver.solve(h2, {"wide": FermionicOp({"+_5 -_5": 1})})
    with pytest.raises(ValueError, match="Declare one total"):
        solver.solve(hubbard())
    with pytest.raises(TypeError, match="SpinOp"):
        solver.solve(LatticeModelProblem(IsingModel(LineLattice(2))))
    mapper = ParityMapper((1, 1))
    vqe = VQE(shadow_estimator(num_particles=(1, 1)), uccsd(h2, mapper), stay)
    with pytest.raises(ValueError, match="another mapper"):
        ShadowGroundStateEigensolver(mapper, vqe).solve(h2)


def test_the_vqe_result_survives_a_failure_after_it():
    vqe = converged_vqe(shadow_estimator(), molecule("H2"), JW)
    with pytest.raises(ValueError, match="too few") as caught:
        ShadowGroundStateEigensolver(JW, vqe, shots=1).solve(molecule("H2"))
    np.testing.assert_array_equal(caught.value.vqe_result.optimal_point, vqe.initial_point)
