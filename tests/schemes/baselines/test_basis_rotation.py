import numpy as np
import pytest
from qiskit.quantum_info import Pauli, Statevector, random_unitary
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.mappers import ParityMapper
from qiskit_nature.second_q.operators import FermionicOp
from scipy.linalg import block_diag

from qiskit_fermionic_shadows import FermionicShadowEstimator, analysis
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.analysis.requests import observable_request
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.data.settings import OrbitalRotations
from qiskit_fermionic_shadows.planning.state_plan import plan_observables
from qiskit_fermionic_shadows.schemes.baselines.basis_rotation import BasisRotationScheme
from tests.mapper_cases import FULL, case
from tests.oracles import GEOMETRIES, exact_rdm, ground_state, molecule, preparation, random_state
from tests.schemes.operators import mean, on_qubits, two_body


def outcomes(measurements, index, vector):
    """Each outcome's probability, by Qiskit's simulation, and the setting's bits for it."""
    odds = Statevector(vector).evolve(measurements.circuit(index)).probabilities()
    parities = np.bitwise_count(np.arange(len(odds))[:, None] & measurements.masks[index, :, 0])
    return odds, (parities + measurements.flips[index]) % 2


def planned(operator, mapper=None, **declared):
    request = observable_request(operator, mapper, **declared)
    [part] = plan_observables(BasisRotationScheme(), request, np.random.default_rng(0))
    return request, part.settings


def exact_estimate(operator, vector, mapper=None, **declared):
    """What infinitely many shots would give."""
    request, groups = planned(operator, mapper, **declared)
    measurements, total = (
        compile_settings(groups.lineup[0], request.system.encoding),
        request.terms.constants[0],
    )
    for index in range(len(measurements)):
        odds, bits = outcomes(measurements, index, vector)
        own = slice(*groups.offsets[index : index + 2])
        parities = (
            np.bitwise_count((bits @ 2 ** np.arange(bits.shape[1]))[:, None] & groups.masks[own, 0]) % 2
        )
        total += odds @ (1 - 2.0 * parities) @ groups.weights[own, 0]
    return total


@pytest.mark.parametrize("name", [*FULL, "reduced parity", "reduced parity, open shell"])
def test_each_bit_is_the_occupation_of_its_orbital(name):
    mapper, state, vector = example = case(name)
    n, encoding = example.num_modes, encoding_of(mapper, example.num_qubits)
    sizes = [n // 2] * 2 if encoding.is_reduced else [n]
    orbitals = block_diag(*(random_unitary(size, seed=seed).data for seed, size in enumerate(sizes)))
    odds, bits = outcomes(compile_settings(OrbitalRotations(orbitals[None]), encoding), 0, vector)
    rdm = exact_rdm(state, 1)
    np.testing.assert_allclose(
        odds @ bits, np.einsum("pj,pq,qj->j", orbitals, rdm, orbitals.conj()), atol=1e-10
    )


def test_majoranas_of_negative_sign_are_turned_round():
    plain, state = Encoding.jordan_wigner(3), random_state(3, 1)
    # Conjugating by X on qubit 0 makes every Majorana but the first negative, and by Z on qubit 1 two more.
    encoding = Encoding(plain.x, plain.z, (1 - 2 * (plain.z[:, 0] ^ plain.x[:, 1])).astype(np.int8), 3)
    vector, orbitals = Statevector(state).evolve(Pauli("IZX")).data, random_unitary(3, seed=1).data
    odds, bits = outcomes(compile_settings(OrbitalRotations(orbitals[None]), encoding), 0, vector)
    expected = np.einsum("pj,pq,qj->j", orbitals, exact_rdm(state, 1), orbitals.conj())
    np.testing.assert_allclose(odds @ bits, expected, atol=1e-10)


@pytest.mark.parametrize("n", [2, 5, 8])
def test_a_rotation_takes_at_most_n_layers_of_two_gates(n):
    rotations = OrbitalRotations(random_unitary(n, seed=n).data[None])
    circuit = compile_settings(rotations, Encoding.jordan_wigner(n)).circuit(0)
    assert circuit.depth(lambda gate: len(gate.qubits) == 2) <= 2 * n
    assert circuit.num_nonlocal_gates() == n * (n - 1)


def unrestricted():
    atom, basis, spin = GEOMETRIES["H3"]
    return (
        PySCFDriver(atom=atom, basis=basis, spin=spin, method=MethodType.UHF).run().hamiltonian.second_q_op()
    )


OPERATORS = {
    "restricted": lambda: molecule("H3").hamiltonian.second_q_op(),
    "unrestricted": unrestricted,
    "total spin": lambda: molecule("H3").properties.angular_momentum.second_q_ops()["AngularMomentum"],
    "one-body": lambda: molecule("H3").properties.magnetization.second_q_ops()["Magnetization"],
    "hubbard": lambda: FermiHubbardModel(LineLattice(3), onsite_interaction=4.0).second_q_op(),
    "complex, with spin flips": lambda: two_body(4, 1, keep_spins=False),
    "odd number of modes": lambda: two_body(3, 2, keep_spins=False),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_fragments_add_up_to_the_operator(name):
    operator = on_qubits(OPERATORS[name]())
    state = random_state(operator.num_qubits, 1)
    assert exact_estimate(operator, state) == pytest.approx(mean(operator, state), abs=1e-7)


@pytest.mark.parametrize("name", ["H2", "H3", "H4"])
def test_the_fragments_add_up_under_the_reduced_parity_mapper(name):
    problem = molecule(name)
    mapper = ParityMapper(problem.num_particles)
    operator = mapper.map(problem.hamiltonian.second_q_op())
    vector = random_state(operator.num_qubits, 1)
    assert exact_estimate(operator, vector, mapper) == pytest.approx(mean(operator, vector), abs=1e-6)


def test_on_ten_modes_the_reduced_operator_needs_no_lifting():
    mapper, vector = ParityMapper((3, 2)), random_state(8, 1)
    operator = mapper.map(two_body(10, 1, density=0.005))
    assert exact_estimate(operator, vector, mapper) == pytest.approx(mean(operator, vector), abs=1e-6)


def test_restricted_orbitals_give_the_factors_of_the_integrals_even_where_terms_were_declared_away():
    hamiltonian, energy, state = ground_state("H2/6-31G")
    for declared in ({}, {"num_particles": (1, 1), "real_state": True}):
        [rotations] = planned(hamiltonian, **declared)[1].lineup
        assert len(rotations) == 1 + 4 * 5 // 2
        assert not rotations.table[:, :4, 4:].any()
        assert exact_estimate(hamiltonian, state, **declared) == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize(("label", "fault"), [("IXX", "changes the number"), ("ZZZ", "6 Majoranas")])
def test_other_operators_are_refused(label, fault):
    with pytest.raises(ValueError, match=f"{fault}.*auto"):
        FermionicShadowEstimator(scheme="basis-rotation").run(
            [(preparation(random_state(3, 1)), label)]
        ).result()


def test_spin_flips_are_refused_on_reduced_qubits():
    flip = FermionicOp({"+_0 +_1 -_5 -_6": 1, "+_6 +_5 -_1 -_0": 1}, num_spin_orbitals=10)
    with pytest.raises(ValueError, match=r"flips spins.*auto"):
        analysis.predict_cost(flip, mapper=ParityMapper((2, 2)), scheme="basis-rotation")
