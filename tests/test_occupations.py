"""Bits in and out: `FermionicShadow.from_counts` and `FermionicShadow.samples`."""

import pickle
from functools import cache

import ffsim
import numpy as np
import pytest
from qiskit.primitives import BitArray
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.operators.symmetric_two_body import unfold
from scipy.linalg import block_diag
from scipy.stats import unitary_group

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, reduce_rdm
from tests.chemistry.references import uccsd
from tests.oracles import assert_agrees, exact_rdm, ground_state, molecule, preparation, random_state

from_counts = FermionicShadow.from_counts


@cache
def filled_modes(n):
    return [[p for p in range(n) if index >> p & 1] for index in range(2**n)]


def probabilities(state, orbitals):
    """Of each outcome, from the overlaps with the determinants of the orbitals."""
    modes, result = filled_modes(len(orbitals)), np.zeros(len(state))
    for size in {len(modes[index]) for index in np.flatnonzero(state)}:
        indices = [index for index, filled in enumerate(modes) if len(filled) == size]
        tuples = np.array([modes[index] for index in indices], dtype=int)
        minors = np.linalg.det(orbitals[tuples[:, None, :, None], tuples[None, :, None, :]])
        result[indices] = abs(state[indices] @ minors.conj()) ** 2
    return result / result.sum()


def counts_of(state, orbitals, shots, rng):
    drawn = rng.multinomial(shots, probabilities(state, orbitals))
    return {f"{index:0{len(orbitals)}b}": int(count) for index, count in enumerate(drawn) if count}


def occupation(p, n):
    return FermionicOp({f"+_{p} -_{p}": 1}, n)


def integrals_of(name):
    integrals = molecule(name).hamiltonian.electronic_integrals.alpha
    return np.asarray(integrals["+-"]), np.asarray(unfold(integrals["++--"]))


def test_a_dict_and_a_bit_array_give_means_with_binomial_errors():
    counts = {"0 0000 0001": 7000, "1 0000 0000": 2900, "0 0000 0011": 100, "1 1111 1111": 0}
    array = BitArray.from_counts({key.replace(" ", ""): count for key, count in counts.items()})
    for shadow in (from_counts(counts), from_counts(array)):
        assert (shadow.num_modes, shadow.shots, shadow.rounds) == (9, 10_000, 0)
        estimate = shadow.expectation(occupation(8, 9))
        assert estimate.value == pytest.approx(0.29)
        assert estimate.std == pytest.approx(np.sqrt(0.29 * 0.71 / 1e4), rel=0.15)
        assert np.isnan(estimate.systematic_error)
        [(bits, orbitals)] = shadow.samples()
        assert bits.get_counts() == array.get_counts()
        assert np.array_equal(orbitals, np.eye(9))


@pytest.mark.parametrize(("particles", "settings"), [(None, 12), (2, 12), ((2, 1), 30)])
def test_counts_in_enough_orbitals_add_up_to_the_rdms(particles, settings, tmp_path):
    rng, n = np.random.default_rng(1), 6 if particles == (2, 1) else 4
    state, shadows = random_state(n, 1, particles), []
    for _ in range(settings):
        given = unitary_group.rvs(3, 2, rng) if n == 6 else unitary_group.rvs(n, random_state=rng)
        counts = counts_of(state, block_diag(*given) if n == 6 else given, 4000, rng)
        shadows.append(from_counts(counts, given, particles))
    shadow = sum(shadows)
    for order in (1, 2):
        assert_agrees(shadow.rdm(order, packed=True), exact_rdm(state, order, packed=True), (0.4, 1.7))
    assert shadow.rdm(2).std.max() < 0.1
    purity = shadow.propagate(lambda one: np.trace(one @ one).real, order=1, resamples=16)
    assert_agrees(purity, np.sum(abs(exact_rdm(state, 1)) ** 2))
    shadow.save(tmp_path / "counts")
    for again in (FermionicShadow.load(tmp_path / "counts"), pickle.loads(pickle.dumps(shadow))):
        assert np.array_equal(again.rdm(2).value, shadow.rdm(2).value)
    with pytest.raises(ValueError, match="2 sets of orbitals do not determine the 2-RDM"):
        (shadows[0] + shadows[1]).rdm(2)
    with pytest.raises(ValueError, match="same samples"):
        shadow + shadows[0]


@pytest.mark.parametrize("particles", [None, (1, 1)])
def test_the_orbitals_of_a_double_factorisation_give_the_energy(particles):
    (one, two), (_, energy, state) = integrals_of("H2"), ground_state("H2")
    factored = ffsim.DoubleFactorizedHamiltonian.from_molecular_hamiltonian(
        ffsim.MolecularHamiltonian(one, two)
    )
    rotations, rng = (
        [np.linalg.eigh(factored.one_body_tensor)[1], *factored.orbital_rotations],
        np.random.default_rng(2),
    )

    def shadow():
        return sum(
            from_counts(counts_of(state, block_diag(u, u), 3000, rng), u, particles) for u in rotations
        )

    assert_agrees(np.transpose([shadow().energy(one, two) for _ in range(25)]), energy, (0.5, 1.5))
    with pytest.raises(ValueError, match="do not determine this operator"):
        shadow().expectation(FermionicOp({"+_0 -_1": 1j, "+_1 -_0": -1j}, 4))


def test_what_changes_the_particle_number_is_zero_only_if_that_is_declared():
    rotation, pairing = np.array([[1, 1], [1, -1]]) / np.sqrt(2), FermionicOp({"+_0 +_1": 1, "-_1 -_0": 1}, 2)
    assert from_counts({"01": 9}, rotation, 1).expectation(pairing) == (0, 0)
    for operator in (pairing, "IX"):
        with pytest.raises(ValueError, match="do not determine"):
            from_counts({"01": 9}, rotation).expectation(operator)


def test_shots_with_wrong_numbers_are_kept_but_enter_no_estimate():
    counts = {"0101": 600, "0110": 200, "0111": 50, "0011": 50}
    shadow = from_counts(counts, num_particles=(1, 1))
    assert shadow.expectation(occupation(1, 4)).value == pytest.approx(0.25)
    assert (shadow.shots, shadow.samples()[0].bits.get_counts()) == (900, counts)
    # Orbitals that mix the spins keep only the total.
    exchanged = from_counts(counts, np.eye(4)[[2, 1, 0, 3]], (1, 1))
    assert exchanged.expectation(occupation(1, 4)).value == pytest.approx(250 / 850)
    pieces = [{"0101": 3, "0111": 1}, {"0111": 1}, {"0110": 20}]
    few = sum(from_counts(piece, num_particles=(1, 1)) for piece in pieces)
    assert few.expectation(occupation(0, 4)).value == pytest.approx(3 / 23)


@pytest.mark.parametrize(
    ("density", "clean", "is_refused"), [(0.5, 0, True), (0.3, 0, True), (0.5, 40, True), (0.5, 2000, False)]
)
def test_bits_that_cannot_be_told_from_noise_are_refused(density, clean, is_refused):
    bits = np.random.default_rng(3).random((40_000, 32)) < density
    bits[:clean] = np.arange(32) % 16 < 5
    array = BitArray.from_bool_array(bits, order="little")
    if is_refused:
        with pytest.raises(ValueError, match=r"cannot be told from noise.*of random bits would"):
            from_counts(array, num_particles=(5, 5))
    else:
        assert from_counts(array, num_particles=(5, 5)).expectation(occupation(0, 32)).value > 0.9


def test_pieces_of_noise_are_refused_together():
    bits = np.random.default_rng(4).random((40, 50, 8)) < 0.5
    shadow = sum(from_counts(BitArray.from_bool_array(piece), num_particles=(1, 1)) for piece in bits)
    with pytest.raises(ValueError, match="cannot be told from noise"):
        shadow.expectation(occupation(0, 8))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 1]],), "must be a dict of bit strings, or a BitArray"),
        (({},), "must hold 1 to"),
        (({"01": 0},), "must hold 1 to"),
        (({"01": 1, "011": 1},), "of one length, and '011' is not"),
        (({3: 5},), "BitArray.from_counts"),
        (({"0x3": 5},), "BitArray.from_counts"),
        (({"01": 0.25},), "The count of '01' must be a whole number"),
        (({"": 4},), "There are 0 modes"),
        ((BitArray(np.zeros((2, 5, 1), np.uint8), 4),), "Pass one entry"),
        (({"0101": 1}, np.eye(3)), r"shape \(3, 3\), but the shots have 4 bits"),
        (({"0101": 1}, np.ones((2, 2))), "must be unitary"),
        (({"0101": 1}, np.full((4, 4), np.nan)), "must be unitary"),
        (({"0101": 1}, "hf"), "must be an array of numbers"),
        (({"0101": 1}, None, (3, 1)), "does not fit"),
        (({"0011": 900, "0101": 10}, None, (1, 1)), r"99% of the shots have \(2, 0\)"),
    ],
)
def test_bad_counts_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_counts(*arguments)


def test_orbitals_that_were_rounded_are_taken_and_can_be_saved():
    rounded = unitary_group.rvs(3, random_state=5).round(6)
    shadow = pickle.loads(pickle.dumps(from_counts({"001": 5}, rounded)))
    assert np.allclose(shadow.samples()[0].orbitals, rounded, atol=1e-5)


def assert_are_drawn_from(samples, state, slack=0.0):
    for bits, orbitals in samples:
        expected, found = probabilities(state, orbitals), np.zeros(len(state))
        counts = bits.get_int_counts()
        found[list(counts)] = list(counts.values())
        assert np.all(
            abs(found - bits.num_shots * expected) <= 6 * np.sqrt(found + 2) + slack * bits.num_shots
        )


@pytest.mark.parametrize(
    ("mapper", "scheme"),
    [
        (None, "basis-rotation"),
        (ParityMapper((2, 1)), "basis-rotation"),
        (BravyiKitaevMapper(), "sorted-insertion"),
        (None, "auto"),
    ],
)
def test_samples_are_the_occupations_of_their_orbitals_under_any_mapper(mapper, scheme):
    state, hamiltonian = random_state(6, 2, (2, 1)), molecule("H3").hamiltonian.second_q_op()
    estimator = FermionicShadowEstimator(mapper=mapper, scheme=scheme, seed=1)
    shadow = estimator.collect(preparation(state, mapper), observables=hamiltonian, shots=20_000)
    samples = shadow.samples()
    assert_are_drawn_from(samples, state)
    assert 2000 < sum(each.bits.num_shots for each in samples) <= shadow.shots
    assert len({each.orbitals.tobytes() for each in samples}) == len(samples)
    if scheme == "basis-rotation":
        again = sum(from_counts(*each) for each in samples).expectation(hamiltonian)
        assert again.value == pytest.approx(shadow.expectation(hamiltonian).value, abs=2 * again.std)


def test_samples_of_a_mitigated_shadow_are_those_of_the_state_as_measured():
    noise, problem, mapper = NoiseModel(), molecule("H2"), ParityMapper((1, 1))
    noise.add_all_qubit_quantum_error(depolarizing_error(0.005, 2), "cx")
    estimator = FermionicShadowEstimator(AerSimulator(noise_model=noise), mapper, seed=1)
    circuit, hamiltonian = uccsd(problem, mapper), problem.hamiltonian.second_q_op()
    shadow = estimator.collect(circuit, [0, 0, 0.5], observables=hamiltonian, shots=30_000)
    state = np.zeros(16)
    state[[0b0101, 0b1010]] = np.cos(0.5), np.sin(0.5)
    assert np.array_equal(shadow.samples()[0].orbitals, np.eye(4))
    assert_are_drawn_from(shadow.samples()[:1], state, slack=0.03)


def test_sample_based_diagonalisation_runs_on_the_samples():
    fermion = pytest.importorskip("qiskit_addon_sqd.fermion")
    (one, two), (hamiltonian, energy, state) = integrals_of("H3"), ground_state("H3")
    estimator = FermionicShadowEstimator(seed=1, scheme="basis-rotation")
    samples = estimator.collect(preparation(state), observables=hamiltonian, shots=20_000).samples()
    for bits, orbitals in samples[:2]:
        u = orbitals[:3, :3]
        assert np.allclose(orbitals, block_diag(u, u))
        turned = u.T @ one @ u, np.einsum("pqrs,pi,qj,rk,sl->ijkl", two, u, u, u, u, optimize=True)
        result = fermion.diagonalize_fermionic_hamiltonian(
            *turned, bits, 50, 3, (2, 1), max_iterations=1, seed=1
        )
        assert result.energy == pytest.approx(energy, abs=1e-7)
        # The bits are in those very orbitals: their means are the occupations of the solution.
        means = bits.to_bool_array("little").mean(axis=0)
        assert np.allclose(
            means, np.concatenate(result.orbital_occupancies), atol=3 / np.sqrt(bits.num_shots)
        )


def test_counts_that_would_enter_no_estimate_of_a_collected_shadow_are_refused(tmp_path):
    state = random_state(4, 1, (1, 1))
    estimator = FermionicShadowEstimator(seed=1, scheme="cover", num_particles=(1, 1))
    collected = estimator.collect(preparation(state), shots=2000)
    plain, rotated = (from_counts({"0101": 500, "1010": 9}, u, (1, 1)) for u in (None, [[0, 1], [1, 0]]))
    for shadows in ([collected, rotated], [plain, rotated, collected], [plain, collected, rotated]):
        with pytest.raises(ValueError, match="would enter no estimate"):
            sum(shadows)
    for name, shadow in (("collected", collected), ("rotated", rotated)):
        shadow.save(tmp_path / name)
    with pytest.raises(ValueError, match="would enter no estimate"):
        reduce_rdm(tmp_path.glob("*.npz"), 1)
    (broken := from_counts({"0101": 500, "0111": 50}, None, (1, 1))).save(tmp_path / "rotated")
    np.testing.assert_allclose(reduce_rdm(tmp_path.glob("*.npz"), 1), (collected + broken).rdm(1), atol=1e-6)
