"""Each method removes the noise that it is for, and no more."""

from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error
from qiskit_nature.second_q.mappers import (
    BravyiKitaevMapper,
    InterleavedQubitMapper,
    JordanWignerMapper,
    ParityMapper,
)
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.mitigation.pipeline import restored
from qiskit_fermionic_shadows.schemes.table import SCHEMES
from tests.mitigation.noisy import VERIFIED, determinant, hydrogen, noisy_simulator
from tests.oracles import (
    assert_agrees,
    encoded,
    exact_rdm,
    ground_state,
    in_sector,
    molecule,
    preparation,
    random_state,
)

MAPPERS = {
    "jordan-wigner": JordanWignerMapper(),
    "bravyi-kitaev": BravyiKitaevMapper(),
    "interleaved": InterleavedQubitMapper(JordanWignerMapper()),
    "reduced": ParityMapper((1, 1)),
}


def largest_z(estimate, exact):
    value, std = (np.asarray(part) for part in estimate)
    return np.max(np.abs(value - exact) / (std + 1e-9))


@pytest.mark.parametrize("scheme", ["auto", "fgu", "nc"])
def test_readout_correction_unbiases_the_rdm_of_a_complex_state_without_a_particle_number(scheme):
    state = random_state(3, seed=1)
    estimator = FermionicShadowEstimator(noisy_simulator(2), scheme=scheme, mitigation="readout", seed=1)
    shadow = estimator.collect(preparation(state), shots=200_000)
    assert_agrees(shadow.rdm(2), exact_rdm(state, 2))
    assert largest_z(shadow.unmitigated().rdm(2), exact_rdm(state, 2)) > 12


@pytest.mark.parametrize("name", MAPPERS)
def test_readout_and_post_selection_together_correct_the_readout_once(name):
    state, mapper = random_state(4, seed=2, num_particles=(1, 1)), MAPPERS[name]
    methods = [method for method in VERIFIED if name != "reduced" or method != "parity"]
    estimator = FermionicShadowEstimator(
        noisy_simulator(2), mapper, num_particles=(1, 1), mitigation=methods, seed=2
    )
    shadow = estimator.collect(preparation(state, mapper), shots=300_000)
    assert_agrees(shadow.rdm(2), exact_rdm(state, 2))
    assert largest_z(shadow.unmitigated().rdm(2), exact_rdm(state, 2)) > 12


# Under noise, the thousands of circuits of "nc" are too slow to simulate; it has a test with three modes.
@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "nc"])
def test_every_scheme_gives_an_energy_that_is_free_of_readout_noise(scheme):
    circuit, hamiltonian, energy = hydrogen()
    estimator = FermionicShadowEstimator(
        noisy_simulator(), scheme=scheme, num_particles=(1, 1), mitigation=VERIFIED, seed=3
    )
    data = estimator.run([(circuit, hamiltonian)], precision=0.006).result()[0].data
    assert_agrees((data.evs, data.stds), energy)
    assert data.stds <= 0.006
    assert data.raw_evs - energy > 6 * data.raw_stds


# Verifying would hide a fault of the readout correction, as it discards most misread shots.
@pytest.mark.parametrize("is_verified", [False, True])
def test_more_qubits_than_a_word_holds_are_corrected_and_verified(is_verified):
    """Each observable meets another noise, in the second word: misread bits, a broken parity, noisy gates."""
    model = NoiseModel(basis_gates=["cx", "rz", "sx", "x", "cz"])
    for qubit in (3, 64):
        model.add_readout_error(ReadoutError([[0.95, 0.05], [0.15, 0.85]]), [qubit])
    model.add_quantum_error(pauli_error([("XI", 0.2), ("II", 0.8)]), "cx", [65, 66])
    for pair in ([68, 69], [69, 68]):
        model.add_quantum_error(depolarizing_error(0.3, 2), "cx", pair)
    circuit = QuantumCircuit(70)
    circuit.x([3, 64])
    circuit.cx(65, 66)
    circuit.h([68, 69])
    circuit.cz(68, 69)
    circuit.h(69)
    circuit.x(69)
    terms = [
        [("Z", [3], 1)],
        [("Z", [64], 1)],
        [("Z", [66], 1)],
        [("XX", [68, 69], 0.5), ("YY", [68, 69], 0.5)],
    ]
    observables = [SparsePauliOp.from_sparse_list(own, 70) for own in terms]
    estimator = FermionicShadowEstimator(
        AerSimulator(method="stabilizer", noise_model=model),
        JordanWignerMapper(),  # With a mapper, idle qubits are measured too.
        scheme="sorted-insertion",
        num_particles=(1, 2) if is_verified else None,
        mitigation=[*VERIFIED, "robust"] if is_verified else "robust",
        seed=1,
    )
    data = estimator.run([(circuit, observables)], precision=0.03).result()[0].data
    assert_agrees((data.evs, data.stds), [-1, -1, 1 if is_verified else 0.6, 1])
    assert_agrees((data.raw_evs, data.raw_stds), [-0.7, -0.7, 0.6, 0.7])


def test_odd_operators_and_arrays_of_observables_are_corrected():
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.x(1)
    observables = [["IX", "ZI"], ["ZX", SparsePauliOp(["IZ", "II"], [2, 1])]]
    exact = [[np.sin(0.7), -1], [-np.sin(0.7), 2 * np.cos(0.7) + 1]]
    estimator = FermionicShadowEstimator(noisy_simulator(), mitigation="auto", seed=4)
    data = estimator.run([(circuit, observables)], precision=0.004).result()[0].data
    assert_agrees((data.evs, data.stds), exact)
    assert data.raw_evs.shape == data.raw_stds.shape == (2, 2)
    assert_agrees((data.raw_evs[0, 1], data.raw_stds[0, 1]), -1 + 2 * 0.08)


@pytest.mark.parametrize("name", ["jordan-wigner", "bravyi-kitaev"])
@pytest.mark.parametrize(
    "methods", [["parity"], ["particle-number"], ["readout", "parity"], ["readout", "particle-number"]]
)
def test_post_selection_gives_the_mean_of_the_projected_state(name, methods):
    """The state has some weight in every other sector, and the readout is noisy if it is to be corrected."""
    mapper, n = MAPPERS[name], 6
    state = random_state(n, seed=5, num_particles=(2, 1)) + 0.7 * random_state(n, seed=6)
    state /= np.linalg.norm(state)
    occupations = (np.arange(2**n)[:, None] >> np.arange(n)) & 1
    kept = in_sector(n, (2, 1))
    if "parity" in methods:
        kept = (occupations.reshape(-1, 2, 3).sum(axis=2) % 2 == (0, 1)).all(axis=1)
    weights = np.abs(state) ** 2 * kept
    exact = weights @ (occupations[:, 0] * (1 + occupations[:, 4])) / weights.sum()
    operator = mapper.map(FermionicOp({"+_0 -_0": 1, "+_0 -_0 +_4 -_4": 1}, num_spin_orbitals=n))
    # The circuit has the declared numbers, and the pass manager's fault turns its state into the other.
    circuit, faulty = QuantumCircuit(n), QuantumCircuit(n)
    circuit.initialize(encoded(random_state(n, seed=5, num_particles=(2, 1)), mapper))
    faulty.initialize(encoded(state, mapper))
    backend = noisy_simulator(1 if "readout" in methods else 1e-9)
    manager = SimpleNamespace(run=lambda _: transpile(faulty, backend))
    estimator = FermionicShadowEstimator(
        backend,
        mapper,
        scheme="sorted-insertion",
        num_particles=(2, 1),
        mitigation=methods,
        seed=5,
        pass_manager=manager,
    )
    data = estimator.run([(circuit, operator)], precision=0.002).result()[0].data
    assert_agrees((data.evs, data.stds), exact)


def test_the_corrected_value_is_that_of_the_inverted_assignment_matrix():
    state = random_state(4, seed=7, num_particles=(1, 1))
    estimator = FermionicShadowEstimator(noisy_simulator(), mitigation="readout", scheme="naive", seed=7)
    shadow = estimator.collect(preparation(state), order=2, shots=20_000)
    [block] = shadow._record.samples
    inverses = [np.linalg.inv([[1 - p, q], [p, 1 - q]]) for p, q in restored(block)[1].errors.rates]
    # Every setting that reads the qubits 0 and 2 along Z counts.
    reads = np.repeat((block.settings.table[:, 1, [0, 2]] == 1).all(axis=1), block.shots)
    histogram = np.bincount(block.calibration["bits"][reads, 0], minlength=16) / reads.sum()
    signs = np.array([(-1) ** (index & 0b101).bit_count() for index in range(16)])
    exact = signs @ reduce(np.kron, inverses[::-1]) @ histogram
    assert shadow.expectation("IZIZ").value == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(("scheme", "num_particles"), [("fgu", None), ("cover", None), ("cover", (1, 1))])
def test_robust_shadows_remove_once_what_the_other_methods_leave_of_the_gates_noise(scheme, num_particles):
    circuit, state = determinant(4, [0, 3])
    simulator, errors = noisy_simulator(gate=0.04), []
    for methods in ("readout" if num_particles is None else VERIFIED, "auto"):
        estimator = FermionicShadowEstimator(
            simulator, scheme=scheme, num_particles=num_particles, mitigation=methods, seed=8
        )
        value, std = estimator.collect(circuit, shots=600_000).rdm(2, packed=True)
        # The pair of the modes 0 and 3 is occupied, and its element is a sum of products that all read 1.
        errors.append(abs(value[2, 2] - exact_rdm(state, 2, packed=True)[2, 2]))
    assert errors[1] < errors[0] / 6 + 4 * std[2, 2] < errors[0]


def test_a_robust_energy_is_free_of_the_noise_of_the_measurement_gates():
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    values = {}
    for method in ("readout", "robust"):
        estimator = FermionicShadowEstimator(
            noisy_simulator(gate=0.1), scheme="sorted-insertion", mitigation=method, seed=9
        )
        data = estimator.run([(circuit, SparsePauliOp(["XX", "YY"]))], precision=0.005).result()[0].data
        values[method] = data.evs, data.stds
    assert_agrees(values["robust"], 1)
    assert largest_z(values["readout"], 1) > 12


@pytest.mark.parametrize("scheme", ["fgu", "auto"])
def test_symmetry_adjustment_removes_noise_that_damps_every_qubit_alike(scheme):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.1, 0.9]]))
    state = random_state(3, seed=10, num_particles=1)
    estimator = FermionicShadowEstimator(
        AerSimulator(noise_model=model),
        scheme=scheme,
        num_particles=1,
        mitigation="symmetry-adjusted",
        seed=10,
    )
    shadow = estimator.collect(preparation(state), order=1, shots=200_000)
    assert shadow.shots <= 200_000
    assert_agrees(shadow.rdm(1), exact_rdm(state, 1))
    assert largest_z(shadow.unmitigated().rdm(1), exact_rdm(state, 1)) > 12
    if scheme == "fgu":
        hopping = JordanWignerMapper().map(FermionicOp({"+_0 -_2": 1, "+_2 -_0": 1}, num_spin_orbitals=3))
        data = estimator.run([(preparation(state), hopping)], precision=0.006).result()[0].data
        assert_agrees((data.evs, data.stds), 2 * exact_rdm(state, 1)[0, 2].real)


@pytest.mark.parametrize("methods", [*VERIFIED, "robust", "symmetry-adjusted", "auto"])
def test_on_a_noiseless_backend_no_value_changes_beyond_its_errors(methods):
    hamiltonian, energy, state = ground_state("H3")
    options = {"num_particles": molecule("H3").num_particles, "mitigation": methods, "seed": 11}
    scheme = "fgu" if methods == "symmetry-adjusted" else "auto"
    estimator = FermionicShadowEstimator(scheme=scheme, **options)
    shadow = estimator.collect(preparation(state), shots=20_000)
    mitigated, raw = shadow.rdm(2, packed=True), shadow.unmitigated().rdm(2, packed=True)
    assert_agrees(mitigated, exact_rdm(state, 2, packed=True))
    assert np.all(np.abs(mitigated.value - raw.value) <= 5 * mitigated.std + 1e-9)
    data = estimator.run([(preparation(state), hamiltonian)], precision=0.05).result()[0].data
    assert_agrees((data.evs, data.stds), energy)
    assert_agrees((data.raw_evs, data.raw_stds), energy)
