"""The second-order correction, against dense matrices and PySCF's full CI."""

from dataclasses import replace
from functools import cache

import ffsim
import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_nature.second_q.circuit.library import HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp
from scipy.linalg import expm

from qiskit_fermionic_shadows import (
    AccuracyWarning,
    FermionicShadowEstimator,
    ShadowFCISolver,
    ShadowGroundStateEigensolver,
    ShadowVQE,
    corrected_energy,
)
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.operators import pauli_sum, terms_of
from qiskit_fermionic_shadows.algebra.terms import Terms
from qiskit_fermionic_shadows.correction import corrected, slopes
from qiskit_fermionic_shadows.correction.leading_determinant import LeadingDeterminant
from qiskit_fermionic_shadows.correction.newton_step import measured_step, simulated_step
from qiskit_fermionic_shadows.correction.two_body import TwoBodyHamiltonian
from qiskit_fermionic_shadows.schemes.auto.rotations.ci_state import CIState

JW, SIX = JordanWignerMapper(), Encoding.jordan_wigner(6)
H3 = "H 0 0 0; H 0 0 0.8; H 0 0.3 1.7"


def matrices(terms, encoding=SIX):
    rows, one = zip(terms.coefficients.toarray(), terms.constants, strict=True), np.eye(2**encoding.num_modes)
    return [pauli_sum(terms.products, row, encoding).to_matrix() + constant * one for row, constant in rows]


def mapped(hamiltonian):
    return ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(hamiltonian), hamiltonian.norb).simplify(1e-12)


@cache
def problem(atom, spin=0):
    found = PySCFDriver(atom=atom, spin=spin).run()
    field = scf.RHF(gto.M(atom=atom, spin=spin, verbose=0)).run()
    exact = mcscf.CASCI(field, found.num_spatial_orbitals, found.num_particles).run().e_tot
    return found, exact - found.nuclear_repulsion_energy


def determinant(found, mapper=JW):
    return HartreeFock(found.num_spatial_orbitals, found.num_particles, mapper).decompose()


def test_slopes_and_curvatures_are_those_of_dense_commutators():
    hamiltonian = terms_of(mapped(ffsim.random.random_molecular_hamiltonian(3, seed=1)), SIX)
    hamiltonian.coefficients.data = hamiltonian.coefficients.data.real
    leading = LeadingDeterminant.of(np.diag([1.0, 0, 1, 0, 1, 0]), np.arange(6) // 3, SIX)
    [energy], turns = matrices(hamiltonian), matrices(leading.generators)
    # Four singles and four doubles, each real and imaginary, reach all other determinants.
    assert np.linalg.matrix_rank([turn[leading.index].view(float) for turn in turns]) == len(turns) == 16
    wanted = [1j * (turn @ energy - energy @ turn) for turn in turns]
    assert np.allclose(matrices(slopes.slope_operators(hamiltonian, leading.generators)), wanted)

    vector = np.random.default_rng(1).normal(size=128).view(complex)
    found = slopes.simulated_slopes(hamiltonian, leading.needed_products, CIState(np.arange(64), vector), 6)
    assert np.allclose(leading.along_generators(found), [vector.conj() @ each @ vector for each in wanted])

    at = leading.index
    second = np.array([[1j * (turn @ each - each @ turn)[at, at] for each in wanted] for turn in turns])
    assert np.allclose(slopes.curvatures(hamiltonian, leading.generators, at, 6), (second + second.T) / 2)


def test_the_two_body_slope_lacks_only_what_needs_three_particles_or_holes():
    hamiltonian = terms_of(mapped(ffsim.random.random_molecular_hamiltonian(3, seed=1)), SIX)
    hamiltonian.coefficients.data = hamiltonian.coefficients.data.real
    leading = LeadingDeterminant.of(np.diag([1.0, 0, 1, 0, 1, 0]), np.arange(6) // 3, SIX)
    generator = leading.generators.of_observables(np.array([11]))
    part = slopes.two_body_slope(hamiltonian, generator, leading.is_filled)
    [rest] = np.subtract(matrices(slopes.slope_operators(hamiltonian, generator)), matrices(part))
    # A normal-ordered product of six operators creates or removes six of them.
    quasiparticles = np.bitwise_count(np.arange(64) ^ leading.index)
    assert np.allclose(rest[quasiparticles[:, None] + quasiparticles < 6], 0)
    assert abs(rest).max() > 0.1
    assert np.bitwise_count(part.products).max() == 4


@pytest.mark.parametrize("length", [1.0, 1.5])
def test_near_a_correlated_state_the_amplitudes_cancel_what_is_not_measured(length):
    found, exact = problem("; ".join(f"H 0 0 {length * i}" for i in range(4)))
    hamiltonian, eight = JW.map(found.hamiltonian.second_q_op()), Encoding.jordan_wigner(8)
    matrix, rng = hamiltonian.to_matrix().real, np.random.default_rng(0)
    values, vectors = np.linalg.eigh(matrix)
    near = np.bitwise_count(np.arange(256) ^ 0b00110011) <= 4
    near &= (np.bitwise_count(np.arange(256) % 16) == 2) & (np.bitwise_count(np.arange(256) // 16) == 2)
    vector = (
        vectors[:, abs(values - exact).argmin()] + 0.01 * near * rng.normal(size=(256, 2)).view(complex)[:, 0]
    )
    vector /= np.linalg.norm(vector)
    checked = TwoBodyHamiltonian.checked(terms_of(hamiltonian, eight), eight)
    step = simulated_step(checked, CIState(np.arange(256), vector), 1e-6)
    gap, part, whole = (
        (vector.conj() @ each @ vector).real
        for each in (
            matrix - exact * np.eye(256),
            *matrices(Terms.stacked([step.slope, replace(step, left_out=None).slope]), eight),
        )
    )
    assert np.bitwise_count(step.slope.products).max() == 4
    assert abs(part - whole) < 0.01 * gap
    assert abs(gap + part + step.curvature / 2) < 0.2 * gap


def test_water_on_fourteen_qubits_is_corrected():
    field = scf.RHF(gto.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", symmetry=True, verbose=0)).run()
    circuit, exact = QuantumCircuit(14), mcscf.CASCI(field, 7, 10).run().e_tot
    circuit.x([*range(5), *range(7, 12)])
    hamiltonian = mapped(ffsim.MolecularData.from_scf(field).hamiltonian)
    result = corrected_energy(FermionicShadowEstimator(seed=1), circuit, hamiltonian, precision=4e-3)
    assert result.is_trusted
    assert (
        abs(result.energy.value - exact)
        < 4 * result.energy.std + result.truncation_error
        < (field.e_tot - exact) / 2
    )


def exact_step(hamiltonian, vector):
    """The step for a state, and the correction that infinitely many shots would give."""
    checked = TwoBodyHamiltonian.checked(
        terms_of(SparsePauliOp(hamiltonian.paulis, hamiltonian.coeffs.real), SIX), SIX
    )
    step = simulated_step(checked, CIState(np.arange(64), vector), 1e-9)
    return step, (vector.conj() @ matrices(step.slope)[0] @ vector).real + step.curvature / 2


def test_the_correction_is_the_same_in_any_complex_orbitals():
    field = scf.RHF(gto.M(atom=H3, spin=1, verbose=0)).run()
    hamiltonian, orbitals = (
        ffsim.MolecularData.from_scf(field).hamiltonian,
        ffsim.random.random_unitary(3, seed=4),
    )
    state = ffsim.hartree_fock_state(3, (2, 1))
    turned = ffsim.apply_orbital_rotation(state, orbitals, 3, (2, 1))
    (given, first), (natural, second) = (
        exact_step(mapped(operator), ffsim.qiskit.ffsim_vec_to_qiskit_vec(vector, 3, (2, 1)))
        for operator, vector in ((hamiltonian, state), (hamiltonian.rotated(orbitals), turned))
    )
    assert given.model.determinant.orbitals is None
    assert natural.model.determinant.orbitals is not None
    # Only the least curvature that is allowed depends on how the filled orbitals are mixed.
    assert first == pytest.approx(second, rel=0.01)
    assert first == pytest.approx(mcscf.CASCI(field, 3, (2, 1)).run().e_tot - field.e_tot, rel=0.08)


def test_near_the_ground_state_nearly_all_of_the_gap_goes_real_or_imaginary():
    found, exact = problem(H3, 1)
    hamiltonian = JW.map(found.hamiltonian.second_q_op())
    matrix = hamiltonian.to_matrix()
    # The slight field picks one of the two spins.
    values, vectors = np.linalg.eigh(matrix + 1e-3 * np.diag(np.bitwise_count(np.arange(64) >> 3) - 1.0))
    ground = vectors[:, np.flatnonzero(abs(values - exact) < 1e-6)[0]] + 0j
    assert exact_step(hamiltonian, ground)[1] == pytest.approx(0, abs=1e-9)
    turns = matrices(exact_step(hamiltonian, ground)[0].model.determinant.generators)
    for part in (turns[::2], turns[1::2]):
        state = expm(-0.02j * sum(part)) @ ground
        gap = (state.conj() @ matrix @ state).real - exact
        assert exact_step(hamiltonian, state)[1] == pytest.approx(-gap, rel=0.1)


@pytest.mark.parametrize("guess", [True, False])
def test_an_open_shell_determinant_is_corrected_within_its_errors(guess):
    found, exact = problem(H3, 1)
    circuit, hamiltonian = determinant(found), JW.map(found.hamiltonian.second_q_op())
    state, estimator = Statevector(circuit), FermionicShadowEstimator(seed=1)
    own, (_, gain) = state.expectation_value(hamiltonian).real, exact_step(hamiltonian, state.data)
    result = corrected_energy(estimator, circuit, found.hamiltonian, precision=3e-3, guess_amplitudes=guess)
    for estimate, truth in (
        (result.energy, own + gain),
        (result.uncorrected, own),
        (result.correction, gain),
    ):
        assert abs(estimate.value - truth) < 4.5 * estimate.std
        assert estimate.systematic_error < 1e-3
    assert result.energy.value == pytest.approx(result.uncorrected.value + result.correction.value, abs=1e-6)
    assert result.energy.std <= 3e-3 < (own - exact) / 8
    assert result.is_trusted
    assert result.device_seconds == pytest.approx(estimator._device_seconds)


def test_noisy_amplitudes_leave_no_bias():
    """Their loss is far above its own scatter, and what is taken out matches it."""
    found, _ = problem(H3, 1)
    circuit, hamiltonian = determinant(found), JW.map(found.hamiltonian.second_q_op())
    vector, estimator = Statevector(circuit).data, FermionicShadowEstimator(seed=2)
    checked, gain = (
        corrected.checked_problem(estimator, circuit, hamiltonian, 1, False)[0],
        exact_step(hamiltonian, vector)[1],
    )
    steps = [measured_step(checked, estimator, circuit, 0.02)[0] for _ in range(8)]
    lost = np.array([(vector @ matrices(s.slope)[0] @ vector).real + s.curvature / 2 - gain for s in steps])
    scatter = np.linalg.norm([step.loss_std for step in steps])
    taken_out = sum(step.loss for step in steps)
    assert abs(lost.sum() - taken_out) < 3.5 * scatter < taken_out


@pytest.mark.parametrize("kind", ["parity", "tapered", "transpiled", "amplitudes"])
def test_h2_is_corrected_from_any_form_of_its_circuit(kind):
    found, exact = problem("H 0 0 0; H 0 0 0.7")
    mapper = {"parity": ParityMapper((1, 1)), "tapered": found.get_tapered_mapper(JW)}.get(kind, JW)
    circuit, hamiltonian = determinant(found, mapper), mapper.map(found.hamiltonian.second_q_op())
    if kind == "transpiled":
        line = [[q, q + 1] for q in range(5)]
        circuit = transpile(circuit, coupling_map=line, initial_layout=[4, 0, 2, 1], basis_gates=["u", "cx"])
    elif kind == "amplitudes":
        state, circuit = Statevector(circuit), QuantumCircuit(4)
        circuit.initialize(state)
    result = corrected_energy(
        FermionicShadowEstimator(mapper=mapper, seed=1), circuit, hamiltonian, precision=1e-3
    )
    assert result.uncorrected.value - exact > 0.01
    assert abs(result.energy.value - exact) < 4.5 * result.energy.std + 3e-4


def two_orbitals(angle):
    circuit = QuantumCircuit(4)
    circuit.ry(2 * angle, 1)
    circuit.cx(1, [0, 2, 3])
    circuit.x([0, 2])
    return circuit


@pytest.mark.parametrize(
    ("length", "angle", "doubt"),
    [(2.5, -0.7, "No determinant leads"), (0.7, np.pi / 2, "local minimum"), (2.5, 0.0, "too large")],
)
def test_it_says_when_it_cannot_be_trusted(length, angle, doubt):
    hamiltonian = problem(f"H 0 0 0; H 0 0 {length}")[0].hamiltonian
    with pytest.warns(AccuracyWarning, match=doubt):
        result = corrected_energy(
            FermionicShadowEstimator(seed=1), two_orbitals(angle), hamiltonian, precision=0.01
        )
    assert not result.is_trusted


def test_a_wrong_simulation_is_refuted_by_the_measured_slope(monkeypatch):
    found, exact = problem("H 0 0 0; H 0 0 0.7")
    monkeypatch.setattr(corrected, "circuit_state", lambda *_, **__: CIState(np.array([0b0101]), np.ones(1)))
    with pytest.warns(AccuracyWarning, match="does not fit"):
        result = corrected_energy(
            FermionicShadowEstimator(seed=1), two_orbitals(0.12), found.hamiltonian, precision=1e-3
        )
    assert 0.01 < result.energy.value - exact < 2 * result.energy.systematic_error


def test_a_full_shell_has_nothing_to_correct():
    circuit = QuantumCircuit(4)
    circuit.x(range(4))
    hamiltonian = JW.map(problem("H 0 0 0; H 0 0 0.7")[0].hamiltonian.second_q_op())
    for guess in (True, False):
        result = corrected_energy(
            FermionicShadowEstimator(seed=1), circuit, hamiltonian, guess_amplitudes=guess
        )
        assert result.correction.value == 0
        assert abs(result.energy.value - hamiltonian.to_matrix()[15, 15]) < 5 * result.energy.std + 1e-9


def test_bad_input_is_refused_before_any_shot():
    estimator, circuit = FermionicShadowEstimator(), two_orbitals(0.1)
    pairing = FermionicOp({"+_0 +_1": 1, "-_1 -_0": 1}, num_spin_orbitals=4)
    for operator, words in (
        (pairing, "particle number"),
        (SparsePauliOp("ZZZI"), "two-body"),
        (["ZIII"] * 2, "one H"),
    ):
        with pytest.raises(ValueError, match=words):
            corrected_energy(estimator, circuit, operator)
    circuit.rz(Parameter("a"), 0)
    with pytest.raises(ValueError, match="assign_parameters"):
        corrected_energy(estimator, circuit, "ZIII")
    with pytest.raises(ValueError, match="particle number"):
        ShadowVQE(estimator, circuit, corrected=True).compute_minimum_eigenvalue(pairing)
    spread = QuantumCircuit(18)
    spread.h(range(18))
    for wide, guess in ((spread, True), (QuantumCircuit(14), False), (QuantumCircuit(60), True)):
        with pytest.raises(ValueError, match="active space"):
            corrected_energy(estimator, wide, "Z".ljust(wide.num_qubits, "I"), guess_amplitudes=guess)
    with pytest.raises(TypeError, match="FermionicShadowEstimator"):
        corrected_energy(None, circuit, "ZIII")
    assert estimator._device_seconds == 0


def too_shallow():
    """It can only turn the orbitals, so its minimum is Hartree-Fock."""
    circuit, angle = QuantumCircuit(2), Parameter("a")
    circuit.x(0)
    circuit.ry(angle, [0, 1])
    return circuit


def test_the_solvers_can_end_with_it():
    atom, mapper = "H 0 0 0; H 0 0 0.7", ParityMapper((1, 1))
    found, exact = problem(atom)

    def vqe(**options):
        return ShadowVQE(
            FermionicShadowEstimator(mapper=mapper, seed=1), too_shallow(), accuracy=1e-3, **options
        )

    number = mapper.map(found.properties.particle_number.second_q_ops()["ParticleNumber"])
    result = vqe(corrected=True).compute_minimum_eigenvalue(found.hamiltonian, [number])
    assert result.converged
    assert result.eigenvalue == result.corrected.energy.value == pytest.approx(exact, abs=5e-3)
    assert result.total_shots > result.corrected.total_shots
    assert result.aux_operators_evaluated[0][0] == pytest.approx(2)

    for inner, outer in ((True, False), (False, True)):
        solved = ShadowGroundStateEigensolver(
            mapper, vqe(corrected=inner), accuracy=1e-3, corrected=outer
        ).solve(found)
        assert solved.groundenergy == solved.corrected.energy.value == pytest.approx(exact, abs=5e-3)

    solver, total = ShadowFCISolver(mapper, vqe(), accuracy=1e-3), exact + found.nuclear_repulsion_energy
    mc = solver.attach(mcscf.CASCI(scf.RHF(gto.M(atom=atom, verbose=0)).run(), 2, 2)).run()
    before, result = solver.total_shots, solver.corrected_energy(mc.ci)
    assert mc.e_tot - total > 0.01
    assert result.energy.value == pytest.approx(total, abs=5e-3)
    assert solver.total_shots == before + result.total_shots
    with pytest.raises(ValueError, match=r"corrected_energy\(mc.ci\)"):
        ShadowFCISolver(mapper, vqe(corrected=True))
